from petsc4py import PETSc

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    constant,
    curved,
    largest,
    last,
    make_mesh,
    rate,
    real_only,
    side,
    square,
    square_arrays,
    with_hole,
)
from ufl import div, grad

import dolfinx_cr as cr
from dolfinx_cr.flow import newton
from dolfinx_cr.flow.convection import Convection
from dolfinx_cr.flow.linearization import Acceleration, Linearization


def velocity_space(msh, p, **options):
    if p == "standard":
        return cr.standard_functionspace(msh, 2, shape=(2,))
    return cr.functionspace(msh, p, shape=(2,), **options)


def kovasznay(viscosity):
    """A steady flow without a force, as callables for the velocity and the pressure."""
    decay = 1 / (2 * viscosity) - np.sqrt(1 / (2 * viscosity) ** 2 + 4 * np.pi**2)

    def velocity(x):
        wave = np.exp(decay * x[0] + 2j * np.pi * x[1])
        return 1 - wave.real, decay / (2 * np.pi) * wave.imag

    return velocity, lambda x: (np.expm1(2 * decay) / (2 * decay) - np.exp(2 * decay * x[0])) / 2


@pytest.mark.parametrize(
    ("p", "make"), [(3, square), (4, square), (5, square), (3, curved), (4, curved)]
)
def test_full_order_in_space(p, make):
    (u, s), errors = kovasznay(0.025), []
    for levels in (1, 2):
        V = velocity_space(make(3, levels), p)
        uh, sh = cr.NavierStokesProblem(V, 0, bcs=[cr.dirichletbc(u, V)], viscosity=0.025).solve()
        errors.append([cr.errornorm(u, uh), cr.errornorm(u, uh, "H1"), cr.errornorm(s, sh)])
    # The pressure has zero mean on the square only.
    checked = 3 if make is square else 2
    assert (rate(errors)[:checked] > np.array([p + 1, p, p])[:checked] - 0.25).all()


def polynomial_flow(V, viscosity, time=None):
    """A flow that the space holds, so that only the time steps make an error."""
    x, t = (
        ufl.SpatialCoordinate(V.mesh),
        ufl.variable(constant(V.mesh, 0) if time is None else time),
    )
    u = ufl.cos(3 * t) * ufl.as_vector([x[1] ** 2 + x[1], x[0] ** 2])
    u += ufl.sin(2 * t + 1) * ufl.as_vector([x[0], -x[1]])
    s = ufl.exp(t) * (x[0] - x[1])
    f = grad(u) * u - viscosity * div(grad(u)) + grad(s)
    return u, s, f if time is None else f + ufl.diff(u, t)


@pytest.mark.parametrize(
    ("p", "viscosity", "steps"), [(3, 1e-2, 10), (4, 1, 10), ("standard", 1e-2, 40)]
)
def test_second_order_in_time_with_data_that_changes(p, viscosity, steps):
    V, errors = velocity_space(square(3), p), []
    time, viscosity = constant(V.mesh, 0), constant(V.mesh, viscosity)
    u, s, f = polynomial_flow(V, viscosity, time)
    problem = cr.NavierStokesProblem(V, f, bcs=[cr.dirichletbc(u, V)], viscosity=viscosity)
    for count in (steps, 2 * steps, 4 * steps):
        time.value = 0.25
        uh, sh = last(problem.steps(u, 0.5 / count, 0.75, time=time, progress=False))
        assert time.value == 0.75
        errors.append([cr.errornorm(u, uh), cr.errornorm(s, sh)])
    assert rate(errors) == pytest.approx([2, 2], abs=0.2)
    assert errors[-1][0] < 1e-4


