"""Time the jobs that engineers run, on parts from Gmsh, against Lagrange elements.

We take degree 3. The peer takes degree 2 or 3, either solver, and the coarsest mesh on which its
quantity is as near the truth as ours. `workers/jobs.py` has the jobs.
"""

import argparse
import json
import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.cases.parts import FOLDER, PARTS
from benchmarks.harness import launch, print_table, race
from benchmarks.workers.jobs import JOBS, mesh_of

SCALAR = "heat", "thin", "helmholtz", "real"
#: These have the bore of the pipe bend as their only part.
FLOWS = "flow", "pulse"
#: The peer of these has no two-level iteration that competes.
FACTORED = "modes", "rubber", "thin", "newmark", *FLOWS
#: A solid that is held on a line has no finite deflection, so another job tells the accuracy.
JUDGED_BY = {"line": "statics"}
#: The cells of the peer's meshes. The first is about the coarsest that shows the parts' features.
LADDER = 1_000, 2_300, 6_900, 24_000
#: No finer mesh is tried once the peer takes this many times as long as we do.
PATIENCE = 3.4
#: Few engineers need less error than the first. The truth is not known better than the second.
ENOUGH, LEAST = 1e-4, 1e-6
#: The degree and the cells of the steps of heat in the plane.
PLANE = (3, 512), (3, 18_000), (4, 18_000)


class Run(NamedTuple):
    """One measurement. The peer's may lie between two meshes."""

    seconds: float
    error: float
    method: str
    degree: int
    cells: int


def own_cells(job: str) -> int:
    """Return the cells that give us about 50,000 unknowns."""
    return 3_000 if job in SCALAR else 1_000


def fine_quantity(job: str, part: str) -> float:
    """Return our quantity on ten times the cells. It is computed once, and kept with the meshes."""
    job = JUDGED_BY.get(job, job)
    path = FOLDER / f"{job}_{part}.json"
    if not path.exists():
        path.write_text(json.dumps(launch("jobs", job, "cr", 3, part, 10 * own_cells(job))))
    return json.loads(path.read_text())["quantity"]


def timed(job: str, part: str, method: str, degree: int, cells: int) -> tuple[float, float]:
    """Return the seconds of a job, and its quantity."""
    msh = mesh_of(part, cells)
    start = time.perf_counter()
    quantity = JOBS[job](msh, method, degree)[0]
    seconds = time.perf_counter() - start
    return seconds, JOBS[JUDGED_BY[job]](msh, method, degree)[0] if job in JUDGED_BY else quantity


def equal_accuracy(job: str, part: str, is_warm: bool) -> tuple[Run, list[list[Run]]]:
    """Return our run, and for each degree the peer's runs until one is as accurate or too slow.

    The truth is taken to lie beyond our fine quantity by half its distance from our coarse one.
    """
    fine, methods = fine_quantity(job, part), ["mumps"] + ["two_level"] * (job not in FACTORED)
    for method, degree in [("cr", 3), ("mumps", 2), ("mumps", 3)] * (not is_warm):
        timed(job, part, method, degree, LADDER[0])
    seconds, quantity = timed(job, part, "cr", 3, own_cells(job))
    truth = fine + (fine - quantity) / 2
    ours = Run(seconds, max(abs(quantity / truth - 1), LEAST), "cr", 3, own_cells(job))
    ladders: list[list[Run]] = []
    limit = PATIENCE * ours.seconds
    for degree in 3, 2:
        ladders.append(runs := [])
        racing = methods
        for cells in LADDER:
            results = {method: timed(job, part, method, degree, cells) for method in racing}
            method = min(results, key=results.__getitem__)
            seconds, quantity = results[method]
            runs.append(Run(seconds, abs(quantity / truth - 1), method, degree, cells))
            if runs[-1].error <= ours.error:
                limit = min(limit, seconds)
            if seconds >= limit:
                break
            # Factors that have lost on one mesh lose on the finer ones.
            racing = [method] if method == "two_level" else methods
    return ours, ladders


