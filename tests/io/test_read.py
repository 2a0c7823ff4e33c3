import codecs
import gzip
import re
import struct
import warnings

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import COMM, constant, curved_by, integral, require_gmsh, run_python
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import (
    GROUPS,
    LEFT_HALF,
    NODES,
    RIGHT_HALF,
    arrays,
    assert_is_the_square,
    gmsh_text,
    put,
    write_tagged_square,
    write_with_gmsh,
)

import dolfinx_cr as cr
from dolfinx_cr.io.contents import cleaned
from dolfinx_cr.io.readers.gmsh import parse_gmsh

TEXT = gmsh_text()
pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("ignore:In the mesh")]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plain.msh", TEXT),
        ("crlf.msh", TEXT.replace("\n", "\r\n")),
        ("cr.msh", TEXT.replace("\n", "\r")),
        ("bom.msh", codecs.BOM_UTF8 + TEXT.encode()),
        ("UPPER.MSH", TEXT.rstrip()),
        ("dossier é/网格 1.msh", TEXT),
        ("raised.msh", gmsh_text(z=lambda x, y: 2.5)),
        ("overlap.msh", gmsh_text([*GROUPS, (13, LEFT_HALF + RIGHT_HALF)])),
        ("partly.msh", gmsh_text([*GROUPS[:3], (0, LEFT_HALF), GROUPS[4]])),
        ("digits.msh", TEXT.replace("2.2 0 8", "2.200000 0 8")),
        ("huge numbers.msh", re.sub(r"\b90\b", "900000000000", TEXT)),
        ("comments.msh", f"$Comments\nmade by hand\n$EndComments\n{TEXT}"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_gmsh_files_as_people_have_them(folder, name, content):
    data = cr.read_mesh(put(folder / name, content))
    assert_is_the_square(data)
    assert data.physical_groups["côtés"] == (1, 3)


def test_text_that_is_not_in_utf_8(folder):
    data = cr.read_mesh(put(folder / "latin.msh", TEXT.encode("cp1252")))
    assert_is_the_square(data)
    assert data.physical_groups[r"c\xf4t\xe9s"] == (1, 3)
    for code in "utf-16", "utf-16-be":
        with pytest.raises(ValueError, match="Save it as UTF-8"):
            cr.read_mesh(put(folder / "wide.msh", TEXT.encode(code)))


# DOLFINx transfers no tags between meshes with ghost cells.
@pytest.mark.parametrize(
    "change", ["none", pytest.param("transferred", marks=pytest.mark.serial), "refined", "periodic"]
)
def test_measures_cover_groups_that_overlap(folder, change):
    groups = [*GROUPS, (13, LEFT_HALF + RIGHT_HALF), (14, RIGHT_HALF[:1])]
    data = cr.read_mesh(put(folder / "a.msh", gmsh_text(groups)))
    if change == "transferred":
        data.mesh.topology.create_entities(1)
        fine, *parents = mesh.refine(data.mesh, option=mesh.RefinementOption.parent_cell_and_facet)
        fine.topology.create_connectivity(1, 2)
        tags = [mesh.transfer_meshtag(own, fine, *parents) for own in data[1:3]]
        measures = (
            ufl.dx(13, domain=fine, subdomain_data=tags[0]),
            ufl.ds(3, domain=fine, subdomain_data=tags[1]),
        )
        assert [integral(1 * measure) for measure in measures] == pytest.approx([1, 2])
    elif change != "none":
        data = cr.graded_mesh(data, [(i / 2, j / 2) for i in range(3) for j in range(3)], 2)
    if change == "periodic":
        data = cr.periodic_mesh(data, [(0, 1)])
    dx = ufl.dx(data.mesh, subdomain_data=data.cell_tags)
    ds = ufl.ds(data.mesh, subdomain_data=data.facet_tags)
    sizes = [integral(1 * measure) for measure in (dx(12), dx(13), dx(14), ds(1), ds(3))]
    assert sizes == pytest.approx([0.5, 1, 0.125, 1, 2])
    V, x = cr.functionspace(data.mesh, 2), ufl.SpatialCoordinate(data.mesh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * (dx(13) + dx(12))
    uh = cr.LinearProblem(a, ufl.inner(2, v) * ds(3), bcs=[cr.dirichletbc(0, V, facets=1)]).solve()
    assert cr.errornorm(x + ufl.min_value(ufl.real(x), 0.5), uh) < 1e-11


def test_facets_by_name_and_number(folder):
    V = cr.functionspace(cr.read_mesh(write_tagged_square(folder)).mesh, 1)
    counts = [
        COMM.allreduce(cr.dirichletbc(0, V, facets=facets).dof_indices()[1])
        for facets in (1, "right", "côtés", 3, [1, 2], ("left", 2))
    ]
    assert counts == [2, 2, 4, 4, 4, 4]
    for unknown in ("top", 11, [1, 9]):
        with pytest.raises(ValueError, match=r"Known tags: 'left' \(1\), 'right' \(2\)"):
            cr.dirichletbc(0, V, facets=unknown)


@pytest.mark.parametrize(
    "options",
    [{"version": v, "binary": b, "groups": g} for v in (2.2, 4.1) for b in (0, 1) for g in (0, 1)]
    + [
        {"version": 4.0},
        {"version": 4.0, "SaveParametric": 1},
        {"SaveParametric": 1},
        {"partitions": 2},
        {"partitions": 2, "binary": 1},
        {"order": 3},
        {"partitions": 3, "PartitionCreateGhostCells": 1},
        {"version": 4.2, "partitions": 3, "PartitionCreateGhostCells": 1},
    ]
    + [
        {"version": 4.2, "embedded": 1, "binary": b, "partitions": n}
        for b in (0, 1)
        for n in (0, 2)
    ]
    + [{"order": order, "version": v} for order in (4, 5) for v in (2.2, 4.1)],
    ids=str,
)
def test_files_that_gmsh_writes(folder, options):
    require_gmsh()
    data = cr.read_mesh(write_with_gmsh(folder / "disc.msh", **({"order": 2} | options)))
    one = constant(data.mesh, 1)
    assert integral(one * ufl.dx) == pytest.approx(np.pi, rel=1e-4)
    if not options.get("groups", True):
        assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})
        return
    rim = ufl.ds(subdomain_data=data.facet_tags)(data.physical_groups["rim"].tag)
    assert integral(one * rim) == pytest.approx(2 * np.pi, rel=1e-4)
    V = cr.functionspace(data.mesh, 1)
    wall, whole = (cr.dirichletbc(0, V, facets=facets).facets for facets in ("wall", None))
    assert np.array_equal(wall, whole)


