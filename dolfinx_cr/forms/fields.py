"""The fields that make up the test functions, trial functions and functions of a form."""

import dataclasses
from collections.abc import Iterator

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.family import CRElement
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

    @property
    def may_need_korn_penalty(self) -> bool:
        """Whether it is a CR vector field of degree 1, whose cells can rotate without strain."""
        shape = (self.space.ufl_domain().geometric_dimension,)
        return self.layout is not None and (self.layout.degree, self.layout.shape) == (1, shape)

    @property
    def gets_upwinding(self) -> bool:
        """Whether it is a CR field of the enriched element, or any CR field on a surface."""
        is_3d = self.space.ufl_domain().geometric_dimension == 3
        return self.layout is not None and (self.layout.is_enriched or is_3d)

    @property
    def may_need_terms(self) -> bool:
        """Whether a form on it may need edge terms of either kind."""
        return self.needs_flux_terms or self.may_need_korn_penalty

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


def enriched_parts(element: ufl.AbstractFiniteElement) -> list[CRElement]:
    """Return the scalar enriched elements in an element, which may be mixed."""
    if element.is_mixed:
        return [found for part in element.sub_elements for found in enriched_parts(part)]
    scalar = scalar_element(element)
    return [scalar] if isinstance(scalar, CRElement) and scalar.is_enriched else []


def is_same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Return whether two objects stand for one space, or for one part of a mixed space."""
    return bool(first.contains(second) and second.contains(first))


def _parts(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if V.ufl_element().is_mixed:
        for index in range(V.num_sub_spaces):
            yield from _parts(V.sub(index))
    else:
        yield V


class Fields:
    """Finds the fields of functions. Functions on the same space get the same `Field` objects."""

    def __init__(self) -> None:
        self._fields: list[Field] = []
        self._starts: dict[Expr, dict[Field, int]] = {}

    def _field(self, V: fem.FunctionSpace) -> Field:
        for field in self._fields:
            if is_same_space(field.space, V):
                return field
        size = ufl.FunctionSpace(V.ufl_domain(), V.ufl_element()).value_size
        self._fields.append(Field(V, size, Layout(V) if has_cr_part(V.ufl_element()) else None))
        return self._fields[-1]

    def of(self, terminal: Expr) -> dict[Field, int]:
        """Return the fields of a function, each with the position of its first entry."""
        if terminal not in self._starts:
            starts, start = {}, 0
            for field in map(self._field, _parts(terminal.ufl_function_space())):
                starts[field] = start
                start += field.size
            self._starts[terminal] = starts
        return self._starts[terminal]

    def may_need_terms(self, terminal: Expr) -> bool:
        """Return whether some field of a function may need edge terms."""
        is_cr = has_cr_part(terminal.ufl_element())
        return is_cr and any(field.may_need_terms for field in self.of(terminal))

    def locate(self, symbol: Symbol) -> tuple[Field, int]:
        """Return the field of a symbol, and its position among the entries of that field."""
        starts = self.of(symbol.terminal)
        field = next(field for field in reversed(starts) if starts[field] <= symbol.entry)
        return field, symbol.entry - starts[field]

    def entries(self, terminal: Expr, field: Field) -> list[Expr]:
        """Return the entries of one field of a function."""
        start = self.of(terminal)[field]
        return components(terminal)[start : start + field.size]
