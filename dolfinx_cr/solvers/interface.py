"""The part of the edge matrix and of its smoother that couples ranks."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.solvers.edge_vectors import EdgeVectors, Entries
from dolfinx_cr.solvers.petsc import from_entries

#: Block Jacobi by rank has eigenvalues below 2 along a cut, and a little more where cuts meet.
DAMPING = 2 / 3


class Interface:
    """The shared unknowns: those of the edges that the cells of several ranks involve.

    Sweeping them on all ranks at once makes the smoother diverge. So the sweeps leave them out, and
    they get a damped step of block Jacobi by rank, after the forward sweep and before the backward
    one.
    """

    def __init__(
        self, vectors: EdgeVectors, shared: np.ndarray, entries: Entries, remote: Entries
    ) -> None:
        """Set up.

        Args:
            vectors: The layout of edge vectors.
            shared: Whether each edge is shared.
            entries: This rank's entries in the rows of those edges. Others are ignored.
            remote: Those that it holds left of the diagonal blocks of its ghost rows.
        """
        comm, numbers = vectors.comm, vectors.numbers()
        layout = EdgeVectors(vectors.edges, vectors.sizes * shared)
        count, positions = layout.owned, vectors.entries(np.flatnonzero(shared))
        self._own = positions[:count]
        compact = np.full(len(numbers), -1, dtype=PETSc.IntType)
        compact[positions] = layout.numbers()
        self._rows, self._remote = (
            from_entries(comm, (count, vectors.owned), compact[rows], numbers[columns], values)
            for rows, columns, values in (entries, remote)
        )

        # The products need distributed vectors, and the factorization local ones.
        self._defect, self._step = np.zeros((2, count))
        alone, size = PETSc.COMM_SELF, (count, PETSc.DECIDE)
        self._local = [
            PETSc.Vec().createWithArray(a, comm=alone) for a in (self._defect, self._step)
        ]
        self._defects = PETSc.Vec().createWithArray(self._defect, size, comm=comm)
        self._steps = PETSc.Vec().createWithArray(self._step, size, comm=comm)
        block = self._rows.getDiagonalBlock().createSubMatrix(
            PETSc.IS().createStride(count, 0, 1, comm=alone),
            PETSc.IS().createGeneral(self._own.astype(PETSc.IntType), comm=alone),
        )
        block.scale(1 / DAMPING)
        self._solver = PETSc.PC().create(alone)
        self._solver.setOperators(block)
        self._solver.setType(PETSc.PC.Type.CHOLESKY)
        self._solver.setFactorOrdering("rcm")
        self._solver.setUp()

    def add_remote_product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add to y the product of x with the entries that ranks hold in their ghost rows."""
        self._step[:] = x.array_r[self._own]
        self._remote.multTransposeAdd(self._steps, y, y)
        self._remote.mult(x, self._steps)
        y.array[self._own] += self._step

    def _relax(self, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute the defect of the shared unknowns, and the step that reduces it."""
        self._rows.mult(x, self._defects)
        self._defect[:] = rhs.array_r[self._own] - self._defect
        self._solver.apply(*self._local)

    def _hand_over(self, values: np.ndarray, load: PETSc.Vec) -> None:
        """Subtract from a load the effect of some values of the shared unknowns."""
        self._step[:] = -values
        self._rows.multTransposeAdd(self._steps, load, load)

    def relax_before(self, rhs: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Set the shared unknowns, which are zero, and complete the residual of a sweep."""
        self._relax(rhs, x)
        x.array[self._own] = self._step
        residual.array[self._own] = self._defect
        self._hand_over(self._step, residual)

    @contextlib.contextmanager
    def relaxed_after(self, x: PETSc.Vec, load: PETSc.Vec) -> Iterator[None]:
        """Improve the shared unknowns, and move them to the load while a sweep runs."""
        self._relax(load, x)
        values = x.array_r[self._own] + self._step
        self._hand_over(values, load)
        x.array[self._own] = 0
        yield
        x.array[self._own] = values
