"""No result depends on units, and no solver reports success with a wrong answer."""

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    both_routes,
    boundary,
    constant,
    layered,
    poisson_form,
    real_only,
    side,
    solve,
    square,
)
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

#: The factors on the equation, the data and the domain.
UNITS = [
    tuple(scale if i == k else 1.0 for i in range(3)) for scale in (1e-15, 1e15) for k in range(3)
]
UNITS = [(1.0, 1.0, 1.0), *UNITS, (1e-15,) * 3, (1e15,) * 3]
GAMG = {"ksp_type": "cg", "ksp_rtol": 1e-12, "pc_type": "gamg"}


@real_only
@pytest.mark.parametrize("way", ["poisson", "varying", "auto", "wind", "lu", "gamg", "newton"])
def test_relative_error_does_not_depend_on_units(way):
    errors = []
    for equation, data, size in UNITS:
        msh = layered(48 if way in ("poisson", "auto") else 20, 0, size)
        V, (x, y) = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh) / constant(msh, size)
        exact = constant(msh, data) * ufl.sin(3 * x + 1) * ufl.exp(y)
        kappa = constant(msh, equation) * (1 if way == "poisson" else 1 + x * y)
        f, bcs = -div(kappa * grad(exact)), [cr.dirichletbc(exact, V)]
        u, v = fem.Function(V) if way == "newton" else ufl.TrialFunction(V), ufl.TestFunction(V)
        form = poisson_form(V, f, bcs, u, kappa)
        if way == "wind":
            form += constant(msh, 9 * equation / size) * (u - exact).dx(0) * v * dx
        if way in ("poisson", "varying"):
            problem = cr.PoissonProblem(V, f, bcs=bcs, diffusivity=kappa)
        elif way == "newton":
            form += constant(msh, equation / (data * size) ** 2) * (u**3 - exact**3) * v * dx
            problem = cr.NonlinearProblem(form, u, bcs=bcs)
        else:
            options = {"lu": LU, "gamg": GAMG}.get(way)
            problem = cr.LinearProblem(*ufl.system(form), bcs=bcs, petsc_options=options)
        errors.append(cr.errornorm(exact, problem.solve()) / (data * size))
        assert problem.strategy.is_iterative == (way != "lu")
    assert errors == pytest.approx([errors[0]] * len(UNITS), rel=1e-3)
    assert errors[0] < 1e-4


@real_only
def test_mixed_form_does_not_depend_on_units():
    for equation, data, size in UNITS:
        msh = layered(4, 0, size)
        parts = [cr.element(4, shape=(2,)), basix.ufl.element("DG", "triangle", 3)]
        W, (x, y) = (
            fem.functionspace(msh, basix.ufl.mixed_element(parts)),
            ufl.SpatialCoordinate(msh) / constant(msh, size),
        )
        (u, s), (v, q), nu = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(msh, equation)
        exact = constant(msh, data) * ufl.as_vector([y * (1 - y), 0])
        bcs = [
            cr.dirichletbc(
                exact,
                W.sub(0),
                facets=lambda x, size=size: (
                    np.minimum(x[0], np.minimum(x[1], size - x[1])) < 1e-9 * size
                ),
            )
        ]
        form = nu * inner(grad(u), grad(v)) * dx + cr.stabilization(
            W.sub(0), u, v, bcs, diffusivity=nu
        )
        form += cr.pressure_coupling(W.sub(0), u, s, v, q, bcs)
        wh = cr.LinearProblem(*ufl.system(form), bcs=bcs).solve()
        assert cr.errornorm(exact, wh.sub(0)) < 1e-9 * data * size
        assert (
            cr.errornorm(constant(msh, 2 * equation * data / size) * (1 - x), wh.sub(1))
            < 1e-8 * equation * data
        )


