"""Making a user's facet integrals mean for CR test functions what they mean for continuous ones.

A continuous test function vanishes on the Dirichlet edges and has one value on interior edges. A CR
test function with q < p does neither, and what a facet integral makes of that costs an order.
"""

from collections.abc import Iterator, Sequence

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, measures
from dolfinx_cr.forms.edge_terms import EdgeTerms
from dolfinx_cr.forms.factors import Linearization, Symbol
from dolfinx_cr.forms.fields import Field, Fields, is_same_space
from dolfinx_cr.forms.jumps import Jumps, on_side
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.data import components, tensor
from dolfinx_cr.spaces.facet_fields import indicator


def own_integrals(form: ufl.Form, kind: str) -> list[ufl.classes.Integral]:
    """Return the integrals of one type that are not our facet terms."""
    return [i for i in form.integrals_by_type(kind) if not marks.is_edge_term(i)]


def expanded(integral: ufl.classes.Integral) -> Expr:
    """Return the integrand of a facet integral in the shape that `Linearization` takes."""
    return apply_restrictions(expand_derivatives(integral.integrand()))


def off_dirichlet_edges(form: ufl.Form, fields: Fields, all_jumps: Sequence[Jumps]) -> ufl.Form:
    """Return a form whose own boundary integrals leave out the Dirichlet edges of some fields."""
    rewritten = {}
    for integral in own_integrals(form, "exterior_facet"):
        tests = [a for a in extract_arguments(integral) if a.number() == 0]
        changes = {}
        for test in tests if marks.role(integral) != "off Dirichlet edges" else ():
            entries = components(test)
            for field, start in fields.of(test).items():
                for jumps in all_jumps:
                    if is_same_space(jumps.layout.space, field.space) and _meets(
                        integral, form, jumps
                    ):
                        for entry, flag in enumerate(jumps.flags, start):
                            entries[entry] *= 1 - flag
                        changes[test] = tensor(entries, test.ufl_shape)
        if changes:
            changed = integral.reconstruct(ufl.replace(integral.integrand(), changes))
            rewritten[id(integral)] = marks.marked(changed, "off Dirichlet edges")
    return ufl.Form([rewritten.get(id(i), i) for i in form.integrals()]) if rewritten else form


def _meets(integral: ufl.classes.Integral, form: ufl.Form, jumps: Jumps) -> bool:
    """Return whether a boundary integral may run over Dirichlet edges of a field."""
    mesh = jumps.layout.space.mesh
    if not jumps.parts.bcs or integral.ufl_domain() != mesh.ufl_domain():
        return bool(jumps.parts.bcs)
    is_dirichlet = jumps.parts.fixed.any(axis=0)
    return parallel.anywhere(
        mesh.comm, is_dirichlet[measures.edge_marks(integral, form, mesh)].any()
    )


def written_terms(
    form: ufl.Form, fields: Fields, unknowns: Sequence[Expr]
) -> Iterator[tuple[Field, Field, int]]:
    """Yield the pairs of fields that a user's integrals over all interior edges couple.

    Each is a test field, a field whose value it meets, and the number of derivatives of the former.
    """
    for integral in own_integrals(form, "interior_facet"):
        if not measures.is_tagged(integral):
            present = [w for w in unknowns if w in extract_coefficients(integral)]
            for test, tangent in Linearization(expanded(integral), present).tangents.items():
                for symbol in (symbol for symbol in tangent if not symbol.axes):
                    yield fields.locate(test)[0], fields.locate(symbol)[0], len(test.axes)


def flux_corrections(
    form: ufl.Form, fields: Fields, terms: EdgeTerms
) -> Iterator[ufl.classes.Integral]:
    """Yield integrals that cancel the flux which a user's interior integrals supply.

    That flux is what multiplies the jump of a test function while the other functions have no
    jumps. The derived terms hold the whole flux, so an upwind flux or one of an interior penalty
    method would otherwise count twice. Terms in the jumps of the other functions stay.
    """
    for integral in own_integrals(form, "interior_facet"):
        integrand = expanded(integral)
        terminals = (*extract_arguments(integrand), *extract_coefficients(integrand))
        tests = [w for w in terminals if isinstance(w, ufl.Argument) and w.number() == 0]
        if not any(field.needs_flux_terms for test in tests for field in fields.of(test)):
            continue
        jumps = _InteriorJumps(integral, fields, terms)
        others = [w for w in terminals if w not in tests and fields.needs_flux_terms(w)]
        means = {w(side): w(side) - jumps.of(w, side) for w in others for side in "+-"}
        correction = ufl.zero()
        for test, row in Linearization(integrand).rows.items():
            if not test.axes and fields.locate(test)[0].needs_flux_terms:
                flux = sum(part * _restricted(trial) for trial, part in row.items())
                jump = jumps.of(test.terminal, test.side, on_walls=True)
                correction -= ufl.replace(flux, means) * ufl.conj(components(jump)[test.entry])
        if not isinstance(correction, ufl.classes.Zero):
            yield marks.marked(integral.reconstruct(correction), "edge", terms.origin)


def _restricted(symbol: Symbol | None) -> Expr:
    """Return a symbol on its side, written so that `ufl.replace` finds the whole function."""
    if symbol is None or symbol.axes:
        return ufl.as_ufl(1) if symbol is None else on_side(symbol.expression, symbol.side)
    return components(on_side(symbol.terminal, symbol.side))[symbol.entry]


class _InteriorJumps:
    """The weighted jumps of whole functions in one of a user's integrals."""

    def __init__(self, integral: ufl.classes.Integral, fields: Fields, terms: EdgeTerms) -> None:
        self._domain = integral.ufl_domain()
        self._fields = fields
        self._terms = terms
        self._inside: dict[Field, Expr] = {}

    def of(self, terminal: Expr, side: str | None, on_walls: bool = False) -> Expr:
        """Return ω times the jump. With `on_walls` it is the value on Dirichlet edges."""
        entries = []
        for own, start in self._fields.of(terminal).items():
            field = self._terms.field(Symbol(terminal, start))
            if not (field.needs_flux_terms and field in self._terms.jumping):
                entries += [ufl.zero()] * own.size
                continue
            jumps, values = self._terms.jumps(field), self._fields.entries(terminal, own)
            zeros = [ufl.zero()] * own.size
            across = jumps.weighted(values, zeros, side, self._terms.stiffness(field).size)
            is_submesh = field.space.mesh.ufl_domain() != self._domain
            if is_submesh:
                # The boundary of a submesh runs along interior edges of its parent.
                if field not in self._inside:
                    inner = ~jumps.layout.facets.on_boundary
                    self._inside[field] = indicator(field.space.mesh, inner)
                across = [on_side(self._inside[field], side) * jump for jump in across]
            has_walls = on_walls and (jumps.has_walls or is_submesh)
            walls = jumps.on_dirichlet_edges(values) if has_walls else zeros
            entries += [
                jump + on_side(wall, side) for jump, wall in zip(across, walls, strict=True)
            ]
        return tensor(entries, terminal.ufl_shape)
