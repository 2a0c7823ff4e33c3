"""The stream function of a velocity."""

from collections.abc import Iterable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_cr.flow.reconstruction import divergence_free
from dolfinx_cr.mesh import seams
from dolfinx_cr.mesh.topology import facets_of, require_plane
from dolfinx_cr.problems.linear import LinearProblem
from dolfinx_cr.spaces.conditions import zero_constraint
from dolfinx_cr.spaces.data import compiled
from dolfinx_cr.spaces.norms import errornorm
from dolfinx_cr.upstream.user_warnings import warn


def _corners(S: fem.FunctionSpace) -> np.ndarray:
    """Return the unknown at the lower left vertex of each connected piece of the mesh."""
    mesh, edges = S.mesh, facets_of(S.mesh)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: edges.owned_cells, :3]].astype(np.float64)
    # No straight boundary has this slope, so there are no ties.
    heights, lowest = x[:, :, 1] + x[:, :, 0] / np.pi**3, np.full(edges.pieces.count, np.inf)
    np.minimum.at(lowest, edges.pieces.of_cell, heights.min(axis=1))
    mesh.comm.Allreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
    return S.dofmap.list[: len(x), :3][heights == lowest[edges.pieces.of_cell, None]]


def _lagrange(mesh: Mesh, degree: int, family: str = "P") -> fem.FunctionSpace:
    element = basix.ufl.element(family, "triangle", degree, dtype=mesh.geometry.x.dtype)
    return fem.functionspace(mesh, element)


def _nearest(velocity: Expr, S: fem.FunctionSpace) -> fem.Function:
    """Return the function of a space whose curl is nearest to a velocity."""
    trial, test = (ufl.curl(w) for w in (ufl.TrialFunction(S), ufl.TestFunction(S)))
    dx = ufl.dx(degree=2 * (S.ufl_element().degree + S.mesh.geometry.cmaps[0].degree) - 4)
    forms = ufl.inner(trial, test) * dx, ufl.inner(velocity, test) * dx
    return LinearProblem(*forms, bcs=[zero_constraint(S, _corners(S))]).solve()


def _across_seams(wh: fem.Function, degree: int) -> fem.Function:
    """Return ψ on a periodic mesh, as a periodic function and a linear one for the net flux."""
    mesh = wh.function_space.mesh
    S, x = _lagrange(mesh, degree), ufl.SpatialCoordinate(mesh)
    # These are what the periodic functions leave of the coordinates.
    rests = [x[axis] - _nearest(ufl.curl(x[axis]), S) for axis in range(2)]

    def product(first: Expr, second: Expr) -> complex:
        form = compiled(ufl.inner(first, second) * ufl.dx, mesh)
        return complex(mesh.comm.allreduce(fem.assemble_scalar(form)))

    curls = list(map(ufl.curl, rests))
    products = np.array([[product(a, b) for a in (*curls, wh)] for b in curls])
    slopes = np.linalg.lstsq(products[:, :2], products[:, 2], rcond=1e-9)[0]
    periodic, psi = _nearest(wh, S), fem.Function(_lagrange(mesh, degree, "DG"), dtype=wh.dtype)
    factors = fem.Constant(
        mesh, (slopes if psi.dtype.kind == "c" else slopes.real).astype(wh.dtype)
    )
    whole = periodic + ufl.dot(factors, ufl.as_vector(rests))
    psi.interpolate(
        fem.Expression(whole, psi.function_space.element.interpolation_points, dtype=wh.dtype)
    )
    offset = mesh.comm.allreduce(psi.x.array[_corners(psi.function_space)[:1]].tolist())[0]
    psi.x.array[:] -= offset
    return psi


def stream_function(uh: fem.Function, bcs: Iterable[fem.DirichletBC] = ()) -> fem.Function:
    """Return the stream function ψ of a flow in the plane, whose level lines are the streamlines.

    The velocity is (∂ψ/∂y, -∂ψ/∂x), and ψ is a Lagrange function of one degree more than `uh`. It
    is zero at the lower left vertex of the mesh, and so along the wall there. The domain may have
    holes and open boundaries. A velocity that is far from free of divergence gives a warning. On a
    periodic mesh, ψ grows by the net flux over a period, so it comes in discontinuous elements.

    Args:
        uh: The velocity, in a CR space. Of a mixed function, pass `wh.sub(i)`.
        bcs: The Dirichlet conditions of the problem. With them ψ is exactly constant on walls.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3, shape=(2,))
        bcs = [cr.dirichletbc(lambda x: (x[1] * (1 - x[1]), 0), V)]
        uh, _ = cr.StokesProblem(V, (0, 0), bcs=bcs).solve()
        psi = cr.stream_function(uh, bcs)
        print(f"{cr.evaluate(psi, [(0.5, 1.0)])[0]:.6f}")  # 0.166667
    """
    wh = divergence_free(uh, bcs)
    mesh, degree = wh.function_space.mesh, wh.ufl_element().embedded_superdegree + 1
    require_plane(mesh, "stream_function")
    degree = max(degree, mesh.geometry.cmaps[0].degree)
    is_periodic = len(seams.seam_of(mesh)[0]) > 0
    psi = _across_seams(wh, degree) if is_periodic else _nearest(wh, _lagrange(mesh, degree))
    psi.name = "psi"
    if (misfit := errornorm(ufl.curl(psi), wh)) > 0.05 * (size := errornorm(0, wh)):
        warn(
            f"This velocity has no stream function: the nearest misses it by {misfit / size:.0%}. "
            "It must be divergence free, with no net flux out of any hole."
        )
    return psi
