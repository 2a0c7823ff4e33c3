"""One timed solve in DOLFINx: METHOD DEGREE DIVISIONS."""

import functools
import json
import os
import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import dolfinx_cr as cr
from benchmarks.cases.meshes import jittered_square, warped_square
from benchmarks.harness import peak_megabytes, start_clock, stop_clock

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-g0"]}
# No other ordering of MUMPS is clearly faster than QAMD (6) on these meshes.
CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 6,
}
GAMG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg", "pc_gamg_threshold": 0.02}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
#: The largest speed is 4π, so the Reynolds number of the unit square is about 250.
VISCOSITY = 0.05
Outcome = tuple[fem.Function, PETSc.KSP]


def create_mesh(divisions: int, comm: MPI.Comm = COMM, is_curved: bool = False) -> mesh.Mesh:
    """Return the benchmark mesh, with ghost cells."""
    points, cells = np.zeros((0, 2)), np.zeros((0, 3 + 3 * is_curved), dtype=np.int64)
    if comm.rank == 0:
        points, cells = (warped_square if is_curved else jittered_square)(divisions)
    element = basix.ufl.element("Lagrange", "triangle", 1 + is_curved, shape=(2,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells, element, points, partitioner)


def solution(msh: mesh.Mesh) -> Any:
    """Return the exact solution of the Poisson problem."""
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(4 * np.pi * x[0]) * ufl.sin(4 * np.pi * x[1])


def flow(msh: mesh.Mesh, has_inertia: bool = False) -> tuple[Any, Any]:
    """Return the exact velocity and the force of the Stokes or the Navier-Stokes problem."""
    x, stream = ufl.SpatialCoordinate(msh), solution(msh) ** 2
    velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    force = -div(grad(velocity))
    if has_inertia:
        force = VISCOSITY * force + grad(velocity) * velocity
    return velocity, force + grad(ufl.cos(np.pi * x[0]) * ufl.exp(x[1]))


def memory() -> dict[str, float]:
    """Return the peak memory of all ranks together, and that of the one with the most."""
    own = peak_megabytes()
    return {"megabytes": COMM.allreduce(own), "most on a rank": COMM.allreduce(own, op=MPI.MAX)}


def messages(msh: mesh.Mesh) -> dict[str, float]:
    """Return the most messages and kilobytes of a rank in PETSc's solves, and its neighbours."""
    counts = PETSc.Log.Event("KSPSolve").getPerfInfo() if PETSc.Log.isActive() else {}
    own = counts.get("numMessages", 0), counts.get("messageLength", 0) / 1024
    vertices = msh.topology.index_map(0)
    neighbours = len(np.unique(vertices.index_to_dest_ranks(0).array))
    most = np.max(COMM.allgather((*own, neighbours)), axis=0)
    return dict(zip(("messages", "kB sent", "neighbours"), most, strict=True))


def begin_log(is_warm: bool) -> None:
    """Let PETSc count its messages from now on, if `BENCH_MESSAGES` asks for that."""
    if is_warm and "BENCH_MESSAGES" in os.environ:
        PETSc.Log.begin()


def poisson_form(V: fem.FunctionSpace) -> tuple[ufl.Form, Any, Any]:
    """Return the residual without edge terms, and its arguments."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return (inner(grad(u), grad(v)) - 32 * np.pi**2 * solution(V.mesh) * v) * dx, u, v


def stock_solve(
    form: ufl.Form, bcs: list[Any], options: dict[str, Any], spd: bool = True
) -> Outcome:
    """Solve with DOLFINx's own class."""
    database = PETSc.Options("peer_")  # MUMPS reads its options after DOLFINx has removed them.
    for key, value in options.items():
        database[key] = value
    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(form), bcs=bcs, petsc_options_prefix="peer_", jit_options=JIT
    )
    problem.A.setOption(PETSc.Mat.Option.SPD if spd else PETSc.Mat.Option.SYMMETRIC, True)
    problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    problem.solver.setFromOptions()
    stock_solve.latest = problem  # Its destructor would destroy the KSP.
    return problem.solve(), problem.solver


def walls(msh: mesh.Mesh) -> np.ndarray:
    """Return the boundary facets."""
    msh.topology.create_connectivity(1, 2)
    return mesh.exterior_facet_indices(msh.topology)


def tuned(msh: mesh.Mesh, degree: Any) -> Outcome:
    """`PoissonProblem`."""
    V = cr.functionspace(msh, degree)
    problem = cr.PoissonProblem(V, 32 * np.pi**2 * solution(msh), bcs=[cr.dirichletbc(0.0, V)])
    return problem.solve(), problem.solver


def few_high(msh: mesh.Mesh, degree: int) -> Outcome:
    """`PoissonProblem` with five cells of degree 12."""
    numbers = msh.topology.original_cell_index
    step = msh.topology.index_map(2).size_global // 5 + 1
    return tuned(msh, np.where(numbers % step == 0, 12, degree))


def lagrange(msh: mesh.Mesh, degree: int, options: dict[str, Any]) -> Outcome:
    """Continuous Lagrange elements."""
    V = fem.functionspace(msh, ("Lagrange", degree))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls(msh)), V)
    return stock_solve(poisson_form(V)[0], [bc], options)


