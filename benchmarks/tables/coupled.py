"""Time coupled forms against Lagrange elements and NGSolve, at about 200,000 unknowns."""

import argparse
from functools import partial

from benchmarks.cases.meshes import jittered_square
from benchmarks.harness import NGSOLVE_PYTHON, launch, print_table, race
from benchmarks.tables.forms import divisions_for

#: The components of each case of workers/coupled.py.
CASES = {"biot": 3, "biot_lower": 3, "thermoelasticity": 3, "cahn_hilliard": 2}


def compare(case: str, degree: int, repeats: int, ngsolve: str) -> list[object]:
    """Return the row of one case."""
    divisions = divisions_for(degree, CASES[case])
    cells = len(jittered_square(divisions)[1])
    runs = {m: partial(launch, "coupled", case, m, degree, divisions) for m in ("cr", "mumps")}
    if ngsolve:
        arguments = "ngsolve_coupled", case, degree, divisions
        runs["ngsolve"] = partial(launch, *arguments, python=ngsolve)
    ours, *peers = race(runs, repeats).values()
    assert all(abs(ours["norm"] / peer["norm"] - 1) < 1e-2 for peer in peers), (ours, peers)
    times = [ours["seconds"]]
    for peer in peers:
        times += peer["seconds"], ours["seconds"] / peer["seconds"]
    way = "iterates" if ours["iterates"] else "factors"
    memory = f"{ours['megabytes']:.0f} / {peers[0]['megabytes']:.0f}"
    return [case, degree, f"{cells:,}", *(f"{t:.2f}" for t in times), way, memory]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", default=NGSOLVE_PYTHON, help="a Python that has NGSolve")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--degrees", type=int, nargs="+", default=range(2, 7))
    options = parser.parse_args()
    jittered_square(4)
    rows = (
        compare(case, degree, options.repeats, options.ngsolve)
        for case in options.cases
        for degree in options.degrees
    )
    peers = ["Lagrange, s", "ratio", *["NGSolve, s", "ratio"] * bool(options.ngsolve)]
    print_table(["case", "p", "cells", "ours, s", *peers, "way", "MB"], rows)
