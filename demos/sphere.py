"""The eigenvalues of the Laplace-Beltrami operator on the unit sphere.

They are l (l + 1), and each comes 2 l + 1 times. Their functions are the spherical harmonics.
"""

from typing import Any

import numpy as np
import ufl
from common import command_line, gmsh_mesh, panels, save, say

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=4)
options = parser.parse_args()


def sphere(gmsh: Any) -> None:
    """Describe the surface."""
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)


V = cr.functionspace(gmsh_mesh(sphere, order=4).mesh, options.degree)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = cr.stabilized(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
values, functions = cr.EigenProblem(a, ufl.inner(u, v) * ufl.dx, count=25).solve()

levels = np.arange(5).repeat(2 * np.arange(5) + 1)
for level in range(5):
    own = values[levels == level]
    say(f"l = {level}: {len(own)} values from {own.min():.7f} to {own.max():.7f}")
say(f"largest error: {np.abs(values - levels * (levels + 1)).max():.1e}")

axes = panels(3)
for ax, index in zip(axes, (4, 9, 16), strict=True):
    cr.plot(functions[index], ax=ax, title=f"λ = {values[index]:.5f}")
save(axes[0], options.output / "sphere.png")
