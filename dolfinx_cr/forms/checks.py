"""Warning of a form that lacks edge terms which it needs, or has those of another flux.

Terms from `stabilized` are right by construction. All others get a `PatchTest` on the solution.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.cell_terms import CellTerms, cell_integrand
from dolfinx_cr.forms.factors import NotDerivable, differentiated
from dolfinx_cr.forms.fields import Field, Fields, has_cr_part, is_same_space
from dolfinx_cr.forms.form_lists import Row, at_solution, forms_in
from dolfinx_cr.forms.patch_test import PatchTest
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.conditions import DirichletBC, DirichletParts

_REMEDY = (
    "Let dolfinx_cr.stabilized derive them: F = stabilized(F, bcs), with unknown=u for a nonlinear "
    "form, or a, L = stabilized([a, L], bcs)."
)
MISSING = f"The form lacks the edge terms of a CR field, so the solution is inaccurate. {_REMEDY}"
MISSING_ON_BOUNDARY = (
    "The form has no terms on some Dirichlet edges, so the solution loses accuracy there. Pass the "
    "conditions to stabilization or to stabilized too, all of them."
)
OTHER_FLUX = (
    "The edge terms of the form do not match the flux in its cell integrals, so the solution is "
    f"inaccurate. The usual causes are a coefficient, a coupling, an old time level, or "
    f"conditions that have been replaced since the terms were made. {_REMEDY}"
)


def has_only_derived_terms(forms: list[ufl.Form]) -> bool:
    """Return whether one call of `stabilized` has seen every flux and every interior integral."""
    origins = marks.origins(forms)
    if len(origins) != 1 or not origins[0].is_derived:
        return False
    for integral in (integral for form in forms for integral in form.integrals()):
        kind = integral.integral_type()
        if marks.origin(integral) is origins[0] or kind not in ("cell", "interior_facet"):
            continue
        under_gradient = differentiated(integral.integrand())
        has_flux = any(isinstance(w, ufl.Argument) and w.number() == 0 for w in under_gradient)
        if has_flux or kind == "interior_facet":
            return False
    return True


def _has_seen(forms: list[ufl.Form], bcs: list[DirichletBC]) -> bool:
    """Return whether the terms are all derived, and for these conditions."""
    if not has_only_derived_terms(forms):
        return False
    (origin,) = marks.origins(forms)
    # `ufl.lhs` drops the terms with the data.
    if origin.has_data and not any(marks.role(i) == "data" for f in forms for i in f.integrals()):
        return False
    seen = [bc for bc in origin.bcs if isinstance(bc, DirichletBC)]
    return list(map(id, seen)) == list(map(id, bcs))


def _has_second_derivatives(integrand: Expr) -> bool:
    """Return whether a CR function has them, as in a term that vanishes for the exact solution."""
    operands = (gradient.ufl_operands[0] for gradient in extract_type(integrand, ufl.classes.Grad))
    return any(
        has_cr_part(w.ufl_element()) for operand in operands for w in differentiated(operand)
    )


class TermsCheck:
    """Checks the edge terms of a problem: first their presence, and then once their values."""

    def __init__(
        self,
        rows: Sequence[Row],
        bcs: list[Any],
        compiler: Mapping[str, Any],
        unknowns: Sequence[fem.Function] = (),
    ) -> None:
        """Warn the caller's caller of missing terms.

        Args:
            rows: For each test space, the forms whose sum is the residual.
            bcs: The Dirichlet conditions.
            compiler: The settings for compiling forms.
            unknowns: The functions of a nonlinear problem.
        """
        self._bcs = [bc for bc in bcs if isinstance(bc, DirichletBC)]
        self._compiler = compiler
        self._fields = Fields()
        self._pending: list[tuple[int, Field]] = []
        self._rows = rows
        self._tests: list[PatchTest] = []
        forms = list(forms_in(rows))
        tests = [form.arguments()[0] for form in forms]
        if not any(map(self._fields.may_need_terms, tests)) or _has_seen(forms, self._bcs):
            return
        try:
            message = next(
                filter(None, (self._examine(i, unknowns) for i in range(len(rows)))), None
            )
        except NotDerivable:
            message, self._pending = None, []
        if message:
            self._pending = []
            warnings.warn(message, stacklevel=3)

    def _examine(self, index: int, unknowns: Sequence[fem.Function]) -> str | None:
        """Return what a row lacks, and note which of its fields have terms to check."""
        forms, fields = list(forms_in(self._rows[index])), self._fields
        if not forms or not fields.may_need_terms(forms[0].arguments()[0]):
            return None
        test = forms[0].arguments()[0]
        has_korn = any(field.may_need_korn_penalty for field in fields.of(test))
        integrand = sum(map(cell_integrand, forms))
        cell = CellTerms(integrand, fields, unknowns if has_korn else ())
        integrals = [integral for form in forms for integral in form.integrals()]
        has_interior_terms = any(i.integral_type() == "interior_facet" for i in integrals)
        for field in cell.with_flux:
            if field.may_need_korn_penalty and not has_interior_terms:
                others = {symbol.terminal for row in cell.tangents.values() for symbol in row}
                if any(cell.shear_modulus(field, other) is not None for other in others):
                    return MISSING
            if not field.needs_flux_terms:
                continue
            if not has_interior_terms:
                return MISSING
            if self._misses_conditions(field, forms):
                return MISSING_ON_BOUNDARY
            is_on_own_mesh = all(i.ufl_domain() == field.space.ufl_domain() for i in integrals)
            if is_on_own_mesh and not (
                _has_second_derivatives(integrand) or cell.has_stored_flux(field)
            ):
                self._pending.append((index, field))
        return None

    def _misses_conditions(self, field: Field, forms: Sequence[ufl.Form]) -> bool:
        """Return whether some Dirichlet edges of a field have neither our terms nor the user's."""
        assert field.layout
        for integral in (i for form in forms for i in form.integrals_by_type("exterior_facet")):
            under_gradient = (
                () if marks.is_edge_term(integral) else differentiated(integral.integrand())
            )
            if any(has_cr_part(w.ufl_element()) for w in under_gradient):
                return False
        bare = DirichletParts(field.layout, self._bcs).fixed & field.layout.facets.on_boundary
        for jumps in (jumps for origin in marks.origins(list(forms)) for jumps in origin.jumps):
            if is_same_space(jumps.layout.space, field.space):
                bare &= ~jumps.parts.fixed
        return parallel.anywhere(field.space.mesh.comm, bare.any())

    def on_solution(self, functions: Sequence[fem.Function]) -> None:
        """Warn the caller's caller of wrong terms, given the solution in each test space.

        A solution without any flux tells nothing, so the next one is checked too.
        """
        if not self._pending:
            return
        if not self._tests:
            self._solution = [fem.Function(w.function_space, dtype=w.dtype) for w in functions]
            for index, field in self._pending:
                forms = at_solution(self._rows[index], self._solution)
                self._tests.append(PatchTest(forms, field, self._fields, self._bcs, self._compiler))
        for copy, function in zip(self._solution, functions, strict=True):
            copy.x.array[:] = function.x.array
        verdicts = [test.passes() for test in self._tests]
        if False in verdicts or all(verdicts):
            self._pending, self._tests, self._solution = [], [], []
        if False in verdicts:
            warnings.warn(OTHER_FLUX, stacklevel=3)
