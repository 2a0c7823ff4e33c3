"""The syntax of Abaqus input files: keywords with their parameters, and their data lines."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from dolfinx_cr.io import limits
from dolfinx_cr.io.readers import text

_CONTINUED = re.compile(
    r"(?im),[ \t]*\n(?=[ \t]*(?:[a-z][\w ]*=|(?:gen|generate|internal|unsorted)\b))"
)
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
#: The keywords that matter to a mesh, without their blanks, and their parameters.
_KEYWORDS = {
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL",
    "SURFACE": "NAME TYPE COMBINE CROP",
    "INCLUDE": "INPUT",
    "INSTANCE": "NAME",
    "SECTION": "ELSET",
}
#: Those that build a mesh by a rule.
RULES = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION"
_KEYWORDS |= dict.fromkeys([*RULES, "PART", "SYSTEM", "ENDINSTANCE", "ENDASSEMBLY"], "")
#: The most files that one file may include, in all.
_INCLUDED = 1_000


def spelled_out(word: str, known: Iterable[str]) -> str:
    """Return the one known word that starts with a given one, or else that in capitals."""
    word = "".join(word.upper().split())
    found = [whole for whole in known if whole.startswith(word)]
    return found[0] if word and len(found) == 1 else word


def fields(lines: str) -> list[str]:
    """Return what stands between the commas, without blanks and quotation marks around it."""
    return [word.strip().strip('"') for word in _FIELD.findall(lines) if word.strip()]


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    """Return the keyword and the parameters of a line, which may all be abbreviated."""
    name, _, rest = line.partition(",")
    keyword = spelled_out(name, _KEYWORDS.keys() - {"SECTION"})
    keyword = "SECTION" if re.search("SEC(T|TI|TIO|TION)?$", keyword) else keyword
    known, pairs = _KEYWORDS.get(keyword, "").split(), (w.partition("=") for w in fields(rest))
    return keyword, {spelled_out(key, known): value.strip().strip('"') for key, _, value in pairs}


def _text(raw: bytes) -> str:
    """Return a file without its comments, and with each keyword on one line."""
    content = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text.decoded(text.plain(raw)).replace("\r", ""))
    # A keyword line that ends in a comma goes on with further parameters.
    return _CONTINUED.sub(",", content)


def cards(raw: bytes, folder: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield each keyword with its parameters and its data lines.

    The files that *INCLUDE names stand in its place, and so does the data that INPUT= names.
    """
    count, size = 0, len(raw)

    def expanded(match: re.Match[str]) -> str:
        nonlocal count, size
        keyword, options = _keyword(match[1])
        if keyword not in ("INCLUDE", "NODE", "ELEMENT") or "INPUT" not in options:
            return match[0]
        if (count := count + 1) > _INCLUDED:
            raise ValueError(f"it includes over {_INCLUDED} files, or itself. Write one file")
        part = _text(text.companion_bytes(folder, options.pop("INPUT")))
        limits.require_room(size := size + len(part))
        line = "".join(f',{key}="{value}"' for key, value in options.items())
        return part if keyword == "INCLUDE" else f"*{keyword}{line}\n{part}"

    content, before = _text(raw), -1
    while before < count:
        before, content = count, re.sub(r"(?m)^[ \t]*\*(.*=.*)", expanded, content)
    for card in re.split(r"(?m)^[ \t]*\*", content)[1:]:
        line, _, body = card.partition("\n")
        yield *_keyword(line), body


def padded(body: str, keyword: str, *widths: int) -> list[np.ndarray]:
    """Return the numbers of the first data lines. Those left out or blank are zero."""
    lines = zip([*body.splitlines(), *[""] * len(widths)], widths, strict=False)
    words = ([*line.split(","), *[""] * width][:width] for line, width in lines)
    return [numbers(" ".join(word.strip() or "0" for word in own), keyword) for own in words]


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
