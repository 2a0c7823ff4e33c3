"""An H(div) element whose normal components hold one free polynomial per facet."""

import functools

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.custom import create_element
from dolfinx_cr.upstream.elements import NamedElement


@functools.cache
def trace_element(degree: int, dimension: int, dtype: np.dtype) -> NamedElement:
    """Return the element whose unknowns are the normal traces in `facet_polynomials`."""
    points, weights = simplices.cell_rule(2 * degree + 2, dimension)
    projection = simplices.orthonormal(degree + 1, points) * weights
    coordinates = simplices.barycentric(points)
    on_facet, moments = simplices.facet_rule(degree, dimension)
    vertices = simplices.vertices(dimension)
    span, functionals = [], []
    for k, own in enumerate(simplices.facet_vertices(dimension)):
        # A field that points away from a vertex has no flux through the facets at that vertex.
        radial = (points - vertices[k]).T
        projected = (coordinates[own] + coordinates[k] / dimension)[1:].T
        factors = simplices.facet_polynomials(degree, projected)
        span.append((factors[:, None] * radial) @ projection.T)
        tangents = vertices[own[1:]] - vertices[own[0]]
        normal = [np.linalg.det(np.vstack([tangents, axis])) for axis in np.eye(dimension)]
        functionals.append(moments[:, None] * np.array(normal)[:, None])
    created = create_element(
        np.concatenate(span),
        (-1, degree + 1),
        dtype,
        facets=(on_facet, functionals),
        dimension=dimension,
    )
    return NamedElement(created, f"CR facet trace({degree})")
