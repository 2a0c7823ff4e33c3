"""The two-level preconditioner of a condensed operator."""

import copy
import functools
from collections.abc import Callable

from petsc4py import PETSc

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_matrix import FacetMatrix
from dolfinx_cr.engine.errors import INDEFINITE_ADVICE, NOT_DEFINITE, Unsuitable
from dolfinx_cr.engine.inverses.multigrid import Multigrid
from dolfinx_cr.engine.inverses.slivers import Slivers
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.petsc import WIDTH


def _conjugated(method: Callable[..., None], x: PETSc.Vec, y: PETSc.Vec) -> None:
    """Apply a transpose, given the method of the conjugate transpose."""
    given = x.copy()
    given.conjugate()
    method(None, given, y)
    y.conjugate()


class TwoLevel:
    """A forward sweep over the facets, a correction by hat functions, and a backward sweep.

    Solves on the faces of slivers come before and after. It is the context of a PETSc Python
    preconditioner, and of the matrix.
    """

    def __init__(self, operator: CondensedOperator, prefix: str, options: Options) -> None:
        """Set up, or raise `Unsuitable` if the sweeps cannot work on the matrix."""
        # The equations of coupled fields may have any sign, so only an attempt tells whether the
        # iteration suits them.
        is_coupled = operator.kernels.components > WIDTH and not operator.matrix.is_symmetric
        if not operator.matrix.prepare(may_be_negative=is_coupled):
            raise Unsuitable(NOT_DEFINITE, INDEFINITE_ADVICE)
        self._operator, self._hats, self._options = operator, operator.hats, (prefix, options)
        self._residual, self._rest = (operator.vectors.create()[0] for _ in range(2))
        self._set_matrices(operator.matrix, operator.hats.assemble())

    def _set_matrices(self, fine: FacetMatrix, coarse: PETSc.Mat) -> None:
        operator, self._matrix = self._operator, fine
        self._coarse_matrix = None if fine.is_symmetric else coarse.copy()
        if operator.displacements and coarse.getSize()[0]:
            coarse.setBlockSize(operator.kernels.components // WIDTH)
            coarse.setNearNullSpace(self._hats.rigid_motions(operator.displacements))
        self._coarse = Multigrid(operator.kernels, coarse, fine.is_symmetric, *self._options)
        self._slivers = Slivers(fine, operator, self._options[0])

    @functools.cached_property
    def _adjoint(self) -> "TwoLevel":
        """The same method for the conjugate transpose, with the same entries on the facets."""
        other = copy.copy(self)
        if coarse := self._coarse_matrix:
            other._set_matrices(self._matrix.transposed(), coarse.hermitianTranspose(PETSc.Mat()))
        return other

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._matrix.mult(matrix, x, y)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product of the transposed matrix with x."""
        _conjugated(self._adjoint.mult, x, y)

    def applyTranspose(self, pc: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution of the transposed system."""
        _conjugated(self._adjoint.apply, rhs, x)

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution."""
        if not self._slivers:
            self._cycle(rhs, x)
            return
        self._slivers.solve_before(rhs, self._rest)
        self._cycle(self._rest, x)
        self._slivers.solve_after(self._rest, x)

    def _cycle(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self._matrix.smooth_before(rhs, x, self._residual)
        self._hats.restrict(self._residual)
        self._coarse.solve(self._hats.rhs, self._hats.solution)
        self._hats.prolong(x)
        self._matrix.smooth_after(rhs, x, self._residual)
