"""The tagged square in every format, whole and damaged."""

import gzip
import re
import sys
import tracemalloc

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from helpers import COMM, integral, square_arrays
from mesh_files import arrays, assert_is_the_square, gmsh_text, put, write_tagged_square

import dolfinx_cr as cr
from dolfinx_cr.io import limits
from dolfinx_cr.io.readers.choice import read_contents

pytestmark = pytest.mark.filterwarnings("ignore:In the mesh")
POINTS, CELLS, EDGES = arrays()
REGIONS, LABELS = np.repeat([11, 12], 4), np.array([1, 1, 2, 2])


def rows(*columns, pattern=None):
    lines = zip(
        *(c.tolist() for part in columns for c in np.atleast_2d(np.transpose(part))), strict=True
    )
    return "".join((pattern.format(*r) if pattern else " ".join(map(str, r))) + "\n" for r in lines)


def sides(cells, edges, local):
    """Return the cell and the local number of each edge."""
    found = (np.sort(cells[:, local], axis=2) == np.sort(edges, axis=1)[:, None, None]).all(axis=3)
    return np.argwhere(found)[:, 1:]


OPPOSITE, AROUND = [[1, 2], [0, 2], [0, 1]], [[0, 1], [1, 2], [2, 0]]


def dolfin(points=POINTS, cells=CELLS, extra=""):
    vertices = rows(
        np.arange(len(points)), points[:, :2], pattern='<vertex index="{}" x="{}" y="{}"/>'
    )
    triangles = rows(
        np.arange(len(cells)), cells, pattern='<triangle index="{}" v0="{}" v1="{}" v2="{}"/>'
    )
    return (
        '<?xml version="1.0"?>\n<dolfin><mesh celltype="triangle" dim="2">'
        f'<vertices size="{len(points)}">{vertices}</vertices>'
        f'<cells size="{len(cells)}">{triangles}</cells>{extra}</mesh></dolfin>'
    )


def collection(dimension, places, values):
    entries = rows(places, values, pattern='<value cell_index="{}" local_entity="{}" value="{}"/>')
    size = f'dim="{dimension}" size="{len(values)}"'
    return f'<mesh_value_collection type="uint" {size}>{entries}</mesh_value_collection>'


def by_index(dimension, values):
    entries = rows(np.arange(len(values)), values, pattern='<entity index="{}" value="{}"/>')
    size = f'dim="{dimension}" size="{len(values)}"'
    return f'<dolfin><mesh_function type="uint" {size}>{entries}</mesh_function></dolfin>'


FACETS = collection(1, sides(np.sort(CELLS), EDGES, OPPOSITE), LABELS)
DOMAINS = f"<domains>{FACETS}{collection(2, np.c_[0:8, [0] * 8], REGIONS)}</domains>"
NODES, TRIANGLES, LINES = (
    rows(POINTS[:, :2], [0] * 9),
    rows(CELLS + 1, REGIONS),
    rows(EDGES + 1, LABELS),
)
RIGHT_SIDES = rows(sides(CELLS, EDGES[2:], AROUND) + 1, pattern="{}, S{}")
TEXTS = {
    "gmsh.msh": gmsh_text(),
    "freefem.msh": f"9 8 4\n{NODES}{TRIANGLES}{LINES}",
    "medit.mesh": f'MeshVersionFormatted 1\n# A square\nDimension\n2\nIdentifier\n"a, Edges"\n'
    f"Vertices 9\n{NODES}Edges\n4\n{LINES}Triangles\n8\n{TRIANGLES}Corners\n1\n1\nEnd\n",
    "dolfin.xml": dolfin(extra=DOMAINS),
    "abaqus.inp": "*Heading\n** A square\n*Part, name=A\n"
    f"*Node\n{rows(np.arange(1, 10), POINTS[:, :2], pattern='{}, {}, {}')}"
    f"*Element, type=CPE3\n{rows(np.arange(1, 9), CELLS + 1, pattern='{}, {}, {}, {}')}"
    "*Elset, elset=soft, generate\n1, 4, 1\n*Elset, elset=hard\n5, 6,\n7, 8\n"
    f"*Nset, nset=left\n1, 4, 7\n*Surface, type=ELEMENT, name=right\n{RIGHT_SIDES}*End Part\n",
    "xdmf.xdmf": f"""<Xdmf><Domain><Grid>
<Geometry GeometryType="XY"><DataItem Dimensions="9 2">{rows(POINTS[:, :2])}</DataItem></Geometry>
<Topology TopologyType="Mixed"><DataItem Dimensions="48">
{rows([4] * 8, CELLS)}{rows([2] * 4, [2] * 4, EDGES)}</DataItem></Topology>
<Attribute Name="t" Center="Cell"><DataItem Dimensions="12">{rows(np.r_[REGIONS, LABELS])}
</DataItem></Attribute></Grid></Domain></Xdmf>""",
}


