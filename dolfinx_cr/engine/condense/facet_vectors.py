"""Distributed vectors with one block of unknowns per facet."""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import Facets
from dolfinx_cr.spaces.layout import Layout


def ranges(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Concatenate the integer ranges with the given starts and lengths."""
    return np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


class FacetVectors:
    """The layout of vectors with a block of its own size for each facet, ghosts last.

    Sizes and positions count real numbers, also where PETSc's vectors are complex.

    Attributes:
        sizes: The size of each block.
        start: The position of each block, and the length of the vector.
        owned_facets: The number of owned facets.
        owned: The length of the owned part.
        offset: The global position of the owned part.
        ghosts: The global positions of the other entries.
    """

    def __init__(self, facets: Facets, sizes: np.ndarray) -> None:
        self.facets, self.comm, self.sizes = facets, facets.comm, sizes
        self.owned_facets = facets.index_map.size_local
        start = np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
        self.owned = int(start[self.owned_facets])
        lengths, owned = np.array(self.comm.allgather((start[-1], self.owned))).T
        petsc.require_indices(owned.sum() // petsc.WIDTH)
        if lengths.max() > np.iinfo(np.int32).max:
            raise OverflowError("A rank has over 2³¹ numbers on its facets. Use more ranks.")
        self.start = start.astype(np.int32)
        self.offset = int(owned[: self.comm.rank].sum())
        first, ghosts = start[:-1], slice(self.owned_facets, None)
        if self.comm.size > 1:
            first = parallel.with_ghosts(facets.index_map, first + self.offset)
        self.ghosts = ranges(first[ghosts], sizes[ghosts])

    def entries(self, facets: np.ndarray) -> np.ndarray:
        """Return the local positions of the blocks of some facets."""
        return ranges(self.start[facets], self.sizes[facets])

    def numbers(self) -> np.ndarray:
        """Return the global position of each local entry."""
        owned = np.arange(self.offset, self.offset + self.owned, dtype=np.int64)
        return np.concatenate([owned, self.ghosts])

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Return all local entries of a vector, given the owned ones."""
        array = np.zeros(self.start[-1])
        array[: self.owned] = owned
        if self.comm.size > 1:
            self.create(array)[0].ghostUpdate()
        return array

    def create(self, array: np.ndarray | None = None) -> tuple[PETSc.Vec, np.ndarray]:
        """Return a ghosted vector, zero by default, and the array of its local entries."""
        array = np.zeros(self.start[-1]) if array is None else array
        return ghosted(self.comm, array, self.owned, self.ghosts), array


_VECTORS: weakref.WeakKeyDictionary[Layout, dict[int, FacetVectors]] = weakref.WeakKeyDictionary()


def facet_vectors(layout: Layout, components: int = 1) -> FacetVectors:
    """Return the vectors of some real components of a space. The first call is collective."""
    known = _VECTORS.setdefault(layout, {})
    if components not in known:
        sizes = layout.facet_size(layout.degrees.facets) * components
        known[components] = FacetVectors(layout.facets, sizes)
    return known[components]


def ghosted(comm: MPI.Comm, array: np.ndarray, owned: int, ghosts: np.ndarray) -> PETSc.Vec:
    """Return a vector on an array of real numbers, given the global positions of its last ones."""
    numbers = petsc.as_indices(ghosts[:: petsc.WIDTH] // petsc.WIDTH)
    size = owned // petsc.WIDTH, PETSc.DECIDE
    return PETSc.Vec().createGhostWithArray(numbers, petsc.as_scalars(array), size, comm=comm)


def add_ghosts(vector: PETSc.Vec) -> None:
    """Add the ghost entries of a vector to those of their owners."""
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
