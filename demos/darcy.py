"""Darcy flow through layered rock with a fault, and the mass balance of its flux."""

import numpy as np
import ufl
from common import COMM, command_line, integral, panels, save, say
from dolfinx import fem, la, mesh

import dolfinx_cr as cr

#: From the bottom: sand, shale, sandstone, shale, silt. The fault lifts them by half a layer.
PERMEABILITIES = np.array([1.0, 1e-4, 0.3, 1e-4, 0.02])

options = command_line(__doc__).parse_args()
msh = mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (40, 20))
cells = fem.functionspace(msh, ("DG", 0))
kappa = fem.Function(cells)
kappa.interpolate(
    lambda x: PERMEABILITIES[np.floor(5 * x[1] - (x[0] > 0.5 + x[1]) / 2).astype(int)]
)

V = cr.functionspace(msh, 2)
bcs = [cr.dirichletbc(1 - end / 2, V, facets=lambda x, end=end: x[0] == end) for end in (0, 2)]
problem = cr.PoissonProblem(V, 0, bcs=bcs, diffusivity=kappa)
uh = problem.solve()
flux = cr.conservative_flux(problem, uh)

n, x, test = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh), ufl.TestFunction(cells)
for name, weight in ("inflow", x[0] / 2 - 1), ("outflow", x[0] / 2):
    say(f"{name}: {integral(weight * ufl.dot(flux, n) * ufl.ds):.12f}")

axes = panels(4, rows=2, height=2.4)
cr.plot(uh, ax=axes[0], title="pressure", contours=20, clim=(0, 1))
cr.plot(flux, ax=axes[1], title="conservative flux", streamlines=1.5)
for ax, (name, sigma) in zip(
    axes[2:], [("-κ∇u", -kappa * ufl.grad(uh)), ("conservative flux", flux)], strict=True
):
    # What leaves each cell, with the mean of the two sides on each edge.
    form = ufl.dot(ufl.avg(sigma), ufl.jump(test, n)) * ufl.dS + ufl.dot(sigma, n) * test * ufl.ds
    net = fem.Function(cells, fem.assemble_vector(fem.form(form)))
    net.x.scatter_reverse(la.InsertMode.add)
    net.x.scatter_forward()
    say(f"largest imbalance, {name}: {max(COMM.allgather(abs(net.x.array).max(initial=0))):.1e}")
    net.x.array[:] = np.log10(abs(net.x.array) + 1e-18)
    cr.plot(net, ax=ax, title=f"log₁₀ of the imbalance, {name}", clim=(-18, -2), cmap="magma")
save(axes[0], options.output / "darcy.png")
