"""Fewer quadrature points for the terms of a form that need fewer.

FFCx gives all terms of an integral the rule of the one with the highest degree, such as a cubic
reaction. On a straight cell, a term with constant data is a polynomial that a smaller rule
integrates exactly. So the matrix stays the same, and takes less time.
"""

from collections import defaultdict

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.checks import is_cellwise_constant
from ufl.classes import Integral
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_cr.forms.factors import summands


def has_constant_data(term: Expr) -> bool:
    """Return whether all functions and geometric quantities in a term are constant in a cell."""
    kinds = ufl.Coefficient, ufl.classes.GeometricQuantity
    data = (node for node in traverse_unique_terminals(term) if isinstance(node, kinds))
    return all(map(is_cellwise_constant, data))


def _degree(integrand: Expr) -> int:
    return int(estimate_total_polynomial_degree(expand_derivatives(integrand)))


def _split(integrals: list[Integral]) -> list[Integral]:
    """Return integrals over the same cells as two, if the one with constant data is cheaper."""
    terms = [term for integral in integrals for term in summands(integral.integrand())]
    simple = [term for term in terms if has_constant_data(term)]
    others = [term for term in terms if not has_constant_data(term)]
    if not (simple and others):
        return integrals
    parts = [integrals[0].reconstruct(sum(part)) for part in (simple, others)]
    lower, higher = (_degree(part.integrand()) for part in parts)
    if lower >= higher:
        return integrals
    # An integral with other metadata gets a rule of its own.
    return [parts[0].reconstruct(metadata={"has_constant_data": True}), parts[1]]


def with_fewer_points(form: ufl.Form) -> ufl.Form:
    """Return a form on straight cells with those terms in cell integrals of their own."""
    if any(element.has_custom_quadrature for element in extract_elements(form)):
        return form
    kept, by_tag = [], defaultdict(list)
    for integral in form.integrals():
        if integral.integral_type() == "cell" and not integral.metadata():
            by_tag[integral.subdomain_id(), id(integral.subdomain_data())].append(integral)
        else:
            kept.append(integral)
    return ufl.Form(kept + [part for integrals in by_tag.values() for part in _split(integrals)])
