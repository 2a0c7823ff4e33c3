"""Guaranteed enclosures of the L-shape's lowest Dirichlet eigenvalues."""

import numpy as np
from common import command_line, panels, save, say

import dolfinx_cr as cr

PUBLISHED = np.array([9.639723844021941, 15.197251926454, 2 * np.pi**2])

parser = command_line(__doc__)
parser.add_argument("--tolerance", type=float, default=1e-8)
options = parser.parse_args()

bounds = cr.eigenvalue_bounds(cr.lshape_mesh(), 3, tolerance=options.tolerance)

axes = panels(3, height=1.9)
for k, (ax, (lower, upper), value) in enumerate(zip(axes, bounds, PUBLISHED, strict=True), 1):
    say(f"lower {k}: {lower:.12f}\nupper {k}: {upper:.12f}")
    ax.barh(0, upper - lower, left=lower - value, height=0.4, label="enclosure")
    ax.axvline(0, color="black", label="published")
    ax.set(title=f"{lower:.10f} ≤ λ{k} ≤ {upper:.10f}", yticks=[], ylim=(-1, 1))
    ax.set(xlim=np.array([-1.2, 1.2]) * (upper - lower), xlabel="distance from the published value")
axes[0].legend(loc="upper left", fontsize="small")
save(axes[0], options.output / "eigenvalue_bounds.png")
