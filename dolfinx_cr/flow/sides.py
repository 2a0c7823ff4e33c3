"""Values on the sides of cells: what the neighbour has there, and the Dirichlet data.

Each cell describes a side in its own parametrization, with the vertices in their local order.
"""

import functools

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import Facets
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import scalar_type
from dolfinx_cr.spaces.layout import Layout

#: There are fewer orientations than this.
_ORIENTATIONS = 8


def in_global_order(points: np.ndarray) -> np.ndarray:
    """Return the coordinates that both cells share, (orientations, points, facet dimension)."""
    coordinates = simplices.barycentric(points)[simplices.permutations(points.shape[1] + 1)]
    return coordinates[:, 1:].swapaxes(1, 2)


def all_points(points: np.ndarray) -> np.ndarray:
    """Return points of the reference facet on each side of the reference cell, side by side."""
    return np.concatenate(simplices.on_facets(points)[:, 0])


@functools.cache
def symmetric_rule(exactness: int, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points and weights of a rule on a facet, and the transfers that `across` takes.

    Each orientation only permutes its points.
    """
    points, weights = simplices.cell_rule(exactness, dimension - 1)
    shared = in_global_order(points)
    gaps = np.abs(shared[:, None, :, None] - shared[:, None]).max(axis=4)
    assert (gaps.min(axis=3) < 1e-9).all()
    return points, weights, (gaps < 1e-9).astype(np.float64)


def polynomial_transfers(degree: int, dimension: int) -> np.ndarray:
    """Return the transfers that `across` takes, for the `facet_polynomials` of just one degree."""
    points, weights = simplices.cell_rule(2 * degree, dimension - 1)
    top = slice(simplices.num_polynomials(degree - 1, dimension - 1), None)
    own = simplices.orthonormal(degree, points)[top] * weights
    turns = np.array(
        [simplices.orthonormal(degree, x)[top] @ own.T for x in in_global_order(points)]
    )
    return turns.swapaxes(1, 2)[:, None] @ turns


def across(facets: Facets, is_shared: np.ndarray, transfers: np.ndarray) -> Sparse:
    """Return the map that gives each side the values of the other side of its facet.

    Args:
        facets: The mesh.
        is_shared: Whether each facet joins its cells. The sides of the others get zeros.
        transfers: For the orientations of a side and of the other, the matrix from the values of
            the other to its own, (orientations, orientations, values, values).

    Returns:
        A map on arrays with the shape (owned cells, sides, values).
    """
    own, count = facets.of_cell[: facets.owned_cells].ravel(), transfers.shape[2]
    orientations = facets.orientation[: facets.owned_cells].ravel()
    numbers = facets.per_cell * facets.cell_map.local_range[0] + np.arange(own.size)
    codes = _ORIENTATIONS * numbers + orientations
    sums = parallel.summed(facets.index_map, np.bincount(own, codes, facets.count).astype(float))
    chosen = is_shared[own] & ~facets.on_boundary[own]
    others, turns = np.divmod((sums[own].astype(np.int64) - codes)[chosen], _ORIENTATIONS)
    width = int((np.abs(transfers) > 1e-12).sum(axis=3).max())
    columns = np.sort(np.argsort(-np.abs(transfers))[..., :width])
    values = np.take_along_axis(transfers, columns, axis=3)[orientations[chosen], turns]
    columns = columns[orientations[chosen], turns] + count * others[:, None, None]
    starts = np.concatenate([[0], np.cumsum(width * chosen.repeat(count))])
    shape = (own.size * count,) * 2
    return Sparse(petsc.from_rows(facets.comm, shape, starts, columns.ravel(), values.ravel()))


class DataOnSides:
    """Evaluates the Dirichlet data of a velocity at some points of some sides."""

    def __init__(
        self, layout: Layout, parts: DirichletParts, sides: np.ndarray, points: np.ndarray
    ) -> None:
        self._layout, self._parts = layout, parts
        self._facets = layout.facets.of_cell.ravel()[sides]
        self._orientations = layout.facets.orientation.ravel()[sides]
        self._tables = [
            simplices.facet_polynomials(layout.degree, x) for x in in_global_order(points)
        ]

    def __call__(self) -> np.ndarray:
        """Return the present values, (components, sides, points), and zero where there are none."""
        layout, facets = self._layout, self._facets
        polynomials, points = self._tables[0].shape
        moments = np.zeros((layout.size, len(facets), polynomials), scalar_type(layout.space.mesh))
        for component in range(layout.size):
            for bc, source, marked in self._parts.of_component(component):
                rows = np.searchsorted(bc.facets, facets[marked[facets]])
                moments[component, marked[facets]] = bc.trace.moments[rows, :, source]
        values = np.empty((*moments.shape[:2], points), moments.dtype)
        for orientation, table in enumerate(self._tables):
            chosen = self._orientations == orientation
            values[:, chosen] = moments[:, chosen] @ table
        return values
