"""What the adaptive loop measures, prints and returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData

from dolfinx_cr.estimates.bound import ErrorBound, error_bound
from dolfinx_cr.estimates.dirichlet import NoBoundError
from dolfinx_cr.estimates.residual import energy_norm, estimate_error
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.data import Value
from dolfinx_cr.spaces.layout import num_active_dofs
from dolfinx_cr.spaces.norms import errornorm


class _Entries(NamedTuple):
    cells: int
    unknowns: int
    max_degree: int
    estimate: float
    error: float | None


class AdaptiveStep(_Entries):
    """The size and the error of one solve of `solve_adaptive`.

    It unpacks as its first five attributes.

    Attributes:
        cells: The number of cells.
        unknowns: The number of active unknowns.
        max_degree: The highest degree.
        estimate: The estimated error in the energy norm, relative to the solution's.
        error: The true error in the H1 seminorm, relative to the solution's, if `exact` was given.
        energy_error: The true error in the norm of `estimate`, if `exact` was given.
        is_guaranteed: Whether `estimate` is a guaranteed bound from `error_bound`. Otherwise it
            comes from `estimate_error`.

    Example:
        lshape = cr.lshape_mesh()
        result = cr.solve_adaptive(lshape, 1.0, dirichlet=0.0, tolerance=0.01, progress=False)
        last = result.history[-1]
        print(isinstance(last, cr.AdaptiveStep), last.estimate < 0.01)  # True True
    """

    energy_error: float | None = None
    is_guaranteed: bool = False


@dataclasses.dataclass
class AdaptiveResult:
    """The solution that `solve_adaptive` has reached, and how it got there.

    It also unpacks as the pair `solution, history`.

    Attributes:
        solution: The last solution.
        history: An `AdaptiveStep` for each solve.
        converged: Whether the estimate met the tolerance.
        mesh_data: The last mesh, with the tags carried over.
        reason: Why the loop stopped: "tolerance", "max_unknowns", "max_steps", "stalled" or
            "callback". It is None while the loop would go on.

    Example:
        lshape = cr.lshape_mesh()
        result = cr.solve_adaptive(lshape, 1.0, dirichlet=0.0, tolerance=0.01, progress=False)
        print(isinstance(result, cr.AdaptiveResult), result.reason)  # True tolerance
    """

    solution: fem.Function
    history: list[AdaptiveStep]
    converged: bool
    mesh_data: MeshData
    reason: str | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.solution, self.history))


def measure(
    problem: PoissonProblem, uh: fem.Function, fields: np.ndarray, exact: Value | None
) -> tuple[AdaptiveStep, np.ndarray]:
    """Return the entry for a solution with its `expansion`, and the indicators."""
    layout, comm = problem.data.layout, problem.data.mesh.comm
    try:
        bound, is_guaranteed = error_bound(problem, uh), True
    except NoBoundError:
        cells, is_guaranteed = estimate_error(problem, uh), False
        bound = ErrorBound(
            comm.allreduce(cells @ cells) ** 0.5, cells, cells, energy_norm(problem, uh)
        )
    size = parallel.largest(comm, fields)
    # A constant solution has round-off for a gradient, which is no scale for an error.
    is_constant = parallel.largest(comm, fields[:, 1:]) <= 1e-10 * size
    stiffness = parallel.largest(comm, problem.data.coefficients()[0]) if is_constant else 0.0
    if bound.total <= 1e-8 * size * stiffness**0.5:
        estimate, scale = 0.0, 1.0
    else:
        estimate, scale = (bound.total / bound.norm, bound.norm) if bound.norm else (np.inf, 1.0)
    error = energy_error = None
    if exact is not None:
        energy_error = energy_norm(problem, uh, exact) / scale
        error = errornorm(exact, uh, "H1") / (1.0 if is_constant else errornorm(0, uh, "H1"))
    counts = layout.facets.cell_map.size_global, num_active_dofs(layout.space), layout.degree
    step = AdaptiveStep(*counts, float(estimate), error)
    step.energy_error, step.is_guaranteed = energy_error, is_guaranteed
    return step, bound.local


def has_stalled(history: list[AdaptiveStep]) -> bool:
    """Return whether many steps, or many more unknowns, have not lowered the estimate by 5%."""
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
    step = history[-1]
    if len(history) == 1:
        names = [
            "bound" if step.is_guaranteed else "estimate",
            *["error"] * (step.error is not None),
        ]
        print("step   cells  unknowns  degree" + "".join(f"{name:>10}" for name in names))
    line = f"{len(history):4} {step.cells:7} {step.unknowns:9} {step.max_degree:7}"
    errors = (f"{value:10.2e}" for value in (step.estimate, step.energy_error) if value is not None)
    print(line + "".join(errors), flush=True)
