import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    boundary,
    constant,
    curved,
    integral,
    layered,
    make_mesh,
    random_degrees,
    rate,
    real_only,
    side,
    square,
    square_arrays,
    two_squares,
    with_hole,
)
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from dolfinx_cr.engine.inverses import block
from dolfinx_cr.engine.solve import plan
from dolfinx_cr.flow import pressure_modes
from dolfinx_cr.flow.equations import Equations, Model

METHODS = pytest.mark.parametrize("method", ["direct", "iterative"])
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_cr.StabilityWarning")


def velocity_space(msh, p):
    if isinstance(p, str):
        return cr.standard_functionspace(msh, 2, shape=(2,))
    return cr.functionspace(msh, p, shape=(2,))


def manufactured(msh, amplitude=1000, viscosity=1):
    """A swirl with flow through the boundary, a large pressure of zero mean, and their force."""
    x = ufl.SpatialCoordinate(msh)
    stream = ufl.sin(2 * x[0] + 1) * ufl.cos(3 * x[1])
    u = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    s = constant(msh, amplitude) * ufl.cos(np.pi * x[0]) * ufl.exp(x[1])
    return u, s, -constant(msh, viscosity) * div(grad(u)) + grad(s)


def rates(p, make=square, **options):
    errors = []
    for levels in (3, 4) if p in (1, 4, "standard") and not options else (1, 2):
        V = velocity_space(make(3, levels), p)
        u, s, f = manufactured(V.mesh)
        uh, sh = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(u, V)], **options).solve()
        mean = integral(s * dx) / integral(constant(V.mesh, 1) * dx)
        errors.append([cr.errornorm(u, uh, "DG"), cr.errornorm(s - constant(V.mesh, mean), sh)])
    return rate(errors)


@pytest.mark.parametrize("p", [1, 3, 4, 5, 6])
def test_rates_with_a_large_pressure(p):
    assert rates(p) == pytest.approx([p, p], abs=0.2)


def test_rates_of_the_standard_space():
    assert rates("standard") == pytest.approx([2, 2], abs=0.2)


def test_rates_on_curved_cells():
    assert rates(3, curved, method="iterative") == pytest.approx([3, 3], abs=0.2)


def test_broken_coupling_loses_an_order():
    assert rates(4, coupling="broken")[0] == pytest.approx(3, abs=0.25)


@METHODS
def test_broken_coupling_is_divergence_free_in_each_cell(method):
    V = velocity_space(square(4), 4)
    u, _, f = manufactured(V.mesh, amplitude=1)
    problem = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(u, V)], coupling="broken", method=method)
    uh, _ = problem.solve()
    assert integral(inner(div(uh), div(uh)) * dx) ** 0.5 < 1e-10


@METHODS
@pytest.mark.parametrize("p", ["standard", 3, 4])
def test_channel_with_an_open_outflow(p, method):
    V = velocity_space(square(3), p)
    walls = [side(0, 0), side(1, 0), side(1, 1)]
    bcs = [cr.dirichletbc(lambda x: (x[1] * (1 - x[1]), 0), V, facets=wall) for wall in walls]
    uh, sh = cr.StokesProblem(V, (0, 0), bcs=bcs, viscosity=3, method=method).solve()
    assert cr.errornorm(lambda x: (x[1] * (1 - x[1]), 0), uh) < 1e-9
    assert cr.errornorm(lambda x: 6 * (1 - x[0]), sh) < 1e-8


@METHODS
@pytest.mark.parametrize(("length", "viscosity"), [(1e6, 1e21), (1e-5, 1e-3)])
def test_units_do_not_matter(length, viscosity, method):
    points, cells = square_arrays(3)
    V = velocity_space(make_mesh(length * points, cells), 4)

    def profile(x):
        return x[1] / length * (1 - x[1] / length), 0

    bcs = [cr.dirichletbc(profile, V)]
    uh, sh = cr.StokesProblem(V, 0, bcs=bcs, viscosity=viscosity, method=method).solve()
    assert cr.errornorm(profile, uh) < 1e-10 * length
    assert (
        cr.errornorm(lambda x: viscosity / length * (1 - 2 * x[0] / length), sh) < 1e-8 * viscosity
    )


