"""A reader of the XDMF meshes that meshio and DOLFINx write.

DOLFINx's own reader needs the names of grids and attributes, refuses meshio's mixed topologies,
and does not fail on all ranks alike.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_cr.io import limits
from dolfinx_cr.io.contents import (
    TAG_ARRAYS,
    Contents,
    as_tags,
    cells_of,
    chosen_tags,
    named_groups,
    note_point_labels,
    refuse_cells,
)
from dolfinx_cr.io.readers import text

_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "tri": 2}
_DIMENSIONS |= {"tetrahedron": 3, "tet": 3}
#: The dimension and the number of nodes of the codes in a mixed topology.
_MIXED = {1: (0, 1), 2: (1, 2), 34: (1, 3), 4: (2, 3), 36: (2, 6), 6: (3, 4), 38: (3, 10)}
#: The codes of quadrilaterals, and their numbers of nodes.
_QUADRILATERALS = {5: 4, 35: 9, 37: 8}


def _is_empty(item: Element) -> bool:
    return "0" in item.get("Dimensions", "").split()


class _Arrays:
    """The data items of one file."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root, self._folder = root, folder

    def _item(self, parent: Element) -> Element:
        item = parent.find("DataItem")
        if item is not None and (target := item.get("Reference")):
            target = (item.text or "").strip() if target == "XML" else target
            try:
                item = self._root.find(target.removeprefix("/Xdmf/"))
            except (SyntaxError, KeyError, TypeError):
                item = None
            if item is None or item.get("Reference"):
                raise ValueError(f"its reference {target!r} leads to no data. Export it again")
        if item is not None and item.get("ItemType", "Uniform") != "Uniform":
            raise ValueError(
                f"its {parent.tag} is a {item.get('ItemType')} item. Save it as a plain array"
            )
        if item is None or not ((item.text or "").strip() or _is_empty(item)):
            raise ValueError(f"its {parent.tag} has no data. Export the mesh again")
        return item

    def read(self, parent: Element) -> np.ndarray:
        """Return the array of a topology, geometry or attribute."""
        item = self._item(parent)
        body, encoding = (item.text or "").strip(), item.get("Format", "XML")
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        if _is_empty(item):
            values = np.zeros(0)
        elif encoding == "XML":
            values = np.array(body.split(), dtype=np.float64)
            if item.get("NumberType", item.get("DataType", "")).endswith("Int"):
                values = text.integers(values, parent.tag)
        elif encoding == "HDF":
            values = self._dataset(*body.rsplit(":", 1))
        else:
            raise ValueError(f"its data has the format {encoding!r}. Save it as HDF or XML")
        if values.size != math.prod(shape):
            raise ValueError(
                f"its {parent.tag} claims {math.prod(shape)} values but holds {values.size}, so it "
                "is truncated or corrupt. Export the mesh again"
            )
        return values.reshape(shape)

    def _dataset(self, name: str, key: str) -> np.ndarray:
        import h5py  # Loading a second HDF5 library is left to those who need it.

        path = self._folder / name
        if not path.is_file():
            raise FileNotFoundError(f"The data file {path} of an XDMF mesh does not exist.")
        try:
            with h5py.File(path, "r") as file:
                return limits.dataset(file, key)[()]
        except PermissionError:
            raise
        except OSError as error:
            raise ValueError(f"its data file {name} is truncated or corrupt ({error})") from error


def _entities(topology: Element, arrays: _Arrays) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield the dimension, the nodes and the positions of the entities of one kind."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    family = kind.split("_")[0]
    if family not in ("mixed", *_DIMENSIONS):
        is_solid = family.startswith(("hex", "wedge", "pyr", "polyhedron", "3d"))
        name = "quadrilaterals" if family.startswith("quad") else f"cells of the type {kind!r}"
        raise refuse_cells(name, 2 + is_solid)
    table = text.integers(arrays.read(topology), "Topology")
    if "Order" in topology.attrib:
        raise ValueError("its Topology has an order of its own. Save it in XDMF's usual order")
    base = int(topology.get("BaseOffset", 0))
    if family != "mixed":
        count = int(topology.get("NumberOfElements", len(table)))
        if count or table.size:
            yield _DIMENSIONS[family], table.reshape(count, -1) - base, np.arange(count)
        return
    flat, position, count = table.ravel().tolist(), 0, 0
    runs: dict[int, list[list[int]]] = {}
    while position < len(flat):
        code = flat[position]
        if code not in _MIXED and code not in _QUADRILATERALS:
            raise (
                refuse_cells("polygons", 2)
                if code == 3
                else refuse_cells("hexahedra, prisms or pyramids", 3)
            )
        first = position + (2 if code in (1, 2) else 1)  # These two also give their length.
        position = first + (_QUADRILATERALS.get(code) or _MIXED[code][1])
        runs.setdefault(code, []).append([count, *flat[first:position]])
        count += 1
    if runs.keys() & _QUADRILATERALS.keys():
        raise refuse_cells("quadrilaterals", 2)
    for code, rows in runs.items():
        yield _MIXED[code][0], np.array(rows)[:, 1:] - base, np.array(rows)[:, 0]