@pytest.mark.parametrize("encoding", ["HDF", "XML"])
def test_xdmf_from_meshio(folder, encoding):
    points, cells, edges = arrays()
    tags = {"gmsh:physical": [np.array([1, 1, 2, 2]), np.repeat([11, 12], 4)]}
    if COMM.rank == 0:
        content = meshio.Mesh(points, [("line", edges), ("triangle", cells)], cell_data=tags)
        meshio.xdmf.write(folder / "carré.XDMF", content, data_format=encoding)
        meshio.write(folder / "bare.xdmf", meshio.Mesh(points[:, :2], [("triangle", cells)]))
    assert_is_the_square(cr.read_mesh(folder / "carré.XDMF"), 1, 2)
    assert cr.read_mesh(folder / "bare.xdmf").mesh.topology.index_map(2).size_global == 8


def rewritten_by_dolfinx(data, path):
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(data.mesh)
        for tags in (data.cell_tags, data.facet_tags):
            file.write_meshtags(tags, data.mesh.geometry)
    return cr.read_mesh(path)


def test_xdmf_from_dolfinx(folder):
    data = cr.read_mesh(write_tagged_square(folder))
    assert_is_the_square(rewritten_by_dolfinx(data, folder / "square.xdmf"), 1, 2)


def test_curved_xdmf_from_dolfinx(folder):
    require_gmsh()
    data = cr.read_mesh(write_with_gmsh(folder / "disc.msh", order=2))
    msh = rewritten_by_dolfinx(data, folder / "disc.xdmf").mesh
    assert integral(constant(msh, 1) * ufl.dx) == pytest.approx(np.pi, rel=1e-4)


