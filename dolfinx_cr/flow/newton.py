"""Newton's method for a flow with inertia, with continuation in the viscosity.

A linear system need only be near the Jacobian, since `corrected` works on the true residual. The
cheapest one is tried first, and the next if a product with the Jacobian shows it too far off.
"""

import functools
from collections.abc import Callable

import numpy as np

from dolfinx_cr.engine.solve.policy import Way
from dolfinx_cr.engine.solve.refinement import (
    NEAR_PATIENCE,
    NOISE,
    TOLERANCE,
    Correction,
    corrected,
    has_stalled,
)
from dolfinx_cr.flow.linearization import Acceleration, Linearization, Norm, flow_norm
from dolfinx_cr.flow.system import FlowSystems

#: The linear systems of one try, and the tries of one continuation.
_SYSTEMS, _TRIES = 10, 60
#: The relative accuracy of the flows on the way.
ROUGH = 1e-2
#: A factorization is too far off if a correction leaves this much of the error of a linear problem.
_TOO_FAR = 0.4


class NotReached(Exception):
    """Newton's method has solved the equations only with the viscosity times `viscosity_factor`."""

    def __init__(self, viscosity_factor: float) -> None:
        self.viscosity_factor = viscosity_factor


def _is_too_far_off(
    correction: Callable[[np.ndarray], Correction],
    norm: Norm,
    state: np.ndarray,
    step: np.ndarray,
    direction: np.ndarray,
) -> bool:
    """Return whether a linear system fails to undo a known change of a state.

    Then a better first state would not help, as it does where the equations are only nonlinear.

    Args:
        correction: Returns the correction of a state.
        norm: The measure of corrections.
        state: The state at which to test.
        step: The correction of that state.
        direction: The direction of the change, which should be the one that converged slowest.
    """
    change = direction * (max(1e-3 * norm(step), NOISE * norm(state)) / norm(direction))
    return not norm(change + correction(state + change).step - step) < _TOO_FAR * norm(change)


class Newton:
    """Solves the equations with an acceleration.

    Attributes:
        systems: What makes its linear systems. The latest may serve for nearby states too.
    """

    def __init__(self, systems: FlowSystems) -> None:
        self._equations, self.systems = systems.equations, systems

    def _is_slow(self, sizes: list[float]) -> bool:
        """Return whether corrections have grown, or a few of them have gained less than 30%."""
        assert self.systems.latest
        # A simplified system overshoots, until the mixing of corrections has learned how.
        patience, growth = (NEAR_PATIENCE, 30) if self.systems.latest.may_overshoot else (2, 2)
        return has_stalled(sizes, patience, 0.7) or sizes[-1] > growth * min(sizes)

    def _linearization(
        self, state: np.ndarray, acceleration: Acceleration | None, viscosity_factor: float
    ) -> Linearization:
        if acceleration is None:
            return Linearization(viscosity_factor)
        flux = self._equations.flux(state)
        speed = self._equations.speed(flux)
        return Linearization(
            viscosity_factor, acceleration.frequency, acceleration.convection, flux, speed
        )

    def solve(
        self,
        state: np.ndarray,
        acceleration: Acceleration | None,
        viscosity_factor: float = 1,
        tolerance: float = TOLERANCE,
        is_near: bool = True,
    ) -> np.ndarray | None:
        """Return the solution near a state, or None. A linear system serves while it gains.

        Unless the state `is_near` the solution, a dearer system is not worth trying.
        """
        equations, systems = self._equations, self.systems
        norm = flow_norm(equations, self._linearization(state, acceleration, viscosity_factor))
        residual = functools.partial(
            equations.residual, acceleration=acceleration, viscosity_factor=viscosity_factor
        )
        # The last digits of an iteration cost as much as the first, and no mesh is fine enough for
        # them.
        floor = 50 * TOLERANCE * (systems.policy.way == Way.ITERATE)
        for _ in range(_SYSTEMS):
            system = correction = None  # Their memory is needed for the next.
            system = systems.create(self._linearization(state, acceleration, viscosity_factor))
            correction = system.corrector(residual)
            first = correction(state)
            outcome = corrected(
                state,
                first,
                correction,
                norm,
                lambda state: max(tolerance, floor) * norm.of_result(state),
                self._is_slow,
                may_overshoot=system.may_overshoot,
            )
            if outcome.is_converged and not outcome.has_stalled:
                return outcome.state
            # A stall is round-off only if the factorization is not its cause.
            is_suspect = system.way == Way.FACTOR and (is_near or outcome.has_stalled)
            if is_suspect and outcome.last.is_blind(norm(outcome.last.step)):
                systems.improve("a cheaper one does not conserve mass")
            elif is_suspect and _is_too_far_off(
                correction, norm, state, first.step, outcome.last.step
            ):
                is_timed = acceleration is not None and acceleration.frequency > 0
                has_jumps = equations.couples_jumps or equations.has_drag or is_timed
                systems.improve("convection is too strong for a cheaper one", has_jumps)
            elif outcome.is_converged:
                return outcome.state
            elif outcome.state is state:
                break
            state = outcome.state
        return None

    def continued(
        self, start: Callable[[float], np.ndarray | None], acceleration: Acceleration
    ) -> np.ndarray:
        """Return the solution, by way of thicker fluids if need be, or raise `NotReached`.

        `start` returns a first state for a factor on the viscosity.
        """
        while True:
            is_last = not self.systems.policy.may_give_way
            try:
                return self._continued(start, acceleration)
            except NotReached:
                if is_last:
                    raise
            # Inexact steps may lead to a branch of solutions that ends, where exact ones do not.
            self.systems.improve("Newton's method failed with a cheaper one")

    def _continued(
        self, start: Callable[[float], np.ndarray | None], acceleration: Acceleration
    ) -> np.ndarray:
        state, reached, viscosity_factor, stride = None, np.inf, 1.0, 4.0
        for _ in range(_TRIES):
            first, count = start(viscosity_factor) if state is None else state, self.systems.count
            tolerance = TOLERANCE if viscosity_factor == 1 else ROUGH
            found = None
            if first is not None:
                is_near = state is not None or acceleration.frequency > 0
                found = self.solve(first, acceleration, viscosity_factor, tolerance, is_near)
            if found is not None and viscosity_factor == 1:
                return found
            if found is not None:
                stride **= 1.5 if state is not None and self.systems.count == count + 1 else 1
                state, reached = found, viscosity_factor
            elif state is not None:
                stride = (reached / viscosity_factor) ** 0.5
            if stride < 1.02 or viscosity_factor > 1e20:
                break
            viscosity_factor = 10 * viscosity_factor if state is None else max(reached / stride, 1)
        raise NotReached(reached)
