"""The linear system of a problem's form: its operator and solver, kept until the data changes."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.changes import ChangeTracker, arrays_of
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.inverses.assembled import full_options
from dolfinx_cr.engine.norms import Map
from dolfinx_cr.engine.options import Settings
from dolfinx_cr.engine.solve.plan import BY_OPTIONS
from dolfinx_cr.engine.solve.solver import Solver
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import is_zero
from dolfinx_cr.mesh import geometry
from dolfinx_cr.problems.ksp import BY_SCRIPT, ScriptKSP
from dolfinx_cr.problems.operator import FormOperator, as_blocks, space_of
from dolfinx_cr.spaces.slip import Slip


class FormSystem:
    """Solves with a bilinear form, or with a nested list of them, as it was at the last `update`.

    Attributes:
        unknowns: The layout of its arrays, with the conditions.
        settings: Those of the problem.
        operator: The form.
        solver: The solver of the present matrix.
        ksp: The KSP that scripts get.
        is_handed_over: Whether that is an ordinary KSP on the full matrix, as in DOLFINx.
    """

    def __init__(
        self,
        a: Any,
        bcs: list[fem.DirichletBC],
        settings: Settings,
        compiler: Compiler,
        P: Any = None,
        kind: Any = None,
    ) -> None:
        """Compile the form. `P` and `kind` are those of DOLFINx. Nothing is assembled yet."""
        petsc.require_petsc_precision(settings.mesh)
        self.unknowns = Unknowns([space_of(row) for row in as_blocks(a)], bcs)
        self._compiler, self._kind, options = compiler, kind, settings.options
        self._changes, self._is_shown = ChangeTracker(settings.mesh.comm), False
        self.ksp, self.is_handed_over = ScriptKSP(), False
        self.ksp.attach(self, settings)
        self.settings = settings
        # As in DOLFINx, these arguments and options are meant for the full matrix.
        is_krylov = options.get("ksp_type", "preonly") != "preonly"
        is_meant = "pc_type" in options or (is_krylov and settings.method == "auto")
        self._why_full = "P or kind is given" if P is not None or kind else BY_OPTIONS * is_meant
        self.set_forms(a, P)
        is_direct = not is_krylov and options.get("pc_type", "lu") in ("lu", "cholesky")
        if P is not None or (self._why_full and not is_direct):
            self.hand_over(self._why_full)

    def set_forms(self, a: Any, P: Any = None) -> None:
        """Take new forms on the same spaces. The full matrix passes its null spaces on."""
        earlier = self.operator.full.A if self.is_handed_over else None
        full = {"P": P, "kind": self._kind, "prefix": self.settings.prefix}
        self.operator: FormOperator = FormOperator(
            a, self.unknowns, self._compiler, self._why_full, **full
        )
        forms = [form for whole in (a, P) for row in as_blocks(whole) for form in row]
        self._arrays = arrays_of(form for form in forms if not is_zero(form))
        self._changes.forget()
        if earlier:
            self.operator.full.ksp = self.ksp
            self.ksp.setOperators(*self.operator.full.matrices)
            for kind in "NullSpace", "TransposeNullSpace", "NearNullSpace":
                if space := getattr(earlier, f"get{kind}")():
                    getattr(self.operator.full.A, f"set{kind}")(space)
        self._plan()

    def set_conditions(self, bcs: list[fem.DirichletBC]) -> None:
        """Take the present conditions."""
        if list(map(id, bcs)) == list(map(id, self.unknowns.bcs)):
            return
        if any(isinstance(bc, Slip) for bc in [*bcs, *self.unknowns.bcs]):
            raise ValueError(
                "The conditions have changed, but the terms of a slip wall are part of the form. "
                "Make a new problem."
            )
        self.unknowns = self.operator.unknowns = Unknowns(self.unknowns.spaces, bcs)
        self._changes.forget()

    def _plan(self, **named: Any) -> None:
        options = {**self.settings.options, **self.ksp.tolerances}
        monitor = None if self.is_handed_over else petsc.weak_callback(self.ksp.after_step)
        self.solver = Solver(
            self.operator, self.settings._replace(options=options, monitor=monitor), **named
        )

    def matrix(self) -> PETSc.Mat:
        """Return the full matrix for a script. From now on each `update` assembles it."""
        full, self._is_shown = self.operator.full, True
        if self._changes.has_accepted and not full.is_current:
            with self._changes.restored():
                full.assemble(self.unknowns)
        return full.matrices[0]

    def hand_over(self, reason: str) -> None:
        """Make the script's KSP an ordinary one on the full matrix, for good."""
        if self.is_handed_over:
            return
        self.is_handed_over, matrix, full = True, self.matrix(), self.operator.full
        self._why_full = self.operator.why_full = reason
        if self.ksp.shell and (null_space := self.ksp.shell.getNullSpace()):
            matrix.setNullSpace(null_space)
        self._plan()
        options = full_options(self.solver.settings, matrix.getSize()[0])
        PETSc.KSP.setType(self.ksp, PETSc.KSP.Type.GMRES)  # These two are PETSc's defaults.
        self.ksp.getPC().setType("bjacobi" if matrix.comm.size > 1 else "ilu")
        full.ksp = self.ksp.configure(matrix, self.settings.prefix, options, P=full.matrices[1])

    def follow_script(self, needs_matrix: bool = False) -> None:
        """Hand the KSP over if a script has changed the matrix, or needs one that is not there."""
        full, shell = self.operator.full, self.ksp.shell
        is_needed = shell.getNullSpace() if shell else needs_matrix
        if is_needed or full.is_altered or full.has_null_space:
            self.hand_over(BY_SCRIPT)
        if not self.ksp.tolerances.items() <= self.solver.settings.options.items():
            self._plan()

    def update(self, failures: dict[str, str] | None = None, is_near: bool = False) -> None:
        """Take the present data, and make a new solver if anything in the form has changed.

        `failures` is that of `Solver`. With `is_near`, the present factors may serve again.
        """
        self.follow_script()
        full = self.operator.full
        is_near &= self._changes.has_accepted and not self.is_handed_over
        if self._changes.have_changed([*self._arrays, full.has_null_space]) or full.is_altered:
            self._plan(failures=failures, earlier=self.solver if is_near else None)
            petsc.collect_garbage(self.settings.mesh)
            if not self.operator.why_full:
                geometry.require_volume(self.settings.mesh)
            full.is_current = False
            if not self.is_handed_over:
                self.ksp.take_matrix(self.unknowns.size)
            if self._is_shown:
                full.assemble(self.unknowns)
            self._changes.accept()

    def apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the product with the matrix, as `Operator.apply` does."""
        with self._changes.restored():
            return self.operator.apply(x, transposed)

    def lifted(self, known: np.ndarray) -> np.ndarray:
        """Return the product with Dirichlet values, as `Solver.lifted` does."""
        with self._changes.restored():
            return self.solver.lifted(known)

    def estimate(self, residual: np.ndarray) -> np.ndarray:
        """Return a correction that shows the size of an error, as `Solver.estimate` does."""
        with self._changes.restored():
            return self.solver.estimate(residual)

    def solve(
        self, load: np.ndarray, guess: Any = 0, residual: Map | None = None, **named: Any
    ) -> np.ndarray:
        """Return the solution as `Solver.solve` does. A script's KSP may start from the guess."""
        if residual:
            named["residual"] = lambda x: np.where(self.unknowns.fixed, 0, residual(x))
        with self._changes.restored():
            if self.is_handed_over:
                if "ksp_type" not in self.settings.options:
                    self.ksp.iterate_unless_factored()
                self.solver.prepare().core.guess = np.where(self.unknowns.fixed, 0, guess)
            return self.solver.solve(np.where(self.unknowns.fixed, 0, load), **named)
