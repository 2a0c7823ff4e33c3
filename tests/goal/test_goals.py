"""`solve_goal` meets its tolerance where it says so, and says why where it cannot."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, constant, real_only, side, square, torus
from ufl import dx, grad, inner

import dolfinx_cr as cr
from benchmarks.cases.goals import FRESH, TUNED, on_sphere, poisson, total, wedge
from dolfinx_cr.goal.quadrature import Sightings
from dolfinx_cr.mesh.refinement import Refinements

TOLERANCES = {
    "lshape_point": 1e-5,
    "kellogg": 1e-2,
    "peak": 1e-5,
    "reaction_layer": 1e-3,
    "outflow_layer": 1e-4,
    "plate": 1e-5,
    "disc_in_square": 2e-2,
    "double_eigenvalue": 1e-6,
    "close_eigenvalues": 1e-7,
    "drum": 1e-5,
    "kirsch": 1e-3,
    "rubber_tube": 1e-4,
    "brinkman_wall": 1e-2,
    "kovasznay": 1e-4,
    "scherk": 1e-5,
    "rotating_front": 1e-3,
    "ball_torsion": 1e-3,
    "l_solid_eigenvalue": 1e-2,
    "duct": 1e-2,
}


def run(name, tolerance, **more):
    build, domain, value, options = (TUNED | FRESH)[name]()
    options.pop("digits", None)
    result = cr.solve_goal(build, domain, tolerance, progress=False, **options | more)
    return result, np.array([abs(step.value / value - 1) for step in result.history])


@real_only
@pytest.mark.parametrize("name", TOLERANCES)
def test_true_error_is_within_the_tolerance(name):
    if "eigenvalue" in name or name == "drum":
        pytest.importorskip("slepc4py")
    result, errors = run(name, TOLERANCES[name])
    assert (result.converged, result.reason) == (True, "tolerance")
    assert errors[-1] <= TOLERANCES[name] >= result.estimate / abs(result.value)
    msh = result.mesh_data.mesh
    counts = COMM.allgather(msh.topology.index_map(msh.topology.dim).size_local)
    assert max(counts) <= 1.15 * np.mean(counts) + 4


@real_only
@pytest.mark.parametrize(
    ("name", "most"),
    [pytest.param("lshape_mean", 2_500, marks=pytest.mark.core), ("cook", 8_000), ("drag", 15_000)],
)
def test_unknowns_for_five_digits(name, most):
    result, errors = run(name, 0, callback=lambda result: result.history[-1].unknowns > most)
    assert result.reason == "callback"
    assert errors[-2:].max() <= 1e-5


@real_only
def test_degree_per_cell_saves_unknowns():
    (fixed, _), (variable, errors) = (
        run("lshape_mean", 1e-6, hp=hp, max_degree=5) for hp in (0, 1)
    )
    assert errors[-1] <= 1e-6
    assert variable.history[-1].max_degree == 5
    assert variable.history[-1].unknowns < fixed.history[-1].unknowns / 2


@real_only
def test_energy_is_adapted_although_its_derivative_vanishes():
    build = poisson(lambda uh: (inner(grad(uh), grad(uh)) / 2 - uh) * dx)
    result = cr.solve_goal(build, cr.lshape_mesh(), 1e-5, max_unknowns=20_000, progress=False)
    assert result.converged
    assert result.value == pytest.approx(-0.2140758036 / 2, rel=1e-5)


@real_only
def test_nonlinear_problem_with_a_real_field():
    """The source that gives the L-shape's solution the integral 1."""

    def build(data, degree):
        V = cr.functionspace(data.mesh, degree)
        R = fem.functionspace(data.mesh, basix.ufl.real_element("triangle", ()))
        u, s, v, r = fem.Function(V), fem.Function(R), ufl.TestFunction(V), ufl.TestFunction(R)
        F = [(inner(grad(u), grad(v)) - ufl.exp(s) * v) * dx, (u - 1 / 3) * r * dx]
        problem = cr.NonlinearProblem(F, [u, s], bcs=[cr.dirichletbc(0, V)])
        return problem, lambda fields: ufl.exp(fields[1]) / 3 * dx

    result = cr.solve_goal(build, cr.lshape_mesh(), 1e-4, progress=False)
    assert result.value == pytest.approx(1 / 0.2140758036, rel=1e-4)


@real_only
def test_distance_from_the_true_boundary_counts():
    """The solution is smooth and nearly constant, so nothing else asks for smaller cells."""
    msh = mesh.create_rectangle(
        COMM, [(-1, -1), (1, 1)], (1, 1), diagonal=mesh.DiagonalType.crossed
    )
    msh.geometry.x[:] /= 2**0.5
    result = cr.solve_goal(
        poisson(total, 1, 300), msh, 1e-7, snap={None: on_sphere}, progress=False
    )
    assert result.value == pytest.approx(np.pi * 300.125, rel=1e-7)


