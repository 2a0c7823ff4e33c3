"""A rubber block in large strain, bonded to two plates that squeeze and twist it.

The material is neo-Hookean and nearly incompressible. The displacement is the only unknown, since
the enriched element of degree 3 hardly locks.
"""

import numpy as np
import ufl
from common import COMM, command_line, integral, panels, save, say
from dolfinx import fem, mesh

import dolfinx_cr as cr

SHEAR, BULK, SIDE = 0.5e6, 50e6, 0.04

parser = command_line(__doc__)
parser.add_argument("--divisions", type=int, default=3)
parser.add_argument("--angle", type=float, default=40, help="the twist in degrees")
parser.add_argument("--steps", type=int, default=8)
options = parser.parse_args()

corners = [[-SIDE / 2, -SIDE / 2, 0], [SIDE / 2, SIDE / 2, SIDE]]
msh = mesh.create_box(COMM, corners, [options.divisions] * 3)
V = cr.functionspace(msh, 3, shape=(3,))
u, v = fem.Function(V), ufl.TestFunction(V)

F = ufl.Identity(3) + ufl.grad(u)
J = ufl.det(F)
stress = SHEAR * F + (BULK * ufl.ln(J) - SHEAR) * ufl.inv(F).T

# At full load the upper plate has turned by the angle, and has come down by 10% of the height.
load, (x, y, _) = fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh)
cos, sin = (function(load * np.radians(options.angle)) for function in (ufl.cos, ufl.sin))
plate = ufl.as_vector([cos * x - sin * y - x, sin * x + cos * y - y, -0.1 * SIDE * load])
bottom, top = (lambda x, z=z: np.isclose(x[2], z) for z in (0, SIDE))
bcs = [cr.dirichletbc((0, 0, 0), V, facets=bottom), cr.dirichletbc(plate, V, facets=top)]

residual = cr.stabilized(ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=6), bcs, unknown=u)
problem = cr.NonlinearProblem(residual, u, bcs=bcs)
forces = [0.0]
for load.value in np.linspace(0, 1, options.steps + 1)[1:]:
    problem.solve()
    forces.append(problem.force(top)[2])
    say(f"load {load.value:.2f}: {problem.solver.getIterationNumber()} Newton steps")
say(f"force on the plate in N: {forces[-1]:.1f}")
say(f"relative change of volume: {integral(J * ufl.dx(degree=6)) / SIDE**3 - 1:.2e}")

axes = panels(2)
cr.plot(u, ax=axes[0], title="displacement in m", displacement=u, show_mesh=True)
axes[1].plot(np.linspace(0, options.angle, len(forces)), forces, "o-")
axes[1].set(xlabel="twist in degrees", ylabel="force on the plate in N")
save(axes[0], options.output / "rubber.png")
