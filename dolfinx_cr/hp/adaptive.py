"""hp-adaptivity for a diffusion problem, in the energy norm."""

from collections.abc import Callable, Iterable

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.elements.family import MAX_DEGREE, checked_integer
from dolfinx_cr.estimates.bound import ErrorBound, error_bound
from dolfinx_cr.estimates.dirichlet import NoBoundError
from dolfinx_cr.estimates.residual import energy_norm, estimate_error
from dolfinx_cr.hp.history import AdaptiveResult, AdaptiveStep, has_stalled
from dolfinx_cr.hp.loop import Loop, Solved
from dolfinx_cr.hp.moving import moved
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.refinement import Refinements
from dolfinx_cr.mesh.seams import require_no_seam
from dolfinx_cr.mesh.tags import FacetChoice, marked_parts, mesh_data
from dolfinx_cr.mesh.topology import require_plane
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.conditions import dirichletbc
from dolfinx_cr.spaces.data import Value
from dolfinx_cr.spaces.expansions import expansion
from dolfinx_cr.spaces.layout import functionspace, num_active_dofs
from dolfinx_cr.spaces.norms import errornorm
from dolfinx_cr.upstream.user_warnings import warn

_ADVICE = {
    "max_steps": "Raise max_steps or the tolerance.",
    "max_unknowns": "Raise max_unknowns or the tolerance.",
    "stalled": "It has stalled. Round-off, or data without finite energy, may be the cause. Raise "
    "the tolerance, or move a singular point to the origin, where coordinates have most digits.",
}


def solve_adaptive(
    domain: Mesh | MeshData,
    f: Value,
    *,
    dirichlet: Value | Iterable[tuple[Value, FacetChoice]] = (),
    neumann: Iterable[tuple[Value, FacetChoice]] = (),
    diffusivity: Value = 1,
    reaction: Value = 0,
    tolerance: float = 1e-4,
    max_unknowns: int = 1_000_000,
    max_steps: int = 300,
    degree: int = 2,
    max_degree: int = 14,
    fraction: float = 0.5,
    exact: Value | None = None,
    progress: bool = True,
    callback: Callable[[AdaptiveResult], object] | None = None,
) -> AdaptiveResult:
    """Solve -div(κ∇u) + cu = f in the plane to a tolerance, choosing the mesh and the degrees.

    It solves, estimates the error, and refines with `adapt`, until the estimate is small enough.
    The estimate is the guaranteed `error_bound` where that applies, and `estimate_error` elsewhere.
    If the loop gives up above the tolerance, it warns.

    The data must make sense on every new mesh. So it may consist of numbers, Python functions of x,
    constants and DG0 functions, and of UFL expressions of these and of the coordinates.

    Args:
        domain: A coarse mesh of triangles, or the result of `read_mesh`.
        f: The source.
        dirichlet: The value of u on the whole boundary, or a list of pairs (value, facets). The
            facets are chosen on the first mesh, as for `dirichletbc`.
        neumann: A list of pairs (g, facets) for the condition κ∇u · n = g.
        diffusivity: The coefficient κ, as in `PoissonProblem`.
        reaction: The coefficient c, zero or positive.
        tolerance: Stop when the estimated relative error in the energy norm is this small.
        max_unknowns: Stop before a space would have more active unknowns.
        max_steps: Stop after this many solves.
        degree: The degree at the start.
        max_degree: Cells of this degree are split rather than raised.
        fraction: The cells that each step refines make up this share of the squared estimate.
        exact: The exact solution, if the history is to record true errors.
        progress: Whether rank 0 prints a line per step.
        callback: A function that every rank calls with the `AdaptiveResult` so far, after each
            solve. If it returns True on any rank, the loop stops.

    Returns:
        An `AdaptiveResult`, which also unpacks as `solution, history`.

    Example:
        lshape = cr.lshape_mesh()
        uh, history = cr.solve_adaptive(lshape, 1.0, dirichlet=0.0, tolerance=1e-3, progress=False)
        print(f"{cr.errornorm(0, uh, 'H1') ** 2:.4f}")  # 0.2141
    """
    data = mesh_data(domain)
    require_plane(data.mesh, "solve_adaptive")
    require_no_seam(data.mesh, "solve_adaptive")
    checked_integer(degree, "degree", 1, checked_integer(max_degree, "max_degree", 1, MAX_DEGREE))
    loop = Loop(max_unknowns, max_steps, max_degree, fraction, progress, callback)
    if not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}.")
    pairs = dirichlet if isinstance(dirichlet, tuple | list) else [(dirichlet, None)]
    parts = [
        marked_parts(data.mesh, pairs, "Dirichlet"),
        marked_parts(data.mesh, neumann, "Neumann"),
    ]
    if (count := num_active_dofs(functionspace(data.mesh, degree))) > max_unknowns:
        raise ValueError(f"The first space has {count} unknowns. Raise max_unknowns.")
    result = loop.run(_Diffusion([f, diffusivity, reaction, exact], parts, tolerance), data, degree)
    if result.reason in _ADVICE:
        step = result.history[-1]
        warn(
            f"solve_adaptive gave up after {len(result.history)} steps and {step.unknowns:,} "
            f"unknowns, with an estimate of {step.estimate:.1e} above the tolerance "
            f"{tolerance:.1e}. {_ADVICE[result.reason]}"
        )
    return result


class _Diffusion:
    """The `Task` of `solve_adaptive`, which moves the data along with the mesh."""

    def __init__(self, values: list[Value], parts: list[list], tolerance: float) -> None:
        """Take f, κ, c and the exact solution, and the Dirichlet and the Neumann parts."""
        self._values, self._parts, self._tolerance = values, parts, tolerance

    def solve(self, steps: Refinements, degrees: np.ndarray) -> Solved:
        f, diffusivity, reaction, exact = self._values = moved(self._values, steps)
        self._parts = [[(moved(g, steps), steps.facet_marks(m)) for g, m in p] for p in self._parts]
        V = functionspace(steps.data.mesh, degrees)
        problem = PoissonProblem(
            V,
            f,
            bcs=[dirichletbc(g, V, facets=np.flatnonzero(marked)) for g, marked in self._parts[0]],
            neumann=[(h, np.flatnonzero(marked)) for h, marked in self._parts[1]],
            diffusivity=diffusivity,
            reaction=reaction,
        )
        uh = problem.solve()
        step, indicators = _measure(problem, uh, fields := expansion(uh), exact)
        is_met = step.estimate <= self._tolerance
        result = AdaptiveResult(uh, [step], is_met, steps.data, problem=problem)
        enough = 1 if is_met else 0.9 * self._tolerance / step.estimate
        return Solved(result, degrees, indicators, fields, enough)

    def unknowns(self, data: MeshData, degrees: np.ndarray) -> float:
        return num_active_dofs(functionspace(data.mesh, degrees))

    def verdict(self, history: list[AdaptiveStep]) -> str | None:
        return "stalled" if has_stalled(history) else None


def _measure(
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
