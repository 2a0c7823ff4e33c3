"""A reader of the XDMF meshes that meshio and DOLFINx write.

DOLFINx's own reader needs the names of grids and attributes, refuses meshio's mixed topologies,
and does not fail on all ranks alike.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_cr.io.contents import Contents, refuse_cells

_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "tri": 2}
#: The dimension and the number of nodes of the codes in a mixed topology.
_MIXED = {1: (0, 1), 2: (1, 2), 34: (1, 3), 4: (2, 3), 36: (2, 6)}
#: Attributes that hold tags, best first. Failing these, the first with integer values counts.
_PREFERRED = ("gmsh:physical", "name_to_read")


def _array(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not (item.text or "").strip():
        raise ValueError(f"its {parent.tag} has no data. Export the mesh again")
    text, encoding = (item.text or "").strip(), item.get("Format", "XML")
    shape = tuple(map(int, item.get("Dimensions", "").split()))
    if encoding == "XML":
        values = np.array(text.split(), dtype=np.float64)
        if item.get("NumberType", item.get("DataType", "")).endswith("Int"):
            values = values.astype(np.int64)
    elif encoding == "HDF":
        values = _dataset(folder, *text.rsplit(":", 1))
    else:
        raise ValueError(f"its data has the format {encoding!r}. Save it as HDF or XML")
    if values.size != math.prod(shape):
        raise ValueError(
            f"its {parent.tag} claims {math.prod(shape)} values but holds {values.size}, so it is "
            "truncated or corrupt. Export the mesh again"
        )
    return values.reshape(shape)


def _dataset(folder: Path, name: str, key: str) -> np.ndarray:
    import h5py  # Loading a second HDF5 library is left to those who need it.

    if not (folder / name).is_file():
        raise FileNotFoundError(f"The data file {folder / name} of an XDMF mesh does not exist.")
    try:
        with h5py.File(folder / name, "r") as file:
            dataset = file[key]
            # Compression does not shrink data ten thousand times.
            if dataset.nbytes > 10_000 * (folder / name).stat().st_size:
                raise ValueError(f"{name} claims more data than it holds. Export the mesh again")
            return dataset[()]
    except (OSError, KeyError) as error:
        raise ValueError(f"its data file {name} is truncated or corrupt ({error})") from error


def _entities(
    topology: ElementTree.Element, folder: Path
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield the dimension, the nodes and the positions of the entities of one kind."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    family = kind.split("_")[0]
    if family.startswith("quad"):
        raise refuse_cells("quadrilaterals", 2)
    if family not in ("mixed", *_DIMENSIONS):
        raise refuse_cells(f"{kind} cells", 3)
    table = _array(topology, folder).astype(np.int64)
    if family != "mixed":
        count = int(topology.get("NumberOfElements", len(table)))
        yield _DIMENSIONS[family], table.reshape(count, -1), np.arange(count)
        return
    flat, position, count = table.ravel().tolist(), 0, 0
    runs: dict[int, list[list[int]]] = {}
    while position < len(flat):
        code = flat[position]
        if code not in _MIXED:
            is_quad = code in (5, 35, 37)
            raise refuse_cells("quadrilaterals" if is_quad else "solid cells", 3 - is_quad)
        first = position + (2 if code in (1, 2) else 1)  # These two also give their length.
        position = first + _MIXED[code][1]
        runs.setdefault(code, []).append([count, *flat[first:position]])
        count += 1
    for code, rows in runs.items():
        yield _MIXED[code][0], np.array(rows)[:, 1:], np.array(rows)[:, 0]


def _tags(grid: ElementTree.Element, folder: Path) -> np.ndarray | None:
    attributes = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
    attributes = [a for a in attributes if a.get("Name") != "gmsh:geometrical"]
    for attribute in sorted(attributes, key=lambda a: a.get("Name") not in _PREFERRED):
        values = _array(attribute, folder)
        is_integer = values.dtype.kind in "iu" or attribute.get("Name") in _PREFERRED
        if is_integer and values.size == len(values):
            return values.ravel().astype(np.int64)
    return None


def parse_xdmf(raw: bytes, folder: Path) -> Contents:
    """Return the first triangle mesh in the bytes of an XDMF file, with the tags of all grids."""
    try:
        root = ElementTree.fromstring(raw)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated or not XML ({error}). Export the mesh again") from error
    points, cells = np.zeros((0, 2)), np.zeros((0, 3), dtype=np.int64)
    tagged: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for grid in root.iter("Grid"):
        topology, nodes = grid.find("Topology"), grid.find("Geometry")
        if topology is None:
            continue
        if nodes is not None:
            if len(points):
                break  # Another mesh begins.
            points = _array(nodes, folder).astype(np.float64)
            points = points.reshape(-1, 2 if nodes.get("GeometryType") == "XY" else 3)
        tags = _tags(grid, folder)
        for dimension, table, positions in _entities(topology, folder):
            if dimension == 2 and nodes is not None:
                cells = table
            if tags is not None:
                tagged.setdefault(dimension, (table[:, : dimension + 1], tags[positions]))
    # meshio keeps the names of physical groups as the text of this element.
    listing = root.find("Domain/Information")
    entries = ElementTree.fromstring((None if listing is None else listing.text) or "<none/>")
    names = {
        entry.attrib["key"]: (int(entry.attrib["dim"]), int(entry.text or 0)) for entry in entries
    }
    return Contents(points, cells, tagged, names)
