"""Stokes flow in a cavity whose lid slides to the right, with its streamlines."""

import numpy as np
import ufl
from common import COMM, command_line, integral, panels, save, say
from dolfinx import mesh

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=4)
options = parser.parse_args()

# The velocity jumps at the ends of the lid, so the mesh is graded toward them.
square = mesh.create_unit_square(COMM, 12, 12, diagonal=mesh.DiagonalType.crossed)
msh = cr.graded_mesh(square, [(0, 1), (1, 1)], 5)
V = cr.functionspace(msh, options.degree, shape=(2,))
walls = cr.dirichletbc((0, 0), V)
lid = cr.dirichletbc((1, 0), V, facets=lambda x: np.isclose(x[1], 1))
bcs = [walls, lid]  # On the facets that both name, the later one counts.
uh, sh = cr.StokesProblem(V, (0, 0), bcs=bcs).solve()

wh = cr.divergence_free(uh, bcs)
say(f"divergence: {integral(ufl.div(wh) ** 2 * ufl.dx) ** 0.5:.1e}")

# The stream function solves -Δψ = curl u and is zero on the boundary.
S = cr.functionspace(msh, options.degree)
psi = cr.PoissonProblem(S, ufl.curl(uh), bcs=[cr.dirichletbc(0, S)]).solve()
ticks = np.linspace(0, 1, 201)
grid = np.stack(np.meshgrid(ticks, ticks), axis=-1)
stream = cr.evaluate(psi, grid.reshape(-1, 2)).reshape(grid.shape[:2])
say(f"strength of the vortex: {-stream.min():.5f}")

(ax,) = panels(1)
cr.plot(uh, ax=ax, title="speed and streamlines")
levels = [-0.09, -0.07, -0.05, -0.03, -0.01, -1e-3, -1e-4, 2e-7, 1e-6]
ax.contour(ticks, ticks, stream, levels, colors="orange", linewidths=0.8, linestyles="solid")
save(ax, options.output / "stokes.png")
cr.write(options.output / "stokes.vtu", uh, sh)