BINARY = b"$MeshFormat\n4.1 1 8\n\1\0\0\0\n$EndMeshFormat\n"
BINARY += b"$Nodes\n%b\n$EndNodes\n$Elements\n$EndElements"
XDMF = """<Xdmf><Domain><Grid><Geometry GeometryType="XY">
<DataItem Dimensions="{} 2">0 0 1 0 1 1 0 1</DataItem></Geometry>
<Topology TopologyType="{}"><DataItem Dimensions="1 3" DataType="Int">0 1 2</DataItem></Topology>
</Grid></Domain></Xdmf>"""


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", TEXT[: len(TEXT) // 2], "truncated"),
        ("a.msh", TEXT[: TEXT.index("$Elements")], "truncated"),
        ("a.msh", TEXT.replace("$Nodes\n10", "$Nodes\n999999999999"), "claims more nodes"),
        ("a.msh", TEXT.replace("$Elements\n16", "$Elements\n99999999"), "claims more elements"),
        ("a.msh", TEXT.replace("$Elements\n16", "$Elements\n15"), "more than its header"),
        (
            "a.msh",
            BINARY % struct.pack("<4Q3iQ", 1, 2**40, 1, 2, 2, 1, 0, 2**40),
            "claims more nodes",
        ),
        ("a.msh", TEXT.replace("0.5", "0,5"), "not a number"),
        ("a.msh", TEXT.replace("2.2 0 8", "3 0 8"), "version"),
        ("a.msh", gmsh_text([(1, [*LEFT_HALF, (20, 30, 60, 50)])]), "quadrilaterals"),
        ("a.msh", gmsh_text([(1, [(10, 20, 40, 5)])], kinds={4: 4}), "zero volume"),
        ("a.msh", gmsh_text([(1, [*LEFT_HALF, (10, 20, 30)])]), "zero area"),
        ("a.msh", gmsh_text([(1, [*LEFT_HALF, (10, 50, 30)])]), "more than two"),
        ("a.msh", gmsh_text([(1, [(10, 20, 41)])]), "node that the file lacks"),
        ("a.msh", gmsh_text(nodes=NODES | {10: (np.nan, 0)}), "not finite"),
        ("a.msh", gmsh_text(GROUPS[:2]), "no triangles"),
        ("a.msh", "3 1 3\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n", "FreeFEM"),
        ("a.msh", '(0 "grid")\n(2 2)\n', "Fluent"),
        ("a.msh", gzip.compress(TEXT.encode(), mtime=0), "compressed"),
        ("a.msh", "$NOD\n0\n$ENDNOD\n", "version is 1"),
        ("a.msh", TEXT.replace("Nodes", "ParametricNodes"), "parametric"),
        (
            "a.msh",
            gmsh_text([(1, [(10, 20, 50, 40), range(10, 90, 10)])], kinds={4: 3, 8: 5}),
            "3D",
        ),
        ("a.msh", gmsh_text([(2**31, LEFT_HALF)]), "32 bits"),
        ("a.msh", gmsh_text([(1.5, LEFT_HALF)]), "fraction"),
        ("a.xdmf", XDMF.format(4, "Polyline"), "only facets"),
        ("a.xdmf", XDMF.format(4, "Polygon"), "polygon.*need triangles"),
        ("a.xdmf", XDMF.format('4" Reference="XML" a="', "Triangle"), "reference"),
        ("a.stl", TEXT, "suffix"),
        ("a.xdmf", XDMF[:100], "truncated"),
        ("a.xdmf", XDMF.format(10**12, "Triangle"), "claims"),
        ("a.xdmf", XDMF.format(4, "Quadrilateral"), "quadrilaterals"),
        ("a.xdmf", XDMF.format(4, "Hexahedron"), "3D"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_bad_files(folder, name, content, words):
    with pytest.raises(ValueError, match=f"Cannot read the mesh .*{name}: .*{words}"):
        cr.read_mesh(put(folder / name, content))


def test_missing_files(folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        cr.read_mesh(folder / "absent.msh")
    text = XDMF.replace('2">0 0 1 0 1 1 0 1', '2" Format="HDF">absent.h5:/x').format(4, "Triangle")
    with pytest.raises(FileNotFoundError, match=r"absent\.h5"):
        cr.read_mesh(put(folder / "a.xdmf", text))


def test_scripts_are_never_run(folder):
    script = f'Printf("run") > "{folder}/trace";\n'
    put(folder / "square.msh.opt", script)
    assert_is_the_square(cr.read_mesh(write_tagged_square(folder)))
    for name in ("script.msh", "script.geo"):
        with pytest.raises(ValueError, match="gmsh -2"):
            cr.read_mesh(put(folder / name, script))
    assert not (folder / "trace").exists()


@pytest.mark.serial
@given(st.integers(1, len(TEXT) - 5))
def test_every_truncation_is_an_error(length):
    with pytest.raises(ValueError, match=r"truncated|not a Gmsh mesh"):
        cleaned(parse_gmsh(TEXT[:length].encode()))


@pytest.mark.parametrize("encoding", ["ASCII", "HDF5"])
def test_all_tag_grids_of_dolfinx_are_read(folder, encoding):
    write_tagged_square(folder)
    kind = dolfinx.io.XDMFFile.Encoding[encoding]
    comm = COMM if encoding == "HDF5" else MPI.COMM_SELF  # DOLFINx writes text on one rank only.
    if encoding == "HDF5" or COMM.rank == 0:
        msh = cr.read_mesh(folder / "square.msh", comm).mesh
        with dolfinx.io.XDMFFile(comm, folder / "a.xdmf", "w", encoding=kind) as file:
            file.write_mesh(msh)
            for dim, tag, marker in [
                (1, 1, lambda x: x[0] == 0),
                (1, 2, lambda x: x[0] == 1),
                (2, 11, lambda x: x[0] < 0.6),
                (2, 12, lambda x: x[0] > 0.4),
            ]:
                tags = mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, marker), tag)
                tags.name = f"tag{tag}"
                file.write_meshtags(tags, msh.geometry)
    COMM.barrier()
    with warnings.catch_warnings(action="error"):
        data = cr.read_mesh(folder / "a.xdmf")
    assert_is_the_square(data, 1, 2)


