"""Time the error bound, the adaptive loop and the enclosures, and count the loop's unknowns."""

import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_cr as cr
from benchmarks.harness import print_table
from benchmarks.workers.plane import create_mesh, solution

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import exact
from helpers import corner, make_mesh

COMM = MPI.COMM_WORLD


def seconds(*runs: Callable[[], Any], repeats: int = 7) -> list[float]:
    """Return the median seconds of some calls that take turns, after one round to warm up."""
    rounds = []
    for _ in range(repeats + 1):
        rounds.append([])
        for run in runs:
            start = time.perf_counter()
            run()
            rounds[-1].append(time.perf_counter() - start)
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def solve(msh: mesh.Mesh, degrees: Any, f: Any, g: Any) -> tuple[cr.PoissonProblem, Any]:
    """Go from a mesh to a solution."""
    V = cr.functionspace(msh, degrees)
    problem = cr.PoissonProblem(V, f, bcs=[cr.dirichletbc(g, V)])
    return problem, problem.solve()


def loop(f: Any, g: Callable[[mesh.Mesh], Any]) -> list[float]:
    """Return the seconds of the L-shape to 1e-6, and of one solve on its final mesh."""

    def adaptive() -> Any:
        msh = cr.lshape_mesh()
        return cr.solve_adaptive(msh, f, dirichlet=g(msh), tolerance=1e-6, progress=False)

    V = adaptive().solution.function_space
    return seconds(adaptive, lambda: solve(V.mesh, cr.cell_degrees(V), f, g(V.mesh)))


def costs() -> None:
    """Print the times."""
    msh = create_mesh(128)
    case = msh, 4, 32 * np.pi**2 * solution(msh), 0.0
    solved = solve(*case)
    rows = {
        "`error_bound`, p = 4, 32,768 cells": seconds(
            lambda: cr.error_bound(*solved), lambda: solve(*case)
        ),
        "L-shape to 1e-6, the corner's function in UFL": loop(0.0, corner),
        "the same as a callable": loop(0.0, lambda _: exact.wedge(2 / 3)[0]),
        "L-shape to 1e-6, f = 1": loop(1.0, lambda _: 0.0),
    }
    lines = ([name, f"{a:.2f}", f"{b:.3f}", f"{a / b:.1f}"] for name, (a, b) in rows.items())
    print_table(["task", "seconds", "one solve, s", "solves"], lines)
    domains = {
        "L-shape": (cr.lshape_mesh(), 3),
        "square": (mesh.create_unit_square(COMM, 2, 2), 10),
    }
    lines = (
        [
            name,
            case[1],
            f"{seconds(lambda c=case: cr.eigenvalue_bounds(*c, tolerance=1e-8), repeats=1)[0]:.1f}",
        ]
        for name, case in domains.items()
    )
    print_table(["enclosed to 1e-8", "eigenvalues", "seconds"], lines)


def row(name: str, msh: mesh.Mesh, f: Any, truth: Any, levels: Any, **options: Any) -> list[Any]:
    """Return the unknowns at which the true error first falls below each level."""
    errors = []

    def record(result: cr.AdaptiveResult) -> None:
        norm = exact.energy_error(result.solution, lambda x: 0, lambda x: 0, *truth[2:])
        errors.append(exact.energy_error(result.solution, *truth) / norm)

    options |= {"tolerance": levels[-1], "callback": record, "progress": False}
    steps = cr.solve_adaptive(msh, f, dirichlet=truth[0], **options).history
    counts = [
        next(f"{s.unknowns:,}" for s, e in zip(steps, errors, strict=True) if e <= level)
        for level in levels
    ]
    ratios = [step.estimate / error for step, error in zip(steps, errors, strict=True)][3:]
    return [name, *[*counts, "", ""][:3], len(steps), f"{min(ratios):.2f} to {max(ratios):.2f}"]


def unknowns() -> None:
    """Print the unknowns that the adaptive loop needs."""
    levels, rows = (1e-2, 1e-4, 1e-6), []
    rows.append(row("corner", cr.lshape_mesh(), 0, exact.wedge(2 / 3), levels))
    for name in "peak", "front":
        f, *truth = exact.nist(name)
        rows.append(row(name, mesh.create_unit_square(COMM, 4, 4), f, truth, levels))
    msh, kappa, truth = exact.kellogg()
    rows.append(row("Kellogg", msh, 0, truth, levels[:1], diffusivity=kappa))

    # No threshold was chosen on the problems from here on.
    points = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0.6, -1)]
    fan = make_mesh(points, [(0, k, k + 1) for k in range(1, 5)])
    rows.append(
        row("corner of 301°", fan, 0, exact.wedge(np.pi / (2 * np.pi - np.arctan(1 / 0.6))), levels)
    )
    square = mesh.create_rectangle(COMM, [(-1, 0), (1, 1)], (4, 2))
    rows.append(row("root on a side", square, 0, exact.wedge(0.5), levels))

    def layer(x: np.ndarray) -> np.ndarray:
        return np.exp(-100 * x[1])

    truth = layer, lambda x: np.array([0 * x[0], -100 * layer(x)]), 1e-4, 1.0
    rows.append(row("reaction layer", square, 0, truth, levels, diffusivity=1e-4, reaction=1))
    print_table(["problem", *(f"{level:.0e}" for level in levels), "steps", "bound / error"], rows)


def main() -> None:
    """Print the tables."""
    costs()
    unknowns()
