"""The innermost inverse, which is a KSP. Every other inverse is built around one of these."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.accuracy import EXACT
from dolfinx_cr.engine.errors import solver_errors
from dolfinx_cr.engine.inverses.history import History
from dolfinx_cr.engine.ksp import KSP, StallTest
from dolfinx_cr.engine.norms import EPS, FieldNorms
from dolfinx_cr.engine.options import Options, Settings, merged
from dolfinx_cr.mesh import parallel

_Reason = PETSc.KSP.ConvergedReason
_KRYLOV = {"ksp_rtol": 1e-12, "ksp_atol": 0, "ksp_max_it": 10_000}
#: The relative error that each component of a solution may have.
_PROMISE = 1e-7
#: The error of CG at a point is up to 15 times its tolerance.
_SLACK = 30


class Inverse(Protocol):
    """A solver for the residuals of an operator. It raises `Unsuitable` if its KSP fails."""

    @property
    def core(self) -> "Core":
        """The KSP at its centre."""

    @property
    def accuracy(self) -> float:
        """How near its matrix is to the operator, as in `accuracy.py`."""

    def __call__(self, residual: np.ndarray, rtol: float | None, transposed: bool) -> np.ndarray:
        """Solve with the matrix or its conjugate transpose. `rtol` replaces our own tolerance."""


class Core:
    """A KSP on arrays, with what `Check` needs to know about its matrix and its last solve.

    Whoever makes one sets those attributes from `reason` on whose defaults do not hold.

    Attributes:
        ksp: The KSP.
        diagonal: The magnitudes of the diagonal entries of the matrix.
        fields: The number of the scalar field of each unknown.
        x: The last solution.
        rhs: Its right-hand side.
        tolerance: The factor by which an iteration claims to have reduced the error of x. It is 0
            for a factorization, and infinite where the user has asked for no reduction.
        reason: What the strategy says about this solver, if not what the plan said.
        is_ours: Whether we have chosen the iteration, and so may set and trust its tolerance.
        history: What projects the first guess of a solve that names no tolerance, or None.
        may_loosen: Whether that may also choose a tolerance above the one of the KSP.
        slack: For a vector field, the factor by which its error may exceed the tolerance. With 0,
            its components are not told apart.
        stall_test: What ends an iteration that is too slow, or None.
        guess: The start of the next iteration, if its options ask for one.
        round_off: The relative error of the entries of the matrix.
        floor: No iteration goes below a residual of this multiple of the solution.
        velocities: Of a saddle point, the number of unknowns before the pressures. Otherwise None.
        is_half: Whether the matrix is symmetric, and only its upper half is stored.
        may_stop_short: Whether an iteration keeps its own tolerance, and may stop short of it.
    """

    accuracy = EXACT
    reason, round_off, floor, slack = "", EPS, 0.0, 0.0
    is_ours = is_half = may_stop_short = may_loosen = False
    history: History | None = None
    stall_test: StallTest | None = None
    tolerance: float
    guess: Any = 0
    velocities: int | None = None

    def __init__(self, ksp: KSP, diagonal: np.ndarray, fields: np.ndarray | None) -> None:
        """Take a KSP that is configured. Without `fields`, all unknowns have the same unit."""
        self.ksp, self.diagonal, self._signs = ksp, np.abs(diagonal), np.sign(diagonal.real)
        self.fields = np.zeros(len(diagonal), dtype=np.int8) if fields is None else fields
        self._matrix = ksp.getOperators()[0]
        (self.x, self.rhs), (self._given, self._result) = (
            self._matrix.createVecs() for _ in range(2)
        )

    @property
    def core(self) -> "Core":
        """Itself, since it is an `Inverse` too."""
        return self

    @property
    def is_iterative(self) -> bool:
        """Whether the KSP iterates."""
        return bool(self.ksp.getType() != "preonly")

    def remember(self, settings: Settings, is_definite: bool, share: float) -> None:
        """Keep a `History` with some share, unless the user has chosen the method or its norm."""
        if not settings.options.keys() & {"ksp_type", "ksp_norm_type", "ksp_pc_side"}:
            comm = settings.mesh.comm
            self.history = History(comm, self.diagonal, self.fields, is_definite, share)
            self.may_loosen = not settings.has_tolerance
            is_vector = is_definite and parallel.anywhere(comm, self.fields.any())
            self.slack = _SLACK * (is_vector and self.may_loosen)

    def __call__(self, residual: np.ndarray, rtol: float | None, transposed: bool) -> np.ndarray:
        """Return the solution, in an array that the next solve overwrites."""
        if rtol or transposed or not (self.history or self.slack):
            return self._run(residual, rtol, transposed)
        if self.history:
            x = self.history.solve(residual, self.multiply, self._correction)
        else:
            x = self._run(residual, None, False).copy()
        self.x.array = self._for_small_components(residual, x) if self.slack else x
        self.rhs.array = residual
        return self.x.array

    def _for_small_components(self, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Iterate on if a component is so small that the error of the others would spoil it."""
        part, tolerance = slice(self.velocities), self.tolerance
        norms = FieldNorms(self.ksp.comm.tompi4py(), self.fields[part])
        sizes = norms((x * np.sqrt(self.diagonal))[part])
        wanted = max(_PROMISE / self.slack * sizes.min() / (sizes.max() or 1), 10 * EPS)
        if tolerance > 2 * wanted:
            with self.uncounted():
                x = x + self._run(rhs - self.multiply(x), wanted / tolerance, False)
            self.tolerance = tolerance
        return x

    def solve_all(self, rows: np.ndarray) -> np.ndarray:
        """Return the solutions for the rows of an array, by factors that have been made."""
        sizes, solutions = (self.x.getSizes(), (None, len(rows))), np.empty_like(rows)
        dense = [
            PETSc.Mat().createDense(sizes, array=array.T, comm=self.ksp.comm)
            for array in (rows, solutions)
        ]
        with solver_errors():
            self.ksp.getPC().matApply(*dense)
        for matrix in dense:
            matrix.destroy()
        return solutions

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """Let the KSP go on reporting its last solve, whatever solves are made meanwhile."""
        count, reason = self.ksp.getIterationNumber(), self.ksp.getConvergedReason()
        try:
            yield
        finally:
            self.ksp.setIterationNumber(count)
            self.ksp.setConvergedReason(reason)

    def _correction(self, residual: np.ndarray, size: float, tolerance: float) -> np.ndarray:
        """Solve for the error of a guess that has some size, and may keep a relative error."""
        ksp, atol = self.ksp, self.ksp.atol
        tolerance = max(ksp.rtol, tolerance * self.may_loosen)
        ksp.atol = max(atol, tolerance * size)
        try:
            correction = self._run(residual, None, False)
        finally:
            ksp.atol = atol
        if size and ksp.getResidualNorm() <= tolerance * size:
            self.tolerance = max(tolerance, 1e-14)
        return correction

    def _run(self, residual: np.ndarray, rtol: float | None, transposed: bool) -> np.ndarray:
        ksp, usual = self.ksp, self.ksp.getTolerances()
        # PETSc does not conjugate a transpose.
        self.rhs.array = residual.conj() if transposed else residual
        self.x.array, self.guess = self.guess, 0
        if self.is_ours and rtol and not self.may_stop_short:
            ksp.setTolerances(rtol=rtol, atol=0)
        if self.floor:
            estimate = parallel.norm(ksp.comm.tompi4py(), self.precondition(residual))
            ksp.setTolerances(atol=max(self.floor * estimate, 1e-150))
        try:
            ksp.run(self.rhs, self.x, transposed)
            self.tolerance = self._claimed_reduction()
        finally:
            if self.is_ours:
                ksp.setTolerances(*usual)
        if not self.may_stop_short:
            ksp.require_success(self.rhs, self.x)
        elif ksp.getConvergedReason() < 0 and not ksp.getResidualNorm() < self.rhs.norm() / 2:
            self.x.set(np.nan)  # Its correction is small, which must not pass for convergence.
        return self.x.array.conj() if transposed else self.x.array

    def _claimed_reduction(self) -> float:
        ksp, reason = self.ksp, self.ksp.getConvergedReason()
        if not self.is_iterative:
            return 0.0
        if reason == _Reason.CONVERGED_ATOL and self.is_ours:
            return max(ksp.rtol, 1e-14, ksp.atol / (min(self.rhs.norm(), self.x.norm()) or 1.0))
        return max(ksp.rtol, 1e-14) if self.is_ours or reason == _Reason.CONVERGED_RTOL else np.inf

    def _on_array(self, method: Callable[..., None], array: np.ndarray) -> np.ndarray:
        self._given.array = array
        method(self._given, self._result)
        return self._result.array_r.copy()

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the matrix."""
        product = self._on_array(self._matrix.mult, x)
        if self.is_half:
            product += (
                self._on_array(self._matrix.multTranspose, x) - self._signs * self.diagonal * x
            )
        return product

    def precondition(self, rhs: np.ndarray) -> np.ndarray:
        """Apply the preconditioner, which may be a factorization."""
        with solver_errors():
            return self._on_array(self.ksp.getPC().apply, rhs)

    @property
    def null_space(self) -> PETSc.NullSpace:
        """The loads that no solution can balance. A symmetric matrix need not name them twice."""
        return self._matrix.getTransposeNullSpace() or self._matrix.getNullSpace()

    def in_range(self, residual: np.ndarray) -> np.ndarray:
        """Return the part of a residual that an iteration can remove, beside a null space."""
        if not (self.null_space and self.is_iterative):
            return residual
        self._given.array = residual
        self.null_space.remove(self._given)
        return self._given.array_r.copy()


def krylov(
    context: Any,
    diagonal: np.ndarray,
    defaults: Options,
    settings: Settings,
    may_give_up: bool,
    fields: np.ndarray | None = None,
    growth: float = np.inf,
) -> Core:
    """Return an iteration for an object with the `mult` of a matrix and the `apply` of a PC.

    Unless the matrix is symmetric, the object needs `multTranspose` and `applyTranspose` too.
    With `may_give_up`, it ends once `StallTest` finds it slow, which also takes the `growth`.
    """
    options, mesh = merged(_KRYLOV | dict(defaults), settings.own_options), settings.mesh
    ksp = KSP().configure_for(context, len(diagonal), mesh.comm, settings.prefix, options)
    core = Core(ksp, diagonal, fields)
    core.is_ours = True
    if may_give_up:
        has_plateaus = ksp.getType() == PETSc.KSP.Type.MINRES
        core.stall_test = StallTest(core.x.getSize(), mesh.topology.dim, has_plateaus, growth)
        ksp.addConvergenceTest(core.stall_test)
    return core
