import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, LU, constant, lagrange_condition, random_degrees, real_only, side, square
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

pytestmark = real_only


def flux(w):
    return (1 + w**2) * grad(w)


def quasilinear(V):
    """Return a residual, its unknown, conditions and solution, and a factor in that solution."""
    x, scale = ufl.SpatialCoordinate(V.mesh), constant(V.mesh, 1)
    exact, uh, v = scale * (x[0] - 2 * x[1]), fem.Function(V), cr.field(ufl.TestFunction(V))
    bcs = [cr.dirichletbc(exact, V)]
    form = (inner(flux(cr.field(uh)), grad(v)) + div(flux(exact)) * v) * dx
    return form + cr.stabilization(V, uh, v, bcs, flux=flux), uh, bcs, exact, scale


@pytest.mark.parametrize("kind", ["small", "large", "variable", "options"])
def test_quasilinear_problem(kind):
    msh = square(20 if kind == "large" else 4)
    V = cr.functionspace(msh, random_degrees(msh, 2, 3) if kind == "variable" else 2)
    form, uh, bcs, exact, scale = quasilinear(V)
    problem = cr.NonlinearProblem(
        form, uh, bcs=bcs, petsc_options=LU if kind == "options" else None
    )
    for scale.value in (1, 1, 1.5):
        assert problem.solve() is uh
        assert cr.errornorm(exact, uh, "DG") < 1e-8
        assert problem.solver.getConvergedReason() > 0
        assert problem.solver.getIterationNumber() <= 7
    assert problem.strategy[:2] == (kind != "options", kind == "large")
    assert problem.A.getSize()[0] == problem.x.getSize() == problem.b.getSize()


