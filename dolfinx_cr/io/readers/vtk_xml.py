"""A reader of VTK's XML formats `.vtu` and `.vtp`, and of their parallel forms."""

import base64
import itertools
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_cr.io import limits
from dolfinx_cr.io.contents import Contents
from dolfinx_cr.io.readers import text, vtk

_NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_POLYGONAL = {
    "Verts": vtk.POLY_VERTEX,
    "Lines": vtk.POLY_LINE,
    "Polys": vtk.POLYGON,
    "Strips": vtk.STRIP,
}
_TRUNCATED = "an array claims more than it holds, so it is truncated or corrupt. Export it again"


def _from_base64(content: bytes) -> bytes:
    """Decode an array, whose header may have been encoded and padded by itself."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(content.split()))))


class _File:
    """One XML file, with the data that is appended to it."""

    def __init__(self, raw: bytes) -> None:
        # Appended data may be raw bytes, which are no XML.
        head, marker, rest = raw.partition(b"<AppendedData")
        attributes, _, rest = rest.partition(b">")
        self._is_raw = b"raw" in attributes
        self._appended = rest.partition(b"_")[2].rpartition(b"</AppendedData")[0]
        try:
            self.root = ElementTree.fromstring(head.lstrip() + b"</VTKFile>" * bool(marker))
        except (ElementTree.ParseError, LookupError) as error:
            raise ValueError(f"it is not XML, or is truncated or corrupt ({error})") from error
        self._is_big_endian = self.root.get("byte_order") == "BigEndian"
        offsets = {int(item.get("offset", 0)) for item in self.root.iterfind(".//*[@offset]")}
        ends = [*sorted(offsets), len(self._appended)]
        self._ends = dict(itertools.pairwise(ends))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self._is_big_endian else "<")

    def _unpacked(self, block: bytes) -> bytes:
        """Return the bytes of an array, from its header and its perhaps compressed parts."""
        dtype = self._dtype("UInt64" if self.root.get("header_type") == "UInt64" else "UInt32")

        def header(count: int) -> list[int]:
            if count * dtype.itemsize > len(block):
                raise ValueError(_TRUNCATED)
            return np.frombuffer(block, dtype, count).tolist()

        if not (compressor := self.root.get("compressor")):
            (size,) = header(1)
            if dtype.itemsize + size > len(block):
                raise ValueError(_TRUNCATED)
            return block[dtype.itemsize : dtype.itemsize + size]
        if compressor not in _DECOMPRESSORS:
            raise ValueError(f"it is packed by {compressor[:40]}. Save it with zlib or unpacked")
        count, size, _, *lengths = header(3 + header(1)[0])
        limits.require_room(count * size)
        start, parts = (3 + count) * dtype.itemsize, []
        for length in lengths:
            unpacker = _DECOMPRESSORS[compressor]()
            try:
                parts.append(unpacker.decompress(block[start : start + length], size + 1))
            except (zlib.error, lzma.LZMAError) as error:
                raise ValueError(_TRUNCATED) from error
            start += length
        return b"".join(parts)

    def array(self, item: Element | None) -> np.ndarray:
        """Return the numbers of a `DataArray`."""
        if item is None or not _NUMBERS.fullmatch(kind := item.get("type", "")):
            raise ValueError("an array of its points or cells is missing. Export the mesh again")
        content = " ".join([item.text or "", *(child.tail or "" for child in item)]).encode()
        encoding = item.get("format", "ascii")
        if encoding == "ascii":
            values = text.numbers(content, f"array {item.get('Name')!r}")
            return values.astype(np.int64) if "Int" in kind and text.is_whole(values) else values
        if encoding == "appended":
            start = int(item.get("offset", 0))
            content = self._appended[start : self._ends[start]]
        if not (encoding == "appended" and self._is_raw):
            content = _from_base64(content)
        return np.frombuffer(content and self._unpacked(content), self._dtype(kind))

    def scalars(self, parent: Element, section: str) -> dict[str, np.ndarray]:
        """Return the arrays of a section that have one number in each entry."""
        return {
            item.get("Name", ""): self.array(item)
            for item in parent.iterfind(f"{section}/DataArray")
            if _NUMBERS.fullmatch(item.get("type", ""))
            and item.get("NumberOfComponents", "1").strip() in ("1", "")
        }

    def _integers(self, piece: Element, section: str, name: str) -> np.ndarray:
        values = self.array(piece.find(f"{section}/DataArray[@Name='{name}']"))
        return text.integers(values, f"array {name!r}")

    def piece(self, piece: Element) -> vtk.Piece:
        """Return the arrays of a `Piece`."""
        count, points = int(piece.get("NumberOfPoints", 0)), np.zeros((0, 3))
        if count:
            values = self.array(piece.find("Points/DataArray")).astype(np.float64)
            points = text.table(values, count, 2 if values.size == 2 * count else 3, "<Points>")
        parts = [[np.zeros(0, dtype=np.int64)] * 3]
        for section in "Cells", *_POLYGONAL:
            if count := int(piece.get(f"NumberOf{section}", 0)):
                ends = text.table(self._integers(piece, section, "offsets"), count, 1, section)
                types = (
                    np.full(count, _POLYGONAL[section])
                    if section in _POLYGONAL
                    else self._integers(piece, section, "types")
                )
                nodes = self._integers(piece, section, "connectivity")
                parts.append([types, np.diff(ends[:, 0], prepend=0), nodes])
        types, sizes, nodes = map(np.concatenate, zip(*parts, strict=True))
        data = (self.scalars(piece, section) for section in ("CellData", "PointData"))
        return vtk.Piece(points, types, sizes, nodes, *data)


def parse_xml_vtk(raw: bytes, folder: Path) -> Contents:
    """Return the mesh in the bytes of a file. Those that a parallel file lists are in `folder`."""
    main = _File(raw)
    kind = main.root.get("type", main.root.tag)
    if kind not in ("UnstructuredGrid", "PolyData", "PUnstructuredGrid", "PPolyData"):
        raise vtk.refuse_dataset(kind)
    sources = [piece.attrib["Source"] for piece in main.root.iterfind("*/Piece[@Source]")]
    files = [_File(text.companion_bytes(folder, name)) for name in sources] or [main]
    pieces = [file.piece(piece) for file in files for piece in file.root.iterfind("*/Piece")]
    return vtk.contents_of(pieces, main.scalars(main.root, "*/FieldData"))
