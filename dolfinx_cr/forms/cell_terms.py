"""The terms of a form's cell integrals that hold derivatives of CR fields."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, measures
from dolfinx_cr.forms.factors import Linearization, differentiated, summands
from dolfinx_cr.forms.fields import Field, Fields, has_jumps
from dolfinx_cr.spaces.data import cell_function
from dolfinx_cr.spaces.facet_fields import masked
from dolfinx_cr.spaces.quadrature import is_projection, with_polynomials, with_stored_values
from dolfinx_cr.upstream.objects import mesh_of


def _in_its_cells(integrand: Expr, integral: ufl.classes.Integral, form: ufl.Form) -> Expr:
    """Return a part of an integrand, with zero outside the cells of its integral."""
    domain = integral.ufl_domain()
    others = {w.ufl_function_space().ufl_domain() for w in differentiated(integrand)} - {domain}
    if not (measures.is_tagged(integral) or others):
        return integrand
    mesh = mesh_of(domain)
    cells = measures.entities_of(integral, form)[:, 0]
    # Outside a submesh, DOLFINx reads a function on it as zero.
    counts = cell_function(
        mesh, np.bincount(cells, minlength=mesh.topology.index_map(mesh.topology.dim).size_local)
    )
    return masked(ufl.real(counts), integrand)


def cell_integrand(form: ufl.Form, every_field: bool = False) -> Expr:
    """Return the sum of those terms over all cell integrals, with expanded derivatives.

    With `every_field`, the derivatives of other elements count too.
    """
    total = ufl.zero()
    for integral in form.integrals_by_type("cell"):
        terms = [
            term
            for term in summands(integral.integrand())
            if any(every_field or has_jumps(w.ufl_element()) for w in differentiated(term))
        ]
        if terms and (every_field or marks.role(integral) != "broken"):
            own = with_polynomials(with_stored_values(expand_derivatives(sum(terms))))
            total += _in_its_cells(own, integral, form)
    return total


class CellTerms(Linearization):
    """The cell terms, sorted by test symbols. The coefficient of a test gradient is a flux.

    Attributes:
        with_flux: The CR test fields whose gradient has a coefficient.
    """

    def __init__(self, integrand: Expr, fields: Fields, functions: Sequence[Expr] = ()) -> None:
        """Take the result of `cell_integrand`, and the functions to differentiate by."""
        super().__init__(integrand, functions)
        self._fields = fields
        tested = (fields.locate(test)[0] for test in self.rows if test.axes)
        self.with_flux = [field for field in dict.fromkeys(tested) if field.layout]

    def fluxes(self, field: Field) -> dict[tuple[int, int], Expr]:
        """Return the part without trial functions of the flux of a field, by entry and axis."""
        result = {}
        for test, row in self.rows.items():
            tested, entry = self._fields.locate(test)
            if tested is field and len(test.axes) == 1 and None in row:
                result[entry, test.axes[0]] = row[None]
        return result

    def has_second_derivatives(self) -> bool:
        """Return whether a CR test function has one, or a function that needs edge terms."""
        for test, tangent in self.tangents.items():
            if len(test.axes) > 1 and self._fields.locate(test)[0].layout:
                return True
            if any(len(w.axes) > 1 and self._fields.locate(w)[0].needs_flux_terms for w in tangent):
                return True
        return False

    def has_stored_flux(self, field: Field) -> bool:
        """Return whether a vector or tensor at quadrature points adds to the flux of a field."""
        functions = (w for flux in self.fluxes(field).values() for w in extract_coefficients(flux))
        return any(w.ufl_shape and is_projection(w.ufl_element()) for w in functions)
