"""One timed solve of a user's form in DOLFINx: CASE METHOD DEGREE DIVISIONS.

The method is "cr", our classes with default arguments, or "mumps" or "gamg" on Lagrange elements.
"""

import json
import sys
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.harness import peak_megabytes, start_clock, stop_clock
from benchmarks.workers import lagrange
from benchmarks.workers.plane import CHOLESKY, COMM, GAMG, JIT, create_mesh, solution, walls

VECTOR_CASES = ("elasticity", "incompressible", "newton")
HEAT_STEPS = 100
#: The cases of diffusion in which five cells have a higher degree.
FEW_CELLS = {"few_high": 12, "few_of_nine": 9}


def flux_of(case: str, msh: mesh.Mesh) -> Any:
    """Return the map from a field to its flux."""
    x = ufl.SpatialCoordinate(msh)
    lam = fem.Constant(msh, 1e5 if case == "incompressible" else 1.5)

    def neo_hookean(w: Any) -> Any:
        F = ufl.Identity(2) + grad(w)
        return F + (lam * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T

    if case == "newton":
        return neo_hookean
    if case in VECTOR_CASES:
        return lambda w: 2 * ufl.sym(grad(w)) + lam * div(w) * ufl.Identity(2)
    return grad if case == "helmholtz" else lambda w: (1 + x[0] * x[1]) * grad(w)


def residual(case: str, V: fem.FunctionSpace, u: Any, old: fem.Function) -> ufl.Form:
    """Return the form without edge terms."""
    v, f = ufl.TestFunction(V), 32 * np.pi**2 * solution(V.mesh)
    measure = dx(degree=2 * V.ufl_element().embedded_superdegree) if case == "newton" else dx
    form = inner(flux_of(case, V.mesh)(u), grad(v)) * measure
    if case == "advection":
        form += inner(ufl.as_vector([20.0, 10.0]), grad(u)) * v * dx
    if case == "helmholtz":
        form -= 40.0**2 * u * v * dx
    if case == "heat":
        form += 1e3 * (u - old) * v * dx
    if case == "newton":
        return form - 2 * v[1] * dx
    return form - f * (v[1] if case in VECTOR_CASES else v) * dx


def with_cr(case: str, msh: mesh.Mesh, degree: Any) -> tuple[fem.Function, int]:
    """Solve as a user of CR elements would."""
    if case in FEW_CELLS:
        step = msh.topology.index_map(2).size_global // 5 + 1
        degree = np.where(msh.topology.original_cell_index % step == 0, FEW_CELLS[case], degree)
    V = cr.functionspace(msh, degree, shape=(2,) * (case in VECTOR_CASES))
    bcs, old = [cr.dirichletbc(0.0, V)], fem.Function(V)
    u = old if case == "newton" else ufl.TrialFunction(V)
    form = residual(case, V, u, old)
    form = cr.stabilized(form, bcs, unknown=u if case == "newton" else None)
    if case == "newton":
        problem = cr.NonlinearProblem(form, u, bcs=bcs)
        return problem.solve(), problem.solver.getIterationNumber()
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    for _ in range(HEAT_STEPS if case == "heat" else 1):
        old.x.array[:] = problem.solve().x.array
    return old, problem.solver.getIterationNumber()


def rigid_motions(V: fem.FunctionSpace) -> PETSc.NullSpace:
    """Return the modes that GAMG needs for elasticity."""
    points = fem.Function(V)
    points.x.array[:] = V.tabulate_dof_coordinates()[:, :2].ravel()
    return PETSc.NullSpace().createRigidBody(points.x.petsc_vec)


def with_lagrange(case: str, msh: mesh.Mesh, degree: int, method: str) -> tuple[fem.Function, int]:
    """Solve with DOLFINx's own classes, at their best settings."""
    shape = (2,) * (case in VECTOR_CASES)
    V = fem.functionspace(msh, ("Lagrange", degree, shape))
    bcs = [fem.dirichletbc(np.zeros(shape), fem.locate_dofs_topological(V, 1, walls(msh)), V)]
    options = {"mumps": CHOLESKY, "gamg": GAMG}.get(method, {})
    if case == "advection":
        options = options | ({"pc_type": "lu"} if method == "mumps" else {"ksp_type": "gmres"})
    database, old = PETSc.Options("peer_"), fem.Function(V)
    if case == "newton":
        options = options | {"snes_rtol": 1e-10, "snes_stol": 1e-10}
    for key, value in options.items():
        database[key] = value
    common = {"bcs": bcs, "petsc_options_prefix": "peer_", "jit_options": JIT}
    if case == "newton":
        problem = dolfinx.fem.petsc.NonlinearProblem(residual(case, V, old, old), old, **common)
    else:
        form = residual(case, V, ufl.TrialFunction(V), old)
        problem = dolfinx.fem.petsc.LinearProblem(*ufl.system(form), u=old, **common)
    if case != "advection":
        kinds = PETSc.Mat.Option
        problem.A.setOption(kinds.SYMMETRIC if case == "helmholtz" else kinds.SPD, True)
        problem.A.setOption(kinds.SYMMETRY_ETERNAL, True)
    if shape and method == "gamg":
        problem.A.setNearNullSpace(rigid_motions(V))
    problem.solver.setFromOptions()
    if method == "two_level":
        lagrange.configure(problem.solver, V, method, ksp_rtol=1e-10)
    problem.solve()
    for _ in range(HEAT_STEPS - 1 if case == "heat" else 0):
        # The data on the boundary is zero, so nothing is lifted.
        with problem.b.localForm() as local:
            local.set(0)
        dolfinx.fem.petsc.assemble_vector(problem.b, problem.L)
        problem.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(problem.b, bcs)
        problem.solver.solve(problem.b, old.x.petsc_vec)
        old.x.scatter_forward()
    assert problem.solver.getConvergedReason() > 0
    return old, problem.solver.getIterationNumber()


def main(case: str, method: str, degree: int, divisions: int) -> None:
    """Warm up, and then measure. A variable degree picks its kernels by the size of the mesh."""
    times = []
    for size in (divisions if case in FEW_CELLS else 4, divisions):
        msh = create_mesh(size, is_curved=case == "curved")
        start = start_clock(size == divisions, COMM)
        if method == "cr":
            uh, count = with_cr(case, msh, degree)
        else:
            uh, count = with_lagrange(case, msh, degree, method)
        times.append(COMM.allreduce(stop_clock(start), op=MPI.MAX))
    result = {
        "seconds": times[1],
        "megabytes": COMM.allreduce(peak_megabytes()),
        "iterations": count,
    }
    result["norm"] = cr.errornorm(0, uh)
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
