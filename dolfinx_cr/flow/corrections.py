"""Correcting a state until its residual vanishes, with a solver that need only be near."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.mesh import parallel

EPS = float(np.finfo(PETSc.RealType).eps)
#: The relative error of a solution that is as accurate as the precision allows.
TOLERANCE = EPS**0.75
#: Corrections that stop shrinking below this relative size are taken for round-off.
NOISE = EPS**0.45
_DEPTH = 20


class Corrector(Protocol):
    """A solver for the correction that a residual asks for.

    Attributes:
        is_condensed: Whether it eliminates the velocities inside the cells.
        accuracy: A bound on the relative error of a first correction.
    """

    is_condensed: bool
    accuracy: float

    @property
    def ksp(self) -> Solver:
        """Its KSP."""

    def solve(self, residual: Residual, is_first: bool = True) -> np.ndarray:
        """Return the correction, with zero mean pressure on closed pieces."""


class Norm:
    """A norm of states in which a pressure counts as the velocity that it would drive."""

    def __init__(self, equations: Equations, resistance: np.ndarray | float) -> None:
        """Take the size of the momentum operator in each cell, as ν is in Stokes flow."""
        self.comm, self._size = equations.comm, equations.unknowns.size
        self.weights = equations.join(1.0, equations.sizes / resistance).real

    def __call__(self, state: np.ndarray) -> float:
        """Return the norm."""
        return self.of_velocity(state * self.weights, len(state))

    def of_velocity(self, state: np.ndarray, size: int | None = None) -> float:
        """Return that of the velocity alone."""
        part = state[: self._size if size is None else size]
        return float(np.sqrt(self.comm.allreduce(float(np.vdot(part, part).real))))


class _Mixer:
    """Anderson's acceleration, which for a linear problem is GMRES."""

    def __init__(self, norm: Norm) -> None:
        self._norm = norm
        self._latest: tuple[np.ndarray, np.ndarray] | None = None
        self._changes: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_DEPTH)

    def __call__(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the combination of the corrected states whose correction is least."""
        weighted, corrected = step * self._norm.weights, state + step
        previous, self._latest = self._latest, (weighted, corrected)
        if previous is None:
            return corrected
        self._changes.append((weighted - previous[0], corrected - previous[1]))
        steps, states = map(np.array, zip(*self._changes, strict=True))
        products = np.column_stack([steps.conj() @ steps.T, steps.conj() @ weighted])
        products = parallel.total(self._norm.comm, products)
        scales = np.sqrt(np.diag(products).real)
        scales[scales == 0] = 1
        products /= np.outer(scales, [*scales, 1])
        shares = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e4 * EPS)[0] / scales
        return corrected - shares @ states


class Outcome(NamedTuple):
    """The end of some corrections.

    Attributes:
        state: The last state that was an improvement.
        is_converged: Whether that is the solution.
        sizes: The norm of each correction.
    """

    state: np.ndarray
    is_converged: bool
    sizes: list[float]


def corrected(
    state: np.ndarray,
    step: np.ndarray,
    correction: Callable[[np.ndarray], np.ndarray],
    norm: Norm,
    tolerance: Callable[[np.ndarray], float],
    is_slow: Callable[[list[float]], bool],
    accuracy: float = 1.0,
    noise: float = NOISE,
    best_rate: float = 0.1,
) -> Outcome:
    """Correct a state until its error is small, or until that turns out to be too slow.

    Args:
        state: The start.
        step: Its correction.
        correction: Returns that of another state.
        norm: The measure of corrections.
        tolerance: Returns the error that a state may have.
        is_slow: Tells from the norms of the corrections whether to give up.
        accuracy: A bound on the relative error of `step`.
        noise: The relative size below which corrections that stop shrinking count as round-off.
        best_rate: The least factor by which a correction is trusted to reduce the error. A mode
            that converges slowly may hide behind the others.
    """
    mixer, sizes, best = _Mixer(norm), [], state
    scale = norm(state + step)
    # A large constant pressure, as that of the atmosphere, adds no more than its own round-off.
    round_off = noise * norm.of_velocity(state + step) + min(noise, TOLERANCE) * scale
    while True:
        sizes.append(size := norm(step))
        if not size < EPS**-4 * sizes[0] and size != 0:
            return Outcome(best, False, sizes)
        best, least = (state, size) if size == min(sizes) else (best, min(sizes))
        if len(sizes) > 1:
            rate = min(max(size / sizes[-2], best_rate), 0.9)
            accuracy = rate / (1 - rate)
        following = mixer(state, step)
        if len(sizes) > 1:
            size = max(size, norm(following - state))
        if accuracy * size <= max(tolerance(following), EPS * scale * (len(sizes) > 1)):
            return Outcome(following, True, sizes)
        if least <= round_off and len(sizes) > 3 and least > min(sizes[:-3]) / 2:
            return Outcome(best, True, sizes)
        if least > round_off and is_slow(sizes):
            return Outcome(best, False, sizes)
        state, step = following, correction(following)
