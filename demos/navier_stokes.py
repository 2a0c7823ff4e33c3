"""Steady flow past a cylinder at Reynolds number 20: the Schäfer-Turek benchmark 2D-1."""

from common import command_line
from cylinder import VISCOSITY, channel, inflow, report_steady

import dolfinx_cr as cr

options = command_line(__doc__).parse_args()
V = cr.functionspace(channel(near=0.005, far=0.06).mesh, 4, shape=(2,))
bcs = [
    cr.dirichletbc(lambda x: inflow(x[1], 0.3), V, facets="inlet"),
    cr.dirichletbc((0, 0), V, facets=["walls", "cylinder"]),
]
problem = cr.NavierStokesProblem(V, (0, 0), bcs=bcs, viscosity=VISCOSITY)
uh, sh = problem.solve()
report_steady(problem.force("cylinder"), uh, sh, options.output / "navier_stokes.png")
