"""What an adaptive loop prints and returns."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData

from dolfinx_cr.io import notebook
from dolfinx_cr.io.staging import staged
from dolfinx_cr.mesh import parallel


class _Entries(NamedTuple):
    cells: int
    unknowns: int
    max_degree: int
    estimate: float
    error: float | None


class AdaptiveStep(_Entries):
    """The size and the error of one solve of `solve_goal` or of `solve_adaptive`.

    It unpacks as its first five attributes.

    Attributes:
        cells: The number of cells.
        unknowns: The number of active unknowns.
        max_degree: The highest degree.
        estimate: For `solve_goal`, the estimated error of `value`, which is infinite until enough
            meshes tell it. For `solve_adaptive`, that in the energy norm, relative to the
            solution's.
        error: The true error in the H1 seminorm, relative to the solution's, if `exact` was given.
        value: The value of the goal, or None for `solve_adaptive`.
        energy_error: The true error in the norm of `estimate`, if `exact` was given.
        is_guaranteed: Whether `estimate` is a guaranteed bound from `error_bound`.

    Example:
        lshape = cr.lshape_mesh()
        result = cr.solve_adaptive(lshape, 1.0, dirichlet=0.0, tolerance=0.01, progress=False)
        last = result.history[-1]
        print(isinstance(last, cr.AdaptiveStep), last.estimate < 0.01)  # True True
    """

    value: Any = None
    energy_error: float | None = None
    is_guaranteed: bool = False


@dataclasses.dataclass
class AdaptiveResult:
    """The solution that `solve_goal` or `solve_adaptive` has reached, and how it got there.

    It also unpacks as the pair `solution, history`.

    Attributes:
        solution: What the last solve returned.
        history: An `AdaptiveStep` for each solve.
        converged: Whether the estimate met the tolerance.
        mesh_data: The last mesh, with the tags carried over.
        reason: Why the loop stopped: "tolerance", "max_unknowns", "max_steps", "stalled" or
            "callback", and for a goal also "no_limit" or "near_zero". It is None while the loop
            would go on.
        problem: The problem of the last solve, for its forces.

    Example:
        lshape = cr.lshape_mesh()
        result = cr.solve_adaptive(lshape, 1.0, dirichlet=0.0, tolerance=0.01, progress=False)
        print(isinstance(result, cr.AdaptiveResult), result.reason)  # True tolerance
    """

    solution: Any
    history: list[AdaptiveStep]
    converged: bool
    mesh_data: MeshData
    reason: str | None = None
    problem: Any = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.solution, self.history))

    @property
    def value(self) -> Any:
        """The last value of the goal."""
        return self.history[-1].value

    @property
    def estimate(self) -> float:
        """The last estimate. That of a goal is absolute."""
        return self.history[-1].estimate

    def plot(self, path: str | os.PathLike[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the estimates over the unknowns, with Matplotlib. All ranks must call it.

        Beside them it draws the true errors if they are known, and for a goal the distance of each
        value from the last.

        Args:
            path: A file to save the figure to.
            ax: Matplotlib axes to draw in, on rank 0. By default those of a new figure.

        Returns:
            The Matplotlib figure on rank 0, and None on the others.
        """
        curves = {"estimate": [step.estimate for step in self.history]}
        if self.value is not None:
            curves["distance from the last value"] = [
                abs(s.value - self.value) for s in self.history
            ]
        elif self.history[-1].energy_error is not None:
            curves["error"] = [step.energy_error or 0 for step in self.history]
        comm, figure = self.mesh_data.mesh.comm, None
        with parallel.collective_errors(comm):
            if comm.rank == 0:
                ax = notebook.new_figure().add_subplot() if ax is None else ax
                for label, values in curves.items():
                    shown = [value if 0 < value < np.inf else np.nan for value in values]
                    ax.plot([step.unknowns for step in self.history], shown, "o-", label=label)
                ax.set(xlabel="unknowns", xscale="log", yscale="log")
                ax.legend()
                notebook.show_once(figure := ax.figure)
        if path is not None:
            with staged(path, comm) as scratch, parallel.collective_errors(comm):
                if figure is not None:
                    figure.savefig(scratch, dpi=150, bbox_inches="tight")
        return figure


def has_stalled(history: list[AdaptiveStep]) -> bool:
    """Return whether many steps or unknowns have not lowered a relative estimate by 5%."""
    estimates = np.array([step.estimate for step in history])
    # After a feature has come to light, the estimate falls again from a higher level.
    if len(history) > 3 and (estimates[-3:] < 0.9 * estimates[-4:-1]).all():
        return False
    # While the solution is hardly seen, a relative error says little.
    estimates[estimates > 0.5] = np.inf
    first = int(np.argmax(estimates <= estimates.min() / 0.95))
    steps, growth = len(history) - 1 - first, history[-1].unknowns / history[first].unknowns
    if not np.isfinite(estimates[first]):
        return steps >= 60
    return steps >= 12 or (steps >= 4 and growth > 5)


def report(history: list[AdaptiveStep]) -> None:
    """Print the latest step."""
    step, label = history[-1], "bound" if history[-1].is_guaranteed else "estimate"
    columns = {
        "step": f"{len(history):4}",
        "cells": f"{step.cells:7}",
        "unknowns": f"{step.unknowns:9}",
        "degree": f"{step.max_degree:7}",
    }
    if step.value is not None:
        columns["value"] = f"{step.value:17.10g}"
    columns[label] = f"{step.estimate:9.2e}" if step.estimate < np.inf else "  unknown"
    if step.energy_error is not None:
        columns["error"] = f"{step.energy_error:9.2e}"
    if len(history) == 1:
        print(*(name.rjust(len(entry)) for name, entry in columns.items()))
    print(*columns.values(), flush=True)
