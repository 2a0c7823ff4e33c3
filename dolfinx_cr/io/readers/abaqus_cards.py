"""The syntax of Abaqus input files: keywords with their parameters, and their data lines."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_cr.io import limits
from dolfinx_cr.io.readers import text

_CONTINUED = re.compile(
    r"(?im),[ \t]*\n(?=[ \t]*(?:[a-z][\w ]*=|(?:generate|internal|unsorted)\b))"
)
#: The most files that one file may include, in all.
_INCLUDED = 1_000


def _text(raw: bytes) -> str:
    """Return a file without its comments, and with each keyword on one line."""
    content = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text.decoded(text.plain(raw)).replace("\r", ""))
    # A keyword line that ends in a comma goes on with further parameters.
    return _CONTINUED.sub(",", content)


def _with_included(content: str, folder: Path) -> str:
    """Put the files that *INCLUDE names in its place, and the data that INPUT= names."""
    count, size = 0, len(content)

    def included(match: re.Match[str]) -> str:
        nonlocal count, size
        if (count := count + 1) > _INCLUDED:
            raise ValueError(f"it includes over {_INCLUDED} files, or itself. Write one file")
        part = _text(text.companion_bytes(folder, match[3].strip().strip('"')))
        limits.require_room(size := size + len(part))
        return part if match[2].upper() == "INCLUDE" else f"{match[1]}{match[4]}\n{part}"

    pattern = re.compile(
        r"(?im)^([ \t]*\*(include|node|element)[ \t]*(?:,[^,\n]*)*?)"
        r",[ \t]*input[ \t]*=([^,\n]*)(.*)"
    )
    while pattern.search(content):
        content = pattern.sub(included, content)
    return content


def cards(raw: bytes, folder: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield each keyword with its parameters and its data lines."""
    for card in re.split(r"(?m)^[ \t]*\*", _with_included(_text(raw), folder))[1:]:
        line, _, body = card.partition("\n")
        keyword, *words = line.split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield " ".join(keyword.upper().split()), options, body


def numbers(body: str, keyword: str) -> np.ndarray:
    """Return all numbers in data lines."""
    return text.numbers(body.replace(",", " ").encode(), f"*{keyword}")


def rows(body: str, keyword: str, width: int) -> np.ndarray:
    """Return the numbers in data lines as rows of some width. A row may span several lines."""
    values = numbers(body, keyword)
    return text.table(values, len(values) // width, width, f"*{keyword}")


def nodes(body: str) -> np.ndarray:
    """Return the number and the coordinates of each node. Those left out or blank are zero."""
    lines = [line for line in body.splitlines() if line.strip()]
    values, commas = numbers(body, "NODE"), {line.count(",") for line in lines}
    if len(commas) > 1 or len(values) != len(lines) * (commas.pop() + 1):
        words = (word for line in lines for word in [*line.split(","), "", "", ""][:4])
        values = numbers(" ".join(word.strip() or "0" for word in words), "NODE")
        return text.table(values, len(lines), 4, "*NODE")
    return np.pad(values.reshape(len(lines), -1), ((0, 0), (0, 3)))[:, :4]
