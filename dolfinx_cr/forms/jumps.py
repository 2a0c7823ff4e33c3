"""The jumps of a CR field across interior edges, and its mismatch with the Dirichlet data."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.forms import penalty
from dolfinx_cr.forms.old_levels import OldLevels
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import space_dimension
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import components, tensor
from dolfinx_cr.spaces.facet_fields import indicator, masked
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.add_ons import has_tape

#: One cell at an edge: "+" or "-" on an interior edge, and None on the boundary.
Side = str | None
OPPOSITE = {"+": "-", "-": "+"}


def on_side(expression: Any, side: Side) -> Expr:
    """Return an expression as one cell at an edge has it."""
    expression = ufl.as_ufl(expression)
    is_literal = isinstance(expression, ufl.classes.ConstantValue)
    return expression if side is None or is_literal else expression(side)


def weight(stiffness: Expr | None, side: str) -> Any:
    """Return ω for a cell at an interior edge: its neighbour's share of the stiffness, or ½."""
    if stiffness is None:
        return penalty.INTERIOR_WEIGHT
    total = stiffness("+") + stiffness("-")
    share = stiffness(OPPOSITE[side]) / total
    return ufl.conditional(ufl.gt(total, 0), share, penalty.INTERIOR_WEIGHT)


class Jumps:
    """Builds the jumps of the functions of one CR field, given as lists of their entries.

    A Dirichlet edge inside the domain is called a wall. It is a boundary for both of its cells.

    Attributes:
        layout: The space.
        parts: Its Dirichlet conditions.
        has_walls: Whether there are any walls.
        flags: For each entry, 1 on the edges where it has Dirichlet data, and 0 elsewhere.
        data: For each entry, that data, and 0 elsewhere.
        data_degree: The degree of the quadrature that gave the strongly imposed moments.
    """

    def __init__(self, layout: Layout, bcs: Any) -> None:
        mesh = layout.space.mesh
        self.layout = layout
        self.parts = DirichletParts(layout, bcs)
        self.data_degree = simplices.facet_exactness(layout.degree, layout.facets.dimension)
        walls = self.parts.fixed & ~layout.facets.on_boundary
        self.has_walls = parallel.anywhere(mesh.comm, walls.any())
        # Each component has a list of its conditions, each with its component and its indicator.
        conditions: list[list[tuple[Any, int, Expr]]] = [[] for _ in range(layout.size)]
        indicators: dict[tuple[int, bool], Expr] = {}
        for component, found in enumerate(conditions):
            for bc, source, marked in self.parts.of_component(component):
                intact = not parallel.anywhere(mesh.comm, (marked != bc.trace.marked).any())
                if not (intact and (id(bc), True) in indicators):
                    indicators[id(bc), intact] = indicator(mesh, marked)
                found.append((bc, source, indicators[id(bc), intact]))
        self._conditions = [conditions[component] for component in layout.components]
        self.flags = [sum((flag for *_, flag in found), ufl.zero()) for found in self._conditions]
        self.data = [
            sum((masked(flag, bc.expression(source)) for bc, source, flag in found), ufl.zero())
            for found in self._conditions
        ]

    def on_dirichlet_edges(self, values: Sequence[Expr]) -> list[Expr]:
        """Return the values where they have Dirichlet data, and zero elsewhere."""
        return [flag * value for flag, value in zip(self.flags, values, strict=True)]

    def mismatch(self, values: Sequence[Expr]) -> list[Expr]:
        """Return u - g on the Dirichlet edges, and zero elsewhere."""
        return [u - g for u, g in zip(self.on_dirichlet_edges(values), self.data, strict=True)]

    @functools.cached_property
    def _old_levels(self) -> OldLevels:
        return OldLevels(self.layout)

    def old_mismatch(self, values: Sequence[Expr]) -> list[Expr]:
        """Return u - g for an old time level, with the data g of its own time."""
        layout = self.layout
        is_plane = space_dimension(layout.space.mesh) == 2
        if layout.is_enriched or layout.is_standard or not is_plane or has_tape():
            # Its moments do not tell to which data it belongs, unless there is only one. And a tape
            # could not follow that choice.
            is_known = self.parts.is_homogeneous
            return self.on_dirichlet_edges(values) if is_known else [ufl.zero()] * len(values)
        return [
            sum(
                (masked(flag, self._old_levels.mismatch(value, bc, c)) for bc, c, flag in found),
                ufl.zero(),
            )
            for value, found in zip(values, self._conditions, strict=True)
        ]

    def across(self, values: Sequence[Expr], side: str) -> list[Expr]:
        """Return a cell's values less those of its neighbour, and zero on walls."""
        jumps = [on_side(value, side) - on_side(value, OPPOSITE[side]) for value in values]
        if not self.has_walls:
            return jumps
        pairs = zip(self.flags, jumps, strict=True)
        return [(1 - on_side(flag, side)) * jump for flag, jump in pairs]

    def weighted(
        self, values: Sequence[Expr], mismatch: Sequence[Expr], side: Side, stiffness: Expr | None
    ) -> list[Expr]:
        """Return ω times the jump on interior edges, and the mismatch on Dirichlet edges."""
        if side is None:
            return list(mismatch)
        jumps = [weight(stiffness, side) * jump for jump in self.across(values, side)]
        if not self.has_walls:
            return jumps
        return [jump + on_side(part, side) for jump, part in zip(jumps, mismatch, strict=True)]

    def integrate(
        self,
        term: Callable[[Any, Side, Expr, Expr], Expr],
        u: Expr,
        v: Expr,
        degree: int | None = None,
        stiffness: Expr | None = None,
    ) -> ufl.Form:
        """Sum one term per cell over the interior and Dirichlet edges, as norms and penalties do.

        Args:
            term: Maps ω, the side, and the jumps of u and of v to the integrand of that cell.
            u: A field whose jump on Dirichlet edges is u - g.
            v: A field whose jump there is v.
            degree: That of the quadrature on interior edges, by default UFL's estimate.
            stiffness: What `weight` takes.
        """
        mesh, shape = self.layout.space.mesh, self.layout.shape
        self.layout.facets.require_ghosts()
        on_boundary = [
            tensor(self.mismatch(components(u)), shape),
            tensor(self.on_dirichlet_edges(components(v)), shape),
        ]
        inner = ufl.zero()
        for side in "+-":
            jumps = [tensor(self.across(components(w), side), shape) for w in (u, v)]
            inner += term(weight(stiffness, side), side, *jumps)
            if self.has_walls:
                on_wall = [on_side(jump, side) for jump in on_boundary]
                inner += term(penalty.DIRICHLET_WEIGHT, side, *on_wall)
        form = inner * ufl.dS(domain=mesh, degree=self.data_degree if self.has_walls else degree)
        if self.parts.bcs:
            outer = term(penalty.DIRICHLET_WEIGHT, None, *on_boundary)
            form += outer * ufl.ds(domain=mesh, degree=self.data_degree)
        return form
