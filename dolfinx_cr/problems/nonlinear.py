"""Nonlinear problems given as UFL forms."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from dolfinx.fem.forms import derivative_block

from dolfinx_cr.engine import interrupts
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options, settings_of
from dolfinx_cr.forms.form_lists import by_row, with_data_in_load
from dolfinx_cr.problems.base import FormProblem
from dolfinx_cr.problems.newton import FormNewton
from dolfinx_cr.problems.system import FormSystem
from dolfinx_cr.problems.user_forms import UserForms, renew, with_derived_terms
from dolfinx_cr.problems.volumes import LinearizedVolumes
from dolfinx_cr.spaces.conditions import as_list, live_list, update_all


class NonlinearProblem(FormProblem, dolfinx.fem.petsc.NonlinearProblem):
    """The nonlinear problem F(u; v) = 0 for all v, with a fast solver for CR spaces.

    It is a subclass of DOLFINx's `NonlinearProblem`. It adds to the form whatever `stabilized`
    would for its conditions, so you need not call that.

    It uses Newton's method with a line search, and solves each step as `LinearProblem` would. If
    Newton's method fails, it raises `SolverError` and leaves `u` as it was. Each solve evaluates
    the Dirichlet data again, and the conditions of `constraints` are added for you.

    Args:
        F: The residual form, or a list of them for a block system.
        u: The unknown `Function`, or a list of them. It holds the first guess, and after `solve`
            the solution.
        bcs: Dirichlet conditions, ours or DOLFINx's, and conditions from `slip`.
        petsc_options_prefix: The prefix of the problem's options in PETSc's database. By default it
            gets one that no other problem has.
        petsc_options: Options of PETSc's nonlinear solver, the SNES, and options of `LinearProblem`
            for its steps.
        **kwargs: `J`, `P`, `kind`, `form_compiler_options`, `jit_options` and `entity_maps`, as in
            DOLFINx.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3)
        uh, v, bcs = fem.Function(V), ufl.TestFunction(V), [cr.dirichletbc(2.0, V)]
        F = (ufl.inner(ufl.grad(uh), ufl.grad(v)) + ufl.inner(uh**3 - 8, v)) * ufl.dx
        cr.NonlinearProblem(cr.stabilized(F, bcs, unknown=uh), uh, bcs=bcs).solve()
        print(f"{cr.evaluate(uh, [(0.3, 0.6)])[0]:.6f}")  # 2.000000
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options_prefix: str | None = None,
        petsc_options: Options | None = None,
        **kwargs: Any,
    ) -> None:
        self._is_blocked, self._u = isinstance(F, Sequence), u
        forms = list(F) if isinstance(F, Sequence) else [F]
        self._functions = list(u) if isinstance(u, Sequence) else [u]
        if len(forms) != len(self._functions) or not all(
            isinstance(w, fem.Function) for w in self._functions
        ):
            raise TypeError("u must be a Function, or a list with one for each form in F.")
        if not all(isinstance(form, ufl.Form) and len(form.arguments()) == 1 for form in forms):
            raise TypeError("F must be a form of a test function and of u, with no trial function.")
        if not all(any(w in form.coefficients() for form in forms) for w in self._functions):
            raise ValueError("F does not depend on u. Of a mixed function, use ufl.split(u) in F.")
        J, P, kind = (kwargs.pop(name, None) for name in ("J", "P", "kind"))
        self._bcs, self._volumes = live_list(bcs), LinearizedVolumes(self._functions[0])
        self._given, self._J = (UserForms(forms, self._functions), UserForms(P)), J
        forms, J, P = self._completed()
        mesh, self._compiler = self._functions[0].function_space.mesh, compiler_settings(**kwargs)
        settings = settings_of(mesh, "nonlinear", petsc_options, petsc_options_prefix)
        self._system = FormSystem(J, as_list(self._bcs), settings, self._compiler, P, kind)
        self._newton = newton = FormNewton(self._system, self._functions, self._volumes)
        self._take_residual(forms)
        self._name_fields()
        # DOLFINx's properties return these.
        self._snes, self._x, self._b = newton.snes, newton.x, newton.b

    def _completed(self) -> tuple[Any, Any, Any]:
        """Return the rows of F, J and P with the terms for the present conditions and data."""
        forms, P = (given.complete(self._bcs)[0] for given in self._given)
        if self._J is None:
            rows = forms if self._is_blocked else self._volumes.residual(forms[0])
            J = derivative_block(rows, self._u)
        else:
            J = with_derived_terms(self._J, forms, self._functions)
        return forms, _expanded(J), P and with_data_in_load(P, [])[0]

    def _take_residual(self, forms: Any) -> None:
        """Compile the residual, for a system that has its Jacobian."""
        self._take(forms, by_row(forms))
        self._newton.set_residual(self._forms, self._compiler)

    def _compile_again(self) -> None:
        forms, J, P = self._completed()
        self._system.set_forms(J, P)
        self._take_residual(forms)

    @interrupts.delayed()
    def solve(self) -> Any:
        """Run Newton's method from the present values of `u`, and return `u`."""
        system = self._system
        self._forces.forget()
        system.set_conditions(as_list(self._bcs))
        unknowns = system.unknowns
        update_all(unknowns.bcs)
        guess = unknowns.join([w.x.array for w in self._functions])
        try:
            renew(self._given, self._bcs, self._compile_again)
            unknowns.assign(self._newton.solve(guess), self._functions)
            # The solution itself may need terms that the first guess did not.
            if renew(self._given, self._bcs, self._compile_again):
                unknowns.assign(self._newton.solve(guess), self._functions)
        except BaseException:
            unknowns.assign(guess, self._functions)
            raise
        finally:
            self._volumes.follow(has_stepped=False)
        self._record()
        return self._u

    @property
    def linear_solver(self) -> PETSc.KSP:
        """The PETSc linear solver of the Newton steps, which acts as that of `LinearProblem`."""
        return self._snes.getKSP() if self._newton.uses_matrix else self._system.ksp

    @property
    def J(self) -> Any:
        """The Jacobian, compiled by DOLFINx."""
        return self._form(is_bilinear=True)

    @property
    def F(self) -> Any:
        """The residual, compiled by DOLFINx."""
        return self._form(is_bilinear=False)


def _expanded(J: Any) -> Any:
    """Return a Jacobian with its derivatives taken, once for all the kernels that it needs."""
    if isinstance(J, Sequence):
        return [_expanded(entry) for entry in J]
    expanded = None if J is None else ufl.algorithms.expand_derivatives(J)
    return None if expanded is None or expanded.empty() else expanded
