"""A guaranteed upper bound of the energy error. docs/bounds.md has the formula."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import shapes
from dolfinx_cr.estimates import dirichlet, polynomials, samples
from dolfinx_cr.estimates.cells import Energy
from dolfinx_cr.estimates.dirichlet import NoBoundError
from dolfinx_cr.estimates.equilibration import Equilibration, by_component
from dolfinx_cr.estimates.relaxation import ContinuousSpace
from dolfinx_cr.estimates.residual import solved_data
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.data import Data
from dolfinx_cr.spaces.expansions import expansion

#: About this many points along all edges test whether a coefficient is constant in each cell.
_RIM_SAMPLES = 200_000


class ErrorBound(NamedTuple):
    """A guaranteed bound of the error with each cell's share of it, as `error_bound` returns it.

    Attributes:
        total: An upper bound of the error in the energy norm, the same on all ranks.
        cells: The share of each cell that this rank owns. Over all ranks, their squares add up to
            the square of `total`.
        local: The same shares, less the pollution error that a singularity spreads to other cells.
            They add up to no bound, but they tell best which cells to refine.
        norm: The energy norm of the discrete solution, for a relative error.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
        bound = cr.error_bound(problem, problem.solve())
        print(isinstance(bound, cr.ErrorBound), bound.total / bound.norm < 0.1)  # True True
    """

    total: float
    cells: np.ndarray
    local: np.ndarray
    norm: float


def error_bound(problem: PoissonProblem, uh: fem.Function) -> ErrorBound:
    """Return a guaranteed upper bound of the error of a solution of a `PoissonProblem`.

    The error e is measured in the energy norm, the root of ∫ κ∇e · ∇e + ce² with the gradient taken
    cell by cell. The bound has no unknown constant, and it holds for any function of the space,
    however inexactly the problem was solved. It allows for the error of quadrature where the source
    jumps inside cells. It neglects round-off, and a feature that falls between all points.

    Args:
        problem: A `PoissonProblem` in the plane, on straight cells, with real κ and c that are
            constant in each cell.
        uh: Its solution.

    Returns:
        An `ErrorBound`, with the bound and each cell's share of it.

    Raises:
        ValueError: If the guarantee does not cover the problem. Use `estimate_error` then.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        exact = lambda x: np.sin(x[0]) * np.exp(x[1])
        V = cr.functionspace(square, 2)
        problem = cr.PoissonProblem(V, 0.0, bcs=[cr.dirichletbc(exact, V)])
        uh = problem.solve()
        ratio = cr.error_bound(problem, uh).total / cr.errornorm(exact, uh, "H1")
        print(1 <= ratio < 1.5)  # True
    """
    data = solved_data(problem, uh)
    layout, mesh = data.layout, data.mesh
    if not geometry.is_affine(mesh):
        raise NoBoundError("the cells are curved")
    diffusivity, reaction, _ = data.coefficients()
    energy = Energy.of(
        mesh, _by_cell(data.diffusivity, diffusivity), _by_cell(data.reaction, reaction)
    )
    traces = [dirichlet.samples(data, component) for component in range(layout.size)]
    space = ContinuousSpace(energy, _reconstruction_degree(layout.degree, energy))
    sources, source_misses, doubts = samples.source_moments(data, space.degree - 1)
    inflows, inflow_misses, on_edges = samples.neumann_moments(data, space.degree - 1)
    doubts = doubts + on_edges[:, layout.facets.of_cell[: layout.facets.owned_cells]].sum(axis=2)

    errors, gains, norms = np.zeros((3, layout.facets.owned_cells))
    size, fixed = parallel.largest(mesh.comm, fields := expansion(uh)), data.parts.fixed
    weights = np.bincount(layout.components)
    for index, equilibration in enumerate(by_component(energy, fixed, space)):
        walls, weight = fixed[index], weights[index]
        held = space.on(walls)
        left_out, distances, fluxes = np.zeros((3, len(errors)))
        for part in samples.real_parts(fields.dtype):
            field, trace, source = (part(a[index]) for a in (fields, traces, sources))
            norms += weight * energy.of_scalars(field, layout.degree)
            start, missed = dirichlet.boundary_values(energy, space, walls, trace, size)
            gap = space.gap(field, energy, start, held)
            distance = energy.of_scalars(space.narrowed(gap, energy, held), space.degree)
            distances += (np.sqrt(distance) + missed) ** 2

            flux = -energy.times(polynomials.gradients(layout.degree) @ field)
            source[: len(field)] -= energy.mass * field
            correction, left, local = equilibration.correction(flux, source, part(inflows[index]))
            before = energy.of_scalars(gap, space.degree) + local
            excess = energy.of_fluxes(equilibration.narrowed(correction, energy.total(distances)))
            fluxes += excess
            left_out += polynomials.squares(left)
            gains += weight * np.maximum(distance + excess - before, 0)
        misses = source_misses[index], inflow_misses[index]
        squares = distances + _residual(energy, fluxes, left_out, *misses) ** 2
        if whole := energy.total(doubts[index]):
            hidden = _hidden_error(energy, equilibration, walls, doubts[index])
            squares += doubts[index] / whole * hidden * (2 * energy.total(squares) ** 0.5 + hidden)
        errors += weight * squares
    total, norm = (energy.total(squares) ** 0.5 for squares in (errors, norms))
    return ErrorBound(total, np.sqrt(errors), np.sqrt(np.abs(errors - gains)), norm)


def _reconstruction_degree(degree: int, energy: Energy) -> int:
    """Return the degree of the continuous functions. On a coarse mesh, more of it costs little."""
    return degree + (2 + degree // 2 if energy.edges.cell_map.size_global <= 200 else 1)


def _rim_points(mesh: Mesh) -> np.ndarray:
    """Return reference points just inside the edges, where any layer that cuts a cell shows."""
    count = _RIM_SAMPLES // (3 * facets_of(mesh).cell_map.size_global)
    # Powers of two keep the compiler idle while the mesh grows.
    parameters = np.linspace(0, 1, 1 + 2 ** int(np.log2(np.clip(count, 1, 256))))
    points = shapes.edge_points(parameters).reshape(-1, 2)
    return points + 1e-5 * (1 - 3 * points)


def _hidden_error(
    energy: Energy, equilibration: Equilibration, walls: np.ndarray, doubts: np.ndarray
) -> float:
    """Return the most that errors of these sizes in the integrals of f can add to the error.

    Unlike what polynomials miss, they act over the whole domain. Any signs give less than a source
    q of these positive integrals does, since |v| has the energy of v. So it is the norm of a flux
    with the divergence q. On a piece without an outlet, v is measured from its mean in one cell,
    which then takes up that flux.
    """
    pieces, sinks = energy.edges.pieces, np.zeros(len(doubts))
    anchors = pieces.anchors(~pieces.touching(walls) & (pieces.sum(energy.mass) == 0))
    sinks[anchors] = pieces.sum(doubts)[pieces.of_cell[anchors]]
    source = np.zeros((shapes.num_functions(equilibration.degree), len(doubts)))
    source[0] = (doubts - sinks) * polynomials.CONSTANT
    flux, left, _ = equilibration.correction(np.zeros((2, 1, len(doubts))), source, 0.0)
    parts = energy.of_fluxes(flux), polynomials.squares(left), 2 * sinks**2
    return energy.total(_residual(energy, *parts, np.zeros(energy.edges.count)) ** 2) ** 0.5


def _by_cell(data: Data, values: np.ndarray) -> np.ndarray:
    """Return the one real value that a coefficient has in each owned cell, or refuse."""
    if not data.is_cellwise_constant:
        values = np.concatenate([values, data.at_points(_rim_points(data.mesh))], axis=1)
    first = values[:, :1].real
    if parallel.anywhere(data.mesh.comm, values.imag.any()):
        raise NoBoundError(f"the {data.name} is complex")
    if parallel.anywhere(data.mesh.comm, (np.abs(values - first) > 1e-14 * np.abs(first)).any()):
        raise NoBoundError(f"the {data.name} is not constant in each cell")
    return first[:, 0].astype(np.float64)


def _residual(
    energy: Energy, flux: np.ndarray, left: np.ndarray, source: np.ndarray, inflow: np.ndarray
) -> np.ndarray:
    """Return by cell a bound of the residual's dual norm.

    Args:
        energy: The norm.
        flux: The square of the norm of σ + κ∇u.
        left: The norm of the polynomial part of f - cu - div σ, which is zero without reaction.
        source: The norm of the rest of f.
        inflow: The norm of the rest of the Neumann data, by edge.
    """
    # The diameter of the cell in the metric κ⁻¹, over √|det J|.
    diameter = np.sqrt(np.einsum("kkc->kc", energy.couplings).max(axis=0) / energy.determinant)
    has_mass = energy.mass > 0
    lightness = np.divide(1, energy.mass, out=np.zeros_like(energy.mass), where=has_mass)
    inside = (np.sqrt(flux) + diameter / np.pi * np.sqrt(source)) ** 2
    trace = 2 * diameter**2 * (1 / np.pi**2 + 1 / np.pi)
    np.minimum(inside, flux + lightness * source, out=inside, where=has_mass)
    np.minimum(trace, 2 * lightness + diameter * np.sqrt(lightness), out=trace, where=has_mass)
    sides = energy.edges.of_cell[: len(flux)]
    return np.sqrt(inside + lightness * left) + np.sqrt(trace) * inflow[sides].sum(axis=1)
