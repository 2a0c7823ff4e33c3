"""What the problem classes do to a user's forms before they compile them."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_cr.forms import marks, measures, user_terms
from dolfinx_cr.forms.checks import has_only_derived_terms
from dolfinx_cr.forms.fields import Fields
from dolfinx_cr.forms.form_lists import forms_in, with_each
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.forms.stabilized import stabilized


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
