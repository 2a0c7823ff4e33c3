"""Nonlinear problems given as UFL forms."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import derivative_block

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options, chosen_options, options_set, unique_prefix
from dolfinx_cr.engine.solver import SolverError, Strategy, solver_errors
from dolfinx_cr.engine.system import System
from dolfinx_cr.engine.vectors import Loads, compilable, compile_forms
from dolfinx_cr.forms.checks import TermsCheck
from dolfinx_cr.mesh.tags import Facets
from dolfinx_cr.problems.forces import Forces
from dolfinx_cr.problems.linear import field_names
from dolfinx_cr.problems.user_forms import by_row, prepared
from dolfinx_cr.spaces.conditions import as_list, update_all

_Reason = PETSc.SNES.ConvergedReason
_NAMES = {value: name for name, value in vars(_Reason).items() if name.isupper()}
#: All of these are relative, so they suit any units.
_DEFAULTS = {
    "snes_rtol": 1e-10,
    "snes_stol": 1e-10,
    "snes_atol": 0,
    "snes_divergence_tolerance": -1,
}
#: The limits of the factor by which an iteration reduces the error of one step.
_FORCING = 1e-8, 1e-3


class _Newton:
    """The residual and the Jacobian for a SNES, and the solver of its steps.

    The rows of held unknowns are the mismatch with their values, times a weight that gives them
    the size of the other rows. Those count the effect that closing the mismatch would have.

    Attributes:
        failure: What a step raised. PETSc would garble it on the way.
        step: The norm of the last step, before the line search.
        may_change_search: Whether the line search is ours to choose.
    """

    def __init__(self, system: System, loads: Loads, functions: Sequence[fem.Function]) -> None:
        self._system, self._loads, self._functions = system, loads, functions
        self.may_change_search = True
        self.start()

    def start(self) -> None:
        """Get ready for a solve with the present data."""
        self._known, self._weight, self._is_stale = self._system.unknowns.known(), 0.0, True
        self.failure: Exception | None = None
        self.step = 0.0
        self._last: Any = None
        self._norms: list[float] = []

    def _norm(self, array: np.ndarray) -> float:
        return float(np.sqrt(self._system.unknowns.comm.allreduce(np.vdot(array, array).real)))

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        unknowns = self._system.unknowns
        unknowns.assign(x.array_r, self._functions)
        residual, mismatch = self._loads.assemble(), (x.array_r - self._known) * unknowns.fixed
        gap = self._norm(mismatch)
        if gap > 1e-13 * x.norm():
            residual = residual - self._system.multiply(mismatch)
        residual[unknowns.fixed] = 0
        if not self._weight:
            self._weight = self._norm(residual) / gap if gap and self._norm(residual) else 1.0
        result.array = residual + self._weight * mismatch

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._system.unknowns.assign(x.array_r, self._functions)
        norm, self._last = snes.getFunctionNorm(), None
        self._norms.append(norm)
        self._is_stale, search = True, snes.getLineSearch()
        # In a slender solid, a good step raises the residual, and backtracking only creeps. The
        # search that watches the size of the next correction does not, but costs a further solve.
        is_creeping = len(self._norms) > 1 and norm > 0.9 * self._norms[-2]
        if is_creeping and self.may_change_search and search.getType() == "bt":
            search.setType("nleqerr")
        # No step is solved further than the end of the whole iteration needs.
        goal = max(snes.rtol * self._norms[0], snes.atol)
        self._tolerance = float(np.clip(0.01 * goal / (norm or 1.0), *_FORCING))

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        fixed = self._system.unknowns.fixed
        try:
            is_step, self._is_stale = self._is_stale, False
            if is_step:
                self._system.update()
            free = self._system.solve(np.array(rhs.array_r), None, self._tolerance)
        except (SolverError, ValueError) as error:
            self.failure, free = error, np.full(len(fixed), np.nan)
        step.array = np.where(fixed, rhs.array_r / self._weight, free)
        self._last = step.array_r.copy(), rhs.array_r.copy()
        self.step = step.norm() if is_step else self.step

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # The line search asks for the product with the step, which is known.
        is_step = self._last is not None and np.array_equal(x.array_r, self._last[0])
        fixed = self._system.unknowns.fixed
        if self._system.unknowns.comm.allreduce(is_step) == matrix.comm.size:
            y.array = self._last[1]
        else:
            product = self._system.multiply(np.where(fixed, 0, x.array_r))
            y.array = np.where(fixed, self._weight * x.array_r, product)


class NonlinearProblem(dolfinx.fem.petsc.NonlinearProblem):
    """DOLFINx's `NonlinearProblem`, with a fast solver for CR spaces.

    Newton's method with a line search solves each step as `LinearProblem` would. It raises
    `SolverError` when it fails, and then leaves `u` as it was. It evaluates Dirichlet data again at
    each solve, and holds inactive and redundant unknowns at zero.

    Args:
        F: The residual form, or a list of them.
        u: The unknown, or a list of them. It holds the first guess, and then the solution.
        bcs: Dirichlet conditions, ours or DOLFINx's.
        petsc_options_prefix: By default a prefix that no other problem has.
        petsc_options: Options of the SNES, and those of `LinearProblem` for the steps.
        **kwargs: `J`, `P`, `kind`, `form_compiler_options`, `jit_options` and `entity_maps`, as
            in DOLFINx.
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
        forms = prepared(forms, self._functions)
        J, P = prepared([J, P])
        J = derivative_block(forms if self._is_blocked else forms[0], u) if J is None else J
        comm, prefix = self._functions[0].function_space.mesh.comm, petsc_options_prefix
        prefix = unique_prefix(comm, "nonlinear") if prefix is None else prefix
        options, self._compiler = (
            chosen_options(comm, prefix, petsc_options),
            compiler_settings(**kwargs),
        )
        linear = {key: value for key, value in options.items() if not key.startswith("snes_")}
        self._system = system = System(
            _expanded(J), as_list(bcs), prefix, linear, self._compiler, P=P, kind=kind
        )
        self._check = TermsCheck(
            by_row(forms), system.unknowns.bcs, self._compiler, self._functions
        )
        self._forces = Forces(by_row(forms), self._functions, self._compiler)
        if self._is_blocked:
            system.full.name_fields(field_names(self._functions))
        self._forms = list(map(compilable, forms, system.unknowns.spaces))
        self._newton = _Newton(
            system, Loads(self._forms, system.unknowns, self._compiler), self._functions
        )

        self._x, self._b = (system.unknowns.vector(system.unknowns.zeros()) for _ in range(2))
        context, sizes = petsc.WeakContext(self._newton), (self._x.getSizes(),) * 2
        self._snes = PETSc.SNES().create(comm)
        self._snes.setOptionsPrefix(prefix)
        self._snes.setFunction(self._newton.residual, self._b)
        self._snes.setJacobian(
            self._newton.jacobian, PETSc.Mat().createPython(sizes, context, comm).setUp()
        )
        self._options = _DEFAULTS | {k: v for k, v in options.items() if k not in linear}
        self._newton.may_change_search = "snes_linesearch_type" not in options
        # A failure is ours to raise.
        self._options.pop("snes_error_if_not_converged", None)
        steps = self._snes.getKSP()
        steps.setOptionsPrefix(f"{prefix}step_")
        with solver_errors(), options_set(prefix, self._options):
            self._snes.setFromOptions()
        steps.setType(PETSc.KSP.Type.PREONLY)
        steps.getPC().setType(PETSc.PC.Type.PYTHON)
        steps.getPC().setPythonContext(context)

    def __del__(self) -> None:
        # As in LinearProblem, the solvers must not be destroyed at different times on the ranks.
        pass

    @property
    def strategy(self) -> Strategy:
        """Which way the last step took, and why. It prints as a sentence."""
        return self._system.strategy

    def solve(self) -> Any:
        """Solve from the present values of `u`, and return it."""
        unknowns, snes, newton = self._system.unknowns, self._snes, self._newton
        if (snes.ksp.getType(), snes.ksp.pc.getType()) != ("preonly", "python"):
            raise ValueError(
                "The KSP of this SNES only passes the steps on. Choose their solver through "
                "petsc_options, or configure problem.linear_solver."
            )
        self._forces.forget()
        update_all(unknowns.bcs)
        newton.start()
        self._x.array = guess = unknowns.join([w.x.array for w in self._functions])
        try:
            with solver_errors(), options_set(snes.getOptionsPrefix(), self._options):
                snes.solve(None, self._x)
            self._require_convergence()
        except Exception:
            unknowns.assign(guess, self._functions)
            raise
        unknowns.assign(self._x.array_r, self._functions)
        self._forces.record(unknowns)
        self._check.on_solution(self._functions)
        return self._u

    def force(self, facets: Facets, space: fem.FunctionSpace | None = None) -> Any:
        """Return -∫ flux · n over some facets, for the last solution and its data.

        The flux is what multiplies the gradient of the test function, such as the stress. So this
        is the force of a solid on its support, or the heat that leaves through a wall. It comes
        from the residual, and over the whole boundary it balances the load to round-off.

        Args:
            facets: Boundary facets or walls, chosen as for `dirichletbc`.
            space: One of the problem's spaces or a `.sub(i)` of one, to get that part alone.

        Returns:
            A number or an array with the shape of the field, the same on all ranks. A block
            system gives a list of them. H(div) and H(curl) fields give NaN.
        """
        return self._forces(facets, space, self._is_blocked)

    def _require_convergence(self) -> None:
        snes, newton = self._snes, self._newton
        reason, count = snes.getConvergedReason(), snes.getIterationNumber()
        if newton.failure:
            raise SolverError(f"Step {count + 1} of Newton's method failed. {newton.failure}")
        # At round-off the residual no longer falls, and a short step after a long search is no
        # sign of convergence. The length of the full step tells both apart.
        is_settled = 0 < newton.step <= max(snes.stol, 1e-8) * self._x.norm()
        if reason == _Reason.DIVERGED_LINE_SEARCH and is_settled:
            snes.setConvergedReason(_Reason.CONVERGED_SNORM_RELATIVE)
            return
        if reason == _Reason.CONVERGED_SNORM_RELATIVE and not is_settled:
            reason = _Reason.DIVERGED_LINE_SEARCH
        if reason > 0:
            return
        advice = "Start closer to the solution: raise the load in steps, or shorten the time step."
        if not np.isfinite(self._b.norm()) and count == 0 and not newton.step:
            advice = "The residual is NaN or infinite at the first guess. Check it, and the data."
        elif reason == _Reason.DIVERGED_MAX_IT:
            advice += " Or raise snes_max_it."
        raise SolverError(
            f"Newton's method failed with {_NAMES[reason]} after {count} steps. {advice}"
        )

    @property
    def linear_solver(self) -> PETSc.KSP:
        """The KSP of the steps. Taken before the first solve, it works on the full matrix."""
        if not self._system.has_operator:
            self._system.hand_over("the script took the solver before solving")
        return self._system.solver

    @property
    def A(self) -> PETSc.Mat:
        """The full Jacobian of the last step. All ranks must ask for it."""
        return self._system.assembled().A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of `P`, if that was given."""
        return self._system.full.P if self._system.has_preconditioner else None

    @property
    def J(self) -> Any:
        """The Jacobian, compiled by DOLFINx."""
        return self._system.assembled().a

    @property
    def preconditioner(self) -> Any:
        """`P`, compiled by DOLFINx, if that was given."""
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
