"""The drag of a cylinder to six digits, from a coarse mesh: the Schäfer-Turek benchmark 2D-1."""

from typing import Any

import numpy as np
from common import command_line, panels, save, say
from cylinder import DIAMETER, STEADY, VISCOSITY, channel, inflow

import dolfinx_cr as cr


def build(data: Any, degree: int) -> tuple[Any, Any]:
    """Return the flow on one mesh, and the drag coefficient for the mean speed 0.2."""
    V = cr.functionspace(data.mesh, degree, shape=(2,))
    bcs = [
        cr.dirichletbc(lambda x: inflow(x[1], 0.3), V, facets="inlet"),
        cr.dirichletbc((0, 0), V, facets=["walls", "cylinder"]),
    ]
    problem = cr.NavierStokesProblem(V, (0, 0), bcs=bcs, viscosity=VISCOSITY)
    return problem, ("cylinder", (2 / (0.2**2 * DIAMETER), 0))


def on_cylinder(points: np.ndarray) -> np.ndarray:
    """Move points to the true surface."""
    arms = points - (0.2, 0.2, 0)
    return points + arms * (DIAMETER / 2 / np.linalg.norm(arms, axis=1, keepdims=True) - 1)


options = command_line(__doc__).parse_args()
coarse = channel(near=0.04, far=0.2)
result = cr.solve_goal(build, coarse, 5e-7, degree=5, snap={"cylinder": on_cylinder})
say(f"drag: {result.value:.9f} ± {result.estimate:.1e} (published: {STEADY['drag']})")

axes = panels(2, rows=2, height=2.6)
axes[0].figure.set_size_inches(9, 5.2)
cr.plot(result.solution[0], ax=axes[0], title="speed, on the last mesh", show_mesh=True)
result.plot(ax=axes[1])
save(axes[0], options.output / "drag.png")
