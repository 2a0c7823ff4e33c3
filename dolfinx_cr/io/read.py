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

from dolfinx_cr.io.contents import Contents, row_labels
from dolfinx_cr.io.lattice import in_basix_order, likely_placement, order_of
from dolfinx_cr.io.readers.choice import read_contents
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import GROUPS, FacetGroups, remember


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> MeshData:
    """Read a mesh of triangles in the plane, straight or curved, with its tags and ghost cells.

    Args:
        path: A file of Gmsh or FreeFEM (`.msh`), XDMF, legacy DOLFIN (`.xml`), VTK (`.vtu`,
            `.vtk`), Medit (`.mesh`, `.meshb`), Abaqus (`.inp`) or Exodus (`.exo`, `.e`).
        comm: The ranks that share the mesh.
        facets: A file of tagged lines in any of those formats, or DOLFIN's file of facet values.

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
    comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, placement: str | None = "equispaced"
) -> Mesh:
    """Create a mesh with ghost cells from the arrays of rank 0.

    The nodes of a cell come in Basix's order. `placement` is their variant, or None to find it.
    """
    if comm.rank == 0:
        placement = placement or likely_placement(points, cells)
    nodes, variant = comm.bcast((cells.shape[1], placement))
    if comm.rank > 0:
        points, cells = np.zeros((0, 2)), np.zeros((0, nodes), dtype=np.int64)
    return partitioned_mesh(comm, points, cells, variant)


def partitioned_mesh(comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, placement: str) -> Mesh:
    """Create it from a share of the points and of the cells on each rank."""
    order, variant = order_of(cells.shape[1]), basix.LagrangeVariant[placement]
    element = basix.ufl.element("Lagrange", "triangle", order, variant, shape=(2,))
    partitioner = dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner)


def distribute(contents: Contents | None, comm: MPI.Comm) -> MeshData:
    """Create the mesh and the tags that rank 0 holds."""
    contents = contents or Contents(np.zeros((0, 2)), np.zeros((0, 3), np.int64), {}, {})
    mesh = ghosted_mesh(comm, contents.points, in_basix_order(contents.cells), contents.placement)
    mesh.topology.create_connectivity(1, 2)
    names, dimensions = comm.bcast((contents.names, sorted(contents.tagged)))
    tags: dict[int, MeshTags] = {}
    for dimension in dimensions:
        nothing = np.zeros((0, dimension + 1), np.int64), np.zeros(0, np.int64)
        layers = _layers(*contents.tagged.get(dimension, nothing))
        count = comm.bcast(len(layers)) if dimension == 1 else 1
        layers = (layers + [nothing] * count)[:count]
        parts = [_local_tags(mesh, dimension, *layer) for layer in layers]
        tags[dimension] = parts[0]
        tags[dimension].name = ("ridge_tags", "facet_tags", "cell_tags")[dimension]
        if dimension == 1:
            facets = np.concatenate([part.indices for part in parts])
            values = np.concatenate([part.values for part in parts])
            known = comm.bcast(np.unique(contents.tagged.get(1, nothing)[1]).tolist())
            GROUPS[mesh] = FacetGroups(
                {tag: facets[values == tag] for tag in known},
                {name: tag for name, (dim, tag) in names.items() if dim == 1},
            )
    groups = {name: PhysicalGroup(*group) for name, group in names.items()}
    return remember(MeshData(mesh, tags.get(2), tags.get(1), tags.get(0), None, groups))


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
    mesh.topology.create_connectivity(dimension, 2)
    adjacency = dolfinx.graph.adjacencylist(entities)
    return dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacency, values)
