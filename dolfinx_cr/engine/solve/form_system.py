"""The linear system of a bilinear form: condensed where it can be, and kept while it holds."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.cells.constraint import NO_ITERATION, Constraint, is_velocity_and_pressure
from dolfinx_cr.engine.cells.form_matrices import FormMatrices
from dolfinx_cr.engine.changes import ChangeTracker, arrays_of
from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.condense.numbering import SystemNumbering
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.acceptance import FieldNorms
from dolfinx_cr.engine.solve.condensed_system import CondensedSystem
from dolfinx_cr.engine.solve.full_matrix import FullMatrix
from dolfinx_cr.engine.solve.linear_system import LinearSystem
from dolfinx_cr.engine.solve.policy import (
    BY_OPTIONS,
    WORTH_FACTORING,
    Policy,
    Preference,
    Traits,
    Way,
)
from dolfinx_cr.engine.solve.saddle_point_system import SaddlePointSystem
from dolfinx_cr.engine.solve.system import Method
from dolfinx_cr.engine.solve.user_solver import UserSolver
from dolfinx_cr.engine.solver import Solver, Strategy, WayFailed
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Action, is_zero
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.slip import Slip

_JUMPS = "its terms on interior facets are too strong to leave out"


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


class FormSystem(LinearSystem):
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
        self.unknowns = Unknowns([space_of(row) for row in as_blocks(a)], bcs)
        self._mesh = self.unknowns.spaces[0].mesh
        super().__init__(Policy(self._mesh, prefix, options, preference))
        self._kind, self._compiler = kind, compiler
        self.prefix, self._options = prefix, options
        self._may_be_singular, self.has_preconditioner = may_be_singular, P is not None
        self._is_definite = is_definite
        petsc.require_petsc_precision(self._mesh)
        self._changes = ChangeTracker(self._mesh.comm)
        self._source: FormMatrices | None = None
        self._matrix: FullMatrix | None = None
        #: The way on the full matrix for which the KSP is configured.
        self._configured: Way | None = None
        self._is_saddle_point, self._suits_iteration = False, True
        self.is_as_given = False
        self.solver = UserSolver()
        self.solver.attach(self, self._mesh.comm, prefix)
        self.set_forms(a, P)

    def set_forms(self, a: Any, P: Any = None) -> None:
        """Take new forms on the same spaces. A full matrix passes its null spaces on."""
        self._a, self._P, earlier = a, P, self._matrix
        self._source = self._matrix = self._method = None
        vars(self).pop("multiply", None)
        forms = [form for whole in (a, P) for row in as_blocks(whole) for form in row]
        self._arrays = arrays_of(form for form in forms if not is_zero(form))
        self._changes.forget()
        if earlier:
            self.full.take_null_spaces(earlier)
        is_krylov = self._options.get("ksp_type", "preonly") != "preonly"
        if self._is_full:
            self.use_full_matrix(self.policy.reason, self.policy.way)
        elif P is not None or self._kind is not None:
            self.use_full_matrix("P or kind is given")
        elif "pc_type" in self._options or (is_krylov and self.policy.preference == "auto"):
            self.use_full_matrix(BY_OPTIONS)
        else:
            try:
                fields = CellFields(self.unknowns.spaces)
                self._source = FormMatrices(as_blocks(a), fields, self._compiler)
                self._numbering = SystemNumbering(fields, self._source.groups, self.unknowns)
                self._needs_verification = not fields.is_single
                if is_krylov and self._numbering.has_shared:
                    raise NotCondensable("the options ask for an iteration")
            except NotCondensable as refusal:
                self.use_full_matrix(str(refusal), Way.ITERATE_FULL)

    @property
    def full(self) -> FullMatrix:
        """DOLFINx's forms and matrices. The first use is collective, and they are not assembled."""
        if self._matrix is None:
            parts = self._a, self._P, self._kind, self.unknowns, self._compiler, self.prefix
            self._matrix = FullMatrix(*parts)
        return self._matrix

    @property
    def _is_full(self) -> bool:
        """Whether the system has left the condensed ways, which it does for good."""
        return self._configured is not None

    @property
    def _is_condensed(self) -> bool:
        return self._method is not None and not self._is_full

    def assembled(self) -> FullMatrix:
        """Return `full`, assembled from the data of the last `update` if there has been one."""
        if self._matrix is None and self._is_condensed:
            with self._changes.restored():
                self.full.assemble()
        return self.full

    def right_hand_side(self, load: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the vector that belongs to the full matrix of the last `update`."""
        with self._changes.restored():
            return self.assembled().lifted(load, known) + known

    def use_full_matrix(self, reason: str, way: Way = Way.FULL) -> None:
        """Solve with the full matrix from now on."""
        self.policy.take(way, reason)
        self._method = None
        self._configure_full_matrix()
        self._changes.forget()

    def _configure_full_matrix(self) -> None:
        """Set up the KSP for the policy's way, or for the next if the system has no iteration."""
        solver, policy = self.solver, self.policy
        solver.note_changes()
        options = {**self._options, **solver.chosen, **solver.changed_types()}
        if policy.preference in ("try_iteration", "definite") and "ksp_type" in options:
            options.setdefault("pc_type", "lu")
        trial = {}
        is_large = self.full.A.getSize()[0] > WORTH_FACTORING[3] and self._mesh.topology.dim == 3
        if policy.way != Way.FULL and is_large and not {"ksp_type", "pc_type"} & options.keys():
            trial = self.full.trial_iteration()
        policy.take(Way.ITERATE_FULL if trial else Way.FULL, policy.reason)
        solver.reset()
        solver.setNormType(PETSc.KSP.NormType.DEFAULT)
        self.full.configure(trial | options, solver, self.is_as_given, self._is_definite)
        solver.settle()
        self._configured = self.way = policy.way
        self._source = None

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
        if self._matrix and self.has_operator and not self._matrix.is_assembled:
            return True
        return self._needs_hand_over

    @property
    def _needs_hand_over(self) -> bool:
        if self._is_condensed and (null_space := self.solver.getOperators()[0].getNullSpace()):
            self.assembled().A.setNullSpace(null_space)
        return bool(self.solver.changed_types() or (self._matrix and self._matrix.has_null_space))

    @property
    def inner(self) -> Solver:
        """The KSP that does the work. On the condensed way there is none before an `update`."""
        return self.method.solver.ksp if self._is_condensed else self.solver

    @property
    def strategy(self) -> Strategy:
        """The way of the last solve, or before one the way that it will try first."""
        if self._is_full:
            return Strategy(False, self.solver.getType() != "preonly", self.policy.reason)
        return super().strategy

    def set_conditions(self, bcs: list[fem.DirichletBC]) -> None:
        """Take the present conditions."""
        if list(map(id, bcs)) == list(map(id, self.unknowns.bcs)):
            return
        if any(isinstance(bc, Slip) for bc in [*bcs, *self.unknowns.bcs]):
            raise ValueError(
                "The conditions have changed, but the terms of a slip wall are part of the form. "
                "Make a new problem."
            )
        self.unknowns = Unknowns(self.unknowns.spaces, bcs)
        if self._matrix:
            self._matrix.hold(self.unknowns)
        self._changes.forget()

    def update(self) -> None:
        """Build the operator from the present data, unless nothing in the form has changed."""
        if self._needs_hand_over:
            self.hand_over("the script has changed the solver or the matrix")
        self.solver.note_changes()
        self.policy.options = {**self._options, **self.solver.chosen}
        is_stale = self._method is None or (self._is_full and not self.full.is_assembled)
        if not self._changes.have_changed(self._arrays) and not is_stale:
            return
        self._changes.forget()
        self._method = None
        petsc.collect_garbage(self._mesh)
        with contextlib.ExitStack() as reading:
            if source := self._source:
                try:
                    geometry.require_volume(self._mesh)
                    source.held = self.unknowns.held[self._numbering.inside]
                    if source.fields.others:
                        # The test for a constraint and the build then share one reading.
                        reading.enter_context(source.reading())
                    self.policy.choose(self._traits(source))
                except NotCondensable as refusal:
                    self.policy.take(Way.ITERATE_FULL, str(refusal))
            self._build()
        if not self._is_full:
            self.solver.stand_for(self.inner, self.unknowns.size)
            if self._matrix:
                self._matrix.assemble()
        self._changes.accept()

    def _traits(self, source: FormMatrices) -> Traits:
        layout, comm = source.layout, self._mesh.comm
        self._is_saddle_point = source.has_constraint()
        if self._is_saddle_point:
            size = self.unknowns.size - len(self._numbering.others)
            is_suited = self._suits_iteration and is_velocity_and_pressure(source)
            obstacle = "" if is_suited else NO_ITERATION
        else:
            sizes = layout.facet_size(layout.degrees.facets[: layout.facets.index_map.size_local])
            size, obstacle = int(sizes.sum()) * len(source.fields.on_facets), ""
        if self._numbering.has_shared:
            obstacle = "it has a Lagrange or a real field"
        is_dense = source.jumps > 0 and layout.degree > 2
        return Traits(comm.allreduce(size), self._is_saddle_point, is_dense, obstacle)

    def _build(self) -> None:
        with self._changes.restored():
            super()._build()

    def _condensed(self) -> CondensedSystem:
        source, numbering, held = self._source, self._numbering, self.unknowns.held
        assert source
        shared = numbering.shared(held) if numbering.has_shared else None
        condensed = CondensedSystem(source, numbering, held, self.policy, shared)
        condensed.is_approximate |= source.lacks_facet_terms
        return condensed

    def _saddle_point(self) -> Method | None:
        if not (self._source and self._is_saddle_point):
            return None
        constraint = Constraint(self._source, self._numbering, self.unknowns)
        held = self.unknowns.held[constraint.order]
        system = SaddlePointSystem(constraint.cells, held, self.policy)
        system.is_approximate = self._source.lacks_facet_terms
        self._order, self._row_scales = constraint.order, constraint.row_scales
        return system

    def _full(self) -> Method:
        if self._configured != self.policy.way:
            self._configure_full_matrix()
        self.full.assemble()
        self.full.prepare(self.policy, self._may_be_singular)
        return self.full

    @property
    def _lacks_facet_terms(self) -> bool:
        return self._source is not None and self._source.lacks_facet_terms

    @property
    def _has_full_matrix(self) -> bool:
        return self._needs_verification or self._lacks_facet_terms

    def _give_way(self, failure: WayFailed) -> None:
        policy = self.policy
        if self.way == Way.ITERATE_FULL:
            policy.take(Way.FULL, f"{policy.reason}, and GMRES has failed")
            return
        super()._give_way(failure)
        if policy.way == Way.FACTOR and self._is_saddle_point:
            # The later matrices of a nonlinear problem are no kinder.
            self._suits_iteration = False
        elif self._lacks_facet_terms and not (
            policy.is_factoring_cheap or self._needs_verification
        ):
            policy.take(Way.ITERATE_FULL, _JUMPS)

    def _refusal(self) -> Exception:
        return NotCondensable(_JUMPS) if self._lacks_facet_terms else super()._refusal()

    @functools.cached_property
    def multiply(self) -> Action:
        """The product of the form with an array, which knows of no condition."""
        return Action(as_blocks(self._a), self.unknowns, self._compiler)

    def _multiply(self, array: np.ndarray) -> np.ndarray:
        with self._changes.restored():
            return np.where(self.unknowns.fixed, 0, self.multiply(array))

    @functools.cached_property
    def _norms(self) -> FieldNorms:
        return FieldNorms(self._mesh.comm, self.unknowns.fields, self.unknowns.field_groups)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply by the matrix of the last `update`, as the context of a PETSc Python matrix."""
        fixed = self.unknowns.fixed
        y.array = np.where(fixed, x.array_r, self._multiply(np.where(fixed, 0, x.array_r)))

    def apply(self, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the last matrix, as the context of a PETSc Python preconditioner."""
        fixed = self.unknowns.fixed
        x.array = np.where(fixed, b.array_r, super().solve(np.where(fixed, 0, b.array_r)))

    def solve(
        self, load: np.ndarray, known: np.ndarray | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """Return the solution with the operator of the last `update`, as `LinearSystem` does."""
        with self.solver.reporting(self):
            return super().solve(load, known, tolerance)

    def _residual(self, load: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(self.unknowns.fixed, 0, super()._residual(load, x))

    def _solve_once(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None
    ) -> np.ndarray:
        if self._is_full:
            return self.full.solve(load, known, tolerance)
        is_saddle_point = isinstance(self.method, SaddlePointSystem)
        # Condensed cells lift the values of the CR fields, and the form has to lift the others.
        others = self._order if is_saddle_point else self._numbering.others
        if known is not None and parallel.anywhere(self._mesh.comm, known[others].any()):
            values = self.unknowns.zeros()
            values[others] = known[others]
            load = load - self._multiply(values)
        if is_saddle_point:
            solution = self.unknowns.zeros()
            solution[others] = self.method.solve(load[others] / self._row_scales, None, tolerance)
        else:
            solution = self.method.solve(load, known, tolerance)
        held = others[self.unknowns.held[others]]
        solution[held] = 0 if known is None else known[held]
        return solution
