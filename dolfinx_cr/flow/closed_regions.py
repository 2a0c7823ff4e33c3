"""The parts of a domain that no flow leaves, where the pressure is free up to a constant."""

import numpy as np
from numpy.polynomial import legendre

from dolfinx_cr.elements import shapes
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import Pieces
from dolfinx_cr.problems.diffusion import require_balance
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import scalar_type
from dolfinx_cr.spaces.layout import Layout


def data_on_sides(
    layout: Layout, parts: DirichletParts, sides: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """Return the Dirichlet data at local parameters of sides, (2, sides, points), or zero."""
    edges = layout.facets.of_cell.ravel()[sides]
    moments = np.zeros((2, len(sides), layout.degree + 1), dtype=scalar_type(layout.space.mesh))
    for component in range(2):
        for bc, source, marked in parts.of_component(component):
            rows = np.searchsorted(bc.facets, edges[marked[edges]])
            moments[component, marked[edges]] = bc.trace.moments[rows, :, source]
    moments[:, layout.facets.flipped.ravel()[sides], 1::2] *= -1
    return moments @ legendre.legvander(2 * parameters - 1, layout.degree).T


class ClosedRegions:
    """The pieces into which the edges with a given normal velocity cut the domain.

    Attributes:
        pieces: Those pieces.
        closed: Whether the normal velocity is given all around each.
    """

    def __init__(self, layout: Layout, parts: DirichletParts) -> None:
        self._layout, self._parts = layout, parts
        edges, mesh = layout.facets, layout.space.mesh
        rim = edges.on_boundary | parts.fixed.any(axis=0)
        self._sides = np.flatnonzero(rim[edges.of_cell[: edges.owned_cells]])
        cells, local = np.divmod(self._sides, 3)
        self._parameters, moments = shapes.edge_rule(layout.degree)
        points = shapes.edge_points(self._parameters).reshape(-1, 2)
        maps = geometry.adjugates(geometry.derivatives(mesh, points, cells))
        maps = np.broadcast_to(maps, (2, 2, len(cells), len(points)))
        maps = maps.reshape(2, 2, len(cells), 3, len(points) // 3)[
            :, :, np.arange(len(cells)), local
        ]
        # The outward normals times the quadrature weights, (2, sides, points).
        self._normals = np.einsum("sa,aisp,p->isp", shapes.EDGE_NORMALS[local], maps, moments[0])

        sizes = np.abs(self._normals).sum(axis=2).T
        crossing = sizes > 1e-9 * sizes.sum(axis=1, keepdims=True)
        indices = edges.of_cell.ravel()[self._sides]
        leaks = indices[(crossing & ~parts.fixed.T[indices]).any(axis=1)]
        is_open = parallel.summed(edges.index_map, np.bincount(leaks, minlength=edges.count)) > 0
        self.pieces = Pieces(edges, edges.on_boundary | (rim & ~is_open))
        self.closed = ~self.pieces.touching(is_open & edges.on_boundary)

    def require_no_net_flux(self) -> None:
        """Raise on every rank if the data sends a net flux out of a closed piece."""
        if not self.closed.any():
            return
        flux = data_on_sides(self._layout, self._parts, self._sides, self._parameters)
        outflow = (flux * self._normals).sum(axis=0)
        # A tangential velocity has a normal part of round-off, which is no scale for the net flux.
        speed = np.linalg.norm(flux, axis=0) * np.linalg.norm(self._normals, axis=0)
        sums = np.zeros((2, self._layout.facets.owned_cells), dtype=outflow.dtype)
        np.add.at(sums[0], self._sides // 3, outflow.sum(axis=1))
        np.add.at(sums[1], self._sides // 3, (np.abs(outflow) + 1e-5 * speed).sum(axis=1))
        require_balance(
            self.pieces.sum(sums[0]) * self.closed,
            self.pieces.sum(sums[1]),
            "The boundary data has a net flux of {net:.3g} out of a closed boundary, which no "
            "incompressible flow has. Balance inflow and outflow, or leave the outflow open.",
        )
