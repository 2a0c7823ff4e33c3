"""The energy ∫ κ∇u · ∇u + cu² of the owned cells, pulled back to the reference triangle."""

import dataclasses
import functools
from typing import Self

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import shapes
from dolfinx_cr.estimates.polynomials import gradients, squares
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import Facets, facets_of


def metrics(jacobians: np.ndarray, diffusivity: np.ndarray) -> np.ndarray:
    """Return G = |det J| J⁻¹ κ J⁻ᵀ as (2, 2, cells, points), for κ as (cells, points, *shape)."""
    rows = geometry.adjugates(jacobians)
    if diffusivity.ndim == 2:
        products = np.einsum("ai...,bi...->ab...", rows, rows) * diffusivity
    else:
        products = np.einsum("ai...,...ij,bj...->ab...", rows, diffusivity, rows)
    return products / np.abs(geometry.determinants(jacobians))


@dataclasses.dataclass(frozen=True)
class Energy:
    """The form ∫ ∇u · G∇u + m u² on each reference cell, with constant G and m.

    A flux σ = J σ̂ / |det J| has the same outflow as σ̂, and -κ∇u becomes σ̂ = -G∇u.

    Attributes:
        mesh: The mesh.
        metric: G, (2, 2, cells).
        mass: m = |det J| c.
        determinant: det G = det κ.
        areas: |det J| / 2.
    """

    mesh: Mesh
    metric: np.ndarray
    mass: np.ndarray
    determinant: np.ndarray
    areas: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, diffusivity: np.ndarray, reaction: np.ndarray | float) -> Self:
        """Return the energy for one κ and c per owned cell. A curved cell counts by its centre."""
        jacobians = geometry.derivatives(mesh, np.full((1, 2), 1 / 3), slice(len(diffusivity)))
        metric = np.ascontiguousarray(metrics(jacobians, diffusivity[:, None])[..., 0])
        determinant = diffusivity**2 if diffusivity.ndim == 1 else np.linalg.det(diffusivity)
        sizes = np.abs(geometry.determinants(jacobians))[:, 0]
        return cls(mesh, metric, sizes * reaction, determinant, sizes / 2)

    @property
    def edges(self) -> Facets:
        """The edge tables."""
        return facets_of(self.mesh)

    @property
    def dual(self) -> "Energy":
        """The form that gives ∫ σ · κ⁻¹σ for a flux that has been turned by a right angle."""
        metric = self.metric / self.determinant
        return Energy(self.mesh, metric, 0 * self.mass, 1 / self.determinant, self.areas)

    def times(self, field: np.ndarray) -> np.ndarray:
        """Return G times a vector field."""
        return np.einsum("abc,bpc->apc", self.metric, field)

    def whitened(self, field: np.ndarray) -> np.ndarray:
        """Return Lᵀw for G = LLᵀ. As a sum of squares, w · Gw stays positive on stretched cells."""
        (first, mixed), _ = self.metric
        factors = np.array([[first, mixed], [0 * first, np.sqrt(self.determinant)]])
        return np.einsum("abc,bpc->apc", factors / np.sqrt(first), field)

    def of_vectors(self, field: np.ndarray) -> np.ndarray:
        """Return ∫ w · Gw in each cell."""
        return np.einsum("apc,apc->c", *[self.whitened(field)] * 2)

    def of_scalars(self, field: np.ndarray, degree: int) -> np.ndarray:
        """Return the energy of a field of some degree in each cell."""
        return self.of_vectors(gradients(degree) @ field) + self.mass * squares(field)

    def of_fluxes(self, field: np.ndarray) -> np.ndarray:
        """Return ∫ σ · κ⁻¹σ in each cell."""
        _, (mixed, last) = self.metric
        sheared = field[0] - mixed / last * field[1]
        return last / self.determinant * squares(sheared) + squares(field[1]) / last

    @functools.cached_property
    def couplings(self) -> np.ndarray:
        """∇λ_i · G∇λ_j for the barycentric coordinates, (3, 3, cells)."""
        return np.tensordot(np.einsum("ia,jb->ijab", *[shapes.EDGE_NORMALS] * 2), self.metric, 2)

    def total(self, values: np.ndarray) -> float:
        """Return the sum of an array over all ranks."""
        return float(self.mesh.comm.allreduce(values.sum()))

    def edge_sums(self, values: np.ndarray) -> np.ndarray:
        """Turn values (3, columns, cells) of the sides into their sums, (edges, columns)."""
        sides = self.edges.of_cell[: self.edges.owned_cells].T.ravel()
        sums = np.empty((self.edges.count, values.shape[1]))
        for column in range(values.shape[1]):
            sums[:, column] = np.bincount(sides, values[:, column].ravel(), len(sums))
        return parallel.summed(self.edges.index_map, sums)
