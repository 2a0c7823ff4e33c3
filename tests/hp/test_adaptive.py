import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from exact import energy_error, kellogg, nist, wedge
from helpers import (
    COMM,
    constant,
    curved,
    integral,
    largest,
    layered,
    random_degrees,
    real_only,
    side,
    smooth,
    square,
)
from mesh_files import write_tagged_square

import dolfinx_cr as cr
from dolfinx_cr.hp.history import has_stalled

pytestmark = real_only


def run(msh, f, truth, tolerance, **options):
    """Return the result, and the true relative error of each step."""
    errors = []

    def record(result):
        if COMM.size == 1 or result.converged:
            uh = result.solution
            norm = energy_error(uh, lambda x: 0, lambda x: 0, *truth[2:])
            errors.append(energy_error(uh, *truth) / norm)

    options |= {"tolerance": tolerance, "progress": False, "callback": record}
    return cr.solve_adaptive(msh, f, dirichlet=truth[0], **options), errors


def imbalance(msh):
    counts = COMM.allgather(msh.topology.index_map(2).size_local)
    return max(counts) / np.mean(counts)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "budgets"),
    [("corner", (674, 2381, 6485)), ("peak", (1020, 3768, 10612)), ("front", (754, 2996, 6868))],
)
def test_unknowns_on_nist_problems(name, budgets):
    f, *truth = (0, *wedge(2 / 3)) if name == "corner" else nist(name)
    msh = cr.lshape_mesh() if name == "corner" else mesh.create_unit_square(COMM, 4, 4)
    result, errors = run(msh, f, truth, 1e-6)
    assert (result.converged, result.reason) == (True, "tolerance")
    steps = list(zip(result.history, errors, strict=True))
    assert all(step.is_guaranteed and step.estimate >= error for step, error in steps)
    for level, budget in zip((1e-2, 1e-4, 1e-6), budgets, strict=True):
        assert next(step.unknowns for step, error in steps if error <= level) < 1.1 * budget
    assert len(steps) <= 22


def test_cells_at_a_corner_are_spread_over_the_ranks():
    result, errors = run(cr.lshape_mesh(), 0, wedge(2 / 3), 1e-4)
    assert errors[-1] <= result.history[-1].estimate <= 1e-4
    assert result.history[-1].unknowns < 3500
    assert imbalance(result.mesh_data.mesh) < 1.25


def test_kellogg_meets_its_tolerance():
    msh, kappa, truth = kellogg()
    result = cr.solve_adaptive(
        msh, 0, dirichlet=truth[0], diffusivity=kappa, tolerance=1e-2, progress=False
    )
    assert result.converged
    assert result.history[-1].unknowns < 15_000
    norm = energy_error(result.solution, lambda x: 0, lambda x: 0, truth[2])
    assert energy_error(result.solution, *truth) < 1e-2 * norm


def test_round_off_stalls_the_loop():
    msh, kappa, truth = kellogg(centre=1e5)
    with pytest.warns(UserWarning, match="stalled"):
        result = cr.solve_adaptive(
            msh, 0, dirichlet=truth[0], diffusivity=kappa, tolerance=1e-2, progress=False
        )
    assert (result.converged, result.reason) == (False, "stalled")
    assert np.argmin([step.estimate for step in result.history[::-1]]) <= 12


def test_estimate_that_falls_again_after_a_rise_has_not_stalled():
    def history(*estimates):
        return [cr.AdaptiveStep(1, 2**i, 2, value, None) for i, value in enumerate(estimates)]

    assert not has_stalled(history(0.1, 1e-3, 0.4, 0.2, 0.1, 0.05))
    assert has_stalled(history(0.1, 1e-3, 2e-3, 1e-3, 2e-3, 1e-3))


@pytest.mark.parametrize("varying", [False, True])
def test_interface_costs_no_more_unknowns_with_either_estimate(varying):
    def unknowns(contrast):
        msh = layered(4)
        kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
        kappa.interpolate(lambda x: np.where(x[0] > 0.5, contrast, 1.0))
        x = ufl.SpatialCoordinate(msh)
        f = ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[1])
        kappa = kappa * (1 + 1e-9 * x[1]) if varying else kappa
        options = {"tolerance": 2e-3, "degree": 3, "max_degree": 3, "progress": False}
        step = cr.solve_adaptive(msh, f, dirichlet=0, diffusivity=kappa, **options).history[-1]
        assert step.is_guaranteed != varying
        return step.unknowns

    assert unknowns(1e6) < 1.2 * unknowns(1)


