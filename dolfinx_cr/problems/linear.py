"""Linear problems given as UFL forms."""

import warnings
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.low_order import LowOrder
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.conditions import (
    FOREIGN_CONDITION,
    DirichletBC,
    as_list,
    constraints,
    update_all,
)
from dolfinx_cr.spaces.data import COMPILER_OPTIONS
from dolfinx_cr.spaces.layout import Layout


class LinearProblem(dolfinx.fem.petsc.LinearProblem):
    """DOLFINx's `LinearProblem`, with defaults that suit CR spaces.

    It solves directly unless told otherwise, raises `SolverError` when the solver fails, evaluates
    Dirichlet data again at each solve, and holds inactive and redundant unknowns at zero.

    Args:
        a: The bilinear form, or a nested list of them.
        L: The linear form, or a list of them.
        petsc_options_prefix: By default a prefix that no other problem has.
        bcs: Dirichlet conditions, ours or DOLFINx's.
        petsc_options: Options of the KSP.
        preconditioner: "low_order" solves a symmetric positive definite problem by CG, with
            continuous linear functions as coarse space. If that stalls and there are no
            `petsc_options`, a direct solver takes over.
        **kwargs: `u`, `P`, `kind`, `form_compiler_options`, `jit_options` and `entity_maps`, as
            in DOLFINx.
    """

    def __init__(
        self,
        a: ufl.Form | Sequence[Sequence[ufl.Form]],
        L: ufl.Form | Sequence[ufl.Form],
        *,
        petsc_options_prefix: str | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options: petsc.Options | None = None,
        preconditioner: str | None = None,
        **kwargs: Any,
    ) -> None:
        is_blocked = isinstance(a, Sequence)
        if preconditioner not in (None, "low_order"):
            raise ValueError(f"preconditioner must be 'low_order' or None, got {preconditioner!r}.")
        if preconditioner and (is_blocked or kwargs.get("P") or kwargs.get("kind")):
            raise ValueError("preconditioner='low_order' takes a single form, and no P or kind.")
        spaces = [_test_space(row) for row in (a if is_blocked else [[a]])]
        mesh = spaces[0].mesh
        petsc.require_petsc_precision(mesh)
        petsc.collect_garbage(mesh)
        conditions = as_list(bcs)
        for bc in conditions:
            if not any(V._cpp_object.contains(bc.function_space) for V in spaces):
                raise ValueError(FOREIGN_CONDITION)
        for index, V in enumerate(spaces):
            _warn_of_missing_terms(a[index][index] if is_blocked else a, V, conditions)
            conditions = constraints(V, conditions)
        L = (
            list(map(compilable, [*L, *[None] * len(spaces)], spaces))
            if is_blocked
            else compilable(L, spaces[0])
        )
        kwargs["form_compiler_options"] = COMPILER_OPTIONS | (
            kwargs.get("form_compiler_options") or {}
        )
        if petsc_options_prefix is None:
            petsc_options_prefix = petsc.unique_prefix(mesh.comm, "linear")
        # Finding the exact pattern of `dS` terms takes almost as long as iterating. So DOLFINx gets
        # an empty form, and the matrix gets its room from a bound.
        is_bounded = preconditioner and not kwargs.get("entity_maps")
        first = ufl.ZeroBaseForm(a.arguments()) if is_bounded else a  # type: ignore[union-attr]
        super().__init__(
            first, L, petsc_options_prefix=petsc_options_prefix, bcs=conditions, **kwargs
        )
        if is_bounded:
            compiler = {key: kwargs.get(key) for key in ("form_compiler_options", "jit_options")}
            self._a = fem.form(a, **compiler)
            _preallocate(self.A, spaces[0])

        self._may_switch = not petsc_options
        self._low_order = LowOrder(spaces[0], conditions) if preconditioner else None
        methods = petsc_options or {}
        if self._low_order:
            size = (
                spaces[0].ufl_element().embedded_superdegree,
                mesh.topology.index_map(2).size_global,
            )
            defaults = petsc.cg_options(500, *size) | self._low_order.options
            if "pc_type" in methods:
                self._low_order = None
        elif methods.get("ksp_type", "preonly") == "preonly" and "pc_type" not in methods:
            defaults = petsc.direct_options()
        else:
            defaults = {}
        self._options = petsc.merged(defaults, petsc_options)
        self._iteration = self.solver
        with petsc.solver_errors(), petsc.options_set(petsc_options_prefix, self._options):
            self.solver.setFromOptions()

    def __del__(self) -> None:
        # DOLFINx destroys the solver here too. MUMPS communicates when that happens, which fails
        # if Python collects the problem at different times on different ranks.
        for name in ("_b", "_x"):
            if hasattr(self, name):
                getattr(self, name).destroy()

    def solve(self) -> Any:
        """Assemble, solve and return the solution, a `Function` or a list of them."""
        update_all(self.bcs)
        with (
            petsc.solver_errors(),
            petsc.options_set(self.solver.getOptionsPrefix(), self._options),
        ):
            if self._low_order:
                self._solve_iteratively(self._low_order)
            else:
                super().solve()
        petsc.require_solution(self.solver, self.b, self.x)
        return self.u

    def _solve_iteratively(self, low_order: LowOrder) -> None:
        self.A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
        self.A.assemble()
        assemble_lifted(self.b, self.L, self.a, self.bcs)
        dolfinx.fem.petsc.set_bc(self.b, self.bcs)
        self._solver = self._iteration
        self.solver.reset()
        compact = petsc.without_round_off(self.A)
        self.solver.setOperators(compact)
        low_order.attach(self.solver.getPC(), compact)
        self.solver.getPC().setFromOptions()
        self.solver.solve(self.b, self.x)
        if self._may_switch and petsc.has_stalled(self.solver):
            self._solver = petsc.solve_directly(compact, self.b, self.x, "lu")
        self.x.ghostUpdate()
        dolfinx.fem.petsc.assign(self.x, self.u)


