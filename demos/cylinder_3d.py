"""Steady flow past a cylinder in a square duct at Re = 20: Schäfer and Turek's benchmark 3D-1Z.

The flow is symmetric about the duct's middle plane, so half of the duct is enough.
"""

from typing import Any

import numpy as np
from common import command_line, gmsh_mesh, panels, save, say
from cylinder import DIAMETER, HEIGHT, VISCOSITY, compare

import dolfinx_cr as cr

PEAK, MEAN = 0.45, 0.2
PUBLISHED = {"drag": 6.18533, "lift": 0.009401}

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--size", type=float, default=0.014, help="of the cells at the cylinder")
options = parser.parse_args()


def describe(gmsh: Any) -> None:
    """Make the half duct, with cells that grow away from the cylinder."""
    occ, field = gmsh.model.occ, gmsh.model.mesh.field
    duct = occ.addBox(0, 0, 0, 2.5, HEIGHT, HEIGHT / 2)
    occ.cut([(3, duct)], [(3, occ.addCylinder(0.5, 0.2, 0, 0, 0, HEIGHT, DIAMETER / 2))])
    occ.synchronize()
    field.add("MathEval", 1)
    distance = f"(Sqrt((x - 0.5)^2 + (y - 0.2)^2) - {DIAMETER / 2})"
    field.setString(1, "F", f"{options.size} * Min(1 + 18 * {distance}, 8)")
    field.setAsBackgroundMesh(1)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)


msh = gmsh_mesh(describe, order=3, dimension=3).mesh
V = cr.functionspace(msh, options.degree, shape=(3,))


def plane(axis: int, position: float) -> Any:
    """Return the marker of a plane."""
    return lambda x: np.isclose(x[axis], position)


def cylinder(x: np.ndarray) -> np.ndarray:
    """Mark the cylinder."""
    return np.isclose(np.hypot(x[0] - 0.5, x[1] - 0.2), DIAMETER / 2)


def inflow(x: np.ndarray) -> tuple:
    """Return the velocity at the inlet."""
    return 16 * PEAK * x[1] * x[2] * (HEIGHT - x[1]) * (HEIGHT - x[2]) / HEIGHT**4, 0, 0


walls = cylinder, plane(1, 0), plane(1, HEIGHT), plane(2, 0)
bcs = [cr.dirichletbc((0, 0, 0), V, facets=wall) for wall in walls]
bcs.append(cr.dirichletbc(inflow, V, facets=plane(0, 0)))
bcs.append(cr.dirichletbc(0, V.sub(2), facets=plane(2, HEIGHT / 2)))

say(f"velocity unknowns: {cr.num_active_dofs(V)}")
problem = cr.NavierStokesProblem(V, (0, 0, 0), bcs=bcs, viscosity=VISCOSITY)
uh, sh = problem.solve()
say(f"It {problem.strategy}.")
force = 2 * problem.force(cylinder)[:2]
compare(list(2 * force / (MEAN**2 * DIAMETER * HEIGHT)), PUBLISHED)

axes = panels(2, rows=2, height=2.2)
axes[0].figure.set_size_inches(10, 4.4)
cr.plot(uh, ax=axes[0], title="speed in the middle plane", slice=("z", HEIGHT / 2))
cr.plot(sh, ax=axes[1], title="pressure", slice=("z", HEIGHT / 2))
save(axes[0], options.output / "cylinder_3d.png")
