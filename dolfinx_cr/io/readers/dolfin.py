"""A reader of legacy DOLFIN's XML meshes, and of its files of tags.

meshio's reader drops the markers inside a mesh, and takes facet tags beside it for cell data.
"""

import array
import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path
from xml.parsers import expat

import basix
import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.io.contents import (
    UNMARKED,
    Contents,
    refuse_cells,
    require_nodes,
    row_labels,
    sides_of,
)
from dolfinx_cr.io.readers import text

#: The attributes that make the rows of a table.
_ROWS = {
    "vertex": ("index", "x", "y", "z"),
    "triangle": ("index", "v0", "v1", "v2"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "entity": ("index", "value"),
    "value": ("cell_index", "local_entity", "value"),
}
_CELLS = {"triangle": 2, "tetrahedron": 3}
_TABLES = ("vertices", "cells", "mesh_function", "meshfunction", "mesh_value_collection")


@dataclasses.dataclass
class _Table:
    """An XML element with its rows. `parents` names those around it."""

    name: str
    attributes: dict[str, str]
    parents: list[str]
    kind: str = ""
    values: array.array = dataclasses.field(default_factory=lambda: array.array("d"))

    def rows(self) -> np.ndarray:
        count, width = int(self.attributes["size"]), len(_ROWS[self.kind or "entity"])
        return text.table(np.array(self.values), count, width, f"<{self.name}>")

    def by_index(self) -> np.ndarray:
        """Return the rows in the order of their first column, without it."""
        rows = self.rows()
        order = np.argsort(rows[:, 0])
        if not np.array_equal(rows[order, 0], np.arange(len(rows))):
            raise ValueError(f"the indices in its <{self.name}> repeat or skip. Export it again")
        return rows[order, 1:]


def _tables(raw: bytes) -> list[_Table]:
    tables: list[_Table] = []
    stack: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        if not stack and name != "dolfin":
            raise ValueError(f"its root is <{name}>, so it is not a DOLFIN XML file")
        if name in _ROWS and tables and stack[-1] == tables[-1].name:
            attributes.setdefault("z", "0")
            tables[-1].kind = name
            try:
                tables[-1].values.extend([float(attributes[key]) for key in _ROWS[name]])
            except (KeyError, ValueError) as error:
                raise ValueError(
                    f"a <{name}> in line {parser.CurrentLineNumber} lacks a number ({error})"
                ) from None
        elif name in _TABLES:
            tables.append(_Table(name, attributes, stack.copy()))
        elif name == "mesh" and (kind := attributes.get("celltype", "triangle")) not in _CELLS:
            raise refuse_cells(f"{kind} cells", 2 + kind.endswith("hedron"))
        elif name == "data_entry" or len(stack) > 20:
            tables.append(_Table("data_entry", attributes, []))
        stack.append(name)

    def refuse(*_: object) -> None:
        raise ValueError("it declares XML entities, which no mesh needs. Export it again")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse
    parser.EndElementHandler = lambda _: stack.pop()
    try:
        parser.Parse(raw if raw.startswith(b"\xfe") else raw.lstrip(), True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(f"it is truncated or not XML ({error}). Export it again") from error
    return tables


def _facets(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the facets in DOLFIN's order, for a list of their values.

    Versions from 2016 sort the facets, and earlier ones number them as the cells meet them. The
    file does not say which. In the right order, the facets of one tag form long chains or sheets.
    """
    sides = sides_of(cells)
    _, first, sharers = np.unique(row_labels(sides), return_index=True, return_counts=True)
    if len(first) != len(values):
        raise ValueError(f"it has {len(values)} facet values for a mesh of {len(first)} facets")
    kinds, counts = np.unique(values, return_inverse=True, return_counts=True)[1:]
    marked, orders = kinds != counts.argmax(), (sides[first], sides[np.sort(first)])

    def loose_ends(facets: np.ndarray) -> int:
        ends = np.column_stack([sides_of(facets[marked]), kinds[marked].repeat(sides.shape[1])])
        return int((np.bincount(row_labels(ends)) != 2).sum()) if len(ends) else 0

    inside = (int((own[marked] > 1).sum()) for own in (sharers, sharers[np.argsort(first)]))
    scores = [loose_ends(facets) + count for facets, count in zip(orders, inside, strict=True)]
    if max(scores) < 1.3 * min(scores) + 1 and (orders[0] != orders[1])[marked].any():
        raise ValueError(
            "its facet values go by facet number, and fit the numbering of old and of new DOLFIN "
            "versions alike. Save them as a MeshValueCollection or as XDMF"
        )
    return orders[int(np.argmin(scores))]


def _tags(tables: Iterable[_Table], contents: Contents) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return `Contents.tagged` for the first table of values of each dimension."""
    # DOLFIN sorts the vertices of each cell, and its local numbers refer to that order.
    cells, tagged = np.sort(contents.corners, axis=1), {}
    require_nodes(cells, contents.points)
    highest = contents.dimension
    local = list(map(np.array, basix.topology(simplices.CELLS[highest])))
    for table in tables:
        name = table.attributes.get("name", table.name)
        if table.name == "data_entry" or "data" in table.parents:
            contents.notes += [f"the data {name!r} stays unread"] * (table.name == "data_entry")
            continue
        if table.kind not in ("entity", "value"):
            continue
        if (dimension := int(table.attributes["dim"])) not in range(highest + 1):
            raise ValueError(f"it has tags of dimension {dimension}, so it is for another mesh")
        if table.kind == "value":
            rows = table.rows()
            cell, entity = text.integers(rows[:, :2], f"<{table.name}>").T
            if (
                (cell < 0) | (cell >= len(cells)) | (entity < 0) | (entity >= len(local[dimension]))
            ).any():
                raise ValueError("its tags refer to cells that the mesh lacks")
            vertices, values = cells[cell[:, None], local[dimension][entity]], rows[:, 2]
        elif 0 < dimension < highest - 1:
            contents.notes.append(f"the values {name!r} by the numbers of edges stay unread")
            continue
        else:
            values = table.by_index()[:, 0]
            vertices = cells if dimension == highest else np.arange(len(contents.points))[:, None]
            vertices = _facets(cells, values) if dimension == highest - 1 else vertices
            if len(values) != len(vertices):
                raise ValueError(f"it has {len(values)} values for {len(vertices)} entities")
        kept = ~np.isin(values, UNMARKED)
        if dimension in tagged or not text.is_whole(values[kept]):
            contents.notes.append(f"the values {name!r} of dimension {dimension} stay unread")
        else:
            tagged[dimension] = vertices[kept], values[kept].astype(np.int64)
    return tagged


def parse_dolfin_tags(raw: bytes, contents: Contents) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return the tags in the bytes of a `MeshFunction` or `MeshValueCollection` file."""
    return _tags(_tables(raw), contents)


def companion(path: Path, kind: str) -> Path | None:
    """Return the file of tags that `dolfin-convert` writes beside a mesh, if it is there."""
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    names = (path.with_name(f"{stem}_{kind}_region.xml{ending}") for ending in ("", ".gz"))
    return next((name for name in names if name.is_file()), None)


def parse_dolfin(raw: bytes) -> Contents:
    """Return the mesh in the bytes of a DOLFIN XML file, with the markers of its domains."""
    tables = _tables(raw)
    found = {table.kind: table for table in reversed(tables)}
    kind = "tetrahedron" if "tetrahedron" in found else "triangle"
    if not found.keys() >= {"vertex", kind}:
        raise ValueError("it has no vertices and cells. Pass a file of tags as facets=")
    cells = text.integers(found[kind].by_index(), "<cells>")
    contents = Contents(found["vertex"].by_index(), cells, {}, {}, dimension=_CELLS[kind])
    contents.tagged = _tags(tables, contents)
    return contents
