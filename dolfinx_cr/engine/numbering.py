"""Between a space's own unknowns, in any basis, and the modal ones of the engine."""

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine.condensation import CellGroup, NotCondensable
from dolfinx_cr.engine.edge_vectors import EdgeVectors, ranges
from dolfinx_cr.engine.petsc import WIDTH, as_reals, as_scalars
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.elements import scalar_element


class Numbering:
    """Moves loads to the engine and solutions back.

    A space's array has a row for each owned basis function, and a column for each component. A
    basis differs from the modal one by a fixed matrix on each edge, and one inside each cell.
    """

    def __init__(self, layout: Layout, groups: list[CellGroup]) -> None:
        self._layout, self._groups = layout, groups
        dofs, edges, degree = layout.space.dofmap.list, layout.edges, layout.degree
        owned = slice(edges.index_map.size_local)
        if layout.basis == "modal":
            first = edges.side[owned] // 3 * dofs.shape[1] + edges.side[owned] % 3 * degree
            self._edges = dofs.ravel()[ranges(first, layout.degrees.edges[owned])]
        else:
            self._edges = layout.edge_dofs(np.arange(owned.stop))[:, :, 0].ravel() // layout.size
            functionals = shapes.edge_functionals(degree, layout.bubble_degree, layout.basis)
            self._on_edge = functionals @ shapes.edge_traces(degree)
            element = scalar_element(layout.space.ufl_element()).basix_element
            modal = groups[0].reference.tabulate(element.points)[0]
            self._inside = element.interpolation_matrix[3 * degree :] @ modal
        self._interiors = [
            dofs[group.cells, 3 * degree : 3 * degree + group.reference.interior]
            for group in groups
        ]

    def _by_edge(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self._layout.degree, values.shape[-1])

    def fixed(self, held: np.ndarray, vectors: EdgeVectors) -> np.ndarray:
        """Return which entries of an edge vector are fixed, given which of the space's are held."""
        marks, comm = held[self._edges], vectors.comm
        if parallel.anywhere(comm, any(held[inside].any() for inside in self._interiors)):
            raise NotCondensable("a condition holds unknowns inside cells")
        if self._layout.basis != "modal":
            by_edge = self._by_edge(marks)
            if parallel.anywhere(comm, (by_edge != by_edge[:, :1]).any()):
                raise NotCondensable(
                    "a condition holds single unknowns of a basis that is not modal"
                )
        return vectors.with_ghosts(marks.ravel().repeat(WIDTH)) != 0

    def known(self, values: np.ndarray, vectors: EdgeVectors) -> np.ndarray:
        """Return the edge vector, with its ghosts, of the values of held unknowns."""
        values = values[self._edges]
        if self._layout.basis != "modal":
            values = np.linalg.inv(self._on_edge) @ self._by_edge(values)
        return vectors.with_ghosts(as_reals(values).ravel())

    def split(self, load: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
        """Put the interior part of a load in the arrays of the cells, and return the rest."""
        on_edges, is_modal = load[self._edges], self._layout.basis == "modal"
        for array, dofs in zip(cells, self._interiors, strict=True):
            inside = as_reals(load[dofs] if is_modal else self._inside.T @ load[dofs])
            count = inside.shape[1] * inside.shape[2]
            array[:, :count] = inside.reshape(len(array), count)
        return as_reals(on_edges if is_modal else self._on_edge.T @ self._by_edge(on_edges)).ravel()

    def store(self, cells: list[np.ndarray], edges: np.ndarray, target: np.ndarray) -> None:
        """Write the coefficients of the cells and an edge vector to an array of the space."""
        width, is_modal = target.shape[1], self._layout.basis == "modal"
        values = as_scalars(edges)[: len(self._edges) * width].reshape(-1, width)
        target[self._edges] = (
            values if is_modal else (self._on_edge @ self._by_edge(values)).reshape(-1, width)
        )
        for array, dofs in zip(cells, self._interiors, strict=True):
            local = as_scalars(array).reshape(len(array), array.shape[1] // WIDTH // width, width)
            if is_modal:
                target[dofs] = local[:, : dofs.shape[1]]
            else:
                target[dofs] = self._inside @ local[:, : self._inside.shape[1]]
