"""Adding to a user's forms the edge terms that their CR fields need."""

from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.derivation import Derivation
from dolfinx_cr.forms.form_lists import arranged, forms_in, with_data_in_load
from dolfinx_cr.forms.slip_terms import slips_in, with_slip_terms
from dolfinx_cr.spaces.conditions import as_list, is_plain
from dolfinx_cr.upstream.add_ons import has_tape


def stabilized(
    F: Any,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    unknown: fem.Function | Sequence[fem.Function] | None = None,
) -> Any:
    """Add the edge terms that CR elements need to a form that was written for Lagrange elements.

    CR functions jump across facets, and cell integrals alone do not always account for that. This
    function derives the missing terms from your cell integrals, for the unknown fields and for
    known ones such as the solution of the last time step. Even and variable degrees always get
    terms. Any element gets a penalty on stretched cells, for anisotropy and in large strain, and
    upwinding where advection outweighs diffusion.

    It also makes your `ds` integrals skip the Dirichlet edges, shares a point load equally among
    the cells around its vertex, and gives the enriched element quadrature that is high enough.
    Our problem classes do all this themselves, so only DOLFINx's own solvers need the call.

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
        ValueError: If a CR field has second derivatives, a derivative along facets, a stress that
            is stored at quadrature points, or a pressure with which it is not stable. Also if the
            terms need ghost cells and the mesh has none. The message gives the remedy.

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
    # Terms for a condition that does not know its facets are an error, so none are added early.
    origin.looks_ahead = not any(map(is_plain, conditions))
    forms = Derivation(given, origin).forms
    forms = with_slip_terms(forms, [*slips_in(given), *conditions], unknowns)
    if has_tape():
        from dolfinx_cr.spaces.adjoint import with_taped_functions

        forms = with_taped_functions(forms, given)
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
