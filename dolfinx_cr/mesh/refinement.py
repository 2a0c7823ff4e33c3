"""DOLFINx's refinement, with tags, names and curved cells carried over."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, Literal

import basix
import dolfinx.mesh
import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_cr.elements.family import checked_integer
from dolfinx_cr.mesh import curving, geometry, lineage, parallel
from dolfinx_cr.mesh.curving import Projection
from dolfinx_cr.mesh.lineage import Ancestry
from dolfinx_cr.mesh.seams import require_no_seam
from dolfinx_cr.mesh.tags import (
    GROUPS,
    FacetGroups,
    carried_tags,
    marked_facets,
    mesh_data,
    remember,
)
from dolfinx_cr.mesh.topology import entities_of_cells, facets_of

_UNTAGGED = np.iinfo(np.int32).min
#: Cells are spread again when a rank would have this many times the mean.
_IMBALANCE = 1.15
#: The highest order of cells that can be asked for.
MAX_ORDER = 8
#: Whether new cells stay on their rank, without or with ghosts, or are partitioned anew.
_Layout = Literal["bare", "ghosted", "spread"]
#: A projection for each choice of facets.
Snap = Mapping[Any, Projection]


def _corners(mesh: Mesh) -> np.ndarray:
    """Return the vertices of the owned cells, (cells, vertices, 3)."""
    owned, dimension = mesh.topology.index_map(mesh.topology.dim).size_local, mesh.topology.dim
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned, : dimension + 1]]


def _halved(old: Mesh, edges: np.ndarray, layout: _Layout) -> tuple[Mesh, Ancestry]:
    """Return the straight mesh in which some local edges are halved, and its places in the old."""
    options: dict[str, Any] = {}
    if layout == "bare" or old.comm.size == 1:
        # DOLFINx loses a communicator whenever it finds ghosts, and MPICH has only 2,048.
        options["partitioner"] = None
    elif layout == "spread":
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        options["partitioner"] = dolfinx.mesh.create_cell_partitioner(ghosts, 2)
    old.topology.create_entities(1)
    straight = old if geometry.is_affine(old) else curving.with_order(old, 1)
    new, parents, _ = dolfinx.mesh.refine(straight, np.unique(edges).astype(np.int32), **options)
    new.name, corners = old.name, _corners(new)
    # The parents are listed in the order in which the new cells were made, where they were.
    first = old.topology.index_map(old.topology.dim).local_range[0]
    order = new.topology.original_cell_index[: len(corners)]
    parents = parallel.fetch(old.comm, first + parents.astype(np.int64), order)
    # Each new vertex is an old one, or the middle of an old edge.
    units = np.eye(corners.shape[1])
    places = np.array([(a + b) / 2 for a, b in itertools.combinations_with_replacement(units, 2)])
    points = places @ parallel.fetch(old.comm, _corners(old), parents)
    nearest = [
        np.abs(points - own[:, None]).sum(axis=2).argmin(1) for own in corners.swapaxes(0, 1)
    ]
    return new, Ancestry(old.comm, parents, places[np.transpose(nearest)])


def carried_values(
    old: Mesh, new: Mesh, step: Ancestry, dimension: int, values: np.ndarray
) -> np.ndarray:
    """Return for each new entity the integer of the old one in which it lies, or `_UNTAGGED`."""
    vertices = basix.topology(old.basix_cell())[dimension]
    members = np.array([np.isin(range(old.topology.dim + 1), own) for own in vertices])
    # An entity lies in the old one that has just the vertices on which its own depend.
    bits = 2 ** np.arange(members.shape[1])
    table = np.full(2 * bits[-1], -1)
    table[members @ bits] = np.arange(len(members))
    holders = table[(members @ (step.corners > 0)) @ bits]
    rows = step.take(values[entities_of_cells(old, dimension)[: len(_corners(old))]])
    found = np.take_along_axis(rows, holders, axis=1).astype(np.int64)
    is_known = (holders >= 0) & (found != _UNTAGGED)
    entities = entities_of_cells(new, dimension)[: len(found)][is_known]
    agreed = parallel.lowest(new.topology.index_map(dimension), entities, found[is_known])
    return np.where(agreed == parallel.NOTHING, _UNTAGGED, agreed)


def _values_of(mesh: Mesh, dimension: int, indices: np.ndarray, tags: Any) -> np.ndarray:
    """Return for each local entity the tag that some rank gives it, or `_UNTAGGED`."""
    mesh.topology.create_entities(dimension)
    tags = np.broadcast_to(tags, indices.shape).astype(np.int64)
    agreed = parallel.lowest(mesh.topology.index_map(dimension), indices, tags)
    return np.where(agreed == parallel.NOTHING, _UNTAGGED, agreed)


class Refinements:
    """A series of refinements. It is false while the mesh is still the first.

    Attributes:
        first: The mesh at the start.
        data: The last mesh, with the tags of the first.
    """

    def __init__(self, data: MeshData, snap: Snap | None = None, order: int | None = None) -> None:
        """Take the projections, and the order of the new cells if it is not that of the old."""
        self.first, self.data, self._snap = data.mesh, data, snap or {}
        self._order = order or data.mesh.geometry.cmaps[0].degree

    def __bool__(self) -> bool:
        return self.data.mesh is not self.first

    def halve(self, edges: np.ndarray, layout: _Layout = "ghosted") -> Ancestry:
        """Halve some local edges, and others as far as that keeps the cells in good shape."""
        old, groups = self.data.mesh, self.data.physical_groups
        # A marker function finds the old facets, whose vertices lie on the boundary already.
        snapped = {key: self._snapped(key) for key in self._snap}
        new, step = _halved(old, edges, layout)
        if self._order > 1:
            curving.follow_parents(new := curving.with_order(new, self._order), old, step)
        lineage.record(new, old, step)

        def carried(dimension: int, indices: np.ndarray, tags: Any) -> tuple[Any, Any]:
            values = _values_of(old, dimension, indices, tags)
            values = carried_values(old, new, step, dimension, values)
            kept = np.flatnonzero(values != _UNTAGGED).astype(np.int32)
            return kept, values[kept].astype(np.int32)

        def carry(tags: MeshTags) -> MeshTags:
            entries = carried(tags.dim, tags.indices, tags.values)
            new.topology.create_connectivity(tags.dim, new.topology.dim)
            result = dolfinx.mesh.meshtags(new, tags.dim, *entries)
            result.name = tags.name
            return result

        if named := GROUPS.get(old):
            facets = functools.partial(carried, old.topology.dim - 1, tags=1)
            members = {tag: facets(own)[0] for tag, own in sorted(named.members.items())}
            GROUPS[new] = FacetGroups(members, named.names, named.ridges)
        tags = (carried_tags(own, carry) for own in self.data[1:5])
        self.data = remember(MeshData(new, *tags, groups))
        if self._snap:
            marks = functools.partial(carried_values, old, new, step, old.topology.dim - 1)
            parts = {key: (move, marks(snapped[key]) > 0) for key, move in self._snap.items()}
            curving.snap_to_boundary(new, parts)
        return step

    def gaps(self) -> np.ndarray:
        """Return by what share of its volume each owned cell misses the true boundary."""
        parts = {key: (move, self._snapped(key)) for key, move in self._snap.items()}
        return curving.gaps(self.data.mesh, parts)

    def _snapped(self, key: Any) -> np.ndarray:
        """Return the marks of the facets that a key of `snap` names on the present mesh."""
        mesh, tags = self.data.mesh, self.data.facet_tags
        is_own_tag = isinstance(key, int | np.integer) and tags and mesh not in GROUPS
        parallel.require(
            mesh.comm,
            parallel.anywhere(mesh.comm, facets_of(mesh).on_boundary.any()),
            "snap moves the nodes of a boundary, and this mesh has none. A surface keeps the shape "
            "of its first mesh, so give that one cells of a higher order.",
        )
        return marked_facets(mesh, tags.find(key) if is_own_tag else key, "snap")

    def split(self, bisections: np.ndarray, corners: np.ndarray | None = None) -> None:
        """Bisect each owned cell some times, and spread the cells if they are out of balance.

        One bisection halves the longest edge. As many as the dimension halve all edges at one of
        the `corners`.
        """
        mesh, left = self.data.mesh, bisections.astype(np.int64)
        comm, dimension = mesh.comm, mesh.topology.dim
        ends = np.array(basix.topology(mesh.basix_cell())[1])
        targets = np.zeros(len(left), dtype=np.int64) if corners is None else corners
        while parallel.anywhere(comm, left.any()):
            mesh, cells = self.data.mesh, np.flatnonzero(left)
            lengths = np.linalg.norm(np.diff(_corners(mesh)[cells][:, ends], axis=2), axis=(2, 3))
            is_longest = lengths.argmax(axis=1)[:, None] == np.arange(len(ends))
            at_target = (ends == targets[cells, None, None]).any(axis=2)
            halved = np.where(left[cells, None] >= dimension, at_target, is_longest)
            left = np.where(left >= dimension, left - dimension, 0)
            layout: _Layout = "bare" if parallel.anywhere(comm, left.any()) else "ghosted"
            step = self.halve(entities_of_cells(mesh, 1)[cells][halved], layout)
            is_target = step.corners[np.arange(len(step.cells)), :, step.take(targets)] == 1
            left, targets = step.take(left) * is_target.any(axis=1), is_target.argmax(axis=1)
        self.balance()

    def balance(self) -> None:
        """Spread the cells of a new mesh again, if some rank has too many."""
        counts = self.first.comm.allgather(len(_corners(self.data.mesh)))
        if self and max(counts) > _IMBALANCE * np.mean(counts) + 4:
            self.halve(np.zeros(0, dtype=np.int32), "spread")

    def cell_values(self, values: np.ndarray) -> np.ndarray:
        """Return for each owned cell the value of the first mesh's cell in which it lies."""
        return self.ancestry.take(values[: len(_corners(self.first))])

    def facet_marks(self, marked: np.ndarray) -> np.ndarray:
        """Return whether each facet lies in a marked facet of the first mesh."""
        meshes = self.first, self.data.mesh
        return carried_values(*meshes, self.ancestry, self.first.topology.dim - 1, marked) > 0

    @property
    def ancestry(self) -> Ancestry:
        """The places of the last mesh's cells in the first."""
        return lineage.ancestry(self.data.mesh, self.first)


