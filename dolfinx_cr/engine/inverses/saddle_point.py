"""The matrix and the preconditioner of a condensed saddle point.

Its unknowns are those of the facets, and some in each cell. The latter are the pressures of a flow,
or those of a nearly incompressible solid. The system is

    [[A, Bᵀ],   [[u],    [[f],
     [B, -C]] ·  [p]] =   [g]].

The preconditioner is block triangular, or for MINRES block diagonal. For A it has the two-level
method. For the Schur complement it has a symmetric Gauss-Seidel sweep on C + B diag(A)⁻¹ Bᵀ, which
knows the weak pressures at the vertices, with a share for what smooth velocities add.
"""

from collections.abc import Iterable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_vectors import add_ghosts
from dolfinx_cr.engine.inverses.two_level import TwoLevel
from dolfinx_cr.engine.kernels import Struct
from dolfinx_cr.engine.kernels.memory import batched, fill
from dolfinx_cr.engine.norms import Map
from dolfinx_cr.engine.options import Settings

#: The factor on the pressure that the sweep finds, which is too small. It was chosen by the
#: iterations of Stokes flow at degrees 1 to 6, on unstructured meshes of 50 to 3,200 cells.
_OVERRELAXATION = 2
#: That factor in the symmetric preconditioner. It was chosen with `stiff_solid._SHARE`.
_DAMPING = 0.5


class CellBlocks(NamedTuple):
    """The blocks of a slice of the owned cells, with the pressures scaled like the velocities.

    Attributes:
        chunk: The slice.
        columns: Bᵀ, (cells, entries, pressures).
        entries: The positions of its rows, among the facet vectors of all blocks one after another.
        corner: C, (cells, pressures, pressures).
        smooth: What smooth velocities add to the Schur complement, in the same shape.
    """

    chunk: slice
    columns: np.ndarray
    entries: np.ndarray
    corner: np.ndarray
    smooth: np.ndarray


class _Block:
    """One or all components of the velocity, with their operator and two facet vectors."""

    def __init__(
        self, operator: CondensedOperator, two_level: TwoLevel, arrays: np.ndarray
    ) -> None:
        self.operator = operator
        self.two_level = two_level
        self.input, _ = operator.vectors.create(arrays[0])
        self.output, self._output_array = operator.vectors.create(arrays[1])
        self.product, _ = operator.vectors.create()

    def gradient(self) -> np.ndarray:
        """Return the owned part of `output`, to which the cells have added."""
        self._output_array[self.operator.fixed_entries] = 0
        add_ghosts(self.output)
        return self.output.array_r


