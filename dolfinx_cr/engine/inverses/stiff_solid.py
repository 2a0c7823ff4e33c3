"""A nearly incompressible solid on tetrahedra, as a saddle point.

With the `StiffModes` of S = Ŝ + Bᵀ C⁻¹ B and the pressures p = C⁻¹ B u, the system S u = f is

    [[Ŝ, Bᵀ],   [[u],    [[f],
     [B, -C]] ·  [p]] =   [0]].

Its Schur complement has many small eigenvalues, which GMRES forgets at each restart. So MINRES
solves it, with the diagonal blocks of the preconditioner in `saddle_point.py`.
"""

import numpy as np

from dolfinx_cr.engine.accuracy import EXACT
from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.inverses.core import krylov
from dolfinx_cr.engine.inverses.saddle_point import CellBlocks, SaddlePoint
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.engine.options import Settings

#: By default PETSc's MINRES stops at a solution whose norm exceeds 7e7, which suits no SI units.
_MINRES = {"ksp_type": "minres", "ksp_rtol": 1e-11, "ksp_minres_maxxnorm": 1e150}
#: The error at a point is up to 100 times that tolerance.
_SLACK = 200
#: The weight of the smooth displacements. It was chosen by the iterations at degrees 2 and 3, on
#: 768 and 1,500 cells.
_SHARE = 0.3


class StiffSolid:
    """The inverse of a facet matrix whose stiff modes are split off."""

    accuracy = EXACT

    def __init__(self, operator: CondensedOperator, settings: Settings, may_give_up: bool) -> None:
        modes, vectors = operator.stiff_modes, operator.vectors
        assert modes
        cells, count, size = modes.rows.shape
        entries = vectors.entries(vectors.facets.of_cell[:cells].ravel()).reshape(cells, size)
        # The Schur complement of these pressures is near 1, so this gives it the size of Ŝ.
        stiffness = modes.stiffness[:, None]
        scales = np.sqrt(stiffness)[:, :, None]
        columns = (modes.rows * scales).swapaxes(1, 2)
        corners = modes.compliances[:, :, None] * np.eye(count) * scales**2
        parts = columns, entries, corners, _SHARE * modes.smooth * scales**2
        blocks = (CellBlocks(k, *(part[k] for part in parts)) for k in slices(cells, count * size))
        matrix = SaddlePoint([operator], blocks, stiffness.repeat(count, axis=1), settings, True)
        fields = np.pad(np.arange(vectors.owned) % 3, (0, cells * count), constant_values=3)
        self.core = krylov(matrix, matrix.diagonal, _MINRES, settings, may_give_up, fields)
        self.core.slack = _SLACK * (not settings.has_tolerance)
        self.core.reason = "it is nearly incompressible, so MINRES on a saddle point"
        self._compliance = min(vectors.comm.allgather(modes.compliances.min(initial=1)))
        # Ŝ keeps the round-off of the stiff matrix that it was split from. Only on an irregular
        # mesh does most of it cancel.
        self.core.round_off *= max(0.1 / self._compliance, 1)
        self.core.velocities, self._columns, self._entries = vectors.owned, columns, entries

    def with_pressures(self, rhs: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """Append the loads of the pressures, for a facet vector of Dirichlet values or None."""
        if known is None:
            return np.pad(rhs, (0, len(self.core.diagonal) - len(rhs)))
        return np.append(rhs, -np.einsum("ci,cip->cp", known[self._entries], self._columns))

    def __call__(self, residual: np.ndarray, rtol: float | None, transposed: bool) -> np.ndarray:
        """Return the solution for a residual. The matrix is symmetric.

        The pressure may take up nearly all of a load, so a tolerance is lowered by the ratio of the
        two moduli.
        """
        return self.core(residual, rtol and max(rtol * self._compliance, 1e-13), False)
