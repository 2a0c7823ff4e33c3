"""The stream function of a velocity."""

import warnings
from collections.abc import Iterable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.flow.reconstruction import divergence_free
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.problems.linear import LinearProblem
from dolfinx_cr.spaces.conditions import zero_constraint
from dolfinx_cr.spaces.norms import errornorm


def _corners(S: fem.FunctionSpace) -> np.ndarray:
    """Return the unknown at the lower left vertex of each connected piece of the mesh."""
    mesh, edges = S.mesh, facets_of(S.mesh)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: edges.owned_cells, :3]].astype(np.float64)
    # No straight boundary has this slope, so there are no ties.
    heights, lowest = x[:, :, 1] + x[:, :, 0] / np.pi**3, np.full(edges.pieces.count, np.inf)
    np.minimum.at(lowest, edges.pieces.of_cell, heights.min(axis=1))
    mesh.comm.Allreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
    return S.dofmap.list[: len(x), :3][heights == lowest[edges.pieces.of_cell, None]]


def stream_function(uh: fem.Function, bcs: Iterable[fem.DirichletBC] = ()) -> fem.Function:
    """Return ψ with the velocity (∂ψ/∂y, -∂ψ/∂x), in Lagrange elements of one degree more.

    It is zero at the lower left vertex of the mesh, and so along the wall there. The domain may
    have holes and open boundaries. A velocity that is far from having a ψ gives a warning.

    Args:
        uh: The velocity, in a CR space. Of a mixed function, pass `wh.sub(i)`.
        bcs: The Dirichlet conditions of the problem. With them ψ is exactly constant on walls.
    """
    wh = divergence_free(uh, bcs)
    mesh, degree = wh.function_space.mesh, wh.ufl_element().embedded_superdegree + 1
    S = fem.functionspace(
        mesh, basix.ufl.element("P", "triangle", degree, dtype=mesh.geometry.x.dtype)
    )
    trial, test = (ufl.curl(w) for w in (ufl.TrialFunction(S), ufl.TestFunction(S)))
    dx = ufl.dx(degree=2 * (degree + mesh.geometry.cmaps[0].degree) - 4)
    forms = ufl.inner(trial, test) * dx, ufl.inner(wh, test) * dx
    psi = LinearProblem(*forms, bcs=[zero_constraint(S, _corners(S))]).solve()
    psi.name = "psi"
    if (misfit := errornorm(ufl.curl(psi), wh)) > 0.05 * (size := errornorm(0, wh)):
        warnings.warn(
            f"This velocity has no stream function: the nearest misses it by {misfit / size:.0%}. "
            "It must be divergence free, with no net flux out of any hole.",
            stacklevel=2,
        )
    return psi
