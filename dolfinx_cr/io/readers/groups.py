"""Tags for the sets of formats that group entities by name, and mark boundaries by their nodes."""

import numpy as np

from dolfinx_cr.io.contents import Contents, named_groups, require_nodes, row_labels, sides_of

#: The vertices of the sides of a triangle, as Abaqus and Exodus number them.
_SIDES = [0, 1], [1, 2], [2, 0]


class Groups:
    """Collects sets, and numbers those that have no number from 1 in each dimension."""

    def __init__(
        self, points: np.ndarray, cells: np.ndarray, dimension: int, faces: list[list[int]]
    ) -> None:
        """Take the mesh, and the vertices of a tetrahedron's faces in the order of the format."""
        require_nodes(cells, points)
        self._points, self._cells = points, cells
        self._dimension = dimension
        self._sides = np.array(faces if dimension == 3 else _SIDES)
        self._sets: list[dict[int, np.ndarray]] = [{}, {}, {}, {}]
        self._names: list[tuple[str, int, int]] = []
        self._boundary: np.ndarray | None = None
        self.notes: list[str] = []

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

    def add_sides(
        self, name: str, cells: np.ndarray, sides: np.ndarray, tag: int | None = None
    ) -> None:
        """Add sides of cells, which are numbered from 0."""
        is_absent = (sides < 0) | (sides > self._dimension)
        if ((cells < 0) | (cells >= len(self._cells)) | is_absent).any():
            raise ValueError(f"its set {name or tag!r} has sides that no cell has")
        self.add(name, self._cells[cells[:, None], self._sides[sides]], tag)

    def add_nodes(self, name: str, nodes: np.ndarray, tag: int | None = None) -> None:
        """Add the boundary facets between some nodes, or the nodes if there are no such facets.

        A set that only repeats the name of a set of cells or facets is left out.
        """
        if any(name == known for known, _, _ in self._names):
            return
        if self._boundary is None:
            sides = sides_of(self._cells[:, : self._dimension + 1])
            labels = row_labels(sides) if len(sides) else np.zeros(0, dtype=int)
            self._boundary = sides[np.bincount(labels)[labels] == 1]
        facets = self._boundary[np.isin(self._boundary, nodes).all(axis=1)]
        self.add(name, facets if len(facets) else nodes[:, None], tag)

    def contents(self) -> Contents:
        """Return the mesh with all sets as tags."""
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
            self._points, self._cells, tagged, names, self.notes, dimension=self._dimension
        )
