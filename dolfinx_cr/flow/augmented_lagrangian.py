"""The direct solver of a flow: one factorization for the velocities on the facets.

The pressure is discontinuous, so with a weight W per cell, K = A + BᵀWB is a sum of cell matrices.
Without convection it is positive definite. Solving with K meets the constraint up to a relative
1 / (γ β²), where γ is the ratio of W to the fluid's own resistance and β the inf-sup constant.
Corrections do the rest.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import GROWTH, cell_groups
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.condense.numbering import SystemNumbering
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import LANES, zeros
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.condensed_system import CondensedSystem
from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.flow.corrections import Linearization
from dolfinx_cr.flow.equations import Equations, Residual

#: γ. The round-off of a solve grows with it, and is about as large as the error of the constraint.
PENALTY = 3e6


class _Matrices:
    """The `CellMatrices` of K."""

    def __init__(
        self, equations: Equations, weights: np.ndarray, at: Linearization, with_jumps: bool
    ) -> None:
        self._equations = equations
        self._roots = np.sqrt(weights)
        self._factor = at.viscosity_factor
        self.layout = layout = equations.layout
        # Each gives the cell matrices of a term for a slice of the cells.
        self._terms: list[Callable[[slice], np.ndarray]] = []
        if equations.drag:
            self._terms.append(equations.drag.matrices)
        if at.frequency:
            self._terms.append(lambda chunk: at.frequency * equations.mass.matrices(chunk))
        has_jumps = bool(equations.couples_jumps or with_jumps or self._terms)
        if at.convection:
            self._terms.append(at.convection.cell_jacobians(at.flux))
        viscous = equations.viscous.sources()[0]
        self.elements = [layout.native_element(layout.degree)] * layout.size * petsc.WIDTH
        self.displacements: list[int] = []
        self.is_symmetric, self.is_penalized, self.walls = True, True, viscous.walls
        self.jumps = 3 if has_jumps else viscous.jumps
        self.groups = cell_groups(layout, len(self.elements), self.jumps)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        with self._equations.viscous.chunks() as self._viscous:
            yield

    def factor(self, kernels: Kernels, index: int, group: Struct, complements: Struct) -> int:
        size = self.groups[index].size
        count = size // petsc.WIDTH
        offsets, signs = np.arange(size**2, dtype=np.int32), np.ones(size**2)
        parts = np.arange(size, dtype=np.int32) % len(self.elements)
        work = zeros(size**2 * LANES)
        for chunk, viscous in self._viscous():
            coupling = self._equations.coupling(chunk)[:, :, :count]
            coupling = coupling * self._roots[chunk, None]
            matrices = coupling.swapaxes(1, 2).copy() @ coupling
            for term in self._terms:
                matrices += term(chunk)[:, :count, :count].real
            if (order := self._equations.reconstruction.local.engine_order(chunk)) is not None:
                cells = np.arange(len(order))[:, None, None]
                matrices = matrices[cells, order[:, :, None], order[:, None]]
            if petsc.WIDTH == 2:
                matrices = np.kron(matrices, np.eye(2))
            matrices[:, : viscous.shape[1], : viscous.shape[1]] += self._factor * viscous
            data = (
                chunk.start,
                len(matrices),
                np.ascontiguousarray(matrices),
                size**2,
                offsets,
                signs,
            )
            if status := kernels.factor_matrices(group, *data, parts, GROWTH, work, complements):
                return int(status)
        return int(kernels.FACTORED)


class AugmentedLagrangian:
    """Solves nearly with the Stokes operator, with or without the terms of an acceleration."""

    is_condensed, accuracy = True, 1.0

    def __init__(
        self,
        equations: Equations,
        prefix: str,
        options: Options,
        at: Linearization,
        with_jumps: bool,
    ) -> None:
        """Condense, or raise `NotCondensable`.

        `with_jumps` adds the couplings of the convection to the jumps, where no other term has
        any. They make the factors several times as dense.
        """
        self._equations, length = equations, equations.diameter
        self.is_near = equations.is_rounded
        # This is the size of the operator on the scale of the whole domain, in the units of ν.
        resistance = at.viscosity_factor * equations.viscosity + at.speed * length / 100
        resistance += (at.frequency + equations.mean_drag) * length**2 / 10
        self._weights = PENALTY * resistance / equations.volumes
        source = _Matrices(equations, self._weights, at, with_jumps)
        unknowns = equations.unknowns
        numbering = SystemNumbering(CellFields(unknowns.spaces), source.groups, unknowns)
        self._system = CondensedSystem(
            source,
            numbering,
            unknowns.held,
            prefix,
            {"ksp_type": "preonly"} | dict(options),
            "penalized",
        )

    @property
    def ksp(self) -> Solver:
        """The KSP of K."""
        return self._system.inner.solver

    def solve(self, residual: Residual, is_first: bool = True) -> np.ndarray:
        """Return the correction of a state."""
        equations, reconstruction = self._equations, self._equations.reconstruction
        continuity = residual.continuity
        load = equations.momentum(residual, -self._weights * continuity)
        velocity = self._system.solve(load, None)
        left = continuity + equations.outflow(reconstruction(velocity))
        return equations.centred(equations.join(velocity, -self._weights * left))
