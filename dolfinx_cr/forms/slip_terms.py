"""Nitsche's terms for the condition u · n = 0.

They are the edge terms of `edge_terms.py` on the facets of the wall, with ĵ(w) = (w · n) n. So
they follow from the cell integrals too, and leave the flux along the wall to the boundary load.

On a rounded wall, the flux through a facet differs from that through the wall by σ (n - ñ). A
further term takes that in, or else a large pressure would push along the wall. It is not symmetric.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, measures, penalty
from dolfinx_cr.forms.cell_terms import CellTerms, cell_integrand
from dolfinx_cr.forms.edge_terms import EdgeTerms, Term
from dolfinx_cr.forms.factors import NotDerivable, Symbol, differentiated
from dolfinx_cr.forms.fields import Field, Fields, has_cr_part, is_same_space
from dolfinx_cr.forms.inside import from_inside
from dolfinx_cr.forms.jumps import Side
from dolfinx_cr.mesh import geometry
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import components, tensor
from dolfinx_cr.spaces.facet_fields import indicator, masked
from dolfinx_cr.spaces.slip import Slip

_STORED_FLUX = (
    "slip cannot derive its terms for a stress that is stored at quadrature points. On a wall "
    "along an axis, hold the normal component with dirichletbc on V.sub(i)."
)
#: A function under a gradient counts as an old time level where its normal part is below this
#: share of its change across the cell. That of any solution is, and that of other data is not.
_OLD_LEVEL = 0.1


class _Wall(NamedTuple):
    """The slip walls of one field: their indicator, their normal ñ, and n - ñ if that counts."""

    flag: Expr
    normal: Expr
    tilt: Expr | None


class SlipTerms(EdgeTerms):
    """Derives Nitsche's terms on slip walls for the forms of one problem."""

    def __init__(
        self,
        cells: Sequence[CellTerms],
        fields: Fields,
        walls: dict[Field, _Wall],
        origin: marks.Origin,
        frozen: Sequence[Expr],
        has_penalty: bool = True,
    ) -> None:
        """Take the walls of each field, and otherwise what `EdgeTerms` takes."""
        self._walls, self._has_penalty = walls, has_penalty
        super().__init__(cells, fields, list(walls), origin, frozen)

    def _penalty_scale(self, mesh: Mesh) -> Expr:
        degree = max(field.degree for field in self.jumping)
        return penalty.slip_penalty(degree, mesh.topology.dim, geometry.area_ratio(mesh))

    def _jump(self, symbol: Symbol, side: Side, is_data: bool = False) -> Expr:
        own, entry = self._fields.locate(symbol)
        normal = self._walls[self.field(symbol)].normal
        vector = ufl.as_vector(self._fields.entries(symbol.terminal, own))
        through = ufl.dot(vector, normal)
        if not self._is_new(symbol.terminal):
            change = sum(map(abs, components(ufl.grad(vector))))
            limit = _OLD_LEVEL * change / geometry.area_ratio(own.space.mesh)
            through = ufl.conditional(ufl.le(ufl.real(abs(through)), ufl.real(limit)), through, 0)
        return through * normal[entry]

    def _integrand(self, terms: list[Term]) -> Expr:
        total, jump = ufl.zero(), functools.cache(lambda symbol: self._jump(symbol, None))
        for term in terms:
            part = term.coefficient * self._factor(term)
            part *= ufl.conj(jump(term.test)) if term.jumps_test else 1
            total += part * (jump(term.other) if term.jumps_other else 1)
        return total

    def _tilted_flux(self, cell: CellTerms, field: Field) -> Expr:
        """Return σ (n - ñ) times the part of the test function along the wall."""
        total, (flag, _, tilt) = ufl.zero(), self._walls[field]
        for test, row in cell.rows.items():
            if tilt is not None and len(test.axes) == 1 and self.field(test) is field:
                along = ufl.conj(test.value.expression - self._jump(test.value, None))
                for trial, part in row.items():
                    weight = masked(flag, from_inside(part, field.space.mesh)) * tilt[test.axes[0]]
                    total += weight * along * (1 if trial is None else trial.expression)
        return total

    def integrals(self, index: int) -> list[ufl.classes.Integral]:
        """Return the terms of one of the forms."""
        terms = [
            t for t in self._merged(self._terms[index]) if self._has_penalty or not t.is_penalty
        ]
        integrals = []
        for field, (flag, _, _) in self._walls.items():
            mesh = field.space.mesh
            if own := [term for term in terms if self.field(self._leader(term)) is field]:
                # The coefficients may be infinite on other parts of the boundary.
                own = [
                    term._replace(coefficient=masked(flag, term.coefficient))
                    for term in self._evaluated(own, mesh)
                ]
                integrand = self._integrand(own) - self._tilted_flux(self._cells[index], field)
                (integral,) = (integrand * wall_measure(field.space)).integrals()
                integrals.append(marks.marked(integral, "slip", self.origin))
        return integrals