def test_xdmf_with_a_reference(folder):
    points = '<DataItem Name="x" Dimensions="4 2">0 0 2 0 1 1 0 1</DataItem>'
    link = '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>'
    text = re.sub("<DataItem.*?</DataItem>", link, XDMF.format(4, "Triangle"), count=1)
    msh = cr.read_mesh(put(folder / "a.xdmf", text.replace("<Grid>", points + "<Grid>"))).mesh
    assert integral(constant(msh, 1) * ufl.dx) == pytest.approx(1)


def with_attributes(*values):
    item = '<Attribute Name="{}" Center="Cell"><DataItem Dimensions="1">{}</DataItem></Attribute>'
    items = "".join(item.format(*value) for value in values)
    return XDMF.format(4, "Triangle").replace("</Grid>", items + "</Grid>")


HALVES = GROUPS[3:]
OTHER_GRID = re.search(
    "<Grid>.*</Grid>", XDMF.format(4, "Triangle").replace("1 1 0", "2 2 0"), re.S
)[0]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.msh", TEXT, r"facets have several tags.*\[3\]"),
        ("a.msh", gmsh_text([*HALVES, (13, LEFT_HALF)]), r"cells have several tags.*\[13\]"),
        ("a.msh", gmsh_text([*HALVES, (7, [(10, 90), (10, 5)])]), r"2 tagged facets.*\[7\]"),
        ("a.msh", gmsh_text([*HALVES, (8, [(5,)])], kinds={1: 15, 3: 2}), r"tagged points.*\[8\]"),
        ("a.msh", gmsh_text([(0, LEFT_HALF)]), "'soft' has no elements"),
        ("a.msh", TEXT.replace('"hard"', '"left"'), "'left' stands for tag 1"),
        ("a.xdmf", with_attributes(("rock", 1), ("zone", 2)), r"'rock'.*\['zone'\]"),
        ("a.xdmf", with_attributes(("name_to_read", 1.5)), "not one integer"),
        (
            "a.xdmf",
            with_attributes().replace("</Domain>", OTHER_GRID + "</Domain>"),
            "other meshes",
        ),
    ],
    ids=lambda value: "",
)
def test_no_tag_is_lost_without_a_warning(folder, name, content, words):
    with warnings.catch_warnings(record=True, action="always") as seen:
        cr.read_mesh(put(folder / name, content))
    assert any(re.search(words, str(warning.message)) for warning in seen)


