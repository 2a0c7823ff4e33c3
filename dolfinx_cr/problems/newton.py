"""The callbacks through which a SNES runs Newton's method on a `FormSystem`."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.solve.acceptance import FieldNorms, NewtonProgress
from dolfinx_cr.engine.solve.form_system import FormSystem
from dolfinx_cr.engine.solver import SolverError
from dolfinx_cr.engine.vectors import Loads
from dolfinx_cr.mesh import parallel

Reason = PETSc.SNES.ConvergedReason
#: The limits of the factor by which an iteration reduces the error of one step.
_FORCING = 1e-8, 1e-3


class Newton:
    """The residual, the Jacobian and the convergence test of a SNES, and the solver of its steps.

    The rows of constrained unknowns are the mismatch with their values, times a weight that gives
    them the size of the other rows. Those count the effect that closing the mismatch would have.

    Attributes:
        failure: What a step raised. PETSc would garble it on the way.
        may_change_search: Whether the line search is ours to choose.
        uses_matrix: Whether the SNES solves its steps itself, with the assembled Jacobian.
    """

    def __init__(self, system: FormSystem, loads: Loads, functions: Sequence[fem.Function]) -> None:
        self._system, self._loads, self._functions = system, loads, functions
        unknowns = system.unknowns
        self._field_norms = FieldNorms(unknowns.comm, unknowns.fields, unknowns.field_groups)
        self.may_change_search = True
        self.uses_matrix = False
        self.start(unknowns.zeros())

    def start(self, guess: np.ndarray) -> None:
        """Get ready for a solve with the present data."""
        self._known = self._system.unknowns.known()
        self._weight = float(self.uses_matrix)
        self._is_stale = True
        self._progress = NewtonProgress(self._field_norms, guess)
        self.failure: Exception | None = None
        self._last: Any = None
        self._norms: list[float] = []

    @property
    def has_stepped(self) -> bool:
        """Whether this solve has come as far as a Jacobian."""
        return bool(self._norms)

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Evaluate the residual."""
        unknowns = self._system.unknowns
        unknowns.assign(x.array_r, self._functions)
        residual = self._loads.assemble()
        mismatch = (x.array_r - self._known) * unknowns.fixed
        if (self._field_norms(mismatch) > 1e-13 * self._field_norms(x.array_r)).any():
            residual = residual - self._system.multiply(mismatch)
        residual[unknowns.fixed] = 0
        if not self._weight:
            gap = parallel.norm(unknowns.comm, mismatch)
            size = parallel.norm(unknowns.comm, residual)
            self._weight = size / gap if gap and size else 1.0
        result.array = residual + self._weight * mismatch

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Move to a new iterate. Unless the SNES uses the matrix, the first step assembles it."""
        self._system.unknowns.assign(x.array_r, self._functions)
        if self.uses_matrix:
            self._system.full.assemble()
        self._last = None
        self._is_stale = True
        norm = snes.getFunctionNorm()
        self._norms.append(norm)
        # In a slender solid, a good step raises the residual, and backtracking only creeps. The
        # search that watches the size of the next correction does not, but costs a further solve.
        is_creeping = len(self._norms) > 1 and norm > 0.9 * self._norms[-2]
        if is_creeping and self.may_change_search and snes.getLineSearch().getType() == "bt":
            snes.getLineSearch().setType("nleqerr")
        # No step is solved further than the end of the whole iteration needs.
        goal = max(snes.rtol * self._norms[0], snes.atol)
        self._tolerance = float(np.clip(0.01 * goal / (norm or 1.0), *_FORCING))

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        """Solve with the Jacobian, as the preconditioner of the SNES's KSP."""
        fixed, is_step = self._system.unknowns.fixed, self._is_stale
        self._is_stale = False
        try:
            if is_step:
                self._system.update()
            free = self._system.solve(np.array(rhs.array_r), None, self._tolerance)
        except (SolverError, ValueError) as error:
            self.failure, free = error.with_traceback(None), np.full(len(fixed), np.nan)
        step.array = np.where(fixed, rhs.array_r / self._weight, free)
        self._last = step.array_r.copy(), rhs.array_r.copy()
        if is_step:
            self._progress.record_step(step.array_r)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply by the Jacobian. The line search asks for the step's product, which is known."""
        is_step = self._last is not None and np.array_equal(x.array_r, self._last[0])
        fixed = self._system.unknowns.fixed
        if self._system.unknowns.comm.allreduce(is_step) == matrix.comm.size:
            y.array = self._last[1]
        else:
            product = self._system.multiply(np.where(fixed, 0, x.array_r))
            y.array = np.where(fixed, self._weight * x.array_r, product)

    def _has_converged(self, snes: PETSc.SNES) -> bool:
        unknowns, x = self._system.unknowns, snes.getSolution().array_r
        unknowns.assign(x, self._functions)

        def multiply(array: np.ndarray) -> np.ndarray:
            return np.where(unknowns.fixed, 0, self._system.multiply(array))

        return self._progress.has_converged(x, max(100 * snes.rtol, 1e-8), multiply)

    def is_at_round_off(self, snes: PETSc.SNES) -> bool:
        """Return whether a line search has failed only because the residual is round-off."""
        if not self._progress.is_step_small(snes.getSolution().array_r):
            return False
        self._progress.record_residual(self._latest_residual)
        return self._has_converged(snes)

    def converged(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        """Return PETSc's usual verdict, unless some field has not converged yet."""
        size, step, residual = norms
        fixed = self._system.unknowns.fixed
        self._latest_residual = np.where(fixed, 0, snes.getFunction()[0].array_r)
        self._progress.record_residual(self._latest_residual)
        if count == 0:
            self._first_norm = residual
        if not np.isfinite(residual):
            return int(Reason.DIVERGED_FUNCTION_NANORINF)
        if residual <= snes.atol:
            return int(Reason.CONVERGED_FNORM_ABS)
        reason = Reason.ITERATING
        if count and residual <= snes.rtol * self._first_norm:
            reason = Reason.CONVERGED_FNORM_RELATIVE
        elif count and step <= snes.stol * size:
            reason = Reason.CONVERGED_SNORM_RELATIVE
        if reason == Reason.ITERATING or self._has_converged(snes):
            return int(reason)
        # The norm of the residual shows only its largest field, so it cannot guide the others.
        if self.may_change_search:
            snes.getLineSearch().setType("basic")
        return int(Reason.ITERATING)
