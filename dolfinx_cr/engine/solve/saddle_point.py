"""The iteration on a saddle point, whose unknowns are those of the facets and some in each cell.

The latter are the pressures of a flow, or those of a nearly incompressible solid. The system is

    [[A, Bᵀ],   [[u],    [[f],
     [B, -C]] ·  [p]] =   [g]].

GMRES solves it, with a block triangular preconditioner. For A that has the two-level method. For
the Schur complement it has a symmetric Gauss-Seidel sweep on C + B diag(A)⁻¹ Bᵀ, which knows the
weak pressures at the vertices, with a share for what smooth velocities add.
"""

from collections.abc import Iterable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_vectors import add_ghosts
from dolfinx_cr.engine.kernels import Struct
from dolfinx_cr.engine.kernels.memory import batched, fill
from dolfinx_cr.engine.options import merged
from dolfinx_cr.engine.solve.acceptance import Operator
from dolfinx_cr.engine.solve.checked_solver import CheckedSolver
from dolfinx_cr.engine.solve.policy import Policy
from dolfinx_cr.engine.solve.two_level import TwoLevel
from dolfinx_cr.engine.solver import Solver, StallTest
from dolfinx_cr.mesh import parallel

GMRES = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 40,
    "ksp_rtol": 1e-12,
    "ksp_atol": 0,
    "ksp_max_it": 2000,
}
#: Orthogonalization waits for memory, which ranks share. In the plane this restart costs about two
#: more steps, and a factorization takes over where it is too short.
_SHORT_RESTART = 20
#: The sweep finds too small a pressure, so it is multiplied by this. It was chosen by the
#: iterations of Stokes flow at degrees 1 to 6, on unstructured meshes of 50 to 3,200 cells.
_OVERRELAXATION = 2
#: The most steps of a solve with a simplified operator.
_SIMPLIFIED_STEPS = 200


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


