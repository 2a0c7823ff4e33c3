"""Further measurements: scaling, ranks, and variable degree."""

import argparse
import math
from functools import partial

from benchmarks.cases.meshes import jittered_square
from benchmarks.harness import launch, print_table, race

#: The problems that iterate, each with its degree and the divisions for a million unknowns.
MILLION = [("tuned", 3, 302), ("biot", 3, 174), ("stokes", 3, 213)]
WORKERS = {"diffusion": "forms", "biot": "coupled"}
#: A small Stokes flow would be factored.
_ITERATING = {"stokes": "stokes_iterative"}
#: For each study its runs, as (method, degree, divisions, ranks). The method is one of
#: workers/plane.py, or a case of `WORKERS`.
STUDIES = {
    "size": [("tuned", 4, 128, 1), ("tuned", 4, 405, 1)],
    "largest": [("tuned", 4, 750, 1)],
    "ranks": [(*case, ranks) for case in [("diffusion", 3, 302), *MILLION] for ranks in (1, 2)],
    # Each rank keeps its share of the mesh, which reaches a million unknowns on 16 ranks.
    "shares": [
        (_ITERATING.get(method, method), degree, round(divisions * (ranks / 16) ** 0.5), ranks)
        for method, degree, divisions in MILLION
        for ranks in (4, 8, 16)
    ],
    "variable": [("tuned", 2, 123, 1), ("few_high", 2, 123, 1)],
}
# With more ranks than cores, MPICH's waiting ranks must sleep. Times then mean nothing, so the
# messages are counted.
OVERSUBSCRIBED = {
    "BENCH_MESSAGES": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}
COLUMNS = {
    "unknowns": ",.0f",
    "seconds": ".3f",
    "megabytes": ".0f",
    "most on a rank": ".0f",
    "iterations": ".0f",
    "neighbours": ".0f",
    "messages": ",.0f",
    "kB sent": ",.0f",
}


def measure(method: str, degree: int, divisions: int, ranks: int) -> dict:
    """Measure once."""
    worker = [WORKERS[method], method, "cr"] if method in WORKERS else ["plane", method]
    return launch(*worker, degree, divisions, ranks=ranks, **(OVERSUBSCRIBED if ranks > 2 else {}))


def main() -> None:
    """Print one table per study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=["ranks", "shares"], choices=STUDIES)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    for study in options.studies:
        cases = STUDIES[study]
        for divisions in {4, *(case[2] for case in cases)}:
            jittered_square(divisions)
        runs = {case: partial(measure, *case) for case in cases}
        results = {}
        for method in dict.fromkeys(case[0] for case in cases):
            own = {case: run for case, run in runs.items() if case[0] == method}
            results |= race(own, 1 if study == "shares" else options.repeats, limit=math.inf)
        rows = []
        for (method, degree, divisions, ranks), result in results.items():
            values = (format(result.get(key, math.nan), style) for key, style in COLUMNS.items())
            rows.append([method, degree, f"{2 * divisions**2:,}", ranks, *values])
        print_table(["method", "p", "cells", "ranks", *COLUMNS], rows)
