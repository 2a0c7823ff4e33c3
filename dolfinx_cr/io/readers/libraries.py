"""The formats that meshio and netCDF4 read for us.

They trust the counts in a file, and may exit, loop or crash. So they run in a process of their
own, with limits on its memory and time.
"""

import importlib.util
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from dolfinx_cr.io import limits
from dolfinx_cr.io.contents import Contents, cells_of, chosen_tags, named_groups, refuse_cells
from dolfinx_cr.io.readers import text
from dolfinx_cr.io.readers.groups import Groups

_DIMENSIONS = {"vertex": 0, "line": 1, "vtk_lagrange_curve": 1, "triangle": 2}
_DIMENSIONS |= {"vtk_lagrange_triangle": 2, "tetra": 3, "vtk_lagrange_tetrahedron": 3}
_EXODUS_ELEMENTS = {"tet": 3, "tri": 2, "bar": 1, "beam": 1, "truss": 1, "edge": 1}
_EXODUS_FACES = [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]
_SOLIDS = ("hex", "wedge", "pyra", "polyhedron", "voxel")


def _arrays(kind: str, path: Path) -> tuple[dict[str, np.ndarray], str]:
    """Return what the worker reads, and what the library prints."""
    library = "netCDF4" if kind == "exodus" else "meshio"
    if importlib.util.find_spec(library) is None:
        raise ImportError(f"Reading {path} needs {library}. Install it: pip install {library}")
    limits.require_room(size := path.stat().st_size)
    with path.open("rb") as file:
        text.require_content(file.read(4096).lstrip() or file.read(1))
    if kind == "vtu" and path.read_bytes().partition(b"<AppendedData")[0].count(b"<Piece") > 1:
        raise ValueError(
            "it has several pieces, of which meshio would read only one. Join them with ParaView's "
            "Merge Blocks or Clean to Grid, and save the result"
        )
    # Compression shrinks a mesh some ten times, and a library holds several copies.
    memory, seconds = min(2**28 + 200 * size, limits.free_memory()), 10 + size // 200_000
    arguments = Path(__file__).with_name("worker.py"), kind, path.resolve(), memory, seconds
    search = os.pathsep.join(filter(None, sys.path))
    result = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": search, "OMP_NUM_THREADS": "1", "COLUMNS": "500"},
    )
    printed = " ".join(result.stderr.decode(errors="replace").split())
    if result.returncode or not result.stdout:
        raise ValueError(
            f"{library} crashed on it or found no end ({printed[-200:] or result.returncode}), so "
            "it is truncated or corrupt. Export the mesh again"
        )
    limits.require_room(len(result.stdout))
    arrays = dict(np.load(io.BytesIO(result.stdout)))
    if "error" in arrays:
        raise ValueError(f"{arrays['error']}. Export the mesh again")
    return arrays, printed


def read_with_meshio(kind: str, path: Path) -> Contents:
    """Return the mesh of a VTU, VTK or binary Medit file. One integer cell array gives the tags."""
    arrays, printed = _arrays(kind, path)
    if "cannot handle" in printed:
        raise ValueError(
            "it has cells that meshio skips. Save it with tetrahedra, triangles and lines alone"
        )
    notes = [f"meshio says: {printed[:300]}"] * bool(printed)
    kinds = [re.sub(r"\d+$", "", name.lower()) for name in arrays["kinds"].tolist()]
    blocks = []
    for index, name in sorted(enumerate(kinds), key=lambda pair: not pair[1].startswith(_SOLIDS)):
        nodes = text.integers(arrays[f"cells {index}"], "list of cells")
        name = "triangle" if name == "polygon" and nodes.shape[1] == 3 else name
        if name not in _DIMENSIONS:
            shown = "quadrilaterals" if "quad" in name else f"cells of the type {name!r}"
            raise refuse_cells(shown, 2 + name.startswith(_SOLIDS))
        blocks.append((_DIMENSIONS[name], nodes))
    data = {key[5:]: values for key, values in arrays.items() if key.startswith("data ")}
    tagged, tags = {}, chosen_tags(data, notes)
    if tags is not None:
        dimensions = np.repeat([d for d, _ in blocks], [len(nodes) for _, nodes in blocks])
        for dimension in np.unique(dimensions).tolist():
            vertices = np.concatenate([n[:, : d + 1] for d, n in blocks if d == dimension])
            own = tags[dimensions == dimension]
            kept = (own != -1) | ("CellEntityIds" not in data)  # Gmsh's mark for no group.
            tagged[dimension] = vertices[kept], own[kept]
    groups = [
        (key[6:], int(value[1]), int(value[0]))
        for key, value in arrays.items()
        if key.startswith("field ") and value.shape == (2,) and value.dtype.kind == "i"
    ]
    cells, highest = cells_of(blocks)
    points = arrays["points"].astype(np.float64)
    names = named_groups(groups, notes, highest - 1)
    return Contents(points, cells, tagged, names, notes, dimension=highest)