@real_only
@pytest.mark.parametrize("by_form", [True, False])
@pytest.mark.parametrize("end", [0.4, 0.51, 0.749])
def test_load_that_ends_inside_a_facet(end, by_form):
    def build(data, degree):
        V, (x, y) = cr.functionspace(data.mesh, degree), ufl.SpatialCoordinate(data.mesh)
        u, v, bcs = (
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
            [cr.dirichletbc(0, V, facets=side(0, 0))],
        )
        if by_form:
            L = ufl.conditional(ufl.And(x > 0.999999, y < constant(data.mesh, end)), v, 0) * ufl.ds
            return cr.LinearProblem(inner(grad(u), grad(v)) * dx, L, bcs=bcs), total
        neumann = [(lambda x: 1.0 * (x[1] < end), side(0, 1))]
        return cr.PoissonProblem(V, 0, bcs=bcs, neumann=neumann), total

    result = cr.solve_goal(
        build, mesh.create_unit_square(COMM, 4, 4), 1e-4, degree=2, progress=False
    )
    assert result.converged
    assert result.value == pytest.approx(end / 2, rel=1e-4)


@real_only
def test_steep_gradient_near_a_corner_has_a_limit():
    z = 1e-4 * (-1 + 1j)
    build = poisson(lambda uh: (uh.dx(0), (z.real, z.imag)), 0.0, wedge(2 / 3))
    result = cr.solve_goal(build, cr.lshape_mesh(), 1e-2, progress=False)
    assert result.converged
    assert result.value == pytest.approx((2 / 3 * z ** (-1 / 3)).imag, rel=1e-2)


@real_only
def test_narrow_source_that_has_been_seen_is_not_lost():
    """It has the integral 1, as the rest has, and all heat leaves through the boundary."""

    def source(x):
        return 1 + np.exp(-1e6 * ((x[0] - 0.37) ** 2 + (x[1] - 0.41) ** 2)) * 1e6 / np.pi

    msh = mesh.create_unit_square(COMM, 4, 4)
    result = cr.solve_goal(poisson((None, None), source), msh, 1e-2, progress=False)
    assert result.value == pytest.approx(2, rel=1e-2)


def test_error_of_quadrature_that_vanishes_is_remembered_for_some_steps():
    sightings, steps, totals = Sightings(), Refinements(cr.mesh_data(square(2))), []
    for size in 1, *[0] * 8:
        errors = np.full(len(steps.ancestry.cells), size / 8)
        totals.append(COMM.allreduce(sightings.recalled(errors, steps, 0.01).sum()))
        (steps := Refinements(steps.data)).split(np.ones(len(errors)))
    assert totals == pytest.approx([1] * 7 + [0, 0])


@real_only
def test_newton_starts_from_the_last_mesh():
    steps = []
    run("nonlinear_corner", 1e-4, callback=lambda r: steps.append(r.problem.solver.its))
    assert steps[-1] <= 3 < 5 <= steps[0]


@real_only
def test_flow_starts_from_a_guess():
    V = cr.functionspace(square(4), 3, shape=(2,))
    bcs = [cr.dirichletbc(0, V), cr.dirichletbc((1, 0), V, facets=side(1, 1))]
    problem, residuals = cr.NavierStokesProblem(V, 0, bcs=bcs, viscosity=0.01), []
    problem._newton.snes.setMonitor(lambda snes, count, norm: residuals.append(norm))
    flow = problem.solve()
    first = residuals[0]
    residuals.clear()
    assert cr.errornorm(flow[0], problem.solve(guess=flow)[0]) < 1e-10
    assert residuals[0] < 1e-8 * first


@pytest.mark.skipif(not IS_COMPLEX, reason="needs the complex build of DOLFINx")
@pytest.mark.parametrize("is_real", [False, True])
def test_complex_wave(is_real):
    def build(data, degree):
        V = cr.functionspace(data.mesh, degree)
        u, v, bcs = (
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
            [cr.dirichletbc(1, V, facets=side(0, 0))],
        )
        end = ufl.real(ufl.FacetNormal(data.mesh)[0] + 1) * ufl.FacetNormal(data.mesh)[0] / 2
        a = (inner(grad(u), grad(v)) - 36 * inner(u, v)) * dx - 6j * end * inner(u, v) * ufl.ds
        return cr.LinearProblem(a, 0, bcs=bcs), lambda uh: (inner(uh, uh) if is_real else uh) * dx

    result = cr.solve_goal(build, square(3), 1e-5, progress=False)
    assert result.value == pytest.approx(1 if is_real else (np.exp(6j) - 1) / 6j, rel=1e-5)


