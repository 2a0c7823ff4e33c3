"""Linear problems given as UFL forms."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine import interrupts, petsc
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options, settings_of
from dolfinx_cr.engine.vectors import compilable, residual_map
from dolfinx_cr.forms.form_lists import by_row, forms_in, with_data_in_load
from dolfinx_cr.forms.measures import has_springs
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.base import FormProblem
from dolfinx_cr.problems.operator import as_blocks, space_of
from dolfinx_cr.problems.step_loads import StepLoads
from dolfinx_cr.problems.system import FormSystem
from dolfinx_cr.problems.user_forms import UserForms, renew
from dolfinx_cr.spaces.conditions import as_list, live_list, update_all


class LinearProblem(FormProblem, dolfinx.fem.petsc.LinearProblem):
    """The linear problem a(u, v) = L(v) for all v, with a fast solver for CR spaces.

    It is a subclass of DOLFINx's `LinearProblem`, and takes the same arguments. It adds to the
    forms whatever `stabilized` would for its conditions, so you need not call that.

    Where it can, it first eliminates the unknowns inside each cell, which is called static
    condensation. It then iterates on the unknowns of the facets, or factors their matrix, and keeps
    that work for the next solve unless something in `a` has changed.

    Each solve evaluates the Dirichlet data again, and a solve that fails raises `SolverError`. The
    conditions of `constraints` are added for you.

    The attributes `A` and `b` hold the full system, before condensation. They are assembled when
    you first ask for them, which all ranks must do together. If you take `A` before the first
    solve, or change `solver` beyond its monitors and tolerances, the problem solves that full
    system, so that your changes count.

    Args:
        a: The bilinear form, or a nested list of them for a block system.
        L: The linear form, or a list of them.
        petsc_options_prefix: The prefix of the problem's options in PETSc's database. By default it
            gets one that no other problem has.
        bcs: Dirichlet conditions, ours or DOLFINx's, and conditions from `slip`.
        petsc_options: Options of PETSc's linear solver, the KSP. With a `pc_type`, or a Krylov
            method as `ksp_type`, the full system is solved as in DOLFINx.
        preconditioner: None, or "low_order". That is the two-level preconditioner that large
            problems get by default: it smooths on the facets, and corrects with linear elements.
            Name it to iterate on a small problem too, or to keep it with a `ksp_type` of your own.
        **kwargs: `u`, `P`, `kind`, `form_compiler_options`, `jit_options` and `entity_maps`, as in
            DOLFINx.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 3)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
        F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - ufl.inner(1.0, v) * ufl.dx
        problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs)
        uh = problem.solve()
        heat_loss = problem.force(lambda x: np.full(x.shape[1], True))
        print(f"{cr.errornorm(0, uh):.4f} {heat_loss:.4f}")  # 0.0413 1.0000
    """

    def __init__(
        self,
        a: ufl.Form | Sequence[Sequence[ufl.Form]],
        L: ufl.Form | Sequence[ufl.Form],
        *,
        petsc_options_prefix: str | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options: Options | None = None,
        preconditioner: str | None = None,
        **kwargs: Any,
    ) -> None:
        self._is_blocked = isinstance(a, Sequence)
        u, P, kind = (kwargs.pop(name, None) for name in ("u", "P", "kind"))
        if preconditioner not in (None, "low_order"):
            raise ValueError(f"preconditioner must be 'low_order' or None, got {preconditioner!r}.")
        if preconditioner and (self._is_blocked or P or kind):
            raise ValueError("preconditioner='low_order' takes a single form, and no P or kind.")
        spaces, self.bcs = list(map(space_of, as_blocks(a))), live_list(bcs)
        L = [*L, *[None] * (len(spaces) - len(L))] if self._is_blocked else L
        loads = L if isinstance(L, list) else [L]
        if any(len(form.arguments()) != 1 for form in map(compilable, loads, spaces)):
            raise TypeError("L must be a linear UFL form. Split a residual F with ufl.system(F).")
        self._given = UserForms(a, loads=L), UserForms(P)
        a, L, P = self._completed()
        method, self._compiler = preconditioner or "auto", compiler_settings(**kwargs)
        settings = settings_of(
            spaces[0].mesh, "linear", petsc_options, petsc_options_prefix, method=method
        )
        self._system = FormSystem(a, list(self.bcs), settings, self._compiler, P, kind)
        u = [fem.Function(V) for V in spaces] if u is None else u
        self._functions = list(u) if isinstance(u, Sequence) else [u]
        self._u = self._functions if self._is_blocked else self._functions[0]
        self._take_forms(a, L)
        self._name_fields()
        is_nested = kind == "nest" or isinstance(kind, list | tuple)
        kind = ("nest" if is_nested else "mpi") if self._is_blocked else None
        self._x, self._b = (
            dolfinx.fem.petsc.create_vector(spaces if self._is_blocked else spaces[0], kind=kind)
            for _ in range(2)
        )
        for vector, name in (self._x, "x_"), (self._b, "b_"):
            petsc.collect_later(vector.comm, spaces[0])
            vector.setOptionsPrefix(settings.prefix + name)
        #: The last load and Dirichlet values, until `b` is filled from them.
        self._latest: tuple[np.ndarray, np.ndarray | None] | None = None
        self._shows_b = False

    def _completed(self) -> tuple[Any, Any, Any]:
        """Return a, L and P with the terms for the present conditions and data."""
        a, L = with_data_in_load(*self._given[0].complete(self.bcs))
        P = self._given[1].complete(self.bcs)[0]
        return a, L, P and with_data_in_load(P, [])[0]

    def _take_forms(self, a: Any, L: Any) -> None:
        """Compile the load, for a system that has the bilinear form."""
        loads = L if self._is_blocked else [L]
        self._take(loads, rows := by_row(a, loads))
        self._residual = None
        if all(any(map(has_springs, forms_in(side))) for side in (a, L)):
            self._residual = residual_map(rows, self._system.unknowns, self._compiler)
        self._loads = StepLoads(self._forms, self._system.unknowns, self._compiler)

    def _compile_again(self) -> None:
        a, L, P = self._completed()
        self._system.set_forms(a, P)
        self._take_forms(a, L)

    @property
    def is_condensed(self) -> bool:
        """Whether the unknowns inside the cells are eliminated before the solve."""
        return self.strategy.is_condensed

    @interrupts.delayed()
    def solve(self) -> Any:
        """Solve for the present data, and return the solution, a `Function` or a list of them."""
        system = self._system
        self._forces.forget()
        system.set_conditions(as_list(self.bcs))
        renew(self._given, self.bcs, self._compile_again)
        update_all(self.bcs)
        self._latest = load, known = self._loads.assemble(), system.unknowns.known_unless_zero()
        system.update()
        solution = system.solve(load, self._x.array_r, x0=known, residual=self._residual)
        system.unknowns.assign(solution, self._functions)
        dolfinx.fem.petsc.assign(self._u, self._x)
        if parallel.anywhere(system.unknowns.comm, self._shows_b) or not self.is_condensed:
            self._fill_b()
        self._record()
        return self._u

    def _fill_b(self) -> None:
        if self._latest:
            (load, known), self._latest = self._latest, None
            load = np.where(self._system.unknowns.fixed, 0, load)
            self._b.array = load if known is None else load - self._system.lifted(known) + known

    @property
    def solver(self) -> PETSc.KSP:
        """PETSc's linear solver, a KSP whose operator is the matrix of the whole form."""
        return self._system.ksp

    @property
    def A(self) -> PETSc.Mat:
        """The full matrix of the last solve. All ranks must ask for it the first time."""
        if not self._system.ksp.shell:
            self._system.hand_over("the script took the matrix before solving")
        return self._system.matrix()

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side that belongs to `A`."""
        self._shows_b = True
        self._fill_b()
        return self._b

    @property
    def a(self) -> Any:
        """The bilinear form, compiled by DOLFINx."""
        return self._form(is_bilinear=True)

    @property
    def L(self) -> Any:
        """The linear form, compiled by DOLFINx."""
        return self._form(is_bilinear=False)
