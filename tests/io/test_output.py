"""Written files are read back with VTK, meshio and ADIOS2, none of which wrote them."""

import importlib.util
import pickle
import subprocess
import sys
from xml.etree import ElementTree

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, random_degrees, real_only, square
from mesh_files import put

import dolfinx_cr as cr
from dolfinx_cr.io import formats

DG = basix.ufl.element("DG", "triangle", 1)
# In its own process, because the ADIOS2 wheel and DOLFINx each bring that library.
READ_VTX = """
import pickle, sys, adios2
with adios2.Stream(sys.argv[1], "r") as file:
    steps = []
    for _ in file.steps():
        blocks = range(int(sys.argv[2]))
        names = ["geometry", "connectivity", *sys.argv[3:]]
        arrays = [{n: file.read(n, block_id=b) for n in names} for b in blocks]
        steps.append((file.read("step"), arrays))
pickle.dump(steps, sys.stdout.buffer)
"""


def quartic(x):
    return x[0] ** 4 - x[0] * x[1] ** 2


def swirl(x):
    return np.array([x[1] ** 2, -x[0] * x[1]])


@pytest.fixture
def fields():
    """A scalar of variable degree, a vector, and a function that jumps everywhere."""
    msh = square(3)
    scalar = cr.interpolate(quartic, cr.functionspace(msh, random_degrees(msh, 4, 5)))
    vector = cr.interpolate(swirl, cr.functionspace(msh, 3, shape=(2,)))
    steps = fem.Function(fem.functionspace(msh, ("DG", 0)))
    steps.interpolate(lambda x: x[0])
    scalar.name, vector.name, steps.name = "température", "flow", "steps"
    return scalar, vector, steps


def assert_values(points, arrays, scale=1):
    np.testing.assert_allclose(arrays["température"].ravel(), scale * quartic(points.T), atol=1e-12)
    np.testing.assert_allclose(arrays["flow"][:, :2], swirl(points.T).T, atol=1e-12)


def assert_vtk_interpolates(points, cells, values):
    """VTK's own Lagrange triangle must give the quartic between the nodes."""
    model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    cell = model.vtkLagrangeTriangle()
    cell.GetPointIds().SetNumberOfIds(cells.shape[1])
    cell.GetPoints().SetNumberOfPoints(cells.shape[1])
    cell.Initialize()
    weights = [0.0] * cells.shape[1]
    cell.InterpolateFunctions([0.13, 0.29, 0], weights)
    inside = np.array([0.58, 0.13, 0.29]) @ points[cells[:, :3]]
    np.testing.assert_allclose(values.ravel()[cells] @ weights, quartic(inside.T), atol=1e-11)


@real_only
def test_vtu_keeps_the_degree_and_the_jumps(folder, fields):
    cr.write(folder / "new" / "résultat.vtu", *fields)
    result = meshio.read(folder / "new" / "résultat.vtu")
    cells = result.cells[0].data
    assert cells.shape == (18, 21)
    assert_values(result.points, result.point_data)
    centres = result.points[cells[:, :3], 0].mean(axis=1, keepdims=True)
    np.testing.assert_allclose(result.point_data["steps"][cells] - centres, 0, atol=1e-14)
    assert_vtk_interpolates(result.points, cells, result.point_data["température"])
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / "new" / "résultat.vtu"))
    reader.Update()
    assert reader.GetOutput().GetPointData().GetArray("température").GetRange() == pytest.approx(
        (quartic(result.points.T).min(), 1)
    )


@real_only
def test_xdmf_by_subdivision(folder, fields):
    kept = put(folder / "result.h5", "whole")
    cr.write(folder / "result.xdmf", *fields)
    assert kept.read_text() == "whole"
    result = meshio.read(folder / "result.xdmf")
    assert_values(result.points, result.point_data)
    corners = result.points[result.cells[0].data]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] / 2
    assert (len(areas), np.abs(areas).sum()) == (18 * 25, pytest.approx(1))


