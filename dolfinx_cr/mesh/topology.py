"""The facets of a mesh of triangles or tetrahedra, as arrays that agree across ranks."""

import functools
import math
import weakref

import numpy as np
import scipy.sparse
from dolfinx.mesh import CellType, Mesh
from scipy.sparse.csgraph import connected_components

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import parallel
from dolfinx_cr.upstream.objects import JOINED_MESHES


class Facets:
    """Connectivity of the owned and ghost cells of one rank.

    A side is a facet seen from one of its cells: side `per_cell` c + k is local facet k of cell c.

    Attributes:
        dimension: The dimension of the cells.
        per_cell: The number of facets of a cell, which is that of its vertices too.
        of_cell: The facets of each cell, (cells, per_cell).
        vertices_of_cell: The vertices of each cell, (cells, per_cell).
        orientation: Each side's orientation, as `elements.simplices` has it, (cells, per_cell).
        side: One side of each facet, that of an owned cell where there is one.
        other_side: The second side of each facet, or -1 where this rank holds only one.
        on_boundary: Whether each facet lies on the boundary of the domain.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology = mesh.topology
        self.comm = mesh.comm
        self.dimension = dimension = topology.dim
        self.per_cell = dimension + 1
        topology.create_entities(dimension - 1)
        topology.create_connectivity(dimension, dimension - 1)
        self.vertex_map = topology.index_map(0)
        self.index_map = topology.index_map(dimension - 1)
        self.cell_map = topology.index_map(dimension)
        self.count = parallel.local_size(self.index_map)
        self.owned_cells = self.cell_map.size_local
        self.of_cell, self.vertices_of_cell = (
            topology.connectivity(dimension, lower).array.reshape(-1, self.per_cell).copy()
            for lower in (dimension - 1, 0)
        )
        numbers = parallel.global_numbers(self.vertex_map)
        self.orientation = simplices.orientations(numbers[self.vertices_of_cell])

        facets = self.of_cell.ravel()
        sides = np.arange(len(facets), dtype=np.int32)
        self.side = np.empty(self.count, dtype=np.int32)
        self.side[facets[::-1]] = sides[::-1]
        self.other_side = np.empty(self.count, dtype=np.int32)
        self.other_side[facets] = sides
        self.other_side[self.other_side == self.side] = -1
        cells = self.sum_over_cells(np.ones(self.owned_cells))
        self.on_boundary = cells == 1
        # Only a surface or a periodic mesh can have a piece without a boundary.
        self._may_be_closed = (
            mesh in JOINED_MESHES
            or space_dimension(mesh) > dimension
            or not parallel.anywhere(self.comm, self.on_boundary.any())
        )
        parallel.require(
            self.comm,
            (cells <= 2).all(),
            "More than two cells share a facet, as where surfaces branch. CR elements need at most "
            "two. Remove the branches, or use Lagrange elements.",
        )

    @property
    def flipped(self) -> np.ndarray:
        """Whether each side of a triangle runs against the global direction of its edge."""
        assert self.dimension == 2
        return self.orientation.view(bool)

    def cells_and_places(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells of some sides, and the local numbers of their facets."""
        return np.divmod(sides, self.per_cell)

    def is_owned(self, sides: np.ndarray) -> np.ndarray:
        """Return whether each of some sides, which may be -1, belongs to an owned cell."""
        return (sides >= 0) & (sides < self.per_cell * self.owned_cells)

    def sum_over_cells(self, values: np.ndarray) -> np.ndarray:
        """Return for each facet the sum of a value of its cells, also those of other ranks."""
        owned = slice(self.owned_cells)
        on_sides = values[owned].repeat(self.per_cell)
        local = np.bincount(self.of_cell[owned].ravel(), on_sides, self.count)
        return parallel.summed(self.index_map, local.astype(np.float64, copy=False))

    def is_enclosed_by(self, marked: np.ndarray) -> bool:
        """Return whether every piece of the mesh has a boundary, and all its facets are marked."""
        if parallel.anywhere(self.comm, (self.on_boundary & ~marked).any()):
            return False
        return not self._may_be_closed or bool(self.pieces.touching(self.on_boundary).all())

    @functools.cached_property
    def has_ghosts(self) -> bool:
        """Whether each owned cell has its neighbours on its rank. The first use is collective."""
        cut = (self.other_side < 0) & ~self.on_boundary & self.is_owned(self.side)
        return not parallel.anywhere(self.comm, cut.any())

    def require_ghosts(self) -> None:
        """Raise on every rank unless that is so."""
        if not self.has_ghosts:
            raise ValueError(
                "This parallel mesh has no ghost cells, which terms on interior facets need. Even "
                "degrees, stretched cells, advection and large strain have such terms. Read the "
                "mesh with dolfinx_cr.read_mesh, or pass partitioner=dolfinx.mesh."
                "create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2) to create_mesh, "
                "uniform_refine or DOLFINx's Gmsh reader."
            )

    def integration_entities(self, is_interior: bool) -> np.ndarray:
        """Return the owned boundary or interior facets, as rows of one or two cells and facets."""
        owned = slice(self.index_map.size_local)
        if not is_interior:
            return np.column_stack(self.cells_and_places(self.side[owned][self.on_boundary[owned]]))
        inner = self.other_side[owned] >= 0
        sides = self.side[owned][inner], self.other_side[owned][inner]
        return np.column_stack([*self.cells_and_places(sides[0]), *self.cells_and_places(sides[1])])

    @functools.cached_property
    def vertices(self) -> np.ndarray:
        """The vertices of each facet in their global order, (facets, dimension)."""
        cells, local = self.cells_and_places(self.side)
        corners = simplices.oriented_vertices(self.dimension)[local, self.orientation[cells, local]]
        return self.vertices_of_cell.take(self.per_cell * cells[:, None] + corners)

    @functools.cached_property
    def vertex_graph(self) -> scipy.sparse.csr_array:
        """A matrix with an entry for each pair of vertices that share an owned cell."""
        corners = self.vertices_of_cell[: self.owned_cells].ravel()
        starts = np.arange(0, len(corners) + 1, self.per_cell, dtype=np.int32)
        shape = self.owned_cells, parallel.local_size(self.vertex_map)
        incidence = scipy.sparse.csr_array((np.ones(len(corners), bool), corners, starts), shape)
        return incidence.T.tocsr() @ incidence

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
        inner = facets.is_owned(facets.other_side) & ~walls
        pairs = facets.side[inner] // facets.per_cell, facets.other_side[inner] // facets.per_cell
        self.count, self.of_cell = _components(facets.owned_cells, *pairs)
        if facets.comm.size == 1:
            return
        # Join the pieces of all ranks on a graph that has one node per piece.
        counts = facets.comm.allgather(self.count)
        labels = self.of_cell + sum(counts[: facets.comm.rank])
        cut = ~inner & ~walls & facets.is_owned(facets.side)
        own = labels[facets.side[cut] // facets.per_cell]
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
        return self.sum(functools.reduce(np.logical_or, marked[self._facets_of_cell].T)) > 0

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
        require_simplices(mesh)
        _FACETS[mesh] = Facets(mesh)
    return _FACETS[mesh]


def entities_of_cells(mesh: Mesh, dimension: int) -> np.ndarray:
    """Return the entities of some dimension that each local cell has. This is collective."""
    topology = mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(topology.dim, dimension)
    count = math.comb(topology.dim + 1, dimension + 1)
    return topology.connectivity(topology.dim, dimension).array.reshape(-1, count)


def creation_order(mesh: Mesh) -> np.ndarray:
    """Return the place of each owned cell in the order in which the cells were created."""
    facets = facets_of(mesh)
    try:
        return np.asarray(mesh.topology.original_cell_index[: facets.owned_cells])
    except RuntimeError:  # A submesh has no such order.
        return np.arange(*facets.cell_map.local_range)


def require_simplices(mesh: Mesh) -> None:
    """Raise unless the mesh consists of triangles or of tetrahedra."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"Expected a dolfinx.mesh.Mesh, got {type(mesh).__name__}. "
            "Read a file with read_mesh, and pass the .mesh of the result."
        )
    if mesh.topology.cell_type not in (CellType.triangle, CellType.tetrahedron):
        raise ValueError(
            "CR elements need triangles or tetrahedra, but this mesh has "
            f"{mesh.topology.cell_type.name} cells. Mesh the domain with those."
        )


def space_dimension(mesh: Mesh) -> int:
    """Return the number of coordinates of a point, which for a surface is 3."""
    # DOLFINx's uniform_refine pads the points to three coordinates, but its forms read two.
    return int(mesh.ufl_domain().geometric_dimension)


def require_plane(mesh: Mesh, feature: str) -> None:
    """Raise unless the mesh consists of triangles in the plane, as some feature needs."""
    require_simplices(mesh)
    if mesh.topology.dim == 3:
        raise ValueError(
            f"{feature} works on triangles in the plane only, but this mesh has tetrahedra."
        )
    if space_dimension(mesh) == 3:
        raise ValueError(
            f"{feature} works on triangles in the plane only, but the points of this mesh have 3 "
            "coordinates. If it is flat, read it with dolfinx_cr.read_mesh, or pass gdim=2 to "
            "DOLFINx's reader."
        )
