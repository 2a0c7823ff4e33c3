"""Readers of FreeFEM's `.msh`, and of Medit's formats, which FreeFEM, BAMG and mmg write too."""

import re
from typing import Any

import numpy as np

from dolfinx_cr.io.contents import Contents, cells_of, refuse_cells, require_nodes
from dolfinx_cr.io.lattice import lattice
from dolfinx_cr.io.readers import text

_HEADER = re.compile(rb"\s*(\d+)[ \t]+(\d+)[ \t]+(\d+)\s*?\n")
_KEYWORD = re.compile(rb"(?<!\S)([A-Za-z]{3}\w*)")
#: The nodes of Medit's elements that we read, with their dimension.
_ELEMENTS = {"edges": (1, 2), "edgesp2": (1, 3), "triangles": (2, 3), "trianglesp2": (2, 6)}
_ELEMENTS |= {"tetrahedra": (3, 4), "tetrahedrap2": (3, 10)}
#: The codes of Medit's binary sections that hold a part of the mesh, and their keywords.
_CODES = {5: "edges", 6: "triangles", 8: "tetrahedra", 25: "edgesp2", 24: "trianglesp2"}
_CODES |= {30: "tetrahedrap2", 90: "trianglesp3", 91: "trianglesp4", 96: "tetrahedrap3"}
_CODES |= {97: "tetrahedrap4"} | dict.fromkeys([7, 27, 88, 89], "quadrilaterals")
_CODES |= dict.fromkeys([9, 10, 33, 49, 86, 87, *range(98, 104)], "hexahedra")
_DIMENSION, _VERTICES, _END, _BEZIER = 3, 4, 54, 125
#: The codes of the sections that give the nodes of quadratic elements another order.
_ORDERINGS = {127: "edgesp2", 129: "trianglesp2", 133: "tetrahedrap2"}
_CONTROL_POINTS = "its nodes are the control points of Bézier cells. Save it with Lagrange nodes"


def is_freefem(raw: bytes) -> bool:
    """Return whether a `.msh` file starts as FreeFEM's do, with three counts."""
    return bool(_HEADER.match(text.plain(raw[:400])))


def _contents(vertices: np.ndarray, tables: dict[int, np.ndarray]) -> Contents:
    """Return the mesh of rows that hold coordinates or node numbers from 1, and then a label."""
    tagged = {d: (rows[:, : d + 1] - 1, rows[:, -1]) for d, rows in tables.items() if len(rows)}
    cells, dimension = cells_of([(d, rows[:, :-1] - 1) for d, rows in tables.items()])
    # As a rule the labels of vertices repeat those of the facets. Any others are tags of points.
    labels = text.integers(vertices[:, -1], "list of vertices")
    is_own = (labels != 0) & np.isin(np.arange(len(labels)), cells[:, : dimension + 1])
    if dimension - 1 in tagged:
        facets, tags = tagged[dimension - 1]
        require_nodes(facets, vertices)
        is_own[facets[labels[facets] == tags[:, None]]] = False
    if is_own.any():
        tagged[0] = np.flatnonzero(is_own)[:, None], labels[is_own]
    return Contents(vertices[:, :-1], cells, tagged, {}, dimension=dimension)


def parse_freefem(raw: bytes) -> Contents:
    """Return the mesh in the bytes of a FreeFEM file. Regions and facet labels become tags."""
    values = text.numbers(text.plain(raw), "FreeFEM mesh")
    counts = text.integers(values[:3], "FreeFEM header").tolist()
    # Only the length of the file tells a mesh in the plane from a solid and from a surface.
    kinds = [3, 4, 3], [4, 5, 4], [4, 4, 3]
    sizes = [[count * width for count, width in zip(counts, own, strict=True)] for own in kinds]
    chosen = next((k for k in range(3) if 3 + sum(sizes[k]) == len(values)), 0)
    text.table(values[3:], 1, sum(sizes[chosen]), "FreeFEM header")
    parts = np.split(values[3:], np.cumsum(sizes[chosen][:2]))
    vertices, *rest = (part.reshape(-1, n) for part, n in zip(parts, kinds[chosen], strict=True))
    tables = {rows.shape[1] - 2: text.integers(rows, "list of elements") for rows in rest}
    return _contents(vertices, tables)


def _require_simplices(names: list[str]) -> None:
    """Raise unless we read all cells in the sections of Medit with these keywords."""
    if any(name.startswith(("hexa", "prism", "pyram")) for name in names):
        raise refuse_cells("hexahedra, prisms or pyramids", 3)
    if any(name.startswith("quadri") for name in names):
        raise refuse_cells("quadrilaterals", 2)
    for kind in "triangles", "tetrahedra":
        present = [name for name in names if re.fullmatch(kind + r"(p\d+)?", name)]
        if len(present) > 1:
            raise ValueError(f"it mixes {kind} of different orders. Mesh it at one order")
        if not _ELEMENTS.keys() >= set(present):
            raise ValueError(f"it has {kind} of an order above 2. Save it in a Gmsh format")


