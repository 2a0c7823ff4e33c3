"""An operator whose interior unknowns are eliminated, cell by cell.

In the modal basis of CR(p, q) the jump across an edge is one number per component, a signed sum of
four bubble coefficients. So a form whose edge terms all hold a jump is a sum of cell matrices over
each cell's unknowns and its three jumps. A `CellMatrices` supplies those. The enriched element has
no such jumps, and its cell matrices list the functions of each facet in their global order.

With i for the interior unknowns and k for those that are kept, each cell's matrix is factored as
A_ii = L D U, which leaves its Schur complement S = A_kk - A_ki A_ii⁻¹ A_ik. The kept unknowns are
those of the facets, the jumps, and last any that the cell shares in a Lagrange or real field.
"""

import dataclasses
import math
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.family import CRElement
from dolfinx_cr.engine import kernels
from dolfinx_cr.engine.condense.facet_matrix import FacetMatrix
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors, add_ghosts
from dolfinx_cr.engine.condense.hats import HatSpace
from dolfinx_cr.engine.condense.reference import ReferenceCell, reference_cell
from dolfinx_cr.engine.condense.stiff_modes import split_off_stiff_modes
from dolfinx_cr.engine.errors import NOT_FINITE_ADVICE, NotCondensable, SolverError
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import LANES, PADDING, zeros
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout

#: There is no pivoting. An elimination is unstable if it adds this multiple of a row's norm.
GROWTH = 1e4
NO_SPRINGS = np.zeros(0, dtype=np.int32)
_GROUP_FIELDS = "cells", "interior", "modes", "size"


@dataclasses.dataclass
class CellGroup:
    """Owned cells with the same reference cell.

    Attributes:
        cells: The indices of the cells.
        degree: The highest degree of their facets.
        cell_degree: The degree of their interior functions.
        bubble_degree: q.
        modes: The number of scalar functions of a facet.
        size: The number of real unknowns and jumps of each.
        interior: How many of those are eliminated.
    """

    cells: np.ndarray
    degree: int
    cell_degree: int
    bubble_degree: int
    modes: int
    size: int
    interior: int

    @property
    def reference(self) -> ReferenceCell:
        """The modal basis of CR(p, q) for these cells."""
        return reference_cell(self.degree, self.cell_degree, self.bubble_degree)


def cell_groups(layout: Layout, components: int, jumps: int) -> list[CellGroup]:
    """Return the groups. Every rank has them all, because work on one may compile code."""
    count = layout.facets.owned_cells
    kinds = layout.degrees.highest[:count] * 32 + layout.degrees.cells[:count]
    groups = []
    for kind in np.flatnonzero(
        parallel.total(layout.facets.comm, np.bincount(kinds, minlength=1024))
    ):
        degree, cell_degree = divmod(int(kind), 32)
        cells = np.flatnonzero(kinds == kind).astype(np.int32)
        modes = layout.facet_size(degree)
        interior = layout.interior_size(cell_degree) * components
        size = interior + (layout.facets.per_cell * modes + jumps) * components
        degrees = degree, cell_degree, layout.bubble_degree
        groups.append(CellGroup(cells, *degrees, modes, size, interior))
    return groups


def new_loads(groups: list[CellGroup]) -> list[np.ndarray]:
    """Return for each group zero loads on its unknowns and jumps, (cells, size)."""
    return [zeros(len(g.cells) * g.size).reshape(-1, g.size) for g in groups]


class CellMatrices(Protocol):
    """A source of the matrices of the owned cells.

    Attributes:
        layout: The space, or of several CR fields one of the highest degree.
        elements: The scalar element of each real component of the CR fields, in the engine's basis.
        displacements: The first scalar component of each vector field on tetrahedra.
        jumps: The number of jumps of a cell, 3 or 0.
        walls: Whether the jump on each facet is a cell's own trace, as it is on the boundary.
        groups: The cells.
        springs: Those with an integral over a vertex or an edge, which may tie their facets.
        accuracy: How near the matrices are to their operator, apart from a penalty.
        is_penalized: Whether this rank's matrices hold a large penalty on a constraint.
    """

    layout: Layout
    elements: list[CRElement]
    displacements: list[int]
    jumps: int
    walls: np.ndarray
    groups: list[CellGroup]
    springs: np.ndarray
    accuracy: float
    is_penalized: bool

    def reading(self) -> AbstractContextManager[None]:
        """Pack the coefficients, and keep them while `factor` is called. This is collective."""

    def factor(self, kernels: Kernels, index: int, group: Struct, complements: Struct) -> int:
        """Factor the matrices of the group with this index, and return the kernel's status."""


