from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, ROOT, curved, curved_by, make_mesh, random_degrees, square, square_arrays
from mesh_files import put

import dolfinx_cr as cr

pytestmark = pytest.mark.core


def quartic(x):
    return x[0] ** 4 - x[0] * x[1] ** 2


SPACES = {
    "variable": lambda msh: cr.functionspace(msh, random_degrees(msh, 1, 5), shape=(2,)),
    "modal": lambda msh: cr.functionspace(msh, 4),
    "moment": lambda msh: fem.functionspace(msh, cr.element(4, bubble_degree=1, basis="moment")),
    "nodal": lambda msh: cr.functionspace(msh, 6, bubble_degree=3, basis="nodal", shape=(2,)),
    "symmetric": lambda msh: fem.functionspace(
        msh, basix.ufl.blocked_element(cr.element(3), (2, 2), symmetry=True)
    ),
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


def reshuffled(points, cells):
    """The same cells, with other numbers for the points, cells and corners."""
    rng = np.random.default_rng(1)
    cells = rng.permuted(rng.permutation(cells), axis=1)
    order = rng.permutation(len(points))
    return points[order], np.argsort(order)[cells]


@pytest.mark.parametrize("kind", SPACES)
def test_loading_on_the_same_cells_in_another_order(folder, kind):
    uh = wave(SPACES[kind](square(3)))
    cr.save(folder / "u.h5", uh)
    loaded = cr.load(folder / "u.h5", make_mesh(*reshuffled(*square_arrays(3))))
    points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    assert cr.evaluate(loaded, points) == pytest.approx(cr.evaluate(uh, points), abs=1e-12)
    if kind == "variable":
        assert np.array_equal(loaded.x.array != 0, wave(loaded.function_space).x.array != 0)


@pytest.mark.parametrize("kind", ["refined", "graded", "submesh", "tetrahedra"])
def test_derived_mesh_loads_on_another_number_of_ranks(folder, kind):
    def derived(comm):
        if kind == "tetrahedra":
            msh = mesh.create_unit_cube(comm, 3, 2, 2)
        else:
            msh = make_mesh(*square_arrays(4), comm)
        if kind == "graded":
            return cr.graded_mesh(msh, [(0, 0)], 30)
        if kind == "refined":
            msh.topology.create_entities(1)
            ghosted = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
            return mesh.refine(msh, partitioner=ghosted)[0]
        cells = mesh.locate_entities(msh, msh.topology.dim, lambda x: x[0] < 0.85)
        return mesh.create_submesh(msh, msh.topology.dim, cells)[0]

    shared, alone = (wave(cr.functionspace(derived(comm), 3)) for comm in (COMM, MPI.COMM_SELF))
    cr.save(folder / "shared.h5", shared)
    if COMM.rank == 0:
        cr.save(folder / "alone.h5", alone)
    COMM.barrier()
    for name, expected in ("shared.h5", alone), ("alone.h5", shared):
        loaded = cr.load(folder / name, expected.function_space.mesh)
        assert loaded.x.array == pytest.approx(expected.x.array, abs=1e-11)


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


def edited(path, change):
    if COMM.rank == 0:
        with h5py.File(path, "a") as file:
            change(file)
    COMM.barrier()
    return path


def as_format_1(file):
    del file.attrs["placement"], file.attrs["symmetric"]
    file.attrs["version"] = 1


@pytest.mark.parametrize("variant", ["equispaced", "gll_warped", "gll_isaac"])
@pytest.mark.parametrize("order", [3, 4, 5])
def test_curved_meshes_of_any_order_and_placement(folder, order, variant):
    uh, path = wave(cr.functionspace(curved_by(order, variant), 3)), folder / "u.h5"
    points = np.random.default_rng(0).uniform(0.15, 0.85, (30, 2))
    cr.save(path, uh)
    expected = pytest.approx(cr.evaluate(uh, points), abs=1e-12)
    assert cr.evaluate(cr.load(path), points) == expected
    assert (
        cr.evaluate(cr.load(edited(path, as_format_1), uh.function_space.mesh), points) == expected
    )
    if variant != "gll_isaac":
        assert cr.evaluate(cr.load(path), points) == expected


def test_function_on_a_submesh(folder):
    msh = square(4)
    part = mesh.create_submesh(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] > 0.4))[0]
    uh = wave(cr.functionspace(part, 3))
    cr.save(folder / "u.h5", uh)
    assert cr.errornorm(uh, cr.load(folder / "u.h5", part)) < 1e-14
    assert cr.errornorm(1, cr.load(folder / "u.h5")) == pytest.approx(cr.errornorm(1, uh))


def replaced(key, change):
    def apply(file):
        values = file[key][()]
        del file[key]
        if change:
            file[key] = change(values)

    return apply


@pytest.mark.parametrize(
    "change",
    [
        replaced("coefficients", None),
        replaced("degrees", None),
        replaced("coefficients", lambda values: values[1:]),
        replaced("coefficients", lambda values: values[:, 1:]),
        replaced("coordinates", lambda values: values[::-1]),
        replaced("nodes", lambda values: values[:, :2]),
        replaced("nodes", lambda values: values / 2),
        replaced("degrees", lambda values: values + 1),
        replaced("nodes", lambda values: h5py.ExternalLink("other.h5", "nodes")),
        lambda file: file.attrs.update(degree=10**6),
        lambda file: file.attrs.update(shape=[10**9, 10**9]),
        lambda file: file.attrs.update(family="cubic"),
        lambda file: file.attrs.update(placement="anywhere"),
        lambda file: file.attrs.pop("name"),
    ],
)
def test_damaged_arrays_and_headers(folder, change):
    cr.save(folder / "u.h5", wave(SPACES["variable"](square(2))))
    with pytest.raises(ValueError, match=r"Cannot read the saved function .*u\.h5"):
        cr.load(edited(folder / "u.h5", change))


def test_elements_that_are_not_saved(folder):
    with pytest.raises(ValueError, match="to_dg"):
        cr.save(folder / "u.h5", fem.Function(fem.functionspace(square(2), ("RT", 1))))


def test_no_rank_reads_or_writes_more_than_its_share(folder, monkeypatch):
    uh, rows = wave(cr.functionspace(square(9), 3)), {"read": 0, "written": 0}
    read, write = h5py.Dataset.__getitem__, h5py.Dataset.__setitem__

    def counted_read(array, key):
        rows["read"] += len(values := read(array, key)) * (array.name == "/coefficients")
        return values

    def counted_write(array, key, values):
        rows["written"] = max(rows["written"], len(values))
        write(array, key, values)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted_read)
    monkeypatch.setattr(h5py.Dataset, "__setitem__", counted_write)
    cr.save(folder / "u.h5", uh)
    assert cr.errornorm(1, cr.load(folder / "u.h5")) == pytest.approx(cr.errornorm(1, uh))
    share = 162 // COMM.size
    assert rows == {"read": share, "written": share * (COMM.rank == 0)}


def test_more_ranks_than_cells(folder):
    uh = wave(cr.functionspace(mesh.create_unit_square(COMM, 1, 1), 2))
    cr.save(folder / "u.h5", uh)
    assert cr.errornorm(1, cr.load(folder / "u.h5")) == pytest.approx(cr.errornorm(1, uh))
