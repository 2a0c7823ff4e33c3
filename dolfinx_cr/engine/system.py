"""The linear system of a bilinear form: condensed where it can be, and kept while it holds."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import accuracy, petsc
from dolfinx_cr.engine.acceptance import FieldNorms
from dolfinx_cr.engine.condensation import NotCondensable
from dolfinx_cr.engine.condensed_system import CondensedSystem
from dolfinx_cr.engine.edge_solver import Preference
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.form_matrices import FormMatrices
from dolfinx_cr.engine.full_matrix import FullMatrix
from dolfinx_cr.engine.inputs import Inputs, arrays_of
from dolfinx_cr.engine.numbering import Numbering
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solver import Solver, Strategy
from dolfinx_cr.engine.stacking import Stacking
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Action, is_zero
from dolfinx_cr.mesh import geometry

#: The backward error of a field above which the condensed solution of several fields is refused.
_BACKWARD_ERROR = 1e-9


def as_blocks(a: Any) -> list[list[Any]]:
    """Return a bilinear form, or a nested list of them, as a nested list."""
    return [list(row) for row in a] if isinstance(a, Sequence) else [[a]]


def space_of(row: Sequence[Any]) -> fem.FunctionSpace:
    """Return the space of the test function of a row of bilinear forms."""
    form: Any = next((entry for entry in row if entry is not None), None)
    if not hasattr(form, "arguments") or len(form.arguments()) != 2:
        raise TypeError("a must be a bilinear UFL form. Split a residual F with ufl.system(F).")
    return form.arguments()[0].ufl_function_space()


class System:
    """Solves with a bilinear form, or with a nested list of them, under Dirichlet conditions.

    Attributes:
        unknowns: The layout of its arrays.
        prefix: That of its options.
        is_as_given: Whether a script has the KSP, whose operator is then the full matrix itself.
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
        self._inputs = Inputs(self._mesh.comm)
        self._source: FormMatrices | None = None
        self._condensed: CondensedSystem | None = None
        self._full: FullMatrix | None = None
        self._reason, self._is_full, self.is_as_given = "", False, False
        self._types: dict[str, str] = {}
        is_krylov = options.get("ksp_type", "preonly") != "preonly"
        self._order: np.ndarray | slice = slice(None)
        if P is not None or kind is not None:
            self.use_full_matrix("P or kind is given")
        elif "pc_type" in options or (is_krylov and preference == "auto"):
            self.use_full_matrix("the options say so")
        else:
            try:
                V = self.unknowns.spaces[0]
                if isinstance(a, Sequence) or V.ufl_element().is_mixed:
                    stacking = Stacking(as_blocks(a), self.unknowns)
                    a, V, self._order = stacking.form, stacking.space, stacking.order
                self._source = FormMatrices(a, V, compiler)
                self._numbering = Numbering(self._source.layout, self._source.groups)
            except NotCondensable as refusal:
                self.use_full_matrix(str(refusal))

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
            with self._inputs.restored():
                self.full.assemble()
        return self.full

    def right_hand_side(self, load: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the vector that belongs to the full matrix of the last `update`."""
        with self._inputs.restored():
            return self.assembled().lifted(load, known) + known

    def use_full_matrix(self, reason: str, solver: Solver | None = None) -> None:
        """Solve with the full matrix: with the KSP of a script on that very matrix, if given."""
        self._reason, self.is_as_given = reason, solver is not None
        options = dict(self._options)
        if solver and (types := self._types_changed()):
            options = {**options, **types}
        elif self._preference in ("iterate", "definite") and "ksp_type" in options:
            options.setdefault("pc_type", "lu")
        if self._condensed:
            self._condensed.edges.release()
        if solver:
            solver.reset()
            solver.setNormType(PETSc.KSP.NormType.DEFAULT)
            solver.intercept(None)
        self.full.configure(
            options, solver if solver is not None else Solver(), self.is_as_given, self._is_definite
        )
        self._is_full, self._condensed = True, None
        self._types = self._present_types()
        self._inputs.forget()

    def _present_types(self) -> dict[str, str]:
        return {"ksp_type": self.solver.getType(), "pc_type": self.solver.getPC().getType()}

    def _types_changed(self) -> dict[str, str]:
        """Return the types of the KSP and its PC if a script has changed one."""
        types = self._present_types()
        return (
            {}
            if types == self._types
            else types | {"pc_type": types["pc_type"].replace("python", "lu")}
        )

    def hand_over(self, reason: str) -> None:
        """Leave the KSP to a script from now on, with the full matrix as its operator."""
        if not self.is_as_given:
            self.assembled()
            self.use_full_matrix(reason, self.solver if self.has_solver else Solver())

    def name_fields(self, names: list[str]) -> None:
        """Tell a field-split preconditioner the blocks, if there is a full matrix."""
        if self._is_full:
            self.full.name_fields(names)

    @property
    def is_nested(self) -> bool:
        """Whether the full matrix is a nested one."""
        return self._kind is not None and self.full.A.getType() == PETSc.Mat.Type.NEST

    @property
    def has_solver(self) -> bool:
        """Whether there is a KSP yet."""
        return self._is_full or self._condensed is not None

    @property
    def has_operator(self) -> bool:
        """Whether `update` has built one."""
        return self._inputs.has_accepted

    @property
    def is_altered(self) -> bool:
        """Whether a script has changed the KSP, or given the matrix a null space."""
        has_null_space = self._full is not None and self._full.has_null_space
        return has_null_space or (self.has_solver and bool(self._types_changed()))

    @property
    def has_other_matrix(self) -> bool:
        """Whether a script has changed the entries of the full matrix."""
        return self._full is not None and not self._full.is_assembled

    @property
    def solver(self) -> Solver:
        """The KSP in use. On the condensed way there is none before the first `update`."""
        return self._condensed.edges.solver if self._condensed else self.full.solver

    @property
    def strategy(self) -> Strategy:
        """The way of the last solve, or before one the way that it will try first."""
        if self._condensed:
            return self._condensed.edges.strategy
        if self._is_full:
            return Strategy(False, self.solver.getType() != "preonly", self._reason)
        return Strategy(True, self._preference != "factor", "nothing has been solved yet")

    def set_conditions(self, bcs: list[fem.DirichletBC]) -> bool:
        """Take the present conditions, and return whether they are others than before."""
        if list(map(id, bcs)) == list(map(id, self.unknowns.bcs)):
            return False
        self.unknowns = Unknowns(self.unknowns.spaces, bcs)
        if self._full:
            self._full.hold(self.unknowns)
        self._inputs.forget()
        return True

    def update(self) -> None:
        """Build the operator from the present data, unless nothing in the form has changed."""
        is_stale = self._is_full and not self.full.is_assembled
        if not self._inputs.have_changed(self._arrays) and not is_stale:
            return
        self._condensed = None
        self._is_verified = isinstance(self._order, slice)
        petsc.collect_garbage(self._mesh)
        if self._source and not self._is_full:
            geometry.require_area(self._mesh)
            settings = self.unknowns.held[self._order], self.prefix, self._options, self._preference
            try:
                self._condensed = CondensedSystem(self._source, self._numbering, *settings)
            except NotCondensable as refusal:
                self._source = None
                self.use_full_matrix(str(refusal))
        if self._full:
            self._full.assemble()
        if self._is_full:
            self.full.prepare(self._may_be_singular)
        if not self.is_as_given:
            self._types = self._present_types()
        self._inputs.accept()

    @functools.cached_property
    def multiply(self) -> Action:
        """The product of the form with an array, which knows of no condition."""
        return Action(as_blocks(self._a), self.unknowns, self._compiler)

    def _solve_once(self, load: np.ndarray, known: np.ndarray | None, tolerance: Any) -> np.ndarray:
        try:
            if not self._condensed:
                return self.full.solve(load, known)
            solution, order = np.empty_like(load), self._order
            values = None if known is None else known[order]
            solution[order] = self._condensed.solve(load[order], values, tolerance)
            return solution
        finally:
            self._types = self._present_types()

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
        solution = self._solve_once(load, known, tolerance)
        is_loose = tolerance is not None or (
            self.strategy.is_iterative and "ksp_rtol" in self._options
        )
        if is_loose:
            return solution
        if self._condensed and not self._is_verified and not self._verify(load, solution):
            with self._inputs.restored():
                self._source = None
                self.use_full_matrix("round-off spoils the elimination in its cells")
                self.update()
            return self.solve(load, known)
        if not (self._condensed or self.full).is_doubtful:
            return solution

        def solve(residual: np.ndarray) -> np.ndarray:
            return self._solve_once(residual, None, accuracy.CORRECTION_TOLERANCE)

        with accuracy.counted_once(self.solver), self._inputs.restored():
            return accuracy.refined(self._mesh.comm, solution, load, self.multiply, solve)

    def _verify(self, load: np.ndarray, solution: np.ndarray) -> bool:
        """Return whether a solution of several fields has a small backward error in each.

        Cells are eliminated without pivoting, which the units of the fields may make unsafe. The
        first solution of an operator that is not zero shows that.
        """
        norms, is_free = FieldNorms(self._mesh.comm, self.unknowns.fields), ~self.unknowns.fixed
        with self._inputs.restored():
            residuals = norms((load - self.multiply(solution)) * is_free)
            terms = norms.of_terms(lambda array: self.multiply(array) * is_free, solution)
        self._is_verified = bool(terms.all())
        # An iteration stops at a backward error that grows with its tolerance.
        limit = max(_BACKWARD_ERROR, 1e3 * self.solver.rtol * self.strategy.is_iterative)
        return bool((residuals <= limit * terms).all())
