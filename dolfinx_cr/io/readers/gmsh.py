"""A reader of Gmsh's formats 2.2 and 4.0 to 4.2, text and binary.

Gmsh's own reader runs the commands in a file that turns out to be a script, and those in an `.opt`
file beside it. meshio sizes arrays by unchecked headers and by the largest node number, and loses
overlapping groups. This reader only parses numbers, and never more than the file holds.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType

from dolfinx_cr.io.contents import Contents, cells_of, named_groups, refuse_cells
from dolfinx_cr.io.readers import text

#: The dimension and the number of nodes of Gmsh's points, lines, triangles and tetrahedra.
_ELEMENTS = (
    {15: (0, 1)}
    | {kind: (1, order + 1) for order, kind in enumerate([1, 8, 26, 27, 28], 1)}
    | {kind: (2, (p + 1) * (p + 2) // 2) for p, kind in enumerate([2, 9, 21, 23, 25], 1)}
    | {4: (3, 4), 11: (3, 10), 29: (3, 20)}
)
#: These are read on, since solid cells after them would be the true cause of the refusal.
_QUADRILATERALS = {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20}
_QUADRILATERAL = -1
_SOLIDS = {5, 6, 7, 12, 13, 14, 17, 18, 19, 90, 91, 92, 93, 118, 119}
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)
_HALOS = {"GhostElements", "Overlaps2D", "Overlaps3D"}
_SAVE_WHOLE = "Save the mesh as one file, with Mesh.PartitionSplitMeshFiles turned off"

#: The dimension of some elements, their node numbers, and their physical tags or 0.
Block = tuple[int, np.ndarray, np.ndarray]
#: The dimension of a periodic entity, and pairs of its nodes and those that they are copies of.
Link = tuple[int, np.ndarray]


class _Numbers:
    """The numbers of one section, to be taken in order."""

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None) -> None:
        """`types` holds the binary types of "int", "size" and "real", or is None for text."""
        self.name, self.types, self.position = name, types, 0
        self._body = body
        if types is None:
            self.values = text.numbers(body, f"${name} section")

    def require(self, count: int, available: int) -> None:
        if not 0 <= count <= available:
            raise ValueError(
                f"its ${self.name} section claims more {self.name.lower()} than the file holds, "
                "so the file is truncated or its header is corrupt. Export the mesh again"
            )

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.types is None:
            self.require(count, len(self.values) - self.position)
            self.position += count
            values = self.values[self.position - count : self.position]
            if kind != "real":
                return text.integers(values, f"${self.name} section")
        else:
            values = self.records(np.dtype(self.types[kind]), count)
        return values.astype(np.float64 if kind == "real" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        self.require(count * dtype.itemsize, len(self._body) - self.position)
        values = np.frombuffer(self._body, dtype, count, self.position)
        self.position += values.nbytes
        return values

    def nodes(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Take rows of a node's number and some reals, and return the numbers and positions."""
        if self.types is None:
            table = self.take("real", (1 + width) * count).reshape(count, 1 + width)
            return text.integers(table[:, 0], f"${self.name} section"), table[:, 1:4]
        layout = np.dtype([("tag", self.types["int"]), ("x", self.types["real"], width)])
        table = self.records(layout, count)
        return table["tag"].astype(np.int64), table["x"][:, :3].astype(np.float64)

    def count_line(self) -> int:
        """Take the count that starts a section of format 2.2, which is text in binary files too."""
        if self.types is None:
            return self.one("size")
        self.position = self._body.index(b"\n") + 1
        return int(self._body[: self.position])

    def require_end(self) -> None:
        rest = self._body[self.position :].strip() if self.types else self.values[self.position :]
        if len(rest):
            raise ValueError(
                f"its ${self.name} section holds more than its header says. Export the mesh again"
            )


def _other_format(raw: bytes) -> str:
    """Say what a file without a $MeshFormat section is."""
    if re.match(rb"\s*\(\d+ ", raw):
        return "it is an Ansys Fluent mesh. Convert it with meshio"
    return (
        "it has no $MeshFormat section, so it is not a Gmsh mesh. Scripts are never run: "
        "make a mesh of one with `gmsh -2`"
    )


def _sections(raw: bytes) -> dict[str, bytes]:
    raw = text.plain(raw)
    if raw.lstrip().startswith((b"$NOD", b"$NOE")):
        raise ValueError("its Gmsh format version is 1. Save it as version 4.1 or 2.2")
    sections: dict[str, bytes] = {}
    position = 0
    while match := _SECTION.search(raw, position):
        name = match[1].decode()
        position = raw.find(b"$End" + match[1], match.end())
        if position < 0:
            raise ValueError(f"it is truncated inside its ${name} section. Export the mesh again")
        if name in sections and name in ("Nodes", "Elements"):
            raise ValueError(f"it has two ${name} sections. Merge the meshes in Gmsh and save")
        sections[name] = raw[match.end() : position]
        position += len(name) + 4
    if "MeshFormat" not in sections:
        raise ValueError(_other_format(raw))
    if "ParametricNodes" in sections and "Nodes" not in sections:
        raise ValueError("it has parametric nodes. Save it as version 4.1, or without them")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section: it is truncated, or was saved unmeshed")
    return sections


