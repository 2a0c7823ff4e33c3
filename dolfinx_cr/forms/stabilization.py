"""The edge terms of one field, for a flux that the user names."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.elements.standard import field
from dolfinx_cr.forms import marks, penalty
from dolfinx_cr.forms.bent_facets import BentFacetTerms
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.coefficients import Diffusivity, diffusive_flux
from dolfinx_cr.forms.derivation import require_ghosts
from dolfinx_cr.forms.edge_terms import EdgeTerms
from dolfinx_cr.forms.fields import Fields
from dolfinx_cr.forms.jump_penalty import JumpPenalty
from dolfinx_cr.forms.jumps import Jumps, Side, on_side
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import space_dimension
from dolfinx_cr.spaces.conditions import DirichletParts, as_list
from dolfinx_cr.spaces.data import Value, components, is_on_other_mesh, scalar_type, tensor
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.spaces.quadrature import with_polynomials

#: Stand-ins are numbered from here, so that none equals a user's test or trial function.
_FIRST_PART = 1000


def checked_fields(layout: Layout, *fields: Expr) -> list[Expr]:
    """Return the fields of trial functions, test functions or functions of a space."""
    results = [field(w) for w in fields]
    for w in results:
        if getattr(w, "ufl_shape", None) != layout.shape:
            raise ValueError(
                f"u and v must be UFL fields of shape {layout.shape}, as the space is. "
                "Of a mixed space, pass W.sub(i) and the matching parts."
            )
    return results


def stabilization(
    V: fem.FunctionSpace,
    u: Expr,
    v: Expr,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    diffusivity: Value = 1,
    flux: Callable[[Expr], Expr] | None = None,
    eta: float | fem.Constant | None = None,
) -> ufl.Form:
    """Return the interior penalty terms for one CR field, from a given diffusivity or flux.

    `stabilized` finds the flux in your form, and is the usual choice. Use this function where the
    form does not show the flux, as in plasticity, or to set the penalty yourself. The terms are
    those of the symmetric interior penalty method: the sum over interior and Dirichlet edges of

        ∫ σ [u] [v] - {κ∇u · n} [v] - [u] {κ∇v · n}.

    Here [u] is the jump of u, or on a Dirichlet edge its distance u - g from the data. {·} is a
    mean over the two cells that favours the one with the smaller κ. The default penalty σ makes the
    form coercive on every mesh.

    Args:
        V: The CR space, or the CR part of a mixed space.
        u: The trial function, or the unknown `Function` of a nonlinear problem.
        v: The test function.
        bcs: The Dirichlet conditions of the problem.
        diffusivity: The coefficient κ of the flux κ∇u, a positive scalar or a symmetric positive
            definite tensor.
        flux: A Python function that maps a field to its flux, such as a stress, and may be
            nonlinear. It takes the place of `diffusivity`: the penalty then follows its derivative
            with respect to the gradient.
        eta: A number η that sets the penalty on an edge F to σ = η / |F|, with no factor κ.

    Returns:
        A form to add to the residual, which `ufl.system` then splits. At an odd, uniform degree
        with the default `bubble_degree`, isotropic diffusion on fair cells needs no terms. The form
        is then empty, or the penalty alone if `eta` is given.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
        F = 2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - ufl.inner(2.0, v) * ufl.dx
        F += cr.stabilization(V, u, v, bcs, diffusivity=2)
        uh = cr.LinearProblem(*ufl.system(F), bcs=bcs).solve()
        print(f"{cr.errornorm(0, uh):.3f}")  # 0.041
    """
    layout = Layout(V)
    u, v = checked_fields(layout, u, v)
    with parallel.collective_errors(V.mesh.comm):
        penalty.checked_eta(eta)
    if flux is not None:
        if isinstance(flux, Expr) or not callable(flux):
            raise TypeError(
                "flux must be a function that maps a field to its flux: pass flux=stress, and not "
                "flux=stress(u). Or let stabilized(F, bcs) find the flux in the form."
            )
        return edge_form(layout, u, v, bcs, flux, eta, may_be_sharp=False)[0]
    if not is_on_other_mesh(diffusivity, V.mesh):
        kappa = Diffusivity(diffusivity, V.mesh, layout.degree)
        # A diffusivity that depends on the unknown has no meaningful value yet.
        read = () if kappa.is_callable else extract_coefficients(kappa.value)
        if not set(extract_coefficients(u)) & set(read):
            kappa.checked()
        diffusivity = kappa.expression
    return edge_form(layout, u, v, bcs, lambda w: diffusive_flux(diffusivity, ufl.grad(w)), eta)[0]


def edge_form(
    layout: Layout,
    u: Expr,
    v: Expr,
    bcs: Any,
    flux: Callable[[Expr], Expr],
    eta: Any,
    may_be_sharp: bool = True,
    looks_ahead: bool = True,
) -> tuple[ufl.Form, marks.Origin]:
    """Return `stabilization` for checked arguments, and its note. The choices are `Origin`'s."""
    V = layout.space
    DirichletParts(layout, bcs)  # Wrong conditions are an error at every degree.
    unknown, test = stand_in(V, u, 0), test_stand_in(V, 0)
    model, shape = flux(field(unknown)), (*layout.shape, space_dimension(V.mesh))
    if getattr(model, "ufl_shape", None) != shape:
        raise ValueError(f"flux must map a field of shape {layout.shape} to one of shape {shape}.")
    origin = marks.Origin(as_list(bcs), [unknown], with_eta=[V] * (eta is not None))
    origin.may_be_sharp, origin.looks_ahead = may_be_sharp, looks_ahead
    form = model_terms(ufl.inner(model, ufl.grad(field(test))), [unknown, test], [u, v], origin)
    if eta is None:
        return form, origin
    if not isinstance(eta, fem.Constant):
        eta = fem.Constant(V.mesh, np.array(eta, dtype=scalar_type(V.mesh)))

    def term(weight: Any, side: Side, jump_u: Expr, jump_v: Expr) -> Expr:
        scale = penalty.given_penalty(weight, eta, on_side(geometry.facet_width(V.mesh), side))
        return scale * ufl.inner(jump_u, jump_v)

    integrals = Jumps(layout, bcs).integrate(term, u, v).integrals()
    # Where q = p, the penalty is the user's own term, which `stabilized` must not replace.
    if layout.bubble_degree < layout.degree:
        integrals = [marks.marked(integral, "eta", origin) for integral in integrals]
    return form + ufl.Form(integrals), origin