def test_history_has_the_error_in_both_norms():
    msh, kappa, truth = kellogg()
    options = {"dirichlet": truth[0], "exact": truth[0], "progress": False}
    result = cr.solve_adaptive(msh, 0, diffusivity=kappa, callback=lambda _: True, **options)
    assert (result.reason, result.converged) == ("callback", False)
    (step,), uh = result.history, result.solution
    *_, error = step
    assert error == cr.errornorm(truth[0], uh, "H1") / cr.errornorm(0, uh, "H1")
    assert step.estimate > step.energy_error != pytest.approx(error, rel=0.05)

    exact, f = smooth(msh)
    options = {"dirichlet": exact, "exact": exact, "progress": False, "tolerance": 1}
    uh, (step,) = cr.solve_adaptive(msh, f + 50 * exact, reaction=50, **options)
    norms = [[cr.errornorm(u, uh, "H1"), 50**0.5 * cr.errornorm(u, uh)] for u in (exact, 0)]
    assert step.energy_error == pytest.approx(np.hypot(*norms[0]) / np.hypot(*norms[1]))


def test_budgets_progress_and_a_failing_callback(capsys):
    msh = cr.lshape_mesh()
    with pytest.warns(UserWarning, match="max_unknowns"):
        result = cr.solve_adaptive(msh, 1, dirichlet=0, tolerance=0, max_unknowns=400)
    assert (result.converged, result.reason) == (False, "max_unknowns")
    assert 250 < cr.num_active_dofs(result.solution.function_space) <= 400
    assert len(capsys.readouterr().out.splitlines()) == (len(result.history) + 1) * (COMM.rank == 0)
    with pytest.warns(UserWarning, match="max_steps"):
        assert cr.solve_adaptive(msh, 1, dirichlet=0, max_steps=1).reason == "max_steps"
    with pytest.raises(ZeroDivisionError):
        cr.solve_adaptive(msh, 1, dirichlet=0, callback=lambda _: 1 / COMM.rank)


def test_adapt_serves_a_users_loop_for_a_vector_field_with_tags(folder):
    V = cr.functionspace(cr.read_mesh(write_tagged_square(folder)).mesh, 2, shape=(2,))

    def exact(x):
        return np.hypot(x[0], x[1]) ** 0.6 * np.array([[1], [2]])

    errors = []
    for _ in range(12):
        uh = cr.interpolate(exact, V)
        dg = cr.to_dg(uh)
        nodes = dg.function_space.tabulate_dof_coordinates()
        misses = np.abs(dg.x.array.reshape(-1, 2) - exact(nodes.T).T).max(axis=1)
        indicators = misses[dg.function_space.dofmap.list].max(axis=1)
        errors.append(largest(indicators))
        V = cr.adapt(uh, indicators, max_degree=4)
    assert errors[-1] < 0.15 * errors[0]
    assert V.value_shape == (2,)
    assert imbalance(V.mesh) < 1.5
    new, x = cr.mesh_data(V.mesh), ufl.SpatialCoordinate(V.mesh)
    assert integral(x[0] * ufl.dx(subdomain_data=new.cell_tags)(12)) == pytest.approx(3 / 8)
    assert integral(x[1] * ufl.ds(subdomain_data=new.facet_tags)(1)) == pytest.approx(1 / 2)
    for facets, length in ("left", 1), ("côtés", 2):
        tags = mesh.meshtags(V.mesh, 1, cr.dirichletbc(0, V, facets=facets).facets, 1)
        assert integral(1 * ufl.ds(V.mesh, subdomain_data=tags)(1)) == pytest.approx(length)


def test_adapt_changes_only_marked_cells_and_takes_own_tags():
    msh = square(3)
    uh = cr.interpolate(lambda x: np.exp(x[0] / 4), cr.functionspace(msh, 3))
    flags = fem.Function(fem.functionspace(msh, ("DG", 0)))
    flags.interpolate(lambda x: 1e-200 * (x[0] < 0.3))
    V = cr.adapt(uh, flags)
    assert (
        cr.cell_degrees(V) == 3 + (flags.x.array[flags.function_space.dofmap.list[:, 0]] > 0)
    ).all()
    corner = mesh.locate_entities(msh, 0, lambda x: x[0] + x[1] == 0)
    V = cr.adapt(
        uh,
        flags,
        max_degree=3,
        tags=cr.mesh_data(msh)._replace(ridge_tags=mesh.meshtags(msh, 0, corner, 7)),
    )
    found = mesh.locate_entities(V.mesh, 0, lambda x: x[0] + x[1] == 0)
    assert V.mesh is not msh
    assert cr.mesh_data(V.mesh).ridge_tags.find(7).tolist() == found.tolist()
    ones = np.ones(msh.topology.index_map(2).size_local)
    for words, indicators in ("one entry", np.ones(99)), ("negative", ones * (COMM.rank - 0.5)):
        with pytest.raises(ValueError, match=words):
            cr.adapt(uh, indicators)
    with pytest.raises(ValueError, match="fraction"):
        cr.adapt(uh, ones, fraction=0)


