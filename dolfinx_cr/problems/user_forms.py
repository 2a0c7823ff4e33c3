"""What the problem classes do to a user's forms before they compile them."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_cr.forms import marks, measures, user_terms
from dolfinx_cr.forms.checks import has_only_derived_terms
from dolfinx_cr.forms.fields import Fields
from dolfinx_cr.forms.form_lists import arranged, forms_in, with_each
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.forms.slip_terms import slips_in, with_slip_terms
from dolfinx_cr.forms.stabilized import stabilized
from dolfinx_cr.spaces.conditions import as_list
from dolfinx_cr.spaces.slip import Slip


def prepared(F: Any, unknowns: Sequence[fem.Function] = ()) -> Any:
    """Return the forms of one problem, ready to compile.

    `stabilized` has done the same, but it may not have been called, or not on all integrals.
    """
    forms, fields = list(forms_in(F)), Fields()
    origins = marks.origins(forms)
    if unknowns and has_only_derived_terms(forms) and not origins[0].unknowns:
        # Without being told the unknown, `stabilized` has taken it for an old time level.
        return stabilized(F, unknown=unknowns)
    # A user who writes fluxes on the interior edges may well mean those on the Dirichlet edges.
    interior = (integral for form in forms for integral in form.integrals_by_type("interior_facet"))
    all_jumps = [jumps for origin in origins for jumps in origin.jumps]
    if not all(map(marks.origin, interior)):
        all_jumps = []

    def prepare(form: ufl.Form) -> ufl.Form:
        if all_jumps:
            form = user_terms.off_dirichlet_edges(form, fields, all_jumps)
        return with_safe_quadrature(measures.on_one_mesh(measures.with_vertex_means(form)))

    return with_each(prepare, F)


def with_slip(
    F: Any,
    bcs: Any,
    unknowns: Sequence[fem.Function] = (),
    is_operator: bool = True,
    keeps_symmetry: bool = False,
) -> Any:
    """Return the forms of one problem with the terms of its slip conditions.

    Forms that are not its operator, such as the mass of an eigenproblem, get no penalty.
    """
    conditions = as_list(bcs)
    forms = with_slip_terms(list(forms_in(F)), conditions, unknowns, is_operator, keeps_symmetry)
    if is_operator and any(isinstance(bc, Slip) for bc in conditions) and not slips_in(forms):
        raise ValueError(
            "A slip condition acts through the stress, but the form has no derivative of the test "
            "function that it constrains. Leave the condition out, or make it from the same space."
        )
    return arranged(F, iter(forms))