@pytest.mark.parametrize(
    ("p", "options"),
    [
        (3, {"basis": "nodal"}),
        (4, {"basis": "moment"}),
        (4, {"bubble_degree": 1}),
        ("standard", {}),
    ],
)
def test_every_space_holds_a_polynomial_flow(p, options):
    V = velocity_space(square(3), p, **options)
    viscosity = constant(V.mesh, 0.05)
    u, s, f = polynomial_flow(V, viscosity)
    problem = cr.NavierStokesProblem(V, f, bcs=[cr.dirichletbc(u, V)], viscosity=viscosity)
    for uh, sh in problem.solve(), last(problem.steps(u, 0.1, 0.3, progress=False)):
        assert cr.errornorm(u, uh) + cr.errornorm(s, sh) < 1e-9


@pytest.mark.parametrize("p", [1, 3, 4])
def test_rigid_rotation_stays_exact(p):
    def rotation(x):
        return 0.5 - x[1], x[0] - 0.5

    V = velocity_space(square(4), p)
    bcs = [cr.dirichletbc(rotation, V)]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=1e-8)
    assert cr.errornorm(rotation, problem.solve()[0]) < 1e-10
    for step in (0.001, 0.05, 1):
        uh, sh = last(problem.steps(rotation, step, 40 * step, progress=False))
        # At degree 1, some velocities have no interpolant, and only the viscosity holds them.
        assert cr.errornorm(rotation, cr.divergence_free(uh, bcs) if p == 1 else uh) < (
            1e-11 if p == 1 else 1e-12
        )
    if p > 2:
        assert (
            cr.errornorm(lambda x: ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 2 - 1 / 12, sh) < 1e-9
        )


def eddies(x):
    a, b = np.pi * x[0], np.pi * x[1]
    first = np.sin(a) ** 2 * np.sin(2 * b), -np.sin(2 * a) * np.sin(b) ** 2
    second = np.sin(2 * a) ** 2 * np.sin(2 * b), -2 * np.sin(4 * a) * np.sin(b) ** 2
    return np.add(first, second)


@pytest.mark.parametrize(("p", "step"), [(3, 0.002), (4, 0.02), (3, 0.3)])
@pytest.mark.parametrize("force", [0, 1e-30])
def test_kinetic_energy_does_not_grow(p, step, force):
    # Without any force the run scales a gain away, so only the tiny one tests the scheme itself.
    V = velocity_space(square(5), p)
    bcs = [cr.dirichletbc(0, V)]
    problem = cr.NavierStokesProblem(V, (force, 0), bcs=bcs, viscosity=1e-8)
    run = problem.steps(eddies, step, 20 * step)
    sizes = [cr.errornorm(0, cr.divergence_free(run.velocity, bcs))]
    sizes += [cr.errornorm(0, cr.divergence_free(uh, bcs)) for _, uh, _ in run]
    assert force or np.diff(sizes).max() < 1e-14
    assert sizes[0] > max(sizes[1:]) >= sizes[-1] > 0.3 * sizes[0]


def cavity(viscosity, n=4, p=3, scale=1.0, speed=1.0, **options):
    points, cells = square_arrays(n)
    V = velocity_space(make_mesh(scale * points, cells), p)

    def lid(x):
        return 16 * speed * (x[0] / scale * (1 - x[0] / scale)) ** 2 * (x[1] > 0.999 * scale), 0

    bcs = [cr.dirichletbc(lid, V)]
    return cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=viscosity * scale * speed, **options)


def test_long_steps_from_rest_reach_the_steady_flow():
    problem = cavity(1e-3)
    steady, _ = problem.solve()
    uh, _ = last(problem.steps(0, 25, 750, progress=False))
    assert cr.errornorm(steady, uh) < 1e-6


@pytest.mark.parametrize(("scale", "speed"), [(1e-6, 1e-9), (1e6, 1e12)])
def test_units_do_not_matter(scale, speed):
    values = []
    for length, pace in (1, 1), (scale, speed):
        problem = cavity(5e-3, scale=length, speed=pace)
        flows = problem.solve()[0], last(problem.steps(0, 0.1 * length / pace, length / pace))[0]
        values.append([cr.evaluate(uh, [(0.4 * length, 0.8 * length)]) / pace for uh in flows])
    assert np.abs(np.subtract(*values)).max() < 1e-8


