"""The nonlinear heat equation ∂u/∂t = div(u ∇u), stepped in time by BDF2.

Barenblatt's solution u = 1 / √t - r² / (8 t) gives the initial and boundary values.
"""

from mpi4py import MPI  # noqa: F401

import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--steps", type=int, default=40, help="time steps from t = 1 to t = 2")
options = parser.parse_args()
step = 1 / options.steps

msh = mesh.create_rectangle(COMM, [(-1.5, -1.5), (1.5, 1.5)], (8, 8))
V = cr.functionspace(msh, 2)
x, t = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0 - step)
exact = 1 / ufl.sqrt(t) - ufl.dot(x, x) / (8 * t)
older = cr.interpolate(exact, V)
t.value = 1.0
old, uh, v = cr.interpolate(exact, V), cr.interpolate(exact, V), ufl.TestFunction(V)
uh.name = "u"

bcs = [cr.dirichletbc(exact, V)]  # The condition follows the constant t by itself.
F = (3 * uh - 4 * old + older) / (2 * step) * v * ufl.dx
F += uh * ufl.inner(ufl.grad(uh), ufl.grad(v)) * ufl.dx
F = cr.stabilized(F, bcs, unknown=uh)
problem = cr.NonlinearProblem(F, uh, bcs=bcs)

with cr.TimeSeries(options.output / "heat.xdmf", uh) as series:
    series.write(t.value)
    for _ in range(options.steps):
        t.value += step
        problem.solve()
        older.x.array[:], old.x.array[:] = old.x.array, uh.x.array
        series.write(t.value)

say(f"L2 error: {cr.errornorm(exact, uh):.3e}")
(ax,) = panels(1)
cr.plot(uh, ax=ax, title="u at t = 2")
save(ax, options.output / "heat.png")
