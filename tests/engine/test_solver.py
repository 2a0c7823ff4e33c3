"""The plan of solvers, transposed solves, and that each matrix gets a decision of its own."""

from types import SimpleNamespace

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, LU, ball, constant, curved, largest, real_only, side, square
from ufl import div, dx, grad, inner, sym

import dolfinx_cr as cr
from dolfinx_cr.engine.errors import Unsuitable
from dolfinx_cr.engine.ksp import StallTest
from dolfinx_cr.engine.operator import Traits
from dolfinx_cr.engine.solve import costs, plan
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.linearization import Linearization

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
SADDLE = {"is_saddle_point": True}
ENRICHED = {"lacks_terms": True, "full_preconditioner": "asm"}
PENALIZED = ENRICHED | {"full_preconditioner": "mg"}


@pytest.mark.parametrize(
    ("dimension", "size", "traits", "options", "method", "names"),
    [
        (2, 2_000, {}, {}, "auto", "factors, full"),
        (2, 2_001, {}, {}, "auto", "iteration, factors, full"),
        (2, 10, {}, {}, "low_order", "iteration, factors, full"),
        (2, 10**6, {}, {"pc_type": "lu"}, "auto", "full"),
        (2, 10**6, {}, {}, "shifted", "factors, full"),
        (3, 10**6, {}, {}, "shifted", "iteration, GMRES, factors, full"),
        (3, 30_000, {"has_border": True}, {}, "auto", "factors, full"),
        (3, 30_001, {"has_border": True}, {}, "auto", "iteration, GMRES, factors, full"),
        (3, 30_000, SADDLE, {}, "auto", "factors, full"),
        (3, 4_001, SADDLE | {"has_inertia": True}, {}, "auto", "iteration, factors, full"),
        (2, 500_000, SADDLE, {}, "auto", "factors, full"),
        (2, 500_001, SADDLE, {}, "auto", "iteration, factors, full"),
        (2, 500_001, SADDLE | {"is_slender": True}, {}, "auto", "factors, full"),
        (3, 30_001, SADDLE, {}, "direct", "factors, full"),
        (3, 30_001, ENRICHED, {}, "auto", "iteration, GMRES, full iteration, full"),
        (3, 30_001, PENALIZED, {}, "auto", "iteration, GMRES, Lagrange, full"),
        (3, 30_000, PENALIZED, {}, "auto", "iteration, Lagrange, factors, full"),
        (3, 30_001, {"why_full": "it spans several meshes"}, {}, "auto", "full"),
    ],
)
def test_plan_is_the_table_of_the_manual(dimension, size, traits, options, method, names):
    recipes = plan.plan(Traits(dimension, size, full_size=size, **traits), options, method)
    assert ", ".join(recipe.name for recipe in recipes) == names


@pytest.mark.parametrize(("cost", "last"), [(np.inf, None), (100, 40), (400, 551)])
def test_slow_iteration_ends_by_the_cost_of_the_factors(cost, last):
    """This one would take 1,000 steps, which is less than factors cost on a cube of its size."""
    test, solver = StallTest(10**6, 3), SimpleNamespace(rtol=1e-10, atol=0)
    test.cost_of_factors = lambda: cost
    assert next((k for k in range(1_000) if test(solver, k, 10 ** (-k / 100))), None) == last


def advected(kind):
    """Return a problem that is not symmetric. Its solver is the one that the kind names."""
    is_cube = kind == "tetrahedra"
    msh = mesh.create_unit_cube(COMM, 3, 3, 3) if is_cube else square(4 if kind == "small" else 12)
    wind, phase = (
        constant(msh, (4, 2, 1)[: msh.topology.dim]),
        constant(msh, 1 + 0.5j if IS_COMPLEX else 1),
    )
    if kind in ("border", "saddle point"):
        other = basix.ufl.element(
            *(("P", "triangle", 1) if kind == "border" else ("DG", "triangle", 2))
        )
        V = fem.functionspace(msh, basix.ufl.mixed_element([cr.element(3, shape=(2,)), other]))
        (u, s), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        a = inner(grad(u), grad(v)) - inner(s, div(v)) + 7 * inner(div(u), q)
        a += inner(grad(s), grad(q)) + inner(s, q) if kind == "border" else 0
        bcs, load = [cr.dirichletbc(0, V.sub(0), facets=side(0, 0))], v[1]
    else:
        V = cr.functionspace(msh, 3 if kind == "odd" else 2)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
        a, load = phase * inner(grad(u), grad(v)) + inner(ufl.dot(wind, grad(u)), v), v
    iterates = "low_order" if kind in ("odd", "even", "tetrahedra") else None
    return cr.LinearProblem(a * dx, inner(1, load) * dx, bcs=bcs, preconditioner=iterates)


