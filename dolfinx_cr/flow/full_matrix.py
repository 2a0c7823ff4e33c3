"""The assembled system of velocity and pressure, for all that does not condense."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.options import direct_options, merged, options_for_factors
from dolfinx_cr.engine.solve.checked_solver import CheckedSolver
from dolfinx_cr.engine.solve.policy import Policy
from dolfinx_cr.engine.solver import Solver
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.linearization import Linearization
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


class FullSaddlePoint:
    """The `Method` that solves with the exact operator, by LU or as the options say.

    Attributes:
        solver: The solver, whose unknowns all have the units of a velocity.
    """

    is_approximate = False

    def __init__(self, equations: Equations, at: Linearization, policy: Policy) -> None:
        """Assemble."""
        coupling, options = equations.coupling_matrix(), policy.own_options
        momentum = at.viscosity_factor * equations.viscous.matrix()
        if equations.drag:
            momentum.axpy(1, equations.drag.matrix())
        if at.frequency:
            momentum.axpy(at.frequency, equations.mass.matrix())
        if at.convection:
            momentum.axpy(1, at.convection.jacobian(at.flux))
        resistance = at.resistance(equations)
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
        defaults = direct_options() | options_for_factors(policy.mesh, matrix.getSize()[0])
        ksp = Solver().configure(matrix, policy.prefix, merged(defaults, options))
        # Without a diagonal, the residuals of all rows are compared as they are.
        zeros = np.zeros(len(self._scales), dtype=np.int8)
        self.solver = CheckedSolver(ksp, policy, zeros, zeros)

    def solve(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None
    ) -> np.ndarray:
        """Return the solution for a load. All known values must be zero."""
        return self._scales * self.solver.solve(self._scales * load)
