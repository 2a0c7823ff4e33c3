"""The source and the Neumann data as polynomials on the reference cell, with what those miss.

Arrays start with an axis for the components.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.spaces.data import batches

#: The points on each boundary edge at which data is read.
EDGE_POINTS = 65
#: The degree of the rule for cells in which the source is rough. It has 961 points.
_FINE_RULE = 60
#: The source is rough in a cell that holds more than the first share of what the polynomials miss,
#: or where the highest degree that the rule allows still misses the second share of that.
_ROUGH_SHARE, _SLOW_DECAY = 2e-3, 1e-2
#: On a mesh this coarse they are all cells, since the first rule may see nothing of a peak.
_FEW_CELLS = 200
#: Let the rule have n points in each direction. Wherever data jumps, the rule's error is below this
#: share of what polynomials of degree 2n/3 miss.
_JUMP_ERROR = 0.4
#: Points just inside the vertices and the middles of the edges, which show a jump that passes the
#: rule's points by. The fine rule overlooks at most the share `_UNSEEN` of a cell in that way.
_RIM = 1e-5 + (1 - 3e-5) * np.array([(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.5), (0.5, 0)])
_UNSEEN = 3e-3


class Moments(NamedTuple):
    """Data in each owned cell, or on each edge.

    Attributes:
        coefficients: Those of its projection.
        misses: The squared L2 norm of the rest, or on an edge the norm itself.
        doubts: How far the quadrature of its integral may be off.
    """

    coefficients: np.ndarray
    misses: np.ndarray
    doubts: np.ndarray


@functools.lru_cache(8)
def _tabulated(degree: int, exactness: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points and weights of a rule followed by the rim, and the polynomials there."""
    points, weights = simplices.cell_rule(exactness)
    points = np.vstack([points, _RIM])
    return points, np.pad(weights, (0, len(_RIM))), simplices.orthonormal(degree, points)


def source_moments(data: Diffusion, degree: int) -> Moments:
    """Return the moments of |det J| f."""
    layout, mesh, count = data.layout, data.mesh, shapes.num_functions(degree)
    owned = np.arange(layout.facets.owned_cells, dtype=np.int32)
    dtype = np.result_type(data.source.dtype, np.float64)
    moments = np.zeros((layout.size, count, len(owned)), dtype)
    # The last three belong to a projection of the highest degree that the rule allows.
    misses, noise, rests = np.zeros((3, layout.size, len(owned)))
    gaps = np.zeros((layout.size, len(owned), len(_RIM)))

    def project(cells: np.ndarray, exactness: int, highest: int) -> None:
        points, weights, basis = _tabulated(highest, exactness)
        sample = data.source.cell_sampler(points)
        with parallel.collective_errors(mesh.comm):
            for batch in (cells[part] for part in batches(cells, len(points))):
                values = layout.by_component(sample(batch).reshape(len(batch), len(points), -1))
                sizes = np.abs(geometry.determinants(geometry.derivatives(mesh, points, batch)))
                values = values.transpose(2, 0, 1) * sizes
                parts = values @ (basis * weights).T
                moments[:, : min(len(basis), count), batch] = parts[..., :count].swapaxes(1, 2)
                left = np.abs(values - parts @ basis)
                rests[:, batch], gaps[:, batch] = left**2 @ weights, left[..., -len(_RIM) :]
                misses[:, batch] = rests[:, batch] + (np.abs(parts[..., count:]) ** 2).sum(axis=2)
                noise[:, batch] = 1e4 * np.finfo(data.source.dtype).eps * np.abs(values).max(axis=2)

    if data.source.is_cellwise_constant and geometry.is_affine(mesh):
        project(owned, 1, 0)
        return Moments(moments, 0 * misses, 0 * misses)
    is_rough = np.ones(len(owned), dtype=bool)
    if layout.facets.cell_map.size_global > _FEW_CELLS:
        # Few different rules keep the compiler idle while the degree rises.
        project(owned, exactness := 2 * degree + 4 + (-2 * degree - 4) % 6, exactness // 2)
        # A polynomial is several times further from smooth data at the rim than inside.
        is_slow = rests + gaps.max(axis=2) ** 2 / 100 > _SLOW_DECAY * misses + noise**2
        is_rough = misses.sum(axis=0) > _ROUGH_SHARE * mesh.comm.allreduce(misses.sum())
        is_rough |= is_slow.any(axis=0)
    highest = max(_FINE_RULE // 3, degree + 5)
    project(owned[is_rough], exactness := max(_FINE_RULE, 2 * highest), highest)
    if parallel.anywhere(mesh.comm, (is_rough & (rests > _SLOW_DECAY * misses + noise**2)).any()):
        # The source jumps, so the first rule may have missed a thin layer in other cells.
        project(owned[~is_rough], exactness, highest)
        is_rough[:] = True
    # A gap at a single point is a singular vertex, or a corner too small to count.
    doubts = _JUMP_ERROR * np.sqrt(rests / 2) + _UNSEEN * np.sort(gaps)[..., -2] / 2
    return Moments(moments, misses, doubts * (is_rough & (doubts > noise)))


def neumann_moments(data: Diffusion, degree: int) -> Moments:
    """Return the Legendre moments of the inflow.

    They refer to the parameter of the edge, which runs from 0 to 1 in its global direction.
    """
    layout, edges = data.layout, data.layout.facets
    dtype = np.result_type(data.source.dtype, np.float64)
    moments = np.zeros((layout.size, edges.count, degree + 1), dtype)
    misses, doubts = np.zeros((2, layout.size, edges.count))
    if not data.fluxes:
        return Moments(moments, misses, doubts)
    parameters, weights = shapes.line_rule(2 * EDGE_POINTS - 1)
    chosen = np.flatnonzero(np.any([flux.marked for flux in data.fluxes], axis=0))
    values = np.zeros((layout.size, len(chosen), EDGE_POINTS), dtype)
    for flux in data.fluxes:
        samples = layout.by_component(flux.sampled(parameters))
        values[:, flux.marked[chosen]] += samples.transpose(2, 0, 1)
    cells, local = np.divmod(edges.side[chosen], 3)
    for k, points in enumerate(shapes.edge_points(parameters)):
        jacobians = geometry.derivatives(data.mesh, points, own := cells[local == k])
        lengths = np.hypot(*np.tensordot(shapes.EDGE_STEPS[k], jacobians, (0, 1)))
        values[:, local == k] *= np.where(edges.flipped[own, k, None], lengths[:, ::-1], lengths)

    def project(degree: int) -> tuple[np.ndarray, np.ndarray]:
        basis = legendre.legvander(2 * parameters - 1, degree).T
        parts = values @ (basis * weights).T * (2 * np.arange(degree + 1) + 1)
        return parts, np.sqrt(np.abs(values - parts @ basis) ** 2 @ weights)

    moments[:, chosen], misses[:, chosen] = project(degree)
    rests = project(2 * EDGE_POINTS // 3)[1]
    noise = 1e4 * np.finfo(data.source.dtype).eps * np.abs(values).max(axis=2)
    doubts[:, chosen] = _JUMP_ERROR * rests * (rests > noise)
    return Moments(moments, misses, doubts)


def real_parts(dtype: np.dtype) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return the functions that split an array into the real arrays that are treated one by one."""
    return [np.real, np.imag] if dtype.kind == "c" else [np.real]