def _triangle(size: int) -> int:
    """Return the length of the packed lower triangles of a batch."""
    return size * (size + 1) // 2 * LANES


def _complements(values: np.ndarray, first: int = 0, transposed: bool = False) -> Struct:
    """Return the structure for one row of Schur complements, or two with their transposes."""
    shift = values.shape[1] * (len(values) - 1)
    if transposed:
        return Struct("Complements", values=values[-1, first:], shift=-shift)
    return Struct("Complements", values=values.ravel()[first:], shift=shift)


def _border(schur: np.ndarray, group: CellGroup, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns from `first` on, of packed Schur complements."""
    kept, shared = np.indices((group.size - group.interior,) * 2)[:, :, first:]
    larger = np.maximum(kept, shared)
    places = larger * (larger + 1) // 2 + np.minimum(kept, shared)
    triangles = schur.reshape(*schur.shape[:2], schur.shape[2] // LANES, LANES).swapaxes(2, 3)

    def entries(is_transposed: np.ndarray) -> np.ndarray:
        values = np.where(is_transposed, triangles[-1][..., places], triangles[0][..., places])
        return values.reshape(-1, *places.shape)[: len(group.cells)]

    return entries(shared < kept), entries(kept < shared)


class CondensedOperator:
    """The Schur complement on the facet unknowns, and the way to it and back.

    Attributes:
        layout: The space.
        kernels: The kernels for its number of components.
        groups: The owned cells by degree.
        displacements: As in the source of the cell matrices.
        springs: Likewise.
        has_jumps: Whether the cells are coupled through them.
        is_penalized: Whether the matrices hold a large penalty on a constraint, on some rank.
        vectors: The layout of facet vectors.
        fixed: Whether each of their entries is fixed. Its row is that of the identity.
        fixed_entries: The positions of those entries.
        connectivity: The structure that leads from cells to facet vectors.
        matrix: The Schur complement.
        stiff_modes: The part of the Schur complement that `matrix` and `hats` leave out, or None.
        hats: The coarse space, with the matrix tested on it.
        borders: For each group, the rows and the columns of the shared unknowns in its Schur
            complements, both with shape (cells, kept unknowns, shared unknowns).
    """

    def __init__(
        self,
        source: CellMatrices,
        vectors: FacetVectors,
        fixed: np.ndarray,
        may_split: bool = False,
    ) -> None:
        """Condense and assemble. With `may_split`, a solid's stiff modes are kept apart."""
        self.layout = layout = source.layout
        facets = layout.facets
        width = len(source.elements)
        self.kernels = kernels.load(facets.comm, width, facets.dimension)
        self.groups = source.groups
        self.displacements, self.springs = source.displacements, source.springs
        self.vectors = vectors
        self.has_jumps = source.jumps > 0
        self.fixed, self.fixed_entries = fixed, np.flatnonzero(fixed)
        held = np.searchsorted(self.vectors.start, self.fixed_entries, side="right") - 1
        counts = np.bincount(held, minlength=facets.count)
        outer = np.empty((facets.owned_cells, 2 * source.jumps), dtype=np.int32)
        if source.jumps:
            facets.require_ghosts()
            sides = facets.of_cell, facets.flipped, facets.side, facets.other_side
            self.kernels.outer_facets(facets.owned_cells, *sides, source.walls, outer)
        self._outer = outer
        # The cell matrices of the enriched element have their facets in the global orientation.
        # Those of CR(p, q) keep the local one, and the kernels change the signs.
        local = np.zeros_like(facets.orientation)
        if layout.is_enriched:
            self._flipped, oriented = local, facets.orientation
            self._reflection = np.ones(layout.facet_size(layout.degree))
        else:
            self._flipped, oriented = facets.orientation, local
            self._reflection = shapes.reversal(layout.degree, layout.bubble_degree, "modal")[1]
        self.connectivity = Struct(
            "Connectivity",
            cells=facets.owned_cells,
            facets=facets.count,
            jumps=source.jumps,
            of_cell=facets.of_cell,
            flipped=self._flipped,
            outer=outer,
            start=self.vectors.start,
            reflection=self._reflection,
        )
        with source.reading():
            storage, offsets = self._factor(source)
        self.is_penalized = parallel.anywhere(facets.comm, source.is_penalized)
        self.stiff_modes = None
        is_solid = self.displacements == [0] and width == 3 and len(storage) == 1
        if may_split and is_solid and not self.is_penalized:
            shape = -1, _triangle(self.groups[0].size - self.groups[0].interior) // LANES, LANES
            self.stiff_modes = split_off_stiff_modes(layout, storage.reshape(shape), self.springs)
        involved = np.c_[facets.of_cell[: facets.owned_cells], outer]
        is_lifted = np.zeros(facets.owned_cells, dtype=bool)
        touched = np.flatnonzero(np.append(counts > 0, False)[involved])
        is_lifted[touched // involved.shape[1]] = True

        components = (self.fixed_entries - self.vectors.start[held]) % width
        self.hats = HatSpace(self.kernels, layout, source.elements, vectors, held, components)
        self.borders: list[tuple[np.ndarray, np.ndarray]] = []
        positions, self._lifted = np.empty(facets.owned_cells, dtype=np.int64), []
        for index, group in enumerate(self.groups):
            complements = _complements(storage, offsets[index])
            self.hats.add_cells(self._factored[index], complements, oriented)
            stride = _triangle(group.size - group.interior)
            batch, lane = np.divmod(np.arange(len(group.cells)), LANES)
            positions[group.cells] = offsets[index] + batch * stride + lane
            # Only the batches at fixed unknowns need their complements after assembly.
            schur = storage[:, offsets[index] : offsets[index + 1]].reshape(
                len(storage), -1, stride
            )
            first_shared = (facets.per_cell * group.modes + source.jumps) * width
            if first_shared < group.size - group.interior:
                self.borders.append(_border(schur, group, first_shared))
            lifted = np.bincount(batch[is_lifted[group.cells]], minlength=schur.shape[1]) > 0
            kept = zeros(len(storage) * lifted.sum() * stride).reshape(len(storage), -1, stride)
            for half, target in zip(schur, kept, strict=True):
                half.take(np.flatnonzero(lifted), axis=0, out=target, mode="clip")
            self._lifted.append((lifted, _complements(kept.reshape(len(storage), -1))))

        is_whole = counts == self.vectors.sizes
        self.matrix = self._assemble(source, storage, positions, is_whole)
        self.matrix.hold(fixed, is_coupled=not is_whole[held].all())
        self._work, self._work_array = vectors.create()

    def _factor(self, source: CellMatrices, halves: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Factor the cell matrices. Return the Schur complements, and where each group's start.

        Only one half of each is stored, unless some matrix turns out not to be symmetric.
        """
        kernels = self.kernels
        batches = [-(-len(group.cells) // LANES) for group in self.groups]
        kept = [_triangle(group.size - group.interior) for group in self.groups]
        offsets = np.concatenate([[0], np.cumsum(np.multiply(batches, kept))])
        storage = zeros(halves * offsets[-1]).reshape(halves, -1)
        self._factored, self._transposed, self._factors, status = [], [], [], kernels.FACTORED
        for index, group in enumerate(self.groups):
            length = batches[index] * (_triangle(group.size) - kept[index])
            self._factors.append(factors := zeros(halves * length).reshape(halves, -1))
            shape = {"count": len(group.cells), **{k: getattr(group, k) for k in _GROUP_FIELDS}}
            struct = Struct("Group", lower=factors[0], upper=factors[-1], **shape)
            self._factored.append(struct)
            self._transposed.append(Struct("Group", lower=factors[-1], upper=factors[0], **shape))
            if status == kernels.FACTORED and len(group.cells):
                complements = _complements(storage, offsets[index])
                status = source.factor(kernels, index, struct, complements)
        statuses = self.vectors.comm.allgather(status)
        if kernels.NOT_FINITE in statuses:
            raise SolverError(NOT_FINITE_ADVICE.format("matrix"))
        if kernels.NOT_SYMMETRIC in statuses:
            return self._factor(source, halves=2)
        if kernels.UNSTABLE in statuses:
            raise NotCondensable("the interior unknowns of a cell cannot be eliminated stably")
        return storage, offsets

    def _assemble(
        self,
        source: CellMatrices,
        storage: np.ndarray,
        positions: np.ndarray,
        fixed_facets: np.ndarray,
    ) -> FacetMatrix:
        layout, facets, width = self.layout, self.layout.facets, self.kernels.components
        jumps = source.jumps
        # No cell has more entries below the diagonal blocks than its local matrix over its own
        # unknowns and six outer bubbles. The pages that stay unused are never touched.
        modes = layout.facet_size(layout.degrees.highest[: facets.owned_cells].astype(np.int64))
        outer, pairs = 2 * jumps, math.comb(facets.per_cell, 2)
        spare = (width * len(self._reflection)) ** 2 + PADDING
        columns = zeros(width * (pairs * modes * (1 + outer) + outer**2).sum() + spare, np.int32)
        room = width**2 * (pairs * modes**2 + 4 * outer * modes + outer**2).sum() + spare
        values = zeros(len(storage) * room).reshape(len(storage), room)
        diagonal = zeros((self.vectors.sizes.astype(np.int64) ** 2).sum() + PADDING)
        counts = np.empty((facets.count, 2), dtype=np.int32)
        interiors = np.empty(facets.owned_cells, dtype=np.int32)
        for group in self.groups:
            interiors[group.cells] = group.interior
        sizes = interiors, modes.astype(np.int32)
        # The loops of a uniform degree take a cell of degree 2 to have no interior.
        is_uniform = not self.layout.is_variable and all(
            group.interior == 0 or group.degree > 2 for group in self.groups
        )
        mesh = self.connectivity, len(self._reflection), is_uniform, fixed_facets
        with parallel.collective_errors(facets.comm):
            # L comes last, so that its diagonal blocks are the ones that stay.
            for half in reversed(range(len(storage))):
                cells = _complements(storage, transposed=bool(half)), positions, *sizes
                if self.kernels.assemble_facets(
                    *mesh, *cells, diagonal, counts, columns, values[half]
                ):
                    raise MemoryError("Out of memory while assembling. Use more ranks.")
        # A field of odd degree needs no couplings through the jumps that another one has.
        has_zeros = jumps > 0 and len(set(source.elements)) > 1
        return FacetMatrix(self.kernels, self.vectors, diagonal, counts, columns, values, has_zeros)

    def reciprocal_pivots(self, index: int) -> np.ndarray:
        """Return 1/D of A_ii = L D U for a group, with shape (cells, interior unknowns)."""
        group = self.groups[index]
        rows = np.arange(group.interior)
        length = (_triangle(group.size) - _triangle(group.size - len(rows))) // LANES
        batches = self._factors[index][0].reshape(-(-len(group.cells) // LANES), length, LANES)
        pivots = batches[:, rows * (rows + 3) // 2].swapaxes(1, 2)
        return pivots.reshape(len(batches) * LANES, len(rows))[: len(group.cells)]

    def on_entries(self, loads: np.ndarray, chunk: Any) -> tuple[np.ndarray, np.ndarray]:
        """Turn loads on the facet unknowns and jumps of cells into loads on a facet vector.

        Args:
            loads: Some loads for each cell, with shape (cells, facet unknowns and jumps, loads).
            chunk: Those cells, as a slice or an array. They belong to one group.

        Returns:
            The loads with shape (cells, entries, loads), and the positions of those entries. An
            unknown that a facet of a lower degree lacks has the position -1.
        """
        facets, width = self.layout.facets, self.kernels.components
        cells, size, count = loads.shape
        sides = facets.per_cell
        modes = size // width // sides - self.has_jumps
        reflection = self._reflection[:modes].repeat(width)
        outer = self._outer[chunk, :, None]
        result = np.empty((cells, (sides * modes + outer.shape[1]) * width, count))
        own, jumps = np.split(loads, [sides * modes * width], axis=1)
        signs = np.where(self._flipped[chunk, :, None], reflection, 1).reshape(*own.shape[:2], 1)
        np.multiply(own, signs, out=result[:, : own.shape[1]])
        parts = result.reshape(cells, sides * modes + outer.shape[1], width, count)
        for k, ends in enumerate(shapes.EDGE_VERTICES if self.has_jumps else ()):
            for n, sign in enumerate((1, -1)):
                jump = sign * jumps[:, k * width : (k + 1) * width]
                parts[:, ends[n] * modes] += jump
                parts[:, 3 * modes + 2 * k + n] = -jump * (outer[:, 2 * k + n, None] >= 0)
        own_facets, steps = facets.of_cell[chunk, :, None], np.arange(modes * width)
        entries = self.vectors.start[own_facets] + steps
        entries[steps >= self.vectors.sizes[own_facets]] = -1
        others = self.vectors.start[np.maximum(outer, 0)] + np.arange(width)
        places = [array.reshape(cells, math.prod(array.shape[1:])) for array in (entries, others)]
        return result, np.hstack(places)

    def condense(
        self, loads: list[np.ndarray], known: np.ndarray | None = None, transposed: bool = False
    ) -> None:
        """Eliminate the interior from the cell loads, which keep what `recover` needs."""
        self._work_array[:] = 0
        groups = self._transposed if transposed else self._factored
        for group, load, lifted in zip(groups, loads, self._lifted, strict=True):
            self.kernels.condense_loads(
                group, self.connectivity, load, *lifted, known, self._work_array
            )

    def right_hand_side(
        self, loads: list[np.ndarray], on_facets: Any, known: Any = None, transposed: bool = False
    ) -> np.ndarray:
        """Condense the cell loads, and return the right-hand side of the owned facet unknowns.

        Args:
            loads: The cell loads. They keep what `recover` needs.
            on_facets: Further loads on the owned facet unknowns.
            known: A facet vector with the values of the fixed entries and zeros elsewhere, or None.
            transposed: Whether to take the transposed matrices. Then no values may be known.
        """
        self.condense(loads, known, transposed)
        add_ghosts(self._work)
        self._work_array[: self.vectors.owned] += on_facets
        self._work_array[self.fixed_entries] = 0
        return self._work.array_r.copy()

    def interior_product(self, cells: list[np.ndarray], on_facets: np.ndarray) -> np.ndarray:
        """Multiply by what the cell matrices have beyond the Schur complement.

        The interior coefficients in `cells` are overwritten with their loads. The result has those
        of the owned facet unknowns.
        """
        given = self.vectors.with_ghosts(on_facets)
        self._work_array[:] = 0
        for group, array in zip(self._factored, cells, strict=True):
            self.kernels.multiply_cells(group, self.connectivity, array, given, self._work_array)
        add_ghosts(self._work)
        self._work_array[self.fixed_entries] = 0
        return self._work.array_r.copy()

    def recover(
        self, loads: list[np.ndarray], solution: Any, known: Any = None, transposed: bool = False
    ) -> np.ndarray:
        """Overwrite condensed loads with the coefficients and jumps of their cells.

        Args:
            loads: The loads that `right_hand_side` has left.
            solution: The solution of the owned facet unknowns for that right-hand side.
            known: The same values that it was given.
            transposed: The same choice that it was given.

        Returns:
            The facet vector with those values and with ghosts, until the operator is used again.
        """
        self._work.array = solution
        self._work.ghostUpdate()
        if known is not None:
            self._work_array += known
        for group, load in zip(
            self._transposed if transposed else self._factored, loads, strict=True
        ):
            self.kernels.recover_cells(group, self.connectivity, load, self._work_array)
        return self._work_array
