"""The fields of a system, and what becomes of the unknowns of each when it is condensed.

A CR field has unknowns on the facets, which stay, and unknowns inside the cells, which are
eliminated. Any other field has unknowns inside the cells too, and may have some that cells share.
A discontinuous field has only the first kind, and a real number only the second.

The compiled kernels see the scalar components of all fields as the parts of one mixed element,
those of the CR fields first. So mixed and block forms are two numberings of one operator.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine.errors import NotCondensable
from dolfinx_cr.engine.vectors import is_zero
from dolfinx_cr.forms.fields import Field, Fields
from dolfinx_cr.forms.measures import has_clashing_tags
from dolfinx_cr.spaces.data import components, tensor
from dolfinx_cr.spaces.layout import Layout, unknowns
from dolfinx_cr.upstream.elements import blocked_like, component_of_entry, scalar_element

#: The most scalar components that the CR fields of a system may have together.
MAX_COMPONENTS = 8


@dataclasses.dataclass(eq=False)
class Component:
    """One scalar component of a field.

    Attributes:
        field: The field that it belongs to.
        index: The number of the component within the field.
        block: The number of the space that holds the field, in a block system.
    """

    field: Field
    index: int
    block: int

    @property
    def is_real(self) -> bool:
        """Whether it is one number for the whole mesh."""
        return bool(scalar_element(self.field.space.ufl_element()).is_real)

    @property
    def is_continuous(self) -> bool:
        """Whether its functions have no jumps."""
        return self.is_real or self.element(0).sobolev_space <= ufl.H1

    def element(self, degree: int) -> Any:
        """Return its element in the kernels. `degree` counts only where the degree is variable."""
        layout = self.field.layout
        if layout:
            return layout.native_element(degree if layout.is_variable else layout.degree)
        if self.is_real:
            return basix.ufl.element("DG", self.field.space.mesh.basix_cell(), 0)
        return scalar_element(self.field.space.ufl_element())

    @property
    def shared(self) -> int:
        """How many functions of a cell are shared with other cells. They come first in Basix."""
        scalar = self.element(0)
        return scalar.dim - (0 if self.is_real else scalar.num_entity_dofs[-1][0])

    def dofs(self) -> np.ndarray:
        """Return its unknowns in the array of its space, with shape (cells, functions)."""
        return unknowns(self.field.space, slice(None), slice(None))[:, :, self.index]


def _is_plain(field: Field) -> bool:
    """Return whether cell matrices of a field need no mapping and no change of basis."""
    scalar = scalar_element(field.space.ufl_element())
    if scalar.is_real:
        return True
    is_scalar = not scalar.is_quadrature and not scalar.reference_value_shape
    return is_scalar and scalar.basix_element.dof_transformations_are_permutations


def _joins_cells(V: fem.FunctionSpace) -> bool:
    """Return whether cells share the unknown of a DG0 element, as in scifem's real spaces."""
    scalar, cells = scalar_element(V.ufl_element()), V.mesh.topology.index_map(V.mesh.topology.dim)
    return (
        scalar.dim == 1
        and not scalar.is_real
        and V.dofmap.index_map.size_global < cells.size_global
    )


def _require_condensable(fields: Sequence[Field]) -> None:
    layouts = [field.layout for field in fields if field.layout]
    if not layouts:
        raise NotCondensable("none of its fields is a CR field")
    if any(field.space.mesh is not fields[0].space.mesh for field in fields):
        raise NotCondensable("it spans several meshes")
    if not all(field.layout or _is_plain(field) for field in fields):
        raise NotCondensable("it has an H(div), H(curl), hierarchical or quadrature field")
    if any(_joins_cells(field.space) for field in fields):
        raise NotCondensable("its cells share the unknowns of a discontinuous element")
    distributions = {scalar_element(layout.space.ufl_element()).distribution for layout in layouts}
    if len(distributions) > 1:
        raise NotCondensable("one of its CR fields has a variable degree that another has not")
    if len({layout.is_enriched for layout in layouts}) > 1:
        raise NotCondensable("only some of its CR fields have the enriched element")
    if sum(layout.size for layout in layouts) > MAX_COMPONENTS:
        raise NotCondensable(f"its CR fields have over {MAX_COMPONENTS} components")


