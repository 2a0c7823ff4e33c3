"""The mesh in the arrays of a VTK dataset. `vtk_legacy.py` and `vtk_xml.py` read those arrays.

meshio's readers keep only the last piece of a file, and fail on many that DOLFINx, PyVista and Gmsh
write.
"""

import dataclasses

import numpy as np

from dolfinx_cr.io.contents import (
    Contents,
    cells_of,
    chosen_tags,
    named_groups,
    note_point_labels,
    refuse_cells,
)

#: The types that stand for the four lists of cells of a polygonal dataset, in VTK's order.
POLY_VERTEX, POLY_LINE, POLYGON, STRIP = 2, 4, 7, 6
#: The dimension of each type of cell that we read.
_DIMENSIONS = (
    dict.fromkeys([1, POLY_VERTEX], 0)
    | dict.fromkeys([3, POLY_LINE, 21, 35, 68], 1)
    | dict.fromkeys([5, STRIP, POLYGON, 22, 34, 69], 2)
    | dict.fromkeys([10, 24, 71], 3)
)
_EMPTY, _QUADRILATERALS = 0, {8, 9, 23, 28, 30, 70, 77}
_SOLIDS = {*range(11, 17), 25, 26, 27, 29, 31, 32, 33, 37, 41, 42, 72, 73, 74, 79, 80, 81}


@dataclasses.dataclass
class Piece:
    """A part of a dataset, with its own numbers for its points.

    Attributes:
        points: The coordinates, (points, 3).
        types: VTK's type of each cell.
        sizes: The number of nodes of each cell.
        nodes: The nodes of all cells, one cell after the other.
        cell_data: The arrays that have one number for each cell.
        point_data: The arrays that have one number for each point.
    """

    points: np.ndarray
    types: np.ndarray
    sizes: np.ndarray
    nodes: np.ndarray
    cell_data: dict[str, np.ndarray]
    point_data: dict[str, np.ndarray]

    def __post_init__(self) -> None:
        is_consistent = (
            len(self.types) == len(self.sizes)
            and self.sizes.min(initial=0) >= 0
            and self.sizes.max(initial=0) <= self.sizes.sum() == len(self.nodes)
            and ((self.nodes >= 0) & (self.nodes < len(self.points))).all()
            and all(len(values) == len(self.types) for values in self.cell_data.values())
        )
        if not is_consistent:
            raise ValueError(
                "its cells do not fit its points and arrays, so it is truncated or corrupt. Export "
                "the mesh again"
            )


def refuse_dataset(kind: str) -> ValueError:
    """Return the error for an image, a structured grid, or another dataset without simplices."""
    return ValueError(
        f"it holds a dataset of the kind {kind[:40]!r}, and no triangles or tetrahedra. Apply "
        "ParaView's filter Tetrahedralize, and save the result as .vtu"
    )


