"""Time steps of the Navier-Stokes equations, by BDF2.

A step starts from an extrapolated state, and corrects it with the Stokes operator of a step of
about its length. One correction is the scheme with explicit convection, which serves while it is
stable. Otherwise the corrections go on to the implicit scheme, if need be by Newton's method.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_cr.engine.accuracy import NEAR, ROUGH
from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.norms import EPS
from dolfinx_cr.engine.solve.refine import ROUND_OFF, Outcome, misses_residual, refine
from dolfinx_cr.engine.solve.solver import Solver
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.linearization import Acceleration, Linearization, flow_norm, state_norm
from dolfinx_cr.flow.mass import Motion
from dolfinx_cr.flow.newton import FlowNewton, NotReached
from dolfinx_cr.flow.operator import FlowSolvers
from dolfinx_cr.flow.recycling import Recycling
from dolfinx_cr.mesh import parallel

#: The first step ends at these parts of itself, so that its Euler start hardly counts.
START = 0.25, 0.5, 1.0
#: Successive first corrections of a resolved flow differ by less than this, and those of an
#: unstable mode by over twice as much.
SMOOTH = 0.25
#: The error that corrections may leave, relative to their sum. A fifth of that sum is the local
#: error of BDF2.
LOOSE = 0.15
#: That error in the first steps, whose guesses are poor. The second is for a simplified solver.
_TIGHT = 1e-5, 1e-2
#: A guess that is off by more than this share of the flow tells nothing about the local error.
_RESOLVED = 0.01
#: Corrections by the exact Jacobian that stop shrinking below this relative size are round-off.
_NOISE = EPS**0.45
#: Extrapolation is not trusted over a step that is this many times as long as the one before.
_GROWTH = 2.5


class _Past(NamedTuple):
    time: float
    state: np.ndarray
    motion: Motion


class Step(NamedTuple):
    """A step that has been computed, and may be accepted.

    Attributes:
        time: The time at its end.
        state: The flow there.
        acceleration: The inertia of that flow.
        guess: The extrapolated state.
        spread: The product of the times since the states that the guess was made from.
    """

    time: float
    state: np.ndarray
    acceleration: Acceleration
    guess: np.ndarray
    spread: float


class _Operators:
    """Keeps the solvers of a few step lengths, and makes a new one once that would have paid.

    Attributes:
        has_convection: Whether they need it, as they do once Newton's method has been called.
    """

    #: How many it keeps, and about how many corrections a new one costs.
    KEPT, COST = 3, 8

    def __init__(self, solvers: FlowSolvers) -> None:
        self._solvers, self._debt, self.has_convection = solvers, 0, False
        self._kept: list[tuple[float, Solver]] = []

    def take_jacobian(self, frequency: float) -> None:
        """Keep only the solver that Newton's method has left."""
        self._kept, self._debt, self.has_convection = [(frequency, self._solvers.latest)], 0, True

    def nearest(self, at: Linearization, may_create: bool = True) -> tuple[Solver, float]:
        """Return a solver, and by about what share its frequency is off."""
        gaps = [abs(math.log(at.frequency / own)) for own, _ in self._kept]
        is_off = min(gaps, default=math.inf) > (0.01 if self._debt >= self.COST else 1)
        if is_off and may_create:
            self._kept, self._debt = self._kept[1 - self.KEPT :], 0
            wanted = at if self.has_convection else Linearization(frequency=at.frequency)
            self._kept.append((at.frequency, self._solvers.create(wanted)))
            return self._kept[-1][1], 0.0
        self._kept.append(self._kept.pop(int(np.argmin(gaps))))
        return self._kept[-1][1], min(gaps)

    def charge(self, corrections: int) -> None:
        """Note corrections that a solver of the right frequency would have spared."""
        self._debt += corrections


def _lagrange(nodes: list[float], point: float) -> list[float]:
    """Return the values of the Lagrange polynomials of some nodes."""
    return [math.prod((point - b) / (a - b) for b in nodes if b != a) for a in nodes]


