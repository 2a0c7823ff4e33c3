"""How smooth a solution is in each cell, and at which vertices it may be singular."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of, space_dimension

#: The gradient peaks at a vertex if all its cells are steeper there than at their others by the
#: first factor, or those with most of the error by the second.
_PEAK, _SHARP_PEAK = 1.45, 2.0
#: The decay is that of this many highest parts. A weak singularity does not show in the low ones.
_FITTED = 5


def decay_rates(fields: np.ndarray, degrees: np.ndarray, top: int) -> np.ndarray:
    """Return for each cell the factor by which an `expansion` of degree `top` falls per degree.

    It is fitted to the norms of the highest parts, from degree 1. A cell of degree 1 has nothing to
    fit, and gets 0.
    """
    orders = np.arange(1, top + 1)
    energies = (np.abs(fields) ** 2).sum(axis=0).T
    parts = np.add.reduceat(energies, orders * (orders + 1) // 2, axis=1)
    used = orders <= degrees[:, None]
    # A part may vanish by symmetry, so each counts with all the higher ones.
    tails = np.cumsum((parts * used)[:, ::-1], axis=1)[:, ::-1]
    logarithms = np.log(np.maximum(tails, np.finfo(tails.dtype).tiny)) / 2
    lowest = np.maximum(degrees - _FITTED + 1, 1)[:, None]
    centred = (orders - (degrees[:, None] + lowest) / 2) * (used & (orders >= lowest))
    slopes = (centred * logarithms).sum(axis=1) / np.maximum((centred**2).sum(axis=1), 0.5)
    return np.where(degrees > 1, np.exp(slopes), 0.0)


def steepest_corners(
    mesh: Mesh, fields: np.ndarray, top: int, indicators: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the steepest vertex of each cell, and whether the gradient peaks there.

    On a surface it finds no peak.
    """
    edges, cells = facets_of(mesh), np.arange(fields.shape[2])
    if space_dimension(mesh) > edges.dimension:
        return 0 * cells, np.zeros(len(cells), dtype=bool)
    points = simplices.vertices(edges.dimension)
    slopes = simplices.orthonormal_gradients(top, points).swapaxes(1, 2)[:, None] @ fields
    rows = geometry.adjugates(geometry.derivatives(mesh, points, cells))
    steepness = (np.abs(np.einsum("abcv,asvc->bscv", rows, slopes)) ** 2).sum(axis=(0, 1))
    middle = np.median(steepness, axis=1, keepdims=True)
    # Where stiff and soft cells meet, only some have a peak. But it is sharp, and has the error.
    votes = indicators[:, None] ** 2 * ((steepness > _SHARP_PEAK**2 * middle) - 0.6)
    is_flat = steepness <= _PEAK**2 * middle
    is_low = _SHARP_PEAK**2 * steepness < steepness.max(axis=1, keepdims=True)
    vertices, corners = edges.vertices_of_cell[cells], steepness.argmax(axis=1)
    count = parallel.local_size(edges.vertex_map)
    tallies = [np.bincount(vertices.ravel(), w.ravel(), count) for w in (votes, is_flat, is_low)]
    sums = parallel.summed(edges.vertex_map, np.column_stack(tallies).astype(np.float64))
    support, doubts, vetoes = sums[vertices[cells, corners]].T
    return corners, (doubts == 0) | ((support > 0) & (vetoes == 0))
