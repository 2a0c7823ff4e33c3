"""The one adaptive loop: solve, estimate, mark, and split cells or raise their degrees."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from dolfinx.io.gmsh import MeshData

from dolfinx_cr.elements.family import checked_integer
from dolfinx_cr.hp.history import AdaptiveResult, AdaptiveStep, report
from dolfinx_cr.hp.marking import plan
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.refinement import Refinements, Snap


class Solved(NamedTuple):
    """What a task has found on one mesh.

    Attributes:
        result: The solution and its mesh, with this solve alone in the history.
        degrees: The degree of each owned cell.
        indicators: The error of each owned cell. Their squares add up.
        fields: The `expansion` of the functions whose smoothness counts.
        enough: The factor below which the indicators need not fall.
    """

    result: AdaptiveResult
    degrees: np.ndarray
    indicators: np.ndarray
    fields: np.ndarray
    enough: float


class Task(Protocol):
    """A problem with an estimate of its error. All methods are collective."""

    def solve(self, steps: Refinements, degrees: np.ndarray) -> Solved:
        """Solve on the last mesh of some refinements of the previous one, with these degrees."""

    def unknowns(self, data: MeshData, degrees: np.ndarray) -> float:
        """Return the number of unknowns that a mesh would have."""

    def verdict(self, history: list[AdaptiveStep]) -> str | None:
        """Return why to give up above the tolerance, if there is a reason."""


def checked_fraction(fraction: float) -> float:
    """Return the share of the squared estimate to mark, or raise."""
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must lie in (0, 1], got {fraction}.")
    return fraction


@dataclasses.dataclass
class Loop:
    """The limits and the choices of a run, as `solve_adaptive` and `solve_goal` name them."""

    max_unknowns: int
    max_steps: int
    max_degree: int
    fraction: float
    progress: bool = False
    callback: Callable[[AdaptiveResult], object] | None = None
    snap: Snap | None = None

    def __post_init__(self) -> None:
        checked_integer(self.max_steps, "max_steps", 1)
        checked_fraction(self.fraction)
        if not self.max_unknowns >= 1:
            raise ValueError(f"max_unknowns must be positive, got {self.max_unknowns}.")

    def run(self, task: Task, data: MeshData, degree: int) -> AdaptiveResult:
        """Refine from a mesh with one degree, until there is a reason to stop."""
        history: list[AdaptiveStep] = []
        steps, comm, is_last = Refinements(data, self.snap), data.mesh.comm, False
        degrees = np.full(len(steps.ancestry.cells), degree)
        while True:
            solved = task.solve(steps, degrees)
            history += solved.result.history
            result = dataclasses.replace(solved.result, history=history)
            if self.progress and comm.rank == 0:
                report(history)
            reasons = {
                "tolerance": result.converged,
                "callback": self._is_called_off(result),
                task.verdict(history): True,
                "max_steps": len(history) == self.max_steps,
            }
            result.reason = next((key for key, holds in reasons.items() if key and holds), None)
            if result.reason:
                return result
            steps, degrees = self._refined(solved, solved.enough)
            if task.unknowns(steps.data, degrees) > self.max_unknowns and not is_last:
                # A single round of marking may still fit.
                (steps, degrees), is_last = self._refined(solved, 1), True
            if task.unknowns(steps.data, degrees) > self.max_unknowns:
                return dataclasses.replace(result, reason="max_unknowns")
            if not (steps or parallel.anywhere(comm, (degrees != solved.degrees).any())):
                return dataclasses.replace(result, reason="stalled")

    def _is_called_off(self, result: AdaptiveResult) -> bool:
        comm, wish = result.mesh_data.mesh.comm, None
        if self.callback is not None:
            with parallel.collective_errors(comm):
                wish = self.callback(result)
        return parallel.anywhere(comm, isinstance(wish, bool | np.bool_) and wish)

    def _refined(self, solved: Solved, enough: float) -> tuple[Refinements, np.ndarray]:
        """Return the next mesh and its degrees."""
        data, given = solved.result.mesh_data, (solved.fields, solved.degrees, solved.indicators)
        planned = plan(data.mesh, *given, self.fraction, self.max_degree, enough)
        (steps := Refinements(data, self.snap)).split(planned.bisections, planned.corners)
        return steps, steps.cell_values(planned.degrees)
