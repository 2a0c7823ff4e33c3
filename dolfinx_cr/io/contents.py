"""What a mesh file holds, and the checks that apply to every format."""

import dataclasses
import itertools

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.io.lattice import CELL_NAMES, order_of
from dolfinx_cr.io.limits import require_room
from dolfinx_cr.io.readers.text import is_whole
from dolfinx_cr.mesh import geometry

_ENTITIES = {2: ("points", "facets", "cells"), 3: ("points", "edges", "facets", "cells")}
#: The names under which converters keep tags.
TAG_ARRAYS = ("gmsh:physical", "name_to_read", "CellEntityIds", "medit:ref", "MaterialIDs")
#: What legacy DOLFIN writes for an entity without a marker, and what stands for that here.
UNMARKED, _NO_TAG = (2.0**32 - 1, 2.0**64), -(2**53)


@dataclasses.dataclass
class Contents:
    """A mesh on one rank. Entities refer to rows of `points`.

    Attributes:
        points: The coordinates, (points, 2 or 3).
        cells: The nodes of each cell, in the order of VTK, vertices first.
        tagged: For each dimension, the vertices of tagged entities and their tags. An entity
            comes once for each of its tags. After `cleaned`, its first tag is that of `MeshTags`.
        names: The dimension and the tag of each named group.
        notes: What could not be carried over, for warnings.
        placement: Basix's variant for the nodes, or None if the format does not settle it.
        dimension: The dimension of the cells, 2 for triangles and 3 for tetrahedra.
        periodic: For each entity that the file declares a periodic copy of another, its dimension
            and the pairs of nodes that belong together. They are read only when asked for.
        yielding: The dimension and the tag of each set that keeps, in `MeshTags`, only the entities
            with no other tag. Those are the sets of everything, and those that build a surface.
    """

    points: np.ndarray
    cells: np.ndarray
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]
    names: dict[str, tuple[int, int]]
    notes: list[str] = dataclasses.field(default_factory=list)
    placement: str | None = "equispaced"
    dimension: int = 2
    periodic: list[tuple[int, np.ndarray]] = dataclasses.field(default_factory=list)
    yielding: set[tuple[int, int]] = dataclasses.field(default_factory=set)

    @property
    def corners(self) -> np.ndarray:
        """The vertices of each cell."""
        return self.cells[:, : self.dimension + 1]


def named_groups(
    groups: list[tuple[str, int, int]], notes: list[str], facets: int
) -> dict[str, tuple[int, int]]:
    """Return `Contents.names` for a list of names, dimensions and tags.

    `facets` is the dimension of the facets.
    """
    names: dict[str, tuple[int, int]] = {}
    # Where groups of several dimensions share a name, it stands for the facets.
    for name, dimension, tag in sorted(groups, key=lambda group: group[1] != facets):
        kept = names.setdefault(name, (dimension, tag))
        if kept != (dimension, tag):
            notes.append(
                f"the name {name!r} stands for tag {kept[1]} of dimension {kept[0]}, and not also "
                f"for tag {tag} of dimension {dimension}. Use the number, or another name"
            )
    return names


def as_tags(values: np.ndarray) -> np.ndarray | None:
    """Return an array as integers, or None if it holds other numbers."""
    is_unmarked = np.isin(values.astype(np.float64), UNMARKED)
    if not is_whole(values := np.where(is_unmarked, 0, values)):
        return None
    return np.where(is_unmarked, _NO_TAG, values.astype(np.int64))


def chosen_tags(arrays: dict[str, np.ndarray], notes: list[str]) -> np.ndarray | None:
    """Return the array with a known name, or else the first of integers, and note the others."""
    # DOLFINx declares no type for the tags that it writes as text, so whole floats count too.
    names = [name for name, values in arrays.items() if as_tags(values) is not None]
    notes += [
        f"the array {name!r} is not all integers, so it is no tag"
        for name in TAG_ARRAYS
        if name in arrays and name not in names
    ]
    names = [name for name in names if name != "gmsh:geometrical" and not name.startswith("vtk")]
    names.sort(key=lambda name: (name not in TAG_ARRAYS, arrays[name].dtype.kind == "f"))
    if names[1:]:
        notes.append(
            f"the tags are those of {names[0]!r}, and {names[1:]} stay unread. To take another "
            "array, remove the rest or name it 'MaterialIDs'"
        )
    return as_tags(arrays[names[0]]) if names else None


