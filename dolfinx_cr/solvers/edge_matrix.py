"""The symmetric matrix of the edge unknowns, and its block Gauss-Seidel smoother."""

import contextlib

from petsc4py import PETSc

import numpy as np

from dolfinx_cr import parallel
from dolfinx_cr.solvers import kernels
from dolfinx_cr.solvers.edge_vectors import (
    EdgeVectors,
    Entries,
    add_ghosts,
    ranges,
    symmetric_entries,
)
from dolfinx_cr.solvers.interface import Interface
from dolfinx_cr.solvers.petsc import WeakContext, from_entries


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

    def _lower_entries(self, marked: np.ndarray, ghost_rows: bool = False) -> Entries:
        """Return the entries left of the diagonal blocks whose row or column is marked."""
        first, start, counts, columns, values = self._rows
        if ghost_rows:
            columns, values = columns[self._lengths[0] :], values[self._lengths[1] :]
            start, counts = start[first:], counts[first:]
        arguments = len(counts), start, counts, columns, values, marked
        size = kernels.call("marked_entries", *arguments, None, None, None)
        entries = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int32), np.empty(size)
        kernels.call("marked_entries", *arguments, *entries)
        return entries

    def _block_entries(self, edges: np.ndarray) -> Entries:
        """Return the entries of the diagonal blocks of some owned edges."""
        first, sizes = self.vectors.start[edges], self.vectors.sizes[edges]
        widths = sizes.repeat(sizes)
        values = self._diagonal[self._blocks.entries(edges)]
        return ranges(first, sizes).repeat(widths), ranges(first.repeat(sizes), widths), values

    def prepare(self) -> bool:
        """Set up products and sweeps. Return whether all diagonal blocks are positive definite."""
        vectors = self.vectors
        shared = np.zeros(len(vectors.sizes), dtype=bool)
        if vectors.comm.size > 1:
            shared = self._split_off_interface()
        inverse = np.zeros(len(self._diagonal))
        self._multiply = kernels.bind("multiply", *self._rows, self._diagonal)
        self._forward = kernels.bind("sweep_forward", *self._rows, inverse)
        self._backward = kernels.bind("sweep_backward", *self._rows, inverse, self._lengths)
        blocks = shared, self._diagonal, inverse
        failed = kernels.call("invert_blocks", vectors.owned_edges, vectors.start, *blocks)
        return not parallel.anywhere(vectors.comm, failed)

    def _split_off_interface(self) -> np.ndarray:
        """Mark the edges that the cells of a rank other than their owner couple."""
        vectors = self.vectors
        everything = np.ones(vectors.start[-1], dtype=bool)
        remote = self._lower_entries(everything, ghost_rows=True)
        coupled = np.concatenate(remote[:2])
        touched = np.zeros(len(vectors.sizes), dtype=np.int32)
        touched[np.searchsorted(vectors.start, coupled[coupled >= vectors.owned], "right") - 1] = 1
        shared = parallel.summed(vectors.edges.index_map, touched) > 0
        lower = self._lower_entries(shared.repeat(vectors.sizes))
        blocks = self._block_entries(np.flatnonzero(shared[: vectors.owned_edges]))
        self._interface = Interface(vectors, shared, symmetric_entries(lower, blocks), remote)
        return shared

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._multiply(x.array_r, y.array)
        if self._interface:
            self._interface.add_remote_product(x, y)

    multTranspose = mult

    def smooth_before(self, rhs: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Set x by a forward sweep from zero, and compute its residual."""
        self._forward(rhs.array_r, x.array, residual.array)
        if self._interface:
            self._interface.relax_before(rhs, x, residual)

    def smooth_after(self, rhs: PETSc.Vec, x: PETSc.Vec, work: PETSc.Vec) -> None:
        """Improve x by a backward sweep."""
        rhs.copy(work)
        interface = self._interface
        with interface.relaxed_after(x, work) if interface else contextlib.nullcontext():
            self._backward(x.array, work.array)

    def shell(self) -> PETSc.Mat:
        """Return a PETSc matrix that applies this one, once it is prepared."""
        size = (self.vectors.owned, PETSc.DECIDE)
        return PETSc.Mat().createPython((size, size), WeakContext(self), self.vectors.comm).setUp()

    def assembled(self) -> PETSc.Mat:
        """Return a copy in PETSc's AIJ format, for its own preconditioners."""
        vectors = self.vectors
        lower = self._lower_entries(np.ones(vectors.start[-1], dtype=bool))
        blocks = self._block_entries(np.arange(vectors.owned_edges))
        rows, columns, values = symmetric_entries(lower, blocks)
        numbers, shape = vectors.numbers(), (vectors.owned, vectors.owned)
        return from_entries(vectors.comm, shape, numbers[rows], numbers[columns], values)
