"""A reader of VTK's legacy format, `.vtk`, up to version 5.1, as text or binary."""

import re
from urllib.parse import unquote

import numpy as np

from dolfinx_cr.io.contents import Contents
from dolfinx_cr.io.readers import text, vtk

#: The binary layout of each type of number. The format is big-endian.
_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {"vtkidtype": "i4", "float": "f4", "double": "f8", "float32": "f4", "float64": "f8"}
_TYPES |= {f"{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)}
_TYPES["int1"] = "i4"  # FreeFEM leaves out the space before the number of components.
#: The components of the attributes whose header is a name and a type.
_ATTRIBUTES = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6}
_ATTRIBUTES |= {"global_ids": 1, "pedigree_ids": 1, "edge_flags": 1}
_POLYGONAL = {
    "vertices": vtk.POLY_VERTEX,
    "lines": vtk.POLY_LINE,
    "polygons": vtk.POLYGON,
    "triangle_strips": vtk.STRIP,
}
_HEADER = re.compile(
    rb"\s*# vtk [^\n]*\n[^\n]*\n\s*(ascii|binary)\s*dataset\s+(\w+)", re.IGNORECASE
)
_WORD = re.compile(rb"\s*(\S*)")
#: The rest of an array's metadata, from the end of a line to an empty one.
_TO_EMPTY_LINE = re.compile(rb".*?(?:\n[ \t\r]*\n|\Z)", re.DOTALL)
_TRUNCATED = "it claims more data than it holds, so it is truncated or corrupt. Export it again"


class _Stream:
    """The words and arrays of a file, to be taken in order."""

    def __init__(self, raw: bytes, position: int, is_binary: bool) -> None:
        self._raw, self._position, self.is_binary = raw, position, is_binary
        if not is_binary:
            is_blank = np.frombuffer(raw + b" ", np.uint8) <= ord(" ")
            self._word_ends = np.flatnonzero(is_blank[1:] > is_blank[:-1]) + 1

    def word(self) -> str:
        match = _WORD.match(self._raw, self._position)
        assert match
        self._position = match.end()
        return unquote(text.decoded(match[1]))

    def count(self) -> int:
        if not (word := self.word()).isdecimal():
            raise ValueError(f"it has {word[:20]!r} in place of a count. Export it again")
        return int(word)

    def accept(self, keyword: str) -> bool:
        """Take the next word if it is this keyword."""
        match = re.compile(rf"(?i)\s*{keyword}\s".encode()).match(self._raw, self._position)
        self._position = match.end() - 1 if match else self._position
        return bool(match)

    def _bytes(self, size: int) -> bytes:
        if size > len(self._raw) - self._position:
            raise ValueError(_TRUNCATED)
        self._position += size
        return self._raw[self._position - size : self._position]

    def _end_line(self) -> None:
        self._position = self._raw.find(b"\n", self._position) + 1 or len(self._raw)

    def _skip_texts(self, count: int, is_binary: bool) -> None:
        self._end_line()
        if count > len(self._raw) - self._position:
            raise ValueError(_TRUNCATED)
        for _ in range(count):
            if is_binary:
                # The two highest bits tell how many bytes the length of the text takes.
                (first,) = self._bytes(1)
                rest = self._bytes((7, 3, 1, 0)[first >> 6])
                self._bytes(int.from_bytes(bytes([first & 63]) + rest))
            else:
                self._end_line()

    def array(self, width: int, rows: int, kind: str) -> np.ndarray | None:
        """Take an array of some type, with `width` components. One of texts gives None."""
        count, kind, values = width * rows, kind.lower().removeprefix("vtktype"), None
        if kind in ("string", "utf8_string", "variant"):
            self._skip_texts(count, self.is_binary and kind != "variant")
        elif kind not in (*_TYPES, "bit"):
            raise ValueError(f"it has an array of the unknown type {kind[:20]!r}. Export it again")
        elif self.is_binary:
            self._end_line()
            dtype = np.dtype(">" + _TYPES.get(kind, "u1"))
            size = (count + 7) // 8 if kind == "bit" else count * dtype.itemsize
            values = np.frombuffer(self._bytes(size), dtype)
            values = np.unpackbits(values)[:count] if kind == "bit" else values
        else:
            first = int(np.searchsorted(self._word_ends, self._position, side="right"))
            if first + count > len(self._word_ends):
                raise ValueError(_TRUNCATED)
            size = int(self._word_ends[first + count - 1]) - self._position if count else 0
            values = text.numbers(self._bytes(size), "array")
            if _TYPES.get(kind, "u1")[0] != "f" and text.is_whole(values):
                values = values.astype(np.int64)
        if self.accept("metadata"):
            if self.accept("component_names"):
                self._skip_texts(width, False)  # A component without a name has an empty line.
                self._position -= 1
            match = _TO_EMPTY_LINE.match(self._raw, self._position)
            assert match
            self._position = match.end()
        return values

    def integers(self, count: int, kind: str = "int") -> np.ndarray:
        return text.integers(np.asarray(self.array(1, count, kind)), "list of cells")


