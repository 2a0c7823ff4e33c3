"""The stress in the fillet of a steel bracket, to 1%, from a coarse mesh.

The bracket is bolted to a wall, and 500 N pull its eye down. Lengths are in mm. Lagrange elements
on a fine mesh of their own check the result.
"""

from typing import Any

import numpy as np
import ufl
from common import command_line, gmsh_mesh, panels, save, say
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_cr as cr

MU, LAMBDA, FORCE = 80e3, 120e3, 500
#: The radius of the fillet, a point of its axis, and the place at which the stress is wanted.
RADIUS, AXIS = 6, np.array([14.0, 0, 14])
SPOT = AXIS + np.array([-RADIUS * np.sin(0.35), 15, -RADIUS * np.cos(0.35)])
EYE = np.array([55.0, 15, 0])


def bracket(finest: float, coarsest: float) -> Any:
    """Mesh it with quadratic cells, whose size grows with the distance from the spot."""

    def describe(gmsh: Any) -> None:
        occ = gmsh.model.occ
        legs = [(3, occ.addBox(0, 0, 0, 8, 30, 40))], [(3, occ.addBox(0, 0, 0, 70, 30, 8))]
        ((_, body),) = occ.fuse(*legs)[0]
        ((_, corner),) = occ.getEntitiesInBoundingBox(7, -1, 7, 9, 31, 9, dim=1)
        body = occ.fillet([body], [corner], [RADIUS])
        ((_, body),) = occ.cut(body, [(3, occ.addCylinder(*EYE, 0, 0, 8, 7))])[0]
        occ.synchronize()
        boxes = {"wall": (-1, -1, -1, 1, 31, 41), "fillet": (7, -1, 7, 15, 31, 15)}
        for name, box in (boxes | {"eye": (47, 7, -1, 63, 23, 9)}).items():
            faces = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim=2)]
            gmsh.model.addPhysicalGroup(2, faces, name=name)
        gmsh.model.addPhysicalGroup(3, [body])
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 8)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, size: min(
                size, coarsest, finest + 0.3 * np.linalg.norm(SPOT - (x, y, z))
            )
        )

    return gmsh_mesh(describe, order=2, dimension=3)


def on_cylinder(centre: np.ndarray, axis: int, radius: float) -> Any:
    """Return the projection on a cylinder along a coordinate axis."""

    def project(points: np.ndarray) -> np.ndarray:
        arms = (points - centre) * (np.arange(3) != axis)
        return points + arms * (radius / np.linalg.norm(arms, axis=1, keepdims=True) - 1)

    return project


def stress(u: Any) -> Any:
    """Return Hooke's stress."""
    return 2 * MU * ufl.sym(ufl.grad(u)) + LAMBDA * ufl.div(u) * ufl.Identity(3)


def von_mises(u: Any) -> Any:
    """Return the equivalent stress."""
    return ufl.sqrt(1.5 * ufl.inner(ufl.dev(stress(u)), ufl.dev(stress(u))))


def forms(data: Any, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """Return the stiffness and the load."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    eye = ufl.ds(data.physical_groups["eye"].tag, subdomain_data=data.facet_tags)
    return ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, -FORCE / (2 * np.pi * 7 * 8) * v[2] * eye


def build(data: Any, degree: int) -> tuple[Any, Any]:
    """Return the problem on one mesh, and the goal."""
    V = cr.functionspace(data.mesh, degree, shape=(3,))
    problem = cr.LinearProblem(*forms(data, V), bcs=[cr.dirichletbc(0.0, V, facets="wall")])
    return problem, lambda uh: (von_mises(uh), SPOT)


options = command_line(__doc__).parse_args()
snap = {"fillet": on_cylinder(AXIS, 1, RADIUS), "eye": on_cylinder(EYE, 2, 7)}
result = cr.solve_goal(build, bracket(12, 12), 0.01, snap=snap)
say(f"stress in MPa: {result.value:.2f} ± {result.estimate:.2f}")

fine = bracket(0.4, 5)
V = fem.functionspace(fine.mesh, ("Lagrange", 3, (3,)))
wall = fem.locate_dofs_topological(V, 2, fine.facet_tags.find(fine.physical_groups["wall"].tag))
direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
bcs = [fem.dirichletbc(np.zeros(3), wall, V)]
check = LinearProblem(*forms(fine, V), bcs=bcs, petsc_options_prefix="check_", petsc_options=direct)
# The spot may lie just outside these cells.
reference = cr.evaluate(cr.to_lagrange(von_mises(check.solve())), [SPOT - (0, 0, 1e-3)])[0]
say(f"by Lagrange elements: {reference:.2f}")

axes = panels(2)
shown = cr.to_lagrange(von_mises(result.solution))
cr.plot(shown, ax=axes[0], title="von Mises stress in MPa", show_mesh=True)
result.plot(ax=axes[1])
save(axes[0], options.output / "fillet_stress.png")
