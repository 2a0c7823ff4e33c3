"""Time users' own forms against Lagrange elements and NGSolve, at about 200,000 unknowns."""

import argparse

from harness import launch, medians, print_table
from meshes import jittered_square

#: The degrees of each case of run_forms.py, and the components of its field.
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


def measure(runs: dict[str, tuple], repeats: int, ngsolve: str) -> dict[str, dict]:
    """Run some methods in turn. One that takes twice as long as its rival runs only once."""
    series: dict[str, list] = {name: [] for name in runs}
    rivals = {"gamg": "mumps", "mumps": "gamg", "bddc": "direct", "direct": "bddc"}
    for _ in range(repeats):
        for name, arguments in runs.items():
            own, other = series[name], series.get(rivals.get(name, ""))
            if own and other and medians(own)["seconds"] > 2 * medians(other)["seconds"]:
                continue
            if name in ("direct", "bddc"):
                own.append(launch("run_ngsolve_forms.py", *arguments, python=ngsolve))
            else:
                own.append(launch("run_forms.py", *arguments))
    return {name: medians(results) for name, results in series.items()}


def compare(case: str, degree: int, repeats: int, ngsolve: str) -> list[object]:
    """Return the row of one case."""
    divisions = divisions_for(degree, CASES[case][1])
    cells = len(jittered_square(divisions)[1])
    methods = ["cr", "mumps", *["gamg"] * (case not in DIRECT_ONLY)]
    if ngsolve:
        methods += ["direct", *["bddc"] * (case not in (*DIRECT_ONLY, "newton"))]
    results = measure({m: (case, m, degree, divisions) for m in methods}, repeats, ngsolve)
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
    """Print what five cells of degree 12 cost, and what ten times the cells cost."""
    pairs = {"five cells of degree 12": [("diffusion", "cr", 2, 123), ("few_high", "cr", 2, 123)]}
    for case, degree in (("diffusion", 4), ("advection", 3), ("elasticity", 4)):
        small = divisions_for(degree, CASES[case][1])
        runs = [(case, "cr", degree, n) for n in (small, round(small * 10**0.5))]
        pairs[f"ten times the cells: {case}, p = {degree}"] = runs
    rows = []
    for name, runs in pairs.items():
        for *_, divisions in runs:
            jittered_square(divisions)
        before, after = measure(dict(zip("ab", runs, strict=True)), repeats, "").values()
        times = before["seconds"], after["seconds"], after["seconds"] / before["seconds"]
        rows.append([name, *(f"{t:.2f}" for t in times)])
    print_table(["change", "before, s", "after, s", "ratio"], rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", default="", help="a Python that has NGSolve")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--cases", nargs="+", default=[*CASES, "growth"], choices=[*CASES, "growth"]
    )
    options = parser.parse_args()
    jittered_square(4)
    header = ["case", "p", "cells", "ours, s", "Lagrange, s", "ratio", "NGSolve, s", "ratio"]
    rows = (
        compare(case, degree, options.repeats, options.ngsolve)
        for case in options.cases
        for degree in CASES.get(case, [()])[0]
    )
    print_table([*header, "iterations", "MB, ours / MUMPS"], rows)
    if "growth" in options.cases:
        growth(options.repeats)


if __name__ == "__main__":
    main()
