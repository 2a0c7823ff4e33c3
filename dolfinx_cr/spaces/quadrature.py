"""Functions of quadrature elements, which have values at the points of one rule only."""

import functools
import hashlib
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.family import MAX_DEGREE
from dolfinx_cr.upstream.elements import TabulatedElement, blocked_like, scalar_element
from dolfinx_cr.upstream.objects import read_as


def _resolved_degree(points: np.ndarray, weights: np.ndarray) -> int:
    """Return the highest degree whose products a rule integrates exactly, or 0."""
    for degree in range(MAX_DEGREE):
        values = simplices.orthonormal(degree + 1, points)
        if not np.allclose((values * weights) @ values.T, np.eye(len(values)), atol=1e-5):
            return degree
    return MAX_DEGREE


@functools.cache
def _projecting(element: Any) -> Any:
    """Return the element that reads the values at quadrature points as their L2 projection."""
    if element.is_mixed:
        parts = list(map(_projecting, element.sub_elements))
        return element if parts == element.sub_elements else basix.ufl.mixed_element(parts)
    if not element.is_quadrature:
        return element
    scalar = scalar_element(element)
    points, weights = (array.astype(np.float64) for array in scalar.custom_quadrature())
    degree = _resolved_degree(points, weights)
    values = simplices.orthonormal(degree, points)
    projection = np.linalg.solve((values * weights) @ values.T, values * weights)

    def table(derivatives: int, at: np.ndarray) -> np.ndarray:
        kind = basix.PolysetType.standard
        basis = basix.polynomials.tabulate_polynomial_set(
            scalar.cell_type, kind, degree, derivatives, at
        )
        return np.swapaxes(basis, 1, 2) @ projection

    name = f"projection {hashlib.sha256(points.tobytes() + weights.tobytes()).hexdigest()}"
    tabulated = TabulatedElement(
        name, len(points), degree, table, scalar.dtype, scalar.cell_type.name
    )
    return blocked_like(tabulated, element)


def is_projection(element: Any) -> bool:
    """Return whether an element is one through which `polynomial` reads a function."""
    parts = element.sub_elements
    return any(map(is_projection, parts)) if parts else isinstance(element, TabulatedElement)


def polynomial(function: fem.Function) -> fem.Function:
    """Return a function that has values everywhere, and shares the vector of this one.

    For a quadrature element that is the L2 projection by its own rule, on the polynomials whose
    products the rule integrates. Any other function comes back as it is.
    """
    V = function.function_space
    element = _projecting(V.ufl_element())
    if element == V.ufl_element():
        return function
    return fem.Function(read_as(V, element), function.x, function.name)


def with_stored_values(expression: Expr) -> Expr:
    """Return an expression in which each external operator is the function with its values."""
    nodes = unique_pre_traversal(expression)
    stored = {w: w.ref_coefficient for w in nodes if isinstance(w, ufl.ExternalOperator)}
    return ufl.replace(expression, stored) if stored else expression


def with_polynomials(expression: Expr) -> Expr:
    """Return an expression in which `polynomial` has replaced each function."""
    functions = [f for f in extract_coefficients(expression) if isinstance(f, fem.Function)]
    changed = {f: new for f in functions if (new := polynomial(f)) is not f}
    return ufl.replace(expression, changed) if changed else expression
