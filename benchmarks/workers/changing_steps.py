"""One timed run of 400 steps past the cylinder: RULE.

The rule is "fixed"; "jitter", which draws each length within 10% of the fixed one; or "drift",
which multiplies the length by a random factor from 1 / 1.2 to 1.2 at every step.
"""

import json
import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np

import dolfinx_cr as cr

sys.path.append(str(Path(__file__).parents[2] / "demos"))
from cylinder import VISCOSITY, channel, inflow

#: A fixed step of this length takes a single solve, which is the hardest case to keep up with.
STEP, COUNT = 0.0004, 400


def lengths(rule: str) -> np.ndarray:
    """Return the length of each step. A drift is reflected at half and at twice the fixed one."""
    draws = np.random.default_rng(0).uniform(-1, 1, COUNT)
    if rule == "drift":
        walk = np.cumsum(draws) * np.log2(1.2)
        return STEP * 2 ** (np.abs((walk - 1) % 4 - 2) - 1)
    return STEP * (1 + draws * (rule == "jitter") / 11)


def main(rule: str) -> None:
    """Warm up with a few steps, and then measure."""
    V = cr.functionspace(channel(0.015, 0.06).mesh, 3, shape=(2,))
    bcs = [cr.dirichletbc(0, V, facets=["walls", "cylinder"])]
    bcs.append(cr.dirichletbc(lambda x: inflow(x[1], 0.6), V, facets="inlet"))
    initial, _ = cr.StokesProblem(V, 0, bcs=bcs).solve()
    for count in 3, COUNT:
        start = time.perf_counter()
        problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=VISCOSITY)
        run = problem.steps(initial, STEP, 100, progress=False)
        for run.step in lengths(rule)[:count]:
            next(run)
        seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds}))


if __name__ == "__main__":
    main(sys.argv[1])
