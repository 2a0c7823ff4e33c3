"""Print the tables of docs/performance.md and of docs/accuracy.md.

python -m benchmarks                  all timings, which take hours
python -m benchmarks TABLE [OPTIONS]  those of one module; TABLE --help lists its options
"""

import importlib
import sys

TIMINGS = "jobs", "goals", "poisson", "forms", "coupled", "flow", "tetrahedra", "bounds", "ranks"
ACCURACY = "sweep", "rubber_block"

if __name__ == "__main__":
    chosen, sys.argv[1:] = sys.argv[1:2] or TIMINGS, sys.argv[2:]
    if not {*chosen} <= {*TIMINGS, *ACCURACY}:
        sys.exit(f"{__doc__}\nThe tables are {', '.join((*TIMINGS, *ACCURACY))}.")
    for name in chosen:
        importlib.import_module(f"benchmarks.tables.{name}").main()
