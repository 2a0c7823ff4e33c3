"""The Cahn-Hilliard equation: a mixture separates into the two phases c = -1 and c = 1.

With the chemical potential μ it is

    ∂c/∂t = Δμ,    μ = c³ - c - ε² Δc.

The mass ∫ c stays constant, and the energy ∫ (c² - 1)² / 4 + ε² |∇c|² / 2 falls. Eyre's time step
takes c³ from the new time and -c from the old one, and keeps both properties at any length.
"""

import basix.ufl
import numpy as np
import ufl
from common import COMM, command_line, panels, save, say
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_cr as cr

parser = command_line(__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--steps", type=int, default=30, help="the number of time steps")
options = parser.parse_args()
WIDTH, STEP = 0.03, 2e-3


def mixture(x: np.ndarray) -> np.ndarray:
    """Return an almost uniform concentration, disturbed by some random waves."""
    random = np.random.default_rng(1)
    waves, phases = random.uniform(-25, 25, (20, 2)), random.uniform(0, 2 * np.pi, (20, 1))
    return -0.1 + 0.05 * np.cos(waves @ x[:2] + phases).sum(axis=0)


msh = mesh.create_unit_square(COMM, 20, 20)
W = fem.functionspace(msh, basix.ufl.mixed_element([cr.element(options.degree)] * 2))
wh, old = fem.Function(W), fem.Function(W)
wh.sub(0).interpolate(mixture)
wh.x.scatter_forward()
(c, mu), (q, v), c_old = ufl.split(wh), ufl.TestFunctions(W), ufl.split(old)[0]

F = ((c - c_old) / STEP * q + inner(grad(mu), grad(q))) * dx
F += ((c**3 - c_old - mu) * v + WIDTH**2 * inner(grad(c), grad(v))) * dx
problem = cr.NonlinearProblem(cr.stabilized(F, unknown=wh), wh)

# The energy of a function that jumps has edge terms too.
interfaces = cr.stabilized(WIDTH**2 / 2 * inner(grad(c), grad(q)) * dx, unknown=wh)
forms = fem.form([c * dx, (c**2 - 1) ** 2 / 4 * dx + ufl.action(interfaces, wh)])
history = [[COMM.allreduce(fem.assemble_scalar(form)) for form in forms]]
for _ in range(options.steps):
    old.x.array[:] = wh.x.array
    problem.solve()
    history.append([COMM.allreduce(fem.assemble_scalar(form)) for form in forms])

masses, energies = np.transpose(history)
say(f"change of mass: {np.ptp(masses):.1e}")
say(f"initial energy: {energies[0]:.5f}")
say(f"final energy: {energies[-1]:.5f}")
say(f"largest step of the energy: {np.diff(energies).max():.1e}")

picture, graph = panels(2)
cr.plot(wh.sub(0), ax=picture, title="concentration at the end")
graph.plot(STEP * np.arange(len(energies)), energies)
graph.set(xlabel="time", title="energy")
save(graph, options.output / "cahn_hilliard.png")
