"""The VTU and XDMF files of sampled fields. Rank 0 writes them."""

import base64
import os
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, tostring

import numpy as np

from dolfinx_cr.io.sampling import Samples
from dolfinx_cr.io.staging import require_space

#: VTK's numbers for its Lagrange triangle and tetrahedron, by dimension.
VTK_CELLS = {2: 69, 3: 71}
_VTK_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


def in_space(values: np.ndarray) -> np.ndarray:
    """Return (cells, points, components), with plane vectors and tensors padded to 3 and 3 x 3."""
    shape = values.shape[2:]
    if len(shape) == 2 and set(shape) <= {2, 3}:
        values = np.pad(values, [(0, 0), (0, 0), *((0, 3 - size) for size in shape)])
    size = int(np.prod(values.shape[2:]))
    values = values.reshape(*values.shape[:2], size)
    return np.pad(values, [(0, 0), (0, 0), (0, int(size == 2))])


def _rows(values: np.ndarray) -> np.ndarray:
    """Return one row of `in_space` per point."""
    padded = in_space(values)
    return padded.reshape(-1, padded.shape[2]).astype(np.float64)


def point_arrays(samples: Samples, names: list[str]) -> dict[str, np.ndarray]:
    """Return the padded values by name. A complex function gives two arrays."""
    arrays: dict[str, np.ndarray] = {}
    for name, values in zip(names, samples.values, strict=True):
        if np.iscomplexobj(values):
            arrays |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
        else:
            arrays[name] = values
    return {name: _rows(values) for name, values in arrays.items()}


def write_vtu(path: Path, samples: Samples, names: list[str]) -> None:
    """Write Lagrange cells of the full degree."""

    def add(parent: Element, name: str, values: np.ndarray) -> None:
        array = SubElement(parent, "DataArray", Name=name, format="binary")
        array.set("type", _VTK_TYPES[values.dtype.kind])
        if values.ndim == 2 and values.shape[1] > 1:
            array.set("NumberOfComponents", str(values.shape[1]))
        content = values.astype(values.dtype.newbyteorder("<")).tobytes()
        array.text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()

    cells, nodes = samples.points.shape[:2]
    root = Element("VTKFile", type="UnstructuredGrid", version="1.0")
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    sizes = {"NumberOfPoints": str(cells * nodes), "NumberOfCells": str(cells)}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    add(SubElement(piece, "Points"), "Points", _rows(samples.points))
    topology = SubElement(piece, "Cells")
    add(topology, "connectivity", np.arange(cells * nodes))
    add(topology, "offsets", nodes * np.arange(1, cells + 1))
    add(topology, "types", np.full(cells, VTK_CELLS[samples.dimension], dtype=np.uint8))
    fields = SubElement(piece, "PointData")
    for name, values in point_arrays(samples, names).items():
        add(fields, name, values)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


class _Index:
    """An XML file that lists the steps of a series, and is whole after each of them."""

    def __init__(self, path: Path, head: str, tail: str) -> None:
        """Take the text before and after the steps. The file appears with the first step."""
        self._path, self._tail = path, tail.encode()
        self._head, self._length = f'<?xml version="1.0" encoding="utf-8"?>\n{head}\n'.encode(), 0

    def add(self, step: Element) -> None:
        """Write a step over the old end, in one call that no signal cuts short."""
        entry = self._head * (self._length == 0) + tostring(step, encoding="utf-8") + b"\n"
        file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            if os.pwrite(file, entry + self._tail, self._length) < len(entry + self._tail):
                os.ftruncate(file, self._length)
                os.pwrite(file, self._tail, self._length)
                raise OSError(f"The disk is too full for another step in {self._path}.")
        finally:
            os.close(file)
        self._length += len(entry)


class PvdSeries:
    """A ParaView collection with one VTU file per step."""

    def __init__(self, path: Path) -> None:
        self._path, self._steps = path, 0
        head = '<VTKFile type="Collection" version="1.0"><Collection>'
        self._index = _Index(path, head, "</Collection></VTKFile>")

    def add(self, samples: Samples, names: list[str], time: float | None) -> None:
        """Write one step."""
        file = self._path.with_name(f"{self._path.stem}_{self._steps:06}.vtu")
        write_vtu(file, samples, names)
        self._index.add(Element("DataSet", timestep=repr(time or 0.0), file=file.name))
        self._steps += 1


class XdmfSeries:
    """An XDMF file of small linear cells, with its data in an HDF5 file beside it."""

    def __init__(self, path: Path) -> None:
        self._path, self._steps = path, 0
        self._points_key, self._points = "points", np.zeros(0)

    def _item(self, parent: Element, key: str, values: np.ndarray) -> None:
        import h5py

        # Plain `.h5` could be a saved function or a mesh of the same name.
        heavy = self._path.with_name(f"{self._path.stem}_xdmf.h5")
        require_space(heavy.parent, values.nbytes, heavy.stat().st_size if heavy.exists() else 0)
        with h5py.File(heavy, "a") as file:
            if key not in file:
                file[key] = values
        item = SubElement(parent, "DataItem", Format="HDF", Precision="8")
        item.set("DataType", "Float" if values.dtype.kind == "f" else "Int")
        item.set("Dimensions", " ".join(map(str, values.shape)))
        item.text = f"{heavy.name}:/{key}"

    def add(self, samples: Samples, names: list[str], time: float | None) -> None:
        """Write one step. Without a time it must be the only one."""
        if self._steps == 0:
            head, tail = '<Xdmf Version="3.0"><Domain>', "</Domain></Xdmf>"
            if time is not None:
                head += '<Grid Name="steps" GridType="Collection" CollectionType="Temporal">'
                tail = "</Grid>" + tail
            self._index = _Index(self._path, head, tail)
        elif not np.array_equal(samples.points, self._points):
            self._points_key = f"points{self._steps}"
        self._points = samples.points
        grid = Element("Grid", Name="mesh", GridType="Uniform")
        if time is not None:
            SubElement(grid, "Time", Value=repr(time))
        cells, kind = samples.subcells, "Triangle" if samples.dimension == 2 else "Tetrahedron"
        topology = SubElement(grid, "Topology", TopologyType=kind)
        topology.set("NumberOfElements", str(len(cells)))
        self._item(topology, "cells", cells)
        nodes = SubElement(grid, "Geometry", GeometryType="XYZ")
        self._item(nodes, self._points_key, _rows(samples.points))
        for index, (name, values) in enumerate(point_arrays(samples, names).items()):
            kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(values.shape[1], "Matrix")
            attribute = SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
            self._item(attribute, f"step{self._steps}_{index}", values.squeeze())
        self._index.add(grid)
        self._steps += 1
