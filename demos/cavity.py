"""Steady flow in a lid-driven cavity at Reynolds number 1000."""

from common import cavity_space, command_line, draw_cavity, say

import dolfinx_cr as cr

CENTRE, PUBLISHED = (0.5308, 0.5652), -0.1189366

options = command_line(__doc__).parse_args()
V, bcs = cavity_space(12, 5)
uh, sh = cr.NavierStokesProblem(V, (0, 0), bcs=bcs, viscosity=1e-3).solve()

psi = cr.stream_function(uh, bcs)
(value,) = cr.evaluate(psi, [CENTRE])
say(f"stream function: {value:.7f} (error {abs(value - PUBLISHED):.1e})")
levels = [-0.115, -0.1, -0.08, -0.06, -0.04, -0.02, -1e-3, 1e-5, 1e-4, 5e-4, 1.5e-3]
draw_cavity(uh, sh, psi, levels, options.output / "cavity.png")
