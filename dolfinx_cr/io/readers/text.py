"""The bytes and the numbers of mesh files, as people and their editors save them."""

import codecs
import gzip
import re
import warnings
import zlib
from pathlib import Path

import numpy as np

from dolfinx_cr.io import limits


def file_bytes(path: Path) -> bytes:
    """Return what a file holds. One that ends in `.gz` is unpacked."""
    limits.require_room(size := path.stat().st_size)
    if path.suffix.lower() == ".gz":
        try:
            with gzip.open(path) as file:
                size = 0
                while chunk := file.read(2**20):  # The size in the trailer cannot be trusted.
                    limits.require_room(size := size + len(chunk))
                file.seek(0)
                raw = file.read(size)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"it is truncated or not gzipped ({error}). Pack it again") from error
    else:
        raw = path.read_bytes()
    require_content(raw)
    return raw


def companion_bytes(folder: Path, name: str) -> bytes:
    """Return what a file holds that a mesh file names. It must lie in or below the same folder."""
    path = folder / name.replace("\\", "/")
    if not (path.resolve().is_relative_to(folder.resolve()) and path.is_file()):
        raise ValueError(
            f"it builds on another file, {name[:200]!r}, which is not in its folder. Put it there"
        )
    limits.require_room(path.stat().st_size)
    return path.read_bytes()


def require_content(start: bytes) -> None:
    """Raise if the start of a file shows that it is no mesh in any format."""
    if not start or start.isspace():
        raise ValueError("the file is empty. Export the mesh again")
    if re.match(rb"version \S+git-lfs", start):
        raise ValueError("it is a Git LFS pointer. Fetch the mesh with `git lfs pull`")
    if start.startswith((b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"BZh")):
        raise ValueError("it is compressed. Unpack it first, or end a gzipped file's name in .gz")


def plain(raw: bytes) -> bytes:
    """Return text without a byte-order mark, and with line feeds."""
    if b"\0" in raw[:4]:
        raise ValueError("it is not in UTF-8, but perhaps in UTF-16. Save it as UTF-8")
    raw = raw.removeprefix(codecs.BOM_UTF8)
    return raw if b"\n" in raw else raw.replace(b"\r", b"\n")


def decoded(raw: bytes) -> str:
    """Return text in UTF-8. Any other byte stays visible as an escape."""
    return raw.decode(errors="backslashreplace")


def numbers(body: bytes, place: str) -> np.ndarray:
    """Return all numbers of a text, which may have Fortran's exponents."""
    if not body.strip():
        return np.zeros(0)
    try:
        with warnings.catch_warnings(action="error"):
            return np.fromstring(body.translate(bytes.maketrans(b"dD", b"eE")), sep=" ")
    except (ValueError, DeprecationWarning):
        raise ValueError(f"its {place} has text that is not a number. Export it again") from None


def is_whole(values: np.ndarray) -> bool:
    """Return whether all values are integers that a float holds exactly."""
    return bool(((values == np.rint(values)) & (np.abs(values) <= 2**53)).all())


def integers(values: np.ndarray, place: str) -> np.ndarray:
    """Return values as integers, or raise."""
    if not is_whole(values):
        raise ValueError(
            f"its {place} has a fraction or a huge number in place of an integer. Export it again"
        )
    return values.astype(np.int64)


def table(values: np.ndarray, count: int, width: int, place: str) -> np.ndarray:
    """Return numbers as the rows that a header claims, or raise."""
    if count * width != values.size or count < 0:
        raise ValueError(
            f"its {place} claims {count} rows of {width} numbers but holds {values.size} numbers, "
            "so it is truncated or corrupt. Export it again"
        )
    return values.reshape(count, width)


def positions(labels: np.ndarray, wanted: np.ndarray, kind: str) -> np.ndarray:
    """Return where each wanted number is among the labels, or -1."""
    order = np.append(np.argsort(labels), -1)
    ascending = np.append(labels[order[:-1]], np.iinfo(np.int64).max)
    if (ascending[1:] == ascending[:-1]).any():
        raise ValueError(f"two {kind} have the same number. Export the mesh again")
    found = np.searchsorted(ascending, wanted)
    return np.where(ascending[found] == wanted, order[found], -1)