def read_exodus(path: Path) -> Contents:
    """Return the mesh of an Exodus II file, with its blocks, side sets and node sets.

    meshio's reader drops the first two, so this one takes the arrays from netCDF4 itself.
    """
    arrays, _ = _arrays("exodus", path)

    def members(key: str) -> np.ndarray:
        return text.integers(arrays[key], f"array {key!r}") - 1

    def sets(kind: str, prefix: str) -> list[tuple[int, str, int]]:
        """Return the position from 1, the name and the number of each set that has members."""
        found = sorted(int(key[len(prefix) :]) for key in arrays if key.startswith(prefix))
        names = [
            text.decoded(row.tobytes().split(b"\0")[0]) for row in arrays.get(f"{kind}_names", ())
        ]
        spelled, numbers = (
            dict(enumerate(names, 1)),
            dict(enumerate(arrays.get(f"{kind}_prop1", ()), 1)),
        )
        return [(i, spelled.get(i, "").strip(), int(numbers.get(i, i))) for i in found]

    axes = [arrays[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in arrays]
    if len(axes := list(arrays.get("coord", axes))) < 2:
        raise ValueError("it has fewer than two coordinates, so it is no 2D or 3D Exodus mesh")
    blocks = []
    for index, name, tag in sets("eb", "connect"):
        kind, nodes = str(arrays[f"kind connect{index}"]).lower(), members(f"connect{index}")
        # A shell may have three nodes or four.
        kind = "tri" if kind.startswith("shell") and nodes.shape[1] in (3, 6) else kind
        found = [own for start, own in _EXODUS_ELEMENTS.items() if kind.startswith(start)]
        if not found:
            raise refuse_cells(f"elements of the type {kind!r}", 2 + kind.startswith(_SOLIDS))
        blocks.append((name, tag, found[0], nodes))
    points = np.transpose(axes).astype(np.float64)
    cells, highest = cells_of([block[2:] for block in blocks])
    groups = Groups(points, cells, highest, _EXODUS_FACES)
    marks = [np.full(len(nodes), dimension == highest) for *_, dimension, nodes in blocks]
    is_cell = np.concatenate([*marks, [False]])
    places = np.where(is_cell, np.cumsum(is_cell) - 1, -1)
    for name, tag, _, nodes in (block for block in blocks if block[2] == highest):
        groups.add(name, nodes[:, : highest + 1], tag)
    for index, name, tag in sets("ss", "elem_ss"):
        elements = places[np.clip(members(f"elem_ss{index}"), -1, len(places) - 1)]
        sides = members(f"side_ss{index}")
        if highest < points.shape[1]:
            # In space, sides 1 and 2 of a triangle are its faces.
            is_face = (sides >= 0) & (sides < 2) & (elements >= 0)
            groups.add(name, cells[elements[is_face], :3], tag)
            elements, sides = elements[~is_face], sides[~is_face] - 2
        groups.add_sides(name, elements, sides, tag)
    for name, tag, dimension, nodes in (block for block in blocks if block[2] < highest):
        groups.add(name, nodes[:, : dimension + 1], tag)
    for index, name, tag in sets("ns", "node_ns"):
        groups.add_nodes(name, members(f"node_ns{index}"), tag)
    return groups.contents()