@pytest.mark.parametrize("route", ["poisson", "ufl", "lu"])
@pytest.mark.parametrize(("p", "c"), [(4, 1e-9), (1, 1e-12), (4, 1e-14)])
def test_weak_reaction_fixes_the_constant(p, c, route):
    V = cr.functionspace(square(16), p)
    reaction, u, v = constant(V.mesh, c), ufl.TrialFunction(V), ufl.TestFunction(V)
    system = ufl.system(poisson_form(V, reaction, []) + reaction * inner(u, v) * dx)
    if route == "poisson":
        problem = cr.PoissonProblem(V, c, reaction=c)
    else:
        problem = cr.LinearProblem(*system, petsc_options=LU if route == "lu" else None)
    assert cr.errornorm(1, problem.solve()) < 1e-6


@both_routes
@pytest.mark.parametrize("p", [2, 3, 4])
@pytest.mark.parametrize("contrast", [1e-12, 1e6, 1e12])
def test_layer_that_no_condition_holds(contrast, p, route):
    msh = layered(16)
    V, kappa = cr.functionspace(msh, p), fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(x[0] > 0.5, contrast, 1))
    # A unit source in the free right half sends the flux ½ through the left one.
    f = fem.Function(kappa.function_space)
    f.interpolate(lambda x: x[0] > 0.5)

    def exact(x):
        return np.where(x[0] < 0.5, x[0] / 2, 0.25 + (0.25 - (1 - x[0]) ** 2) / (2 * contrast))

    uh = solve(route, V, f, [cr.dirichletbc(0, V, facets=side(0, 0))], diffusivity=kappa)
    points = np.random.default_rng(0).uniform(0.05, 1, (50, 2))
    assert cr.evaluate(uh, points) == pytest.approx(exact(points.T), rel=1e-8)


@real_only
def test_mumps_gets_more_workspace():
    V = cr.functionspace(square(16), 3, shape=(2,), basis="modal")  # This basis delays pivots.
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([y**3, x**2])
    form = (inner(grad(u), grad(v)) + 1e8 * div(u) * div(v) + inner(div(grad(exact)), v)) * dx
    options = LU | {"mat_mumps_icntl_14": 0, "mat_mumps_cntl_1": 0.5}
    problem = cr.LinearProblem(
        *ufl.system(form), bcs=[cr.dirichletbc(exact, V)], petsc_options=options
    )
    assert cr.errornorm(exact, problem.solve()) < 1e-9
    assert problem.solver.getPC().getFactorMatrix().getMumpsIcntl(14) > 0


@pytest.mark.parametrize("options", [None, LU], ids=str)
@pytest.mark.parametrize("n", [3, 24])
def test_failures_name_their_cause(n, options):
    V = cr.functionspace(square(n), 2)
    f, kappa = constant(V.mesh, 1), constant(V.mesh, 1)
    problem = cr.LinearProblem(
        *ufl.system(poisson_form(V, f, [], diffusivity=kappa)), petsc_options=options
    )
    for f.value, kappa.value, words in [
        (1, 1, "singular"),
        (np.nan, 1, "right-hand side holds NaN"),
        (1, np.inf, "matrix holds NaN"),
    ]:
        with pytest.raises(cr.SolverError, match=words):
            problem.solve()


def by_dolfinx(a, L, bcs):
    return dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="truth_", petsc_options=LU
    ).solve()


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg"}], ids=str)
@pytest.mark.parametrize("unit", [1, 1e-11, 1e-30])
def test_component_does_not_depend_on_the_unit_of_another(unit, options):
    V = cr.functionspace(square(14), 3, shape=(2,))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    kappa, exact = ufl.as_matrix([[1, 0], [0, 0.02]]), (x**2 * y, constant(V.mesh, unit) * x * y**2)
    F = inner(grad(u[0]), grad(v[0])) + inner(kappa * grad(u[1]), grad(v[1]))
    F += inner(div(grad(exact[0])), v[0]) + inner(div(kappa * grad(exact[1])), v[1])
    problem = cr.LinearProblem(
        *ufl.system(F * dx),
        bcs=[cr.dirichletbc(exact, V)],
        petsc_options=options,
        preconditioner="low_order",
    )
    assert cr.errornorm(exact[1], problem.solve().sub(1)) < 1e-9 * unit
    assert problem.strategy.is_iterative


