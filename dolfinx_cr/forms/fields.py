"""The fields that make up the test functions, trial functions and functions of a form."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.family import CRElement
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.forms.factors import Symbol
from dolfinx_cr.spaces.data import components
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.elements import scalar_element


@dataclasses.dataclass(eq=False)
class Field:
    """A space that is not mixed, or one part of a mixed space.

    Attributes:
        space: The space, or the part of a mixed space.
        size: The number of entries of its functions.
        layout: Its layout if it is a CR space, and else None.
    """

    space: fem.FunctionSpace
    size: int
    layout: Layout | None

    @property
    def degree(self) -> int:
        """The highest degree of its functions."""
        return int(self.space.ufl_element().embedded_superdegree or 0)

    @property
    def needs_flux_terms(self) -> bool:
        """Whether its jumps have a degree so low that they cost accuracy, which is q < p."""
        return self.layout is not None and self.layout.bubble_degree < self.layout.degree

    def resembles(self, other: "Field") -> bool:
        """Return whether both are CR fields on one mesh, with the same degrees and shape."""
        kinds = [
            field.layout and (field.layout.facets, field.degree, field.layout.bubble_degree)
            for field in (self, other)
        ]
        return self.size == other.size and kinds[0] is not None and kinds[0] == kinds[1]


def has_cr_part(element: ufl.AbstractFiniteElement) -> bool:
    """Return whether an element is a CR element, or a mixed one with such a part."""
    if element.is_mixed:
        return any(map(has_cr_part, element.sub_elements))
    return isinstance(scalar_element(element), CRElement)


def has_jumps(element: ufl.AbstractFiniteElement) -> bool:
    """Return whether an element has a CR part, or one of a standard even-degree space."""
    if element.is_mixed:
        return is_standard(element) or any(map(has_jumps, element.sub_elements))
    return has_cr_part(element)


def enriched_parts(element: ufl.AbstractFiniteElement) -> list[CRElement]:
    """Return the scalar enriched elements in an element, which may be mixed."""
    if element.is_mixed:
        return [found for part in element.sub_elements for found in enriched_parts(part)]
    scalar = scalar_element(element)
    return [scalar] if isinstance(scalar, CRElement) and scalar.is_enriched else []


def is_same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Return whether two objects stand for one space, or for one part of a mixed space."""
    return bool(first.contains(second) and second.contains(first))


class Fields:
    """Finds the fields of functions. Functions on the same space get the same `Field` objects."""

    def __init__(self, joins_standard: bool = False) -> None:
        """With `joins_standard`, the Lagrange part of a standard space stands for the whole field.

        A form treats its two parts alike, so the terms of the first tell those of their sum.
        """
        self._joins_standard = joins_standard
        self._fields: list[Field] = []
        self._starts: dict[Expr, dict[Field, int]] = {}

    def _parts(self, V: fem.FunctionSpace, whole: Any = None) -> Iterator[Field]:
        element = V.ufl_element()
        if element.is_mixed:
            is_joined = self._joins_standard and is_standard(element)
            for index in range(V.num_sub_spaces):
                yield from self._parts(V.sub(index), V if is_joined and index == 0 else None)
            return
        space = whole or V
        known = next((field for field in self._fields if is_same_space(field.space, space)), None)
        if known is None:
            size = ufl.FunctionSpace(V.ufl_domain(), element).value_size
            known = Field(space, size, Layout(space) if whole or has_cr_part(element) else None)
            self._fields.append(known)
        yield known

    def of(self, terminal: Expr) -> dict[Field, int]:
        """Return the fields of a function, each with the position of its first entry."""
        if terminal not in self._starts:
            starts, start = {}, 0
            for field in self._parts(terminal.ufl_function_space()):
                starts[field] = start
                start += field.size
            self._starts[terminal] = starts
        return self._starts[terminal]

    def needs_flux_terms(self, terminal: Expr) -> bool:
        """Return whether some field of a function needs edge terms for its flux."""
        is_cr = has_cr_part(terminal.ufl_element())
        return is_cr and any(field.needs_flux_terms for field in self.of(terminal))

    def locate(self, symbol: Symbol) -> tuple[Field, int]:
        """Return the field of a symbol, and its position among the entries of that field."""
        starts = self.of(symbol.terminal)
        field = next(field for field in reversed(starts) if starts[field] <= symbol.entry)
        return field, symbol.entry - starts[field]

    def entries(self, terminal: Expr, field: Field) -> list[Expr]:
        """Return the entries of one field of a function."""
        rest = components(terminal)[self.of(terminal)[field] :]
        if field.layout and field.layout.is_standard:
            return [rest[index] + rest[field.size + index] for index in range(field.size)]
        return rest[: field.size]
