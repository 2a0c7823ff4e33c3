"""The part of the edge matrix and of its smoother that couples ranks."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_cr.solvers.edge_vectors import EdgeVectors, Entries, symmetric_matrix
from dolfinx_cr.solvers.petsc import options_set, unique_prefix

# Block Jacobi by rank has eigenvalues below 2 along a cut, and a little more where cuts meet.
_OPTIONS = {
    "ksp_type": "chebyshev",
    "ksp_chebyshev_eigenvalues": "0.25,2.75",
    "ksp_max_it": 3,
    "ksp_norm_type": "none",
    "pc_type": "bjacobi",
    "sub_pc_type": "cholesky",
    "sub_pc_factor_mat_ordering_type": "rcm",
}


class Interface:
    """The edges that couple to edges of other ranks.

    Sweeping them on all ranks at once makes the smoother diverge. So the sweeps skip them, and
    they are relaxed together, after the forward sweep and before the backward one.
    """

    def __init__(
        self, vectors: EdgeVectors, shared: np.ndarray, lower: Entries, blocks: Entries
    ) -> None:
        """Set up from the entries left of, below and in the diagonal blocks of the shared edges."""
        compact = EdgeVectors(vectors.edges, vectors.sizes * shared)
        entries = vectors.entries(np.flatnonzero(shared))
        self._own = entries[: compact.owned]
        numbers = np.full(vectors.start[-1], -1, dtype=np.int32)
        numbers[entries] = np.arange(len(entries))

        def renumbered(part: Entries, chosen: np.ndarray | slice) -> Entries:
            return numbers[part[0][chosen]], numbers[part[1][chosen]], part[2][chosen]

        rows, columns, values = lower
        within = (numbers[rows] >= 0) & (numbers[columns] >= 0)
        diagonal = renumbered(blocks, slice(None))
        self._matrix = symmetric_matrix(compact, renumbered(lower, within), diagonal)
        self._remote = symmetric_matrix(compact, renumbered(lower, rows >= vectors.owned))
        rows, columns, values = rows[~within], columns[~within], values[~within]
        self._near, outside = np.unique(
            np.where(numbers[rows] < 0, rows, columns), return_inverse=True
        )
        inside = np.maximum(numbers[rows], numbers[columns])
        shape = len(self._near), compact.owned
        self._to_near = scipy.sparse.csr_array((values, (outside, inside)), shape=shape)
        self._from_near = self._to_near.T

        self._first, self._second = self._matrix.createVecs()
        self._solver = PETSc.KSP().create(vectors.comm)
        self._solver.setOperators(self._matrix)
        self._solver.setOptionsPrefix(unique_prefix(vectors.comm, "interface"))
        with options_set(self._solver.getOptionsPrefix(), _OPTIONS):
            self._solver.setFromOptions()
            self._solver.setUp()
            self._solver.setUpOnBlocks()

    def _product(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        self._first.array = values
        matrix.mult(self._first, self._second)
        return self._second.array_r

    def _solve(self, values: np.ndarray) -> np.ndarray:
        self._first.array = values
        self._solver.solve(self._first, self._second)
        return self._second.array_r.copy()

    def add_remote_product(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add to y the product of x with the entries that ranks hold in their ghost rows."""
        y[self._own] += self._product(self._remote, x[self._own])

    def relax_before(self, x: np.ndarray, residual: np.ndarray) -> None:
        """Set the shared unknowns, which are zero, and update the residual."""
        x[self._own] = step = self._solve(residual[self._own])
        residual[self._own] -= self._product(self._matrix, step)
        residual[self._near] -= self._to_near @ step

    def relax_after(self, x: np.ndarray, rhs: np.ndarray) -> None:
        """Improve the shared unknowns."""
        product = self._product(self._matrix, x[self._own]) + self._from_near @ x[self._near]
        x[self._own] += self._solve(rhs[self._own] - product)
