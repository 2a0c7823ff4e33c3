"""One timed Stokes solve in a channel of 100 x 1: METHOD DEGREE CELLS_ALONG CELLS_ACROSS."""

import json
import sys
import time

from mpi4py import MPI

from dolfinx import mesh

import dolfinx_cr as cr


def main(method: str, degree: int, *divisions: int) -> None:
    """Warm up on a small mesh, and then measure."""
    for size in ((4, 4), divisions):
        msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (100, 1)], size)
        start = time.perf_counter()
        V = cr.functionspace(msh, degree, shape=(2,))
        walls = cr.dirichletbc(0, V, facets=lambda x: x[1] * (1 - x[1]) == 0)
        inlet = cr.dirichletbc(lambda x: (x[1] * (1 - x[1]), 0), V, facets=lambda x: x[0] == 0)
        try:
            cr.StokesProblem(V, 0, bcs=[walls, inlet], method=method).solve()
            seconds = time.perf_counter() - start
        except cr.SolverError:
            seconds = float("inf")
    print(json.dumps({"seconds": seconds}))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
