"""Indicators per cell: how large the error is, and how smooth the solution."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.standard import field
from dolfinx_cr.forms import fluxes
from dolfinx_cr.forms.edge_terms import EdgeTerms, Side
from dolfinx_cr.forms.inside import from_inside
from dolfinx_cr.mesh import geometry
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.data import (
    Data,
    cell_function,
    cell_integrals,
    cell_test_function,
    components,
)
from dolfinx_cr.spaces.edge_fields import indicator
from dolfinx_cr.spaces.transfer import cell_values


def _square(value: Expr) -> Expr:
    return ufl.inner(value, value)


def _flux(data: Diffusion, u: Expr) -> Expr:
    return fluxes.diffusive_flux(data.diffusivity.expression, ufl.grad(u))


def estimate_error(problem: PoissonProblem, uh: fem.Function) -> np.ndarray:
    """Return the residual error indicator η_K of each owned cell.

    The square root of the sum of all η_K² estimates the error in the energy norm. With p the
    degree of the cell K, H = |K| / |F| and h² = |K|,

        η_K² = h² / (4 p² κ) ‖f + div(κ∇u) - cu‖²_K
             + Σ_F ω H / (2 p κ) ‖[κ∇u · n]‖²_F + Σ_F ω p κ / (2 H) ‖[u]‖²_F.

    The weight ω is ½ on interior edges and 1 on the others, where jumps are taken against the data.

    Args:
        problem: The problem that was solved.
        uh: Its solution.
    """
    data = problem.data
    layout, mesh = data.layout, data.mesh
    if not isinstance(uh, fem.Function) or uh.function_space != layout.space:
        raise ValueError("uh must be a Function of the problem's own space.")
    u, test, normal = field(uh), cell_test_function(mesh), ufl.FacetNormal(mesh)
    degree = cell_function(mesh, layout.degrees.cells[: layout.edges.owned_cells])
    kappa = data.diffusivity.expression
    kappa = ufl.tr(kappa) / 2 if kappa.ufl_shape else kappa
    exactness = 2 * layout.degree + 4
    dx, ds, dS = (ufl.Measure(name, domain=mesh)(degree=exactness) for name in ("dx", "ds", "dS"))

    source = Data(data.source.value, mesh, "f", layout.shape, layout.degree + 2).expression
    residual = source + ufl.div(_flux(data, u)) - data.reaction.expression * u
    area = abs(ufl.JacobianDeterminant(mesh)) / 2
    form = area / (4 * degree**2 * kappa) * _square(residual) * ufl.conj(test) * dx

    kappa = from_inside(kappa, mesh)
    stiffness = 2 * degree * kappa * geometry.area_ratio(mesh)
    outflow = ufl.dot(from_inside(_flux(data, u), mesh), normal)
    weighted = ufl.conj(test) / stiffness
    mismatches = zip(
        components(outflow("+") + outflow("-")),
        components(outflow - data.neumann_data()),
        data.parts.fixed[layout.components],
        strict=True,
    )
    for inside, outside, fixed in mismatches:
        free = indicator(mesh, ~fixed)
        form += free("+") * _square(inside) * ufl.avg(weighted) * dS
        form += free * _square(outside) * weighted * ds

    def jump_term(weight: float, side: Side, jump: Expr, _: Expr) -> Expr:
        return weight / 4 * side(stiffness * ufl.conj(test)) * _square(jump)

    form += EdgeTerms(layout, data.bcs).integrate(jump_term, u, u, exactness)
    return np.sqrt(np.abs(cell_integrals(form, mesh)))


def energy_norm(problem: PoissonProblem, uh: fem.Function) -> float:
    """Return the square root of ∫ κ∇u · ∇u + cu², cell by cell."""
    data, u = problem.data, field(uh)
    density = ufl.inner(_flux(data, u), ufl.grad(u)) + data.reaction.expression * _square(u)
    energies = cell_integrals(density * ufl.conj(cell_test_function(data.mesh)) * ufl.dx, data.mesh)
    return float(np.sqrt(data.mesh.comm.allreduce(np.abs(energies).sum())))


def decay_rates(uh: fem.Function, degrees: np.ndarray) -> np.ndarray:
    """Return for each owned cell the factor by which the local expansion falls per degree.

    It is fitted to the norms of the parts of degree 1 to p in the cell's orthonormal polynomials.
    A cell of degree 1 has nothing to fit, and gets 0.
    """
    top = uh.ufl_element().embedded_superdegree
    points, weights = shapes.cell_rule(2 * top)
    expansion = (shapes.orthonormal(top, points) * weights) @ cell_values(uh, points)
    orders = np.arange(1, top + 1)
    energies = (np.abs(expansion) ** 2).sum(axis=2)
    parts = np.add.reduceat(energies, orders * (orders + 1) // 2, axis=1)
    used = orders <= degrees[:, None]
    # A part may vanish by symmetry, so each counts with all the higher ones.
    tails = np.cumsum((parts * used)[:, ::-1], axis=1)[:, ::-1]
    logarithms = np.log(np.maximum(tails, np.finfo(tails.dtype).tiny)) / 2
    centred = (orders - (degrees[:, None] + 1) / 2) * used
    slopes = (centred * logarithms).sum(axis=1) / np.maximum((centred**2).sum(axis=1), 0.5)
    return np.where(degrees > 1, np.exp(slopes), 0.0)
