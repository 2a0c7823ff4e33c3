"""Open, slip and periodic boundaries of a flow, and porous regions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    LU,
    cell_of,
    constant,
    disc,
    integral,
    last,
    layered,
    make_mesh,
    rate,
    real_only,
    side,
    square,
    square_arrays,
    torus,
    turn,
    turned,
    turned_side,
)
from ufl import div, dx, grad, inner

import dolfinx_cr as cr
from dolfinx_cr.flow import newton


def space(msh, p):
    return cr.functionspace(msh, p, shape=(2,), enriched=p == 2)


def rotation(x):
    return -x[1], x[0]


@pytest.mark.parametrize("p", [2, 3, 4])
def test_open_ends_leave_an_inclined_poiseuille_flow_exact(p):
    V, axes = space(turned(square(3))[0], p), turn(2)
    bcs = [cr.dirichletbc(0, V, facets=turned_side(2, 1, end)) for end in (0, 1)]
    inlet = [(0.08 * axes[:, 0], turned_side(2, 0, 0))]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, traction=inlet, viscosity=0.01)

    def poiseuille(x):
        y = axes[:, 1] @ x[:2]
        return np.outer(axes[:, 0], 4 * y * (1 - y))

    for uh, _ in problem.solve(), last(problem.steps(poiseuille, 0.05, 0.5, progress=False)):
        assert cr.errornorm(poiseuille, uh) < 1e-9


@pytest.mark.parametrize(("p", "make"), [(3, square), (2, square), (3, disc)])
def test_open_sides_leave_an_oblique_stream_exact(p, make):
    V, stream = space(make(3), p), (1, -0.5)
    bcs = [cr.dirichletbc(stream, V, facets=lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.01)
    for uh, _ in problem.solve(), last(problem.steps(stream, 0.05, 0.5, progress=False)):
        assert cr.errornorm(stream, uh) < 1e-9


def test_channel_that_a_pressure_starts_follows_its_series():
    points, cells = square_arrays(5)
    V, viscosity = space(make_mesh(points * (4, 1), cells), 3), 1 / 300
    bcs = [cr.dirichletbc(0, V, facets=side(1, end)) for end in (0, 1)]
    inlet = [((32 * viscosity, 0), side(0, 0))]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, traction=inlet, viscosity=viscosity)
    uh, _ = last(problem.steps(0, 0.5, 80, progress=False))
    k = np.pi * np.arange(1, 200, 2)[:, None]
    series = 32 / k**3 * (1 - np.exp(-viscosity * k**2 * 80))
    assert cr.errornorm(lambda x: ((series * np.sin(k * x[1])).sum(axis=0), 0), uh) < 1e-4


def funnel(**options):
    """Fluid is pushed out of the narrow end and sucked in again, at Re = 1000."""
    points, cells = square_arrays(7)
    msh = make_mesh(np.c_[3 * points[:, 0], points[:, 1] * (1 - points[:, 0] / 2)], cells)
    V, time = space(msh, 3), constant(msh, 0)
    walls = [side(1, 0), lambda x: np.isclose(x[1], 1 - x[0] / 6)]
    bcs = [cr.dirichletbc(0, V, facets=wall) for wall in walls]
    pulse = lambda x: (-6 * x[1] * (1 - x[1]) * np.sin(time.value.real), 0)  # noqa: E731
    bcs.append(cr.dirichletbc(pulse, V, facets=side(0, 0)))
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-3, **options)
    return problem.steps(0, np.pi / 100, 4 * np.pi, time=time, progress=False)


@pytest.mark.serial
def test_kinetic_energy_stays_bounded_under_strong_backflow():
    run = funnel()
    energy = fem.form(inner(run.velocity, run.velocity) * dx)
    energies = [fem.assemble_scalar(energy).real for _ in run]
    # Plug flow has 4.2 at the peak of the pulse.
    assert 4 < max(energies[:200]) < 9
    assert max(energies[200:]) < 1.2 * max(energies[:200])


@pytest.mark.serial
def test_failure_at_an_undamped_opening_names_it(monkeypatch):
    monkeypatch.setattr(newton, "_TRIES", 1)
    with pytest.raises(
        cr.SolverError, match=r"enters through an open boundary.*Shorter steps will"
    ):
        last(funnel(stabilize_backflow=False))


def test_traction_with_a_shear_is_kept_where_fluid_enters():
    V, viscosity = space(square(3), 3), 0.1
    x, normal = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    u = ufl.as_vector([1 + x[1] ** 2, 1 + x[0]])
    bcs = [cr.dirichletbc(u, V, facets=lambda x: x[0] > 1e-9)]
    bcs += [cr.dirichletbc(u, V, facets=side(1, end)) for end in (0, 1)]
    traction = [(viscosity * grad(u) * normal, side(0, 0))]
    f = grad(u) * u - viscosity * div(grad(u))
    uh, _ = cr.NavierStokesProblem(V, f, bcs=bcs, traction=traction, viscosity=viscosity).solve()
    assert cr.errornorm(u, uh) < 1e-9


@pytest.mark.parametrize(("p", "symmetric"), [(1, False), (2, False), (3, True), (4, False)])
def test_full_order_between_inclined_slip_walls(p, symmetric):
    errors = []
    for levels in 2, 3:
        msh, y = turned(square(2, levels))
        stream = ufl.sin(np.pi * y[0]) * ufl.sin(np.pi * y[1])
        V, u, s = space(msh, p), ufl.curl(stream), 1e3 * ufl.cos(np.pi * y[0])
        f, bcs = 2 * np.pi**2 * u + grad(s), [cr.slip(V)]
        uh, sh = cr.StokesProblem(V, f, bcs=bcs, symmetric_stress=symmetric).solve()
        errors.append([cr.errornorm(u, uh), cr.errornorm(u, uh, "H1"), cr.errornorm(s, sh)])
    assert (rate(errors) > np.array([p + 1, p, p]) - 0.25).all()
    wh = cr.divergence_free(uh, bcs)
    assert integral(abs(ufl.dot(wh, ufl.FacetNormal(msh))) * ufl.ds) < 1e-13


@pytest.mark.parametrize(
    ("p", "order", "symmetric"), [(3, 2, True), (2, 2, False), (3, 1, False), (2, 1, True)]
)
def test_order_of_the_geometry_on_a_circle(p, order, symmetric):
    errors = []
    for n in 6, 12:
        V = space(disc(n, order), p)
        x = ufl.SpatialCoordinate(V.mesh)
        # This flow has neither a normal part nor a shear on the circle.
        stream = (1 - ufl.dot(x, x)) ** 3 * x[0] + ufl.dot(x, x)
        u = ufl.curl(stream)
        options = {"bcs": [cr.slip(V)], "drag": 1, "symmetric_stress": symmetric}
        errors.append(cr.errornorm(u, cr.StokesProblem(V, u - div(grad(u)), **options).solve()[0]))
    assert rate(errors) > order + 0.8


@pytest.mark.parametrize(
    ("p", "order", "symmetric"), [(3, 2, False), (2, 2, False), (4, 2, True), (3, 1, True)]
)
def test_fluid_in_a_disc_rotates_freely(p, order, symmetric):
    V = space(disc(6, order), p)
    problem = cr.NavierStokesProblem(V, 0, bcs=[cr.slip(V)], symmetric_stress=symmetric)
    # Between no-slip walls, this fluid would lose all but 1e-6 of its speed.
    uh, sh = last(problem.steps(rotation, 0.1, 1, progress=False))
    assert cr.errornorm(rotation, uh) < 1e-3
    assert cr.errornorm(lambda x: (x[0] ** 2 + x[1] ** 2) / 2 - 1 / 4, sh) < 1e-2
    with pytest.raises(ValueError, match="free up to a rotation"):
        problem.solve()


def test_weight_moves_no_fluid_in_a_polygon():
    V = space(disc(3, order=1), 3)
    uh, _ = cr.StokesProblem(V, lambda x: (0, 1e3 * x[1] ** 4), bcs=[cr.slip(V)], drag=1).solve()
    assert cr.errornorm(0, uh) < 1e-11


@pytest.mark.parametrize(
    ("kind", "drag"), [(cr.StokesProblem, 1e-6), (cr.NavierStokesProblem, 1e-3)]
)
@pytest.mark.parametrize(("p", "rate"), [(3, 0), (2, 0), (3, 0.01)])
def test_radial_force_does_not_spin_a_polygon(kind, drag, p, rate):
    V = space(disc(4, order=1), p)
    x = ufl.SpatialCoordinate(V.mesh)
    turning = ufl.as_vector([-x[1], x[0]])
    f = x * (x[0] ** 2 - x[1] ** 2) + constant(V.mesh, drag * rate) * turning
    uh, _ = kind(V, f, bcs=[cr.slip(V)], drag=drag, symmetric_stress=True).solve()
    spin = integral(inner(uh, turning) * dx) / integral(inner(turning, turning) * dx)
    assert spin == pytest.approx(rate, abs=1e-4)


@pytest.mark.parametrize("p", [2, 3, 4])
def test_seepage_between_walls_does_not_oscillate(p):
    V = space(square(10), p)
    bcs = [cr.dirichletbc(0, V, facets=side(1, end)) for end in (0, 1)]
    inlet = [((1e5, 0), side(0, 0))]
    uh, _ = cr.StokesProblem(V, 0, bcs=bcs, traction=inlet, viscosity=1e-3, drag=1e9).solve()
    middle = np.random.default_rng(0).uniform(0.35, 0.65, (100, 2))
    assert abs(cr.evaluate(uh, middle) - (1e-4, 0)).max() < 1e-6


def test_wind_and_weight_on_a_film_with_slip_walls():
    V, axes = space(turned(square(3))[0], 3), turn(2)
    top, bottom = (turned_side(2, 1, end) for end in (1, 0))
    bcs = [cr.dirichletbc(0, V, facets=bottom), cr.slip(V, facets=top)]

    def shear(x):
        return np.outer(axes[:, 0], axes[:, 1] @ x[:2])

    bcs += [cr.dirichletbc(shear, V, facets=turned_side(2, 0, end)) for end in (0, 1)]
    # The wall takes the normal part of the traction.
    problem = cr.StokesProblem(V, -6 * axes[:, 1], bcs=bcs, traction=[(axes @ (1, 7), top)])
    uh, sh = problem.solve()
    assert cr.errornorm(shear, uh) < 1e-10
    assert cr.errornorm(lambda x: 3 - 6 * axes[:, 1] @ x[:2], sh) < 1e-9
    assert problem.force(top) == pytest.approx(axes @ (-1, -3), abs=1e-9)


def vortices(t):
    """The Taylor-Green vortex with ν = 0.01, in a stream that carries it across both seams."""

    def velocity(x):
        a, b, size = (
            2 * np.pi * (x[0] - t),
            2 * np.pi * (x[1] - t / 2),
            np.exp(-0.08 * np.pi**2 * t),
        )
        return 1 + size * np.sin(a) * np.cos(b), 0.5 - size * np.cos(a) * np.sin(b)

    return velocity


@pytest.mark.parametrize("p", [2, 3, 4])
def test_vortices_cross_both_seams_at_full_order(p):
    errors = []
    for n in 6, 12:
        problem = cr.NavierStokesProblem(space(torus(n), p), 0, viscosity=0.01)
        uh, _ = last(problem.steps(vortices(0), 0.01 / p**2, 0.05, progress=False))
        errors.append(cr.errornorm(vortices(0.05), uh))
    assert rate(errors) > p + 0.7


def test_periodic_channel_and_its_stream_function():
    V = space(cr.periodic_mesh(cell_of(4), [(1, 0)]), 3)
    problem = cr.NavierStokesProblem(V, (2, 0), bcs=[cr.dirichletbc(0, V)], symmetric_stress=True)
    uh, _ = problem.solve()
    assert cr.errornorm(lambda x: (x[1] * (1 - x[1]), 0), uh) < 1e-10
    assert problem.force(side(1, 0)) == pytest.approx([1, 0], abs=1e-9)
    assert cr.errornorm(lambda x: x[1] ** 2 / 2 - x[1] ** 3 / 3, cr.stream_function(uh)) < 1e-9
    # Across a seam, the stream function gains the net flux.
    uh = cr.interpolate((1, 2), space(torus(4), 3))
    assert cr.errornorm(lambda x: x[1] - 2 * x[0], cr.stream_function(uh)) < 1e-9
    for bcs in [], [cr.slip(V)]:
        with pytest.raises(ValueError, match="free up to a constant"):
            cr.StokesProblem(V, 0, bcs=bcs)


@pytest.mark.parametrize("p", [1, 2, 3, 4])
def test_porous_layers_in_series(p):
    """Darcy's law holds in the second layer alone, whose drag outweighs the viscosity by far."""
    V = space(layered(4), p)
    drag = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    options = {"bcs": [cr.slip(V, facets=side(1, end)) for end in (0, 1)], "drag": drag}
    options |= {"traction": [((3, 0), side(0, 0))], "viscosity": 1e-3}
    drag.x.array[:] = 1
    problems = [problem(V, 0, **options) for problem in (cr.StokesProblem, cr.NavierStokesProblem)]
    for size in 1, 1e6:
        drag.interpolate(lambda x, size=size: size * (x[0] > 0.5))
        for problem in problems:
            uh, _ = problem.solve()
            assert cr.errornorm((6 / size, 0), uh) < 1e-9 / size + 1e-12
    uh, _ = last(problems[1].steps((0, 0), 1e3, 6e3, progress=False))
    assert cr.errornorm((6e-6, 0), uh) < 1e-11
    drag.x.array[:] = 0
    with pytest.raises(ValueError, match="free up to a constant"):
        problems[0].solve()


