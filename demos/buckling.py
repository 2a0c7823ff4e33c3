"""The buckling loads of a steel column that is clamped at its foot, against Euler's.

A static solve gives the stress under a load of one newton. The factors by which that load must grow
to buckle the column are the eigenvalues of the elastic stiffness against the geometric one.
"""

import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import mesh
from ufl import div, dx, grad, inner, sym

import dolfinx_cr as cr

YOUNG, POISSON = 210e9, 0.3
WIDTH, DEPTH, HEIGHT = 0.03, 0.02, 0.8

parser = command_line(__doc__)
parser.add_argument("--divisions", type=int, default=32, help="the cells along the column")
parser.add_argument("--degree", type=int, default=2)
options = parser.parse_args()

msh = mesh.create_box(COMM, [(0, 0, 0), (WIDTH, DEPTH, HEIGHT)], (2, 1, options.divisions))
V = cr.functionspace(msh, options.degree, shape=(3,))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [cr.dirichletbc((0, 0, 0), V, facets=lambda x: np.isclose(x[2], 0))]
top = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], HEIGHT))
ds = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 2, top, 1))


def stress(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the stress of a displacement by Hooke's law."""
    shear = YOUNG / (2 + 2 * POISSON)
    return 2 * shear * (sym(grad(w)) + POISSON / (1 - 2 * POISSON) * div(w) * ufl.Identity(3))


stiffness = inner(stress(u), grad(v)) * dx
static = cr.LinearProblem(stiffness, -v[2] / (WIDTH * DEPTH) * ds, bcs=bcs).solve()
geometric = -inner(grad(u) * stress(static), grad(v)) * dx
loads, modes = cr.EigenProblem(stiffness, geometric, bcs=bcs, count=4).solve()

# The column bends about either axis of its section, in an odd number of quarter waves.
moments = WIDTH * DEPTH * np.array([WIDTH, DEPTH]) ** 2 / 12
euler = np.sort(np.outer(YOUNG * moments, (np.array([1, 3]) * np.pi / (2 * HEIGHT)) ** 2).ravel())
axes = panels(4)
axes[0].figure.set_size_inches(9.6, 4.5)
for index, (load, expected, mode) in enumerate(zip(loads.real, euler, modes, strict=True)):
    say(f"load {index + 1} in kN: {load / 1e3:.2f} (Euler: {expected / 1e3:.2f})")
    scale = 0.06 * (WIDTH * DEPTH * HEIGHT) ** 0.5 / cr.errornorm(0, mode)
    cr.plot(mode, ax=axes[index], title=f"{load / 1e3:.1f} kN", displacement=mode, scale=scale)
save(axes[0], options.output / "buckling.png")