def _tags(grid: Element, arrays: _Arrays, is_mesh: bool, notes: list[str]) -> np.ndarray | None:
    """Return the tags of a grid, and note the attributes that might have been tags too."""
    found = {}
    notes += [f"the set {item.get('Name')!r} stays unread" for item in grid.findall("Set")]
    for attribute in grid.findall("Attribute"):
        name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
        if centre in ("Face", "Edge"):
            notes.append(f"the attribute {name!r} on the {centre.lower()}s of cells stays unread")
        if centre == "Node" and any("Int" in str(item.attrib) for item in attribute):
            values = arrays.read(attribute)
            if values.size == len(values):
                note_point_labels({name: values.ravel()}, notes)
        if centre != "Cell" or name == "gmsh:geometrical":
            continue
        values = arrays.read(attribute)
        if values.size == len(values) and as_tags(values) is not None:
            found[name] = values.ravel()
        elif name in TAG_ARRAYS or not is_mesh:
            notes.append(f"the attribute {name!r} is not one integer per entity, so it is no tag")
    return chosen_tags(found, notes)


def _names(root: Element) -> list[tuple[str, int, int]]:
    """Return the physical groups, which meshio keeps as the text of an element."""
    for listing in root.findall("Domain/Information"):
        with contextlib.suppress(ElementTree.ParseError):  # Other programs write prose here.
            entries = ElementTree.fromstring(listing.text or "")
            return [(e.attrib["key"], int(e.attrib["dim"]), int(e.text or 0)) for e in entries]
    return []


def _parts_of_one_mesh(root: Element) -> list[Element]:
    """Return the grids of the first spatial collection, which make up a mesh only together."""
    for grid in root.iter("Grid"):
        if grid.get("GridType") == "Collection" and grid.get("CollectionType") != "Temporal":
            return grid.findall("Grid")
    return []


def _note_shared_numbers(
    parts: dict[int, list[tuple[str, np.ndarray, np.ndarray]]], notes: list[str]
) -> None:
    """Note the grids whose tags become one group, because they use the same number."""
    for grids in parts.values():
        owners: dict[int, str] = {}
        for name, _, tags in grids:
            numbers = np.unique(tags).tolist()
            if shared := [tag for tag in numbers if owners.setdefault(tag, name) != name]:
                notes.append(
                    f"the grids {owners[shared[0]]!r} and {name!r} both use the tags {shared}, so "
                    "those groups are merged. Give each grid numbers of its own"
                )


def parse_xdmf(raw: bytes, folder: Path, needs_cells: bool = True) -> Contents:
    """Return the first mesh in the bytes of an XDMF file, with the tags of all grids."""
    try:
        root = ElementTree.fromstring(raw)
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"it is truncated or not XML ({error}). Export the mesh again") from error
    arrays, notes = _Arrays(root, folder), list[str]()
    points, cells, has_lines = np.zeros((0, 2)), None, False
    highest = 1
    parts: dict[int, list[tuple[str, np.ndarray, np.ndarray]]] = {}
    for grid in root.iter("Grid"):
        topology, nodes = grid.find("Topology"), grid.find("Geometry")
        if topology is None:
            continue
        # In a file of tags, the points may be a reference to those of the mesh's file.
        is_borrowed = (
            not needs_cells
            and nodes is not None
            and ("Reference" in nodes.attrib or nodes.find("DataItem") is None)
        )
        if nodes is not None and not is_borrowed:
            layout = nodes.get("GeometryType", nodes.get("Type", "XYZ"))
            if layout not in ("XY", "XYZ"):
                raise ValueError(f"its geometry has the type {layout!r}. Save it as XY or XYZ")
            own = arrays.read(nodes).astype(np.float64).reshape(-1, len(layout))
            if len(points) and not np.array_equal(own, points, equal_nan=True):
                if grid in _parts_of_one_mesh(root)[1:]:
                    raise ValueError(
                        "it is a collection of parts with points of their own. Join them with "
                        "ParaView's Merge Blocks, and save the result"
                    )
                notes.append(
                    f"from the grid {grid.get('Name')!r} on, it holds other meshes and tags"
                )
                break
            points = own
        entities = list(_entities(topology, arrays))
        has_lines = has_lines or bool(entities)
        is_mesh = nodes is not None and any(own > highest for own, _, _ in entities)
        if is_mesh:
            cells, highest = cells_of([entity[:2] for entity in entities])
        if (tags := _tags(grid, arrays, is_mesh, notes)) is not None:
            if len(tags) != sum(len(table) for _, table, _ in entities):
                raise ValueError(f"its grid {grid.get('Name')!r} has not one tag for each entity")
            for dimension, table, positions in entities:
                part = grid.get("Name", ""), table[:, : dimension + 1], tags[positions]
                parts.setdefault(dimension, []).append(part)
    if cells is None and not needs_cells:
        cells = np.zeros((0, 3), dtype=np.int64)
    if cells is None:
        raise ValueError(
            "it has only facets or tags, and no cells with their points. Pass it as facets="
            if has_lines
            else "it has no grid with a topology of its own. Read the mesh's file"
        )
    tagged = {
        dimension: (np.concatenate([g[1] for g in grids]), np.concatenate([g[2] for g in grids]))
        for dimension, grids in parts.items()
    }
    _note_shared_numbers(parts, notes)
    highest = max(highest, 2)
    names = named_groups(_names(root), notes, highest - 1)
    return Contents(points, cells, tagged, names, notes, None, highest)
