"""Adding to a user's forms the edge terms that their CR fields need."""

from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, measures, user_terms
from dolfinx_cr.forms.cell_terms import CellTerms, cell_integrand
from dolfinx_cr.forms.edge_terms import EdgeTerms
from dolfinx_cr.forms.factors import NotDerivable, arguments_of, differentiated
from dolfinx_cr.forms.fields import Field, Fields, has_cr_part
from dolfinx_cr.forms.form_lists import arranged, forms_in, with_data_in_load
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.forms.slip_terms import slips_in, with_slip_terms
from dolfinx_cr.forms.upwinding import UpwindTerms
from dolfinx_cr.spaces.conditions import as_list

SECOND_DERIVATIVES = (
    "stabilized cannot derive edge terms for second derivatives of a CR field. Split an equation "
    "of fourth order into two of second order, with a second field for the Laplacian. A term that "
    "vanishes for the exact solution, as that of SUPG does, needs none, so add it afterwards: "
    "F = stabilized(F, bcs) + supg_term."
)
STORED_FLUX = (
    "stabilized cannot derive edge terms for a stress or flux that is stored at quadrature points, "
    "since it has no derivative with respect to the gradient. Write those of the elastic law for "
    "the total displacement u instead: F += stabilization(V, u, v, bcs, flux=elastic_stress), and "
    "add their derivative to your tangent. If the stress is given data, such as a prestress, "
    "interpolate it into a DG space."
)


def stabilized(
    F: Any,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    unknown: fem.Function | Sequence[fem.Function] | None = None,
) -> Any:
    """Add the edge terms that CR elements need to a form that was written for Lagrange elements.

    CR functions of even or variable degree jump across edges in a way that cell integrals alone do
    not account for, and without further terms the solution converges too slowly. This function
    derives those terms from your cell integrals, for the unknown fields and for known ones such as
    the solution of the last time step. It also makes your `ds` integrals skip the Dirichlet edges,
    and shares a point load equally among the cells around its vertex. At degree 1 it adds the
    penalty that elasticity needs.

    On tetrahedra and on surfaces, and with the enriched element in the plane, advection gets
    upwinding. With the default element in the plane, write the upwind terms yourself if advection
    dominates. Terms with the enriched element also get quadrature that is high enough for it.

    A form that needs nothing comes back as it is, so one script serves every degree and Lagrange
    elements too. Edge terms from an earlier call, or from `stabilization`, are replaced.

    Args:
        F: The residual form, with a trial function or with an unknown `Function`. For a block
            system, a list of forms or a nested list. A pair `[a, L]` stands for the equation a = L,
            and comes back with the terms of the Dirichlet data in L.
        bcs: The Dirichlet and slip conditions of the problem, those of other fields included.
        unknown: The `Function` that a nonlinear form is solved for, or a list of them.

    Returns:
        An ordinary UFL form, or lists of them as in `F`.

    Raises:
        ValueError: If a CR field has second derivatives, or a stress that is stored at quadrature
            points. The message shows what to write.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 4)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
        a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(1.0, v) * ufl.dx
        a, L = cr.stabilized([a, L], bcs)
        uh = cr.LinearProblem(a, L, bcs=bcs).solve()
        print(f"{cr.errornorm(0, uh):.5f}")  # 0.04126
    """
    given = list(forms_in(F))
    if not given or not all(form.arguments() for form in given):
        raise TypeError(
            "F must be a UFL form with a test function, or a list of such forms. Of an energy, "
            "pass ufl.derivative(energy, u)."
        )
    unknowns = _checked_unknowns(unknown, given)
    conditions = as_list(bcs)
    for earlier in marks.origins(given):
        # A second call that leaves out an argument keeps that of the first.
        conditions = conditions or earlier.bcs
        unknowns = unknowns or [w for w in earlier.unknowns if _is_in(w, given)]
    origin = marks.Origin(conditions, unknowns, is_derived=True)
    forms = with_slip_terms(
        _Derivation(given, origin).forms, [*slips_in(given), *conditions], unknowns
    )
    result = arranged(F, iter(forms))
    return list(with_data_in_load(*result)) if _is_equation(F) else result


def _is_in(function: fem.Function, forms: list[ufl.Form]) -> bool:
    return any(function in form.coefficients() for form in forms)


def _checked_unknowns(unknown: Any, forms: list[ufl.Form]) -> list[fem.Function]:
    if unknown is None:
        return []
    unknowns = list(unknown) if isinstance(unknown, Sequence) else [unknown]
    if not all(isinstance(w, fem.Function) for w in unknowns):
        raise TypeError(
            "unknown must be a Function or a list of them. Of a mixed function, pass the whole. "
            "Leave it out for a form with a trial function."
        )
    if unknowns and not any(_is_in(w, forms) for w in unknowns):
        raise ValueError(
            "F does not depend on unknown. Of a mixed function w, use ufl.split(w) in F."
        )
    return unknowns


def _arity(F: Any) -> int:
    return max((a.number() + 1 for form in forms_in(F) for a in form.arguments()), default=0)


