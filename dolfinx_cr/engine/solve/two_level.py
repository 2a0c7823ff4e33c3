"""The two-level preconditioner of a condensed operator."""

from petsc4py import PETSc

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.petsc import WIDTH
from dolfinx_cr.engine.solve.multigrid import Multigrid


class TwoLevel:
    """A forward sweep over the facets, a correction by hat functions, and a backward sweep.

    It has the `apply` of a PETSc Python preconditioner.
    """

    def __init__(self, operator: CondensedOperator, prefix: str, options: Options) -> None:
        """Set up for an operator whose matrix is prepared."""
        self._matrix, self._hats = operator.matrix, operator.hats
        self._residual, _ = operator.vectors.create()
        matrix, is_symmetric = operator.hats.assemble(), operator.matrix.is_symmetric
        if operator.displacements and matrix.getSize()[0]:
            matrix.setBlockSize(operator.kernels.components // WIDTH)
            matrix.setNearNullSpace(operator.hats.rigid_motions(operator.displacements))
        self._coarse = Multigrid(operator.kernels, matrix, is_symmetric, prefix, options)

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution."""
        self._matrix.smooth_before(rhs, x, self._residual)
        self._hats.restrict(self._residual)
        self._coarse.solve(self._hats.rhs, self._hats.solution)
        self._hats.prolong(x)
        self._matrix.smooth_after(rhs, x, self._residual)
