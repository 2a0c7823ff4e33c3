"""Let the solver choose the mesh and the degrees, for three problems of the NIST AMR suite."""

import numpy as np
import ufl
from common import COMM, command_line, corner_solution, panels, save, say
from dolfinx import mesh

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--problem", choices=["corner", "peak", "front"], default="corner")
parser.add_argument("--tolerance", type=float, default=1e-4)
options = parser.parse_args()

if options.problem == "corner":
    msh = cr.lshape_mesh()
    exact, f = corner_solution(msh), 0.0
else:
    msh = mesh.create_unit_square(COMM, 4, 4)
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.exp(-1000 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    if options.problem == "front":
        exact = ufl.atan(20 * (ufl.sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))
    f = -ufl.div(ufl.grad(exact))

# The exact solution only serves the report. The solver sees its boundary values and f.
uh, history = cr.solve_adaptive(msh, f, dirichlet=exact, tolerance=options.tolerance, exact=exact)
say(f"final error: {history[-1].error:.3e}")

left, right = panels(2)
cr.plot(uh.function_space, ax=left, title=f"{history[-1].unknowns} unknowns")
roots = np.cbrt([step.unknowns for step in history])
right.semilogy(roots, [step.error for step in history], ".-", label="error")
right.semilogy(roots, [step.estimate for step in history], ".-", label="bound")
right.set(xlabel="cube root of the unknowns", ylabel="relative broken H1 error")
right.legend()
save(right, options.output / f"hp_adaptive_{options.problem}.png")
