"""The edge terms that restore the full order of CR(p, q) for q < p."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.elements.standard import field
from dolfinx_cr.forms import penalty
from dolfinx_cr.forms.coefficients import Diffusivity
from dolfinx_cr.forms.edge_terms import EdgeTerms, Side, unrestricted
from dolfinx_cr.forms.fluxes import EdgeFlux
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import Value, cell_function, components, scalar_type
from dolfinx_cr.spaces.layout import Layout


def checked_fields(layout: Layout, *fields: Expr) -> list[Expr]:
    """Return the fields of trial functions, test functions or functions of a space."""
    results = [field(w) for w in fields]
    for w in results:
        if getattr(w, "ufl_shape", None) != layout.shape:
            raise ValueError(
                f"u and v must be UFL fields of shape {layout.shape}, as the space is. "
                "Of a mixed space, pass W.sub(i) and the matching parts."
            )
    return results


def stabilization(
    V: fem.FunctionSpace,
    u: Expr,
    v: Expr,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    diffusivity: Value = 1,
    flux: Callable[[Expr], Expr] | None = None,
    eta: float | fem.Constant | None = None,
) -> ufl.Form:
    """Return the edge terms to add to a residual form.

    They are the sum over interior and Dirichlet edges of

        ∫ σ [u] [v] - {κ∇u · n} [v] - [u] {κ∇v · n},

    with u - g for [u] on Dirichlet edges, and with a mean {·} that favours the cell with the
    smaller κ. The default σ makes the form coercive on every mesh.

    Args:
        V: The CR space, or the CR part of a mixed space.
        u: The trial function, or the unknown `Function` of a nonlinear problem.
        v: The test function.
        bcs: The Dirichlet conditions of the problem.
        diffusivity: κ, a positive scalar or a symmetric positive definite tensor.
        flux: Maps a field to its flux, such as a stress, and may be nonlinear. It takes the place
            of `diffusivity`: the penalty then follows its derivative with respect to the gradient.
        eta: Sets σ = η / |F|, with no factor κ.

    Returns:
        A form to split with `ufl.system`. Where q = p it is empty, or the penalty alone if `eta`
        is given.
    """
    layout = Layout(V)
    u, v = checked_fields(layout, u, v)
    with parallel.collective_errors(V.mesh.comm):
        penalty.checked_eta(eta)
    kappa = Diffusivity(diffusivity, V.mesh, layout.degree)
    # A diffusivity that depends on the unknown has no meaningful value yet.
    if kappa.is_callable or not set(extract_coefficients(u)) & set(
        extract_coefficients(kappa.value)
    ):
        kappa.checked()
    return edge_form(layout, u, v, bcs, kappa, flux, eta)


def edge_form(
    layout: Layout,
    u: Expr,
    v: Expr,
    bcs: Any,
    kappa: Diffusivity,
    flux: Callable[[Expr], Expr] | None,
    eta: Any,
) -> ufl.Form:
    """Return `stabilization` for checked arguments."""
    mesh = layout.space.mesh
    is_classical = layout.bubble_degree == layout.degree
    if is_classical and eta is None:
        DirichletParts(layout, bcs)  # Wrong conditions are an error at every degree.
        return ufl.Form([])

    # With q = p - 1 the flux that is lost at a singular edge is of full order. Otherwise a stiff
    # penalty has to stand in for it.
    firmness = 1.0 if layout.bubble_degree + 1 >= layout.degree else 1e6
    terms, law = EdgeTerms(layout, bcs), kappa.expression if flux is None else flux
    inner = outer = EdgeFlux(mesh, u, v, law, firmness)
    if inner.may_be_infinite and terms.has_data is not None:
        outer = EdgeFlux(mesh, u, v, law, firmness, terms.has_data)

    is_sharp = flux is None and kappa.is_cellwise_constant and geometry.is_affine(mesh)
    degree = cell_function(mesh, layout.degrees.highest) if layout.is_variable else layout.degree
    if eta is not None and not isinstance(eta, fem.Constant):
        eta = fem.Constant(mesh, np.array(eta, dtype=scalar_type(mesh)))

    def term(weight: Any, side: Side, jump_u: Expr, jump_v: Expr) -> Expr:
        own = outer if side is unrestricted else inner
        if eta is None:
            bubble_degree = layout.bubble_degree if is_sharp else 0
            scale = penalty.default_penalty(1, degree, bubble_degree, geometry.area_ratio(mesh))
            pairs = zip(own.moduli, components(jump_u), strict=True)
            force = [side(scale * column) * entry for column, entry in pairs]
            result = weight * ufl.inner(sum(force[1:], force[0]), jump_v)
        else:
            scale = penalty.given_penalty(1, eta, geometry.edge_length(mesh))
            result = side(scale) * ufl.inner(jump_u, jump_v)
        if not is_classical:
            result -= ufl.inner(side(own.of_trial), jump_v) + ufl.inner(jump_u, side(own.of_test))
        return weight * result

    # The flux times a test function decides the rule. UFL would count the weights and limits too.
    exactness = None if is_sharp else layout.degree + 1 + min(inner.degree, 3 * layout.degree + 3)
    return terms.integrate(term, u, v, exactness, inner.stiffness)