def check(data):
    groups = data.physical_groups
    assert_is_the_square(
        data,
        *(
            groups[name].tag if name in groups else tag
            for name, tag in {"left": 1, "right": 2, "hard": 12}.items()
        ),
    )


@pytest.mark.parametrize("saved", ["plain", "windows", "gz"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_formats(folder, name, saved):
    content = {
        "plain": TEXTS[name],
        "windows": TEXTS[name].replace("\n", "\r\n").encode("utf-8-sig"),
        "gz": gzip.compress(TEXTS[name].encode()),
    }[saved]
    check(cr.read_mesh(put(folder / (name + ".gz" * (saved == "gz")), content)))


def with_meshio(path, blocks, name="gmsh:physical", points=POINTS, **options):
    if COMM.rank == 0:
        data = {name: [tags for *_, tags in blocks]}
        meshio.Mesh(points, [block[:2] for block in blocks], cell_data=data).write(path, **options)
    COMM.barrier()
    return path


BLOCKS = [("line", EDGES, LABELS), ("triangle", CELLS, REGIONS)]


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.meshb", "a.mesh"])
def test_files_of_meshio(folder, name):
    check(cr.read_mesh(with_meshio(folder / name, BLOCKS)))


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize(
    ("element", "axes", "first_side"),
    [("TRI3", 2, 1), ("TRI3", 3, 1), ("TRI3", 3, 3), ("TRISHELL3", 2, 3)],
)
def test_exodus_with_blocks_side_sets_and_node_sets(folder, kind, element, axes, first_side):
    netcdf = pytest.importorskip("netCDF4")

    def names(*words):
        return np.array(words, "S8").view("S1").reshape(-1, 8)

    elements, local = (sides(CELLS, EDGES[2:], AROUND) + 1).T
    content = {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1], "eb_prop1": [11, 12]}
    content |= {"connect1": CELLS[:4] + 1, "connect2": CELLS[4:] + 1, "eb_names": names("", "hard")}
    content |= {
        "ss_prop1": [7],
        "ss_names": names("right"),
        "elem_ss1": elements,
        "side_ss1": local + first_side - 1,
    }
    content |= {"coordz": POINTS[:, 2]} if axes == 3 else {}
    content |= {"ns_prop1": [3], "ns_names": names("left"), "node_ns1": [1, 4, 7]}
    if COMM.rank == 0:
        with netcdf.Dataset(folder / "a.exo", "w", format=kind) as file:
            for key, values in content.items():
                values = np.asarray(values)
                axes = [file.createDimension(f"{key}{i}", n) for i, n in enumerate(values.shape)]
                array = file.createVariable(
                    key, "i4" if values.dtype.kind == "i" else values.dtype, axes
                )
                array[:], array.elem_type = values, element
    data = cr.read_mesh(folder / "a.exo")
    assert data.physical_groups == {"hard": (2, 12), "right": (1, 7), "left": (1, 3)}
    check(data)


def test_facets_from_a_file_of_their_own(folder):
    path = with_meshio(folder / "mesh.xdmf", BLOCKS[1:], "name_to_read", POINTS[:, :2])
    check(cr.read_mesh(path, facets=with_meshio(folder / "a.xdmf", BLOCKS[:1], "name_to_read")))
    reverse = [("line", 8 - EDGES, LABELS)]
    check(cr.read_mesh(path, facets=with_meshio(folder / "b.xdmf", reverse, points=POINTS[::-1])))
    for words, other in {
        "points are not those": with_meshio(folder / "c.xdmf", BLOCKS[:1], points=2 * POINTS),
        "not edges": with_meshio(folder / "d.xdmf", [("line", np.array([[0, 8]]), [1])]),
        "no tagged facets": path,
    }.items():
        with pytest.raises(ValueError, match=f"{other.name}.*{words}"):
            cr.read_mesh(path, facets=other)
    with pytest.raises(FileNotFoundError, match="absent"):
        cr.read_mesh(path, facets=folder / "absent.xdmf")

    data = cr.read_mesh(write_tagged_square(folder))
    with dolfinx.io.XDMFFile(COMM, folder / "e.xdmf", "w") as file:
        file.write_mesh(data.mesh)
        file.write_meshtags(data.cell_tags, data.mesh.geometry)
    with dolfinx.io.XDMFFile(COMM, folder / "f.xdmf", "w") as file:
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
    check(cr.read_mesh(folder / "e.xdmf", facets=folder / "f.xdmf"))


def test_files_of_dolfin_convert_are_found(folder):
    put(folder / "a_physical_region.xml", by_index(2, REGIONS))
    put(folder / "a_facet_region.xml", f"<dolfin><mesh_function>{FACETS}</mesh_function></dolfin>")
    check(cr.read_mesh(put(folder / "a.xml", dolfin())))


@pytest.mark.parametrize("is_sorted", [True, False])
def test_dolfin_facet_values_in_either_numbering(folder, is_sorted):
    points, cells = square_arrays(6)
    every = np.sort(cells)[:, OPPOSITE].reshape(-1, 2)
    first = np.unique(every, axis=0, return_index=True)[1]
    edges = every[first if is_sorted else np.sort(first)]
    tags = put(folder / "tags.xml", by_index(1, 5 * (points[edges, 0] == 1).all(axis=1)))
    data = cr.read_mesh(put(folder / "a.xml", dolfin(points, cells)), facets=tags)
    right = dolfinx.mesh.locate_entities(data.mesh, 1, lambda x: x[0] == 1)
    assert data.facet_tags.find(5).tolist() == right.tolist()


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("dolfin.xml", 'size="9"', 'size="9999999999999"', "claims"),
        ("dolfin.xml", 'vertex index="3"', 'vertex index="2"', "repeat"),
        ("dolfin.xml", '"triangle"', '"hexahedron"', "3D"),
        ("dolfin.xml", "<dolfin>", '<!DOCTYPE d [<!ENTITY a "b">]><dolfin>', "entities"),
        ("medit.mesh", "Vertices 9", "Vertices 9999999999999", "claims"),
        ("medit.mesh", "Corners", "Quadrilaterals", "quadrilaterals"),
        ("freefem.msh", "9 8 4", "9 9999999999 4", "claims"),
        ("freefem.msh", "0.5 0.5", "0.5 0.0", "zero area"),
        ("abaqus.inp", "CPE3", "C3D8", "3D"),
        ("abaqus.inp", "*End Part", "*Include, input=other.inp", "another file"),
        ("abaqus.inp", "*End Part", "*Part, name=B", "several parts"),
    ],
)
def test_bad_files(folder, name, old, new, words):
    with pytest.raises(ValueError, match=f"{name}: .*{words}"):
        cr.read_mesh(put(folder / name, TEXTS[name].replace(old, new)))


