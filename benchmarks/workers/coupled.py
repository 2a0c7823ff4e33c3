"""One timed solve of a coupled form on a mixed element: CASE METHOD DEGREE DIVISIONS.

The method is "cr", our classes with default arguments, or "mumps" on Lagrange elements. The case
"stokes" is for "cr" alone, and has a discontinuous pressure.
"""

import json
import sys
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.harness import start_clock, stop_clock
from benchmarks.workers.plane import (
    COMM,
    JIT,
    LU,
    begin_log,
    create_mesh,
    flow,
    memory,
    messages,
    solution,
    walls,
)


def residual(case: str, W: fem.FunctionSpace, w: Any) -> ufl.Form:
    """Return one implicit time step, from rest or from a given concentration."""
    (u, s), (v, q), f = ufl.split(w), ufl.TestFunctions(W), solution(W.mesh)
    if case == "cahn_hilliard":
        old = 0.3 * f
        form = (u - old) / 1e-4 * v + inner(grad(s), grad(v))
        return (form + (u**3 - old - s) * q + 1e-3 * inner(grad(u), grad(q))) * dx
    if case == "stokes":
        return (inner(grad(u), grad(v)) - s * div(v) - q * div(u) - inner(flow(W.mesh)[1], v)) * dx
    # In a poroelastic solid the coupling is strong and the storage small, unlike in a heated one.
    coupling, storage = (1.0, 0.01) if case.startswith("biot") else (0.1, 1.0)
    stress = 2 * ufl.sym(grad(u)) + (1.5 * div(u) - coupling * s) * ufl.Identity(2)
    balance = (storage * s + coupling * div(u) - f) * q + 1e-3 * inner(grad(s), grad(q))
    return (inner(stress, grad(v)) - f * v[1] + balance) * dx


def solve(case: str, method: str, msh: mesh.Mesh, degree: int) -> tuple[fem.Function, Any]:
    """Return the solution and the problem."""
    is_ours, is_nonlinear = method == "cr", case == "cahn_hilliard"
    shapes = () if is_nonlinear else (2,), ()
    degrees = degree, degree - (case in ("biot_lower", "stokes"))
    elements = [
        cr.element(p, shape=shape)
        if is_ours
        else basix.ufl.element("P", "triangle", p, shape=shape)
        for p, shape in zip(degrees, shapes, strict=True)
    ]
    if case == "stokes":
        elements[1] = basix.ufl.element("DG", "triangle", degree - 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    wh, bcs = fem.Function(W), []
    if case == "stokes":
        # As in most programs, one pressure is held at zero.
        pinned = W.sub(1).dofmap.list[: COMM.rank == 0, 0]
        bcs = [cr.dirichletbc(0.0, W.sub(0)), fem.dirichletbc(fem.Function(W), pinned)]
    elif not is_nonlinear and is_ours:
        bcs = [cr.dirichletbc(0.0, W.sub(k)) for k in range(2)]
    elif not is_nonlinear:
        bcs = [fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, 1, walls(msh)))]
    F = residual(case, W, wh if is_nonlinear else ufl.TrialFunction(W))
    F = cr.stabilized(F, bcs, unknown=wh if is_nonlinear else None)
    options = LU | ({"snes_rtol": 1e-10, "snes_stol": 1e-10} if is_nonlinear else {})
    peer = {"petsc_options_prefix": "peer_", "petsc_options": options, "jit_options": JIT}
    module, settings = (cr, {}) if is_ours else (dolfinx.fem.petsc, peer)
    if is_nonlinear:
        problem = module.NonlinearProblem(F, wh, bcs=bcs, **settings)
    else:
        problem = module.LinearProblem(*ufl.system(F), u=wh, bcs=bcs, **settings)
    problem.solve()
    return wh, problem


def main(case: str, method: str, degree: int, divisions: int) -> None:
    """Warm up, and then measure."""
    for size in (4, divisions):
        msh = create_mesh(size)
        begin_log(size == divisions)
        start = start_clock(size == divisions, COMM)
        wh, problem = solve(case, method, msh, degree)
        seconds = COMM.allreduce(stop_clock(start), op=MPI.MAX)
    strategy = str(getattr(problem, "strategy", ""))
    result = {"seconds": seconds, "iterations": problem.solver.getIterationNumber(), **memory()}
    result |= {"unknowns": wh.x.index_map.size_global, **messages(msh)}
    square = fem.assemble_scalar(fem.form(inner(wh, wh) * dx))
    result |= {"norm": np.sqrt(COMM.allreduce(square)), "iterates": strategy.startswith("iterates")}
    if COMM.rank == 0:
        print(strategy, json.dumps(result), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
