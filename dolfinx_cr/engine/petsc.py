"""PETSc's number types, its matrices from our arrays, and the lifetime of its objects."""

import weakref
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx.mesh import Mesh

from dolfinx_cr.mesh import parallel

#: The real numbers in one of PETSc's scalars.
WIDTH = 2 if np.issubdtype(PETSc.ScalarType, np.complexfloating) else 1

_communicators: list[tuple[PETSc.Comm, weakref.ref[Any]]] = []


def is_double_precision() -> bool:
    """Return whether PETSc's vectors hold the numbers that the kernels work on."""
    return np.dtype(PETSc.RealType) == np.float64


def as_reals(array: np.ndarray) -> np.ndarray:
    """Return a view of an array in which a complex number is two real ones."""
    return array.view(array.real.dtype) if array.dtype.kind == "c" else array


def as_scalars(array: np.ndarray) -> np.ndarray:
    """Return the view that undoes `as_reals`."""
    return array.view(np.complex128) if WIDTH == 2 else array


def as_indices(numbers: np.ndarray) -> np.ndarray:
    """Return integers in PETSc's type for indices."""
    if numbers.dtype.itemsize > np.dtype(PETSc.IntType).itemsize:
        require_indices(int(numbers.max(initial=0)))
    return numbers.astype(PETSc.IntType, copy=False)


def require_indices(count: int) -> None:
    """Raise unless PETSc's indices can number this many things."""
    if count > np.iinfo(PETSc.IntType).max:
        raise OverflowError(
            f"The problem needs indices up to {count:,}, but this PETSc has 32-bit ones. "
            "Use a PETSc built with --with-64-bit-indices."
        )


def require_petsc_precision(mesh: Mesh) -> None:
    """Raise unless PETSc can take forms on this mesh."""
    if mesh.geometry.x.dtype != PETSc.RealType:
        wanted = np.dtype(PETSc.RealType).name
        raise TypeError(
            f"PETSc was built for {wanted}, but the mesh is {mesh.geometry.x.dtype}. "
            f"Create the mesh with dtype=numpy.{wanted}."
        )


def collect_garbage(mesh: Mesh) -> None:
    """Free the PETSc objects of earlier problems that every rank has let go of.

    In parallel petsc4py only sets such objects aside, by communicator, until it is told to free
    them together. Each mesh has a communicator of its own, which has to outlive it until then.
    """
    if mesh.comm.size == 1:
        return
    for entry in list(_communicators):
        comm, owner = entry
        if MPI.Comm.Compare(comm.tompi4py(), mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            is_gone = mesh.comm.allreduce(owner() is None, op=MPI.LAND)
            PETSc.garbage_cleanup(comm)
            if is_gone:
                _communicators[:] = [other for other in _communicators if other is not entry]
                comm.destroy()
    collect_later(PETSc.Comm(mesh.comm), mesh)


def collect_later(comm: PETSc.Comm, owner: object) -> None:
    """Let `collect_garbage` see to a communicator, until its owner is gone.

    DOLFINx makes vectors and matrices on other communicators than that of their mesh.
    """
    if comm.size > 1:
        inner = comm.duplicate()
        if any(other() is owner and known == inner for known, other in _communicators):
            inner.destroy()
        else:
            _communicators.append((inner, weakref.ref(owner)))


class WeakContext:
    """The context of a PETSc Python matrix or preconditioner that does not keep its target alive.

    PETSc never frees the objects that are let go of while it collects garbage.
    """

    # PETSc looks these up at any time. Python code would run then, and might swallow a Ctrl-C.
    create = destroy = reset = None

    def __init__(self, target: object) -> None:
        self._target = weakref.ref(target)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target(), name)


