"""Steady flow past a cylinder at Reynolds number 20: the Schäfer-Turek benchmark 2D-1.

The forms are plain UFL, and the cells are curved.
"""

from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import ufl
from common import command_line, gmsh_mesh, integral, panels, save, say
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

VISCOSITY, PEAK_SPEED, DIAMETER = 0.001, 0.3, 0.1
PUBLISHED = {"drag": 5.57953523384, "lift": 0.010618948, "pressure drop": 0.11752016697}


def channel(gmsh: Any) -> None:
    """Describe the channel, with points at the front and the back of the cylinder."""
    geo = gmsh.model.geo
    corners = [geo.addPoint(x, y, 0, 0.06) for x, y in [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)]]
    bottom, outlet, top, inlet = (geo.addLine(corners[i - 4], corners[i - 3]) for i in range(4))
    centre = geo.addPoint(0.2, 0.2, 0)
    rim = [
        geo.addPoint(x, y, 0, 0.005)
        for x, y in [(0.25, 0.2), (0.2, 0.25), (0.15, 0.2), (0.2, 0.15)]
    ]
    arcs = [geo.addCircleArc(rim[i - 1], centre, rim[i]) for i in range(4)]
    loops = [geo.addCurveLoop([bottom, outlet, top, inlet]), geo.addCurveLoop(arcs)]
    fluid = geo.addPlaneSurface(loops)
    geo.synchronize()
    for name, curves in {"inlet": [inlet], "walls": [bottom, top], "cylinder": arcs}.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)
    gmsh.model.addPhysicalGroup(2, [fluid], name="fluid")


options = command_line(__doc__).parse_args()
data = gmsh_mesh(channel, order=3)
msh = data.mesh

# A vector CR element has to come first in a mixed element.
parts = [cr.element(4, shape=(2,)), basix.ufl.element("DG", "triangle", 3)]
W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
V, wh = W.sub(0), fem.Function(W)
(u, s), (v, q) = ufl.split(wh), ufl.TestFunctions(W)

y = ufl.SpatialCoordinate(msh)[1] / 0.41
bcs = [
    cr.dirichletbc((4 * PEAK_SPEED * y * (1 - y), 0), V, facets="inlet"),
    cr.dirichletbc((0, 0), V, facets=["walls", "cylinder"]),
]


def momentum(test: Any) -> ufl.Form:
    """Return the viscous and convective terms."""
    return (VISCOSITY * inner(grad(u), grad(test)) + inner(grad(u) * u, test)) * dx


F = momentum(v) + cr.stabilization(V, u, v, bcs, diffusivity=VISCOSITY)
F += cr.pressure_coupling(V, u, s, v, q, bcs)
cr.NonlinearProblem(F, wh, bcs=bcs, form_compiler_options={"quadrature_degree": 11}).solve()

# The force on the cylinder is the residual against a function that is 1 on it.
bump = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
rim = data.facet_tags.find(data.physical_groups["cylinder"].tag)
bump.x.array[fem.locate_dofs_topological(bump.function_space, 1, rim)] = 1
results = {}
for name, direction in (("drag", (1, 0)), ("lift", (0, 1))):
    test = bump * ufl.as_vector(direction)
    force = -integral(momentum(test) - s * div(test) * dx)
    results[name] = 2 * force / ((2 / 3 * PEAK_SPEED) ** 2 * DIAMETER)
front, back = cr.evaluate(wh.sub(1), [(0.15, 0.2), (0.25, 0.2)])
results["pressure drop"] = front - back
for name, value in results.items():
    say(f"{name}: {value:.8f} (relative error {abs(value / PUBLISHED[name] - 1):.1e})")

(ax,) = panels(1)
ax.figure.set_size_inches(10, 2.4)
cr.plot(wh.sub(0), ax=ax, title="velocity")
save(ax, options.output / "navier_stokes.png")
