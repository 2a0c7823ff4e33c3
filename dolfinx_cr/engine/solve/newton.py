"""Newton's method for forms and for flow: a SNES whose convergence is judged field by field."""

import abc

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import interrupts, petsc
from dolfinx_cr.engine.errors import SolverError, solver_errors
from dolfinx_cr.engine.norms import FieldNorms
from dolfinx_cr.engine.options import Options, options_set
from dolfinx_cr.engine.solve.progress import NewtonProgress
from dolfinx_cr.engine.solve.refine import has_stalled
from dolfinx_cr.mesh import parallel

Reason = PETSc.SNES.ConvergedReason
_NAMES = {value: name for name, value in vars(Reason).items() if name.isupper()}
#: All of these are relative, so they suit any units. -3 is PETSc's "unlimited".
_DEFAULTS = {
    "snes_rtol": 1e-10,
    "snes_stol": 1e-10,
    "snes_atol": 0,
    "snes_divergence_tolerance": -3,
}


class Newton(abc.ABC):
    """A SNES with its callbacks. A subclass supplies the equations, on arrays of owned unknowns.

    Attributes:
        snes: The SNES.
        x: Its iterate.
        b: Its residual.
    """

    def __init__(self, norms: FieldNorms, prefix: str, options: Options) -> None:
        """Create the SNES. Of the options, it takes those that start with `snes_`."""
        self._norms, comm = norms, norms.comm
        zeros = np.zeros(len(norms.fields), dtype=PETSc.ScalarType)
        self.x = PETSc.Vec().createWithArray(zeros, (len(zeros), PETSc.DECIDE), comm=comm)
        self.b = self.x.duplicate()
        context = petsc.WeakContext(self)
        self.snes = snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(prefix)
        snes.setFunction(petsc.weak_callback(self._on_residual), self.b)
        shell = PETSc.Mat().createPython((self.x.getSizes(),) * 2, context, comm).setUp()
        snes.setJacobian(petsc.weak_callback(self._on_jacobian), shell)
        snes.setConvergenceTest(petsc.weak_callback(self._verdict))
        self._options = _DEFAULTS | {k: v for k, v in options.items() if k.startswith("snes_")}
        self._options.pop("snes_error_if_not_converged", None)  # A failure is ours to raise.
        steps = snes.getKSP()
        steps.setOptionsPrefix(f"{prefix}step_")
        with solver_errors(), options_set(prefix, self._options):
            snes.setFromOptions()
        steps.setType(PETSc.KSP.Type.PREONLY)
        steps.getPC().setType(PETSc.PC.Type.PYTHON)
        steps.getPC().setPythonContext(context)
        self._may_change_search = False
        #: Of the last attempt that succeeded: its last residual, its first norm and its guess.
        self._ended: tuple[np.ndarray, float, np.ndarray] | None = None
        self._start(self.x.array_r.copy())

    @property
    @abc.abstractmethod
    def _fixed(self) -> np.ndarray:
        """Whether each unknown has a given value."""

    @abc.abstractmethod
    def _residual(self, x: np.ndarray) -> np.ndarray:
        """Return the residual of an iterate."""

    @abc.abstractmethod
    def _linearize(self, x: np.ndarray) -> None:
        """Let `_multiply` and `_solve` use the Jacobian at an iterate."""

    @abc.abstractmethod
    def _multiply(self, array: np.ndarray) -> np.ndarray:
        """Return the product with the Jacobian. Its rows of fixed unknowns do not matter."""

    @abc.abstractmethod
    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve with the Jacobian, as the preconditioner of the SNES's KSP."""

    @property
    def _needed(self) -> float:
        """The factor by which the residual has yet to fall."""
        return float(
            max(self.snes.rtol * self._first_norm, self.snes.atol) / (self.snes.norm or 1.0)
        )

    @property
    def _goal(self) -> float:
        """The relative error that a field may keep."""
        return float(min(max(100 * self.snes.rtol, 1e-8), 0.1))

    def _start(self, guess: np.ndarray) -> None:
        """Get ready for an attempt with the present data."""
        self._progress = NewtonProgress(self._norms, guess)
        #: What the solver of a step has raised. PETSc would garble it on the way.
        self._step_error: SolverError | None = None
        #: The diagonal entry of the Jacobian in the rows of the fixed unknowns.
        self._fixed_weight = 1.0
        self._first_norm, self._is_interrupted, self._latest_residual = 0.0, False, np.zeros(0)
        #: The norm of the residual at each iterate that has got a Jacobian.
        self._history: list[float] = []
        self._is_wary, self._lengths = False, list[float]()

    def _on_residual(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array = self._residual(x.array_r)

    def _on_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._history.append(snes.getFunctionNorm())
        self._linearize(x.array_r)
        # In a slender solid, a good step raises the residual, and backtracking only creeps. The
        # search that watches the size of the next correction does not, but costs a further solve.
        is_creeping = len(self._history) > 1 and self._history[-1] > 0.9 * self._history[-2]
        if is_creeping and self._may_change_search and snes.getLineSearch().getType() == "bt":
            snes.getLineSearch().setType("nleqerr")

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        """Call `_solve`, as the context of a PETSc Python preconditioner."""
        try:
            step.array = self._solve(np.array(rhs.array_r))
        except SolverError as error:  # All ranks raise this kind together.
            self._step_error = SolverError(
                str(error)
            )  # It has no frames, which would hold factors.
            step.set(np.nan)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply by the Jacobian, as the context of a PETSc Python matrix."""
        product = self._multiply(np.where(self._fixed, 0, x.array_r))
        y.array = np.where(self._fixed, self._fixed_weight * x.array_r, product)

    def _has_converged(self) -> bool:
        x, fixed = self.snes.getSolution().array_r, self._fixed

        def multiply(array: np.ndarray) -> np.ndarray:
            return np.where(fixed, 0, self._multiply(array))

        return self._progress.has_converged(x, self._goal, multiply)

    def _verdict(self, snes: PETSc.SNES, count: int, norms: tuple[float, float, float]) -> int:
        """Return PETSc's usual verdict, unless some field has not converged yet."""
        size, step, residual = norms
        self._latest_residual = np.where(self._fixed, 0, snes.getFunction()[0].array_r)
        self._progress.record_residual(self._latest_residual)
        if count == 0:
            self._first_norm = residual
            self._resume()
        elif snes.getType() in ("newtonls", "newtontr"):
            self._progress.record_step(snes.getSolutionUpdate().array_r.copy())
        self._is_interrupted = parallel.anywhere(self._norms.comm, interrupts.is_waiting())
        if self._is_interrupted:
            return int(Reason.DIVERGED_MAX_IT)
        if not np.isfinite(residual):
            return int(Reason.DIVERGED_FUNCTION_NANORINF)
        if residual <= snes.atol:
            return int(Reason.CONVERGED_FNORM_ABS)
        is_straying = count and self._is_wary and self._is_straying(step)
        has_risen = bool(count and snes.stol and self._history) and residual >= self._history[-1]
        if count and residual <= snes.rtol * self._first_norm:
            reason = Reason.CONVERGED_FNORM_RELATIVE
        elif count and step <= snes.stol * size:
            reason = Reason.CONVERGED_SNORM_RELATIVE
        elif has_risen and self._progress.is_step_small(snes.getSolution().array_r):
            reason = Reason.CONVERGED_SNORM_RELATIVE  # Round-off may be all that is left.
        elif 0 < snes.getDivergenceTolerance() * self._first_norm < residual or is_straying:
            return int(Reason.DIVERGED_DTOL)
        else:
            return int(Reason.ITERATING)
        if self._has_converged():
            return int(reason)
        # The norm of the residual shows only its largest field, so it cannot guide the others.
        if self._may_change_search:
            snes.getLineSearch().setType("basic")
        return int(Reason.ITERATING)

    def _resume(self) -> None:
        """If nothing has changed since the last solve, measure errors as that did.

        The residual is round-off by now, and so may the solution be, as after unloading.
        """
        if self._ended and not parallel.anywhere(
            self._norms.comm, not np.array_equal(self._ended[0], self._latest_residual)
        ):
            _, self._first_norm, self._progress.start = self._ended

    def _is_straying(self, step: float) -> bool:
        """Record the length of a step, and return whether the steps have ceased to shrink."""
        self._lengths.append(step)
        return step > 2 * self._lengths[0] or has_stalled(self._lengths, 3)

    def _attempt(self, guess: np.ndarray, search: str = "bt", is_wary: bool = False) -> str:
        """Run the SNES from a guess, and return why it failed, or an empty string.

        It begins with the line search `search`, unless the user has chosen one. With `is_wary`, it
        then gives up as soon as the steps do not shrink.
        """
        snes = self.snes
        self._may_change_search = (
            snes.getType() == "newtonls"
            and snes.getLineSearch().getType() == "bt"
            and "snes_linesearch_type" not in self._options
        )
        if self._may_change_search:
            snes.getLineSearch().setType(search)
        self.x.array = guess
        self._start(guess)
        self._is_wary = is_wary and self._may_change_search
        try:
            with solver_errors(), options_set(snes.getOptionsPrefix(), self._options):
                snes.solve(None, self.x)
        finally:
            if self._may_change_search:
                snes.getLineSearch().setType("bt")
        if self._is_interrupted:
            raise KeyboardInterrupt  # Another rank has had the signal.
        reason, count = snes.getConvergedReason(), snes.getIterationNumber()
        if self._step_error:
            return f"Step {count + 1} of Newton's method failed. {self._step_error}"
        if reason == Reason.DIVERGED_LINE_SEARCH and self._is_at_round_off():
            snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
        if snes.getConvergedReason() > 0:
            self._ended = self._latest_residual, self._first_norm, self._progress.start
            return ""
        advice = "Start closer to the solution: raise the load in steps, or shorten the time step."
        if not np.isfinite(self.b.norm()) and count == 0 and not self._history:
            advice = "The residual is NaN or infinite at the first guess. Check it, and the data."
        elif reason == Reason.DIVERGED_MAX_IT:
            advice += " Or raise snes_max_it."
        return f"Newton's method failed with {_NAMES[reason]} after {count} steps. {advice}"

    def _is_at_round_off(self) -> bool:
        """Return whether a line search has failed only because the residual is round-off."""
        self._progress.record_step(self.snes.getSolutionUpdate().array_r.copy())
        if not self._progress.is_step_small(self.snes.getSolution().array_r):
            return False
        self._progress.record_residual(self._latest_residual)
        return self._has_converged()
