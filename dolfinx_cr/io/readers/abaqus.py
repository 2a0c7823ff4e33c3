"""A reader of the meshes in Abaqus input files.

meshio's reader drops surfaces, keeps only the last block of nodes, gives the set of an element
block to another block, and opens any file of the machine that `*INCLUDE` names.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_cr.io.contents import Contents, cells_of, refuse_cells
from dolfinx_cr.io.readers import abaqus_cards, abaqus_placement, text
from dolfinx_cr.io.readers.groups import Groups

_TRIANGLE = re.compile(
    r"(?:CP[SE]G?|CAX|DCAX|DC2D|AC2D|ACAX|(?:SF)?M3D|R3D|STRI|U?S|DS)([36])5?[A-Z]*"
)
_TETRAHEDRON = re.compile(r"(?:[AD]?C|F)3D(4|10)[A-Z]*")
_SHELL = re.compile(r"[UD]?S|M3D|R3D")
#: The elements that join nodes or sit on them, and are no part of a mesh.
_CONNECTOR = re.compile(r"SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|DCOUP|CONN|D?GAP|JOINT|RB[23]D")
_FACES = [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D)([23])[A-Z]*|(?:B|PIPE)[23]([123])[A-Z]*")
_GEOMETRY = re.compile(r"(Line|Surface|Volume)\d+")
#: The parameters that name a set or a surface.
_NAMING = "NSET", "ELSET", "NAME"


def _element(kind: str) -> tuple[int, int]:
    """Return the dimension and the number of nodes of a type of element."""
    if match := _TETRAHEDRON.fullmatch(kind):
        return 3, int(match[1])
    if match := _TRIANGLE.fullmatch(kind):
        return 2, int(match[1])
    if match := _LINE.fullmatch(kind):
        return 1, int(match[1] or 2 + (match[2] == "2"))
    raise refuse_cells(f"elements of the type {kind!r}", 2 + bool(re.search("[CF]3D", kind)))


class _Sets:
    """Named sets of node numbers or of element numbers. Case does not count in names."""

    def __init__(self, spellings: dict[str, str]) -> None:
        """Take the first spelling of each name, which both kinds of set share."""
        self.members: dict[str, np.ndarray] = {}
        self._spellings = spellings

    def add(self, name: str, members: np.ndarray) -> str:
        name = self._spellings.setdefault(name.upper(), name)
        self.members[name] = np.union1d(self.members.get(name, members), members)
        return name

    def key(self, word: str) -> str:
        """Return a name in capitals, without the instance in front unless a set is called so."""
        word = word.replace('"', "").upper()
        return word if self._spellings.get(word) in self.members else word.rpartition(".")[2]

    def find(self, word: str) -> np.ndarray:
        """Return a set, or a single number."""
        if (key := self.key(word)).isdecimal():
            return np.array([int(key)], dtype=np.int64)
        if self._spellings.get(key) not in self.members:
            raise ValueError(f"it uses the set {word[:50]!r} before defining it. Export it again")
        return self.members[self._spellings[key]]

    def listed(self, body: str, keyword: str, known: np.ndarray | None) -> np.ndarray:
        """Return the numbers in data lines. With those `known`, the lines are ranges of them."""
        if known is None:
            words = abaqus_cards.fields(body)
            return np.concatenate([np.zeros(0, dtype=np.int64), *map(self.find, words)])
        chosen = np.zeros(len(known), dtype=bool)
        for line in filter(str.strip, body.splitlines()):
            given = text.integers(abaqus_cards.numbers(line, keyword), f"*{keyword}")
            first, last, step = [*given, 1, 1][:3]
            chosen |= (first <= known) & (known <= last) & ((known - first) % max(step, 1) == 0)
        return known[chosen]


class _Model:
    """What the keywords of a file have defined so far."""

    def __init__(self) -> None:
        self.nodes = np.zeros((0, 4))
        self.elements: dict[int, list[np.ndarray]] = {1: [], 2: [], 3: []}
        spellings: dict[str, str] = {}
        self.sets = {"NSET": _Sets(spellings), "ELSET": _Sets(spellings)}
        #: The element sets that become tags: those of *ELSET, of *ELEMENT, and of sections.
        self.order: tuple[list[str], list[str], list[str]] = [], [], []
        #: For each surface and each label of a side, which may be empty, its sets of elements.
        self.surfaces: dict[str, dict[str, list[str]]] = {}
        #: For each surface that is given by nodes, its sets of them.
        self.node_surfaces: dict[str, list[str]] = {}
        self.has_shells = False
        self.placement = abaqus_placement.of_system("")
        self.notes: list[str] = []

    def labels(self, keyword: str) -> np.ndarray:
        if keyword == "NSET":
            return text.integers(self.nodes[:, 0], "*NODE")
        tables = [table[:, 0] for tables in self.elements.values() for table in tables]
        return np.concatenate([np.zeros(0, dtype=np.int64), *tables])

    def members(self, surface: str, keyword: str, words: list[str]) -> np.ndarray:
        """Return the union of the sets that a surface names. Some may be no part of the mesh."""
        found = [np.zeros(0, dtype=np.int64)]
        for word in words:
            try:
                found.append(self.sets[keyword].find(word))
            except ValueError:
                self.notes.append(f"the surface {surface!r} lacks the unknown set {word!r}")
        return np.unique(np.concatenate(found))

    def _read_elements(self, options: dict[str, str], body: str) -> None:
        kind = "".join(options.get("TYPE", "").upper().split())
        if _CONNECTOR.match(kind):
            self.notes.append(f"the elements of the type {kind!r} are no cells, and are left out")
            if "ELSET" in options:
                self.sets["ELSET"].add(options["ELSET"], np.zeros(0, dtype=np.int64))
            return
        dimension, count = _element(kind)
        self.has_shells |= bool(_SHELL.match(kind))
        rows = text.integers(abaqus_cards.rows(body, "ELEMENT", 1 + count), "*ELEMENT")
        # A line of three nodes has its middle in the middle.
        self.elements[dimension].append(rows if dimension > 1 else rows[:, [0, 1, -1]])
        if "ELSET" in options:
            self.order[1].append(self.sets["ELSET"].add(options["ELSET"], rows[:, 0]))

    def _read_set(self, keyword: str, options: dict[str, str], body: str) -> None:
        sets, known = self.sets[keyword], self.labels(keyword) if "GENERATE" in options else None
        if keyword == "NSET" and "ELSET" in options:
            elements = self.sets["ELSET"].listed(f'"{options["ELSET"]}"\n{body}', keyword, None)
            tables = [table for tables in self.elements.values() for table in tables]
            nodes = [table[np.isin(table[:, 0], elements), 1:].ravel() for table in tables]
            members = np.concatenate([elements[:0], *nodes])
        else:
            members = sets.listed(body, keyword, known)
        name = sets.add(options.get(keyword, ""), members)
        if keyword == "ELSET" and not ("INTERNAL" in options and name.startswith("_")):
            self.order[0].append(name)

    def _read_surface(self, options: dict[str, str], body: str) -> None:
        name = options.get("NAME", "")
        kind = abaqus_cards.spelled_out(options.get("TYPE", "ELEMENT"), ["ELEMENT", "NODE"])
        lines = [[*words, ""] for words in map(abaqus_cards.fields, body.splitlines()) if words]
        if kind == "NODE":
            self.node_surfaces.setdefault(name, []).extend(line[0] for line in lines)
        elif kind == "ELEMENT" and not options.keys() & {"COMBINE", "CROP"}:
            sides = self.surfaces.setdefault(name, {})
            for word, label, *_ in lines:
                sides.setdefault(label.upper(), []).append(word)
        else:
            self.notes.append(f"the surface {name!r} is given by a rule, and stays unread")

    def read(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword == "NODE" and body.strip():
            if not options.get("SYSTEM", "R").upper().startswith("R"):
                raise ValueError("its *NODE lacks Cartesian coordinates. Export the mesh again")
            rows = abaqus_cards.nodes(body)
            rows[:, 1:] = self.placement(rows[:, 1:])
            self.nodes = np.concatenate([self.nodes, rows])
            if "NSET" in options:
                self.sets["NSET"].add(options["NSET"], text.integers(rows[:, 0], "*NODE"))
        elif keyword == "ELEMENT":
            self._read_elements(options, body)
        elif keyword in self.sets:
            self._read_set(keyword, options, body)
        elif keyword == "SECTION" and "ELSET" in options:
            # Abaqus/CAE marks the set of a material as internal if it was picked with the mouse.
            names = self.sets["ELSET"].members
            self.order[2].extend(name for name in names if name.upper() == options["ELSET"].upper())
        elif keyword == "SURFACE":
            self._read_surface(options, body)
        elif keyword == "SYSTEM":
            self.placement = abaqus_placement.of_system(body)


def _scoped(raw: bytes, folder: Path) -> Iterator[tuple[str, dict[str, str], str, bool]]:
    """Yield the cards of a file, each with whether it belongs to the assembly.

    A name of the part that the assembly uses too gets the instance's in front, as in Abaqus.
    """
    cards, is_in_assembly = [], False
    for keyword, options, body in abaqus_cards.cards(raw, folder):
        if keyword in ("ENDINSTANCE", "ENDASSEMBLY"):
            is_in_assembly = keyword == "ENDINSTANCE"
        cards.append((keyword, options, body, is_in_assembly))
    instance = next((options.get("NAME") for word, options, *_ in cards if word == "INSTANCE"), "")
    defined: tuple[set[str], set[str]] = set(), set()
    for keyword, options, _, is_in_assembly in cards:
        key = {"NODE": "NSET", "ELEMENT": "ELSET", "SURFACE": "NAME"}.get(keyword, keyword)
        defined[is_in_assembly].update([options[key].upper()] if key in options else [])
    shared = defined[0] & defined[1]

    def local(word: str) -> str:
        return f"{instance}.{word}" if word.upper() in shared else word

    for keyword, options, body, is_in_assembly in cards:
        if shared and (not is_in_assembly or "INSTANCE" in options):
            if not is_in_assembly:
                options = {k: local(v) if k in _NAMING else v for k, v in options.items()}
            if keyword in ("NSET", "ELSET", "SURFACE") and "GENERATE" not in options:
                lines = map(abaqus_cards.fields, body.splitlines())
                body = "\n".join(",".join(f'"{local(w)}"' for w in words) for words in lines)
        yield keyword, options, body, is_in_assembly


def _read_model(raw: bytes, folder: Path) -> _Model:
    """Return what a file defines for its one part."""
    model, counts = _Model(), {"PART": 0, "INSTANCE": 0}
    has_own_nodes, placement = False, abaqus_placement.of_instance("")
    for keyword, options, body, is_in_assembly in _scoped(raw, folder):
        if keyword in abaqus_cards.RULES:
            raise ValueError(
                f"its *{keyword} builds the mesh by a rule. Write out all nodes and elements"
            )
        if keyword in counts:
            counts[keyword] += 1
            if counts[keyword] > 1:
                raise ValueError("it has several parts. Export it without parts and assemblies")
        if keyword == "INSTANCE":
            placement = abaqus_placement.of_instance(body)
        # The assembly has its own numbers for its own nodes, such as reference points.
        has_own_nodes |= is_in_assembly and keyword == "NODE"
        is_numbered = keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and "INSTANCE" not in options
        if (
            is_in_assembly
            and has_own_nodes
            and is_numbered
            and not re.search(r'(?m)^\s*["A-Za-z_]', body)
        ):
            if name := options.get("NSET") or options.get("ELSET"):
                model.notes.append(f"the set {name!r} belongs to the assembly and not to the mesh")
        else:
            model.read(keyword, options, body)
    model.nodes[:, 1:] = placement(model.nodes[:, 1:])
    return model


def _surface(
    groups: Groups, entities: dict[int, tuple[np.ndarray, np.ndarray]], model: _Model, name: str
) -> list[np.ndarray]:
    """Return the vertices of the entities that a surface consists of, one array per dimension.

    `entities` holds the numbers and the vertices of the elements of each dimension.
    """
    highest, found = max(entities), []
    is_shell = highest == 2 and model.has_shells
    for label, words in model.surfaces[name].items():
        members = model.members(name, "ELSET", words)
        for dimension, (numbers, vertices) in entities.items():
            places = np.flatnonzero(np.isin(numbers, members))
            side = int(label[1]) - 1 if re.fullmatch(r"[SE]\d", label) else None
            if side is not None and is_shell and label[0] == "S":
                # CalculiX counts the two faces of a shell before its edges.
                side = side - 2 if side > 1 else None
            if dimension < highest or (side is None and (is_shell or label)):
                found.append(vertices[places])
            elif side is None:
                # Without a label, a surface consists of the free sides of its elements.
                every = [groups.sides(places, np.full(len(places), k)) for k in range(highest + 1)]
                found += [facets[groups.on_boundary(facets)] for facets in every]
            elif 0 <= side <= highest:
                found.append(groups.sides(places, np.full(len(places), side)))
            elif len(places):
                raise ValueError(f"its surface {name!r} has sides that no cell has")
    widths = sorted({part.shape[1] for part in found if len(part)})
    return [np.concatenate([part for part in found if part.shape[1] == n]) for n in widths]


def parse_abaqus(raw: bytes, folder: Path) -> Contents:
    """Return the mesh in the bytes of an input file, with its sets and surfaces as named tags."""
    model = _read_model(raw, folder)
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
        for dimension in sorted({block[0] for block in blocks if len(block[1])})
    }
    groups = Groups(model.nodes[:, 1:], cells, highest, _FACES)
    if not len(cells):
        return groups.contents()
    surfaces = {name: _surface(groups, entities, model, name) for name in model.surfaces}
    # The order in which sets are added gives their numbers, which users' programs rely on.
    for name, sides in model.surfaces.items():
        is_labelled = any(re.fullmatch(r"[SE]\d", label) for label in sides)
        if is_labelled and [part.shape[1] for part in surfaces[name]] == [highest]:
            groups.add(name, surfaces.pop(name)[0])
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
            nodes = np.intersect1d(node_sets.get(name, ()), vertices)
            is_touched = np.isin(chosen, nodes)
            is_companion = is_touched.any(axis=1).all() and not is_touched.all()
            is_companion &= np.isin(nodes, chosen).all()
            if not (dimension == highest and is_companion and name not in of_sections):
                groups.add(name, chosen)
    for name, members in node_sets.items():
        groups.add_nodes(name, members)
    for name, parts in surfaces.items():
        for vertices in parts:
            groups.add_unless_named(name, vertices)
    for name, words in model.node_surfaces.items():
        groups.add_nodes(name, text.positions(labels, model.members(name, "NSET", words), "nodes"))
    groups.notes += dict.fromkeys(model.notes)
    names = dict.fromkeys([*model.surfaces, *model.node_surfaces, *own, *others, *node_sets])
    if empty := [name for name in names if not groups.has(name)]:
        groups.notes.append(f"the sets and surfaces {empty} have no part of the mesh")
    # A set that only builds a surface must not take cells from a material.
    used = (word for sides in model.surfaces.values() for words in sides.values() for word in words)
    in_surfaces = {model.sets["ELSET"].key(word) for word in used}
    helpers = {name for name in own if name.upper() in in_surfaces} - set(of_sections)
    return groups.contents(helpers)
