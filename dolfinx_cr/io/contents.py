"""What a mesh file holds, and the checks that apply to every format."""

import dataclasses

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.io.lattice import order_of
from dolfinx_cr.io.limits import require_room
from dolfinx_cr.io.readers.text import is_whole
from dolfinx_cr.mesh import geometry

_ENTITIES = ("points", "facets", "cells")
#: The names under which converters keep tags.
TAG_ARRAYS = ("gmsh:physical", "name_to_read", "CellEntityIds", "medit:ref", "MaterialIDs")


@dataclasses.dataclass
class Contents:
    """A mesh on one rank. Entities refer to rows of `points`.

    Attributes:
        points: The coordinates, (points, 2 or 3).
        cells: The nodes of each triangle, in the order of Gmsh and VTK, vertices first.
        tagged: For each dimension, the vertices of tagged entities and their tags. An entity
            comes once for each of its tags.
        names: The dimension and the tag of each named group.
        notes: What could not be carried over, for warnings.
        placement: Basix's variant for the nodes, or None if the format does not settle it.
    """

    points: np.ndarray
    cells: np.ndarray
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]
    names: dict[str, tuple[int, int]]
    notes: list[str] = dataclasses.field(default_factory=list)
    placement: str | None = "equispaced"


def named_groups(
    groups: list[tuple[str, int, int]], notes: list[str]
) -> dict[str, tuple[int, int]]:
    """Return `Contents.names` for a list of names, dimensions and tags."""
    names: dict[str, tuple[int, int]] = {}
    # Where groups of several dimensions share a name, it stands for the facets.
    for name, dimension, tag in sorted(groups, key=lambda group: group[1] != 1):
        kept = names.setdefault(name, (dimension, tag))
        if kept != (dimension, tag):
            notes.append(
                f"the name {name!r} stands for tag {kept[1]} of dimension {kept[0]}, and not also "
                f"for tag {tag} of dimension {dimension}. Use the number, or another name"
            )
    return names


def chosen_tags(arrays: dict[str, np.ndarray], notes: list[str]) -> np.ndarray | None:
    """Return the array with a known name, or else the first of integers, and note the others."""
    # DOLFINx declares no type for the tags that it writes as text, so whole floats count too.
    names = [name for name, values in arrays.items() if is_whole(values)]
    notes += [
        f"the array {name!r} is not all integers, so it is no tag"
        for name in TAG_ARRAYS
        if name in arrays and name not in names
    ]
    names = [name for name in names if name != "gmsh:geometrical" and not name.startswith("vtk")]
    names.sort(key=lambda name: (name not in TAG_ARRAYS, arrays[name].dtype.kind == "f"))
    if names[1:]:
        notes.append(f"the tags are those of {names[0]!r}, and {names[1:]} stay unread")
    return arrays[names[0]].astype(np.int64) if names else None


