"""One timed solve with NGSolve's condensed H1 space: METHOD DEGREE DIVISIONS THREADS."""

import json
import sys

import netgen.meshing
import ngsolve as ngs
import numpy as np

from benchmarks.cases.meshes import jittered_square
from benchmarks.harness import peak_megabytes, start_clock, stop_clock

EXACT = ngs.sin(4 * ngs.pi * ngs.x) * ngs.sin(4 * ngs.pi * ngs.y)


def create_mesh(divisions: int) -> ngs.Mesh:
    """Return the benchmark mesh, with its boundary as one region."""
    points, cells = jittered_square(divisions)
    sides = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, counts = np.unique(sides, axis=0, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=2)
    mesh.AddPoints(np.c_[points, np.zeros(len(points))])
    for dim, name, entities in ((2, "square", cells), (1, "wall", edges[counts == 1])):
        mesh.AddElements(dim, mesh.AddRegion(name, dim=dim), entities.astype(np.int32), base=0)
    return ngs.Mesh(mesh)


def solve(mesh: ngs.Mesh, method: str, degree: int) -> ngs.GridFunction:
    """Solve by sparse Cholesky, or by CG with BDDC."""
    space = ngs.H1(mesh, order=degree, dirichlet="wall")
    u, v = space.TnT()
    a = ngs.BilinearForm(ngs.grad(u) * ngs.grad(v) * ngs.dx, condense=True, symmetric=True)
    if method == "bddc":
        bddc = ngs.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    f = ngs.LinearForm(32 * ngs.pi**2 * EXACT * v * ngs.dx).Assemble()
    if method == "bddc":
        inverse = ngs.CGSolver(a.mat, bddc.mat, tol=1e-10, maxiter=500, printrates=False)
    else:
        inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    uh = ngs.GridFunction(space)
    f.vec.data += a.harmonic_extension_trans * f.vec
    uh.vec.data = inverse * f.vec
    uh.vec.data += a.harmonic_extension * uh.vec
    uh.vec.data += a.inner_solve * f.vec
    return uh


def main(method: str, degree: int, divisions: int, threads: int) -> None:
    """Warm up on a small mesh, and then measure."""
    ngs.SetNumThreads(threads)
    with ngs.TaskManager():
        seconds = []
        for mesh in map(create_mesh, (4, divisions)):
            start = start_clock(mesh.ne > 100)
            uh = solve(mesh, method, degree)
            seconds.append(stop_clock(start))
        result = {"seconds": seconds[1], "megabytes": peak_megabytes()}
        result["error"] = ngs.Integrate((uh - EXACT) ** 2, mesh, order=2 * degree + 8) ** 0.5
    print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
