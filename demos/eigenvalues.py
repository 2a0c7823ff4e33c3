"""The lowest Dirichlet eigenvalues of the L-shape, with hp elements."""

import numpy as np
import ufl
from common import command_line, panels, save, say

import dolfinx_cr as cr

PUBLISHED = [9.639723844021941, 15.197251926454, 2 * np.pi**2]

options = command_line(__doc__).parse_args()
msh = cr.lshape_mesh(24)
V = cr.functionspace(msh, cr.layer_degrees(msh, [(0, 0)], slope=0.3, lowest=2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [cr.dirichletbc(0.0, V)]
a = cr.stabilized(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, bcs)
values, modes = cr.EigenProblem(a, ufl.inner(u, v) * ufl.dx, bcs=bcs, count=3).solve()

say(f"unknowns: {cr.num_active_dofs(V)}")
axes = panels(len(values))
for index, (value, mode) in enumerate(zip(values, modes, strict=True)):
    say(f"eigenvalue {index + 1}: {value:.12f} (error {abs(value - PUBLISHED[index]):.1e})")
    cr.plot(mode, ax=axes[index], title=f"λ = {value:.8f}", contours=8)
save(axes[0], options.output / "eigenvalues.png")