def test_operator_is_factored_once_and_progress_is_shown(capsys):
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatCholFctrNum", "MatLUFactorNum")]
    before = sum(event.getPerfInfo()["count"] for event in events)
    times = [t for t, _, _ in cavity(1e-2).steps(0, 0.01, 0.205)]
    assert sum(event.getPerfInfo()["count"] for event in events) == before + 1
    assert times == pytest.approx([*np.arange(1, 21) / 100, 0.205])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 10 * (COMM.rank == 0)
    assert all("of 21" in line for line in lines)


@real_only
def test_run_is_written_and_continues_from_a_saved_state(folder):
    problem = cavity(1e-2, p=4)
    whole, _ = last(problem.steps(0, 0.02, 0.4))
    finer, _ = last(problem.steps(0, 0.01, 0.4))
    msh = whole.function_space.mesh
    time = constant(msh, 0)
    run = problem.steps(0, 0.02, 0.2, time=time)
    with cr.TimeSeries(folder / "flow.xdmf", run.velocity, run.pressure) as series:
        for t, _, _ in run:
            series.write(t)
    with meshio.xdmf.TimeSeriesReader(folder / "flow.xdmf") as reader:
        reader.read_points_cells()
        (_, early, _), (t, late, _) = reader.read_data(0), reader.read_data(9)
    assert t == pytest.approx(0.2)
    assert np.linalg.norm(late["u"]) > 1.01 * np.linalg.norm(early["u"])
    cr.save(folder / "state.h5", run.velocity)
    continued, _ = last(problem.steps(cr.load(folder / "state.h5", msh), 0.02, 0.4, time=time))
    assert cr.errornorm(whole, continued) < cr.errornorm(whole, finer) < 1e-4


@pytest.mark.parametrize("p", [3, 4, "standard"])
def test_pressure_drives_a_channel_and_the_walls_take_the_force(p):
    V, viscosity = velocity_space(square(3), p), 0.1
    bcs = [cr.dirichletbc(0, V, facets=side(1, end)) for end in (0, 1)]
    problem = cr.NavierStokesProblem(
        V, 0, bcs=bcs, traction=[((2, 0), side(0, 0))], viscosity=viscosity
    )
    uh, sh = problem.solve()
    assert cr.errornorm(lambda x: (x[1] * (1 - x[1]) / viscosity, 0), uh) < 1e-9
    assert cr.errornorm(lambda x: 2 * (1 - x[0]), sh) < 1e-9
    assert problem.force(side(1, 0)) == pytest.approx([1, -1], abs=1e-9)
    assert problem.force(side(0, 0)) == pytest.approx([-2, 0], abs=1e-9)
    assert problem.force(side(0, 1)) == pytest.approx([0, 0], abs=1e-9)


def test_force_in_time_holds_the_inertia():
    V = velocity_space(with_hole(1), 3)
    time = constant(V.mesh, 0)
    problem = cr.NavierStokesProblem(V, 0, bcs=[cr.dirichletbc((time**2, 0), V)])
    for t, _, _ in problem.steps(0, 0.1, 0.5, time=time):
        # The pressure -2 t x pushes the hole as it would the fluid in its place.
        force = problem.force(lambda x: np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.2)
        assert force == pytest.approx([2 * t / 9, 0], abs=1e-4)


def test_time_steps_need_no_condition_and_follow_the_viscosity():
    V = velocity_space(square(3), 5)
    assert (
        cr.errornorm((0, -1), last(cr.NavierStokesProblem(V, (0, -2)).steps(0, 0.1, 0.5))[0]) < 1e-6
    )
    time = constant(V.mesh, 0)
    bcs = [cr.dirichletbc(0, V, facets=side(1, end)) for end in (0, 1)]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.05 + 0.1 * time)
    uh, _ = last(problem.steps(lambda x: (np.sin(np.pi * x[1]), 0), 0.025, 1, time=time))
    assert cr.errornorm(lambda x: (np.exp(-0.1 * np.pi**2) * np.sin(np.pi * x[1]), 0), uh) < 1e-4


