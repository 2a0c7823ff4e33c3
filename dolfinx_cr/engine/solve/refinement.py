"""Correcting a solution by its residual, with a solver that need only be near.

A solver may have a penalty in the place of a constraint, or lack some terms such as the upwinding.
Or it is spoiled by round-off in its matrix, which acts like a small term on the constants and the
other soft modes. A residual that is evaluated from the form has none of these faults, so
corrections by it reach the true solution.
Linear systems, steady flow and time steps all end here, in `corrected`.

The error of a state is taken to be the larger of two measures. Its correction shows the soft modes,
which the residual hides. Its residual shows the modes that the solver is blind to.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.solve.acceptance import EPS, FieldNorms, Operator
from dolfinx_cr.mesh import parallel

#: The relative error of a solution that is as accurate as the precision allows.
TOLERANCE = EPS**0.75
#: Corrections that stop shrinking below this relative size are taken for round-off.
NOISE = EPS**0.45
#: The size of that noise in a linear system, whose coefficients may differ by many orders.
_LINEAR_NOISE = max(1e-6, 1e4 * EPS)
#: The relative tolerance of the solves for a correction.
CORRECTION_TOLERANCE = 1e-5
MAX_CORRECTIONS = 30
#: Corrections that may overshoot gain slowly and unevenly. They have stalled only after this many
#: without a gain, and only this share of each is applied before the next shows its effect.
NEAR_PATIENCE, _NEAR_DAMPING = 15, 0.15

#: Maps a state and its correction to the next state.
Mixer = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Correction(NamedTuple):
    """What a solver proposes for a state.

    Attributes:
        step: The change to the state.
        defect: The norm of the least error that could cause the residual of the state. It does not
            depend on the solver.
    """

    step: np.ndarray
    defect: float

    def is_blind(self, length: float) -> bool:
        """Return whether the step, of this norm, is far too short to remove the residual."""
        return self.defect > 10 * length


class WeightedNorm:
    """The Euclidean norm over all ranks, with weights that take out the units of the fields."""

    def __init__(self, comm: MPI.Comm, weights: np.ndarray | float) -> None:
        self.comm = comm
        self.weights = weights

    def __call__(self, state: np.ndarray) -> float:
        """Return the norm."""
        return parallel.norm(self.comm, state * self.weights)

    def of_result(self, state: np.ndarray) -> float:
        """Return the norm of that part of a state to which tolerances are relative."""
        return self(state)


def _least_squares(products: np.ndarray, cutoff: float) -> np.ndarray:
    """Solve a small system whose last column is its right-hand side, scaled by its diagonal."""
    if not np.isfinite(products).all():
        return np.full(len(products), np.nan)
    scales = np.sqrt(np.abs(np.diag(products)))
    scales[scales == 0] = 1
    products = products / np.outer(scales, [*scales, 1])
    return np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=cutoff)[0] / scales


class _Anderson:
    """Anderson's acceleration, which for a linear problem is GMRES."""

    def __init__(self, norm: WeightedNorm, damping: float) -> None:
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
        shares = _least_squares(np.column_stack([self._gram, rhs]), 1e4 * EPS)
        return corrected - sum(map(np.multiply, shares, self._states))


