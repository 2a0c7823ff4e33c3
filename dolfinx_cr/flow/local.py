"""The velocity as each cell sees it: its own coefficients, and the jumps on its three edges.

All terms of a flow but the upwinding are sums of cell matrices over those.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.reference import reference_cell
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import Facets
from dolfinx_cr.spaces.layout import Layout, local_basis, tabulate


def opposite_sides(edges: Facets) -> tuple[np.ndarray, np.ndarray]:
    """Return what lies across each side of the owned cells, as two arrays (cells, 3).

    They hold the global number of the other side, which is negative on the boundary, and whether
    that side runs in the opposite direction.
    """
    own = edges.of_cell[: edges.owned_cells]
    numbers = 3 * edges.cell_map.local_range[0] + np.arange(own.size).reshape(own.shape)
    codes = 2 * (numbers + 1) + edges.flipped[: len(own)]
    sums = np.bincount(own.ravel(), codes.ravel(), edges.count).astype(np.float64)
    others = parallel.summed(edges.index_map, sums)[own].astype(np.int64) - codes
    return others // 2 - 1, others % 2 != codes % 2


class LocalVelocity:
    """The map from the owned unknowns of a space to local arrays, (2, owned cells, size).

    A cell's functions are those of the engine, except in a standard space. Its matrices have the
    component as their fastest index, as the engine's have.

    Attributes:
        layout: The space.
        cells: The number of owned cells.
        functions: The number of scalar functions of a cell.
        size: That number and the three jumps.
    """

    def __init__(self, layout: Layout, walls: np.ndarray) -> None:
        """Take the edges on which a jump is the cell's own trace, as it is on the boundary."""
        self.layout, edges, dofmap = layout, layout.facets, layout.space.dofmap
        dofs, signs = local_basis(layout.space)
        self.cells, self.functions = dofs.shape[:2]
        self.size = self.functions + 3
        block, index_map = dofmap.index_map_bs, dofmap.index_map
        numbers = parallel.global_numbers(index_map)
        columns = (numbers[:, None] * block + np.arange(block)).ravel()[dofs]

        change = self._change()
        targets, sources = np.nonzero(change)
        values = change[targets, sources] * signs[:, sources, 0]
        rows = (edges.cell_map.local_range[0] + np.arange(self.cells))[
            :, None
        ] * self.size + targets
        # A cell's part of a jump counts for its neighbour too, with the sign of L_q there.
        is_jump = targets >= self.functions
        sides = targets[is_jump] - self.functions
        others, is_turned = opposite_sides(edges)
        is_shared = (others >= 0) & ~walls[edges.of_cell[: self.cells]]
        mirrored = np.where(is_shared, others // 3 * self.size + self.functions + others % 3, -1)
        factors = np.where(is_turned, -((-1) ** layout.bubble_degree), -1)
        rows = np.hstack([rows, mirrored[:, sides]])
        values = np.hstack([values, values[:, is_jump] * factors[:, sides]])
        entries = (
            2 * rows[:, :, None] + np.arange(2),
            columns[:, np.concatenate([sources, sources[is_jump]])],
            values[:, :, None].repeat(2, axis=2),
        )
        shape = 2 * self.cells * self.size, index_map.size_local * block
        self._map = Sparse(petsc.from_entries(edges.comm, shape, *entries))

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        """Return the values of a cell's functions, (points, functions)."""
        layout = self.layout
        if layout.is_standard:
            return tabulate(layout.space, points)
        reference = reference_cell(layout.degree, layout.degree, layout.bubble_degree)
        return reference.tabulate(points)[0]

    def _change(self) -> np.ndarray:
        """Return the matrix from the element's coefficients to a cell's own part of its array."""
        layout, change = self.layout, np.eye(self.size, self.functions)
        if layout.is_standard:
            change[self.functions :, -1] = 1
            return change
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
        local = self._map(velocity).reshape(self.cells, self.size, 2)
        return np.ascontiguousarray(local.transpose(2, 0, 1))

    def scatter(self, loads: np.ndarray) -> np.ndarray:
        """Return the load on the owned unknowns of local ones."""
        return self._map.transposed(loads.transpose(1, 2, 0))

    def rows(self, blocks: np.ndarray) -> PETSc.Mat:
        """Return the matrix on the unknowns that has some rows per cell, (cells, rows, 2 size)."""
        cells, count, width = blocks.shape
        first = self._map.matrix.getOwnershipRange()[0] + width * np.arange(cells)
        columns = np.broadcast_to(first[:, None, None] + np.arange(width), blocks.shape)
        kept = blocks != 0
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=2))])
        shape = cells * count, cells * width
        local = petsc.from_rows(self.layout.facets.comm, shape, starts, columns[kept], blocks[kept])
        return local.matMult(self._map.matrix)

    def assemble(self, blocks: np.ndarray) -> PETSc.Mat:
        """Return the sum of cell matrices, (cells, 2 size, 2 size)."""
        return self._map.matrix.transpose(PETSc.Mat()).matMult(self.rows(blocks))
