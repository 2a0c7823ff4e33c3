"""The cell matrices of a linearized flow, in the two shapes that the engine condenses.

For a factorization, the pressure gets the small block -1/W in each cell, and is eliminated with the
interior velocities. That leaves K = A + BᵀWB, which is positive definite without convection: the
augmented Lagrangian method. Solving with K meets the constraint up to a relative 1 / (γ β²), where
γ is the ratio of W to the fluid's own resistance and β the inf-sup constant. Corrections do the
rest.

For the iteration, A and B stay apart.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.accuracy import CLOSE, ROUGH
from dolfinx_cr.engine.condense.condensation import NO_SPRINGS, CellMatrices, cell_groups
from dolfinx_cr.engine.condense.numbering import Numbering
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import LANES, zeros
from dolfinx_cr.engine.operator import SaddlePointCells
from dolfinx_cr.engine.options import Settings
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.linearization import Linearization
from dolfinx_cr.flow.oseen import eddy_viscosity
from dolfinx_cr.flow.smooth_pressures import SmoothPressures, is_long_duct

#: γ. The round-off of a solve grows with it, and is about as large as the error of the constraint.
PENALTY = 3e6
#: For the scales of the iteration, a drag σ counts as an added viscosity of σ h² / `_REACH`.
_REACH = 10
#: The tolerance of a solve with a simplified operator, in a steady flow and in a time step. With
#: the first, a step would leave the flux along a duct unsolved, and its corrections would stall.
_ROUGHNESS = 0.1, 0.01


def _coupling(equations: Equations, chunk: slice) -> np.ndarray:
    """Return B for a slice of the cells, with its columns in the engine's order."""
    matrices = equations.coupling(chunk)
    order = equations.reconstruction.local.engine_order(chunk)
    return matrices if order is None else np.take_along_axis(matrices, order[:, None], axis=2)


class PenalizedMatrices:
    """The `CellMatrices` [[-1/W, B], [Bᵀ, A]], and the `Transfer` of states to their cells."""

    is_penalized, springs = True, NO_SPRINGS

    def __init__(self, equations: Equations, at: Linearization, with_jumps: bool) -> None:
        """`with_jumps` gives the cells their jumps, even if only the convection would use them."""
        self._equations, length = equations, equations.diameter
        # This is the size of the operator on the scale of the whole domain, in the units of ν.
        resistance = at.viscosity_factor * equations.viscosity + at.speed * length / 100
        resistance += (at.frequency + equations.mean_drag) * length**2 / 10
        self._compliances = equations.volumes / (PENALTY * resistance)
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
        self.accuracy = ROUGH if equations.is_rounded or equations.lacks_terms else CLOSE
        self.walls = viscous.walls
        self.jumps = 3 if has_jumps else viscous.jumps
        self.groups = cell_groups(layout, len(self.elements), self.jumps)
        self._pressures = equations.integrals.shape[1]
        for group in self.groups:
            group.size += petsc.WIDTH * self._pressures
            group.interior += petsc.WIDTH * self._pressures
        self._numbering = Numbering(layout, self.groups, columns=self._pressures)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Hold the matrices of the viscous term."""
        with self._equations.viscous.chunks() as self._viscous:
            yield
        del self._viscous

    def factor(self, kernels: Kernels, index: int, group: Struct, complements: Struct) -> int:
        """Compute and factor the matrices of a group, some cells at a time."""
        size, first = self.groups[index].size, self._pressures
        count, start = size // petsc.WIDTH - first, petsc.WIDTH * first
        offsets, signs = np.arange(size**2, dtype=np.int32), np.ones(size**2)
        components = np.pad(
            1 + np.arange(size - start, dtype=np.int32) % len(self.elements), (start, 0)
        )
        work = zeros(size**2 * LANES)
        for chunk, viscous in self._viscous():
            matrices = np.zeros((len(viscous), first + count, first + count))
            matrices[:, range(first), range(first)] = -self._compliances[chunk]
            matrices[:, :first, first:] = _coupling(self._equations, chunk)[:, :, :count]
            matrices[:, first:, :first] = matrices[:, :first, first:].swapaxes(1, 2)
            for term in self._terms:
                matrices[:, first:, first:] += term(chunk)[:, :count, :count].real
            if petsc.WIDTH == 2:
                matrices = np.kron(matrices, np.eye(2))
            own = slice(start, start + viscous.shape[1])
            matrices[:, own, own] += self._factor * viscous
            rows = chunk.start, len(matrices), matrices, size**2, offsets, signs, components
            # The rows of a constraint grow however stable the elimination is.
            if status := kernels.factor_matrices(group, *rows, 1e100, work, complements):
                return int(status)
        return int(kernels.FACTORED)

    def fixed(self, held: np.ndarray) -> np.ndarray:
        """Return which owned entries of a facet vector are fixed, given the held velocities."""
        return self._numbering.fixed(held.reshape(-1, self.layout.size))

    def known(self, values: np.ndarray) -> np.ndarray:
        """Return the owned part of the facet vector that has the velocities of a state."""
        return self._numbering.known(self._equations.split(values)[0].reshape(-1, self.layout.size))

    def split(self, load: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
        """Put the interior part of a load in the arrays of the cells, and return the facet part."""
        momentum, petsc.as_scalars(cells[0])[:, : self._pressures] = self._equations.split(load)
        return self._numbering.split(momentum.reshape(-1, self.layout.size), cells)

    def joined(self, cells: list[np.ndarray], facets: np.ndarray) -> np.ndarray:
        """Return the state with the coefficients of the cells and of a facet vector."""
        state = self._equations.join(0.0, petsc.as_scalars(cells[0])[:, : self._pressures])
        velocity = self._equations.split(state)[0]
        self._numbering.store(cells, facets, velocity.reshape(-1, self.layout.size))
        return state


def saddle_point_cells(
    equations: Equations,
    at: Linearization,
    velocity: list[CellMatrices],
    accuracy: float,
    is_simplified: bool,
    settings: Settings,
) -> SaddlePointCells:
    """Return what the iteration needs, given the cell matrices of A or of a simpler operator."""
    sizes, count = equations.sizes, equations.integrals.shape[1]
    resistance = (at.frequency + equations.mean_drag) * sizes**2 / _REACH
    resistance += at.viscosity_factor * equations.viscosity + eddy_viscosity(equations, at)
    # The pressure functions are orthonormal, and the first is the constant.
    masses, identity = equations.volumes / resistance, np.eye(count)

    def blocks(chunk: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _coupling(equations, chunk), 0 * identity, masses[chunk, None] * identity

    coarse = None
    if is_simplified or is_long_duct(equations):
        options = settings.options_of("pressure_")
        coarse = SmoothPressures(equations, at, f"{settings.prefix}pressure_", options)
    stiffness = resistance * equations.volumes / sizes**2
    dirichlet = np.pad(equations.unknowns.held, (0, equations.integrals.size))
    parts = velocity, blocks, identity[0], stiffness, masses.repeat(count, axis=1), dirichlet
    roughness = is_simplified * _ROUGHNESS[at.frequency > 0]
    return SaddlePointCells(*parts, accuracy, coarse=coarse, roughness=roughness)
