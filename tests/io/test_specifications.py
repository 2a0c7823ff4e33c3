"""What the formats' own specifications allow, beyond what most programs write."""

import numpy as np
import pytest
import ufl
from helpers import COMM, cube_arrays, integral, with_midpoints
from mesh_files import put

import dolfinx_cr as cr

pytestmark = pytest.mark.filterwarnings("ignore:In the mesh")
NODES = "1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n4, 0, 0, 1\n5, 1, 1, 1\n"
PAIR = f"*Node\n{NODES}*Element, type=C3D4\n1, 1, 2, 3, 4\n2, 2, 3, 4, 5\n"
ROOT_3 = 3**0.5 / 2


def sizes(data):
    """Return the area or the volume of each named group."""
    measures = {3: ufl.dx(subdomain_data=data.cell_tags), 2: ufl.ds(subdomain_data=data.facet_tags)}
    return {
        name: integral(1 * measures[dimension](tag, domain=data.mesh))
        for name, (dimension, tag) in data.physical_groups.items()
    }


def centre(msh):
    x = ufl.SpatialCoordinate(msh)
    return [integral(part * ufl.dx) / integral(1 * ufl.dx(msh)) for part in x]


def assembled(part="", move="", assembly=""):
    instance = f"*Assembly, name=A\n*Instance, name=P-1, part=P\n{move}*End Instance\n"
    return f"*Part, name=P\n{PAIR}{part}*End Part\n{instance}{assembly}*End Assembly\n"


def test_abaqus_names_belong_to_their_part_or_assembly(folder):
    part = "*Elset, elset=Set-1\n1\n*Elset, elset=both\nSet-1, 2\n*Solid Section, elset=Set-1\n"
    assembly = "*Nset, nset=SET-1, instance=P-1\n2, 3, 5\n*Elset, elset=Set-1, instance=P-1\n2,\n"
    assembly += "*Surface, name=floor\nP-1.Set-1, S1\n*Surface, name=roof\nSet-1, S2\n"
    found = sizes(cr.read_mesh(put(folder / "a.inp", assembled(part, "", assembly))))
    expected = {"P-1.Set-1": 1 / 6, "both": 0.5, "SET-1": ROOT_3, "floor": 0.5, "roof": ROOT_3}
    assert found == pytest.approx(expected)


def test_abaqus_abbreviations_and_quotation_marks(folder):
    put(folder / "all, nodes.txt", NODES)
    content = '*NOD, INP="all, nodes.txt"\n*ELEM, TY=C3D4\n1, 1, 2, 3, 4\n2, 2, 3, 4, 5\n'
    content += '*EL SET, ELS="one, two", GEN\n1, 2, 1\n*ELSET, ELSET=again\n"one, two"\n'
    content += "*NSE, NS=base\n1, 2, 3\n*SURF, NAM=floor, TYP=NOD\nbase\n*Element Output\nS\n"
    found = sizes(cr.read_mesh(put(folder / "a.inp", content)))
    assert found == pytest.approx(dict.fromkeys(["one, two", "again", "base", "floor"], 0.5))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (assembled(move="5., , 1.\n"), (5, 0, 1)),
        (assembled(move="5., 0., 0.\n1., 0., 0., 1., 0., 2., 90.\n"), (1 - 5 / 6, 4, 0)),
        (f"*System\n5., 0., 1.\n{PAIR}*System\n", (5, 0, 1)),
        (f"*System\n5., 0., 0., 5., 2., 7.\n{PAIR}", (5 - 5 / 6, 0, 0)),
        (f"*System\n0., 0., 0., 2., 0., 0.\n1., 0., 3.\n{PAIR}", (0, -5 / 6, 0)),
    ],
    ids=["shifted", "turned", "origin", "axis", "plane"],
)
def test_abaqus_moves_its_nodes(folder, content, expected):
    # Where they stand, the two cells have their centre at 5/12 along each axis.
    found = centre(cr.read_mesh(put(folder / "a.inp", content)).mesh)
    assert found == pytest.approx(5 / 12 + np.array(expected))


def quadratic(points, cells, extra=""):
    """Return an Abaqus file for ten-node cells in Basix's order."""
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(points, 1))
    rows = np.c_[np.arange(len(cells)), cells[:, [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]]] + 1
    elements = "".join(", ".join(map(str, row)) + "\n" for row in rows)
    return f"*Node\n{nodes}*Element, type=C3D10\n{elements}{extra}"


def test_node_set_of_quadratic_cells_needs_the_middle_nodes(folder):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
    points, cells = with_midpoints(corners, np.array([[0, 1, 2, 3], [1, 2, 3, 4]]))
    chosen = np.flatnonzero((points[:, 1] == 0) | (points[:, 2] == 0)) + 1
    extra = f"*Nset, nset=walls\n{', '.join(map(str, chosen))}\n"
    data = cr.read_mesh(put(folder / "a.inp", quadratic(points, cells, extra)))
    assert sizes(data) == pytest.approx({"walls": 1})


def test_folded_cells_are_made_straighter(folder):
    points, cells = with_midpoints(*cube_arrays(2))
    inner = np.abs(points[cells[:, 4:]] - 0.5).max(axis=2).argmin()
    points[cells[:, 4:].ravel()[inner]] += 0.3
    with pytest.warns(UserWarning, match="fold over"):
        msh = cr.read_mesh(put(folder / "a.inp", quadratic(points, cells))).mesh
    assert integral(1 * ufl.dx(msh, degree=6)) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("shift", [0.05, 0.15, 0.2])
