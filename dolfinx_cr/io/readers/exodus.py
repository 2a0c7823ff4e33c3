"""A reader of Exodus II meshes, with their blocks and sets.

meshio's reader drops blocks and side sets, so this one takes the arrays from netCDF4. That library
trusts the counts in a file, and may loop or crash. So it runs in a process of its own, with limits
on its memory and time.
"""

import importlib.util
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from dolfinx_cr.io import limits
from dolfinx_cr.io.contents import Contents, cells_of, refuse_cells
from dolfinx_cr.io.readers import text
from dolfinx_cr.io.readers.groups import Groups

#: The dimension of the elements whose type starts with these letters.
_ELEMENTS = {"tet": 3, "tri": 2, "bar": 1, "beam": 1, "truss": 1, "edge": 1}
_FACES = [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]
_UNREAD = {"ed": "edge blocks", "fa": "face blocks", "es": "edge sets", "fs": "face sets"}


def _arrays(path: Path) -> dict[str, np.ndarray]:
    """Return what the worker reads."""
    if importlib.util.find_spec("netCDF4") is None:
        raise ImportError(f"Reading {path} needs netCDF4. Install it: pip install netCDF4")
    limits.require_room(size := path.stat().st_size)
    with path.open("rb") as file:
        text.require_content(start := file.read(4096))
    if not start.startswith(b"CDF") and b"\x89HDF" not in start:
        raise ValueError("it is no netCDF file, so it is no Exodus II mesh. Convert it to that")
    # Compression shrinks a mesh some ten times, and the library holds several copies.
    memory, seconds = min(2**28 + 200 * size, limits.free_memory()), 10 + size // 200_000
    arguments = Path(__file__).with_name("netcdf_worker.py"), path.resolve(), memory, seconds
    search = os.pathsep.join(filter(None, sys.path))
    result = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": search, "OMP_NUM_THREADS": "1"},
    )
    if result.returncode or not result.stdout:
        printed = " ".join(result.stderr.decode(errors="replace").split())
        raise ValueError(
            f"netCDF4 crashed on it or found no end ({printed[-200:] or result.returncode}), so "
            "it is truncated or corrupt. Export the mesh again"
        )
    limits.require_room(len(result.stdout))
    arrays = dict(np.load(io.BytesIO(result.stdout)))
    if "error" in arrays:
        raise ValueError(f"{arrays['error']}. Export the mesh again")
    return arrays


def _members(arrays: dict[str, np.ndarray], key: str) -> np.ndarray:
    """Return a list of nodes, elements or sides, numbered from 0."""
    return text.integers(arrays[key], f"array {key!r}") - 1


def _sets(arrays: dict[str, np.ndarray], kind: str, prefix: str) -> list[tuple[int, str, int]]:
    """Return the position from 1, the name and the number of each set that has members."""
    found = sorted(int(key[len(prefix) :]) for key in arrays if key.startswith(prefix))
    rows = arrays.get(f"{kind}_names", ())
    names = dict(enumerate((text.decoded(row.tobytes().split(b"\0")[0]) for row in rows), 1))
    numbers = dict(enumerate(arrays.get(f"{kind}_prop1", ()), 1))
    return [(i, names.get(i, "").strip(), int(numbers.get(i, i))) for i in found]


def _dimension(kind: str, nodes: int) -> int:
    """Return the dimension of a type of element. A shell may have three corners or four."""
    if kind.startswith("shell") and nodes in (3, 6):
        return 2
    for start, dimension in _ELEMENTS.items():
        if kind.startswith(start):
            return dimension
    is_solid = kind.startswith(("hex", "wedge", "pyra", "nfaced"))
    raise refuse_cells(f"elements of the type {kind!r}", 2 + is_solid)


