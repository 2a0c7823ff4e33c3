"""Diffusion problems whose cell matrices are combinations of reference matrices."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.cells.reference_loads import ReferenceLoads
from dolfinx_cr.engine.cells.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.changes import ChangeTracker
from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors
from dolfinx_cr.engine.condense.numbering import Numbering
from dolfinx_cr.engine.condense.reference import ReferenceCell
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve import refinement
from dolfinx_cr.engine.solve.acceptance import FieldNorms
from dolfinx_cr.engine.solve.facet_solver import FacetSolver
from dolfinx_cr.engine.solver import Solver, Strategy
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.diffusion import INCOMPATIBLE, Diffusion, require_balance


def condensed(matrices: ReferenceMatrices, floating: np.ndarray | None = None) -> CondensedOperator:
    """Return the operator with its walls fixed, and one bubble of each floating piece."""
    edges = matrices.layout.facets
    vectors = FacetVectors(edges, matrices.layout.degrees.facets)
    fixed = matrices.walls.repeat(vectors.sizes)
    if floating is not None and floating.any():
        anchors = np.bincount(
            edges.of_cell[edges.pieces.anchors(floating), 0], minlength=edges.count
        )
        fixed[vectors.start[np.flatnonzero(parallel.summed(edges.index_map, anchors))]] = True
    return CondensedOperator(matrices, vectors, fixed)


class _Component:
    """The operator of one component, and its solver."""

    def __init__(
        self,
        matrices: ReferenceMatrices,
        floating: np.ndarray,
        prefix: str,
        options: Options,
        eta: float | None,
    ) -> None:
        self._matrices, self._floating = matrices, floating
        self._operator = condensed(matrices, floating)
        # With our own penalty, only round-off can make the matrix look indefinite.
        self.edges = FacetSolver(
            self._operator, prefix, options, "iterate" if eta is None else "definite"
        )
        self._numbering = Numbering(matrices.layout, matrices.groups)
        self._is_loose = "ksp_rtol" in options

    def solve(self, problem: Diffusion, component: int, target: np.ndarray) -> None:
        """Solve, and write the coefficients to a column of a function's array."""
        cells, known = self._loads(problem, component)
        values = self.edges.solve(cells, known)
        if self.edges.needs_refinement and not self._is_loose:
            cells, values = self._refined(self._loads(problem, component)[0], cells, values)
        if self._floating.any():
            self._remove_mean(cells, values)
        self._numbering.store(cells, values, target)

    def _loads(self, problem: Diffusion, component: int) -> tuple[list[np.ndarray], np.ndarray]:
        loads = ReferenceLoads(
            self._matrices, self._operator.vectors, component, bool(self._floating.any())
        )
        loads.add_source(problem.source)
        for flux in problem.fluxes:
            loads.add_neumann(flux)
        loads.add_dirichlet(problem.parts)
        if self._floating.any():
            self._balance(loads)
        return loads.arrays, loads.known

    def _refined(
        self, loads: list[np.ndarray], cells: list[np.ndarray], values: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the coefficients of the cells and of the edges, corrected for round-off."""
        ends = np.cumsum([array.size for array in cells])

        def joined(cells: list[np.ndarray], values: np.ndarray) -> np.ndarray:
            return np.concatenate([*(array.ravel() for array in cells), values])

        def parts(whole: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
            *arrays, values = np.split(whole, ends)
            return [a.reshape(load.shape) for a, load in zip(arrays, loads, strict=True)], values

        def multiply(whole: np.ndarray) -> np.ndarray:
            products = [self._matrices.apply(*pair) for pair in enumerate(parts(whole)[0])]
            return joined(products, np.zeros_like(values))

        def solve(residual: np.ndarray) -> np.ndarray:
            cells = parts(residual.copy())[0]
            return joined(
                cells, self.edges.solve(cells, None, None, refinement.CORRECTION_TOLERANCE)
            )

        arrays = joined(cells, values), joined(loads, np.zeros_like(values))
        norms = FieldNorms(self._operator.vectors.comm, np.zeros(len(arrays[0]), dtype=np.int8))
        with refinement.counted_once(self.edges.solver):
            return parts(refinement.refined(norms, *arrays, multiply, solve))

    def _cell_products(
        self, arrays: list[np.ndarray], vector: Callable[[ReferenceCell], np.ndarray]
    ) -> np.ndarray:
        """Return the product of each owned cell's array with a vector of its reference cell."""
        result = np.zeros(len(self._matrices.areas))
        for group, array in zip(self._matrices.groups, arrays, strict=True):
            reference = group.reference
            result[group.cells] = array[:, : reference.functions] @ vector(reference)
        return result

    def _spread(self, integrals: np.ndarray) -> np.ndarray:
        """Return for each owned cell the mean over its piece if that floats, and else zero."""
        pieces = self._matrices.layout.facets.pieces
        return pieces.means(integrals, self._matrices.areas, self._floating)

    def _balance(self, loads: ReferenceLoads) -> None:
        """Check that the loads add up to zero, and take what quadrature left out of f."""
        matrices, edges = self._matrices, self._matrices.layout.facets
        integrals = self._cell_products(loads.arrays, lambda reference: reference.one)
        net, gross = map(edges.pieces.sum, (integrals, loads.gross))
        require_balance(net * self._floating, gross, INCOMPATIBLE)
        excess = self._spread(integrals) * matrices.areas
        for group, array in zip(matrices.groups, loads.arrays, strict=True):
            means = group.reference.means
            array[:, : len(means)] -= excess[group.cells, None] * means

    def _remove_mean(self, cells: list[np.ndarray], values: np.ndarray) -> None:
        matrices, edges = self._matrices, self._matrices.layout.facets
        means = self._cell_products(cells, lambda reference: reference.means)
        shift = self._spread(means * matrices.areas)
        for group, array in zip(matrices.groups, cells, strict=True):
            one = group.reference.one
            array[:, : len(one)] -= shift[group.cells, None] * one
        # Of the functions of an edge, a constant has only the bubble.
        bubbles = self._operator.vectors.start[:-1]
        values[bubbles] -= edges.sum_over_cells(shift) / (2 - edges.on_boundary)


class ByReference:
    """Solves a `Diffusion` problem, and keeps the operator while it does not change."""

    def __init__(self, problem: Diffusion, prefix: str, options: Options) -> None:
        self._problem, self._prefix, self._options = problem, prefix, options
        self._inputs = ChangeTracker(problem.mesh.comm)
        self._components: list[_Component] = []
        self._prepare()

    @property
    def solver(self) -> Solver:
        """The KSP of the first component."""
        return self._components[0].edges.solver

    @property
    def strategy(self) -> Strategy:
        """Its way of solving."""
        return self._components[0].edges.strategy

    def _prepare(self) -> None:
        problem, mesh = self._problem, self._problem.mesh
        diffusivity, reaction, eta = problem.coefficients()
        if not self._inputs.have_changed([mesh.geometry.x, diffusivity, reaction, eta]):
            return
        self._components, fixed = [], problem.parts.fixed
        geometry.require_volume(mesh)
        petsc.collect_garbage(mesh)
        for walls, floating in zip(fixed, problem.floating(reaction), strict=True):
            if self._components and not parallel.anywhere(mesh.comm, (walls != fixed[0]).any()):
                self._components.append(self._components[0])
                continue
            matrices = ReferenceMatrices(
                problem.layout, walls, diffusivity[:, 0], reaction[:, 0], eta
            )
            self._components.append(
                _Component(matrices, floating, self._prefix, self._options, eta)
            )
        self._inputs.accept()

    def solve(self, uh: fem.Function) -> None:
        """Write the solution for the present data to a zero function."""
        self._prepare()
        target = uh.x.array.reshape(-1, self._problem.layout.size)
        for index, component in enumerate(self._components):
            component.solve(self._problem, index, target[:, index : index + 1])
        uh.x.scatter_forward()
