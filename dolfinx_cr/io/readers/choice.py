"""Which reader a file gets, and the tags that come in files of their own."""

from pathlib import Path

import numpy as np

from dolfinx_cr.io import limits
from dolfinx_cr.io.contents import Contents, belong, cleaned
from dolfinx_cr.io.readers import (
    abaqus,
    dolfin,
    exodus,
    freefem,
    gmsh,
    text,
    vtk_legacy,
    vtk_xml,
    xdmf,
)

_VTK = (".vtk", ".vtu", ".vtp", ".pvtu", ".pvtp")
_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
_GMSH, _XDMF = (".msh", ".msh2", ".msh4"), (".xdmf", ".xmf")

#: How to get from some other formats to one that we read.
_CONVERSIONS = {
    ".geo .step .stp .iges .igs .brep .xao": "Mesh it: `gmsh -3 FILE`, or `gmsh -2 FILE`",
    ".unv .med .cgns .stl .diff .wrl": "Convert it: `gmsh FILE -save -o mesh.msh`",
    ".bdf .nas": (
        "Convert it: `gmsh FILE -save -o mesh.msh`, or if that fails `meshio convert FILE mesh.vtu`"
    ),
    ".vtkhdf .hdf .vtm .pvd .case .foam .bp": (
        "Open it in ParaView, apply Merge Blocks if it has any, and save it as .vtu"
    ),
    ".obj .ply .off .su2 .vol .node .ele .mdpa .h5m .hmf .avs .f3grid .tec": (
        "Convert it: `meshio convert FILE mesh.vtu`"
    ),
}


def _suffix(path: Path) -> str:
    name = Path(path.name.lower().removesuffix(".gz"))
    return name.suffix


def _parse(path: Path, is_mesh: bool = True, is_periodic: bool = False) -> Contents:
    suffix = _suffix(path)
    if suffix in _EXODUS:
        return exodus.read_exodus(path)
    if suffix not in (*_GMSH, *_XDMF, *_VTK, ".xml", ".mesh", ".meshb", ".inp"):
        advice = (advice for suffixes, advice in _CONVERSIONS.items() if suffix in suffixes.split())
        raise ValueError(
            "its suffix is none of .msh, .xdmf, .xml, .vtu, .vtk, .mesh, .meshb, .inp and .exo. "
            + next(advice, "Export it in one of those from the program that made it")
        )
    raw = text.file_bytes(path)
    if suffix in _XDMF:
        return xdmf.parse_xdmf(raw, path.parent, is_mesh)
    if suffix == ".xml":
        return dolfin.parse_dolfin(raw)
    if suffix == ".vtk":
        return vtk_legacy.parse_legacy_vtk(raw)
    if suffix in _VTK:
        return vtk_xml.parse_xml_vtk(raw, path.parent)
    if suffix == ".meshb":
        return freefem.parse_binary_medit(raw)
    # CalculiX's preprocessor writes Abaqus's format under the suffix .msh.
    if suffix == ".inp" or raw[:400].lstrip().startswith(b"*"):
        return abaqus.parse_abaqus(raw, path.parent)
    # FreeFEM and BAMG write either of their formats under either suffix.
    if freefem.is_freefem(raw):
        return freefem.parse_freefem(raw)
    if suffix == ".mesh" or raw[:400].lstrip().startswith(b"MeshVersionFormatted"):
        return freefem.parse_medit(raw)
    return gmsh.parse_gmsh(raw, is_periodic)


def read_contents(path: Path, facets: Path | None = None, is_periodic: bool = False) -> Contents:
    """Return the checked mesh of a file, with the facet tags of another."""
    with limits.reading(path, "mesh"):
        contents = _parse(path, is_periodic=is_periodic)
        checked = cleaned(contents)  # The files of tags must not take the blame for a bad mesh.
    highest = contents.dimension
    files = {highest - 1: facets}
    if _suffix(path) == ".xml":
        files = {
            highest: dolfin.companion(path, "physical"),
            highest - 1: facets or dolfin.companion(path, "facet"),
        }
    if not any(files.values()):
        return checked
    for dimension, file in files.items():
        if file is not None:
            with limits.reading(file, "tags"):
                _add_tags(contents, file, dimension, checked.points.shape[1])
    with limits.reading(path, "mesh"):
        return cleaned(contents)


def _add_tags(contents: Contents, path: Path, dimension: int, axes: int) -> None:
    """Replace the tags of one dimension by those of a file. `axes` coordinates of a point count."""
    is_facets = dimension < contents.dimension
    other = Contents(np.zeros((0, 2)), contents.cells, {}, {})
    if _suffix(path) == ".xml":
        other.tagged = dolfin.parse_dolfin_tags(text.file_bytes(path), contents)
    else:
        other = _parse(path, is_mesh=False)
    if dimension not in other.tagged or not len(other.tagged[dimension][1]):
        raise ValueError(f"it has no tagged {'facets' if is_facets else 'cells'}")
    vertices, tags = other.tagged[dimension]
    if len(other.points):
        vertices = _same_points(contents, other.points[:, :axes], vertices)
    if is_facets and belong(vertices, contents.corners).mean() < 0.9:
        kind = "edges" if dimension == 1 else "faces"
        raise ValueError(f"its facets are not {kind} of the mesh. Write both files from one mesh")
    names = {name: group for name, group in other.names.items() if group[0] == dimension}
    if dimension in contents.tagged and len(contents.tagged[dimension][1]):
        contents.notes.append(f"the tags of {path.name} replace its own of dimension {dimension}")
        contents.names = {n: group for n, group in contents.names.items() if group[0] != dimension}
    contents.tagged[dimension] = vertices, tags
    contents.yielding = {group for group in contents.yielding if group[0] != dimension}
    contents.yielding |= {group for group in other.yielding if group[0] == dimension}
    contents.names |= names
    contents.notes += other.notes


def _same_points(contents: Contents, points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return the mesh's numbers of vertices that are given in another list of points."""
    from scipy.spatial import KDTree  # Slow to import.

    if vertices.min() < 0 or vertices.max() >= len(points) or not np.isfinite(points).all():
        raise ValueError("a facet refers to a node that the file lacks. Export it again")
    own, given = contents.points[:, : points.shape[1]], points[vertices]
    used = np.unique(contents.corners)
    # Single precision may have rounded one of the files.
    tolerance = 1e-6 * np.abs(own[used]).max()
    if vertices.max() < len(own) and np.abs(own[vertices] - given).max() <= tolerance:
        return vertices
    distances, nearest = KDTree(own[used]).query(given, k=2)
    if (distances[..., 0] > tolerance).any():
        raise ValueError("its points are not those of the mesh. Write both files from one mesh")
    if (distances[..., 1] <= 4 * distances[..., 0]).any():
        raise ValueError(
            "its points are in another order, and some coincide. Keep the mesh's order"
        )
    return used[nearest[..., 0]]
