"""Integrals over the interior and the Dirichlet edges, written once for one cell."""

from collections.abc import Callable
from typing import Any

import ufl
from ufl.core.expr import Expr

from dolfinx_cr.elements import shapes
from dolfinx_cr.forms import penalty
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import components, tensor
from dolfinx_cr.spaces.edge_fields import indicator, masked
from dolfinx_cr.spaces.layout import Layout

#: Restricts an expression to one cell at an edge.
Side = Callable[[Expr], Expr]


def unrestricted(expression: Expr) -> Expr:
    """Return the expression. This is the `Side` of a boundary edge."""
    return expression


def _weight(stiffness: Expr | None, other: str) -> Any:
    """Return ω, the other cell's share of the stiffness."""
    if stiffness is None:
        return penalty.INTERIOR_WEIGHT
    total = stiffness("+") + stiffness("-")
    return ufl.conditional(ufl.gt(total, 0), stiffness(other) / total, penalty.INTERIOR_WEIGHT)


class EdgeTerms:
    """Builds integrals over the interior and the Dirichlet edges of a space.

    A Dirichlet edge inside the domain counts as a boundary for each of its two cells.

    Attributes:
        has_data: Nonzero on the edges where some component has Dirichlet data, or None.
    """

    def __init__(self, layout: Layout, bcs: Any) -> None:
        self.mesh = mesh = layout.space.mesh
        self._shape = layout.shape
        self._exactness = 2 * len(shapes.edge_rule(layout.degree)[0]) - 1
        parts = DirichletParts(layout, bcs)
        layout.edges.require_ghosts()
        self._has_walls = parallel.anywhere(
            mesh.comm, (parts.fixed & ~layout.edges.on_boundary).any()
        )
        self._flags, self._data = [], []
        flags: dict[tuple[int, bool], Expr] = {}
        for component in range(layout.size):
            self._flags.append(ufl.zero())
            self._data.append(ufl.zero())
            for bc, source, marked in parts.of_component(component):
                intact = not parallel.anywhere(mesh.comm, (marked != bc.trace.marked).any())
                if not (intact and (id(bc), True) in flags):
                    flags[id(bc), intact] = indicator(mesh, marked)
                flag = flags[id(bc), intact]
                self._flags[-1] += flag
                self._data[-1] += masked(flag, bc.expression(source))
        self.has_data = sum(self._flags) if parts.bcs else None
        self._flags = [self._flags[component] for component in layout.components]
        self._data = [self._data[component] for component in layout.components]

    def _select(self, flags: list[Expr], value: Expr) -> Expr:
        pairs = zip(flags, components(value), strict=True)
        return tensor([flag * entry for flag, entry in pairs], self._shape)

    def integrate(
        self,
        term: Callable[..., Expr],
        u: Expr,
        v: Expr,
        degree: int | None = None,
        stiffness: Expr | None = None,
    ) -> ufl.Form:
        """Sum one term per cell over the interior and Dirichlet edges.

        `term(weight, side, jump_u, jump_v)` gives a cell's integrand. There `side` restricts an
        expression to the cell, and a jump is the cell's value less its neighbour's or the data.
        `degree` is that of the quadrature on interior edges, by default UFL's estimate.
        With a `stiffness`, the weights of two cells are in its inverse ratio, and else equal.
        """
        # The data is integrated with the same rule as its strongly imposed moments.
        ds = ufl.ds(domain=self.mesh, degree=self._exactness)
        dS = ufl.dS(domain=self.mesh, degree=self._exactness if self._has_walls else degree)
        mismatch = self._select(self._flags, u) - tensor(self._data, self._shape)
        on_wall = mismatch, self._select(self._flags, v)
        inner = ufl.zero()
        for own, other in ("+-", "-+"):

            def side(expression: Expr, own: str = own) -> Expr:
                return expression(own)

            jumps = [w(own) - w(other) for w in (u, v)]
            if self._has_walls:
                jumps = [self._select([1 - side(f) for f in self._flags], w) for w in jumps]
                inner += term(penalty.DIRICHLET_WEIGHT, side, *map(side, on_wall))
            inner += term(_weight(stiffness, other), side, *jumps)
        form = inner * dS
        if self.has_data is not None:
            form += term(penalty.DIRICHLET_WEIGHT, unrestricted, *on_wall) * ds
        return form
