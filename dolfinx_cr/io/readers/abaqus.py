"""A reader of the meshes in Abaqus input files.

meshio's reader drops surfaces, keeps only the last block of nodes, gives the set of an element
block to another block, and opens any file that `*INCLUDE` names.
"""

import re
from collections.abc import Iterator

import numpy as np

from dolfinx_cr.io.contents import Contents, cells_of, refuse_cells
from dolfinx_cr.io.readers import text
from dolfinx_cr.io.readers.groups import Groups

_TRIANGLE = re.compile(r"(?:CP[SE]G?|CAX|DCAX|DC2D|AC2D|ACAX|M3D|R3D|STRI|S|DS)([36])5?[A-Z]*")
_TETRAHEDRON = re.compile(r"[AD]?C3D(4|10)[A-Z]*")
_FACES = [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D)([23])[A-Z]*|B[23]([12])[A-Z]*")
_GEOMETRY = re.compile(r"(Line|Surface|Volume)\d+")
_CONTINUED = re.compile(
    r"(?im),[ \t]*\n(?=[ \t]*(?:[a-z][\w ]*=|(?:generate|internal|unsorted)\b))"
)
_UNREAD = ("INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


def _cards(raw: bytes) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield each keyword with its parameters and its data lines."""
    content = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text.decoded(text.plain(raw)).replace("\r", ""))
    # A keyword line that ends in a comma goes on with further parameters.
    content = _CONTINUED.sub(",", content)
    for card in re.split(r"(?m)^[ \t]*\*", content)[1:]:
        line, _, body = card.partition("\n")
        keyword, *words = line.split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield " ".join(keyword.upper().split()), options, body


def _numbers(body: str, keyword: str) -> np.ndarray:
    return text.numbers(body.replace(",", " ").encode(), f"*{keyword}")


def _rows(body: str, keyword: str, width: int) -> np.ndarray:
    values = _numbers(body, keyword)
    return text.table(values, len(values) // width, width, f"*{keyword}")


def _nodes(body: str) -> np.ndarray:
    """Return the number and the coordinates of each node. Those left out or blank are zero."""
    lines = [line.split(",")[:4] for line in body.splitlines() if line.strip()]
    words = [word.strip() or "0" for line in lines for word in [*line, "", "", ""][:4]]
    return text.table(_numbers(" ".join(words), "NODE"), len(lines), 4, "*NODE")


def _element(kind: str) -> tuple[int, int]:
    """Return the dimension and the number of nodes of a type of element."""
    if match := _TETRAHEDRON.fullmatch(kind):
        return 3, int(match[1])
    if match := _TRIANGLE.fullmatch(kind):
        return 2, int(match[1])
    if match := _LINE.fullmatch(kind):
        return 1, int(match[1] or int(match[2]) + 1)
    raise refuse_cells(f"elements of the type {kind!r}", 2 + ("C3D" in kind))


class _Sets:
    """Named sets of node numbers or of element numbers. Case does not count in names."""

    def __init__(self) -> None:
        self.members: dict[str, np.ndarray] = {}
        self._spellings: dict[str, str] = {}

    def add(self, name: str, members: np.ndarray) -> str:
        name = self._spellings.setdefault(name.upper(), name)
        self.members[name] = np.union1d(self.members.get(name, members), members)
        return name

    def find(self, word: str) -> np.ndarray:
        """Return a set, or a single number. A name may start with that of the instance."""
        word = word.strip().strip('"').upper()
        for key in word, word.rpartition(".")[2]:
            if key.isdecimal():
                return np.array([int(key)], dtype=np.int64)
            if key in self._spellings:
                return self.members[self._spellings[key]]
        raise ValueError(f"it uses the set {word[:50]!r} before defining it. Export it again")

    def listed(self, body: str, keyword: str, known: np.ndarray | None) -> np.ndarray:
        """Return the numbers in data lines. With those `known`, the lines are ranges of them."""
        if known is None:
            words = (word for word in re.split(r"[,\n]", body) if word.strip())
            return np.concatenate([np.zeros(0, dtype=np.int64), *map(self.find, words)])
        chosen = np.zeros(len(known), dtype=bool)
        for line in filter(str.strip, body.splitlines()):
            first, last, step = [*text.integers(_numbers(line, keyword), f"*{keyword}"), 1, 1][:3]
            chosen |= (first <= known) & (known <= last) & ((known - first) % max(step, 1) == 0)
        return known[chosen]


class _Model:
    """What the keywords of a file have defined so far."""

    def __init__(self) -> None:
        self.nodes = np.zeros((0, 4))
        self.elements: dict[int, list[np.ndarray]] = {1: [], 2: [], 3: []}
        self.sets = {"NSET": _Sets(), "ELSET": _Sets()}
        #: The element sets that become tags: those of *ELSET, of *ELEMENT, and of sections.
        self.order: tuple[list[str], list[str], list[str]] = [], [], []
        self.surfaces: dict[str, list[tuple[np.ndarray, int]]] = {}

    def labels(self, keyword: str) -> np.ndarray:
        if keyword == "NSET":
            return text.integers(self.nodes[:, 0], "*NODE")
        tables = [table[:, 0] for tables in self.elements.values() for table in tables]
        return np.concatenate([np.zeros(0, dtype=np.int64), *tables])

    def read(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword == "NODE" and body.strip():
            if options.get("SYSTEM", "R").upper() != "R":
                raise ValueError("its *NODE lacks Cartesian coordinates. Export the mesh again")
            rows = _nodes(body)
            self.nodes = np.concatenate([self.nodes, rows])
            if "NSET" in options:
                self.sets["NSET"].add(options["NSET"], text.integers(rows[:, 0], "*NODE"))
        elif keyword == "ELEMENT":
            dimension, count = _element(options.get("TYPE", "").upper())
            rows = text.integers(_rows(body, keyword, 1 + count), "*ELEMENT")
            # A line of three nodes has its middle in the middle.
            self.elements[dimension].append(rows if dimension > 1 else rows[:, [0, 1, -1]])
            if "ELSET" in options:
                self.order[1].append(self.sets["ELSET"].add(options["ELSET"], rows[:, 0]))
        elif keyword in self.sets:
            sets, known = (
                self.sets[keyword],
                self.labels(keyword) if "GENERATE" in options else None,
            )
            name = sets.add(options.get(keyword, ""), sets.listed(body, keyword, known))
            if keyword == "ELSET" and not ("INTERNAL" in options and name.startswith("_")):
                self.order[0].append(name)
        elif keyword.endswith("SECTION") and "ELSET" in options:
            # Abaqus/CAE marks the set of a material as internal if it was picked with the mouse.
            names = self.sets["ELSET"].members
            self.order[2].extend(name for name in names if name.upper() == options["ELSET"].upper())
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            sides = self.surfaces.setdefault(options.get("NAME", ""), [])
            for members, side in re.findall(r"(?im)^([^,\n]+),[ \t]*[SE]([1234])\b", body):
                sides.append((self.sets["ELSET"].find(members), int(side) - 1))


def _read_model(raw: bytes) -> tuple[_Model, list[str]]:
    """Return what a file defines for its one part, and notes on what it has beside that."""
    model, counts, notes = _Model(), {"PART": 0, "INSTANCE": 0}, []
    is_in_assembly = has_own_nodes = False
    for keyword, options, body in _cards(raw):
        if (keyword in _UNREAD and (keyword != "SYSTEM" or body.strip())) or "INPUT" in options:
            raise ValueError(
                f"its *{keyword} builds on another file or on a rule. Write all nodes and "
                "elements into this file"
            )
        if keyword in counts:
            counts[keyword] += 1
            if counts[keyword] > 1 or _numbers(body, keyword).any():
                raise ValueError(
                    "it has several parts, or moves one. Export it without parts and assemblies"
                )
        if keyword in ("END INSTANCE", "END ASSEMBLY"):
            is_in_assembly = keyword == "END INSTANCE"
        # The assembly has its own numbers for its own nodes, such as reference points.
        has_own_nodes |= is_in_assembly and keyword == "NODE"
        is_numbered = keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and "INSTANCE" not in options
        if (
            is_in_assembly
            and has_own_nodes
            and is_numbered
            and not re.search(r"(?m)^\s*[A-Za-z_]", body)
        ):
            if name := options.get("NSET") or options.get("ELSET"):
                notes.append(f"the set {name!r} belongs to the assembly and not to the mesh")
        else:
            model.read(keyword, options, body)
    return model, notes


def parse_abaqus(raw: bytes) -> Contents:
    """Return the mesh in the bytes of an input file, with its sets and surfaces as named tags."""
    model, notes = _read_model(raw)
    labels, blocks = model.labels("NSET"), []
    for dimension, tables in model.elements.items():
        blocks += [(dimension, t[:, 0], text.positions(labels, t[:, 1:], "nodes")) for t in tables]
    cells, highest = cells_of([(dimension, nodes) for dimension, _, nodes in blocks])
    # For each dimension, the numbers of the elements and their vertices.
    entities = {
        dimension: (
            np.concatenate([numbers for own, numbers, _ in blocks if own == dimension]),
            np.concatenate([nodes[:, : own + 1] for own, _, nodes in blocks if own == dimension]),
        )
        for dimension in sorted({block[0] for block in blocks})
    }
    groups = Groups(model.nodes[:, 1:], cells, highest, _FACES)
    groups.notes += notes
    for name, sides in model.surfaces.items():
        if not (sides and highest in entities):
            groups.notes.append(f"the surface {name!r} names no sides of cells")
            continue
        members = np.concatenate([members for members, _ in sides])
        numbers = np.repeat([side for _, side in sides], [len(members) for members, _ in sides])
        groups.add_sides(name, text.positions(entities[highest][0], members, "elements"), numbers)
    # Beside the physical groups, Gmsh writes a set for each part of the geometry.
    own, others, of_sections = model.order
    others = [name for name in others if not (own and _GEOMETRY.fullmatch(name))]
    node_sets = {
        name: text.positions(labels, members, "nodes")
        for name, members in model.sets["NSET"].members.items()
    }
    for name in dict.fromkeys(own + others + of_sections):
        for dimension, (numbers, vertices) in entities.items():
            chosen = vertices[np.isin(numbers, model.sets["ELSET"].members[name])]
            # For a set on the boundary, Abaqus/CAE writes its nodes and the cells that touch them.
            is_touched = np.isin(chosen, node_sets.get(name, ()))
            is_companion = is_touched.any(axis=1).all() and not is_touched.all()
            if not (dimension == highest and is_companion and name not in of_sections):
                groups.add(name, chosen)
    for name, members in node_sets.items():
        groups.add_nodes(name, members)
    return groups.contents()
