"""Fluxes, and their derivatives with respect to the gradient, as a cell has them on its edges."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms.inside import DEEP, Inside
from dolfinx_cr.spaces.data import components, tensor
from dolfinx_cr.spaces.edge_fields import masked
from dolfinx_cr.spaces.quadrature import with_polynomials


def diffusive_flux(diffusivity: Expr, gradient: Expr) -> Expr:
    """Return κ times a gradient, applied to each component of a vector field."""
    return ufl.dot(gradient, diffusivity.T) if diffusivity.ufl_shape else diffusivity * gradient


def _linearized(flux: Callable[[Expr], Expr], u: Expr, mesh: Mesh) -> Callable[[Expr], Expr]:
    """Return the derivative of a flux with respect to the gradient, taken at the field u."""
    shape = u.ufl_shape

    def placeholder(value_shape: tuple[int, ...]) -> ufl.Coefficient:
        element = basix.ufl.element("DG", "triangle", 2, shape=value_shape)
        return ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))

    value, gradient, direction = map(placeholder, [shape, (*shape, 2), (*shape, 2)])
    result = flux(value)
    if getattr(result, "ufl_shape", None) != (*shape, 2):
        raise ValueError(f"flux must map a field of shape {shape} to one of shape {(*shape, 2)}.")
    result = ufl.replace(expand_derivatives(with_polynomials(result)), {ufl.grad(value): gradient})
    tangent = expand_derivatives(ufl.derivative(result, gradient, direction))
    if isinstance(tangent, ufl.classes.Zero):
        raise ValueError("flux must depend on the gradient of the field that it is given.")
    slope = expand_derivatives(ufl.grad(u))
    return lambda step: ufl.replace(tangent, {value: u, gradient: slope, direction: step})


def _times_normal(jump: Expr, normal: Expr) -> Expr:
    """Return jump ⊗ n, which `ufl.outer` would conjugate."""
    entries = [entry * normal[axis] for entry in components(jump) for axis in range(2)]
    return tensor(entries, (*jump.ufl_shape, 2))


class EdgeFlux:
    """The normal flux of one cell, with the tangent C, its derivative by the gradient.

    Newton's method does not see that C depends on the unknown. That derivative would be multiplied
    by the mismatch with the boundary data, which is large at the first step and then negligible.
    So C reads second functions that share the vectors of the unknown.

    Attributes:
        of_trial: The normal flux of u.
        of_test: C ∇v · n.
        moduli: C (e ⊗ n) · n for the unit tensor e of each entry of the field.
        stiffness: The trace of the moduli, if that may differ between two cells, or else None.
        may_be_infinite: Whether the flux may be infinite or undefined on some edges.
        degree: An estimate of the degree of the flux.
    """

    def __init__(
        self,
        mesh: Mesh,
        u: Expr,
        v: Expr,
        law: Expr | Callable[[Expr], Expr],
        firmness: float,
        has_term: Any = None,
    ) -> None:
        """Build the expressions.

        Args:
            mesh: The mesh.
            u: The trial function or the unknown.
            v: The test function.
            law: κ, or the map from a field to its flux.
            firmness: The factor on the moduli of edges on which they are infinite.
            has_term: An indicator of the edges on which the flux is used, or None for all.
        """
        normal, shape = ufl.FacetNormal(mesh), u.ufl_shape
        if isinstance(law, Expr):
            kappa = expand_derivatives(law)
            flux = diffusive_flux(kappa, ufl.grad(u))

            def derivative(step: Expr) -> Expr:
                return diffusive_flux(kappa, step)
        else:
            derivative = _linearized(law, u, mesh)  # type: ignore[assignment]
            flux = expand_derivatives(with_polynomials(law(u)))
        unknowns = [f for f in extract_coefficients(u) if isinstance(f, fem.Function)]
        frozen = {f: fem.Function(f.function_space, f.x) for f in unknowns}

        def tangent(step: Expr) -> Expr:
            result = derivative(step)
            return ufl.dot(ufl.replace(result, frozen) if frozen else result, normal)

        units = [tensor(row, shape) for row in np.eye(int(np.prod(shape))).tolist()]
        moduli = [tangent(_times_normal(unit, normal)) for unit in units]
        trace = abs(sum(components(column)[index] for index, column in enumerate(moduli)))
        inside = Inside(flux, mesh, [*frozen, *frozen.values()])
        # An edge that carries no term gets values from the bulk of the cell, which are finite.
        depth = None
        if has_term is not None and inside.is_singular:
            depth = ufl.conditional(ufl.gt(has_term, 0.5), inside.round_off, DEEP)
        stiffness, share, excess = inside(trace, evaluated=depth), 1, 1
        if inside.has_conditions or inside.is_singular:
            share, excess = self._limits(inside, trace, stiffness, firmness)

        def own(expression: Expr, factor: Any) -> Expr:
            result = factor * inside(expression, evaluated=depth)
            is_masked = has_term is not None and inside.is_singular_in_unknown
            return masked(has_term, result) if is_masked else result

        self.of_trial = own(ufl.dot(flux, normal), share)
        self.moduli = [own(column, share * excess) for column in moduli]
        self.stiffness = ufl.real(share * stiffness) if inside.may_jump else None
        self.may_be_infinite = inside.is_singular or inside.is_singular_in_unknown
        self.degree: int = estimate_total_polynomial_degree(flux)
        if has_term is not None and inside.is_singular_in_unknown and extract_arguments(v):
            # ufl.system takes no condition around a test function, so the factors are masked.
            slopes = [tensor(row, (*shape, 2)) for row in np.eye(2 * len(units)).tolist()]
            pairs = zip(slopes, components(ufl.grad(v)), strict=True)
            terms = [ufl.conj(own(tangent(unit), share)) * entry for unit, entry in pairs]
            self.of_test = sum(terms[1:], terms[0])
        else:
            self.of_test = ufl.conj(own(tangent(ufl.conj(ufl.grad(v))), share))

    @staticmethod
    def _limits(inside: Inside, trace: Expr, stiffness: Expr, firmness: float) -> tuple[Any, Any]:
        """Return the factor on the flux, and the further one on the penalty.

        The energy of a cell controls its flux only if C is not far larger on the edge than in the
        bulk. It is where an interface cuts a sliver off the cell, and where C is singular. There
        the flux is scaled down to the bulk's. At a singularity that loses nothing, since a finite
        flux needs a vanishing gradient.
        """
        share, excess = ufl.as_ufl(1.0), 1
        stiffness = ufl.real(stiffness)
        if inside.has_conditions:
            bulk = ufl.real(inside(trace, decided=DEEP))
            share = ufl.conditional(ufl.gt(stiffness, bulk), bulk / stiffness, 1.0)
        if inside.is_singular:
            nearby = ufl.real(inside(trace, evaluated=ufl.sqrt(inside.round_off)))
            is_infinite = ufl.gt(stiffness, 1.5 * nearby)
            bulk = ufl.real(inside(trace, DEEP, DEEP))
            share = ufl.conditional(is_infinite, bulk / stiffness, share)
            excess = ufl.conditional(is_infinite, firmness, 1.0)
        return share, excess