@pytest.mark.parametrize("make", [with_hole, lambda: curved(3, 1)], ids=["hole", "curved"])
def test_stream_function(make):
    V = velocity_space(make(), 5)
    uh = cr.interpolate(lambda x: (2 * x[0] * x[1] + 1, -(x[1] ** 2)), V)
    points = np.array([(0.2, 0.3), (0.8, 0.2), (0.9, 0.8), (0.2, 0.9)])
    values = (
        cr.evaluate(cr.stream_function(uh), points)
        - points[:, 0] * points[:, 1] ** 2
        - points[:, 1]
    )
    assert values == pytest.approx([0 if make is with_hole else values[0]] * 4, abs=1e-8)
    with pytest.warns(UserWarning, match="no stream function"):
        cr.stream_function(cr.interpolate(lambda x: (x[0], x[1]), V))


def test_failure_of_newton_names_the_cause(monkeypatch):
    monkeypatch.setattr(newton, "_TRIES", 3)
    problem = cavity(1e-6)
    with pytest.raises(cr.SolverError, match="Newton's method found no steady flow"):
        problem.solve()
    with pytest.raises(RuntimeError, match="no solution yet"):
        problem.force(side(1, 1))
    monkeypatch.setattr(newton, "_TRIES", 1)
    monkeypatch.setattr(cr.engine.solve.refine, "MAX_CORRECTIONS", 3)
    run = problem.steps(0, 1e4, 1e5)
    with pytest.raises(cr.SolverError, match=r"step is too long.* steps up to"):
        next(run)
    assert np.isfinite(run.velocity.x.array).all()


@pytest.mark.parametrize(("p", "make"), [(3, square), (4, curved), ("standard", square)])
def test_product_with_the_jacobian_is_the_derivative_of_the_residual(p, make):
    V = velocity_space(make(3), p)
    bcs = [cr.dirichletbc((1, 2), V)]
    equations = cr.NavierStokesProblem(V, (1, 2), bcs=bcs, viscosity=0.1, drag=2)._equations
    equations.update()
    convection, rng = Convection(equations), np.random.default_rng(COMM.rank)
    convection.update()
    state, change = rng.normal(size=(2, len(equations.with_data())))
    state, change = equations.with_data(state), equations.with_data(change) - equations.with_data()
    inertia = Acceleration(equations, convection, 5.0, equations.motion(equations.with_data()))
    product = Linearization(3.0, 5.0, convection, equations.flux(state)).product(equations, change)
    before, after = (
        equations.load(equations.residual(state + step * change, inertia, 3.0))
        for step in (-1e-6, 1e-6)
    )
    assert largest((before - after) / 2e-6 - product) < 1e-8 * largest(product)


@pytest.mark.parametrize(("gravity", "viscosity"), [(1e8, 4e-4), (1e9, 4e-4), (1e9, 3e-4)])
def test_weight_of_the_fluid_hides_no_failure_of_newton(gravity, viscosity):
    V = velocity_space(square(6), 3)
    bcs = [cr.dirichletbc(lambda x: (1.0 * (x[1] > 0.999), 0), V)]
    flows = [
        cr.NavierStokesProblem(V, (0, -g), bcs=bcs, viscosity=viscosity).solve()[0]
        for g in (0, gravity)
    ]
    assert cr.errornorm(*flows) < 1e-12 * gravity


def test_long_first_step_finds_a_large_pressure():
    V = velocity_space(square(4), 3)
    inflow = cr.dirichletbc(
        lambda x: (np.sin(2 * np.pi * x[1]) ** 4 * (x[0] == 0), 0),
        V,
        facets=lambda x: x[0] * x[1] * (1 - x[1]) == 0,
    )
    flows = []
    for pressure in 0, 1e10:
        outlet = [((-pressure, 0), side(0, 1))]
        problem = cr.NavierStokesProblem(V, 0, bcs=[inflow], traction=outlet, viscosity=3e-3)
        flows.append(last(problem.steps(0, 20, 40, progress=False))[0])
    assert cr.errornorm(*flows) < 1e-3