class _Galerkin:
    """Corrections of a linear system, and a Galerkin solve on the last six of them.

    Round-off gives modes of almost no energy the wrong amplitude, and that solve recovers it.
    """

    def __init__(
        self, norm: WeightedNorm, residual_of: Operator, multiply: Operator, solve: Operator
    ) -> None:
        self._norm, self._residual_of = norm, residual_of
        self._multiply, self._solve = multiply, solve
        self._history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=6)

    def step(self, state: np.ndarray) -> np.ndarray:
        """Return the change that the solver proposes for a state, and keep the `residual`."""
        self.residual = self._residual_of(state)
        return self._solve(self.residual)

    def __call__(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the next state after the one whose correction was asked for last."""
        if not self._history and self._norm(step) <= 0.01 * self._norm(state):
            return state + step
        self._history.append((step, self._multiply(step)))
        steps, images = map(np.array, zip(*self._history, strict=True))
        products = steps.conj() @ np.vstack([images, self.residual]).T
        return state + _least_squares(parallel.total(self._norm.comm, products), 1e-8) @ steps


class Outcome(NamedTuple):
    """The end of some corrections.

    Attributes:
        state: The last state that was an improvement.
        is_converged: Whether that is the solution.
        has_stalled: Whether convergence was declared only because small corrections stopped
            shrinking.
    """

    state: np.ndarray
    is_converged: bool
    has_stalled: bool = False


def corrected(
    state: np.ndarray,
    first: Correction,
    correction: Callable[[np.ndarray], Correction],
    norm: WeightedNorm,
    tolerance: Callable[[np.ndarray], float],
    is_slow: Callable[[list[float]], bool],
    accuracy: float = 1.0,
    noise: float = NOISE,
    best_rate: float = 0.1,
    mixer: Mixer | None = None,
    may_overshoot: bool = False,
) -> Outcome:
    """Correct a state until its error is small, or until that turns out to be too slow.

    Args:
        state: The start.
        first: The correction of that start.
        correction: Returns the correction of another state.
        norm: The measure of corrections.
        tolerance: Returns the error that a state may have.
        is_slow: Tells from the norms of the corrections whether to give up.
        accuracy: A bound on the relative error of the first correction.
        noise: The relative size below which corrections that stop shrinking count as round-off.
        best_rate: The least factor by which a correction is trusted to reduce the error. A mode
            that converges slowly may hide behind the others.
        mixer: What combines the corrections. By default it is Anderson's acceleration.
        may_overshoot: Whether the corrections come from another operator, and may overshoot by far.
    """
    mixer = mixer or _Anderson(norm, _NEAR_DAMPING if may_overshoot else 1.0)
    sizes: list[float] = []
    best, latest = state, first
    scale = norm(state + first.step)
    # A large constant pressure, as that of the atmosphere, adds no more than its own round-off.
    result = norm.of_result(state + first.step)
    round_off = noise * result + min(noise, TOLERANCE) * scale
    while True:
        length = norm(latest.step)
        sizes.append(size := float(np.maximum(length, latest.defect)))
        if not size < EPS**-4 * sizes[0] and size != 0:
            return Outcome(best, False)
        least = min(sizes)
        if size == least:
            # A wrong velocity may hide in the round-off of a large pressure, but not its defect.
            is_explained = latest.defect <= noise * result + EPS * scale
            best, is_round_off = state, least <= round_off and is_explained
        if len(sizes) > 1:
            rate = min(max(size / sizes[-2], best_rate), 0.9)
            accuracy = rate / (1 - rate)
        following = mixer(state, latest.step)
        # A stalled correction is small, but the mixer makes a long step of it.
        size = float(np.maximum(size, norm(following - state)))
        if not np.isfinite(size):
            return Outcome(best, False)
        error = size if latest.is_blind(length) else accuracy * size
        if error <= max(tolerance(following), EPS * scale * (len(sizes) > 1)):
            return Outcome(following, True)
        if is_round_off and has_stalled(sizes, NEAR_PATIENCE if may_overshoot else 3):
            return Outcome(best, True, has_stalled=True)
        if not is_round_off and is_slow(sizes):
            return Outcome(best, False)
        state, latest = following, correction(following)


@contextlib.contextmanager
def counted_once(solver: PETSc.KSP, unless: bool = False) -> Iterator[None]:
    """Keep a solver's count of iterations and its outcome, while it solves for corrections."""
    count, reason = solver.getIterationNumber(), solver.getConvergedReason()
    try:
        yield
    finally:
        if not unless:
            solver.setIterationNumber(count)
            solver.setConvergedReason(reason)


def refined(
    norms: FieldNorms,
    x: np.ndarray,
    residual_of: Operator,
    multiply: Operator,
    solve: Operator,
    is_doubtful: bool = False,
    tolerance: float = 0.0,
    lacks_terms: bool = False,
) -> Outcome:
    """Correct the solution of a linear system until the correction of each field vanishes.

    Args:
        norms: The fields.
        x: The first solution.
        residual_of: Returns the accurate residual of a solution.
        multiply: The accurate product with the matrix.
        solve: The approximate solution for a residual, with zeros at the fixed unknowns.
        is_doubtful: Whether `solve` is off by more than the round-off of its matrix, as it is with
            a penalty for a constraint.
        tolerance: The relative error that a field may keep, if more than round-off.
        lacks_terms: Whether `solve` leaves out terms on jumps. It is then good for a solution,
            whose jumps are small, and that says nothing about its corrections.
    """
    tolerance = max(tolerance, CORRECTION_TOLERANCE * _LINEAR_NOISE)

    def attempt(floors: np.ndarray | float, patience: int) -> Outcome:
        norm = WeightedNorm(norms.comm, 1.0)
        galerkin = _Galerkin(norm, residual_of, multiply, solve)
        step = galerkin.step(x)
        sizes = np.maximum(norms(np.abs(x) + np.abs(step)), floors)
        norm.weights = norms.weights(sizes)
        size = norm(x)
        # Only such a solver can be blind to a part of the residual.
        terms = norms.of_terms(multiply, sizes[norms.fields]) if is_doubtful else 0 * sizes
        scales = np.divide(size, terms, out=np.zeros_like(terms), where=terms > 0)

        def with_defect(step: np.ndarray) -> Correction:
            return Correction(step, float((scales * norms(galerkin.residual)).max()))

        outcome = corrected(
            x,
            with_defect(step),
            lambda state: with_defect(galerkin.step(state)),
            norm,
            lambda state: tolerance * norm(state),
            lambda sizes: len(sizes) > MAX_CORRECTIONS or has_stalled(sizes, patience),
            accuracy=max(norm(step) / (size or 1.0), 1.0 if lacks_terms else CORRECTION_TOLERANCE),
            noise=_LINEAR_NOISE,
            best_rate=CORRECTION_TOLERANCE,
            mixer=None if is_doubtful else galerkin,
        )
        # The solution of a singular system with data that does not fit runs away.
        return outcome if norm(outcome.state) <= 1e6 * size else Outcome(x, False)

    if norms.count > 1 and (outcome := attempt(0.0, 2)).is_converged:
        return outcome
    # A field that is zero holds only the round-off of the others, which never settles.
    floors = _LINEAR_NOISE * norms.induced_sizes(multiply, x)
    return attempt(floors, 5 if is_doubtful else NEAR_PATIENCE)


def has_stalled(sizes: list[float], patience: int, factor: float = 0.5) -> bool:
    """Return whether none of the last `patience` sizes is below `factor` times the least before."""
    return len(sizes) > patience and min(sizes[-patience:]) > factor * min(sizes[:-patience])
