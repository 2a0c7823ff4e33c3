"""The tuned path: static condensation, and CG with the two-level preconditioner."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condensation import CondensedOperator
from dolfinx_cr.engine.reference import ReferenceCell
from dolfinx_cr.engine.two_level import TwoLevel
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.diffusion import INCOMPATIBLE, Diffusion, OperatorInputs, require_balance
from dolfinx_cr.problems.loads import Loads

#: CG needs 15 to 40 iterations on fair meshes. Past this many, a factorization is cheaper.
MAX_ITERATIONS = 150


class ComponentSolver:
    """The condensed operator of one component and its KSP.

    Attributes:
        operator: The operator.
        floating: Whether the solution is free up to a constant on each piece of the mesh.
        solver: The KSP.
    """

    def __init__(
        self,
        operator: CondensedOperator,
        floating: np.ndarray,
        options: petsc.Options | None,
        is_coercive: bool,
    ) -> None:
        self.operator, self.floating = operator, floating
        self._may_switch = not options
        self._is_coercive = is_coercive
        springs = self._anchor()
        self._rhs, _ = operator.vectors.create()
        self._solution, self._values = operator.vectors.create()
        prefix = petsc.unique_prefix(operator.vectors.comm, "poisson")
        size = operator.layout.degree, operator.layout.edges.cell_map.size_global
        defaults = petsc.cg_options(MAX_ITERATIONS if self._may_switch else 10_000, *size)
        two_level = None
        if "pc_type" in (options or {}):
            self.solver = petsc.create_solver(operator.matrix.assembled(), prefix)
        elif operator.matrix.prepare():
            self.solver = petsc.create_solver(operator.matrix.shell(), prefix)
            self._two_level = two_level = TwoLevel(operator, springs, prefix, options)
            self.solver.getPC().setType(PETSc.PC.Type.PYTHON)
            self.solver.getPC().setPythonContext(petsc.WeakContext(two_level))
            defaults |= two_level.coarse.options
        else:
            raise petsc.SolverError(petsc.INDEFINITE_ADVICE)
        self._options = petsc.merged(defaults, options)
        with petsc.solver_errors(), petsc.options_set(prefix, self._options):
            self.solver.setFromOptions()
            if two_level:
                two_level.coarse.solver.setFromOptions()

    def _anchor(self) -> np.ndarray:
        """Tie one bubble of each floating piece to zero with a spring, and return the springs.

        With compatible data the spring stays slack, and only picks one of the solutions.
        """
        operator, edges = self.operator, self.operator.layout.edges
        springs = np.zeros(edges.count)
        if self.floating.any():
            cells = edges.pieces.anchors(self.floating)
            springs[edges.of_cell[cells, 0]] = operator.weights[0][[0, 2]][:, cells].sum(axis=0)
            springs = parallel.summed(edges.index_map, springs)
        springs = springs[: edges.index_map.size_local]
        operator.matrix.add_to_diagonal(np.flatnonzero(springs), springs[springs > 0], 0.0)
        return springs

    def solve(self, loads: Loads, target: np.ndarray) -> None:
        """Solve, and write the coefficients to a component of a function."""
        operator = self.operator
        if self.floating.any():
            self._balance(loads)
        rhs, solution, values = self._rhs, self._solution, self._values
        operator.condense(loads.arrays, loads.known, rhs)
        self._iterate(rhs, solution)
        solution.ghostUpdate()
        values += loads.known
        operator.recover(loads.arrays, values)
        if self.floating.any():
            self._remove_mean(loads.arrays, values)
        operator.store(loads.arrays, values, target)

    def _iterate(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        prefix = self.solver.getOptionsPrefix()
        with petsc.solver_errors(), petsc.options_set(prefix, self._options):
            self.solver.solve(rhs, solution)
        # With our own penalty, a breakdown can only come from round-off or the preconditioner.
        failed = self._is_coercive and self.solver.getConvergedReason() < 0
        if self._may_switch and (failed or petsc.has_stalled(self.solver)):
            self._may_switch = False
            matrix = self.operator.matrix.assembled()
            self.solver = petsc.solve_directly(matrix, rhs, solution, "cholesky")
        petsc.require_solution(self.solver, rhs, solution)

    def _cell_products(
        self, arrays: list[np.ndarray], vector: Callable[[ReferenceCell], np.ndarray]
    ) -> np.ndarray:
        """Return the product of each owned cell's array with a vector of its reference cell."""
        result = np.zeros(self.operator.layout.edges.owned_cells)
        for group, array in zip(self.operator.groups, arrays, strict=True):
            reference = group.reference
            result[group.cells] = array[:, : reference.functions] @ vector(reference)
        return result

    def _spread(self, integrals: np.ndarray) -> np.ndarray:
        """Return for each owned cell the mean over its piece if that floats, and else zero."""
        return self.operator.layout.edges.pieces.means(
            integrals, self.operator.areas, self.floating
        )

    def _balance(self, loads: Loads) -> None:
        """Check that the loads add up to zero, and take what quadrature left out of f."""
        operator, edges = self.operator, self.operator.layout.edges
        integrals = self._cell_products(loads.arrays, lambda reference: reference.one)
        net, gross = map(edges.pieces.sum, (integrals, loads.gross))
        require_balance(net * self.floating, gross, INCOMPATIBLE)
        excess = self._spread(integrals) * operator.areas
        for group, array in zip(operator.groups, loads.arrays, strict=True):
            means = group.reference.means
            array[:, : len(means)] -= excess[group.cells, None] * means

    def _remove_mean(self, cells: list[np.ndarray], values: np.ndarray) -> None:
        operator, layout = self.operator, self.operator.layout
        edges = layout.edges
        shift = self._spread(
            self._cell_products(cells, lambda reference: reference.means) * operator.areas
        )
        for group, array in zip(operator.groups, cells, strict=True):
            one = group.reference.one
            array[:, : len(one)] -= shift[group.cells, None] * one
        # Of the functions of an edge, a constant has only the bubble.
        values[operator.vectors.start[:-1]] -= edges.sum_over_cells(shift) / (2 - edges.on_boundary)