def _has_sides_of_shells(
    groups: Groups, kinds: list[str], axes: int, elements: np.ndarray, sides: np.ndarray
) -> bool:
    """Return whether the first two sides of a triangle are its faces, and the next its edges.

    That is so for shells, and by the format for all triangles with three coordinates. But some
    programs give a plane mesh three coordinates, and number its edges from the first side. Then
    the sides are mostly boundary edges when taken that way.
    """
    if any("shell" in kind for kind in kinds):
        return True
    if axes == 2 or sides.max(initial=0) > 2:
        return axes == 3
    is_edge = (sides < 2) & (sides >= 0) & (elements >= 0)
    edges = groups.sides(elements[is_edge], sides[is_edge])
    return 2 * groups.on_boundary(edges).sum() <= len(edges)


def read_exodus(path: Path) -> Contents:
    """Return the mesh of a file. Its blocks and its side, node and element sets become tags."""
    arrays = _arrays(path)
    axes = [arrays[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in arrays]
    if len(axes := list(arrays.get("coord", axes))) < 2:
        raise ValueError("it has fewer than two coordinates, so it is no 2D or 3D Exodus mesh")
    blocks, kinds = [], []
    for index, name, tag in _sets(arrays, "eb", "connect"):
        kinds.append(str(arrays[f"kind connect{index}"]).lower())
        nodes = _members(arrays, f"connect{index}")
        blocks.append((name, tag, _dimension(kinds[-1], nodes.shape[1]), nodes))
    cells, highest = cells_of([block[2:] for block in blocks])
    groups = Groups(np.transpose(axes).astype(np.float64), cells, highest, _FACES)
    dimensions = np.concatenate([*(np.full(len(nodes), own) for *_, own, nodes in blocks), [-1]])
    skin = [nodes[:, :highest] for *_, own, nodes in blocks if own == highest - 1]
    skin_facets = np.concatenate([cells[:0, :highest], *skin])

    def places(key: str, dimension: int) -> np.ndarray:
        """Return the place of some elements among those of a dimension, or -1 for another."""
        is_own = dimensions == dimension
        every = np.where(is_own, np.cumsum(is_own) - 1, -1)
        return every[np.clip(_members(arrays, key), -1, len(every) - 1)]

    for name, tag, _, nodes in (block for block in blocks if block[2] == highest):
        groups.add(name, nodes[:, : highest + 1], tag)
    side_sets = []
    for index, name, tag in _sets(arrays, "ss", "elem_ss"):
        elements, on_skin = (places(f"elem_ss{index}", own) for own in (highest, highest - 1))
        sides = _members(arrays, f"side_ss{index}")
        # The first two sides of an element that covers a facet are that facet itself.
        is_facet = (on_skin >= 0) & np.isin(sides, (0, 1))
        own = elements[~is_facet], sides[~is_facet], skin_facets[on_skin[is_facet]]
        side_sets.append((name, tag, *own))
    is_shell = False
    if highest == 2 and side_sets:
        all_sides = (np.concatenate([entry[k] for entry in side_sets]) for k in (2, 3))
        is_shell = _has_sides_of_shells(groups, kinds, len(axes), *all_sides)
    for name, tag, elements, sides, facets in side_sets:
        if is_shell:
            is_face = (sides >= 0) & (sides < 2) & (elements >= 0)
            groups.add(name, cells[elements[is_face], :3], tag)
            elements, sides = elements[~is_face], sides[~is_face] - 2
        groups.add_sides(name, elements, sides, tag, facets)
    for name, tag, dimension, nodes in (block for block in blocks if block[2] < highest):
        groups.add(name, nodes[:, : dimension + 1], tag)
    for index, name, tag in _sets(arrays, "ns", "node_ns"):
        groups.add_nodes(name, _members(arrays, f"node_ns{index}"), tag)
    for kind, words in (_UNREAD | {"els": "element sets"}).items():
        if f"{kind}_prop1" in arrays:
            groups.notes.append(f"the {words} {arrays[f'{kind}_prop1'].tolist()} stay unread")
    return groups.contents()