def _cells(stream: _Stream) -> tuple[np.ndarray, np.ndarray]:
    """Take a list of cells, and return the number of nodes of each, and all their nodes."""
    count, length = stream.count(), stream.count()
    if stream.accept("offsets"):
        offsets = stream.integers(count, stream.word())
        stream.accept("connectivity")
        return np.diff(offsets), stream.integers(length, stream.word())
    # Before version 5, the number of its nodes comes before each cell.
    values = stream.integers(length)
    step = max(int(values[:1].sum()), 0) + 1
    starts = np.arange(0, length, step)
    if len(starts) != count or (values[starts] != step - 1).any():
        listed, found, start = values.tolist(), [], 0
        while start < length:
            found.append(start)
            start += max(listed[start], 0) + 1
        starts = np.array(found, dtype=np.int64)
    if len(starts) != count:
        raise ValueError(_TRUNCATED)
    return values[starts], np.delete(values, starts)


def _attributes(stream: _Stream, keyword: str, count: int) -> dict[str, np.ndarray]:
    """Take a section of data for `count` cells or points, and return its arrays of scalars."""
    name, arrays = stream.word(), {}
    colours = "unsigned_char" if stream.is_binary else "float"
    if keyword == "field":
        for _ in range(stream.count()):
            if (name := stream.word()) != "NULL_ARRAY":
                width, rows = stream.count(), stream.count()
                values = stream.array(width, rows, stream.word())
                arrays[name] = values if width == 1 else None
    elif keyword == "scalars":
        kind, width = stream.word(), 1
        if not stream.accept("lookup_table"):
            width = stream.count()
            stream.accept("lookup_table")
        stream.word()
        values = stream.array(width, count, kind)
        arrays[name] = values if width == 1 else None
    elif keyword in _ATTRIBUTES:
        stream.array(_ATTRIBUTES[keyword], count, stream.word())
    elif keyword == "texture_coordinates":
        stream.array(stream.count(), count, stream.word())
    elif keyword in ("color_scalars", "lookup_table"):
        stream.array(stream.count(), 4 if keyword == "lookup_table" else count, colours)
    else:
        raise ValueError(f"it has {keyword[:20]!r} in place of a keyword. Export it again")
    return {name: values for name, values in arrays.items() if values is not None}


def parse_legacy_vtk(raw: bytes) -> Contents:
    """Return the mesh in the bytes of an unstructured grid or a polygonal dataset."""
    raw = text.plain(raw)
    if not (header := _HEADER.match(raw)):
        raise ValueError("it lacks the header of a VTK dataset. Save the mesh as .vtu")
    if header[2].upper() not in (b"UNSTRUCTURED_GRID", b"POLYDATA"):
        raise vtk.refuse_dataset(header[2].decode())
    stream = _Stream(raw, header.end(), header[1].lower() == b"binary")
    nothing = np.zeros(0, dtype=np.int64)
    points, types, lists = np.zeros((0, 3)), nothing, {"cells": (nothing, nothing)}
    data: dict[str, dict[str, np.ndarray]] = {"fields": {}, "cell_data": {}, "point_data": {}}
    section, count = "fields", 0
    while keyword := stream.word().lower():
        if keyword == "points":
            points = np.asarray(stream.array(3, stream.count(), stream.word()), dtype=np.float64)
        elif keyword in ("cells", *_POLYGONAL):
            lists[keyword] = _cells(stream)
        elif keyword == "cell_types":
            types = stream.integers(stream.count())
        elif keyword in data:
            section, count = keyword, stream.count()
        else:
            data[section] |= _attributes(stream, keyword, count)
    polygonal = [keyword for keyword in _POLYGONAL if keyword in lists]
    types = np.concatenate([types, *(np.full(len(lists[k][0]), _POLYGONAL[k]) for k in polygonal)])
    sizes, nodes = map(np.concatenate, zip(*(lists[k] for k in ("cells", *polygonal)), strict=True))
    cell_data = {name: own for name, own in data["cell_data"].items() if len(own) == len(types)}
    piece = vtk.Piece(points.reshape(-1, 3), types, sizes, nodes, cell_data, data["point_data"])
    return vtk.contents_of([piece], data["fields"])
