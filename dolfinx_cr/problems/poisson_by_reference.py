"""Diffusion problems whose cell matrices are combinations of reference matrices."""

import functools
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.cells.reference_loads import ReferenceLoads
from dolfinx_cr.engine.cells.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.changes import ChangeTracker
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors, facet_vectors
from dolfinx_cr.engine.condense.numbering import Numbering
from dolfinx_cr.engine.condense.reference import ReferenceCell
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.acceptance import FieldNorms
from dolfinx_cr.engine.solve.condensed_system import CondensedSystem
from dolfinx_cr.engine.solve.linear_system import LinearSystem
from dolfinx_cr.engine.solve.policy import Policy, Traits, Way
from dolfinx_cr.engine.solver import Solver, Strategy
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.diffusion import INCOMPATIBLE, Diffusion, require_balance


class _CellArrays:
    """The `Transfer` of arrays that hold those of the cells one after another, then a facet vector.

    Loads are computed cell by cell, so they need not be summed over the unknowns of the space.
    """

    def __init__(self, matrices: ReferenceMatrices, vectors: FacetVectors) -> None:
        self._shapes = [(len(group.cells), group.size) for group in matrices.groups]
        self._ends = np.cumsum([count * size for count, size in self._shapes])
        self._owned = vectors.owned

    def parts(self, whole: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        *arrays, facets = np.split(whole, self._ends)
        return list(map(np.reshape, arrays, self._shapes)), facets

    def fixed(self, held: np.ndarray) -> np.ndarray:
        return held[: self._owned]

    known = fixed

    def split(self, load: np.ndarray, cells: list[np.ndarray]) -> float:
        for target, values in zip(cells, self.parts(load)[0], strict=True):
            target[:] = values
        return 0.0

    def joined(self, cells: list[np.ndarray], facets: np.ndarray) -> np.ndarray:
        return np.concatenate([*(array.ravel() for array in cells), facets])


class _Component(LinearSystem):
    """The system of one component. Its held and known values are facet vectors."""

    def __init__(self, matrices: ReferenceMatrices, floating: np.ndarray, policy: Policy) -> None:
        super().__init__(policy)
        self._matrices, self._floating = matrices, floating
        self._vectors = facet_vectors(matrices.layout)
        self._arrays = _CellArrays(matrices, self._vectors)
        self._numbering = Numbering(matrices.layout, matrices.groups)
        policy.choose(Traits(policy.mesh.comm.allreduce(self._vectors.owned)))
        self._build()

    def _condensed(self) -> CondensedSystem:
        """Return the operator with its walls fixed, and one bubble of each floating piece."""
        edges, vectors = self._matrices.layout.facets, self._vectors
        fixed = self._matrices.walls.repeat(vectors.sizes)
        if self._floating.any():
            cells = edges.pieces.anchors(self._floating)
            anchors = np.bincount(edges.of_cell[cells, 0], minlength=edges.count)
            fixed[vectors.start[np.flatnonzero(parallel.summed(edges.index_map, anchors))]] = True
        return CondensedSystem(self._matrices, self._arrays, fixed, self.policy)

    def _multiply(self, array: np.ndarray) -> np.ndarray:
        cells, facets = self._arrays.parts(array)
        products = [self._matrices.apply(*pair) for pair in enumerate(cells)]
        return self._arrays.joined(products, np.zeros_like(facets))

    @functools.cached_property
    def _norms(self) -> FieldNorms:
        size = sum(len(group.cells) * group.size for group in self._matrices.groups)
        return FieldNorms(self._vectors.comm, np.zeros(size + self._vectors.start[-1], np.int8))

    def solve_for(self, problem: Diffusion, component: int, target: np.ndarray) -> None:
        """Solve, and write the coefficients to a column of a function's array."""
        loads, known = self._loads(problem, component)
        load = self._arrays.joined(loads, np.zeros_like(known))
        del loads
        cells, values = self._arrays.parts(self.solve(load, known))
        if self._floating.any():
            self._remove_mean(cells, values)
        self._numbering.store(cells, values, target)

    def _loads(self, problem: Diffusion, component: int) -> tuple[list[np.ndarray], np.ndarray]:
        loads = ReferenceLoads(self._matrices, self._vectors, component, bool(self._floating.any()))
        loads.add_source(problem.source)
        for flux in problem.fluxes:
            loads.add_neumann(flux)
        loads.add_dirichlet(problem.parts)
        if self._floating.any():
            self._balance(loads)
        return loads.arrays, loads.known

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
        bubbles = self._vectors.start[:-1]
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
        return self._components[0].method.solver.ksp

    @property
    def strategy(self) -> Strategy:
        """Its way of solving."""
        return self._components[0].strategy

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
            # With our own penalty, only round-off can make the matrix look indefinite.
            policy = Policy(
                mesh,
                self._prefix,
                self._options,
                "try_iteration" if eta is None else "definite",
                Way.FACTOR,
            )
            self._components.append(_Component(matrices, floating, policy))
        self._inputs.accept()

    def solve(self, uh: fem.Function) -> None:
        """Write the solution for the present data to a zero function."""
        self._prepare()
        target = uh.x.array.reshape(-1, self._problem.layout.size)
        for index, component in enumerate(self._components):
            component.solve_for(self._problem, index, target[:, index : index + 1])
        uh.x.scatter_forward()
