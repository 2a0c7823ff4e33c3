"""Read a mesh file on one rank and distribute it."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from dolfinx_cr.elements import simplices
from dolfinx_cr.io.contents import Contents, row_labels
from dolfinx_cr.io.lattice import in_basix_order, likely_placement, order_of
from dolfinx_cr.io.readers.choice import read_contents
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import GROUPS, FacetGroups, remember

#: The tags of `MeshData`, from those of the cells down.
_KINDS = "cell_tags", "facet_tags", "ridge_tags", "peak_tags"


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> MeshData:
    """Read a mesh of triangles or tetrahedra, straight or curved, with its tags and ghost cells.

    Triangles in a plane of constant z give a mesh in the plane, and any others a surface in 3D.

    Args:
        path: A file of Gmsh or FreeFEM (`.msh`), XDMF, legacy DOLFIN (`.xml`), VTK (`.vtu`,
            `.vtk`), Medit (`.mesh`, `.meshb`), Abaqus (`.inp`) or Exodus (`.exo`, `.e`).
        comm: The ranks that share the mesh.
        facets: A file of tagged facets in any of those formats, or DOLFIN's file of facet values.

    Returns:
        DOLFINx's `MeshData`. Tags of a dimension without groups are None. An entity in several
        groups has the lowest of their tags there, while `facets=` knows the whole of each group.
        A warning names any tag of the file that these objects lack.
    """
    contents = None
    with parallel.collective_errors(comm):
        if comm.rank == 0:
            contents = read_contents(Path(path), None if facets is None else Path(facets))
    for note in comm.bcast(contents and contents.notes):
        warnings.warn(f"In the mesh {path}, {note}.", stacklevel=2)
    return distribute(contents, comm)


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


def partitioned_mesh(
    comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, placement: str, dimension: int
) -> Mesh:
    """Create it from a share of the points and of the cells on each rank."""
    order, variant = order_of(cells.shape[1], dimension), basix.LagrangeVariant[placement]
    cell = simplices.CELLS[dimension]
    element = basix.ufl.element("Lagrange", cell, order, variant, shape=points.shape[1:])
    partitioner = dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)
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
        count = comm.bcast(len(layers)) if kind == "facet_tags" else 1
        layers = (layers + [nothing] * count)[:count]
        parts = [_local_tags(mesh, dimension, *layer) for layer in layers]
        parts[0].name = kind
        tags[kind] = parts[0]
        if kind == "facet_tags":
            facets = np.concatenate([part.indices for part in parts])
            values = np.concatenate([part.values for part in parts])
            members = {tag: facets[values == tag] for tag in numbers[dimension]}
    if min(numbers, default=highest) < highest:
        ridges = [tag for own in range(highest - 1) for tag in numbers.get(own, ())]
        ridges += [name for name, (own, _) in names.items() if own < highest - 1]
        own_names = {name: tag for name, (own, tag) in names.items() if own == highest - 1}
        GROUPS[mesh] = FacetGroups(members, own_names, frozenset(ridges))
    groups = {name: PhysicalGroup(*group) for name, group in names.items()}
    return remember(MeshData(mesh, *tags.values(), groups))


def _layers(vertices: np.ndarray, tags: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split tagged entities so that none comes twice in a layer. Lower tags come first."""
    order = np.argsort(tags, kind="stable")
    vertices, tags, layers = vertices[order], tags[order], []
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