def _is_equation(F: Any) -> bool:
    """Return whether this is a pair [a, L], and not two rows of a block system."""
    if not (isinstance(F, Sequence) and len(F) == 2 and _arity(F[0]) == 2 and _arity(F[1]) < 2):
        return False
    if isinstance(F[0], Sequence):
        return all(isinstance(row, Sequence) for row in F[0])
    tests = [
        [a for form in forms_in(part) for a in form.arguments() if a.number() == 0] for part in F
    ]
    return all(test in tests[0] for test in tests[1])


class _Derivation:
    """Derives the edge terms of the forms of one problem.

    Attributes:
        forms: The forms with their terms.
    """

    def __init__(self, given: list[ufl.Form], origin: marks.Origin) -> None:
        self._origin = origin
        self._fields = Fields()
        terminals = [*(a for form in given for a in arguments_of(form)), *origin.unknowns]
        own = [f for w in terminals if has_cr_part(w.ufl_element()) for f in self._fields.of(w)]
        self._jumping = [field for field in dict.fromkeys(own) if field.may_need_terms]
        self._has_trial = any(len({a.number() for a in form.arguments()}) > 1 for form in given)
        forms = [_without_edge_terms(form) for form in given]
        integrands = list(map(cell_integrand, forms)) if own else []
        self._cells = [CellTerms(i, self._fields, self._levels(i)) for i in integrands]
        self._require_derivable()
        if self._jumping:
            forms = self._with_terms(forms)
        if upwinded := [field for field in dict.fromkeys(own) if field.gets_upwinding]:
            upwind = UpwindTerms(integrands, self._fields, upwinded, origin, self._written(forms))
            forms = [self._joined(form, upwind.integrals(k)) for k, form in enumerate(forms)]
        self.forms = [with_safe_quadrature(measures.with_vertex_means(form)) for form in forms]

    def _written(self, forms: list[ufl.Form]) -> list[tuple[Field, Field, int]]:
        """Return the pairs of fields that the user's own interior integrals couple."""
        found = (user_terms.written_terms(f, self._fields, self._origin.unknowns) for f in forms)
        return [pair for pairs in found for pair in pairs]

    def _joined(self, form: ufl.Form, added: list[ufl.classes.Integral]) -> ufl.Form:
        """Return a form with further terms, and with a note on those that they account for."""
        if added:
            accounted = [
                i if marks.role(i) else marks.marked(i, "given", self._origin)
                for i in form.integrals()
            ]
            form = measures.with_added(ufl.Form(accounted), added)
        return measures.on_one_mesh(form)

    def _levels(self, integrand: Expr) -> list[Expr]:
        """Return the unknowns and the old time levels in an integrand."""
        if not self._jumping:
            return []
        under_gradient = differentiated(integrand)
        return [
            w
            for w in extract_coefficients(integrand)
            if w in self._origin.unknowns
            or (
                w in under_gradient
                and has_cr_part(w.ufl_element())
                and any(f.resembles(own) for f in self._fields.of(w) for own in self._jumping)
            )
        ]

    def _require_derivable(self) -> None:
        for cell in self._cells:
            if cell.has_second_derivatives():
                raise NotDerivable(SECOND_DERIVATIVES)
            for field in cell.with_flux:
                is_stored = field.needs_flux_terms and cell.has_stored_flux(field)
                if is_stored and not self._has_moduli(cell, field):
                    raise NotDerivable(STORED_FLUX)

    def _has_moduli(self, cell: CellTerms, field: Field) -> bool:
        """Return whether the flux of a field depends on the gradient of an unknown function."""
        return any(
            test.axes and self._fields.locate(test)[0] is field and symbol.axes
            for test, tangent in cell.tangents.items()
            for symbol in tangent
            if symbol.terminal in self._origin.unknowns
        )

    def _with_terms(self, forms: list[ufl.Form]) -> list[ufl.Form]:
        fields, origin = self._fields, self._origin
        frozen = origin.unknowns
        if not (frozen or self._has_trial):
            # Any of the levels may turn out to be the unknown.
            frozen = [s.terminal for c in self._cells for t in c.tangents.values() for s in t]
        written = self._written(forms)
        terms = EdgeTerms(self._cells, fields, self._jumping, origin, frozen, written=written)
        all_jumps = [terms.jumps(field) for field in self._jumping if self._has_flux(field)]
        results = []
        for index, form in enumerate(forms):
            added = terms.integrals(index)
            if all_jumps:
                added += user_terms.flux_corrections(form, fields, terms)
                form = user_terms.off_dirichlet_edges(form, fields, all_jumps)
            results.append(self._joined(form, added))
        return results

    def _has_flux(self, field: Field) -> bool:
        return field.needs_flux_terms and any(field in cell.with_flux for cell in self._cells)


def _without_edge_terms(form: ufl.Form) -> ufl.Form:
    """Return a form without our edge terms, and without the notes that refer to them."""
    if not any(map(marks.is_edge_term, form.integrals())):
        return form
    own = [integral for integral in form.integrals() if not marks.is_edge_term(integral)]
    return ufl.Form([marks.unmarked(i) if marks.role(i) in ("given", "broken") else i for i in own])
