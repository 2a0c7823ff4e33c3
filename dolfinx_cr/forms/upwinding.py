"""Upwinding, where advection outweighs diffusion within a cell.

Let a cell integrand hold β · ∇u v, or a flux σ(u) · ∇v with γ = ∂σ/∂u, where u and v are the same
entry of one field. With ĵ as in `edge_terms`, each cell adds on each of its facets θ times

    - β · n ĵ(u) v  -  σ · n ĵ(v)  +  |(β - γ) · n| ĵ(u) ĵ(v).

The first two terms are the central flux, and the third turns it into the upwind one. β and σ are
taken where the gradient of the field is zero, so that diffusion and elasticity get no terms.

θ is a `Switch` whose ratio is the square of the cell's Péclet number |β - γ| h / (p κ). Jumps have
no moments of low degree, so diffusion alone holds the share 1 - θ of the energy that they bring.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.edge_terms import EdgeTerms, Stiffness, Term
from dolfinx_cr.forms.factors import Symbol, magnitude, summands, undifferentiated
from dolfinx_cr.forms.fields import Field, Fields, has_jumps
from dolfinx_cr.forms.jumps import Side
from dolfinx_cr.forms.moduli import Modulus
from dolfinx_cr.forms.switches import Switch
from dolfinx_cr.mesh.stretch import shapes_of
from dolfinx_cr.spaces.data import components, tensor


def _transport_terms(integrand: Expr, fields: Fields) -> CellTerms:
    """Return the terms that hold the value of a CR function beside some derivative."""
    terms = [
        term
        for term in summands(ufl.as_ufl(integrand))
        if any(has_jumps(w.ufl_element()) for w in undifferentiated(term))
    ]
    total = sum(terms, ufl.zero())
    functions = [w for w in extract_coefficients(total) if has_jumps(w.ufl_element())]
    return CellTerms(total, fields, functions)


def _squared_reaches(field: Field) -> Callable[[], np.ndarray]:
    """Return the function that gives (h / p)² for each owned cell."""
    assert field.layout
    degrees = field.layout.degrees.cells[: field.layout.facets.owned_cells]
    return lambda: shapes_of(field.space.mesh).squared_lengths / degrees**2


class UpwindTerms(EdgeTerms):
    """Derives the upwind terms for the forms of one problem."""

    role: marks.Role = "upwind"

    def __init__(
        self,
        integrands: Sequence[Expr],
        signs: Sequence[int],
        moduli: Mapping[Field, Sequence[Modulus]],
        fields: Fields,
        upwinded: Sequence[Field],
        origin: marks.Origin,
        written: Collection[tuple[Field, Field, int]],
    ) -> None:
        """Take what `EdgeTerms` takes, but for the first three arguments.

        Args:
            integrands: The `cell_integrand` of each form.
            signs: For each form, -1 if it stands on the right side of the equation, and else 1.
            moduli: The diffusion of each field.
            fields: As in `EdgeTerms`.
            upwinded: The fields that are to get terms.
            origin: As in `EdgeTerms`.
            written: As in `EdgeTerms`.
        """
        cells = [_transport_terms(integrand, fields) for integrand in integrands]
        self._signs, self._diffusion = dict(zip(cells, signs, strict=True)), moduli
        #: The square of the speed of each entry of each field, summed over its time levels.
        self._speeds: dict[tuple[Field, int], Any] = defaultdict(ufl.zero)
        super().__init__(cells, fields, upwinded, origin, origin.unknowns, written=written)
        self._switches: dict[tuple[Field, Expr, Expr], Any] = {}
        self._terms = [list(self._switched(terms)) for terms in self._terms]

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
            for own, start in self._fields.of(w).items() if has_jumps(w.ufl_element()) else ():
                if self.field(Symbol(w, start)) is field:
                    entries[start * axes : (start + own.size) * axes] = [0] * own.size * axes
                    changes[ufl.grad(w)] = tensor(entries, ufl.grad(w).ufl_shape)
        try:
            return ufl.replace(expression, changes) if changes else expression
        except (ValueError, ZeroDivisionError):
            return ufl.zero()  # A law that is singular at rest, as a power law is, is no advection.

    def _collect(self, cell: CellTerms) -> Iterator[Term]:
        winds: dict[tuple[Symbol, Symbol], dict[int, Any]] = defaultdict(lambda: defaultdict(int))
        for test, tangent in cell.tangents.items():
            field, entry = self._fields.locate(test)
            if field not in self.jumping or (field, field, 0) in self._written:
                continue
            normal, has_flux = self._normal(field), False
            for symbol, part in tangent.items():
                axes = test.axes + symbol.axes
                is_own = self.field(symbol) is field and self._fields.locate(symbol)[1] == entry
                if not (is_own and len(axes) == 1):
                    continue
                speed = self._without_gradient(part, field)
                if isinstance(speed, ufl.classes.Zero):
                    continue
                winds[test.value, symbol.value][axes[0]] += -speed if test.axes else speed
                # The edge terms of an even degree hold the central flux already, as a rule.
                has_flux = bool(test.axes) and not field.needs_flux_terms
                is_held = field.needs_flux_terms and self._keeps_symmetry(test, symbol, part)
                if symbol.axes and not is_held:
                    yield Term(-speed * normal[axes[0]], test, symbol.value, False, True)
            for trial, part in cell.rows[test].items() if has_flux else ():
                if trial is None or (self.field(trial) is field and not trial.axes):
                    flux = self._without_gradient(part, field) * normal[test.axes[0]]
                    yield Term(-flux, test.value, trial, True, False)
        for (test, symbol), wind in winds.items():
            field, entry = self._fields.locate(test)
            self._speeds[field, entry] += sum(magnitude(part) ** 2 for part in wind.values())
            speed = sum(part * self._normal(field)[axis] for axis, part in wind.items())
            # Unlike `abs`, this has a derivative in the complex build too.
            size = ufl.conditional(ufl.gt(ufl.real(speed), 0), speed, -speed)
            yield Term(
                self._signs[cell] * self._sign(field, entry) * size, test, symbol, True, True
            )

    def _moduli_of(self, field: Field, entry: int) -> list[Modulus]:
        return [m for m in self._diffusion.get(field, ()) if (entry, entry) in m.pairs]

    def _sign(self, field: Field, entry: int) -> Any:
        """Return -1 where the equation is written with negative diffusion, and else 1."""
        mean = next((ufl.real(m.mean) for m in self._moduli_of(field, entry)), ufl.zero())
        if isinstance(mean, ufl.classes.ConstantValue):
            return -1 if float(mean) < 0 else 1
        return self._freeze(ufl.conditional(ufl.lt(mean, 0), -1, 1))

    def _switched(self, terms: list[Term]) -> Iterator[Term]:
        """Yield the terms that are needed, times θ."""
        for term in terms:
            field, entry = self._fields.locate(term.test)
            least = sum(magnitude(m.mean) / m.anisotropy for m in self._moduli_of(field, entry))
            key = field, self._speeds[field, entry], ufl.as_ufl(least**2)
            if key not in self._switches:
                switch = Switch(field.space.mesh, _squared_reaches(field), *key[1:])
                is_taken = self.origin.takes(switch)
                self._switches[key] = self._freeze(switch.factor) if is_taken else None
            if self._switches[key] is not None:
                yield term._replace(coefficient=self._switches[key] * term.coefficient)

    def stiffness(self, field: Field) -> Stiffness:
        """Return equal weights."""
        return Stiffness()

    def _quadrature_degree(self, terms: list[Term], mesh: Mesh) -> int:
        return 2 * max(self.field(term.test).degree for term in terms) + 1

    def _evaluated(self, terms: list[Term], mesh: Mesh) -> list[Term]:
        # The signs of the speeds are conditions too, but are meant on the facet itself.
        return terms

    def _integrands(
        self, terms: list[Term], side: Side, index: int
    ) -> Iterator[tuple[marks.Role, Any, Expr]]:
        # The jumps inside are small from Newton's first step on, but the mismatch with data is not.
        if side is None:
            terms = [
                term._replace(coefficient=self._freeze(term.coefficient))
                if term.jumps_other
                else term
                for term in terms
            ]
        return super()._integrands(terms, side, index)
