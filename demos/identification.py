"""Find a conductivity from measured temperatures, with the gradients of dolfinx-adjoint.

A plate is heated evenly, and cooled at its rim. Its temperature is known to about 0.2%, and a
hidden spot in it conducts twice as well as the rest.
"""

import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_cr as cr

try:
    import dolfinx_adjoint as adjoint
    import pyadjoint
except ImportError as error:
    raise SystemExit(f"This demo needs dolfinx-adjoint ({error}). See docs/add-ons.md.") from error

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=2)
options = parser.parse_args()

msh = mesh.create_unit_square(COMM, 12, 12)
V, Q = cr.functionspace(msh, options.degree), fem.functionspace(msh, ("Lagrange", 1))
x, y = ufl.SpatialCoordinate(msh)
truth = 1 + ufl.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.03)

# The measurements come from a higher degree, and have a wavy error.
W = cr.functionspace(msh, 5)
fine = cr.PoissonProblem(W, 20.0, bcs=[cr.dirichletbc(0.0, W)], diffusivity=truth).solve()
measured = adjoint.Function(V)
measured.x.array[:] = cr.interpolate(fine + 2e-3 * ufl.sin(37 * x) * ufl.sin(29 * y), V).x.array

# The unknown is the logarithm of the conductivity, which so stays positive.
m, uh = adjoint.Function(Q), adjoint.Function(V)
u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
F = cr.stabilized((ufl.exp(m) * inner(grad(u), grad(v)) - 20 * v) * dx, bcs)
problem = adjoint.LinearProblem(
    *ufl.system(F), u=uh, bcs=bcs, petsc_options=LU, adjoint_petsc_options=LU
)
problem.solve()
misfit = adjoint.assemble_scalar((1e4 * (uh - measured) ** 2 + 1e-2 * inner(grad(m), grad(m))) * dx)
reduced = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(m))
found = pyadjoint.minimize(reduced, method="L-BFGS-B", options={"ftol": 1e-4})

pyadjoint.pause_annotation()
conductivity, true_one = (cr.interpolate(value, V) for value in (ufl.exp(found), truth))
say(f"misfit at the start: {misfit:.3g}")
say(f"misfit at the end: {reduced(found):.3g}")
say(f"relative error: {cr.errornorm(truth, conductivity) / cr.errornorm(0, true_one):.4f}")
say(f"conductivity at the spot: {np.real(cr.evaluate(conductivity, [(0.3, 0.6)])[0]):.2f}")
axes = panels(2)
cr.plot(true_one, ax=axes[0], title="true conductivity", clim=(1, 2))
cr.plot(conductivity, ax=axes[1], title="identified", clim=(1, 2))
save(axes[0], options.output / "identification.png")
