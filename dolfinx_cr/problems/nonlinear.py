"""Nonlinear problems given as UFL forms."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from dolfinx.fem.forms import derivative_block

from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options, chosen_options, unique_prefix
from dolfinx_cr.engine.solve.form_system import FormSystem
from dolfinx_cr.engine.solver import Strategy
from dolfinx_cr.engine.vectors import compilable, compile_forms
from dolfinx_cr.forms.form_lists import by_row, with_data_in_load
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.forces import Forces
from dolfinx_cr.problems.linear import field_names
from dolfinx_cr.problems.newton import FormNewton
from dolfinx_cr.problems.user_forms import UserForms, with_derived_terms
from dolfinx_cr.spaces.conditions import as_list, live_list, update_all


class NonlinearProblem(dolfinx.fem.petsc.NonlinearProblem):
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
        self._bcs = live_list(bcs)
        self._given, self._J = (UserForms(forms, self._functions), UserForms(P)), J
        forms, J, P = self._completed()
        comm, prefix = self._functions[0].function_space.mesh.comm, petsc_options_prefix
        prefix = unique_prefix(comm, "nonlinear") if prefix is None else prefix
        options, self._compiler = (
            chosen_options(comm, prefix, petsc_options),
            compiler_settings(**kwargs),
        )
        linear = {key: value for key, value in options.items() if not key.startswith("snes_")}
        self._system = system = FormSystem(
            J, as_list(self._bcs), prefix, linear, self._compiler, P=P, kind=kind
        )
        self._newton = newton = FormNewton(system, self._functions, options)
        self._take(forms)
        # DOLFINx's properties return these.
        self._snes, self._x, self._b = newton.snes, newton.x, newton.b

    def _completed(self) -> tuple[Any, Any, Any]:
        """Return the rows of F, J and P with the terms for the present conditions and data."""
        forms, P = (given.complete(self._bcs)[0] for given in self._given)
        if self._J is None:
            J = derivative_block(forms if self._is_blocked else forms[0], self._u)
        else:
            J = with_derived_terms(self._J, forms, self._functions)
        return forms, _expanded(J), P and with_data_in_load(P, [])[0]

    def _take(self, forms: Any) -> None:
        """Compile the residual, for a system that has its Jacobian."""
        system = self._system
        self._forces = Forces(by_row(forms), self._functions, self._compiler)
        if self._is_blocked:
            system.name_fields(field_names(self._functions))
        self._forms = list(map(compilable, forms, system.unknowns.spaces))
        self.__dict__.pop("F", None)
        self._newton.set_residual(self._forms, self._compiler)

    def _follow(self) -> bool:
        """Complete the forms again if they need other terms, and return whether they did."""
        if is_outdated := any(given.are_outdated(self._bcs) for given in self._given):
            forms, J, P = self._completed()
            self._system.set_forms(J, P)
            self._take(forms)
        return is_outdated

    def __del__(self) -> None:
        # As in LinearProblem, the solvers must not be destroyed at different times on the ranks.
        pass

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the last Newton step was solved, and why."""
        return self._system.strategy

    def solve(self) -> Any:
        """Run Newton's method from the present values of `u`, and return `u`."""
        system = self._system
        self._forces.forget()
        system.set_conditions(as_list(self._bcs))
        unknowns = system.unknowns
        update_all(unknowns.bcs)
        guess = unknowns.join([w.x.array for w in self._functions])
        try:
            self._follow()
            unknowns.assign(self._newton.solve(guess), self._functions)
            # The solution itself may need terms that the first guess did not.
            if self._follow():
                unknowns.assign(self._newton.solve(guess), self._functions)
        except Exception:
            unknowns.assign(guess, self._functions)
            raise
        self._forces.record(unknowns)
        return self._u

    def force(self, facets: FacetChoice, space: fem.FunctionSpace | None = None) -> Any:
        """Return the force of a solid on a support, or the heat that leaves through a wall.

        In general it is -∫ flux · n over the facets, for the last solution and its data. The flux
        is what multiplies the gradient of the test function in your form, such as the stress. The
        value comes from the residual, so over the whole boundary it balances the load to round-off.

        Args:
            facets: Facets of the boundary, or facets inside the domain that have Dirichlet data.
                They are chosen as for `dirichletbc`.
            space: One of the problem's spaces or a `.sub(i)` of one, to get that part alone.

        Returns:
            A number or an array with the shape of the field, the same on all ranks. A block system
            gives a list of them. H(div) and H(curl) fields give NaN.
        """
        return self._forces(facets, space, self._is_blocked)

    @property
    def linear_solver(self) -> PETSc.KSP:
        """The PETSc linear solver of the Newton steps.

        If you take it before the first solve, it works on the full matrix.
        """
        if self._newton.uses_matrix:
            return self._snes.getKSP()
        if not self._system.has_operator:
            self._system.hand_over("the script took the solver before solving")
        return self._system.solver

    @property
    def A(self) -> PETSc.Mat:
        """The full Jacobian of the last step. All ranks must ask for it."""
        return self._system.assembled().A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the preconditioning form `P`, or None if there is none."""
        return self._system.full.P if self._system.has_preconditioner else None

    @property
    def J(self) -> Any:
        """The Jacobian, compiled by DOLFINx."""
        return self._system.assembled().a

    @property
    def preconditioner(self) -> Any:
        """The preconditioning form `P` as DOLFINx compiles it, or None if there is none."""
        return self._system.full.preconditioner if self._system.has_preconditioner else None

    @functools.cached_property
    def F(self) -> Any:
        """The residual, compiled by DOLFINx."""
        return compile_forms(self._forms if self._is_blocked else self._forms[0], self._compiler)


def _expanded(J: Any) -> Any:
    """Return a Jacobian with its derivatives taken, once for all the kernels that it needs."""
    if isinstance(J, Sequence):
        return [_expanded(entry) for entry in J]
    expanded = None if J is None else ufl.algorithms.expand_derivatives(J)
    return None if expanded is None or expanded.empty() else expanded
