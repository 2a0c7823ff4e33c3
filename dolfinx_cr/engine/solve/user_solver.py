"""The KSP that scripts get from a problem. Its operator is always the matrix of the whole form.

On the full matrix it is an ordinary KSP. While the system is condensed, its operator applies the
form without a matrix, and its preconditioner is the condensed solve. It then shows the type, the
tolerances and the outcome of the inner KSP, which in turn takes the script's monitors and
tolerances.
"""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.options import options_set
from dolfinx_cr.engine.solver import Solver

_TOLERANCES = "ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it"


class Owner(Protocol):
    """The system of a `UserSolver`. It is the context of the Python matrix and preconditioner."""

    is_as_given: bool

    @property
    def inner(self) -> Solver:
        """The KSP that does the work."""

    @property
    def is_altered(self) -> bool:
        """Whether the script has changed the KSP or the matrix."""

    def hand_over(self, reason: str) -> None:
        """Make the KSP an ordinary one on the full matrix, for good."""

    def apply(self, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the matrix of the whole form."""


class _Preconditioner(PETSc.PC):
    """A PC that shows the factorization of the condensed matrix as its own."""

    owner: Any

    def _working(self) -> PETSc.PC:
        is_ours = self.getType() == PETSc.PC.Type.PYTHON and self.owner()
        return self.owner().inner.getPC() if is_ours else self

    def getFactorMatrix(self) -> PETSc.Mat:
        return PETSc.PC.getFactorMatrix(self._working())

    def getFactorSolverType(self) -> str:
        return PETSc.PC.getFactorSolverType(self._working())


class UserSolver(Solver):
    """A KSP that lives as long as its problem.

    A call that the condensed system cannot serve, such as a transposed solve, first moves it to
    the full matrix.

    Attributes:
        chosen: The tolerances that the script has set on it, as options.
    """

    def attach(self, owner: Owner, comm: MPI.Comm, prefix: str) -> None:
        """Create the KSP."""
        self.create(comm)
        self._owner = weakref.ref(owner)
        self._pc = _Preconditioner().create(comm)
        self._pc.owner = self._owner
        self.setPC(self._pc)
        self.setOptionsPrefix(prefix)
        self.options = {}
        self._tolerances = self.getTolerances()
        self._types = self._present_types()
        self._monitored: Any = None
        self.chosen: dict[str, Any] = {}

    def getPC(self) -> PETSc.PC:
        """Return the preconditioner."""
        pc = super().getPC()
        return self._pc if pc == self._pc else pc

    def _present_types(self) -> dict[str, str]:
        return {"ksp_type": self.getType(), "pc_type": self.getPC().getType()}

    def changed_types(self) -> dict[str, str]:
        """Return the types of the KSP and its PC as options, if the script has changed one."""
        types = self._present_types()
        if types == self._types:
            return {}
        return types | {"pc_type": types["pc_type"].replace("python", "lu")}

    def note_changes(self) -> None:
        """Add to `chosen` the tolerances that the script has changed since `settle`."""
        present = zip(_TOLERANCES, self.getTolerances(), self._tolerances, strict=True)
        self.chosen |= {key: value for key, value, before in present if value != before}

    def settle(self) -> None:
        """Take the present settings for our own, from which a script may depart."""
        self._types = self._present_types()
        self._tolerances = self.getTolerances()

    def stand_for(self, inner: Solver, size: int) -> None:
        """Take the matrix-free operator of a new condensed system with this many owned unknowns."""
        context = petsc.WeakContext(self._owner())
        sizes = (size, PETSc.DECIDE), (size, PETSc.DECIDE)
        PETSc.KSP.setOperators(self, PETSc.Mat().createPython(sizes, context, self.comm).setUp())
        self.getPC().setType(PETSc.PC.Type.PYTHON)
        self.getPC().setPythonContext(context)
        self._show(inner)

    def _show(self, inner: Solver) -> None:
        self.setType(inner.getType())
        self.setTolerances(*inner.getTolerances())
        self.settle()

    @contextlib.contextmanager
    def reporting(self, owner: Owner) -> Iterator[None]:
        """Pass the script's settings to the inner KSP for a solve, and then show its outcome."""
        self.note_changes()
        inner = owner.inner
        if inner is not self:
            inner.setTolerances(*self.getTolerances())
            if self._monitored is None or self._monitored() is not inner:
                inner.setMonitor(petsc.weak_callback(self._after_step))
                self._monitored = weakref.ref(inner)
            if test := self.getConvergenceTest():
                inner.setConvergenceTest(*test)
        try:
            yield
        finally:
            inner = owner.inner
            if inner is not self:
                self._show(inner)
                self.setIterationNumber(inner.getIterationNumber())
                self.setResidualNorm(inner.getResidualNorm())
                self.setConvergedReason(inner.getConvergedReason())
            self.settle()

    def _after_step(self, inner: PETSc.KSP, count: int, norm: float) -> None:
        self.logConvergenceHistory(norm)
        self.monitor(count, norm)

    @contextlib.contextmanager
    def _on_full_matrix(self) -> Iterator[None]:
        if owner := self._owner():
            owner.hand_over("the script has changed the solver or the matrix")
        with options_set(self.getOptionsPrefix(), self.options):
            yield

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve the linear system."""
        owner = self._owner()
        if owner and not (owner.is_as_given or owner.is_altered):
            # The preconditioner is exact, so an iteration around it would only repeat its work.
            with self.reporting(owner):
                owner.apply(None, b, x)
            return
        with self._on_full_matrix():
            super().solve(b, x)

    def setOperators(self, A: PETSc.Mat | None = None, P: PETSc.Mat | None = None) -> None:
        """Set the matrices."""
        with self._on_full_matrix():
            super().setOperators(A, P)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve the transposed system."""
        with self._on_full_matrix():
            super().solveTranspose(b, x)

    def matSolve(self, B: PETSc.Mat, X: PETSc.Mat) -> None:
        """Solve for the columns of a matrix."""
        with self._on_full_matrix():
            super().matSolve(B, X)

    def matSolveTranspose(self, B: PETSc.Mat, X: PETSc.Mat) -> None:
        """Solve the transposed system for the columns of a matrix."""
        with self._on_full_matrix():
            super().matSolveTranspose(B, X)