def test_solid_takes_the_steps_of_lagrange_elements():
    def stress(w):
        F = ufl.Identity(2) + grad(w)
        return F + (4 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T

    msh, steps, tips = square(14), [], []
    for V in (fem.functionspace(msh, ("P", 3, (2,))), cr.functionspace(msh, 3, shape=(2,))):
        u, v = fem.Function(V), ufl.TestFunction(V)
        wall = side(0, 0)
        bc = (
            cr.dirichletbc(0, V, facets=wall)
            if steps
            else lagrange_condition(lambda x: 0 * x[:2], V, wall)
        )
        problem = cr.NonlinearProblem(
            (inner(stress(u), grad(v)) - v[1] / 20) * dx(degree=6), u, bcs=[bc]
        )
        tips.append(cr.evaluate(problem.solve(), [(1, 1)]))
        steps.append(problem.solver.getIterationNumber())
    assert problem.strategy.is_iterative
    assert steps[1] <= steps[0] + 1
    assert tips[1] == pytest.approx(tips[0], rel=0.01)


@pytest.mark.parametrize("is_blocked", [False, True])
def test_two_fields(is_blocked):
    msh = square(3)
    parts = [cr.element(2), basix.ufl.element("DG", "triangle", 0)]
    if is_blocked:
        spaces = [fem.functionspace(msh, part) for part in parts]
        unknown = u, s = list(map(fem.Function, spaces))
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
        spaces, unknown = [W.sub(0)], fem.Function(W)
        (u, s), (v, q) = ufl.split(unknown), ufl.TestFunctions(W)
    bcs = [cr.dirichletbc(2, spaces[0])]
    form = (inner(grad(u), grad(v)) + (s - 4) * v + (s - u**2) * q) * dx
    form += cr.stabilization(spaces[0], u, v, bcs)
    result = cr.NonlinearProblem(
        ufl.extract_blocks(form) if is_blocked else form, unknown, bcs=bcs
    ).solve()
    for value, part in zip((2, 4), result if is_blocked else result.split(), strict=True):
        assert cr.errornorm(value, part) < 1e-9


def test_failures_raise_and_leave_the_guess():
    V = cr.functionspace(square(3), 3)
    u, v, bcs = fem.Function(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    laplace = inner(grad(u), grad(v))
    for integrand, options, words in [
        (laplace - 50 * ufl.exp(u) * v, None, "Newton's method failed.*load in steps"),
        (laplace - 3 * ufl.exp(u) * v, {"snes_max_it": 1}, "MAX_IT.*snes_max_it"),
        (laplace + ufl.ln(u - 1) * v, None, "NaN or infinite at the first guess"),
        (u**2 * laplace - v, None, "Step 1 .*singular"),
    ]:
        with pytest.raises(cr.SolverError, match=words):
            cr.NonlinearProblem(integrand * dx, u, bcs=bcs, petsc_options=options).solve()
        assert not np.any(u.x.array)


def test_bad_arguments():
    V = cr.functionspace(square(2), 3)
    u, v = fem.Function(V), ufl.TestFunction(V)
    with pytest.raises(TypeError, match="no trial function"):
        cr.NonlinearProblem(ufl.TrialFunction(V) * v * dx, u)
    with pytest.raises(ValueError, match="does not depend on u"):
        cr.NonlinearProblem(v * dx, u)
    problem = cr.NonlinearProblem((u - 1) * v * dx, u)
    problem.linear_solver.setType("cg")
    problem.linear_solver.getPC().setType("jacobi")
    assert cr.errornorm(1, problem.solve()) < 1e-8
    u.x.array[:] = 0
    problem.solver.getKSP().getPC().setType("lu")
    assert cr.errornorm(1, problem.solve()) < 1e-12
    assert problem.linear_solver.getOperators()[0] == problem.A


@real_only
def test_slender_solid_where_backtracking_creeps():
    def stress(w):
        F = ufl.Identity(2) + grad(w)
        return F + (1.5 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T

    msh, tips = square(6), []
    msh.geometry.x[:, 0] *= 5
    V = cr.functionspace(msh, 3, shape=(2,))
    u, v, bcs = fem.Function(V), ufl.TestFunction(V), [cr.dirichletbc(0, V, facets=side(0, 0))]
    F = (inner(stress(u), grad(v)) + v[1] / 500) * dx(degree=6)
    for options in (None, {"snes_linesearch_type": "none"}):
        u.x.array[:] = 0
        problem = cr.NonlinearProblem(F, u, bcs=bcs, petsc_options=options)
        tips.append(cr.evaluate(problem.solve(), [(5, 0.5)]))
        assert problem.solver.getIterationNumber() < 15
    assert tips[0] == pytest.approx(tips[1], rel=1e-8)


def test_slender_solid_that_only_whole_steps_bend():
    msh, tips = mesh.create_rectangle(COMM, [(0, 0), (20, 1)], (10, 1)), []
    V, load = cr.functionspace(msh, 3, shape=(2,)), constant(msh, 0)
    u, v, bcs = fem.Function(V), ufl.TestFunction(V), [cr.dirichletbc(0, V, facets=side(0, 0))]
    G = ufl.Identity(2) + grad(u)
    stress = G + (1.5 * ufl.ln(ufl.det(G)) - 1) * ufl.inv(G).T
    F = (inner(stress, grad(v)) + load * v[1]) * dx(degree=6)
    for options in (None, {"snes_linesearch_type": "basic"}):
        u.x.array[:] = 0
        problem = cr.NonlinearProblem(F, u, bcs=bcs, petsc_options=options)
        for load.value in 0, 5e-5, 1e-4, 1.5e-4:
            problem.solve()
            assert load.value or not np.any(u.x.array)
        tips.append(cr.evaluate(u, [(20, 0.5)]))
    assert tips[0] == pytest.approx(tips[1], rel=1e-6)
    assert tips[0][0, 1] < -8


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e14, 0), (1e-14, 0), (1e14, 1e4)])
@pytest.mark.parametrize(("is_blocked", "own_ksp"), [(False, False), (True, False), (False, True)])
def test_each_field_converges_whatever_its_unit_and_offset(unit, offset, is_blocked, own_ksp):
    msh = square(4)
    (x, y), unit, offset = ufl.SpatialCoordinate(msh), constant(msh, unit), constant(msh, offset)
    if is_blocked:
        spaces = [cr.functionspace(msh, 3) for _ in range(2)]
        unknown = u, t = [fem.Function(spaces[0]), cr.interpolate(offset, spaces[1])]
        v, q = map(ufl.TestFunction, spaces)
    else:
        V = cr.functionspace(msh, 3, shape=(2,))
        unknown, spaces = cr.interpolate((0, offset), V), [V.sub(0), V.sub(1)]
        (u, t), (v, q) = unknown, ufl.TestFunction(V)
    # The first equation is linear, so after one step its large residual is round-off.
    F = [
        (inner(grad(u), grad(v)) + 2 * unit * v) * dx,
        (inner(flux(t - offset), grad(q)) + div(flux(2 * y)) * q) * dx,
    ]
    exact = unit * x**2, offset + 2 * y
    bcs = list(map(cr.dirichletbc, exact, spaces))
    problem = cr.NonlinearProblem(F if is_blocked else sum(F), unknown, bcs=bcs)
    if own_ksp:
        problem.solver.getKSP().getPC().setType("lu")
    result = problem.solve()
    assert cr.errornorm(exact[1], result[1] if is_blocked else result.sub(1)) < 1e-8


