"""Further measurements: scaling, ranks, and variable degree."""

import argparse

from harness import launch, medians, print_table
from meshes import jittered_square

#: The problems that iterate, each with its degree and the divisions for a million unknowns.
MILLION = [("tuned", 3, 302), ("biot", 3, 174), ("stokes", 3, 213)]
#: For each study its runs, as (method, degree, divisions, ranks). The method is one of
#: run_dolfinx.py, or "biot" of run_coupled.py.
STUDIES = {
    "size": [("tuned", 4, 128, 1), ("tuned", 4, 405, 1)],
    "largest": [("tuned", 4, 750, 1)],
    "ranks": [(*case, ranks) for case in MILLION for ranks in (1, 4, 8, 16)],
    "two_ranks": [(*case, ranks) for case in MILLION for ranks in (1, 2)],
    "variable": [("tuned", 2, 123, 1), ("few_high", 2, 123, 1)],
}
# With more ranks than cores, MPICH's waiting ranks must sleep.
OVERSUBSCRIBED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}
COLUMNS = {
    "unknowns": ",.0f",
    "seconds": ".3f",
    "megabytes": ".0f",
    "most on a rank": ".0f",
    "iterations": ".0f",
}


def main() -> None:
    """Print one table per study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    for study in options.studies:
        runs = {case: [] for case in STUDIES[study]}
        for divisions in {4, *(case[2] for case in runs)}:
            jittered_square(divisions)
        for _ in range(options.repeats):
            for (method, *sizes, ranks), series in runs.items():
                worker = ["run_dolfinx.py", method]
                if method == "biot":
                    worker = ["run_coupled.py", method, "cr"]
                env = OVERSUBSCRIBED if ranks > 2 else {}
                series.append(launch(*worker, *sizes, ranks=ranks, **env))
        rows = []
        for (method, degree, divisions, ranks), series in runs.items():
            values = (format(medians(series)[key], style) for key, style in COLUMNS.items())
            rows.append([method, degree, f"{2 * divisions**2:,}", ranks, *values])
        print_table(["method", "p", "cells", "ranks", *COLUMNS], rows)


if __name__ == "__main__":
    main()
