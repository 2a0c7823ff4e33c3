"""An iteration on all unknowns, for a matrix whose cells are coupled by `FaceTerms`.

Its preconditioner is that of the condensed matrix, in which each cell has only its share of those
terms. One cycle yields a direction with its product, which is all that CG and flexible GMRES need.

On thin cells the preconditioner also gets the solution in the Lagrange elements of the same degree.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.accuracy import CLOSE, EXACT, NEAR
from dolfinx_cr.engine.inverses.assembled import is_symmetric
from dolfinx_cr.engine.inverses.condensed import Condensed
from dolfinx_cr.engine.inverses.core import Core, krylov
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.norms import Map
from dolfinx_cr.engine.operator import Coupling, Operator
from dolfinx_cr.engine.options import Settings, direct_options, options_for_factors
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.mesh import parallel

#: With a single reduction, CG multiplies the result of the preconditioner, and no sum of those.
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_cg_single_reduction": True}
#: This one measures the residual and not the error, so corrections have to follow it.
_GMRES = {"ksp_type": "fgmres", "ksp_rtol": CLOSE}


def lagrange_solver(operator: Operator, settings: Settings) -> Map:
    """Return the map from a residual to its solution in the continuous functions."""
    matrix, prolongation = operator.continuous()
    spread, options = Sparse(prolongation), direct_options()
    if is_symmetric(matrix):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        options = direct_options("cholesky")
    options |= options_for_factors(settings.mesh, matrix.getSize()[0])
    ksp = KSP().configure(matrix, f"{settings.prefix}lagrange_", options)
    core = Core(ksp, matrix.getDiagonal().array, None)
    # The factorization fails here, if at all, and not within the iteration.
    core(np.zeros(len(core.diagonal)), None, False)
    return lambda residual: spread(core.precondition(spread.transposed(residual)))


class Coupled:
    """That iteration. It is the context of its own PETSc Python matrix and preconditioner.

    Attributes:
        may_be_definite: Whether `cycle` is exact and symmetric.
    """

    def __init__(
        self,
        inner: Condensed,
        coupling: Coupling,
        settings: Settings,
        may_give_up: bool,
        seems_definite: bool,
        coarse: Map | None = None,
    ) -> None:
        """`coarse` is a further term of the preconditioner, such as a `lagrange_solver`."""
        self._inner, self._coupling, self._coarse = inner, coupling, coarse
        self._is_symmetric = coupling.is_symmetric and inner.is_symmetric
        self.may_be_definite = self._is_symmetric and coupling.is_exact
        is_cg = self._is_symmetric and seems_definite
        self.accuracy = (EXACT if is_cg else CLOSE) if coupling.is_exact else NEAR
        self._comm, self._last = settings.mesh.comm, (np.zeros(0), np.zeros(0))
        diagonal = inner.diagonal()
        fields = (np.arange(len(diagonal)) % coupling.components).astype(np.int8)
        options = _CG | {"ksp_rtol": inner.tolerance} if is_cg else _GMRES
        self.core = krylov(self, diagonal, options, settings, may_give_up, fields)
        if is_cg and coupling.is_exact:
            self.core.remember(settings, True, inner.soft_share)
        self.core.reason = "its cells are coupled by terms on their jumps"

    def cycle(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the result of the preconditioner alone, and its product with the matrix."""
        x, image = self._inner.cycle(residual)
        if self._coarse:
            smooth = self._coarse(residual)
            x, image = x + smooth, image + self._inner.multiply(smooth)
        return x, image + self._coupling.multiply(x)

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution."""
        self._last = self.cycle(rhs.array_r)
        x.array = self._last[0]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x. As a rule the last cycle has left that."""
        given, image = x.array_r, self._last[1]
        if parallel.anywhere(self._comm, not np.array_equal(given, self._last[0])):
            image = self._inner.multiply(given) + self._coupling.multiply(given)
        y.array = image

    def __call__(self, residual: np.ndarray, rtol: float | None, transposed: bool) -> np.ndarray:
        """Return the solution. A transposed one is corrected anyway, so the cells may do for it."""
        if transposed and not self._is_symmetric:
            return self._inner(residual, rtol, transposed)
        return self.core(residual, rtol, False).copy()
