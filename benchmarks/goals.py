"""How often `solve_goal` stops above its tolerance, and how many unknowns and seconds it takes."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
from goal_cases import FRESH, TUNED
from harness import print_table

import dolfinx_cr as cr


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[*TUNED, *FRESH], choices=[*TUNED, *FRESH])
    reliability(parser.parse_args().cases)