def wall_measure(V: fem.FunctionSpace) -> ufl.Measure:
    """Return the measure of the terms on the slip walls of a space."""
    degree = V.ufl_element().embedded_superdegree + V.mesh.geometry.cmaps[0].degree - 1
    return ufl.ds(domain=V.mesh, degree=2 * degree)


def slips_in(forms: Sequence[ufl.Form]) -> list[Slip]:
    """Return the slip conditions whose terms some forms have."""
    found = (marks.origin(i) for form in forms for i in form.integrals() if marks.role(i) == "slip")
    slips = (bc for origin in found if origin for bc in origin.bcs if isinstance(bc, Slip))
    return list(dict.fromkeys(slips))


def with_slip_terms(
    forms: Sequence[ufl.Form],
    bcs: Sequence[Any],
    unknowns: Sequence[Expr],
    has_penalty: bool = True,
    keeps_symmetry: bool = False,
) -> list[ufl.Form]:
    """Return the forms of one problem with fresh terms for its slip conditions.

    Conditions for which the forms have terms already stay in force. `keeps_symmetry` leaves out
    the further term of rounded walls.
    """
    bcs = [*slips_in(forms), *bcs]
    slips, fields = [bc for bc in bcs if isinstance(bc, Slip)], Fields()
    if not slips:
        return list(forms)
    forms = [ufl.Form([i for i in f.integrals() if marks.role(i) != "slip"]) for f in forms]
    tests = [w for form in forms for w in form.arguments() if has_cr_part(w.ufl_element())]
    walls = {}
    for field in dict.fromkeys(field for test in tests for field in fields.of(test)):
        if field.layout and any(is_same_space(field.space, bc.space) for bc in slips):
            parts = DirichletParts(field.layout, bcs)
            mesh, normal = field.space.mesh, parts.rounding.normal
            is_tilted = parts.rounding.exists and not keeps_symmetry
            tilt = ufl.FacetNormal(mesh) - normal if is_tilted else None
            walls[field] = _Wall(indicator(mesh, parts.slipping), normal, tilt)

    def cell_terms(form: ufl.Form) -> CellTerms:
        integrand = cell_integrand(form)
        under_gradient = differentiated(integrand)
        levels = [
            w
            for w in extract_coefficients(integrand)
            if w in unknowns
            or (
                w in under_gradient
                and has_cr_part(w.ufl_element())
                and any(f.resembles(own) for f in fields.of(w) for own in walls)
            )
        ]
        return CellTerms(integrand, fields, levels)

    cells = list(map(cell_terms, forms))
    if any(cell.has_stored_flux(field) for cell in cells for field in walls):
        raise NotDerivable(_STORED_FLUX)
    origin = marks.Origin(bcs, list(unknowns))
    terms = SlipTerms(cells, fields, walls, origin, unknowns, has_penalty)
    for bc in slips:
        bc.is_imposed = True
    return [
        measures.with_added(_along_walls(form, fields, walls), terms.integrals(index))
        for index, form in enumerate(forms)
    ]


def _along_walls(form: ufl.Form, fields: Fields, walls: dict[Field, _Wall]) -> ufl.Form:
    """Return a form whose own boundary integrals see no normal part of a test function there."""

    def rewritten(integral: ufl.classes.Integral) -> ufl.classes.Integral:
        is_own = integral.integral_type() == "exterior_facet" and not marks.is_edge_term(integral)
        tests = [w for w in extract_arguments(integral) if w.number() == 0] if is_own else []
        changes = {}
        for test in (test for test in tests if has_cr_part(test.ufl_element())):
            entries = components(test)
            for field, start in fields.of(test).items():
                if field in walls:
                    own, (flag, normal, _) = slice(start, start + field.size), walls[field]
                    vector = ufl.as_vector(entries[own])
                    entries[own] = vector - flag * ufl.dot(vector, normal) * normal
                    changes[test] = tensor(entries, test.ufl_shape)
        if not changes:
            return integral
        return integral.reconstruct(ufl.replace(integral.integrand(), changes))

    return ufl.Form(list(map(rewritten, form.integrals())))