class CellFields:
    """The scalar components of some spaces, and their functions in a cell.

    Attributes:
        on_facets: The components of the CR fields.
        others: Those of the other fields.
        layout: That of a CR field of the highest degree. On each facet every CR component has that
            many unknowns in the engine, and those that it lacks stay zero.
        is_single: Whether there is one field only. Its kernels keep its own blocked element.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        """Find the fields, or raise `NotCondensable`."""
        finder = Fields()
        self._spaces = spaces
        self._fields = [list(finder.of(ufl.TestFunction(V))) for V in spaces]
        _require_condensable([field for own in self._fields for field in own])
        every = [
            Component(field, index, block)
            for block, own in enumerate(self._fields)
            for field in own
            for index in range(field.space.ufl_element().block_size)
        ]
        self.on_facets = [component for component in every if component.field.layout]
        self.others = [component for component in every if not component.field.layout]
        self._all = self.on_facets + self.others
        layouts = [field.layout for own in self._fields for field in own if field.layout]
        self.layout: Layout = max(layouts, key=lambda layout: layout.degree)
        self.is_single = len(spaces) == 1 and not spaces[0].ufl_element().is_mixed

    def joined(self, scalar: Callable[[Component], Any]) -> Any:
        """Return the element of a kernel's argument, given a scalar element for each component."""
        if self.is_single:
            return blocked_like(scalar(self._all[0]), self._spaces[0].ufl_element())
        return basix.ufl.mixed_element(list(map(scalar, self._all)))

    def element(self, degree: int) -> Any:
        """Return the element that holds the basis functions in the kernels of a degree."""
        return self.joined(lambda component: component.element(degree))

    def one_form(self, blocks: Sequence[Sequence[Any]]) -> ufl.Form:
        """Return a nested list of bilinear forms as one form on `element`."""
        forms = {
            (row, column): form
            for row, own in enumerate(blocks)
            for column, form in enumerate(own)
            if not is_zero(form)
        }
        for place, form in forms.items():
            for argument, block in zip(form.arguments(), place, strict=True):
                if argument.ufl_function_space() != self._spaces[block]:
                    raise NotCondensable("the spaces of u and v differ")
        if self.is_single:
            return forms[0, 0]
        domain = self.layout.space.ufl_domain()
        space = ufl.FunctionSpace(domain, self.element(self.layout.degree))
        integrals = []
        for place, form in forms.items():
            changes = {}
            for argument, block in zip(form.arguments(), place, strict=True):
                parts = components(ufl.Argument(space, argument.number()))
                entries = [parts[number] for number in self._entries(block)]
                changes[argument] = tensor(entries, argument.ufl_shape)
            integrals += ufl.replace(form, changes).integrals()
        if has_clashing_tags(integrals):
            raise NotCondensable("its blocks have different tags")
        return ufl.Form(integrals)

    def _entries(self, block: int) -> Iterator[int]:
        """Yield for each entry of a space's functions the number of the component that holds it."""
        owners = [(component.block, component.field) for component in self._all]
        for field in self._fields[block]:
            first = owners.index((block, field))
            yield from (first + component_of_entry(field.space.ufl_element())).tolist()

    def places(self, degree: int) -> list[np.ndarray]:
        """Return for each component the positions of its functions in `element`."""
        counts = [component.element(degree).dim for component in self._all]
        every = np.arange(sum(counts))
        if self.is_single:
            return list(every.reshape(-1, len(counts)).T)
        return np.split(every, np.cumsum(counts)[:-1])

    def nested(self, degree: int, lower: int) -> np.ndarray:
        """Return for each function of `element(lower)` its position in `element(degree)`."""
        order = np.arange(self.element(lower).dim)
        if self.layout.is_variable:
            kept = np.concatenate(shapes.hierarchy(degree, lower, lower))
            places = zip(self._all, self.places(lower), self.places(degree), strict=True)
            for component, own, among in places:
                order[own] = among[kept] if component.field.layout else among
        return order

    def reorientation(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the facet of each function and the orders, for the kernel `reorient`."""
        degree, sides = self.layout.degree, self.layout.facets.per_cell
        size = self.element(degree).dim
        facet_of = np.zeros(size, dtype=np.int32)
        orders = np.tile(np.arange(size, dtype=np.int32), (math.factorial(sides - 1), 1))
        for component, places in zip(self.on_facets, self.places(degree), strict=False):
            table = component.element(degree).facet_orders
            for k, own in enumerate(places[: sides * table.shape[1]].reshape(sides, -1)):
                facet_of[own] = k
                orders[:, own] = own[table]
        return facet_of, orders

    def cell_order(self, degree: int, facet_degree: int, cell_degree: int) -> list[np.ndarray]:
        """Return the positions in `element` of a cell's interior, facet and shared unknowns.

        They are in the order of the engine. A facet unknown that a component lacks is -1.
        """
        places = self.places(degree)
        sides = self.layout.facets.per_cell
        on_facets = np.full((sides, self.layout.facet_size(facet_degree), len(self.on_facets)), -1)
        inside = []
        for number, component in enumerate(self.on_facets):
            own = component.element(degree).embedded_subdegree
            modes, bubbles = self.layout.positions(
                own, min(own, facet_degree), min(own, cell_degree)
            )
            on_facets[:, : len(modes) // sides, number] = places[number][modes].reshape(sides, -1)
            inside.append(places[number][bubbles])
        if self.is_single:
            inside = [np.column_stack(inside).ravel()]
        others = list(zip(self.others, places[len(self.on_facets) :], strict=True))
        # A pressure goes first, so that what is left of a saddle point is positive definite.
        inside = [own[component.shared :] for component, own in others] + inside
        shared = [own[: component.shared] for component, own in others]
        return [np.concatenate(inside), on_facets.ravel(), np.concatenate([places[0][:0], *shared])]
