"""Time the jobs that engineers run, on parts from Gmsh, against the best Lagrange peer.

Both elements have degree 2 and the same mesh. `workers/jobs.py` has the jobs.
"""

import argparse
from functools import partial

from benchmarks.cases.parts import PARTS
from benchmarks.harness import launch, print_table, race

#: The cells of about 50,000 and 500,000 unknowns in a solid. A scalar gets three times as many.
SIZES = {"small": 2_300, "large": 24_000}
SCALAR = "heat", "thin", "helmholtz", "real"
JOBS = "statics", "line", "modes", "newmark", "strain", "rubber", *SCALAR, "flow"
#: The peer of these has no iteration that competes.
FACTORED = "modes", "rubber", "flow"
#: The degree and the cells of the steps of heat in the plane.
PLANE = (3, 512), (3, 18_000), (4, 18_000)


def compare(job: str, part: str, cells: int, repeats: int, ranks: bool = False) -> list[object]:
    """Return the row of one job on one part."""
    is_factored = job in FACTORED or part == "square"
    methods = ["cr", "mumps"] if is_factored else ["cr", "two_level", "mumps"]
    runs = {method: partial(launch, "jobs", job, method, part, cells) for method in methods}
    results = race(runs, repeats, None if is_factored else {"mumps": "two_level"})
    ours = results.pop("cr")
    name, peer = min(results.items(), key=lambda item: item[1]["seconds"])
    gain = ours["seconds"] / runs["cr"](ranks=2)["seconds"] if ranks else None
    return [
        job,
        part,
        f"{cells:,}",
        f"{ours['seconds']:.2f}",
        f"{peer['seconds']:.2f} ({name})",
        f"{ours['seconds'] / peer['seconds']:.2f}",
        f"{ours['quantity'] / peer['quantity'] - 1:.2%}",
        f"{ours['megabytes']:.0f} / {peer['megabytes']:.0f}",
        f"{gain:.2f}" if gain else "",
    ]


def main() -> None:
    """Print the table for the jobs, the parts and the sizes that the command line names."""
    solids = [name for name in PARTS if name != "bore"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=[*JOBS, "plane"], choices=[*JOBS, "plane"])
    parser.add_argument("--parts", nargs="+", default=solids, choices=solids)
    parser.add_argument("--sizes", nargs="+", default=list(SIZES), choices=SIZES)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--ranks", action="store_true", help="also time two ranks")
    options = parser.parse_args()
    cases = [
        (job, part, SIZES[size] * (3 if job in SCALAR else 1))
        for job in options.jobs
        for size in options.sizes
        for part in {"flow": ["bore"], "plane": []}.get(job, options.parts)
    ]
    cases += [(f"heat{p}", "square", cells) for p, cells in PLANE if "plane" in options.jobs]
    header = "job, part, cells, ours, peer, ratio, quantity above the peer's, MB, gain of two ranks"
    rows = (compare(*case, options.repeats, options.ranks) for case in cases)
    print_table(header.split(", "), rows)