@real_only
@pytest.mark.parametrize("kind", ["corner", "point load"])
def test_goal_without_a_limit_says_so(kind):
    def loaded(data, degree):
        V = cr.functionspace(data.mesh, degree)
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
        load = ufl.conditional(abs(x[0] + 0.5) + abs(x[1] - 0.5) < 1e-12, v, 0) * ufl.dP
        problem = cr.LinearProblem(inner(grad(u), grad(v)) * dx, load, bcs=[cr.dirichletbc(0, V)])
        return problem, lambda uh: (uh, (-0.5, 0.5))

    build = poisson(lambda uh: (uh.dx(1), (0, 0))) if kind == "corner" else loaded
    with pytest.warns(UserWarning, match="seems to have no limit"):
        result = cr.solve_goal(build, cr.lshape_mesh(), 0.1, progress=False)
    assert (result.converged, result.reason) == (False, "no_limit")
    assert result.history[-1].unknowns < 20_000


@real_only
def test_goal_near_zero_needs_an_absolute_tolerance():
    build = poisson(total, lambda x: np.sin(2 * np.pi * x[0]))
    result = cr.solve_goal(
        build, square(2), 1e-3, absolute_tolerance=1e-8, degree=4, progress=False
    )
    assert result.converged
    assert abs(result.value) <= 1e-8
    with pytest.warns(UserWarning, match="Give an absolute_tolerance"):
        assert cr.solve_goal(build, square(2), 1e-3, degree=4, progress=False).reason == "near_zero"


@real_only
def test_polynomial_solution_converges_on_the_third_mesh():
    result = cr.solve_goal(poisson(total, -2, lambda x: x[0] ** 2), square(2), 1e-9, progress=False)
    assert (result.converged, len(result.history)) == (True, 3)
    assert result.value == pytest.approx(1 / 3)


@real_only
def test_floating_solution_of_a_vector_field():
    """It is (1, 2) cos πx, with the mean zero."""

    def build(data, degree):
        V = cr.functionspace(data.mesh, degree, shape=(2,))
        problem = cr.PoissonProblem(V, lambda x: np.outer([1, 2], np.pi**2 * np.cos(np.pi * x[0])))
        return problem, lambda uh: (uh.sub(1), (0.1, 0.7))

    result = cr.solve_goal(build, square(3), 1e-5, progress=False)
    assert result.value == pytest.approx(2 * np.cos(0.1 * np.pi), rel=1e-5)


@real_only
def test_limits_progress_and_picture(capsys, folder):
    build = poisson(total)
    with pytest.warns(UserWarning, match="max_unknowns"):
        result = cr.solve_goal(build, cr.lshape_mesh(), 1e-9, max_unknowns=600)
    assert (result.converged, result.reason) == (False, "max_unknowns")
    assert 400 < result.history[-1].unknowns <= 620
    assert len(capsys.readouterr().out.splitlines()) == (len(result.history) + 1) * (COMM.rank == 0)
    figure = result.plot(folder / "history.png")
    assert (folder / "history.png").stat().st_size > 10_000
    if COMM.rank == 0:
        assert figure.axes[0].lines[0].get_ydata()[-1] == result.estimate
    with pytest.warns(UserWarning, match="error is unknown. Raise max_steps"):
        assert not cr.solve_goal(build, cr.lshape_mesh(), 0.5, max_steps=2).converged


@real_only
def test_bad_input():
    msh = square(2)
    tags = mesh.meshtags(msh, 2, np.arange(msh.topology.index_map(2).size_local, dtype=np.int32), 1)
    for error, words, build, options in [
        (TypeError, "must be a function", None, {}),
        (TypeError, "a pair", lambda data, degree: 1, {}),
        (TypeError, "problem of dolfinx_cr", lambda data, degree: (1, 2), {}),
        (TypeError, "number of an eigenvalue", poisson(0), {}),
        (TypeError, "a function of the solution", poisson(1 * dx(msh)), {}),
        (TypeError, "must return a UFL functional", poisson(lambda uh: uh), {}),
        (TypeError, "shape", poisson(lambda uh: (grad(uh), (0.5, 0.5))), {}),
        (ValueError, "one point of the mesh", poisson(lambda uh: (uh, (2, 2))), {}),
        (ValueError, "does not depend", poisson(lambda uh: cr.to_lagrange(uh) * dx), {}),
        (ValueError, "covers nothing", poisson(lambda uh: uh * ufl.ds(2)), {}),
        (ValueError, "another mesh", poisson(lambda uh: uh * dx(1, subdomain_data=tags)), {}),
        (TypeError, "one argument", poisson(lambda uh, sh: uh * dx), {}),
        (ValueError, "NaN", poisson(lambda uh: ufl.ln(-uh) * dx), {}),
        (ValueError, "direction", poisson((side(0, 0), (1, 0))), {}),
        (ValueError, "degree", poisson(total), {"degree": 1}),
        (ValueError, "zero or positive", poisson(total), {"absolute_tolerance": -1}),
        (ValueError, "data.mesh", lambda _, p: poisson(total)(cr.mesh_data(square(2)), p), {}),
    ]:
        with pytest.raises(error, match=words):
            cr.solve_goal(build, msh, 1e-3, progress=False, **options)
    with pytest.raises(ValueError, match="periodic"):
        cr.solve_goal(poisson(total), torus(4), 1e-3)
