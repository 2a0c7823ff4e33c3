"""Convection in a box that is heated from below: case 1a of Blankenbach and others.

A Stokes flow between slip walls is driven by buoyancy, and carries the temperature. The two
problems are solved in turn until the heat flux settles.
"""

import numpy as np
import ufl
from common import COMM, command_line, integral, panels, save, say
from cylinder import compare
from dolfinx import fem, mesh

import dolfinx_cr as cr

RAYLEIGH = 1e4
PUBLISHED = {"Nusselt number": 4.884409, "root mean square speed": 42.864947}

parser = command_line(__doc__)
parser.add_argument("--divisions", type=int, default=12)
parser.add_argument("--degree", type=int, default=3)
options = parser.parse_args()

msh = mesh.create_unit_square(COMM, options.divisions, options.divisions)
V = cr.functionspace(msh, options.degree, shape=(2,), enriched=options.degree == 2)
Q = cr.functionspace(msh, options.degree)
temperature = cr.interpolate(
    lambda x: 1 - x[1] + 0.1 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]), Q
)

walls = [cr.slip(V)]
flow = cr.StokesProblem(V, ufl.as_vector([0, RAYLEIGH * temperature]), bcs=walls)
carrier = cr.divergence_free(fem.Function(V), walls)

bottom, top = (lambda x, y=y: np.isclose(x[1], y) for y in (0, 1))
plates = [cr.dirichletbc(1, Q, facets=bottom), cr.dirichletbc(0, Q, facets=top)]
T, w = ufl.TrialFunction(Q), ufl.TestFunction(Q)
form = (ufl.dot(carrier, ufl.grad(T)) * w + ufl.inner(ufl.grad(T), ufl.grad(w))) * ufl.dx
heat = cr.LinearProblem(*ufl.system(cr.stabilized(form, plates)), bcs=plates, u=temperature)

history = [1.0]
while len(history) < 3 or abs(history[-1] - history[-2]) > 1e-9:
    uh, _ = flow.solve()
    carrier.interpolate(cr.divergence_free(uh, walls))
    heat.solve()
    history.append(heat.force(top))
say(f"turns: {len(history) - 1}")
compare([history[-1], integral(ufl.inner(uh, uh) * ufl.dx) ** 0.5], PUBLISHED)

axes = panels(2)
cr.plot(temperature, ax=axes[0], title="temperature", contours=10)
cr.plot(uh, ax=axes[1], title="speed and streamlines", streamlines=True)
save(axes[0], options.output / "mantle_convection.png")
