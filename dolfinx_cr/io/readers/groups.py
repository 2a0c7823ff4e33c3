"""Tags for the sets of formats that group entities by name, and mark boundaries by their nodes."""

import functools
import itertools
from collections.abc import Container

import numpy as np

from dolfinx_cr.io.contents import Contents, named_groups, require_nodes, row_labels, sides_of

#: The vertices of the sides of a triangle, as Abaqus and Exodus number them.
_SIDES = [0, 1], [1, 2], [2, 0]
#: The edges of a tetrahedron, in the order of their middle nodes.
_EDGES = [*_SIDES, [0, 3], [1, 3], [2, 3]]


def _are_among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return whether each row has the same vertices as one of the others."""
    if not (len(rows) and len(others)):
        return np.zeros(len(rows), dtype=bool)
    labels = row_labels(np.sort(np.concatenate([rows, others]), axis=1) + 1)
    return np.isin(labels[: len(rows)], labels[len(rows) :])


class Groups:
    """Collects sets, and numbers those that have no number from 1 in each dimension."""

    def __init__(
        self, points: np.ndarray, cells: np.ndarray, dimension: int, faces: list[list[int]]
    ) -> None:
        """Take the mesh, and the vertices of a tetrahedron's faces in the order of the format."""
        require_nodes(cells, points)
        self._points, self._cells = points, cells
        self._corners = cells[:, : dimension + 1]
        self._dimension = dimension
        self._sides = np.array(faces if dimension == 3 else _SIDES)
        self._sets: list[dict[int, np.ndarray]] = [{}, {}, {}, {}]
        self._names: list[tuple[str, int, int]] = []
        self.notes: list[str] = []

    @functools.cached_property
    def _boundary(self) -> np.ndarray:
        sides = sides_of(self._corners)
        labels = row_labels(sides) if len(sides) else np.zeros(0, dtype=int)
        return sides[np.bincount(labels)[labels] == 1]

    def sides(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return the vertices of one side of each of some cells. Both are numbered from 0."""
        return self._cells[cells[:, None], self._sides[sides]]

    def on_boundary(self, facets: np.ndarray) -> np.ndarray:
        """Return whether each facet, given by its vertices, belongs to one cell only."""
        return _are_among(facets, self._boundary)

    def has(self, name: str) -> bool:
        """Return whether a set of this name has been added."""
        return any(name == known for known, _, _ in self._names)

    def add(self, name: str, vertices: np.ndarray, tag: int | None = None) -> None:
        """Add the entities with these vertices, (entities, dimension + 1)."""
        if len(vertices) == 0:
            return
        sets = self._sets[dimension := vertices.shape[1] - 1]
        if tag is None or tag in sets:
            given, tag = tag, max(sets, default=0) + 1
            if given is not None:
                self.notes.append(f"two sets have the number {given}, so the later gets {tag}")
        sets[tag] = vertices
        if name:
            self._names.append((name, dimension, tag))

    def add_unless_named(self, name: str, vertices: np.ndarray) -> None:
        """Add a set, unless an earlier one has its name. If the two differ, a note says so."""
        earlier = [self._sets[own][tag] for known, own, tag in self._names if known == name]
        if not earlier:
            self.add(name, vertices)
        elif earlier[0].shape != vertices.shape or not _are_among(vertices, earlier[0]).all():
            self.notes.append(f"the surface {name!r} is left out, as a set has that name too")

    def add_sides(
        self, name: str, cells: np.ndarray, sides: np.ndarray, tag: int, facets: np.ndarray
    ) -> None:
        """Add sides of cells, which are numbered from 0, with facets that have their vertices."""
        is_absent = (sides < 0) | (sides > self._dimension)
        if ((cells < 0) | (cells >= len(self._cells)) | is_absent).any():
            raise ValueError(f"its set {name or tag!r} has sides that no cell has")
        self.add(name, np.concatenate([self.sides(cells, sides), facets]), tag)

    def add_nodes(self, name: str, nodes: np.ndarray, tag: int | None = None) -> None:
        """Add the boundary facets between some nodes, or the nodes if there are no such facets.

        A set that only repeats the name of a set of cells or facets is left out.
        """
        if self.has(name):
            if tag is not None and (name, self._dimension - 1, tag) not in self._names:
                self.notes.append(f"the node set {tag} is left out, as another set is {name!r} too")
            elif tag is None and not self._has_all(name, nodes):
                self.notes.append(f"the node set {name!r} is left out, as another has that name")
            return
        facets = self._boundary[np.isin(self._boundary, nodes).all(axis=1)]
        is_vertex, is_in_cell = np.isin(nodes, self._corners), np.isin(nodes, self._cells)
        if (is_in_cell & ~is_vertex).any():
            facets = facets[self._have_middles(facets, nodes)]
        # The further nodes of curved cells cannot have tags, and their vertices stand for them.
        kept = is_vertex | ~is_in_cell | ~is_vertex.any()
        self.add(name, facets if len(facets) else nodes[kept, None], tag)

    def _has_all(self, name: str, nodes: np.ndarray) -> bool:
        """Return whether the sets of a name hold every vertex among some nodes."""
        held = [self._sets[own][tag].ravel() for known, own, tag in self._names if known == name]
        return bool(np.isin(nodes[np.isin(nodes, self._corners)], np.concatenate(held)).all())

    def _have_middles(self, facets: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return whether some nodes hold the middle one of each edge of each quadratic facet."""
        count = 3 * (self._dimension - 1)
        middles = self._cells[:, self._dimension + 1 :][:, :count]
        edges = self._corners[:, _EDGES[:count]][np.isin(middles, nodes)]
        pairs = itertools.combinations(range(self._dimension), 2)
        return np.all([_are_among(facets[:, pair], edges) for pair in pairs], axis=0)

    def _catch_alls(self) -> set[tuple[int, int]]:
        """Return the dimension and the tag of each set that has all cells or the whole boundary."""
        found = set()
        for dimension in self._dimension, self._dimension - 1:
            if len(self._sets[dimension]) > 1:
                whole = self._corners if dimension == self._dimension else self._boundary
                for tag, members in self._sets[dimension].items():
                    if len(members) >= len(whole) > 0 and _are_among(whole, members).all():
                        found.add((dimension, tag))
        return found

    def contents(self, helpers: Container[str] = ()) -> Contents:
        """Return the mesh with all sets as tags. The sets of cells among `helpers` give way."""
        yielding = self._catch_alls()
        yielding |= {
            (d, tag) for name, d, tag in self._names if d == self._dimension and name in helpers
        }
        tagged = {
            dimension: (
                np.concatenate([*sets.values()]),
                np.repeat([*sets], [*map(len, sets.values())]),
            )
            for dimension, sets in enumerate(self._sets)
            if sets
        }
        names = named_groups(self._names, self.notes, self._dimension - 1)
        return Contents(
            self._points,
            self._cells,
            tagged,
            names,
            self.notes,
            dimension=self._dimension,
            yielding=yielding,
        )
