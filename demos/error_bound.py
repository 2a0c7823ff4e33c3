"""The guaranteed bound against the true error, under refinement and at several degrees."""

import numpy as np
from common import COMM, command_line, panels, save, say
from dolfinx import mesh

import dolfinx_cr as cr


def exact(x: np.ndarray) -> np.ndarray:
    """A solution whose boundary values are no polynomial."""
    return np.sin(5 * x[0] + 1) * np.exp(2 * x[1])


options = command_line(__doc__).parse_args()
left, right = panels(2)
ratios = []
for degree in (1, 2, 3, 4):
    rows = []
    for divisions in (2, 4, 8, 16, 32):
        V = cr.functionspace(mesh.create_unit_square(COMM, divisions, divisions), degree)
        problem = cr.PoissonProblem(V, lambda x: 21 * exact(x), bcs=[cr.dirichletbc(exact, V)])
        uh = problem.solve()
        bound, error = cr.error_bound(problem, uh).total, cr.errornorm(exact, uh, "H1")
        rows.append([cr.num_active_dofs(V), bound, error])
    unknowns, bounds, errors = np.transpose(rows)
    (line,) = left.loglog(unknowns, bounds, label=f"p = {degree}")
    left.loglog(unknowns, errors, "o", color=line.get_color(), fillstyle="none")
    right.semilogx(unknowns, bounds / errors, ".-")
    ratios += list(bounds / errors)

say(f"least bound / error: {min(ratios):.4f}\nlargest bound / error: {max(ratios):.4f}")
left.set(xlabel="unknowns", ylabel="energy error", title="bound (lines) and true error (circles)")
left.legend()
right.axhline(1, color="black", linewidth=0.8)
right.set(xlabel="unknowns", title="bound / true error")
save(left, options.output / "error_bound.png")