@pytest.mark.parametrize("unit", [1, 1e-14, 0])
def test_iteration_on_the_full_matrix_overlooks_no_field(unit):
    V = cr.functionspace(square(8), 3, shape=(2,))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([x**2 * y, constant(V.mesh, unit) * x * y**2])
    # The first component has converged after one step, which ends the iteration.
    F = inner(u[0] - exact[0], v[0]) * dx + inner(grad(u[1] - exact[1]), grad(v[1])) * dx
    mass, bcs = inner(u, v) * dx, [cr.dirichletbc(exact[1], V.sub(1))]
    options = LU | {"ksp_type": "gmres", "ksp_rtol": 1e-9, "ksp_gmres_restart": 200}
    P = mass + inner(grad(u[1]), grad(v[1])) / 50 * dx
    uh = cr.LinearProblem(*ufl.system(F), P=P, bcs=bcs, petsc_options=options).solve()
    assert cr.errornorm(exact[1], uh.sub(1)) <= 1e-6 * unit


@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 1000, "ksp_rtol": 1e-8}, {"ksp_type": "gmres"}], ids=str
)
def test_unstable_sweeps_never_pass_for_convergence(options):
    V = cr.functionspace(square(24), 3)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    forms = (
        (2e-4 * inner(grad(u), grad(v)) + inner(u.dx(0) + u.dx(1) / 2, v)) * dx,
        inner(1, v) * dx,
    )
    if "ksp_type" in options:
        options = options | {"ksp_max_it": 100}
        with pytest.raises(cr.SolverError, match="direct solver"):
            cr.LinearProblem(
                *forms, bcs=bcs, petsc_options=options, preconditioner="low_order"
            ).solve()
    else:
        uh = cr.LinearProblem(*forms, bcs=bcs, petsc_options=options).solve()
        assert cr.errornorm(by_dolfinx(*cr.stabilized(list(forms), bcs), bcs), uh) < 1e-7


@pytest.mark.parametrize("kind", ["gradients", "value and slope"])
def test_skew_term_without_a_jump_is_not_condensed_away(kind):
    V = cr.functionspace(square(4), 2)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(1, V, facets=side(0, 0))]
    slopes = [ufl.dot(grad(w), ufl.FacetNormal(V.mesh)) for w in (u, v)]
    first = [w("+") for w in slopes]
    second = [w("-") for w in slopes] if kind == "gradients" else [ufl.avg(u), ufl.avg(v)]
    skew = 0.1 * (inner(first[0], second[1]) - inner(second[0], first[1])) * ufl.dS
    F = poisson_form(V, ufl.SpatialCoordinate(V.mesh)[0], bcs) + skew
    forms = ufl.system(cr.stabilized(F, bcs))
    assert cr.errornorm(by_dolfinx(*forms, bcs), cr.LinearProblem(*forms, bcs=bcs).solve()) < 1e-10


@pytest.mark.parametrize("p", [3, 5])
@pytest.mark.parametrize("viscosity", [1, 1e-6])
def test_tiny_pressure_block_changes_nothing(p, viscosity):
    msh = square(4)
    parts = [cr.element(p, shape=(2,)), basix.ufl.element("DG", "triangle", p - 1)]
    W, y = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)[1]
    (u, s), (v, q), exact = ufl.TrialFunctions(W), ufl.TestFunctions(W), (y * (1 - y), 0)
    F = constant(msh, viscosity) * inner(grad(u), grad(v)) - inner(s, div(v))
    F -= inner(div(u) + 1e-12 * s, q)
    walls = boundary(msh, lambda x: (x[0] == 0) | (x[1] * (1 - x[1]) == 0))
    wh = cr.LinearProblem(
        *ufl.system(F * dx), bcs=[cr.dirichletbc(exact, W.sub(0), facets=walls)]
    ).solve()
    assert cr.errornorm(exact, wh.sub(0)) < 1e-9


