"""Time steps of the Navier-Stokes equations, by BDF2.

A step starts from an extrapolated state, and corrects it with the factored Stokes operator. One
correction is the scheme with explicit convection, which serves while it is stable. Otherwise the
corrections go on to the implicit scheme, if need be by Newton's method.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dolfinx_cr.engine.solve.refinement import NOISE, TOLERANCE, corrected
from dolfinx_cr.engine.solver import SolverError
from dolfinx_cr.flow.corrections import Norm
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.inertia import Inertia
from dolfinx_cr.flow.newton import Acceleration, Newton, NotReached

#: The first step ends at these parts of itself, so that its Euler start hardly counts.
START = 0.25, 0.5, 1.0
#: Successive first corrections of a resolved flow differ by less than this, and those of an
#: unstable mode by over twice as much.
SMOOTH = 0.25
#: The error that corrections may leave, relative to their sum. A fifth of that sum is the local
#: error of BDF2.
LOOSE = 0.15
#: Beyond this many corrections in a step, it pays to factor the Jacobian.
_PATIENCE = 30


class _Past(NamedTuple):
    time: float
    state: np.ndarray
    flux: np.ndarray


def _lagrange(nodes: list[float], point: float) -> list[float]:
    """Return the values of the Lagrange polynomials of some nodes."""
    return [math.prod((point - b) / (a - b) for b in nodes if b != a) for a in nodes]


class Stepper:
    """Advances a state.

    Attributes:
        solves: The number of corrections so far.
    """

    def __init__(self, equations: Equations, newton: Newton, step: float) -> None:
        """Factor the operator of steps of this length."""
        self._equations, self._newton, self._inertia = equations, newton, Inertia(equations)
        self._past: deque[_Past] = deque(maxlen=3)
        self._change: np.ndarray | None = None
        self._norm, self.solves, self._count = Norm(equations, np.inf), 0, 0
        self._inertia.update()
        equations.viscous.matrix()  # Its product is faster than that of the cell matrices.
        self._corrector = newton.factor(None, Acceleration(self._inertia, 1.5 / step), 1)

    def record(self, time: float, state: np.ndarray) -> None:
        """Take the state at a time."""
        self._past.append(_Past(time, state, self._equations.flux(state)))

    def _acceleration(self, time: float) -> Acceleration:
        """Return that of the polynomial through the new velocity and one or two earlier ones."""
        *earlier, latest = self._past
        step = time - latest.time
        if not earlier:
            return Acceleration(self._inertia, 1 / step, latest.flux / step)
        ratio = step / (latest.time - earlier[-1].time)
        memory = (1 + ratio) / step * latest.flux - ratio**2 / (1 + ratio) / step * earlier[-1].flux
        return Acceleration(self._inertia, (1 + 2 * ratio) / (1 + ratio) / step, memory)

    def _extrapolated(self, time: float) -> np.ndarray:
        # The initial state has no pressure, and need not fit the constraints.
        past = list(self._past)[-max(1, min(self._count, 3)) :]
        factors = _lagrange([entry.time for entry in past], time)
        return self._equations.with_data(np.dot(factors, [entry.state for entry in past]))

    def advance(self, time: float) -> tuple[np.ndarray, Acceleration]:
        """Return the state at a later time for the present data, and its acceleration."""
        equations, size = self._equations, self._norm.of_result
        if self._inertia.reconstruction is not equations.reconstruction:
            raise ValueError("The mesh has moved during a run. Flow in time needs a fixed mesh.")
        self._inertia.update()
        acceleration, guess = self._acceleration(time), self._extrapolated(time)

        def correction(state: np.ndarray) -> np.ndarray:
            self.solves += 1
            return self._corrector.solve(equations.residual(state, acceleration))

        change, is_under_way = correction(guess), self._count > len(START)
        state = guess + change
        is_smooth = is_under_way and size(change - self._change) <= SMOOTH * size(change)
        if not is_smooth:
            share = LOOSE if is_under_way else 1e-5
            outcome = corrected(
                guess,
                change,
                correction,
                self._newton.norm(self._newton.speed(self._past[-1].flux), acceleration.frequency),
                lambda state: max(share * size(state - guess), TOLERANCE * size(state) / 30),
                lambda sizes: len(sizes) > _PATIENCE,
                # The Stokes operator also stalls where convection is too strong for it.
                noise=TOLERANCE if self._corrector.is_condensed else NOISE,
            )
            state = outcome.state if outcome.is_converged else self._by_newton(time, acceleration)
        self._change, self._count = state - guess, self._count + 1
        if equations.is_left_alone():
            state = self._without_gain(state)
        self.record(time, state)
        return state, acceleration

    def _without_gain(self, state: np.ndarray) -> np.ndarray:
        """Return a state with no more kinetic energy than the one before.

        BDF2 can give back energy that it took earlier. The true flow cannot, so scaling it away
        changes no more than the error of the step.
        """
        before, now = map(self._inertia.energy, (self._past[-1].flux, self._equations.flux(state)))
        return state * np.sqrt(before / now) if now > before else state

    def _by_newton(self, time: float, acceleration: Acceleration) -> np.ndarray:
        equations, newton = self._equations, self._newton
        start = equations.with_data(self._past[-1].state)
        try:
            state = newton.continued(lambda viscosity_factor: start, acceleration)
        except NotReached:
            speed = max(
                newton.speed(equations.flux(start)), equations.diameter * acceleration.frequency
            )
            smallest = min(equations.comm.allgather(equations.sizes.min(initial=np.inf)))
            raise SolverError(
                f"Newton's method did not find the flow at t = {time:.6g}: the step is too long. "
                f"At the present speed, steps up to {smallest / speed:.2g} follow the fluid "
                "through the smallest cell."
            ) from None
        assert newton.corrector
        self._corrector = newton.corrector
        return state
