"""The two-level preconditioner of the condensed operator."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.solvers import coarse
from dolfinx_cr.solvers.condensation import CondensedOperator
from dolfinx_cr.solvers.petsc import from_entries


class TwoLevel:
    """A forward sweep over the edges, a correction by hat functions, and a backward sweep.

    It has the `apply` of a PETSc Python preconditioner.

    Attributes:
        coarse_solver: The KSP of the coarse problem.
        options: The default options of that solver.
    """

    def __init__(
        self, operator: CondensedOperator, springs: np.ndarray | float, prefix: str
    ) -> None:
        """Set up. `springs` holds for each owned edge what was added to its bubble's diagonal."""
        layout, edges = operator.layout, operator.layout.edges
        self._matrix = operator.matrix
        count, numbers = coarse.number_vertices(edges, operator.fixed)
        ends = numbers[edges.vertices]
        hats = coarse.hat_coefficients(layout.degree, layout.bubble_degree, "modal")
        modes = np.flatnonzero(hats[:, 0])
        vectors, owned = operator.vectors, slice(operator.vectors.owned_edges)
        # Only some functions of an edge see the hats, and each of those sees two.
        rows = (vectors.start[owned, None] + modes).ravel()
        columns = np.repeat(np.sort(ends[owned], axis=1), len(modes), axis=0)
        swapped = (ends[owned, 0] > ends[owned, 1])[:, None, None]
        values = np.where(swapped, hats[modes, ::-1], hats[modes]).reshape(-1, 2)
        kept = columns >= 0
        lengths = np.zeros(vectors.owned + 1, dtype=PETSc.IntType)
        lengths[rows + 1] = kept[:, 0].astype(PETSc.IntType) + kept[:, 1]
        self._prolongation = PETSc.Mat().createAIJ(
            ((vectors.owned, PETSc.DECIDE), (count, PETSc.DECIDE)),
            csr=(np.cumsum(lengths, dtype=PETSc.IntType), columns[kept], values[kept]),
            comm=edges.comm,
        )

        # Hat functions have no jumps, so their matrix is that of conforming elements.
        g00, g01, g11, mass = operator.weights[0]
        stiffness = np.array([g01, -g01 - g11, -g00 - g01]) / 2
        sides = edges.of_cell[: edges.owned_cells].T.ravel()
        between = np.bincount(sides, (stiffness + mass / 24).ravel(), edges.count).astype(float)
        own = np.bincount(sides, (mass / 24 - stiffness).ravel(), edges.count).astype(float)
        between[owned] += springs * hats[0, 0] ** 2
        own[owned] += springs * hats[0, 0] ** 2
        diagonal = np.bincount(edges.vertices.ravel(), own.repeat(2), len(numbers))
        matrix = from_entries(
            edges.comm,
            (count, count),
            np.concatenate([ends[:, 0], ends[:, 1], numbers]),
            np.concatenate([ends[:, 1], ends[:, 0], numbers]),
            np.concatenate([between, between, diagonal]),
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.coarse_solver = PETSc.KSP().create(edges.comm)
        self.coarse_solver.setOptionsPrefix(f"{prefix}mg_coarse_")
        self.coarse_solver.setOperators(matrix)
        self._size = matrix.getSize()[0]
        self.options = coarse.coarse_options(self._size, edges.comm.size)
        self._correction, self._coarse_rhs = matrix.createVecs()
        self._residual = self._prolongation.createVecLeft()

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to an approximate solution."""
        self._matrix.smooth_before(rhs, x, self._residual)
        if self._size:
            self._prolongation.multTranspose(self._residual, self._coarse_rhs)
            self.coarse_solver.solve(self._coarse_rhs, self._correction)
            self._prolongation.multAdd(self._correction, x, x)
        self._matrix.smooth_after(rhs, x, self._residual)