def are_edges(cells: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return whether each pair of vertices is an edge of the cells."""
    sides, size = cells[:, shapes.EDGE_VERTICES].reshape(-1, 2), cells.max() + 1
    keys = [np.sort(np.clip(rows, -1, size), axis=1) @ [size + 2, 1] for rows in (pairs, sides)]
    return np.isin(*keys)


def refuse_cells(kind: str, dimension: int) -> ValueError:
    """Return the error for cells that are not triangles."""
    if dimension == 3:
        return ValueError(f"it is a 3D mesh ({kind}). CR elements need a 2D mesh of triangles")
    return ValueError(
        f"it has {kind}. CR elements need triangles: mesh again without recombination"
    )


def one_table(triangles: list[np.ndarray]) -> np.ndarray:
    """Join blocks of triangles, or raise if they differ in their number of nodes."""
    if len({table.shape[1] for table in triangles}) > 1:
        raise ValueError("it mixes triangles of different orders. Mesh it at one order")
    return np.concatenate(triangles or [np.zeros((0, 3), dtype=np.int64)])


def require_nodes(entities: np.ndarray, points: np.ndarray) -> None:
    """Raise unless some entities refer to rows of the points."""
    if entities.size and not 0 <= entities.min() <= entities.max() < len(points):
        raise ValueError("an element refers to a node that the file lacks. Export the mesh again")


def cleaned(contents: Contents) -> Contents:
    """Check a mesh, and drop repeated cells, unused points and the z coordinate."""
    points, cells = contents.points, contents.cells
    if len(cells) == 0:
        raise ValueError(
            "it has no triangles. Generate the 2D mesh, and if there are physical groups, put the "
            "surfaces in one too, because Gmsh then saves only their elements"
        )
    order_of(cells.shape[1])
    require_room(0, len(cells))
    for entities in cells, *(vertices for vertices, _ in contents.tagged.values()):
        require_nodes(entities, points)
    first = np.unique(row_labels(np.sort(cells[:, :3], axis=1)), return_index=True)[1]
    used, cells = np.unique(cells[np.sort(first)].astype(np.int64), return_inverse=True)
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    points = points[used]

    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError("its points have neither 2 nor 3 coordinates. Export the mesh again")
    if not (np.abs(points) < 1e150).all():
        raise ValueError("some coordinates are not finite, or huge. Export the mesh again")
    extent = np.ptp(points, axis=0)
    if len(extent) == 3 and extent[2] > 1e-10 * max(extent.max(), np.abs(points[:, 2]).max()):
        raise ValueError(
            f"it is not planar: z varies by {extent[2]:.3g}. CR elements need a 2D mesh in a "
            "plane of constant z"
        )
    corners = points[cells[:, :3], :2].T
    flat = geometry.degenerate(corners)
    if flat.any():
        x, y = corners[:, 0, flat.argmax()]
        raise ValueError(
            f"it has {flat.sum()} degenerate cells of zero area, one at ({x:.6g}, {y:.6g}). "
            "Merge duplicate points or mesh again"
        )
    sides = np.sort(cells[:, shapes.EDGE_VERTICES].reshape(-1, 2), axis=1) @ [len(points), 1]
    counts = np.unique(sides, return_counts=True)[1]
    if counts.max() > 2:
        raise ValueError("more than two triangles share an edge. Remove overlapping surfaces")

    tagged, notes = {}, list(contents.notes)
    if counts.max() == 1 < len(cells):
        notes.append("no two triangles share an edge, as in a file of results. Merge its points")
    for dimension, (vertices, tags) in contents.tagged.items():
        vertices = np.sort(numbers[vertices], axis=1)
        kept = _belong(vertices, cells)
        notes += _losses(_ENTITIES[dimension], vertices, tags, kept)
        if kept.any():
            tagged[dimension] = vertices[kept], tags[kept]
    for name, (dimension, tag) in contents.names.items():
        if dimension not in contents.tagged or tag not in contents.tagged[dimension][1]:
            notes.append(f"the group {name!r} has no elements here. In Gmsh, turn off Mesh.SaveAll")
    points = np.ascontiguousarray(points[:, :2])
    return Contents(points, cells, tagged, contents.names, notes, contents.placement)


def _belong(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return whether each row of sorted vertices is an entity of the mesh."""
    if vertices.shape[1] == 1:
        return np.isin(vertices[:, 0], cells[:, :3])
    if vertices.shape[1] == 2:
        return are_edges(cells, vertices)
    labels = row_labels(np.concatenate([vertices, np.sort(cells[:, :3], axis=1)]) + 1)
    return np.isin(labels[: len(vertices)], labels[len(vertices) :])


def _losses(kind: str, vertices: np.ndarray, tags: np.ndarray, kept: np.ndarray) -> list[str]:
    """Describe the tags that `MeshTags` will lack, and raise for those that it would change."""
    if (wide := tags[tags != tags.astype(np.int32)]).size:
        raise ValueError(f"its tag {wide[0]} does not fit DOLFINx's 32 bits. Number the tags anew")
    notes = []
    if not kept.all():
        notes.append(
            f"{(~kept).sum()} tagged {kind} are no part of the triangles, so they are left out of "
            f"the tags {np.unique(tags[~kept]).tolist()[:10]}. Embed them in the surface"
        )
    if kept.any():
        labels, tags = row_labels(vertices[kept]), tags[kept]
        lowest = np.full(labels.max() + 1, tags.max())
        np.minimum.at(lowest, labels, tags)
        if hidden := np.unique(tags[tags != lowest[labels]]).tolist():
            notes.append(
                f"some {kind} have several tags, and MeshTags keeps the lowest, so measures miss "
                f"{kind} of the tags {hidden[:10]}"
                + (". The argument facets= finds them all" if kind == "facets" else "")
            )
    return notes


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Return an integer for each row of non-negative integers, the same for equal rows."""
    labels = rows[:, 0]
    for column in rows.T[1:]:
        labels = np.unique(labels * (column.max() + 1) + column, return_inverse=True)[1]
    return labels
