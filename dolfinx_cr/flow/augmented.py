"""The direct solver of a flow: one Cholesky factorization for the velocities on the edges.

The pressure is discontinuous, so with a weight W per cell, K = A + BᵀWB is a sum of cell matrices,
and positive definite. Solving with K meets the constraint up to a relative 1 / (γ β²), where γ is
the ratio of W to the fluid's own resistance and β the inf-sup constant. Corrections do the rest.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condensation import cell_groups
from dolfinx_cr.engine.condensed_system import CondensedSystem
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import LANES, zeros
from dolfinx_cr.engine.numbering import Numbering
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.flow.equations import Equations, Residual

#: γ. The round-off of a solve grows with it, and is about as large as the error of the constraint.
PENALTY = 3e6

#: Returns further cell matrices for a slice of the cells.
Extra = Callable[[slice], np.ndarray]


class _Matrices:
    """The `CellMatrices` of K."""

    def __init__(self, equations: Equations, weights: np.ndarray, extra: Extra | None) -> None:
        self._equations, self._roots, self._extra = equations, np.sqrt(weights), extra
        self.layout, viscous = equations.layout, equations.viscous.sources()[0]
        self.components, self.is_symmetric, self.walls = 2 * petsc.WIDTH, True, viscous.walls
        self.jumps = 3 if extra or equations.couples_jumps else viscous.jumps
        self.groups = cell_groups(self.layout, self.components, self.jumps)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        with self._equations.viscous.chunks() as self._viscous:
            yield

    def factor(self, kernels: Kernels, index: int, group: Struct, complements: Struct) -> int:
        size = self.groups[index].size
        offsets, signs = np.arange(size**2, dtype=np.int32), np.ones(size**2)
        work = zeros(size**2 * LANES)
        for chunk, viscous in self._viscous():
            coupling = self._equations.coupling(chunk)[:, :, : size // petsc.WIDTH]
            coupling = coupling * self._roots[chunk, None]
            matrices = coupling.swapaxes(1, 2).copy() @ coupling
            if self._extra:
                matrices += self._extra(chunk)
            if petsc.WIDTH == 2:
                matrices = np.kron(matrices, np.eye(2))
            matrices[:, : viscous.shape[1], : viscous.shape[1]] += viscous
            data = chunk.start, len(matrices), np.ascontiguousarray(matrices), size**2
            if status := kernels.factor_matrices(group, *data, offsets, signs, work, complements):
                return int(status)
        return int(kernels.FACTORED)


class Augmented:
    """Solves nearly with the Stokes operator, to which a mass matrix may be added."""

    is_condensed, accuracy = True, 1.0

    def __init__(
        self,
        equations: Equations,
        prefix: str,
        options: Options,
        frequency: float = 0,
        mass: Extra | None = None,
    ) -> None:
        """Condense, or raise `NotCondensable`. `frequency` is the factor on the mass matrices."""
        self._equations = equations
        resistance = equations.viscosity + frequency * equations.diameter**2 / 10
        self._weights = PENALTY * resistance / equations.sizes**2
        source = _Matrices(equations, self._weights, mass and (lambda c: frequency * mass(c)))
        numbering, held = Numbering(source.layout, source.groups), equations.unknowns.held
        self._system = CondensedSystem(source, numbering, held, prefix, options, "stiff")

    @property
    def ksp(self) -> Solver:
        """The KSP of K."""
        return self._system.edges.solver

    def solve(self, residual: Residual, is_first: bool = True) -> np.ndarray:
        """Return the correction of a state."""
        equations, reconstruction = self._equations, self._equations.reconstruction
        continuity = residual.continuity
        load = equations.momentum(residual, -self._weights * continuity)
        velocity = self._system.solve(load, None)
        left = continuity + equations.outflow(reconstruction(velocity))
        return equations.centred(equations.join(velocity, -self._weights * left))
