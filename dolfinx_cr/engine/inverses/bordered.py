"""The two-level preconditioner of a facet matrix with a `Border`."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_matrix import FacetMatrix
from dolfinx_cr.engine.inverses.border import Border
from dolfinx_cr.engine.inverses.slivers import Slivers
from dolfinx_cr.engine.inverses.two_level import TwoLevel
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.options import Settings, direct_options, merged


class Bordered(TwoLevel):
    """The sweeps move the facets alone. The coarse space has the hats and all shared unknowns.

    Its matrix is factored with pivoting, since the border may be a constraint, and may be all that
    keeps the matrix from being singular.
    """

    def __init__(self, operator: CondensedOperator, border: Border, settings: Settings) -> None:
        self._given, self._settings = border.blocks, settings
        self._load, self._values = (operator.vectors.create()[0] for _ in range(2))
        self._count = self._load.getLocalSize()
        super().__init__(operator, settings.prefix, settings.options)

    def _set_matrices(self, fine: FacetMatrix, coarse: PETSc.Mat) -> None:
        right, lower, corner = self._given
        if fine is not self._operator.matrix:
            right, lower, corner = (
                block.hermitianTranspose(PETSc.Mat()) for block in (lower, right, corner)
            )
        self._matrix, self._coarse_matrix = fine, None if fine.is_symmetric else coarse
        self._right, self._lower, self._corner = map(petsc.Sparse, (right, lower, corner))
        hats, settings = self._hats.prolongation(), self._settings
        whole = [[coarse, hats.transposeMatMult(right)], [lower.matMult(hats), corner]]
        options = merged(direct_options(), settings.options_of("mg_coarse_"))
        matrix = petsc.from_blocks(whole)
        self._last = KSP().configure(matrix, f"{settings.prefix}mg_coarse_", options)
        self._solution, self._rhs = matrix.createVecs()
        self._slivers = Slivers(fine, self._operator, settings.prefix)

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._values.array, shared = np.split(x.array_r, [self._count])
        self._matrix.mult(None, self._values, self._load)
        y.array[: self._count] = self._load.array_r + self._right(shared)
        y.array[self._count :] = self._lower(self._values.array_r) + self._corner(shared)

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution."""
        load, values, hats = self._load, self._values, self._hats
        load.array, rest = np.split(rhs.array_r, [self._count])
        self._matrix.smooth_before(load, values, self._residual)
        hats.restrict(self._residual)
        self._rhs.array = np.append(hats.rhs.array_r, rest - self._lower(values.array_r))
        self._last.run(self._rhs, self._solution)
        hats.solution.array, shared = np.split(self._solution.array_r, [hats.rhs.getLocalSize()])
        hats.prolong(values)
        load.array -= self._right(shared)
        self._matrix.smooth_after(load, values, self._residual)
        if self._slivers:
            self._slivers.solve_after(load, values)
        x.array = np.append(values.array_r, shared)
