"""Upwinding, where advection outweighs diffusion within a cell.

Let a cell integrand hold β · ∇u v, or a flux σ(u) · ∇v with γ = ∂σ/∂u, where u and v are the same
entry of one field. With ĵ as in `edge_terms`, each cell adds on each of its facets θ times

    - β · n ĵ(u) v  -  σ · n ĵ(v)  +  |(β - γ) · n| ĵ(u) ĵ(v).

The first two terms are the central flux. With ½ (β + γ) · n ĵ(u) ĵ(v) on Dirichlet facets, it keeps
the energy as Lagrange elements do. The third term turns it into the upwind flux. Only the new time
level gets that one, since damping at an old level makes some schemes unstable. β and σ are taken
where the gradient of the field is zero, so that diffusion and elasticity get no terms.

Two different entries that are coupled in this way form a wave, as in acoustics. They get the
central flux if either has no diffusion.

θ is a `Switch` whose ratio is the square of the cell's Péclet number |β - γ| h / (p κ). Jumps have
no moments of low degree, so diffusion alone holds the share 1 - θ of the energy that they bring.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, user_terms
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.edge_terms import EdgeTerms, Stiffness, Term
from dolfinx_cr.forms.factors import Linearization, Symbol, magnitude, summands, undifferentiated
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
        forms: Sequence[ufl.Form],
        moduli: Mapping[Field, Sequence[Modulus]],
        fields: Fields,
        upwinded: Sequence[Field],
        origin: marks.Origin,
        written: Collection[tuple[Field, Field, int]],
    ) -> None:
        """Take what `EdgeTerms` takes, but for the first three arguments.

        Args:
            integrands: The `cell_integrand` of each form.
            forms: The forms, whose mass terms tell the sign of an equation without diffusion.
            moduli: The diffusion of each field.
            fields: As in `EdgeTerms`.
            upwinded: The fields that are to get terms.
            origin: As in `EdgeTerms`.
            written: As in `EdgeTerms`.
        """
        cells = [_transport_terms(integrand, fields) for integrand in integrands]
        self._forms, self._diffusion = forms, moduli
        self._waves: set[tuple[Field, int]] = set()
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

    def _is_wave(self, test: Symbol, symbol: Symbol) -> bool:
        """Return whether a coupling of first order between two entries needs the central flux."""
        ends = [(self.field(w), self._fields.locate(w)[1]) for w in (test, symbol)]
        (derived, _), (plain, _) = ends if test.axes else ends[::-1]
        if not (
            derived in self.jumping and plain in self.jumping and derived.layout and plain.layout
        ):
            return False
        # The jumps are orthogonal to a field of lower degree.
        is_seen = plain.layout.degree >= derived.layout.degree
        is_seen &= plain.space.mesh is derived.space.mesh
        return is_seen and not all(self._moduli_of(*end) for end in ends)

    def _collect(self, cell: CellTerms) -> Iterator[Term]:
        winds: dict[tuple[Symbol, Symbol], list[tuple[Any, int, int]]] = defaultdict(list)
        for test, tangent in cell.tangents.items():
            field, entry = self._fields.locate(test)
            if field not in self.jumping or (field, field, 0) in self._written:
                continue
            normal, in_flux = self._normal(field), set()
            for symbol, part in tangent.items():
                axes, other = test.axes + symbol.axes, self.field(symbol)
                is_own = other is field and self._fields.locate(symbol)[1] == entry
                if not (len(axes) == 1 and (is_own or self._is_wave(test, symbol))):
                    continue
                speed = self._without_gradient(part, field)
                if isinstance(speed, ufl.classes.Zero):
                    continue
                if is_own:
                    winds[test.value, symbol.value].append((speed, axes[0], -1 if test.axes else 1))
                else:
                    self._waves.add((field, entry))
                # The edge terms of an even degree hold the central flux already, as a rule.
                if test.axes and not field.needs_flux_terms:
                    in_flux.add(other)
                is_held = other.needs_flux_terms and self._keeps_symmetry(test, symbol, part)
                if symbol.axes and not is_held:
                    yield Term(-speed * normal[axes[0]], test, symbol.value, False, True)
            for trial, part in cell.rows[test].items() if in_flux else ():
                if trial is None or (self.field(trial) in in_flux and not trial.axes):
                    flux = self._without_gradient(part, field) * normal[test.axes[0]]
                    yield Term(-flux, test.value, trial, True, False)
        for (test, symbol), wind in winds.items():
            yield from self._between_jumps(test, symbol, wind)

    def _between_jumps(
        self, test: Symbol, symbol: Symbol, wind: list[tuple[Any, int, int]]
    ) -> Iterator[Term]:
        """Yield the terms in ĵ(u) ĵ(v). Each part of the wind has its axis, and -1 if it is γ."""
        field, entry = self._fields.locate(test)
        normal = self._normal(field)
        speeds = [sum(s * part for part, j, s in wind if j == axis) for axis in range(len(normal))]
        self._speeds[field, entry] += sum(magnitude(ufl.as_ufl(part)) ** 2 for part in speeds)
        skew = sum(part * normal[axis] for part, axis, _ in wind) / 2
        yield Term(skew, test, symbol, True, True, is_outer=True)
        # In a form that names no unknown, any level may be the new one.
        is_named = self.origin.has_trial or self.origin.unknowns
        if self._is_new(symbol.terminal) if is_named else self._moduli_of(field, entry):
            speed = ufl.dot(ufl.as_vector(speeds), normal)
            # Unlike `abs`, this has a derivative in the complex build too.
            size = ufl.conditional(ufl.gt(ufl.real(speed), 0), speed, -speed)
            yield Term(self._sign(field, entry) * size, test, symbol, True, True)

    def _moduli_of(self, field: Field, entry: int) -> list[Modulus]:
        return [m for m in self._diffusion.get(field, ()) if (entry, entry) in m.pairs]

    @functools.cached_property
    def _masses(self) -> dict[tuple[Field, int], Expr]:
        """The coefficient of u v for each entry of each field."""
        integrals = (i for form in self._forms for i in form.integrals_by_type("cell"))
        total = sum(map(user_terms.expanded, integrals), ufl.zero())
        return {
            self._fields.locate(test): part
            for test, tangent in Linearization(total, self.origin.unknowns).tangents.items()
            for symbol, part in tangent.items()
            if self._fields.locate(symbol) == self._fields.locate(test)
            and not (test.axes or symbol.axes)
        }

    def _sign(self, field: Field, entry: int) -> Any:
        """Return -1 where the equation is written with negative diffusion or mass, and else 1."""
        moduli = self._moduli_of(field, entry)
        mean = ufl.real(moduli[0].mean if moduli else self._masses.get((field, entry), ufl.zero()))
        if isinstance(mean, ufl.classes.ConstantValue):
            return -1 if float(mean) < 0 else 1
        return self._freeze(ufl.conditional(ufl.lt(mean, 0), -1, 1))

    def _switched(self, terms: list[Term]) -> Iterator[Term]:
        """Yield the terms that are needed, times θ."""
        for term in terms:
            field, entry = self._fields.locate(term.test)
            if (field, entry) in self._waves:
                yield term
                continue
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
