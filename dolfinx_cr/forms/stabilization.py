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
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.coefficients import Diffusivity, diffusive_flux
from dolfinx_cr.forms.edge_terms import EdgeTerms
from dolfinx_cr.forms.fields import Fields
from dolfinx_cr.forms.jumps import Jumps, Side, on_side
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.conditions import DirichletParts, as_list
from dolfinx_cr.spaces.data import Value, is_on_other_mesh, scalar_type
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
        with the default `bubble_degree`, diffusion needs no terms. The form is then empty, or the
        penalty alone if `eta` is given.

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
        return edge_form(layout, u, v, bcs, flux, eta, may_be_sharp=False)
    if not is_on_other_mesh(diffusivity, V.mesh):
        kappa = Diffusivity(diffusivity, V.mesh, layout.degree)
        # A diffusivity that depends on the unknown has no meaningful value yet.
        read = () if kappa.is_callable else extract_coefficients(kappa.value)
        if not set(extract_coefficients(u)) & set(read):
            kappa.checked()
        diffusivity = kappa.expression
    return edge_form(layout, u, v, bcs, lambda w: diffusive_flux(diffusivity, ufl.grad(w)), eta)


def edge_form(
    layout: Layout,
    u: Expr,
    v: Expr,
    bcs: Any,
    flux: Callable[[Expr], Expr],
    eta: Any,
    may_be_sharp: bool = True,
) -> ufl.Form:
    """Return `stabilization` for checked arguments."""
    V, form = layout.space, ufl.Form([])
    if layout.bubble_degree < layout.degree:
        unknown, test = stand_in(V, u, 0), test_stand_in(V, 0)
        model = flux(unknown)
        if getattr(model, "ufl_shape", None) != (*layout.shape, 2):
            shape = layout.shape
            raise ValueError(
                f"flux must map a field of shape {shape} to one of shape {(*shape, 2)}."
            )
        options = {"has_penalty": eta is None, "may_be_sharp": may_be_sharp}
        form = model_terms(
            ufl.inner(model, ufl.grad(test)), [unknown, test], [u, v], bcs, **options
        )
    elif eta is None:
        DirichletParts(layout, bcs)  # Wrong conditions are an error at every degree.
    if eta is None:
        return form
    if not isinstance(eta, fem.Constant):
        eta = fem.Constant(V.mesh, np.array(eta, dtype=scalar_type(V.mesh)))

    def term(weight: Any, side: Side, jump_u: Expr, jump_v: Expr) -> Expr:
        scale = penalty.given_penalty(weight, eta, on_side(geometry.facet_width(V.mesh), side))
        return scale * ufl.inner(jump_u, jump_v)

    integrals = Jumps(layout, bcs).integrate(term, u, v).integrals()
    # Where q = p, the penalty is the user's own term, which `stabilized` must not replace.
    for origin in marks.origins([form]):
        integrals = [marks.marked(integral, "edge", origin) for integral in integrals]
    return form + ufl.Form(integrals)


def stand_in(V: fem.FunctionSpace, u: Expr, index: int) -> Expr:
    """Return a plain UFL function for an expression, or a trial function if that holds one."""
    return ufl.Argument(V, 1, _FIRST_PART + index) if extract_arguments(u) else ufl.Coefficient(V)


def test_stand_in(V: fem.FunctionSpace, index: int) -> Expr:
    """Return a test function to stand for an expression."""
    return ufl.Argument(V, 0, _FIRST_PART + index)


def model_terms(
    integrand: Expr, stand_ins: Sequence[Expr], actual: Sequence[Expr], bcs: Any, **options: Any
) -> ufl.Form:
    """Return the edge terms of a cell integrand, with a user's expressions for its functions.

    Args:
        integrand: The integrand, written with the stand-ins.
        stand_ins: Results of `stand_in` and `test_stand_in`. The first is the unknown CR field.
        actual: What takes the place of each.
        bcs: The Dirichlet conditions.
        **options: Those of `EdgeTerms`.
    """
    fields, unknown = Fields(), stand_ins[0]
    functions = [unknown] if isinstance(unknown, ufl.Coefficient) else []
    cell = CellTerms(with_polynomials(expand_derivatives(integrand)), fields, functions)
    if not any(symbol.axes for tangent in cell.tangents.values() for symbol in tangent):
        raise ValueError("flux must depend on the gradient of the field that it is given.")
    origin = marks.Origin(as_list(bcs), [unknown])
    frozen = [unknown, *extract_coefficients(actual[0])]
    terms = EdgeTerms([cell], fields, list(fields.of(unknown)), origin, frozen, **options)
    return ufl.replace(ufl.Form(terms.integrals(0)), dict(zip(stand_ins, actual, strict=True)))