def _element(kind: int) -> tuple[int, int]:
    if kind in _QUADRILATERALS:
        return _QUADRILATERAL, _QUADRILATERALS[kind]
    if kind in _SOLIDS:
        raise refuse_cells("hexahedra, prisms or pyramids", 3)
    if kind not in _ELEMENTS:
        raise ValueError(
            f"it has Gmsh elements of type {kind}. Use complete triangles of order ≤ 5, or "
            "tetrahedra of order ≤ 3"
        )
    return _ELEMENTS[kind]


def _elements_2(numbers: _Numbers) -> Iterator[Block]:
    remaining = numbers.count_line()
    while remaining > 0:
        start = numbers.position
        if numbers.types is None:
            _, kind, tags = numbers.take("int", 3).tolist()
            dimension, nodes = _element(kind)
            numbers.require(tags, len(numbers.values))
            width = 3 + tags + nodes
            # Take the following elements too, as long as they have the same form.
            ahead = numbers.values[start : start + width * min(remaining, 1024)]
            rows = ahead[: len(ahead) // width * width].reshape(-1, width)
            alike = (rows[:, 1:3] == (kind, tags)).all(axis=1)
            count = max(1, int(np.append(alike, False).argmin()))
            numbers.position = start
        else:
            kind, count, tags = numbers.take("int", 3).tolist()
            dimension, nodes = _element(kind)
            numbers.require(min(count - 1, tags), remaining + tags)
            width = 1 + tags + nodes
        table = numbers.take("int", count * width).reshape(count, width)
        yield dimension, table[:, -nodes:], table[:, -nodes - tags] * (tags > 0)
        remaining -= count


class _Entity(NamedTuple):
    """A point, curve, surface or volume of the model, with its physical tags and partitions."""

    tags: np.ndarray
    partitions: tuple[int, ...] = ()


def _entities_4(numbers: _Numbers, partitioned: bool, minor: int) -> dict[tuple[int, int], _Entity]:
    """Return the entities of a model in format 4.`minor`, by their dimension and their number."""
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag, parent, partitions = numbers.one("int"), dimension, ()
            if partitioned:
                parent = int(numbers.take("int", 2)[0])
                partitions = tuple(numbers.take("int", numbers.one("size")).tolist())
            numbers.take("real", 6 if dimension or not minor else 3)
            # A negative tag marks a reversed entity. Cuts between partitions are in no group.
            tags = np.abs(numbers.take("int", numbers.one("size")))
            groups[dimension, tag] = _Entity(tags if parent == dimension else tags[:0], partitions)
            if dimension:
                numbers.take("int", numbers.one("size"))
            if dimension and minor == 2:  # The dimension and the number of each embedded entity.
                numbers.take("int", 2 * numbers.one("size"))
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    blocks, total, _, _ = numbers.take("size", 4).tolist()
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(blocks):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        numbers.require(dimension, 3)
        count, width = numbers.one("size"), 3 + dimension * bool(parametric)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.require(total, sum(map(len, tags)))
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(
    numbers: _Numbers, groups: dict[tuple[int, int], _Entity], is_old: bool
) -> Iterator[Block]:
    blocks, total = numbers.take("size", 2 if is_old else 4).tolist()[:2]
    found = 0
    saved: dict[int, set[int]] = {}
    for _ in range(blocks):
        *place, kind = numbers.take("int", 3).tolist()
        entity = place[0 if is_old else 1]
        dimension, nodes = _element(kind)
        count = numbers.one("size")
        table = numbers.take("int" if is_old else "size", count * (1 + nodes)).reshape(
            count, 1 + nodes
        )
        found += count
        tags, partitions = groups.get((dimension, entity), ((), ()))
        saved.setdefault(dimension, set()).update(partitions)
        for tag in list(tags) or [0]:
            yield dimension, table[:, 1:], np.full(count, tag)
    numbers.require(total, found)
    declared = {partition for entity in groups.values() for partition in entity.partitions}
    if saved and len(saved[max(saved)]) == 1 < len(declared):
        raise ValueError(
            f"it holds the cells of only one of {len(declared)} partitions. {_SAVE_WHOLE}"
        )


def _nodes_40(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    blocks, total = numbers.take("size", 2).tolist()
    parts = [(np.zeros(0, np.int64), np.zeros((0, 3)))]
    for _ in range(blocks):
        _, dimension, parametric = numbers.take("int", 3).tolist()
        numbers.require(dimension, 3)
        parts.append(numbers.nodes(numbers.one("size"), 3 + dimension * bool(parametric)))
    tags, points = map(np.concatenate, zip(*parts, strict=True))
    numbers.require(total, len(tags))
    return tags, points


def _names(body: bytes) -> list[tuple[str, int, int]]:
    lines = re.findall(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"', text.decoded(body), re.MULTILINE)
    return [(name, int(dimension), int(tag)) for dimension, tag, name in lines]


def _links(body: bytes, types: dict[str, str] | None, is_4: bool) -> Iterator[Link]:
    """Yield the links of a $Periodic section. Their affine maps follow from the nodes."""
    if not is_4:
        # In format 2.2 the section is text in binary files too.
        body, types = re.sub(rb"Affine[^\n]*", b"", body), None
    numbers = _Numbers("Periodic", body, types)
    for _ in range(numbers.one("size")):
        dimension = int(numbers.take("int", 3)[0])
        if is_4:
            numbers.take("real", numbers.one("size"))
        yield dimension, numbers.take("size", 2 * numbers.one("size")).reshape(-1, 2)


def parse_gmsh(raw: bytes, is_periodic: bool = False) -> Contents:
    """Return the mesh in the bytes of a Gmsh file, and if asked what it declares periodic."""
    sections = _sections(raw)
    header, _, marker = sections["MeshFormat"].lstrip().partition(b"\n")
    version, binary, width = [*header.decode("latin-1").split(), "", "", ""][:3]
    match = re.fullmatch(r"4(?:\.([12]?)0*)?", version)
    is_4, minor = bool(match), int((match and match[1]) or 0)
    is_old = is_4 and not minor
    if not (is_4 or re.fullmatch(r"2(\.[012]?0*)?", version)):
        raise ValueError(f"its Gmsh format version is {version!r}. Save it as version 4.1 or 2.2")
    if binary not in ("0", "1") or width not in ("4", "8"):
        raise ValueError(f"its $MeshFormat line {header[:40]!r} is corrupt. Export the mesh again")
    types = None
    if binary == "1":
        order = "<" if marker[:1] == b"\x01" else ">"
        types = {"int": f"{order}i4", "size": f"{order}u{width}", "real": f"{order}f8"}

    nodes, elements = (_Numbers(name, sections[name], types) for name in ("Nodes", "Elements"))
    if is_4:
        groups: dict[tuple[int, int], _Entity] = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                groups |= _entities_4(
                    _Numbers(name, sections[name], types), name != "Entities", minor
                )
        labels, points = (_nodes_40 if is_old else _nodes_4)(nodes)
        blocks = list(_elements_4(elements, groups, is_old))
        # Gmsh 5 adds to the file of a partition the cells around it, as if they were whole ones.
        if sections.keys() & _HALOS and len(labels) and np.ptp(labels) >= len(labels):
            raise ValueError(
                "it has ghost cells and gaps in its node numbers, so it seems to hold only one "
                f"partition. {_SAVE_WHOLE}, and with Mesh.Renumber on"
            )
    else:
        (labels, points), blocks = nodes.nodes(nodes.count_line(), 3), list(_elements_2(elements))
    nodes.require_end()
    elements.require_end()
    if any(block[0] == _QUADRILATERAL for block in blocks):
        raise refuse_cells("quadrilaterals", 2)
    contents = _assemble(labels, points, blocks, _names(sections.get("PhysicalNames", b"")))
    if is_periodic and "Periodic" in sections:
        if is_old:
            raise ValueError("its periodic sides are in format 4.0. Save it as version 4.1 or 2.2")
        for dimension, pairs in _links(sections["Periodic"], types, is_4):
            # The links of entities that were not saved name nodes that the file lacks.
            pairs = pairs[np.isin(pairs, labels).all(axis=1)]
            contents.periodic.append((dimension, text.positions(labels, pairs, "nodes")))
    return contents


def _assemble(
    labels: np.ndarray, points: np.ndarray, blocks: list[Block], names: list[tuple[str, int, int]]
) -> Contents:
    def rows(tables: list[np.ndarray]) -> np.ndarray:
        return text.positions(labels, np.concatenate(tables), "nodes")

    tagged = {}
    for dimension in range(4):
        if chosen := [block for block in blocks if block[0] == dimension]:
            vertices = rows([table[:, : dimension + 1] for _, table, _ in chosen])
            tags = np.concatenate([block[2] for block in chosen])
            tagged[dimension] = vertices[tags != 0], tags[tags != 0]
    cells, dimension = cells_of([block[:2] for block in blocks])
    if dimension == 3:
        # Each of these permutations leads to Basix's order.
        kind = CellType.tetrahedron, cells.shape[1]
        cells = cells[:, cell_perm_gmsh(*kind)][:, np.argsort(cell_perm_vtk(*kind))]
    notes: list[str] = []
    groups = named_groups(names, notes, dimension - 1)
    return Contents(points, rows([cells]), tagged, groups, notes, dimension=dimension)
