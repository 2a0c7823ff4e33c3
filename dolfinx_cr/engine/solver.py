"""Running a KSP: more workspace for MUMPS, and the true cause of a failure."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import interrupts, petsc
from dolfinx_cr.engine.options import Options, TrialLimit, options_set

_Reason = PETSc.KSP.ConvergedReason
_NAMES = {value: name for name, value in vars(_Reason).items() if name.isupper()}
INDEFINITE = _Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC
INDEFINITE_ADVICE = (
    "The matrix is not positive definite, as CG needs. If you gave eta, it is too small: raise it, "
    "or leave it out to get a safe penalty."
)
SINGULAR_ADVICE = (
    "The matrix is singular, or too nearly so for this precision. Check that Dirichlet conditions "
    "or other terms fix every constant and rigid motion, and that no net flux enters an enclosed "
    "incompressible material."
)
TOO_LARGE_ADVICE = (
    "A factorization would need {:.3g} GB, which is more than the memory that is left, so it was "
    "not begun. Use fewer unknowns or more machines, or name an iteration and a preconditioner in "
    "petsc_options. The problem's strategy tells why it chose to factor."
)
NOT_FINITE_ADVICE = "The {} holds NaN or infinite values. Check the data and the coefficients."
#: What MUMPS reports as INFOG(1) when the factors do not fit in the limit on its memory.
_OVER_LIMIT = -19
#: What it reports when its estimate of the workspace was too small.
_WORKSPACE_CODES = (-8, -9, -11, -12, -14, -15, -17, -20)
#: The percentages by which further attempts let the workspace exceed that estimate.
_WORKSPACES = (300, 1_000, 5_000, 25_000, 125_000)


class SolverError(RuntimeError):
    """The exception that all ranks raise when a solver has not found the solution.

    Its message names the likely cause, and what to try.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3)
        uh, v = cr.interpolate(0.5, V), ufl.TestFunction(V)
        try:
            cr.NonlinearProblem(ufl.inner(uh**2 + 1, v) * ufl.dx, uh).solve()
        except cr.SolverError:
            print("no real solution")  # no real solution
    """


class WayFailed(SolverError):
    """Raised on all ranks where one way of solving has failed, and another may succeed.

    Attributes:
        reason: What the strategy says if another way takes over. Otherwise the user gets the
            message.
    """

    def __init__(self, reason: str, message: str = "") -> None:
        super().__init__(message or reason)
        self.reason = reason


class Strategy(NamedTuple):
    """How a problem solves its linear system, as its attribute `strategy` reports.

    It prints as a sentence.

    Attributes:
        is_condensed: Whether the unknowns inside the cells are eliminated first.
        is_iterative: Whether the solver iterates. Otherwise it factors the matrix.
        reason: Why that way was chosen.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 4)
        problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
        problem.solve()
        print(isinstance(problem.strategy, cr.Strategy), problem.strategy.is_condensed)  # True True
    """

    is_condensed: bool
    is_iterative: bool
    reason: str

    def __str__(self) -> str:
        action = "iterates on" if self.is_iterative else "factors"
        return f"{action} the {'condensed' if self.is_condensed else 'full'} matrix: {self.reason}"


@contextlib.contextmanager
def solver_errors() -> Iterator[None]:
    """Guard a call to PETSc. Its exceptions become `SolverError`, and Ctrl-C comes after it."""
    try:
        with interrupts.delayed():
            yield
    except (PETSc.Error, SystemError) as error:
        # slepc4py raises a SystemError whose cause is PETSc's error.
        said = error.__cause__ if isinstance(error, SystemError) else error
        raise SolverError(f"The solver failed. Check petsc_options. PETSc says: {said}") from error


class StallTest:
    """A convergence test that gives up once an iteration promises to cost more than factoring.

    The promise is that of the mean rate over the last steps. An iteration on a saddle point has
    long plateaus, so it is given a number of steps instead.

    CG's residual cannot grow by more than the square root of the condition number. So a residual
    that grows by the factor `growth` in the first steps proves that many more would follow.
    """

    _WINDOW = 10

    def __init__(
        self, unknowns: int, dimension: int, has_plateaus: bool = False, growth: float = math.inf
    ) -> None:
        self._has_plateaus = has_plateaus
        self._growth = growth
        self._budget = 150 + unknowns // (10_000 if dimension == 2 else 200)
        self._norms: list[float] = []

    def __call__(self, solver: PETSc.KSP, count: int, norm: float) -> int:
        """Return PETSc's verdict after a step."""
        if self._has_plateaus:
            return int(_Reason.DIVERGED_MAX_IT if count > 500 + self._budget else _Reason.ITERATING)
        self._norms[count:] = [norm]
        if count < 1.5 * self._WINDOW or not norm > 0:
            has_grown = norm / self._growth > min(self._norms)
            return int(_Reason.DIVERGED_MAX_IT if has_grown else _Reason.ITERATING)
        steps = max(self._WINDOW, count // 2)
        gain = math.log(self._norms[-1 - steps] / norm) / steps
        left = math.log(
            norm / max(solver.rtol * self._norms[0], solver.atol, 1e-16 * self._norms[0])
        )
        # CG speeds up after it has met a few outlying eigenvalues, so it gets twice the budget.
        is_hopeless = count > self._budget or left > gain * (2 * self._budget - count)
        return int(_Reason.DIVERGED_MAX_IT if is_hopeless else _Reason.ITERATING)


class Solver(PETSc.KSP):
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

        `size` is the number of owned unknowns. The KSP does not keep the object alive.
        """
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

    def run(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the KSP's own operator. MUMPS gets more memory as long as it asks."""
        while True:
            try:
                with solver_errors(), options_set(self.getOptionsPrefix(), self.options):
                    super().solve(rhs, x)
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
        """Raise on every rank unless a finished solve converged to finite values."""
        reason, code = self.getConvergedReason(), self._mumps_code()
        if reason > 0 and np.isfinite(x.norm(PETSc.NormType.NORM_1)):
            return
        matrix, advice = self.getOperators()[0], SINGULAR_ADVICE
        ones, sums = matrix.createVecs()
        ones.set(1)
        matrix.mult(ones, sums)
        if not np.isfinite(sums.norm(PETSc.NormType.NORM_1)):
            advice = NOT_FINITE_ADVICE.format("matrix")
        elif not np.isfinite(rhs.norm(PETSc.NormType.NORM_1)):
            advice = NOT_FINITE_ADVICE.format("right-hand side")
        elif code == _OVER_LIMIT:
            needed = self.getPC().getFactorMatrix().getMumpsInfog(17)
            advice = TOO_LARGE_ADVICE.format(needed / 1e3)
        elif code in (-5, -7, -13, *_WORKSPACE_CODES):
            advice = f"MUMPS ran out of memory, with code {code}. Use more ranks or fewer unknowns."
        elif reason in INDEFINITE:
            advice = INDEFINITE_ADVICE
        elif reason == _Reason.DIVERGED_MAX_IT:
            advice = "Raise ksp_max_it, or choose a direct solver in petsc_options."
        elif self.getType() != "preonly":
            advice = "Choose another method in petsc_options, or a direct solver."
        elif reason < 0 and not code:
            advice += " A factorization without pivoting, such as PETSc's own, may fail too."
        outcome = f"with {_NAMES[reason]} after {self.getIterationNumber()} iterations"
        raise SolverError(
            f"The solver failed {outcome if reason <= 0 else 'by overflow'}. {advice}"
        )
