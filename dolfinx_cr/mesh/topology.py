"""The facets of a triangle mesh as arrays that agree across ranks."""

import functools
import weakref

import numpy as np
import scipy.sparse
from dolfinx.mesh import CellType, Mesh
from scipy.sparse.csgraph import connected_components

from dolfinx_cr.elements import shapes
from dolfinx_cr.mesh import parallel


class Facets:
    """Connectivity of the owned and ghost cells of one rank.

    A side is a facet seen from one of its cells: side 3 c + k is local facet k of cell c.

    Attributes:
        of_cell: The facets of each cell, (cells, 3).
        vertices_of_cell: The vertices of each cell, (cells, 3).
        flipped: Whether a side runs against the global direction of its facet, (cells, 3).
        side: One side of each facet, that of an owned cell where there is one.
        other_side: The second side of each facet, or -1 where this rank holds only one.
        on_boundary: Whether each facet lies on the boundary of the domain.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology = mesh.topology
        topology.create_entities(1)
        topology.create_connectivity(2, 1)
        self.comm = mesh.comm
        self.vertex_map, self.index_map, self.cell_map = map(topology.index_map, range(3))
        self.count = parallel.local_size(self.index_map)
        self.owned_cells = self.cell_map.size_local
        self.of_cell = topology.connectivity(2, 1).array.reshape(-1, 3).copy()
        self.vertices_of_cell = topology.connectivity(2, 0).array.reshape(-1, 3).copy()
        numbers = parallel.global_numbers(self.vertex_map)
        corners = numbers[self.vertices_of_cell]
        start, end = shapes.EDGE_VERTICES.T
        self.flipped = np.ascontiguousarray(corners[:, start] > corners[:, end])

        facets = self.of_cell.ravel()
        sides = np.arange(len(facets), dtype=np.int32)
        self.side = np.empty(self.count, dtype=np.int32)
        self.side[facets[::-1]] = sides[::-1]
        self.other_side = np.empty(self.count, dtype=np.int32)
        self.other_side[facets] = sides
        self.other_side[self.other_side == self.side] = -1
        self.on_boundary = self.sum_over_cells(np.ones(self.owned_cells)) == 1

    def sum_over_cells(self, values: np.ndarray) -> np.ndarray:
        """Return for each facet the sum of a value of its cells, also those of other ranks."""
        owned = slice(self.owned_cells)
        local = np.bincount(self.of_cell[owned].ravel(), values[owned].repeat(3), self.count)
        return parallel.summed(self.index_map, local.astype(np.float64, copy=False))

    def require_ghosts(self) -> None:
        """Raise on every rank unless each owned cell has all its neighbours on its rank."""
        cut = (self.other_side < 0) & ~self.on_boundary & (self.side < 3 * self.owned_cells)
        parallel.require(
            self.comm,
            not cut.any(),
            "This parallel mesh has no ghost cells, which terms on interior facets need. Read it "
            "with dolfinx_cr.read_mesh, or pass partitioner=dolfinx.mesh.create_cell_partitioner("
            "dolfinx.mesh.GhostMode.shared_facet, 2) to create_mesh, uniform_refine or DOLFINx's "
            "Gmsh reader.",
        )

    def integration_entities(self, is_interior: bool) -> np.ndarray:
        """Return the owned boundary or interior facets, as rows of one or two cells and facets."""
        owned = slice(self.index_map.size_local)
        if not is_interior:
            return np.column_stack(np.divmod(self.side[owned][self.on_boundary[owned]], 3))
        inner = self.other_side[owned] >= 0
        sides = self.side[owned][inner], self.other_side[owned][inner]
        return np.column_stack([*np.divmod(sides[0], 3), *np.divmod(sides[1], 3)])

    @functools.cached_property
    def vertices(self) -> np.ndarray:
        """The two vertices of each facet in its global direction, (facets, 2)."""
        cells, local = np.divmod(self.side, 3)
        flipped = self.flipped.ravel()[self.side].view(np.int8)
        ends = shapes.EDGE_VERTICES.ravel()
        corners = self.vertices_of_cell.ravel()
        first, second = ends[2 * local + flipped], ends[2 * local + 1 - flipped]
        return np.column_stack([corners[3 * cells + first], corners[3 * cells + second]])

    @functools.cached_property
    def pieces(self) -> "Pieces":
        """The facet-connected pieces of the mesh."""
        return Pieces(self, self.on_boundary)


class Pieces:
    """The sets of cells that hang together across facets.

    Attributes:
        count: The number of pieces on all ranks.
        of_cell: The piece of each owned cell.
    """

    def __init__(self, facets: Facets, walls: np.ndarray) -> None:
        """Find the pieces. `walls` marks the boundary and any other facets that connect nothing."""
        self._comm, self._facets_of_cell = facets.comm, facets.of_cell[: facets.owned_cells]
        inner = (facets.other_side >= 0) & (facets.other_side < 3 * facets.owned_cells) & ~walls
        pairs = facets.side[inner] // 3, facets.other_side[inner] // 3
        self.count, self.of_cell = _components(facets.owned_cells, *pairs)
        if facets.comm.size == 1:
            return
        # Join the pieces of all ranks on a graph that has one node per piece.
        counts = facets.comm.allgather(self.count)
        labels = self.of_cell + sum(counts[: facets.comm.rank])
        cut = ~inner & ~walls & (facets.side < 3 * facets.owned_cells)
        own = labels[facets.side[cut] // 3]
        other = facets.sum_over_cells(labels)[cut].astype(own.dtype) - own
        links = np.concatenate(facets.comm.allgather(np.unique(np.c_[own, other], axis=0)))
        self.count, joined = _components(sum(counts), *links.T)
        self.of_cell = joined[labels]

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of a value of the owned cells over each piece."""
        sums = np.bincount(self.of_cell, values.real, self.count).astype(np.float64)
        if np.iscomplexobj(values):
            sums = sums + 1j * np.bincount(self.of_cell, values.imag, self.count)
        return parallel.total(self._comm, sums)

    def means(self, integrals: np.ndarray, areas: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return for each owned cell the mean over its piece if that is chosen, and else zero."""
        return (self.sum(integrals) / self.sum(areas) * chosen)[self.of_cell]

    def touching(self, marked: np.ndarray) -> np.ndarray:
        """Return whether each piece has one of the marked facets."""
        cells = marked[self._facets_of_cell]
        return self.sum(cells[:, 0] | cells[:, 1] | cells[:, 2]) > 0

    def anchors(self, chosen: np.ndarray) -> np.ndarray:
        """Return this rank's share of a set of owned cells with one in each chosen piece."""
        if not chosen.any():
            return np.zeros(0, dtype=np.int32)
        present, first = np.unique(self.of_cell, return_index=True)
        earlier = self._comm.exscan(np.isin(np.arange(self.count), present).astype(int))
        mine = chosen if earlier is None else chosen & (earlier == 0)
        return first[mine[present]].astype(np.int32)


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    graph = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)


_FACETS: weakref.WeakKeyDictionary[Mesh, Facets] = weakref.WeakKeyDictionary()


def facets_of(mesh: Mesh) -> Facets:
    """Return the facet tables of a mesh. The first call for a mesh is collective."""
    if mesh not in _FACETS:
        require_triangles(mesh)
        _FACETS[mesh] = Facets(mesh)
    return _FACETS[mesh]


def require_triangles(mesh: Mesh) -> None:
    """Raise unless the mesh consists of triangles in the plane."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"Expected a dolfinx.mesh.Mesh, got {type(mesh).__name__}. "
            "For the result of read_mesh, pass its .mesh."
        )
    if mesh.topology.cell_type != CellType.triangle:
        raise ValueError(
            f"CR elements need triangles, but this mesh has {mesh.topology.cell_type.name} cells. "
            "Mesh the domain with triangles."
        )
    # DOLFINx's uniform_refine pads the points to three coordinates, but its forms read two.
    if mesh.ufl_domain().geometric_dimension != 2:
        raise ValueError(
            f"CR elements need a mesh in the plane, but its points have {mesh.geometry.dim} "
            "coordinates. Read it with dolfinx_cr.read_mesh, or pass gdim=2 to DOLFINx's reader."
        )
