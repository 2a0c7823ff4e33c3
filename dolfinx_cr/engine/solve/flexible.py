"""PETSc's FGMRES for a product and a preconditioner that are Python functions of arrays."""

import copy
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.solve.acceptance import Operator
from dolfinx_cr.engine.solver import Solver, SolverError

_OPTIONS = {"ksp_type": "fgmres", "ksp_gmres_restart": 60, "ksp_max_it": 300, "ksp_atol": 0}


class FlexibleGMRES:
    """An iteration whose preconditioner may be an inexact solve, and may change on the way."""

    def __init__(
        self,
        like: PETSc.Vec,
        multiply: Operator,
        precondition: Operator,
        is_slow: Callable[[list[float]], bool],
    ) -> None:
        """Take a vector of the right size. `is_slow` tells from the residuals when to give up."""
        self._multiply, self._precondition, self._is_slow = multiply, precondition, is_slow
        self._rhs, self._solution = like.duplicate(), like.duplicate()
        self._error: Exception | None = None
        size, comm = like.getLocalSize(), like.comm.tompi4py()
        self._ksp = Solver().configure_for(self, size, comm, "dolfinx_cr_flexible_", _OPTIONS)
        self._ksp.addConvergenceTest(petsc.weak_callback(self._verdict), prepend=True)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x, as a PETSc Python matrix."""
        y.array = self._multiply(x.array_r)

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Precondition, as a PETSc Python preconditioner. PETSc would garble an exception."""
        try:
            x.array = self._precondition(rhs.array_r)
        except (SolverError, ValueError) as error:
            self._error = copy.copy(error)
            x.set(np.nan)

    def _verdict(self, ksp: PETSc.KSP, count: int, norm: float) -> int:
        self._sizes[count:] = [norm]
        reasons = PETSc.KSP.ConvergedReason
        return int(reasons.DIVERGED_MAX_IT if self._is_slow(self._sizes) else reasons.ITERATING)

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """Return a solution, and the factor by which it reduces the residual, which may be NaN."""
        self._sizes: list[float] = []
        self._error = None
        self._rhs.array = rhs
        self._ksp.setTolerances(rtol=tolerance)
        self._ksp.run(self._rhs, self._solution)
        if self._error:
            raise copy.copy(self._error)
        # The residual that GMRES reports is that of its recurrence, which NaN does not reach.
        has_result = self._ksp.getIterationNumber() > 0 and np.isfinite(self._solution.norm())
        reduction = self._sizes[-1] / self._sizes[0] if has_result else np.nan
        return self._solution.array.copy(), reduction
