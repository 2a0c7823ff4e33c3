"""What corrects the state of a flow, and the norm in which corrections are measured."""

from typing import Protocol

import numpy as np

from dolfinx_cr.engine.solve.refinement import WeightedNorm
from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.mesh import parallel


class Corrector(Protocol):
    """A solver for the correction that a residual asks for.

    Attributes:
        is_condensed: Whether it eliminates the velocities inside the cells.
        accuracy: A bound on the relative error of a first correction.
    """

    is_condensed: bool
    accuracy: float

    @property
    def ksp(self) -> Solver:
        """Its KSP."""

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
