"""An H(div) element whose normal components hold one free polynomial per edge."""

import functools

import numpy as np
from numpy.polynomial import legendre

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.custom import create_element
from dolfinx_cr.upstream.elements import NamedElement


@functools.cache
def trace_element(degree: int, dtype: np.dtype) -> NamedElement:
    """Return the element whose unknowns are the Legendre coefficients of the normal traces."""
    points, weights = shapes.cell_rule(2 * degree + 2)
    projection = shapes.orthonormal(degree + 1, points) * weights
    coordinates = shapes.barycentric(points)
    parameters, moments = shapes.facet_rule(degree)
    span, functionals = [], []
    for opposite, (first, second) in zip(shapes.VERTICES, shapes.EDGE_VERTICES, strict=True):
        # A field that points away from a vertex has no flux through the edges at that vertex.
        radial = (points - opposite).T
        factors = legendre.legvander(coordinates[second] - coordinates[first], degree).T
        span.append((factors[:, None] * radial) @ projection.T)
        tangent = shapes.VERTICES[second] - shapes.VERTICES[first]
        functionals.append(moments[:, None] * np.array([[-tangent[1]], [tangent[0]]]))
    created = create_element(
        np.concatenate(span), (-1, degree + 1), dtype, edges=(parameters, functionals)
    )
    return NamedElement(created, f"CR edge trace({degree})")
