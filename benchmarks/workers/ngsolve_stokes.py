"""One timed Stokes solve with NGSolve's condensed H(div) hybrid method: DEGREE DIVISIONS.

The velocity has no divergence above the constants, so the pressure is one number per cell. A
penalty on that and two corrections leave a sparse Cholesky factorization.
"""

import json
import sys

import ngsolve as ngs
from ngsolve import Grad, InnerProduct, div, dx, x, y

from benchmarks.harness import peak_megabytes, start_clock, stop_clock
from benchmarks.workers.ngsolve import EXACT, create_mesh

STREAM, PRESSURE = EXACT**2, ngs.cos(ngs.pi * x) * ngs.exp(y)
VELOCITY = STREAM.Diff(y), -STREAM.Diff(x)
FORCE = ngs.CF(
    tuple(
        PRESSURE.Diff(a) - u.Diff(x).Diff(x) - u.Diff(y).Diff(y)
        for u, a in zip(VELOCITY, (x, y), strict=True)
    )
).Compile()


def solve(mesh: ngs.Mesh, degree: int) -> ngs.GridFunction:
    """Return the velocity. The edges have tangential unknowns of one degree less."""
    cells = ngs.HDiv(mesh, order=degree, dirichlet="wall", hodivfree=True)
    edges = ngs.TangentialFacetFESpace(mesh, order=degree, dirichlet="wall", highest_order_dc=True)
    space = cells * edges
    (u, trace_u), (v, trace_v) = space.TnT()
    n, h, rim = ngs.specialcf.normal(2), ngs.specialcf.mesh_size, dx(element_boundary=True)
    jump_u, jump_v = (w - (w * n) * n for w in (u - trace_u, v - trace_v))
    penalty = 1e5 * div(u) * div(v) * dx
    a = ngs.BilinearForm(space, condense=True, symmetric=True)
    a += InnerProduct(Grad(u), Grad(v)) * dx + penalty
    a += (4 * degree**2 / h * jump_u * jump_v - Grad(u) * n * jump_v - Grad(v) * n * jump_u) * rim
    a.Assemble()
    inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    f = ngs.LinearForm(FORCE * v * dx(bonus_intorder=2)).Assemble()
    constraint, uh = ngs.BilinearForm(penalty, nonassemble=True), ngs.GridFunction(space)
    load = f.vec.CreateVector()
    for correction in range(3):
        if correction:
            f.vec.data -= constraint.mat * uh.vec
        load.data = f.vec
        load.data += a.harmonic_extension_trans * load
        uh.vec.data = inverse * load
        uh.vec.data += a.harmonic_extension * uh.vec
        uh.vec.data += a.inner_solve * load
    return uh.components[0]


def main(degree: int, divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    ngs.SetNumThreads(1)
    for mesh in map(create_mesh, (4, divisions)):
        start = start_clock(mesh.ne > 100)
        uh = solve(mesh, degree)
        result = {"seconds": stop_clock(start), "megabytes": peak_megabytes()}
    error = uh - ngs.CF(VELOCITY)
    result["error"] = ngs.Integrate(error * error, mesh, order=2 * degree + 8) ** 0.5
    print(json.dumps(result))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
