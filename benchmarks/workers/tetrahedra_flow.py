"""One timed solve of Stokes flow on tetrahedra: METHOD DEGREE DIVISIONS.

The method is "cr", which is `StokesProblem` with default arguments, or "blocks" or "mumps" on
Taylor-Hood elements. "blocks" is MINRES with GAMG for the velocity and the pressure's mass matrix.
"""

import json
import sys
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.harness import start_clock, stop_clock
from benchmarks.workers.plane import COMM, JIT, memory
from benchmarks.workers.tetrahedra import create_mesh

OPTIONS = {
    "mumps": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "blocks": {
        "ksp_type": "minres",
        "ksp_rtol": 1e-8,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "gamg",
        "fieldsplit_0_pc_gamg_aggressive_square_graph": 0,
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "sor",
    },
}


def flow(msh: mesh.Mesh) -> tuple[Any, Any]:
    """Return the exact velocity, which is zero on the walls, and a force with a mild pressure."""
    x, y, z = np.pi * ufl.SpatialCoordinate(msh)
    stream = (ufl.sin(x) * ufl.sin(y) * ufl.sin(z)) ** 2
    u = ufl.curl(ufl.as_vector([stream, -stream, stream / 2]))
    return u, -div(grad(u)) + grad(ufl.cos(x) * ufl.cos(y))


def with_cr(msh: mesh.Mesh, degree: int, method: str) -> tuple[fem.Function, int]:
    """Return the velocity and the number of iterations."""
    V = cr.functionspace(msh, degree, shape=(3,))
    problem = cr.StokesProblem(V, flow(msh)[1], bcs=[cr.dirichletbc(0, V)])
    return problem.solve()[0], problem.solver.getIterationNumber()


def with_taylor_hood(msh: mesh.Mesh, degree: int, method: str) -> tuple[fem.Function, int]:
    """Return the same."""
    V, Q = fem.functionspace(msh, ("P", degree, (3,))), fem.functionspace(msh, ("P", degree - 1))
    (u, s), (v, q) = (map(kind, (V, Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    viscous, mass = inner(grad(u), grad(v)) * dx, inner(s, q) * dx
    # The tiny mass term chooses the constant of the pressure.
    a = [[viscous, -inner(s, div(v)) * dx], [-inner(div(u), q) * dx, -1e-10 * mass]]
    L = [inner(flow(msh)[1], v) * dx(degree=2 * degree + 1), ufl.ZeroBaseForm((q,))]
    msh.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
    settings: dict[str, Any] = {"kind": "mpi"}
    if method == "blocks":
        settings = {"kind": "nest"}
    problem = dolfinx.fem.petsc.LinearProblem(
        a,
        L,
        bcs=[fem.dirichletbc(np.zeros(3), walls, V)],
        petsc_options_prefix="peer_",
        petsc_options=OPTIONS[method],
        jit_options=JIT,
        **settings,
    )
    database = PETSc.Options("peer_")
    for key, value in OPTIONS[method].items():
        database[key] = value
    if method == "blocks":
        # The preconditioner shares the viscous block, which is so assembled only once.
        weights = dolfinx.fem.petsc.assemble_matrix(fem.form(mass, jit_options=JIT))
        weights.assemble()
        block = problem.A.getNestSubMatrix(0, 0)
        block.setOption(PETSc.Mat.Option.SPD, True)
        problem.solver.setOperators(
            problem.A, PETSc.Mat().createNest([[block, None], [None, weights]])
        )
    velocity = problem.solve()[0]
    assert problem.solver.getConvergedReason() > 0
    return velocity, problem.solver.getIterationNumber()


def main(method: str, degree: int, divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    solve = with_cr if method == "cr" else with_taylor_hood
    # The small mesh is still large enough for our iteration.
    for size in 17 - 2 * degree, divisions:
        msh = create_mesh(size)
        start = start_clock(size == divisions)
        uh, iterations = solve(msh, degree, method)
        seconds = stop_clock(start)
    result = {"seconds": seconds, "iterations": iterations, **memory()}
    result["cells"] = msh.topology.index_map(3).size_global
    result["unknowns"] = 3 * uh.function_space.dofmap.index_map.size_global
    result["error"] = cr.errornorm(flow(msh)[0], uh)
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