@pytest.mark.parametrize("kind", ["small", "odd", "even", "tetrahedra", "border", "saddle point"])
def test_transposed_solve_reuses_the_condensed_solver(kind, monkeypatch):
    monkeypatch.setattr(plan, "SADDLE_POINT_LIMITS", (0, 0))
    monkeypatch.setattr(costs, "of_factors", lambda *_: {})
    problem = advected(kind)
    problem.solve()
    before, steps = problem.strategy, problem.solver.getIterationNumber()
    b, x, product = (problem.x.duplicate() for _ in range(3))
    b.setRandom()
    monkeypatch.setattr(cr.engine.solve.builder, "condense", None)  # Nothing may be built again.
    problem.solver.solveTranspose(b, x)
    assert problem.strategy == before
    assert before[:2] == (True, kind not in ("small", "border", "saddle point" * IS_COMPLEX))
    assert problem.solver.getIterationNumber() <= 1.5 * steps
    problem.A.multTranspose(x, product)
    assert (product - b).norm() < 1e-9 * b.norm()
    problem.solver.getOperators()[0].multTranspose(x, product)
    assert (product - b).norm() < 1e-9 * b.norm()


@real_only
@pytest.mark.parametrize("make", [curved, ball])
def test_transposed_product_of_a_flow(make):
    msh = make(2)
    V = cr.functionspace(msh, 3, shape=(msh.topology.dim,))
    problem = cr.NavierStokesProblem(V, 0, bcs=[cr.dirichletbc((1, 2, 3)[: V.value_size], V)])
    equations, rng = problem._equations, np.random.default_rng(COMM.rank)
    equations.update()
    (convection := Convection(equations)).update()
    x, y = map(equations.centred, rng.normal(size=(2, len(equations.fixed))) * ~equations.fixed)
    at = Linearization(1, 2, convection, equations.flux(equations.with_data()))
    operator = problem._solvers.create(at).operator
    products = COMM.allreduce(np.array([operator.apply(x) @ y, x @ operator.apply(y, True)]))
    assert products[0] == pytest.approx(products[1], rel=1e-10)
    assert COMM.allreduce(x @ operator.apply(y)) != pytest.approx(products[0], rel=1e-3)


@real_only
def test_no_decision_outlives_its_matrix():
    V = cr.functionspace(square(20), 3)
    u, v, values = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, (1, 0, 0))
    a = values[0] * inner(grad(u), grad(v)) + (values[1] * u.dx(0) - values[2] * u) * v
    problem = cr.LinearProblem(a * dx, v * dx, bcs=[cr.dirichletbc(0, V)])
    problem.solve()
    fresh = problem.strategy
    assert str(fresh) == "iterates on the condensed matrix: it is symmetric, so CG"
    for values.value in (1, 1, 0), (1, 0, 3e3), (0, 0, 0):
        try:
            problem.solve()
        except cr.SolverError:
            assert not values.value.any()
        assert problem.strategy != fresh
        values.value = 1, 0, 0
        # The series for the torsion of a square gives this value.
        assert cr.evaluate(problem.solve(), [(0.5, 0.5)]) == pytest.approx(0.0736713533, rel=1e-6)
        assert problem.strategy == fresh


