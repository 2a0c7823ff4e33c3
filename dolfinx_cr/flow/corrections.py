"""What corrects the state of a flow, and the norm in which corrections are measured."""

import dataclasses
from typing import Protocol

import numpy as np

from dolfinx_cr.engine.solve.acceptance import Operator
from dolfinx_cr.engine.solve.refinement import NOISE, TOLERANCE, WeightedNorm
from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.flow.mass import Motion
from dolfinx_cr.mesh import parallel

#: A factorization is too far off if a correction leaves this much of the error of a linear problem.
_TOO_FAR = 0.4


@dataclasses.dataclass
class Acceleration:
    """The inertia of a velocity u whose time derivative is `frequency` u - `memory`."""

    equations: Equations
    convection: Convection
    frequency: float = 0.0
    memory: Motion | None = None

    def __call__(self, motion: Motion) -> Motion:
        """Return the load that the inertia of a motion adds to the momentum equation."""
        carried = self.convection(motion.flux)
        if self.memory is None:
            return Motion(np.zeros(1), carried)
        rate = Motion(*(self.frequency * a - b for a, b in zip(motion, self.memory, strict=True)))
        on_unknowns, on_flux = self.equations.mass(rate)
        return Motion(on_unknowns, on_flux + carried)


@dataclasses.dataclass
class Linearization:
    """What a corrector adds to the Stokes operator and its drag.

    Attributes:
        viscosity_factor: The factor on ν.
        frequency: The factor on the mass.
        convection: The convection, or None to leave it out.
        flux: The flux array of the velocity at which that is differentiated.
        speed: About the largest speed of that velocity.
    """

    viscosity_factor: float = 1.0
    frequency: float = 0.0
    convection: Convection | None = None
    flux: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    speed: float = 0.0


class Corrector(Protocol):
    """A solver for the correction that a residual asks for.

    Attributes:
        is_condensed: Whether it eliminates the velocities inside the cells.
        is_near: Whether its operator is only near the one that it was asked for.
        accuracy: A bound on the relative error of a first correction.
    """

    is_condensed: bool
    is_near: bool
    accuracy: float

    @property
    def ksp(self) -> Solver:
        """PETSc's solver inside the corrector."""

    def solve(self, residual: Residual, is_first: bool = True) -> np.ndarray:
        """Return the correction, with zero mean pressure on closed pieces."""


class Norm(WeightedNorm):
    """A norm of states in which a pressure counts as the velocity that it would drive."""

    def __init__(self, equations: Equations, resistance: np.ndarray | float) -> None:
        """Take the size of the momentum operator in each cell, as ν is in Stokes flow."""
        super().__init__(equations.comm, equations.join(1.0, equations.sizes / resistance).real)
        self._size = equations.unknowns.size

    def of_result(self, state: np.ndarray) -> float:
        """Return the norm of the velocity alone."""
        return parallel.norm(self.comm, state[: self._size])


def flow_norm(equations: Equations, at: Linearization) -> Norm:
    """Return the norm that suits an operator."""
    inertia = at.speed + (at.frequency + equations.mean_drag) * equations.diameter
    return Norm(equations, at.viscosity_factor * equations.viscosity + inertia * equations.sizes)


def is_too_far_off(
    correction: Operator, norm: Norm, state: np.ndarray, step: np.ndarray, direction: np.ndarray
) -> bool:
    """Return whether a corrector fails to undo a known change of a state.

    Then its corrections may be small although the error is not.

    Args:
        correction: Returns the correction of a state.
        norm: The measure of corrections.
        state: The state at which to test.
        step: The correction of that state.
        direction: The direction of the change, which should be the one that converged slowest.
    """
    change = direction * (max(1e-3 * norm(step), NOISE * norm(state)) / norm(direction))
    return not norm(change + correction(state + change) - step) < _TOO_FAR * norm(change)


def is_false_stall(
    corrector: Corrector, correction: Operator, norm: Norm, state: np.ndarray
) -> bool:
    """Return whether corrections have stalled because of a factorization, and not of round-off.

    Under a large pressure, round-off may be so large in the norm that a wrong velocity hides in it.
    """
    if corrector.is_near or not corrector.is_condensed:
        return False
    step = correction(state)
    is_noise = norm.of_result(step) <= 100 * TOLERANCE * norm.of_result(state)
    return not is_noise and is_too_far_off(correction, norm, state, step, step)
