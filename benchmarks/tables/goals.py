"""How often `solve_goal` stops above its tolerance, and how many unknowns and seconds it takes."""

import argparse
import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

import dolfinx_cr as cr
from benchmarks.cases.goals import FRESH, TUNED
from benchmarks.harness import print_table


def history_of(name: str, most: int = 60_000, **more: Any) -> tuple[list, np.ndarray, float]:
    """Return the steps of a case, their true relative errors, and the least tolerance to try."""
    build, domain, value, options = (TUNED | FRESH)[name]()
    least = 10.0 ** -options.pop("digits", 8)
    options = {"progress": False, "max_unknowns": most} | options | more
    with warnings.catch_warnings(action="ignore"):
        history = cr.solve_goal(build, domain, least, **options).history
    return history, np.array([abs(step.value / value - 1) for step in history]), least


def stops(history: list, errors: np.ndarray, least: float) -> np.ndarray:
    """Return the error over the tolerance where a run would stop, for four tolerances a decade.

    The meshes do not depend on the tolerance, so one run shows all its stops.
    """
    estimates = np.array([step.estimate / abs(step.value) for step in history])
    tolerances = 10 ** np.arange(-1, np.log10(least) - 0.01, -0.25)
    return np.array(
        [errors[np.argmax(estimates <= own)] / own for own in tolerances if estimates.min() <= own]
    )


def reliability(names: list[str]) -> None:
    """Print the stops of each case, and the unknowns from which the true error stays below 1e-5."""
    every = []

    def row(name: str) -> list[object]:
        start = time.perf_counter()
        history, errors, least = history_of(name)
        every.append(ratios := stops(history, errors, least))
        first = np.flatnonzero(errors > 1e-5).max(initial=-1) + 1
        needed = f"{history[first].unknowns:,}" if first < len(history) else ""
        counts = len(history), f"{history[-1].unknowns:,}", len(ratios), (ratios > 1).sum()
        return [
            name,
            *counts,
            f"{ratios.max(initial=0):.2f}",
            needed,
            f"{time.perf_counter() - start:.1f}",
        ]

    header = "case, steps, unknowns, stops, above the tolerance, worst, unknowns for 1e-5, seconds"
    print_table(header.split(", "), map(row, names))
    ratios = np.concatenate(every)
    print(
        f"{len(ratios)} stops, {(ratios > 1).sum()} above the tolerance, worst {ratios.max():.2f}"
    )


def _seconds(task: Callable[[], Any]) -> float:
    """Return the median of three runs, after one that fills the caches."""
    return float(np.median(timeit.repeat(task, number=1, repeat=4)[1:]))


def cost() -> None:
    """Print the time of whole runs, over that of building and solving on their last mesh."""

    def row(name: str) -> list[object]:
        build, domain, _, options = (TUNED | FRESH)[name]()
        options = {"snap": options.get("snap"), "progress": False}
        options["callback"] = lambda result: result.history[-1].unknowns >= 100_000
        result = cr.solve_goal(build, domain, 0, **options)
        whole = timeit.timeit(lambda: cr.solve_goal(build, domain, 0, **options), number=1)
        last = _seconds(lambda: build(result.mesh_data, 3)[0].solve())
        counts = len(result.history), f"{result.history[-1].unknowns:,}"
        return [name, *counts, f"{whole:.1f}", f"{last:.2f}", f"{whole / last:.1f}"]

    names = "lshape_mean", "cook", "nonlinear_corner", "drag", "l_solid_mean", "l_solid_eigenvalue"
    print_table(["case", "steps", "unknowns", "run, s", "last solve, s", "solves"], map(row, names))


def degrees() -> None:
    """Print the unknowns from which Cook's deflection stays within 1e-7, and where it says so."""
    rows = []
    for hp in False, True:
        history, errors, _ = history_of("cook", 100_000, hp=hp)
        stop = next(step for step in history if step.estimate <= 1e-7 * step.value)
        first = history[np.flatnonzero(errors > 1e-7).max() + 1]
        rows.append([hp, f"{first.unknowns:,}", f"{stop.unknowns:,}"])
    print_table(["hp", "unknowns for the true error", "for the estimate"], rows)


def uniform() -> None:
    """Print when the mean in an L-shaped solid is within 1e-4, with and without adaptivity."""
    build, domain, value, _ = FRESH["l_solid_mean"]()
    options = {"progress": False, "callback": lambda result: abs(result.value / value - 1) < 1e-4}
    last = cr.solve_goal(build, domain, 0, **options).history[-1]
    seconds = _seconds(lambda: cr.solve_goal(build, domain, 0, **options))
    rows = [
        ["solve_goal", f"{last.unknowns:,}", f"{abs(last.value / value - 1):.1e}", f"{seconds:.1f}"]
    ]
    data, seconds, error = cr.mesh_data(domain), 0.0, 1.0
    while error > 1e-4:
        start = time.perf_counter()
        problem, goal = build(data := cr.refine(data), 3)
        error = abs(fem.assemble_scalar(fem.form(goal(uh := problem.solve()))) / value - 1)
        seconds, unknowns = seconds + time.perf_counter() - start, uh.x.array.size
        rows.append(["uniform", f"{unknowns:,}", f"{error:.1e}", f"{seconds:.1f}"])
    print_table(["refinement", "unknowns", "error", "seconds so far"], rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[*TUNED, *FRESH], choices=[*TUNED, *FRESH])
    studies = {"stops": lambda: reliability(options.cases), "cost": cost, "hp": degrees}
    studies["uniform"] = uniform
    parser.add_argument("--studies", nargs="+", default=list(studies), choices=studies)
    options = parser.parse_args()
    for name in options.studies:
        studies[name]()
