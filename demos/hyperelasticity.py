"""A neo-Hookean cantilever that bends far under its own weight, by Newton's method."""

from typing import Any

import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=4)
options = parser.parse_args()


def stress(w: Any) -> Any:
    """Return the first Piola-Kirchhoff stress of a displacement, for μ = 1 and λ = 1.5."""
    F = ufl.Identity(2) + ufl.grad(w)
    return F + (1.5 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T


msh = mesh.create_rectangle(COMM, [(0, 0), (5, 1)], (40, 8))
V = cr.functionspace(msh, options.degree, shape=(2,))
u, v, weight = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
bcs = [cr.dirichletbc((0, 0), V, facets=lambda x: np.isclose(x[0], 0))]
F = (ufl.inner(stress(u), ufl.grad(v)) + weight * v[1]) * ufl.dx(degree=2 * options.degree)
F = cr.stabilized(F, bcs, unknown=u)
problem = cr.NonlinearProblem(F, u, bcs=bcs)

for weight.value in np.linspace(0.002, 0.01, 5):
    problem.solve()
    say(f"weight {weight.value:.3f}: {problem.solver.getIterationNumber()} Newton steps")
say(f"deflection of the tip: {-cr.evaluate(u, [(5, 0.5)])[0, 1]:.4f}")

(ax,) = panels(1)
cr.plot(u, ax=ax, title="displacement", displacement=u, show_mesh=True)
save(ax, options.output / "hyperelasticity.png")
