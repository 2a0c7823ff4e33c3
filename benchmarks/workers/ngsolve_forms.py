"""The cases of workers/forms.py with NGSolve's condensed H1 space: CASE METHOD DEGREE DIVISIONS."""

import json
import sys
from typing import Any

import ngsolve as ngs
from ngsolve import InnerProduct, dx, grad, x, y

from benchmarks.harness import peak_megabytes, start_clock, stop_clock
from benchmarks.workers.ngsolve import EXACT, create_mesh

VECTOR_CASES = ("elasticity", "incompressible", "newton")


def bilinear(case: str, u: Any, v: Any) -> Any:
    """Return the integrand."""
    lam = 1e5 if case == "incompressible" else 1.5
    if case == "newton":
        F = ngs.Id(2) + ngs.Grad(u)
        stress = F + (lam * ngs.log(ngs.Det(F)) - 1) * ngs.Inv(F).trans
        return (InnerProduct(stress, ngs.Grad(v)) - 2 * v[1]).Compile()
    if case in VECTOR_CASES:
        return 2 * InnerProduct(ngs.Sym(grad(u)), ngs.Sym(grad(v))) + lam * ngs.div(u) * ngs.div(v)
    if case == "helmholtz":
        return grad(u) * grad(v) - 40**2 * u * v
    diffusion = (1 + x * y) * grad(u) * grad(v)
    if case == "advection":
        return diffusion + ngs.CF((20, 10)) * grad(u) * v
    return diffusion + 1e3 * u * v if case == "heat" else diffusion


def solve(case: str, method: str, mesh: ngs.Mesh, degree: int) -> ngs.GridFunction:
    """Solve by a sparse factorization, or by a Krylov method with BDDC."""
    space = (ngs.VectorH1 if case in VECTOR_CASES else ngs.H1)(mesh, order=degree, dirichlet="wall")
    (u, v), uh = space.TnT(), ngs.GridFunction(space)
    is_symmetric = case != "advection"
    direct = "sparsecholesky" if is_symmetric else "umfpack"
    a = ngs.BilinearForm(space, condense=True, symmetric=is_symmetric)
    a += bilinear(case, u, v) * dx
    if case == "newton":
        ngs.solvers.Newton(a, uh, inverse=direct, maxerr=1e-10, printing=False)
        return uh
    if method == "bddc":
        bddc = ngs.Preconditioner(a, "bddc", inverse=direct)
    a.Assemble()
    if method == "bddc":
        krylov = ngs.CGSolver if is_symmetric else ngs.GMRESSolver
        inverse = krylov(a.mat, bddc.mat, precision=1e-10, maxsteps=500, printrates=False)
    else:
        inverse = a.mat.Inverse(space.FreeDofs(True), inverse=direct)
    source = 32 * ngs.pi**2 * EXACT + (1e3 * uh if case == "heat" else 0)
    f = ngs.LinearForm(source * (v[1] if case in VECTOR_CASES else v) * dx)
    for _ in range(100 if case == "heat" else 1):
        f.Assemble()
        f.vec.data += a.harmonic_extension_trans * f.vec
        uh.vec.data = inverse * f.vec
        uh.vec.data += a.harmonic_extension * uh.vec
        uh.vec.data += a.inner_solve * f.vec
    return uh


def main(case: str, method: str, degree: int, divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    ngs.SetNumThreads(1)
    for mesh in map(create_mesh, (4, divisions)):
        if case == "curved":
            warp = ngs.GridFunction(ngs.VectorH1(mesh, order=2))
            warp.Set(0.08 * ngs.CF((ngs.sin(3 * y + 1), ngs.sin(3 * x + 1))), dual=True)
            mesh.SetDeformation(warp)
        start = start_clock(mesh.ne > 100)
        uh = solve(case, method, mesh, degree)
        result = {"seconds": stop_clock(start), "megabytes": peak_megabytes()}
    result["norm"] = ngs.Integrate(InnerProduct(uh, uh), mesh, order=2 * degree) ** 0.5
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
