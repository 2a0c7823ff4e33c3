"""The hp-adaptive loop: solve, estimate, mark, and refine or raise the degree."""

from collections.abc import Callable, Iterable

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.elements.family import MAX_DEGREE, checked_integer
from dolfinx_cr.hp.history import AdaptiveResult, AdaptiveStep, has_stalled, measure, report
from dolfinx_cr.hp.marking import plan
from dolfinx_cr.hp.moving import moved
from dolfinx_cr.hp.step import carry_out, checked_fraction
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.seams import require_no_seam
from dolfinx_cr.mesh.tags import FacetChoice, marked_parts, mesh_data
from dolfinx_cr.mesh.topology import facets_of, require_plane
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.conditions import dirichletbc
from dolfinx_cr.spaces.data import Value
from dolfinx_cr.spaces.layout import functionspace, num_active_dofs
from dolfinx_cr.spaces.transfer import expansion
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
        domain: A coarse mesh of straight triangles, or the result of `read_mesh`.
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
    comm, degrees = data.mesh.comm, np.full(facets_of(data.mesh).owned_cells, degree)
    checked_integer(degree, "degree", 1, checked_integer(max_degree, "max_degree", 1, MAX_DEGREE))
    checked_integer(max_steps, "max_steps", 1)
    checked_fraction(fraction)
    if not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}.")
    pairs = dirichlet if isinstance(dirichlet, tuple | list) else [(dirichlet, None)]
    parts = [
        marked_parts(data.mesh, pairs, "Dirichlet"),
        marked_parts(data.mesh, neumann, "Neumann"),
    ]
    V = functionspace(data.mesh, degrees)
    if num_active_dofs(V) > max_unknowns:
        raise ValueError(f"The first space has {num_active_dofs(V)} unknowns. Raise max_unknowns.")

    history: list[AdaptiveStep] = []
    while True:
        problem = PoissonProblem(
            V,
            f,
            bcs=[dirichletbc(g, V, facets=np.flatnonzero(marked)) for g, marked in parts[0]],
            neumann=[(h, np.flatnonzero(marked)) for h, marked in parts[1]],
            diffusivity=diffusivity,
            reaction=reaction,
        )
        uh = problem.solve()
        step, indicators = measure(problem, uh, fields := expansion(uh), exact)
        history.append(step)
        if progress and comm.rank == 0:
            report(history)
        result = AdaptiveResult(uh, history, step.estimate <= tolerance, data)
        result.reason = _reason(result, max_steps, callback)
        if result.reason:
            return _finished(result, tolerance)

        # If the step toward the tolerance takes too many unknowns, a single round may still fit.
        for enough in 0.9 * tolerance / step.estimate, 1.0:
            planned = plan(data.mesh, fields, degrees, indicators, fraction, max_degree, enough)
            steps, new_degrees = carry_out(data, planned)
            V = functionspace(steps.data.mesh, new_degrees)
            if (unknowns := num_active_dofs(V)) <= max_unknowns:
                break
        if unknowns > max_unknowns:
            result.reason = "max_unknowns"
        elif not (steps or parallel.anywhere(comm, (new_degrees != degrees).any())):
            result.reason = "stalled"
        if result.reason:
            return _finished(result, tolerance)
        data, degrees = steps.data, new_degrees
        f, diffusivity, reaction, exact = moved([f, diffusivity, reaction, exact], steps)
        parts = [[(moved(g, steps), steps.edge_marks(m)) for g, m in part] for part in parts]


def _reason(
    result: AdaptiveResult, max_steps: int, callback: Callable[[AdaptiveResult], object] | None
) -> str | None:
    """Return why the loop stops after this solve, if it does."""
    comm, wish = result.mesh_data.mesh.comm, None
    if callback is not None:
        with parallel.collective_errors(comm):
            wish = callback(result)
    reasons = {
        "tolerance": result.converged,
        "callback": parallel.anywhere(comm, isinstance(wish, bool | np.bool_) and wish),
        "max_steps": len(result.history) == max_steps,
        "stalled": has_stalled(result.history),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _finished(result: AdaptiveResult, tolerance: float) -> AdaptiveResult:
    if result.reason in _ADVICE:
        step = result.history[-1]
        warn(
            f"solve_adaptive gave up after {len(result.history)} steps and {step.unknowns:,} "
            f"unknowns, with an estimate of {step.estimate:.1e} above the tolerance "
            f"{tolerance:.1e}. {_ADVICE[result.reason]}"
        )
    return result
