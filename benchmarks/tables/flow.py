"""Time Stokes and Navier-Stokes flow against Taylor-Hood elements and NGSolve, on one core."""

from functools import partial

from benchmarks.cases.meshes import jittered_square
from benchmarks.harness import launch, print_table, race, run_studies
from benchmarks.tables.forms import divisions_for

#: For each degree, the divisions that give the same velocity L2 error with `StokesProblem`, with
#: Taylor-Hood elements of about 300,000 unknowns, and with NGSolve.
DIVISIONS = {3: (118, 116, 116), 4: (96, 85, 85), 5: (67, 64, 64), 6: (58, 54, 54)}
#: The same for `NavierStokesProblem`, and for Taylor-Hood elements of about 200,000 unknowns.
STEADY_DIVISIONS = {3: (97, 95), 5: (58, 55)}
#: For each method the degree, cell sizes and steps of its fastest run that we found to have errors
#: below 0.1% in the drag and 1% in the lift and the pressure drop.
STREETS = {"cr": (5, 0.03, 0.12, 2400), "taylor_hood": (5, 0.03, 0.1, 10_000)}
STYLES = {"error": ".1e", "megabytes": ".0f", "seconds": ".2f"}


def stokes(repeats: int, ngsolve: str) -> None:
    """Print the times at equal errors."""
    rows = []
    for degree, (ours, peer, other) in DIVISIONS.items():
        for divisions in (4, ours, peer, other):
            jittered_square(divisions)
        runs = [partial(launch, "plane", "stokes", degree, ours)]
        runs += [partial(launch, "plane", "taylor_hood", degree, peer)]
        runs += [partial(launch, "ngsolve_stokes", degree, other, python=ngsolve)] * bool(ngsolve)
        results = [*race(dict(enumerate(runs)), repeats).values()]
        ratios = " / ".join(f"{results[0]['seconds'] / r['seconds']:.2f}" for r in results[1:])
        columns = (" / ".join(format(r[key], STYLES[key]) for r in results) for key in STYLES)
        rows.append([degree, *columns, ratios])
    print("Each entry has ours, Taylor-Hood and NGSolve.\n")
    print_table(["p", "velocity L2 error", "MB", "seconds", "ours over each peer"], rows)


def mixed(repeats: int, ngsolve: str) -> None:
    """Print the times of Stokes flow as a mixed UFL form, and as a `StokesProblem`."""
    rows = []
    for degree in DIVISIONS:
        divisions = divisions_for(degree, 2)
        cells = len(jittered_square(divisions)[1])
        runs = {"form": partial(launch, "coupled", "stokes", "cr", degree, divisions)}
        runs["class"] = partial(launch, "plane", "stokes", degree, divisions)
        form, own = (result["seconds"] for result in race(runs, repeats).values())
        rows.append([degree, f"{cells:,}", *(f"{t:.2f}" for t in (form, own, form / own))])
    print_table(["p", "cells", "mixed UFL, s", "`StokesProblem`, s", "ratio"], rows)


def steady(repeats: int, ngsolve: str) -> None:
    """Print the times of steady Navier-Stokes flow at equal errors."""
    rows = []
    jittered_square(10)
    for degree, sizes in STEADY_DIVISIONS.items():
        runs = {}
        for method, divisions in zip(("navier_stokes", "taylor_hood_newton"), sizes, strict=True):
            jittered_square(divisions)
            runs[method] = partial(launch, "plane", method, degree, divisions)
        ours, peer = race(runs, repeats).values()
        columns = (f"{ours[key]:{style}} / {peer[key]:{style}}" for key, style in STYLES.items())
        rows.append([degree, *columns, f"{ours['seconds'] / peer['seconds']:.2f}"])
    print("Each entry has ours and Taylor-Hood.\n")
    print_table(["p", "velocity L2 error", "MB", "seconds", "ratio"], rows)


def large(repeats: int, ngsolve: str) -> None:
    """Print what a million velocity unknowns take, from one run each."""
    rows = []
    for degree, divisions in (3, 213), (4, 167):
        jittered_square(divisions)
        result = launch("plane", "stokes", degree, divisions)
        values = (f"{result[key]:,.0f}" for key in ("unknowns", "iterations", "megabytes"))
        rows.append([degree, *values, f"{result['seconds']:.1f}"])
    print_table(["p", "velocity unknowns", "iterations", "MB", "seconds"], rows)


def channels(repeats: int, ngsolve: str) -> None:
    """Print the seconds of each method in a long channel. One that fails takes inf."""
    methods, rows = ("auto", "direct", "iterative"), []
    for case in (3, 400, 4), (4, 400, 4):
        runs = {method: partial(launch, "channel", method, *case) for method in methods}
        times = (result["seconds"] for result in race(runs, repeats).values())
        rows.append([case[0], *(f"{seconds:.2f}" for seconds in times)])
    print_table(["p", *methods], rows)


def street(repeats: int, ngsolve: str) -> None:
    """Print the errors and the seconds of Schäfer and Turek's 2D-3, from one run each."""
    rows = []
    for method, case in STREETS.items():
        result = launch("vortex_street", method, *case)
        cells, seconds = result.pop("cells"), result.pop("seconds")
        rows.append(
            [method, cells, case[-1], *(f"{e:.3%}" for e in result.values()), f"{seconds:.0f}"]
        )
    print_table(["method", "cells", "steps", *result, "seconds"], rows)


def changing_steps(repeats: int, ngsolve: str) -> None:
    """Print the seconds of a run whose steps change in length, beside one with a fixed step."""
    rules = "fixed", "jitter", "drift"
    runs = {rule: partial(launch, "changing_steps", rule) for rule in rules}
    times = [result["seconds"] for result in race(runs, repeats).values()]
    print_table(list(rules), [[f"{seconds:.1f} ({seconds / times[0]:.2f})" for seconds in times]])


def main() -> None:
    """Print the tables."""
    jittered_square(4)
    run_studies(
        __doc__, [stokes, mixed, steady, large, channels, street, changing_steps], repeats=3
    )