@pytest.mark.parametrize("value", [0, 3])
def test_constant_solution_stops_at_once(value):
    result = cr.solve_adaptive(square(2), 0, dirichlet=value, progress=False)
    assert (result.converged, len(result.history)) == (True, 1)


def test_tags_and_data_follow_the_mesh(folder):
    data = cr.read_mesh(write_tagged_square(folder))
    kappa = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    kappa.x.array[data.cell_tags.indices] = np.where(data.cell_tags.values == 11, 1, 4)

    def exact(x):  # Its flux κ ∂u/∂x is exp(8 x).
        return np.where(x[0] < 0.5, np.exp(8 * x[0]), (np.exp(8 * x[0]) + 3 * np.exp(4)) / 4) / 8

    f = constant(data.mesh, -8) * ufl.exp(8 * ufl.SpatialCoordinate(data.mesh)[0])
    conditions = {"dirichlet": [(1 / 8, "left")], "neumann": [(np.exp(8), 2)]}
    result = cr.solve_adaptive(
        data, f, diffusivity=kappa, exact=exact, max_degree=3, progress=False, **conditions
    )
    assert result.history[-1].cells > 4 * result.history[0].cells
    assert result.history[-1].error < 1e-4
    new = result.mesh_data
    x = ufl.SpatialCoordinate(new.mesh)
    assert integral(x[0] * ufl.dx(subdomain_data=new.cell_tags)(12)) == pytest.approx(3 / 8)
    assert integral(x[0] * ufl.ds(subdomain_data=new.facet_tags)(2)) == pytest.approx(1)


def test_estimate_vanishes_for_an_exact_solution_and_sees_each_residual():
    msh = square(3)
    V, x = cr.functionspace(msh, random_degrees(msh, 2, 3)), ufl.SpatialCoordinate(msh)
    exact, data = x[0] ** 2, [constant(msh, value) for value in (-2, 0, 2)]
    bcs = [cr.dirichletbc(data[1], V, facets=side(0, 0))]
    problem = cr.PoissonProblem(V, data[0], bcs=bcs, neumann=[(data[2], side(0, 1))])
    uh = problem.solve()
    assert cr.errornorm(exact, uh) + largest(cr.estimate_error(problem, uh)) < 1e-10
    for entry in data:
        entry.value += 1
        assert largest(cr.estimate_error(problem, uh)) > 1e-2
        entry.value -= 1


def test_estimate_follows_the_error_on_curved_cells():
    V = cr.functionspace(curved(3, 1), 2)
    exact, f = smooth(V.mesh)
    problem = cr.PoissonProblem(V, f, bcs=[cr.dirichletbc(exact, V)])
    uh = problem.solve()
    estimate = COMM.allreduce((cr.estimate_error(problem, uh) ** 2).sum()) ** 0.5
    assert 1 < estimate / cr.errornorm(exact, uh, "H1") < 4


def test_bulk_marking_takes_the_fewest_cells():
    indicators = np.sqrt(np.arange(1.0, 11))[COMM.rank :: COMM.size]
    marked = cr.mark_bulk(indicators, 0.45, COMM)
    assert sorted(np.concatenate(COMM.allgather(indicators[marked] ** 2)).round()) == [8, 9, 10]


@pytest.mark.parametrize("point", [(0, 0), (0.37, 0.61)])
def test_grading_toward_a_point(point):
    msh = cr.graded_mesh(square(2), [point], 10)
    corners = msh.geometry.x[msh.geometry.dofmaps[0], :2]
    distances = np.linalg.norm(corners - point, axis=2).max(axis=1)
    assert -largest(-np.log2(distances)) < -9
    assert msh.topology.index_map(2).size_global < 400
    assert integral(constant(msh, 1) * ufl.dx) == pytest.approx(1)
    degrees = cr.layer_degrees(msh, [point], slope=0.5, lowest=2, highest=5)
    assert set(np.concatenate(COMM.allgather(degrees))) == {2, 3, 4, 5}
    assert largest(distances[degrees == 2]) < 0.02


def test_bad_input():
    msh = square(2)
    with pytest.raises(ValueError, match="outside"):
        cr.graded_mesh(msh, [(2, 2)], 1)
    with pytest.raises(ValueError, match="slope"):
        cr.layer_degrees(msh, [(0, 0)], slope=-1)
    with pytest.raises(ValueError, match="DG0"):
        cr.solve_adaptive(
            msh, cr.interpolate(1, cr.functionspace(msh, 2)), dirichlet=0, progress=False
        )
    with pytest.raises(TypeError, match="pairs"):
        cr.solve_adaptive(msh, 1, dirichlet=[0, side(0, 0)])
