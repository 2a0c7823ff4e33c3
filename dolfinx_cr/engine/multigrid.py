"""Algebraic multigrid for the large coarse problems of the tuned path.

Its set-up takes about half the time of GAMG's, because it knows that the matrix is that of
scalar diffusion. It builds the large levels, and leaves the last to a PETSc solver.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import coarse, kernels
from dolfinx_cr.engine.petsc import create_solver, from_rows

#: A level is coarsened while it has more unknowns than this.
SMALLEST = 2_000
#: And than this per rank. Below that hypre or GAMG, which suit tiny local parts, take over.
SMALLEST_PER_RANK = 500
#: In parallel, a last level above this size gets a multigrid cycle, which beats MUMPS.
PARALLEL_DIRECT_LIMIT = 200

_SWEEPS = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP


def _prolongation(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the smoothed indicators of groups of strongly coupled unknowns."""
    comm, (first, end) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    count = end - first
    starts, columns, values = matrix.getValuesCSR()
    remote = np.flatnonzero((columns < first) | (columns >= end))
    ghosts, places = np.unique(columns[remote], return_inverse=True)
    columns -= first
    columns[remote] = count + places
    rows = count, starts.astype(np.int32, copy=False), columns.astype(np.int32, copy=False), values

    limits, local = np.empty(count), np.full(count, -1, dtype=np.int32)
    kernels.call("strength_limits", *rows, limits)
    made = kernels.call("aggregate", *rows, limits, local)
    groups = np.full(count + len(ghosts), -1.0)
    groups[:count][local >= 0] = (comm.exscan(made) or 0) + local[local >= 0].astype(np.int64)
    PETSc.Vec().createGhostWithArray(ghosts, groups, (count, PETSc.DECIDE), comm=comm).ghostUpdate()

    new_starts = np.empty(count + 1, dtype=np.int32)
    new_columns, weights = np.empty(len(values), dtype=np.int64), np.empty(len(values))
    arrays = groups.astype(np.int64), new_starts, new_columns, weights
    kernels.call("smooth_groups", *rows, limits, *arrays)
    used = slice(new_starts[-1])
    return from_rows(comm, (count, made), new_starts, new_columns[used], weights[used])


class _Level:
    """A matrix, the way to the next coarser level, and work vectors."""

    def __init__(self, matrix: PETSc.Mat, prolongation: PETSc.Mat) -> None:
        self.matrix, self.prolongation = matrix, prolongation
        self.coarse_rhs, self.residual = prolongation.createVecs()
        self.correction = self.coarse_rhs.duplicate()


class Multigrid:
    """An approximate solver for a symmetric positive definite matrix of scalar diffusion.

    Attributes:
        solver: The KSP of the last level, whose options start with `mg_coarse_`.
        options: The default options of that solver.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str, coarsen: bool) -> None:
        """Build the levels. Unless asked to coarsen, leave the whole matrix to the KSP."""
        self._levels: list[_Level] = []
        ranks, size = matrix.comm.size, matrix.getSize()[0]
        while coarsen and size > max(SMALLEST, SMALLEST_PER_RANK * ranks):
            prolongation = _prolongation(matrix)
            if 2 * prolongation.getSize()[1] > size:
                break  # Such a level would cost more than it saves.
            self._levels.append(_Level(matrix, prolongation))
            size = prolongation.getSize()[1]
            if ranks > 1:
                matrix = matrix.ptap(prolongation)
            else:  # Here two products take a quarter less time.
                matrix = prolongation.transpose(PETSc.Mat()).matMult(matrix.matMult(prolongation))
        self._is_empty = size == 0
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.solver = create_solver(matrix, f"{prefix}mg_coarse_")
        limit = PARALLEL_DIRECT_LIMIT if self._levels else coarse.PARALLEL_DIRECT_LIMIT
        self.options = coarse.coarse_options(size, ranks, limit)

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec, depth: int = 0) -> None:
        """Set x by one V-cycle from the given level."""
        if depth == len(self._levels):
            if not self._is_empty:
                self.solver.solve(rhs, x)
            return
        level = self._levels[depth]
        level.matrix.SOR(rhs, x, sortype=_SWEEPS | PETSc.Mat.SORType.ZERO_INITIAL_GUESS)
        level.matrix.mult(x, level.residual)
        level.residual.aypx(-1, rhs)
        level.prolongation.multTranspose(level.residual, level.coarse_rhs)
        self.solve(level.coarse_rhs, level.correction, depth + 1)
        level.prolongation.multAdd(level.correction, x, x)
        level.matrix.SOR(rhs, x, sortype=_SWEEPS)
