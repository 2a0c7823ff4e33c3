"""Judging a solution field by field, so that no unit changes the verdict.

A norm over all unknowns sees only the field with the largest numbers. Here the residual of each
field is compared with the terms in its own rows, which gives its backward error.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np


class FieldNorms:
    """The largest absolute value of each field in an array of owned unknowns."""

    def __init__(self, comm: MPI.Comm, fields: np.ndarray) -> None:
        """Take the number of the scalar field of each unknown."""
        self._comm = comm
        self.fields = fields
        self.count = comm.allreduce(int(fields.max(initial=0)), MPI.MAX) + 1

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """Return the norms, the same on all ranks. NaN counts as infinite."""
        sizes = np.abs(array)
        parts = [sizes] if self.count == 1 else (sizes[self.fields == k] for k in range(self.count))
        norms = np.array([part.max(initial=0) for part in parts], dtype=np.float64)
        norms[np.isnan(norms)] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, norms, op=MPI.MAX)
        return norms

    def of_terms(self, multiply: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Return for each field the size of the terms that a product with x sums in its rows."""
        # Random signs keep the terms from cancelling.
        signs = 1 - 2 * np.random.default_rng(self._comm.rank).integers(
            2, size=len(x), dtype=np.int8
        )
        return self(multiply(signs * x))


class NewtonProgress:
    """Follows the iterates of Newton's method, and tells when every field has converged."""

    #: A backward error below the first is round-off. One below the second is round-off too, if
    #: the residual has stopped falling.
    _ROUND_OFF = 0.8, 0.5

    def __init__(self, norms: FieldNorms, start: np.ndarray) -> None:
        """Take the first guess."""
        self._norms = norms
        self._start = start
        self._residuals: list[np.ndarray] = []
        self._step: np.ndarray | None = None

    def record_residual(self, residual: np.ndarray) -> None:
        """Take the residual of a new iterate."""
        self._residuals.append(self._norms(residual))

    def record_step(self, step: np.ndarray) -> None:
        """Take a whole Newton step, before a line search shortens it."""
        self._step = self._norms(step)

    def is_step_small(self, x: np.ndarray) -> bool:
        """Return whether the last step was small beside the iterate, in the largest field."""
        limit = np.sqrt(np.finfo(x.dtype).eps) * self._norms(x).max()
        return self._step is not None and bool(self._step.max() <= limit)

    def has_converged(
        self, x: np.ndarray, tolerance: float, multiply: Callable[[np.ndarray], np.ndarray]
    ) -> bool:
        """Return whether each field has a small error, or a residual that is round-off.

        Args:
            x: The iterate whose residual was recorded last.
            tolerance: The error that a field may have, relative to its change in this solve. A
                constant offset, as that of a temperature in kelvin, is no part of the change.
            multiply: The product with the Jacobian.
        """
        if self._step is None or len(self._residuals) < 2:
            return True
        before, residual = self._residuals[-2:]
        with np.errstate(invalid="ignore", divide="ignore"):
            contraction = np.where(residual < before, residual / before, 1.0 * (residual > 0))
        # The next step would be shorter than the last one by the factor of the residuals.
        is_accurate = self._step * contraction <= tolerance * self._norms(x - self._start)
        if is_accurate.all():
            return True
        tight, loose = float(np.finfo(x.dtype).eps) ** np.array(self._ROUND_OFF)
        limits = np.where(contraction > 0.5, loose, tight) * self._norms.of_terms(multiply, x)
        return bool((is_accurate | (residual <= limits)).all())