@real_only
@pytest.mark.parametrize("centre", [(1, 1, 1), (2, 3, 2), (4, 2, 4)])
def test_rubber_inclusion_is_found_wherever_it_lies(centre):
    msh = mesh.create_unit_cube(COMM, 5, 5, 5)
    V, lam = cr.functionspace(msh, 2, shape=(3,)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    lam.interpolate(lambda x: np.where(abs(5 * x.T + 0.5 - centre).max(axis=1) < 0.5, 1e6, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + lam * div(u) * div(v)) * dx
    bcs = [cr.dirichletbc(0, V, facets=side(2, 0))]
    problem = cr.LinearProblem(a, v[2] * dx, bcs=bcs, preconditioner="low_order")
    problem.solve()
    assert "nearly incompressible" in problem.strategy.reason
    reference = cr.LinearProblem(a, v[2] * dx, bcs=bcs, petsc_options=LU).solve()
    assert largest(problem.u.x.array - reference.x.array) < 1e-7 * largest(reference.x.array)


@pytest.mark.parametrize("is_solved", [False, True])
def test_one_rank_may_read_the_attributes(is_solved):
    V = cr.functionspace(square(3), 2)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    linear = cr.LinearProblem(inner(u, v) * dx, inner(3, v) * dx)
    newton = cr.NonlinearProblem(inner(w - 3, v) * dx, w)
    poisson = cr.PoissonProblem(V, 3, reaction=1, diffusivity=1 + ufl.SpatialCoordinate(V.mesh)[0])
    for problem in (linear, newton, poisson) * is_solved:
        problem.solve()
    if COMM.rank == 0:
        for ksp in linear.solver, newton.linear_solver, poisson.solver:
            assert all([ksp.getOptionsPrefix(), ksp.getType(), ksp.pc.getType()])
            ksp.setMonitor(lambda *_: None)
        assert [form.rank for form in (linear.a, linear.L, newton.J, newton.F)] == [2, 1, 2, 1]
        assert linear.b.getSize() == linear.x.getSize() == newton.b.getSize()
        assert (linear.P_mat, newton.preconditioner) == (None, None)
    for problem in linear, newton, poisson:
        assert cr.errornorm(3, problem.solve()) < 1e-9
        assert problem.strategy.is_condensed


@real_only
def test_iteration_returns_if_the_factors_of_many_solves_fail(monkeypatch):
    def out_of_memory(*_):
        raise Unsuitable("the factors are too large")

    V = cr.functionspace(square(6), 3)
    problem = cr.PoissonProblem(V, 0, bcs=[cr.dirichletbc(lambda x: x[0] * x[1], V)])
    monkeypatch.setattr(cr.engine.inverses.facets, "factored", out_of_memory)
    monkeypatch.setattr(costs, "of_factors", lambda *_: {"factors": costs.Cost(0, 0)})
    monkeypatch.setattr(costs, "LEAST", (0, 0))
    for _ in range(8):
        assert cr.errornorm(lambda x: x[0] * x[1], problem.solve()) < 1e-10
    assert str(problem.strategy) == "iterates on the condensed matrix: the factors are too large"


@pytest.mark.parametrize("is_linear", [False, True])
def test_interrupted_compilation_leaves_no_stale_terms(is_linear, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    V = cr.functionspace(square(3), 2)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(1, V)]
    a, w = inner(grad(u), grad(v)) * dx, fem.Function(V)
    if is_linear:
        problem = cr.LinearProblem(a, inner(constant(V.mesh, 0), v) * dx, bcs=bcs)
    else:
        problem = cr.NonlinearProblem(ufl.action(a, w), w, bcs=bcs)
    problem.solve()
    bcs[0] = cr.dirichletbc(2, V, facets=side(0, 0))
    with monkeypatch.context() as patch:
        patch.setattr(cr.problems.system.FormSystem, "set_forms", interrupt)
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
    assert cr.errornorm(2, problem.solve()) < 1e-9


def test_solving_writes_to_none_of_the_data():
    V = cr.functionspace(square(6), 3)
    u, v, weak = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1e-12)
    problem = cr.LinearProblem(
        (inner(grad(u), grad(v)) + weak * inner(u, v)) * dx, inner(weak, v) * dx
    )
    for array in problem._system._arrays:
        array.flags.writeable = False
    assert cr.errornorm(1, problem.solve()) < 1e-6


@pytest.mark.parametrize("size", [1e-200, 1e-160, 1e200])
def test_load_whose_square_is_out_of_range(size):
    V = cr.functionspace(square(4), 2)
    uh = cr.PoissonProblem(V, size, bcs=[cr.dirichletbc(0, V, facets=side(0, 0))]).solve()
    assert cr.evaluate(uh, [(0.2, 0.5)]) / size == pytest.approx(0.18)


def test_calls_that_need_no_full_matrix_keep_the_condensed_one():
    problem = advected("odd")
    first = problem.solve().x.array.copy()
    problem.solver.setInitialGuessNonzero(True)
    problem.solver.setErrorIfNotConverged(True)
    problem.solver.setUp()
    assert problem.solve().x.array == pytest.approx(first, abs=1e-10)
    assert problem.is_condensed
    problem.solver.setMonitor(lambda ksp, *_: ksp.buildSolution())
    with pytest.raises(cr.SolverError, match="buildSolution needs"):
        problem.solve()
