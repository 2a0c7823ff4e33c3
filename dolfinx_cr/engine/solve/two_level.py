"""The two-level preconditioner of a condensed operator."""

from petsc4py import PETSc

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.petsc import WIDTH, as_reals
from dolfinx_cr.engine.solve.multigrid import Multigrid
from dolfinx_cr.engine.solve.policy import NOT_DEFINITE
from dolfinx_cr.engine.solve.slivers import Slivers
from dolfinx_cr.engine.solver import INDEFINITE_ADVICE, WayFailed


class TwoLevel:
    """A forward sweep over the facets, a correction by hat functions, and a backward sweep.

    Solves on the faces of slivers come before and after. It has the `apply` of a PETSc Python
    preconditioner, and the `mult` of the matrix.
    """

    def __init__(self, operator: CondensedOperator, prefix: str, options: Options) -> None:
        """Set up, or raise `WayFailed` if the sweeps cannot work on the matrix."""
        # The equations of coupled fields may have any sign, so only an attempt tells whether the
        # iteration suits them.
        is_coupled = operator.kernels.components > WIDTH and not operator.matrix.is_symmetric
        if not operator.matrix.prepare(may_be_negative=is_coupled):
            raise WayFailed(NOT_DEFINITE, INDEFINITE_ADVICE)
        self.mult = operator.matrix.mult
        self._matrix, self._hats = operator.matrix, operator.hats
        self._residual, _ = operator.vectors.create()
        matrix, is_symmetric = operator.hats.assemble(), operator.matrix.is_symmetric
        if operator.displacements and matrix.getSize()[0]:
            matrix.setBlockSize(operator.kernels.components // WIDTH)
            matrix.setNearNullSpace(operator.hats.rigid_motions(operator.displacements))
        self._coarse = Multigrid(operator.kernels, matrix, is_symmetric, prefix, options)
        self._slivers = Slivers(operator.matrix, operator.layout.space.mesh)
        self._rest, _ = operator.vectors.create()

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution."""
        if not self._slivers:
            self._cycle(rhs, x)
            return
        self._rest.array = rhs.array_r
        values = self._slivers.solve_before(as_reals(self._rest.array))
        self._cycle(self._rest, x)
        self._slivers.solve_after(as_reals(self._rest.array_r), as_reals(x.array), values)

    def _cycle(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self._matrix.smooth_before(rhs, x, self._residual)
        self._hats.restrict(self._residual)
        self._coarse.solve(self._hats.rhs, self._hats.solution)
        self._hats.prolong(x)
        self._matrix.smooth_after(rhs, x, self._residual)
