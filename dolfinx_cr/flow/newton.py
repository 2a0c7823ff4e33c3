"""Newton's method for a flow with inertia, with continuation in the viscosity."""

import dataclasses
from collections.abc import Callable

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.options import Options
from dolfinx_cr.flow.corrections import TOLERANCE, Corrector, Norm, corrected
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.inertia import Inertia
from dolfinx_cr.flow.saddle_point import SaddlePoint
from dolfinx_cr.mesh import parallel

#: The factorizations of one try, and the tries of one continuation.
_FACTORIZATIONS, _TRIES = 10, 60
#: The relative accuracy of the flows on the way.
_ROUGH = 1e-2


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
    """Newton's method has solved the equations only with the viscosity times `thickening`."""

    def __init__(self, thickening: float) -> None:
        self.thickening = thickening


class Newton:
    """Solves the equations with an acceleration.

    Attributes:
        corrector: The latest factorization, which may serve for nearby states too.
        factorizations: How many it has made.
    """

    def __init__(self, equations: Equations, prefix: str, options: Options) -> None:
        self._equations, self._settings = equations, (equations, prefix, options)
        self.corrector: Corrector | None = None
        self.factorizations = 0

    def speed(self, flux: np.ndarray) -> float:
        """Return about the largest speed in a flux array."""
        equations = self._equations
        speeds = np.sqrt(2 * (abs(flux) ** 2).sum(axis=(0, 2))) / equations.sizes[:, 0]
        return parallel.largest(equations.comm, speeds)

    def norm(self, speed: float, frequency: float, thickening: float = 1) -> Norm:
        """Return the norm that suits a flow."""
        equations = self._equations
        inertia = (speed + frequency * equations.diameter) * equations.sizes
        return Norm(equations, thickening * equations.viscosity + inertia)

    def factor(
        self, state: np.ndarray, acceleration: Acceleration | None, thickening: float
    ) -> Corrector:
        """Factor the Jacobian at a state."""
        equations, self.corrector = self._equations, None
        petsc.collect_garbage(equations.data.mesh)
        matrix, resistance = (
            thickening * equations.viscous.matrix(),
            thickening * equations.viscosity,
        )
        if acceleration:
            frequency, sizes, flux = acceleration.frequency, equations.sizes, equations.flux(state)
            matrix.axpy(1, acceleration.inertia.jacobian(flux, frequency))
            resistance = resistance + (self.speed(flux) + frequency * sizes) * sizes
        self.corrector = SaddlePoint(*self._settings, matrix, resistance)
        self.factorizations += 1
        return self.corrector

    def solve(
        self,
        state: np.ndarray,
        acceleration: Acceleration | None,
        thickening: float = 1,
        tolerance: float = TOLERANCE,
    ) -> np.ndarray | None:
        """Return the solution near a state, or None. A factorization serves while it gains."""
        speed, frequency = (
            (self.speed(self._equations.flux(state)), acceleration.frequency)
            if acceleration
            else (0, 0)
        )
        norm = self.norm(speed, frequency, thickening)

        def correction(state: np.ndarray) -> np.ndarray:
            assert self.corrector
            return self.corrector.solve(self._equations.residual(state, acceleration, thickening))

        for _ in range(_FACTORIZATIONS):
            self.factor(state, acceleration, thickening)
            outcome = corrected(
                state,
                correction(state),
                correction,
                norm,
                lambda state: tolerance * norm.of_velocity(state),
                lambda sizes: len(sizes) > 1 and sizes[-1] > 0.8 * sizes[-2],
            )
            if outcome.is_converged:
                return outcome.state
            if outcome.state is state:
                break
            state = outcome.state
        return None

    def continued(
        self, start: Callable[[float], np.ndarray | None], acceleration: Acceleration
    ) -> np.ndarray:
        """Return the solution, by way of thicker fluids if need be, or raise `NotReached`.

        `start` returns a first state for a factor on the viscosity.
        """
        state, reached, thickening, stride = None, np.inf, 1.0, 4.0
        for _ in range(_TRIES):
            first, count = start(thickening) if state is None else state, self.factorizations
            tolerance = TOLERANCE if thickening == 1 else _ROUGH
            found = (
                None if first is None else self.solve(first, acceleration, thickening, tolerance)
            )
            if found is not None and thickening == 1:
                return found
            if found is not None:
                stride **= 1.5 if state is not None and self.factorizations == count + 1 else 1
                state, reached = found, thickening
            elif state is not None:
                stride = (reached / thickening) ** 0.5
            if stride < 1.02 or thickening > 1e20:
                break
            thickening = 10 * thickening if state is None else max(reached / stride, 1)
        raise NotReached(reached)
