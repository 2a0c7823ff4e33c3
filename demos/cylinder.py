"""The channel with a cylinder of Schäfer and Turek's benchmarks, which four demos share."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common import gmsh_mesh, panels, save, say
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_cr as cr

HEIGHT, DIAMETER, VISCOSITY = 0.41, 0.1, 0.001
#: The published values of the benchmarks 2D-1 and 2D-3.
STEADY = {"drag": 5.57953523384, "lift": 0.010618948, "pressure drop": 0.11752016697}
UNSTEADY = {"largest drag": 2.950921575, "largest lift": 0.47795, "final pressure drop": -0.1116}
#: The front and the back of the cylinder.
POLES = [(0.15, 0.2), (0.25, 0.2)]


def channel(near: float, far: float) -> Any:
    """Mesh it with curved cells, of these sizes at the cylinder and at the corners."""

    def describe(gmsh: Any) -> None:
        geo = gmsh.model.geo
        corners = [(0, 0), (2.2, 0), (2.2, HEIGHT), (0, HEIGHT)]
        corners = [geo.addPoint(x, y, 0, far) for x, y in corners]
        bottom, outlet, top, inlet = (geo.addLine(corners[i - 4], corners[i - 3]) for i in range(4))
        centre = geo.addPoint(0.2, 0.2, 0)
        rim = [
            geo.addPoint(x, y, 0, near) for x, y in [POLES[1], (0.2, 0.25), POLES[0], (0.2, 0.15)]
        ]
        arcs = [geo.addCircleArc(rim[i - 1], centre, rim[i]) for i in range(4)]
        loops = [geo.addCurveLoop([bottom, outlet, top, inlet]), geo.addCurveLoop(arcs)]
        fluid = geo.addPlaneSurface(loops)
        geo.synchronize()
        for name, curves in {"inlet": [inlet], "walls": [bottom, top], "cylinder": arcs}.items():
            gmsh.model.addPhysicalGroup(1, curves, name=name)
        gmsh.model.addPhysicalGroup(2, [fluid], name="fluid")

    return gmsh_mesh(describe, order=3)


def inflow(y: Any, peak: Any) -> Any:
    """Return the velocity at the inlet."""
    return 4 * peak * y * (HEIGHT - y) / HEIGHT**2, 0 * y


def coefficients(force: Any, pressure: Any, mean_speed: float) -> list[float]:
    """Return the drag and lift coefficients and the pressure drop."""
    front, back = cr.evaluate(pressure, POLES)
    return [*(2 * np.asarray(force) / (mean_speed**2 * DIAMETER)), front - back]


def compare(values: list[float], published: dict[str, float]) -> None:
    """Print values with their errors."""
    for value, (name, truth) in zip(values, published.items(), strict=True):
        say(f"{name}: {value:.8f} (relative error {abs(value / truth - 1):.1e})")


def report_steady(force: Any, velocity: Any, pressure: Any, path: Path) -> None:
    """Compare with the published values of the benchmark 2D-1, and draw the flow."""
    compare(coefficients(force, pressure, 0.2), STEADY)
    (ax,) = panels(1)
    ax.figure.set_size_inches(10, 2.4)
    cr.plot(velocity, ax=ax, title="speed and streamlines", streamlines=True)
    save(ax, path)


def report_history(forces: dict, pressure: Any, time: float, velocity: Any, path: Path) -> None:
    """Compare with the published values of the benchmark 2D-3, and draw one flow and the forces."""
    times, history = np.array(list(forces)), np.array(list(forces.values()))
    values = coefficients(history.max(axis=0), pressure, 1.0)
    if times[-1] == 8:
        compare(values, UNSTEADY)
    say(f"drag at the end: {2 * history[-1, 0] / DIAMETER:.6f}")
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplot_mosaic([["flow", "flow"], ["drag", "lift"]])
    Q = fem.functionspace(velocity.function_space.mesh, ("DG", 4))
    vorticity = fem.Function(Q)
    vorticity.interpolate(fem.Expression(ufl.curl(velocity), Q.element.interpolation_points))
    cr.plot(vorticity, ax=axes["flow"], title=f"vorticity at t = {time:g}", clim=(-30, 30))
    for name, force in zip(("drag", "lift"), history.T, strict=True):
        axes[name].plot(times, 2 * force / DIAMETER)
        axes[name].set(xlabel="t", ylabel=f"{name} coefficient")
    save(axes["flow"], path)