@METHODS
def test_slip_walls_close_the_boundary(method):
    V = velocity_space(square(3), 4)
    bcs = [cr.dirichletbc(0, V.sub(i), facets=side(i, end)) for i in (0, 1) for end in (0, 1)]
    uh, sh = cr.StokesProblem(V, (0, -2), bcs=bcs, method=method).solve()
    assert cr.errornorm(0, uh) < 1e-10
    assert cr.errornorm(lambda x: 1 - 2 * x[1], sh) < 1e-9


@METHODS
def test_each_enclosure_has_its_own_pressure_constant(method):
    V = velocity_space(two_squares(2), 3)
    _, sh = cr.StokesProblem(V, (1, 0), bcs=[cr.dirichletbc(0, V)], method=method).solve()
    assert cr.errornorm(lambda x: x[0] % 2 - 0.5, sh) < 1e-9
    V = velocity_space(mesh.create_unit_square(COMM, 4, 4), 4)
    wall = mesh.locate_entities(V.mesh, 1, side(0, 0.5))
    bcs = [cr.dirichletbc(0, V), cr.dirichletbc(0, V, facets=wall)]
    _, sh = cr.StokesProblem(V, (1, 0), bcs=bcs, method=method).solve()
    assert cr.errornorm(lambda x: x[0] % 0.5 - 0.25, sh) < 1e-9


@METHODS
def test_second_solve_with_new_data(method):
    V = velocity_space(square(3), 4)
    x, speed, viscosity = ufl.SpatialCoordinate(V.mesh), *(constant(V.mesh, 1) for _ in "ab")
    u = speed * ufl.as_vector([x[1] * (1 - x[1]), 0])
    problem = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(u, V)], viscosity=viscosity, method=method)
    for speed.value, viscosity.value in ((1, 1), (2, 1), (2, 5)):
        uh, sh = problem.solve()
        assert cr.errornorm(u, uh) < 1e-9
        assert cr.errornorm(speed * viscosity * (1 - 2 * x[0]), sh) < 1e-7


@METHODS
@pytest.mark.parametrize("p", [1, "standard", 3, 4])
def test_gradient_forces_leave_the_velocity_untouched(p, method):
    V = velocity_space(square(4), p)
    options = {"bcs": [cr.dirichletbc(0, V)], "viscosity": 1e-4, "method": method}

    def force(x):
        return 6 * x[0] ** 5 * x[1], x[0] ** 6 + 7 * x[1] ** 6

    robust, _ = cr.StokesProblem(V, force, pressure_robust=True, **options).solve()
    plain, _ = cr.StokesProblem(V, force, **options).solve()
    assert cr.errornorm(0, robust, "DG") < 1e-8
    assert cr.errornorm(0, plain, "DG") > 1e-3


@METHODS
def test_robust_error_does_not_depend_on_the_viscosity(method):
    V, errors = velocity_space(square(4), 4), []
    for viscosity in (1, 1e-3, 1e-6):
        u, _, f = manufactured(V.mesh, 1, viscosity)
        options = {"viscosity": viscosity, "pressure_robust": True, "method": method}
        uh, _ = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(u, V)], **options).solve()
        errors.append(cr.errornorm(u, uh, "DG"))
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-4)
    assert errors[0] < 2e-2


@pytest.mark.parametrize(
    ("p", "make"), [(1, square), (4, square), ("standard", square), (3, curved)]
)
def test_reconstruction_is_divergence_free_and_accurate(p, make):
    V = velocity_space(make(4), p)
    u, _, f = manufactured(V.mesh, amplitude=1)
    bcs = [cr.dirichletbc(u, V, facets=lambda x: x[0] < 0.9)]
    bcs += [cr.dirichletbc(u, V)] * (p != "standard")
    uh, _ = cr.StokesProblem(V, f, bcs=bcs).solve()
    wh = cr.divergence_free(uh, bcs)
    assert wh.ufl_element().family_name == "BDM"
    assert integral(inner(div(wh), div(wh)) * dx) ** 0.5 < 1e-9
    assert cr.errornorm(wh, uh) < 2 * cr.errornorm(u, uh)


def test_odd_degrees_do_not_lock_in_elasticity():
    V, errors = velocity_space(square(4), 3), []
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact, _, _ = manufactured(V.mesh)
    bcs, lam = [cr.dirichletbc(exact, V)], constant(V.mesh, 1)
    form = inner(grad(u) + grad(u).T, grad(v)) * dx + lam * inner(div(u), div(v)) * dx
    problem = cr.LinearProblem(*ufl.system(form + inner(div(grad(exact)), v) * dx), bcs=bcs)
    for lam.value in (1, 1e4, 1e8):
        errors.append(cr.errornorm(exact, problem.solve(), "H1"))
    assert errors[2] == pytest.approx(errors[1], rel=1e-2)
    assert errors[2] < 2 * errors[0]


