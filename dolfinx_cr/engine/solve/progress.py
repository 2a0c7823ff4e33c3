"""Telling when every field of Newton's method has converged."""

import numpy as np

from dolfinx_cr.engine.norms import FieldNorms, Map


def _contraction(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Return the factor by which each residual has fallen, or 1 if it has not."""
    return np.divide(after, before, out=1.0 * (after > 0), where=after < before)


class NewtonProgress:
    """Follows the iterates of Newton's method, and tells when every field has converged."""

    #: Two exponents of ε. A backward error below the first power is round-off. One below the second
    #: is round-off too, if the residual has stopped falling.
    _ROUND_OFF = 0.8, 0.5
    #: A step still matters in some rows if it changes their terms by this share.
    _UNSETTLED = 1e-4

    def __init__(self, norms: FieldNorms, start: np.ndarray) -> None:
        """Take the first guess."""
        self._norms = norms
        self.start = start
        self._residuals: list[np.ndarray] = []
        self._step: np.ndarray | None = None
        #: The relative error of the last step that no residual shows.
        self.hidden_error = 0.0

    def record_residual(self, residual: np.ndarray) -> None:
        """Take the residual of a new iterate."""
        self._residuals.append(self._norms(residual))

    def record_step(self, step: np.ndarray) -> None:
        """Keep a whole Newton step, as it is before a line search shortens it."""
        self._step = step

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return what errors are compared with: an iterate, or its change where that is larger."""
        return np.maximum(np.abs(x), np.abs(x - self.start))

    def is_step_small(self, x: np.ndarray) -> bool:
        """Return whether the last step was small beside those sizes, in the largest field."""
        limit = np.sqrt(np.finfo(x.dtype).eps) * self._norms(self.sizes(x)).max()
        return self._step is not None and bool(self._norms(self._step).max() <= limit)

    def has_converged(self, x: np.ndarray, tolerance: float, multiply: Map) -> bool:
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
        steps, changes = self._norms(self._step), self._norms(x - self.start)
        # The next step would be shorter than the last one by the factor of the residuals. But a
        # residual that another field caused, as a pressure that the guess lacked, tells nothing.
        caused = before.copy()
        for field in np.flatnonzero(steps > 0.01 * changes) if self._norms.count > 1 else ():
            own = self._norms.of_terms(multiply, self._step * (self._norms.fields == field))[field]
            caused[field] = min(before[field], own or np.inf)
        rates = np.maximum(_contraction(residual, caused), self.hidden_error)
        is_accurate = steps * rates <= tolerance * changes
        if is_accurate.all():
            return True
        eps, terms = float(np.finfo(x.dtype).eps), self._norms.of_terms(multiply, x)
        tight, loose = eps ** np.array(self._ROUND_OFF)
        # A large offset, as in a pressure, makes a true residual look like round-off in the rows
        # that it enters. The other rows then show that the step is not small.
        is_moving = self._norms.of_terms(multiply, self._step) > self._UNSETTLED * terms
        is_hidden = is_moving.any() & ~is_moving
        tight, loose = np.where(is_hidden, 10 * eps, tight), np.where(is_hidden, 100 * eps, loose)
        # A component that is zero has no terms of its own, but the round-off of the others.
        stalled = np.maximum(loose * terms, 10 * eps * self._norms.shared(terms))
        limits = np.where(_contraction(residual, before) > 0.5, stalled, tight * terms)
        is_unseen = steps * self.hidden_error > tolerance * np.maximum(
            changes, self._norms(x).max()
        )
        return bool((is_accurate | (residual <= limits) & ~is_unseen).all())
