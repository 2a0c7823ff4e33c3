"""The two-level preconditioner of the condensed operator."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import coarse, kernels
from dolfinx_cr.engine.condensation import CondensedOperator
from dolfinx_cr.engine.edge_vectors import add_ghosts
from dolfinx_cr.engine.multigrid import Multigrid
from dolfinx_cr.engine.petsc import Options, from_entries


def _hat_matrix(
    operator: CondensedOperator, springs: np.ndarray | float, count: int, numbers: np.ndarray
) -> PETSc.Mat:
    """Return the matrix of conforming elements, which hat functions see as they have no jumps."""
    edges, owned = operator.layout.edges, slice(operator.vectors.owned_edges)
    g00, g01, g11, mass = operator.weights[0]
    stiffness = np.array([g01, -g01 - g11, -g00 - g01]) / 2
    sides = edges.of_cell[: edges.owned_cells].T.ravel()
    between = np.bincount(sides, (stiffness + mass / 24).ravel(), edges.count).astype(float)
    own = np.bincount(sides, (mass / 24 - stiffness).ravel(), edges.count).astype(float)
    between[owned] += springs
    own[owned] += springs
    diagonal = np.bincount(edges.vertices.ravel(), own.repeat(2), len(numbers))
    start, end = numbers[edges.vertices.T]
    return from_entries(
        edges.comm,
        (count, count),
        np.concatenate([start, end, numbers]),
        np.concatenate([end, start, numbers]),
        np.concatenate([between, between, diagonal]),
    )


class TwoLevel:
    """A forward sweep over the edges, a correction by hat functions, and a backward sweep.

    It has the `apply` of a PETSc Python preconditioner.

    Attributes:
        coarse: The solver of the coarse problem.
    """

    def __init__(
        self,
        operator: CondensedOperator,
        springs: np.ndarray | float,
        prefix: str,
        options: Options | None,
    ) -> None:
        """Set up. `springs` holds for each owned edge what was added to its bubble's diagonal."""
        layout, edges, vectors = operator.layout, operator.layout.edges, operator.vectors
        self._matrix = operator.matrix
        count, numbers = coarse.number_vertices(edges, operator.fixed)
        hats = coarse.hat_coefficients(layout.degree, layout.bubble_degree, "modal")
        matrix = _hat_matrix(operator, springs * hats[0, 0] ** 2, count, numbers)

        # A vector of vertex values ends with one entry that stands for all Dirichlet vertices.
        free = numbers >= 0
        places = np.where(free, np.cumsum(free) - 1, free.sum()).astype(np.int32)
        ends, modes = places[edges.vertices[: vectors.owned_edges]], np.flatnonzero(hats[:, 0])
        fixed = len(ends), vectors.start, ends, len(modes), modes, hats[modes]
        self._test_with_hats = kernels.bind("test_with_hats", *fixed)
        self._add_hats = kernels.bind("add_hats", *fixed)
        self._loads, self._values = np.zeros((2, free.sum() + 1))
        self._coarse_rhs, self._correction = (
            PETSc.Vec().createGhostWithArray(
                numbers[free][count:], array[:-1], (count, PETSc.DECIDE), comm=edges.comm
            )
            for array in (self._loads, self._values)
        )
        self._residual, _ = vectors.create()

        # Options for the coarse solver are meant for the whole matrix of the hat functions.
        is_ours = not any("mg_coarse_" in key for key in options or ())
        self.coarse = Multigrid(matrix, prefix, coarsen=is_ours)

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution."""
        self._matrix.smooth_before(rhs, x, self._residual)
        self._loads[:] = 0
        self._test_with_hats(self._residual.array_r, self._loads)
        add_ghosts(self._coarse_rhs)
        self.coarse.solve(self._coarse_rhs, self._correction)
        self._correction.ghostUpdate()
        self._add_hats(self._values, x.array)
        self._matrix.smooth_after(rhs, x, self._residual)