def test_lagged_jacobian_serves_a_second_solve():
    V = cr.functionspace(square(3), 3)
    uh, v, square_of_u = cr.interpolate(1, V), ufl.TestFunction(V), constant(V.mesh, 1)
    F = inner(uh**2 - square_of_u, v) * dx
    problem = cr.NonlinearProblem(F, uh, petsc_options={"snes_lag_jacobian": -2})
    for root in 1.05, 1.1:
        square_of_u.value = root**2
        assert cr.errornorm(root, problem.solve()) < 1e-8


@real_only
@pytest.mark.parametrize(
    ("viscosity", "offset", "is_guessed"),
    [(1e-2, 1e10, True), (2e-3, 1e10, True), (1e-3, 1e9, True), (1e-2, 1e7, False)],
)
def test_large_pressure_hides_no_residual_of_the_velocity(viscosity, offset, is_guessed):
    # Finding a pressure that the guess lacks reduces the residual by more than this.
    options = {} if is_guessed else {"snes_rtol": 1e-6}
    msh = square(4)
    parts = [cr.element(3, shape=(2,)), basix.ufl.element("DG", "triangle", 2)]
    W, level = fem.functionspace(msh, basix.ufl.mixed_element(parts)), constant(msh, 0)
    inflow = cr.dirichletbc(
        lambda x: (np.sin(2 * np.pi * x[1]) ** 4 * (x[0] == 0), 0),
        W.sub(0),
        facets=lambda x: (x[0] == 0) | (x[1] * (1 - x[1]) == 0),
    )
    wh, level.value = fem.Function(W), offset
    wh.sub(1).interpolate(lambda x: np.full(x.shape[1], is_guessed * offset))
    (u, s), (v, q) = ufl.split(wh), ufl.TestFunctions(W)
    F = constant(msh, viscosity) * inner(grad(u), grad(v)) + inner(grad(u) * u, v)
    F -= (s - level) * div(v) + q * div(u)
    try:
        cr.NonlinearProblem(F * dx, wh, bcs=[inflow], petsc_options=options).solve()
    except cr.SolverError:
        # At the lowest viscosity the method wanders before it finds a flow, if it does.
        assert viscosity == 1e-3
        return
    # There may be several flows, so this one has to stay as it is without the offset.
    found, level.value = cr.errornorm(0, wh.sub(0)), 0
    wh.x.array[W.sub(1).collapse()[1][0]] -= offset
    cr.NonlinearProblem(F * dx, wh, bcs=[inflow]).solve()
    assert found == pytest.approx(cr.errornorm(0, wh.sub(0)), rel=2e-4)