class SaddlePoint(CheckedSolver):
    """GMRES on a saddle point. Its arrays hold the facet vector of each block, then the pressures.

    Attributes:
        coarse: A further term of the pressures' preconditioner, or None. It returns pressures for
            the negative of their residual, both with shape (cells, pressures).
    """

    _is_ours = True
    _defaults = GMRES

    def __init__(
        self,
        operators: list[CondensedOperator],
        cells: Iterable[CellBlocks],
        stiffness: np.ndarray,
        policy: Policy,
        is_simplified: bool = False,
    ) -> None:
        """Set up, or raise `WayFailed`.

        Args:
            operators: A, for each component of the velocity or for all together.
            cells: The other blocks.
            stiffness: For each pressure about the size of the entries of A, (cells, pressures).
            policy: The settings of the problem.
            is_simplified: Whether the system is only near the true one. A solve is then not
                checked, and may stop short of its tolerance.
        """
        self._shape, self._is_simplified = stiffness.shape, is_simplified
        self.coarse: Operator | None = None
        self._soft: tuple[np.ndarray, np.ndarray, float] | None = None
        vectors, comm = operators[0].vectors, policy.mesh.comm
        diagonals = [operator.matrix.diagonal() for operator in operators]
        prefix, inner = f"{policy.prefix}velocity_", policy.options_of("velocity_")
        inner |= {key: value for key, value in policy.options.items() if key.startswith("mg_")}
        two_levels = {own: TwoLevel(own, prefix, inner) for own in dict.fromkeys(operators)}
        self._arrays = np.zeros((2, len(operators), vectors.start[-1]))
        self._blocks = [
            _Block(own, two_levels[own], self._arrays[:, k]) for k, own in enumerate(operators)
        ]
        pairs = zip(operators, diagonals, strict=True)
        weights = [vectors.with_ghosts(1 / diagonal) * ~own.fixed for own, diagonal in pairs]
        self._couple_blocks(cells, np.concatenate(weights))
        self._velocities = len(operators) * vectors.owned
        logarithms = np.log(stiffness)
        total, count = parallel.total(comm, np.array([logarithms.sum(), logarithms.size]))
        self._mean_stiffness = np.exp(total / count)

        diagonal = np.concatenate([*diagonals, stiffness.ravel()])
        defaults = self._defaults | ({"ksp_max_it": _SIMPLIFIED_STEPS} if is_simplified else {})
        if policy.mesh.topology.dim == 2 and policy.may_give_way and not is_simplified:
            defaults["ksp_gmres_restart"] = _SHORT_RESTART
        options = merged(defaults, policy.own_options)
        ksp = Solver().configure_for(self, len(diagonal), comm, policy.prefix, options)
        # All unknowns have the units of a velocity, so they count as one field.
        super().__init__(ksp, policy, np.zeros(len(diagonal), dtype=np.int8), diagonal)
        if policy.may_give_way and not is_simplified:
            has_plateaus = ksp.getType() == PETSc.KSP.Type.MINRES
            size, dimension = self._rhs.getSize(), policy.mesh.topology.dim
            ksp.addConvergenceTest(StallTest(size, dimension, has_plateaus))
        if policy.may_switch:
            policy.reason = "it is a large saddle point, so GMRES"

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

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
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
        self._relax(_OVERRELAXATION * self.pressures(given), self.pressures(wanted), outputs)
        if self.coarse:
            smooth = self.coarse(-self.pressures(given))
            self.pressures(wanted)[:] += smooth
            self._couple(self._arrays[0], smooth, outputs, np.empty_like(smooth))
        if self._soft:
            mode, gradient, weight = self._soft
            amplitude = -weight * self._norms.comm.allreduce(np.vdot(mode, self.pressures(given)))
            self.pressures(wanted)[:] += amplitude * mode
            outputs += amplitude * gradient
        for block, momentum, velocity in self._parts(given, wanted):
            np.subtract(momentum, block.gradient(), out=block.input.array)
            block.two_level.apply(None, block.input, block.output)
            velocity[:] = block.output.array_r

    def add_soft_pressure(self, mode: np.ndarray) -> None:
        """Let the preconditioner solve for a pressure that may have almost no effect.

        Such is the constant in a closed domain, if a condition holds it at only one point.
        """
        comm, state = self._norms.comm, np.concatenate([np.zeros(self._velocities), mode.ravel()])
        load = self._on_array(self._product, state)
        energy = -np.vdot(mode, self.pressures(load))
        self.pressures(load)[:] = 0
        energy = comm.allreduce(energy + np.vdot(load, self._on_array(self._precondition, load)))
        if energy > 0:
            gradient = np.zeros_like(self._arrays[1])
            self._couple(self._arrays[0], mode, gradient, np.empty_like(mode))
            self._soft = mode, gradient, _OVERRELAXATION / energy

    def _run(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Iterate, but not below the residual that round-off leaves on a fine mesh."""
        if not (self.has_user_tolerance or self._is_simplified):
            self.apply(None, rhs, x)
            self.ksp.setTolerances(atol=max(1e-13 * self._mean_stiffness * x.norm(), 1e-150))
        self.ksp.run(rhs, x)

    def solve(self, rhs: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Return the solution, as `CheckedSolver` does. If simplified, it may be NaN."""
        if not self._is_simplified:
            return super().solve(rhs, tolerance)
        ksp, count = self.ksp, self.ksp.getIterationNumber()
        if not self.has_user_tolerance:
            ksp.setTolerances(rtol=tolerance)
        self._rhs.array = rhs
        ksp.run(self._rhs, self._solution)
        ksp.setIterationNumber(count + ksp.getIterationNumber())
        # A solve that has stalled gives a small correction, which must not pass for convergence.
        if ksp.getConvergedReason() < 0 and not ksp.getResidualNorm() < self._rhs.norm() / 2:
            self._solution.set(np.nan)
        return self._solution.array
