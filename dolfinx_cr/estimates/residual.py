"""Residual indicators of the error, for every diffusion problem."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.standard import field
from dolfinx_cr.forms.inside import from_inside
from dolfinx_cr.forms.jumps import Jumps, Side, on_side
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.data import (
    Data,
    Value,
    cell_function,
    cell_integrals,
    cell_test_function,
    components,
)
from dolfinx_cr.spaces.facet_fields import indicator


def _square(value: Expr) -> Expr:
    return ufl.inner(value, value)


def solved_data(problem: PoissonProblem, uh: fem.Function) -> Diffusion:
    """Return the data of a problem, or raise unless the function can be its solution."""
    if not isinstance(problem, PoissonProblem):
        raise TypeError(
            f"Expected a PoissonProblem, got {type(problem).__name__}. For other equations, write "
            "indicators in UFL and pass them to adapt."
        )
    data = problem.data
    data.layout.require_plane("Estimating errors and fluxes")
    if not isinstance(uh, fem.Function) or uh.function_space != data.layout.space:
        raise ValueError("uh must be a Function of the problem's own space.")
    is_finite = np.isfinite(uh.x.array).all()
    parallel.require(data.mesh.comm, is_finite, "uh has NaN or infinite values. Solve again.")
    return data


def estimate_error(problem: PoissonProblem, uh: fem.Function) -> np.ndarray:
    """Return an estimate of the error of a `PoissonProblem`'s solution in each cell of this rank.

    It covers more problems than `error_bound`, such as curved cells and varying coefficients, but
    it is no guaranteed bound. It is the residual indicator η_K of each cell K, and the root of the
    sum of all η_K² estimates the error in the energy norm. With the degree p of the cell, h² = |K|,
    and H = |K| / |F| for each facet F,

        η_K² = ‖f + div(κ∇u) - cu‖²_K / (4 p² κ / h² + c)
             + Σ_F ω ‖[κ∇u · n]‖²_F / (2 p κ̄ / H + √(κ̄c))
             + Σ_F ω (p κ̲ / 2H + c H / 4p²) ‖[u]‖²_F.

    On interior edges ω is ½, κ̄ is the arithmetic mean of the two cells and κ̲ the harmonic one. So
    the indicators are robust in jumps of κ. On boundary edges ω is 1, and a jump [·] is the
    distance from the data.

    Args:
        problem: The `PoissonProblem` that was solved.
        uh: Its solution.

    Returns:
        An array with η_K for each cell that this rank owns.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
        indicators = cr.estimate_error(problem, problem.solve())
        estimate = np.sqrt(square.comm.allreduce(np.sum(indicators**2)))
        print(0.001 < estimate < 0.1)  # True
    """
    data = solved_data(problem, uh)
    layout, mesh = data.layout, data.mesh
    u, test, normal = field(uh), cell_test_function(mesh), ufl.FacetNormal(mesh)
    degree = cell_function(mesh, layout.degrees.cells[: layout.facets.owned_cells])
    kappa = data.diffusivity.expression
    kappa = ufl.tr(kappa) / 2 if kappa.ufl_shape else kappa
    exactness = 2 * layout.degree + 4
    dx, ds, dS = (ufl.Measure(name, domain=mesh)(degree=exactness) for name in ("dx", "ds", "dS"))

    source = Data(data.source.value, mesh, "f", layout.shape, layout.degree + 2).expression
    residual = source + ufl.div(data.flux(u)) - data.reaction.expression * u
    area = abs(ufl.JacobianDeterminant(mesh)) / 2
    reaction = abs(data.reaction.expression)
    form = _square(residual) / (4 * degree**2 * kappa / area + reaction) * ufl.conj(test) * dx

    kappa, reaction = from_inside(kappa, mesh), from_inside(reaction, mesh)
    ratio = geometry.area_ratio(mesh)
    outflow = ufl.dot(from_inside(data.flux(u), mesh), normal)

    def flux_weight(side: Side, kappa: Expr) -> Expr:
        stiffness = 2 * kappa * on_side(degree * ratio, side)
        stiffness += ufl.sqrt(abs(kappa * on_side(reaction, side)))
        return on_side(ufl.conj(test), side) / stiffness

    inner = sum(flux_weight(s, ufl.avg(kappa)) for s in "+-") / 2
    mismatches = zip(
        components(outflow("+") + outflow("-")),
        components(outflow - data.neumann_data()),
        data.parts.fixed[layout.components],
        strict=True,
    )
    for inside, outside, fixed in mismatches:
        free = indicator(mesh, ~fixed)
        form += free("+") * _square(inside) * inner * dS
        form += free * _square(outside) * flux_weight(None, kappa) * ds

    def jump_term(share: Expr, side: Side, jump: Expr, _: Expr) -> Expr:
        # The neighbour's share of κ, times the cell's own κ, is half the harmonic mean.
        stiffness = kappa * degree * ratio / 2 + reaction / (4 * degree**2 * ratio)
        return share * on_side(stiffness * ufl.conj(test), side) * _square(jump)

    form += Jumps(layout, data.bcs).integrate(jump_term, u, u, exactness, ufl.real(kappa))
    return np.sqrt(np.abs(cell_integrals(form, mesh)))


def energy_norm(problem: PoissonProblem, uh: fem.Function, exact: Value | None = None) -> float:
    """Return the square root of ∫ κ∇u · ∇u + cu², cell by cell, for `uh` or for its error."""
    data, u, dx = problem.data, field(uh), ufl.dx
    if exact is not None:
        degree = data.layout.degree + 3
        u -= Data(exact, data.mesh, "The exact solution", u.ufl_shape, degree).expression
        dx = dx(degree=2 * degree + 4)
    density = ufl.inner(data.flux(u), ufl.grad(u)) + data.reaction.expression * _square(u)
    energies = cell_integrals(density * ufl.conj(cell_test_function(data.mesh)) * dx, data.mesh)
    return float(np.sqrt(data.mesh.comm.allreduce(np.abs(energies).sum())))