def test_divergence_tolerance_ends_the_iteration():
    V = cr.functionspace(square(3), 3)
    uh, v = cr.interpolate(0.001, V), ufl.TestFunction(V)
    # The first whole step goes to 500, from where the method finds its way back to 1.
    F, options = inner(uh**2 - 1, v) * dx, {"snes_linesearch_type": "basic"}
    with pytest.raises(cr.SolverError, match="DIVERGED_DTOL after 1 steps"):
        cr.NonlinearProblem(
            F, uh, petsc_options=options | {"snes_divergence_tolerance": 100}
        ).solve()
    assert cr.errornorm(1, cr.NonlinearProblem(F, uh, petsc_options=options).solve()) < 1e-9


def test_variational_inequality():
    """A string under a unit load rests on the floor from x = 1/2, so u = (1 - 2x)² / 8 before."""
    msh = square(6)
    for basis in "nodal", "modal":
        V = cr.functionspace(msh, 3, basis=basis)
        u, floor, ceiling, v = *(fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
        ceiling.x.array[:] = 1
        problem = cr.NonlinearProblem(
            (inner(grad(u), grad(v)) + v) * dx,
            u,
            bcs=[cr.dirichletbc(1 / 8, V, facets=side(0, 0))],
            petsc_options={"snes_type": "vinewtonrsls", "snes_max_it": 200},
        )
        problem.solver.setVariableBounds(floor.x.petsc_vec, ceiling.x.petsc_vec)
        if basis == "nodal":
            assert (
                cr.errornorm(lambda x: np.maximum(1 - 2 * x[0], 0) ** 2 / 8, problem.solve()) < 1e-4
            )
        else:
            with pytest.raises(ValueError, match="basis='nodal'"):
                problem.solve()


def test_change_to_the_list_of_conditions_counts():
    V = cr.functionspace(square(2), 3)
    u, v, bcs = fem.Function(V), ufl.TestFunction(V), [cr.dirichletbc(2, V)]
    problem = cr.NonlinearProblem(inner(flux(u), grad(v)) * dx, u, bcs=bcs)
    problem.solve()
    bcs[0] = cr.dirichletbc(1, V, facets=side(0, 0))
    assert cr.errornorm(1, problem.solve()) < 1e-9


@real_only
@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("load", [3e4, 1.0])
def test_solid_is_unloaded_rests_and_is_loaded_again(load, is_mixed):
    msh = square(3)
    V, Q = cr.functionspace(msh, 3, shape=(2,)), fem.functionspace(msh, ("DG", 2))
    uh, sh, weight = fem.Function(V), fem.Function(Q), constant(msh, load)
    F = ufl.Identity(2) + grad(uh)
    J = ufl.det(F)
    volume = sh * (J - 1) - sh**2 / 2e9 if is_mixed else 1e6 * (J - 1) ** 2
    energy = (1e6 * (inner(F, F) / 2 - ufl.ln(J)) + volume - weight * uh[1]) * dx(degree=6)
    rows = [ufl.derivative(energy, w, ufl.TestFunction(w.function_space)) for w in (uh, sh)]
    given = (rows, [uh, sh]) if is_mixed else (rows[0], uh)
    problem = cr.NonlinearProblem(*given, bcs=[cr.dirichletbc(0, V, facets=side(0, 0))])
    problem.solve()
    loaded = uh.copy()
    size = cr.errornorm(0, loaded)
    weight.value = 0
    for _ in range(3):
        problem.solve()
        assert cr.errornorm(0, uh) < 1e-7 * size
        assert problem.solver.getIterationNumber() < 10
    weight.value = load
    problem.solve()
    assert cr.errornorm(loaded, uh) < 1e-7 * size
