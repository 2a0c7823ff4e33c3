"""Time `PoissonProblem` against its peers on the same meshes, and plot time against error."""

import argparse
import json
import tempfile
from pathlib import Path

from harness import launch, medians, print_table
from meshes import jittered_square

#: The degree, and the divisions of a side of the square.
CASES = [(2, 256), (3, 128), (4, 128), (8, 48), (8, 96)]
LABELS = {
    "tuned": "`PoissonProblem`",
    "lagrange_mumps": "Lagrange, MUMPS",
    "lagrange_gamg": "Lagrange, GAMG",
    "cholesky": "NGSolve, Cholesky",
    "bddc": "NGSolve, BDDC",
    "sipg": "SIPG, MUMPS",
}
NGSOLVE = ("cholesky", "bddc")
PEERS = ("lagrange_mumps", "lagrange_gamg", *NGSOLVE)
#: Short runs vary most. A method that takes more seconds than this stops after three.
SLOW = 3.0


def run(method: str, degree: int, divisions: int, cores: int, ngsolve: str, **env: str) -> dict:
    """Measure once. NGSolve uses threads where DOLFINx uses ranks."""
    if method in NGSOLVE:
        return launch("run_ngsolve.py", method, degree, divisions, cores, python=ngsolve)
    return launch("run_dolfinx.py", method, degree, divisions, ranks=cores, **env)


def ratios(times: dict[tuple[str, int], float]) -> dict[str, float]:
    """Compare the seconds of one case, which are given by method and cores."""
    result = {}
    for cores in sorted({cores for _, cores in times}):
        if peers := [times[peer, cores] for peer in PEERS if (peer, cores) in times]:
            result[f"ours / fastest peer, {cores} core(s)"] = times["tuned", cores] / min(peers)
        if ("sipg", cores) in times:
            result[f"SIPG / ours, {cores} core(s)"] = times["sipg", cores] / times["tuned", cores]
        if cores > 1:
            result[f"ours, 1 rank / {cores} ranks"] = times["tuned", 1] / times["tuned", cores]
    return result


def report(results: list[dict], output: Path) -> None:
    """Print one table per quantity, and draw the times on one core."""
    from matplotlib.figure import Figure

    methods = [method for method in LABELS if any(r["method"] == method for r in results)]
    cases = sorted({(r["degree"], r["cells"]) for r in results})
    table = {(r["method"], r["degree"], r["cells"], r["cores"]): r for r in results}
    header = ["method", *(f"p = {degree}, {cells:,}" for degree, cells in cases)]
    views = [("seconds", cores, ".2f") for cores in sorted({r["cores"] for r in results})]
    for key, cores, style in [*views, ("error", 1, ".1e"), ("megabytes", 1, ".0f")]:
        print(f"{key} on {cores} core(s)\n")
        rows = [[format(table[m, *case, cores][key], style) for case in cases] for m in methods]
        print_table(header, [[LABELS[m], *row] for m, row in zip(methods, rows, strict=True)])
    columns = [
        ratios({(m, cores): r["seconds"] for (m, *at, cores), r in table.items() if (*at,) == case})
        for case in cases
    ]
    rows = [[name, *(f"{column[name]:.2f}" for column in columns)] for name in columns[0]]
    print_table(["ratio", *header[1:]], rows)

    ax = Figure(layout="constrained").add_subplot(xscale="log", yscale="log")
    for method, marker in zip(methods, "osDv^<>", strict=False):
        points = [[table[method, *case, 1][key] for key in ("error", "seconds")] for case in cases]
        ax.plot(*zip(*points, strict=True), marker, label=LABELS[method].strip("`"))
    for degree, cells in cases:
        ours = table["tuned", degree, cells, 1]
        place = {"xytext": (0, -13), "textcoords": "offset points", "ha": "center"}
        ax.annotate(f"p = {degree}", (ours["error"], ours["seconds"]), **place)
    ax.set(xlabel="L2 error", ylabel="seconds on one core")
    ax.margins(0.1)
    ax.legend(fontsize="small", ncols=2)
    ax.figure.savefig(output / "time_against_error.png", dpi=110)


def main() -> None:
    """Run the methods in turn, several times, so that a slow spell of the machine hits them all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ngsolve", default="", help="a Python that has NGSolve")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--cores", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--degrees", type=int, nargs="+", default=[2, 3, 4, 8])
    parser.add_argument("--methods", nargs="+", default=list(LABELS), choices=LABELS)
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if "tuned" not in options.methods or 1 not in options.cores:
        parser.error(
            "All is compared with tuned on 1 core. List it in --methods, and 1 in --cores."
        )
    options.output.mkdir(parents=True, exist_ok=True)
    methods = [method for method in options.methods if options.ngsolve or method not in NGSOLVE]
    jittered_square(4)

    results, cold = [], {}
    with tempfile.TemporaryDirectory() as folder:
        # Each method has a JIT cache of its own, which is empty for its first run.
        caches = {method: {"XDG_CACHE_HOME": f"{folder}/{method}"} for method in methods}
        for method in methods:
            cold[method] = run(method, 8, 4, 1, options.ngsolve, **caches[method])["first"]
        for degree, divisions in (case for case in CASES if case[0] in options.degrees):
            cells = len(jittered_square(divisions)[1])
            runs = {(method, cores): [] for cores in options.cores for method in methods}
            for _ in range(options.repeats):
                for (method, cores), series in runs.items():
                    if len(series) >= 3 and medians(series)["seconds"] > SLOW:
                        continue
                    arguments = method, degree, divisions, cores, options.ngsolve
                    series.append(run(*arguments, **caches[method]))
            for (method, cores), series in runs.items():
                case = {"method": method, "degree": degree, "cells": cells, "cores": cores}
                results.append(case | medians(series) | {"runs": [r["seconds"] for r in series]})
                print(case, f"{results[-1]['seconds']:.2f} s", flush=True)
            (options.output / "poisson.json").write_text(json.dumps(results, indent=1))
    report(results, options.output)
    rows = [[LABELS[method], f"{seconds:.2f}"] for method, seconds in cold.items()]
    print_table(["method", "first solve at p = 8 with an empty JIT cache, s"], rows)


if __name__ == "__main__":
    main()
