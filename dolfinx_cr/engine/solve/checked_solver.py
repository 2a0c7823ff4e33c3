"""A KSP whose solutions have passed the acceptance check. Every way of solving runs through it."""

import functools
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.solve import acceptance, refinement
from dolfinx_cr.engine.solve.acceptance import EPS, FieldNorms
from dolfinx_cr.engine.solve.policy import NOT_DEFINITE, Policy
from dolfinx_cr.engine.solver import INDEFINITE, Solver, SolverError, WayFailed
from dolfinx_cr.mesh import parallel

_Reason = PETSc.KSP.ConvergedReason
OVERLOOKED_ADVICE = (
    "The iteration reports convergence, but the residual of a field is still large. Lower "
    "ksp_rtol, choose another preconditioner, or leave ksp_type, pc_type and ksp_max_it out, so "
    "that a direct solver can take over."
)


class CheckedSolver:
    """Runs a KSP, and judges each field of the result by itself.

    An iteration is judged after each solve, and improved if it has overlooked a field. The
    round-off of a matrix is the same in all solves, so one solution in each field measures it.

    Attributes:
        ksp: The KSP.
        iterations: The steps of all solves that were to be as accurate as possible.
    """

    #: Whether the KSP has our preconditioner and norm, so that we know what its tolerance means.
    _is_ours = False

    def __init__(
        self,
        ksp: Solver,
        policy: Policy,
        fields: np.ndarray,
        diagonal: np.ndarray,
        vectors: tuple[PETSc.Vec, PETSc.Vec] | None = None,
    ) -> None:
        """Take a KSP that is configured.

        Args:
            ksp: The KSP.
            policy: The settings of the problem.
            fields: The number of the scalar field of each owned unknown.
            diagonal: The magnitudes of the diagonal entries of the matrix.
            vectors: For the solution and the right-hand side, if not those that the matrix makes.
        """
        self.ksp = ksp
        self._policy = policy
        self._solution, self._rhs = vectors or ksp.getOperators()[0].createVecs()
        # These two borrow the memory of other arrays.
        self._given = PETSc.Vec().createWithArray(
            np.empty(len(fields), PETSc.ScalarType), self._rhs.getSizes(), comm=self._rhs.comm
        )
        self._result = self._given.duplicate()
        self._norms = norms = FieldNorms(policy.mesh.comm, fields)
        self._diagonal = diagonal
        # A residual that is divided by the diagonal has the units of the solution, also where the
        # coefficients differ by many orders. The rows of a constraint have to stay as they are.
        self._has_diagonal = norms((diagonal == 0).view(np.int8)) == 0
        self._row_sizes = diagonal
        if not self._has_diagonal.all():
            self._row_sizes = np.where(self._has_diagonal[fields], diagonal, 1)
        self._is_judged = np.zeros(norms.count, dtype=bool)
        self._round_off_error = 0.0
        self.iterations = 0

    @property
    def is_iterative(self) -> bool:
        """Whether the KSP iterates."""
        return bool(self.ksp.getType() != "preonly")

    @property
    def has_user_tolerance(self) -> bool:
        """Whether the user has chosen the accuracy of an iteration."""
        return self.is_iterative and bool({"ksp_rtol", "ksp_atol"} & self._policy.options.keys())

    @property
    def has_met_tolerance(self) -> bool:
        """Whether the last solve ended by a tolerance, and not after a set number of steps."""
        return self.ksp.getConvergedReason() in (_Reason.CONVERGED_RTOL, _Reason.CONVERGED_ATOL)

    def _run(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self.ksp.run(rhs, x)

    def _product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.ksp.getOperators()[0].mult(x, y)

    def _precondition(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self.ksp.getPC().apply(rhs, x)

    def _consistent(self, residual: np.ndarray) -> np.ndarray:
        """Return the part of a residual that a solution can remove."""
        return residual

    def _on_array(
        self, method: Callable[[PETSc.Vec, PETSc.Vec], None], array: np.ndarray
    ) -> np.ndarray:
        """Return what a method on two vectors writes to the second, given an array as the first."""
        self._given.placeArray(array := np.require(array, PETSc.ScalarType, ["C", "W"]))
        self._result.placeArray(result := np.zeros_like(array))
        try:
            method(self._given, self._result)
        finally:
            self._given.resetArray()
            self._result.resetArray()
        return result

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        return self._on_array(self._product, x) / self._row_sizes

    def _residual(self, x: np.ndarray) -> np.ndarray:
        return self._rhs.array_r - self._on_array(self._product, x)

    def set_guess(self, array: np.ndarray) -> None:
        """Set the start of an iteration whose options ask for one."""
        self._solution.array = array

    def solve(self, rhs: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Return the solution, or raise `WayFailed` if an iteration does not find it.

        Args:
            rhs: The owned part of the right-hand side.
            tolerance: The factor by which our own iteration reduces the error. Without one, the
                solution is as accurate as the precision allows.

        Returns:
            An array that the next solve overwrites.
        """
        ksp, usual = self.ksp, self.ksp.getTolerances()
        if self._is_ours and tolerance is not None and "ksp_rtol" not in self._policy.options:
            ksp.setTolerances(rtol=tolerance)
        try:
            self._rhs.array = rhs
            self._run(self._rhs, self._solution)
            self._require_success()
            x = self._solution.array
            if self.is_iterative:
                self.iterations += ksp.getIterationNumber() * (tolerance is None)
                self._accept_iteration(x)
        finally:
            ksp.setTolerances(*usual)
        return x

    def _require_success(self) -> None:
        reason, count = self.ksp.getConvergedReason(), self.ksp.getIterationNumber()
        try:
            self.ksp.require_success(self._rhs, self._solution)
        except SolverError as error:
            if not (self.is_iterative and np.isfinite(self._rhs.norm(PETSc.NormType.NORM_1))):
                raise
            stalled = f"the iteration stalled, and was given up after {count} steps"
            raise WayFailed(NOT_DEFINITE if reason in INDEFINITE else stalled, str(error)) from None

    def _accept_iteration(self, x: np.ndarray) -> None:
        """Solve again for the fields that the norm of an iteration has overlooked, or raise."""
        ksp, reason = self.ksp, self.ksp.getConvergedReason()
        tolerance = max(ksp.rtol, 1e-14)
        if reason == _Reason.CONVERGED_ATOL and self._is_ours:
            # An absolute tolerance stands for the reduction that it has brought about.
            size = min(self._rhs.norm(), self._solution.norm())
            tolerance = max(tolerance, ksp.atol / (size or 1.0))
        elif reason != _Reason.CONVERGED_RTOL:
            return  # The user has asked for no reduction.

        def solve(residual: np.ndarray, reduction: float) -> np.ndarray | None:
            if self._is_ours:
                ksp.setTolerances(rtol=max(tolerance, 0.01 * reduction))
            with refinement.counted_once(ksp):
                correction = self._on_array(self._run, residual * self._row_sizes)
                return correction if ksp.getConvergedReason() > 0 else None

        # The norm of another preconditioner may differ much from ours, so only a gross failure
        # counts.
        limit = 100 * tolerance if self._is_ours else max(tolerance, EPS) ** 0.5
        if not self._has_small_residual(x, limit, solve):
            raise WayFailed("the iteration has left a large residual", OVERLOOKED_ADVICE)

    def _has_small_residual(
        self, x: np.ndarray, limit: float, solve: acceptance.Improver | None = None
    ) -> bool:
        def residual(x: np.ndarray) -> np.ndarray:
            return self._consistent(self._residual(x)) / self._row_sizes

        sizes = self._norms(x) * self._has_diagonal
        return acceptance.is_accepted(self._norms, self._multiply, residual, x, limit, solve, sizes)

    def needs_refinement(self, tolerance: float | None = None) -> bool:
        """Return whether round-off in the matrix may have spoiled the last solution.

        It may leave as large an error as the `tolerance` of that solve.
        """
        if self.is_iterative and not self._is_ours:
            return False  # Such an iteration has the accuracy that its options ask for.
        if self.has_user_tolerance:
            if "ksp_atol" in self._policy.options:
                return False
            tolerance = max(tolerance or 0, self.ksp.rtol)
        if not self._is_judged.all():
            x = self._solution.array
            if (is_new := (self._norms(x) > 0) & ~self._is_judged).any():
                self._is_judged |= is_new
                self._round_off_error = max(self._round_off_error, self._measure_round_off(x))
        return self._round_off_error > max(acceptance.SOFT_ERROR, tolerance or 0)

    def _measure_round_off(self, x: np.ndarray) -> float:
        if not (self.is_iterative or self._has_small_residual(x, acceptance.BACKWARD_ERROR)):
            return np.inf
        invert = functools.partial(self._on_array, self._precondition)
        return acceptance.round_off_error(self._norms, self._multiply, invert, self._diagonal, x)

    def fits_load(self) -> bool:
        """Return whether the residual of the last solution is small beside its right-hand side.

        A factorization reports success on a matrix that only round-off keeps from being singular.
        This tells whether such a system has a solution.
        """
        residual = self._residual(self._solution.array_r)
        return parallel.norm(self._norms.comm, residual) <= 1e-6 * self._rhs.norm()
