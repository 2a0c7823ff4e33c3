"""Between the unknowns of the spaces, in any basis, and the modal ones of the engine."""

from typing import Any, Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine.condense.condensation import CellGroup
from dolfinx_cr.engine.condense.facet_vectors import ranges
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.condense.reference import reference_cell
from dolfinx_cr.engine.errors import NotCondensable
from dolfinx_cr.engine.petsc import WIDTH, as_reals, as_scalars
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.elements import scalar_element


def _times(matrix: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return `matrix @ arrays` from one large product, which is faster than many small ones."""
    count, size, width = arrays.shape
    products = arrays.swapaxes(1, 2).reshape(count * width, size) @ matrix.T
    return np.ascontiguousarray(products.reshape(count, width, len(matrix)).swapaxes(1, 2))


def _put(target: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Set `target[rows]`. NumPy is several times faster if it sees each row as one item."""
    if target.flags.c_contiguous and values.dtype == target.dtype:
        item = np.dtype((np.void, target.itemsize * target.shape[1]))
        target, values = (np.ascontiguousarray(a).view(item)[..., 0] for a in (target, values))
    target[rows] = values


class Numbering:
    """Moves the loads of one CR field to the engine, and its solutions back.

    An array of the field has a row for each owned basis function, and a column for each component.
    A basis differs from the modal one by a fixed matrix on each facet, and one inside each cell.
    That of the enriched element is the engine's own, as the modal one is.
    """

    def __init__(
        self,
        layout: Layout,
        groups: list[CellGroup],
        dofs: np.ndarray | None = None,
        columns: list[np.ndarray] | int = 0,
    ) -> None:
        """Number a whole space, or with the last two arguments a part of a larger system.

        Args:
            layout: The field.
            groups: The cells.
            dofs: The row of each function of each cell.
            columns: For each group, the positions of the interior and then the facet functions in
                the array of a cell. If they follow each other, the first position is enough.
        """
        self._layout, self._columns = layout, columns
        dofs = layout.space.dofmap.list if dofs is None else dofs
        facets, degree = layout.facets, layout.degree
        owned = slice(facets.index_map.size_local)
        modes = layout.facet_size(degree)
        cells, local = facets.cells_and_places(facets.side[owned])
        first = cells.astype(np.int64) * dofs.shape[1] + local * modes
        if layout.basis == "modal":
            self._facets = dofs.ravel()[ranges(first, layout.degrees.facets[owned])]
        else:
            self._facets = dofs.ravel()[first[:, None] + layout.order_on_facets(owned)].ravel()
        self._is_native = layout.basis == "modal" or layout.is_enriched
        if not self._is_native:
            functionals = shapes.edge_functionals(degree, layout.bubble_degree, layout.basis)
            self._on_facet = functionals @ shapes.edge_traces(degree)
            element = scalar_element(layout.space.ufl_element()).basix_element
            modal = reference_cell(degree, degree, layout.bubble_degree).tabulate(element.points)[0]
            self._inside = element.interpolation_matrix[3 * degree :] @ modal
        self._interiors = [
            dofs[group.cells, facets.per_cell * modes :][
                :, : layout.interior_size(group.cell_degree)
            ]
            for group in groups
        ]

    def _by_facet(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self._layout.degree, values.shape[-1])

    def _first_columns(self, group: int, count: int) -> Any:
        if isinstance(self._columns, int):
            return slice(self._columns, self._columns + count)
        return self._columns[group][:count]

    def fixed(self, held: np.ndarray) -> np.ndarray:
        """Return which owned entries of a facet vector are fixed, given the held unknowns."""
        marks, comm = held[self._facets], self._layout.facets.comm
        if parallel.anywhere(comm, any(held[inside].any() for inside in self._interiors)):
            raise NotCondensable("a condition holds unknowns inside cells")
        if not self._is_native:
            by_facet = self._by_facet(marks)
            if parallel.anywhere(comm, (by_facet != by_facet[:, :1]).any()):
                raise NotCondensable(
                    "a condition holds single unknowns of a basis that is not modal"
                )
        return marks.ravel().repeat(WIDTH)

    def known(self, values: np.ndarray) -> np.ndarray:
        """Return the owned part of the facet vector that has the values of the held unknowns."""
        values = values[self._facets]
        if not self._is_native:
            values = _times(np.linalg.inv(self._on_facet), self._by_facet(values))
        return as_reals(values).ravel()

    def split(self, load: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
        """Put the interior part of a load in the arrays of the cells, and return the rest."""
        on_facets = load.take(self._facets, axis=0)
        for group, (array, dofs) in enumerate(zip(cells, self._interiors, strict=True)):
            inside = load.take(dofs, axis=0)
            inside = inside if self._is_native else _times(self._inside.T, inside)
            count = inside.shape[1] * inside.shape[2]
            as_scalars(array)[:, self._first_columns(group, count)] = inside.reshape(
                len(array), count
            )
        return as_reals(
            on_facets if self._is_native else _times(self._on_facet.T, self._by_facet(on_facets))
        ).ravel()

    def store(self, cells: list[np.ndarray], facets: np.ndarray, target: np.ndarray) -> None:
        """Write the coefficients of the cells and a facet vector to an array of the field."""
        width = target.shape[1]
        values = as_scalars(facets)[: len(self._facets) * width].reshape(-1, width)
        if not self._is_native:
            values = _times(self._on_facet, self._by_facet(values)).reshape(-1, width)
        _put(target, self._facets, values)
        for group, (array, dofs) in enumerate(zip(cells, self._interiors, strict=True)):
            count = dofs.shape[1] if self._is_native else self._inside.shape[1]
            local = as_scalars(array)[:, self._first_columns(group, count * width)]
            local = local.reshape(len(array), count, width)
            _put(target, dofs, local if self._is_native else _times(self._inside, local))


class Transfer(Protocol):
    """Moves the arrays of a whole system to the cells and facets of the engine, and back."""

    def fixed(self, held: np.ndarray) -> np.ndarray:
        """Return which owned entries of a facet vector are fixed, given the held unknowns."""

    def known(self, values: np.ndarray) -> np.ndarray:
        """Return the owned part of the facet vector that has the values of the held unknowns."""

    def split(self, load: np.ndarray, cells: list[np.ndarray]) -> Any:
        """Put the interior part of a load in the arrays of the cells, and return the facet part."""

    def joined(self, cells: list[np.ndarray], facets: np.ndarray) -> np.ndarray:
        """Return the array with the coefficients of the cells and of a facet vector."""


class SystemNumbering:
    """Moves the loads of all fields to the engine and the solutions back, as arrays of `Unknowns`.

    Attributes:
        inside: The interior unknowns of the fields that are not CR fields, (owned cells, count).
        others: All owned unknowns of those fields.
        has_shared: Whether cells share some unknowns of those fields.
    """

    def __init__(self, fields: CellFields, groups: list[CellGroup], unknowns: Unknowns) -> None:
        self._groups, self._unknowns, self._others = groups, unknowns, fields.others
        layout, count = fields.layout, len(fields.on_facets)
        self._cells = cells = layout.facets.owned_cells
        sizes = layout.facet_size(layout.degrees.facets[: layout.facets.index_map.size_local])
        self._length = int(sizes.sum()) * count * WIDTH
        starts = unknowns.starts
        parts = [starts[c.block] + c.dofs()[:cells, c.shared :] for c in fields.others]
        self.inside = np.hstack([np.zeros((cells, 0), dtype=np.int32), *parts])
        is_other = np.zeros(unknowns.size, dtype=bool)
        for other in fields.others:
            marks, dofs = unknowns.split(is_other)[other.block], other.dofs()
            marks[dofs[dofs < len(marks)]] = True
        self.others = np.flatnonzero(is_other)
        self.has_shared = any(other.shared for other in fields.others)
        # Each CR field or component, with its entries in a facet vector.
        self._parts: list[tuple[Numbering, Any]] = []
        self._width = count if fields.is_single else 1
        if fields.is_single:
            self._parts.append((Numbering(layout, groups), slice(None)))
            return
        sides = np.arange(layout.facets.per_cell)
        first = np.full(len(groups), self.inside.shape[1])
        for number, component in enumerate(fields.on_facets):
            own, columns = component.field.layout, []
            assert own
            for index, group in enumerate(groups):
                interior = own.interior_size(min(group.cell_degree, own.degree))
                modes = ranges(sides * group.modes, np.full_like(sides, own.facet_size(own.degree)))
                on_facets = group.interior // WIDTH + modes * count + number
                columns.append(np.concatenate([first[index] + np.arange(interior), on_facets]))
                first[index] += interior
            numbering = Numbering(own, groups, starts[component.block] + component.dofs(), columns)
            entries = ranges(
                np.cumsum(sizes) - sizes, own.facet_size(own.degrees.facets[: len(sizes)])
            )
            entries = WIDTH * (entries[:, None] * count + number) + np.arange(WIDTH)
            self._parts.append((numbering, entries.ravel()))

    def shared(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number the free unknowns that cells share outside the CR fields. This is collective.

        Returns:
            The owned ones, and the global number of each in each owned cell, or -1 if it is held.
        """
        unknowns = self._unknowns
        parts = [(other.block, other.dofs()[:, : other.shared]) for other in self._others]
        owned = np.setdiff1d(self.others[~held[self.others]], self.inside)
        numbers = np.full(unknowns.size, -1)
        numbers[owned] = (unknowns.comm.exscan(len(owned)) or 0) + np.arange(len(owned))
        local = unknowns.with_ghosts(numbers)
        return owned, np.hstack([local[block][dofs[: self._cells]] for block, dofs in parts])

    def _on_facets(self, method: Any, array: np.ndarray, *more: Any) -> np.ndarray:
        """Return the owned part of a facet vector, from a method of each `Numbering`."""
        result = np.zeros(self._length)
        for numbering, entries in self._parts:
            result[entries] = method(numbering, array.reshape(-1, self._width), *more)
        return result

    def fixed(self, held: np.ndarray) -> np.ndarray:
        """Return which owned entries of a facet vector are fixed, given the held unknowns."""
        return self._on_facets(Numbering.fixed, held)

    def known(self, values: np.ndarray) -> np.ndarray:
        """Return the owned part of the facet vector that has the values of the held unknowns."""
        return self._on_facets(Numbering.known, values)

    def split(self, load: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
        """Put the interior part of a load in the arrays of the cells, and return the facet part."""
        for group, array in zip(self._groups if self._others else (), cells, strict=False):
            as_scalars(array)[:, : self.inside.shape[1]] = load[self.inside[group.cells]]
        return self._on_facets(Numbering.split, load, cells)

    def joined(self, cells: list[np.ndarray], facets: np.ndarray) -> np.ndarray:
        """Return the array with the coefficients of the cells and of a facet vector."""
        target = np.zeros(self._unknowns.size, dtype=PETSc.ScalarType)
        for numbering, entries in self._parts:
            numbering.store(cells, facets[entries], target.reshape(-1, self._width))
        for group, array in zip(self._groups if self._others else (), cells, strict=False):
            target[self.inside[group.cells]] = as_scalars(array)[:, : self.inside.shape[1]]
        return target
