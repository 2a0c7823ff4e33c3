"""The loads that go with the reference matrices, cell by cell."""

from collections.abc import Iterator

import numpy as np

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.engine.cells.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.condense.condensation import CellGroup, new_loads
from dolfinx_cr.engine.condense.facet_vectors import facet_vectors
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import Data, batches
from dolfinx_cr.spaces.facet_fields import FacetData


class ReferenceLoads:
    """The loads of the owned cells for one component, in the local direction of their edges.

    Attributes:
        arrays: For each group the loads on the functions and jumps, (cells, size).
        known: An edge vector that holds the Dirichlet values.
    """

    def __init__(self, matrices: ReferenceMatrices, component: int) -> None:
        self._matrices, self._component = matrices, component
        self._vectors = vectors = facet_vectors(matrices.layout)
        self.arrays = new_loads(matrices.groups)
        self.known = np.zeros(vectors.start[-1])

    def add_source(self, source: Data) -> None:
        """Add ∫ f v."""
        for group, array in zip(self._matrices.groups, self.arrays, strict=True):
            points, weights = simplices.cell_rule(source.quadrature_degree(group.reference.degree))
            basis = 2 * weights[:, None] * group.reference.tabulate(points)[0]
            sample = source.cell_sampler(points)
            with parallel.collective_errors(source.mesh.comm):
                for batch in batches(group.cells, len(points)):
                    cells = group.cells[batch]
                    values = sample(cells).reshape(len(cells), len(points), -1)
                    values = self._matrices.layout.by_component(values)
                    values = values[:, :, self._component] * self._matrices.areas[cells, None]
                    array[batch, : basis.shape[1]] += values @ basis

    def _sides(
        self, marked: np.ndarray, moments: np.ndarray, indices: np.ndarray
    ) -> Iterator[tuple[CellGroup, np.ndarray, int, np.ndarray, np.ndarray]]:
        """Visit the marked sides of owned cells, by group and by local edge.

        Yields the group, its loads, the local edge, the rows of the cells, and their `moments`,
        which are given for the sorted edges `indices`, turned to the local direction.
        """
        edges = self._matrices.layout.facets
        for group, array in zip(self._matrices.groups, self.arrays, strict=True):
            orders = np.arange(group.reference.degree + 1)
            for k in range(3):
                rows = np.flatnonzero(marked[edges.of_cell[group.cells, k]])
                cells = group.cells[rows]
                local = moments[np.searchsorted(indices, edges.of_cell[cells, k]), : len(orders)]
                signs = np.where(edges.flipped[cells, k, None], (-1.0) ** orders, 1.0)
                yield group, array, k, rows, local * signs

    def add_neumann(self, flux: FacetData) -> None:
        """Add ∫ h v over boundary edges."""
        layout = self._matrices.layout
        mesh = layout.space.mesh
        for group, array, k, rows, moments in self._sides(
            flux.marked, layout.by_component(flux.moments)[:, :, self._component], flux.indices
        ):
            lengths = np.hypot(*geometry.edge_vectors(mesh, group.cells[rows])[:, k])
            traces = group.reference.traces[k]
            array[rows, : traces.shape[1]] += lengths[:, None] * moments @ traces

    def add_dirichlet(self, parts: DirichletParts) -> None:
        """Set the known values, and add the edge terms for what they miss of the data."""
        layout = self._matrices.layout
        for bc, source, marked in parts.of_component(self._component):
            own = marked[bc.facets]
            facets, given = bc.facets[own], bc.moments[own, :, source]
            # These are the unknowns of the modal basis, whichever the space has.
            functionals = shapes.edge_functionals(layout.degree, layout.bubble_degree, "modal")
            kept = np.arange(layout.degree + 1) <= layout.degrees.facets[facets, None]
            values = (given * kept) @ functionals.T * kept[:, 1:]
            self.known[self._vectors.entries(facets)] = values[kept[:, 1:]]
            if len(self._matrices.weights) == 1:
                continue
            missed = values @ shapes.edge_traces(layout.degree).T - given
            for group, array, k, rows, moments in self._sides(marked, missed, facets):
                weights = self._matrices.weights[1 + k][:, group.cells[rows]]
                fluxes, count = group.reference.fluxes[k], group.reference.functions
                array[rows, :count] += (weights[:3, :, None] * (moments @ fluxes)).sum(axis=0)
                array[rows, count + k] -= weights[3] * moments[:, layout.bubble_degree]
