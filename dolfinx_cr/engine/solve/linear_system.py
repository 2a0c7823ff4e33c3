"""A linear system whose solutions are checked with its accurate product, and improved by it."""

import abc
import functools

import numpy as np

from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.solve import refinement
from dolfinx_cr.engine.solve.acceptance import BACKWARD_ERROR, FieldNorms, is_accepted
from dolfinx_cr.engine.solve.condensed_system import CondensedSystem
from dolfinx_cr.engine.solve.policy import Policy, Way
from dolfinx_cr.engine.solve.system import System
from dolfinx_cr.engine.solver import SINGULAR_ADVICE, SolverError, WayFailed
from dolfinx_cr.upstream.user_warnings import warn

#: A matrix counts as singular if its round-off may change a solution by this share.
_SINGULAR = 1e-3
UNSETTLED = f"Round-off decides the solution. {SINGULAR_ADVICE}"
NEARLY_SINGULAR = (
    "The matrix is singular, or so nearly that round-off decides a part of the solution, such as a "
    "constant or a rigid motion. The solution fits the equations, but is one of many. Fix that "
    "part by a Dirichlet condition or a real field, or set a null space."
)


class LinearSystem(System):
    """A system whose product is evaluated from gradients, without the round-off of a matrix.

    An unknown is held if a Dirichlet condition gives its value. It is fixed if it is held, or if
    the space does not use it.
    """

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy)
        #: Whether the first solution of each operator has to be tested with the accurate product.
        self._needs_verification = False
        #: Whether a matrix that is singular up to round-off is meant to be.
        self._may_be_singular = False

    @property
    def _has_full_matrix(self) -> bool:
        """Whether the full matrix may succeed where a condensed solution is refused."""
        return False

    @property
    def _lacks_facet_terms(self) -> bool:
        """Whether its cell matrices leave out some terms on interior facets."""
        return False

    @abc.abstractmethod
    def _multiply(self, array: np.ndarray) -> np.ndarray:
        """Return the accurate product with the operator, with zeros at the fixed unknowns."""

    def _residual(self, load: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the accurate residual, with zeros at the fixed unknowns."""
        return load - self._multiply(x)

    @property
    @abc.abstractmethod
    def _norms(self) -> FieldNorms:
        """The fields of its arrays."""

    def _build(self) -> None:
        super()._build()
        self._is_verified = not self._needs_verification or self.way > Way.FACTOR
        self._is_singular = False

    def _solve_once(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None
    ) -> np.ndarray:
        return self.method.solve(load, known, tolerance)

    def solve(
        self, load: np.ndarray, known: np.ndarray | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """Return a solution that has passed the acceptance check.

        Args:
            load: The assembled load. Its entries at fixed unknowns do not matter.
            known: The values of the held unknowns, or None for zeros.
            tolerance: The factor by which an iteration reduces the error. Without one, the
                solution is as accurate as the precision allows.
        """
        policy = self.policy
        if self.way == Way.ITERATE and policy.has_paid_for_factors(self.method.solver.iterations):
            policy.give_way("it serves many solves")
            self._build()

        def task() -> np.ndarray:
            try:
                return self._accepted(load, known, tolerance)
            except WayFailed:
                raise
            except SolverError:
                if self.way > Way.FACTOR or not self._has_full_matrix:
                    raise
            raise NotCondensable("round-off spoils the condensed one")

        return self.by_some_way(task)

    def _accepted(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None
    ) -> np.ndarray:
        """Solve by the present method, and refine the solution if the check asks for that."""
        x = self._solve_once(load, known, tolerance)
        solver = self.method.solver
        is_doubtful = self.method.is_approximate or not self._verify(load, x, tolerance)
        if not (is_doubtful or solver.needs_refinement(tolerance)):
            return x
        has_solution = not is_doubtful and solver.fits_load()
        if not (has_solution and self._is_singular):
            try:
                x, is_converged, *_ = self._refined(load, x, is_doubtful, tolerance or 0)
                if is_converged:
                    return x
            except WayFailed:
                # No iteration converges for the round-off in the residual of a singular system.
                if not (has_solution and solver.needs_refinement(_SINGULAR)):
                    raise
            if not has_solution:
                raise self._refusal()
            self._is_singular = solver.needs_refinement(_SINGULAR)
        if not self._may_be_singular:
            warn(NEARLY_SINGULAR)
        return x

    def _refined(
        self, load: np.ndarray, x: np.ndarray, is_doubtful: bool, tolerance: float
    ) -> refinement.Outcome:
        residual = functools.partial(self._residual, load)

        def solve(load: np.ndarray) -> np.ndarray:
            return self._solve_once(load, None, refinement.CORRECTION_TOLERANCE)

        with refinement.counted_once(self.method.solver.ksp):
            return refinement.refined(
                self._norms,
                x,
                residual,
                self._multiply,
                solve,
                is_doubtful,
                tolerance,
                self._lacks_facet_terms,
            )

    def _refusal(self) -> Exception:
        """Return what to raise when corrections do not settle."""
        if self.way == Way.ITERATE and not isinstance(self.method, CondensedSystem):
            return WayFailed("the iteration does not settle", UNSETTLED)
        return SolverError(UNSETTLED)

    def _verify(self, load: np.ndarray, x: np.ndarray, tolerance: float | None) -> bool:
        """Return whether each field has a small backward error under the accurate product.

        Cells are eliminated without pivoting, which the units of several fields may make unsafe.
        The first solution of an operator that is nowhere zero shows that.
        """
        if self._is_verified:
            return True
        # An iteration stops at a backward error that grows with its tolerance.
        solver = self.method.solver
        reduction = max(tolerance or 0, solver.ksp.rtol) * solver.is_iterative
        limit = max(BACKWARD_ERROR, 1e3 * reduction)
        residual = functools.partial(self._residual, load)
        is_good = is_accepted(self._norms, self._multiply, residual, x, limit)
        self._is_verified = is_good and bool(self._norms(x).all())
        return is_good
