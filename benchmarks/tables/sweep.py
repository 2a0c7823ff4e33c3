"""Compare our errors with those of Lagrange elements, over the cases of `cases/sweep.py`."""

import argparse
import statistics
import sys
import warnings

from benchmarks.cases.sweep import COMM, KINDS, Case, drawn_cases, errors, limit
from benchmarks.harness import print_table

#: A case counts if the error of Lagrange elements is below this.
RESOLVED = 0.05


def main() -> None:
    """Print each case as it is solved, and then the table. Fail if a case is over its limit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # Lagrange elements meet nearly singular matrices here.
    results: dict[Case, tuple[float, float]] = {}
    for case in drawn_cases(options.count, options.seed):
        if case.kind in options.kinds:
            results[case] = errors(case)
            if COMM.rank == 0:
                print(*case, *(f"{error:.3e}" for error in results[case]), file=sys.stderr)
    ratios = {case: ours / theirs for case, (theirs, ours) in results.items() if theirs < RESOLVED}
    over = [case for case, ratio in ratios.items() if not ratio <= limit(case)]

    def row(kind: str) -> list[object]:
        own = [ratio for case, ratio in ratios.items() if case.kind == kind]
        counts = [sum(case.kind == kind for case in cases) for cases in (results, over)]
        figures = statistics.median(own), max(own)
        return [kind, counts[0], len(own), *(f"{figure:.2f}" for figure in figures), counts[1]]

    if COMM.rank == 0:
        header = ["problem", "cases", "that count", "median ratio", "largest", "over the limit"]
        print_table(header, map(row, options.kinds))
        for case in over:
            print(f"{ratios[case]:.3g} times: {case}")
    sys.exit(bool(over))
