"""NAFEMS LE11: the thermal stress in a thick shell of revolution, on curved tetrahedra.

A quarter of the body is heated to the temperature r + z. Its four plane faces may slide, but not
move along their normals. The published axial stress at the foot of the inner wall is -105 MPa.
"""

from typing import Any

import numpy as np
import ufl
from common import command_line, gmsh_mesh, panels, save, say

import dolfinx_cr as cr

YOUNG, POISSON, EXPANSION, HEIGHT = 210e9, 0.3, 2.3e-4, 1.79

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--size", type=float, default=0.2, help="the size of the largest cells")
options = parser.parse_args()


def quarter(gmsh: Any) -> None:
    """Turn the outline in the plane y = 0 by a right angle about the z axis."""
    model, root = gmsh.model.occ, 0.5**0.5
    outline = [(1, 0), (1.4, 0), (1.47**0.5, 0.7), (1, 1.39), (1, HEIGHT), (root, HEIGHT)]
    centre, *points = (model.addPoint(r, 0, z) for r, z in [(0, 0), *outline, (root, root)])
    curves = [
        model.addCircleArc(start, centre, end) if index in (1, 6) else model.addLine(start, end)
        for index, (start, end) in enumerate(zip(points, [*points[1:], points[0]], strict=True))
    ]
    section = model.addPlaneSurface([model.addCurveLoop(curves)])
    model.revolve([(2, section)], 0, 0, 0, 0, 0, 1, np.pi / 2)
    model.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", options.size)
    gmsh.model.mesh.setSize([(0, points[0])], options.size / 3)


msh = gmsh_mesh(quarter, order=2, dimension=3).mesh
x = ufl.SpatialCoordinate(msh)
temperature = ufl.sqrt(x[0] ** 2 + x[1] ** 2) + x[2]
mu, lam = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))


def stress(w: Any) -> Any:
    """Return the stress of a displacement at that temperature."""
    strain = ufl.sym(ufl.grad(w)) - EXPANSION * temperature * ufl.Identity(3)
    return 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(3)


V = cr.functionspace(msh, options.degree, shape=(3,))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs = [
    cr.dirichletbc(0, V.sub(axis), facets=lambda x, axis=axis, at=at: np.isclose(x[axis], at))
    for axis, at in [(0, 0), (1, 0), (2, 0), (2, HEIGHT)]
]
F = cr.stabilized(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, bcs)
problem = cr.LinearProblem(*ufl.system(F), bcs=bcs)
uh = problem.solve()
say(f"{cr.num_active_dofs(V):,} unknowns; it {problem.strategy}")

axial = cr.to_lagrange(stress(uh)[2, 2] / 1e6)
say(f"axial stress in MPa: {cr.evaluate(axial, [(1, 0, 0)])[0]:.2f} (published: -105)")

axes = panels(2)
cr.plot(axial, ax=axes[0], title="axial stress in MPa", view=(20, -140), show_mesh=True)
cr.plot(axial, ax=axes[1], title="in the plane x = y", slice=((0, 0, 0), (1, -1, 0)), contours=10)
save(axes[0], options.output / "thermal_stress.png")
