"""Upwinding for fields of the enriched element, and for all CR fields on surfaces.

Let a cell integrand hold β · ∇u v, or a flux σ(u) · ∇v with γ = ∂σ/∂u, where u and v are the same
entry of one field. With ĵ as in `edge_terms`, each cell adds on each of its facets

    - β · n ĵ(u) v  -  σ · n ĵ(v)  +  |(β - γ) · n| ĵ(u) ĵ(v).

The first two terms are the central flux, and the third turns it into the upwind one. β and σ are
taken where the gradient of the field is zero, so that diffusion and elasticity get no terms.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.edge_terms import EdgeTerms, Stiffness, Term
from dolfinx_cr.forms.factors import Symbol, summands, undifferentiated
from dolfinx_cr.forms.fields import Field, Fields, has_cr_part
from dolfinx_cr.forms.jumps import Side
from dolfinx_cr.spaces.data import components, tensor


def _transport_terms(integrand: Expr, fields: Fields) -> CellTerms:
    """Return the terms that hold the value of a CR function beside some derivative."""
    terms = [
        term
        for term in summands(ufl.as_ufl(integrand))
        if any(has_cr_part(w.ufl_element()) for w in undifferentiated(term))
    ]
    total = sum(terms, ufl.zero())
    functions = [w for w in extract_coefficients(total) if has_cr_part(w.ufl_element())]
    return CellTerms(total, fields, functions)


class UpwindTerms(EdgeTerms):
    """Derives the upwind terms for the forms of one problem."""

    def __init__(
        self,
        integrands: Sequence[Expr],
        fields: Fields,
        upwinded: Sequence[Field],
        origin: marks.Origin,
        written: Collection[tuple[Field, Field, int]],
    ) -> None:
        """Take the `cell_integrand` of each form, and otherwise what `EdgeTerms` takes."""
        cells = [_transport_terms(integrand, fields) for integrand in integrands]
        super().__init__(cells, fields, upwinded, origin, origin.unknowns, written=written)

    def field(self, symbol: Symbol) -> Field:
        """Return the field of the problem that a symbol belongs to."""
        field = self._fields.locate(symbol)[0]
        if field in self.jumping or self._is_new(symbol.terminal):
            return field
        return next(filter(field.resembles, self.jumping), field)

    def _without_gradient(self, expression: Expr, field: Field) -> Expr:
        """Return an expression where each function of a field has the gradient zero."""
        changes = {}
        for w in extract_coefficients(expression):
            entries, axes = components(ufl.grad(w)), ufl.grad(w).ufl_shape[-1]
            for own, start in self._fields.of(w).items() if has_cr_part(w.ufl_element()) else ():
                if self.field(Symbol(w, start)) is field:
                    entries[start * axes : (start + own.size) * axes] = [0] * own.size * axes
                    changes[ufl.grad(w)] = tensor(entries, ufl.grad(w).ufl_shape)
        try:
            return ufl.replace(expression, changes) if changes else expression
        except (ValueError, ZeroDivisionError):
            return ufl.zero()  # A law that is singular at rest, as a power law is, is no advection.

    def _collect(self, cell: CellTerms) -> Iterator[Term]:
        speeds: dict[tuple[Symbol, Symbol], Any] = defaultdict(ufl.zero)
        for test, tangent in cell.tangents.items():
            field, entry = self._fields.locate(test)
            if field not in self.jumping or (field, field, 0) in self._written:
                continue
            normal, has_flux = ufl.FacetNormal(field.space.mesh), False
            for symbol, part in tangent.items():
                axes = test.axes + symbol.axes
                is_own = self.field(symbol) is field and self._fields.locate(symbol)[1] == entry
                if not (is_own and len(axes) == 1):
                    continue
                speed = self._without_gradient(part, field) * normal[axes[0]]
                if isinstance(speed, ufl.classes.Zero):
                    continue
                speeds[test.value, symbol.value] += -speed if test.axes else speed
                has_flux = bool(test.axes)
                if symbol.axes:
                    yield Term(-speed, test, symbol.value, False, True)
            for trial, part in cell.rows[test].items() if has_flux else ():
                if trial is None or (self.field(trial) is field and not trial.axes):
                    flux = self._without_gradient(part, field) * normal[test.axes[0]]
                    yield Term(-flux, test.value, trial, True, False)
        for (test, symbol), speed in speeds.items():
            # Unlike `abs`, this has a derivative in the complex build too.
            size = ufl.conditional(ufl.gt(ufl.real(speed), 0), speed, -speed)
            yield Term(size, test, symbol, True, True)

    def stiffness(self, field: Field) -> Stiffness:
        """Return equal weights."""
        return Stiffness()

    def _quadrature_degree(self, terms: list[Term], mesh: Mesh) -> int:
        return 2 * max(self.field(term.test).degree for term in terms) + 1

    def _evaluated(self, terms: list[Term], mesh: Mesh) -> list[Term]:
        # The signs of the speeds are conditions too, but are meant on the facet itself.
        return terms

    def _integrands(self, terms: list[Term], side: Side) -> Iterator[tuple[marks.Role, Any, Expr]]:
        # The jumps inside are small from Newton's first step on, but the mismatch with data is not.
        if side is None:
            terms = [
                term._replace(coefficient=self._freeze(term.coefficient))
                if term.jumps_other
                else term
                for term in terms
            ]
        return super()._integrands(terms, side)