def stand_in(V: fem.FunctionSpace, u: Expr, index: int) -> Expr:
    """Return a plain UFL function for an expression, or a trial function if that holds one."""
    return ufl.Argument(V, 1, _FIRST_PART + index) if extract_arguments(u) else ufl.Coefficient(V)


def test_stand_in(V: fem.FunctionSpace, index: int) -> Expr:
    """Return a test function to stand for an expression."""
    return ufl.Argument(V, 0, _FIRST_PART + index)


def model_terms(
    integrand: Expr,
    stand_ins: Sequence[Expr],
    actual: Sequence[Expr],
    origin: marks.Origin,
) -> ufl.Form:
    """Return the facet terms of a cell integrand, with a user's expressions for its functions.

    Args:
        integrand: The integrand, written with the stand-ins.
        stand_ins: Results of `stand_in` and `test_stand_in`. The first is the unknown CR field.
        actual: What takes the place of each.
        origin: The note of the terms.
    """
    fields, unknown = Fields(joins_standard=True), stand_ins[0]
    origin.has_trial = isinstance(unknown, ufl.Argument)
    integrand = with_polynomials(expand_derivatives(integrand))
    cell = CellTerms(integrand, fields, [] if origin.has_trial else [unknown])
    if not any(symbol.axes for tangent in cell.tangents.values() for symbol in tangent):
        raise ValueError("flux must depend on the gradient of the field that it is given.")
    frozen, own = [unknown, *extract_coefficients(actual[0])], next(iter(fields.of(unknown)))
    given = [cell], fields, [own], origin, frozen
    is_korn_given = [(own, own, 0)] * bool(origin.with_eta)
    terms = [BentFacetTerms(*given), JumpPenalty(*given, is_korn_given)]
    if own.needs_flux_terms:
        terms.insert(0, EdgeTerms(*given))
    form = ufl.Form([integral for kind in terms for integral in kind.integrals(0)])
    if not origin.may_be_idle:
        require_ghosts(form)
    if own.layout and own.layout.is_standard:
        # The terms hold the sum of the two parts of each stand-in.
        actual = [_as_first_part(w, model) for w, model in zip(actual, stand_ins, strict=True)]
    return ufl.replace(form, dict(zip(stand_ins, actual, strict=True)))


def _as_first_part(value: Expr, model: Expr) -> Expr:
    entries = components(value)
    return tensor([*entries, *[0] * len(entries)], model.ufl_shape)
