"""Cook's membrane: a tapered panel, clamped on the left and sheared on the right.

CR elements of odd degree do not lock as the material becomes incompressible.
"""

from typing import Any

import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh

import dolfinx_cr as cr


def membrane(n: int) -> mesh.Mesh:
    """Return a mesh of the panel, graded toward the singular upper left corner."""
    msh = mesh.create_unit_square(COMM, n, n)
    s, t = msh.geometry.x[:, :2].T.copy()
    msh.geometry.x[:, 0], msh.geometry.x[:, 1] = 48 * s, 44 * s + t * (44 - 28 * s)
    return cr.graded_mesh(msh, [(0, 44)], 6)


def displacement(msh: mesh.Mesh, degree: int, mu: float, lam: float) -> fem.Function:
    """Solve with the Lamé parameters μ and λ."""
    moduli = fem.Constant(msh, (mu, lam))

    def stress(w: Any) -> Any:
        return 2 * moduli[0] * ufl.sym(ufl.grad(w)) + moduli[1] * ufl.div(w) * ufl.Identity(2)

    V = cr.functionspace(msh, degree, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [cr.dirichletbc((0, 0), V, facets=lambda x: np.isclose(x[0], 0))]
    right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 48))
    ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, right, 1))
    F = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx - v[1] / 16 * ds(1)
    return cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs).solve()


parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=3)
options = parser.parse_args()
coarse, fine = membrane(4), membrane(12)

# Plane stress with E = 1 and ν = 1/3, for which the published deflection is about 23.95.
uh = displacement(fine, options.degree, 3 / 8, 3 / 8)
say(f"plane stress: {cr.evaluate(uh, [(48, 52)])[0, 1]:.4f}")

# A method that locks would stiffen on the coarse mesh as λ grows.
for ratio in (1e3, 1e7):
    for name, msh in (("coarse", coarse), ("fine", fine)):
        wh = displacement(msh, options.degree, 1 / 3, ratio / 3)
        say(f"λ/μ = {ratio:.0e}, {name} mesh: {cr.evaluate(wh, [(48, 52)])[0, 1]:.4f}")

(ax,) = panels(1)
cr.plot(
    uh, ax=ax, title="displacement, drawn at half size", displacement=uh, scale=0.5, show_mesh=True
)
save(ax, options.output / "cook.png")