class TunedPath:
    """Solves a `Diffusion` problem, and keeps the operator while it does not change."""

    def __init__(self, problem: Diffusion, options: petsc.Options | None) -> None:
        self._problem, self._options = problem, options
        self._inputs = OperatorInputs()
        self._components: list[ComponentSolver] = []
        self._prepare()

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP of the first component."""
        return self._components[0].solver

    def _prepare(self) -> None:
        problem = self._problem
        diffusivity, reaction, eta = problem.coefficients()
        if self._inputs.is_current(problem, diffusivity, reaction, eta):
            return
        self._components = []
        fixed = problem.parts.fixed
        for component, floating in enumerate(problem.floating(reaction)):
            if component and not parallel.anywhere(
                problem.mesh.comm, (fixed[component] != fixed[0]).any()
            ):
                self._components.append(self._components[0])
                continue
            coefficients = diffusivity[:, 0], reaction[:, 0], eta
            operator = CondensedOperator(problem.layout, fixed[component], *coefficients)
            self._components.append(ComponentSolver(operator, floating, self._options, eta is None))
        self._inputs.accept()

    def solve(self, uh: fem.Function) -> None:
        """Write the solution for the present data to a zero function."""
        self._prepare()
        problem = self._problem
        target = uh.x.array.reshape(-1, problem.layout.size)
        for component, solver in enumerate(self._components):
            loads = Loads(solver.operator, component, measure=bool(solver.floating.any()))
            loads.add_source(problem.source)
            for flux in problem.fluxes:
                loads.add_neumann(flux)
            loads.add_dirichlet(problem.parts)
            solver.solve(loads, target[:, component])
        uh.x.scatter_forward()
