"""Tetrahedra and surfaces in files and pictures. meshio, Gmsh and VTK are the other side."""

import itertools

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from helpers import (
    COMM,
    ball,
    cube,
    cube_arrays,
    integral,
    largest,
    make_mesh,
    require_gmsh,
    sphere,
    with_midpoints,
)
from mesh_files import put

import dolfinx_cr as cr

POINTS, CELLS = cube_arrays(2)
FACES = {"abaqus": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}
FACES |= {"exodus": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]}
FACES |= {"dolfin": [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]}
REGIONS = 1 + (POINTS[CELLS, 0].mean(axis=1) > 0.4)
VOLUMES = np.bincount(REGIONS, np.abs(np.linalg.det(POINTS[CELLS[:, 1:]] - POINTS[CELLS[:, :1]])))


def top_sides(program, cells=CELLS):
    """The cells and the local numbers of the faces at z = 1."""
    return np.argwhere((POINTS[cells[:, FACES[program]], 2] == 1).all(axis=2))


TOP = CELLS[:, FACES["dolfin"]][*top_sides("dolfin").T]


def table(*columns, separator=" "):
    rows = zip(*(np.reshape(own, (len(own), -1)).tolist() for own in columns), strict=True)
    return "".join(separator.join(map(str, itertools.chain(*row))) + "\n" for row in rows)


def measured(data, kind, tag):
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    return integral(1 * ufl.Measure(kind, data.mesh, subdomain_data=tags)(tag))


def check(data, top=7, regions=(1, 2)):
    assert [measured(data, "dx", tag) for tag in regions] == pytest.approx(VOLUMES[1:] / 6)
    assert measured(data, "ds", top) == pytest.approx(1)
    bc = cr.dirichletbc(0, cr.functionspace(data.mesh, 1), facets=top)
    assert sorted(bc.facets) == data.facet_tags.find(top).tolist()


def on_rank_zero(function, *arguments, **options):
    if COMM.rank == 0:
        function(*arguments, **options)
    COMM.barrier()


@pytest.mark.parametrize("suffix", ["msh", "vtu", "vtk", "xdmf", "mesh", "meshb"])
def test_formats_that_meshio_writes(folder, suffix):
    name = "medit:ref" if suffix.startswith("mesh") else "gmsh:physical"
    tags = {name: [np.full(len(TOP), 7), REGIONS]}
    tags |= {"gmsh:geometrical": tags[name]} if suffix == "msh" else {}
    written = meshio.Mesh(POINTS, [("triangle", TOP), ("tetra", CELLS)], cell_data=tags)
    path = folder / f"cube.{suffix}"
    on_rank_zero(written.write, path, "gmsh22" if suffix == "msh" else None)
    check(cr.read_mesh(path))


def test_freefem_and_a_file_of_facets(folder):
    parts = [(POINTS, np.zeros(len(POINTS), int)), (CELLS + 1, REGIONS), (TOP + 1, [3] * len(TOP))]
    text = f"{len(POINTS)} {len(CELLS)} {len(TOP)}\n" + "".join(table(*part) for part in parts)
    check(cr.read_mesh(put(folder / "a.msh", text)), top=3)
    reordered = [("triangle", len(POINTS) - 1 - TOP)]
    facets = meshio.Mesh(POINTS[::-1], reordered, cell_data={"name_to_read": [[7] * len(TOP)]})
    on_rank_zero(facets.write, folder / "facets.xdmf")
    with pytest.warns(UserWarning, match="replace its own"):
        check(cr.read_mesh(folder / "a.msh", facets=folder / "facets.xdmf"))


