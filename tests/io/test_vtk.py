"""VTK files as VTK itself, DOLFINx and Gmsh write them."""

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, integral, require_gmsh, square
from mesh_files import arrays, assert_is_the_square, write_with_gmsh

import dolfinx_cr as cr

pyvista, vtk = pytest.importorskip("pyvista"), pytest.importorskip("vtk")
POINTS, CELLS, EDGES = arrays()
TAGS = np.array([1, 1, 2, 2, *[11] * 4, *[12] * 4], dtype=np.int32)


def with_results(dataset):
    """Add the tags, and arrays of each kind that a reader has to pass over."""
    dataset.cell_data["tag"] = TAGS
    dataset.cell_data["labels of cells"] = ["steel", "", "a b", "x" * 100] * 3
    dataset.point_data["velocity"] = POINTS * np.nan
    dataset.point_data["2nd"] = np.linspace(0, 1, 9, dtype=np.float32)
    dataset.point_data.active_texture_coordinates = POINTS[:, :2]
    dataset.field_data["note"], dataset.field_data["empty"] = ["a note"], np.zeros(0)
    dataset.GetPoints().GetData().GetRange(-1)  # VTK then writes metadata too.
    return dataset


def grid():
    return with_results(pyvista.UnstructuredGrid({3: EDGES, 5: CELLS}, POINTS))


def polygons():
    lines, faces = (np.insert(table, 0, table.shape[1], axis=1) for table in (EDGES, CELLS))
    return with_results(pyvista.PolyData(POINTS, faces=faces, lines=lines))


def written(path, writer, dataset, **settings):
    if COMM.rank == 0:
        writer.SetFileName(str(path))
        writer.SetInputData(dataset)
        for name, value in settings.items():
            getattr(writer, f"Set{name}")(value)
        writer.Write()
    COMM.barrier()
    return path


@pytest.mark.parametrize("make", [grid, polygons])
@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("kind", [vtk.VTK_ASCII, vtk.VTK_BINARY])
def test_legacy_files(folder, make, version, kind):
    writer = vtk.vtkUnstructuredGridWriter() if make is grid else vtk.vtkPolyDataWriter()
    path = written(folder / "a.vtk", writer, make(), FileVersion=version, FileType=kind)
    assert_is_the_square(cr.read_mesh(path), 1, 2)


@pytest.mark.parametrize("make", [grid, polygons])
@pytest.mark.parametrize(
    "settings",
    [
        {"DataMode": 0},
        {"DataMode": 1, "CompressorType": 0},
        {"DataMode": 1, "CompressorType": 1, "BlockSize": 16, "HeaderType": 64},
        {"DataMode": 2, "CompressorType": 0, "EncodeAppendedData": 0, "ByteOrder": 0},
        {"DataMode": 2, "CompressorType": 1, "EncodeAppendedData": 0},
        {"DataMode": 2, "CompressorType": 3, "EncodeAppendedData": 1},
    ],
    ids=["text", "base64", "small blocks", "raw big-endian", "raw zlib", "appended lzma"],
)
def test_xml_files(folder, make, settings):
    writer = vtk.vtkXMLUnstructuredGridWriter() if make is grid else vtk.vtkXMLPolyDataWriter()
    path = written(folder / f"a.{writer.GetDefaultFileExtension()}", writer, make(), **settings)
    assert_is_the_square(cr.read_mesh(path), 1, 2)


def test_pieces_of_one_file_are_joined(folder):
    if COMM.rank == 0:
        cutter, writer = vtk.vtkExtractUnstructuredGridPiece(), vtk.vtkXMLUnstructuredGridWriter()
        cutter.SetInputData(grid())
        writer.SetInputConnection(cutter.GetOutputPort())
        writer.SetFileName(str(folder / "a.vtu"))
        writer.SetNumberOfPieces(3)
        writer.Write()
        assert (folder / "a.vtu").read_bytes().count(b"<Piece") == 3
    assert_is_the_square(cr.read_mesh(folder / "a.vtu"), 1, 2)


def test_strips_and_labels_of_points(folder):
    strips = pyvista.PolyData(POINTS, strips=[6, 0, 3, 1, 4, 2, 5, 6, 3, 6, 4, 7, 5, 8])
    strips.cell_data["tag"], strips.point_data["group"] = [4, 5], np.arange(9) // 3
    with pytest.warns(UserWarning, match="'group'.* on the points stay unread"):
        data = cr.read_mesh(written(folder / "a.vtk", vtk.vtkPolyDataWriter(), strips))
    height = ufl.SpatialCoordinate(data.mesh)[1]
    assert integral(height * ufl.dx(subdomain_data=data.cell_tags)(5)) == pytest.approx(3 / 8)


def test_files_of_dolfinx_from_any_number_of_ranks(folder):
    with dolfinx.io.VTKFile(COMM, folder / "a.pvd", "w") as file:
        file.write_mesh(square(4))
    COMM.barrier()
    msh = cr.read_mesh(folder / "a000000.pvtu").mesh
    assert msh.topology.index_map(2).size_global == 32
    assert integral(1 * ufl.ds(msh)) == pytest.approx(4)
    if COMM.size > 1:
        with pytest.warns(UserWarning, match="one rank's part"):
            cr.read_mesh(folder / "a_p0_000000.vtu")


@pytest.mark.filterwarnings("ignore:In the mesh")
@pytest.mark.parametrize("binary", [False, True])
def test_files_of_gmsh(folder, binary):
    require_gmsh()
    data = cr.read_mesh(write_with_gmsh(folder / "a.vtk", binary=binary, order=2))
    rim = ufl.ds(data.mesh, subdomain_data=data.facet_tags)(4)
    assert integral(1 * rim) == pytest.approx(2 * np.pi, rel=1e-3)
