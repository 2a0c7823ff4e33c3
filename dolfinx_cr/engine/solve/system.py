"""The linear system of a bilinear form: condensed where it can be, and kept while it holds."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.cells.form_matrices import FormMatrices
from dolfinx_cr.engine.changes import ChangeTracker, arrays_of
from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.condense.numbering import SystemNumbering
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve import refinement
from dolfinx_cr.engine.solve.acceptance import FieldNorms, is_accepted
from dolfinx_cr.engine.solve.condensed_system import CondensedSystem
from dolfinx_cr.engine.solve.facet_solver import WORTH_FACTORING, Preference
from dolfinx_cr.engine.solve.full_matrix import FullMatrix
from dolfinx_cr.engine.solve.user_solver import UserSolver
from dolfinx_cr.engine.solver import Solver, SolverError, Strategy
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Action, is_zero
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.slip import Slip

#: The backward error of a field above which the condensed solution of several fields is refused.
_BACKWARD_ERROR = 1e-9


def as_blocks(a: Any) -> list[list[Any]]:
    """Return a bilinear form, or a nested list of them, as a nested list."""
    return [list(row) for row in a] if isinstance(a, Sequence) else [[a]]


def space_of(row: Sequence[Any]) -> fem.FunctionSpace:
    """Return the space of the test function of a row of bilinear forms."""
    form: Any = next((entry for entry in row if entry is not None), None)
    if not hasattr(form, "arguments") or len(form.arguments()) != 2:
        raise TypeError(
            "a must be a bilinear UFL form, not yet compiled by fem.form. Split a residual F with "
            "ufl.system(F)."
        )
    return form.arguments()[0].ufl_function_space()


class System:
    """Solves with a bilinear form, or with a nested list of them, under Dirichlet conditions.

    Attributes:
        unknowns: The layout of its arrays.
        prefix: The prefix of its PETSc options.
        solver: The KSP that scripts get.
        is_as_given: Whether that KSP is left to a script, and works as it does in DOLFINx.
        has_preconditioner: Whether there is a form for one.
    """

    def __init__(
        self,
        a: Any,
        bcs: list[fem.DirichletBC],
        prefix: str,
        options: Options,
        compiler: Compiler,
        *,
        preference: Preference = "auto",
        P: Any = None,
        kind: Any = None,
        is_definite: bool = False,
        may_be_singular: bool = False,
    ) -> None:
        """Compile the forms. Nothing is assembled before `update`.

        Args:
            a: The form.
            bcs: The conditions.
            prefix: The prefix of the options.
            options: Those that were chosen for the KSP.
            compiler: The settings for compiling forms.
            preference: Whether to iterate or to factor.
            P: The form of a preconditioner, as in DOLFINx.
            kind: The type of the matrix, likewise.
            is_definite: Whether the form is meant to be symmetric and positive definite.
            may_be_singular: Whether any solution serves for a matrix with a null space.
        """
        self._a, self._P, self._kind, self._compiler = a, P, kind, compiler
        self.prefix, self._options, self._preference = prefix, options, preference
        self._may_be_singular, self.has_preconditioner = may_be_singular, P is not None
        self._is_definite = is_definite
        self.unknowns = Unknowns([space_of(row) for row in as_blocks(a)], bcs)
        self._mesh = self.unknowns.spaces[0].mesh
        petsc.require_petsc_precision(self._mesh)
        forms = [form for whole in (a, P) for row in as_blocks(whole) for form in row]
        self._arrays = arrays_of(form for form in forms if not is_zero(form))
        self._changes = ChangeTracker(self._mesh.comm)
        self._source: FormMatrices | None = None
        self._condensed: CondensedSystem | None = None
        self._full: FullMatrix | None = None
        self._reason = ""
        self._is_full = self._is_on_trial = False
        self.is_as_given = False
        self.solver = UserSolver()
        self.solver.attach(self, self._mesh.comm, prefix)
        is_krylov = options.get("ksp_type", "preonly") != "preonly"
        if P is not None or kind is not None:
            self.use_full_matrix("P or kind is given")
        elif "pc_type" in options or (is_krylov and preference == "auto"):
            self.use_full_matrix("the options say so")
        else:
            try:
                fields = CellFields(self.unknowns.spaces)
                self._source = FormMatrices(as_blocks(a), fields, compiler)
                self._numbering = SystemNumbering(fields, self._source.groups, self.unknowns)
            except NotCondensable as refusal:
                self.use_full_matrix(str(refusal), may_iterate=True)

    @property
    def full(self) -> FullMatrix:
        """DOLFINx's forms and matrices. The first use is collective, and they are not assembled."""
        if self._full is None:
            parts = self._a, self._P, self._kind, self.unknowns, self._compiler, self.prefix
            self._full = FullMatrix(*parts)
        return self._full

    def assembled(self) -> FullMatrix:
        """Return `full`, assembled from the data of the last `update` if there has been one."""
        if self._full is None and self._condensed:
            with self._changes.restored():
                self.full.assemble()
        return self.full

    def right_hand_side(self, load: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the vector that belongs to the full matrix of the last `update`."""
        with self._changes.restored():
            return self.assembled().lifted(load, known) + known

    def use_full_matrix(self, reason: str, may_iterate: bool = False) -> None:
        """Solve with the full matrix from now on. With `may_iterate`, a large one is tried so."""
        solver = self.solver
        solver.note_changes()
        options = {**self._options, **solver.chosen, **solver.changed_types()}
        if self._preference in ("iterate", "definite") and "ksp_type" in options:
            options.setdefault("pc_type", "lu")
        trial = {}
        is_large = self.full.A.getSize()[0] > WORTH_FACTORING[3] and self._mesh.topology.dim == 3
        if may_iterate and is_large and not {"ksp_type", "pc_type"} & options.keys():
            trial = self.full.trial_iteration()
        self._is_on_trial, options = bool(trial), trial | options
        solver.reset()
        solver.setNormType(PETSc.KSP.NormType.DEFAULT)
        self.full.configure(options, solver, self.is_as_given, self._is_definite)
        solver.settle()
        self._reason = reason
        self._is_full = True
        self._source = self._condensed = None
        self._changes.forget()

    def hand_over(self, reason: str) -> None:
        """Leave the KSP to a script from now on, with the full matrix as its operator."""
        if not self.is_as_given:
            self.assembled()
            self.is_as_given = True
            self.use_full_matrix(reason)

    def name_fields(self, names: list[str]) -> None:
        """Tell a field-split preconditioner the blocks, if there is a full matrix."""
        if self._is_full:
            self.full.name_fields(names)

    @property
    def is_nested(self) -> bool:
        """Whether the full matrix is a nested one."""
        return self._kind is not None and self.full.A.getType() == PETSc.Mat.Type.NEST

    @property
    def has_operator(self) -> bool:
        """Whether `update` has built an operator."""
        return self._changes.has_accepted

    @property
    def is_altered(self) -> bool:
        """Whether a script has changed the type of the KSP, or the matrix or its null space."""
        if self._full and self.has_operator and not self._full.is_assembled:
            return True
        return self._needs_hand_over

    @property
    def _needs_hand_over(self) -> bool:
        if self._condensed and (null_space := self.solver.getOperators()[0].getNullSpace()):
            self.assembled().A.setNullSpace(null_space)
        return bool(self.solver.changed_types() or (self._full and self._full.has_null_space))

    @property
    def inner(self) -> Solver:
        """The KSP that does the work. On the condensed way there is none before an `update`."""
        return self._condensed.inner.solver if self._condensed else self.solver

    @property
    def strategy(self) -> Strategy:
        """The way of the last solve, or before one the way that it will try first."""
        if self._condensed:
            return self._condensed.inner.strategy
        if self._is_full:
            return Strategy(False, self.solver.getType() != "preonly", self._reason)
        return Strategy(True, self._preference != "factor", "nothing has been solved yet")

    def set_conditions(self, bcs: list[fem.DirichletBC]) -> bool:
        """Take the present conditions, and return whether they are others than before."""
        if list(map(id, bcs)) == list(map(id, self.unknowns.bcs)):
            return False
        if any(isinstance(bc, Slip) for bc in [*bcs, *self.unknowns.bcs]):
            raise ValueError(
                "The conditions have changed, but the terms of a slip wall are part of the form. "
                "Make a new problem."
            )
        self.unknowns = Unknowns(self.unknowns.spaces, bcs)
        if self._full:
            self._full.hold(self.unknowns)
        self._changes.forget()
        return True

    def update(self) -> None:
        """Build the operator from the present data, unless nothing in the form has changed."""
        if self._needs_hand_over:
            self.hand_over("the script has changed the solver or the matrix")
        self.solver.note_changes()
        is_stale = self._is_full and not self.full.is_assembled
        if not self._changes.have_changed(self._arrays) and not is_stale:
            return
        self._condensed = None
        petsc.collect_garbage(self._mesh)
        if self._source:
            try:
                self._condense(self._source)
            except NotCondensable as refusal:
                self.use_full_matrix(str(refusal), may_iterate=True)
        if self._full:
            self._full.assemble()
        if self._is_full:
            self.full.prepare(self._may_be_singular)
        self._changes.accept()

    def _condense(self, source: FormMatrices) -> None:
        geometry.require_volume(self._mesh)
        held, options = self.unknowns.held, {**self._options, **self.solver.chosen}
        source.held = held[self._numbering.inside]
        has_fallback = source.lacks_upwinding and source.fields.is_single
        self._condensed = CondensedSystem(
            source, self._numbering, held, self.prefix, options, self._preference, has_fallback
        )
        self._is_verified = source.fields.is_single
        self.solver.stand_for(self.inner, self.unknowns.size)

    @functools.cached_property
    def multiply(self) -> Action:
        """The product of the form with an array, which knows of no condition."""
        return Action(as_blocks(self._a), self.unknowns, self._compiler)

    def _multiply_free(self, array: np.ndarray) -> np.ndarray:
        return np.where(self.unknowns.fixed, 0, self.multiply(array))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply by the matrix of the last `update`, as the context of a PETSc Python matrix."""
        fixed = self.unknowns.fixed
        with self._changes.restored():
            y.array = np.where(fixed, x.array_r, self.multiply(np.where(fixed, 0, x.array_r)))

    def apply(self, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the last matrix, as the context of a PETSc Python preconditioner."""
        x.array = np.where(self.unknowns.fixed, b.array_r, self._solve(np.array(b.array_r)))

    def solve(
        self, load: np.ndarray, known: np.ndarray | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """Return the solution with the operator of the last `update`.

        Args:
            load: The assembled linear form. Its entries at fixed unknowns do not matter.
            known: The values of the held unknowns, or None for zeros.
            tolerance: The factor by which an iteration reduces the error. Without one, the
                solution is as accurate as the precision allows.
        """
        with self.solver.reporting(self):
            return self._solve(load, known, tolerance)

    def _solve(
        self, load: np.ndarray, known: np.ndarray | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """Solve and check. If a way of our own choice fails, the next one serves.

        A condensed system that is only near the form gives way to the full matrix, and an iteration
        on that to its factorization.
        """
        source = self._source
        is_near = source is not None and source.lacks_upwinding
        if not (is_near or self._is_on_trial or (source and not source.fields.is_single)):
            return self._accepted(load, known, tolerance)
        try:
            return self._accepted(load, known, tolerance)
        except SolverError:
            if self.strategy.is_iterative and not (is_near or self._is_on_trial):
                raise
        except NotCondensable:
            pass
        reason = "round-off spoils the elimination in its cells"
        if is_near or self._is_on_trial:
            reason = "advection dominates" if is_near else f"{self._reason}, and GMRES has failed"
        with self._changes.restored():
            self.use_full_matrix(reason, may_iterate=is_near)
            self.update()
        return self._solve(load, known, tolerance)

    def _solve_once(self, load: np.ndarray, known: np.ndarray | None, tolerance: Any) -> np.ndarray:
        if not self._condensed:
            return self.full.solve(load, known)
        others = self._numbering.others
        if known is not None and parallel.anywhere(self._mesh.comm, known[others].any()):
            # The cells lift the values of the CR fields, and the form has to lift the others.
            values = self.unknowns.zeros()
            values[others] = known[others]
            with self._changes.restored():
                load = load - self.multiply(values)
        solution = self._condensed.solve(load, known, tolerance)
        held = others[self.unknowns.held[others]]
        solution[held] = 0 if known is None else known[held]
        return solution

    def _accepted(self, load: np.ndarray, known: np.ndarray | None, tolerance: Any) -> np.ndarray:
        """Return a solution that has passed the checks, if need be after refinement."""
        solution = self._solve_once(load, known, tolerance)
        source = self._source
        is_near = source is not None and (source.is_penalized or source.lacks_upwinding)
        is_chosen = "ksp_rtol" in {**self._options, **self.solver.chosen}
        is_loose = tolerance is not None or (is_chosen and self.strategy.is_iterative)
        if not is_near:
            # Where all fields are CR fields, the test of the elimination serves a loose solve.
            if (
                self._source
                and not self._is_verified
                and (self._source.fields.others or not is_loose)
            ):
                self._verify(load, solution, tolerance or self.inner.rtol)
            if (
                is_loose
                or not (self._condensed.inner if self._condensed else self.full).needs_refinement
            ):
                return solution

        def solve(residual: np.ndarray) -> np.ndarray:
            return self._solve_once(residual, None, refinement.CORRECTION_TOLERANCE)

        with refinement.counted_once(self.inner), self._changes.restored():
            return refinement.refined(
                self._norms,
                solution,
                load,
                self._multiply_free,
                solve,
                is_near,
                tolerance or 0,
            )

    @functools.cached_property
    def _norms(self) -> FieldNorms:
        return FieldNorms(self._mesh.comm, self.unknowns.fields)

    def _verify(self, load: np.ndarray, solution: np.ndarray, tolerance: float) -> None:
        """Raise `NotCondensable` unless each of several fields has a small backward error.

        Cells are eliminated without pivoting, which the units of the fields may make unsafe. The
        first solution of an operator that is not zero shows that.
        """
        # An iteration stops at a backward error that grows with its tolerance.
        limit = max(_BACKWARD_ERROR, 1e3 * tolerance * self.strategy.is_iterative)
        load = np.where(self.unknowns.fixed, 0, load)
        with self._changes.restored():
            if not is_accepted(self._norms, self._multiply_free, load, solution, limit):
                raise NotCondensable
        self._is_verified = bool(self._norms(solution).all())