def read_vtx(path, names=("température", "flow")):
    if not importlib.util.find_spec("adios2"):
        pytest.skip("needs the Python package adios2")
    command = [sys.executable, "-c", READ_VTX, str(path), str(COMM.size), *names]
    return pickle.loads(subprocess.run(command, capture_output=True, check=True).stdout)


@real_only
@pytest.mark.parametrize("suffix", [".bp", ".pvd", ".xdmf"])
def test_time_series(folder, fields, suffix):
    path = folder / f"series{suffix}"
    cr.write(path, *fields)  # The series replaces this file.
    with cr.TimeSeries(path, *fields) as series:
        series.write(0.5)
        fields[0].x.array[:] *= 2
        series.write(1)
    assert not list(folder.glob("*incomplete*"))
    if COMM.rank > 0:
        return
    steps = []
    if suffix == ".bp":
        for time, blocks in read_vtx(path):
            steps += [(float(time), block["geometry"], block) for block in blocks]
        block = read_vtx(path)[0][1][0]
        assert_vtk_interpolates(
            block["geometry"], block["connectivity"][:, 1:], block["température"]
        )
    elif suffix == ".pvd":
        for entry in ElementTree.parse(path).iter("DataSet"):
            result = meshio.read(folder / entry.get("file"))
            steps.append((float(entry.get("timestep")), result.points, result.point_data))
    else:
        with meshio.xdmf.TimeSeriesReader(path) as reader:
            points, _ = reader.read_points_cells()
            steps = [(t, points, data) for t, data, _ in map(reader.read_data, range(2))]
    assert {time for time, _, _ in steps} == {0.5, 1}
    for time, points, arrays in steps:
        assert_values(points, arrays, 2 * time)


def test_failed_write_leaves_the_old_file(folder, fields, monkeypatch):
    def run_out_of_space(path):
        path.write_text("half")
        raise OSError("No space left on device")

    for name in ("old.vtu", "old.xdmf", "old.pvd"):
        put(folder / name, "whole")
    monkeypatch.setattr(ElementTree.ElementTree, "write", lambda _, to, **__: run_out_of_space(to))
    monkeypatch.setattr(formats._Index, "add", lambda index, _: run_out_of_space(index._path))
    for name in ("old.vtu", "old.xdmf", "old.pvd"):
        with pytest.raises(OSError, match="No space"):
            cr.write(folder / name, *fields)
    COMM.barrier()
    assert [path.read_text() for path in folder.iterdir()] == ["whole"] * 3


def test_exception_in_a_time_loop_keeps_the_old_file_and_the_steps(folder, fields):
    path = put(folder / "old.pvd", "whole")
    with pytest.raises(ArithmeticError), cr.TimeSeries(path, *fields) as series:
        series.write(0)
        raise ArithmeticError
    assert path.read_text() == "whole"
    assert len(list(folder.glob("old.pvd.incomplete-*/*.vtu"))) == 1


def test_bad_output(folder, fields):
    with pytest.raises(ValueError, match="suffix"):
        cr.write(folder / "a.txt", *fields)
    with pytest.raises(TypeError, match="Functions"):
        cr.write(folder / "a.vtu")
    with pytest.raises(ValueError, match="share a mesh"):
        cr.write(folder / "a.vtu", fields[0], fem.Function(cr.functionspace(square(2), 1)))
    kept = put(folder / "work.bp" / "thesis.tex", "whole")
    with pytest.raises(IsADirectoryError):
        cr.write(kept.parent, *fields)
    with pytest.raises(OSError, match="thesis"):
        cr.write(kept / "a.vtu", *fields)
    assert kept.read_text() == "whole"


def first_value(path, name):
    """Return an array's value at the first point, as an independent reader finds it."""
    if path.suffix.lower() == ".bp":
        return read_vtx(path, [name])[0][1][0][name][0]
    if path.suffix == ".xdmf":
        return meshio.read(path).point_data[name][0]
    if path.suffix == ".pvd":
        path = path.with_name(next(ElementTree.parse(path).iter("DataSet")).get("file"))
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput().GetPointData().GetArray(name).GetTuple(0)


