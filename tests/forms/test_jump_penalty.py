"""Thin cells, anisotropy, prestress and bent faces: where only a penalty keeps the jumps small."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    COMM,
    IS_COMPLEX,
    LU,
    boundary,
    cell_of,
    constant,
    cube,
    cube_arrays,
    curved,
    lagrange_condition,
    make_mesh,
    real_only,
    side,
    square,
    square_arrays,
    with_midpoints,
)
from ufl import div, ds, dx, grad, inner, sym

import dolfinx_cr as cr
from benchmarks.tables.rubber_block import Block


def wall(thickness, dimension=2, **options):
    """Return a shuffled mesh that is thin along y, and a solution that is smooth across it."""
    msh = square(4, **options) if dimension == 2 else cube(2, **options)
    msh.geometry.x[:, 1] *= thickness
    x = ufl.SpatialCoordinate(msh)
    return msh, ufl.sin(2 * x[0] + x[1] / constant(msh, thickness) + 1)


def heat(V, exact, kappa=1):
    u, v = (cr.field(w) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    measure = dx(degree=10)
    return inner(kappa * grad(u), grad(v)) * measure, -inner(div(kappa * grad(exact)), v) * measure


def lagrange_error(msh, degree, exact, kappa=1):
    V = fem.functionspace(msh, ("P", degree))
    bc = lagrange_condition(fem.Expression(exact, V.element.interpolation_points), V)
    return cr.errornorm(exact, cr.LinearProblem(*heat(V, exact, kappa), bcs=[bc]).solve())


def stress(w, ratio=1.5):
    return 2 * sym(grad(w)) + ratio * div(w) * ufl.Identity(len(w))


@pytest.mark.parametrize(("dimension", "degree"), [(2, 3), (3, 2)])
@pytest.mark.parametrize("route", ["tuned", "forms", "DOLFINx", "by hand"])
def test_thin_wall(route, dimension, degree):
    msh, exact = wall(1e-3, dimension)
    V = cr.functionspace(msh, degree)
    (a, L), bcs = heat(V, exact), [cr.dirichletbc(exact, V)]
    if route == "by hand":
        a, L = ufl.system(a - L + cr.stabilization(V, *a.arguments()[::-1], bcs))
    elif route == "DOLFINx":
        a, L = cr.stabilized([a, L], bcs)
    if route == "tuned":
        problem = cr.PoissonProblem(V, -div(grad(exact)), bcs=bcs)
    elif route == "forms":
        problem = cr.LinearProblem(a, L, bcs=bcs)
    else:
        problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="thin_", petsc_options=LU)
    assert cr.errornorm(exact, problem.solve()) < 1.5 * lagrange_error(msh, degree, exact)


def test_standard_space_on_a_thin_wall():
    msh, exact = wall(1e-3)
    V = cr.standard_functionspace(msh, 2)
    uh = cr.LinearProblem(*heat(V, exact), bcs=[cr.dirichletbc(exact, V)]).solve()
    assert cr.errornorm(exact, uh) < 1.5 * lagrange_error(msh, 2, exact)


@pytest.mark.parametrize("degree", [2, 3])
def test_thin_strip_in_space(degree):
    points, cells = square_arrays(4)
    msh = make_mesh(points @ [[0.6, 0, 0.8], [0, 1e-3, 0]], cells)
    x = ufl.SpatialCoordinate(msh)
    exact, V = ufl.sin(1.2 * x[0] + 1.6 * x[2] + 1e3 * x[1]), cr.functionspace(msh, degree)
    uh = cr.LinearProblem(*heat(V, exact), bcs=[cr.dirichletbc(exact, V)]).solve()
    assert cr.errornorm(exact, uh) < 1.5 * lagrange_error(msh, degree, exact)


def test_complex_coefficient_on_a_thin_wall():
    msh, exact = wall(1e-3)
    V, kappa = cr.functionspace(msh, 3), constant(msh, -1 + 2j if IS_COMPLEX else -1)
    uh = cr.LinearProblem(*heat(V, exact, kappa), bcs=[cr.dirichletbc(exact, V)]).solve()
    assert cr.errornorm(exact, uh) < 1.5 * lagrange_error(msh, 3, exact, kappa)


@pytest.mark.parametrize("route", ["tuned", "forms"])
def test_terms_follow_a_coefficient_that_turns_anisotropic(route):
    msh, exact = wall(1)
    V, kappa = cr.functionspace(msh, 3), constant(msh, np.eye(2))
    bcs = [cr.dirichletbc(exact, V)]
    if route == "tuned":
        problem = cr.PoissonProblem(V, -div(kappa * grad(exact)), bcs=bcs, diffusivity=kappa)
    else:
        problem = cr.LinearProblem(*heat(V, exact, kappa), bcs=bcs)
    for kappa.value[1, 1] in 1, 1e7, 1:
        assert cr.errornorm(exact, problem.solve()) < 2 * lagrange_error(msh, 3, exact, kappa)


@pytest.mark.parametrize("route", ["tuned", "forms"])
def test_terms_follow_a_mesh_that_is_squeezed(route):
    msh = square(4)
    V, thickness, x = cr.functionspace(msh, 3), constant(msh, 1), ufl.SpatialCoordinate(msh)
    exact = ufl.sin(2 * x[0] + x[1] / thickness + 1)
    bcs = [cr.dirichletbc(exact, V)]
    if route == "tuned":
        problem = cr.PoissonProblem(V, -div(grad(exact)), bcs=bcs)
    else:
        problem = cr.LinearProblem(*heat(V, exact), bcs=bcs)
    problem.solve()
    msh.geometry.x[:, 1] *= 1e-3
    thickness.value = 1e-3
    assert cr.errornorm(exact, problem.solve()) < 1.5 * lagrange_error(msh, 3, exact)


def test_old_time_level_on_a_thin_wall():
    msh, shape = wall(1e-3)
    V, time, step = cr.functionspace(msh, 3), constant(msh, 0), 1e-7
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), cr.interpolate(shape, V)
    bcs = [cr.dirichletbc((1 + 1e6 * time) * shape, V)]
    source = 1e6 * shape - (1 + 1e6 * (time - step / 2)) * div(grad(shape))
    F = (inner((u - old) / step - source, v) + inner(grad(u + old) / 2, grad(v))) * dx
    problem = cr.LinearProblem(*ufl.system(F), bcs=bcs)
    for _ in range(10):
        time.value += step
        old.x.array[:] = problem.solve().x.array
    assert cr.errornorm(2 * shape, old) < 3 * lagrange_error(msh, 3, 2 * shape)


@pytest.mark.parametrize(("make", "degree"), [(square, 3), (cube, 2)])
def test_fair_cells_get_no_terms_and_need_no_ghosts(make, degree):
    msh = make(3, ghosts=False)
    V = cr.functionspace(msh, degree, shape=(msh.topology.dim,))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    exact, ratio = x * x[0], constant(msh, 1.5)
    F = (inner(stress(u, ratio), grad(v)) + inner(div(stress(exact, ratio)), v)) * dx
    bcs = [cr.dirichletbc(exact, V)]
    assert {i.integral_type() for i in cr.stabilized(F, bcs).integrals()} == {"cell"}
    assert cr.errornorm(exact, cr.LinearProblem(*ufl.system(F), bcs=bcs).solve()) < 1e-10


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("route", ["tuned", "forms", "stabilized", "flow"])
def test_thin_cells_without_ghosts_are_refused(route):
    msh, exact = wall(1e-3, ghosts=False)
    V = cr.functionspace(msh, 3, shape=(2,) * (route == "flow"))
    bcs = [cr.dirichletbc(0.0, V)]
    attempt = {
        "tuned": lambda: cr.PoissonProblem(V, 1.0, bcs=bcs).solve(),
        "forms": lambda: cr.LinearProblem(*heat(V, exact), bcs=bcs),
        "stabilized": lambda: cr.stabilized(list(heat(V, exact)), bcs),
        "flow": lambda: cr.StokesProblem(V, (1, 0), bcs=bcs).solve(),
    }[route]
    with pytest.raises(ValueError, match="shared_facet"):
        attempt()


@real_only
@pytest.mark.parametrize(("degree", "divisions"), [(2, 12), (3, 6)])
def test_clamped_plate_in_one_layer_bends(degree, divisions):
    msh = mesh.create_box(COMM, [(0, 0, 0), (1, 1, 0.01)], (divisions, divisions, 1))
    V = cr.functionspace(msh, degree, shape=(3,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rim = boundary(msh, lambda x: np.isclose(x[0] * x[1] * (1 - x[0]) * (1 - x[1]), 0))
    rim = np.setdiff1d(rim, np.r_[boundary(msh, side(2, 0)), boundary(msh, side(2, 0.01))])
    bcs = [cr.dirichletbc(0.0, V, facets=rim.astype(np.int32))]
    uh = cr.LinearProblem(inner(stress(u), grad(v)) * dx, 100 * v[2] * dx, bcs=bcs).solve()
    # Kirchhoff's deflection is 0.00126532 q a⁴ / D, here with E = 2.6 and ν = 0.3.
    expected = 0.00126532 * 12 * (1 - 0.3**2) / (2.6 * 0.01**3)
    assert cr.evaluate(uh, [(0.5, 0.5, 0.005)])[0, 2] == pytest.approx(expected, rel=0.02)


@real_only
@pytest.mark.parametrize(("make", "degree"), [(square, 2), (square, 3), (cube, 2)])
def test_pressure_leaves_the_vibrations_of_a_clamped_solid(make, degree):
    msh = make(3 if make is square else 1)
    V, pressure = cr.functionspace(msh, degree, shape=(msh.topology.dim,)), constant(msh, 0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # The part of the pressure is a divergence, and integrates to zero.
    a = inner(stress(u) + pressure * (grad(u).T - div(u) * ufl.Identity(len(u))), grad(v)) * dx
    problem = cr.EigenProblem(a, inner(u, v) * dx, bcs=[cr.dirichletbc(0.0, V)], count=3)
    without, under = (problem.solve()[0].real for pressure.value in (0, 3))
    assert under == pytest.approx(without, rel=0.05)


@real_only
@pytest.mark.parametrize(("degree", "bulk"), [(2, 5), (3, 100), (3, 1000)])
def test_squeezed_rubber_block(degree, bulk):
    expected = Block(2, 16, 2, is_cr=False, is_mixed=True).force(bulk, 6)
    found = Block(2, 8, degree, is_cr=True, is_mixed=bulk > 100).force(bulk, 6)
    assert found == pytest.approx(expected, rel=0.03)


@real_only
@pytest.mark.parametrize("degree", [2, 3])
def test_buckling_of_a_strip(degree):
    msh = cell_of((30, 2))
    msh.geometry.x[:, 1] *= 0.04
    V = cr.functionspace(msh, degree, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = inner(stress(u, 0), grad(v)) * dx, inner(u.dx(0), v.dx(0)) * dx
    bcs = [cr.dirichletbc(0.0, V, facets=side(0, 0))]
    euler = 2 * 0.04**2 / 12 * (np.array([1, 3]) * np.pi / 2) ** 2
    assert cr.EigenProblem(a, m, bcs=bcs, count=2).solve()[0] == pytest.approx(euler, rel=0.03)


@real_only
def test_solid_that_is_soft_in_tension_only():
    msh, results = square(4), []
    x = ufl.SpatialCoordinate(msh)
    plates = lambda x: np.isclose(x[1] * (1 - x[1]), 0)  # noqa: E731
    for V in fem.functionspace(msh, ("P", 3, (2,))), cr.functionspace(msh, 2, shape=(2,)):
        u = fem.Function(V)
        u.interpolate(lambda x: np.array([0.01 * x[1], 0 * x[1]]))
        strain = ufl.variable(sym(grad(u)))
        volume = ufl.tr(strain)
        soft = ufl.max_value(volume, 0) ** 2 + inner(ufl.dev(strain), ufl.dev(strain))
        energy = (0.02 + (x[0] - 0.1) ** 2) * soft + ufl.min_value(volume, 0) ** 2
        if results:
            bc = cr.dirichletbc(u.copy(), V, facets=plates)
        else:
            bc = lagrange_condition(u, V, plates)
        F = inner(ufl.diff(energy, strain), grad(ufl.TestFunction(V))) * dx(degree=6)
        problem = cr.NonlinearProblem(F, u, bcs=[bc])
        problem.solve()
        results.append(COMM.allreduce(fem.assemble_scalar(fem.form(energy * dx(degree=6)))))
    assert results[1] == pytest.approx(results[0], rel=0.03)


def crumpled_cube():
    """A cube whose inner edges are bent at random, as an optimizer of meshes leaves them."""
    corners, cells = cube_arrays(2)
    points, cells = with_midpoints(corners, cells)
    shifts = np.random.default_rng(0).uniform(-0.02, 0.02, points.shape)
    shifts[: len(corners)] = 0
    return make_mesh(points + shifts * (np.abs(points - 0.5) < 0.49), cells, cell="tetrahedron")


def warped_cube():
    points, cells = with_midpoints(*cube_arrays(2))
    return make_mesh(
        points + 0.08 * np.sin(3 * points[:, [1, 2, 0]] + 1), cells, cell="tetrahedron"
    )


@pytest.mark.parametrize(
    ("make", "degree", "enriched"),
    [
        (crumpled_cube, 2, None),
        (crumpled_cube, 3, None),
        (warped_cube, 2, None),
        (lambda: curved(3), 2, None),
        (lambda: curved(3), 2, True),
        (lambda: curved(3), 3, None),
    ],
)
def test_patch_test_on_curved_cells(make, degree, enriched):
    msh = make()
    dimension = msh.topology.dim
    V = cr.functionspace(msh, degree, shape=(dimension,), enriched=enriched)
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    slopes = np.arange(dimension**2).reshape(dimension, dimension) - 2.0
    exact = constant(msh, slopes) * ufl.SpatialCoordinate(msh)
    bcs = [cr.dirichletbc(exact, V, facets=lambda x: x[0] < 0.4)]
    L = inner(stress(exact) * n, v) * ds(degree=8)
    uh = cr.LinearProblem(inner(stress(u), grad(v)) * dx, L, bcs=bcs).solve()
    assert cr.errornorm(exact, uh, "H1") < 1e-7


def test_brinkman_flow_as_a_form():
    errors = []
    msh, exact = wall(1)
    velocity, drag = ufl.as_vector([exact.dx(1), -exact.dx(0)]), constant(msh, 1e9)
    for element, name in (
        (basix.ufl.element("P", "triangle", 3, shape=(2,)), "P"),
        (cr.element(3, shape=(2,)), "DG"),
    ):
        parts = [element, basix.ufl.element(name, "triangle", 2)]
        W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
        (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        flux = grad(velocity) - drag * exact * ufl.Identity(2)
        F = inner(grad(u), grad(v)) - inner(s, div(v)) - inner(div(u), q)
        F = (F + inner(drag * (u - velocity) + div(flux), v)) * dx
        F -= inner(flux * ufl.FacetNormal(msh), v) * ds
        facets = boundary(msh, lambda x: x[0] < 0.99)
        if errors:
            bc = cr.dirichletbc(velocity, W.sub(0), facets=facets)
        else:
            data = fem.Function(U := W.sub(0).collapse()[0])
            data.interpolate(fem.Expression(velocity, U.element.interpolation_points))
            dofs = fem.locate_dofs_topological((W.sub(0), U), 1, facets)
            bc = fem.dirichletbc(data, dofs, W.sub(0))
        wh = cr.LinearProblem(*ufl.system(F), bcs=[bc]).solve()
        errors.append(cr.errornorm(velocity, wh.sub(0)))
    assert errors[1] < 3 * errors[0]
