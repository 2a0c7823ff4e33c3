"""Newton's method for a flow with inertia, with continuation in the viscosity.

A corrector need only be near the Jacobian, since `corrected` works on the true residual. The
cheapest one is tried first, and the next if a product with the Jacobian shows it too far off.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_cr.engine.solve.refinement import (
    NEAR_PATIENCE,
    TOLERANCE,
    corrected,
    has_stalled,
)
from dolfinx_cr.flow.corrections import Acceleration, Linearization, flow_norm, is_too_far_off
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.policy import Policy, Way

#: The correctors of one try, and the tries of one continuation.
_CORRECTORS, _TRIES = 10, 60
#: The relative accuracy of the flows on the way.
ROUGH = 1e-2


class NotReached(Exception):
    """Newton's method has solved the equations only with the viscosity times `viscosity_factor`."""

    def __init__(self, viscosity_factor: float) -> None:
        self.viscosity_factor = viscosity_factor


class Newton:
    """Solves the equations with an acceleration.

    Attributes:
        policy: What makes its correctors. The latest may serve for nearby states too.
    """

    def __init__(self, equations: Equations, policy: Policy) -> None:
        self._equations, self.policy = equations, policy

    def _is_slow(self, sizes: list[float]) -> bool:
        """Return whether corrections have grown, or a few of them have gained less than 30%."""
        assert self.policy.latest
        # A corrector that is only near overshoots, until the mixing of corrections has learned how.
        patience, growth = (NEAR_PATIENCE, 30) if self.policy.latest.is_near else (2, 2)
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
        """Return the solution near a state, or None. A corrector serves while it gains.

        Unless the state `is_near` the solution, a dearer corrector is not worth trying.
        """
        equations, policy, latest = self._equations, self.policy, state
        norm = flow_norm(equations, self._linearization(state, acceleration, viscosity_factor))

        # The last digits of an iteration cost as much as the first, and no mesh is fine enough for
        # them.
        floor = 50 * TOLERANCE * (policy.way == Way.ITERATIVE)

        def correction(state: np.ndarray) -> np.ndarray:
            nonlocal latest
            assert policy.latest
            residual = equations.residual(state, acceleration, viscosity_factor)
            latest = policy.latest.solve(residual, is_first=False)
            return latest

        for _ in range(_CORRECTORS):
            corrector = policy.create(self._linearization(state, acceleration, viscosity_factor))
            step = correction(state)
            outcome = corrected(
                state,
                step,
                correction,
                norm,
                lambda state: max(tolerance, floor) * norm.of_result(state),
                self._is_slow,
                is_near=corrector.is_near,
            )
            if outcome.is_converged and not outcome.has_stalled:
                return outcome.state
            # A stall is round-off only if the factorization is not its cause.
            is_suspect = policy.is_condensed_factorization and (is_near or outcome.has_stalled)
            if is_suspect and is_too_far_off(correction, norm, state, step, latest):
                is_timed = acceleration is not None and acceleration.frequency > 0
                has_jumps = equations.couples_jumps or equations.has_drag or is_timed
                policy.give_way("convection is too strong for a cheaper one", has_jumps)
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
            is_last = not self.policy.may_give_way
            try:
                return self._continued(start, acceleration)
            except NotReached:
                if is_last:
                    raise
            # Inexact steps may lead to a branch of solutions that ends, where exact ones do not.
            self.policy.give_way("Newton's method failed with a cheaper one")

    def _continued(
        self, start: Callable[[float], np.ndarray | None], acceleration: Acceleration
    ) -> np.ndarray:
        state, reached, viscosity_factor, stride = None, np.inf, 1.0, 4.0
        for _ in range(_TRIES):
            first, count = start(viscosity_factor) if state is None else state, self.policy.count
            tolerance = TOLERANCE if viscosity_factor == 1 else ROUGH
            found = None
            if first is not None:
                is_near = state is not None or acceleration.frequency > 0
                found = self.solve(first, acceleration, viscosity_factor, tolerance, is_near)
            if found is not None and viscosity_factor == 1:
                return found
            if found is not None:
                stride **= 1.5 if state is not None and self.policy.count == count + 1 else 1
                state, reached = found, viscosity_factor
            elif state is not None:
                stride = (reached / viscosity_factor) ** 0.5
            if stride < 1.02 or viscosity_factor > 1e20:
                break
            viscosity_factor = 10 * viscosity_factor if state is None else max(reached / stride, 1)
        raise NotReached(reached)
