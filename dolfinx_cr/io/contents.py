"""What a mesh file holds, and the checks that apply to every format."""

import dataclasses

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.mesh import geometry


@dataclasses.dataclass
class Contents:
    """A mesh on one rank. Entities refer to rows of `points`.

    Attributes:
        points: The coordinates, (points, 2 or 3).
        cells: The nodes of each triangle, in the order of Gmsh and VTK, vertices first.
        tagged: For each dimension, the vertices of tagged entities and their tags. An entity
            comes once for each of its tags.
        names: The dimension and the tag of each named group.
    """

    points: np.ndarray
    cells: np.ndarray
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]
    names: dict[str, tuple[int, int]]


def refuse_cells(kind: str, dimension: int) -> ValueError:
    """Return the error for cells that are not triangles."""
    if dimension == 3:
        return ValueError(f"it is a 3D mesh ({kind}). CR elements need a 2D mesh of triangles")
    return ValueError(
        f"it has {kind}. CR elements need triangles: mesh again without recombination"
    )


def cleaned(contents: Contents) -> Contents:
    """Check a mesh, and drop repeated cells, unused points and the z coordinate."""
    points, cells = contents.points, contents.cells
    if len(cells) == 0:
        raise ValueError(
            "it has no triangles. Generate the 2D mesh, and if there are physical groups, put the "
            "surfaces in one too, because Gmsh then saves only their elements"
        )
    entities = [cells, *(vertices for vertices, _ in contents.tagged.values())]
    if any(e.size and (e.min() < 0 or e.max() >= len(points)) for e in entities):
        raise ValueError("an element refers to a node that the file lacks. Export the mesh again")
    first = np.unique(row_labels(np.sort(cells[:, :3], axis=1)), return_index=True)[1]
    used, cells = np.unique(cells[np.sort(first)], return_inverse=True)
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    points = points[used]

    if not np.isfinite(points).all():
        raise ValueError("some coordinates are not finite. Export the mesh again")
    extent = np.ptp(points, axis=0)
    if len(extent) == 3 and extent[2] > 1e-10 * max(extent.max(), np.abs(points[:, 2]).max()):
        raise ValueError(
            f"it is not planar: z varies by {extent[2]:.3g}. CR elements need a 2D mesh in a "
            "plane of constant z"
        )
    corners = points[cells[:, :3], :2].T
    start, end = shapes.EDGE_VERTICES.T
    flat = geometry.degenerate(corners[:, end] - corners[:, start])
    if flat.any():
        x, y = corners[:, 0, flat.argmax()]
        raise ValueError(
            f"it has {flat.sum()} degenerate cells of zero area, one at ({x:.6g}, {y:.6g}). "
            "Merge duplicate points or mesh again"
        )
    sides = np.sort(cells[:, shapes.EDGE_VERTICES].reshape(-1, 2), axis=1) @ [len(points), 1]
    edges, counts = np.unique(sides, return_counts=True)
    if counts.max() > 2:
        raise ValueError("more than two triangles share an edge. Remove overlapping surfaces")

    tagged = {}
    for dimension, (vertices, tags) in contents.tagged.items():
        vertices = np.sort(numbers[vertices], axis=1)
        kept = vertices[:, 0] >= 0
        if dimension == 1:
            kept &= np.isin(vertices @ [len(points), 1], edges)
        if kept.any():
            tagged[dimension] = vertices[kept], tags[kept]
    return Contents(np.ascontiguousarray(points[:, :2]), cells, tagged, contents.names)


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Return an integer for each row of non-negative integers, the same for equal rows."""
    labels = rows[:, 0]
    for column in rows.T[1:]:
        labels = np.unique(labels * (column.max() + 1) + column, return_inverse=True)[1]
    return labels
