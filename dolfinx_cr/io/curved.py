"""Mending the curved cells of a file. DOLFINx takes them on trust, and may crash on them."""

import dataclasses
from typing import Any

import basix
import basix.ufl
import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.io.contents import Contents, row_labels
from dolfinx_cr.io.lattice import in_basix_order, lattice, likely_placement, order_of
from dolfinx_cr.mesh import geometry
from dolfinx_cr.spaces.data import batches

#: Copies of a node may lie this share of the cell's size apart.
_APART = 1e-4
#: A cell is folded where its Jacobian is below minus this share of that of its corners. It is
#: meant to be zero at the tip of a crack.
_FOLDED = 1e-3
#: A cell that was folded is made straighter until its Jacobian is above this share.
_MENDED = 0.02


def _place(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def mended(contents: Contents) -> Contents:
    """Return a checked mesh whose cells share the nodes between them, and do not fold over."""
    if contents.cells.shape[1] == contents.dimension + 1:
        return contents
    return _unfolded(_with_shared_nodes(contents))


def _with_shared_nodes(contents: Contents) -> Contents:
    """Give each place on an edge, on a face or in a cell one node, which serves no other place."""
    points, cells, first = contents.points, contents.cells, contents.dimension + 1
    order = order_of(cells.shape[1], contents.dimension)
    steps = lattice(order, contents.dimension)[first:]
    weights = np.column_stack([order - steps.sum(axis=1), steps])
    # A place is known by the vertices around it, each with its weight.
    keys = (contents.corners[:, None] * (order + 1) + weights) * (weights > 0)
    labels = row_labels(np.sort(keys, axis=2).reshape(-1, first))
    nodes = cells[:, first:].ravel()
    chosen = nodes[np.unique(labels, return_index=True)[1]]
    vertices, corners = np.unique(contents.corners, return_inverse=True)
    if len(chosen) + len(vertices) == len(points) and (chosen[labels] == nodes).all():
        return contents
    distances = np.abs(points[chosen[labels]] - points[nodes]).max(axis=1).reshape(len(cells), -1)
    is_apart = distances > _APART * np.ptp(points[contents.corners], axis=1).max(1, keepdims=True)
    if is_apart.any():
        raise ValueError(
            "neighbouring curved cells have different nodes between them, as at "
            f"{_place(points[nodes[is_apart.argmax()]])}. Set the order of the whole mesh again"
        )
    numbers = np.full(len(points), -1)
    numbers[nodes], numbers[vertices] = len(vertices) + labels, np.arange(len(vertices))
    return dataclasses.replace(
        contents,
        points=points[np.concatenate([vertices, chosen])],
        cells=np.column_stack([corners, len(vertices) + labels.reshape(len(cells), -1)]),
        tagged={own: (numbers[rows], tags) for own, (rows, tags) in contents.tagged.items()},
        periodic=[(own, numbers[pairs]) for own, pairs in contents.periodic],
    )


def _volumes(nodes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the Jacobian of some cells over that of their corners, (cells, points).

    `slopes` has the derivatives of the basis, (derivatives, nodes, points).
    """
    dimension, nodes = len(slopes), (nodes - nodes[:, :1]).transpose(2, 0, 1)
    jacobians = nodes[:, None] @ slopes, nodes[:, :, 1 : dimension + 1, None].swapaxes(1, 2)
    if len(nodes) == dimension:
        curved, straight = (geometry.determinants(J)[None] for J in jacobians)
    else:
        curved, straight = (np.cross(J[:, 0], J[:, 1], axis=0) for J in jacobians)
    sizes = (straight**2).sum(axis=0)
    return (curved * straight).sum(axis=0) / np.where(sizes > 0, sizes, np.inf)


def _are_below(
    points: np.ndarray, cells: np.ndarray, element: Any, floors: np.ndarray
) -> np.ndarray:
    """Return the cells whose `_volumes` fall below their floors.

    A few samples clear most cells. Where those differ much, many more are taken.
    """
    dimension, suspects = element.points.shape[1], np.arange(len(cells))
    coarse = dimension * (element.degree - 1) + 1
    for count, share in (coarse, 0.5), (4 * coarse if dimension == 3 else 40, 0):
        samples = simplices.lattice_points(count, dimension)
        slopes = np.asarray(element.tabulate(1, samples))[1:, :, :, 0].swapaxes(1, 2)
        found = [suspects[:0]]
        for own in (suspects[batch] for batch in batches(suspects, len(samples))):
            volumes = _volumes(points[cells[own]], slopes)
            found.append(own[volumes.min(axis=1) < share * volumes.max(axis=1) + floors[own]])
        suspects = np.concatenate(found)
    return suspects


def _unfolded(contents: Contents) -> Contents:
    """Take a quarter off the bends of the cells that fold over, until none does."""
    dimension, points = contents.dimension, contents.points.copy()
    cells = in_basix_order(contents.cells, dimension)
    order = order_of(cells.shape[1], dimension)
    variant = basix.LagrangeVariant[
        contents.placement or likely_placement(points, cells, dimension)
    ]
    element = basix.ufl.element("P", simplices.CELLS[dimension], order, variant).basix_element
    straight = simplices.barycentric(np.asarray(element.points)).T
    suspects, is_mended = np.arange(len(cells)), np.zeros(len(cells), dtype=bool)
    while len(suspects):
        floors = np.where(is_mended[suspects], _MENDED, -_FOLDED)
        folded = suspects[_are_below(points, cells[suspects], element, floors)]
        moved, is_mended[folded] = cells[folded, dimension + 1 :], True
        targets = straight[dimension + 1 :] @ points[cells[folded, : dimension + 1]]
        points[moved] += (targets - points[moved]) / 4
        suspects = np.flatnonzero(np.isin(cells, moved).any(axis=1))
    if not is_mended.any():
        return contents
    note = (
        f"{is_mended.sum()} curved cells fold over, one at "
        f"{_place(points[cells[is_mended.argmax(), 0]])}, so they are made straighter. To keep "
        "their shape, refine there, or use Gmsh's Mesh.HighOrderOptimize"
    )
    return dataclasses.replace(contents, points=points, notes=[*contents.notes, note])