def test_options_reach_newtons_method(capfd):
    steps, flows = [], []
    for options in {}, {"snes_rtol": 1e-3, "snes_type": "ngmres"}:
        flows.append(cavity(5e-3, petsc_options=options | {"snes_monitor": None}).solve()[0])
        steps.append(COMM.bcast(capfd.readouterr().out.count("SNES Function norm")))
    assert steps[0] > steps[1] > 0
    values = [cr.evaluate(uh, [(0.4, 0.8)]) for uh in flows]
    assert 1e-10 < np.abs(np.subtract(*values)).max() < 1e-3
    with pytest.raises(cr.SolverError, match="Or raise snes_max_it"):
        cavity(5e-3, petsc_options={"snes_max_it": 1}).solve()


def test_failure_of_a_linear_solver_in_a_newton_step_is_named():
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_max_it": 2}
    with pytest.raises(cr.SolverError, match=r"^The solver failed .* Raise ksp_max_it"):
        cavity(1e-2, petsc_options=options).solve()


def test_bad_input():
    msh = square(3)
    V = velocity_space(msh, 3)
    walls, time = [cr.dirichletbc(0, V)], constant(msh, 0)
    for options, words in [
        ({"bcs": [cr.dirichletbc(lambda x: (x[0], 0), V)]}, "net flux of 1"),
        ({"bcs": []}, "free up to a constant"),
        ({"bcs": walls, "viscosity": -1}, "viscosity must be positive"),
        ({"bcs": walls, "viscosity": np.nan}, "viscosity must be finite"),
        ({"bcs": walls, "traction": [((1, 0), side(0, 0))]}, "traction part overlaps"),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.NavierStokesProblem(V, 0, **options).solve()
    with pytest.raises(ValueError, match=r"shape=\(2,\)"):
        cr.NavierStokesProblem(cr.functionspace(msh, 3), 0)
    problem, broken = cr.NavierStokesProblem(V, 0, bcs=walls), fem.Function(V)
    broken.x.array[: int(COMM.rank == 0)] = np.nan
    for arguments, words in [
        ((0, 0, 1), "step must be positive"),
        ((0, np.nan, 1), "step must be positive"),
        ((0, 0.1, 0), "end must be finite and after"),
        ((0, 1e-30, 1), "round-off"),
        ((broken, 0.1, 1), "initial velocity"),
    ]:
        with pytest.raises(ValueError, match=words):
            problem.steps(*arguments)
    with pytest.raises(TypeError, match="Constant"):
        problem.steps(0, 0.1, 1, time=0.0)
    problem.solve()
    with pytest.raises(ValueError, match="in the fluid"):
        problem.force(mesh.locate_entities(msh, 1, lambda x: x[0] < 2))

    leak = cr.dirichletbc(lambda x: (x[0] * (time.value.real > 0.25), 0), V)
    with pytest.raises(ValueError, match="net flux"):
        last(cr.NavierStokesProblem(V, 0, bcs=[leak]).steps(0, 0.1, 1, time=time))
    assert time.value == pytest.approx(0.2)


def test_meshes_that_do_not_determine_the_pressure():
    V = velocity_space(mesh.create_unit_square(COMM, 1, 1), 4)
    problem = cr.NavierStokesProblem(V, 0, bcs=[cr.dirichletbc(0, V)])
    for call in (problem.solve, lambda: problem.steps(0, 0.1, 1)):
        with pytest.raises(cr.SolverError, match="does not determine the pressure"):
            call()


def test_level_of_the_pressure_leaves_the_flow_alone():
    """Air flows over a step in SI units, into a vacuum and into the atmosphere."""
    msh = mesh.create_rectangle(COMM, [(0, -0.05), (1.5, 0.05)], (20, 4))
    V, flows = cr.functionspace(msh, 3, shape=(2,)), []
    bcs = [
        cr.dirichletbc(0, V, facets=lambda x: np.isclose(abs(x[1]), 0.05)),
        cr.dirichletbc(
            lambda x: (216 * np.maximum(x[1], 0) * (0.05 - x[1]), 0), V, facets=side(0, 0)
        ),
    ]
    for pressure in 0, 101325 / 1.2:
        outlet = [((-pressure, 0), side(0, 1.5))]
        flows.append(
            cr.NavierStokesProblem(V, 0, bcs=bcs, traction=outlet, viscosity=1.5e-5).solve()[0]
        )
    assert cr.errornorm(*flows) < 1e-4 * cr.errornorm(0, flows[0])


@pytest.mark.parametrize("p", [3, 4])
def test_steady_flow_needs_only_the_condensed_matrix(p):
    V = velocity_space(square(8), p)
    bcs = [cr.dirichletbc(lambda x: (4 * x[0] * (1 - x[0]) * (x[1] > 0.999), 0), V)]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.005)
    full = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.005, petsc_options={"pc_type": "lu"})
    assert cr.errornorm(full.solve()[0], problem.solve()[0]) < 1e-10
    assert (problem.strategy.is_condensed, full.strategy.is_condensed) == (True, False)


