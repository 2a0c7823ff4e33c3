"""The steady flow of navier_stokes.py, written as plain UFL with a mixed element."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import ufl
from common import command_line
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

F = (VISCOSITY * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - s * div(v) - div(u) * q) * dx
problem = cr.NonlinearProblem(cr.stabilized(F, bcs, unknown=wh), wh, bcs=bcs)
problem.solve()
force = problem.force("cylinder", V)
report_steady(force, wh.sub(0), wh.sub(1), options.output / "navier_stokes_ufl.png")
