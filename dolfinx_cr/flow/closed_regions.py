"""The parts of a domain that no flow leaves, where the pressure is free up to a constant."""

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.flow.sides import DataOnSides
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import Pieces
from dolfinx_cr.problems.diffusion import require_balance
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.layout import Layout


class ClosedRegions:
    """The pieces into which the facets with a given normal velocity cut the domain.

    Attributes:
        is_open: Whether each facet is a part of the boundary whose normal velocity is free.
        pieces: The connected pieces of the domain.
        closed: Whether the normal velocity is given all around each.
    """

    def __init__(self, layout: Layout, parts: DirichletParts) -> None:
        self._facets = facets = layout.facets
        mesh, dimension = layout.space.mesh, facets.dimension
        bounding = facets.on_boundary | parts.fixed.any(axis=0)
        self._sides = np.flatnonzero(bounding[facets.of_cell[: facets.owned_cells]])
        exactness = layout.degree + (dimension - 1) * mesh.geometry.cmaps[0].degree
        points, weights = simplices.cell_rule(exactness, dimension - 1)
        self._normals = geometry.normals(mesh, self._sides, points) * weights
        self._data = DataOnSides(layout, parts, self._sides, points)

        sizes = np.abs(self._normals).sum(axis=2).T
        crossing = sizes > 1e-9 * sizes.sum(axis=1, keepdims=True)
        indices = facets.of_cell.ravel()[self._sides]
        leaks = indices[(crossing & ~(parts.fixed | parts.slipping).T[indices]).any(axis=1)]
        is_open = parallel.summed(facets.index_map, np.bincount(leaks, minlength=facets.count)) > 0
        self.is_open = is_open & facets.on_boundary
        self.pieces = Pieces(facets, facets.on_boundary | (bounding & ~is_open))
        self.closed = ~self.pieces.touching(self.is_open)

    def require_no_net_flux(self) -> None:
        """Raise on every rank if the data sends a net flux out of a closed piece."""
        if not self.closed.any():
            return
        flux, cells = self._data(), self._sides // self._facets.per_cell
        outflow = (flux * self._normals).sum(axis=0)
        # A tangential velocity has a normal part of round-off, which is no scale for the net flux.
        speed = np.linalg.norm(flux, axis=0) * np.linalg.norm(self._normals, axis=0)
        sums = np.zeros((2, self._facets.owned_cells), dtype=outflow.dtype)
        np.add.at(sums[0], cells, outflow.sum(axis=1))
        np.add.at(sums[1], cells, (np.abs(outflow) + 1e-5 * speed).sum(axis=1))
        require_balance(
            self.pieces.sum(sums[0]) * self.closed,
            self.pieces.sum(sums[1]),
            "The boundary data has a net flux of {net:.3g} out of a closed boundary, which no "
            "incompressible flow has. Balance inflow and outflow, or leave the outflow open.",
        )
