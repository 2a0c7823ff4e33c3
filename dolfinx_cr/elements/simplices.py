"""The reference interval, triangle and tetrahedron: their facets, polynomials and quadrature.

Facet k lies opposite vertex k, and lists its vertices by rising local number. The two cells at a
facet agree on another order, that of rising global number. The *orientation* of a facet in a cell
is the number of the permutation that leads from the first order to the second.
"""

import functools
import itertools
import math
from typing import Any

import basix
import numpy as np
from numpy.polynomial import legendre

CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def num_polynomials(degree: Any, dimension: int) -> Any:
    """Return the number of polynomials up to a degree, which may be an array or be -1."""
    return math.prod(degree + k for k in range(1, dimension + 1)) // math.factorial(dimension)


def vertices(dimension: int) -> np.ndarray:
    """Return the vertices of a cell, with shape (vertices, dimension)."""
    return np.eye(dimension + 1)[:, 1:]


def facet_vertices(dimension: int) -> np.ndarray:
    """Return the local vertices of each facet of a cell, with shape (facets, dimension)."""
    return np.array([np.delete(np.arange(dimension + 1), k) for k in range(dimension + 1)])


def normals(dimension: int) -> np.ndarray:
    """Return the outward normal of each facet, with the length that its parametrization gives."""
    return np.vstack([np.ones(dimension), -np.eye(dimension)])


def permutations(dimension: int) -> np.ndarray:
    """Return for each orientation where the vertices of a facet stand in its local order."""
    return np.array(list(itertools.permutations(range(dimension))))


def orientations(numbers: np.ndarray) -> np.ndarray:
    """Return the orientation of the facets of cells, given the global numbers of their vertices."""
    dimension = numbers.shape[1] - 1
    pairs = list(itertools.combinations(range(dimension), 2))

    def code(rows: np.ndarray) -> np.ndarray:
        """Return one bit for each pair of entries in the last axis, set where they descend."""
        return np.sum([(rows[..., i] > rows[..., j]) << n for n, (i, j) in enumerate(pairs)], 0)

    table = np.zeros(2 ** len(pairs), dtype=np.uint8)
    table[code(np.argsort(permutations(dimension)))] = np.arange(math.factorial(dimension))
    return np.ascontiguousarray(table[code(numbers[:, facet_vertices(dimension)])])


def oriented_vertices(dimension: int) -> np.ndarray:
    """Return a facet's local vertices in the global order, (facets, orientations, dimension)."""
    return facet_vertices(dimension)[:, permutations(dimension)]


def barycentric(points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of reference points, with shape (vertices, points)."""
    return np.array([functools.reduce(np.subtract, points.T, 1), *points.T])


def on_facets(points: np.ndarray) -> np.ndarray:
    """Map points of the reference facet to the cell, (facets, orientations, points, dimension)."""
    dimension = points.shape[1] + 1
    corners = vertices(dimension)[oriented_vertices(dimension)]
    return corners[:, :, :1] + points @ (corners[:, :, 1:] - corners[:, :, :1])


def lattice(degree: int, dimension: int) -> np.ndarray:
    """Return the barycentric coordinates, times the degree, of a cell's equispaced points.

    The first reference coordinate varies fastest, and the last one slowest.
    """
    steps = np.array(list(itertools.product(range(degree + 1), repeat=dimension)))[:, ::-1]
    steps = steps[steps.sum(axis=1) <= degree]
    return np.column_stack([degree - steps.sum(axis=1), steps])


def lattice_points(degree: int, dimension: int) -> np.ndarray:
    """Return a cell's equispaced points in reference coordinates, or for degree 0 its centre."""
    if degree == 0:
        return np.full((1, dimension), 1 / (dimension + 1))
    return lattice(degree, dimension)[:, 1:] / degree


def orthonormal(degree: int, points: np.ndarray) -> np.ndarray:
    """Return Basix's orthonormal polynomials, by rising degree, with shape (functions, points)."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    kind, cell = basix.PolynomialType.legendre, CELLS[points.shape[1]]
    return np.asarray(basix.tabulate_polynomials(kind, cell, degree, points))


def orthonormal_gradients(degree: int, points: np.ndarray) -> np.ndarray:
    """Return the gradients of those polynomials, with shape (dimension, functions, points)."""
    points, kind = np.ascontiguousarray(points, dtype=np.float64), basix.PolysetType.standard
    cell = CELLS[points.shape[1]]
    return basix.polynomials.tabulate_polynomial_set(cell, kind, degree, 1, points)[1:]


@functools.cache
def cell_rule(exactness: int, dimension: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of the quadrature rule that FFCx uses for this degree."""
    points, weights = basix.make_quadrature(CELLS[dimension], exactness)
    return np.asarray(points), np.asarray(weights)


def facet_polynomials(degree: int, points: np.ndarray) -> np.ndarray:
    """Return the orthogonal polynomials in which data on a facet is expanded, (those, points).

    The first is 1. On an edge they are the Legendre polynomials.
    """
    if points.shape[1] == 1:
        return legendre.legvander(2 * points[:, 0] - 1, degree).T
    return orthonormal(degree, points) / np.sqrt(2)


def facet_exactness(degree: int, dimension: int) -> int:
    """Return the degree of the rule for data on the facets of an element of some degree.

    On edges it is so high that moments of smooth data reach round-off on coarse meshes too. On
    faces that would take too many points.
    """
    return 2 * degree + (15 if dimension == 2 else 6)


@functools.cache
def facet_rule(degree: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points of the reference facet, and the matrix from values there to coefficients.

    The coefficients are those of the L2 projection on `facet_polynomials`.
    """
    exactness = facet_exactness(degree, dimension)
    if dimension == 2:
        nodes, weights = legendre.leggauss(exactness // 2 + 1)
        moments = legendre.legvander(nodes, degree).T * weights
        return (nodes[:, None] + 1) / 2, moments * (np.arange(degree + 1) + 0.5)[:, None]
    points, weights = cell_rule(exactness, dimension - 1)
    return points, 2 * facet_polynomials(degree, points) * weights
