"""Time `PoissonProblem` against the fastest of its peers, on the same meshes."""

import argparse
import json
import math
from functools import partial
from pathlib import Path

from benchmarks.cases.meshes import jittered_square
from benchmarks.harness import NGSOLVE_PYTHON, launch, print_table, race

#: The degree, and the divisions of a side of the square.
CASES = [(2, 64), (2, 256), (3, 128), (4, 32), (4, 128), (6, 64), (8, 48), (8, 96), (10, 24)]
METHODS = ("tuned", "lagrange_mumps", "lagrange_gamg", "cholesky", "bddc", "sipg")
NGSOLVE = ("cholesky", "bddc")


def run(method: str, degree: int, divisions: int, cores: int, ngsolve: str, **env: str) -> dict:
    """Measure once. NGSolve uses threads where DOLFINx uses ranks."""
    if method in NGSOLVE:
        return launch("ngsolve", method, degree, divisions, cores, python=ngsolve, **env)
    return launch("plane", method, degree, divisions, ranks=cores, **env)


def columns(results: dict[str, dict]) -> dict[str, str]:
    """Compare the methods of one case."""
    ours, row = results["tuned"], {}
    families = {"ours": ["tuned"], "Lagrange": ["lagrange_mumps", "lagrange_gamg"]}
    families |= {"NGSolve": [*NGSOLVE], "SIPG": ["sipg"]}
    for name, methods in families.items():
        if times := [results[method]["seconds"] for method in methods if method in results]:
            row[f"{name}, s"] = f"{min(times):.3f}"
    peers = [result for method, result in results.items() if method != "tuned"]
    if best := min(peers, key=lambda result: result["seconds"], default=None):
        row["ours / fastest"] = f"{ours['seconds'] / best['seconds']:.2f}"
        row["L2 errors"] = f"{ours['error']:.1e} / {best['error']:.1e}"
        row["MB"] = f"{ours['megabytes']:.0f} / {best['megabytes']:.0f}"
    return row


def main() -> None:
    """Print one table for each number of cores."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", default=NGSOLVE_PYTHON, help="a Python that has NGSolve")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cores", type=int, nargs="+", default=[1])
    parser.add_argument("--degrees", type=int, nargs="+", default=[case[0] for case in CASES])
    parser.add_argument("--methods", nargs="+", default=METHODS[:-1], choices=METHODS)
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if "tuned" not in options.methods:
        parser.error("All is compared with tuned. List it in --methods.")
    options.output.mkdir(parents=True, exist_ok=True)
    methods = [method for method in options.methods if options.ngsolve or method not in NGSOLVE]
    jittered_square(4)
    records = []
    for cores in options.cores:
        rows = []
        for degree, divisions in (case for case in CASES if case[0] in options.degrees):
            cells = len(jittered_square(divisions)[1])
            runs = {m: partial(run, m, degree, divisions, cores, options.ngsolve) for m in methods}
            results = race(runs, options.repeats, {"lagrange_gamg": "lagrange_mumps"})
            results = {method: r for method, r in results.items() if r["seconds"] < math.inf}
            case = {"degree": degree, "cells": cells, "cores": cores}
            records += [case | {"method": method} | result for method, result in results.items()]
            rows.append({"p": degree, "cells": f"{cells:,}"} | columns(results))
        print(f"On {cores} core(s). Errors and MB are ours and the fastest peer's.\n")
        print_table(list(rows[0]), [list(row.values()) for row in rows])
    (options.output / "poisson.json").write_text(json.dumps(records, indent=1))