def fastest(ladders: list[list[Run]], error: float) -> Run:
    """Return the peer's fastest run with some error, or else the faster of its last ones."""
    reached = []
    for runs in ladders:
        k = next((k for k, run in enumerate(runs) if run.error <= error), None)
        if k is not None:
            reached.append(_between(runs[k - 1], runs[k], error) if k else runs[0])
    return min(reached or [runs[-1] for runs in ladders])


def _between(coarse: Run, fine: Run, error: float) -> Run:
    """Return the run with some error, by powers that fit a coarser and a finer one."""
    share = math.log(coarse.error / error) / math.log(coarse.error / fine.error)
    seconds, cells = np.power([coarse[::4], fine[::4]], [[1 - share], [share]]).prod(axis=0)
    return fine._replace(seconds=seconds, error=error, cells=int(round(cells, -1)))


def row(job: str, part: str, ours: Run, peer: Run, *more: str) -> list[object]:
    """Return the entries of a comparison."""
    bound = "< " if peer.error > ours.error else ""
    times = (
        f"{ours.seconds:.2f}",
        f"{peer.seconds:.2f}",
        f"{bound}{ours.seconds / peer.seconds:.2f}",
    )
    setting = f"P{peer.degree}, {peer.cells:,} cells, {peer.method}"
    return [job, part, f"{ours.error:.1e} / {peer.error:.1e}", setting, *times, *more]


def large(job: str, part: str, small: Run, peer: Run) -> list[object]:
    """Return the row in which both have ten times the cells of an `equal_accuracy`."""
    own = partial(launch, "jobs", job, "cr", 3, part, 10 * small.cells)
    ours, method = own(), "mumps" if job in FACTORED else "two_level"
    peer = peer._replace(method=method, cells=int(round(10 * peer.cells, -3)))
    budget = PATIENCE * ours["seconds"]
    other = launch("jobs", job, method, peer.degree, part, peer.cells, BENCH_BUDGET=str(budget))
    if other["seconds"] == math.inf:
        other, peer = {"seconds": budget, "megabytes": math.nan}, peer._replace(error=math.inf)
    memory = f"{ours['megabytes']:.0f} / {other['megabytes']:.0f}"
    gain = f"{ours['seconds'] / own(ranks=2)['seconds']:.2f}"
    runs = small._replace(seconds=ours["seconds"]), peer._replace(seconds=other["seconds"])
    return row(job, part, *runs, memory, gain)


def plane() -> None:
    """Print the steps of heat in the plane, against MUMPS on the same mesh."""
    rows = []
    for degree, cells in PLANE:
        runs = {
            m: partial(launch, "jobs", "heat", m, degree, "square", cells) for m in ("cr", "mumps")
        }
        ours, peer = (result["seconds"] for result in race(runs, 3).values())
        rows.append([degree, f"{cells:,}", f"{ours:.2f}", f"{peer:.2f}", f"{ours / peer:.2f}"])
    print_table(["p", "cells", "ours, s", "peer, s", "ratio"], rows)


def main() -> None:
    """Print the tables for the jobs and the parts that the command line names."""
    solids = [name for name in PARTS if name != "bore"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=[*JOBS, "plane"], choices=[*JOBS, "plane"])
    parser.add_argument("--parts", nargs="+", default=solids, choices=solids)
    parser.add_argument("--large", nargs="*", default=list(PARTS), choices=PARTS)
    options, found = parser.parse_args(), {}

    def small(job: str, part: str) -> list[object]:
        is_warm = any(earlier == job for earlier, _ in found)
        ours, ladders = equal_accuracy(job, part, is_warm)
        found[job, part] = ours, fastest(ladders, ours.error)
        rough = ours.seconds / fastest(ladders, ENOUGH).seconds
        return row(job, part, *found[job, part], f"{rough:.2f}" if ours.error < ENOUGH else "")

    header = ["job", "part", "errors at 50,000", "peer", "ours, s", "peer, s", "ratio"]
    parts = {
        job: ["bore"] if job in FLOWS else options.parts for job in options.jobs if job in JOBS
    }
    print_table([*header, "for 1e-4"], (small(job, part) for job in parts for part in parts[job]))
    rows = (large(*key, *runs) for key, runs in found.items() if key[1] in options.large)
    print_table([*header, "MB", "gain of two ranks"], rows)
    if "plane" in options.jobs:
        plane()
