"""Advection and splitting schemes are stable with every element."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import boundary, constant, lagrange_condition, real_only, side, square
from ufl import div, dot, dx, grad, inner

import dolfinx_cr as cr

SPACES = {
    "odd": lambda msh: cr.functionspace(msh, 3),
    "even": lambda msh: cr.functionspace(msh, 2),
    "nested": lambda msh: cr.functionspace(msh, 3, bubble_degree=1),
    "enriched": lambda msh: cr.functionspace(msh, 2, enriched=True),
    "lowest": lambda msh: cr.functionspace(msh, 1),
}


def hill(x):
    return np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.65) ** 2) / 0.02)


def error_after_one_turn(V, bc, is_conservative):
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    old.interpolate(hill)
    (x, y), mean = ufl.SpatialCoordinate(V.mesh), (u + old) / 2
    wind = 2 * np.pi * ufl.as_vector([0.5 - y, x - 0.5])
    transport = -inner(wind * mean, grad(v)) if is_conservative else inner(dot(wind, grad(mean)), v)
    F = (100 * inner(u - old, v) + transport + 1e-6 * inner(grad(mean), grad(v))) * dx
    problem = cr.LinearProblem(*ufl.system(F), bcs=[bc])
    for _ in range(100):
        old.x.array[:] = problem.solve().x.array
    return cr.errornorm(hill, old)


@pytest.mark.parametrize(
    ("name", "is_conservative"),
    [*((name, False) for name in SPACES), ("odd", True), ("even", True)],
)
def test_hill_comes_back(name, is_conservative):
    V = SPACES[name](square(24 if name == "lowest" else 10))
    P = fem.functionspace(V.mesh, ("P", {"odd": 3, "nested": 3, "lowest": 1}.get(name, 2)))
    theirs = error_after_one_turn(P, lagrange_condition(lambda x: 0 * x[0], P), is_conservative)
    ours = error_after_one_turn(V, cr.dirichletbc(0.0, V), is_conservative)
    assert ours < min(3 * theirs, 0.03)


def leapfrog(u, old, older, v, carried):
    return 250 * inner(u - older, v) + inner(carried(old), v)


def streamline_upwinding(u, old, older, v, carried):
    return inner(50 * (u - old) + carried((u + old) / 2), v + 0.005 * carried(v))


def with_other_sign(u, old, older, v, carried):
    return -inner(50 * (u - old) + carried((u + old) / 2), v)


@pytest.mark.parametrize(
    ("scheme", "steps", "p"),
    [(leapfrog, 500, 3), (streamline_upwinding, 50, 2), (with_other_sign, 50, 3)],
)
def test_other_schemes_are_as_stable_as_with_lagrange_elements(scheme, steps, p):
    (x, y), errors = ufl.SpatialCoordinate(msh := square(8)), []
    wind = ufl.as_vector([0.5 - y, x - 0.5])

    def turned(angle):
        centre = 0.5 + 0.15 * np.array([[-np.sin(angle)], [np.cos(angle)]])
        return lambda x: np.exp(-((x[:2] - centre) ** 2).sum(axis=0) / 0.02)

    P, V = fem.functionspace(msh, ("P", p)), cr.functionspace(msh, p)
    for W, bc in (P, lagrange_condition(lambda x: 0 * x[0], P)), (V, cr.dirichletbc(0.0, V)):
        u, v, old, older = (
            f(W) for f in (ufl.TrialFunction, ufl.TestFunction, *[fem.Function] * 2)
        )
        old.interpolate(turned(0))
        older.interpolate(turned(-1 / steps))
        F = scheme(u, old, older, v, lambda w: dot(wind, grad(w))) * dx
        problem = cr.LinearProblem(*ufl.system(F), bcs=[bc])
        for _ in range(4 * steps):
            older.x.array[:], old.x.array[:] = old.x.array.copy(), problem.solve().x.array
        errors.append(cr.errornorm(turned(4), old))
    assert errors[1] < min(3 * errors[0], 0.01)


@pytest.mark.parametrize("p", [1, 3])
def test_standing_sound_wave(p):
    V = cr.functionspace(square(12 // p), p, shape=(3,))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)

    def wave(x):
        return np.outer([1, 0, 0], np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))

    old.interpolate(wave)
    mean, step = (u + old) / 2, 2**0.5 / 100
    F = inner(u - old, v) / step
    F += sum(inner(mean[0].dx(j), v[1 + j]) - inner(mean[1 + j], v[0].dx(j)) for j in range(2))
    problem = cr.LinearProblem(*ufl.system(F * dx))
    for _ in range(100):
        old.x.array[:] = problem.solve().x.array
    assert cr.errornorm(wave, old) < {1: 0.06, 3: 0.003}[p]


def test_upwinding_follows_a_wind_that_rises():
    V = cr.functionspace(square(4), 3)
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact, wind = ufl.sin(2 * x + y), constant(V.mesh, (0, 0))
    F = (inner(grad(u), grad(v)) + inner(dot(wind, grad(u - exact)) - 5 * exact, v)) * dx
    problem = cr.LinearProblem(*ufl.system(F), bcs=[cr.dirichletbc(exact, V)])
    still = cr.errornorm(exact, problem.solve())
    wind.value[:] = 1e6, 3e5
    assert cr.errornorm(exact, problem.solve()) < 10 * still


@real_only
@pytest.mark.parametrize("p", [2, 3])
def test_pressure_correction_settles_on_poiseuille_flow(p):
    V, step = cr.functionspace(msh := square(6), p, shape=(2,)), 0.02
    Q, y = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)[1]
    exact = ufl.as_vector([4 * y * (1 - y), 0])
    given = boundary(msh, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
    bcs = [cr.dirichletbc(exact, V, facets=np.setdiff1d(given, boundary(msh, side(0, 1))))]
    u, v, s, q = (f(W) for W in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    old, guess, pressure, change = map(fem.Function, (V, V, Q, Q))
    F = dot((u - old) / step + grad(old) * old, v) + inner(grad(u + old) / 2, grad(v))
    outlet = lagrange_condition(lambda x: 0 * x[0], Q, side(0, 1))
    problems = [
        cr.LinearProblem(*ufl.system((F - pressure * div(v)) * dx), bcs=bcs, u=guess),
        cr.LinearProblem(
            dot(grad(s), grad(q)) * dx, -div(guess) / step * q * dx, bcs=[outlet], u=change
        ),
        cr.LinearProblem(dot(u, v) * dx, dot(guess - step * grad(change), v) * dx, u=old),
    ]
    for _ in range(400):
        for problem in problems:
            problem.solve()
        pressure.x.array[:] += change.x.array
    assert cr.errornorm(exact, old) < 1e-3
