"""The maps from the reference cell to the cells of a mesh."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import space_dimension


def is_affine(mesh: Mesh) -> bool:
    """Return whether the mesh has straight cells with nodes at their vertices only."""
    return mesh.geometry.cmaps[0].degree == 1


def coordinate_element(mesh: Mesh) -> Any:
    """Return the scalar Basix element of the maps."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def facet_width(mesh: Mesh) -> Expr:
    """Return the length of an edge, or the root of twice the area of a face.

    On a curved facet it is the local stretch of the parametrization.
    """
    stretch = abs(ufl.classes.FacetJacobianDeterminant(mesh))
    return stretch if mesh.topology.dim == 2 else ufl.sqrt(stretch)


def area_ratio(mesh: Mesh) -> Expr:
    """Return |F| / |K|. On a curved cell it is the ratio of the local stretches."""
    stretch = abs(ufl.classes.FacetJacobianDeterminant(mesh))
    return mesh.topology.dim * stretch / abs(ufl.JacobianDeterminant(mesh))


def physical_points(mesh: Mesh, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the images of reference points, with shape (3, cells, points).

    A coordinate that is constant on a facet is exact there, so that data with a branch cut or a
    root on the boundary is evaluated on the right side.
    """
    element = coordinate_element(mesh)
    weights = np.asarray(element.tabulate(0, points.astype(element.dtype)))[0, :, :, 0].T
    weights = np.where(np.abs(weights) > 20 * np.finfo(element.dtype).eps, weights, 0)
    nodes, nearest = mesh.geometry.dofmaps[0][cells], weights.argmax(axis=0)
    images = np.zeros((3, len(cells), len(points)))
    for axis in range(space_dimension(mesh)):
        coordinates = mesh.geometry.x[:, axis][nodes]
        if weights.all():
            np.matmul(coordinates, weights, out=images[axis])
            continue
        for node, base in enumerate(coordinates.T[:, :, None]):
            near = nearest == node
            images[axis][:, near] = base + (coordinates - base) @ weights[:, near]
    return images


def derivatives(
    mesh: Mesh, points: np.ndarray, cells: np.ndarray | slice, order: int = 1
) -> np.ndarray:
    """Return the derivatives of x at reference points, (coordinates, derivatives, cells, points).

    The derivatives come in Basix's order, so the first are the columns of J. Straight cells have
    the same at all points, and get a last axis of length 1.
    """
    element = coordinate_element(mesh)
    points = points[:1] if is_affine(mesh) else points
    slopes = np.asarray(element.tabulate(order, points.astype(element.dtype)))[1:, :, :, 0]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : space_dimension(mesh)]
    nodes = nodes.astype(np.float64, copy=False)
    return (nodes - nodes[:, :1]).transpose(2, 0, 1)[:, None] @ slopes.swapaxes(1, 2)


def determinants(jacobians: np.ndarray) -> np.ndarray:
    """Return det J from the result of `derivatives`."""
    if len(jacobians) == 3:
        return (jacobians[:, 0] * np.cross(jacobians[:, 1], jacobians[:, 2], axis=0)).sum(axis=0)
    return jacobians[0, 0] * jacobians[1, 1] - jacobians[0, 1] * jacobians[1, 0]


def volume_factors(mesh: Mesh, points: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Return |det J| or its analogue on a surface, at points of some cells or of all owned ones."""
    owned = slice(mesh.topology.index_map(mesh.topology.dim).size_local)
    jacobians = derivatives(mesh, points, owned if cells is None else cells)
    if len(jacobians) > mesh.topology.dim:
        sizes = np.linalg.norm(np.cross(jacobians[:, 0], jacobians[:, 1], axis=0), axis=0)
    else:
        sizes = np.abs(determinants(jacobians))
    return np.broadcast_to(sizes, (len(sizes), len(points)))


def facet_factors(mesh: Mesh, sides: np.ndarray) -> np.ndarray:
    """Return the measure of some sides over that of the reference facet, by their corners."""
    cells, local = np.divmod(sides, mesh.topology.dim + 1)
    nodes = mesh.geometry.dofmaps[0][
        cells[:, None], simplices.facet_vertices(mesh.topology.dim)[local]
    ]
    steps = np.diff(mesh.geometry.x[nodes], axis=1)
    return np.sqrt(np.abs(np.linalg.det(steps @ steps.swapaxes(1, 2))))


def cell_sizes(mesh: Mesh) -> np.ndarray:
    """Return about the area or the volume of each owned cell."""
    dimension = mesh.topology.dim
    return volume_factors(mesh, simplices.lattice_points(0, dimension))[:, 0] / math.factorial(
        dimension
    )


def adjugates(jacobians: np.ndarray) -> np.ndarray:
    """Return |det J| J⁻¹ from the result of `derivatives`, (rows, columns, cells, points)."""
    if len(jacobians) == 3:
        rows = [
            np.cross(jacobians[:, (k + 1) % 3], jacobians[:, (k + 2) % 3], axis=0) for k in range(3)
        ]
    else:
        (xs, xt), (ys, yt) = jacobians[:, :2]
        rows = [np.array([yt, -xt]), np.array([-ys, xs])]
    return np.array(rows) * np.sign(determinants(jacobians))


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the products of fields of matrices and of vectors, whose indices come first."""
    return np.einsum("ab...,b...->a...", matrices, vectors)


def orientations(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Return the sign of det J in each cell."""
    centre = simplices.lattice_points(0, mesh.topology.dim)
    return np.sign(determinants(derivatives(mesh, centre, cells)))[:, 0]


def flux_maps(mesh: Mesh, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the `adjugates` with one sign in each cell, also where a curved one folds over.

    They turn a velocity into the flux on the reference cell.
    """
    jacobians = derivatives(mesh, points, cells)
    if is_affine(mesh):
        return adjugates(jacobians)
    signs = np.sign(determinants(jacobians)) * orientations(mesh, cells)[:, None]
    return adjugates(jacobians) * signs


def normals(mesh: Mesh, sides: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the outward normals of sides, (coordinates, sides, points).

    The points are those of the reference facet, with the vertices in their local order. The length
    of a normal is the ratio of the facet's measure to that of the reference facet.
    """
    dimension = mesh.topology.dim
    cells, local = np.divmod(sides, dimension + 1)
    result = np.empty((dimension, len(sides), len(points)))
    for k, own in enumerate(simplices.on_facets(points)[:, 0]):
        maps = flux_maps(mesh, own, cells[local == k])
        result[:, local == k] = np.tensordot(simplices.normals(dimension)[k], maps, 1)
    return result


def edge_vectors(mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
    """Return the vectors from start to end of each side, with shape (2, 3, cells)."""
    nodes = mesh.geometry.dofmaps[0][cells, :3].T.astype(np.intp, order="C")
    vectors = np.empty((2, *nodes.shape))
    for axis in range(2):
        corners = mesh.geometry.x[:, axis][nodes]
        for k, (start, end) in enumerate(shapes.EDGE_VERTICES):
            np.subtract(corners[end], corners[start], out=vectors[axis, k], dtype=np.float64)
    return vectors


def areas(vectors: np.ndarray) -> np.ndarray:
    """Return the areas of the straight triangles with the given edge vectors."""
    return np.abs(vectors[0, 2] * vectors[1, 1] - vectors[1, 2] * vectors[0, 1]) / 2


def corners_of_cells(mesh: Mesh) -> np.ndarray:
    """Return the vertices of all cells, with shape (coordinates, vertices, cells)."""
    nodes = mesh.geometry.dofmaps[0][:, : mesh.topology.dim + 1].T.astype(np.intp, order="C")
    return np.array([mesh.geometry.x[:, axis][nodes] for axis in range(space_dimension(mesh))])


def roundness(corners: np.ndarray) -> np.ndarray:
    """Return the size of each cell relative to its sides, which is zero for a flat cell."""
    steps = np.subtract(corners[:, 1:], corners[:, :1], dtype=np.float64)
    dimension = steps.shape[1]
    if len(steps) == 2:
        sizes = np.abs(steps[0, 0] * steps[1, 1] - steps[1, 0] * steps[0, 1])
    else:
        normals = np.cross(steps[:, 0], steps[:, 1], axis=0)
        sizes = np.linalg.norm(normals, axis=0)
        if dimension == 3:
            sizes = np.abs((normals * steps[:, 2]).sum(axis=0))
    with np.errstate(all="ignore"):
        return sizes / (steps**2).sum(axis=(0, 1)) ** (dimension / 2)


def degenerate(corners: np.ndarray) -> np.ndarray:
    """Return whether each cell is flat up to round-off, given (coordinates, vertices, cells)."""
    return ~(roundness(corners) > 2e-14)


def require_volume(mesh: Mesh) -> None:
    """Raise on every rank if a cell is flat."""
    dimension = mesh.topology.dim
    parallel.require(
        mesh.comm,
        not degenerate(corners_of_cells(mesh)).any(),
        f"The mesh has cells of zero {'area' if dimension == 2 else 'volume'} or with non-finite "
        "points. Repair it or mesh again.",
    )
