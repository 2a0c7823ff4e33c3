"""Meshes graded toward known singular points, and degrees that rise away from them."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.elements.family import MAX_DEGREE, checked_integer
from dolfinx_cr.io.read import ghosted_mesh
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.refinement import Refinements
from dolfinx_cr.mesh.seams import require_no_seam
from dolfinx_cr.mesh.tags import mesh_data
from dolfinx_cr.mesh.topology import facets_of, require_plane


def lshape_mesh(levels: int = 0, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """Return a mesh of the L-shaped domain, the usual test of a singular corner.

    The domain is the square (-1, 1)² without the quadrant x > 0 > y, so the corner is at the
    origin.

    Args:
        levels: How often the cells at the origin are halved in size. The mesh has 12 (`levels` + 1)
            cells.
        comm: The ranks that share the mesh.

    Example:
        print(cr.lshape_mesh(levels=2).topology.index_map(2).size_global)  # 36
    """
    levels = checked_integer(levels, "levels", 0, 100)
    triangles = []
    for level in range(levels + 1):
        size = 0.5**level
        corner, centre = size * (1 + 1j), size * (1 + 1j) / 2
        for axis in (size, size * 1j):
            triangles += [(axis, corner, centre), (axis, centre, axis / 2 * (level < levels))]
    quadrants = np.multiply.outer([1, 1j, -1], triangles)
    points, cells = np.unique(quadrants, return_inverse=True)
    return ghosted_mesh(comm, np.c_[points.real, points.imag], cells.reshape(-1, 3))


def _cells_at(mesh: Mesh, points: npt.ArrayLike) -> np.ndarray:
    """Return whether each owned cell contains one of the points."""
    targets = np.atleast_2d(np.asarray(points, dtype=np.float64))
    if targets.ndim != 2 or targets.shape[1] not in (2, 3):
        raise ValueError(f"points must be a list of (x, y) pairs, got shape {np.shape(points)}.")
    owned = slice(facets_of(mesh).owned_cells)
    vectors = geometry.edge_vectors(mesh, owned)
    first, second = vectors[:, 2], vectors[:, 1]
    origins = mesh.geometry.x[mesh.geometry.dofmaps[0][owned, 0], :2].T
    determinants = first[0] * second[1] - first[1] * second[0]
    found = np.zeros(len(determinants), dtype=bool)
    for target in targets:
        x, y = (target[:2, None] - origins) / determinants
        s, t = x * second[1] - y * second[0], y * first[0] - x * first[1]
        inside = np.minimum(np.minimum(s, t), 1 - s - t) > -1e-6
        if not parallel.anywhere(mesh.comm, inside.any()):
            raise ValueError(f"The point {tuple(target.tolist())} lies outside the mesh.")
        found |= inside
    return found


def graded_mesh(domain: Mesh | MeshData, points: npt.ArrayLike, levels: int) -> Any:
    """Return a mesh whose cells shrink toward some points, such as the corners of a domain.

    Args:
        domain: A mesh of triangles, or the result of `read_mesh`.
        points: A list of (x, y) pairs, at vertices or anywhere else in the mesh.
        levels: How often the cells at the points are halved in size.

    Returns:
        A mesh, or `MeshData` with the tags carried over if that was given.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        graded = cr.graded_mesh(square, [(0, 0)], levels=3)
        print(graded.topology.index_map(2).size_global > 32)  # True
    """
    data = mesh_data(domain)
    require_plane(data.mesh, "graded_mesh")
    require_no_seam(data.mesh, "graded_mesh")
    for _ in range(2 * checked_integer(levels, "levels", 0, 100)):
        # One series for all levels would keep every mesh alive, and its communicators.
        steps = Refinements(data)
        steps.split(_cells_at(data.mesh, points))
        data = steps.data
    return data if isinstance(domain, MeshData) else data.mesh


def layer_degrees(
    mesh: Mesh,
    points: npt.ArrayLike,
    *,
    slope: float = 1.0,
    lowest: int = 1,
    highest: int = MAX_DEGREE,
) -> np.ndarray:
    """Return a degree for each cell that rises with the cell's distance from some points.

    On a mesh that is graded toward a singular corner, such degrees give exponential convergence.
    The distance is counted in layers. Layer 0 holds the cells at the points, and layer i + 1 the
    other cells that share a vertex with layer i.

    Args:
        mesh: A mesh of triangles in the plane.
        points: A list of (x, y) pairs.
        slope: The degrees gained per layer. Layer i gets `lowest` + ⌊`slope` · i⌋.
        lowest: The degree of the cells at the points.
        highest: No cell gets a higher degree than this.

    Returns:
        An array over this rank's cells, for the argument `degree` of `functionspace`.

    Example:
        lshape = cr.lshape_mesh(levels=4)
        V = cr.functionspace(lshape, cr.layer_degrees(lshape, [(0, 0)]))
        print(cr.num_active_dofs(V))  # 543
    """
    lowest = checked_integer(lowest, "lowest", 1, MAX_DEGREE)
    highest = checked_integer(highest, "highest", lowest, MAX_DEGREE)
    if not 0 <= slope < np.inf:
        raise ValueError(f"slope must be zero or positive, got {slope}.")
    require_plane(mesh, "layer_degrees")
    edges = facets_of(mesh)
    vertices = edges.vertices_of_cell[: edges.owned_cells]
    degrees = np.full(edges.owned_cells, highest if slope else lowest, dtype=np.int32)
    front = seen = _cells_at(mesh, points)
    layer = 0
    while slope and parallel.anywhere(mesh.comm, front.any()):
        degree = lowest + int(slope * layer + 1e-9)
        if degree >= highest:
            break
        degrees[front] = degree
        reached = np.bincount(
            vertices[front].ravel(), minlength=parallel.local_size(edges.vertex_map)
        )
        front = parallel.summed(edges.vertex_map, reached)[vertices].any(axis=1) & ~seen
        seen, layer = seen | front, layer + 1
    return parallel.with_ghosts(edges.cell_map, degrees)
