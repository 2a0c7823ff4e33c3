"""The one correction loop: Anderson's acceleration on the residual of the true equations.

An inverse may have a penalty in the place of a constraint, lack some terms, or overlook a field in
small units. Or round-off in its matrix acts like a small term on the modes of almost no energy. A
residual that is evaluated from the form has none of these faults, so corrections by it reach the
true solution.

The error of an iterate is taken to be the larger of two measures. Its correction shows the modes of
almost no energy, which the residual hides. Its residual shows the modes that the inverse misses.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_cr.engine.accuracy import CLOSE, NEAR, ROUGH
from dolfinx_cr.engine.norms import EPS, NOISE, Map, Norm
from dolfinx_cr.mesh import parallel

#: The relative error of an iterate that is as accurate as the precision allows.
ROUND_OFF = EPS**0.75
#: The loop gives up after the first number of corrections, or after the second without a gain.
MAX_CORRECTIONS, _PATIENCE = 30, 8
#: Rough corrections gain slowly and unevenly, so only this many without a gain end the loop. Only
#: this share of each is applied before the next shows its effect.
ROUGH_PATIENCE, _ROUGH_DAMPING = 15, 0.15


def least_squares(products: np.ndarray) -> np.ndarray:
    """Solve a small system whose last column is its right-hand side, scaled by its diagonal."""
    if not np.isfinite(products).all():
        return np.full(len(products), np.nan)
    scales = np.sqrt(np.abs(np.diag(products)))
    scales[scales == 0] = 1
    products = products / np.outer(scales, [*scales, 1])
    return np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e4 * EPS)[0] / scales


class _Anderson:
    """Anderson's acceleration, which for a linear problem is GMRES."""

    def __init__(self, norm: Norm, damping: float) -> None:
        self._norm, self._damping = norm, damping
        self._latest: tuple[np.ndarray, np.ndarray] | None = None
        #: The differences between successive steps, and between successive corrected states.
        self._steps: deque[np.ndarray] = deque(maxlen=20)
        self._states: deque[np.ndarray] = deque(maxlen=20)
        self._gram = np.zeros((0, 0))

    def __call__(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the combination of the corrected states whose correction is least."""
        weighted, corrected = step * self._norm.weights, state + self._damping * step
        previous, self._latest = self._latest, (weighted, corrected)
        if previous is None:
            return corrected
        self._steps.append(weighted - previous[0])
        self._states.append(corrected - previous[1])
        local = [[np.vdot(a, b) for a in self._steps] for b in (self._steps[-1], weighted)]
        column, rhs = parallel.total(self._norm.comm, np.array(local))
        dropped = len(self._gram) + 1 - len(column)
        self._gram = np.pad(self._gram[dropped:, dropped:], (0, 1)).astype(column.dtype)
        self._gram[-1], self._gram[:, -1] = column.conj(), column
        shares = least_squares(np.column_stack([self._gram, rhs]))
        return corrected - sum(map(np.multiply, shares, self._states))


class Outcome(NamedTuple):
    """The result of `refine`.

    Attributes:
        x: The last iterate that was an improvement.
        is_converged: Whether that is the solution.
        last: The last iterate whose residual was evaluated, and that residual.
    """

    x: np.ndarray
    is_converged: bool
    last: tuple[np.ndarray, np.ndarray]


def refine(
    x: np.ndarray,
    residual_of: Map,
    inverse: Map,
    accuracy: float,
    norm: Norm,
    tolerance: Callable[[np.ndarray], float],
    last_step: float = 0.0,
    noise: float = NOISE,
    first: tuple[np.ndarray, np.ndarray] | None = None,
    most: float = np.inf,
) -> Outcome:
    """Correct an iterate until its error is small, or until that turns out to be too slow.

    Args:
        x: The start.
        residual_of: Returns the residual of an iterate. It need not be linear.
        inverse: Returns the correction for a residual.
        accuracy: That of the inverse, as in `accuracy.py`.
        norm: The measure of corrections and residuals.
        tolerance: Returns the error that an iterate may have.
        last_step: The norm of the step that led to the start, if the same inverse made it.
        noise: The relative size below which corrections that stop shrinking count as round-off.
        first: The residual and the correction of the start, if they are known.
        most: The loop ends as soon as its mean rate promises more corrections than this.
    """
    is_rough = accuracy >= ROUGH
    mix = _Anderson(norm, _ROUGH_DAMPING if is_rough else 1.0)
    errors: list[float] = []
    best, is_noise = x, False
    while True:
        residual = first[0] if first else residual_of(x)
        step, first = first[1] if first else inverse(residual), None
        length, defect = norm(step), norm.of_residual(residual)
        errors.append(error := float(np.maximum(length, defect)))
        if not error < EPS**-4 * errors[0] and error != 0:
            return Outcome(best, False, (x, residual))
        following = mix(x, step)
        if error == min(errors):
            size, result = norm(x), norm.of_result(x)
            # A large pressure adds its own round-off, but that explains no residual of div u = 0.
            is_noise = error <= noise * result + min(noise, ROUND_OFF) * size
            best, is_noise = x, is_noise and defect <= noise * result + EPS * size

        # Errors that fall at a rate leave rate / (1 - rate) of the last. A slow mode may hide
        # behind the others, so no better rate is trusted than the inverse can have.
        rate = np.clip(error / last_step, np.clip(accuracy, CLOSE, NEAR), 0.9) if last_step else 0.5
        # A stagnating iteration has small corrections, so Anderson's step is tested too.
        left = np.maximum(error, norm(following - x))
        left *= 1 if misses_residual(length, defect) else rate / (1 - rate)
        if not np.isfinite(left):
            return Outcome(best, False, (x, residual))
        if left <= max(tolerance(following), EPS * norm(following) * bool(last_step)):
            return Outcome(following, True, (x, residual))
        if is_rough:
            has_ended = has_stalled(errors, ROUGH_PATIENCE)
        else:
            has_ended = has_stalled(errors, 3 if is_noise else _PATIENCE)
            has_ended |= len(errors) > MAX_CORRECTIONS
        if len(errors) >= max(most / 6, 2) and not is_noise:
            share = (len(errors) - 1) / most
            has_ended |= min(errors) > errors[0] * (tolerance(following) / errors[0]) ** share
        if has_ended:
            return Outcome(best, is_noise, (x, residual))
        x, last_step = following, error


def misses_residual(length: float, defect: float) -> bool:
    """Return whether a correction is far shorter than the least error that has its residual."""
    return defect > 10 * length


def has_stalled(sizes: list[float], patience: int, factor: float = 0.5) -> bool:
    """Return whether none of the last `patience` sizes is below `factor` times the least before."""
    return len(sizes) > patience and min(sizes[-patience:]) > factor * min(sizes[:-patience])