def compilable(L: Any, V: fem.FunctionSpace) -> Any:
    """Return a linear form, or for an empty one a zero form that DOLFINx can compile."""
    is_empty = L is None or L == 0 or (isinstance(L, ufl.Form) and L.empty())
    return ufl.ZeroBaseForm((ufl.TestFunction(V),)) if is_empty else L


def assemble_lifted(rhs: PETSc.Vec, L: fem.Form, a: fem.Form, bcs: list[fem.DirichletBC]) -> None:
    """Set a ghosted vector to L less the action of a on the Dirichlet values."""
    with rhs.localForm() as local:
        local.set(0)
    dolfinx.fem.petsc.assemble_vector(rhs, L)
    dolfinx.fem.petsc.apply_lifting(rhs, [a], bcs=[bcs])
    rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


def _preallocate(matrix: PETSc.Mat, V: fem.FunctionSpace) -> None:
    """Make room in each row for the unknowns of its cells and of their neighbours."""
    dofmap, owned = V.dofmap, V.dofmap.index_map.size_local
    cells = dofmap.list[: V.mesh.topology.index_map(2).size_local]
    counts = np.bincount(cells.ravel(), minlength=parallel.local_size(dofmap.index_map))
    counts = parallel.summed(dofmap.index_map, counts)[:owned]
    shared = len(dofmap.dof_layout.entity_closure_dofs(1, 0))
    # The cells around an edge or a vertex are neighbours of each other.
    neighbours = np.where(counts == 1, 3, 2 * counts)
    room = dofmap.bs * ((counts + neighbours) * (cells.shape[1] - shared) + counts * shared)
    room = room.repeat(dofmap.bs).astype(PETSc.IntType)
    here, everywhere = matrix.getSizes()[1]
    matrix.setPreallocationNNZ((np.minimum(room, here), np.minimum(room, everywhere - here)))


def _warn_of_missing_terms(a: Any, V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> None:
    """Warn if a form is stabilized on the interior edges but not on the Dirichlet ones."""
    kinds = (
        {integral.integral_type() for integral in a.integrals()} if isinstance(a, ufl.Form) else ()
    )
    if "interior_facet" not in kinds or "exterior_facet" in kinds:
        return
    layouts = [
        Layout(bc.space) for bc in bcs if isinstance(bc, DirichletBC) and V.contains(bc.space)
    ]
    if any(layout.bubble_degree < layout.degree for layout in layouts):
        warnings.warn(
            "The form has no terms on the Dirichlet edges, so the solution loses accuracy there. "
            "Pass the conditions to stabilization too.",
            stacklevel=3,
        )


def _test_space(row: Sequence[Any]) -> fem.FunctionSpace:
    form: Any = next((entry for entry in row if entry is not None), None)
    if not hasattr(form, "arguments") or len(form.arguments()) != 2:
        raise TypeError("a must be a bilinear UFL form. Split a residual F with ufl.system(F).")
    return form.arguments()[0].ufl_function_space()
