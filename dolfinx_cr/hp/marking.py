"""Which cells to split, and which to give a higher degree."""

from itertools import count
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.hp.smoothness import decay_rates, steepest_corners
from dolfinx_cr.mesh import geometry, parallel

#: A marked cell is split if its expansion falls more slowly than this, and else gains a degree.
_ROUGH_DECAY = 0.33
#: The limit for a cell at a vertex where the gradient peaks, which may be a singular one.
_PEAKED_DECAY = 0.1
#: What a degree is expected to leave of an indicator.
_DEGREE_GAIN = 0.25
#: What a bisection is expected to leave of an indicator, at a singular vertex and elsewhere.
_SINGULAR_GAIN, _REGULAR_GAIN = 2 ** (-1 / 3), 0.3
#: A cell counts as singular once it is this many bisections below the largest.
_SINGULAR_DEPTH = 4
#: What one plan tries to leave of the estimate, with and without singular cells to lead it.
_SINGULAR_REDUCTION, _REGULAR_REDUCTION = 0.28, 0.45
_MOST_ROUNDS = 30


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
    """Choose the cells to refine: those with the largest errors, by Dörfler's criterion.

    Indicators that differ only by round-off are marked together, so symmetric problems stay
    symmetric.

    Args:
        indicators: The error of each cell that this rank owns, not squared.
        fraction: The marked cells make up this share of the sum of the squared indicators.
        comm: The ranks that share the mesh.

    Returns:
        An array that is True for each marked cell.

    Example:
        marked = cr.mark_bulk(np.array([1.0, 4.0, 2.0]), 0.5, MPI.COMM_SELF)
        print(marked.tolist())  # [False, True, False]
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


def _room(mesh: Mesh, sizes: np.ndarray) -> np.ndarray:
    """Return how many more bisections the coordinates of each owned cell have the digits for."""
    numbers = np.finfo(mesh.geometry.x.dtype)
    reach = np.abs(mesh.geometry.x[mesh.geometry.dofmaps[0][: len(sizes)]]).max(
        axis=(1, 2), initial=0
    )
    least = np.maximum((1e3 * numbers.eps * reach) ** mesh.topology.dim, numbers.tiny**0.4)
    return np.ceil(np.log2(sizes / least))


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
    comm, dimension = mesh.comm, mesh.topology.dim
    top = next(k for k in count() if simplices.num_polynomials(k, dimension) >= fields.shape[1])
    sizes = geometry.cell_sizes(mesh)
    decay = decay_rates(fields, degrees, top) if dimension == 2 else np.inf
    room = _room(mesh, sizes)
    corners, is_peaked = steepest_corners(mesh, fields, top, indicators)
    # The longer a vertex has drawn the refinement, the further ahead it is trusted to do so.
    depth = np.log2(parallel.largest(comm, sizes) / sizes)
    is_singular = is_peaked & (depth > _SINGULAR_DEPTH - 0.5)
    limit = np.minimum(np.where(is_singular, depth, 1), room)
    is_rough = decay > np.where(is_peaked, _PEAKED_DECAY, _ROUGH_DECAY)
    # Near an extremum the linear part is small, so two parts alone do not show roughness.
    is_rough &= is_peaked | (degrees > 2)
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