def _joined(pieces: list[Piece], notes: list[str]) -> Piece:
    """Return the union of pieces. They meet where their points have the same coordinates."""
    if any(len(np.unique(piece.points, axis=0)) < len(piece.points) for piece in pieces):
        raise ValueError(
            "it has several pieces, and points that coincide within a piece, so it does not say "
            "where the pieces meet. Save it as one piece"
        )
    every_point = np.concatenate([piece.points for piece in pieces])
    points, first, numbers = np.unique(every_point, axis=0, return_index=True, return_inverse=True)
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    nodes = [piece.nodes + start for piece, start in zip(pieces, starts, strict=True)]

    def common(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        shared = [name for name in tables[0] if all(name in table for table in tables)]
        if partial := sorted(set().union(*tables) - set(shared)):
            notes.append(f"the arrays {partial} are missing in some pieces, so they stay unread")
        return {name: np.concatenate([table[name] for table in tables]) for name in shared}

    point_data = common([piece.point_data for piece in pieces])
    return Piece(
        points,
        np.concatenate([piece.types for piece in pieces]),
        np.concatenate([piece.sizes for piece in pieces]),
        numbers.ravel()[np.concatenate(nodes)],
        common([piece.cell_data for piece in pieces]),
        {name: values[first] for name, values in point_data.items()},
    )


def _require_simplices(piece: Piece) -> None:
    kinds = set(np.unique(piece.types).tolist()) - {_EMPTY}
    polygons = piece.sizes[piece.types == POLYGON]
    if kinds & _SOLIDS:
        raise refuse_cells("hexahedra, prisms, pyramids or polyhedra", 3)
    if kinds & _QUADRILATERALS or (polygons == 4).any():
        raise refuse_cells("quadrilaterals", 2)
    if (polygons != 3).any():
        raise refuse_cells("polygons", 2)
    if others := kinds - _DIMENSIONS.keys():
        raise ValueError(
            f"it has cells of VTK's type {min(others)}. Save it with linear, quadratic or Lagrange "
            "triangles or tetrahedra"
        )


def _entities(piece: Piece) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Return blocks of entities: the dimension, the nodes, and the places among the cells."""
    dimensions = np.full(len(piece.types), -1)
    for kind in np.unique(piece.types).tolist():
        dimensions[piece.types == kind] = _DIMENSIONS.get(kind, -1)
    # In a chain, every run of dimension + 1 consecutive nodes is an entity.
    is_chain = np.isin(piece.types, [POLY_VERTEX, POLY_LINE, STRIP])
    widths = np.where(is_chain, dimensions + 1, piece.sizes)
    if (widths <= dimensions).any():
        raise ValueError("a cell has too few nodes, so it is corrupt. Export the mesh again")
    counts = np.maximum(piece.sizes - widths + 1, 0) * (dimensions >= 0)
    places = np.repeat(np.arange(len(counts)), counts)
    along = np.arange(len(places)) - (np.cumsum(counts) - counts)[places]
    starts = (np.cumsum(piece.sizes) - piece.sizes)[places] + along
    kinds = 4 * widths[places] + dimensions[places]
    blocks = []
    for kind in np.unique(kinds).tolist():
        width, dimension = divmod(kind, 4)
        nodes = piece.nodes[starts[kinds == kind, None] + np.arange(width)]
        blocks.append((dimension, nodes, places[kinds == kind]))
    return blocks


def contents_of(pieces: list[Piece], fields: dict[str, np.ndarray]) -> Contents:
    """Return the mesh of some pieces. One array of integers on the cells gives the tags.

    `fields` are the arrays of the dataset as a whole, in which converters keep the names of groups.
    """
    notes: list[str] = []
    filled = [piece for piece in pieces if len(piece.types)]
    if not filled:
        return Contents(np.zeros((0, 3)), np.zeros((0, 3), dtype=np.int64), {}, {})
    piece = _joined(filled, notes) if len(filled) > 1 else filled[0]
    ghosts = (data.get("vtkGhostType", ()) for data in (piece.cell_data, piece.point_data))
    if len(pieces) == 1 and any(np.any(marks) for marks in ghosts):
        notes.append(
            "there are ghost cells or points, so it may be one rank's part of a larger mesh. The "
            ".pvtu file of a parallel run has all parts"
        )
    _require_simplices(piece)
    blocks = _entities(piece)
    cells, highest = cells_of([block[:2] for block in blocks])
    tags, tagged = chosen_tags(piece.cell_data, notes), {}
    for dimension in {block[0] for block in blocks} if tags is not None else ():
        own = [block for block in blocks if block[0] == dimension]
        vertices = np.concatenate([nodes[:, : dimension + 1] for _, nodes, _ in own])
        values = np.asarray(tags)[np.concatenate([places for *_, places in own])]
        kept = (values != -1) | ("CellEntityIds" not in piece.cell_data)  # Gmsh's "no group".
        tagged[dimension] = vertices[kept], values[kept]
    note_point_labels(piece.point_data, notes)
    groups = [
        (name, int(values[1]), int(values[0]))
        for name, values in fields.items()
        if len(values) == 2 and values.dtype.kind == "i"
    ]
    names = named_groups(groups, notes, highest - 1)
    return Contents(piece.points, cells, tagged, names, notes, dimension=highest)
