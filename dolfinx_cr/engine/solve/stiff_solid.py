"""A nearly incompressible solid on tetrahedra, as a saddle point.

With the `StiffModes` of S = Ŝ + Bᵀ C⁻¹ B and the pressures p = C⁻¹ B u, the system S u = f is

    [[Ŝ, Bᵀ],   [[u],    [[f],
     [B, -C]] ·  [p]] =   [0]].

Its Schur complement has many small eigenvalues, which GMRES forgets at each restart. So MINRES
solves it, with the diagonal blocks of the preconditioner in `saddle_point.py`.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.engine.solve.policy import Policy
from dolfinx_cr.engine.solve.saddle_point import CellBlocks, SaddlePoint
from dolfinx_cr.mesh import parallel

_MINRES = {"ksp_type": "minres", "ksp_rtol": 1e-10, "ksp_atol": 0, "ksp_max_it": 10_000}
#: The weight of the smooth displacements, and the factor on the pressures that the sweep finds.
#: Both were chosen by the iterations at degrees 2 and 3, on 768 and 1,500 cells.
_SHARE, _DAMPING = 0.3, 0.5


class StiffSolid(SaddlePoint):
    """The iteration for an operator whose stiff modes are split off."""

    _defaults = _MINRES

    def __init__(self, operator: CondensedOperator, policy: Policy) -> None:
        modes, vectors = operator.stiff_modes, operator.vectors
        assert modes
        cells, count, size = modes.rows.shape
        facets = operator.layout.facets.of_cell[:cells]
        self._entries = entries = vectors.entries(facets.ravel()).reshape(cells, size)
        # The Schur complement of these pressures is near 1, so this gives it the size of Ŝ.
        stiffness = modes.stiffness[:, None]
        scales = np.sqrt(stiffness)[:, :, None]
        self._rows = modes.rows * scales
        corners = modes.compliances[:, :, None] * np.eye(count) * scales**2
        smooth = _SHARE * modes.smooth * scales**2
        blocks = (
            CellBlocks(own, self._rows[own].swapaxes(1, 2), entries[own], corners[own], smooth[own])
            for own in slices(cells, count * size)
        )
        super().__init__([operator], blocks, stiffness.repeat(count, axis=1), policy)
        self._compliance = min(vectors.comm.allgather(modes.compliances.min(initial=1)))
        if policy.may_switch:
            policy.reason = "it is nearly incompressible, so MINRES on a saddle point"

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve roughly for the pressure and for the displacement, as a PETSc preconditioner."""
        given, wanted, (block,) = rhs.array_r, result.array, self._blocks
        self._arrays[1] = 0
        self._relax(-_DAMPING * self.pressures(given), self.pressures(wanted), self._arrays[1])
        block.input.array = self.velocities(given)[0]
        block.two_level.apply(None, block.input, block.output)
        self.velocities(wanted)[0] = block.output.array_r

    def _run(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self.ksp.run(rhs, x)

    def loads(self, known: np.ndarray | None) -> np.ndarray:
        """Return the right-hand side of the pressures, for a facet vector of fixed values."""
        if known is None:
            return np.zeros(self._shape).ravel()
        return -(self._rows @ known[self._entries, None]).ravel()

    def solve(self, rhs: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Return the solution.

        The pressure may take up nearly all of a load, so a tolerance is lowered by the ratio of the
        two moduli.
        """
        return super().solve(rhs, tolerance and max(tolerance * self._compliance, 1e-13))

    def needs_refinement(self, tolerance: float | None = None) -> bool:
        """Return whether round-off, or the error of a large pressure, may have spoiled u."""
        if tolerance is not None or self.has_user_tolerance:
            return False
        x, comm = self._solution.array_r, self._norms.comm
        sizes = [parallel.largest(comm, part(x)) for part in (self.velocities, self.pressures)]
        return sizes[1] > 10 * sizes[0] or super().needs_refinement()

    def _measure_round_off(self, x: np.ndarray) -> float:
        # Ŝ keeps the round-off of the stiff matrix that it was split from. That differs from cell
        # to cell, so most of it cancels.
        return super()._measure_round_off(x) * max(0.01 / self._compliance, 1)
