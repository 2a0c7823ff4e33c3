"""`PoissonProblem`, from reference matrices and from forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    constant,
    curved,
    integral,
    largest,
    make_mesh,
    poisson_form,
    random_degrees,
    real_only,
    side,
    solve,
    square,
    square_arrays,
    two_squares,
    with_midpoints,
)
from hypothesis import given
from hypothesis import strategies as st
from ufl import div, dx, grad

import dolfinx_cr as cr
from dolfinx_cr.engine.inverses import multigrid

pytestmark = pytest.mark.core


def space(msh, kind):
    if kind in ("moment", "nodal"):
        return cr.functionspace(msh, 4, basis=kind)
    if kind == "standard":
        return cr.standard_functionspace(msh, 4)
    return cr.functionspace(msh, random_degrees(msh, 4, 5) if kind == "variable" else 4)


KINDS = pytest.mark.parametrize("kind", ["modal", "variable", "moment", "nodal", "standard"])


@given(st.sampled_from([(2, 1), (3, 3), (4, 3)]), st.integers(0, 99), st.sampled_from([None, 90.0]))
def test_both_routes_give_the_same_coefficients(degrees, seed, eta):
    msh = square(3, seed=seed)
    V = cr.functionspace(msh, degrees[0], bubble_degree=degrees[1])
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: 1.5 + np.sin(seed + 20 * x[0]))
    bcs = [cr.dirichletbc(lambda x: np.sin(seed + 3 * x[1]), V, facets=side(0, seed % 2))]
    first, second = (solve(r, V, 1.0, bcs, diffusivity=kappa, eta=eta) for r in ("tuned", "ufl"))
    assert largest(first.x.array - second.x.array) < 1e-10


@KINDS
def test_neumann_data_and_reaction(kind):
    msh = square(3)
    V, x = space(msh, kind), ufl.SpatialCoordinate(msh)
    exact = x[0] ** 3 * x[1] + x[1] ** 4 + x[1]
    neumann = [
        (2 * ufl.dot(grad(exact), ufl.FacetNormal(msh)), side(1, 1)),
        (lambda x: 6 * x[1], side(0, 1)),
    ]
    bcs = [cr.dirichletbc(exact, V, facets=side(1, 0))]
    f = -2 * div(grad(exact)) + 5 * exact
    problem = cr.PoissonProblem(V, f, bcs=bcs, neumann=neumann, diffusivity=2, reaction=5)
    assert cr.errornorm(exact, problem.solve(), "DG") < 1e-9


@KINDS
def test_pure_neumann_problem_has_zero_mean(kind):
    msh = square(3)
    V, x = space(msh, kind), ufl.SpatialCoordinate(msh)
    exact = x[0] ** 3 * x[1] - 1 / 8
    neumann = [(ufl.dot(grad(exact), ufl.FacetNormal(msh)), None)]
    problem = cr.PoissonProblem(V, -div(grad(exact)), neumann=neumann)
    assert cr.errornorm(exact, problem.solve()) < 1e-10
    with pytest.raises(ValueError, match="incompatible"):
        cr.PoissonProblem(V, 1.0).solve()


@KINDS
def test_one_piece_of_the_mesh_floats(kind):
    V = space(two_squares(2), kind)

    def exact(x):
        t = x[0] - 2 * (x[0] > 1.5)
        return t**2 * (3 - 2 * t) - 0.5 * (x[0] > 1.5)

    def f(x):
        return 12 * (x[0] - 2 * (x[0] > 1.5)) - 6

    uh = cr.PoissonProblem(V, f, bcs=[cr.dirichletbc(0, V, facets=side(0, 0))]).solve()
    assert cr.errornorm(exact, uh) < 1e-10


def test_data_that_simplifies_to_a_constant():
    V = cr.functionspace(square(2), 2)
    x = ufl.SpatialCoordinate(V.mesh)
    for exact in (x[0] ** 2 + x[1] ** 2, x[0] * x[1]):
        bcs = [cr.dirichletbc(exact, V)]
        problem = cr.PoissonProblem(V, -div(grad(exact)), bcs=bcs, diffusivity=2 / div(x))
        assert cr.errornorm(exact, problem.solve()) < 1e-11


def test_reaction_alone_fixes_the_constant():
    V = cr.functionspace(square(3), 2)
    assert cr.errornorm(1.5, cr.PoissonProblem(V, 3, reaction=2).solve()) < 1e-11


@pytest.mark.parametrize("make", [square, curved])
def test_vector_field_with_data_on_one_component(make):
    V = cr.functionspace(make(3), 2, shape=(2,))
    x = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([x[0] - x[1], 2])
    bcs = [cr.dirichletbc(exact[0], V.sub(0))]
    uh = cr.PoissonProblem(V, exact, bcs=bcs, reaction=1).solve()
    assert cr.errornorm(exact, uh) < 1e-8


def test_varying_coefficients_are_condensed_too():
    msh = square(6)
    V, x = cr.functionspace(msh, 4), ufl.SpatialCoordinate(msh)
    exact, kappa = x[0] ** 2 * x[1] ** 2, 1 + 9 * x[0]
    f = -div(kappa * grad(exact)) + x[1] * exact
    bcs = [cr.dirichletbc(exact, V)]
    problem = cr.PoissonProblem(V, f, bcs=bcs, diffusivity=kappa, reaction=lambda x: x[1])
    for steps in range(2, 45), range(3):  # The second solve starts from the first.
        assert cr.errornorm(exact, problem.solve(), "DG") < 1e-9
        assert problem.solver.getIterationNumber() in steps
    assert problem.is_condensed


@real_only
def test_second_solve_reuses_the_operator_until_it_changes():
    msh = square(4)
    V, x = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    f, g, kappa, clock = constant(msh, -2), constant(msh, 1), constant(msh, 1), [0.0]
    bcs = [
        cr.dirichletbc(g, V, facets=side(0, 1)),
        cr.dirichletbc(lambda x: clock[0], V, facets=side(0, 0)),
    ]
    problem = cr.PoissonProblem(V, f, bcs=bcs, diffusivity=kappa)
    first, matrix = problem.solve(), problem.solver.getOperators()[0]
    f.value, g.value, clock[0] = -4, 5, 3.0
    assert cr.errornorm(2 * x[0] ** 2 + 3, problem.solve()) < 1e-11
    assert problem.solver.getOperators()[0] == matrix
    kappa.value = 2
    assert cr.errornorm(x[0] ** 2 + x[0] + 3, problem.solve()) < 1e-11
    assert problem.solver.getOperators()[0] != matrix
    assert cr.errornorm(x[0] ** 2, first) < 1e-11


@pytest.mark.parametrize("make", [square, curved])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "cholesky"},
        {"pc_type": "jacobi"},
        {"ksp_type": "gmres"},
    ],
    ids=str,
)
def test_options_override_the_solver(options, make):
    V = cr.functionspace(make(3), 2)
    bcs = [cr.dirichletbc(1.0, V)]
    problem = cr.PoissonProblem(V, 1.0, bcs=bcs, petsc_options=options)
    assert cr.errornorm(cr.PoissonProblem(V, 1.0, bcs=bcs).solve(), problem.solve()) < 1e-9
    assert problem.solver.getType() == options.get("ksp_type", "cg")
    assert problem.solver.getPC().getType() == options.get("pc_type", problem.solver.pc.type)


@pytest.mark.parametrize("make", [square, curved])
def test_iteration_of_the_options_that_fails_raises(make):
    V, options = cr.functionspace(make(3), 2), {"pc_type": "jacobi", "ksp_max_it": 1}
    with pytest.raises(cr.SolverError, match="MAX_IT"):
        cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(1.0, V)], petsc_options=options).solve()


@pytest.mark.parametrize("p", [10, 20])
def test_default_tolerance_leaves_high_degrees_their_accuracy(p):
    V = cr.functionspace(square(4), p)

    def exact(x):
        return np.sin(2 * x[0]) * np.exp(2 * x[1]) / 7

    uh = cr.PoissonProblem(V, 0, bcs=[cr.dirichletbc(exact, V)]).solve()
    assert cr.errornorm(exact, uh) < 1e-12
    x, y = ufl.SpatialCoordinate(V.mesh)
    assert cr.errornorm(ufl.sin(2 * x) * ufl.exp(2 * y) / 7, uh, "H1") < 3e-11


def iterations(V, **options):
    problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)], **options)
    problem.solve()
    assert problem.solver.getType() == "cg"
    return problem.solver.getIterationNumber()


@real_only
@pytest.mark.parametrize("p", [1, 2, 4, 7, 8])
def test_iterations_stay_bounded(p):
    coarser, finer = (iterations(cr.functionspace(square(n), p)) for n in (12, 48))
    assert finer <= min(30, coarser + 3)


@real_only
def test_multigrid_on_the_coarse_level(monkeypatch):
    V = cr.functionspace(square(32), 4)
    direct = iterations(V)
    monkeypatch.setattr(multigrid, "DIRECT_LIMIT", 0)
    assert iterations(V) <= direct + 4


EXACT_COARSE = {"mg_coarse_pc_type": "lu", "mg_coarse_pc_factor_mat_solver_type": "mumps"}


def islands(msh):
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(np.sin(19 * x[0]) * np.sin(22 * x[1]) > 0.4, 1e6, 1))
    return kappa


@real_only
@pytest.mark.parametrize("case", ["plain", "islands", "tensor", "reaction", "only reaction"])
def test_levels_of_aggregates_serve_as_well_as_a_factorization(case, monkeypatch):
    monkeypatch.setattr(multigrid, "SMALLEST", 200)
    monkeypatch.setattr(multigrid, "SMALLEST_PER_RANK", 0)
    V = cr.functionspace(square(72), 2)
    data = {
        "islands": {"diffusivity": islands(V.mesh)},
        "tensor": {"diffusivity": ((10, 3), (3, 2))},
        "reaction": {"reaction": 1e5},
        "only reaction": {"reaction": 1e9},
    }.get(case, {})
    assert iterations(V, **data) <= 1.25 * iterations(V, petsc_options=EXACT_COARSE, **data)


@real_only
def test_petsc_multigrid_respects_islands_of_high_diffusivity(monkeypatch):
    monkeypatch.setattr(multigrid, "DIRECT_LIMIT", 0)
    V = cr.functionspace(square(72), 3)
    whole_matrix = {"mg_coarse_ksp_type": "preonly"}
    assert iterations(V, diffusivity=islands(V.mesh), petsc_options=whole_matrix) < 60


@real_only
@pytest.mark.parametrize("p", [2, 3, 4])
def test_polynomial_on_a_floating_mesh_with_levels_of_aggregates(p):
    msh = square(64)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = x[0] ** p - x[0] * x[1] - 1 / (p + 1) + 1 / 4
    neumann = [(ufl.dot(ufl.grad(exact), n), None)]
    source = -ufl.div(ufl.grad(exact))
    problem = cr.PoissonProblem(cr.functionspace(msh, p), source, neumann=neumann)
    assert cr.errornorm(exact, problem.solve()) < 1e-10
    assert problem.solver.getType() == "cg"
    assert problem.solver.getIterationNumber() < 30


@real_only
def test_iterations_with_a_jump_of_a_million():
    msh = square(24)
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3, 1e6, 1))
    assert iterations(cr.functionspace(msh, 4), diffusivity=kappa) < 60


@pytest.mark.parametrize("basis", ["modal", "moment"])
def test_stalled_iteration_still_gives_the_solution(basis):
    points, cells = square_arrays(12)
    msh = make_mesh(points * [1, 1e-4], cells)
    V = fem.functionspace(msh, cr.element(4, basis=basis))
    bcs = [cr.dirichletbc(0, V, facets=side(0, 0))]
    problem = cr.PoissonProblem(V, 2.0, bcs=bcs)
    x = ufl.SpatialCoordinate(msh)
    exact = x[0] * (2 - x[0])
    assert cr.errornorm(exact, problem.solve()) < 1e-3 * cr.errornorm(exact, fem.Function(V))
    assert problem.solver.getType() == "preonly"


@pytest.mark.parametrize("p", [1, 2, 4])
def test_fewer_cells_than_ranks(p):
    V = cr.functionspace(make_mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [3, 1, 2]]), p)
    bcs = [cr.dirichletbc(lambda x: x[0] - 2 * x[1], V)]
    for route in ("tuned", "ufl"):
        uh = solve(route, V, constant(V.mesh, 0), bcs)
        assert cr.errornorm(lambda x: x[0] - 2 * x[1], uh) < 1e-12


@pytest.mark.parametrize("make", [cr.functionspace, cr.standard_functionspace])
@pytest.mark.parametrize("level", [0, 0.3, 1])
@pytest.mark.parametrize("order", [1, 2])
def test_callables_see_points_exactly_on_a_straight_side(make, level, order):
    points, cells = square_arrays(5) if order == 1 else with_midpoints(*square_arrays(5))
    V = make(make_mesh(points + np.array([0, level]), cells), 4)

    def angle(x):  # It is 2π just below the side.
        return np.arctan2(x[1] - level, x[0] + 1) % (2 * np.pi)

    bc = cr.dirichletbc(lambda x: 1 + angle(x), V, facets=side(1, level))
    assert cr.errornorm(1, cr.PoissonProblem(V, 0, bcs=[bc]).solve()) < 1e-10


def test_odd_degrees_need_no_ghost_cells():
    V = cr.functionspace(square(4, ghosts=False), 3)
    uh = cr.PoissonProblem(V, lambda x: -6 * x[0], bcs=[cr.dirichletbc(lambda x: x[0] ** 3, V)])
    assert cr.errornorm(lambda x: x[0] ** 3, uh.solve()) < 1e-11


@real_only
def test_single_precision_mesh():
    V = cr.functionspace(square(3, dtype=np.float32), 2)
    uh = cr.PoissonProblem(V, -2, bcs=[cr.dirichletbc(lambda x: x[0] ** 2, V)]).solve()
    assert uh.dtype == np.float32
    assert cr.errornorm(lambda x: x[0] ** 2, uh) < 1e-5


def test_low_order_preconditioner_for_a_users_form():
    counts = []
    for n in (8, 24):
        V = cr.functionspace(square(n), 4)
        bcs = [cr.dirichletbc(0, V)]
        system = ufl.system(poisson_form(V, 1.0, bcs))
        problem = cr.LinearProblem(*system, bcs=bcs, preconditioner="low_order")
        # The series for the torsion of a square gives this integral.
        assert integral(problem.solve() * dx) == pytest.approx(0.0351442537, rel=1e-5)
        counts.append(problem.solver.getIterationNumber())
    assert 1 < counts[1] <= min(counts[0] + 4, 30 if COMM.size == 1 else 40)
