"""Newton's method for a flow with inertia, with continuation in the viscosity.

A factorization need only be near the Jacobian, since `corrected` works on the true residual. The
cheapest one is tried first, and the next if a product with the Jacobian shows it too far off.
"""

import contextlib
import dataclasses
import enum
from collections.abc import Callable

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.refinement import NOISE, TOLERANCE, corrected, has_stalled
from dolfinx_cr.engine.solver import Strategy
from dolfinx_cr.flow.assembled_stokes import AssembledStokes
from dolfinx_cr.flow.augmented_lagrangian import AugmentedLagrangian, InertiaTerms
from dolfinx_cr.flow.corrections import Corrector, Norm
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.inertia import Inertia
from dolfinx_cr.mesh import parallel

#: The factorizations of one try, and the tries of one continuation.
_FACTORIZATIONS, _TRIES = 10, 60
#: The relative accuracy of the flows on the way.
ROUGH = 1e-2
#: A factorization is too far off if a correction leaves this much of the error of a linear problem.
_TOO_FAR = 0.4


class _Jacobian(enum.IntEnum):
    """What is factored."""

    #: The condensed matrix, in which the inertia does not see the jumps.
    WITHOUT_JUMPS = 0
    #: The condensed matrix, whose upwind values are those of u and not of Π u.
    CONDENSED = 1
    #: The whole saddle point.
    FULL = 2


@dataclasses.dataclass
class Acceleration:
    """The inertia of a velocity w whose time derivative is `frequency` w - `memory`."""

    inertia: Inertia
    frequency: float = 0.0
    memory: np.ndarray | None = None

    def __call__(self, flux: np.ndarray) -> np.ndarray:
        """Return the load on a flux array."""
        rate = None if self.memory is None else self.frequency * flux - self.memory
        return self.inertia.loads(flux, rate)


class NotReached(Exception):
    """Newton's method has solved the equations only with the viscosity times `viscosity_factor`."""

    def __init__(self, viscosity_factor: float) -> None:
        self.viscosity_factor = viscosity_factor


def _is_slow(sizes: list[float]) -> bool:
    """Return whether corrections have doubled, or two of them have gained less than 30%."""
    return has_stalled(sizes, 2, 0.7) or sizes[-1] > 2 * min(sizes)