def test_stiff_block_system_whose_blocks_have_their_own_tags():
    msh = square(4)
    left, right = (
        ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, boundary(msh, side(0, at)), 1))
        for at in (0, 1)
    )
    V, Q = cr.functionspace(msh, 3), fem.functionspace(msh, ("P", 1))
    (u, v), (c, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    a = [
        [inner(grad(u), grad(v)) * dx + inner(u, v) * left, -inner(c, v) * right],
        [None, (1e8 * inner(grad(c), grad(q)) + inner(c, q)) * dx],
    ]
    uh, _ = cr.LinearProblem(a, [None, inner(1, q) * dx]).solve()
    assert cr.errornorm(lambda x: 1 + x[0], uh) < 1e-6


def weak_reaction(route, n, c):
    """Return a problem whose load has almost no mean, and its solution."""
    V = cr.functionspace(square(n), 3)
    x, c = ufl.SpatialCoordinate(V.mesh)[0], constant(V.mesh, c)
    exact = 1 + x**2 * (3 - 2 * x)
    f = c * exact - div(grad(exact))
    if route == "poisson":
        return cr.PoissonProblem(V, f, reaction=c), exact
    u, v = fem.Function(V) if route == "newton" else ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) + inner(c * u - f, v)) * dx
    if route == "newton":
        return cr.NonlinearProblem(F, u), exact
    return cr.LinearProblem(*ufl.system(F), petsc_options=LU if route == "lu" else None), exact


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("route", ["poisson", "ufl", "lu", "newton"])
@pytest.mark.parametrize("n", [6, 24])
def test_soft_constant_under_a_load_of_almost_no_mean(route, n):
    """The energy of the solution is large here, and tells nothing of its constant."""
    problem, exact = weak_reaction(route, n, 1e-7)
    assert cr.errornorm(exact, problem.solve()) < 1e-6


@pytest.mark.parametrize("route", ["ufl", "lu"])
@pytest.mark.parametrize("n", [6, 24])
def test_singular_system_with_data_that_fits_gives_a_solution_and_a_warning(route, n):
    problem, exact = weak_reaction(route, n, 0)
    for _ in range(2):
        with pytest.warns(UserWarning, match="singular.*one of many"):
            assert cr.errornorm(exact, problem.solve(), "H1") < 1e-8


@real_only
@pytest.mark.parametrize("height", [0.1, 0.01])
@pytest.mark.parametrize("cells", [(2, 2, 1), (3, 3, 2)])
def test_thin_solid_that_is_free_to_move_gets_a_warning(cells, height):
    V = cr.functionspace(mesh.create_box(COMM, [[0, 0, 0], [1, 1, height]], cells), 2, shape=(3,))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    bcs = [cr.dirichletbc(0, V.sub(k), facets=side(0, 0)) for k in (0, 2)]
    problem = cr.LinearProblem(inner(ufl.sym(grad(u)), grad(v)) * dx, v[0] * dx, bcs=bcs)
    with pytest.warns(UserWarning, match="singular.*one of many"):
        assert cr.errornorm(x - x**2 / 2, problem.solve().sub(0)) < 1e-8


@pytest.mark.parametrize("n", [6, 16])
def test_weak_reaction_in_one_component(n):
    V = cr.functionspace(square(n), 3, shape=(2,))
    u, v, weak = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1e-12)
    F = inner(grad(u), grad(v)) + inner(u[0] - 1, v[0]) + weak * inner(u[1] - 1, v[1])
    assert cr.errornorm((1, 1), cr.LinearProblem(*ufl.system(F * dx)).solve()) < 1e-8


