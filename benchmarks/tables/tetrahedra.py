"""Time users' own forms on tetrahedra against Lagrange elements and NGSolve, at equal error."""

import tempfile
from functools import partial
from itertools import product

from benchmarks.cases.meshes import jittered_cube, jittered_square
from benchmarks.harness import launch, print_table, race, run_studies
from benchmarks.tables.forms import divisions_for, runner

#: The case, the degree, the divisions that give us about 500,000 unknowns, and those that give
#: Lagrange elements the same L2 error.
CASES = [
    ("diffusion", 2, 54, 64),
    ("diffusion", 3, 41, 45),
    ("diffusion", 4, 33, 36),
    ("elasticity", 2, 38, 39),
    ("elasticity", 3, 29, 29),
]
#: The same for Stokes flow, and for Taylor-Hood elements.
FLOWS = [(2, 38, 41), (3, 28, 30)]


def measure(case: str, method: str, degree: int, divisions: int, **env: str) -> dict:
    """Measure once in DOLFINx."""
    jittered_cube(divisions)
    return launch("tetrahedra", case, method, degree, divisions, **env)


def compare(case: str, degree: int, own: int, equal: int, turns: int, ngsolve: str) -> list[object]:
    """Return the row of one case, against both settings of GAMG and perhaps NGSolve."""
    runs = {"cr": partial(measure, case, "cr", degree, own)}
    runs |= {m: partial(measure, case, m, degree, equal) for m in ("gamg", "tuned_gamg")}
    if ngsolve:
        arguments = "ngsolve_tetrahedra", case, "vertices", degree, equal
        runs["ngsolve"] = partial(launch, *arguments, python=ngsolve)
    ours, *peers = race(runs, turns).values()
    return [
        case,
        degree,
        f"{ours['cells']:,.0f} / {peers[0]['cells']:,.0f}",
        f"{ours['error']:.1e} / {peers[0]['error']:.1e}",
        f"{ours['seconds']:.1f}",
        *(f"{peer['seconds']:.1f} ({ours['seconds'] / peer['seconds']:.2f})" for peer in peers),
        int(ours["iterations"]),
        " / ".join(f"{result['megabytes']:.0f}" for result in (ours, *peers)),
    ]


def multigrid(turns: int, ngsolve: str) -> None:
    """Print the comparison with GAMG, at its defaults and tuned, and with NGSolve."""
    times = ["ours, s", "GAMG, s", "tuned GAMG, s", *["NGSolve, s"] * bool(ngsolve)]
    header = ["case", "p", "cells", "L2 errors", *times, "iterations", "MB"]
    print_table(header, (compare(*case, turns, ngsolve) for case in CASES))


def two_level(turns: int, ngsolve: str) -> None:
    """Print the comparison with Lagrange elements and a two-level method, here and in the plane."""

    def row(name: str, degree: int, runs: dict) -> list[object]:
        ours, peer = (result["seconds"] for result in race(runs, turns).values())
        return [name, degree, f"{ours:.2f}", f"{peer:.2f}", f"{ours / peer:.2f}"]

    rows = []
    for case, degree, *sizes in CASES:
        pairs = zip(("cr", "two_level"), sizes, strict=True)
        rows.append(
            row(
                f"{case}, cube", degree, {m: partial(measure, case, m, degree, n) for m, n in pairs}
            )
        )
    for case, degree in product(("diffusion", "elasticity"), (2, 3, 4, 8)):
        jittered_square(divisions := divisions_for(degree, 1 + (case == "elasticity")))
        runs = {m: runner(case, m, degree, divisions) for m in ("cr", "two_level")}
        rows.append(row(f"{case}, square", degree, runs))
    print_table(["case", "p", "ours, s", "two levels, s", "ratio"], rows)


def growth(turns: int, ngsolve: str) -> None:
    """Print what larger meshes and a nearly incompressible solid take, from one run each."""
    cases = [("diffusion", 3, 41), ("diffusion", 3, 89)]
    cases += [("incompressible", 3, 14), ("incompressible", 3, 23), ("incompressible", 2, 24)]

    def row(case: str, degree: int, divisions: int) -> list[object]:
        result = measure(case, "cr", degree, divisions)
        counts = (f"{result[key]:,.0f}" for key in ("cells", "unknowns", "iterations", "megabytes"))
        return [case, degree, *counts, f"{result['seconds']:.1f}"]

    header = ["case", "p", "cells", "unknowns", "iterations", "MB", "seconds"]
    print_table(header, (row(*case) for case in cases))


def cold(turns: int, ngsolve: str) -> None:
    """Print how long a first solve at degree 3 takes with an empty cache."""
    rows = []
    for case in "diffusion", "elasticity":
        with tempfile.TemporaryDirectory() as cache:
            rows.append([case, f"{measure(case, 'cr', 3, 6, XDG_CACHE_HOME=cache)['first']:.1f}"])
    print_table(["case", "first solve, s"], rows)


def stokes(turns: int, ngsolve: str) -> None:
    """Print the comparison with Taylor-Hood elements. A peer is ended once it is the slower one."""
    rows = []
    for degree, own, equal in FLOWS:
        for divisions in 17 - 2 * degree, own, equal:
            jittered_cube(divisions)
        sizes = {"cr": own, "blocks": equal, "mumps": equal}
        runs = {k: partial(launch, "tetrahedra_flow", k, degree, n) for k, n in sizes.items()}
        ours, *peers = race(runs, turns, {"mumps": "blocks"}).values()
        best = min(peers, key=lambda result: result["seconds"])
        styles = {"cells": ",.0f", "error": ".1e", "iterations": ".0f", "megabytes": ".0f"}
        columns = [f"{ours[key]:{style}} / {best[key]:{style}}" for key, style in styles.items()]
        columns += [f"{result['seconds']:.1f}" for result in (ours, *peers)]
        rows.append([degree, *columns, f"{ours['seconds'] / best['seconds']:.2f}"])
    header = ["p", "cells", "L2 errors", "iterations", "MB", "ours, s", "blocks, s", "MUMPS, s"]
    print_table([*header, "ratio"], rows)


def main() -> None:
    """Print the tables."""
    jittered_cube(6)
    jittered_square(4)
    run_studies(__doc__, [multigrid, two_level, growth, cold, stokes], repeats=3)
