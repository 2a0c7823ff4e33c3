"""What the two forms of the discrete Stokes system share."""

import abc
import dataclasses
import functools

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.flow.enclosures import Enclosures
from dolfinx_cr.problems.diffusion import Diffusion


@dataclasses.dataclass
class Flow:
    """A Stokes problem.

    Attributes:
        momentum: The viscous operator, the force and the boundary data.
        coupling: "consistent" or "broken".
        pressure: The space of `pressure_space`.
        enclosures: Where the pressure has a free constant.
    """

    momentum: Diffusion
    coupling: str
    pressure: fem.FunctionSpace
    enclosures: Enclosures


class System(abc.ABC):
    """A symmetric saddle-point system. A rank's vectors hold its velocities, then its pressures.

    Attributes:
        flow: The problem.
        matrix: The operator.
        velocities: The number of this rank's velocity unknowns.
        integrals: The integral of each pressure function, (owned cells, functions).
        viscosity: The harmonic mean of ν in each owned cell, (cells, 1).
    """

    flow: Flow
    matrix: PETSc.Mat
    velocities: int
    integrals: np.ndarray
    viscosity: np.ndarray

    @abc.abstractmethod
    def load(self, rhs: np.ndarray, forces: np.ndarray | None) -> None:
        """Fill the right-hand side. `forces` are cell loads that take the place of ∫ f · v."""

    @abc.abstractmethod
    def store_velocity(self, solution: np.ndarray, uh: fem.Function) -> None:
        """Write the velocity that solves the last load to a function."""

    @abc.abstractmethod
    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve roughly for the pressure and then the velocity, as a PETSc preconditioner."""

    @functools.cached_property
    def scales(self) -> np.ndarray:
        """The factor ν / h on the pressure functions of each cell, (cells, 1).

        With it all unknowns are velocities, and the Schur complement is about ν times the identity.
        """
        return self.viscosity / np.sqrt(np.sqrt(2) * self.integrals[:, :1].real)

    def pressures(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of the pressure part of a vector, (owned cells, functions)."""
        return vector[self.velocities :].reshape(self.integrals.shape)

    def remove_net_flux(self, rhs: np.ndarray) -> None:
        """Spread over each closed piece the small net flux that quadrature leaves."""
        excess = self._means((self.pressures(rhs) / self.scales)[:, 0])
        self.pressures(rhs)[:] -= excess[:, None] * self.integrals * self.scales

    def store_pressure(self, solution: np.ndarray, sh: fem.Function) -> None:
        """Write the pressure to a function, with zero mean on each closed piece."""
        values = self.pressures(solution) * self.scales
        values[:, 0] -= self._means((values * self.integrals).sum(axis=1))
        sh.x.array[sh.function_space.dofmap.list[: len(values)]] = values
        sh.x.scatter_forward()

    def _means(self, values: np.ndarray) -> np.ndarray:
        enclosures = self.flow.enclosures
        return enclosures.pieces.means(values, self.integrals[:, 0], enclosures.closed)
