from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    cell_of,
    constant,
    integral,
    rate,
    real_only,
    require_gmsh,
    side,
    square,
    torus,
)
from ufl import dx, grad, inner

import dolfinx_cr as cr


def wave(x):
    return np.sin(2 * np.pi * x[0] + 1) * np.cos(2 * np.pi * x[1] + 0.5)


def source(x):
    return 8 * np.pi**2 * wave(x)


def count(msh, dimension):
    msh.topology.create_entities(dimension)
    return msh.topology.index_map(dimension).size_global


@pytest.mark.parametrize(("p", "order"), [(3, 1), (4, 1), (3, 2)])
def test_solution_of_zero_mean_has_full_order(p, order):
    errors = []
    for n in 6, 12:
        uh = cr.PoissonProblem(cr.functionspace(torus(n, order=order), p), source).solve()
        errors.append(cr.errornorm(wave, uh))
    assert rate(errors) > p + 0.7


@pytest.mark.parametrize(("dimension", "p"), [(2, 1), (2, 4), (3, 2)])
@pytest.mark.filterwarnings("ignore:The matrix is singular")
def test_laminate_has_its_effective_conductivity(dimension, p):
    msh = torus(4, dimension)
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(x[0] < 0.5, 1, 100))
    V, slope = cr.functionspace(msh, p), constant(msh, np.zeros(dimension))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # The tiny reaction chooses the constant, and changes no gradient in 16 digits.
    form = inner(kappa * (grad(u) + slope), grad(v)) * dx + 1e-9 * inner(u, v) * dx
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(form)))
    for axis, expected in (0, 2 / (1 + 1 / 100)), (1, 101 / 2):
        slope.value[:] = np.eye(dimension)[axis]
        flux = kappa * (grad(problem.solve()) + slope)
        assert integral(flux[axis] * dx) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("directions", [1, 2, 3])
def test_entities_of_a_joined_cube(directions):
    msh = cr.periodic_mesh(cell_of(3, 3), np.eye(3)[:directions])
    assert count(msh, 0) == 3**directions * 4 ** (3 - directions)
    assert sum((-1) ** k * count(msh, k) for k in range(4)) == 0
    assert integral(constant(msh, 1) * dx) == pytest.approx(1)
    assert integral(constant(msh, 1) * ufl.ds) == pytest.approx(6 - 2 * directions)


def test_directions_may_come_one_by_one_skewed_and_far_away():
    skewed = cell_of(4, size=1e-6, origin=1e-3)
    skewed.geometry.x[:, 0] += 0.7 * skewed.geometry.x[:, 1]
    msh = cr.periodic_mesh(cr.periodic_mesh(skewed, (-1e-6, 0)), [(0.7e-6, 1e-6, 0)])
    assert [count(msh, k) for k in range(3)] == [16, 48, 32]


def test_markers_and_forces_beside_the_seam():
    msh = cr.periodic_mesh(cell_of(4), [(1, 0)])
    V = cr.functionspace(msh, 3)
    halves = [lambda x, k=k: (x[1] < 1e-9) & (k * (x[0] - 0.5) > -1e-9) for k in (-1, 1)]
    problem = cr.PoissonProblem(V, 1, bcs=[cr.dirichletbc(0, V, facets=half) for half in halves])
    assert cr.errornorm(lambda x: x[1] - x[1] ** 2 / 2, problem.solve()) < 1e-11
    assert [problem.force(half) for half in halves] == pytest.approx([0.5, 0.5])
    with pytest.raises(ValueError, match="joined sides of a periodic mesh are no boundary"):
        cr.dirichletbc(0, V, facets=side(0, 0))