def test_fold_between_the_nodes_is_found(folder, shift):
    nodes = f"*Node\n1,0,0\n2,1,0\n3,0,1\n4,{shift},0\n5,.5,.5\n6,0,{shift}\n"
    with pytest.warns(UserWarning, match="fold over"):
        msh = cr.read_mesh(
            put(folder / "a.inp", nodes + "*Element,type=CPS 6\n1,1,2,3,4,5,6\n")
        ).mesh
    size, measure = ufl.JacobianDeterminant(msh), ufl.dx(msh, degree=30)
    assert integral(ufl.conditional(ufl.lt(ufl.real(size), 0), 1, 0) * measure) == 0


def test_sets_of_nodes_and_of_elements_that_only_share_a_name(folder):
    content = "*Node\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n*Element,type=CPS3\n1,1,2,3\n2,1,3,4\n"
    content += "*Elset,elset=x\n1\n*Nset,nset=x\n1,4\n"
    with pytest.warns(UserWarning, match="the node set 'x' is left out"):
        data = cr.read_mesh(put(folder / "a.inp", content))
    assert integral(
        1 * ufl.dx(1, domain=data.mesh, subdomain_data=data.cell_tags)
    ) == pytest.approx(1)


def test_copies_of_edge_nodes_are_merged_or_refused(folder):
    points, cells = with_midpoints(*cube_arrays(1))
    copies = points[cells[:, 4:].ravel()]
    cells[:, 4:] = len(points) + np.arange(len(copies)).reshape(-1, 6)
    msh = cr.read_mesh(put(folder / "a.inp", quadratic(np.r_[points, copies], cells))).mesh
    assert centre(msh) == pytest.approx([0.5] * 3)
    copies[:6] += 0.01
    with pytest.raises(ValueError, match="different nodes between them"):
        cr.read_mesh(put(folder / "b.inp", quadratic(np.r_[points, copies], cells)))


@pytest.mark.parametrize("suffix", ["mesh", "meshb"])
def test_medit_with_its_own_order_of_nodes(folder, suffix):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, -0.25]])
    order = [[2, 0, 0], [0, 2, 0], [0, 0, 2], [0, 1, 1], [1, 0, 1], [1, 1, 0]]
    if suffix == "mesh":
        vertices = "".join(f"{x} {y} 0\n" for x, y in points)
        content = f"MeshVersionFormatted 2\nDimension 2\nVertices\n6\n{vertices}"
        content += "TrianglesP2Ordering\n6\n" + " ".join(map(str, np.ravel(order)))
        content += "\nTrianglesP2\n1\n1 2 3 4 5 6 1\nEnd\n"
    else:
        vertices = b"".join(point.tobytes() + bytes(4) for point in points)
        content = np.int32([1, 2]).tobytes()
        for code, head, rest in [
            (3, [2], b""),
            (4, [6], vertices),
            (24, [1, 1, 2, 3, 4, 5, 6, 1], b""),
            (129, [6, *np.ravel(order)], b""),
            (54, [], b""),
        ]:
            body = np.int32(head).tobytes() + rest
            content += np.int32([code, len(content) + 8 + len(body)]).tobytes() + body
    msh = cr.read_mesh(put(folder / f"a.{suffix}", content)).mesh
    assert integral(1 * ufl.dx(msh)) == pytest.approx(1 / 2 + 1 / 6)


def test_exodus_side_set_on_a_skin_and_on_cells(folder):
    netcdf = pytest.importorskip("netCDF4")
    content = {"coord": np.eye(4, 3, -1).T, "connect1": [[1, 2, 3, 4]], "connect2": [[1, 3, 2]]}
    content |= {"eb_prop1": [1, 2], "ss_prop1": [7], "elem_ss1": [2, 1], "side_ss1": [1, 2]}
    if COMM.rank == 0:
        with netcdf.Dataset(folder / "a.exo", "w") as file:
            for key, values in content.items():
                axes = [
                    file.createDimension(f"{key}{i}", n) for i, n in enumerate(np.shape(values))
                ]
                file.createVariable(key, "f8" if key == "coord" else "i4", axes)[:] = values
            file["connect1"].elem_type, file["connect2"].elem_type = "TETRA4", "TRI3"
    data = cr.read_mesh(folder / "a.exo")
    area = integral(1 * ufl.ds(7, domain=data.mesh, subdomain_data=data.facet_tags))
    assert area == pytest.approx(0.5 + ROOT_3)


def test_legacy_vtk_with_unnamed_components_and_unmarked_cells(folder):
    content = "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
    content += "0 0 0 1 0 0 1 1 0 0 1 0\nMETADATA\nCOMPONENT_NAMES\n\ny\n\nINFORMATION 0\n\n"
    content += "CELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5 5\nCELL_DATA 2\n"
    content += f"SCALARS f double\nLOOKUP_TABLE default\n11 {2.0**64}\n"
    data = cr.read_mesh(put(folder / "a.vtk", content))
    assert set(COMM.allreduce(data.cell_tags.values.tolist())) == {11}
    assert integral(
        1 * ufl.dx(11, domain=data.mesh, subdomain_data=data.cell_tags)
    ) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("suffix", "words"),
    [("step", "gmsh -3"), ("unv", "gmsh FILE"), ("vtkhdf", "ParaView"), ("su2", "meshio")],
)
def test_other_formats_get_their_own_advice(folder, suffix, words):
    with pytest.raises(ValueError, match=words):
        cr.read_mesh(put(folder / f"a.{suffix}", "text"))
