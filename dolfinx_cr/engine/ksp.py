"""Running a KSP: more workspace for MUMPS, and the true cause of a failure."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import errors, petsc
from dolfinx_cr.engine.errors import SolverError, Unsuitable, solver_errors
from dolfinx_cr.engine.options import Options, TrialLimit, options_set

_Reason = PETSc.KSP.ConvergedReason
_NAMES = {value: name for name, value in vars(_Reason).items() if name.isupper()}
TOO_LARGE_ADVICE = (
    "A factorization would need {:.3g} GB, which is more than the memory that is left, so it was "
    "not begun. Use fewer unknowns or more machines, or name an iteration and a preconditioner in "
    "petsc_options. The problem's strategy tells why it chose to factor."
)
#: What MUMPS reports as INFOG(1) when the factors do not fit in the limit on its memory.
_OVER_LIMIT = -19
#: What it reports when its estimate of the workspace was too small.
_WORKSPACE_CODES = (-8, -9, -11, -12, -14, -15, -17, -20)
#: The percentages by which further attempts let the workspace exceed that estimate.
_WORKSPACES = (300, 1_000, 5_000, 25_000, 125_000)


class StallTest:
    """A convergence test that gives up once an iteration promises to cost more than factoring.

    The promise is that of the mean rate over the last steps. An iteration on a saddle point has
    long plateaus, so it is given a number of steps instead.

    CG's residual cannot grow by more than the square root of the condition number. So a residual
    that grows by the factor `growth` in the first steps proves that many more would follow.

    Attributes:
        cost_of_factors: Returns that cost in steps, which on a thin part is far below that on a
            cube. Finding it takes time, so it is asked only once the iteration has proved slow.
    """

    _WINDOW, _LEAST = 10, 150

    def __init__(
        self, unknowns: int, dimension: int, has_plateaus: bool = False, growth: float = math.inf
    ) -> None:
        self._has_plateaus, self._growth = has_plateaus, growth
        self._budget: float = self._LEAST + unknowns // (10_000 if dimension == 2 else 200)
        self._budget += 500 * has_plateaus
        self.cost_of_factors: Callable[[], float] = lambda: math.inf
        self._norms: list[float] = []

    def _ask(self) -> None:
        if self._budget > 2 * self._LEAST:
            self._budget = min(self._budget, self._LEAST + self.cost_of_factors())

    def __call__(self, solver: PETSc.KSP, count: int, norm: float) -> int:
        """Return PETSc's verdict after a step."""
        if self._has_plateaus:
            if count == self._LEAST:
                self._ask()
            return int(_Reason.DIVERGED_MAX_IT if count > self._budget else _Reason.ITERATING)
        self._norms[count:] = [norm]
        if count < 1.5 * self._WINDOW or not norm > 0:
            has_grown = norm / self._growth > min(self._norms)
            return int(_Reason.DIVERGED_MAX_IT if has_grown else _Reason.ITERATING)
        steps = max(self._WINDOW, count // 2)
        gain = math.log(self._norms[-1 - steps] / norm) / steps
        left = math.log(
            norm / max(solver.rtol * self._norms[0], solver.atol, 1e-16 * self._norms[0])
        )
        if count >= 4 * self._WINDOW and left > gain * (2 * self._LEAST - count):
            self._ask()
        # CG speeds up after it has met a few outlying eigenvalues, so it gets twice the budget.
        is_hopeless = count > self._budget or left > gain * (2 * self._budget - count)
        return int(_Reason.DIVERGED_MAX_IT if is_hopeless else _Reason.ITERATING)


class KSP(PETSc.KSP):
    """A KSP that keeps its options, since some are read only when it solves."""

    options: Options

    def configure(self, matrix: PETSc.Mat, prefix: str, options: Options, **more: Any) -> Self:
        """Create the KSP if that has not been done, and set its operators and options."""
        if not self:
            self.create(matrix.comm)
        self.setOptionsPrefix(prefix)
        super().setOperators(matrix, **more)
        self.options = options
        with solver_errors(), options_set(prefix, options):
            self.setFromOptions()
        return self

    def configure_for(
        self, context: object, size: int, comm: MPI.Comm, prefix: str, options: Options
    ) -> Self:
        """Configure the KSP for an object that has a Python matrix's `mult` and a PC's `apply`.

        `size` is the number of owned unknowns. This wrapper keeps the object alive, and PETSc not.
        """
        self._python_context = context
        context, sizes = petsc.WeakContext(context), (size, PETSc.DECIDE)
        matrix = PETSc.Mat().createPython((sizes, sizes), context, comm).setUp()
        self.configure(matrix, prefix, options)
        self.getPC().setType(PETSc.PC.Type.PYTHON)
        self.getPC().setPythonContext(context)
        return self

    def _mumps_code(self) -> int:
        pc = self.getPC()
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return 0
        with contextlib.suppress(PETSc.Error):  # The set-up may not have come that far.
            return int(pc.getFactorMatrix().getMumpsInfog(1))
        return 0

    def run(self, rhs: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Solve with the KSP's own operator. MUMPS gets more memory as long as it asks."""
        while True:
            try:
                with solver_errors(), options_set(self.getOptionsPrefix(), self.options):
                    (super().solveTranspose if transposed else super().solve)(rhs, x)
                if self.getConvergedReason() > 0 or not (more := self._more_memory()):
                    return
            except SolverError:
                if not (more := self._more_memory()):
                    raise
            self.refactor(more)

    def _more_memory(self) -> Options:
        """Return the options for another attempt, if MUMPS has run short and can have more."""
        code, limit = self._mumps_code(), self.options.get("mat_mumps_icntl_23")
        if code not in (_OVER_LIMIT, *_WORKSPACE_CODES):
            return {}
        if isinstance(limit, TrialLimit):
            has_room = self.getPC().getFactorMatrix().getMumpsInfog(16) <= limit.available
            return {"mat_mumps_icntl_23": 0} if has_room else {}
        present = int(self.options.get("mat_mumps_icntl_14", 0))
        larger = [share for share in _WORKSPACES if share > present and code != _OVER_LIMIT]
        return {"mat_mumps_icntl_14": larger[0]} if larger else {}

    def refactor(self, options: Options) -> None:
        """Drop the factorization, so that the next solve makes one with these further options."""
        self.options, operators = {**self.options, **options}, self.getOperators()
        self.reset()
        super().setOperators(*operators)

    def require_success(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Raise on every rank unless a finished solve converged to finite values.

        The error is `Unsuitable` unless the data is at fault.
        """
        reason, code = self.getConvergedReason(), self._mumps_code()
        if reason > 0 and np.isfinite(x.norm(PETSc.NormType.NORM_1)):
            return
        matrix, advice = self.getOperators()[0], errors.SINGULAR_ADVICE
        ones, sums = matrix.createVecs()
        ones.set(1)
        matrix.mult(ones, sums)
        for name, vector in ("matrix", sums), ("right-hand side", rhs):
            if not np.isfinite(vector.norm(PETSc.NormType.NORM_1)):
                raise SolverError(errors.NOT_FINITE_ADVICE.format(name))
        count, is_direct = self.getIterationNumber(), self.getType() == "preonly"
        cause = f"the iteration stalled, and was given up after {count} steps"
        if code == _OVER_LIMIT:
            needed = self.getPC().getFactorMatrix().getMumpsInfog(17)
            advice = TOO_LARGE_ADVICE.format(needed / 1e3)
        elif code in (-5, -7, -13, *_WORKSPACE_CODES):
            advice = f"MUMPS ran out of memory, with code {code}. Use more ranks or fewer unknowns."
        elif reason in (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC):
            cause, advice = errors.NOT_DEFINITE, errors.INDEFINITE_ADVICE
        elif reason == _Reason.DIVERGED_MAX_IT:
            advice = "Raise ksp_max_it, or choose a direct solver in petsc_options."
        elif not is_direct:
            advice = "Choose another method in petsc_options, or a direct solver."
        elif reason < 0 and not code:
            advice += " A factorization without pivoting, such as PETSc's own, may fail too."
        outcome = (
            f"with {_NAMES[reason]} after {count} iterations" if reason <= 0 else "by overflow"
        )
        cause = "the factorization of the condensed one has failed" if is_direct else cause
        raise Unsuitable(cause, f"The solver failed {outcome}. {advice}")