def test_netcdf_can_neither_exit_nor_fill_the_memory(folder, monkeypatch):
    for content, words in [(b"CDF\x01" + b"\x7f" * 99, "Export"), ("1 2 3", "no netCDF")]:
        with pytest.raises(ValueError, match=words):
            cr.read_mesh(put(folder / "a.exo", content))
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(ImportError, match="pip install netCDF4"):
        cr.read_mesh(folder / "a.exo")


def test_bad_vtk_files(folder):
    vtk = with_meshio(folder / "a.vtk", BLOCKS, binary=False).read_text()
    for name, content, words in [
        ("b.vtk", vtk.replace("POINTS 9", "POINTS 900000000"), "claims more"),
        ("b.vtk", vtk.replace("UNSTRUCTURED_GRID", "STRUCTURED_POINTS"), "Tetrahedralize"),
        ("b.vtu", "<VTKFile", "corrupt"),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.read_mesh(put(folder / name, content))
    with pytest.raises(ValueError, match="3D"):
        cr.read_mesh(with_meshio(folder / "c.vtu", [("pyramid", [[0, 1, 3, 4, 5]], [1])]))


def test_file_of_results_is_no_connected_mesh(folder):
    cr.write(folder / "u.vtu", cr.interpolate(1, cr.functionspace(cr.lshape_mesh(), 2)))
    with pytest.warns(UserWarning, match="no two triangles share"):
        cr.read_mesh(folder / "u.vtu")


WRITTEN = {"a.meshb": {}, "a.vtk": {}, "a.vtu": {}, "plain.vtu": {"compression": None}}
WRITTEN |= {"text.vtk": {"binary": False}, "text.vtu": {"binary": False}}


def damaged(raw, rng):
    words = re.split(rb"(\d+)", raw)
    start, end = np.sort(rng.integers(len(raw), size=2))
    match rng.integers(5):
        case 0:
            return raw[:end]
        case 1:
            return raw[:start] + raw[end:]
        case 2:
            return raw[:end] + raw[start:]
        case 3:
            return raw[:start] + rng.bytes(2) + raw[start + 2 :]
    numbers = [b"0", b"-1", b"3", b"", b"1e999", b"nan", b"2.5", b"4000000000", b"9" * 25]
    words[2 * rng.integers(len(words) // 2) + 1] = numbers[rng.integers(len(numbers))]
    return b"".join(words)


@pytest.mark.serial
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "name", [*TEXTS, *WRITTEN, "dolfin.xml.gz", "2.2.msh", "4.0.msh", "4.1.msh"]
)
def test_damaged_files_read_or_raise_a_clear_error(folder, name):
    path, rng = folder / name, np.random.default_rng(0)
    if name[0].isdigit():
        content = meshio.Mesh(POINTS, [("triangle", CELLS)])
        meshio.gmsh.write(path, content, fmt_version=name[:3], binary=True)
        raw = path.read_bytes()
    elif name in WRITTEN:
        raw = with_meshio(path, BLOCKS, **WRITTEN[name]).read_bytes()
    else:
        raw = TEXTS[name.removesuffix(".gz")].encode()
        raw = gzip.compress(raw, mtime=0) if name.endswith(".gz") else raw
    assert len(read_contents(put(path, raw)).cells) == 8
    messages = []
    tracemalloc.start()
    try:
        for _ in range(250):
            try:
                contents = read_contents(put(path, damaged(raw, rng)))
                assert 0 <= contents.cells.min() <= contents.cells.max() < len(contents.points)
            except ValueError as error:
                messages.append(str(error))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e7
    assert len(messages) > 100
    assert all(message.startswith(f"Cannot read the mesh {path}: ") for message in messages)
    assert not any("memory" in message for message in messages)


def in_assembly(part="", assembly=""):
    """The square as Abaqus/CAE writes it, with further lines in the part and in the assembly."""
    instance = "*Assembly, name=B\n*Instance, name=A-1, part=A\n*End Instance\n"
    return TEXTS["abaqus.inp"].replace(
        "*End Part", f"{part}*End Part\n{instance}{assembly}*End Assembly"
    )


@pytest.mark.parametrize(
    "content",
    [
        in_assembly(assembly="*Node\n1, 3., 0.5, 0.\n*Nset, nset=reference\n1,\n"),
        in_assembly(part="*Elset, elset=left\n1, 2, 3, 4\n"),
        in_assembly().replace("*Element, type=CPE3", "*Element,\n type=CPE3,\nelset=plate"),
        re.sub(r"(?m)^(\d+), 0.0, (\S+)$", r"\1, , \2", in_assembly()).replace(", 0.0\n", "\n"),
    ],
    ids=["reference point", "picked edge", "long keyword", "zeros"],
)
@pytest.mark.filterwarnings("ignore:In the mesh")
def test_abaqus_as_people_write_it(folder, content):
    check(cr.read_mesh(put(folder / "job.inp", content)))


def test_abaqus_material_that_was_picked_with_the_mouse(folder):
    content = in_assembly("*Solid Section, elset=_PickedSet2, material=steel\n")
    content = content.replace("elset=hard", "elset=_PickedSet2, internal")
    data = cr.read_mesh(put(folder / "job.inp", content))
    names = "left", "right", "_PickedSet2"
    assert_is_the_square(data, *(data.physical_groups[name].tag for name in names))


def test_labels_of_vertices_alone_are_tags_of_points(folder):
    content = "MeshVersionFormatted 1\nDimension 2\nVertices\n4\n0 0 1\n1 0 1\n1 1 2\n0 1 0\n"
    data = cr.read_mesh(put(folder / "a.mesh", content + "Triangles\n2\n1 2 3 0\n1 3 4 0\nEnd\n"))
    tags, owned = data.ridge_tags, data.mesh.topology.index_map(0).size_local
    assert sorted(COMM.allreduce(tags.values[tags.indices < owned].tolist())) == [1, 1, 2]


def test_sets_of_everything_hide_no_others_and_keep_their_numbers(folder):
    content = TEXTS["abaqus.inp"].replace("*Node", "*Node, nset=Nall")
    content = content.replace("*Elset", "*Elset, elset=Eall, generate\n1, 8\n*Elset", 1)
    data = cr.read_mesh(put(folder / "job.inp", content))
    assert integral(1 * ufl.dx(data.mesh, subdomain_data=data.cell_tags)(1)) == pytest.approx(1)
    assert 1 not in data.cell_tags.values
    tags = {name: group.tag for name, group in data.physical_groups.items()}
    assert tags == {"right": 1, "Nall": 2, "left": 3, "Eall": 1, "soft": 2, "hard": 3}
    assert integral(1 * ufl.ds(data.mesh, subdomain_data=data.facet_tags)(3)) == pytest.approx(1)
    check(data)


@pytest.mark.parametrize(
    ("cards", "length"),
    [
        ("*Nset, nset=top\n7, 8, 9\n*Surface, type=NODE, name=wall\ntop, 1.\n", 1),
        ("*Surface, name=wall\nlater,\n*Elset, elset=later\nhard\n", 2),
        ("*Nset, nset=wall, elset=hard\n", 2),
        ("*Element, type=T2D2, elset=bar\n20, 7, 8\n*Surface, name=wall\nbar, SPOS\n", 0.5),
    ],
    ids=["nodes", "free sides", "nodes of elements", "line elements"],
)
def test_abaqus_surfaces_of_every_kind(folder, cards, length):
    msh = cr.read_mesh(put(folder / "job.inp", in_assembly(cards))).mesh
    problem = cr.PoissonProblem(cr.functionspace(msh, 1), 0, neumann=[(1, "wall")], reaction=1)
    assert integral(problem.solve() * ufl.dx) == pytest.approx(length)


def test_abaqus_set_that_builds_a_surface_takes_no_cells_from_a_material(folder):
    content = in_assembly("*Surface, name=cut\nRIM, S1\n")
    content = content.replace("*Elset", "*Elset, elset=rim\n5, 7\n*Elset", 1)
    check(cr.read_mesh(put(folder / "job.inp", content)))


def test_abaqus_names_what_it_leaves_out(folder):
    cards = "*Element, type=SPRINGA, elset=coil\n30, 1, 9\n*Surface, type=SEGMENTS, name=die\n"
    cards += "START, 0., 0.\n*Elset, elset=springs\ncoil\n*Surface, type=NODE, name=tip\nRP\n"
    with pytest.warns(UserWarning, match="In the mesh") as caught:
        check(cr.read_mesh(put(folder / "job.inp", in_assembly(cards))))
    notes = " ".join(str(warning.message) for warning in caught)
    assert all(f"'{word}'" in notes for word in ("SPRINGA", "die", "springs", "tip", "RP"))


def test_abaqus_includes_files_of_its_folder_only(folder):
    head, nodes, rest = re.split(r"(?s)\*Node\n(.*?)(?=\*)", TEXTS["abaqus.inp"])
    put(folder / "nodes.txt", nodes)
    put(folder / "parts" / "rest.inp", rest)
    content = f"{head}*Node, input=nodes.txt\n*INCLUDE, INPUT=parts/rest.inp\n"
    check(cr.read_mesh(put(folder / "job.inp", content)))
    with pytest.raises(ValueError, match="not in its folder"):
        cr.read_mesh(put(folder / "parts" / "job.inp", "*Node, input=../nodes.txt\n"))
    with pytest.raises(ValueError, match="or itself"):
        cr.read_mesh(put(folder / "loop.inp", "*Include, input=loop.inp\n"))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_with_empty_tags_and_with_tags_that_share_a_number(folder, encoding):
    msh = cr.read_mesh(write_tagged_square(folder), MPI.COMM_SELF).mesh
    if COMM.rank == 0:
        options = {"encoding": dolfinx.io.XDMFFile.Encoding[encoding]}
        with dolfinx.io.XDMFFile(msh.comm, folder / "a.xdmf", "w", **options) as file:
            file.write_mesh(msh)
            for name, place in {"nowhere": 7, "inlet": 0, "outlet": 1}.items():
                facets = dolfinx.mesh.locate_entities(msh, 1, lambda x, at=place: x[0] == at)
                tags = dolfinx.mesh.meshtags(msh, 1, facets, np.ones(len(facets), np.int32))
                tags.name = name
                file.write_meshtags(tags, msh.geometry)
    with pytest.warns(UserWarning, match="'inlet' and 'outlet' both use"):
        data = cr.read_mesh(folder / "a.xdmf")
    assert integral(1 * ufl.ds(data.mesh, subdomain_data=data.facet_tags)(1)) == pytest.approx(2)


def test_mesh_that_dolfinx_could_not_build_is_refused(folder, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 3_000)
    with pytest.raises(ValueError, match=r"building its 8 cells.*memory"):
        cr.read_mesh(put(folder / "a.msh", TEXTS["freefem.msh"]))
