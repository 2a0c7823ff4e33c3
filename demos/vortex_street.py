"""Vortex shedding behind a cylinder as the inflow rises and falls: Schäfer and Turek's 2D-3."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from common import command_line
from cylinder import VISCOSITY, channel, inflow, report_history
from dolfinx import fem

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--step", type=float, default=0.0025)
parser.add_argument("--end", type=float, default=8.0)
options = parser.parse_args()

msh = channel(near=0.03, far=0.1).mesh
V, time = cr.functionspace(msh, 5, shape=(2,)), fem.Constant(msh, 0.0)
bcs = [
    cr.dirichletbc(lambda x: inflow(x[1], 1.5 * np.sin(np.pi * time.value / 8)), V, facets="inlet"),
    cr.dirichletbc((0, 0), V, facets=["walls", "cylinder"]),
]
problem = cr.NavierStokesProblem(V, (0, 0), bcs=bcs, viscosity=VISCOSITY)
run, forces = problem.steps((0, 0), options.step, options.end, time=time), {}
with cr.TimeSeries(options.output / "vortex_street.xdmf", run.velocity, run.pressure) as series:
    for t, uh, _ in run:
        forces[t] = problem.force("cylinder")
        if len(forces) % 40 == 1:
            series.write(t)
        if t <= 6 or len(forces) == 1:
            street = t, uh.copy()
report_history(forces, run.pressure, *street, options.output / "vortex_street.png")
