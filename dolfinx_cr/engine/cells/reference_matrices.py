"""Cell matrices as combinations of reference matrices: the first source of the engine.

It serves -div(κ∇u) + cu with its edge terms, on straight cells with cellwise constant κ and c.
"""

import contextlib

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine.condense.condensation import NO_SPRINGS, cell_groups
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.forms import moduli, penalty
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.stretch import shapes_of
from dolfinx_cr.spaces.layout import Layout


def _metric(vectors: np.ndarray, diffusivity: np.ndarray) -> np.ndarray:
    """Return G₀₀, G₀₁ and G₁₁ of `ReferenceCell` from the edge vectors, (3, cells)."""
    # The rows of adj J.
    first = vectors[1, 1], -vectors[0, 1]
    second = -vectors[1, 2], vectors[0, 2]

    def product(a: tuple[np.ndarray, ...], b: tuple[np.ndarray, ...]) -> np.ndarray:
        if diffusivity.ndim == 1:
            return diffusivity * (a[0] * b[0] + a[1] * b[1])
        return np.einsum("ic,cij,jc->c", a, diffusivity, b)

    metric = np.array([product(first, first), product(first, second), product(second, second)])
    return metric / (2 * geometry.areas(vectors))


def _strengths(layout: Layout, diffusivity: np.ndarray) -> np.ndarray:
    """Return the θ of `forms/jump_penalty.py` in each owned cell."""
    ratios = shapes_of(layout.space.mesh).stretches / penalty.ONSETS[2]
    if diffusivity.ndim > 1:
        means = np.trace(diffusivity, axis1=1, axis2=2)[:, None, None] / 2
        ratios = ratios * moduli.condition(
            np.linalg.det(diffusivity / means + moduli.FLOOR * np.eye(2)), 2
        )
    return np.maximum(1 - 1 / ratios, 0)


class ReferenceMatrices:
    """The `CellMatrices` of one scalar component.

    Attributes:
        areas: The areas of the owned cells.
        weights: What multiplies `ReferenceCell.rows` in each owned cell, (1 + jumps, 4, cells).
        shares: The weight ω of each edge where κ does not jump.
    """

    accuracy = 0.0
    is_penalized, springs = False, NO_SPRINGS
    reading = contextlib.nullcontext

    def __init__(
        self,
        layout: Layout,
        walls: np.ndarray,
        diffusivity: np.ndarray,
        reaction: np.ndarray,
        eta: float | None,
    ) -> None:
        """Take the Dirichlet edges, and the coefficients of the owned cells."""
        self.layout, self.walls, edges = layout, walls, layout.facets
        is_even = layout.bubble_degree < layout.degree
        self._strengths = np.zeros(1) if is_even else _strengths(layout, diffusivity)
        is_stretched = parallel.anywhere(edges.comm, self._strengths.any())
        self.jumps = 3 if is_even or is_stretched or eta is not None else 0
        self.elements = [layout.native_element(layout.degree)]
        self.displacements: list[int] = []
        self.groups = cell_groups(layout, 1, self.jumps)
        vectors = geometry.edge_vectors(layout.space.mesh, slice(edges.owned_cells))
        self.areas = geometry.areas(vectors)
        self.weights = np.empty((1 + self.jumps, 4, edges.owned_cells))
        self.weights[0, :3] = _metric(vectors, diffusivity)
        self.weights[0, 3] = 2 * self.areas * reaction
        self.shares = np.where(edges.on_boundary, 0.0, penalty.INTERIOR_WEIGHT)
        self.shares[walls] = penalty.DIRICHLET_WEIGHT
        if self.jumps:
            self._weigh_jumps(vectors, diffusivity, eta)

    def _weigh_jumps(self, vectors: np.ndarray, diffusivity: np.ndarray, eta: float | None) -> None:
        layout, edges, metric = self.layout, self.layout.facets, self.weights[0, :3]
        # Penalties are linear in 1 / |F|, so all of these are multiplied by |F|.
        nx, ny = shapes.EDGE_NORMALS.T
        stiffnesses = 2 * np.array([nx * nx, 2 * nx * ny, ny * ny]).T @ metric
        sides = edges.of_cell[: edges.owned_cells].T
        shares, first = self.shares[sides], edges.comm.bcast(diffusivity[:1].sum(axis=0))
        if parallel.anywhere(edges.comm, (diffusivity != first).any()):
            softness = (vectors**2).sum(axis=0) / (stiffnesses * self.areas)  # 1 / nᵀκn
            sums = np.bincount(sides.ravel(), softness.ravel(), edges.count).astype(np.float64)
            sums = parallel.summed(edges.index_map, sums)[sides]
            np.divide(softness, sums, out=shares, where=shares == penalty.INTERIOR_WEIGHT)
        highest = layout.degrees.highest[: edges.owned_cells]
        for k, (share, stiffness) in enumerate(zip(shares, stiffnesses, strict=True)):
            if eta is None:
                sigma = penalty.default_penalty(share, highest, layout.bubble_degree, stiffness)
            else:
                sigma = penalty.given_penalty(share, eta, 1.0)
            equal = self.shares[sides[k]]
            sigma += penalty.jump_penalty(equal, layout.degree, stiffness * self._strengths)
            np.multiply(share, metric, out=self.weights[1 + k, :3])
            self.weights[1 + k, 3] = sigma / (2 * layout.bubble_degree + 1)

    def factor(self, kernels: Kernels, index: int, group: Struct, complements: Struct) -> int:
        """Factor the matrices of a group, whose interior blocks are positive definite."""
        reference = self.groups[index].reference
        inputs = reference.functions, reference.rows, self.weights, len(self.areas)
        kernels.factor_combinations(group, *inputs, complements)
        return int(kernels.FACTORED)

    def matrices(self, index: int, chunk: slice) -> np.ndarray:
        """Return the matrices of a slice of a group's cells, (cells, size, size)."""
        group = self.groups[index]
        count, weights = group.reference.functions, self.weights[:, :, group.cells[chunk]]
        parts = group.reference.matrices[:, : group.size, : group.size]
        matrices = np.tensordot(weights[0], parts, axes=(0, 0))
        for row, scales in enumerate(weights[1:], count):
            matrices[:, row] = matrices[:, :, row] = scales.T @ parts[:, row]
        return matrices

    def apply(self, index: int, values: np.ndarray) -> np.ndarray:
        """Return the products of a group's matrices with coefficients and jumps, (cells, size).

        The gradients see the coefficients less a constant, so round-off does not act on it.
        """
        group = self.groups[index]
        reference, weights = group.reference, self.weights[:, :, group.cells, None]
        count, matrices = reference.functions, reference.matrices
        own, jumps = values[:, :count], values[:, count:]
        variation = own - own[:, reference.interior, None] * reference.one
        products = np.zeros_like(values)
        products[:, :count] = weights[0, 3] * (own @ matrices[3, :count, :count])
        for part, matrix in enumerate(matrices[:3]):
            products[:, :count] += weights[0, part] * (variation @ matrix[:count, :count])
            if self.jumps:
                fluxes, scales = matrix[count:, :count], weights[1:, part, :, 0].T
                products[:, :count] += (scales * jumps) @ fluxes
                products[:, count:] += scales * (variation @ fluxes.T)
        products[:, count:] += weights[1:, 3, :, 0].T * jumps
        return products
