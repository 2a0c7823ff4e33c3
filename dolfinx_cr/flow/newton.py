"""The equations of a flow with inertia for Newton's method, and continuation in the viscosity.

FGMRES solves each step with the exact Jacobian, whose product needs no matrix. Its preconditioner
is a `FlowSystem`, which need only be near the Jacobian. So one factorization serves for several
steps, and a dearer one is made only where FGMRES gains too slowly.
"""

import copy
from collections.abc import Callable

import numpy as np

from dolfinx_cr.engine.solve.acceptance import FieldNorms
from dolfinx_cr.engine.solve.flexible import FlexibleGMRES
from dolfinx_cr.engine.solve.newton import Newton
from dolfinx_cr.engine.solve.policy import Way
from dolfinx_cr.engine.solve.refinement import NEAR_PATIENCE, has_stalled
from dolfinx_cr.engine.solver import SolverError
from dolfinx_cr.flow.linearization import Acceleration, Linearization, flow_norm
from dolfinx_cr.flow.system import FlowSystem, FlowSystems
from dolfinx_cr.mesh import parallel

#: The tries of one continuation.
_TRIES = 60
#: The factor by which the residual falls in the Stokes flow at the start, and in the flows on the
#: way.
_START, _ROUGH = 1e-4, 1e-2
#: Continuation is cheaper than a line search, so a try takes whole steps, and ends early.
_SNES = {
    "snes_rtol": 1e-11,
    "snes_max_it": 15,
    "snes_linesearch_type": "basic",
    "snes_divergence_tolerance": 3,
}
#: How the options start that the user may choose. Other SNES options are ignored, since those on
#: the command line are meant for the script's `NonlinearProblem`.
_CHOICES = "snes_rtol", "snes_max_it", "snes_monitor", "snes_converged_reason", "snes_view"
#: FGMRES gives up a factorization if the mean rate of four or more iterations is above the first
#: number. It also does after the second number of iterations, which cost about two factorizations.
_SLOW_RATE, _MOST_ITERATIONS = 0.7, 25
#: A step is worth taking if it reduces the linear residual by this factor.
_USEFUL = 0.2
#: A step is short if it is below this share of the state.
_SHORT = 0.01


class NotReached(Exception):
    """Newton's method has solved the equations only with the viscosity times `viscosity_factor`."""

    def __init__(self, viscosity_factor: float) -> None:
        self.viscosity_factor = viscosity_factor


class _TooFar(SolverError):
    """The state is too far from the solution for Newton's method."""


