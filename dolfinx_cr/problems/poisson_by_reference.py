"""Diffusion problems whose cell matrices are combinations of reference matrices."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.cells.reference_loads import ReferenceLoads
from dolfinx_cr.engine.cells.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.condense.condensation import new_loads
from dolfinx_cr.engine.condense.facet_vectors import facet_vectors
from dolfinx_cr.engine.condense.numbering import Numbering
from dolfinx_cr.engine.norms import Norm
from dolfinx_cr.engine.operator import Cells, Operator, Traits
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.floating import Constants


class ByReference(Operator):
    """One component of a `Diffusion` problem. It is its own `Operator`, and its own `Transfer`.

    Loads are computed cell by cell, so they need not be summed over the unknowns of the space. Its
    arrays therefore hold those of the cells one after another, and then a facet vector.
    """

    def __init__(
        self, problem: Diffusion, walls: np.ndarray, coefficients: Any, floating: np.ndarray
    ) -> None:
        """Take its Dirichlet edges, the `coefficients`, and which pieces of the mesh float."""
        diffusivity, reaction, eta = coefficients
        matrices = ReferenceMatrices(problem.layout, walls, diffusivity[:, 0], reaction[:, 0], eta)
        self._problem, self._matrices, self.floating = problem, matrices, floating
        self._vectors = facet_vectors(matrices.layout)
        self._shapes = [(len(group.cells), group.size) for group in matrices.groups]
        self._numbering = Numbering(matrices.layout, matrices.groups)

    def _parts(self, whole: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        *arrays, facets = np.split(whole, np.cumsum(np.prod(self._shapes, axis=1)))
        return list(map(np.reshape, arrays, self._shapes)), facets

    def joined(self, cells: list[np.ndarray], facets: np.ndarray | None = None) -> np.ndarray:
        """Return the array with those of the cells, and with a facet vector or zeros."""
        facets = np.zeros(self._vectors.start[-1]) if facets is None else facets
        return np.concatenate([*(array.ravel() for array in cells), facets])

    def split(self, load: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
        """Put a load in the arrays of the cells, and return the part of the owned facets."""
        inside, facets = self._parts(load)
        for target, values in zip(cells, inside, strict=True):
            target[:] = values
        return self.known(facets)

    def known(self, values: np.ndarray) -> np.ndarray:
        """Return the owned part of a facet vector, which is how it gets Dirichlet data."""
        return values[: self._vectors.owned]

    fixed = known

    def traits(self) -> Traits:
        """Return what the choice of solvers depends on. There is no full matrix."""
        size = self._vectors.comm.allreduce(self._vectors.owned)
        per_facet = size / self._vectors.facets.index_map.size_global
        return Traits(2, size, per_facet, has_jumps=self._matrices.jumps > 0)

    def apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the product with the matrix, which is symmetric."""
        return self.joined([self._matrices.apply(*pair) for pair in enumerate(self._parts(x)[0])])

    def norms(self, x: np.ndarray) -> list[Norm]:
        """Return the Euclidean norm. A residual that is not summed over the cells has no size."""
        return [Norm(self._vectors.comm)]

    def cells(self, with_jumps: bool = False) -> Cells:
        """Return the cell matrices, with the walls and one bubble of each floating piece fixed."""
        edges, vectors = self._matrices.layout.facets, self._vectors
        fixed = self._matrices.walls.repeat(vectors.sizes)
        if self.floating.any():
            anchors = np.bincount(
                edges.of_cell[edges.pieces.anchors(self.floating), 0], None, edges.count
            )
            fixed[vectors.start[np.flatnonzero(parallel.summed(edges.index_map, anchors))]] = True
        return Cells(self._matrices, self, fixed)

    def constants(self) -> Constants:
        """Return the constants of the floating pieces."""
        matrices, edges, vectors = self._matrices, self._matrices.layout.facets, self._vectors
        ones, integrals, labels = (new_loads(matrices.groups) for _ in range(3))
        for k, group in enumerate(matrices.groups):
            reference, areas = group.reference, matrices.areas[group.cells, None]
            ones[k][:, : reference.functions] = reference.one
            integrals[k][:, : reference.functions] = areas * reference.means
            labels[k][:] = edges.pieces.of_cell[group.cells, None]
        # Of the functions of an edge, a constant has only the bubble.
        bubbles = np.bincount(vectors.start[:-1], minlength=vectors.start[-1])
        of_edge = edges.sum_over_cells(edges.pieces.of_cell) // (2 - edges.on_boundary)
        arrays = self.joined(ones, bubbles), self.joined(integrals)
        numbers = self.joined(labels, of_edge.repeat(vectors.sizes)).astype(int)
        return Constants(edges.comm, *arrays, numbers, self.floating)

    def data(self, component: int) -> tuple[np.ndarray, np.ndarray | None, bool]:
        """Return the present load of a component and its Dirichlet values. No load is left out."""
        loads = ReferenceLoads(self._matrices, component)
        loads.add_source(self._problem.source)
        for flux in self._problem.fluxes:
            loads.add_neumann(flux)
        loads.add_dirichlet(self._problem.parts)
        return self.joined(loads.arrays), loads.known, False

    def as_load(self, array: np.ndarray, component: int) -> tuple[np.ndarray, bool]:
        """Return the load of one component that a function's array holds."""
        cells, part = new_loads(self._matrices.groups), slice(component, component + 1)
        facets = self._numbering.split(array.reshape(-1, self._problem.layout.size)[:, part], cells)
        return self.joined(cells, np.pad(facets, (0, self._vectors.start[-1] - len(facets)))), False

    def store(self, x: np.ndarray, component: int, uh: fem.Function) -> None:
        """Write a solution to the owned unknowns of one component of a function."""
        target = uh.x.array.reshape(-1, self._problem.layout.size)[:, component : component + 1]
        self._numbering.store(*self._parts(x), target)
