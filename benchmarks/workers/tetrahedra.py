"""One timed solve of a user's form on tetrahedra: CASE METHOD DEGREE DIVISIONS.

The case is "diffusion", "elasticity" or "incompressible". The method is "cr", our classes with
default arguments, or "gamg" or "tuned_gamg" on Lagrange elements.
"""

import json
import sys
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.cases.meshes import jittered_cube
from benchmarks.harness import start_clock, stop_clock
from benchmarks.workers import lagrange
from benchmarks.workers.plane import COMM, JIT, memory

GAMG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg"}
#: By default GAMG squares the graph of the matrix, which takes most of its time here.
SETTINGS = {"gamg": GAMG, "tuned_gamg": GAMG | {"pc_gamg_aggressive_square_graph": 0}}


def create_mesh(divisions: int) -> mesh.Mesh:
    """Return the benchmark mesh, with no ghost cells."""
    points, cells = np.zeros((0, 3)), np.zeros((0, 4), dtype=np.int64)
    if COMM.rank == 0:
        points, cells = jittered_cube(divisions)
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    return mesh.create_mesh(COMM, cells, element, points)


def solution(case: str, msh: mesh.Mesh) -> Any:
    """Return the exact solution, which is zero on the boundary."""
    x, y, z = 2 * np.pi * ufl.SpatialCoordinate(msh)
    wave = ufl.sin(x) * ufl.sin(y) * ufl.sin(z)
    if case == "incompressible":
        return ufl.as_vector([(wave**2).dx(1), -(wave**2).dx(0), 0])
    return wave if case == "diffusion" else ufl.as_vector([wave, wave / 2, -wave])


def residual(case: str, V: fem.FunctionSpace, degree: int) -> ufl.Form:
    """Return the form, the same for both kinds of element."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    lam = fem.Constant(V.mesh, 1e6 if case == "incompressible" else 1.5)

    def flux(w: Any) -> Any:
        if case == "diffusion":
            return (1 + x[0] * x[1]) * grad(w)
        return 2 * ufl.sym(grad(w)) + lam * div(w) * ufl.Identity(3)

    load = inner(div(flux(solution(case, V.mesh))), v) * dx(degree=2 * degree + 1)
    return inner(flux(u), grad(v)) * dx + load


def with_cr(case: str, msh: mesh.Mesh, degree: int) -> Any:
    """Solve as a user of CR elements would, and return the problem."""
    V = cr.functionspace(msh, degree, shape=(3,) * (case != "diffusion"))
    bcs = [cr.dirichletbc(0.0, V)]
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(residual(case, V, degree), bcs)), bcs=bcs)
    problem.solve()
    return problem


def with_lagrange(case: str, msh: mesh.Mesh, degree: int, method: str) -> Any:
    """Solve with DOLFINx's own class, and return it."""
    shape = (3,) * (case != "diffusion")
    V = fem.functionspace(msh, ("Lagrange", degree, shape))
    msh.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
    database = PETSc.Options("peer_")
    for key, value in SETTINGS.get(method, {}).items():
        database[key] = value
    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(residual(case, V, degree)),
        bcs=[fem.dirichletbc(np.zeros(shape), walls, V)],
        petsc_options_prefix="peer_",
        jit_options=JIT,
    )
    problem.A.setOption(PETSc.Mat.Option.SPD, True)
    problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    if shape and method != "two_level":
        points = fem.Function(V)
        points.x.array[:] = V.tabulate_dof_coordinates().ravel()
        problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points.x.petsc_vec))
    problem.solver.setFromOptions()
    if method == "two_level":
        lagrange.configure(problem.solver, V, method, ksp_rtol=1e-10)
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    return problem


def main(case: str, method: str, degree: int, divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    times = []
    for msh in map(create_mesh, (6, divisions)):
        start = start_clock(bool(times), COMM)
        given = case, msh, degree
        problem = with_cr(*given) if method == "cr" else with_lagrange(*given, method)
        times.append(COMM.allreduce(stop_clock(start), op=MPI.MAX))
    dofmap = problem.u.function_space.dofmap
    result = {
        "seconds": times[1],
        "first": times[0],
        **memory(),
        "iterations": problem.solver.getIterationNumber(),
        "cells": msh.topology.index_map(3).size_global,
        "unknowns": dofmap.index_map.size_global * dofmap.index_map_bs,
        "error": cr.errornorm(solution(case, msh), problem.u),
    }
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