@real_only
@pytest.mark.parametrize(("p", "method"), [(2, "iterative"), (2, "direct"), (3, "auto")])
def test_brinkman_channel(p, method):
    def profile(x):
        return 1 - np.cosh(10 * (x[1] - 0.5)) / np.cosh(5), 0

    errors = []
    for levels in 2, 3:
        V = space(square(3, levels), p)
        bcs = [cr.dirichletbc(0, V, facets=side(1, end)) for end in (0, 1)]
        problem = cr.StokesProblem(V, (100, 0), bcs=bcs, drag=100, method=method)
        errors.append(cr.errornorm(profile, problem.solve()[0]))
    assert rate(errors) > p + 0.7
    assert problem.strategy.is_iterative == (method == "iterative")


def test_bad_input():
    V = space(square(2), 3)
    walls = [cr.dirichletbc(0, V)]
    for options, words in [
        ({"bcs": walls, "drag": -1}, "drag must be zero or positive"),
        ({"bcs": walls, "drag": 1, "method": "iterative"}, "enriched=True"),
        ({"bcs": [cr.slip(V)], "coupling": "broken", "pressure_robust": False}, "consistent"),
        ({"bcs": [cr.slip(space(V.mesh, 3))]}, "another function space"),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.StokesProblem(V, 0, **options)
    floor = [cr.dirichletbc(0, V, facets=side(1, 0))]
    with pytest.warns(UserWarning, match="For a pressure"):
        cr.StokesProblem(V, 0, bcs=floor, traction=[(0.1, side(0, 0))])
    with pytest.raises(TypeError, match=r"\(value, facets\) pairs"):
        cr.StokesProblem(V, 0, bcs=floor, traction=[("left", (1, 0))])


@pytest.mark.parametrize("make", [square, layered])
@pytest.mark.parametrize("size", [1e9, 1e11, 3e11])
def test_time_steps_beside_a_region_of_huge_drag(make, size):
    """Round-off in the penalty hides some velocities from the condensed factorization."""
    V = cr.functionspace(make(4), 1, shape=(2,))
    drag = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    drag.interpolate(lambda x: size * (x[0] > 0.5))
    data = {"bcs": [cr.dirichletbc(0, V, facets=side(1, end)) for end in (0, 1)], "drag": drag}
    problems = (cr.NavierStokesProblem(V, (1, 0), petsc_options=o, **data) for o in (None, LU))
    uh, truth = (last(problem.steps(0, 0.01, 0.03, progress=False))[0] for problem in problems)
    assert cr.errornorm(truth, uh) < 1e-3 * cr.errornorm(0, truth)
