"""All facet terms that the forms of one problem need, derived from their cell integrals."""

from collections.abc import Sequence

import ufl
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, measures, refusals, user_terms
from dolfinx_cr.forms.bent_facets import BentFacetTerms
from dolfinx_cr.forms.cell_terms import CellTerms, cell_integrand
from dolfinx_cr.forms.edge_terms import EdgeTerms
from dolfinx_cr.forms.factors import arguments_of, differentiated
from dolfinx_cr.forms.fields import Field, Fields, has_jumps
from dolfinx_cr.forms.jump_penalty import JumpPenalty
from dolfinx_cr.forms.kinks import KinkedTerms, has_kinks
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.forms.upwinding import UpwindTerms
from dolfinx_cr.spaces.facet_fields import without_marks


class Derivation:
    """Derives the terms, in the place of any that the forms have from an earlier call.

    Attributes:
        forms: The forms with their terms.
    """

    def __init__(
        self,
        given: Sequence[ufl.Form],
        origin: marks.Origin,
        is_operator: bool = True,
        is_strict: bool = True,
    ) -> None:
        """Derive the terms. This is collective.

        Args:
            given: The forms.
            origin: The conditions, the unknowns and the choices.
            is_operator: Whether to add penalties and upwinding. The mass of an eigenvalue problem
                gets neither.
            is_strict: Whether to refuse all second derivatives, and not only those that cannot
                belong to a term like that of SUPG.
        """
        self._origin, self._fields = origin, Fields(joins_standard=True)
        terminals = [*(a for form in given for a in arguments_of(form)), *origin.unknowns]
        own = [f for w in terminals if has_jumps(w.ufl_element()) for f in self._fields.of(w)]
        self._own = [field for field in dict.fromkeys(own) if field.layout]
        origin.has_trial = any(len({a.number() for a in form.arguments()}) > 1 for form in given)
        self.forms = [without_terms(form, bool(origin.with_eta)) for form in given]
        if self._own:
            self._integrands = list(map(cell_integrand, self.forms))
            self._cells = [CellTerms(i, self._fields, self._levels(i)) for i in self._integrands]
            refusals.require_carried(self.forms, self._cells, self._fields, origin, is_strict)
            terms = self._terms(is_operator)
            self.forms = [self._joined(index, terms) for index in range(len(given))]
            for form in () if origin.may_be_idle else self.forms:
                require_ghosts(form)
        self.forms = [with_safe_quadrature(measures.with_vertex_means(form)) for form in self.forms]

    def _terms(self, is_operator: bool) -> list[EdgeTerms]:
        """Return each kind of term. Those of even degrees and of bent faces come first."""
        cells, fields, own, origin = self._cells, self._fields, self._own, self._origin
        found = (user_terms.written_terms(form, fields, origin.unknowns) for form in self.forms)
        written = [pair for pairs in found for pair in pairs]
        frozen = origin.unknowns
        if not (frozen or origin.has_trial):
            # Any of the levels may turn out to be the unknown.
            frozen = [s.terminal for c in cells for t in c.tangents.values() for s in t]
        stored = refusals.with_stored_flux(cells, fields, origin.unknowns)
        even = [field for field in own if field.needs_flux_terms]
        kind = KinkedTerms if even and has_kinks(cells, origin.unknowns) else EdgeTerms
        edges = kind(cells, fields, even, origin, frozen, written=written)
        bent = BentFacetTerms(cells, fields, list(filter(self._has_flux, own)), origin, frozen)
        penalized = [field for field in own if is_operator and field not in stored]
        penalty = JumpPenalty(cells, fields, penalized, origin, frozen, written, self.forms)
        if any(field in (*even, *bent.jumping) or penalty.is_stretched(field) for field in stored):
            raise refusals.StoredFlux
        if not is_operator:
            return [edges, bent]
        transport = self._integrands, self.forms, penalty.moduli
        return [edges, bent, penalty, UpwindTerms(*transport, fields, own, origin, written)]

    def _levels(self, integrand: Expr) -> list[Expr]:
        """Return the unknowns and the old time levels in an integrand."""
        under_gradient = differentiated(integrand)
        return [
            w
            for w in extract_coefficients(integrand)
            if w in self._origin.unknowns
            or (
                w in under_gradient
                and has_jumps(w.ufl_element())
                and any(f.resembles(own) for f in self._fields.of(w) for own in self._own)
            )
        ]

    def _has_flux(self, field: Field) -> bool:
        return any(field in cell.with_flux for cell in self._cells)

    def _joined(self, index: int, terms: Sequence[EdgeTerms]) -> ufl.Form:
        """Return a form with its terms, and with a note on the integrals that they account for."""
        form, (edges, bent, *_) = self.forms[index], terms
        added = [integral for kind in terms for integral in kind.integrals(index)]
        if any(map(self._has_flux, edges.jumping)):
            added += user_terms.flux_corrections(form, self._fields, edges)
        if with_flux := list(filter(self._has_flux, [*edges.jumping, *bent.jumping])):
            form = user_terms.off_dirichlet_edges(
                form, self._fields, list(map(edges.jumps, with_flux))
            )
        if added:
            accounted = [
                i if marks.role(i) else marks.marked(i, "given", self._origin)
                for i in form.integrals()
            ]
            form = measures.with_added(ufl.Form(accounted), added)
        return measures.on_one_mesh(form)


def without_terms(form: ufl.Form, keeps_eta: bool = False) -> ufl.Form:
    """Return a form as it was before it got facet terms."""
    if not any(map(marks.role, form.integrals())):
        return form
    integrals = []
    for integral in form.integrals():
        role = marks.role(integral)
        if role == "off Dirichlet edges":
            integrals.append(
                marks.unmarked(integral.reconstruct(without_marks(integral.integrand())))
            )
        elif role == "given":
            integrals.append(marks.unmarked(integral))
        elif role not in marks.TERMS or (role == "eta" and keeps_eta):
            integrals.append(integral)
    return ufl.Form(integrals)


def require_ghosts(form: ufl.Form) -> None:
    """Raise on every rank if a form has our terms on interior facets, but no ghost cells."""
    inner = ufl.Form(list(filter(marks.is_edge_term, form.integrals_by_type("interior_facet"))))
    for origin in marks.origins([inner]):
        for jumps in origin.jumps.values():
            jumps.layout.facets.require_ghosts()