formats_of_paraview = pytest.mark.parametrize("suffix", [".bp", ".vtu", ".pvd", ".xdmf"])


@real_only
@formats_of_paraview
def test_tensors_come_out_the_same_in_every_format(folder, suffix):
    msh, functions, expected = square(3), [], []
    for index, (scalar, value, symmetry, padded) in enumerate(
        [
            (cr.element(3), [[1, 2], [3, 4]], None, [1, 2, 0, 3, 4, 0, 0, 0, 0]),
            (cr.element(3), [[1, 2], [2, 4]], True, [1, 2, 0, 2, 4, 0, 0, 0, 0]),
            (DG, [[1, 2, 3], [2, 4, 5], [3, 5, 6]], True, [1, 2, 3, 2, 4, 5, 3, 5, 6]),
            (DG, [[1, 2, 3], [4, 5, 6]], None, [1, 2, 3, 4, 5, 6, 0, 0, 0]),
            (DG, [1, 2, 3, 4], None, [1, 2, 3, 4]),
            (DG, [[1, 2]], None, [1, 2, 0]),
            (DG, [7], None, [7]),
        ]
    ):
        element = basix.ufl.blocked_element(scalar, np.shape(value), symmetry)
        functions.append(fem.Function(fem.functionspace(msh, element), name=f"t{index}"))
        functions[-1].interpolate(lambda x, value=value: np.outer(value, np.ones(x.shape[1])))
        expected.append(padded)
    cr.write(folder / f"t{suffix}", *functions)
    for function, padded in zip(functions, expected * (COMM.rank == 0), strict=False):
        assert np.ravel(first_value(folder / f"t{suffix}", function.name)) == pytest.approx(padded)


@real_only
@formats_of_paraview
def test_any_name_gives_a_readable_file_or_an_error(folder, suffix):
    V = cr.functionspace(square(2), 1)
    names = ['a "b" <c> & d', "du/dx", " σ ", "Points", "offsets", "geometry_"]
    functions = [cr.interpolate(index, V) for index in range(len(names))]
    for function, name in zip(functions, names, strict=True):
        function.name = name
    for stem in ("R&D 100% <é>", "n" * 230):
        cr.write(folder / f"{stem}{suffix}", *functions)
        for index, name in enumerate(names * (COMM.rank == 0)):
            assert np.ravel(first_value(folder / f"{stem}{suffix}", name)) == pytest.approx([index])
    kept = put(folder / f"kept{suffix}", "whole")
    for functions[0].name in ["", "a\nb", "vtkGhostType"] + ["geometry", "step"] * (
        suffix == ".bp"
    ):
        with pytest.raises(ValueError, match="name"):
            cr.write(kept, functions[0])
    for stem in ["a\tb", "\udcff"] + ["12:30", " a"] * (suffix == ".xdmf"):
        with pytest.raises(ValueError, match=r"[Rr]ename"):
            cr.write(folder / f"{stem}{suffix}", functions[1])
    assert kept.read_text() == "whole"


@real_only
@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_series_follows_the_mesh_and_is_whole_after_each_step(folder, suffix):
    pyvista = pytest.importorskip("pyvista")
    uh = cr.interpolate(1, cr.functionspace(cr.lshape_mesh(), 2))
    with cr.TimeSeries(folder / f"run.{suffix}", uh) as series:
        for step in range(3):
            uh.function_space.mesh.geometry.x[:] *= 1 + (step == 1)
            series.write(step)
            (index,) = folder.glob(f"*.incomplete-*/run.{suffix}")
            steps = ElementTree.parse(index).iter({"pvd": "DataSet", "xdmf": "Time"}[suffix])
            assert len(list(steps)) == step + 1
    reader = pyvista.get_reader(folder / f"run.{suffix}")
    for step, reach in enumerate([1, 2, 2]):
        reader.set_active_time_value(step)
        assert reader.read().bounds[1] == pytest.approx(reach)
