"""Which cells to split, and which to give a higher degree."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import shapes
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import edges_of

#: A marked cell is split if its expansion falls more slowly than this, and else gains a degree.
ROUGH_DECAY = 0.33
#: The same for a cell at a vertex where the gradient peaks, which may be a singular one.
_PEAKED_DECAY = 0.1
#: It peaks if all cells at the vertex are steeper there than at their others by the first factor,
#: or those with most of the error by the second.
_PEAK, _SHARP_PEAK = 1.45, 2.0
#: What a degree is expected to leave of an indicator.
_DEGREE_GAIN = 0.25
#: What a bisection is expected to leave of an indicator, at a singular vertex and elsewhere.
_SINGULAR_GAIN, _REGULAR_GAIN = 2 ** (-1 / 3), 0.3
#: A cell counts as singular once it is this many bisections below the largest.
_SINGULAR_DEPTH = 4
#: What one plan tries to leave of the estimate, with and without singular cells to lead it.
_SINGULAR_REDUCTION, _REGULAR_REDUCTION = 0.28, 0.45
_MOST_ROUNDS = 30
#: The decay is that of this many highest parts. A weak singularity does not show in the low ones.
_FITTED = 5


class Plan(NamedTuple):
    """What happens to each owned cell.

    Attributes:
        degrees: Its next degree.
        bisections: How often it is split. Beyond once, only toward its `corner`.
        corners: Its vertex at which the solution is steepest.
    """

    degrees: np.ndarray
    bisections: np.ndarray
    corners: np.ndarray


def mark_bulk(indicators: np.ndarray, fraction: float, comm: MPI.Comm) -> np.ndarray:
    """Mark the cells with the largest indicators that make up a fraction of the squared estimate.

    Indicators that differ only by round-off are marked together, so symmetric problems stay so.
    """
    squares = indicators**2
    ascending = np.sort(squares)
    tails = np.append(np.cumsum(ascending[::-1])[::-1], 0)
    wanted = fraction * comm.allreduce(tails[0])
    low, high = 0.0, parallel.largest(comm, squares)
    for _ in range(5):
        levels = np.linspace(low, high, 65)
        enough = (parallel.total(comm, tails[np.searchsorted(ascending, levels)]) >= wanted).sum()
        low, high = levels[max(enough - 1, 0)], levels[min(enough, 64)]
    return squares >= low * (1 - 1e-4)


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


def _steepest_corners(
    mesh: Mesh, fields: np.ndarray, top: int, indicators: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the steepest vertex of each cell, and whether the gradient peaks there."""
    edges, cells = edges_of(mesh), np.arange(fields.shape[2])
    slopes = shapes.orthonormal_gradients(top, shapes.VERTICES).swapaxes(1, 2)[:, None] @ fields
    rows = geometry.adjugates(geometry.derivatives(mesh, shapes.VERTICES, cells))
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


def _room(mesh: Mesh, areas: np.ndarray) -> np.ndarray:
    """Return how many more bisections the coordinates of each owned cell have the digits for."""
    numbers = np.finfo(mesh.geometry.x.dtype)
    reach = np.abs(mesh.geometry.x[mesh.geometry.dofmaps[0][: len(areas)]]).max(
        axis=(1, 2), initial=0
    )
    least = np.maximum((1e3 * numbers.eps * reach) ** 2, numbers.tiny**0.4)
    return np.ceil(np.log2(areas / least))


def _sums(comm: MPI.Comm, indicators: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the squared estimate of all cells, and that of the chosen ones."""
    return parallel.total(
        comm, np.array([part @ part for part in (indicators, indicators[chosen])])
    )


def plan(
    mesh: Mesh,
    fields: np.ndarray,
    degrees: np.ndarray,
    indicators: np.ndarray,
    fraction: float,
    max_degree: int,
    enough: float = 1.0,
) -> Plan:
    """Mark cells, and mark again by the indicators to be expected, until those are small enough.

    Args:
        mesh: The mesh.
        fields: The `expansion` of the solution.
        degrees: The degrees of the owned cells.
        indicators: Their indicators.
        fraction: The share of the squared estimate that each round marks.
        max_degree: Cells of this degree are split.
        enough: The factor below which the estimate need not fall. With 1 there is one round.
    """
    comm, top = mesh.comm, round((np.sqrt(8 * fields.shape[1] + 1) - 3) / 2)
    areas = geometry.areas(geometry.edge_vectors(mesh, slice(len(degrees))))
    decay, room = decay_rates(fields, degrees, top), _room(mesh, areas)
    corners, is_agreed = _steepest_corners(mesh, fields, top, indicators)
    # The longer a vertex has drawn the refinement, the further ahead it is trusted to do so.
    depth = np.log2(parallel.largest(comm, areas) / areas)
    is_singular = is_agreed & (depth > _SINGULAR_DEPTH - 0.5)
    limit = np.minimum(np.where(is_singular, depth, 1), room)
    is_rough = decay > np.where(is_agreed, _PEAKED_DECAY, ROUGH_DECAY)
    # Near an extremum the linear part is small, so two parts alone do not show roughness.
    is_rough &= is_agreed | (degrees > 2)
    is_rough = (is_rough | (degrees >= max_degree)) & (room > 0)
    is_singular &= is_rough

    gain = np.where(is_singular, _SINGULAR_GAIN, np.where(is_rough, _REGULAR_GAIN, _DEGREE_GAIN))
    limit, counts = np.where(is_rough, limit, degrees < max_degree), np.zeros_like(degrees)
    expected = indicators.copy()
    whole, singular = _sums(comm, expected, is_singular)
    reduction = _SINGULAR_REDUCTION if singular > whole / 3 else _REGULAR_REDUCTION
    goal = max(enough, reduction) ** 2 * whole
    for _ in range(_MOST_ROUNDS):
        marked = mark_bulk(expected, fraction, comm) & (expected > 0)
        is_free = marked & (counts < limit)
        counts += is_free
        expected[is_free] *= gain[is_free]
        # Once the largest errors wait for a new solution, refining the others would be waste.
        whole, waiting = _sums(comm, expected, counts >= limit)
        if whole <= goal or waiting > fraction * whole:
            break
    return Plan(degrees + counts * ~is_rough, counts * is_rough, corners)