class Newton:
    """Solves the equations with an acceleration.

    Attributes:
        corrector: The latest factorization, which may serve for nearby states too.
        factorizations: How many it has made.
        strategy: Which matrix that is, and why.
    """

    def __init__(self, equations: Equations, prefix: str, options: Options) -> None:
        self._equations, self._settings = equations, (equations, prefix, options)
        self.corrector: Corrector | None = None
        self.factorizations = 0
        self.restart()

    def restart(self) -> None:
        """Go back to the cheapest factorization that the options allow."""
        self._take(_Jacobian.WITHOUT_JUMPS, "it is near the Jacobian")
        if "pc_type" in self._settings[2]:
            self._take(_Jacobian.FULL, "the options say so")

    def _take(self, jacobian: _Jacobian, reason: str) -> None:
        self._jacobian = jacobian
        is_iterative = self._settings[2].get("ksp_type", "preonly") != "preonly"
        self.strategy = Strategy(jacobian != _Jacobian.FULL, is_iterative, reason)

    def speed(self, flux: np.ndarray) -> float:
        """Return about the largest speed in a flux array."""
        equations = self._equations
        speeds = np.sqrt(2 * (abs(flux) ** 2).sum(axis=(0, 2))) / equations.sizes[:, 0]
        return parallel.largest(equations.comm, speeds)

    def norm(self, speed: float, frequency: float, viscosity_factor: float = 1) -> Norm:
        """Return the norm that suits a flow."""
        equations = self._equations
        inertia = (speed + frequency * equations.diameter) * equations.sizes
        return Norm(equations, viscosity_factor * equations.viscosity + inertia)

    def factor(
        self, state: np.ndarray | None, acceleration: Acceleration | None, viscosity_factor: float
    ) -> Corrector:
        """Factor the Jacobian at a state, or without one at rest."""
        self.corrector = None  # Its memory is needed for the next.
        petsc.collect_garbage(self._equations.data.mesh)
        self.factorizations += 1
        if self._jacobian != _Jacobian.FULL:
            try:
                inertia = self._cell_terms(state, acceleration) if acceleration else None
                self.corrector = AugmentedLagrangian(*self._settings, inertia, viscosity_factor)
            except NotCondensable as refusal:
                self._take(_Jacobian.FULL, str(refusal))
        self.corrector = self.corrector or self._assembled(state, acceleration, viscosity_factor)
        return self.corrector

    def _cell_terms(self, state: np.ndarray | None, acceleration: Acceleration) -> InertiaTerms:
        inertia, frequency = acceleration.inertia, acceleration.frequency
        length = self._equations.diameter
        resistance = frequency * length**2 / 10
        if state is None:
            return InertiaTerms(lambda chunk: frequency * inertia.mass(chunk), resistance)
        flux = self._equations.flux(state)
        resistance += self.speed(flux) * length / 100
        with_jumps = frequency > 0 or self._jacobian == _Jacobian.CONDENSED
        return InertiaTerms(inertia.cell_jacobians(flux, frequency), resistance, with_jumps)

    def _assembled(
        self, state: np.ndarray | None, acceleration: Acceleration | None, viscosity_factor: float
    ) -> Corrector:
        equations = self._equations
        matrix = viscosity_factor * equations.viscous.matrix()
        resistance = viscosity_factor * equations.viscosity
        if acceleration:
            frequency, sizes = acceleration.frequency, equations.sizes
            flux = equations.flux(equations.with_data() if state is None else state)
            matrix.axpy(1, acceleration.inertia.jacobian(flux, frequency))
            resistance = resistance + (self.speed(flux) + frequency * sizes) * sizes
        return AssembledStokes(*self._settings, matrix, resistance)

    def solve(
        self,
        state: np.ndarray,
        acceleration: Acceleration | None,
        viscosity_factor: float = 1,
        tolerance: float = TOLERANCE,
        is_near: bool = True,
    ) -> np.ndarray | None:
        """Return the solution near a state, or None. A factorization serves while it gains.

        Unless the state `is_near` the solution, a dearer factorization is not worth trying.
        """
        speed, frequency = (
            (self.speed(self._equations.flux(state)), acceleration.frequency)
            if acceleration
            else (0, 0)
        )
        norm = self.norm(speed, frequency, viscosity_factor)

        latest = state

        def correction(state: np.ndarray) -> np.ndarray:
            nonlocal latest
            assert self.corrector
            latest = self.corrector.solve(
                self._equations.residual(state, acceleration, viscosity_factor)
            )
            return latest

        def is_too_far_off(state: np.ndarray, step: np.ndarray) -> bool:
            """Test the factorization at a state on the direction that converged slowest."""
            change = latest * (max(1e-3 * norm(step), NOISE * norm(state)) / norm(latest))
            return not norm(change + correction(state + change) - step) < _TOO_FAR * norm(change)

        for _ in range(_FACTORIZATIONS):
            self.factor(state, acceleration, viscosity_factor)
            step = correction(state)
            outcome = corrected(
                state,
                step,
                correction,
                norm,
                lambda state: tolerance * norm.of_result(state),
                _is_slow,
            )
            if outcome.is_converged and not outcome.has_stalled:
                return outcome.state
            # A stall is round-off only if the factorization is not its cause.
            may_change = self._jacobian != _Jacobian.FULL and (is_near or outcome.has_stalled)
            if may_change and is_too_far_off(state, step):
                has_jumps = self._equations.couples_jumps or frequency > 0
                following = _Jacobian(min(self._jacobian + 1 + has_jumps, _Jacobian.FULL))
                self._take(following, "convection is too strong for a cheaper one")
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
        if self._jacobian != _Jacobian.FULL:
            # Inexact steps may lead to a branch of solutions that ends, where exact ones do not.
            with contextlib.suppress(NotReached):
                return self._continued(start, acceleration)
            self._take(_Jacobian.FULL, "Newton's method failed with a cheaper one")
        return self._continued(start, acceleration)

    def _continued(
        self, start: Callable[[float], np.ndarray | None], acceleration: Acceleration
    ) -> np.ndarray:
        state, reached, viscosity_factor, stride = None, np.inf, 1.0, 4.0
        for _ in range(_TRIES):
            first, count = start(viscosity_factor) if state is None else state, self.factorizations
            tolerance = TOLERANCE if viscosity_factor == 1 else ROUGH
            found = None
            if first is not None:
                is_near = state is not None or acceleration.frequency > 0
                found = self.solve(first, acceleration, viscosity_factor, tolerance, is_near)
            if found is not None and viscosity_factor == 1:
                return found
            if found is not None:
                stride **= 1.5 if state is not None and self.factorizations == count + 1 else 1
                state, reached = found, viscosity_factor
            elif state is not None:
                stride = (reached / viscosity_factor) ** 0.5
            if stride < 1.02 or viscosity_factor > 1e20:
                break
            viscosity_factor = 10 * viscosity_factor if state is None else max(reached / stride, 1)
        raise NotReached(reached)
