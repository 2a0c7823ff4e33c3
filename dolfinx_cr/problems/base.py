"""What `LinearProblem` and `NonlinearProblem` share."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine.changes import arrays_of
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.solve.plan import Strategy
from dolfinx_cr.engine.vectors import compilable, compile_alone
from dolfinx_cr.forms.form_lists import Row, at_solution, forms_in
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.dual import Dual
from dolfinx_cr.problems.forces import Forces, FormBalance
from dolfinx_cr.problems.system import FormSystem


class FormProblem:
    """A problem that is given by forms, with a `FormSystem` for its matrix or its Jacobian."""

    _system: FormSystem
    _compiler: Compiler
    _functions: list[fem.Function]
    _is_blocked: bool

    def __del__(self) -> None:
        # DOLFINx destroys the solver here. MUMPS communicates when that happens, which fails if
        # Python collects the problem at different times on different ranks.
        pass

    def _take(self, linear_forms: Sequence[ufl.Form], residual: Sequence[Row]) -> None:
        """Take the forms that go with the system's present one, and the rows of the residual."""
        self._forms = list(map(compilable, linear_forms, self._system.unknowns.spaces))
        self._arrays = [*arrays_of(forms_in(residual)), *(w.x.array for w in self._functions)]
        self._residual_rows, self._spaces = residual, self._system.unknowns.spaces
        self._forces = Forces(self._system.unknowns.comm)
        balance = functools.partial(FormBalance, residual, self._functions, self._compiler)
        self._balance = functools.lru_cache(1)(balance)
        self._compiled: dict[bool, Any] = {}

    def _record(self) -> None:
        """Keep the solution and its data for `force`."""
        self._forces.record(self._arrays, functools.partial(self._balance, self._system.unknowns))

    def _dual(self, solution: Any) -> Dual:
        """Return the `Dual` of the last solve."""
        unknowns = self._system.unknowns

        def solve(loads: Sequence[np.ndarray]) -> list[fem.Function]:
            duals = [fem.Function(V, dtype=PETSc.ScalarType) for V in unknowns.spaces]
            load = np.where(unknowns.fixed, 0, unknowns.join(loads))
            unknowns.assign(self._system.solver.dual(load), duals)
            return duals

        rows = [at_solution(row, self._functions) for row in self._residual_rows]
        return Dual(self._functions, rows, solve)

    def _name_fields(self) -> None:
        """Tell a field-split preconditioner the blocks of a nested matrix, by DOLFINx's names."""
        matrix = self._system.operator.full.A
        if self._system.is_handed_over and matrix and matrix.getType() == PETSc.Mat.Type.NEST:
            names = [
                f"{u.name}_{i}" if u.name != "f" else str(i) for i, u in enumerate(self._functions)
            ]
            self._system.ksp.getPC().setFieldSplitIS(
                *zip(names, matrix.getNestISs()[0], strict=True)
            )

    def _form(self, is_bilinear: bool) -> Any:
        """Return the bilinear or the linear form as DOLFINx compiles it. One rank may ask alone."""
        linear = self._forms if self._is_blocked else self._forms[0]
        if is_bilinear not in self._compiled:
            form = self._system.operator.a if is_bilinear else linear
            self._compiled[is_bilinear] = compile_alone(form, self._compiler)
        return self._compiled[is_bilinear]

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the last linear system was solved, and why."""
        return self._system.solver.strategy

    def force(self, facets: FacetChoice, space: fem.FunctionSpace | None = None) -> Any:
        """Return the force of a solid on a support, or the heat that leaves through a wall.

        In general it is -∫ flux · n over the facets, for the last solution and its data. The flux
        is what multiplies the gradient of the test function in your form, such as the stress. The
        value comes from the residual, so over the whole boundary it balances the load to round-off.

        Args:
            facets: Facets of the boundary, or facets inside the domain that have Dirichlet data.
                They are chosen as for `dirichletbc`.
            space: One of the problem's spaces or a `.sub(i)` of one, to get that part alone.

        Returns:
            A number or an array with the shape of the field, the same on all ranks. A block system
            gives a list of them. H(div) and H(curl) fields give NaN.
        """
        return self._forces(facets, space, self._is_blocked)

    @property
    def A(self) -> PETSc.Mat:
        """The full matrix of the last linear solve. All ranks must ask for it the first time."""
        return self._system.matrix()

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the preconditioning form `P`, or None if there is none."""
        return self._system.operator.full.matrices[1] if self._system.is_handed_over else None

    @property
    def preconditioner(self) -> Any:
        """The preconditioning form `P` as DOLFINx compiles it, or None if there is none."""
        return self._system.operator.full.forms[1] if self._system.is_handed_over else None
