"""The equations of a `NonlinearProblem`, for the engine's Newton method."""

import functools
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.errors import SolverError, solver_errors
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.norms import FieldNorms
from dolfinx_cr.engine.options import direct_options, merged, options_set
from dolfinx_cr.engine.solve.newton import Newton
from dolfinx_cr.engine.vectors import Loads
from dolfinx_cr.forms import marks
from dolfinx_cr.forms.factors import differentiated
from dolfinx_cr.forms.form_lists import forms_in
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.system import FormSystem
from dolfinx_cr.problems.volumes import LinearizedVolumes
from dolfinx_cr.upstream.elements import is_nonconforming
from dolfinx_cr.upstream.frozen import replace_unfrozen

#: The limits of the factor by which an iteration reduces the error of one step.
_FORCING = 1e-8, 1e-3
#: The factor by which the first step is taken to reduce the residual. After a step that has gained
#: as much, the Jacobian is near enough to the last one for its factors to be tried.
_FIRST_GAIN = 0.1
#: In large strain, no step is taken to reduce the residual by more than this factor.
_BEST_GAIN = 0.01
#: Steps below this relative size that have ceased to shrink are the effect of round-off.
_NOISE = 1e-3
#: The least share of the first residual that a stage of the continuation removes.
_SHORTEST_STAGE = 1 / 16
_AT_REST = " If the solid is at rest and has no load, its residual is round-off, so give snes_atol."


def _has_moments(V: fem.FunctionSpace) -> bool:
    """Return whether this is a CR space whose unknowns are not all values at points."""
    return is_nonconforming(V.element) and not V.element.interpolation_ident


def _is_large_strain(system: FormSystem, unknowns: Sequence[fem.Function]) -> bool:
    """Return whether a Jacobian has a vector field, a penalty on jumps, and unknown gradients."""
    integrals = [integral for form in forms_in(system.operator.a) for integral in form.integrals()]
    return bool(
        np.bincount(system.unknowns.field_groups).max() > 1
        and any(marks.role(integral) == "penalty" for integral in integrals)
        and any(differentiated(integral.integrand()) & set(unknowns) for integral in integrals)
    )


