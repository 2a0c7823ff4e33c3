"""The inertia of a flow, the point at which it is linearized, and the norm of its corrections."""

import dataclasses

import numpy as np

from dolfinx_cr.engine.solve.acceptance import Operator
from dolfinx_cr.engine.solve.refinement import WeightedNorm
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.mass import Motion
from dolfinx_cr.mesh import parallel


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
    """What a linear system adds to the Stokes operator and its drag.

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

    def resistance(self, equations: Equations, reach: float | None = None) -> np.ndarray:
        """Return the size of the momentum operator in each cell, in the units of ν.

        The drag and the mass act over the length `reach`, which is by default that of the cell.
        """
        reaction = (self.frequency + equations.mean_drag) * (reach or equations.sizes)
        viscosity = self.viscosity_factor * equations.viscosity
        return viscosity + (self.speed + reaction) * equations.sizes

    def product(self, equations: Equations) -> Operator:
        """Return the product of the exact Jacobian with a change to a state."""
        carried = self.convection.derivative(self.flux) if self.convection else np.zeros_like

        def inertia(change: Motion) -> Motion:
            if not self.frequency:
                return Motion(np.zeros(1), carried(change.flux))
            on_unknowns, on_flux = (self.frequency * load for load in equations.mass(change))
            return Motion(on_unknowns, on_flux + carried(change.flux))

        return lambda change: equations.product(change, inertia, self.viscosity_factor)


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
    return Norm(equations, at.resistance(equations, equations.diameter))
