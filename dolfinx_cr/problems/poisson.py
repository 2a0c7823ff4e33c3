"""The Poisson problem, with diffusivity and reaction."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import interrupts, petsc
from dolfinx_cr.engine.changes import ChangeTracker
from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.operator import Operator
from dolfinx_cr.engine.options import Options, settings_of
from dolfinx_cr.engine.solve.plan import Strategy
from dolfinx_cr.engine.solve.solver import Solver
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.dual import Dual
from dolfinx_cr.problems.floating import Constants
from dolfinx_cr.problems.forces import Forces, FormBalance
from dolfinx_cr.problems.poisson_by_forms import ByForms
from dolfinx_cr.problems.poisson_by_reference import ByReference
from dolfinx_cr.problems.watch import Watch
from dolfinx_cr.spaces.data import Value, scalar_type


class _Fluxes:
    """Makes the forms of the fluxes through the boundary, only when one is asked for."""

    _balance: FormBalance | None = None
    _watch: Watch

    def __init__(self, problem: Diffusion) -> None:
        self._problem = problem
        # The test functions of a flux vanish in all other cells.
        is_fixed = problem.parts.fixed.any(axis=0)[problem.layout.facets.of_cell]
        self.cells = np.flatnonzero(is_fixed.any(axis=1))

    def balance(self, values: np.ndarray, source: np.ndarray | None) -> FormBalance:
        """Return the equations at a solution. `source` is the projection of a callable f."""
        problem, V = self._problem, self._problem.layout.space
        if self._balance is None or self._watch.needs_terms():
            self._uh = fem.Function(V, dtype=scalar_type(V.mesh))
            form, self._watch = problem.residual(field(self._uh))
            unknowns = Unknowns([V], problem.bcs)
            self._balance = FormBalance([[form]], [self._uh], compiler_settings(), unknowns)
        self._uh.x.array[:] = values
        if source is not None:
            problem.source.set_projection(self.cells, source)
        return self._balance


class PoissonProblem:
    """The diffusion problem -div(κ∇u) + cu = f, for which you write no form.

    It is the fastest way to solve this equation, and the error bounds and estimates take it. It
    eliminates the unknowns inside the cells, and solves for those of the facets by conjugate
    gradients. If that iteration stalls, a direct solver takes over. Nothing has to be compiled if
    the cells are straight triangles in the plane, and κ and c are constant in each cell.

    If neither Dirichlet data nor a reaction fixes the constant in u, the solution has zero mean.
    The source and the boundary fluxes must then add up to zero, or you get an error.

    Args:
        V: A CR space. The components of a vector field are independent problems.
        f: The source. It may be a number, a tuple, a `Constant`, a `Function`, a UFL expression, or
            a Python function that takes the array x of shape (3, points).
        bcs: Dirichlet conditions from `dirichletbc`.
        neumann: A list of pairs (g, facets) for the condition κ∇u · n = g. The facets are chosen as
            for `dirichletbc`. The rest of the boundary has zero flux. For a Robin condition, write
            the form and use `LinearProblem`.
        diffusivity: The coefficient κ, a positive scalar or a symmetric positive definite tensor.
            It may be given in the same ways as f.
        reaction: The coefficient c, zero or positive, likewise.
        eta: A number η that sets the penalty on the jumps across an edge F to η / |F|. The default
            penalty is safe on every mesh.
        petsc_options: Options of PETSc's linear solver, the KSP. A `pc_type` replaces our
            preconditioner.

    Attributes:
        data: The problem's data, which `estimate_error` reads.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 2)
        cold = cr.dirichletbc(0.0, V, facets=lambda x: np.isclose(x[0], 0))
        heated = [(6.0, lambda x: np.isclose(x[0], 1))]
        uh = cr.PoissonProblem(V, 0.0, bcs=[cold], neumann=heated, diffusivity=2).solve()
        print(f"{cr.evaluate(uh, [(1.0, 0.4)])[0]:.6f}")  # 3.000000
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        neumann: Iterable[tuple[Value, FacetChoice]] = (),
        diffusivity: Value = 1,
        reaction: Value = 0,
        eta: float | fem.Constant | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        self.data = Diffusion(V, f, bcs, neumann, diffusivity, reaction, eta)
        if self.data.parts.slips:
            raise TypeError(
                "PoissonProblem solves for each component alone, so it takes no slip condition. "
                "Write the form in UFL, and use LinearProblem."
            )
        settings = settings_of(V.mesh, "poisson", petsc_options, method="low_order")
        self._settings = settings._replace(is_definite=True, has_own_penalty=eta is not None)
        self._inputs, self._forces = ChangeTracker(V.mesh.comm), Forces(V.mesh.comm)
        self._fluxes, self._spaces = _Fluxes(self.data), [V]
        self._forms: ByForms | None = None
        try:
            self._prepare()
        except SolverError:
            if not self._forms:  # The data of a form may yet change. If not, `solve` raises.
                raise

    def _prepare(self) -> None:
        """Make the solvers anew if the mesh or a coefficient has changed."""
        data, mesh, coefficients = self.data, self.data.mesh, self.data.coefficients()
        if not self._inputs.have_changed([mesh.geometry.x, *coefficients]):
            return
        #: For each component, or for all together: its system, its solver and its free constants.
        self._parts: list[tuple[ByForms | ByReference, Solver, Constants | None]] = []
        geometry.require_volume(mesh)
        petsc.collect_garbage(mesh)
        floating = data.floating(coefficients[1])
        if data.suits_reference_matrices:
            for walls, own in zip(data.parts.fixed, floating, strict=True):
                if not self._parts or parallel.anywhere(
                    mesh.comm, (walls != data.parts.fixed[0]).any()
                ):
                    self._add(system := ByReference(data, walls, coefficients, own), system)
                else:
                    self._parts.append(self._parts[0])
        else:
            if not (self._forms and self._forms.serves(floating)):
                self._forms = ByForms(data, floating)
            self._forms.operator.full.is_current = False
            self._add(self._forms, self._forms.operator)
        self._inputs.accept()

    def _add(self, system: ByForms | ByReference, operator: Operator) -> None:
        solver = Solver(operator, self._settings)
        self._parts.append((system, solver, system.constants() if system.floating.any() else None))
        solver.prepare()

    @property
    def solver(self) -> PETSc.KSP:
        """PETSc's linear solver. If the problem is condensed, it has the facets' unknowns."""
        return self._parts[0][1].ksp

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the problem is solved, and why."""
        return self._parts[0][1].strategy

    @property
    def is_condensed(self) -> bool:
        """Whether the unknowns inside the cells are eliminated before the solve."""
        return self.strategy.is_condensed

    @interrupts.delayed()
    def solve(self) -> fem.Function:
        """Return a new function with the solution for the present values of all data."""
        data = self.data
        self._forces.forget()
        data.update()
        self._prepare()
        uh = fem.Function(data.layout.space, name="u", dtype=scalar_type(data.mesh))
        for component, (system, solver, constants) in enumerate(self._parts):
            load, known, is_fixed = system.data(component)
            load = constants.balanced(load) if constants else load
            load[is_fixed] = 0
            x = solver.solve(load, known)
            system.store(constants.centred(x) if constants else x, component, uh)
        uh.x.scatter_forward()
        source = data.source.projection(self._fluxes.cells) if data.source.is_callable else None
        balance = functools.partial(self._fluxes.balance, uh.x.array.copy(), source)
        self._forces.record(data.arrays(), balance)
        return uh

    def _dual(self, uh: fem.Function) -> Dual:
        """Return the `Dual` of the last solution."""
        data, V = self.data, uh.function_space
        u, v = field(uh), field(ufl.TestFunction(V))
        inside = ufl.inner(data.flux(u), ufl.grad(v)) + ufl.inner(data.reaction.expression * u, v)
        forms = [inside * ufl.dx, -ufl.inner(data.source.expression, v) * data.source_measure()]

        def solve(loads: Sequence[np.ndarray]) -> list[fem.Function]:
            zh = fem.Function(V, dtype=uh.dtype)
            for component, (system, solver, constants) in enumerate(self._parts):
                load, is_fixed = system.as_load(loads[0], component)
                load = constants.without_mean(load) if constants else load
                system.store(solver.dual(np.where(is_fixed, 0, load)), component, zh)
            zh.x.scatter_forward()
            return [zh]

        return Dual([uh], [forms], solve, data)

    def force(self, facets: FacetChoice) -> Any:
        """Return the heat, or whatever diffuses, that leaves through some facets.

        It is -∫ κ∇u · n, for the last solution and its data. The value comes from the residual, so
        over the whole boundary it equals the integral of f - cu to round-off.

        Args:
            facets: Facets of the boundary, or facets inside the domain that have Dirichlet data.
                They are chosen as for `dirichletbc`.

        Returns:
            A number, or for a vector field an array. It is the same on all ranks.
        """
        return self._forces(facets)
