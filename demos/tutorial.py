# %% [markdown]
# # Tutorial
#
# From a stock Lagrange script to CR elements, hp-adaptivity, a guaranteed bound, one number to a
# tolerance, and flow. Open `demos/tutorial.ipynb` in Jupyter, or run `demos/tutorial.py`, also
# under `mpiexec`. The pictures go to `results/` too.
#
# ## Lagrange elements
#
# We solve −Δu = 1 with u = 0 on an L-shape, as any FEniCSx script would.

# %%
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_cr as cr


def say(text: str) -> None:
    """Print on one rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text)


msh = cr.lshape_mesh(2)
V = fem.functionspace(msh, ("Lagrange", 4))
msh.topology.create_connectivity(1, 2)
walls = mesh.exterior_facet_indices(msh.topology)
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - v * ufl.dx
direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
stock = LinearProblem(*ufl.system(F), bcs=[bc], petsc_options_prefix="stock_", petsc_options=direct)
lagrange = stock.solve()

# %% [markdown]
# ## CR elements
#
# The space, the condition and the problem class now come from `dolfinx_cr`. An even degree also
# needs terms on the edges, which `stabilized` derives from the form. At odd degrees it adds
# nothing, so it can always stay in. The solver needs no options.

# %%
V = cr.functionspace(msh, 4)
bc = cr.dirichletbc(0.0, V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
F = cr.stabilized(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - v * ufl.dx, [bc])
uh = cr.LinearProblem(*ufl.system(F), bcs=[bc]).solve()
say(f"distance from Lagrange: {cr.errornorm(lagrange, uh):.1e}")
cr.plot(uh, "results/tutorial_solution.png", show_mesh=True)

# %% [markdown]
# ## hp-adaptivity
#
# The corner limits the accuracy of both. `solve_adaptive` refines toward it, and raises the degree
# where the solution is smooth.

# %%
result = cr.solve_adaptive(msh, 1.0, dirichlet=0.0, tolerance=1e-4)
cr.plot(result.solution.function_space, "results/tutorial_degrees.png")

# %% [markdown]
# ## A guaranteed bound
#
# The last column above is no estimate: the true error in the energy norm is at most that, relative
# to the solution. `error_bound` gives the same for any `PoissonProblem`, here on the first mesh.

# %%
problem = cr.PoissonProblem(V, 1.0, bcs=[bc])
bound = cr.error_bound(problem, problem.solve())
say(f"relative error at most: {bound.total / bound.norm:.4f}")

# %% [markdown]
# ## One number to a tolerance
#
# Often you want a single number, such as the mean of u. Write a function that builds the problem on
# any mesh, and returns it with that goal. `solve_goal` refines where errors matter to the goal, and
# says how far to trust the value. It takes your own forms, flows and eigenvalues, also in 3D.


# %%
def build(data: Any, degree: int) -> tuple:
    """Return the problem on one mesh, and the goal."""
    V = cr.functionspace(data.mesh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    return cr.LinearProblem(a, L, bcs=[cr.dirichletbc(0.0, V)]), lambda uh: uh / 3 * ufl.dx


mean = cr.solve_goal(build, msh, tolerance=1e-5)
say(f"mean: {mean.value:.7f} ± {mean.estimate:.0e}")
mean.plot("results/tutorial_history.png")

# %% [markdown]
# ## Flow
#
# Fluid enters the L-shape at the bottom, turns the corner, and leaves on the right, where we give
# no condition.

# %%
W = cr.functionspace(cr.graded_mesh(cr.lshape_mesh(1), [(0, 0), (-1, 1)], 3), 5, shape=(2,))
walls = [lambda x: x[0] <= 0, lambda x: x[1] == 0, lambda x: x[1] == 1]
bcs = [cr.dirichletbc((0, 0), W, facets=wall) for wall in walls]
bcs += [cr.dirichletbc(lambda x: (0, -4 * x[0] * (1 + x[0])), W, facets=lambda x: x[1] == -1)]
flow = cr.NavierStokesProblem(W, (0, 0), bcs=bcs, viscosity=0.02)
velocity, pressure = flow.solve()
say(f"force on the top wall: {np.round(flow.force(lambda x: x[1] == 1), 3)}")
cr.plot(velocity, "results/tutorial_flow.png", streamlines=True)
