"""The cases of workers/coupled.py with NGSolve's condensed H1 spaces: CASE DEGREE DIVISIONS."""

import json
import sys

import ngsolve as ngs
from ngsolve import InnerProduct, Sym, div, dx, grad

from benchmarks.harness import peak_megabytes, start_clock, stop_clock
from benchmarks.workers.ngsolve import EXACT, create_mesh


def cahn_hilliard(mesh: ngs.Mesh, degree: int) -> ngs.GridFunction:
    """Take one step by Newton's method, with UMFPACK."""
    space = ngs.H1(mesh, order=degree) * ngs.H1(mesh, order=degree)
    ((u, s), (v, q)), wh, old = space.TnT(), ngs.GridFunction(space), 0.3 * EXACT
    form = (u - old) / 1e-4 * v + grad(s) * grad(v) + (u**3 - old - s) * q
    a = ngs.BilinearForm(space, condense=True)
    a += (form + 1e-3 * grad(u) * grad(q)).Compile() * dx
    ngs.solvers.Newton(a, wh, inverse="umfpack", maxerr=1e-10, printing=False)
    return wh


def solid(case: str, mesh: ngs.Mesh, degree: int) -> ngs.GridFunction:
    """Take one step by sparse Cholesky. The second equation changes its sign for symmetry."""
    space = ngs.VectorH1(mesh, order=degree, dirichlet="wall")
    space *= ngs.H1(mesh, order=degree - (case == "biot_lower"), dirichlet="wall")
    ((u, s), (v, q)), wh = space.TnT(), ngs.GridFunction(space)
    coupling, storage = (1.0, 0.01) if case.startswith("biot") else (0.1, 1.0)
    form = 2 * InnerProduct(Sym(grad(u)), Sym(grad(v))) + (1.5 * div(u) - coupling * s) * div(v)
    form -= (storage * s + coupling * div(u)) * q + 1e-3 * grad(s) * grad(q)
    a = ngs.BilinearForm(form * dx, condense=True, symmetric=True).Assemble()
    f = ngs.LinearForm(EXACT * (v[1] - q) * dx).Assemble()
    f.vec.data += a.harmonic_extension_trans * f.vec
    wh.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * f.vec
    wh.vec.data += a.harmonic_extension * wh.vec
    wh.vec.data += a.inner_solve * f.vec
    return wh


def main(case: str, degree: int, divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    ngs.SetNumThreads(1)
    for mesh in map(create_mesh, (4, divisions)):
        start = start_clock(mesh.ne > 100)
        wh = cahn_hilliard(mesh, degree) if case == "cahn_hilliard" else solid(case, mesh, degree)
        result = {"seconds": stop_clock(start), "megabytes": peak_megabytes()}
    square = sum(InnerProduct(part, part) for part in wh.components)
    result["norm"] = ngs.Integrate(square, mesh, order=2 * degree) ** 0.5
    print(json.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