def test_abaqus(folder):
    text = "*Node\n" + table(1 + np.arange(len(POINTS)), POINTS, separator=", ")
    for region in 1, 2:
        own = np.flatnonzero(region == REGIONS)
        text += f"*Element, type=C3D4H, elset=part{region}\n"
        text += table(own + 1, CELLS[own] + 1, separator=", ")
    text += "*Surface, name=top\n" + "".join(f"{c + 1}, S{k + 1}\n" for c, k in top_sides("abaqus"))
    text += "*Nset, nset=bottom\n" + table(np.flatnonzero(POINTS[:, 2] == 0) + 1)
    text += "*Nset, nset=corner\n" + table(np.flatnonzero(POINTS.sum(axis=1) == 0) + 1)
    data = cr.read_mesh(put(folder / "a.inp", text))
    check(data, top=data.physical_groups["top"].tag)
    assert measured(data, "ds", data.physical_groups["bottom"].tag) == pytest.approx(1)
    assert COMM.allreduce(len(data.peak_tags.indices)) > 0
    with pytest.raises(ValueError, match=r"no facet tag 'corner'.*spring"):
        cr.dirichletbc(0, cr.functionspace(data.mesh, 1), facets="corner")


def test_exodus(folder):
    netcdf, order = pytest.importorskip("netCDF4"), np.argsort(REGIONS, kind="stable")
    elements, sides = top_sides("exodus", CELLS[order]).T + 1
    content = {"coord": POINTS.T, "eb_prop1": [1, 2], "ss_prop1": [7]}
    content |= {f"connect{region}": CELLS[region == REGIONS] + 1 for region in (1, 2)}

    def write():
        with netcdf.Dataset(folder / "a.exo", "w") as file:
            for key, values in (content | {"elem_ss1": elements, "side_ss1": sides}).items():
                values = np.asarray(values)
                axes = [file.createDimension(f"{key}{i}", n) for i, n in enumerate(values.shape)]
                array = file.createVariable(key, values.dtype, axes)
                array[:], array.elem_type = values, "TETRA"

    on_rank_zero(write)
    check(cr.read_mesh(folder / "a.exo"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("is_sorted", [False, True])
def test_legacy_dolfin_with_facet_values_by_number(folder, is_sorted):
    on_rank_zero(meshio.Mesh(POINTS, [("tetra", CELLS)]).write, folder / "a.xml")
    every = np.sort(CELLS)[:, FACES["dolfin"]].reshape(-1, 3)
    first = np.unique(every, axis=0, return_index=True)[1]
    faces = every[first if is_sorted else np.sort(first)]
    for name, dim, values in (
        ("physical", 3, REGIONS),
        ("facet", 2, 7 * (POINTS[faces, 2] == 1).all(1)),
    ):
        rows = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        header = f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(values)}">'
        put(folder / f"a_{name}_region.xml", f"{header}{rows}</mesh_function></dolfin>")
    check(cr.read_mesh(folder / "a.xml"))


@pytest.mark.parametrize(
    ("dimension", "order", "suffix"),
    [(3, 2, "msh"), (3, 3, "msh"), (3, 2, "inp"), (3, 2, "vtk"), (2, 2, "msh"), (2, 2, "vtk")],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_curved_ball_and_sphere_from_gmsh(folder, dimension, order, suffix):
    require_gmsh()
    import gmsh

    def write():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [1], 5)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(folder / f"a.{suffix}"))
        gmsh.finalize()

    on_rank_zero(write)
    data = cr.read_mesh(folder / f"a.{suffix}")
    assert (data.mesh.topology.dim, data.mesh.geometry.dim) == (dimension, 3)
    size = measured(data, "dx", 1 if suffix == "inp" else 5)
    assert size == pytest.approx(4 * np.pi / (3 if dimension == 3 else 1), rel=2e-3)


def test_quadratic_mesh_that_dolfinx_wrote(folder):
    points, cells = with_midpoints(*cube_arrays(2))
    msh = make_mesh(points + 0.08 * np.sin(3 * points[:, ::-1] + 1), cells, cell="tetrahedron")
    with io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(msh)
    read = cr.read_mesh(folder / "a.xdmf").mesh
    assert integral(1 * ufl.dx(read)) == pytest.approx(integral(1 * ufl.dx(msh)), rel=1e-12)


