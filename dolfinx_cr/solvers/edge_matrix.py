"""The symmetric matrix of the edge unknowns, and its block Gauss-Seidel smoother."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr import parallel
from dolfinx_cr.solvers import kernels
from dolfinx_cr.solvers.edge_vectors import (
    EdgeVectors,
    Entries,
    add_ghosts,
    ranges,
    symmetric_matrix,
)
from dolfinx_cr.solvers.interface import Interface
from dolfinx_cr.solvers.petsc import WeakContext


class EdgeMatrix:
    """A matrix in the format of sweeps.c, with the `mult` of a PETSc Python matrix.

    Each rank holds what its own cells contribute, and the matrix is the sum over the ranks. Ghost
    edges are numbered last, so their rows contain every entry that involves another rank.
    """

    def __init__(
        self,
        vectors: EdgeVectors,
        diagonal: np.ndarray,
        counts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
    ) -> None:
        self.vectors = vectors
        self._blocks = blocks = EdgeVectors(vectors.edges, vectors.sizes**2)
        if vectors.comm.size > 1:
            add_ghosts(blocks.create(diagonal[: blocks.start[-1]])[0])
        self._diagonal = diagonal[: blocks.owned + kernels.PADDING]
        # A block row has two runs: one of full columns, and one of columns of height 1.
        heights = np.ones_like(counts)
        heights[:, 0] = vectors.sizes
        self._heights = heights.ravel()
        self._column_start = np.concatenate([[0], np.cumsum(counts)])
        self._value_start = np.concatenate([[0], np.cumsum(counts * heights)])
        self._columns, self._values = columns[: self._column_start[-1]], values
        self._rows = (vectors.owned_edges, vectors.start, counts, columns, values)
        end = 2 * vectors.owned_edges
        self._lengths = np.array([self._column_start[end], self._value_start[end], blocks.owned])
        self._interface: Interface | None = None

    def add_to_diagonal(self, edges: np.ndarray, first: np.ndarray | float, rest: float) -> None:
        """Add to the diagonal of owned edges: `first` for the bubble, `rest` for the modes."""
        corners, sizes = self._blocks.start[edges], self.vectors.sizes[edges]
        modes = ranges(np.ones_like(edges), sizes - 1)
        self._diagonal[corners] += first
        self._diagonal[corners.repeat(sizes - 1) + modes * (sizes + 1).repeat(sizes - 1)] += rest

    def _lower_entries(self, stored: np.ndarray) -> Entries:
        """Return the entries of some stored columns."""
        runs = np.searchsorted(self._column_start, stored, side="right") - 1
        heights = self._heights[runs]
        first = self._value_start[runs] + (stored - self._column_start[runs]) * heights
        rows = ranges(self.vectors.start[runs // 2], heights)
        return rows, self._columns[stored].repeat(heights), self._values[ranges(first, heights)]

    def _block_entries(self, edges: np.ndarray) -> Entries:
        """Return the entries of the diagonal blocks of some owned edges."""
        first, sizes = self.vectors.start[edges], self.vectors.sizes[edges]
        widths = sizes.repeat(sizes)
        values = self._diagonal[self._blocks.entries(edges)]
        return ranges(first, sizes).repeat(widths), ranges(first.repeat(sizes), widths), values

    def prepare(self) -> bool:
        """Set up products and sweeps. Return whether all diagonal blocks are positive definite."""
        vectors = self.vectors
        self._inverse = self._diagonal.copy()
        failed = kernels.call("invert_blocks", vectors.owned_edges, vectors.start, self._inverse)
        if vectors.comm.size > 1:
            self._split_off_interface()
        return not parallel.anywhere(vectors.comm, failed)

    def _split_off_interface(self) -> None:
        vectors = self.vectors
        rows, columns, _ = self._lower_entries(np.arange(self._lengths[0], len(self._columns)))
        touched = np.zeros(len(vectors.sizes), dtype=np.int32)
        touched[np.searchsorted(vectors.start, np.concatenate([rows, columns]), "right") - 1] = 1
        shared = parallel.summed(vectors.edges.index_map, touched) > 0
        own = np.flatnonzero(shared[: vectors.owned_edges])
        self._inverse[self._blocks.entries(own)] = 0
        involved = np.take(shared.repeat(vectors.sizes), self._columns)
        first, last = (self._column_start[2 * np.flatnonzero(shared) + end] for end in (0, 2))
        involved[ranges(first, last - first)] = True
        lower = self._lower_entries(np.flatnonzero(involved))
        self._interface = Interface(vectors, shared, lower, self._block_entries(own))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        kernels.call("multiply", *self._rows, self._diagonal, x.array_r, y.array)
        if self._interface:
            self._interface.add_remote_product(x.array_r, y.array)

    multTranspose = mult

    def smooth_before(self, rhs: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Set x by a forward sweep from zero, and compute its residual."""
        rhs.copy(residual)
        kernels.call("sweep", *self._rows, self._inverse, None, x.array, residual.array)
        if self._interface:
            self._interface.relax_before(x.array, residual.array)

    def smooth_after(self, rhs: PETSc.Vec, x: PETSc.Vec, work: PETSc.Vec) -> None:
        """Improve x by a backward sweep."""
        if self._interface:
            self._interface.relax_after(x.array, rhs.array_r)
        rhs.copy(work)
        kernels.call("sweep", *self._rows, self._inverse, self._lengths, x.array, work.array)

    def shell(self) -> PETSc.Mat:
        """Return a PETSc matrix that applies this one, once it is prepared."""
        size = (self.vectors.owned, PETSc.DECIDE)
        return PETSc.Mat().createPython((size, size), WeakContext(self), self.vectors.comm).setUp()

    def assembled(self) -> PETSc.Mat:
        """Return a copy in PETSc's AIJ format, for its own preconditioners."""
        vectors = self.vectors
        lower = self._lower_entries(np.arange(len(self._columns)))
        blocks = self._block_entries(np.arange(vectors.owned_edges))
        return symmetric_matrix(vectors, lower, blocks)
