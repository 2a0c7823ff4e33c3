"""DOLFINx's refinement, with cell values, facet marks and tags carried over."""

import functools
from typing import Any, Literal

import dolfinx.mesh
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.tags import GROUPS, FacetGroups, carried_tags, remember
from dolfinx_cr.mesh.topology import Facets, facets_of

_UNTAGGED = np.iinfo(np.int32).min
#: Cells are spread again when a rank would have this many times the mean.
_IMBALANCE = 1.15
#: Whether new cells stay on their rank, without or with ghosts, or are partitioned anew.
_Layout = Literal["bare", "ghosted", "spread"]


def _agreed(
    index_map: Any, indices: np.ndarray, values: np.ndarray, default: int = _UNTAGGED
) -> np.ndarray:
    """Return for each local index the integer that some rank gives it, or the default."""
    sums, counts = np.zeros((2, parallel.local_size(index_map)), dtype=np.int64)
    sums[indices], counts[indices] = values, 1
    sums, counts = (parallel.summed(index_map, array) for array in (sums, counts))
    return np.where(counts > 0, sums // np.maximum(counts, 1), default)


def _corners(mesh: Mesh) -> np.ndarray:
    """Return the vertices of the owned cells, (cells, 3, 2)."""
    owned = mesh.topology.index_map(2).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned, :3], :2]


class _Refinement:
    """A mesh in which some edges are halved.

    Attributes:
        data: The new mesh, with the tags of the old one.
    """

    def __init__(self, data: MeshData, halved: np.ndarray, layout: _Layout) -> None:
        """Refine the given local edges."""
        old = data.mesh
        self._old, self._spread = facets_of(old), layout == "spread"
        if not geometry.is_affine(old):
            raise ValueError("DOLFINx cannot refine curved cells. Use a mesh of straight ones.")
        options: dict[str, Any] = {"option": dolfinx.mesh.RefinementOption.parent_cell_and_facet}
        if layout == "bare" or old.comm.size == 1:
            # DOLFINx loses a communicator whenever it finds ghosts, and MPICH has only 2,048.
            options["partitioner"] = None
        elif self._spread:
            ghosts = dolfinx.mesh.GhostMode.shared_facet
            options["partitioner"] = dolfinx.mesh.create_cell_partitioner(ghosts, 2)
        mesh, self._parents, sides = dolfinx.mesh.refine(old, halved.astype(np.int32), **options)
        self._mesh, self._parent_sides = mesh, sides.reshape(-1, 3)
        # The parents are listed in the order in which the new cells were made, where they were.
        cell_map = mesh.topology.index_map(2)
        self._order = mesh.topology.original_cell_index[: cell_map.size_local]
        self._first = cell_map.local_range[0]
        if groups := GROUPS.get(old):
            members = {tag: self._facets(facets) for tag, facets in groups.members.items()}
            GROUPS[mesh] = FacetGroups(members, groups.names)
        carry = functools.partial(self._tags, old, mesh)
        tags = (carried_tags(t, carry) for t in (data.cell_tags, data.facet_tags, data.ridge_tags))
        self.data = remember(MeshData(mesh, *tags, None, data.physical_groups))

    @property
    def _new(self) -> Facets:
        return facets_of(self._mesh)

    def _delivered(self, rows: np.ndarray) -> np.ndarray:
        """Turn rows for the cells that this rank made into those for the cells that it owns."""
        if self._spread:
            return parallel.fetch(self._old.comm, rows, self._order)
        return rows[self._order - self._first]

    def cell_values(self, values: np.ndarray) -> np.ndarray:
        """Return for each new owned cell the value of its parent."""
        return self._delivered(values[self._parents])

    def _edge_values(self, values: np.ndarray, default: int) -> np.ndarray:
        """Return for each new edge the integer of the old edge in which it lies, or the default."""
        old = self._old.of_cell[self._parents[:, None], self._parent_sides]
        sides = self._delivered(np.where(self._parent_sides >= 0, values[old], np.int64(_UNTAGGED)))
        cells, local = np.nonzero(sides != _UNTAGGED)
        edges = self._new.of_cell[cells, local]
        return _agreed(self._new.index_map, edges, sides[cells, local], default)

    def _vertex_values(self, old: Mesh, new: Mesh, values: np.ndarray) -> np.ndarray:
        """Return for each new vertex the tag of the old one in its place."""
        before = self.cell_values(_corners(old))
        cells, corners, parents = np.nonzero((_corners(new)[:, :, None] == before[:, None]).all(3))
        tags = self.cell_values(values[self._old.vertices_of_cell])[cells, parents]
        return _agreed(self._new.vertex_map, self._new.vertices_of_cell[cells, corners], tags)

    def edge_marks(self, marked: np.ndarray) -> np.ndarray:
        """Return whether each new edge lies in a marked old edge."""
        return self._edge_values(marked, 0) > 0

    def _facets(self, facets: np.ndarray) -> np.ndarray:
        marked = np.bincount(facets, minlength=self._old.count)
        return np.flatnonzero(self.edge_marks(parallel.summed(self._old.index_map, marked) > 0))

    def _tags(self, old: Mesh, mesh: Mesh, tags: MeshTags) -> MeshTags:
        index_map = old.topology.index_map(tags.dim)
        values = np.full(parallel.local_size(index_map), _UNTAGGED)
        values[tags.indices] = tags.values
        if tags.dim == 0:
            values = self._vertex_values(old, mesh, parallel.with_ghosts(index_map, values))
        elif tags.dim == 1:
            values = self._edge_values(parallel.with_ghosts(index_map, values), _UNTAGGED)
        else:
            values = parallel.with_ghosts(self._new.cell_map, self.cell_values(values))
        indices = np.flatnonzero(values != _UNTAGGED).astype(np.int32)
        mesh.topology.create_connectivity(tags.dim, 2)
        result = dolfinx.mesh.meshtags(mesh, tags.dim, indices, values[indices].astype(np.int32))
        result.name = tags.name
        return result


