import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    COMM,
    LU,
    constant,
    cube,
    cube_arrays,
    integral,
    largest,
    last,
    make_mesh,
    rate,
    real_only,
    side,
    square,
    torus,
    turn,
    turned,
    turned_side,
    with_midpoints,
)
from ufl import div, dx

import dolfinx_cr as cr
from dolfinx_cr.flow.recycling import Recycling


def space(msh, p=2):
    return cr.functionspace(msh, p, shape=(msh.topology.dim,), enriched=True)


def warped(n):
    points, cells = with_midpoints(*cube_arrays(n))
    return make_mesh(
        points + 0.06 * np.sin(3 * np.roll(points, 1, axis=1)), cells, cell="tetrahedron"
    )


def swirl(x):
    """A velocity whose every component is constant along its own axis, with -Δu = 5 u."""
    return np.sin(2 * x[[1, 2, 0]] + x[[2, 0, 1]])


def carried(x):
    slope, u = np.cos(2 * x[[1, 2, 0]] + x[[2, 0, 1]]), swirl(x)
    return slope * (2 * u[[1, 2, 0]] + u[[2, 0, 1]])


def gradient(x):
    return 1e3 * np.array([3 * x[0] ** 2 * x[1] ** 3, 3 * x[0] ** 3 * x[1] ** 2, 5 * x[2] ** 4])


@pytest.mark.parametrize(("p", "make"), [(1, cube), (2, cube), (3, cube), (2, warped)])
def test_full_order_whatever_the_pressure(p, make):
    errors = []
    for n in 2, 4:
        V = space(make(n), p)
        bcs = [cr.dirichletbc(swirl, V)]
        uh, _ = cr.StokesProblem(V, lambda x: 5 * swirl(x) + gradient(x), bcs=bcs).solve()
        errors.append(cr.errornorm(swirl, uh))
    assert rate(errors) > p + 0.7
    wh = cr.divergence_free(uh, bcs)
    assert integral(abs(div(wh)) * dx(degree=3)) < 1e-8
    assert cr.errornorm(swirl, wh) < 3 * errors[-1]


@pytest.mark.parametrize(
    "options", [{"method": "direct"}, {"method": "iterative"}, {"petsc_options": LU}]
)
@pytest.mark.core
def test_gradient_force_moves_no_fluid(options):
    V = space(cube(2))
    options = {"bcs": [cr.dirichletbc(0, V)], "viscosity": 1e-2, **options}
    problem = cr.NavierStokesProblem(V, gradient, **options)
    flows = cr.StokesProblem(V, gradient, **options).solve(), problem.solve()
    for uh, _ in *flows, last(problem.steps(0, 0.1, 0.2, progress=False)):
        assert cr.errornorm(0, uh) < 1e-8
    plain, _ = cr.StokesProblem(V, gradient, pressure_robust=False, **options).solve()
    assert cr.errornorm(0, plain) > 1


@real_only
@pytest.mark.parametrize("p", [2, 3])
def test_iterations_hardly_grow_over_ten_times_the_cells(p):
    counts = []
    for n in 3, 7:
        V = space(cube(n), p)
        problem = cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(swirl, V)], method="iterative")
        problem.solve()
        counts.append(problem.solver.getIterationNumber())
    assert 10 < counts[1] < 1.3 * counts[0]


@pytest.mark.parametrize("make", [cube, warped])
def test_steady_flow_by_iteration_is_that_of_the_factorization(make):
    errors = []
    for n in 2, 4:
        V = space(make(n))
        options = {"bcs": [cr.dirichletbc(swirl, V)], "viscosity": 0.02, "drag": 1}
        force = lambda x: 1.1 * swirl(x) + carried(x)  # noqa: E731
        uh, _ = cr.NavierStokesProblem(V, force, method="iterative", **options).solve()
        errors.append(cr.errornorm(swirl, uh))
        if n == 2:
            assert cr.errornorm(cr.NavierStokesProblem(V, force, **options).solve()[0], uh) < 1e-9
    assert rate(errors) > 2.7


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_beltrami_flow_decays_in_a_periodic_box(method):
    def beltrami(x):
        return np.sin(2 * np.pi * x[[2, 0, 1]]) + np.cos(2 * np.pi * x[[1, 2, 0]])

    problem = cr.NavierStokesProblem(space(torus(4, 3)), 0, viscosity=0.1, method=method)
    uh, _ = last(problem.steps(beltrami, 0.02, 0.14, progress=False))
    assert cr.errornorm(lambda x: np.exp(-0.056 * np.pi**2) * beltrami(x), uh) < 0.03


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_inclined_duct_with_slip_walls_and_open_ends(method):
    V, axes = space(turned(cube(2))[0]), turn(3)
    floor, lid, *walls = (turned_side(3, axis, end) for axis in (1, 2) for end in (0, 1))
    bcs = [cr.dirichletbc(0, V, facets=floor), *(cr.slip(V, facets=w) for w in (lid, *walls))]
    inlet = [(0.2 * axes[:, 0], turned_side(3, 0, 0))]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, traction=inlet, viscosity=0.1, method=method)

    def film(x):
        return np.outer(axes[:, 0], (axes[:, 1] @ x) * (2 - axes[:, 1] @ x))

    assert cr.errornorm(film, problem.solve()[0]) < 1e-9
    assert problem.force(floor) == pytest.approx(axes @ (0.2, -0.1, 0), abs=1e-8)
    assert problem.force(lid) == pytest.approx(axes @ (0, 0.1, 0), abs=1e-8)