def test_coupling_in_a_users_own_block_system():
    V = velocity_space(square(3), 4)
    Q = fem.functionspace(V.mesh, ("DG", 3))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact, _, f = manufactured(V.mesh, amplitude=1)
    bcs = [cr.dirichletbc(exact, V, facets=lambda x: x[0] < 0.9)]
    form = (inner(grad(u), grad(v)) - inner(f, v)) * dx + cr.stabilization(V, u, v, bcs)
    form += cr.pressure_coupling(V, u, s, v, q, bcs)
    ours = cr.LinearProblem(*map(ufl.extract_blocks, ufl.system(form)), bcs=bcs).solve()
    for first, second in zip(ours, cr.StokesProblem(V, f, bcs=bcs).solve(), strict=True):
        assert cr.errornorm(first, second) < 1e-8


@real_only
def test_iterations_hardly_grow_over_three_refinements():
    counts = []
    for levels in range(5):
        V = velocity_space(square(5, levels), 4)
        u, _, f = manufactured(V.mesh)
        problem = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(u, V)], method="iterative")
        problem.solve()
        counts.append(problem.solver.getIterationNumber())
    assert 10 < max(counts[:-1]) < 1.3 * counts[0]
    assert max(counts[1:]) < 1.3 * counts[1]
    assert COMM.size > 1 or max(counts) < 70


@real_only
def test_direct_solver_takes_over_from_a_stalled_iteration(monkeypatch):
    monkeypatch.setattr(plan, "SADDLE_POINT_LIMITS", (0, 0))
    monkeypatch.setitem(block.GMRES, "ksp_max_it", 3)
    V = velocity_space(square(3), 3)
    problem = cr.StokesProblem(V, (1, 0), bcs=[cr.dirichletbc(0, V)])
    assert problem.solver.getType() == "gmres"
    assert cr.errornorm(lambda x: x[0] - 0.5, problem.solve()[1]) < 1e-10


@pytest.mark.parametrize(("n", "expected"), [(4, 0.115), (8, 0.077), (16, 0.042), (24, 0.028)])
def test_inf_sup_constant_decays_at_degree_two(n, expected):
    V = velocity_space(mesh.create_unit_square(COMM, n, n), 2)
    assert cr.inf_sup_constant(V) == pytest.approx(expected, abs=5e-4)
    assert cr.inf_sup_constant(V, coupling="broken") < 1e-6


def test_inf_sup_constant_where_it_is_stable():
    crossed = mesh.DiagonalType.crossed
    for n in (4, 8):
        V = velocity_space(mesh.create_unit_square(COMM, n, n, diagonal=crossed), 2)
        assert cr.inf_sup_constant(V) == pytest.approx(0.32, abs=0.01)
    first, second = (
        cr.inf_sup_constant(velocity_space(mesh.create_unit_square(COMM, n, n), 4)) for n in (4, 8)
    )
    assert second > 0.95 * first > 0.02


@pytest.mark.parametrize("choice", [{"eta": 20}, {"coupling": "broken"}])
def test_papers_pair_of_degree_two_warns_and_names_the_stable_choices(choice):
    V = velocity_space(square(2), 2)
    with pytest.warns(cr.StabilityWarning, match="standard_functionspace"):
        cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(0, V)], **choice)


