"""The assembled system of velocity and pressure, for all that does not condense."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.operator import Full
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


def assembled(equations: Equations, at: Linearization, is_compressible: bool) -> Full:
    """Return the matrix of a linearized flow, scaled so that all unknowns are velocities."""
    coupling, momentum = (
        equations.coupling_matrix(),
        at.viscosity_factor * equations.viscous.matrix(),
    )
    if equations.drag:
        momentum.axpy(1, equations.drag.matrix())
    if at.frequency:
        momentum.axpy(at.frequency, equations.mass.matrix())
    if at.convection:
        momentum.axpy(1, at.convection.jacobian(at.flux))
    resistance, factors = at.resistance(equations), coupling.createVecLeft()
    scales = np.broadcast_to(resistance / equations.sizes, equations.integrals.shape)
    factors.array = scales.ravel()
    coupling.diagonalScale(factors)
    rows, stiffest = (
        np.arange(*coupling.getOwnershipRange()),
        parallel.largest(equations.comm, resistance),
    )
    diagonal = -COMPRESSIBILITY * is_compressible * scales**2 * equations.volumes / stiffest
    corner = petsc.from_entries(equations.comm, (len(rows), len(rows)), rows, rows, diagonal)
    matrix = saddle_point(momentum, coupling, corner, equations.unknowns.fixed)
    return Full(matrix, equations.join(1.0, scales))
