"""Mixed and block forms whose CR fields share one element condense, in any units."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import constant, random_degrees, real_only, side, square
from ufl import div, dx, grad, inner

import dolfinx_cr as cr


class Biot:
    """One step of Biot's equations with a quadratic solution, in given units."""

    def __init__(self, msh, degree, is_blocked, **options):
        (x, y), self.units = ufl.SpatialCoordinate(msh), constant(msh, np.ones(5))
        length, pressure, momentum, mass, permeability = self.units
        self.exact = length * ufl.as_vector([x * y, x**2 - y]), pressure * (1 + y**2 - x)
        scalar = cr.functionspace(msh, degree, **options).ufl_element()
        elements = [basix.ufl.blocked_element(scalar, (2,)), scalar]
        if is_blocked:
            spaces = [fem.functionspace(msh, element) for element in elements]
            W = ufl.MixedFunctionSpace(*spaces)
        else:
            W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
            spaces = [W.sub(0), W.sub(1)]
        (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        u, s = (u - self.exact[0]) / length, (s - self.exact[1]) / pressure
        stress = 2 * ufl.sym(grad(u)) + (div(u) - s) * ufl.Identity(2)
        F = momentum * inner(stress, grad(v))
        F += mass * (inner(div(u) + s / 10, q) + permeability * inner(grad(s), grad(q)))
        bcs = [
            cr.dirichletbc(self.exact[0], spaces[0], facets=side(0, 0)),
            cr.dirichletbc(self.exact[0][1], spaces[0].sub(1), facets=side(1, 0)),
            cr.dirichletbc(self.exact[1], spaces[1], facets=side(1, 1)),
        ]
        forms = ufl.system(cr.stabilized(F * dx, bcs))
        self.problem = cr.LinearProblem(
            *(map(ufl.extract_blocks, forms) if is_blocked else forms), bcs=bcs
        )
        self.is_blocked = is_blocked

    def error(self):
        result = self.problem.solve()
        errors = list(map(cr.errornorm, self.exact, result if self.is_blocked else result.split()))
        return np.max(errors / np.abs(self.units.value[:2]))


@pytest.mark.parametrize("is_blocked", [False, True])
@pytest.mark.parametrize("kind", ["even", "odd", "nodal", "variable"])
def test_fields_with_one_element_condense(kind, is_blocked):
    msh = square(4)
    degree = {"even": 2, "variable": random_degrees(msh, 2, 3)}.get(kind, 3)
    case = Biot(msh, degree, is_blocked, basis="nodal" if kind == "nodal" else "modal")
    assert case.error() < 1e-10
    problem = case.problem
    assert problem.is_condensed
    assert (problem.A @ problem.x - problem.b).norm() < 1e-10 * problem.b.norm()


@pytest.mark.parametrize("n", [4, 14])
def test_units_of_fields_and_equations_change_nothing(n):
    case = Biot(square(n), 3, is_blocked=False)
    for case.units.value in [
        (1, 1, 1, 1, 1),
        (1e-3, 1e6, 1e7, 1e-4, 1e-3),
        (1e12, 1e-12, 1, 1, 1),
        (1, 1, 1e-15, -1e15, 1e-8),
        (1e-15, 1e15, 1e15, 1e-15, 1e4),
    ]:
        assert case.error() < 1e-8, case.units.value


@pytest.mark.parametrize("mass", [1, 1e-9, 0])
@pytest.mark.parametrize("unit", [1, 1e12, 1e-12])
def test_weak_diagonal_blocks_that_need_pivoting(mass, unit):
    """A plate as two equations of second order. Its diagonal blocks are only mass matrices."""
    msh = square(4)
    W, (x, y) = (
        fem.functionspace(msh, basix.ufl.mixed_element([cr.element(3)] * 2)),
        ufl.SpatialCoordinate(msh),
    )
    (u, m), (v, q), weights = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        constant(msh, (mass, unit)),
    )
    exact = x**3 + y, weights[1] * x * y**2
    u, m = u - exact[0], (m - exact[1]) / weights[1]
    F = inner(grad(m), grad(v)) + inner(grad(u), grad(q)) + weights[0] * (inner(u, v) - inner(m, q))
    bcs = [cr.dirichletbc(value, W.sub(k)) for k, value in enumerate(exact)]
    wh = cr.LinearProblem(*ufl.system(F * dx), bcs=bcs).solve()
    assert cr.errornorm(exact[0], wh.sub(0)) + cr.errornorm(exact[1], wh.sub(1)) / unit < 1e-9


@real_only
def test_newton_steps_condense_and_equal_those_on_the_full_matrix():
    msh, results = square(6), []
    W = fem.functionspace(msh, basix.ufl.mixed_element([cr.element(3)] * 2))
    for options in None, {"pc_type": "lu"}:
        wh, old = fem.Function(W), 0.5 * ufl.cos(5 * ufl.SpatialCoordinate(msh)[0])
        (c, mu), (q, v) = ufl.split(wh), ufl.TestFunctions(W)
        F = (c - old) / 1e-3 * q + inner(grad(mu), grad(q))
        F += (c**3 - old - mu) * v + 1e-2 * inner(grad(c), grad(v))
        problem = cr.NonlinearProblem(F * dx, wh, petsc_options=options)
        results.append(problem.solve().x.array)
        assert problem.strategy.is_condensed == (options is None)
    assert results[0] == pytest.approx(results[1], abs=1e-9)


def test_other_mixed_forms_say_why_they_do_not_condense():
    msh = square(2)
    for second, words in (
        (cr.element(1), "differ in degree"),
        (basix.ufl.element("P", "triangle", 1), "not all"),
    ):
        W = fem.functionspace(msh, basix.ufl.mixed_element([cr.element(3), second]))
        u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        assert words in cr.LinearProblem(inner(u, v) * dx, inner(1, v[0]) * dx).strategy.reason
