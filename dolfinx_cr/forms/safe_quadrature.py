"""Quadrature for forms with the enriched element.

That element has degree p, and a few functions of a higher degree k. A rule that suits Lagrange
elements of degree p does not see them all, which leaves hourglass modes of no energy. UFL's own
estimate takes every function to have degree k, and so asks for many more points than needed.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.analysis import extract_type, has_type
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.forms import marks
from dolfinx_cr.forms.factors import differentiated, summands, undifferentiated
from dolfinx_cr.forms.fields import enriched_parts
from dolfinx_cr.spaces.quadrature import with_stored_values

_KINDS = "cell", "exterior_facet", "interior_facet"
#: Above this degree, Basix's rules on the tetrahedron have over three times as many points.
_TABULATED = 15
_HOURGLASS = (
    "The quadrature of a cell integral is too coarse for the enriched element, which then has "
    "hourglass modes of no energy. It needs a rule of degree {} or more. {}"
)


class _Degrees(NamedTuple):
    """The highest p and k of the enriched elements in an expression."""

    complete: int
    highest: int

    @property
    def stiffness(self) -> int:
        """The lowest degree of a rule that is safe for a product of gradients."""
        return min(self.highest + self.complete - 1, 2 * self.highest - 2)

    @property
    def mass(self) -> int:
        """The lowest degree of a rule that is safe for a product of values."""
        return 2 * self.highest


def _enriched(expression: Any) -> list[Expr]:
    functions = extract_type(expression, classes.FormArgument)
    return [w for w in functions if enriched_parts(w.ufl_element())]


def _degrees(functions: list[Expr]) -> _Degrees:
    parts = [part for w in functions for part in enriched_parts(w.ufl_element())]
    complete = max(part.embedded_subdegree for part in parts)
    return _Degrees(complete, max(part.embedded_superdegree for part in parts))


def nominal_degree(element: Any) -> int:
    """Return the highest degree of an element's parts, where an enriched one counts with its p."""
    if element.is_mixed:
        return max(map(nominal_degree, element.sub_elements))
    degree = element.embedded_subdegree if enriched_parts(element) else element.embedded_superdegree
    return int(degree or 0)


def _safe_degree(term: Expr) -> int:
    """Return the lowest degree of a rule under which a term sees all functions."""
    if not (functions := _enriched(term)):
        return 0
    degrees = _degrees(functions)
    is_product = len(functions) > 1 or has_type(term, classes.CoefficientDerivative)
    if undifferentiated(term).isdisjoint(functions):
        return degrees.stiffness
    return degrees.mass if is_product else max(degrees.stiffness, degrees.highest)


def _chosen_degree(term: Expr, domain: ufl.Mesh) -> int | None:
    """Return the degree for a term whose measure names none, or None to leave it to UFL.

    The rule is exact if the solution is a polynomial of degree p, unless UFL's estimate for that
    is far above what convection needs, as it is for functions that are no polynomials.
    """
    if not (functions := _enriched(term)):
        return None
    complete, highest = _degrees(functions)
    stand_ins = {}
    for w in functions:
        cell, own = domain.ufl_cell().cellname, nominal_degree(w.ufl_element())
        element = basix.ufl.element("DG", cell, own, shape=w.ufl_shape)
        stand_ins[w] = ufl.Coefficient(ufl.FunctionSpace(domain, element))
    estimate = estimate_total_polynomial_degree(ufl.replace(expand_derivatives(term), stand_ins))
    nominal = max(map(nominal_degree, extract_elements(term)))
    limit = max(2 * nominal + highest, 2 * highest + 2)
    if domain.topological_dimension == 3:
        limit = min(limit, max(_TABULATED, 2 * nominal))
    degree = max(min(estimate + highest - complete, limit), _safe_degree(term))
    curvature = domain.ufl_coordinate_element().embedded_superdegree - 1
    return int(degree + (domain.topological_dimension - 1) * curvature)


def _fixed_exactness(integral: classes.Integral, wanted: int) -> int | None:
    """Return the degree, up to one that is wanted, of a rule that is given by its points."""
    metadata = integral.metadata()
    elements = extract_elements(with_stored_values(integral.integrand()))
    rules = [element.custom_quadrature() for element in elements if element.has_custom_quadrature]
    if metadata.get("quadrature_rule") == "custom":
        rules.append((metadata["quadrature_points"], metadata["quadrature_weights"]))
    if not rules:
        return 1 if metadata.get("quadrature_rule") == "vertex" else None
    points, weights = map(np.asarray, rules[0])
    # All orthonormal polynomials but the first have the integral zero.
    is_exact = np.abs(simplices.orthonormal(wanted, points) @ weights) < 1e-5
    counts = simplices.num_polynomials(np.arange(1, wanted + 1), points.shape[1])
    return sum(bool(is_exact[1:count].all()) for count in counts)


def require_safe_quadrature(form: ufl.Form) -> None:
    """Raise if a bilinear form, as it is about to be compiled, would have hourglass modes."""
    arguments = form.arguments()
    if len(arguments) < 2 or not all(enriched_parts(w.ufl_element()) for w in arguments):
        return
    degrees = _degrees(list(arguments))
    for integral in form.integrals_by_type("cell"):
        is_stiffness = differentiated(integral.integrand()) & set(arguments)
        needed = degrees.stiffness if is_stiffness else degrees.mass
        given = _fixed_exactness(integral, needed)
        remedy = (
            "Give that degree to the quadrature elements or to the rule. Masses cannot be lumped."
        )
        if given is None:
            given = integral.metadata().get("quadrature_degree", needed)
            remedy = "Name that degree in the measure, or let dolfinx_cr.stabilized raise it."
        if 0 <= given < needed and not marks.is_checked(integral):
            raise ValueError(_HOURGLASS.format(needed, remedy))


def _rule(integral: classes.Integral, degree: int) -> dict[str, Any]:
    """Return the metadata of a rule. Some of Basix's default ones have negative weights."""
    is_solid = (
        integral.integral_type() == "cell" and integral.ufl_domain().topological_dimension == 3
    )
    if is_solid and 0 < degree <= _TABULATED:
        return {"quadrature_degree": degree, "quadrature_rule": "xiao_gimbutas"}
    return {"quadrature_degree": degree}


def _with_safe_degrees(integral: classes.Integral) -> Iterator[classes.Integral]:
    """Yield an integral in parts, each with the degree that its terms need."""
    given = integral.metadata().get("quadrature_degree", -1)
    by_degree = defaultdict(list)
    for term in summands(integral.integrand()):
        if given < 0:
            by_degree[_chosen_degree(term, integral.ufl_domain())].append(term)
        else:
            by_degree[max(given, _safe_degree(term))].append(term)
    for degree, terms in by_degree.items():
        part = integral if len(by_degree) == 1 else integral.reconstruct(sum(terms))
        yield part if degree is None else marks.with_checked_rule(part, _rule(part, degree))


def with_safe_quadrature(form: ufl.Form) -> ufl.Form:
    """Return a form in which each term with the enriched element has a rule that suits it."""
    if not any(enriched_parts(w.ufl_element()) for w in (*form.arguments(), *form.coefficients())):
        return form
    integrals: list[classes.Integral] = []
    for integral in form.integrals():
        is_open = integral.integral_type() in _KINDS and _fixed_exactness(integral, 0) is None
        if is_open and not (marks.is_edge_term(integral) or marks.is_checked(integral)):
            integrals += _with_safe_degrees(integral)
        else:
            integrals.append(integral)
    return ufl.Form(integrals)
