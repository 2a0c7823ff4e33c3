"""Exponential convergence at a re-entrant corner, with mesh and degrees chosen in advance.

The cells halve in size toward the corner, and the degree rises with each layer away from it.
"""

import numpy as np
from common import CORNER_SEMINORM, command_line, panels, save, say, solve_graded

import dolfinx_cr as cr

options = command_line(__doc__).parse_args()
left, right = panels(2)

for label, levels, degrees in [
    ("one degree per layer", range(0, 9, 2), {"slope": 1, "lowest": 1}),
    ("a third of a degree per layer", range(0, 21, 4), {"slope": 1 / 3, "lowest": 2}),
]:
    say(label)
    unknowns, errors = [], []
    for n in levels:
        uh, exact = solve_graded(n, **degrees)
        unknowns.append(cr.num_active_dofs(uh.function_space))
        errors.append(cr.errornorm(exact, uh, "H1") / CORNER_SEMINORM)
        say(f"  {n:2} levels, {unknowns[-1]:5} unknowns, relative H1 error {errors[-1]:.2e}")
        if (n, degrees["slope"]) == (4, 1):
            cr.plot(uh.function_space, ax=left, title=f"{label}, 4 levels")
    right.semilogy(np.cbrt(unknowns), errors, "o-", label=label)

say(f"final error: {errors[-1]:.3e}")
right.set(xlabel="cube root of the unknowns", ylabel="relative broken H1 error")
right.legend()
save(right, options.output / "hp_lshape.png")
