"""The source and the Neumann data as polynomials on the reference cell, with what those miss.

Arrays start with an axis for the components.
"""

import functools
from collections.abc import Callable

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
#: The source is rough in a cell that holds more than this share of what the polynomials miss.
_ROUGH_SHARE = 2e-3
#: On a mesh this coarse they are all cells, since the first rule may see nothing of a peak.
_FEW_CELLS = 200


@functools.lru_cache(8)
def _tabulated(degree: int, exactness: int) -> np.ndarray:
    return simplices.orthonormal(degree, simplices.cell_rule(exactness)[0])


def source_moments(data: Diffusion, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of |det J| f, and the squared L2 norm of the rest, by owned cell."""
    layout, mesh = data.layout, data.mesh
    owned = np.arange(layout.facets.owned_cells, dtype=np.int32)
    dtype = np.result_type(data.source.dtype, np.float64)
    moments = np.zeros((layout.size, shapes.num_functions(degree), len(owned)), dtype)
    misses = np.zeros((layout.size, len(owned)))

    def project(cells: np.ndarray, exactness: int, degree: int) -> None:
        (points, weights), basis = simplices.cell_rule(exactness), _tabulated(degree, exactness)
        sample = data.source.cell_sampler(points)
        with parallel.collective_errors(mesh.comm):
            for batch in (cells[part] for part in batches(cells, len(points))):
                values = layout.by_component(sample(batch).reshape(len(batch), len(points), -1))
                sizes = np.abs(geometry.determinants(geometry.derivatives(mesh, points, batch)))
                values = values.transpose(2, 0, 1) * sizes
                coefficients = values @ (basis * weights).T
                moments[:, : len(basis), batch] = coefficients.swapaxes(1, 2)
                misses[:, batch] = np.abs(values - coefficients @ basis) ** 2 @ weights

    if data.source.is_cellwise_constant and geometry.is_affine(mesh):
        project(owned, 1, 0)
        return moments, 0 * misses
    if layout.facets.cell_map.size_global > _FEW_CELLS:
        # Few different rules keep the compiler idle while the degree rises.
        project(owned, 2 * degree + 4 + (-2 * degree - 4) % 6, degree)
        rough = misses.sum(axis=0) > _ROUGH_SHARE * mesh.comm.allreduce(misses.sum())
        owned = owned[rough]
    project(owned, max(_FINE_RULE, 2 * degree + 10), degree)
    return moments, misses


def neumann_moments(data: Diffusion, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Legendre coefficients of the inflow per edge, and the L2 norm of the rest.

    Both refer to the parameter of the edge, which runs from 0 to 1 in its global direction.
    """
    layout, edges = data.layout, data.layout.facets
    dtype = np.result_type(data.source.dtype, np.float64)
    moments = np.zeros((layout.size, edges.count, degree + 1), dtype)
    misses = np.zeros((layout.size, edges.count))
    if not data.fluxes:
        return moments, misses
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
    basis = legendre.legvander(2 * parameters - 1, degree).T
    moments[:, chosen] = values @ (basis * weights).T * (2 * np.arange(degree + 1) + 1)
    misses[:, chosen] = np.sqrt(np.abs(values - moments[:, chosen] @ basis) ** 2 @ weights)
    return moments, misses


def real_parts(dtype: np.dtype) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return the functions that split an array into the real arrays that are treated one by one."""
    return [np.real, np.imag] if dtype.kind == "c" else [np.real]
