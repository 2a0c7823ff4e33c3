"""The equations of a flow with inertia for Newton's method, and continuation in the viscosity.

The SNES's KSP is FGMRES on the exact Jacobian, whose product needs no matrix. Its preconditioner is
a solver of the engine, whose matrix need only be near the Jacobian. So one factorization serves for
several steps, and where FGMRES gains too slowly it goes on with a newer or a dearer one.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.accuracy import ROUGH
from dolfinx_cr.engine.errors import NotCondensable, SolverError, Unsuitable
from dolfinx_cr.engine.norms import FieldNorms
from dolfinx_cr.engine.solve.newton import Newton, Reason
from dolfinx_cr.engine.solve.refine import ROUGH_PATIENCE, has_stalled
from dolfinx_cr.flow.linearization import Acceleration, Linearization, flow_norm
from dolfinx_cr.flow.operator import FlowSolvers

_Linear = PETSc.KSP.ConvergedReason
#: The tries of one continuation.
_TRIES = 60
#: The factor by which the residual falls in the Stokes flow at the start, and in the flows on the
#: way.
_START, _ON_THE_WAY = 1e-4, 1e-2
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
#: FGMRES restarts after the first number of iterations, and takes at most the second with a rough
#: preconditioner.
_RESTART, _MOST_ROUGH = 60, 300
#: A step is worth taking if it reduces the linear residual by this factor.
_USEFUL = 0.2
#: A step is short if it is below this share of the state.
_SHORT = 0.01


class NotReached(Exception):
    """Newton's method has solved the equations only with the viscosity times `viscosity_factor`."""

    def __init__(self, viscosity_factor: float) -> None:
        self.viscosity_factor = viscosity_factor


