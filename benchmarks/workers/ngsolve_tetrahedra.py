"""The cases of workers/tetrahedra.py with NGSolve's BDDC: CASE METHOD DEGREE DIVISIONS.

The method says what the coarse problem holds: "vertices", or "edges" too, which is the default.
"""

import json
import sys
from typing import Any

import netgen.meshing
import ngsolve as ngs
import numpy as np
from ngsolve import InnerProduct, dx, x, y, z

from benchmarks.cases.meshes import jittered_cube
from benchmarks.harness import peak_megabytes, start_clock, stop_clock

WAVE = ngs.sin(2 * ngs.pi * x) * ngs.sin(2 * ngs.pi * y) * ngs.sin(2 * ngs.pi * z)
SOLUTIONS = {"diffusion": WAVE, "elasticity": ngs.CF((WAVE, WAVE / 2, -WAVE))}


def create_mesh(divisions: int) -> ngs.Mesh:
    """Return the benchmark mesh, with its boundary as one region."""
    points, cells = jittered_cube(divisions)
    sides = np.sort(cells[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3), axis=1)
    faces, counts = np.unique(sides, axis=0, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(points)
    for dim, name, entities in ((3, "cube", cells), (2, "wall", faces[counts == 1])):
        mesh.AddElements(dim, mesh.AddRegion(name, dim=dim), entities.astype(np.int32), base=0)
    return ngs.Mesh(mesh)


def flux(case: str, gradient: Any) -> Any:
    """Return the flux for a gradient."""
    if case == "diffusion":
        return (1 + x * y) * gradient
    return gradient + gradient.trans + 1.5 * ngs.Trace(gradient) * ngs.Id(3)


def source(case: str) -> Any:
    """Return the load of the exact solution."""
    exact, axes = SOLUTIONS[case], list(enumerate((x, y, z)))
    if case == "diffusion":
        return -sum(flux(case, exact.Diff(axis)).Diff(axis) for _, axis in axes)
    gradient = ngs.CF(tuple(exact[i].Diff(a) for i in range(3) for _, a in axes), dims=(3, 3))
    return -sum((flux(case, gradient)[:, j].Diff(a) for j, a in axes), ngs.CF((0, 0, 0)))


def solve(case: str, method: str, mesh: ngs.Mesh, degree: int) -> tuple[ngs.GridFunction, int]:
    """Solve by CG on the condensed matrix."""
    kind = ngs.H1 if case == "diffusion" else ngs.VectorH1
    space = kind(mesh, order=degree, dirichlet="wall", wb_withedges=method == "edges")
    (u, v), uh = space.TnT(), ngs.GridFunction(space)
    a = ngs.BilinearForm(space, condense=True, symmetric=True)
    a += InnerProduct(flux(case, ngs.Grad(u)), ngs.Grad(v)).Compile() * dx
    bddc = ngs.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    f = ngs.LinearForm((source(case) * v).Compile() * dx(bonus_intorder=1)).Assemble()
    inverse = ngs.solvers.CGSolver(a.mat, bddc.mat, tol=1e-10, maxiter=2000)
    f.vec.data += a.harmonic_extension_trans * f.vec
    uh.vec.data = inverse * f.vec
    uh.vec.data += a.harmonic_extension * uh.vec
    uh.vec.data += a.inner_solve * f.vec
    return uh, inverse.iterations


def main(case: str, method: str, degree: int, divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    ngs.SetNumThreads(1)
    for mesh in map(create_mesh, (6, divisions)):
        start = start_clock(mesh.ne > 200)
        uh, count = solve(case, method, mesh, degree)
        result = {"seconds": stop_clock(start), "megabytes": peak_megabytes(), "iterations": count}
    error = uh - SOLUTIONS[case]
    result["error"] = ngs.Integrate(InnerProduct(error, error), mesh, order=2 * degree + 4) ** 0.5
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
