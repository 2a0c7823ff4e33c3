"""Integrals on the reference triangle, of which the matrix of every affine cell is made."""

import functools

import numpy as np

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.elements.family import CRElement


class ReferenceCell:
    """The modal basis of a cell, interior functions first.

    With J the Jacobian of a cell, its metric is G = |det J| J⁻¹ κ J⁻ᵀ. The arrays here have one
    slice for each of G₀₀, G₀₁ and G₁₁.

    Attributes:
        degree: The number of functions per edge.
        cell_degree: The degree of the interior functions.
        interior: The number of interior functions.
        functions: The number of all functions.
        order: The position of each function in the element.
        one: The coefficients of the constant 1.
        means: The mean of each function.
        traces: The mean of φ L_j over each edge, (edges, orders j, functions).
        fluxes: ∫ κ∇φ · n L_j over each edge, (edges, metric, orders j, functions).
    """

    def __init__(self, degree: int, cell_degree: int, bubble_degree: int) -> None:
        self._element = CRElement(degree, bubble_degree, "modal")
        on_edges, inside = shapes.hierarchy(degree, degree, cell_degree)
        self.order = np.concatenate([inside, on_edges])
        self.cell_degree = cell_degree
        self.degree, self.interior, self.functions = degree, len(inside), len(self.order)

        self.one = self._element.basix_element.interpolation_matrix.sum(axis=1)[self.order]
        points, weights = simplices.cell_rule(degree)
        self.means = 2 * weights @ self.tabulate(points)[0]

        parameters, moments = shapes.edge_rule(degree)
        integrals = moments / (2 * np.arange(degree + 1) + 1)[:, None]
        traces, fluxes = [], []
        for points, (nx, ny) in zip(
            shapes.edge_points(parameters), shapes.EDGE_NORMALS, strict=True
        ):
            value, dx, dy = integrals @ self.tabulate(points, 1)
            traces.append(value)
            fluxes.append([nx * dx, nx * dy + ny * dx, ny * dy])
        self.traces, self.fluxes = np.array(traces), np.array(fluxes)
        self.fluxes[:, :, degree] = 0  # Derivatives have no part of the full degree.

    def tabulate(self, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """Return values and derivatives, (derivatives, points, functions)."""
        return self._element.tabulate(derivatives, points)[:, :, self.order]

    @functools.cached_property
    def matrices(self) -> np.ndarray:
        """Four matrices over the functions and the three jumps. Of the jumps, they have only rows.

        Rows of functions hold the three stiffness matrices and the mass matrix. Rows of jumps hold
        the three parts of the flux term and the place of the penalty.
        """
        points, weights = simplices.cell_rule(2 * self.degree)
        value, dx, dy = self.tabulate(points, 1) * np.sqrt(weights)[:, None]
        count = self.functions
        full = np.zeros((4, count + 3, count + 3))
        full[:, :count, :count] = dx.T @ dx, dx.T @ dy + dy.T @ dx, dy.T @ dy, value.T @ value
        full[:3, count:, :count] = -self.fluxes[:, :, self._element.bubble_degree].swapaxes(0, 1)
        full[3, count:, count:] = np.eye(3)
        return full

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The packed lower triangles of those matrices, (entries, 4)."""
        return np.ascontiguousarray(self.matrices[:, *np.tril_indices(self.functions + 3)].T)


reference_cell = functools.cache(ReferenceCell)
