"""Many solves with one matrix: their guesses, their accuracy, their loads, and when to factor."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from dolfinx import fem
from helpers import COMM, LU, constant, cube, integral, largest, real_only, side, square
from ufl import dx, grad, inner

import dolfinx_cr as cr
from dolfinx_cr.engine.solve import costs


@pytest.fixture
def never_factors(monkeypatch):
    monkeypatch.setattr(costs, "of_factors", lambda *_: {})


class Heat:
    """Steps of Euler's method under a spot that moves, by the iteration and by plain LU."""

    def __init__(self, msh, dt=0.01, wind=0.0, offset=0.0):
        V, x = cr.functionspace(msh, 5 - msh.topology.dim), ufl.SpatialCoordinate(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.place, self.dt, self.problems = constant(msh, 0), constant(msh, dt), []
        self.levels = [cr.interpolate(offset, V) for _ in range(2)]
        source = ufl.exp(-20 * ((x[0] - self.place) ** 2 + (x[1] - 0.5) ** 2))
        bcs = [cr.dirichletbc(offset, V, facets=side(1, 0))]
        choices = {"preconditioner": "low_order"}, {"petsc_options": LU}
        for old, choice in zip(self.levels, choices, strict=True):
            F = inner((u - old) / self.dt + wind * u.dx(0) - source, v) + inner(grad(u), grad(v))
            self.problems.append(cr.LinearProblem(*ufl.system(F * dx), bcs=bcs, u=old, **choice))

    def run(self, steps):
        """Return the iterations of each step."""
        counts = []
        for _ in range(steps):
            self.place.value += 0.02
            for problem in self.problems:
                problem.solve()
            counts.append(self.problems[0].solver.getIterationNumber())
        return counts

    @property
    def gap(self):
        return largest(self.levels[0].x.array - self.levels[1].x.array)


@pytest.mark.core
@pytest.mark.parametrize("wind", [0, 1])
def test_steps_start_from_earlier_solutions(wind, never_factors):
    heat = Heat(square(8), wind=wind)
    counts = heat.run(40)
    assert np.mean(counts[20:]) < counts[0] / 3
    assert heat.gap < 1e-7 * largest(heat.levels[1].x.array)


def test_offset_does_not_hide_the_change_in_short_steps(never_factors):
    heat = Heat(square(8), dt=1e-4, offset=300.0)
    heat.run(30)
    assert heat.gap < 1e-5 * largest(heat.levels[1].x.array - 300)


@pytest.mark.parametrize("contrast", [1e3, 1e4])
def test_stiff_material_does_not_hide_the_error_in_a_soft_one(contrast, never_factors):
    V = cr.functionspace(msh := square(12), 4)
    u, v, old, wall = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), constant(msh, 0)
    kappa = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 0.5, constant(msh, contrast), 1)
    a, L = ufl.system((100 * inner(u - old, v) + kappa * inner(grad(u), grad(v))) * dx)
    bcs = [cr.dirichletbc(wall, V, facets=side(0, 0))]
    iterated = cr.LinearProblem(a, L, bcs=bcs, preconditioner="low_order")
    factored = cr.LinearProblem(a, L, bcs=bcs, petsc_options=LU)
    for wall.value in np.sin(np.arange(1, 25) / 9):
        found, right = iterated.solve().x.array, factored.solve().x.array
        assert largest(found - right) < 1e-7 * largest(right)
        old.x.array[:] = right


def test_loads_without_a_pattern_end_in_a_factorization():
    V = cr.functionspace(square(20), 3)
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    problem = cr.LinearProblem((inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(f, v) * dx)
    strategies, rng = [], np.random.default_rng(COMM.rank)
    for _ in range(8):
        f.x.array[:] = rng.random(len(f.x.array))
        f.x.scatter_forward()
        assert integral(problem.solve() * dx) == pytest.approx(integral(f * dx), rel=1e-9)
        strategies.append(str(problem.strategy))
    assert strategies[1].startswith("iterates")
    assert strategies[-1] == "factors the condensed matrix: it serves many solves"


@pytest.mark.serial
@pytest.mark.parametrize(("p", "dimension"), [(1, 2), (2, 2), (3, 2), (2, 3)])
@pytest.mark.parametrize("wind", [0, 1])
def test_long_run_on_one_rank_ends_in_petscs_own_factors(p, dimension, wind):
    msh = square(8) if dimension == 2 else cube(3)
    V, x, t = cr.functionspace(msh, p), ufl.SpatialCoordinate(msh), constant(msh, 0)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), (x[0] - t * x[1]) ** p
    f = exact + wind * exact.dx(0) - ufl.div(grad(exact))
    F = (inner(grad(u), grad(v)) + inner(u + wind * u.dx(0) - f, v)) * dx
    problem = cr.LinearProblem(*ufl.system(F), bcs=[cr.dirichletbc(exact, V)])
    for t.value in np.linspace(0, 1, 300):
        uh = problem.solve()
    assert problem._system.solver.recipe.name == "block factors"
    assert cr.errornorm(exact, uh) < 1e-11


@pytest.mark.serial
def test_factors_that_need_pivoting_stay_with_mumps():
    """Two fields that swap their equations have zeros on the diagonal."""
    V = cr.functionspace(square(8), 1, shape=(2,))
    (u, v), given = (ufl.TrialFunction(V), ufl.TestFunction(V)), constant(V.mesh, (1, 2))
    F = (inner(u[0] - given[0], v[1]) + inner(u[1] - given[1], v[0])) * dx
    problem = cr.LinearProblem(*ufl.system(F))
    for _ in range(300):
        uh = problem.solve()
    assert str(problem.strategy) == "factors the condensed matrix: faster factors need pivoting"
    assert cr.errornorm((1, 2), uh) < 1e-12


