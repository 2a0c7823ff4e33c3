"""How long and how stretched the cells of a mesh are, judged by their corners.

The stretch of a cell is the square of its length over its thickness, relative to a regular cell. It
is 3 for half a square, about 5 for a sixth of a cube, and 13 and 18 if those are three times as
long as they are high.
"""

import itertools
import weakref
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of


class Shapes(NamedTuple):
    """Measures of the owned cells.

    Attributes:
        squared_lengths: The square of the longest edge.
        stretches: The stretch, but no more than is typical around one of the cell's vertices. So a
            single sliver among fair cells counts as fair, since its neighbours hold it.
    """

    squared_lengths: np.ndarray
    stretches: np.ndarray


_SHAPES: weakref.WeakKeyDictionary[Mesh, tuple[np.ndarray, Shapes]] = weakref.WeakKeyDictionary()


def shapes_of(mesh: Mesh) -> Shapes:
    """Return the measures for the present positions of the nodes. This is collective."""
    is_known = mesh in _SHAPES and np.array_equal(_SHAPES[mesh][0], mesh.geometry.x)
    if parallel.anywhere(mesh.comm, not is_known):
        _SHAPES[mesh] = mesh.geometry.x.copy(), _measured(mesh)
    return _SHAPES[mesh][1]


def owned_corners(mesh: Mesh) -> np.ndarray:
    """Return the vertices of the owned cells, with shape (coordinates, vertices, cells)."""
    corners = geometry.corners_of_cells(mesh)[:, :, : facets_of(mesh).owned_cells]
    return corners.astype(np.float64, copy=False)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return cross products of vectors whose index comes first. In the plane they have one row."""
    pairs = [(1, 2), (2, 0), (0, 1)] if len(a) == 3 else [(0, 1)]
    return np.array([a[i] * b[j] - a[j] * b[i] for i, j in pairs])


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ic,ic->c", vectors, vectors)


@np.errstate(all="ignore")
def _measured(mesh: Mesh) -> Shapes:
    facets, x = facets_of(mesh), owned_corners(mesh)
    dimension = facets.dimension
    edges = [x[:, j] - x[:, i] for i, j in itertools.combinations(range(dimension + 1), 2)]
    squares = np.array([_squares(edge) for edge in edges])
    # The sum of the squared gradients of the barycentric coordinates is `areas` over `volumes`.
    if dimension == 2:
        areas, volumes = squares.sum(axis=0), _squares(_cross(*edges[:2]))
    else:
        normals = [_cross(edges[(k + 1) % 3], edges[(k + 2) % 3]) for k in range(3)]
        areas = sum(map(_squares, normals)) + _squares(normals[0] + normals[1] + normals[2])
        volumes = np.einsum("ic,ic->c", normals[0], edges[0]) ** 2
    # For a cell that is stretched by c along one axis, or squeezed, this is c + 1/c - 2.
    traces = squares.sum(axis=0) * areas / ((dimension + 1) * volumes)
    excess = np.clip(np.nan_to_num((traces - dimension**2) / (dimension - 1)), 0, 1e30)
    logarithms = np.arccosh(1 + excess / 2)

    vertices = facets.vertices_of_cell[: facets.owned_cells].T
    count, places = parallel.local_size(facets.vertex_map), vertices.ravel()
    sums = [np.bincount(places, w, count) for w in (np.tile(logarithms, dimension + 1), None)]
    totals, counts = parallel.summed(facets.vertex_map, np.array(sums, np.float64).T.copy()).T
    typical = (totals / counts)[vertices].max(axis=0)
    return Shapes(squares.max(axis=0), np.exp(np.minimum(logarithms, typical)))
