"""Written files are read back with VTK, meshio and ADIOS2, none of which wrote them."""

import importlib.util
import pickle
import subprocess
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, ROOT, curved, make_mesh, random_degrees, real_only, square, square_arrays
from mesh_files import put

import dolfinx_cr as cr
from dolfinx_cr.io import formats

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


def read_vtx(path):
    if not importlib.util.find_spec("adios2"):
        pytest.skip("needs the Python package adios2")
    command = [sys.executable, "-c", READ_VTX, str(path), str(COMM.size), "température", "flow"]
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
    def run_out_of_space(root, path):
        path.write_text("half")
        raise OSError("No space left on device")

    for name in ("old.vtu", "old.xdmf", "old.pvd"):
        put(folder / name, "whole")
    monkeypatch.setattr(formats, "_save", run_out_of_space)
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


def test_pictures(folder, fields):
    scalar, vector, steps = fields
    items = [scalar, vector, steps, scalar.function_space, curved(2)]
    figures = [cr.plot(item, folder / f"{i}.png", show_mesh=True) for i, item in enumerate(items)]
    assert all((folder / f"{i}.png").read_bytes().startswith(b"\x89PNG") for i in range(5))
    if COMM.rank > 0:
        assert figures == [None] * 5
        return
    drawn = [figure.axes[0].collections for figure in figures]
    assert drawn[0][0].get_array().max() == pytest.approx(1)
    assert drawn[1][0].get_array().max() == pytest.approx(2**0.5)
    assert np.ptp(drawn[2][0].get_array().reshape(18, -1), axis=1).max() == 0  # Jumps stay sharp.
    assert set(drawn[3][0].get_array()) == {4, 5}
    assert len(drawn[4][0].get_paths()) == 8


SPACES = {
    "variable": lambda msh: cr.functionspace(msh, random_degrees(msh, 1, 5), shape=(2,)),
    "modal": lambda msh: cr.functionspace(msh, 4),
    "moment": lambda msh: fem.functionspace(msh, cr.element(4, bubble_degree=1, basis="moment")),
    "standard": lambda msh: cr.standard_functionspace(msh, 4),
    "Lagrange": lambda msh: fem.functionspace(msh, ("Lagrange", 4)),
    "DG": lambda msh: fem.functionspace(msh, basix.ufl.element("DG", "triangle", 0)),
}


def wave(V):
    def values(x):
        return np.sin(5 * x[0] + 3 * x[1])

    if V.ufl_element().family_name == "P":
        uh = fem.Function(V)
        uh.interpolate(values)
        return uh
    return cr.interpolate(values, V)


@pytest.mark.parametrize("kind", SPACES)
def test_saved_function_loads_on_another_number_of_ranks(folder, kind):
    uh = wave(SPACES[kind](square(3)))
    cr.save(folder / "u.h5", uh)
    alone = make_mesh(*square_arrays(3), MPI.COMM_SELF)
    assert cr.errornorm(wave(SPACES[kind](alone)), cr.load(folder / "u.h5", alone)) < 1e-13
    rebuilt = cr.load(folder / "u.h5")
    assert cr.errornorm(1, rebuilt) == pytest.approx(cr.errornorm(1, uh), rel=1e-12)


def test_saved_function_on_curved_and_on_refined_meshes(folder):
    for msh in (curved(3), cr.graded_mesh(square(2), [(0, 0)], 3)):
        uh = wave(cr.functionspace(msh, 4))
        cr.save(folder / "u.h5", uh)
        assert cr.errornorm(uh, cr.load(folder / "u.h5", msh)) < 1e-14
        loaded = cr.load(folder / "u.h5", comm=MPI.COMM_SELF)
        assert cr.errornorm(quartic, loaded) == pytest.approx(cr.errornorm(quartic, uh), rel=1e-12)


def test_file_of_format_1_still_loads():
    uh = cr.load(ROOT / "tests" / "format_1.h5")
    assert cr.errornorm(lambda x: (quartic(x), x[0] * x[1] ** 3), uh, "DG") < 1e-11
    assert set(np.concatenate(COMM.allgather(cr.cell_degrees(uh.function_space)))) == {4, 5}


def test_bad_saved_files(folder):
    path = folder / "u.h5"
    cr.save(path, wave(cr.functionspace(square(3), 2)))
    for other in (square(3, seed=1), square(2)):
        with pytest.raises(ValueError, match="mesh differs"):
            cr.load(path, other)
    with pytest.raises(ValueError, match="damaged"):
        cr.load(put(folder / "cut.h5", path.read_bytes()[:3000]))
    if COMM.rank == 0:
        with h5py.File(path, "a") as file:
            file.attrs["version"] = 99
    COMM.barrier()
    with pytest.raises(ValueError, match="Upgrade"):
        cr.load(path)