def test_eigenvalues_newton_and_the_error_bound():
    V = cr.functionspace(torus(6), 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = cr.EigenProblem(inner(grad(u), grad(v)) * dx, inner(u, v) * dx, count=5).solve()
    assert values == pytest.approx([0, *[4 * np.pi**2] * 4], rel=1e-4, abs=1e-8)
    exact, uh = cr.interpolate(wave, V), fem.Function(V)
    form = inner(grad(uh - exact), grad(v)) * dx + inner(uh + uh**3 - exact - exact**3, v) * dx
    assert cr.errornorm(exact, cr.NonlinearProblem(form, uh).solve()) < 1e-9
    problem = cr.PoissonProblem(V, source)
    uh = problem.solve()
    x = 2 * np.pi * ufl.SpatialCoordinate(V.mesh)
    error = cr.errornorm(ufl.sin(x[0] + 1) * ufl.cos(x[1] + 0.5), uh, "H1")
    assert 0.99 * error < cr.error_bound(problem, uh).total < 1.5 * error


@pytest.mark.parametrize(("dimension", "order"), [(2, 1), (2, 2), (3, 1)])
def test_saved_function_comes_back_periodic(folder, dimension, order):
    msh = torus(3, dimension, order=order)
    uh = cr.interpolate(wave, cr.functionspace(msh, 2))
    cr.save(folder / "u.h5", uh)
    assert cr.errornorm(uh, cr.load(folder / "u.h5", msh)) < 1e-13
    for comm in COMM, MPI.COMM_SELF:
        loaded = cr.load(folder / "u.h5", comm=comm)
        assert count(loaded.function_space.mesh, 0) == 3**dimension
        assert cr.errornorm(wave, loaded) == pytest.approx(cr.errornorm(wave, uh))
    with pytest.raises(ValueError, match="mesh differs"):
        cr.load(folder / "u.h5", cell_of(3, dimension, order=order))
    COMM.barrier()
    if COMM.rank == 0:
        with h5py.File(folder / "u.h5", "r+") as file:
            assert file.attrs["version"] == 4
            file.attrs["shifts"] = 0.7 * file.attrs["shifts"]
    COMM.barrier()
    with pytest.raises(ValueError, match="Cannot read the saved function"):
        cr.load(folder / "u.h5")


@real_only
def test_output_has_both_sides_of_the_seam(folder):
    uh = cr.interpolate(wave, cr.functionspace(torus(8), 4))
    uh.name = "u"
    cr.write(folder / "u.vtu", uh)
    written = meshio.read(folder / "u.vtu")
    assert np.ptp(written.points[:, :2], axis=0) == pytest.approx([1, 1])
    assert np.abs(written.point_data["u"].ravel() - wave(written.points.T)).max() < 2e-3
    assert cr.evaluate(uh, [(0.999, 0.3), (0.001, 0.3)]) == pytest.approx(
        [wave((0.999, 0.3)), wave((0.001, 0.3))], abs=1e-3
    )


def write_with_a_hole(path, dimension, version=4.1, binary=False, order=1, angle=None):
    """A unit cell with a round hole, periodic in x. With an angle, a sector of a disc."""
    import gmsh

    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ, affine = gmsh.model.occ, np.eye(4)
        if angle:
            points = [occ.addPoint(*x, 0) for x in [(0, 0), (1, 0), (np.cos(angle), np.sin(angle))]]
            lines = [occ.addLine(points[i], points[j]) for i, j in [(0, 1), (1, 2), (0, 2)]]
            occ.addPlaneSurface([occ.addCurveLoop(lines)])
            affine[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        elif dimension == 2:
            occ.cut(
                [(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.5, 0.5, 0, 0.2, 0.2))]
            )
        else:
            occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addSphere(0.5, 0.5, 0.5, 0.2))])
        occ.synchronize()
        if angle:
            gmsh.model.mesh.setPeriodic(1, lines[2:], lines[:1], affine.ravel())
        else:
            sides = {}
            for name, axis, end in ("left", 0, 0), ("right", 0, 1), ("bottom", 1, 0):
                box = np.array([[-1.0] * 3, [2.0] * 3])
                box[:, axis] = end - 0.01, end + 0.01
                found = gmsh.model.getEntitiesInBoundingBox(*box.ravel(), dimension - 1)
                sides[name] = [tag for _, tag in found]
                gmsh.model.addPhysicalGroup(dimension - 1, sides[name], name=name)
            gmsh.model.addPhysicalGroup(dimension, [1], 7, name="body")
            affine[0, 3] = 1
            gmsh.model.mesh.setPeriodic(
                dimension - 1, sides["right"], sides["left"], affine.ravel()
            )
        version = version or gmsh.option.getNumber("Mesh.MshFileVersion")
        options = {"MeshSizeMax": 0.2, "ElementOrder": order, "MshFileVersion": version}
        for name, value in (options | {"Binary": binary}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.barrier()
    return path


@pytest.mark.parametrize(
    ("dimension", "version", "binary", "order"),
    [
        (2, 4.1, False, 1),
        (2, 4.1, True, 2),
        (2, 2.2, False, 2),
        (2, 2.2, True, 1),
        (3, 4.1, 0, 1),
        (3, None, 1, 1),
    ],
)
def test_gmsh_file_is_joined_as_it_declares(folder, dimension, version, binary, order):
    require_gmsh()
    path = write_with_a_hole(folder / "cell.msh", dimension, version, binary, order)
    plain, data = cr.read_mesh(path), cr.read_mesh(path, periodic=True)
    by_hand = cr.periodic_mesh(plain, [np.eye(dimension)[0]])
    for joined in data, by_hand:
        areas = [integral(constant(d.mesh, 1) * ufl.ds) for d in (plain, joined)]
        assert areas[0] - areas[1] == pytest.approx(2)
        ds = ufl.Measure("ds", joined.mesh, subdomain_data=joined.facet_tags)
        assert integral(constant(joined.mesh, 1) * ds(joined.physical_groups["bottom"].tag)) == (
            pytest.approx(1)
        )
        assert (joined.cell_tags.values == 7).all()
        V = cr.functionspace(joined.mesh, 1)
        left, right = (cr.dirichletbc(0, V, facets=name).facets for name in ("left", "right"))
        assert np.array_equal(left, right)
        dS = ufl.Measure("dS", joined.mesh, subdomain_data=joined.facet_tags)
        for name in "left", "right":
            length = integral(constant(joined.mesh, 1)("+") * dS(joined.physical_groups[name].tag))
            assert length == pytest.approx(1)


def test_files_that_cannot_be_joined(folder):
    require_gmsh()
    sector = write_with_a_hole(folder / "sector.msh", 2, angle=1.0)
    with pytest.raises(ValueError, match="only translations"):
        cr.read_mesh(sector, periodic=True)
    cr.write(folder / "plain.vtu", fem.Function(cr.functionspace(square(2), 1)))
    with pytest.raises(ValueError, match="declares no periodic sides"):
        cr.read_mesh(folder / "plain.vtu", periodic=True)


def test_sides_that_do_not_match_are_named():
    moved = cell_of(4)
    x = moved.geometry.x
    x[(x[:, 0] == 1) & (x[:, 1] == 0.5), 1] = 0.52
    with pytest.raises(ValueError, match=r"do not match.*\(1, 0.52\) to \(0, 0.52\).* 0.02 away"):
        cr.periodic_mesh(moved, [(1, 0)])
    msh = cell_of(4)
    for shifts, words in [
        ([(0.999, 0)], "do not match"),
        ([(0.5, 0)], r"maps no part of the boundary.*\(0, 0\) to \(1, 1\)"),
        ([(1, 0), (0, 0)], "is zero"),
        ([(1, 0, 1)], "2 coordinates"),
        ([], "2 coordinates"),
        (lambda x: x, "rotation or a reflection"),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.periodic_mesh(msh, shifts)
    for n in 1, 2:
        with pytest.raises(ValueError, match="three cells across"):
            cr.periodic_mesh(mesh.create_unit_square(COMM, n, 5), [(1, 0)])


def test_refinement_is_refused():
    msh = torus(3)
    uh = fem.Function(cr.functionspace(msh, 2))
    for call in (
        lambda: cr.graded_mesh(msh, [(0.5, 0.5)], 2),
        lambda: cr.eigenvalue_bounds(msh, 1),
        lambda: cr.solve_adaptive(msh, source),
        lambda: cr.adapt(uh, np.zeros(0, dtype=np.int32)),
    ):
        with pytest.raises(ValueError, match="does not take a periodic mesh"):
            call()
    for refine in dolfinx.mesh.refine, dolfinx.mesh.uniform_refine:
        with pytest.raises(NotImplementedError, match="periodic"):
            refine(msh)