class FlowNewton(Newton):
    """Solves the equations with an acceleration.

    The unknowns and the residuals of the SNES are scaled to have the units of a velocity.

    Attributes:
        solvers: What makes its linear solvers. The latest may serve for nearby states too.
    """

    # `_solve_from` sets these for each try.
    _acceleration: Acceleration | None
    _viscosity_factor: float
    _is_near: bool
    #: The linearization at the present iterate.
    at: Linearization
    #: The factors from a state to an iterate, and from a residual of the SNES to a load.
    _weights: np.ndarray
    _row_sizes: np.ndarray
    #: Whether the latest solver has proved too slow for another step.
    _is_outdated: bool
    _shortest_step: float

    def __init__(self, solvers: FlowSolvers) -> None:
        self.solvers, self._equations, settings = solvers, solvers.equations, solvers.settings
        fields = self._equations.join(0, 1).real.astype(np.int8)
        chosen = {key: value for key, value in settings.options.items() if key.startswith(_CHOICES)}
        norms = FieldNorms(self._equations.comm, fields, groups=np.zeros(2))
        super().__init__(norms, settings.prefix, _SNES | chosen)
        self._tolerance, steps = self.snes.rtol, self.snes.getKSP()
        steps.setType(PETSc.KSP.Type.FGMRES)
        steps.setGMRESRestart(_RESTART)
        steps.setConvergenceTest(petsc.weak_callback(self._after_iteration))

    @property
    def _fixed(self) -> np.ndarray:
        return self._equations.fixed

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
        if len(self._history) > 1 and self._acceleration:
            self.at = self._linearization(x / self._weights)
        # The operator of an iteration costs little to make.
        is_wanted = self._is_outdated or self.solvers.latest.recipe.is_iterative
        if is_wanted and self.solvers.at is not self.at:
            self.solvers.create(self.at)
        # By Eisenstat and Walker's rule, a step is no more exact than its linearization.
        gain = self._history[-1] / self._history[-2] if len(self._history) > 1 else 1.0
        self._forcing = min(max(0.3 * self._needed, 0.9 * gain**2 * bool(self._acceleration)), 0.1)
        #: The residuals of FGMRES since it has had its present preconditioner.
        self._sizes: list[float] = []

    def _multiply(self, array: np.ndarray) -> np.ndarray:
        return self.at.product(self._equations, array / self._weights) / self._row_sizes

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        correction = self.solvers.latest.approximate(rhs * self._row_sizes)
        return self._weights * self._equations.centred(correction)

    def _after_iteration(self, ksp: PETSc.KSP, count: int, norm: float) -> int:
        """Return the verdict of FGMRES, and give it a better preconditioner if it is slow."""
        self._sizes.append(norm)
        self._is_outdated = not norm <= self._forcing * self._history[-1]
        if not self._is_outdated:
            return int(_Linear.CONVERGED_RTOL)
        if np.isfinite(norm) and not (count and self._is_slow()):
            return int(_Linear.ITERATING)
        if norm <= _USEFUL * self._history[-1]:
            return int(_Linear.CONVERGED_ITS)
        solver, self._sizes = self.solvers.latest, [norm]
        is_factored = solver.recipe.is_condensed and not solver.recipe.is_iterative
        if np.isfinite(norm) and self.solvers.at is not self.at:
            self.solvers.create(self.at)
        elif np.isfinite(norm) and self._is_near and is_factored:
            solver.give_way(Unsuitable("a cheaper one is too far from the Jacobian"))
        else:
            return int(_Linear.DIVERGED_BREAKDOWN)
        return int(_Linear.ITERATING)

    def _is_slow(self) -> bool:
        sizes, count = self._sizes, len(self._sizes) - 1
        if self.solvers.latest.prepare().accuracy >= ROUGH:
            return count >= _MOST_ROUGH or has_stalled(sizes, ROUGH_PATIENCE, factor=0.7)
        return count > _MOST_ITERATIONS or (count >= 4 and sizes[-1] > _SLOW_RATE**count * sizes[0])

    def _verdict(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        """Give up if the steps grow. Short ones may, by round-off or under a tighter tolerance."""
        size, step, _ = norms
        if step > max(2 * self._shortest_step, _SHORT * size):
            return int(Reason.DIVERGED_DTOL)
        self._shortest_step = min(self._shortest_step, step if count else np.inf)
        return super()._verdict(snes, count, norms)

    def _solve_from(
        self,
        state: np.ndarray,
        acceleration: Acceleration | None,
        viscosity_factor: float,
        tolerance: float,
        is_near: bool = True,
        keeps_solver: bool = False,
    ) -> np.ndarray | None:
        """Return the solution that Newton's method finds from a state, or None.

        Args:
            state: The first guess, with the Dirichlet values.
            acceleration: The inertia, or None for Stokes flow.
            viscosity_factor: The factor on ν.
            tolerance: The factor by which the residual has to fall.
            is_near: Whether the guess is good enough for a dearer solver to be worth trying.
            keeps_solver: Whether the latest solver is tried first.
        """
        self._acceleration, self._viscosity_factor = acceleration, viscosity_factor
        self.at = at = self._linearization(state)
        self._weights = np.asarray(flow_norm(self._equations, at).weights)
        self._row_sizes = self._equations.row_sizes(at.resistance(self._equations))
        self._is_near, self._is_outdated, self._shortest_step = is_near, False, np.inf
        if not keeps_solver:
            self.solvers.create(at)
        self.snes.setTolerances(rtol=tolerance)
        failure = self._attempt(state * self._weights)
        if self._step_error:
            raise SolverError(str(self._step_error))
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
            try:
                return self._continued(start, acceleration)
            except NotReached:
                solver = self.solvers.latest
                if not solver.may_give_way:
                    raise
            # Inexact steps may lead to a branch of solutions that ends, where exact ones do not.
            kind = Unsuitable if solver.recipe.is_iterative else NotCondensable
            solver.give_way(kind("Newton's method failed with a cheaper one"))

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
                tolerance = self._tolerance if factor == 1 else _ON_THE_WAY
                is_near = state is not None or not is_steady
                keeps_solver = is_steady and found is not None
                found = self._solve_from(
                    first, acceleration, factor, tolerance, is_near, keeps_solver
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
