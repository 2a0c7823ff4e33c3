"""One timed run of the Schäfer-Turek benchmark 2D-3: METHOD DEGREE NEAR FAR STEPS.

NEAR and FAR are the cell sizes at the cylinder and away from it. The method is "cr", or
"taylor_hood" with BDF2, extrapolated convection and one factorization.
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.workers.plane import CHOLESKY, JIT

sys.path.append(str(Path(__file__).parents[2] / "demos"))
from cylinder import UNSTEADY, VISCOSITY, channel, coefficients, inflow

END = 8.0
#: The force on the cylinder and the pressure, after each step.
History = Iterator[tuple[np.ndarray, fem.Function]]


def with_cr(data: Any, degree: int, step: float, end: float) -> History:
    """`NavierStokesProblem` with default arguments."""
    V, t = cr.functionspace(data.mesh, degree, shape=(2,)), fem.Constant(data.mesh, 0.0)
    y, peak = ufl.SpatialCoordinate(data.mesh)[1], 1.5 * ufl.sin(np.pi * t / END)
    bcs = [cr.dirichletbc(inflow(y, peak), V, facets="inlet")]
    bcs += [cr.dirichletbc(0, V, facets=["walls", "cylinder"])]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=VISCOSITY)
    for _, _, sh in problem.steps(0, step, end, time=t):
        yield problem.force("cylinder"), sh


def with_taylor_hood(data: Any, degree: int, step: float, end: float) -> History:
    """Taylor-Hood elements, on one rank. Only the convection is assembled at each step."""
    velocity = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", degree - 1)
    W = fem.functionspace(data.mesh, basix.ufl.mixed_element([velocity, pressure]))
    V = fem.functionspace(data.mesh, velocity)
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    wh, carrier, rate = fem.Function(W), fem.Function(V), fem.Function(V)
    part = np.empty(len(rate.x.array), dtype=np.int32)  # Where the unknowns of V lie in W.
    part.reshape(-1, 2)[V.dofmap.list] = W.sub(0).dofmap.list.reshape(*V.dofmap.list.shape, 2)

    def nodes(*names: str) -> np.ndarray:
        facets = np.concatenate([data.facet_tags.find(data.physical_groups[n].tag) for n in names])
        return fem.locate_dofs_topological(V, 1, facets)

    def unknowns(nodes: np.ndarray) -> np.ndarray:
        return part[2 * nodes[:, None] + np.arange(2)]

    a = 1.5 / step * inner(u, v) + VISCOSITY * inner(grad(u), grad(v)) - s * div(v) - q * div(u)
    whole = dolfinx.fem.petsc.assemble_matrix(fem.form(a * dx, jit_options=JIT))
    whole.assemble()
    matrix, fixed = whole.copy(), unknowns(nodes("inlet", "walls", "cylinder")).ravel()
    matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver, database = PETSc.KSP().create(), PETSc.Options()
    for key, value in (CHOLESKY | {"mat_mumps_icntl_14": 100}).items():
        database[key] = value
    solver.setOperators(matrix)
    solver.setFromOptions()
    L = inner(rate - grad(carrier) * carrier, ufl.TestFunction(V)) * dx(degree=3 * degree - 1)
    L, (profile, lifted), (rhs, product) = (
        fem.form(L, jit_options=JIT),
        *(whole.createVecs() for _ in "ab"),
    )
    inlet, rim = nodes("inlet"), unknowns(nodes("cylinder"))
    profile.array[unknowns(inlet)[:, 0]] = inflow(V.tabulate_dof_coordinates()[inlet, 1], 1)[0]
    whole.mult(profile, lifted)
    lifted.array[fixed] = -profile.array[fixed]
    rows = [profile.duplicate() for _ in range(2)]
    for row, dofs in zip(rows, rim.T, strict=True):
        product.array[:] = np.isin(np.arange(product.size), dofs)
        whole.mult(product, row)

    past, load = np.zeros((2, len(part))), np.zeros(rhs.size)
    for index in range(1, round(end / step) + 1):
        carrier.x.array[:] = 2 * past[0] - past[1]
        rate.x.array[:] = (2 * past[0] - past[1] / 2) / step
        load[part] = fem.assemble_vector(L).array
        rhs.array[:] = load
        rhs.array[fixed] = 0
        rhs.axpy(-1.5 * np.sin(np.pi * index * step / END), lifted)
        solver.solve(rhs, wh.x.petsc_vec)
        past = np.array([wh.x.array[part], past[0]])
        yield load[rim].sum(axis=0) - [row.dot(wh.x.petsc_vec) for row in rows], wh.sub(1)


def main(method: str, degree: int, near: float, far: float, steps: int) -> None:
    """Warm up with a few steps, and then measure."""
    run, data = {"cr": with_cr, "taylor_hood": with_taylor_hood}[method], channel(near, far)
    for end in (2 * END / steps, END):
        start, largest = time.perf_counter(), np.zeros(2)
        for force, sh in run(data, degree, END / steps, end):  # noqa: B007
            largest = np.maximum(largest, force)
            assert np.isfinite(force).all(), "The scheme is unstable."
        seconds = time.perf_counter() - start
    values = coefficients(largest, sh, 1.0)
    result = {
        name: value / UNSTEADY[name] - 1 for name, value in zip(UNSTEADY, values, strict=True)
    }
    print(json.dumps(result | {"seconds": seconds, "cells": len(data.mesh.geometry.dofmaps[0])}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), *map(float, sys.argv[3:5]), int(sys.argv[5]))
