"""Continuous piecewise polynomials, and a few steps toward the one of least energy.

Every step keeps the function continuous, so a bound holds however early the steps stop.
"""

import functools

import numpy as np

from dolfinx_cr.estimates import polynomials
from dolfinx_cr.estimates.cells import Energy
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.data import batches

#: The steps stop when their second half has gained less than this share of the energy.
_LEAST_GAIN = 0.04
_MOST_STEPS = 300


@functools.cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the basis's inverse and gradients, and its matrices for G₀₀, G₀₁, G₁₁ and m."""
    basis = polynomials.continuous_basis(degree)
    dx, dy = slopes = polynomials.gradients(degree) @ basis
    matrices = np.array([dx.T @ dx, dx.T @ dy + dy.T @ dx, dy.T @ dy, basis.T @ basis])
    return np.linalg.inv(basis), slopes, matrices


class ContinuousSpace:
    """The functions of one degree. A vector has the vertices, the edges' modes, and the bubbles."""

    def __init__(self, energy: Energy, degree: int) -> None:
        self._edges = edges = energy.edges
        self.degree, cells = degree, edges.owned_cells
        self._basis = polynomials.continuous_basis(degree)
        self._vertices = parallel.local_size(edges.vertex_map)
        self._shared = self._vertices + edges.count * (degree - 1)
        self.size = self._shared + cells * (len(self._basis) - 3 * degree)
        modes, outer = np.arange(degree - 1)[:, None], (3 * (degree - 1), cells)
        on_edges = self._vertices + (degree - 1) * edges.of_cell[:cells].T[:, None] + modes
        self._places = np.vstack([edges.vertices_of_cell[:cells].T, on_edges.reshape(outer)])
        flips = edges.flipped[:cells].T[:, None] & (modes % 2 == 1)
        self._signs = np.ones(self._places.shape, dtype=np.int8)
        self._signs[3:] -= 2 * flips.reshape(outer).view(np.int8)

    def parts(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return views of a vector's values at the vertices, and of its modes, (edges, modes)."""
        modes = vector[self._vertices : self._shared]
        return vector[: self._vertices], modes.reshape(self._edges.count, self.degree - 1)

    def _local(self, vector: np.ndarray) -> np.ndarray:
        local, outer = np.empty((len(self._basis), self._edges.owned_cells)), len(self._places)
        np.multiply(vector[self._places], self._signs, out=local[:outer])
        local[outer:] = vector[self._shared :].reshape(local[outer:].shape)
        return local

    def _added(self, local: np.ndarray, is_signed: bool = True) -> np.ndarray:
        """Return this rank's share of the sum over the cells."""
        outer = local[: len(self._places)]
        outer = outer * self._signs if is_signed else outer
        shared = np.bincount(self._places.ravel(), outer.ravel(), self._shared)
        return np.concatenate([shared, local[len(outer) :].ravel()])

    def _agreed(self, vector: np.ndarray) -> np.ndarray:
        """Return the sum of the shares of all ranks."""
        if self._edges.comm.size > 1:
            vector, maps = vector.copy(), (self._edges.vertex_map, self._edges.index_map)
            for part, index_map in zip(self.parts(vector), maps, strict=True):
                part[:] = parallel.summed(index_map, part)
        return vector

    def field(self, vector: np.ndarray) -> np.ndarray:
        """Return a vector's polynomial in each owned cell."""
        return self._basis @ self._local(vector)

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        """Return the gradient of a function of the space, on each reference cell."""
        return _tables(self.degree)[1] @ self._local(vector)

    def on(self, marked: np.ndarray) -> np.ndarray:
        """Return whether each entry of a vector lies on one of the marked edges."""
        chosen = np.zeros(self.size, dtype=bool)
        vertices, modes = self.parts(chosen)
        counts = np.bincount(self._edges.vertices[marked].ravel(), minlength=self._vertices)
        vertices[:], modes[marked] = parallel.summed(self._edges.vertex_map, counts) > 0, True
        return chosen

    def average(self, field: np.ndarray, energy: Energy) -> np.ndarray:
        """Return the mean of a field where cells meet. A stiff cell counts more."""
        weights = energy.metric[0, 0] + energy.metric[1, 1] + energy.mass / self.degree**4
        local = _tables(self.degree)[0][:, : len(field)] @ field
        sums = self._agreed(self._added(local * weights))
        totals = self._agreed(self._added(np.broadcast_to(weights, local.shape), False))
        return sums / np.where(totals > 0, totals, 1)

    def relax(
        self,
        energy: Energy,
        slope: np.ndarray,
        values: np.ndarray | None,
        fixed: np.ndarray,
        beside: float = 0.0,
    ) -> np.ndarray:
        """Return a vector z for which the energy of ∇z + slope and z + values is small, by CG.

        Args:
            energy: The form.
            slope: A vector field of one degree less than the space.
            values: A scalar field, or None if the form has no mass.
            fixed: The entries that stay zero.
            beside: An energy to which this one is added, so that small gains need not be chased.
        """
        _, slopes, matrices = _tables(self.degree)
        weights = np.array([*energy.metric[0], energy.metric[1, 1], energy.mass])
        loads = np.tensordot(slopes, energy.times(slope), ([0, 1], [0, 1]))
        left = energy.of_vectors(slope)
        if values is None:
            weights, matrices = weights[:3], matrices[:3]
        else:
            loads += self._basis.T @ (energy.mass * values)
            left += energy.mass * polynomials.squares(values)
        diagonal = self._agreed(self._added(np.einsum("kff->fk", matrices) @ weights, False))
        scales = np.where(fixed | (diagonal == 0), 0, 1 / np.where(diagonal > 0, diagonal, 1))
        stacked = matrices.reshape(-1, len(self._basis))

        def multiply(vector: np.ndarray) -> np.ndarray:
            local = self._local(vector)
            for batch in batches(weights[0], len(local)):
                parts = (stacked @ local[:, batch]).reshape(len(weights), len(local), -1)
                np.einsum("kc,kfc->fc", weights[:, batch], parts, out=local[:, batch])
            return self._added(local)

        # Residuals stay in each rank's share, so plain sums of local products are inner products.
        allreduce, history = self._edges.comm.allreduce, [energy.total(left) + beside]
        solution, direction = np.zeros((2, self.size))
        residual, before = -self._added(loads), np.inf
        for step in range(1, _MOST_STEPS + 1):
            descent = scales * self._agreed(residual)
            size = allreduce(residual @ descent)
            if not size > 1e-20 * history[0]:
                break
            direction *= size / before
            direction += descent
            image = multiply(direction)
            if not (curvature := allreduce(direction @ image)) > 0:
                break
            solution += size / curvature * direction
            residual -= size / curvature * image
            history.append(history[-1] - size * (size / curvature))
            before = size
            if step > 2 and history[step // 2] - history[-1] < _LEAST_GAIN * history[-1]:
                break
        return solution

    def gap(
        self, field: np.ndarray, energy: Energy, start: np.ndarray, fixed: np.ndarray
    ) -> np.ndarray:
        """Return s - field, where s is the field's `average` with the fixed entries of `start`."""
        gap = self.field(np.where(fixed, start, self.average(field, energy)))
        gap[: len(field)] -= field
        return gap

    def narrowed(self, gap: np.ndarray, energy: Energy, fixed: np.ndarray) -> np.ndarray:
        """Return a `gap` of less energy, for another continuous s with the same fixed entries."""
        has_mass = parallel.anywhere(self._edges.comm, energy.mass.any())
        slope = polynomials.gradients(self.degree) @ gap
        return gap + self.field(self.relax(energy, slope, gap if has_mass else None, fixed))
