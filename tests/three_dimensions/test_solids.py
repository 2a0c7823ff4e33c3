"""Elasticity and coupled fields on tetrahedra."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, LU, cell_of, constant, cube, integral, largest, real_only, side
from ufl import div, dot, dx, grad, inner, sym

import dolfinx_cr as cr
from dolfinx_cr.engine.inverses import multigrid


def swirl(msh):
    x = ufl.SpatialCoordinate(msh)
    potential = [ufl.sin(2 * x[1] + x[2]), ufl.cos(x[0] + 2 * x[2]), ufl.sin(2 * x[0]) * x[1]]
    return ufl.curl(ufl.as_vector(potential))


def solid(msh, degree, ratio, modulus=1.0, **options):
    """Return the problem whose solution is the swirl, for any λ/μ."""
    V, exact = cr.functionspace(msh, degree, shape=(3,)), swirl(msh)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(exact, V)]
    mu, lam = constant(msh, modulus), constant(msh, ratio * modulus)
    F = 2 * mu * inner(sym(grad(u)), sym(grad(v))) + lam * inner(div(u), div(v))
    F = (F + mu * inner(div(grad(exact)), v)) * dx
    return cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs, **options)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_full_order_and_no_locking(degree):
    def error(n, ratio):
        msh = cube(n, ghosts=degree == 1)
        return cr.errornorm(swirl(msh), solid(msh, degree, ratio).solve())

    coarse, fine = error(2, 1), error(4, 1)
    assert np.log2(coarse / fine) > degree + 0.7
    assert error(2, 1e6) < 1.5 * coarse


def test_large_solid_of_degree_one_iterates_on_the_full_matrix(monkeypatch):
    msh = cube(3)
    reference = solid(msh, 1, 1).solve()
    monkeypatch.setitem(cr.engine.solve.plan.WORTH_FACTORING, 3, 100)
    problem = solid(msh, 1, 1)
    assert largest(problem.solve().x.array - reference.x.array) < 1e-8
    assert problem.strategy[:2] == (False, True)


@real_only
@pytest.mark.parametrize(("degree", "ratio", "modulus"), [(2, 1e4, 1e-9), (3, 1e6, 2e11)])
def test_nearly_incompressible_solid_iterates(degree, ratio, modulus):
    msh = cube(2)
    reference = solid(msh, degree, ratio, modulus).solve()
    problem = solid(msh, degree, ratio, modulus, preconditioner="low_order")
    assert largest(problem.solve().x.array - reference.x.array) < 1e-8
    assert "saddle point" in problem.strategy.reason
    assert problem.solver.getIterationNumber() < 500


@real_only
def test_a_saddle_point_that_stalls_is_factored(monkeypatch):
    msh = cube(2)
    reference = solid(msh, 2, 1e4).solve()
    monkeypatch.setattr(cr.engine.ksp.StallTest, "__call__", lambda *_: -3)
    problem = solid(msh, 2, 1e4, preconditioner="low_order")
    assert largest(problem.solve().x.array - reference.x.array) < 1e-9
    assert not problem.strategy.is_iterative


@real_only
@pytest.mark.parametrize("has_gamg", [False, True])
def test_cantilever_iterates_and_carries_its_weight(has_gamg, monkeypatch):
    if has_gamg:
        monkeypatch.setattr(multigrid, "SOLID_DIRECT_LIMIT", 10)
    V = cr.functionspace(cell_of((15, 5, 5), 3, size=np.array([3, 1, 1])), 2, shape=(3,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [cr.dirichletbc((0, 0, 0), V, facets=side(0, 0))]
    F = (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v) + v[2]) * dx
    problem = cr.LinearProblem(*ufl.system(F), bcs=bcs)
    problem.solve()
    assert problem.strategy[:2] == (True, True)
    assert problem.solver.getIterationNumber() < 110
    assert problem.force(side(0, 0)) == pytest.approx([0, 0, -3], abs=1e-7)


@real_only
def test_rubber_block_under_rollers_stretches_evenly():
    V = cr.functionspace(cube(2), 2, shape=(3,))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.Identity(3) + grad(u)
    stress = F + (10 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T
    bcs = [cr.dirichletbc(0, V.sub(k), facets=side(k, 0)) for k in range(3)]
    bcs.append(cr.dirichletbc(0.5, V.sub(0), facets=side(0, 1)))
    form = cr.stabilized(inner(stress, grad(v)) * dx(degree=2), bcs, unknown=u)
    problem = cr.NonlinearProblem(form, u, bcs=bcs)
    problem.solve()
    stretch, across, _ = 1 + cr.evaluate(u, [(1, 1, 1)])[0]
    pressure = 10 * np.log(stretch * across**2) - 1
    assert (stretch, across + pressure / across) == pytest.approx((1.5, 0), abs=1e-8)
    assert problem.force(side(0, 1))[0] == pytest.approx(-1.5 - pressure / 1.5, rel=1e-8)


@pytest.mark.parametrize("other", ["CR", "DG", "Lagrange"])
def test_mixed_fields_condense(other):
    """A solid with a pressure, or Stokes flow, with a solution that the elements hold."""
    msh, cell = cube(2), "tetrahedron"
    second = cr.element(1, cell=cell) if other == "CR" else basix.ufl.element(other, cell, 1)
    first = cr.element(2, cell=msh.basix_cell(), shape=(3,))
    W = fem.functionspace(msh, basix.ufl.mixed_element([first, second]))
    (u, s), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    exact, pressure = ufl.as_vector([x[1] ** 2, x[0] * x[2], x[0] ** 2]), 1 - x[0]
    F = inner(grad(u), grad(v)) - inner(s, div(v)) - inner(div(u), q)
    F += inner(div(grad(exact)) - grad(pressure), v)
    F = (F if other == "DG" else F - inner(s - pressure, q)) * dx
    # Without Dirichlet data, each side has the traction of the exact solution.
    n = ufl.FacetNormal(msh)
    F -= inner(dot(grad(exact), n) - pressure * n, v) * ufl.ds
    bcs = [cr.dirichletbc(exact, W.sub(0), facets=side(0, 0))]
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs)
    wh = problem.solve()
    assert problem.strategy.is_condensed
    reference = cr.LinearProblem(*ufl.system(F), bcs=bcs, petsc_options=LU).solve()
    assert largest(wh.x.array - reference.x.array) < 1e-9
    assert cr.errornorm(exact, wh.sub(0)) < 1e-9
    assert cr.errornorm(pressure, wh.sub(1)) < 1e-8


@real_only
def test_stokes_flow_in_blocks_iterates(monkeypatch):
    msh = cube(3)
    V, Q = cr.functionspace(msh, 2, shape=(3,)), fem.functionspace(msh, ("DG", 1))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.extract_blocks((inner(grad(u), grad(v)) - s * div(v) - q * div(u)) * dx)
    L = [ufl.SpatialCoordinate(msh)[1] * v[0] * dx, None]
    bcs = [cr.dirichletbc((0, 0, 0), V, facets=side(k, 0)) for k in range(3)]
    reference = cr.LinearProblem(a, L, bcs=bcs).solve()
    monkeypatch.setitem(cr.engine.solve.plan.WORTH_FACTORING, 3, 100)
    problem = cr.LinearProblem(a, L, bcs=bcs)
    for ours, theirs in zip(problem.solve(), reference, strict=True):
        assert largest(ours.x.array - theirs.x.array) < 1e-8 * largest(theirs.x.array)
    assert "saddle point" in problem.strategy.reason
    assert integral(problem.u[1] * div(problem.u[0]) * dx) == pytest.approx(0, abs=1e-12)


@real_only
def test_newton_finds_a_flow_from_rest():
    msh, cell = cube(2), "tetrahedron"
    parts = [cr.element(2, cell=cell, shape=(3,)), basix.ufl.element("DG", cell, 1)]
    W, y = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)[1]
    w, exact = fem.Function(W), ufl.as_vector([y * (1 - y), 0, 0])
    (u, s), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    bcs = [cr.dirichletbc(exact, W.sub(0), facets=side(*wall)) for wall in [(0, 0), (1, 0), (1, 1)]]
    F = 0.01 * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - s * div(v) - q * div(u) - 0.02 * v[0]
    problem = cr.NonlinearProblem(cr.stabilized(F * dx, bcs, unknown=w), w, bcs=bcs)
    problem.solve()
    assert problem.solver.getIterationNumber() < 7
    assert cr.errornorm(exact, w.sub(0)) < 1e-9


@real_only
@pytest.mark.parametrize(("share", "ratio"), [(1e-2, 1e6), (1e-3, 5e3), (1e-5, 1.5)])
def test_small_component_of_an_iterated_solid_is_accurate(share, ratio):
    msh = mesh.create_unit_cube(COMM, 3, 3, 3)
    V, x = cr.functionspace(msh, 2, shape=(3,)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = ufl.as_vector([x[1] ** 2 + x[2], constant(msh, share) * x[0] ** 2, x[0] * x[1]])
    a = (2 * inner(sym(grad(u)), grad(v)) + constant(msh, ratio) * div(u) * div(v)) * dx
    L = 2 * inner(sym(grad(exact)), grad(v)) * dx
    bcs = [cr.dirichletbc(exact, V, facets=side(0, 0))]
    problem = cr.LinearProblem(a, L, bcs=bcs, preconditioner="low_order")
    errors = problem.solve().x.array - cr.interpolate(exact, V).x.array
    assert problem.strategy.is_iterative
    assert largest(errors[1::3]) < 1e-7 * share
