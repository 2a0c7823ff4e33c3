"""Read a mesh file on one rank and distribute it."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from dolfinx_cr.elements import simplices
from dolfinx_cr.io import limits
from dolfinx_cr.io.contents import Contents, row_labels
from dolfinx_cr.io.curved import mended
from dolfinx_cr.io.lattice import in_basix_order, likely_placement, order_of
from dolfinx_cr.io.readers.choice import read_contents
from dolfinx_cr.mesh import parallel, seams
from dolfinx_cr.mesh.periodic import joined
from dolfinx_cr.mesh.tags import GROUPS, FacetGroups, OverlappingTags, remember
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.upstream.user_warnings import warn

#: The tags of `MeshData`, from those of the cells down.
_KINDS = "cell_tags", "facet_tags", "ridge_tags", "peak_tags"


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
    periodic: bool = False,
) -> MeshData:
    """Read a mesh of triangles or tetrahedra from a file, with its tags and their names.

    The cells may be straight or curved. Triangles in a plane of constant z give a mesh in the
    plane, and any others a surface in 3D. The mesh has the ghost cells that CR elements need in
    parallel, and the argument `facets=` of other functions knows its tags by name and by number.

    Args:
        path: A file of Gmsh or FreeFEM (`.msh`), XDMF, legacy DOLFIN (`.xml`), VTK (`.vtu`, `.vtp`,
            `.pvtu`, `.vtk`), Medit (`.mesh`, `.meshb`), Abaqus (`.inp`) or Exodus (`.exo`, `.e`).
        comm: The ranks that share the mesh.
        facets: A second file, which holds the tags of the facets. It may have any of those formats,
            or be DOLFIN's file of facet values.
        periodic: Whether to join the sides that a Gmsh file declares periodic, as `periodic_mesh`
            does.

    Returns:
        DOLFINx's `MeshData`, with `.mesh`, `.cell_tags`, `.facet_tags` and `.physical_groups`. Tags
        that the file does not have are None. Groups may overlap: measures, `.find` and the argument
        `facets=` take the whole of each. `.values` has one tag for each entity, as a rule the
        lowest.

    Example:
        data = cr.read_mesh("square.msh")
        V = cr.functionspace(data.mesh, 2)
        bcs = [cr.dirichletbc(0.0, V, facets="left"), cr.dirichletbc(1.0, V, facets="right")]
        uh = cr.PoissonProblem(V, 0.0, bcs=bcs).solve()
        print(f"{cr.evaluate(uh, [(0.25, 0.6)])[0]:.6f}")  # 0.250000
    """
    contents = seam = None
    with parallel.collective_errors(comm):
        if not isinstance(periodic, bool | np.bool_):
            raise TypeError("periodic must be True or False. Pass shifts to periodic_mesh.")
        if comm.rank == 0:
            contents = read_contents(Path(path), None if facets is None else Path(facets), periodic)
            with limits.reading(Path(path), "mesh"):
                tagged = sum(len(tags) for _, tags in contents.tagged.values())
                cells, nodes = contents.cells.shape
                limits.require_room_to_build(cells, nodes, tagged, comm.size)
                contents = mended(contents)
            with limits.reading(Path(path), "periodic mesh"):
                seam = _declared_seam(contents) if periodic else None
    for note in comm.bcast(contents and contents.notes):
        warn(f"In the mesh {path}, {note}.")
    data = distribute(contents, comm)
    if not periodic:
        return data
    shifts, declared = comm.bcast(seam)
    mesh, table = data.mesh, facets_of(data.mesh)
    corners = mesh.geometry.dofmaps[0][: table.owned_cells, : table.per_cell]
    is_declared = np.isin(np.asarray(mesh.geometry.input_global_indices)[corners], declared)
    sides = is_declared[:, simplices.facet_vertices(table.dimension)].all(axis=2)
    return joined(data, shifts, sides & table.on_boundary[table.of_cell[: len(sides)]])


def _declared_seam(contents: Contents) -> tuple[np.ndarray, np.ndarray]:
    """Return the translations of a file's periodic sides, and the nodes on those sides."""
    shifts = []
    for dimension, pairs in contents.periodic:
        if dimension == contents.dimension - 1 and len(pairs):
            copies, originals = contents.points[pairs.T]
            steps = copies - originals
            if np.ptp(steps, axis=0).max() > seams.TOLERANCE * np.abs(steps).max():
                raise ValueError(
                    f"its periodic side at {seams.point_text(copies[0])} is a rotated or mirrored "
                    "copy of another, and only translations can be joined. Mesh the whole domain, "
                    "or leave periodic=True out and use slip on planes of symmetry"
                )
            shifts.append(np.median(steps, axis=0))
    if not shifts:
        raise ValueError(
            "it declares no periodic sides, as only a Gmsh file with Periodic Curve or Periodic "
            "Surface does. Read it without periodic=True, and call periodic_mesh"
        )
    nodes = np.concatenate([pairs.ravel() for _, pairs in contents.periodic])
    return seams.distinct_shifts(np.array(shifts)), np.unique(nodes)