def note_point_labels(arrays: dict[str, np.ndarray], notes: list[str]) -> None:
    """Note the arrays on the points that look like labels: integers, of which some repeat."""
    labels = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu"
        and not name.startswith("vtk")
        and 1 < len(np.unique(values)) < len(values)
    ]
    if labels:
        notes.append(f"the arrays {labels} on the points stay unread. Tag facets, not points")


def sides_of(corners: np.ndarray) -> np.ndarray:
    """Return the sorted vertices of each facet of each cell, one facet in each row."""
    dimension = corners.shape[1] - 1
    return np.sort(corners[:, simplices.facet_vertices(dimension)].reshape(-1, dimension), axis=1)


def belong(vertices: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return whether each row of vertices is an entity of the cells with these corners."""
    local = list(itertools.combinations(range(corners.shape[1]), vertices.shape[1]))
    if not (local and len(vertices)):
        return np.zeros(len(vertices), dtype=bool)
    vertices, entities = np.clip(vertices, -1, corners.max() + 1), corners[:, local]
    # Few entities have tags, as a rule, so most of the others need not be sorted.
    entities = entities[np.isin(entities, vertices).all(axis=2)]
    labels = row_labels(np.sort(np.concatenate([vertices, entities]), axis=1) + 1)
    return np.isin(labels[: len(vertices)], labels[len(vertices) :])


def refuse_cells(kind: str, dimension: int) -> ValueError:
    """Return the error for cells that are neither triangles nor tetrahedra."""
    needed = "tetrahedra in 3D" if dimension == 3 else "triangles"
    return ValueError(
        f"it has {kind}. CR elements need {needed}: mesh again without recombination or extrusion"
    )


def cells_of(blocks: list[tuple[int, np.ndarray]]) -> tuple[np.ndarray, int]:
    """Return the tetrahedra among blocks of elements, or else the triangles, and their dimension.

    A block is a dimension and a table of nodes.
    """
    dimension = max([2, *(own for own, table in blocks if len(table))])
    tables = [table for own, table in blocks if own == dimension and len(table)]
    if len({table.shape[1] for table in tables}) > 1:
        raise ValueError(f"it mixes {CELL_NAMES[dimension]} of different orders. Mesh at one order")
    return np.concatenate(tables or [np.zeros((0, 3), dtype=np.int64)]), dimension


def require_nodes(entities: np.ndarray, points: np.ndarray) -> None:
    """Raise unless some entities refer to rows of the points."""
    if entities.size and not 0 <= entities.min() <= entities.max() < len(points):
        raise ValueError("an element refers to a node that the file lacks. Export the mesh again")


def cleaned(contents: Contents) -> Contents:
    """Check a mesh, and drop repeated cells, unused points and a constant z."""
    points, cells, dimension = contents.points, contents.cells, contents.dimension
    if len(cells) == 0:
        raise ValueError(
            "it has no triangles or tetrahedra. Generate the mesh, and if there are physical "
            "groups, put the cells in one too, because Gmsh then saves only their elements"
        )
    order_of(cells.shape[1], dimension)
    require_room(0, len(cells))
    for entities in cells, *(vertices for vertices, _ in contents.tagged.values()):
        require_nodes(entities, points)
    first = np.unique(row_labels(np.sort(contents.corners, axis=1)), return_index=True)[1]
    used, cells = np.unique(cells[np.sort(first)].astype(np.int64), return_inverse=True)
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    points = points[used]

    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError("its points have neither 2 nor 3 coordinates. Export the mesh again")
    if not (np.abs(points) < 1e150).all():
        raise ValueError("some coordinates are not finite, or huge. Export the mesh again")
    extent, size = np.ptp(points, axis=0), np.abs(points[:, 2:]).max(initial=0)
    if dimension == 2 and extent[2:].sum() <= 1e-10 * max(extent.max(), size):
        points = np.ascontiguousarray(points[:, :2])
    corners, notes = cells[:, : dimension + 1], list(contents.notes)
    _require_cells(points, corners, notes)
    tagged = {}
    for own, (vertices, tags) in contents.tagged.items():
        last = [tag for d, tag in contents.yielding if d == own]
        order = np.lexsort((tags, np.isin(tags, last)))
        order = order[tags[order] != _NO_TAG]
        vertices, tags = np.sort(numbers[vertices[order]], axis=1), tags[order]
        kept = belong(vertices, corners)
        if len(tags):
            names = {tag: name for name, (d, tag) in contents.names.items() if d == own}
            kind = _ENTITIES[max(dimension, own)][own]
            notes += _losses(kind, vertices, tags, kept, names, last)
        if kept.any():
            tagged[own] = vertices[kept], tags[kept]
    for name, (own, tag) in contents.names.items():
        if own not in contents.tagged or tag not in contents.tagged[own][1]:
            notes.append(f"the group {name!r} has no elements here. In Gmsh, turn off Mesh.SaveAll")
    links = [(own, numbers[pairs]) for own, pairs in contents.periodic]
    links = [(own, pairs[(pairs >= 0).all(axis=1)]) for own, pairs in links]
    return dataclasses.replace(
        contents, points=points, cells=cells, tagged=tagged, notes=notes, periodic=links
    )


def _require_cells(points: np.ndarray, corners: np.ndarray, notes: list[str]) -> None:
    """Raise for flat or overlapping cells, and note if none are connected."""
    dimension = corners.shape[1] - 1
    name, facet, size = (("triangles", "an edge", "area"), ("tetrahedra", "a face", "volume"))[
        dimension - 2
    ]
    if points.shape[1] < dimension:
        raise ValueError("it has tetrahedra, but no 3D points. Export the mesh again")
    flat = geometry.degenerate(points[corners].T)
    if flat.any():
        place = ", ".join(f"{x:.6g}" for x in points[corners[flat.argmax(), 0]])
        raise ValueError(
            f"it has {flat.sum()} degenerate cells of zero {size}, one at ({place}). "
            "Merge duplicate points or mesh again"
        )
    counts = np.bincount(row_labels(sides_of(corners)))
    if counts.max() > 2:
        raise ValueError(f"more than two {name} share {facet}. Remove overlaps and branches")
    if counts.max() == 1 < len(corners):
        notes.append(f"no two {name} share {facet}, as in a file of results. Merge its points")


def _losses(
    kind: str,
    vertices: np.ndarray,
    tags: np.ndarray,
    kept: np.ndarray,
    names: dict[int, str],
    yielding: list[int],
) -> list[str]:
    """Describe the tags that `MeshTags` will lack, and raise for those that it would change."""
    if (wide := tags[tags != tags.astype(np.int32)]).size:
        raise ValueError(f"its tag {wide[0]} does not fit DOLFINx's 32 bits. Number the tags anew")

    def listed(values: np.ndarray) -> str:
        numbers = np.unique(values).tolist()
        named = ", ".join(repr(names[tag]) for tag in numbers if tag in names)
        return f"{numbers} ({named})" if named else str(numbers)

    notes = []
    if not kept.all():
        notes.append(
            f"{(~kept).sum()} tagged {kind} are no part of the cells, so they are left out of "
            f"the tags {listed(tags[~kept])}. Embed them in the mesh"
        )
    if kept.any():
        _, first, entities = np.unique(
            row_labels(vertices[kept]), return_index=True, return_inverse=True
        )
        tags = tags[kept]
        winners = tags[first][entities]
        if (is_hidden := (tags != winners) & ~np.isin(tags, yielding)).any():
            notes.append(
                f"some {kind} have several tags. Measures, facets= and .find take whole groups, "
                f"but in .values some of {listed(tags[is_hidden])} have "
                f"{listed(winners[is_hidden])}"
            )
    return notes


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Return an integer for each row of non-negative integers, the same for equal rows."""
    labels = rows[:, 0]
    for column in rows.T[1:]:
        labels = np.unique(labels * (column.max() + 1) + column, return_inverse=True)[1]
    return labels
