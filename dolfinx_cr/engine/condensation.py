"""The diffusion operator on affine cells, with the interior unknowns eliminated.

In the modal basis the jump across an edge is one number, a signed sum of four bubble coefficients.
So the whole form is a sum of cell matrices over each cell's unknowns and its three jumps, and the
interior unknowns can be eliminated cell by cell.
"""

import dataclasses

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine import kernels
from dolfinx_cr.engine.edge_matrix import EdgeMatrix
from dolfinx_cr.engine.edge_vectors import EdgeVectors, add_ghosts, ranges
from dolfinx_cr.engine.reference import ReferenceCell, reference_cell
from dolfinx_cr.forms import penalty
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.layout import Layout


@dataclasses.dataclass
class CellGroup:
    """Owned cells with the same reference cell.

    Attributes:
        cells: Their indices.
        reference: Their basis.
        size: The number of functions and jumps of each.
        factors: The interior columns of their factored matrices, in the format of cells.h.
        lifted: Whether each batch involves a Dirichlet edge.
        schur: The Schur complements of those batches. No others are needed after assembly.
    """

    cells: np.ndarray
    reference: ReferenceCell
    size: int
    factors: np.ndarray
    lifted: np.ndarray
    schur: np.ndarray

    @property
    def arguments(self) -> tuple[np.ndarray | int, ...]:
        """The leading arguments of the kernels that work on loads."""
        sizes = self.reference.interior, self.reference.degree, self.size
        return len(self.cells), self.cells, *sizes, self.factors


def _triangle(size: int) -> int:
    """Return the length of the packed lower triangles of a batch."""
    return size * (size + 1) // 2 * kernels.LANES


def has_jumps(layout: Layout, eta: float | None) -> bool:
    """Return whether the form has edge terms."""
    return layout.bubble_degree < layout.degree or eta is not None


def cell_metric(vectors: np.ndarray, diffusivity: np.ndarray) -> np.ndarray:
    """Return G₀₀, G₀₁ and G₁₁ of `ReferenceCell` from the edge vectors, (3, cells)."""
    # The rows of adj J.
    first = vectors[1, 1], -vectors[0, 1]
    second = -vectors[1, 2], vectors[0, 2]

    def product(a: tuple[np.ndarray, ...], b: tuple[np.ndarray, ...]) -> np.ndarray:
        if diffusivity.ndim == 1:
            return diffusivity * (a[0] * b[0] + a[1] * b[1])
        return np.einsum("ic,cij,jc->c", a, diffusivity, b)

    metric = np.array([product(first, first), product(first, second), product(second, second)])
    return metric / (2 * geometry.areas(vectors))


