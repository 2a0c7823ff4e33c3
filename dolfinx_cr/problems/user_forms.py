"""Completing a user's forms with every term that they lack, for the conditions of a problem."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_cr.forms import marks, measures, user_terms
from dolfinx_cr.forms.derivation import Derivation, without_terms
from dolfinx_cr.forms.factors import differentiated
from dolfinx_cr.forms.fields import Fields, has_jumps
from dolfinx_cr.forms.form_lists import arranged, forms_in
from dolfinx_cr.forms.refusals import StoredFlux
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.forms.slip_terms import slips_in, with_slip_terms
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.problems.watch import Watch
from dolfinx_cr.spaces.conditions import DirichletBC, DirichletParts, as_list, is_plain
from dolfinx_cr.spaces.slip import Slip
from dolfinx_cr.upstream.constants import require_no_filled

_OTHER_CONDITIONS = (
    "The edge terms of the form were made for other Dirichlet conditions, and cannot be derived "
    "again, since they {}. Call stabilization or stabilized with the conditions of the problem."
)


def _ours(bcs: Sequence[Any]) -> list[int]:
    return [id(bc) for bc in bcs if isinstance(bc, DirichletBC)]


class UserForms:
    """The forms of one problem, which `complete` returns with their terms.

    Terms from `stabilized` are kept if they are the ones that the problem needs. Terms that are
    zero for the present mesh and data are left out, until `are_outdated` says otherwise.
    """

    is_pending = False

    def __init__(
        self,
        F: Any,
        unknowns: Sequence[fem.Function] = (),
        *,
        loads: Any = None,
        is_buckling: bool = False,
        is_operator: bool = True,
    ) -> None:
        """Take the forms, or nested lists of them.

        Args:
            F: The residual, or the left side of an equation.
            unknowns: The functions of a nonlinear problem.
            loads: The right side of the equation.
            is_buckling: Whether solids need the penalty of a prestress in any case.
            is_operator: As in `Derivation`.
        """
        self._given, self._unknowns, self._is_operator = [F, loads], list(unknowns), is_operator
        self._forms = list(forms_in([F, loads]))
        for form in self._forms:
            measures.require_own_tags(form)
        self._functions = list(
            dict.fromkeys(w for form in self._forms for w in form.coefficients())
        )
        self._is_buckling, self._watch = is_buckling, Watch([])
        self._spaces = [w.ufl_function_space() for form in self._forms for w in form.arguments()]

    def complete(self, bcs: Any, keeps_symmetry: bool = False) -> list[Any]:
        """Return both sides, ready to compile. `keeps_symmetry` is that of `with_slip_terms`."""
        self._bcs = bcs = as_list(bcs)
        forms = self._with_terms(bcs) if self._spaces else []
        forms = with_slip_terms(
            forms, [*slips_in(self._forms), *bcs], self._unknowns, self._is_operator, keeps_symmetry
        )
        if (
            self._is_operator
            and forms
            and any(isinstance(bc, Slip) for bc in bcs)
            and not slips_in(forms)
        ):
            raise ValueError(
                "A slip condition acts through the stress, but the form has no derivative of the "
                "test function that it constrains. Leave the condition out, or make it from the "
                "same space."
            )
        return list(arranged(self._given, iter(forms)))

    def _with_terms(self, bcs: list[Any]) -> list[ufl.Form]:
        earlier = marks.origins(self._forms)
        origin = marks.Origin(
            bcs,
            self._unknowns,
            is_derived=True,
            is_buckling=self._is_buckling,
            may_be_sharp=all(call.may_be_sharp for call in earlier),
            with_eta=[V for call in earlier for V in call.with_eta],
        )
        if self._unknowns and not any(map(is_plain, bcs)):
            cr_spaces = (V for V in self._spaces if has_jumps(V.ufl_element()))
            origin.expects_change = all(facets_of(V.mesh).has_ghosts for V in cr_spaces)
        if len(earlier) == 1 and self._is_complete(earlier[0], origin):
            return self._kept(earlier)
        bilinear = [form for form in self._forms if len(form.arguments()) == 2]
        if any(not call.has_trial for call in marks.origins(bilinear)):
            # A script's own Newton step has the conditions of the increment, not of the unknown.
            self._require_same_facets(earlier, "belong to a residual that has been linearized")
            return self._kept(earlier)
        if any(
            call.with_eta and _ours(call.bcs) != _ours(bcs) for call in earlier if call.has_trial
        ):
            self._require_same_data(earlier)
        try:
            forms = Derivation(self._forms, origin, self._is_operator, False).forms
        except StoredFlux:
            if not any(form.integrals_by_type("interior_facet") for form in self._forms):
                raise
            self._require_same_facets(earlier, "belong to a stress at quadrature points")
            return self._kept(earlier)
        self._watch = Watch([origin])
        return forms

    def _is_complete(self, earlier: marks.Origin, wanted: marks.Origin) -> bool:
        """Return whether one call of `stabilized` has made just the terms that are wanted."""
        integrals = [integral for form in self._forms for integral in form.integrals()]
        for integral in (i for i in integrals if not (marks.origin(i) or marks.role(i) == "slip")):
            has_gradient = any(
                has_jumps(w.ufl_element()) for w in differentiated(integral.integrand())
            )
            if has_gradient or integral.integral_type() == "interior_facet":
                return False
        return (
            earlier.is_derived
            and self._is_operator
            and not wanted.is_buckling
            and _ours(earlier.bcs) == _ours(wanted.bcs)
            and set(earlier.unknowns) == set(wanted.unknowns)
            # `ufl.lhs` drops the terms with the data.
            and earlier.has_data == any(marks.role(integral) == "data" for integral in integrals)
            and all(
                wanted.wants(switch) == is_taken for switch, is_taken in earlier.switches.items()
            )
        )

    def _require_same_facets(self, earlier: Sequence[marks.Origin], reason: str) -> None:
        for jumps in (jumps for call in earlier for jumps in call.jumps.values()):
            if _ours(self._bcs):
                ours = [bc for bc in self._bcs if isinstance(bc, DirichletBC)]
                is_same = np.array_equal(
                    DirichletParts(jumps.layout, ours).fixed, jumps.parts.fixed
                )
                parallel.require(
                    jumps.layout.facets.comm, is_same, _OTHER_CONDITIONS.format(reason)
                )

    def _require_same_data(self, earlier: Sequence[marks.Origin]) -> None:
        for call in (call for call in earlier if call.with_eta and call.has_trial):
            for jumps in call.jumps.values():
                if _ours(DirichletParts(jumps.layout, self._bcs).bcs) != _ours(jumps.parts.bcs):
                    raise ValueError(_OTHER_CONDITIONS.format("have a penalty eta of your own"))

    def _kept(self, earlier: Sequence[marks.Origin]) -> list[ufl.Form]:
        """Return the forms with the terms that they have. Loads may have been added since."""
        self._watch = Watch(earlier)
        fields, forms = Fields(), self._forms
        all_jumps = [j for call in earlier for f, j in call.jumps.items() if f.needs_flux_terms]
        # A user who writes fluxes on the interior edges may well mean those on the Dirichlet edges.
        interior = (i for form in forms for i in form.integrals_by_type("interior_facet"))
        if all_jumps and all(map(marks.origin, interior)):
            forms = [user_terms.off_dirichlet_edges(form, fields, all_jumps) for form in forms]
        forms = [measures.on_one_mesh(measures.with_vertex_means(form)) for form in forms]
        return list(map(with_safe_quadrature, forms))

    def are_outdated(self, bcs: Any) -> bool:
        """Follow the mesh, and return whether `complete` would now add other terms. Collective."""
        require_no_filled(self._functions)
        if self._spaces and list(map(id, as_list(bcs))) != list(map(id, self._bcs)):
            return any(has_jumps(V.ufl_element()) for V in self._spaces)
        return self._watch.needs_terms()


def renew(given: Sequence[UserForms], bcs: Any, compile_again: Callable[[], None]) -> bool:
    """Have a problem complete and compile its forms again if they are outdated, and say if so.

    They stay outdated until that has ended, so an exception on the way leaves no stale terms.
    """
    if is_outdated := given[0].is_pending or any(forms.are_outdated(bcs) for forms in given):
        given[0].is_pending = True
        compile_again()
        given[0].is_pending = False
    return is_outdated


def with_derived_terms(J: Any, F: Sequence[ufl.Form], unknowns: Sequence[fem.Function]) -> Any:
    """Return a user's own Jacobian, with the derivatives of the facet terms that F has now."""

    def block(given: Any, residual: ufl.Form, w: fem.Function) -> Any:
        own = without_terms(given) if isinstance(given, ufl.Form) else ufl.Form([])
        terms = ufl.Form(list(filter(marks.is_edge_term, residual.integrals())))
        if w in terms.coefficients():
            trials = own.arguments()[1:] or [ufl.TrialFunction(w.function_space)]
            derivative = expand_derivatives(ufl.derivative(terms, w, trials[0]))
            own = measures.with_added(own, derivative.integrals())
        own = with_safe_quadrature(measures.on_one_mesh(measures.with_vertex_means(own)))
        return None if own.empty() else own

    if not isinstance(J, Sequence):
        return block(J, F[0], unknowns[0])
    return [
        [block(form, residual, w) for form, w in zip(row, unknowns, strict=False)]
        for row, residual in zip(J, F, strict=False)
    ]
