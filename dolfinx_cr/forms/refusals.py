"""The terms that a CR field cannot carry, each with its remedy."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.forms import marks, user_terms
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.factors import Linearization, NotDerivable, Symbol, differentiated, magnitude
from dolfinx_cr.forms.fields import Field, Fields, has_jumps, is_same_space
from dolfinx_cr.forms.probing import RandomData
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.data import Data

SECOND_DERIVATIVES = (
    "stabilized cannot derive edge terms for second derivatives of a CR field. Split an equation "
    "of fourth order into two of second order, with a second field for the Laplacian. A term that "
    "vanishes for the exact solution, as that of SUPG does, needs none, so add it afterwards: "
    "F = stabilized(F, bcs) + supg_term."
)
_STORED_FLUX = (
    "stabilized cannot derive edge terms for a stress or flux that is stored at quadrature points, "
    "since it has no derivative with respect to the gradient. Write those of the elastic law for "
    "the total displacement u instead: F += stabilization(V, u, v, bcs, flux=elastic_stress), and "
    "add their derivative to your tangent. If the stress is given data, such as a prestress, "
    "interpolate it into a DG space."
)
ALONG_FACETS = (
    "A facet integral holds the derivative of a CR test function along the facet, as conduction in "
    "a fracture or a coating, a membrane and surface tension do. CR functions jump from one facet "
    "to the next, so such a term carries too little, and stabilized cannot mend it. Use Lagrange "
    "elements for this field, or mesh the layer with thin cells."
)
UNSTABLE_PAIR = (
    "CR elements of degree 2 with a discontinuous linear pressure are not inf-sup stable, so the "
    "pressure would be wrong. Make the velocity with enriched=True, or use degree 3. To run the "
    "paper's method all the same, give its penalty eta, or coupling='broken'."
)
#: A pressure is a constraint if its compliance times the shear modulus is below this.
_INCOMPRESSIBLE = 1e-5


class StoredFlux(NotDerivable):
    """A field needs terms, but its flux is stored at quadrature points."""

    def __init__(self) -> None:
        super().__init__(_STORED_FLUX)


def require_carried(
    forms: Sequence[ufl.Form],
    cells: Sequence[CellTerms],
    fields: Fields,
    origin: marks.Origin,
    is_strict: bool,
) -> None:
    """Raise if no facet terms can make the forms of a problem right."""
    has_own_terms = any(user_terms.own_integrals(form, "interior_facet") for form in forms)
    may_be_supg = not is_strict and (has_own_terms or any(cell.with_flux for cell in cells))
    if not may_be_supg and any(cell.has_second_derivatives() for cell in cells):
        raise NotDerivable(SECOND_DERIVATIVES)
    _require_no_flux_along_facets(forms, fields, origin.unknowns)
    if not has_own_terms:
        _require_stable_pressure(forms, cells, fields, origin)


def with_stored_flux(
    cells: Sequence[CellTerms], fields: Fields, unknowns: Sequence[Expr]
) -> list[Field]:
    """Return the fields whose flux is stored at quadrature points, and depends on no unknown."""
    return [
        field
        for cell in cells
        for field in filter(cell.has_stored_flux, cell.with_flux)
        if not any(
            test.axes and fields.locate(test)[0] is field and symbol.axes
            for test, tangent in cell.tangents.items()
            for symbol in tangent
            if symbol.terminal in unknowns
        )
    ]


def _require_no_flux_along_facets(
    forms: Sequence[ufl.Form], fields: Fields, unknowns: Sequence[Expr]
) -> None:
    """Raise if a tangential derivative of a test function has a factor that need not vanish.

    In the terms of Nitsche's and of penalty methods, that factor is a jump or a mismatch. It then
    depends on the field's own value, even where all gradients are zero.
    """
    data = RandomData()
    factors: dict[tuple, list[tuple[Symbol, Expr]]] = {}
    for form in forms:
        for kind in "exterior_facet", "interior_facet":
            for integral in user_terms.own_integrals(form, kind):
                under_gradient = differentiated(integral.integrand())
                tests = (
                    w for w in under_gradient if isinstance(w, ufl.Argument) and w.number() == 0
                )
                if not any(has_jumps(w.ufl_element()) for w in tests):
                    continue
                present = [w for w in unknowns if w in extract_coefficients(integral)]
                split = Linearization(user_terms.expanded(integral), present)
                for test, row in split.rows.items():
                    field, entry = fields.locate(test)
                    if field.layout and len(test.axes) == 1:
                        others = split.tangents[test] | {None: row.get(None, 0)}
                        for other, part in others.items():
                            what = other and other._replace(side=None)
                            factors.setdefault((field, kind, entry, what), []).append((test, part))
    found: dict[tuple, set[str]] = {}
    for (field, kind, _, other), parts in factors.items():
        normal = data.normal(field.space.mesh.geometry.dim)
        values = data([ufl.as_ufl(part) for _, part in parts])
        if values is None:
            continue
        vector = np.eye(len(normal))[[test.axes[0] for test, _ in parts]].T @ values
        kinds = found.setdefault((field, kind), set())
        if other and not other.axes:
            at_rest = RandomData(has_gradients=False)([ufl.as_ufl(part) for _, part in parts])
            if fields.locate(other)[0].resembles(field) and (at_rest is None or at_rest.any()):
                kinds.add("mismatch")
        elif np.abs(vector - normal * (normal @ vector)).max() > 1e-10 * np.abs(values).max():
            is_linear = other and isinstance(other.terminal, ufl.Argument)
            kinds.add("diffusion" if is_linear else "other")
    if any("diffusion" in kinds or kinds == {"other"} for kinds in found.values()):
        raise NotDerivable(ALONG_FACETS)


def _require_stable_pressure(
    forms: Sequence[ufl.Form], cells: Sequence[CellTerms], fields: Fields, origin: marks.Origin
) -> None:
    """Raise if a discontinuous linear pressure constrains a velocity in CR(2, 1)."""
    pairs: dict[tuple[Field, Field], None] = {}
    shears: dict[Field, Expr] = {}
    for cell in cells:
        for test, tangent in cell.tangents.items():
            field, entry = fields.locate(test)
            if not (field.layout and test.axes and _is_unstable(field, origin)):
                continue
            for symbol, part in tangent.items():
                other = fields.locate(symbol)[0]
                element = other.space.ufl_element()
                if element.discontinuous and other.size == 1 and other.degree > 0:
                    pairs[field, other] = None
                elif other is field and (entry, fields.locate(symbol)[1]) == (0, 0):
                    shears[field] = shears.get(field, 0) + magnitude(part) * (
                        test.axes == symbol.axes == (1,)
                    )
    for field, pressure in pairs:
        compliance = ufl.zero()
        for form in forms:
            for integral in form.integrals_by_type("cell"):
                integrand = expand_derivatives(integral.integrand())
                present = [w for w in origin.unknowns if w in extract_coefficients(integral)]
                for test, tangent in Linearization(integrand, present).tangents.items():
                    for symbol, part in tangent.items():
                        if fields.locate(test)[0] is fields.locate(symbol)[0] is pressure:
                            compliance += magnitude(part)
        mesh = field.space.mesh
        try:
            ratio = Data(compliance * shears.get(field, 1), mesh, "The compliance", (), 0)
            largest = parallel.largest(mesh.comm, ratio.at_points(simplices.lattice_points(0, 2)))
        except ValueError:
            continue  # A compliance that has no value here is at least not zero.
        if largest < _INCOMPRESSIBLE:
            raise ValueError(UNSTABLE_PAIR)


def _is_unstable(field: Field, origin: marks.Origin) -> bool:
    assert field.layout
    is_chosen = any(is_same_space(V, field.space) for V in origin.with_eta)
    kind = field.layout.degree, field.layout.bubble_degree, field.layout.shape
    return kind == (2, 1, (2,)) and not is_chosen
