"""The matrix of the facet unknowns, and its block Gauss-Seidel smoother."""

import contextlib
import copy

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors, ranges
from dolfinx_cr.engine.condense.interface import Entries, Interface
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import PADDING, zeros
from dolfinx_cr.engine.petsc import as_reals
from dolfinx_cr.mesh import parallel


class FacetMatrix:
    """A matrix in the format of sweeps.c, with the `mult` of a PETSc Python matrix.

    Each rank holds what its own cells contribute, and the matrix is the sum over the ranks. Ghost
    facets are numbered last, so their rows contain every entry that involves another rank.
    `prepare` moves those entries to an `Interface`.

    Attributes:
        vectors: The layout of its vectors.
        is_symmetric: Whether it is, as a real matrix. For complex numbers that means Hermitian.
    """

    def __init__(
        self,
        kernels: Kernels,
        vectors: FacetVectors,
        diagonal: np.ndarray,
        counts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        has_zeros: bool,
    ) -> None:
        """Take the arrays. `values` has a row for L, and unless it is symmetric one for U.

        With `has_zeros`, the columns that hold only zeros are dropped.
        """
        self._kernels, self.vectors, self.is_symmetric = kernels, vectors, len(values) == 1
        self._counts, sizes = counts, vectors.sizes.astype(np.int64)
        self._blocks = np.concatenate([[0], np.cumsum(sizes**2)])
        self._diagonal = diagonal[: self._blocks[vectors.owned_facets] + PADDING]
        if vectors.comm.size > 1:
            self._add_ghost_blocks(diagonal)
        self._set_rows(columns, values)
        if has_zeros:
            kernels.drop_zero_columns(self._all_rows)
        full, single = counts[: vectors.owned_facets].T
        singles = single.sum()
        stored = full @ sizes[: len(full)] + kernels.components * singles
        self._lengths = np.array([full.sum() + singles, stored, len(self._diagonal) - PADDING])
        self._interface: Interface | None = None
        #: The facets that ranks share, and the entries that `prepare` has moved to the interface.
        self._moved: tuple[np.ndarray, Entries] | None = None

    def _set_rows(self, columns: np.ndarray, values: np.ndarray) -> None:
        self._columns, self._values, counts = columns, values, self._counts
        arrays = {"counts": counts, "columns": columns, "lower": values[0], "upper": values[-1]}
        self._rows, self._all_rows = (
            Struct("Rows", count=count, start=self.vectors.start, **arrays)
            for count in (self.vectors.owned_facets, len(counts))
        )

    def transposed(self) -> "FacetMatrix":
        """Return the transpose of a prepared matrix. It shares all but the diagonal blocks."""
        other, sizes = copy.copy(self), self.vectors.sizes[: self.vectors.owned_facets]
        other._set_rows(self._columns, self._values[::-1])
        size = sizes.repeat(sizes**2)
        row, column = np.divmod(ranges(np.zeros_like(sizes), sizes**2), size)
        mirror = np.arange(len(size)) + (column - row) * (size - 1)
        other._diagonal = np.pad(self._diagonal[mirror], (0, PADDING))
        if self._moved:
            shared, entries = self._moved
            other._moved = shared, entries._replace(lower=entries.upper, upper=entries.lower)
        other.prepare(may_be_negative=True)
        return other

    def _add_ghost_blocks(self, diagonal: np.ndarray) -> None:
        index_map, first = self.vectors.facets.index_map, self._blocks
        ghosts = slice(self.vectors.owned_facets, None)
        sizes, places = np.diff(first)[ghosts], parallel.with_ghosts(index_map, first)[ghosts]
        parts = [ranges(places, sizes), diagonal[first[ghosts][0] : first[-1]]]
        places, values = parallel.exchange(index_map.comm, index_map.owners.repeat(sizes), parts)
        np.add.at(diagonal, places, values)

    def _diagonal_places(self, entries: np.ndarray, facets: np.ndarray) -> np.ndarray:
        within = entries - self.vectors.start[facets]
        return self._blocks[facets] + within * (self.vectors.sizes[facets] + 1)

    def diagonal(self) -> np.ndarray:
        """Return the owned part of the diagonal."""
        sizes = self.vectors.sizes[: self.vectors.owned_facets]
        if len(sizes) and sizes.min() == (size := sizes.max()):
            return self._diagonal[:-PADDING].reshape(-1, size**2)[:, :: size + 1].flatten()
        facets = np.arange(len(sizes)).repeat(sizes)
        return self._diagonal[self._diagonal_places(np.arange(len(facets)), facets)]

    def hold(self, fixed: np.ndarray, is_coupled: bool) -> None:
        """Give marked unknowns the rows and columns of the identity.

        `is_coupled` tells whether they have entries at all.
        """
        entries = np.flatnonzero(fixed[: self.vectors.owned])
        facets = np.searchsorted(self.vectors.start, entries, side="right") - 1
        if is_coupled:
            self._lower_entries(fixed, remove=True)
            sizes, within = self.vectors.sizes[facets], entries - self.vectors.start[facets]
            steps = ranges(np.zeros_like(sizes), sizes)
            corners, within, sizes = (
                a.repeat(sizes) for a in (self._blocks[facets], within, sizes)
            )
            self._diagonal[corners + within * sizes + steps] = 0
            self._diagonal[corners + steps * sizes + within] = 0
        self._diagonal[self._diagonal_places(entries, facets)] = 1

    def _lower_entries(self, marked: np.ndarray, remove: bool = False) -> Entries:
        """Return the entries left of the diagonal blocks whose row or column is marked."""
        involved = np.empty(len(self._counts), dtype=bool)
        count = self._kernels.count_marked(self._all_rows, marked, involved)
        rows, columns, lower = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
        entries = Entries(rows, columns, lower, lower if self.is_symmetric else np.empty(count))
        found = Struct("Entries", **entries._asdict())
        self._kernels.list_marked(self._all_rows, marked, involved, remove, found)
        return entries

    def rows_and_columns(self, facets: np.ndarray) -> PETSc.Mat:
        """Return a matrix that has at least the rows and the columns of some owned facets.

        This is collective, and follows `prepare`.
        """
        vectors, entries = self.vectors, self.vectors.entries(facets)
        marked = np.zeros(vectors.start[-1], dtype=bool)
        marked[entries] = True
        own, numbers = self._lower_entries(marked), vectors.numbers()
        halves = [own._replace(rows=numbers[own.rows], columns=numbers[own.columns])]
        halves += [self._interface.entries] if self._interface else []
        sizes = vectors.sizes[facets]
        lengths, firsts = sizes.repeat(sizes), vectors.start[facets].repeat(sizes)
        places = numbers[ranges(firsts, lengths)], numbers[entries.repeat(lengths)]
        parts = [(*places, self._diagonal[ranges(self._blocks[facets], sizes**2)])]
        for rows, columns, lower, upper in halves:
            parts += [(rows, columns, lower), (columns, rows, upper)]
        arrays = map(np.concatenate, zip(*parts, strict=True))
        return petsc.from_real_entries(vectors.comm, (vectors.owned,) * 2, *arrays)

    def _triangle(self, mirrored: bool) -> scipy.sparse.csr_array:
        """Return this rank's upper triangle of the matrix, or else that of its transpose."""
        size = int(self.vectors.start[-1])
        arguments = self._all_rows, mirrored, self._diagonal, self.vectors.owned_facets
        starts = np.zeros(size + 1, dtype=np.int64)
        self._kernels.transpose_rows(*arguments, starts[1:], None, None)
        np.cumsum(starts, out=starts)
        columns, values = zeros(starts[-1], np.int32), zeros(starts[-1])
        self._kernels.transpose_rows(*arguments, starts.copy(), columns, values)
        starts = starts.astype(np.int32) if len(values) < 2**31 else starts
        return scipy.sparse.csr_array((values, columns, starts), shape=(size, size))

    def prepare(self, may_be_negative: bool = False) -> bool:
        """Set up products and sweeps. Return whether all diagonal blocks have positive pivots.

        With `may_be_negative`, any pivot but zero serves.
        """
        kernels, rows, inverse = self._kernels, self._rows, zeros(len(self._diagonal))
        failed = kernels.invert_blocks(rows, self._diagonal, inverse)
        if parallel.anywhere(self.vectors.comm, failed > may_be_negative):
            return False
        self._multiply = kernels.bind("multiply", rows, self._diagonal)
        self._forward = kernels.bind("sweep_forward", rows, inverse)
        self._backward = kernels.bind("sweep_backward", rows, inverse, self._lengths)
        if self.vectors.comm.size > 1:
            self._split_off_interface(inverse)
        return True

    def _split_off_interface(self, inverse: np.ndarray) -> None:
        """Move all that involves a facet with a ghost row on some rank to the interface."""
        vectors = self.vectors
        if not self._moved:
            has_row = self._counts.any(axis=1).astype(np.int32)
            has_row[: vectors.owned_facets] = 0
            shared = parallel.summed(vectors.facets.index_map, has_row) > 0
            self._moved = shared, self._lower_entries(shared.repeat(vectors.sizes), remove=True)
        shared, entries = self._moved
        facets = np.flatnonzero(shared[: vectors.owned_facets])
        blocks = inverse[ranges(self._blocks[facets], vectors.sizes[facets] ** 2)]
        self._interface = Interface(self._kernels, vectors, shared, entries, blocks)

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._multiply(as_reals(x.array_r), as_reals(y.array))
        if self._interface:
            self._interface.add_product(x, y)

    def smooth_before(self, rhs: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Set x by a forward sweep from zero, and compute its residual."""
        self._forward(as_reals(rhs.array_r), as_reals(x.array), as_reals(residual.array))
        if self._interface:
            self._interface.finish_forward(rhs, x, residual)

    def smooth_after(self, rhs: PETSc.Vec, x: PETSc.Vec, work: PETSc.Vec) -> None:
        """Improve x by a backward sweep."""
        rhs.copy(work)
        interface = self._interface
        with interface.backward(x, work) if interface else contextlib.nullcontext():
            self._backward(as_reals(x.array), as_reals(work.array))

    def assembled(self, is_upper_half: bool = False) -> PETSc.Mat:
        """Return a copy in PETSc's AIJ format, or one of the entries on and above the diagonal."""
        vectors, upper = self.vectors, self._triangle(mirrored=True)
        if is_upper_half and vectors.comm.size == 1:
            return petsc.on_rows(vectors.comm, upper)
        lower = upper if self.is_symmetric else self._triangle(mirrored=False)
        if vectors.comm.size == 1 and petsc.WIDTH == 1:
            lower = lower.T.tocsr()
            lower.data[lower.indptr[1:] - 1] = 0  # Each of its rows ends with the diagonal.
            return petsc.on_rows(vectors.comm, upper + lower)
        numbers, upper, lower = vectors.numbers(), upper.tocoo(), lower.tocoo()
        halves = [Entries(numbers[upper.col], numbers[upper.row], lower.data, upper.data)]
        halves += [self._interface.entries] if self._interface else []
        parts = []
        for rows, columns, left, right in halves:
            if is_upper_half:
                parts.append((np.minimum(rows, columns), np.maximum(rows, columns), right))
            else:
                parts += [
                    (columns, rows, right),
                    (rows, columns, np.where(rows == columns, 0, left)),
                ]
        entries = map(np.concatenate, zip(*parts, strict=True))
        return petsc.from_real_entries(vectors.comm, (vectors.owned,) * 2, *entries)