def ghosted_mesh(
    comm: MPI.Comm,
    points: np.ndarray,
    cells: np.ndarray,
    placement: str | None = "equispaced",
    dimension: int = 2,
) -> Mesh:
    """Create a mesh with ghost cells from the arguments of rank 0.

    The nodes of a cell come in Basix's order. `placement` is their variant, or None to find it.
    """
    if comm.rank == 0:
        placement = placement or likely_placement(points, cells, dimension)
    axes, nodes, variant, dimension = comm.bcast(
        (points.shape[1], cells.shape[1], placement, dimension)
    )
    if comm.rank > 0:
        points, cells = np.zeros((0, axes)), np.zeros((0, nodes), dtype=np.int64)
    return partitioned_mesh(comm, points, cells, variant, dimension)


def _stay(comm: MPI.Comm, ranks: int, graph: Any, has_ghosts: bool) -> Any:
    """Send each cell to the rank that has it."""
    return dolfinx.cpp.graph.AdjacencyList_int32(np.full((graph.num_nodes, 1), comm.rank, np.int32))


def partitioned_mesh(
    comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, placement: str, dimension: int
) -> Mesh:
    """Create a mesh with ghost cells from a share of the points and the cells on each rank."""
    order, variant = order_of(cells.shape[1], dimension), basix.LagrangeVariant[placement]
    cell = simplices.CELLS[dimension]
    element = basix.ufl.element("Lagrange", cell, order, variant, shape=points.shape[1:])
    # ParMETIS fails on cells of which no two touch.
    are_apart = comm.allreduce(cells.size - len(points)) == 0
    partitioner = dolfinx.mesh.create_cell_partitioner(
        *[_stay] * are_apart, GhostMode.shared_facet, 2
    )
    return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner)


def distribute(contents: Contents | None, comm: MPI.Comm) -> MeshData:
    """Create the mesh and the tags that rank 0 holds."""
    contents = contents or Contents(np.zeros((0, 2)), np.zeros((0, 3), np.int64), {}, {})
    cells = in_basix_order(contents.cells, contents.dimension)
    mesh = ghosted_mesh(comm, contents.points, cells, contents.placement, contents.dimension)
    highest = mesh.topology.dim
    mesh.topology.create_connectivity(highest - 1, highest)
    numbers = {d: np.unique(own).tolist() for d, (_, own) in contents.tagged.items()}
    names, numbers = comm.bcast((contents.names, numbers))
    tags: dict[str, MeshTags | None] = dict.fromkeys(_KINDS)
    members: dict[int, np.ndarray] = {}
    for dimension in sorted(numbers):
        kind = _KINDS[highest - dimension]
        nothing = np.zeros((0, dimension + 1), np.int64), np.zeros(0, np.int64)
        layers = _layers(*contents.tagged.get(dimension, nothing))
        count = comm.bcast(len(layers))
        layers = (layers + [nothing] * count)[:count]
        parts = [_local_tags(mesh, dimension, *layer) for layer in layers]
        parts[0].name = kind
        tags[kind] = whole = OverlappingTags(parts)
        if kind == "facet_tags":
            members = {tag: whole.find(tag) for tag in numbers[dimension]}
    if min(numbers, default=highest) < highest:
        ridges = [tag for own in range(highest - 1) for tag in numbers.get(own, ())]
        ridges += [name for name, (own, _) in names.items() if own < highest - 1]
        own_names = {name: tag for name, (own, tag) in names.items() if own == highest - 1}
        GROUPS[mesh] = FacetGroups(members, own_names, frozenset(ridges))
    groups = {name: PhysicalGroup(*group) for name, group in names.items()}
    return remember(MeshData(mesh, *tags.values(), groups))


def _layers(vertices: np.ndarray, tags: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split tagged entities so that none comes twice in a layer. Earlier tags come first."""
    layers = []
    while len(tags):
        first = np.unique(row_labels(vertices), return_index=True)[1]
        layers.append((vertices[first], tags[first]))
        vertices, tags = np.delete(vertices, first, axis=0), np.delete(tags, first)
    return layers


def _local_tags(mesh: Mesh, dimension: int, vertices: np.ndarray, tags: np.ndarray) -> MeshTags:
    entities, values = dolfinx.io.distribute_entity_data(
        mesh, dimension, np.ascontiguousarray(vertices, np.int64), tags.astype(np.int32)
    )
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    adjacency = dolfinx.graph.adjacencylist(entities)
    return dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacency, values)