class SaddlePoint:
    """The context of a PETSc Python matrix and preconditioner.

    Its arrays hold the facet vector of each block, and then the pressures.

    Attributes:
        diagonal: The diagonal of A, and then the `stiffness`.
        coarse: A further term of the pressures' preconditioner, or None. It returns pressures for
            the negative of their residual, both with shape (cells, pressures).
    """

    def __init__(
        self,
        operators: list[CondensedOperator],
        cells: Iterable[CellBlocks],
        stiffness: np.ndarray,
        settings: Settings,
        is_symmetric: bool = False,
    ) -> None:
        """Set up, or raise `Unsuitable`.

        Args:
            operators: A, for each component of the velocity or for all together.
            cells: The other blocks.
            stiffness: For each pressure about the size of the entries of A, (cells, pressures).
            settings: Those of the problem.
            is_symmetric: Whether the preconditioner is block diagonal, and positive definite.
        """
        self._shape, self._is_symmetric = stiffness.shape, is_symmetric
        self.coarse: Map | None = None
        self._soft: tuple[np.ndarray, np.ndarray, float] | None = None
        vectors, self._comm = operators[0].vectors, settings.mesh.comm
        diagonals = [operator.matrix.diagonal() for operator in operators]
        prefix, inner = f"{settings.prefix}velocity_", settings.options_of("velocity_")
        inner |= {key: value for key, value in settings.options.items() if key.startswith("mg_")}
        two_levels = {own: TwoLevel(own, prefix, inner) for own in dict.fromkeys(operators)}
        self._arrays = np.zeros((2, len(operators), vectors.start[-1]))
        self._blocks = [
            _Block(own, two_levels[own], self._arrays[:, k]) for k, own in enumerate(operators)
        ]
        pairs = zip(operators, diagonals, strict=True)
        weights = [vectors.with_ghosts(1 / diagonal) * ~own.fixed for own, diagonal in pairs]
        self._couple_blocks(cells, np.concatenate(weights))
        self._velocities = len(operators) * vectors.owned
        self.diagonal = np.concatenate([*diagonals, stiffness.ravel()])

    def _couple_blocks(self, chunks: Iterable[CellBlocks], weights: np.ndarray) -> None:
        """Store B and C for the kernels, given the reciprocal diagonal of A."""
        (cells, rows), operator = self._shape, self._blocks[0].operator
        layout = operator.layout
        columns = layout.facets.per_cell * layout.facet_size(layout.degree) + 6 * operator.has_jumps
        columns *= len(self._blocks) * operator.kernels.components
        kept, entries = batched(cells, columns, rows), batched(cells, columns, dtype=np.int32)
        corner, inverse = batched(cells, rows, rows), batched(cells, rows, rows, dtype=np.float32)
        for own in chunks:
            product = (own.columns * weights[own.entries, None]).swapaxes(1, 2) @ own.columns
            fill(kept, own.chunk, own.columns)
            fill(entries, own.chunk, own.entries)
            fill(corner, own.chunk, own.corner)
            inverses = np.linalg.inv(own.corner + product + own.smooth)
            fill(inverse, own.chunk, (inverses + inverses.swapaxes(1, 2)) / 2)
        sizes = {"cells": cells, "rows": rows, "columns": columns}
        coupling = Struct("Coupling", entries=entries, kept=kept, corner=corner, **sizes)
        copies = {"kept": kept.astype(np.float32), "corner": corner.astype(np.float32)}
        smoother = Struct("Smoother", inverse=inverse, scales=weights, **copies)
        self._couple = operator.kernels.bind("couple_pressures", coupling)
        self._relax = operator.kernels.bind("relax_pressures", coupling, smoother)

    def velocities(self, array: np.ndarray) -> np.ndarray:
        """Return a view of the facet vectors in an array, one row for each block."""
        shape = len(self._blocks), self._velocities // len(self._blocks)
        return array[: self._velocities].reshape(shape)

    def pressures(self, array: np.ndarray) -> np.ndarray:
        """Return a view of the pressures in an array, (cells, pressures)."""
        return array[self._velocities :].reshape(self._shape)

    def _parts(self, *arrays: np.ndarray) -> zip:
        """Pair each block with its part of some arrays."""
        return zip(self._blocks, *map(self.velocities, arrays), strict=True)

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x, as a PETSc Python matrix."""
        given, wanted, (inputs, outputs) = x.array_r, y.array, self._arrays
        for block, velocity in self._parts(given):
            block.input.array = velocity
            block.input.ghostUpdate()
        outputs[:] = 0
        self._couple(inputs, self.pressures(given), outputs, self.pressures(wanted))
        for block, momentum in self._parts(wanted):
            block.operator.matrix.mult(matrix, block.input, block.product)
            np.add(block.product.array_r, block.gradient(), out=momentum)

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve roughly for the pressure and then the velocity, as a PETSc preconditioner."""
        given, wanted, outputs = rhs.array_r, result.array, self._arrays[1]
        outputs[:] = 0
        factor = -_DAMPING if self._is_symmetric else _OVERRELAXATION
        self._relax(factor * self.pressures(given), self.pressures(wanted), outputs)
        if self.coarse:
            smooth = self.coarse(-self.pressures(given))
            self.pressures(wanted)[:] += smooth
            self._couple(self._arrays[0], smooth, outputs, np.empty_like(smooth))
        if self._soft:
            mode, gradient, weight = self._soft
            amplitude = -weight * self._comm.allreduce(np.vdot(mode, self.pressures(given)))
            self.pressures(wanted)[:] += amplitude * mode
            outputs += amplitude * gradient
        for block, momentum, velocity in self._parts(given, wanted):
            np.subtract(
                momentum, 0 if self._is_symmetric else block.gradient(), out=block.input.array
            )
            block.two_level.apply(None, block.input, block.output)
            velocity[:] = block.output.array_r

    def add_soft_pressure(self, mode: np.ndarray) -> None:
        """Let the preconditioner solve for a pressure that may have almost no effect.

        Such is the constant in a closed domain, if a condition holds it at only one point.
        """
        array = np.concatenate([np.zeros(self._velocities), mode.ravel()])
        state = PETSc.Vec().createWithArray(array, (len(array), PETSc.DECIDE), comm=self._comm)
        self.mult(None, state, load := state.duplicate())
        energy = -state.dot(load)
        self.pressures(load.array)[:] = 0
        self.apply(None, load, state)
        energy += state.dot(load)
        if energy > 0:
            gradient = np.zeros_like(self._arrays[1])
            self._couple(self._arrays[0], mode, gradient, np.empty_like(mode))
            self._soft = mode, gradient, _OVERRELAXATION / energy