class FlowNewton(Newton):
    """Solves the equations with an acceleration.

    The unknowns and the residuals of the SNES are scaled to have the units of a velocity.

    Attributes:
        systems: What makes its linear systems. The latest may serve for nearby states too.
    """

    # `_solve_from` sets these for each try.
    _acceleration: Acceleration | None
    _viscosity_factor: float
    _is_near: bool
    #: The linearization at the present iterate.
    _at: Linearization
    #: The factors from a state to an iterate, and from a residual of the SNES to a load.
    _weights: np.ndarray
    _row_sizes: np.ndarray
    #: Whether the latest system has proved too slow for another step.
    _is_outdated: bool
    _shortest_step: float
    _krylov: FlexibleGMRES

    def __init__(self, systems: FlowSystems) -> None:
        self._equations = equations = systems.equations
        self.systems = systems
        fields, policy = equations.join(0, 1).real.astype(np.int8), systems.policy
        norms = FieldNorms(equations.comm, fields, groups=np.zeros(2))
        chosen = {key: value for key, value in policy.options.items() if key.startswith(_CHOICES)}
        super().__init__(norms, policy.prefix, _SNES | chosen)
        self._tolerance = self.snes.rtol

    @property
    def _fixed(self) -> np.ndarray:
        return np.pad(self._equations.unknowns.fixed, (0, self._equations.integrals.size))

    def _residual(self, x: np.ndarray) -> np.ndarray:
        state = x / self._weights
        residual = self._equations.residual(state, self._acceleration, self._viscosity_factor)
        return self._equations.load(residual) / -self._row_sizes

    def _linearization(self, state: np.ndarray) -> Linearization:
        if (acceleration := self._acceleration) is None:
            return Linearization(self._viscosity_factor)
        flux = self._equations.flux(state)
        inertia = acceleration.frequency, acceleration.convection
        return Linearization(self._viscosity_factor, *inertia, flux, self._equations.speed(flux))

    def _linearize(self, x: np.ndarray) -> None:
        # The first is made in `_solve_from`, and Stokes flow needs no other.
        if self._history and self._acceleration:
            self._at = self._linearization(x / self._weights)
        self._product = self._at.product(self._equations)

    def _multiply(self, array: np.ndarray) -> np.ndarray:
        return self._product(array / self._weights) / self._row_sizes

    @property
    def _system(self) -> FlowSystem:
        assert self.systems.latest
        return self.systems.latest

    def _precondition(self, rhs: np.ndarray) -> np.ndarray:
        return self._weights * self._system.solve(rhs * self._row_sizes)

    def _is_slow(self, sizes: list[float]) -> bool:
        if self._system.may_overshoot:
            return has_stalled(sizes, NEAR_PATIENCE, factor=0.7)
        count = len(sizes) - 1
        return count > _MOST_ITERATIONS or (count >= 4 and sizes[-1] > _SLOW_RATE**count * sizes[0])

    def _solve(self, rhs: np.ndarray, needed: float) -> np.ndarray:
        tolerance = 0.3 * needed
        if self._acceleration:
            # By Eisenstat and Walker's rule, a step is no more exact than its linearization.
            gain = self._history[-1] / self._history[-2] if len(self._history) > 1 else 1.0
            tolerance = max(tolerance, 0.9 * gain**2)
        tolerance = min(tolerance, 0.1)
        # The operator of an iteration costs little to make.
        self._is_outdated |= self._system.way == Way.ITERATE
        while True:
            if self._is_outdated and self._system.at is not self._at:
                self.systems.create(self._at)
            step, reduction = self._krylov.solve(rhs, tolerance)
            self._is_outdated = not reduction <= tolerance
            if reduction <= _USEFUL:
                break
            if self._system.at is self._at:
                self._improve_system()
        size = parallel.norm(self._norms.comm, step)
        # Steps grow if the method diverges. Short ones also grow by round-off, or when a tighter
        # tolerance shows a soft mode.
        if size > max(2 * self._shortest_step, _SHORT * self.x.norm()):
            raise _TooFar
        self._shortest_step = min(self._shortest_step, size)
        return step

    def _improve_system(self) -> None:
        """Make a system that is nearer to the Jacobian, or raise `_TooFar`."""
        if not (self._is_near and self._system.way == Way.FACTOR):
            raise _TooFar
        equations = self._equations
        has_jumps = equations.couples_jumps or bool(equations.drag) or self._at.frequency > 0
        if self._acceleration:
            self.systems.improve("convection is too strong for a cheaper one", has_jumps)
        else:
            self.systems.improve("corrections by a cheaper one do not settle")
        self.systems.create(self._at)

    def _solve_from(
        self,
        state: np.ndarray,
        acceleration: Acceleration | None,
        viscosity_factor: float,
        tolerance: float,
        is_near: bool = True,
        keeps_system: bool = False,
    ) -> np.ndarray | None:
        """Return the solution that Newton's method finds from a state, or None.

        Args:
            state: The first guess, with the Dirichlet values.
            acceleration: The inertia, or None for Stokes flow.
            viscosity_factor: The factor on ν.
            tolerance: The factor by which the residual has to fall.
            is_near: Whether the guess is good enough for a dearer system to be worth trying.
            keeps_system: Whether the latest system is tried first.
        """
        self._acceleration, self._viscosity_factor = acceleration, viscosity_factor
        self._at = at = self._linearization(state)
        self._weights = np.asarray(flow_norm(self._equations, at).weights)
        self._row_sizes = self._equations.row_sizes(at.resistance(self._equations))
        self._is_near, self._is_outdated, self._shortest_step = is_near, False, np.inf
        if not keeps_system:
            self.systems.create(at)
        self.snes.setTolerances(rtol=tolerance)
        self._krylov = FlexibleGMRES(self.b, self._multiply, self._precondition, self._is_slow)
        try:
            failure = self._attempt(state * self._weights)
        finally:
            del self._krylov  # It holds many vectors, and refers to this object.
        if self._step_error and not isinstance(self._step_error, _TooFar):
            raise copy.copy(self._step_error)
        return None if failure else self._equations.with_data(self.x.array_r / self._weights)

    def stokes(self, viscosity_factor: float) -> np.ndarray | None:
        """Return a rough Stokes flow, or None."""
        return self._solve_from(self._equations.with_data(), None, viscosity_factor, _START)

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
        """Raise the viscosity tenfold until a try succeeds, and then lower it again.

        `state` is the solution for the factor `reached`. The next try divides that by `stride`,
        which grows after an easy try, and shrinks after a failure until it gains next to nothing.
        """
        state = found = None
        reached, factor, stride = np.inf, 1.0, 4.0
        is_steady = acceleration.frequency == 0
        for _ in range(_TRIES):
            first = start(factor) if state is None else state
            if first is not None:
                tolerance = self._tolerance if factor == 1 else _ROUGH
                is_near = state is not None or not is_steady
                keeps_system = is_steady and found is not None
                found = self._solve_from(
                    first, acceleration, factor, tolerance, is_near, keeps_system
                )
            if found is not None and factor == 1:
                return found
            if found is not None:
                stride **= 1.5 if state is not None and self.snes.its <= 3 else 1
                state, reached = found, factor
            elif state is not None:
                stride = (reached / factor) ** 0.5
            if stride < 1.02 or factor > 1e20:
                break
            factor = 10 * factor if state is None else max(reached / stride, 1)
        raise NotReached(reached)
