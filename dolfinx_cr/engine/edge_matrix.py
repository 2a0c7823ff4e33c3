"""The symmetric matrix of the edge unknowns, and its block Gauss-Seidel smoother."""

import contextlib

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import kernels
from dolfinx_cr.engine.edge_vectors import EdgeVectors, Entries, add_ghosts, ranges
from dolfinx_cr.engine.interface import Interface
from dolfinx_cr.engine.petsc import WeakContext, from_entries
from dolfinx_cr.mesh import parallel


class EdgeMatrix:
    """A matrix in the format of sweeps.c, with the `mult` of a PETSc Python matrix.

    Each rank holds what its own cells contribute, and the matrix is the sum over the ranks. Ghost
    edges are numbered last, so their rows contain every entry that involves another rank.
    `prepare` moves those entries to an `Interface`.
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
        self._rows = (vectors.owned_edges, vectors.start, counts, columns, values)
        full, single = counts[: vectors.owned_edges].T
        singles = single.sum()
        stored = full @ vectors.sizes[: len(full)].astype(np.int64) + singles
        self._lengths = np.array([full.sum() + singles, stored, blocks.owned])
        self._interface: Interface | None = None

    def add_to_diagonal(self, edges: np.ndarray, first: np.ndarray | float, rest: float) -> None:
        """Add to the diagonal of owned edges: `first` for the bubble, `rest` for the modes."""
        corners, sizes = self._blocks.start[edges], self.vectors.sizes[edges]
        modes = ranges(np.ones_like(edges), sizes - 1)
        self._diagonal[corners] += first
        self._diagonal[corners.repeat(sizes - 1) + modes * (sizes + 1).repeat(sizes - 1)] += rest

    def _lower_entries(self, marked: np.ndarray, remove: bool = False) -> Entries:
        """Return the entries left of the diagonal blocks whose row or column is marked."""
        _, start, counts, columns, values = self._rows
        involved = np.empty(len(counts), dtype=bool)
        arguments = len(counts), start, counts, columns, marked, involved
        size = kernels.call("count_marked", *arguments)
        entries = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int32), np.empty(size)
        kernels.call("list_marked", *arguments, values, remove, *entries)
        return entries

    def _block_entries(self) -> Entries:
        """Return the entries of the owned diagonal blocks."""
        owned = slice(self.vectors.owned_edges)
        first, sizes = self.vectors.start[owned], self.vectors.sizes[owned]
        widths, values = sizes.repeat(sizes), self._diagonal[: self._blocks.owned]
        return ranges(first, sizes).repeat(widths), ranges(first.repeat(sizes), widths), values

    def prepare(self) -> bool:
        """Set up products and sweeps. Return whether all diagonal blocks are positive definite."""
        vectors = self.vectors
        inverse = kernels.zeros(len(self._diagonal))
        self._multiply = kernels.bind("multiply", *self._rows, self._diagonal)
        self._forward = kernels.bind("sweep_forward", *self._rows, inverse)
        self._backward = kernels.bind("sweep_backward", *self._rows, inverse, self._lengths)
        blocks = vectors.owned_edges, vectors.start, self._diagonal, inverse
        failed = kernels.call("invert_blocks", *blocks)
        if vectors.comm.size > 1:
            self._split_off_interface(inverse)
        return not parallel.anywhere(vectors.comm, failed)

    def _split_off_interface(self, inverse: np.ndarray) -> None:
        """Move all that involves an edge with a ghost row on some rank to the interface."""
        vectors, counts = self.vectors, self._rows[2]
        ghosts = slice(vectors.owned_edges, None)
        has_row = np.zeros(len(counts), dtype=np.int32)
        has_row[ghosts] = counts[ghosts].any(axis=1)
        shared = parallel.summed(vectors.edges.index_map, has_row) > 0
        entries = self._lower_entries(shared.repeat(vectors.sizes), remove=True)
        blocks = self._blocks.entries(np.flatnonzero(shared[: vectors.owned_edges]))
        self._interface = Interface(vectors, shared, entries, inverse[blocks])

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._multiply(x.array_r, y.array)
        if self._interface:
            self._interface.add_product(x, y)

    multTranspose = mult

    def smooth_before(self, rhs: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Set x by a forward sweep from zero, and compute its residual."""
        self._forward(rhs.array_r, x.array, residual.array)
        if self._interface:
            self._interface.finish_forward(rhs, x, residual)

    def smooth_after(self, rhs: PETSc.Vec, x: PETSc.Vec, work: PETSc.Vec) -> None:
        """Improve x by a backward sweep."""
        rhs.copy(work)
        interface = self._interface
        with interface.backward(x, work) if interface else contextlib.nullcontext():
            self._backward(x.array, work.array)

    def shell(self) -> PETSc.Mat:
        """Return a PETSc matrix that applies this one, once it is prepared."""
        size = (self.vectors.owned, PETSc.DECIDE)
        return PETSc.Mat().createPython((size, size), WeakContext(self), self.vectors.comm).setUp()

    def assembled(self) -> PETSc.Mat:
        """Return a copy in PETSc's AIJ format, for its own preconditioners."""
        vectors = self.vectors
        numbers, shape = vectors.numbers(), (vectors.owned, vectors.owned)
        lower, blocks = (
            (numbers[rows], numbers[columns], values)
            for rows, columns, values in (
                self._lower_entries(np.ones(len(numbers), dtype=bool)),
                self._block_entries(),
            )
        )
        halves = [lower, self._interface.entries] if self._interface else [lower]
        parts = [blocks, *halves, *((columns, rows, values) for rows, columns, values in halves)]
        return from_entries(vectors.comm, shape, *map(np.concatenate, zip(*parts, strict=True)))
