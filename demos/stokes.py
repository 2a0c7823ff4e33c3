"""Stokes flow in a cavity whose lid slides to the right, with its streamlines."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common import cavity_space, command_line, draw_cavity, integral, say

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=4)
options = parser.parse_args()

V, bcs = cavity_space(12, options.degree)
uh, sh = cr.StokesProblem(V, (0, 0), bcs=bcs).solve()

wh = cr.divergence_free(uh, bcs)
say(f"divergence: {integral(ufl.div(wh) ** 2 * ufl.dx) ** 0.5:.1e}")
levels = [-0.09, -0.07, -0.05, -0.03, -0.01, -1e-3, -1e-4, 2e-7, 1e-6]
psi = cr.stream_function(uh, bcs)
draw_cavity(uh, sh, psi, levels, options.output / "stokes.png")
middle = [(0.5, y) for y in np.linspace(0, 1, 201)]
say(f"strength of the vortex: {-cr.evaluate(psi, middle).min():.5f}")
cr.write(options.output / "stokes.vtu", uh, sh)