class Refinements:
    """A series of refinements. It is false while the mesh is still the first.

    Attributes:
        data: The last mesh, with the tags of the first.
    """

    def __init__(self, data: MeshData) -> None:
        self.data = data
        self._steps: list[_Refinement] = []

    def __bool__(self) -> bool:
        return bool(self._steps)

    def _refine(self, halved: np.ndarray, layout: _Layout) -> _Refinement:
        self._steps.append(step := _Refinement(self.data, np.unique(halved), layout))
        self.data = step.data
        return step

    def split(self, bisections: np.ndarray, corners: np.ndarray | None = None) -> None:
        """Bisect each owned cell some times, and spread the cells if they are out of balance.

        One bisection halves the longest edge. A pair halves the edges at one of the `corners`.
        """
        comm, left = self.data.mesh.comm, bisections.astype(np.int64)
        points = _corners(self.data.mesh)[np.arange(len(left)), 0 if corners is None else corners]
        has_split = False
        while parallel.anywhere(comm, left.any()):
            mesh, cells = self.data.mesh, np.flatnonzero(left)
            is_target = (_corners(mesh)[cells] == points[cells, None]).all(axis=2)
            longest = np.hypot(*geometry.edge_vectors(mesh, cells)).argmax(axis=0)
            halved = np.where(left[cells, None] > 1, ~is_target, longest[:, None] == np.arange(3))
            layout: _Layout = "bare" if parallel.anywhere(comm, (left > 2).any()) else "ghosted"
            step, has_split = self._refine(facets_of(mesh).of_cell[cells][halved], layout), True
            left, points = step.cell_values(np.maximum(left - 2, 0)), step.cell_values(points)
            left *= (_corners(self.data.mesh) == points[:, None]).all(axis=2).any(axis=1)
        counts = comm.allgather(self.data.mesh.topology.index_map(2).size_local)
        if has_split and max(counts) > _IMBALANCE * np.mean(counts) + 4:
            self._refine(np.zeros(0, dtype=np.int32), "spread")

    def cell_values(self, values: np.ndarray) -> np.ndarray:
        """Return for each owned cell the value of the first mesh's cell in which it lies."""
        for step in self._steps:
            values = step.cell_values(values)
        return values

    def edge_marks(self, marked: np.ndarray) -> np.ndarray:
        """Return whether each edge lies in a marked edge of the first mesh."""
        for step in self._steps:
            marked = step.edge_marks(marked)
        return marked
