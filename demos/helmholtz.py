"""A plane wave as the solution of -Δu - k²u = 0. It needs the complex build of DOLFINx."""

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import mesh

import dolfinx_cr as cr

options = command_line(__doc__).parse_args()
if not np.issubdtype(dolfinx.default_scalar_type, np.complexfloating):
    say("This demo needs the complex build of DOLFINx. See docs/installation.md.")
    raise SystemExit(1)

k = 40.0
msh = mesh.create_unit_square(COMM, 16, 16)
V = cr.functionspace(msh, 6)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
exact = ufl.exp(1j * k * (0.8 * x[0] + 0.6 * x[1]))

# The wave is given on the left side. The others have the impedance condition ∂u/∂n - iku = g.
bcs = [cr.dirichletbc(exact, V, facets=lambda x: np.isclose(x[0], 0))]
others = mesh.locate_entities_boundary(
    msh, 1, lambda x: np.isclose(x[0], 1) | np.isclose(x[1], 0) | np.isclose(x[1], 1)
)
ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, others, 1))
g = ufl.dot(ufl.grad(exact), normal) - 1j * k * exact
F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * ufl.inner(u, v)) * ufl.dx
F -= ufl.inner(1j * k * u + g, v) * ds(1, degree=20)
F = cr.stabilized(F, bcs)
uh = cr.LinearProblem(*ufl.system(F), bcs=bcs).solve()

say(f"L2 error: {cr.errornorm(exact, uh):.3e}")
(ax,) = panels(1)
cr.plot(uh, ax=ax, title=f"real part, k = {k:g}")
save(ax, options.output / "helmholtz.png")
