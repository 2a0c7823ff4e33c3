"""The assembled system of velocity and pressure, for all that does not condense."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.options import Options, direct_options, merged, options_for_tetrahedra
from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.flow.corrections import Linearization
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.mesh import parallel

#: The relative size of the pressure block. It keeps the matrix regular where the pressure is not
#: determined, and corrections remove its effect elsewhere.
COMPRESSIBILITY = float(np.finfo(PETSc.RealType).eps) ** 0.65


def saddle_point(
    momentum: PETSc.Mat, coupling: PETSc.Mat, corner: PETSc.Mat, fixed: np.ndarray
) -> PETSc.Mat:
    """Return [[A, Bᵀ], [B, C]], with rows of the identity for the fixed unknowns."""
    matrix = petsc.from_blocks([[momentum, coupling.transpose(PETSc.Mat())], [coupling, corner]])
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    matrix.zeroRowsColumns(petsc.as_indices(matrix.getOwnershipRange()[0] + np.flatnonzero(fixed)))
    return matrix


class AssembledStokes:
    """Solves with the exact operator, by LU or as the options say.

    Attributes:
        ksp: The KSP.
    """

    is_condensed, accuracy = False, 1.0

    def __init__(
        self, equations: Equations, prefix: str, options: Options, at: Linearization
    ) -> None:
        """Assemble."""
        self.is_near = equations.is_rounded
        self._equations, coupling, sizes = equations, equations.coupling_matrix(), equations.sizes
        momentum = at.viscosity_factor * equations.viscous.matrix()
        if equations.drag:
            momentum.axpy(1, equations.drag.matrix())
        if at.frequency:
            momentum.axpy(at.frequency, equations.mass.matrix())
        if at.convection:
            momentum.axpy(1, at.convection.jacobian(at.flux))
        # This is the size of that operator in each cell, in the units of ν.
        resistance = (at.speed + (at.frequency + equations.mean_drag) * sizes) * sizes
        resistance += at.viscosity_factor * equations.viscosity
        # With these factors on the pressure functions, all unknowns are velocities.
        factors = coupling.createVecLeft()
        scales = np.broadcast_to(resistance / equations.sizes, equations.integrals.shape)
        factors.array = scales.ravel()
        coupling.diagonalScale(factors)
        self._scales = equations.join(1.0, scales)
        stiffest = parallel.largest(equations.comm, resistance)
        factors_it = options.get("pc_type", "lu") in ("lu", "cholesky")
        rows = np.arange(*coupling.getOwnershipRange())
        diagonal = -COMPRESSIBILITY * factors_it * scales**2 * equations.volumes / stiffest
        corner = petsc.from_entries(equations.comm, (len(rows), len(rows)), rows, rows, diagonal)
        matrix = saddle_point(momentum, coupling, corner, equations.unknowns.fixed)
        defaults = direct_options()
        if equations.layout.facets.dimension == 3:
            defaults |= options_for_tetrahedra(equations.comm, matrix.getSize()[0])
        self.ksp = Solver().configure(matrix, prefix, merged(defaults, options))
        self._solution, self._rhs = matrix.createVecs()

    def solve(self, residual: Residual, is_first: bool = True) -> np.ndarray:
        """Return the correction of a state."""
        self._rhs.array = self._scales * self._equations.join(
            self._equations.momentum(residual), residual.continuity
        )
        self.ksp.run(self._rhs, self._solution)
        self.ksp.require_success(self._rhs, self._solution)
        return self._equations.centred(self._scales * self._solution.array_r)
