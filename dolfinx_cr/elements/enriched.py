"""The enriched element: P_p with as few further functions as give it unknowns on facets alone.

Its unknowns on a facet are the values, at the facet's equispaced points of degree p - 1, of the L2
projection on P_(p-1). Those inside are the same with P_(p-2) on the cell. They determine a function
of P_p, but outnumber its dimension. The further functions are orthogonal to P_p, have the degree
`highest_degree`, and are the least in L2 with which the unknowns can take any values.

That space and the basis dual to the unknowns are unique, whatever bases the linear algebra below
happens to return. Saved coefficient vectors depend on that basis, so it must not change.
"""

import functools

import basix
import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.custom import create_element

#: For triangles and tetrahedra, and for p = 1, 2, ..., the lowest degree of polynomials on which
#: the unknowns are independent.
_HIGHEST_DEGREES = {2: (1, *range(3, 12)), 3: (1, 3, 4, 6, 7, 8)}


def max_degree(dimension: int) -> int:
    """Return the highest p."""
    return len(_HIGHEST_DEGREES[dimension])


def highest_degree(degree: int, dimension: int) -> int:
    """Return the highest degree of the functions of the element of degree p."""
    return _HIGHEST_DEGREES[dimension][degree - 1]


def projected_values(degree: int, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix from values at a rule's points to those of the projection on a lattice."""
    at_lattice = simplices.orthonormal(degree, simplices.lattice_points(degree, points.shape[1]))
    return at_lattice.T @ (simplices.orthonormal(degree, points) * weights)


@functools.cache
def facet_functionals(degree: int, dimension: int) -> np.ndarray:
    """Return the matrix from a trace, in `facet_polynomials` up to degree p, to its unknowns."""
    points = simplices.lattice_points(degree - 1, dimension - 1)
    functionals = simplices.facet_polynomials(degree, points).T.copy()
    functionals[:, len(points) :] = 0
    return functionals


@functools.cache
def facet_orders(degree: int, dimension: int) -> np.ndarray:
    """Return for each orientation the local numbers of a facet's functions in the global order."""
    steps = simplices.lattice(degree - 1, dimension - 1)
    seen = steps[:, simplices.permutations(dimension)].swapaxes(0, 1)
    return (steps[:, None] == seen[:, None]).all(axis=3).argmax(axis=2)


@functools.cache
def basix_element(
    degree: int, dimension: int, dtype: np.dtype
) -> basix.finite_element.FiniteElement:
    """Return the element of degree p on the triangle or on the tetrahedron."""
    highest = highest_degree(degree, dimension)
    on_facet, weights = simplices.cell_rule(highest + degree - 1, dimension - 1)
    facet_weights = projected_values(degree - 1, on_facet, weights)
    functionals = [(points, facet_weights) for points in simplices.on_facets(on_facet)[:, 0]]
    interior = None
    if degree > 1:
        inside, weights = simplices.cell_rule(highest + degree - 2, dimension)
        functionals.append((inside, projected_values(degree - 2, inside, weights)))
        interior = inside, functionals[-1][1][:, None]
    # Row i holds unknown i of each orthonormal polynomial.
    unknowns = np.vstack([w @ simplices.orthonormal(highest, x).T for x, w in functionals])
    complete = simplices.num_polynomials(degree, dimension)
    span = np.eye(*unknowns.shape)
    if len(span) > complete:
        # These combinations of the unknowns vanish on P_p. The further functions represent them.
        relations = np.linalg.qr(unknowns[:, :complete], mode="complete")[0][:, complete:]
        span[complete:, complete:] = np.linalg.qr(unknowns[:, complete:].T @ relations)[0].T
    return create_element(
        span[:, None],
        (degree, highest),
        dtype,
        facets=(on_facet, [facet_weights[:, None]] * (dimension + 1)),
        interior=interior,
        dimension=dimension,
    )