def test_inf_sup_constants_and_a_stable_degree_two_in_the_plane():
    for msh, lowest in (square(4), 0.4), (square(12), 0.4), (cube(2), 0.3):
        assert cr.inf_sup_constant(space(msh)) > lowest


def test_bad_input():
    msh = cube(1)
    V = space(msh)
    with pytest.raises(ValueError, match=r"shape=\(3,\)"):
        cr.StokesProblem(cr.functionspace(msh, 2, shape=(2,)), 0)
    with pytest.raises(ValueError, match="net flux"):
        cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(lambda x: x, V)])
    with pytest.raises(ValueError, match="free up to a constant"):
        cr.StokesProblem(V, 0, bcs=[cr.dirichletbc(0, V.sub(2), facets=side(2, 0))])
    with pytest.raises(ValueError, match="plane only"):
        cr.stream_function(cr.interpolate(swirl, V))


@real_only
def test_iteration_in_a_long_duct():
    V = space(mesh.create_box(COMM, [(0, 0, 0), (60, 1, 1)], (60, 1, 1)))
    bcs = [cr.dirichletbc(0, V, facets=side(2, end)) for end in (0, 1)]
    bcs += [cr.dirichletbc(0, V.sub(1), facets=side(1, end)) for end in (0, 1)]
    problem = cr.StokesProblem(
        V, 0, bcs=bcs, traction=[((120, 0, 0), side(0, 0))], method="iterative"
    )
    assert cr.errornorm(lambda x: (x[2] * (1 - x[2]), 0, 0), problem.solve()[0]) < 1e-8
    assert problem.solver.getIterationNumber() < 200


@real_only
def test_iterated_steps_gain_from_the_earlier_ones(monkeypatch):
    def run(method):
        V, time = space(msh := cube(2)), constant(msh, 0)
        bcs = [cr.dirichletbc(lambda x: np.sin(3 * x[[1, 2, 0]] - 2 * time.value), V)]
        problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.01, method=method)
        steps = problem.steps(bcs[0].value, 0.02, 0.8, time=time, progress=False)
        # Each of the 42 steps ends with one solve for its divergence, which no guess spares.
        return last(steps)[0].x.array, steps._stepper.solves - 42

    (right, _), (found, solves) = run("direct"), run("iterative")
    assert largest(found - right) < 2e-3 * largest(right)
    monkeypatch.setattr(Recycling, "add", lambda *_: None)
    assert solves < 0.8 * run("iterative")[1]


@real_only
def test_steps_behind_a_valve_that_opens_and_closes_at_once(monkeypatch):
    def run(method):
        V, time = space(msh := cube(2)), constant(msh, 0)

        def inflow(x):
            return np.outer([0.22 < time.value < 0.42, 0, 0], np.prod(4 * x[1:] * (1 - x[1:]), 0))

        bcs = [cr.dirichletbc(0, V, facets=side(k, end)) for k in (1, 2) for end in (0, 1)]
        bcs.append(cr.dirichletbc(inflow, V, facets=side(0, 0)))
        problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.01, method=method)
        for _, uh, _ in problem.steps(0, 0.05, 0.7, time=time, progress=False):
            assert abs(integral(ufl.dot(uh, ufl.FacetNormal(msh)) * ufl.ds)) < 1e-5
            yield uh.x.array.copy()

    found = [np.array(list(run(method))) for method in ("iterative", "direct")]
    # These tolerances give the implicit scheme itself.
    monkeypatch.setattr(cr.flow.stepping, "LOOSE", 1e-8)
    monkeypatch.setattr(cr.flow.stepping, "SMOOTH", 0)
    right = np.array(list(run("direct")))
    assert max(largest(own - right) for own in found) < 1e-2 * largest(right)


@real_only
def test_iteration_in_time_under_the_pressure_of_the_atmosphere():
    V, level = space(cube(1)), 101325 / 1.2
    bcs = [
        cr.dirichletbc(0, V.sub(axis), facets=side(axis, end)) for axis in (1, 2) for end in (0, 1)
    ]
    ends = [((level + 1, 0, 0), side(0, 0)), ((-level, 0, 0), side(0, 1))]
    problem = cr.NavierStokesProblem(
        V, 0, bcs=bcs, traction=ends, viscosity=1.5e-5, method="iterative"
    )
    assert cr.errornorm((0.2, 0, 0), last(problem.steps(0, 0.1, 0.2, progress=False))[0]) < 1e-4