def cubic(x):
    return x[0] * x[1] * x[2] + x[1] ** 3 - x[2]


@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "bp"])
def test_written_files_hold_the_function(folder, suffix):
    vtk = pytest.importorskip("pyvista")
    uh = cr.interpolate(cubic, cr.functionspace(cube(1), 3))
    cr.write(folder / f"a.{suffix}", uh)
    if suffix != "vtu":
        with cr.TimeSeries(folder / f"series.{suffix}", uh) as series:
            series.write(0.5)
    grid, name = cr.to_pyvista(uh), "f_real" if uh.dtype.kind == "c" else "f"
    if COMM.rank > 0 or suffix == "bp":
        assert (folder / f"a.{suffix}").exists()
    elif suffix == "xdmf":
        read = meshio.read(folder / "a.xdmf")
        corners = read.points[read.cells_dict["tetra"]]
        assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(6)
        assert read.point_data[name] == pytest.approx(cubic(read.points.T))
    else:
        # VTK's own shape functions show whether the nodes are in its order.
        for own in grid, vtk.read(folder / "a.vtu"):
            weights = [0.0] * own.GetCell(0).GetNumberOfPoints()
            own.GetCell(0).InterpolateFunctions([0.1, 0.2, 0.4], weights)
            x = weights @ own.points[: len(weights)]
            assert x == pytest.approx(np.array([0.3, 0.1, 0.2, 0.4]) @ own.points[:4])
            assert weights @ own.point_data[name][: len(weights)] == pytest.approx(cubic(x))


@pytest.mark.parametrize(
    ("create", "degree"), [(lambda: ball(2), 3), (lambda: sphere(30), 2), (lambda: sphere(30), 3)]
)
def test_save_and_load(folder, create, degree):
    msh = create()
    uh = fem.Function(cr.functionspace(msh, degree, shape=(3,)))
    uh.interpolate(lambda x: np.sin(3 * x + x[::-1]))
    uh.x.scatter_forward()
    cr.save(folder / "a.h5", uh)
    assert largest(cr.load(folder / "a.h5", msh).x.array - uh.x.array) == 0
    loaded = cr.load(folder / "a.h5")
    assert loaded.ufl_element() == uh.ufl_element()
    assert cr.errornorm(0, loaded, "H1") == pytest.approx(cr.errornorm(0, uh, "H1"), rel=1e-12)


def test_pictures_show_the_surface_or_a_slice(folder):
    V = cr.functionspace(cube(2), 2)
    uh = cr.interpolate(lambda x: x[0] + 10 * x[2], V)
    for choice, low, high in (
        (("z", 0.3), 3, 4),
        (("z", 1), 10, 11),
        (((0, 0, 0), (1, 0, 0)), 0, 10),
    ):
        if figure := cr.plot(uh, slice=choice, contours=3):
            assert figure.axes[0].collections[0].get_clim() == pytest.approx((low, high), abs=1e-6)
    for elevation in 90, -90:
        if figure := cr.plot(uh, view=(elevation, 0), cmap="gray"):
            nearest = figure.axes[0].collections[0].get_facecolors()[-1, 0]
            assert nearest > 0.8 if elevation > 0 else nearest < 0.1
    wh = cr.interpolate(lambda x: x, cr.functionspace(V.mesh, 2, shape=(3,)))
    cr.plot(wh, folder / "a.png", displacement=wh, show_mesh=True)
    cr.plot(wh, folder / "b.png", slice=("y", 0.5))
    cr.plot(sphere(30), folder / "c.png")
    assert all((folder / f"{name}.png").stat().st_size > 10_000 for name in "abc")
    for options, words in [
        ({"slice": ("z", 2)}, "misses the mesh"),
        ({"slice": ("w", 0)}, "axis and a position"),
        ({"contours": 3}, "need a slice"),
        ({"view": 3}, "elevation"),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.plot(uh, **options)