class Stepper:
    """Advances a state.

    Attributes:
        solves: The number of corrections so far.
    """

    def __init__(self, equations: Equations, newton: FlowNewton) -> None:
        self._equations, self._newton = equations, newton
        self._convection, self._operators = Convection(equations), _Operators(newton.solvers)
        self._norm, self.solves = state_norm(equations, np.inf), 0
        if not equations.layout.is_enriched:
            equations.viscous.matrix()  # Its product is faster than that of the cell matrices.

    def start(self, time: float, state: np.ndarray, flux: np.ndarray, step: float) -> None:
        """Take the initial state with its flux array, and prepare for steps of some length."""
        motion = Motion(self._equations.split(state)[0], flux)
        self._past, self._count = deque([_Past(time, state, motion)], maxlen=3), 0
        self._latest: Step | None = None
        self._recycling = Recycling(self._equations.comm)
        self._convection.update()
        self._operators.nearest(self._linearization(1.5 / step))

    def _linearization(self, frequency: float) -> Linearization:
        flux = self._past[-1].motion.flux
        return Linearization(1, frequency, self._convection, flux, self._equations.speed(flux))

    def _acceleration(self, time: float) -> Acceleration:
        """Return the inertia from the polynomial through the new and one or two old velocities."""
        earlier, latest = self._past[-min(2, len(self._past))], self._past[-1]
        step = time - latest.time
        ratio = step / (latest.time - earlier.time) if self._count else 0.0
        first, second = (1 + ratio) / step, ratio**2 / (1 + ratio) / step
        pairs = zip(latest.motion, earlier.motion, strict=True)
        memory = Motion(*(first * new - second * old for new, old in pairs))
        return Acceleration(self._equations, self._convection, first - second, memory)

    def attempt(self, time: float) -> Step:
        """Compute the step to a later time, for the present data."""
        equations = self._equations
        if self._convection.reconstruction is not equations.reconstruction:
            raise ValueError("The mesh has moved during a run. Flow in time needs a fixed mesh.")
        self._convection.update()
        acceleration = self._acceleration(time)
        # The initial state has no pressure, and need not fit the constraints.
        past = list(self._past)[-max(1, min(self._count, 3)) :]
        times = [entry.time for entry in past]
        is_under_way = self._count > len(START)
        if is_under_way and time - times[-1] > _GROWTH * (times[-1] - times[-2]):
            is_under_way, past, times = False, past[-2:], times[-2:]
        guess = equations.with_data(np.dot(_lagrange(times, time), [entry.state for entry in past]))
        spread = math.prod(time - earlier for earlier in times)
        at = self._linearization(acceleration.frequency)
        solver, gap = self._operators.nearest(at, self._count >= len(START))
        before, is_rough = self.solves, solver.prepare().accuracy >= ROUGH
        if is_rough and not self._count:
            guess = self._with_first_pressure(guess, acceleration, solver)

        step = Step(time, guess, acceleration, guess, spread)
        first = self._residual(guess, acceleration)
        start, residual = guess, first
        if is_rough and is_under_way:
            weights = 1 / equations.row_sizes(at.resistance(equations))
            residual_of = partial(self._residual, acceleration=acceleration)
            start, residual = self._recycling.improved(guess, first, weights, residual_of)
        change = self._correction(residual, solver)
        state = start + change
        may_be_explicit = is_under_way and gap < 0.1 and not is_rough
        if not (may_be_explicit and self._is_smooth(step, change, residual)):
            share = LOOSE if is_under_way else _TIGHT[is_rough]
            outcome = self._implicit(step, at, solver, share, start, (residual, change))
            if not outcome.is_converged:
                state = self._by_newton(time, acceleration, state)
            elif outcome.x is not start:
                # Round-off may hide any gain. But a guess that is left as it is would drift away.
                state = outcome.x
            if is_rough and outcome.is_converged:
                if self._count >= len(START):
                    self._recycling.add(outcome.last[0] - guess, first - outcome.last[1])
                # Mass is to be conserved far better than the momentum is balanced.
                divergence = equations.continuity(equations.flux(state))
                state = state + self._correction(equations.join(0.0, divergence), solver)
        if is_under_way and gap > 0.1:
            # While the length changes, a step takes two corrections with any solver.
            is_steady = math.isclose(time - times[-1], times[-1] - times[-2], rel_tol=1e-3)
            self._operators.charge(max(self.solves - before - 2 + is_steady, 0))
        return step._replace(state=state)

    def _residual(self, state: np.ndarray, acceleration: Callable[[Motion], Motion]) -> np.ndarray:
        return self._equations.load(self._equations.residual(state, acceleration))

    def _correction(self, residual: np.ndarray, solver: Solver) -> np.ndarray:
        self.solves += 1
        return self._equations.centred(solver.approximate(residual))

    def _is_smooth(self, step: Step, change: np.ndarray, residual: np.ndarray) -> bool:
        """Return whether the first correction of a guess is small, and like the last step's."""
        latest, size = self._latest, self._norm.of_result
        assert latest
        expected = (latest.state - latest.guess) * (step.spread / latest.spread)
        length, most = size(change), _RESOLVED * size(step.guess + change)
        is_missed = misses_residual(length, self._norm.of_residual(residual))
        return size(change - expected) <= SMOOTH * length and length <= most and not is_missed

    def _implicit(
        self,
        step: Step,
        at: Linearization,
        solver: Solver,
        share: float,
        start: np.ndarray,
        first: tuple[np.ndarray, np.ndarray],
    ) -> Outcome:
        """Correct a state until its error is a share of its distance from the guess.

        `first` has its residual and its correction.
        """
        size = self._norm.of_result

        def tolerance(state: np.ndarray) -> float:
            most = LOOSE * _RESOLVED * (whole := size(state))
            return max(min(share * size(state - step.guess), most), ROUND_OFF * whole / 30)

        is_jacobian = self._operators.has_convection and not solver.recipe.is_condensed
        return refine(
            start,
            partial(self._residual, acceleration=step.acceleration),
            partial(self._correction, solver=solver),
            ROUGH if solver.prepare().accuracy >= ROUGH else NEAR,
            flow_norm(self._equations, at),
            tolerance,
            # The Stokes operator also stalls where convection is too strong for it.
            noise=_NOISE if is_jacobian else ROUND_OFF,
            first=first,
        )

    def _with_first_pressure(
        self, state: np.ndarray, acceleration: Acceleration, solver: Solver
    ) -> np.ndarray:
        """Return a state with about the pressure of the first step, found with its convection.

        A rough solve for a large pressure gives velocities whose own convection would run away.
        """
        equations = self._equations
        start = equations.motion(state)
        loads = acceleration(start)

        def linearized(motion: Motion) -> Motion:
            changes = (acceleration.frequency * (a - b) for a, b in zip(motion, start, strict=True))
            return Motion(*map(np.add, loads, equations.mass(Motion(*changes))))

        found = refine(
            state,
            partial(self._residual, acceleration=linearized),
            partial(self._correction, solver=solver),
            ROUGH,
            flow_norm(equations, Linearization(frequency=acceleration.frequency)),
            lambda found: 0.1 * self._norm.of_result(found - state),
        ).x
        return equations.join(start.unknowns, equations.split(found)[1])

    def local_error(self, step: Step) -> tuple[float, float]:
        """Return an estimate of the L2 norm of a step's own error, and the norm of its velocity."""
        equations = self._equations
        change = equations.reconstruction(equations.split(step.state - step.guess)[0])
        norms = (np.sqrt(equations.mass.energy(w)) for w in (change, equations.flux(step.state)))
        # The errors of BDF2 and of the guess are both multiples of the third derivative.
        share = 1 / (1 + step.acceleration.frequency * (step.time - self._past[0].time))
        return share * next(norms), next(norms)

    def accept(self, step: Step) -> np.ndarray:
        """Make a step the latest, and return its state."""
        equations, state = self._equations, step.state
        if equations.is_left_alone():
            state = self._without_gain(state)
        self._past.append(_Past(step.time, state, equations.motion(state)))
        self._latest, self._count = step, self._count + 1
        return state

    def _without_gain(self, state: np.ndarray) -> np.ndarray:
        """Return a state with no more kinetic energy than the one before.

        BDF2 can give back energy that it took earlier. The true flow cannot, so scaling it away
        changes no more than the error of the step.
        """
        equations = self._equations
        before, now = map(
            equations.mass.energy, (self._past[-1].motion.flux, equations.flux(state))
        )
        return state * np.sqrt(before / now) if now > before else state

    def _by_newton(self, time: float, acceleration: Acceleration, rough: np.ndarray) -> np.ndarray:
        """Return the state of a step, given a rough one from a single correction."""
        equations = self._equations
        start = equations.with_data(self._past[-1].state)
        if not self._count:
            # The initial state has no pressure. An inexact step to a large one spoils the velocity.
            equations.split(start)[1][:] = np.nan_to_num(
                equations.split(rough)[1], posinf=0, neginf=0
            )
        try:
            state = self._newton.continued(lambda viscosity_factor: start, acceleration)
        except NotReached:
            cause = self._cause_of_failure(start, acceleration)
            raise SolverError(
                f"Newton's method did not find the flow at t = {time:.6g}: {cause}"
            ) from None
        self._operators.take_jacobian(acceleration.frequency)
        return state

    def _cause_of_failure(self, start: np.ndarray, acceleration: Acceleration) -> str:
        """Say why a step has failed, and what helps."""
        equations, flux = self._equations, self._past[-1].motion.flux
        speed, entry = equations.speed(flux), self._convection.fastest_entry(flux)
        is_growing = self._count > len(START) and speed > equations.speed(self._past[0].motion.flux)
        # Convection takes energy away everywhere but at the boundary.
        is_fed = equations.comm.allreduce(np.vdot(flux, self._convection(flux)).real) < 0
        if is_growing and is_fed and entry > speed / 2:
            remedy = (
                "A given pressure cannot hold a flow that widens behind the opening, so give the "
                "velocity there, or move the opening to a wider place."
                if self._convection.is_damped
                else "Keep stabilize_backflow=True, and give that boundary no shear traction."
            )
            return (
                f"the flow runs away where it enters through an open boundary, at a speed of "
                f"{entry:.3g}. Shorter steps will not help. {remedy}"
            )
        # A fluid at rest has no speed of its own, so that of crossing the domain stands in.
        speed = (
            equations.speed(equations.flux(start)) or equations.diameter * acceleration.frequency
        )
        smallest = 1 / parallel.largest(equations.comm, 1 / equations.sizes)
        solver = " for the iteration" * self._newton.solvers.latest.recipe.is_iterative
        return (
            f"the step is too long{solver}. At the present speed of {speed:.3g}, steps up to "
            f"{smallest / speed:.2g} follow the fluid through the smallest cell."
        )
