"""Diffusion and advection with the enriched element on tetrahedra, and on triangles."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    ball,
    constant,
    cube,
    cube_arrays,
    integral,
    lagrange_condition,
    largest,
    make_mesh,
    real_only,
    side,
    sphere,
    square,
)
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_cr as cr

SLOPES = np.array([1.0, -2.0, 0.5])


def wave(x):
    return ufl.sin(2 * x[0] + x[1] + 1) * ufl.exp(x[len(x) - 1])


def power(x, degree):
    return (1 + sum(SLOPES[k] * x[k] for k in range(len(x)))) ** degree


def solve(F, bcs, **options):
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs, **options)
    return problem.solve(), problem


def diffusion(V, exact, **options):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = 1 + ufl.SpatialCoordinate(V.mesh)[0] ** 2
    F = (inner(kappa * grad(u), grad(v)) + inner(div(kappa * grad(exact)), v)) * dx
    is_cr = V.ufl_element().family_name == "custom"
    if is_cr:
        return solve(F, [cr.dirichletbc(exact, V)], **options)
    values = fem.Expression(exact, V.element.interpolation_points)
    return solve(F, [lagrange_condition(values, V)], petsc_options=LU)


def order(errors, meshes):
    cells = [m.topology.index_map(m.topology.dim).size_global for m in meshes]
    return meshes[0].topology.dim * np.log(errors[0] / errors[1]) / np.log(cells[1] / cells[0])


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_full_order_without_ghost_cells(degree):
    meshes, errors = [cube(n, ghosts=False) for n in ((3, 6) if degree < 3 else (2, 4))], []
    for msh in meshes:
        exact = wave(ufl.SpatialCoordinate(msh))
        uh, problem = diffusion(cr.functionspace(msh, degree), exact)
        errors.append([cr.errornorm(exact, uh, norm) for norm in ("L2", "H1")])
    assert order(np.array(errors), meshes) == pytest.approx([degree + 1, degree], abs=0.2)
    assert problem.strategy[:2] == (True, True)
    assert problem.solver.getIterationNumber() < 45


@pytest.mark.parametrize(("dimension", "degree"), [(2, 2), (2, 3), (2, 8), (3, 3), (3, 5), (3, 6)])
def test_polynomials_are_solved_exactly(dimension, degree):
    V = cr.functionspace(square(3) if dimension == 2 else cube(1), degree, enriched=True)
    rise = degree * (degree - 1) * (SLOPES[:dimension] ** 2).sum()
    problem = cr.PoissonProblem(
        V,
        lambda x: -rise * power(x, degree - 2),
        bcs=[cr.dirichletbc(lambda x: power(x, degree), V)],
    )
    uh = problem.solve()
    assert problem.strategy[:2] == (True, True)
    expected = cr.interpolate(lambda x: power(x, degree), V)
    assert largest(uh.x.array - expected.x.array) < 1e-9 * largest(expected.x.array)
    point = np.array([0.3, 0.1, 0.7])[:dimension]
    assert cr.evaluate(uh, [point]) == pytest.approx(power(point, degree), rel=1e-8)


def test_all_kinds_of_data_and_transfers_agree():
    V = cr.functionspace(cube(2), 3)
    exact, native = power(ufl.SpatialCoordinate(V.mesh), 3), fem.Function(V)
    native.interpolate(lambda x: power(x, 3))
    lagrange = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 3)))
    lagrange.interpolate(native)
    for data in exact, lambda x: power(x, 3), native, lagrange, cr.to_dg(native):
        assert largest(cr.interpolate(data, V).x.array - native.x.array) < 1e-11
    assert cr.errornorm(lambda x: power(x, 3), native, "DG") < 1e-10
    assert largest(cr.interpolate(1, V).x.array - 1) < 1e-12
    assert cr.num_active_dofs(V) == V.dofmap.index_map.size_global
    values = cr.evaluate(native, [(1, 1, 1), (0.5, 0.5, 1.01)])
    assert values[0] == pytest.approx(0.125)
    assert np.isnan(values[1])


def test_dolfinx_solves_with_it_too():
    V = cr.functionspace(cube(2), 3)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), power(ufl.SpatialCoordinate(V.mesh), 3)
    problem = dolfinx.fem.petsc.LinearProblem(
        inner(grad(u), grad(v)) * dx,
        -inner(div(grad(exact)), v) * dx,
        bcs=[lagrange_condition(lambda x: power(x, 3), V)],
        petsc_options=LU,
        petsc_options_prefix="stock_",
    )
    assert cr.errornorm(exact, problem.solve()) < 1e-11


@pytest.mark.parametrize("size", [1e-6, 1e4])
@pytest.mark.core
def test_fluxes_and_forces_in_any_units(size):
    V = cr.functionspace(cube(2, size=size), 2)
    kappa = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])

    def exact(x):
        return 300 + x[0] * x[1] / size**2

    def flux(axis, sign):
        return lambda x: sign * (kappa[axis, 0] * x[1] + kappa[axis, 1] * x[0]) / size**2

    def wall(axis, end):
        return lambda x: np.isclose(x[axis] / size, end)

    walls = [(flux(axis, 2 * end - 1), wall(axis, end)) for axis in range(3) for end in (0, 1)]
    held = [cr.dirichletbc(exact, V, facets=wall(0, 0))]
    for bcs, offset in (held, 0), ([], 300.25):
        problem = cr.PoissonProblem(
            V, -1 / size**2, bcs=bcs, neumann=walls[len(bcs) :], diffusivity=kappa
        )
        uh = problem.solve()
        assert cr.errornorm(lambda x, offset=offset: exact(x) - offset, uh) < 1e-8 * size**1.5
        assert problem.force(wall(0, 0)) == pytest.approx(size, rel=1e-7)
        assert problem.force(None) == pytest.approx(-size, rel=1e-7)


@real_only
def test_curved_ball_has_the_order_of_lagrange_elements():
    meshes, errors = [ball(3), ball(6)], []
    for msh in meshes:
        exact = wave(ufl.SpatialCoordinate(msh))
        spaces = cr.functionspace(msh, 2), fem.functionspace(msh, ("Lagrange", 2))
        errors.append([cr.errornorm(exact, diffusion(V, exact)[0]) for V in spaces])
    ours, theirs = order(np.array(errors), meshes)
    assert ours > max(theirs - 0.1, 2.8)
    assert errors[1][0] < errors[1][1]


@real_only
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_sphere_has_the_order_of_lagrange_elements(degree):
    meshes, errors = [sphere(150), sphere(600)], []
    for msh in meshes:
        x = ufl.SpatialCoordinate(msh)
        exact = x[0] * x[1] * x[2] / dot(x, x) ** 1.5
        errors.append([])
        for V in cr.functionspace(msh, degree), fem.functionspace(msh, ("Lagrange", degree)):
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            uh, _ = solve((inner(grad(u), grad(v)) + (u - 13 * exact) * v) * dx, [])
            errors[-1].append(cr.errornorm(exact, uh))
            assert cr.evaluate(uh, [np.full(3, 3**-0.5)]) == pytest.approx(3**-1.5, rel=0.15)
    ours, theirs = order(np.array(errors), meshes)
    assert ours > max(theirs - 0.25, degree + 0.7)
    assert np.isnan(cr.evaluate(uh, [(0, 0, 0.9)]))


@real_only
@pytest.mark.parametrize("degree", [1, 3])
def test_advection_on_a_surface_is_upwinded_at_odd_degrees(degree):
    V = cr.functionspace(sphere(150), degree)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    wind, exact = ufl.as_vector([-x[1], x[0], 0]), wave(x)
    uh, _ = solve((dot(wind, grad(u - exact)) + 0.01 * (u - exact)) * v * dx, [])
    assert cr.errornorm(exact, uh) < 4 * cr.errornorm(exact, cr.interpolate(exact, V))


def test_eigenvalues_of_a_sphere():
    pytest.importorskip("slepc4py")
    V = cr.functionspace(sphere(300), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = cr.EigenProblem(inner(grad(u), grad(v)) * dx, inner(u, v) * dx, count=9).solve()
    assert values == pytest.approx([0, 2, 2, 2, 6, 6, 6, 6, 6], abs=2e-3)


@pytest.mark.parametrize("route", ["inverse", "blocks with factors", "blocks with cycles"])
def test_eigenvalues_of_a_cube(route, monkeypatch):
    pytest.importorskip("slepc4py")
    if route != "inverse":
        monkeypatch.setitem(cr.engine.solve.plan.WORTH_FACTORING, 3, 100)
    if route == "blocks with cycles":
        monkeypatch.setattr(cr.engine.solve.costs, "saved_by_mode", lambda steps: 0)
    V = cr.functionspace(cube(2), 3)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    problem = cr.EigenProblem(inner(grad(u), grad(v)) * dx, inner(u, v) * dx, bcs=bcs, count=4)
    assert problem.solve()[0] / np.pi**2 == pytest.approx([3, 6, 6, 6], rel=3e-3)
    assert problem.strategy.is_iterative == (route == "blocks with cycles")


@real_only
@pytest.mark.parametrize("kind", ["plain", "conservative"])
def test_advection_is_upwinded(kind):
    meshes, errors = [cube(2), cube(4)], []
    for msh in meshes:
        V, exact = cr.functionspace(msh, 2), wave(ufl.SpatialCoordinate(msh))
        u, v, kappa = ufl.TrialFunction(V), ufl.TestFunction(V), constant(msh, 1e-8)
        b, bcs = constant(msh, (1, 0.5, 0.25)), [cr.dirichletbc(exact, V)]
        F = dot(b, grad(u)) * v if kind == "plain" else -u * dot(b, grad(v))
        F += kappa * inner(grad(u), grad(v)) + (kappa * div(grad(exact)) - dot(b, grad(exact))) * v
        uh, problem = solve(F * dx, bcs)
        errors.append(cr.errornorm(exact, uh))
    assert order(errors, meshes) > 2.5
    best = cr.errornorm(exact, cr.interpolate(exact, V))
    assert errors[1] < 3 * best
    # Where diffusion matters the problem condenses, and is corrected for its upwinding.
    kappa.value = 0.1
    (uh, problem), (reference, _) = solve(F * dx, bcs), solve(F * dx, bcs, petsc_options=LU)
    assert problem.strategy[:2] == (True, True)
    assert largest(uh.x.array - reference.x.array) < 1e-9


@real_only
@pytest.mark.parametrize("fails", [False, True])
def test_strong_advection_on_a_large_mesh_iterates_on_the_full_matrix(fails, monkeypatch):
    V = cr.functionspace(cube(3), 2)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    F = (1e-6 * inner(grad(u), grad(v)) + (u.dx(0) + 0.3 * u.dx(2) - 1) * v) * dx
    reference, _ = solve(F, bcs, petsc_options=LU)
    monkeypatch.setitem(cr.engine.solve.plan.WORTH_FACTORING, 3, 100)
    monkeypatch.setattr(cr.engine.cells.face_terms, "_HIGHEST", 1)  # This is as at a high degree.
    uh, problem = solve(F, bcs, petsc_options={"ksp_max_it": 2} if fails else None)
    assert problem.strategy[:2] == (False, not fails)
    assert largest(uh.x.array - reference.x.array) < 1e-8


@real_only
def test_nonlinear_diffusion_needs_no_ghost_cells():
    V = cr.functionspace(cube(2, ghosts=False), 2)
    u, v, exact = fem.Function(V), ufl.TestFunction(V), power(ufl.SpatialCoordinate(V.mesh), 1)
    source, bcs = -div((4 + exact) * grad(exact)), [cr.dirichletbc(exact, V)]
    F = (inner((4 + u) * grad(u), grad(v)) - source * v) * dx
    cr.NonlinearProblem(cr.stabilized(F, bcs, unknown=u), u, bcs=bcs).solve()
    assert cr.errornorm(exact, u) < 1e-9


@pytest.mark.parametrize("degree", [2, 3])
def test_quadrature_for_lagrange_elements_is_raised_or_refused(degree):
    V = cr.functionspace(cube(2), degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact, coarse = power(ufl.SpatialCoordinate(V.mesh), degree), dx(degree=2 * degree - 2)
    a, L = inner(grad(u), grad(v)) * coarse, -inner(div(grad(exact)), v) * coarse
    uh = cr.LinearProblem(a, L, bcs=[cr.dirichletbc(exact, V)]).solve()
    assert cr.errornorm(exact, uh) < 1e-10
    with pytest.raises(ValueError, match=f"hourglass.*degree {2 * degree}.*stabilized"):
        fem.form(a)
    lumped = dx(scheme="vertex", degree=1)
    stored = fem.functionspace(V.mesh, basix.ufl.quadrature_element("tetrahedron", degree=2))
    for form in inner(u, v) * lumped, fem.Function(stored) * inner(grad(u), grad(v)) * dx:
        with pytest.raises(ValueError, match="hourglass"):
            cr.LinearProblem(form, L).solve()


def test_a_lagrange_field_of_higher_degree_keeps_its_quadrature():
    msh, cell = cube(2), "tetrahedron"
    parts = [cr.element(1, cell=cell), basix.ufl.element("Lagrange", cell, 3)]
    W, x = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([power(x, 1), power(x, 3)])
    wh, _ = solve(inner(ufl.TrialFunction(W) - exact, ufl.TestFunction(W)) * dx, [])
    assert cr.errornorm(exact[1], wh.sub(1)) < 1e-11


@real_only
def test_robin_terms_point_loads_and_tagged_cells():
    msh = cube(3)
    inside = mesh.locate_entities(msh, 3, lambda x: x[2] < 0.7)
    measure = dx(subdomain_data=mesh.meshtags(msh, 3, inside, 1))
    corner = mesh.locate_entities(msh, 0, lambda x: np.isclose(x.sum(axis=0), 3))
    dP = ufl.dP(domain=msh, subdomain_data=mesh.meshtags(msh, 0, corner, 1))
    V = cr.functionspace(msh, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = inner(grad(u), grad(v)) * measure - v * measure(1) + 2 * u * v * ds - 3 * v * dP(1)
    uh, problem = solve(F, [])
    total = 3 + integral(1 * measure(1, domain=msh))
    assert integral(2 * uh * ds) == pytest.approx(total, rel=1e-9)
    assert problem.force(None) == pytest.approx(total, rel=1e-9)


def test_a_factorization_that_cannot_fit_is_not_begun(monkeypatch):
    monkeypatch.setattr(cr.mesh.memory, "share_of_rank", lambda comm: 4_000_000)
    V = cr.functionspace(cube(5), 3)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    a, L = inner(grad(u), grad(v)) * dx, inner(1, v) * dx
    for options in {"ksp_type": "preonly"}, {"pc_type": "lu"}:
        with pytest.raises(cr.SolverError, match=r"would need [\d.]+ GB.*not begun"):
            cr.LinearProblem(a, L, bcs=bcs, petsc_options=options).solve()


def test_supports_on_points_and_lines_are_refused():
    V = cr.functionspace(cube(2), 2)

    def on_line(x):
        return np.isclose(x[0] + x[1], 0)

    with pytest.raises(ValueError, match=r"empty.*spring"):
        cr.dirichletbc(0, V, facets=on_line)
    for dimension in 0, 1:
        entities = mesh.locate_entities_boundary(V.mesh, dimension, on_line)
        with pytest.raises(ValueError, match=r"no unknowns.*spring"):
            fem.locate_dofs_topological(V, dimension, entities)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    empty = fem.dirichletbc(fem.Function(V), np.zeros(0, dtype=np.int32))
    with pytest.raises(ValueError, match=r"no unknowns.*spring"):
        cr.LinearProblem(inner(u, v) * dx, inner(1, v) * dx, bcs=[empty]).solve()


@pytest.mark.parametrize("create", [lambda: cube(1), lambda: sphere(20, 1)])
def test_what_stays_in_the_plane_says_so(create):
    msh = create()
    V, W = cr.functionspace(msh, 3), cr.functionspace(msh, 3, shape=(3,))
    uh, problem = fem.Function(V), cr.PoissonProblem(V, 1, reaction=1)
    cells = len(cr.cell_degrees(V))
    for call in [
        lambda: cr.functionspace(msh, np.full(cells, 2)),
        lambda: cr.standard_functionspace(msh, 2),
        lambda: cr.error_bound(problem, uh),
        lambda: cr.estimate_error(problem, uh),
        lambda: cr.conservative_flux(problem, uh),
        lambda: cr.solve_adaptive(msh, None),
        lambda: cr.eigenvalue_bounds(msh, 1),
        lambda: cr.graded_mesh(msh, [(0, 0)], 1),
        lambda: cr.layer_degrees(msh, [(0, 0)]),
        lambda: cr.stream_function(fem.Function(W)),
    ]:
        with pytest.raises(ValueError, match="in the plane only"):
            call()


def test_other_cells_and_flat_ones_are_refused():
    for kind in mesh.CellType.hexahedron, mesh.CellType.prism:
        with pytest.raises(ValueError, match=f"triangles or tetrahedra.*{kind.name}"):
            cr.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2, kind), 2)
    msh = cube(2)
    msh.geometry.x[side(2, 1)(msh.geometry.x.T), 2] = 0
    msh.geometry.x[:, 2] *= msh.geometry.x[:, 0] > 0.6
    with pytest.raises(ValueError, match="zero volume"):
        cr.functionspace(msh, 2)
    with pytest.raises(ValueError, match=r"cell=mesh.basix_cell"):
        fem.functionspace(msh, basix.ufl.mixed_element([cr.element(2)] * 2))
    with pytest.raises(ValueError, match="enriched=True"):
        cr.dirichletbc(0, fem.functionspace(sphere(20), cr.element(2)))


def cube_with_slivers(n, count):
    """Move some vertices until a cell at each has nearly lost its volume."""
    points, cells = cube_arrays(n)

    def volumes(x):
        return np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])

    is_free, rng = ((points > 0) & (points < 1)).all(axis=1), np.random.default_rng(0)
    for _ in range(count):
        vertex, step = np.argmax(is_free), np.zeros_like(points)
        step[vertex] = rng.normal(size=3)
        # Each volume is linear in the length of the step.
        points = points + 0.997 * step / (1 - volumes(points + step) / volumes(points)).max()
        is_free[cells[(cells == vertex).any(axis=1)]] = False
    return make_mesh(points, cells, cell="tetrahedron")


@pytest.mark.parametrize("speed", [0, 1])
def test_slivers_cost_few_iterations(speed, monkeypatch):
    monkeypatch.setitem(cr.forms.penalty.ONSETS, 3, np.inf)  # The penalty has steps of its own.
    counts = []
    for slivers in 0, 8:
        V = cr.functionspace(cube_with_slivers(5, slivers), 3)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        exact, b = power(ufl.SpatialCoordinate(V.mesh), 3), constant(V.mesh, speed * SLOPES)
        F = (inner(grad(u), grad(v)) + inner(dot(b, grad(u - exact)) + div(grad(exact)), v)) * dx
        problem = cr.LinearProblem(*ufl.system(F), bcs=[cr.dirichletbc(exact, V)])
        assert cr.errornorm(exact, problem.solve()) < 1e-9
        counts.append(problem.solver.getIterationNumber())
    # Slivers at the border between two ranks are left to the sweeps.
    assert counts[1] > 5
    assert COMM.size > 1 or counts[1] <= 1.5 * counts[0]
