"""DOLFINx's refinement, with cell values, facet marks and tags carried over."""

from typing import Any

import dolfinx.mesh
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.tags import GROUPS, FacetGroups
from dolfinx_cr.mesh.topology import edges_of

_UNTAGGED = np.iinfo(np.int32).min


def as_mesh_data(domain: Mesh | MeshData) -> MeshData:
    """Return a mesh with its tags, if it has any."""
    return domain if isinstance(domain, MeshData) else MeshData(domain, None, None, None, None, {})


def _agreed(
    index_map: Any, indices: np.ndarray, values: np.ndarray, default: int = _UNTAGGED
) -> np.ndarray:
    """Return for each local index the integer that some rank gives it, or the default."""
    sums, counts = np.zeros((2, parallel.local_size(index_map)), dtype=np.int64)
    sums[indices], counts[indices] = values, 1
    sums, counts = (parallel.summed(index_map, array) for array in (sums, counts))
    return np.where(counts > 0, sums // np.maximum(counts, 1), default)


class Refinement:
    """A mesh in which the longest edge of each marked cell is halved. Cells stay on their rank.

    Attributes:
        data: The new mesh, with the tags of the old one.
    """

    def __init__(self, data: MeshData, marked: np.ndarray) -> None:
        """Refine, given whether each owned cell is marked."""
        old = data.mesh
        self._old = edges = edges_of(old)
        if not geometry.is_affine(old):
            raise ValueError("DOLFINx cannot refine curved cells. Use a mesh of straight ones.")
        cells = np.flatnonzero(marked)
        longest = np.hypot(*geometry.edge_vectors(old, cells)).argmax(axis=0)
        halved = np.unique(edges.of_cell[cells, longest])
        option = dolfinx.mesh.RefinementOption.parent_cell_and_facet
        mesh, parents, parent_edges = dolfinx.mesh.refine(old, halved, option=option)
        self._new = edges_of(mesh)
        # The parents are listed in the order in which the new cells were made.
        order = mesh.topology.original_cell_index[: self._new.owned_cells]
        order = order - self._new.cell_map.local_range[0]
        self._parents = parents[order]
        self._parent_edges = parent_edges.reshape(-1, 3)[order]
        if groups := GROUPS.get(old):
            members = {tag: self._facets(facets) for tag, facets in groups.members.items()}
            GROUPS[mesh] = FacetGroups(members, groups.names)
        tags = (
            self._tags(old, mesh, t) for t in (data.cell_tags, data.facet_tags, data.ridge_tags)
        )
        self.data = MeshData(mesh, *tags, None, data.physical_groups)

    def cell_values(self, values: np.ndarray) -> np.ndarray:
        """Return for each new owned cell the value of its parent."""
        return values[self._parents]

    def _edge_values(self, values: np.ndarray, default: int) -> np.ndarray:
        """Return for each new edge the integer of the old edge in which it lies, or the default."""
        cells, local = np.nonzero(self._parent_edges >= 0)
        old = self._old.of_cell[self._parents[cells], self._parent_edges[cells, local]]
        return _agreed(self._new.index_map, self._new.of_cell[cells, local], values[old], default)

    def _vertex_values(self, old: Mesh, new: Mesh, values: np.ndarray) -> np.ndarray:
        """Return for each new vertex the tag of the old one in its place."""
        before = old.geometry.x[old.geometry.dofmaps[0][self._parents]]
        after = new.geometry.x[new.geometry.dofmaps[0][: len(before)]]
        cells, corners, parents = np.nonzero((after[:, :, None] == before[:, None]).all(axis=3))
        tags = values[self._old.vertices_of_cell[self._parents[cells], parents]]
        return _agreed(self._new.vertex_map, self._new.vertices_of_cell[cells, corners], tags)

    def edge_marks(self, marked: np.ndarray) -> np.ndarray:
        """Return whether each new edge lies in a marked old edge."""
        return self._edge_values(marked, 0) > 0

    def _facets(self, facets: np.ndarray) -> np.ndarray:
        marked = np.bincount(facets, minlength=self._old.count)
        return np.flatnonzero(self.edge_marks(parallel.summed(self._old.index_map, marked) > 0))

    def _tags(self, old: Mesh, mesh: Mesh, tags: MeshTags | None) -> Any:
        if tags is None:
            return None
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