def checked_snap(snap: Snap | None) -> Snap:
    """Return a user's projections, or raise."""
    if not (snap is None or (isinstance(snap, Mapping) and all(map(callable, snap.values())))):
        raise TypeError("snap must be a dict from facets to functions, such as {'wall': project}.")
    return snap or {}


def _chosen_cells(cells: npt.ArrayLike, owned: int, local: int) -> np.ndarray:
    """Return a mark on each local cell that a user's marks or indices choose."""
    array, marks = np.asarray(cells), np.zeros(local, dtype=bool)
    if array.dtype.kind == "b" and array.shape in ((owned,), (local,)):
        marks[: len(array)] = array
    elif array.size:
        if (
            array.ndim != 1
            or array.dtype.kind not in "iu"
            or not 0 <= array.min() <= array.max() < local
        ):
            raise ValueError(
                f"cells must be indices of this rank's cells, from 0 to {local - 1}, or True or "
                f"False for each of them; got {array.dtype} of shape {array.shape}."
            )
        marks[array] = True
    return marks


def refine(
    domain: Mesh | MeshData,
    cells: npt.ArrayLike | None = None,
    snap: Snap | None = None,
    *,
    order: int | None = None,
) -> MeshData:
    """Return a finer mesh of triangles or tetrahedra, with its tags, names and curved cells.

    It halves the longest edge of each chosen cell, and as many other edges as keep the cells in
    good shape. The new cells follow the maps of their parents, and the ranks get about equal shares
    of them. `interpolate` carries a function to the new mesh.

    Args:
        domain: A mesh, or the result of `read_mesh` or of `refine`.
        cells: The indices of the cells to split on this rank, or an array that is True for them, as
            `mark_bulk` returns. By default all edges are halved.
        snap: A dict from facets to functions that move points to the true boundary. A key is the
            name or the number of a tag, a tuple of those, a marker function, or None for the whole
            boundary. A function gets the points as the rows of an array of shape (n, 3), and
            returns such an array. Without `snap`, the domain stays that of the first mesh.
        order: The polynomial order of the new cells, by default that of the old. Raise it together
            with `snap`, to follow a curved boundary more closely.

    Returns:
        DOLFINx's `MeshData`, with the mesh and its tags.

    Example:
        data = cr.read_mesh("square.msh")
        near = mesh.locate_entities(data.mesh, 2, lambda x: x[0] < 0.6)
        finer = cr.refine(data, near)
        V = cr.functionspace(finer.mesh, 2)
        uh = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V, facets="left")]).solve()
        print(f"{cr.evaluate(uh, [(1.0, 0.5)])[0]:.6f}")  # 0.500000
    """
    data = mesh_data(domain)
    mesh, facets = data.mesh, facets_of(data.mesh)
    require_no_seam(mesh, "refine")
    with parallel.collective_errors(mesh.comm):
        if order is not None:
            checked_integer(order, "order", mesh.geometry.cmaps[0].degree, MAX_ORDER)
        steps = Refinements(data, checked_snap(snap), order)
        if cells is not None:
            marks = _chosen_cells(cells, facets.owned_cells, len(facets.of_cell))
    if parallel.anywhere(mesh.comm, cells is None):
        steps.halve(entities_of_cells(mesh, 1))
        steps.balance()
    else:
        steps.split(parallel.summed(facets.cell_map, 1 * marks)[: facets.owned_cells] > 0)
    if not steps:
        steps.halve(np.zeros(0, dtype=np.int32))
    return steps.data