def sipg(msh: mesh.Mesh, degree: int) -> Outcome:
    """The symmetric interior penalty method."""
    form, u, v = poisson_form(fem.functionspace(msh, ("DG", degree)))
    n, sigma = (
        ufl.FacetNormal(msh),
        degree * (degree + 1) * ufl.FacetArea(msh) / ufl.CellVolume(msh),
    )
    form += 1.5 * avg(sigma) * jump(u) * jump(v) * dS + 3 * sigma * u * v * ds
    form -= (dot(avg(grad(u)), jump(v, n)) + dot(jump(u, n), avg(grad(v)))) * dS
    form -= (dot(grad(u), n) * v + u * dot(grad(v), n)) * ds
    return stock_solve(form, [], CHOLESKY)


def stokes(msh: mesh.Mesh, degree: int, method: str = "auto") -> Outcome:
    """`StokesProblem`."""
    V = cr.functionspace(msh, degree, shape=(2,))
    problem = cr.StokesProblem(V, flow(msh)[1], bcs=[cr.dirichletbc(0.0, V)], method=method)
    return problem.solve()[0], problem.solver


def navier_stokes(msh: mesh.Mesh, degree: int) -> Outcome:
    """`NavierStokesProblem`."""
    V = cr.functionspace(msh, degree, shape=(2,))
    force, bcs = flow(msh, has_inertia=True)[1], [cr.dirichletbc(0.0, V)]
    problem = cr.NavierStokesProblem(V, force, bcs=bcs, viscosity=VISCOSITY)
    return problem.solve()[0], problem.solver


def taylor_hood_space(msh: mesh.Mesh, degree: int) -> tuple[fem.FunctionSpace, fem.DirichletBC]:
    """Return the space, and the condition that holds the velocity on the walls and one pressure."""
    velocity = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", degree - 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
    corner = mesh.locate_entities_boundary(msh, 0, lambda x: x[0] + x[1] < 1e-12)
    fixed = [fem.locate_dofs_topological(W.sub(0), 1, walls(msh))]
    msh.topology.create_connectivity(0, 2)
    fixed.append(fem.locate_dofs_topological(W.sub(1), 0, corner))
    return W, fem.dirichletbc(fem.Function(W), np.sort(np.concatenate(fixed)))


def taylor_hood(msh: mesh.Mesh, degree: int) -> Outcome:
    """Taylor-Hood elements with MUMPS's symmetric indefinite factorization."""
    W, bc = taylor_hood_space(msh, degree)
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    form = (inner(grad(u), grad(v)) - s * div(v) - q * div(u)) * dx - dot(flow(msh)[1], v) * dx
    wh, solver = stock_solve(form, [bc], CHOLESKY | {"mat_mumps_icntl_14": 100}, spd=False)
    return wh.sub(0), solver


def taylor_hood_newton(msh: mesh.Mesh, degree: int) -> Outcome:
    """Navier-Stokes flow with Taylor-Hood elements, by DOLFINx's Newton method and MUMPS's LU."""
    W, bc = taylor_hood_space(msh, degree)
    wh = fem.Function(W)
    (u, s), (v, q) = ufl.split(wh), ufl.TestFunctions(W)
    form = VISCOSITY * inner(grad(u), grad(v)) - s * div(v) - q * div(u)
    form += dot(grad(u) * u - flow(msh, has_inertia=True)[1], v)
    database = PETSc.Options("peer_")
    for key, value in (LU | {"mat_mumps_icntl_14": 100, "snes_rtol": 1e-10}).items():
        database[key] = value
    problem = dolfinx.fem.petsc.NonlinearProblem(
        form * dx(degree=3 * degree - 1),
        wh,
        bcs=[bc],
        petsc_options_prefix="peer_",
        jit_options=JIT,
    )
    problem.solver.setFromOptions()
    problem.solve()
    stock_solve.latest = problem  # Its destructor would destroy the SNES.
    return wh.sub(0), problem.solver


METHODS: dict[str, Callable[[mesh.Mesh, int], Outcome]] = {
    "tuned": tuned,
    "few_high": few_high,
    "lagrange_mumps": functools.partial(lagrange, options=CHOLESKY),
    "lagrange_gamg": functools.partial(lagrange, options=GAMG),
    "sipg": sipg,
    "stokes": stokes,
    "stokes_iterative": functools.partial(stokes, method="iterative"),
    "taylor_hood": taylor_hood,
    "navier_stokes": navier_stokes,
    "taylor_hood_newton": taylor_hood_newton,
}


def main(method: str, degree: int, divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    seconds = []
    # On a coarser mesh there may be no steady flow.
    small = 10 if method in ("navier_stokes", "taylor_hood_newton") else 4
    for msh in map(create_mesh, (small, divisions)):
        begin_log(bool(seconds))
        start = start_clock(bool(seconds), COMM)
        uh, solver = METHODS[method](msh, degree)
        seconds.append(COMM.allreduce(stop_clock(start), op=MPI.MAX))
    dofmap = uh.function_space.dofmap
    result = {
        "seconds": seconds[1],
        **memory(),
        **messages(msh),
        "iterations": solver.getIterationNumber(),
        "unknowns": dofmap.index_map.size_global * dofmap.index_map_bs,
        "error": cr.errornorm(flow(msh)[0] if uh.ufl_shape else solution(msh), uh),
    }
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
