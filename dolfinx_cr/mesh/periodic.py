"""Periodic meshes. The vertices on the seam are joined in the topology, and stay apart in space.

So the facets on the seam are interior facets, and every function space is periodic.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from dolfinx_cr.mesh import parallel, seams
from dolfinx_cr.mesh.tags import (
    GROUPS,
    FacetGroups,
    OverlappingTags,
    carried_tags,
    mesh_data,
    remember,
)
from dolfinx_cr.mesh.topology import creation_order, facets_of, space_dimension
from dolfinx_cr.upstream.objects import with_geometry


def periodic_mesh(mesh: Mesh | MeshData, shifts: npt.ArrayLike) -> Any:
    """Return a mesh whose opposite sides are joined, so that all functions on it are periodic.

    Each translation joins the parts of the boundary that it maps onto each other. Their facets must
    match, and there must be at least three cells between them. The rest stays a boundary.

    Args:
        mesh: A mesh of triangles or tetrahedra, or the result of `read_mesh`.
        shifts: The translations, each the vector from a side to its partner.

    Returns:
        A new mesh, or for a `MeshData` a new one with the same tags.

    Raises:
        ValueError: If the sides do not match. The message says where.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        channel = cr.periodic_mesh(square, [(1, 0)])
        V = cr.functionspace(channel, 2)
        uh = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)]).solve()
        print(f"{cr.evaluate(uh, [(0.0, 0.5)])[0]:.6f}")  # 0.125000
    """
    data = mesh_data(mesh)
    facets = facets_of(data.mesh)
    vectors = _checked_shifts(data.mesh, shifts)
    earlier, is_seam = seams.seam_of(data.mesh)
    sides = facets.on_boundary[facets.of_cell[: facets.owned_cells]] | is_seam
    result = joined(data, seams.distinct_shifts(np.vstack([vectors, earlier])), sides)
    return result if isinstance(mesh, MeshData) else result.mesh


def _checked_shifts(mesh: Mesh, shifts: Any) -> np.ndarray:
    axes = space_dimension(mesh)
    with parallel.collective_errors(mesh.comm):
        try:
            vectors = np.atleast_2d(np.asarray(shifts, dtype=np.float64))
        except (TypeError, ValueError):
            vectors = np.zeros((0, 0))
        is_shaped = vectors.ndim == 2 and vectors.size and axes <= vectors.shape[1] <= 3
        if not (is_shaped and np.isfinite(vectors).all() and not vectors[:, axes:].any()):
            raise ValueError(
                f"shifts must be a list of translations with {axes} coordinates each, such as "
                f"[{seams.point_text(np.eye(axes)[0])}]; got {shifts!r}. A periodic mesh cannot "
                "join sides by a rotation or a reflection."
            )
        if not vectors.any(axis=1).all():
            raise ValueError("A shift is zero. Leave out the directions that are not periodic.")
    return np.asarray(mesh.comm.bcast(vectors[:, :axes]))


def joined(data: MeshData, shifts: np.ndarray, sides: np.ndarray) -> MeshData:
    """Return the periodic mesh, where only some sides of the owned cells may be joined."""
    plain, comm = data.mesh, data.mesh.comm
    joints = seams.Boundary(plain, sides).joints(shifts)
    local = plain.geometry.dofmaps[0][: facets_of(plain).owned_cells]
    nodes = np.asarray(plain.geometry.input_global_indices)[local]
    points = plain.geometry.x[local, : space_dimension(plain)]
    places = np.minimum(np.searchsorted(joints.nodes, nodes), len(joints.nodes) - 1)
    is_joined = joints.nodes[places] == nodes
    points[is_joined] = joints.points[places[is_joined]]
    corners = slice(plain.topology.dim + 1)
    vertices = np.where(is_joined, joints.roots[places], nodes)[:, corners]
    near = is_joined[:, corners].any(axis=1)
    _require_three_cells(comm, vertices[near], points[near, corners])

    # The cells keep the order of their creation, by which `load` knows them.
    order = creation_order(plain)
    (vertices,) = parallel.to_slabs(comm, order, [vertices])
    count = int(parallel.largest(comm, vertices)) + 1
    share = len(range(count)[parallel.slab(count, comm)])
    linear = basix.ufl.element("P", plain.basix_cell(), 1, shape=points.shape[2:])
    partitioner = dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)
    nowhere = np.zeros((share, points.shape[2]))
    topology = dolfinx.mesh.create_mesh(comm, vertices, linear, nowhere, partitioner).topology

    def moved(rows: np.ndarray) -> np.ndarray:
        """Turn rows for the owned cells of the plain mesh into those for all new local cells."""
        (slab,) = parallel.to_slabs(comm, order, [rows])
        return parallel.fetch(comm, slab, np.asarray(topology.original_cell_index))

    mesh = with_geometry(topology, plain, moved(nodes), moved(points))

    def carried(dimension: int, indices: np.ndarray, values: Any) -> Iterator[np.ndarray]:
        """Yield for each new entity the tags of the old ones that it joins, from the lowest."""
        tags = _lowest(plain, dimension, indices, values)
        tags = moved(tags[_entities_of_cells(plain, dimension)[: len(local)]]).ravel()
        entities = _entities_of_cells(mesh, dimension).ravel()
        while True:
            yield (lowest := _lowest(mesh, dimension, entities, tags))
            tags[tags == lowest[entities]] = parallel.NOTHING
            if not parallel.anywhere(comm, (tags != parallel.NOTHING).any()):
                return

    def new_tags(tags: MeshTags) -> MeshTags:
        layers = []
        for values in carried(tags.dim, tags.indices, tags.values):
            indices = np.flatnonzero(values != parallel.NOTHING).astype(np.int32)
            values = values[indices].astype(np.int32)
            layers.append(dolfinx.mesh.meshtags(mesh, tags.dim, indices, values))
            layers[-1].name = tags.name
        return OverlappingTags(layers)

    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    if groups := GROUPS.get(plain):
        members = {
            tag: np.flatnonzero(next(carried(mesh.topology.dim - 1, facets, 0)) == 0)
            for tag, facets in groups.members.items()
        }
        GROUPS[mesh] = FacetGroups(members, groups.names, groups.ridges)
    all_tags = (carried_tags(tags, new_tags) for tags in data[1:-1])
    return remember(MeshData(mesh, *all_tags, data.physical_groups))


def _require_three_cells(comm: Any, vertices: np.ndarray, corners: np.ndarray) -> None:
    """Raise if two different edges of some cells have got the same ends, or one edge a single."""
    pairs = np.array(list(itertools.combinations(range(vertices.shape[1]), 2)))
    ends, points = vertices[:, pairs].reshape(-1, 2), corners[:, pairs]
    points = points.reshape(len(ends), 2, corners.shape[2])
    steps = (points[:, 1] - points[:, 0]) * np.where(ends[:, :1] < ends[:, 1:], 1, -1)
    parts = [np.sort(ends, axis=1), steps, points[:, 0]]
    ends, steps, starts = parallel.exchange(comm, ends.min(axis=1) % comm.size, parts)
    _, first, edge = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    gaps = np.linalg.norm(steps - steps[first[edge.ravel()]], axis=1)
    is_bad = (gaps > 0.01 * np.linalg.norm(steps, axis=1)) | (ends[:, 0] == ends[:, 1])
    with parallel.collective_errors(comm):
        if is_bad.any():
            raise ValueError(
                "A period needs at least three cells across, but it has fewer near "
                f"{seams.point_text(starts[is_bad.argmax()])}. Refine the mesh in that direction."
            )


def _entities_of_cells(mesh: Mesh, dimension: int) -> np.ndarray:
    """Return the entities of some dimension of each local cell."""
    topology, count = mesh.topology, len(facets_of(mesh).of_cell)
    topology.create_entities(dimension)
    topology.create_connectivity(topology.dim, dimension)
    topology.create_connectivity(dimension, topology.dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dimension])
    return np.reshape(topology.connectivity(topology.dim, dimension).array, (count, per_cell))


def _lowest(mesh: Mesh, dimension: int, indices: np.ndarray, tags: Any) -> np.ndarray:
    """Return for each local entity the lowest tag that any rank gives it."""
    tags = np.broadcast_to(tags, indices.shape).astype(np.int64)
    is_tagged = tags != parallel.NOTHING
    return parallel.lowest(mesh.topology.index_map(dimension), indices[is_tagged], tags[is_tagged])
