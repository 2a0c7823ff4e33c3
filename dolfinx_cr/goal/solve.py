"""Refining until one number is as accurate as a user wants."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.family import MAX_DEGREE, checked_integer
from dolfinx_cr.flow.navier_stokes import NavierStokesProblem
from dolfinx_cr.flow.stokes import StokesProblem
from dolfinx_cr.forms.fields import Fields
from dolfinx_cr.goal import evidence
from dolfinx_cr.goal.errors import eigenvalue_errors, goal_errors
from dolfinx_cr.goal.evidence import Level
from dolfinx_cr.goal.quadrature import Sightings
from dolfinx_cr.goal.quantities import is_index, quantity_of
from dolfinx_cr.hp.history import AdaptiveResult, AdaptiveStep
from dolfinx_cr.hp.loop import Loop, Solved
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.refinement import MAX_ORDER, Refinements, Snap, checked_snap
from dolfinx_cr.mesh.seams import require_no_seam
from dolfinx_cr.mesh.tags import mesh_data
from dolfinx_cr.mesh.topology import require_plane
from dolfinx_cr.problems.eigen import EigenProblem
from dolfinx_cr.problems.linear import LinearProblem
from dolfinx_cr.problems.nonlinear import NonlinearProblem
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.carrying import can_carry, carry, single_fields
from dolfinx_cr.spaces.layout import num_active_dofs
from dolfinx_cr.spaces.transfer import interpolate
from dolfinx_cr.upstream.user_warnings import warn

_PROBLEMS = (
    LinearProblem,
    NonlinearProblem,
    EigenProblem,
    PoissonProblem,
    StokesProblem,
    NavierStokesProblem,
)
_NEAR_ZERO = "The value is no larger than its error, so it may be zero. Give an absolute_tolerance."
_ADVICE = {
    "max_steps": "Raise max_steps or the tolerance.",
    "max_unknowns": "Raise max_unknowns or the tolerance.",
    "stalled": "It has stalled, at the accuracy of the solver or of the coordinates. Raise the "
    "tolerance, or move a singular point to the origin, where coordinates have most digits.",
    "near_zero": _NEAR_ZERO,
    "no_limit": "The goal seems to have no limit: it keeps changing as the cells shrink near {}. "
    "That is so for the stress in a sharp corner, and for the deflection under a point load. Round "
    "the corner, spread the load, or ask for a mean over a region. If the true boundary is "
    "round there, give snap, since its facets meet in corners.",
}


def solve_goal(
    build: Callable[[MeshData, Any], tuple[Any, Any]],
    domain: Mesh | MeshData,
    tolerance: float,
    *,
    degree: int | None = None,
    snap: Snap | None = None,
    hp: bool = False,
    absolute_tolerance: float = 0.0,
    max_unknowns: int = 1_000_000,
    max_steps: int = 100,
    max_degree: int = 10,
    progress: bool = True,
    callback: Callable[[AdaptiveResult], object] | None = None,
) -> AdaptiveResult:
    """Refine a mesh until one number, the goal, is accurate to a tolerance.

    On each mesh it solves your problem and its dual, which tells where errors matter to the goal.
    It estimates the error from these, and from how the value has moved between meshes. The estimate
    is no guaranteed bound. If the loop gives up above the tolerance, it warns and says why.

    Args:
        build: A function of a `MeshData` and a degree. It makes the spaces, the data and one of our
            six problem classes on that mesh, and returns the pair (problem, goal). The goal is one
            of three things. A function takes what `solve()` returns, and gives a UFL functional, or
            a pair of a scalar expression and a point. An integer k means eigenvalue k of an
            `EigenProblem`, from 0. A pair (facets, direction) means the product of that vector with
            `.force(facets)`, and for a scalar field the direction is None.
        domain: A coarse mesh of triangles or tetrahedra, or the result of `read_mesh`.
        tolerance: The error that the value may have, relative to itself.
        degree: The degree that `build` gets, 2 or more. By default 3.
        snap: Functions that move new nodes to the true boundary, as in `refine`. The cells then get
            a higher order too. Without it, the domain is that of the first mesh.
        hp: Whether each marked cell may gain a degree in the place of being split. `build` then
            gets an array with the degree of each cell. This is for one field in the plane.
        absolute_tolerance: An error that is small enough in any case, for a goal near zero.
        max_unknowns: Stop before a mesh would have about this many.
        max_steps: Stop after this many solves.
        max_degree: With `hp`, cells of this degree are split.
        progress: Whether rank 0 prints a line per step.
        callback: A function that every rank calls with the `AdaptiveResult` so far, after each
            solve. If it returns True on any rank, the loop stops.

    Returns:
        An `AdaptiveResult`, with `.value`, its absolute error `.estimate`, `.converged`,
        `.solution` and `.history`.

    Example:
        def build(data, degree):
            V = cr.functionspace(data.mesh, degree)
            problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
            return problem, lambda uh: uh * ufl.dx

        result = cr.solve_goal(build, cr.lshape_mesh(), 1e-4, progress=False)
        print(result.converged, f"{result.value:.4f}")  # True 0.2141
    """
    data = mesh_data(domain)
    mesh, order = data.mesh, data.mesh.geometry.cmaps[0].degree
    require_no_seam(mesh, "solve_goal")
    if not callable(build):
        raise TypeError("build must be a function (data, degree) that returns (problem, goal).")
    if not (0 <= tolerance < np.inf and 0 <= absolute_tolerance < np.inf):
        raise ValueError(
            f"The tolerances must be zero or positive, got {tolerance} and {absolute_tolerance}."
        )
    degree = checked_integer(3 if degree is None else degree, "degree", 2, MAX_DEGREE)
    if hp:
        require_plane(mesh, "hp=True")
    highest = checked_integer(max_degree, "max_degree", degree, MAX_DEGREE) if hp else degree
    loop = Loop(max_unknowns, max_steps, highest, 0.5, progress, callback, checked_snap(snap))
    if snap:
        # At this order, the distance from the true boundary is as a rule the lesser error.
        wanted = min(highest + 1 + (highest + 1) % 2, MAX_ORDER if mesh.topology.dim == 2 else 4)
        (steps := Refinements(data, snap, max(order, wanted))).halve(np.zeros(0))
        data = steps.data
    task = _Goal(build, (tolerance, absolute_tolerance), None if hp else degree, bool(snap))
    result = loop.run(task, data, degree)
    if progress and mesh.comm.rank == 0 and order > 1 and not snap:
        print("The domain is that of the first mesh. Give snap to follow the true boundary.")
    if result.reason in _ADVICE:
        advice = _ADVICE[result.reason].format(task.worst_place)
        if result.reason != "near_zero" and abs(result.value) <= result.estimate < np.inf:
            advice += f" {_NEAR_ZERO}"
        if (
            result.reason.startswith("max_")
            and result.estimate == np.inf
            and len(result.history) > 8
        ):
            advice += f" The goal may have no limit, as the cells shrink near {task.worst_place}."
        error = f"about {result.estimate:.1e}" if result.estimate < np.inf else "unknown"
        warn(
            f"solve_goal gave up after {len(result.history)} steps and "
            f"{result.history[-1].unknowns:,} unknowns, at the value {result.value:.6g}, whose "
            f"error is {error}. {advice}"
        )
    return result


class _Goal:
    """The `Task` of `solve_goal`.

    Attributes:
        worst_place: Where the cell with the largest indicator lies.
    """

    def __init__(
        self, build: Callable, tolerances: tuple[float, float], degree: int | None, has_snap: bool
    ) -> None:
        """Take the relative and the absolute tolerance. With `hp`, `degree` is None."""
        self._build, self._tolerances, self._degree = build, tolerances, degree
        self._has_snap, self._sightings = has_snap, Sightings()
        self._levels: list[Level] = []
        self._functions: list[fem.Function] = []

    def _built(self, data: MeshData, degrees: np.ndarray) -> tuple[Any, Any]:
        built = self._build(data, self._degree or degrees.copy())
        if not (isinstance(built, tuple | list) and len(built) == 2):
            raise TypeError(
                f"build must return a pair (problem, goal), got {type(built).__name__}."
            )
        if not isinstance(built[0], _PROBLEMS):
            names = ", ".join(kind.__name__ for kind in _PROBLEMS)
            raise TypeError(f"build must return a problem of dolfinx_cr first, one of {names}.")
        if is_index(built[1]) != isinstance(built[0], EigenProblem):
            raise TypeError(
                "The goal of an EigenProblem is the number of an eigenvalue, from 0. That of any "
                "other problem is a function of the solution, or a pair (facets, direction)."
            )
        return built[0], built[1]

    def _solution(self, problem: Any, mesh: Mesh) -> Any:
        """Solve, and let Newton's method start from the solution on the last mesh."""
        if any(V.mesh is not mesh for V in problem._spaces):
            raise ValueError(
                "build must make all spaces of the problem on data.mesh, the mesh that it is "
                "given. Fields on submeshes are not supported."
            )
        earlier, self._functions = self._functions, []
        if earlier and isinstance(problem, NavierStokesProblem):
            return problem.solve(guess=tuple(map(interpolate, earlier, problem._spaces)))
        if earlier and isinstance(problem, NonlinearProblem):
            for old, new in zip(earlier, problem._functions, strict=True):
                for source, target in zip(single_fields(old), single_fields(new), strict=True):
                    if can_carry(target.function_space):
                        carry(source, target)
        return problem.solve()

    def solve(self, steps: Refinements, degrees: np.ndarray) -> Solved:
        data, mesh = steps.data, steps.data.mesh
        problem, goal = self._built(data, degrees)
        solution = self._solution(problem, mesh)
        gaps = steps.gaps() if self._has_snap else None
        if is_index(goal):
            found = eigenvalue_errors(problem, solution, goal, gaps)
        else:
            dual = problem._dual(solution)
            quantity, self._functions = quantity_of(goal, problem, solution, dual), dual.functions
            found = goal_errors(quantity, dual, gaps)
        # The finer rules have errors of their own, so these count twice.
        missed = 2 * self._sightings.recalled(found.missed, steps, self._allowed(found.value))
        value, errors = found.value, found.indicators + missed
        value = complex(value) if np.imag(value) else float(np.real(value))
        sizes = geometry.cell_sizes(mesh) ** (1 / mesh.topology.dim)
        total, unknowns = mesh.comm.allreduce(errors.sum()), sum(map(_unknowns, problem._spaces))
        if not np.isfinite([value, total]).all():
            raise ValueError(
                "The form is NaN or infinite at the solution's projection on one degree less, from "
                "which errors are estimated. Start from a finer mesh."
            )
        expected, size = (
            mesh.comm.allreduce(found.expected.sum()),
            1 / parallel.largest(mesh.comm, 1 / sizes),
        )
        self._levels.append(
            Level(value, total, expected, mesh.comm.allreduce(missed.sum()), size, unknowns)
        )
        self._per_function = unknowns / _functions_in(mesh, degrees)
        self._note_worst(mesh, errors)

        cells, highest = mesh.comm.allreduce(len(errors)), int(parallel.largest(mesh.comm, degrees))
        step = AdaptiveStep(cells, unknowns, highest, evidence.estimate(self._levels), None)
        step.value, allowed = value, self._allowed(value)
        is_met = step.estimate <= allowed > 0
        result = AdaptiveResult(solution, [step], is_met, data, problem=problem)
        if self._levels[-1].is_blind:
            errors = np.ones(len(errors))
        fields = np.concatenate([_scaled(mesh, own.coefficients.T) for own in found.expansions])
        errors = np.sqrt(errors / parallel.largest(mesh.comm, errors))
        return Solved(result, degrees, errors, fields, enough=0.5)

    def _allowed(self, value: Any) -> float:
        return float(max(self._tolerances[0] * abs(value), self._tolerances[1]))

    def _note_worst(self, mesh: Mesh, errors: np.ndarray) -> None:
        worst = np.argsort(errors)[-1:]
        centre = simplices.lattice_points(0, mesh.topology.dim)
        places = geometry.physical_points(mesh, centre, worst)[: mesh.geometry.dim, :, 0].T
        found = mesh.comm.allreduce([*zip(errors[worst].tolist(), places.tolist(), strict=True)])
        self.worst_place = "(" + ", ".join(f"{x:.4g}" for x in max(found)[1]) + ")"

    def unknowns(self, data: MeshData, degrees: np.ndarray) -> float:
        return self._per_function * _functions_in(data.mesh, degrees)

    def verdict(self, history: list[AdaptiveStep]) -> str | None:
        return evidence.verdict(self._levels)


def _scaled(mesh: Mesh, fields: np.ndarray) -> np.ndarray:
    """Return expansions divided by their largest part that is not constant."""
    return fields / (parallel.largest(mesh.comm, fields[:, 1:]) or 1)


def _functions_in(mesh: Mesh, degrees: np.ndarray) -> int:
    """Return a number to which the unknowns are about proportional."""
    return int(mesh.comm.allreduce((degrees * (degrees + 1)).sum()))


def _unknowns(V: fem.FunctionSpace) -> int:
    """Return the number of active unknowns of any space."""
    fields = list(Fields(joins_standard=True).of(ufl.TestFunction(V)))
    if len(fields) == 1 and fields[0].layout:
        return num_active_dofs(V)
    return int(V.dofmap.index_map.size_global * V.dofmap.index_map_bs)
