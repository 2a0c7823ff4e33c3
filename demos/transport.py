"""Convection-dominated transport, b·∇u - εΔu = f, with a layer of width ε at the outflow.

The solution rises to 1 and drops to 0 in that layer. A strong condition at the outflow asks the
last cells for a drop that they cannot hold, and they oscillate. Impose it weakly, with terms that
scale with ε: they fade on a mesh that misses the layer, and enforce it on one that resolves it.
"""

import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh
from ufl import avg, dot, dS, dx, grad, jump

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--diffusivity", type=float, default=1e-6)
options = parser.parse_args()

msh = mesh.create_unit_square(COMM, 24, 24)
V = cr.functionspace(msh, options.degree)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
(x, y), n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
eps, wind = fem.Constant(msh, options.diffusivity), ufl.as_vector([1, 0])

# The solution is this ramp, less the layer.
ramp = x * ufl.sin(np.pi * y)
rate = (1 + ufl.sqrt(1 + (2 * np.pi * eps) ** 2)) / (2 * eps)
exact = ramp - ufl.exp(rate * (x - 1)) * ufl.sin(np.pi * y)
f = dot(wind, grad(ramp)) - eps * ufl.div(grad(ramp))

F = (eps * dot(grad(u), grad(v)) + (dot(wind, grad(u)) - f) * v) * dx
# Upwinding: the mean flux, and a penalty on jumps by half the normal speed.
F += (abs(dot(wind, n("+"))) / 2 * jump(u) * jump(v) - dot(wind, jump(u, n)) * avg(v)) * dS

outlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
others = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), outlet)
ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, outlet, 1))
sigma = 6 * options.degree * (options.degree + 1) * ufl.FacetArea(msh) / ufl.CellVolume(msh)
weak_outflow = eps * (sigma * u * v - dot(grad(u), n) * v - u * dot(grad(v), n)) * ds(1)

axes, samples = panels(2), np.random.default_rng(0).uniform(0, 1, (20_000, 2))
for ax, name, form, walls in zip(
    axes, ("strong", "weak"), (F, F + weak_outflow), (None, others), strict=True
):
    bcs = [cr.dirichletbc(0.0, V, facets=walls)]
    uh = cr.LinearProblem(*ufl.system(cr.stabilized(form, bcs)), bcs=bcs).solve()
    say(f"largest value, {name}: {np.abs(cr.evaluate(uh, samples)).max():.4f}")
    say(f"L2 error, {name}: {cr.errornorm(exact, uh):.3e}")
    cr.plot(uh, ax=ax, title=f"{name} condition at the outflow")
save(axes[0], options.output / "transport.png")