class CondensedOperator:
    """The operator -div(κ∇u) + cu of one scalar component, on its edge unknowns.

    Attributes:
        layout: The space.
        fixed: Whether each edge has Dirichlet data. Their rows are those of the identity.
        jumps: The number of jumps of a cell, 3 or 0.
        connectivity: The arrays that the kernels take as MESH_PARAMETERS.
        vectors: The layout of edge vectors.
        fixed_entries: The positions of the Dirichlet unknowns in them.
        areas: The areas of the owned cells.
        weights: What multiplies `ReferenceCell.rows` in each owned cell, (1 + jumps, 4, cells).
        shares: The weight ω of each edge.
        groups: The owned cells by degree.
        matrix: The Schur complement.
    """

    def __init__(
        self,
        layout: Layout,
        fixed: np.ndarray,
        diffusivity: np.ndarray,
        reaction: np.ndarray,
        eta: float | None,
    ) -> None:
        """Condense and assemble, given the coefficients of the owned cells."""
        edges = layout.edges
        kernels.load(edges.comm)
        self.layout, self.fixed = layout, fixed
        self.jumps = 3 if has_jumps(layout, eta) else 0
        self.vectors = EdgeVectors(edges, layout.degrees.edges)
        self.fixed_entries = self.vectors.entries(np.flatnonzero(fixed))
        self._outer = self._outer_edges()
        reflection = shapes.reversal(layout.degree, layout.bubble_degree, "modal")[1]
        self.connectivity = (
            edges.of_cell,
            edges.flipped,
            self._outer,
            self.vectors.start,
            reflection,
        )
        self._set_weights(diffusivity, reaction, eta)
        self.matrix = self._assemble(*self._factor())
        self.matrix.add_to_diagonal(np.flatnonzero(fixed[: self.vectors.owned_edges]), 1.0, 1.0)

    def _outer_edges(self) -> np.ndarray:
        """Return for each side the neighbour's edges opposite its start and its end, (cells, 6)."""
        edges = self.layout.edges
        if not self.jumps:
            return np.zeros((edges.owned_cells, 0), dtype=np.int32)
        edges.require_ghosts()
        outer = np.empty((edges.owned_cells, 6), dtype=np.int32)
        sides = edges.of_cell, edges.flipped, edges.side, edges.other_side
        kernels.call("outer_edges", edges.owned_cells, *sides, self.fixed, outer)
        return outer

    def _set_weights(
        self, diffusivity: np.ndarray, reaction: np.ndarray, eta: float | None
    ) -> None:
        layout, edges = self.layout, self.layout.edges
        owned = slice(edges.owned_cells)
        vectors = geometry.edge_vectors(layout.space.mesh, owned)
        self.areas = geometry.areas(vectors)
        self.weights = np.empty((1 + self.jumps, 4, edges.owned_cells))
        self.weights[0, :3] = metric = cell_metric(vectors, diffusivity)
        self.weights[0, 3] = 2 * self.areas * reaction
        shares = np.where(edges.on_boundary, 0.0, penalty.INTERIOR_WEIGHT)
        shares[self.fixed] = penalty.DIRICHLET_WEIGHT
        self.shares = shares
        if not self.jumps:
            return
        # Penalties are linear in 1 / |F|, so all of these are multiplied by |F|.
        nx, ny = shapes.EDGE_NORMALS.T
        stiffnesses = 2 * np.array([nx * nx, 2 * nx * ny, ny * ny]).T @ metric
        sides = edges.of_cell[owned].T
        side_shares = shares[sides]
        first = edges.comm.bcast(diffusivity[:1].sum(axis=0))
        if parallel.anywhere(edges.comm, (diffusivity != first).any()):
            softness = (vectors**2).sum(axis=0) / (stiffnesses * self.areas)
            sums = np.bincount(sides.ravel(), softness.ravel(), edges.count).astype(np.float64)
            sums = parallel.summed(edges.index_map, sums)[sides]
            np.divide(softness, sums, out=side_shares, where=side_shares == penalty.INTERIOR_WEIGHT)
        for k, (share, stiffness) in enumerate(zip(side_shares, stiffnesses, strict=True)):
            if eta is None:
                highest = layout.degrees.highest[owned]
                sigma = penalty.default_penalty(share, highest, layout.bubble_degree, stiffness)
            else:
                sigma = penalty.given_penalty(share, eta, 1.0)
            np.multiply(share, metric, out=self.weights[1 + k, :3])
            self.weights[1 + k, 3] = sigma / (2 * layout.bubble_degree + 1)

    def _lifted_cells(self) -> np.ndarray:
        """Return whether each owned cell involves a Dirichlet edge."""
        edges = self.layout.edges
        involved = np.c_[edges.of_cell[: edges.owned_cells], self._outer]
        lifted = np.zeros(edges.owned_cells, dtype=bool)
        lifted[np.flatnonzero(np.append(self.fixed, False)[involved]) // involved.shape[1]] = True
        return lifted

    def _factor(self) -> tuple[np.ndarray, np.ndarray]:
        """Factor the cell matrices. Return the Schur complements and the position of each."""
        layout, count = self.layout, self.layout.edges.owned_cells
        kinds = layout.degrees.highest[:count] * 32 + layout.degrees.cells[:count]
        # Every rank has every group, because evaluating data for a group may compile code.
        present = parallel.total(layout.edges.comm, np.bincount(kinds, minlength=32 * 32))
        members = {k: np.flatnonzero(kinds == k).astype(np.int32) for k in np.flatnonzero(present)}
        references = {k: reference_cell(*divmod(int(k), 32), layout.bubble_degree) for k in members}
        strides = {k: _triangle(3 * r.degree + self.jumps) for k, r in references.items()}
        batches = {k: -(-len(cells) // kernels.LANES) for k, cells in members.items()}
        storage = kernels.zeros(sum(batches[k] * strides[k] for k in members))
        positions, is_lifted = np.empty(count, dtype=np.int64), self._lifted_cells()
        self.groups, offset = [], 0
        for kind, cells in members.items():
            reference, stride = references[kind], strides[kind]
            size = reference.functions + self.jumps
            factors = kernels.zeros(batches[kind] * (_triangle(size) - stride))
            schur = storage[offset : offset + batches[kind] * stride].reshape(-1, stride)
            counts = len(cells), cells, reference.interior, reference.functions, size
            inputs = reference.rows, self.weights, count
            kernels.call("factor_cells", *counts, *inputs, factors, schur)
            batch, lane = np.divmod(np.arange(len(cells)), kernels.LANES)
            positions[cells] = offset + batch * stride + lane
            lifted = np.zeros(len(schur), dtype=bool)
            lifted[batch[is_lifted[cells]]] = True
            kept = kernels.zeros(lifted.sum() * stride).reshape(-1, stride)
            schur.take(np.flatnonzero(lifted), axis=0, out=kept, mode="clip")
            self.groups.append(CellGroup(cells, reference, size, factors, lifted, kept))
            offset += schur.size
        return storage, positions

    def _assemble(self, storage: np.ndarray, positions: np.ndarray) -> EdgeMatrix:
        edges, degrees = self.layout.edges, self.layout.degrees
        # No cell has more entries below the diagonal blocks than its local matrix over its own
        # unknowns and six outer bubbles. The pages that stay unused are never touched.
        highest = degrees.highest[: edges.owned_cells].astype(np.int64)
        outer = 2 * self.jumps
        spare = self.layout.degree**2 + kernels.PADDING
        columns = kernels.zeros((3 * highest * (1 + outer) + outer**2).sum() + spare, np.int32)
        values = kernels.zeros((3 * highest**2 + 4 * outer * highest + outer**2).sum() + spare)
        diagonal = kernels.zeros((self.vectors.sizes.astype(np.int64) ** 2).sum() + kernels.PADDING)
        counts = np.empty((edges.count, 2), dtype=np.int32)
        cell_sizes = (a.astype(np.int32) for a in (shapes.num_interior(degrees.cells), highest))
        with parallel.collective_errors(edges.comm):
            if kernels.call(
                "assemble_edges",
                *(edges.owned_cells, edges.count, self.jumps, self.layout.degree),
                *(not self.layout.is_variable, *self.connectivity, self.fixed),
                *(storage, positions, *cell_sizes, diagonal, counts, columns, values),
            ):
                raise MemoryError("Out of memory while assembling. Use more ranks or fewer cells.")
        return EdgeMatrix(self.vectors, diagonal, counts, columns, values)

    def condense(self, loads: list[np.ndarray], known: np.ndarray | None, rhs: PETSc.Vec) -> None:
        """Set the right-hand side of the edge unknowns.

        Args:
            loads: For each group the cell loads, (cells, size). They keep what `recover` needs.
            known: An edge vector with the Dirichlet values and zeros elsewhere, or None.
            rhs: A ghosted edge vector for the result, which is zero on the Dirichlet edges.
        """
        with rhs.localForm() as local:
            local.set(0)
            for group, load in zip(self.groups, loads, strict=True):
                arrays = load, group.lifted, group.schur, known, local.array
                kernels.call("condense_loads", *group.arguments, *self.connectivity, *arrays)
            local.array[self.fixed_entries] = 0
        add_ghosts(rhs)

    def recover(self, loads: list[np.ndarray], solution: np.ndarray) -> None:
        """Overwrite condensed loads with the coefficients and jumps of their cells.

        `solution` is the edge vector with its ghost entries.
        """
        for group, load in zip(self.groups, loads, strict=True):
            kernels.call("recover_cells", *group.arguments, *self.connectivity, load, solution)

    def store(self, cells: list[np.ndarray], solution: np.ndarray, target: np.ndarray) -> None:
        """Copy recovered coefficients to one component of a function, a view by block index."""
        layout = self.layout
        dofs = layout.space.dofmap.list
        first = layout.edges.side // 3 * dofs.shape[1] + layout.edges.side % 3 * layout.degree
        target[dofs.ravel()[ranges(first, self.vectors.sizes)]] = solution
        for group, values in zip(self.groups, cells, strict=True):
            count, first = group.reference.interior, 3 * layout.degree
            target[dofs[group.cells, first : first + count]] = values[:, :count]