class FormNewton(Newton):
    """Newton's method for a residual form, whose Jacobian is a `FormSystem`.

    The rows of constrained unknowns are the mismatch with their values, times a weight that gives
    them the size of the other rows. The other rows include the effect of closing that mismatch.

    Attributes:
        uses_matrix: Whether the SNES solves its steps itself, with the assembled Jacobian.
    """

    def __init__(
        self, system: FormSystem, functions: Sequence[fem.Function], volumes: LinearizedVolumes
    ) -> None:
        """Create the SNES. It gets its residual from `set_residual`."""
        self._system, self._functions, self._chosen = system, functions, system.settings.options
        self._volumes, self.uses_matrix = volumes, False
        #: The solvers that have failed on some Jacobian of the present solve.
        self._failures: dict[str, str] = {}
        #: The share of the first guess's residual that the present stage leaves, and that guess.
        self._left, self._guess = 0.0, np.zeros(0)
        unknowns = system.unknowns
        norms = FieldNorms(unknowns.comm, unknowns.fields, unknowns.field_groups)
        super().__init__(norms, system.settings.prefix, self._chosen)

    def set_residual(self, forms: Sequence[ufl.Form], compiler: Compiler) -> None:
        """Compile the rows of the residual whose Jacobian the system has."""
        self._forms, self._compiler = forms, compiler
        self._loads = Loads(forms, self._system.unknowns, compiler)
        self._is_large_strain = _is_large_strain(self._system, self._functions)
        vars(self).pop("_at_guess", None)
        if self.uses_matrix:
            self._take_matrix()

    def _take_matrix(self) -> None:
        matrices = self._system.operator.full.matrices
        self.snes.setJacobian(petsc.weak_callback(self._on_jacobian), *matrices)

    @property
    def _fixed(self) -> np.ndarray:
        return self._system.unknowns.fixed

    def _start(self, guess: np.ndarray) -> None:
        super()._start(guess)
        self._volumes.follow(has_stepped=False)
        self._known = self._system.unknowns.known()
        if self._left:
            self._known = self._known + self._left * (self._guess - self._known)
        #: The latest step and its right-hand side, while the Jacobian is the same.
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        #: The relative size of the last step that `_is_confirmed` has foreseen.
        self._doubt = np.inf
        self._has_weight = self.uses_matrix  # The assembled matrix has the weight 1.

    def _residual(self, x: np.ndarray) -> np.ndarray:
        unknowns = self._system.unknowns
        unknowns.assign(x, self._functions)
        residual = self._loads.assemble()
        if self._left:
            residual = residual - self._left * self._at_guess[1].assemble()
        mismatch = (x - self._known) * unknowns.fixed
        if (self._norms(mismatch) > 1e-13 * self._norms(x)).any():
            residual = residual - self._multiply(mismatch)
        residual[unknowns.fixed] = 0
        if not self._has_weight:
            self._has_weight = True
            gap = parallel.norm(unknowns.comm, mismatch)
            size = parallel.norm(unknowns.comm, residual)
            self._fixed_weight = size / gap if gap and size else 1.0
        return residual + self._fixed_weight * mismatch

    def _linearize(self, x: np.ndarray) -> None:
        """Move the form to an iterate. Our own solver assembles when it is next called."""
        self._system.unknowns.assign(x, self._functions)
        self._volumes.follow(has_stepped=self._is_wary and len(self._history) > 1)
        self._last = None
        if self.uses_matrix:
            self._system.operator.full.assemble(self._system.unknowns)

    def _multiply(self, array: np.ndarray) -> np.ndarray:
        return self._system.operator.multiply(array)

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        gain = self._history[-1] / self._history[-2] if len(self._history) > 1 else _FIRST_GAIN
        if self._last is None:  # The Jacobian is new.
            self._system.update(self._failures, is_near=gain <= _FIRST_GAIN)
        # By Eisenstat and Walker's rule, a step is not much more exact than its linearization.
        # In large strain the Jacobian lacks the change of the penalty, which limits the gain.
        expected = max(self._needed, gain**2, _BEST_GAIN * self._is_large_strain)
        forcing = np.clip(0.01 * expected, *_FORCING)
        is_step = self.snes.getConvergedReason() == 0  # Afterwards a script may use the KSP.
        free = self._system.solve(rhs, rtol=float(forcing) if is_step else None)
        self._progress.hidden_error = self._system.solver.hidden_error
        self._last = np.where(self._fixed, rhs / self._fixed_weight, free), rhs
        return self._last[0]

    def applyTranspose(self, pc: PETSc.PC, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the transpose of the last Jacobian, for a script that uses the SNES's KSP."""
        free = self._system.solve(rhs.array_r.conj(), transposed=True).conj()
        x.array = np.where(self._fixed, rhs.array_r / self._fixed_weight, free)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply by the Jacobian. The line search asks for the step's product, which is known."""
        last = self._last
        if last and not parallel.anywhere(self._norms.comm, not np.array_equal(x.array_r, last[0])):
            y.array = last[1]
        else:
            super().mult(matrix, x, y)

    def _has_converged(self) -> bool:
        # A line search that has failed leaves its last trial in the functions.
        self._system.unknowns.assign(self.snes.getSolution().array_r, self._functions)
        return super()._has_converged() and (self.uses_matrix or self._is_confirmed())

    def _is_confirmed(self) -> bool:
        """Return whether the next step would be small, by a rough solve with the last Jacobian.

        The rows of a stiff spring or a penalty may be all that the norm of a residual shows.
        """
        norms, system = self._norms, self._system
        x = self._progress.sizes(self.snes.getSolution().array_r)
        limits = 10 * self._goal * norms.shared(norms(x))
        if not self._last or system.solver.is_singular or (norms(self._last[0]) <= limits).all():
            return True
        step = system.estimate(self._latest_residual)
        if (norms(step) <= limits).all():
            return True
        error = min(norm(step) / (norm(x) or 1.0) for norm in system.operator.norms(x))
        before, self._doubt = self._doubt, error
        return error <= 10 * self._goal or before / 2 < error < _NOISE

    def solve(self, guess: np.ndarray) -> np.ndarray:
        """Return the solution, or raise `SolverError`."""
        snes = self.snes
        is_ours = (snes.ksp.getType(), snes.ksp.pc.getType()) == ("preonly", "python")
        if not self.uses_matrix and (snes.getType().startswith("vi") or not is_ours):
            self._use_matrix()
        if not self._system.operator.why_full:
            geometry.require_volume(self._system.settings.mesh)  # PETSc would garble this error.
        self._failures = {}
        # A line search on the residual rejects the good steps that turn a solid. In other equations
        # it keeps the iterates from jumping over a pole, behind which there may be another root.
        search = "basic" if self._is_large_strain else "bt"
        failure = self._attempt(guess, search, is_wary=self._is_large_strain)
        if failure and self._is_wary and self._history:
            self._failures.clear()
            failure = self._attempt(guess)
        # Whole steps may cross a ridge of the residual that stops every line search.
        may_retry = failure and self._may_change_search and snes.its and not self._step_error
        may_continue = self._may_change_search and snes.its and "snes_max_it" not in self._chosen
        has_failed = failure and (not may_retry or self._attempt(guess, "basic"))
        if has_failed and not (may_continue and self._succeeds_in_stages(guess)):
            failure += _AT_REST * (self._is_large_strain and not self._step_error)
            raise SolverError(
                (not self._step_error and self._system.solver.spring_advice) or failure
            )
        return self.x.array_r

    @functools.cached_property
    def _at_guess(self) -> tuple[list[fem.Function], Loads]:
        """Functions for the first guess, and their residual with the iterate's facet weights.

        Those weights multiply the mismatch with the data, which is large until the last stage.
        """
        copies = {w: w.copy() for w in self._functions}
        forms = [replace_unfrozen(form, copies) for form in self._forms]
        return list(copies.values()), Loads(forms, self._system.unknowns, self._compiler)

    def _succeeds_in_stages(self, guess: np.ndarray) -> bool:
        """Remove the first residual in parts, which is what shorter load steps would do."""
        self._system.unknowns.assign(guess, self._at_guess[0])
        self._guess, left, stage = guess, 1.0, 0.5
        try:
            while left > 0 and stage >= _SHORTEST_STAGE:
                self._left = left - stage
                if self._attempt(guess):
                    stage /= 2
                else:
                    left, guess = self._left, self.x.array_r.copy()
        finally:
            self._left = 0.0
        return left == 0

    def _use_matrix(self) -> None:
        """Let the SNES solve its steps itself from now on, as it does in DOLFINx."""
        system, snes, steps = self._system, self.snes, self.snes.getKSP()
        if snes.getType().startswith("vi") and any(map(_has_moments, system.unknowns.spaces)):
            raise ValueError(
                "The bounds of a variational inequality act on the unknowns, which in this CR "
                "space are not values at points. Use basis='nodal' at an odd degree."
            )
        system.hand_over("the SNES needs it")
        self.uses_matrix = True
        self._take_matrix()
        chosen = {k: v for k, v in self._chosen.items() if not k.startswith("snes_")}
        if steps.getType() != PETSc.KSP.Type.PREONLY:
            chosen["ksp_type"] = steps.getType()
        if steps.pc.getType() != PETSc.PC.Type.PYTHON:
            chosen["pc_type"] = steps.pc.getType()
        is_exact = (
            chosen.get("pc_type", "lu") in ("lu", "cholesky") and not system.operator.full.forms[1]
        )
        options = merged(direct_options() | ({} if is_exact else {"ksp_type": "gmres"}), chosen)
        if steps.pc.getType() in ("lu", "cholesky") and steps.pc.getFactorSolverType():
            options["pc_factor_mat_solver_type"] = steps.pc.getFactorSolverType()
        self._options |= {f"step_{key}": value for key, value in options.items()}
        with solver_errors(), options_set(snes.getOptionsPrefix(), self._options):
            steps.setFromOptions()