def weak_callback(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function for PETSc to call, which does not keep the method's object alive."""
    reference = weakref.WeakMethod(method)
    return lambda *arguments: reference()(*arguments)  # type: ignore[misc]


class Sparse:
    """A PETSc matrix that acts on the owned parts of arrays.

    Attributes:
        matrix: The PETSc matrix.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._right, self._left = matrix.createVecs()

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """Return the product with an array."""
        self._right.array_w[:] = array.ravel()
        self.matrix.mult(self._right, self._left)
        return self._left.array_r.copy()

    def transposed(self, array: np.ndarray) -> np.ndarray:
        """Return the product of the transpose with an array."""
        self._left.array_w[:] = array.ravel()
        self.matrix.multTranspose(self._left, self._right)
        return self._right.array_r.copy()


def part_of(matrix: PETSc.Mat, rows: np.ndarray | None, columns: np.ndarray | None) -> PETSc.Mat:
    """Return some rows and columns, by their positions among the owned ones. None means all."""
    ranges = matrix.getOwnershipRange(), matrix.getOwnershipRangeColumn()
    numbers = (
        np.arange(first, end) if own is None else first + own
        for own, (first, end) in zip((rows, columns), ranges, strict=True)
    )
    return matrix.createSubMatrix(
        *(PETSc.IS().createGeneral(as_indices(own), matrix.comm) for own in numbers)
    )


def from_blocks(blocks: list[list[PETSc.Mat]]) -> PETSc.Mat:
    """Return a block matrix as one. Each rank has its rows of the blocks one after the other."""
    return PETSc.Mat().createNest(blocks, comm=blocks[0][0].comm).convert("aij", PETSc.Mat())


def from_entries(
    comm: MPI.Comm,
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """Sum entries at global positions into a matrix of the given local shape.

    Entries with a negative row or column are left out.
    """
    heights, widths = np.array(comm.allgather(shape), dtype=np.int64).T
    require_indices(max(heights.sum(), widths.sum()))
    ends = np.cumsum(heights)
    first = int(ends[comm.rank]) - shape[0]
    parts = [as_indices(rows).ravel(), as_indices(columns).ravel(), values.ravel()]
    if min(rows.min(initial=0), columns.min(initial=0)) < 0:
        kept = (parts[0] >= 0) & (parts[1] >= 0)
        parts = [part[kept] for part in parts]
    if comm.size > 1:
        own = (parts[0] >= first) & (parts[0] < first + shape[0])
        owners = np.searchsorted(ends, parts[0][~own], side="right")
        received = parallel.exchange(comm, owners, [part[~own] for part in parts])
        parts = [np.concatenate([a[own], b]) for a, b in zip(parts, received, strict=True)]
        parts[0] -= first
    # SciPy sorts by counting, which is several times faster than PETSc's COO interface.
    local = scipy.sparse.csr_array((parts[2], parts[:2]), shape=(shape[0], widths.sum()))
    return from_rows(comm, shape, local.indptr, local.indices, local.data)


def from_real_entries(
    comm: MPI.Comm,
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """Return a matrix as `from_entries` does, from a shape and entries that refer to `as_reals`."""
    if WIDTH == 2:
        # The first column of the real block [[a, -b], [b, a]] tells all of a + ib.
        kept = (columns % 2 == 0) & (rows >= 0) & (columns >= 0)
        rows, columns, values = rows[kept], columns[kept], values[kept]
        rows, columns, values = rows // 2, columns // 2, values * np.where(rows % 2, 1j, 1)
    return from_entries(comm, (shape[0] // WIDTH, shape[1] // WIDTH), rows, columns, values)


def on_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array) -> PETSc.Mat:
    """Return a matrix of one rank that uses the arrays of SciPy's, whose columns are sorted."""
    csr = (
        as_indices(rows.indptr),
        as_indices(rows.indices),
        rows.data.astype(PETSc.ScalarType, copy=False),
    )
    return PETSc.Mat().createAIJWithArrays(rows.shape, csr, comm=comm)


def from_rows(
    comm: MPI.Comm,
    shape: tuple[int, int],
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """Return a matrix of the given local shape from its owned rows in CSR format."""
    with parallel.collective_errors(comm):
        csr = as_indices(starts), as_indices(columns), values.astype(PETSc.ScalarType, copy=False)
    sizes = [(size, PETSc.DECIDE) for size in shape]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