@real_only
def test_wave_keeps_its_amplitude(never_factors):
    """Newmark's method keeps the energy, so the iteration is all that could change it."""
    V, dt = cr.functionspace(square(6), 3), 0.01
    u, v, predicted = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    uh, speed = cr.interpolate(0, V), cr.interpolate(lambda x: np.exp(-30 * x[0] ** 2) * x[1], V)
    F = (4 / dt**2 * inner(u - predicted, v) + inner(grad(u), grad(v))) * dx
    problem = cr.LinearProblem(*ufl.system(F), u=uh, preconditioner="low_order")
    energy, rate = (inner(grad(uh), grad(uh)) + speed**2) * dx, np.zeros(len(uh.x.array))
    first = integral(energy)
    for _ in range(1_500):
        predicted.x.array[:] = uh.x.array + dt * speed.x.array + dt**2 / 4 * rate
        problem.solve()
        new = 4 / dt**2 * (uh.x.array - predicted.x.array)
        speed.x.array[:] += dt / 2 * (rate + new)
        rate = new
    assert problem.strategy.is_iterative
    assert integral(energy) == pytest.approx(first, rel=1e-4)


def test_load_follows_all_its_data_after_many_solves():
    """The solution is the projection of a polynomial, so it equals that polynomial."""
    msh = cube(2)
    V, x = cr.functionspace(msh, 2, shape=(3,)), ufl.SpatialCoordinate(msh)
    u, v, scale = ufl.TrialFunction(V), ufl.TestFunction(V), constant(msh, 2)
    a, b, uh = (fem.Function(V) for _ in range(3))
    steps = ufl.conditional(ufl.gt(ufl.real(b[0]), 20), 1, 0)
    parts = (
        scale * a + x,
        ufl.as_vector([b[1], 0, 0]),
        ufl.as_vector([0, b[2] ** 2, steps]),
        a.dx(0),
    )
    problem = cr.LinearProblem(inner(u, v) * dx, sum(inner(w, v) for w in parts) * dx, u=uh)
    for step in range(45):
        a.interpolate(lambda x, step=step: x**2 + step)
        b.interpolate(lambda x, step=step: np.array([0 * x[0] + step + 0.5, x[0], step * x[1]]))
        scale.value = 2 + (step > 15)
        if step == 35:
            msh.geometry.x[:] *= 1.1
        problem.solve()
        if step % 5 == 4:
            assert cr.errornorm(sum(parts[1:], parts[0]), uh) < 1e-9 * step**2


@real_only
def test_newton_keeps_the_factors_of_an_earlier_jacobian(monkeypatch):
    made, factored = [], cr.engine.inverses.facets.factored
    monkeypatch.setattr(cr.engine.solve.solver, "SMALL", 0)
    monkeypatch.setattr(
        cr.engine.inverses.facets, "factored", lambda *given: made.append(1) or factored(*given)
    )
    msh = square(5)
    V, x, size = cr.functionspace(msh, 3), ufl.SpatialCoordinate(msh), constant(msh, 0)
    uh, v, exact = fem.Function(V), ufl.TestFunction(V), size * x[0] ** 2 * x[1]
    F = inner(grad(uh), grad(v)) + (uh**3 - exact**3 + ufl.div(grad(exact))) * v
    problem, steps = cr.NonlinearProblem(F * dx(degree=12), uh, bcs=[cr.dirichletbc(exact, V)]), 0
    for size.value in [*np.linspace(1, 2, 10), 40]:
        assert cr.errornorm(exact, problem.solve()) < 1e-9 * size.value
        steps += problem.solver.getIterationNumber()
        if size.value == 2:
            assert len(made) < steps / 4
            # What a script solves with is the present Jacobian all the same.
            b, y, product = (problem.x.duplicate() for _ in range(3))
            b.setRandom()
            problem.linear_solver.solveTranspose(b, y)
            problem.A.multTranspose(y, product)
            assert (product - b).norm() < 1e-9 * b.norm()
            for name, multiply in ("solve", "mult"), ("solveTranspose", "multTranspose"):
                b.array[problem._system.unknowns.fixed] = 0
                getattr(problem.solver.getKSP(), name)(b, y)
                getattr(problem.A, multiply)(y, product)
                assert (product - b).norm() < 1e-9 * b.norm()


@real_only
@pytest.mark.parametrize("shape", [(), (2,)])
def test_newton_does_not_jump_over_a_pole(shape):
    """Whole steps end at a negative concentration, behind the pole of the law of uptake."""
    V = cr.functionspace(square(8), 3, shape=shape)
    uh, v = cr.interpolate(1.0, V), ufl.TestFunction(V)
    own = uh[0] if shape else uh
    F = (inner(grad(uh), grad(v)) + 5 * inner(uh, v) / (0.3 + own)) * dx
    cr.NonlinearProblem(F, uh, bcs=[cr.dirichletbc(1.0, V, facets=side(0, 0))]).solve()
    along = scipy.integrate.solve_bvp(
        lambda _, y: np.array([y[1], 5 * y[0] / (0.3 + y[0]), y[0]]),
        lambda first, last: np.array([first[0] - 1, last[1], first[2]]),
        np.linspace(0, 1, 20),
        np.full((3, 20), 0.3),
        tol=1e-8,
    )
    assert integral(own * dx) == pytest.approx(along.y[2, -1], rel=1e-5)