def test_point_tags_follow_a_refinement(folder):
    text = gmsh_text([*HALVES, (8, [(50,), (90,)])], kinds={1: 15, 3: 2})
    data = cr.graded_mesh(cr.read_mesh(put(folder / "a.msh", text)), [(0.5, 0.5)], 2)
    nodes = mesh.entities_to_geometry(data.mesh, 0, data.ridge_tags.find(8))[:, 0]
    points = np.concatenate(COMM.allgather(data.mesh.geometry.x[nodes, :2]))
    assert np.unique(points, axis=0).tolist() == [[0.5, 0.5], [1, 1]]


@pytest.mark.parametrize("variant", ["equispaced", "gll_warped"])
def test_cubic_xdmf_from_dolfinx_keeps_its_shape(folder, variant):
    msh = curved_by(3, variant)
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(msh)
    meshes = msh, cr.read_mesh(folder / "a.xdmf").mesh
    first, second = (integral(ufl.SpatialCoordinate(m)[0] ** 3 * ufl.dx) for m in meshes)
    assert second == pytest.approx(first, rel=1e-13)


@pytest.mark.serial
@pytest.mark.script
def test_files_past_the_limits_are_refused_under_a_memory_cap(folder):
    script = """
import resource, sys, h5py, dolfinx_cr as cr
from dolfinx_cr.io import limits
uh = cr.interpolate(1.0, cr.functionspace(cr.lshape_mesh(), 4))
for size in (2**31, 2**36):
    with open(f"{size}.msh", "w") as file:
        file.truncate(size)
    cr.save(f"{size}.h5", uh)
    with h5py.File(f"{size}.h5", "a") as file:
        del file["coefficients"]
        file.create_dataset("coefficients", (size // 120, 15, 1), "f8", chunks=(1024, 15, 1))
    with open(f"{size}.xdmf", "w") as file:
        file.write(sys.argv[1].replace("NAME", f"{size}.h5"))
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
for size in (2**31, 2**36):
    for read, suffix in ((cr.read_mesh, "msh"), (cr.read_mesh, "xdmf"), (cr.load, "h5")):
        try:
            read(f"{size}.{suffix}")
        except ValueError as error:
            print(error)
"""
    text = XDMF.replace('2">0 0 1 0 1 1 0 1', '2" Format="HDF">NAME:/coefficients')
    output = run_python("-c", script, text.format(4, "Triangle"), cwd=folder)
    assert (output.count("memory left"), output.count("limit of 32 GiB")) == (3, 3)


@pytest.mark.parametrize(("version", "ghosts"), [(4.1, 0), (4.1, 1), (4.2, 0), (4.2, 1)])
def test_file_with_one_of_several_partitions_is_refused(folder, version, ghosts):
    require_gmsh()
    options = {"PartitionSplitMeshFiles": 1, "PartitionCreateGhostCells": ghosts}
    write_with_gmsh(folder / "disc.msh", version, partitions=2, **options)
    with pytest.raises(ValueError, match=r"only one (of 2 partitions|partition)"):
        cr.read_mesh(folder / "disc_1.msh")
