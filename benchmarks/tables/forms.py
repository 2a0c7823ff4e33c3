"""Time users' own forms against Lagrange elements and NGSolve, at about 200,000 unknowns."""

import argparse
import math
from functools import partial

from benchmarks.cases.meshes import jittered_square
from benchmarks.harness import NGSOLVE_PYTHON, launch, print_table, race

#: The degrees of each case of workers/forms.py, and the components of its field.
CASES = {
    "diffusion": ((2, 3, 4, 8), 1),
    "curved": ((2, 3, 4, 8), 1),
    "advection": ((2, 3, 4, 8), 1),
    "elasticity": ((2, 3, 4, 8), 2),
    "helmholtz": ((3, 4, 5, 8), 1),
    "incompressible": ((3, 5), 2),
    "newton": ((3, 4), 2),
    "heat": ((3, 4), 1),
}
#: No multigrid suits these, or the peer is meant to factor.
DIRECT_ONLY = ("helmholtz", "incompressible", "heat")


def divisions_for(degree: int, components: int) -> int:
    """Return the divisions of a side that give CR elements about 200,000 unknowns."""
    per_square = components * (3 * degree + (degree - 1) * (degree - 2))
    return round((200_000 / per_square) ** 0.5)


def runner(case: str, method: str, degree: int, divisions: int, ngsolve: str = "") -> partial:
    """Return the call that measures once."""
    if method in ("direct", "bddc"):
        arguments = "ngsolve_forms", case, method, degree, divisions
        return partial(launch, *arguments, python=ngsolve)
    return partial(launch, "forms", case, method, degree, divisions)


def compare(case: str, degree: int, repeats: int, ngsolve: str) -> list[object]:
    """Return the row of one case."""
    divisions = divisions_for(degree, CASES[case][1])
    cells = len(jittered_square(divisions)[1])
    methods = ["cr", "mumps", *["gamg"] * (case not in DIRECT_ONLY)]
    if ngsolve:
        methods += ["direct", *["bddc"] * (case not in (*DIRECT_ONLY, "newton"))]
    runs = {method: runner(case, method, degree, divisions, ngsolve) for method in methods}
    results = race(runs, repeats, {"gamg": "mumps", "bddc": "direct"})
    results = {method: result for method, result in results.items() if result["seconds"] < math.inf}
    ours = results["cr"]
    # All must have solved the same problem. Locking sets the nearly incompressible ones apart.
    limit = 0.2 if case == "incompressible" else 1e-3
    assert all(abs(r["norm"] / ours["norm"] - 1) < limit for r in results.values()), results
    peer, other = (
        min((results[m]["seconds"] for m in pair if m in results), default=float("nan"))
        for pair in (("mumps", "gamg"), ("direct", "bddc"))
    )
    times = ours["seconds"], peer, ours["seconds"] / peer, other, ours["seconds"] / other
    memory = f"{ours['megabytes']:.0f} / {results['mumps']['megabytes']:.0f}"
    return [
        case,
        degree,
        f"{cells:,}",
        *(f"{t:.2f}" for t in times),
        int(ours["iterations"]),
        memory,
    ]


def growth(repeats: int) -> None:
    """Print what five cells of a high degree cost, and what ten times the cells cost."""
    pairs = {"five cells of degree 12": [("diffusion", "cr", 2, 123), ("few_high", "cr", 2, 123)]}
    small_runs = [("diffusion", "cr", 4, 32), ("few_of_nine", "cr", 3, 32)]
    pairs["2,048 cells, from p = 4 to p = 3 with five cells of degree 9"] = small_runs
    for case, degree in (("diffusion", 4), ("advection", 3), ("elasticity", 4)):
        small = divisions_for(degree, CASES[case][1])
        runs = [(case, "cr", degree, n) for n in (small, round(small * 10**0.5))]
        pairs[f"ten times the cells: {case}, p = {degree}"] = runs
    rows = []
    for name, runs in pairs.items():
        for *_, divisions in runs:
            jittered_square(divisions)
        before, after = race({run: runner(*run) for run in runs}, repeats).values()
        times = before["seconds"], after["seconds"], after["seconds"] / before["seconds"]
        rows.append([name, *(f"{t:.2f}" for t in times)])
    print_table(["change", "before, s", "after, s", "ratio"], rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", default=NGSOLVE_PYTHON, help="a Python that has NGSolve")
    parser.add_argument("--repeats", type=int, default=3)
    cases = [*CASES, "growth"]
    parser.add_argument("--cases", nargs="+", default=cases, choices=cases)
    options = parser.parse_args()
    jittered_square(4)
    header = ["case", "p", "cells", "ours, s", "Lagrange, s", "ratio", "NGSolve, s", "ratio"]
    rows = (
        compare(case, degree, options.repeats, options.ngsolve)
        for case in options.cases
        for degree in CASES.get(case, [()])[0]
    )
    if CASES.keys() & options.cases:
        print_table([*header, "iterations", "MB, ours / MUMPS"], rows)
    if "growth" in options.cases:
        growth(options.repeats)
