"""Fewer quadrature points for the terms of a form that need fewer.

FFCx gives all terms of an integral the rule of the one with the highest degree, such as a cubic
reaction. On a straight cell, a term with constant data is a polynomial that a smaller rule
integrates exactly. So the matrix stays the same, and takes less time.
"""

import math
from collections import defaultdict

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.checks import is_cellwise_constant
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


def with_exact_rules(form: ufl.Form, even_if_no_smaller: bool) -> ufl.Form:
    """Return a form on straight cells with those terms in cell integrals that name their degree.

    Terms stay where they are if that would lower the degree of the rule for the others.
    """
    if any(element.has_custom_quadrature for element in extract_elements(form)):
        return form
    kept, by_tag = [], defaultdict(list)
    for integral in form.integrals():
        if integral.integral_type() == "cell" and not integral.metadata():
            by_tag[integral.subdomain_id(), id(integral.subdomain_data())].append(integral)
        else:
            kept.append(integral)
    parts = []
    for integrals in by_tag.values():
        terms = [term for integral in integrals for term in summands(integral.integrand())]
        simple = [term for term in terms if has_constant_data(term)]
        parts.append((integrals, simple, [term for term in terms if not has_constant_data(term)]))
    limit = min((_degree(sum(others)) for *_, others in parts if others), default=math.inf)
    for integrals, simple, others in parts:
        degree = _degree(sum(simple)) if simple and (others or even_if_no_smaller) else None
        if degree is None or degree > limit or (degree == limit and not even_if_no_smaller):
            kept += integrals
            continue
        kept.append(integrals[0].reconstruct(sum(simple), metadata={"quadrature_degree": degree}))
        kept += [integrals[0].reconstruct(sum(others))] if others else []
    return ufl.Form(kept)