def test_mild_convection_couples_only_the_edges_of_a_cell():
    V = velocity_space(square(6), 3)
    bcs = [cr.dirichletbc(lambda x: (x[1] ** 2, x[0] ** 2), V)]
    problem = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.1)
    problem.solve()
    entries_per_row = np.diff(problem.solver.getOperators()[1].getValuesCSR()[0])
    assert 0 < largest(entries_per_row) <= 5 * 3 * 2  # Edges, moments and components.


@pytest.mark.serial
def test_full_matrix_takes_over_where_inexact_steps_lose_the_flow():
    """Sixteen forced vortices. The flows of thicker fluids lie on another branch, which ends."""
    V = velocity_space(square(30), 3)
    x, viscosity = ufl.SpatialCoordinate(V.mesh), 0.02
    stream = (ufl.sin(4 * np.pi * x[0]) * ufl.sin(4 * np.pi * x[1])) ** 2
    u = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    f, bcs = grad(u) * u - viscosity * div(grad(u)), [cr.dirichletbc(0, V)]
    problem = cr.NavierStokesProblem(V, f, bcs=bcs, viscosity=viscosity)
    assert cr.errornorm(u, problem.solve()[0]) < 0.1 * cr.errornorm(0, cr.interpolate(u, V))


@pytest.mark.serial
@real_only
def test_heated_cavity_has_the_published_heat_flux():
    """De Vahl Davis's cavity at Ra = 1e6, with time in units of the free fall."""
    msh, prandtl, rayleigh, step = square(12), 0.71, 1e6, 0.25
    msh.geometry.x[:] -= 0.7 * np.sin(2 * np.pi * msh.geometry.x) / (2 * np.pi)
    V, Q, conductivity = (
        velocity_space(msh, 3),
        cr.functionspace(msh, 3),
        (rayleigh * prandtl) ** -0.5,
    )
    T, walls = cr.interpolate(lambda x: 1 - x[0], Q), [cr.dirichletbc(0, V)]
    flow = cr.NavierStokesProblem(
        V, ufl.as_vector([0, T]), bcs=walls, viscosity=prandtl * conductivity
    )
    run = flow.steps(0, step, 75, progress=False)
    carrier = cr.divergence_free(run.velocity, walls)
    plates = [cr.dirichletbc(1 - end, Q, facets=side(0, end)) for end in (0, 1)]
    new, w = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    form = ((new - T) / step + ufl.dot(carrier, grad(new))) * w
    form = (form + conductivity * ufl.inner(grad(new), grad(w))) * ufl.dx
    heat = cr.LinearProblem(*ufl.system(cr.stabilized(form, plates)), bcs=plates, u=T)
    for _, uh, _ in run:
        carrier.interpolate(cr.divergence_free(uh, walls))
        heat.solve()
    assert heat.force(side(0, 1)) / conductivity == pytest.approx(8.800, rel=0.005)
