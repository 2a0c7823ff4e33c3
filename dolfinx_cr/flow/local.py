"""The velocity as each cell sees it: its own coefficients, and the jumps on its sides.

All terms of a flow but the upwinding are sums of cell matrices over those. The jump of CR(p, q) is
a multiple of L_q. Of the enriched element's jump, only the part of degree p counts here.
"""

import functools

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.reference import reference_cell
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.flow import sides
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout, local_basis, tabulate


class LocalVelocity:
    """The map from the owned unknowns of a space to local arrays, (components, owned cells, size).

    A cell's functions are those of the engine, except in a standard space. Its matrices have the
    component as their fastest index, as the engine's have.

    Attributes:
        layout: The space.
        dimension: The dimension of the cells, and so the number of components.
        cells: The number of owned cells.
        functions: The number of scalar functions of a cell.
        size: That number and the number of jumps.
        width: The size of a cell's matrices.
    """

    def __init__(self, layout: Layout, walls: np.ndarray) -> None:
        """Take the facets on which a jump is the cell's own trace, as it is on the boundary."""
        self.layout, facets, dofmap = layout, layout.facets, layout.space.dofmap
        self.dimension = facets.dimension
        dofs, signs = local_basis(layout.space)
        self.cells, self.functions = dofs.shape[:2]
        transfers = sides.polynomial_transfers(layout.bubble_degree, self.dimension)
        self._modes = transfers.shape[2]
        self.size = self.functions + facets.per_cell * self._modes
        self.width = self.dimension * self.size
        self._across = sides.across(facets, ~walls, transfers)
        self._change = self._own_part()

        block, index_map = dofmap.index_map_bs, dofmap.index_map
        numbers = (parallel.global_numbers(index_map)[:, None] * block + np.arange(block)).ravel()
        columns, values = (a.transpose(2, 0, 1) for a in np.broadcast_arrays(numbers[dofs], signs))
        shape, starts = (dofs.size, index_map.size_local * block), np.arange(dofs.size + 1)
        pick = petsc.from_rows(facets.comm, shape, starts, columns.ravel(), values.ravel())
        self._pick = Sparse(pick)

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        """Return the values of a cell's functions, (points, functions)."""
        layout = self.layout
        if layout.is_standard:
            return tabulate(layout.space, points)
        if layout.is_enriched:
            return tabulate(layout.space, points)[:, self._interior_first]
        reference = reference_cell(layout.degree, layout.degree, layout.bubble_degree)
        return reference.tabulate(points)[0]

    @property
    def _interior_first(self) -> np.ndarray:
        return np.roll(np.arange(self.functions), self.layout.interior_size(self.layout.degree))

    def jump_values(self, points: np.ndarray) -> np.ndarray:
        """Return the functions of the jumps at points of each side, (sides × points, jumps)."""
        modes = simplices.facet_polynomials(self.layout.bubble_degree, points)[-self._modes :]
        return np.kron(np.eye(self.dimension + 1), modes.T)

    def traces(self) -> np.ndarray:
        """Return the functions in `facet_polynomials` up to degree p, (sides, those, functions)."""
        layout = self.layout
        highest = layout.space.ufl_element().embedded_superdegree
        points, weights = simplices.cell_rule(highest + layout.degree, self.dimension - 1)
        polynomials = simplices.facet_polynomials(layout.degree, points)
        values = self.tabulate(sides.all_points(points)).reshape(-1, len(points), self.functions)
        return polynomials * weights / (polynomials**2 @ weights)[:, None] @ values

    def _own_part(self) -> np.ndarray:
        """Return the matrix from the element's coefficients to a cell's own part of its array."""
        layout, change = self.layout, np.eye(self.size, self.functions)
        if layout.is_standard:
            change[self.functions :, -1] = 1
            return change
        if layout.is_enriched:
            change[self.functions :] = np.concatenate(self.traces()[:, -self._modes :])
            return change[:, np.argsort(self._interior_first)]
        bubbles = shapes.num_interior(layout.degree) + layout.degree * shapes.EDGE_VERTICES
        change[self.functions + np.arange(3)[:, None], bubbles] = 1, -1
        if layout.basis == "modal":
            order = reference_cell(layout.degree, layout.degree, layout.bubble_degree).order
            return change[:, np.argsort(order)]
        points = simplices.cell_rule(2 * layout.degree)[0]
        change = change @ np.linalg.lstsq(self.tabulate(points), tabulate(layout.space, points))[0]
        noise = 100 * np.finfo(layout.space.mesh.geometry.x.dtype).eps * np.abs(change).max(axis=0)
        return np.where(np.abs(change) > noise, change, 0)

    def gather(self, velocity: np.ndarray) -> np.ndarray:
        """Return the local array of the owned unknowns."""
        local = self._pick(velocity).reshape(self.dimension, -1, self.functions) @ self._change.T
        for jumps in local[:, :, self.functions :]:
            jumps -= self._across(jumps).reshape(jumps.shape)
        return local

    def scatter(self, loads: np.ndarray) -> np.ndarray:
        """Return the load on the owned unknowns of local ones, which it overwrites."""
        for jumps in loads[:, :, self.functions :]:
            jumps -= self._across.transposed(jumps).reshape(jumps.shape)
        return self._pick.transposed(loads @ self._change)

    def engine_order(self, chunk: slice) -> np.ndarray | None:
        """Return where the engine's rows are in the matrices of some cells, if elsewhere.

        The engine has the functions of the enriched element's facets in their global order.
        """
        layout = self.layout
        if not layout.is_enriched:
            return None
        orders, inside = layout.element.facet_orders, layout.interior_size(layout.degree)
        on_facets = orders[layout.facets.orientation[: self.cells][chunk]]
        on_facets = on_facets + orders.shape[1] * np.arange(self.dimension + 1)[:, None]
        order = np.tile(np.arange(self.functions), (len(on_facets), 1))
        order[:, inside:] = inside + on_facets.reshape(len(order), self.functions - inside)
        order = self.dimension * order[:, :, None] + np.arange(self.dimension)
        return order.reshape(len(order), self.dimension * self.functions)

    @functools.cached_property
    def _matrix(self) -> PETSc.Mat:
        """The matrix of `gather`, whose rows have the component as their fastest index."""
        comm, dimension = self.layout.facets.comm, self.dimension
        first, shape = self.layout.facets.cell_map.local_range[0], (self.cells * self.width,) * 2

        def with_components(rows: np.ndarray) -> np.ndarray:
            return dimension * rows[..., None] + np.arange(dimension)

        _, columns, signs = self._pick.matrix.getValuesCSR()
        targets, sources = np.nonzero(self._change)
        columns, signs = (
            a.reshape(dimension, self.cells, self.functions).transpose(1, 2, 0)[:, sources]
            for a in (columns, signs)
        )
        rows = with_components((first + np.arange(self.cells))[:, None] * self.size + targets)
        entries = rows, columns, signs * self._change[targets, sources, None]
        own = petsc.from_entries(comm, (shape[0], self._pick.matrix.getLocalSize()[1]), *entries)

        jumps = self.size - self.functions
        starts, columns, values = self._across.matrix.getValuesCSR()
        rows = first * jumps + np.arange(len(starts) - 1).repeat(np.diff(starts))
        rows, columns = (
            with_components(n // jumps * self.size + self.functions + n % jumps)
            for n in (rows, columns.astype(np.int64))
        )
        less = petsc.from_entries(comm, shape, rows, columns, values.repeat(dimension))
        own.axpy(-1, less.matMult(own))
        return own

    def rows(self, blocks: np.ndarray) -> PETSc.Mat:
        """Return the matrix on the unknowns that has some rows per cell, (cells, rows, width)."""
        cells, count, width = blocks.shape
        first = self._matrix.getOwnershipRange()[0] + width * np.arange(cells)
        columns = np.broadcast_to(first[:, None, None] + np.arange(width), blocks.shape)
        kept = blocks != 0
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=2))])
        shape = cells * count, cells * width
        local = petsc.from_rows(self.layout.facets.comm, shape, starts, columns[kept], blocks[kept])
        return local.matMult(self._matrix)

    def assemble(self, blocks: np.ndarray) -> PETSc.Mat:
        """Return the sum of cell matrices, (cells, width, width)."""
        return self._matrix.transpose(PETSc.Mat()).matMult(self.rows(blocks))
