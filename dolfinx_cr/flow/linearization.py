"""The inertia of a flow, the point at which it is linearized, and the norm of its corrections."""

import dataclasses
import functools

import numpy as np

from dolfinx_cr.engine.norms import Map, Norm
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.mass import Motion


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

    @functools.cached_property
    def _carried(self) -> Map:
        return self.convection.derivative(self.flux) if self.convection else np.zeros_like

    @functools.cached_property
    def _carried_back(self) -> Map:
        return self.convection.adjoint(self.flux) if self.convection else np.zeros_like

    def product(
        self, equations: Equations, change: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """Return the product of the exact Jacobian with a change to a state.

        The transpose lacks what is not local: the terms of rounded walls, and the mean velocity
        with which fluid enters an opening.
        """
        carried = self._carried_back if transposed else self._carried

        def inertia(change: Motion) -> Motion:
            if not self.frequency:
                return Motion(np.zeros(1), carried(change.flux))
            on_unknowns, on_flux = (self.frequency * load for load in equations.mass(change))
            return Motion(on_unknowns, on_flux + carried(change.flux))

        return equations.product(change, inertia, self.viscosity_factor)


def state_norm(equations: Equations, resistance: np.ndarray | float) -> Norm:
    """Return a norm of states in which a pressure counts as the velocity that it would drive.

    `resistance` is the size of the momentum operator in each cell, as ν is in Stokes flow. Of a
    residual only that of div u = 0 counts, and tolerances are relative to the velocity.
    """
    weights, rows = (
        equations.join(1.0, equations.sizes / resistance),
        equations.join(0.0, 1 / equations.outflows),
    )
    return Norm(equations.comm, weights.real, rows.real, slice(equations.unknowns.size))


def flow_norm(equations: Equations, at: Linearization) -> Norm:
    """Return the norm that suits an operator."""
    return state_norm(equations, at.resistance(equations, equations.diameter))
