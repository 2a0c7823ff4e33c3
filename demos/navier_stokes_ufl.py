"""The steady flow of navier_stokes.py, written as plain UFL with a mixed element."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import ufl
from common import command_line, integral
from cylinder import VISCOSITY, channel, inflow, report_steady
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

options = command_line(__doc__).parse_args()
data = channel(near=0.005, far=0.06)
msh = data.mesh

# A vector CR element has to come first in a mixed element.
parts = [cr.element(4, shape=(2,)), basix.ufl.element("DG", "triangle", 3)]
W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
V, wh = W.sub(0), fem.Function(W)
(u, s), (v, q) = ufl.split(wh), ufl.TestFunctions(W)

bcs = [
    cr.dirichletbc(inflow(ufl.SpatialCoordinate(msh)[1], 0.3), V, facets="inlet"),
    cr.dirichletbc((0, 0), V, facets=["walls", "cylinder"]),
]


def momentum(test: Any) -> ufl.Form:
    """Return the viscous and convective terms."""
    return (VISCOSITY * inner(grad(u), grad(test)) + inner(grad(u) * u, test)) * dx


F = momentum(v) + cr.stabilization(V, u, v, bcs, diffusivity=VISCOSITY)
F += cr.pressure_coupling(V, u, s, v, q, bcs)
cr.NonlinearProblem(F, wh, bcs=bcs, form_compiler_options={"quadrature_degree": 11}).solve()

# The force on the cylinder is the residual against a function that is 1 on it.
bump = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
rim = data.facet_tags.find(data.physical_groups["cylinder"].tag)
bump.x.array[fem.locate_dofs_topological(bump.function_space, 1, rim)] = 1
tests = [bump * ufl.as_vector(direction) for direction in ((1, 0), (0, 1))]
force = [-integral(momentum(test) - s * div(test) * dx) for test in tests]
report_steady(force, wh.sub(0), wh.sub(1), options.output / "navier_stokes_ufl.png")
