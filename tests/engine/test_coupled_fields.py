"""Mixed and block forms condense, with any fields and in any units."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, LU, constant, integral, random_degrees, real_only, side, square
from ufl import div, dx, grad, inner

import dolfinx_cr as cr


def lagrange(degree, family="P", **options):
    return basix.ufl.element(family, "triangle", degree, **options)


def condition(value, V, marker):
    """A Dirichlet condition on a scalar CR or Lagrange space, or on such a part of a mixed one."""
    if "CR" in repr(V.ufl_element()):
        return cr.dirichletbc(value, V, facets=marker)
    own = V.collapse()[0] if V.component() else V
    g = fem.Function(own)
    g.interpolate(fem.Expression(value, own.element.interpolation_points))
    facets = mesh.locate_entities_boundary(V.mesh, 1, marker)
    if V.component():
        return fem.dirichletbc(g, fem.locate_dofs_topological((V, own), 1, facets), V)
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, facets))


def spaces_of(msh, elements, is_blocked):
    """The space of trial and test functions, and the space of each field."""
    if is_blocked:
        spaces = [fem.functionspace(msh, element) for element in elements]
        return ufl.MixedFunctionSpace(*spaces), spaces
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    return W, [W.sub(k) for k in range(len(elements))]


def linear_problem(F, bcs, is_blocked, **options):
    forms = ufl.system(cr.stabilized(F, bcs))
    forms = map(ufl.extract_blocks, forms) if is_blocked else forms
    return cr.LinearProblem(*forms, bcs=bcs, **options)


def distance(exact, uh):
    return np.sqrt(abs(integral(inner(exact - uh, exact - uh) * dx)))


class Biot:
    """One step of Biot's equations with a quadratic solution, in given units."""

    def __init__(self, msh, degree, is_blocked, second=None, **options):
        (x, y), self.units = ufl.SpatialCoordinate(msh), constant(msh, np.ones(5))
        length, pressure, momentum, mass, permeability = self.units
        self.exact = length * ufl.as_vector([x * y, x**2 - y]), pressure * (1 + y**2 - x)
        scalar = cr.functionspace(msh, degree, **options).ufl_element()
        elements = [basix.ufl.blocked_element(scalar, (2,)), second or scalar]
        W, spaces = spaces_of(msh, elements, is_blocked)
        (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        u, s = (u - self.exact[0]) / length, (s - self.exact[1]) / pressure
        stress = 2 * ufl.sym(grad(u)) + (div(u) - s) * ufl.Identity(2)
        F = momentum * inner(stress, grad(v))
        F += mass * (inner(div(u) + s / 10, q) + permeability * inner(grad(s), grad(q)))
        bcs = [
            cr.dirichletbc(self.exact[0], spaces[0], facets=side(0, 0)),
            cr.dirichletbc(self.exact[0][1], spaces[0].sub(1), facets=side(1, 0)),
            condition(self.exact[1], spaces[1], side(1, 1)),
        ]
        self.problem = linear_problem(F * dx, bcs, is_blocked)
        self.is_blocked = is_blocked

    def error(self):
        result = self.problem.solve()
        errors = list(map(distance, self.exact, result if self.is_blocked else ufl.split(result)))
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


@pytest.mark.parametrize(
    ("degree", "second", "is_blocked"),
    [
        (3, cr.element(2), False),
        (2, cr.element(3, basis="nodal"), True),
        (3, lagrange(3), False),
        (2, lagrange(2), True),
        ("variable", lagrange(2), False),
    ],
    ids=["lower", "higher", "lagrange", "even_lagrange", "variable_lagrange"],
)
def test_fields_with_different_elements_condense(degree, second, is_blocked):
    for n in 4, 14:
        msh = square(n)
        degrees = random_degrees(msh, 2, 3) if degree == "variable" else degree
        case = Biot(msh, degrees, is_blocked, second)
        assert case.error() < 1e-9
        assert case.problem.is_condensed
        assert case.problem.strategy.is_iterative == (n == 14 and "CR" in repr(second))


class Stokes:
    """A flow with a quadratic velocity, whose pressure is made unique in one of three ways."""

    def __init__(self, degree, pressure, way, is_blocked, sign=1):
        msh = square(6)
        (x, y), self.units = ufl.SpatialCoordinate(msh), constant(msh, (1.0, 1.0, 0.0))
        viscosity, speed, offset = self.units
        s0 = viscosity * speed * (x + y - 1)
        self.exact = speed * ufl.as_vector([y**2, 0 * x]), s0 + offset
        elements = [cr.element(degree, shape=(2,)), pressure]
        elements += [basix.ufl.real_element("triangle", ())] * (way == "mean")
        W, spaces = spaces_of(msh, elements, is_blocked)
        (u, s, *mean), (v, q, *test) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        u, s = u - self.exact[0], s - self.exact[1]
        F = viscosity * inner(grad(u), grad(v)) - inner(s, div(v)) - sign * inner(div(u), q)
        if mean:
            F += inner(mean[0], q) + inner(s, test[0])
        walls = (lambda x: x[0] < 0.99) if way == "outlet" else None
        bcs = [cr.dirichletbc(self.exact[0], spaces[0], facets=walls)]
        if way == "pin":
            Q, dofs = (spaces[1], None) if is_blocked else spaces[1].collapse()
            self.pinned, first = fem.Function(Q), np.arange(COMM.rank == 0, dtype=np.int32)
            pair = [first if is_blocked else np.ravel(dofs)[first].astype(np.int32), first]
            bcs.append(fem.dirichletbc(self.pinned, pair, spaces[1]))
        self.problem = linear_problem(F * dx, bcs, is_blocked)
        self.is_blocked = is_blocked

    def errors(self):
        if pinned := getattr(self, "pinned", None):
            points = pinned.function_space.element.interpolation_points
            pinned.interpolate(fem.Expression(self.exact[1], points))
        result = self.problem.solve()
        errors = map(distance, self.exact, result if self.is_blocked else ufl.split(result))
        viscosity, speed, _ = np.abs(self.units.value)
        return np.array(list(errors)) / [speed, viscosity * speed]


@pytest.mark.parametrize(
    ("degree", "pressure", "way", "is_blocked", "sign"),
    [
        (3, lagrange(2, "DG"), "outlet", False, 1),
        (3, lagrange(2, "DG"), "pin", False, -1),
        (3, lagrange(2, "DG"), "mean", True, 1),
        (4, lagrange(3, "DG"), "pin", True, 1),
        (3, lagrange(2), "pin", False, 1),
    ],
    ids=["outlet", "pin", "mean", "even", "continuous"],
)
def test_saddle_points_condense_in_any_units(degree, pressure, way, is_blocked, sign):
    case = Stokes(degree, pressure, way, is_blocked, sign)
    for case.units.value in (1, 1, 0), (1e21, 1e-9, 0), (1e-9, 1e-6, 0), (1e-3, 1, 1):
        assert (case.errors() < 1e-8).all(), case.units.value
        assert case.problem.is_condensed


@real_only
def test_eigenvalues_and_newton_steps_of_a_saddle_point():
    msh = square(5)
    W, (V, _) = spaces_of(msh, [cr.element(3, shape=(2,)), lagrange(2, "DG")], False)
    (u, s), (v, q), wh = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    a = (inner(grad(u), grad(v)) - s * div(v) - q * div(u)) * dx
    bcs = [cr.dirichletbc(0.0, V)]
    problem = cr.EigenProblem(a, inner(u, v) * dx, bcs=bcs, count=2)
    values = problem.solve()[0]
    assert problem.strategy.is_condensed
    full = cr.EigenProblem(a, inner(u, v) * dx, bcs=bcs, count=2, petsc_options=LU)
    assert values == pytest.approx(full.solve()[0], rel=1e-10)
    assert values[0] == pytest.approx(52.344691, rel=1e-3)

    (x, y), (u, s) = ufl.SpatialCoordinate(msh), ufl.split(wh)
    exact = ufl.as_vector([y**2, x**2])
    F = inner(grad(u) * u - grad(exact) * exact, v) + 0.02 * inner(grad(u - exact), grad(v))
    bcs = [cr.dirichletbc(exact, V, facets=lambda x: x[0] < 0.99)]
    problem = cr.NonlinearProblem((F - s * div(v) - q * div(u)) * dx, wh, bcs=bcs)
    problem.solve()
    assert distance(exact, u) + distance(0, s) < 1e-9
    assert problem.strategy.is_condensed


def test_symmetric_tensor_beside_a_vector():
    msh = square(3)
    stress = basix.ufl.blocked_element(cr.element(1), (2, 2), symmetry=True)
    W, spaces = spaces_of(msh, [cr.element(3, shape=(2,)), stress], True)
    (u, s), (v, t), (x, y) = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([x * y, x**2 - y**2])
    F = inner(grad(u - exact), grad(v)) + inner(s - ufl.sym(grad(u)), t)
    problem = linear_problem(F * dx, [cr.dirichletbc(exact, spaces[0])], True)
    assert distance(ufl.sym(grad(exact)), problem.solve()[1]) < 1e-10
    assert problem.is_condensed


@real_only
def test_chain_of_eight_species():
    W, spaces = spaces_of(square(10), [cr.element(2)] * 8, is_blocked=False)
    (x, y), v = ufl.SpatialCoordinate(W.mesh), ufl.TestFunction(W)
    exact = ufl.as_vector([x * y + k * x**2 for k in range(8)])
    u = ufl.TrialFunction(W) - exact
    F = inner(grad(u), grad(v)) + sum((u[k] - u[k - 1] / 2) * v[k] for k in range(1, 8))
    problem = linear_problem(F * dx, [cr.dirichletbc(exact[0], spaces[0])], is_blocked=False)
    assert distance(exact, problem.solve()) < 1e-9
    assert problem.strategy[:2] == (True, True)


@pytest.mark.parametrize("n", [4, 14])
@pytest.mark.core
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
        (basix.ufl.element("RT", "triangle", 1), "H(div)"),
        (cr.functionspace(msh, random_degrees(msh, 1, 2)).ufl_element(), "variable degree"),
        (lagrange(0, "DG"), "no jump of a CR field"),
    ):
        W = fem.functionspace(msh, basix.ufl.mixed_element([cr.element(1), second]))
        u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        a = inner(u, v) * dx
        if second.degree == 0:
            a += inner(ufl.jump(u[1]), ufl.jump(v[1])) * ufl.dS
        problem = cr.LinearProblem(a, inner(1, v[0]) * dx)
        assert distance(1, problem.solve()[0]) < 1e-10
        assert words in problem.strategy.reason