@real_only
@pytest.mark.parametrize("surplus", [0, 1e-3])
def test_iteration_with_a_null_space_overlooks_no_field(surplus):
    V = cr.functionspace(square(8), 3, shape=(2,), basis="nodal")
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    exact = ufl.as_vector([x**2, 1e-14 * x**2 * (3 - 2 * x)])
    # The first component has converged after one step, which ends the iteration.
    F = (u[0] - exact[0]) * v[0] * dx + inner(grad(u[1] - exact[1]), grad(v[1])) * dx
    F += constant(V.mesh, 1e-14 * surplus) * v[1] * dx
    options = LU | {"ksp_type": "gmres", "ksp_rtol": 1e-9, "ksp_gmres_restart": 200}
    P = inner(u, v) * dx + inner(grad(u[1]), grad(v[1])) / 50 * dx
    problem = cr.LinearProblem(*ufl.system(F), P=P, petsc_options=options)
    one = cr.interpolate((0, 1), V)
    one.x.petsc_vec.normalize()
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[one.x.petsc_vec], comm=V.mesh.comm))
    assert cr.errornorm(exact[1], problem.solve().sub(1), "H1") < 1e-14 * max(1e-6, surplus)


def with_stiff_core(contrast):
    V = cr.functionspace(mesh.create_unit_square(COMM, 20, 20), 3)
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.2, contrast, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return k * inner(grad(u), grad(v)) * dx, u, v, [cr.dirichletbc(0.0, V)]


@pytest.mark.parametrize("tolerance", [1e-7, 1e-14])
def test_own_tolerance_does_not_expose_the_round_off_of_a_stiff_core(tolerance):
    sizes = []
    for contrast, options in (1e7, {}), (1e12, {"ksp_rtol": tolerance}):
        a, _, v, bcs = with_stiff_core(contrast)
        problem = cr.LinearProblem(a, inner(1.0, v) * dx, bcs=bcs, petsc_options=options)
        sizes.append(cr.errornorm(0, problem.solve()))
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-6)


def test_eigenvalue_settles_as_a_core_stiffens():
    values = []
    for a, u, v, bcs in map(with_stiff_core, (1e7, 1e12)):
        values.append(cr.EigenProblem(a, inner(u, v) * dx, bcs=bcs, count=1).solve()[0][0])
    assert values[1] == pytest.approx(values[0], rel=1e-6)


def test_eigensolver_that_cannot_work_is_named():
    a, u, v, bcs = with_stiff_core(1)
    with pytest.raises(cr.SolverError, match="lobpcg"):
        cr.EigenProblem(a, inner(u, v) * dx, bcs=bcs, petsc_options={"eps_type": "lobpcg"}).solve()


@pytest.mark.parametrize("shape", [(2,), (2, 2)])
@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}])
def test_real_field_with_components_sets_the_means(shape, options):
    V = cr.functionspace(msh := square(3), 3, shape=shape)
    R = fem.functionspace(msh, basix.ufl.real_element("triangle", shape))
    both, x = ufl.MixedFunctionSpace(V, R), ufl.SpatialCoordinate(msh)
    (u, c), (v, d) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    weights = constant(msh, 1.0 + np.arange(np.prod(shape)).reshape(shape))
    exact = weights * x[0] ** 2 * (3 - 2 * x[0])
    F = inner(grad(u), grad(v)) + inner(c + div(grad(exact)), v) + inner(u - exact, d)
    a, L = map(ufl.extract_blocks, ufl.system(F * dx))
    assert cr.errornorm(exact, cr.LinearProblem(a, L, petsc_options=options).solve()[0]) < 1e-10


def test_strategy_says_why_a_form_is_not_condensed():
    V = fem.functionspace(square(4), ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = cr.LinearProblem(inner(u, v) * dx, inner(1.0, v) * dx)
    problem.solve()
    assert str(problem.strategy) == "factors the full matrix: none of its fields is a CR field"