def test_bad_input():
    msh = square(3)
    V = velocity_space(msh, 4)
    walls = [cr.dirichletbc(0, V)]
    for options, words in [
        ({"bcs": [cr.dirichletbc(lambda x: (x[0], 0), V)]}, "net flux of 1"),
        ({"bcs": [cr.dirichletbc(0, V.sub(0))]}, "free up to a constant"),
        ({"bcs": walls, "viscosity": 0}, "viscosity must be positive"),
        ({"bcs": walls, "coupling": "weak"}, "coupling must be"),
        ({"bcs": walls, "coupling": "broken", "pressure_robust": True}, "consistent"),
        ({"bcs": walls, "method": "fast"}, "method must be"),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.StokesProblem(V, 0, **options).solve()
    with pytest.raises(ValueError, match=r"shape=\(2,\)"):
        cr.StokesProblem(cr.functionspace(msh, 3), 0)
    with pytest.raises(ValueError, match="uniform degree"):
        cr.StokesProblem(velocity_space(msh, random_degrees(msh, 3, 4)), 0)


@real_only
def test_iteration_that_the_user_cuts_short_raises():
    V, options = velocity_space(square(3), 3), {"ksp_type": "gmres", "ksp_max_it": 2}
    with pytest.raises(cr.SolverError, match="MAX_IT"):
        cr.StokesProblem(V, (1, 0), bcs=[cr.dirichletbc(0, V)], petsc_options=options).solve()


@real_only
@pytest.mark.parametrize("steps", [{"ksp_type": "preonly"}, {"ksp_type": "richardson"}], ids=str)
def test_set_number_of_steps_never_passes_for_the_solution(steps):
    V, options = velocity_space(square(3), 3), steps | {"ksp_norm_type": "none", "ksp_max_it": 2}
    problem = cr.StokesProblem(
        V, (1, 0), bcs=[cr.dirichletbc(0, V)], petsc_options=options, method="iterative"
    )
    try:
        assert cr.errornorm(lambda x: x[0] - 0.5, problem.solve()[1]) < 1e-8
    except cr.SolverError as error:
        assert "do not settle" in str(error)


def test_singular_system_is_an_error():
    V = cr.functionspace(mesh.create_unit_square(COMM, 1, 1), 4, shape=(2,))
    bcs = [cr.dirichletbc(lambda x: (x[1] ** 7, x[0] ** 5), V)]
    with pytest.raises(cr.SolverError, match="singular"):
        cr.StokesProblem(V, (0, 0), bcs=bcs).solve()


@pytest.mark.parametrize(
    "options", [{"method": "direct"}, {"method": "iterative"}, {"petsc_options": LU}]
)
@pytest.mark.parametrize(("p", "n", "coupling"), [(4, 1, "consistent"), (2, 4, "broken")])
def test_undetermined_pressure_is_never_silent(p, n, coupling, options):
    V = velocity_space(mesh.create_unit_square(COMM, n, n), p)
    bcs = [cr.dirichletbc(lambda x: (x[1], x[0]), V)]
    problem = cr.StokesProblem(V, 0, bcs=bcs, coupling=coupling, **options)
    with pytest.warns(cr.StabilityWarning, match="does not determine"):
        uh, sh = problem.solve()
    assert cr.errornorm(lambda x: (x[1], x[0]), uh) + cr.errornorm(0, sh) < 1e-8


@pytest.mark.serial
@real_only
@pytest.mark.parametrize("p", [3, 4, 5, 6])
def test_meshes_that_are_not_probed_determine_the_pressure(p):
    """Random sets of triangles of a grid are full of singular vertices, necks and lone cells."""
    rng, outcomes = np.random.default_rng(p), set()
    for count in [*range(1, 5), *rng.integers(8, 17, 30)]:
        grid = mesh.create_unit_square(COMM, 2, 2, diagonal=mesh.DiagonalType.crossed)
        cells = rng.permutation(grid.geometry.dofmaps[0])[:count]
        used, cells = np.unique(cells, return_inverse=True)
        V = velocity_space(make_mesh(grid.geometry.x[used, :2], cells.reshape(-1, 3)), p)
        equations = Equations(V, 0, [cr.dirichletbc(0, V)], (), 1, Model())
        coupling = equations.coupling_matrix().convert("dense").getDenseArray()
        rank = np.linalg.matrix_rank(coupling[:, ~equations.unknowns.fixed], 1e-9)
        is_free = len(coupling) - rank > equations.regions.pieces.count
        outcomes.add((bool(is_free), pressure_modes.may_exist(equations)))
    assert (True, False) not in outcomes
    assert {(True, True), (False, False)} <= outcomes


def test_coupling_warns_at_degree_two():
    V = velocity_space(square(2), 2)
    uh, sh = fem.Function(V), fem.Function(fem.functionspace(V.mesh, ("DG", 1)))
    with pytest.warns(cr.StabilityWarning, match="degree 2"):
        cr.pressure_coupling(V, uh, sh, uh, sh)


@pytest.mark.parametrize(
    ("p", "make", "method"),
    [
        (1, square, "direct"),
        (3, square, "iterative"),
        (4, curved, "direct"),
        (4, square, "iterative"),
    ],
)
def test_symmetric_stress_with_varying_viscosity_and_traction(p, make, method):
    errors = []
    for levels in (2, 3) if p == 1 else (1, 2):
        V = velocity_space(make(3, levels), p)
        x, (u, s, _) = ufl.SpatialCoordinate(V.mesh), manufactured(V.mesh, amplitude=1)
        viscosity = 1 + 3 * x[0] * x[1] + x[0]
        stress = viscosity * (grad(u) + grad(u).T) - s * ufl.Identity(2)
        rim = boundary(V.mesh, lambda x: x[0] < np.inf)
        is_open = mesh.compute_midpoints(V.mesh, 1, rim)[:, 0] > 0.6
        problem = cr.StokesProblem(
            V,
            -div(stress),
            bcs=[cr.dirichletbc(u, V, facets=rim[~is_open])],
            traction=[(stress * ufl.FacetNormal(V.mesh), rim[is_open])],
            viscosity=viscosity,
            symmetric_stress=True,
            method=method,
        )
        uh, sh = problem.solve()
        errors.append([cr.errornorm(u, uh, "H1"), cr.errornorm(s, sh)])
    assert (rate(errors) > p - 0.25).all()


def test_symmetric_stress_leaves_a_rotation_free():
    V = velocity_space(square(2), 3)
    bcs = [cr.dirichletbc(0, V.sub(axis), facets=side(1 - axis, 0)) for axis in (0, 1)]
    with pytest.raises(ValueError, match="rotation"):
        cr.StokesProblem(V, 0, bcs=bcs, symmetric_stress=True)


@pytest.mark.parametrize("options", [{}, {"symmetric_stress": True}, {"pressure_robust": True}])
def test_force_balances_the_source_and_beats_the_stress(options):
    V = velocity_space(with_hole(2), 4)
    viscosity = constant(V.mesh, 1)
    u, _, f = manufactured(V.mesh, amplitude=1)
    problem = cr.StokesProblem(V, f, bcs=[cr.dirichletbc(u, V)], viscosity=viscosity, **options)
    uh, _ = problem.solve()
    viscosity.value = 7  # The force is that of the solution.
    force = problem.force(lambda x: np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.2)
    # The stress on the hole balances the force that would act inside it.
    hole = mesh.create_rectangle(COMM, [(1 / 3, 1 / 3), (2 / 3, 2 / 3)], (2, 2))
    expected = [-integral(part * dx(degree=14)) for part in manufactured(hole, amplitude=1)[2]]
    # The corners of the hole keep the gain over the error of the gradient from being larger.
    assert np.abs(force - expected).max() < 0.1 * cr.errornorm(u, uh, "H1")
    assert problem.force(None) == pytest.approx(
        [integral(part * dx(degree=14)) for part in f], abs=1e-9
    )


@real_only
@pytest.mark.parametrize("p", [3, 4])
def test_long_channel_is_factored(p, monkeypatch):
    monkeypatch.setattr(plan, "SADDLE_POINT_LIMITS", (10_000, 0))
    V = velocity_space(mesh.create_rectangle(COMM, [(0, 0), (1000, 1)], (300, 2)), p)
    problem = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(lambda x: (x[1] * (1 - x[1]), 0), V)])
    uh, sh = problem.solve()
    assert str(problem.strategy) == "factors the condensed matrix: the domain is slender"
    assert cr.errornorm(lambda x: (x[1] * (1 - x[1]), 0), uh) < 1e-9
    assert cr.errornorm(lambda x: 1000 - 2 * x[0], sh) < 1e-9 * cr.errornorm(0, sh)


@pytest.mark.parametrize("contrast", [1e-9, 1e9])
@pytest.mark.parametrize("p", [3, 4])
def test_two_layers_of_very_different_viscosity(p, contrast):
    V = velocity_space(layered(4), p)
    viscosity = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    viscosity.interpolate(lambda x: np.where(x[0] > 0.5, contrast, 1))

    def shear(x):
        return 0, (x[0] - 0.5) * min(1, contrast) / np.where(x[0] > 0.5, contrast, 1)

    uh, _ = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(shear, V)], viscosity=viscosity).solve()
    assert cr.errornorm(shear, uh) < 1e-9