def _in_usual_order(rows: np.ndarray, dimension: int, indices: np.ndarray) -> np.ndarray:
    """Reorder quadratic elements, given twice the barycentric coordinates of each of their nodes.

    On an edge, only the second coordinate is given.
    """
    usual = [[0], [2], [1]] if dimension == 1 else lattice(2, dimension)
    matches = (np.array(usual)[:, None] == indices[:, -dimension:]).all(axis=2)
    if matches.shape[1] != len(usual) or (matches.sum(axis=1) != 1).any():
        raise ValueError("its ordering of nodes does not fit quadratic cells. Export it again")
    return rows[:, [*matches.argmax(axis=1), -1]]


def parse_medit(raw: bytes) -> Contents:
    """Return the mesh in the bytes of a Medit text file. References of elements become tags."""
    _, *parts = _KEYWORD.split(re.sub(rb'"[^"]*"|#.*', b" ", text.plain(raw)))
    names = [keyword.decode().lower() for keyword in parts[::2]]
    sections = dict(zip(names, parts[1::2], strict=True))
    if not sections.keys() & {"meshversionformatted", "dimension"} or "vertices" not in sections:
        raise ValueError(
            "it lacks Medit's keywords MeshVersionFormatted and Vertices, so it is truncated or "
            "in another format. Convert an MFEM or Neper mesh to a Gmsh format"
        )

    def rows(name: str, width: int) -> np.ndarray:
        place, values = f"section {name!r}", text.numbers(sections[name], f"section {name!r}")
        if names.count(name) > 1:
            raise ValueError(f"its {place} comes twice. Export the mesh again")
        return text.table(values[1:], int(text.integers(values[:1], place).sum()), width, place)

    others = [name for name in sections if sections[name].strip() not in (b"", b"0")]
    _require_simplices(others)
    dimension = text.numbers(sections.get("dimension", b"2"), "dimension").tolist()
    if dimension not in ([2], [3]):
        raise ValueError(f"its dimension is {dimension[:3]}, and not 2 or 3. Export it again")
    tables = {
        d: text.integers(rows(name, nodes + 1), f"section {name!r}")
        for name, (d, nodes) in _ELEMENTS.items()
        if name in others
    }
    if "bezierbasis" in others:
        raise ValueError(_CONTROL_POINTS)
    for name in _ORDERINGS.values():
        if name in others and f"{name}ordering" in others:
            d = _ELEMENTS[name][0]
            tables[d] = _in_usual_order(tables[d], d, rows(f"{name}ordering", d + (d > 1)))
    contents = _contents(rows("vertices", int(dimension[0]) + 1), tables)
    if "end" not in sections:
        contents.notes.append("the keyword End is missing, so its last sections may be too")
    return contents


def parse_binary_medit(raw: bytes) -> Contents:
    """Return the mesh in the bytes of a `.meshb` file, of version 1 to 4."""
    is_little_endian = raw[:1] == b"\x01"
    position = 0

    def take(kind: Any, count: int = 1) -> np.ndarray:
        nonlocal position
        dtype = np.dtype(kind).newbyteorder("<" if is_little_endian else ">")
        if not 0 <= count * dtype.itemsize <= len(raw) - position:
            raise ValueError("it claims more data than it holds, so it is truncated or corrupt")
        position += count * dtype.itemsize
        return np.frombuffer(raw, dtype, count, position - count * dtype.itemsize)

    marker, version = take("i4", 2).tolist()
    if marker != 1 or version not in (1, 2, 3, 4):
        raise ValueError("it lacks the header of a binary Medit file. Name a text file .mesh")
    real, integer = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    dimension, vertices, tables, names = 3, np.zeros((0, 4)), {}, []
    orderings: dict[str, np.ndarray] = {}
    # Each section starts with its code, and with the position of the next section.
    while (code := int(take("i4")[0])) != _END:
        following = int(take("i8" if version > 2 else "i4")[0])
        if code == _DIMENSION and (dimension := int(take("i4")[0])) not in (2, 3):
            raise ValueError(f"its dimension is {dimension}, and not 2 or 3. Export it again")
        if code == _VERTICES:
            rows = take([("x", real, dimension), ("label", integer)], int(take(integer)[0]))
            vertices = np.column_stack([rows["x"].astype(np.float64), rows["label"]])
        if code in _CODES and (count := int(take(integer)[0])):
            names.append(_CODES[code])
            if _CODES[code] in _ELEMENTS:
                own, nodes = _ELEMENTS[_CODES[code]]
                tables[own] = take(integer, count * (nodes + 1)).astype(np.int64).reshape(count, -1)
        if code in _ORDERINGS:
            own, count = _ELEMENTS[_ORDERINGS[code]][0], int(take(integer)[0])
            orderings[_ORDERINGS[code]] = take(integer, count * (own + (own > 1))).reshape(
                count, -1
            )
        if code == _BEZIER and take(integer)[0]:
            raise ValueError(_CONTROL_POINTS)
        if following == 0:
            break
        position = max(position, following)
    _require_simplices(names)
    for name in orderings.keys() & names:
        own = _ELEMENTS[name][0]
        tables[own] = _in_usual_order(tables[own], own, orderings[name])
    return _contents(vertices, tables)
