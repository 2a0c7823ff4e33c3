"""Mandel's problem: wet soil is squeezed between two rigid plates, and drains at its sides.

Biot's equations for the displacement u and the pore pressure s are

    div(σ(u) - s I) = 0,    ∂(div u)/∂t = div(k ∇s).

The pressure in the centre first rises above its initial value, because the drained rim passes its
load inward. A quarter of the slab is solved, in SI units, and compared with Mandel's series.
"""

import basix.ufl
import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh
from scipy.optimize import brentq
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--steps", type=int, default=200, help="the number of time steps")
options = parser.parse_args()

WIDTH, HEIGHT, LOAD = 10.0, 2.0, 1e6  # The quarter in m, and the force on it in N/m.
SHEAR, POISSON, MOBILITY = 4e7, 0.2, 1e-11  # In Pa, 1 and m² / (Pa s).
LAME = 2 * SHEAR * POISSON / (1 - 2 * POISSON)
DRAINING_TIME = WIDTH**2 / (MOBILITY * (LAME + 2 * SHEAR))
RATIO = (1 - POISSON) / (0.5 - POISSON)
ROOTS = np.array(
    [
        brentq(lambda z: np.sin(z) - RATIO * z * np.cos(z), (n + 0.01) * np.pi, (n + 0.5) * np.pi)
        for n in range(200)
    ]
)


def terms(time: float) -> np.ndarray:
    """Return the factors that the terms of Mandel's two series share."""
    decay = np.exp(-(ROOTS**2) * time / DRAINING_TIME)
    return decay * np.sin(ROOTS) / (ROOTS - np.sin(ROOTS) * np.cos(ROOTS))


def exact_pressure(x: np.ndarray, time: float) -> np.ndarray:
    """Return the pressure at some distances from the centre."""
    return LOAD / WIDTH * (np.cos(np.outer(x, ROOTS) / WIDTH) - np.cos(ROOTS)) @ terms(time)


def plate_position(time: float) -> float:
    """Return the displacement of the plate."""
    return LOAD * HEIGHT / (2 * SHEAR * WIDTH) * (terms(time) @ np.cos(ROOTS) - (1 - POISSON))


msh = mesh.create_rectangle(COMM, [(0, 0), (WIDTH, HEIGHT)], (20, 4))
W = fem.functionspace(msh, basix.ufl.mixed_element([cr.element(4, shape=(2,)), cr.element(2)]))
old, older, plate = fem.Function(W), fem.Function(W), fem.Constant(msh, 0.0)
top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], HEIGHT))
bcs = [
    cr.dirichletbc(0.0, W.sub(0).sub(0), facets=lambda x: np.isclose(x[0], 0)),
    cr.dirichletbc(0.0, W.sub(0).sub(1), facets=lambda x: np.isclose(x[1], 0)),
    cr.dirichletbc(plate, W.sub(0).sub(1), facets=top),
    cr.dirichletbc(0.0, W.sub(1), facets=lambda x: np.isclose(x[0], WIDTH)),
]

# The load is applied at once, so the soil starts undrained, with its volume unchanged.
strain = LOAD / (4 * SHEAR * WIDTH)
old.sub(0).interpolate(lambda x: strain * np.array([x[0], -x[1]]))

(u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
step = DRAINING_TIME / options.steps
weights = fem.Constant(msh, [1.0, -1.0, 0.0])  # Euler's method for the first step, and then BDF2.
velocity = (
    weights[0] * u + weights[1] * ufl.split(old)[0] + weights[2] * ufl.split(older)[0]
) / step
stress = 2 * SHEAR * ufl.sym(grad(u)) + (LAME * div(u) - s) * ufl.Identity(2)
F = (inner(stress, grad(v)) + div(velocity) * q + MOBILITY * inner(grad(s), grad(q))) * dx
problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs)

times, centre = step * np.arange(1, options.steps + 1), []
line, (profiles, history) = np.linspace(0, WIDTH, 21), panels(2)
for index, time in enumerate(times, 1):
    plate.value = plate_position(time)
    wh = problem.solve()
    older.x.array[:] = old.x.array
    old.x.array[:] = wh.x.array
    weights.value = 1.5, -2.0, 0.5
    pressure = cr.evaluate(wh.sub(1), np.c_[line, 0 * line + HEIGHT / 2])
    centre.append(pressure[0])
    if index in (options.steps // 20, options.steps // 4, options.steps):
        profiles.plot(line, exact_pressure(line, time) / 1e3, "k", linewidth=0.8)
        profiles.plot(line, pressure / 1e3, "o", markersize=4, label=f"after {time / 3600:.1f} h")

exact, initial = (
    np.concatenate([exact_pressure(line[:1], time) for time in times]),
    LOAD / WIDTH / 2,
)
say(
    f"peak over initial pressure: {max(centre) / initial:.4f} (series: {exact.max() / initial:.4f})"
)
error = cr.errornorm(lambda x: exact_pressure(x[0], times[-1]), wh.sub(1))
say(f"relative error at the end: {error / cr.errornorm(0, wh.sub(1)):.1e}")
say(f"force on the plate over the load: {problem.force(top, W.sub(0))[1] / LOAD:.6f}")

profiles.set(xlabel="x in m", ylabel="pressure in kPa", title="profiles, on Mandel's series")
profiles.legend()
history.semilogx(times / 3600, exact / 1e3, "k", linewidth=0.8, label="series")
history.semilogx(times / 3600, np.array(centre) / 1e3, "--", label="CR elements")
history.set(xlabel="time in h", title="pressure in the centre")
history.legend()
save(history, options.output / "mandel.png")
