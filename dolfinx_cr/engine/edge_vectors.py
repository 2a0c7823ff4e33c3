"""Distributed vectors with one block of unknowns per edge."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import Edges

#: Rows, columns and values.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def ranges(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Concatenate the integer ranges with the given starts and lengths."""
    return np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


class EdgeVectors:
    """The layout of vectors with a block of its own size for each edge, ghosts last.

    Attributes:
        sizes: The size of each block.
        start: The position of each block, and the length of the vector.
        owned_edges: The number of owned edges.
        owned: The length of the owned part.
        offset: The global position of the owned part.
        ghosts: The global positions of the other entries.
    """

    def __init__(self, edges: Edges, sizes: np.ndarray) -> None:
        self.edges, self.comm, self.sizes = edges, edges.comm, sizes
        self.owned_edges = edges.index_map.size_local
        self.start = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        self.owned = int(self.start[self.owned_edges])
        self.offset = self.comm.exscan(self.owned) or 0
        first, ghosts = self.start, slice(self.owned_edges, None)
        if self.comm.size > 1:
            first = parallel.with_ghosts(edges.index_map, first.astype(np.int64) + self.offset)
        self.ghosts = ranges(first[ghosts], sizes[ghosts]).astype(PETSc.IntType)

    def entries(self, edges: np.ndarray) -> np.ndarray:
        """Return the local positions of the blocks of some edges."""
        return ranges(self.start[edges], self.sizes[edges])

    def numbers(self) -> np.ndarray:
        """Return the global position of each local entry."""
        owned = np.arange(self.offset, self.offset + self.owned, dtype=PETSc.IntType)
        return np.concatenate([owned, self.ghosts])

    def create(self, array: np.ndarray | None = None) -> tuple[PETSc.Vec, np.ndarray]:
        """Return a ghosted vector, zero by default, and the array of its local entries."""
        array = np.zeros(self.start[-1]) if array is None else array
        size = (self.owned, PETSc.DECIDE)
        return PETSc.Vec().createGhostWithArray(self.ghosts, array, size, comm=self.comm), array


def add_ghosts(vector: PETSc.Vec) -> None:
    """Add the ghost entries of a vector to those of their owners."""
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
