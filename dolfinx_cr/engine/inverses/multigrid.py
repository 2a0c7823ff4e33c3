"""The solver of the coarse problem: a factorization, or algebraic multigrid.

We build the large levels ourselves, in a fraction of the time of GAMG's set-up, and leave the last
to a PETSc solver. Each component of a field has aggregates of its own. Those cannot rotate, as the
slender parts of a solid on tetrahedra must. So its matrix comes with the rigid motions as a near
null space, and is left to MUMPS or to GAMG whole.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.options import Options, direct_options

#: A level is coarsened while it has more unknowns than this.
SMALLEST = 2_000
#: And than this per rank. Below that hypre or GAMG, which suit tiny local parts, take over.
SMALLEST_PER_RANK = 500
#: What is left is factored up to this many unknowns, and handed to PETSc's multigrid above.
DIRECT_LIMIT = 20_000
#: On several ranks, each factors its own copy of a last level with at most this many unknowns.
REDUNDANT_LIMIT = 3_000
#: The limit for a solid on tetrahedra, whose factors are denser.
SOLID_DIRECT_LIMIT = 6_000

_SWEEPS = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP


def _prolongation(
    library: Kernels, matrix: PETSc.Mat, parts: np.ndarray | None
) -> tuple[PETSc.Mat, np.ndarray | None]:
    """Return the smoothed indicators of groups of strongly coupled unknowns.

    `parts` holds each unknown's component, if there are several. That of each group is returned.
    """
    comm, (first, end) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    count = end - first
    starts, columns, values = matrix.getValuesCSR()
    remote = np.flatnonzero((columns < first) | (columns >= end))
    ghosts, places = np.unique(columns[remote], return_inverse=True)
    columns -= first
    columns[remote] = count + places

    def with_ghosts(owned: np.ndarray) -> np.ndarray:
        array = np.concatenate([owned, np.zeros(len(ghosts))]).astype(PETSc.ScalarType)
        PETSc.Vec().createGhostWithArray(ghosts, array, (count, None), comm=comm).ghostUpdate()
        return array.real.astype(np.int64)

    if parts is not None:
        # The equation of a field may be written with either sign.
        values *= np.sign(matrix.getDiagonal().array_r.real).repeat(np.diff(starts))
        values *= with_ghosts(parts).astype(np.int8)[columns] == parts.repeat(np.diff(starts))
    local_rows = {
        "starts": starts.astype(np.int32, copy=False),
        "columns": columns.astype(np.int32, copy=False),
    }
    rows = Struct("Sparse", count=count, values=np.ascontiguousarray(values.real), **local_rows)

    limits, local = np.empty(count), np.full(count, -1, dtype=np.int32)
    library.strength_limits(rows, limits)
    made = library.aggregate(rows, limits, local)
    groups = with_ghosts(
        np.where(local >= 0, local.astype(np.int64) + (comm.exscan(made) or 0), -1)
    )
    if parts is not None:
        parts, members = np.empty(made, dtype=np.int8), parts
        parts[local[local >= 0]] = members[local >= 0]

    new_starts = np.empty(count + 1, dtype=np.int32)
    new_columns, weights = np.empty(len(values), dtype=np.int64), np.empty(len(values))
    library.smooth_groups(rows, limits, groups, new_starts, new_columns, weights)
    used = slice(new_starts[-1])
    return petsc.from_rows(comm, (count, made), new_starts, new_columns[used], weights[used]), parts


def _last_options(matrix: PETSc.Mat, factorization: str, is_scalar: bool) -> dict[str, Any]:
    """Return the options of the solver of the last level."""
    size, options = matrix.getSize()[0], dict[str, Any](ksp_type="preonly")
    is_solid = bool(matrix.getNearNullSpace())
    if is_solid and SMALLEST < size <= SOLID_DIRECT_LIMIT:
        return direct_options(factorization)
    most = SOLID_DIRECT_LIMIT if is_solid else DIRECT_LIMIT
    # PETSc's own factorization is slower than MUMPS's, but its solves are four times faster. Its
    # test for a zero pivot is absolute, which suits no choice of units.
    serial: dict[str, Any] = {"pc_type": factorization, "pc_factor_mat_ordering_type": "nd"}
    serial["pc_factor_zeropivot"] = 1e-300
    if size <= most and matrix.comm.size == 1:
        return options | serial
    if size <= min(most, REDUNDANT_LIMIT):
        return options | {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in serial.items()}
    # MUMPS's solves gain nothing from more ranks, but it is the safer way for several fields.
    if size <= most and not is_scalar:
        # 6 is MUMPS's QAMD ordering, which costs least at these sizes.
        return direct_options(factorization) | {"mat_mumps_icntl_7": 6}
    if PETSc.Sys.hasExternalPackage("hypre") and petsc.WIDTH == 1 and not is_solid:
        return options | {"pc_type": "hypre"}
    options |= {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": int(is_solid)}
    # Without a threshold, GAMG joins unknowns across jumps in the diffusivity.
    options |= {"pc_gamg_threshold": 0.01 if is_solid else 0.02, "pc_gamg_coarse_eq_limit": 500}
    return options | {"pc_gamg_graph_symmetrize": factorization == "lu"}


class _Level:
    """A matrix, the way to the next coarser level, and work vectors."""

    def __init__(self, matrix: PETSc.Mat, prolongation: PETSc.Mat) -> None:
        self.matrix, self.prolongation = matrix, prolongation
        self.coarse_rhs, self.residual = prolongation.createVecs()
        self.correction = self.coarse_rhs.duplicate()


class Multigrid:
    """An approximate solver for the matrix of the hat functions."""

    def __init__(
        self, library: Kernels, matrix: PETSc.Mat, is_symmetric: bool, prefix: str, chosen: Options
    ) -> None:
        """Set up. Chosen options that start with `mg_coarse_` are for the whole matrix."""
        self._levels: list[_Level] = []
        components = library.components // petsc.WIDTH
        own = {k.removeprefix("mg_coarse_"): v for k, v in chosen.items() if "mg_coarse_" in k}
        # PETSc's solvers have absolute thresholds, so they get a matrix of order one.
        self._scale = 1 / (matrix.norm(PETSc.NormType.INFINITY) or 1.0)
        matrix.scale(self._scale)
        ranks, size = matrix.comm.size, matrix.getSize()[0]
        parts = (
            (np.arange(matrix.getLocalSize()[0]) % components).astype(np.int8)
            if components > 1
            else None
        )
        while not (own or matrix.getNearNullSpace()) and size > max(
            SMALLEST, SMALLEST_PER_RANK * ranks
        ):
            prolongation, parts = _prolongation(library, matrix, parts)
            if 2 * prolongation.getSize()[1] > size:
                break  # Such a level would cost more than it saves.
            self._levels.append(_Level(matrix, prolongation))
            size = prolongation.getSize()[1]
            if ranks > 1:
                matrix = matrix.ptap(prolongation)
            else:  # Here two products take a quarter less time.
                matrix = prolongation.transpose(PETSc.Mat()).matMult(matrix.matMult(prolongation))
        self._is_empty = size == 0
        is_real_symmetric = is_symmetric and petsc.WIDTH == 1
        if is_real_symmetric:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        options = _last_options(matrix, "cholesky" if is_real_symmetric else "lu", components == 1)
        self._last = KSP().configure(matrix, f"{prefix}mg_coarse_", options | own)
        self._is_set_up = False

    def solve(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x by one V-cycle."""
        self._cycle(rhs, x, 0)
        x.scale(self._scale)

    def _cycle(self, rhs: PETSc.Vec, x: PETSc.Vec, depth: int) -> None:
        if depth == len(self._levels):
            if not self._is_empty:
                (self._last.solve if self._is_set_up else self._last.run)(rhs, x)
                self._is_set_up = True
            return
        level = self._levels[depth]
        level.matrix.SOR(rhs, x, sortype=_SWEEPS | PETSc.Mat.SORType.ZERO_INITIAL_GUESS)
        level.matrix.mult(x, level.residual)
        level.residual.aypx(-1, rhs)
        level.prolongation.multTranspose(level.residual, level.coarse_rhs)
        self._cycle(level.coarse_rhs, level.correction, depth + 1)
        level.prolongation.multAdd(level.correction, x, x)
        level.matrix.SOR(rhs, x, sortype=_SWEEPS)
