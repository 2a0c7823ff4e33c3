"""Linear problems given as UFL forms."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options, chosen_options, unique_prefix
from dolfinx_cr.engine.solve.form_system import FormSystem, as_blocks, space_of
from dolfinx_cr.engine.solver import Strategy
from dolfinx_cr.engine.vectors import Loads, compilable, compile_forms
from dolfinx_cr.forms.form_lists import by_row, with_data_in_load
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.forces import Forces
from dolfinx_cr.problems.user_forms import UserForms
from dolfinx_cr.spaces.conditions import as_list, live_list, update_all


def create_vector(system: FormSystem, is_blocked: bool, name: str) -> PETSc.Vec:
    """Return a vector of the kind that DOLFINx pairs with the matrix of a system."""
    spaces, kind = system.unknowns.spaces, None
    if is_blocked:
        kind = "nest" if system.is_nested else "mpi"
    vector = dolfinx.fem.petsc.create_vector(spaces if is_blocked else spaces[0], kind=kind)
    petsc.collect_later(vector.comm, spaces[0])
    vector.setOptionsPrefix(f"{system.prefix}{name}_")
    return vector


def field_names(functions: Sequence[fem.Function]) -> list[str]:
    """Return the names that DOLFINx gives the blocks of a field-split preconditioner."""
    return [f"{u.name}_{i}" if u.name != "f" else str(i) for i, u in enumerate(functions)]


class LinearProblem(dolfinx.fem.petsc.LinearProblem):
    """The linear problem a(u, v) = L(v) for all v, with a fast solver for CR spaces.

    It is a subclass of DOLFINx's `LinearProblem`, and takes the same arguments. It adds to the
    forms whatever `stabilized` would for its conditions, so you need not call that.

    Where it can, it first eliminates the unknowns inside each cell, which is called static
    condensation. It then iterates on the unknowns of the facets, or factors their matrix, and keeps
    that work for the next solve unless something in `a` has changed.

    Each solve evaluates the Dirichlet data again, and a solve that fails raises `SolverError`. The
    conditions of `constraints` are added for you.

    The attributes `A` and `b` hold the full system, before condensation. They are assembled when
    you first ask for them, which all ranks must do together. If you take `A` or `solver` before the
    first solve, the problem solves that full system, so that your changes to them count.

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
        comm, prefix = spaces[0].mesh.comm, petsc_options_prefix
        prefix = unique_prefix(comm, "linear") if prefix is None else prefix
        self._compiler = compiler_settings(**kwargs)
        self._system = system = FormSystem(
            a,
            list(self.bcs),
            prefix,
            chosen_options(comm, prefix, petsc_options),
            self._compiler,
            preference="try_iteration" if preconditioner else "auto",
            P=P,
            kind=kind,
        )
        self._functions = [fem.Function(V) for V in spaces] if u is None else u
        self._functions = self._functions if isinstance(self._functions, Sequence) else [u]
        self._u = self._functions if self._is_blocked else self._functions[0]
        self._take(a, L)
        self._x = create_vector(system, self._is_blocked, "x")
        self._b: PETSc.Vec | None = None
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def _completed(self) -> tuple[Any, Any, Any]:
        """Return a, L and P with the terms for the present conditions and data."""
        a, L = with_data_in_load(*self._given[0].complete(self.bcs))
        P = self._given[1].complete(self.bcs)[0]
        return a, L, P and with_data_in_load(P, [])[0]

    def _take(self, a: Any, L: Any) -> None:
        """Compile the load, for a system that has the bilinear form."""
        system, loads = self._system, L if self._is_blocked else [L]
        self._forms = list(map(compilable, loads, system.unknowns.spaces))
        self._loads = Loads(self._forms, system.unknowns, self._compiler)
        self._forces = Forces(by_row(a, loads), self._functions, self._compiler)
        self.__dict__.pop("L", None)
        if self._is_blocked:
            system.name_fields(field_names(self._functions))

    def __del__(self) -> None:
        # DOLFINx destroys the solver here. MUMPS communicates when that happens, which fails if
        # Python collects the problem at different times on different ranks.
        pass

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the last solve went, and why."""
        return self._system.strategy

    @property
    def is_condensed(self) -> bool:
        """Whether the unknowns inside the cells are eliminated before the solve."""
        return self.strategy.is_condensed

    def solve(self) -> Any:
        """Solve for the present data, and return the solution, a `Function` or a list of them."""
        system = self._system
        self._forces.forget()
        system.set_conditions(as_list(self.bcs))
        if any(forms.are_outdated(self.bcs) for forms in self._given):
            a, L, P = self._completed()
            system.set_forms(a, P)
            self._take(a, L)
        update_all(self.bcs)
        self._latest = self._loads.assemble(), system.unknowns.known()
        system.update()
        if not system.strategy.is_condensed:
            system.full.set_guess(self._x.array_r)
        solution = system.solve(*self._latest)
        if self._b is not None or not system.strategy.is_condensed:
            self._fill_b()
        system.unknowns.assign(solution, self._functions)
        dolfinx.fem.petsc.assign(self._u, self._x)
        self._forces.record(system.unknowns)
        return self._u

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

    def _fill_b(self) -> None:
        if self._b is None:
            self._b = create_vector(self._system, self._is_blocked, "b")
        if self._latest:
            self._b.array = self._system.right_hand_side(*self._latest)

    def _take_over(self) -> None:
        if self._latest is None:
            self._system.hand_over("the script took the solver or the matrix before solving")
            if self._is_blocked:
                self._system.name_fields(field_names(self._functions))

    @property
    def solver(self) -> PETSc.KSP:
        """PETSc's linear solver, a KSP whose operator is the matrix of the whole form."""
        self._take_over()
        return self._system.solver

    @property
    def A(self) -> PETSc.Mat:
        """The full matrix of the last solve."""
        self._take_over()
        return self._system.assembled().A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the preconditioning form `P`, or None if there is none."""
        return self._system.full.P if self._system.has_preconditioner else None

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side that belongs to `A`."""
        if self._b is None:
            self._fill_b()
        return self._b

    @property
    def a(self) -> Any:
        """The bilinear form, compiled by DOLFINx."""
        return self._system.assembled().a

    @property
    def preconditioner(self) -> Any:
        """The preconditioning form `P` as DOLFINx compiles it, or None if there is none."""
        return self._system.full.preconditioner if self._system.has_preconditioner else None

    @functools.cached_property
    def L(self) -> Any:
        """The linear form, compiled by DOLFINx."""
        return compile_forms(self._forms if self._is_blocked else self._forms[0], self._compiler)
