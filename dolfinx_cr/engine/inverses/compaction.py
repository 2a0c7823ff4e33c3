"""Preparing a full matrix for its factorization."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import kernels, petsc
from dolfinx_cr.engine.unknowns import Unknowns


def without_round_off(matrix: PETSc.Mat, fields: np.ndarray | None = None) -> PETSc.Mat:
    """Return a copy without the entries that are round-off, as most of what `dS` couples is.

    `fields` numbers the field of each owned unknown of a square matrix that has several.
    """
    comm, (first, end) = matrix.comm.tompi4py(), matrix.getOwnershipRangeColumn()
    starts, columns, values = matrix.getValuesCSR()
    remote = np.flatnonzero((columns < first) | (columns >= end))
    ghosts, places = np.unique(columns[remote], return_inverse=True)
    local, offset = (columns - first).astype(np.int32, copy=False), max(end - first, len(starts))
    local[remote] = offset + places
    field = np.zeros(offset + len(ghosts), dtype=np.int32)
    if fields is not None:
        numbers = np.concatenate([fields, field[offset:]]).astype(PETSc.ScalarType)
        PETSc.Vec().createGhostWithArray(
            ghosts, numbers, (len(fields), None), comm=comm
        ).ghostUpdate()
        field[: len(fields)], field[offset:] = np.split(numbers.real, [len(fields)])
    count, kept = int(field.max(initial=0)) + 1, np.empty(len(values), dtype=bool)
    reals = petsc.as_reals(values).astype(np.float64, copy=False)
    rows = {"starts": starts.astype(np.int32, copy=False), "columns": local, "values": reals}
    sparse = kernels.Struct("Sparse", count=len(starts) - 1, **rows)
    tolerance, largest = 500 * np.finfo(values.dtype).eps, np.zeros(count * len(field))
    library = kernels.load(comm, petsc.WIDTH)
    library.mark_significant(sparse, petsc.WIDTH, count, field, float(tolerance), largest, kept)
    kept = np.flatnonzero(kept)
    csr = np.searchsorted(kept, starts), columns[kept], values[kept]
    compact = petsc.from_rows(comm, matrix.getLocalSize(), *csr)
    compact.setOption(PETSc.Mat.Option.USE_INODES, False)  # Few rows share their pattern now.
    return compact


def balance_fields(matrix: PETSc.Mat, unknowns: Unknowns) -> np.ndarray:
    """Scale the rows and columns of each field so that its units drop out, and return the factors.

    MUMPS scales too, but is content with a saddle point whose diagonal block is below round-off.
    """
    comm, fields, fixed = unknowns.comm, unknowns.fields, unknowns.fixed
    count = len(unknowns.field_groups)
    members = [(fields == field) & ~fixed for field in range(count)]
    probe, image = matrix.createVecs()
    noise, sizes = np.random.default_rng(0).uniform(-1, 1, len(fields)), np.zeros((count, count))
    for column, inside in zip(sizes.T, members, strict=True):
        probe.array = noise * inside
        matrix.mult(probe, image)
        column[:] = [np.abs(image.array_r[rows]).max(initial=0) for rows in members]
    sizes = np.sqrt(np.max(comm.allgather(sizes), axis=0))
    # A constraint has fewer unknowns than the field it acts on, and takes its scale from that.
    populations = np.bincount(unknowns.field_groups, comm.allreduce(np.sum(members, axis=1)))
    populations, scales = populations[unknowns.field_groups], np.zeros(count)
    for field in np.lexsort((-populations, np.diag(sizes) == 0)):
        size = max(sizes[field, field], (sizes[field] * sizes[:, field] * scales).max())
        scales[field] = np.exp2(-np.round(np.log2(size))) if 0 < size < np.inf else 1
    probe.array = factors = np.where(fixed, 1, scales[fields])
    matrix.diagonalScale(probe, probe)
    return factors
