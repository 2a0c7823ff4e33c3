import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    constant,
    corner,
    curved,
    integral,
    largest,
    random_degrees,
    real_only,
    side,
    smooth,
    square,
)
from mesh_files import write_tagged_square

import dolfinx_cr as cr

pytestmark = real_only


def unknowns_for(history, error):
    return next(step.unknowns for step in history if step.error <= error)


def test_corner_is_found_and_resolved():
    msh = cr.lshape_mesh()
    exact = corner(msh)
    result = cr.solve_adaptive(msh, 0, dirichlet=exact, exact=exact, tolerance=1e-6, progress=False)
    assert result.converged
    assert unknowns_for(result.history, 1e-4) <= 5_000
    assert unknowns_for(result.history, 1e-6) <= 14_000
    assert all(1 < step.estimate / step.error < 3 for step in result.history[1:])


@pytest.mark.serial
@pytest.mark.parametrize("name", ["peak", "wave front"])
def test_exponential_convergence_on_nist_problems(name):
    msh = mesh.create_unit_square(COMM, 4, 4)
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.exp(-1000 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    if name == "wave front":
        exact = ufl.atan(20 * (ufl.sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))
    f = -ufl.div(ufl.grad(exact))
    _, history = cr.solve_adaptive(msh, f, dirichlet=exact, exact=exact, tolerance=1e-6)
    # An algebraic rate would need the same factor of unknowns for each factor of the error.
    first, second, third = (unknowns_for(history, error) for error in (1e-2, 1e-4, 1e-6))
    assert third / second < 0.9 * second / first
    assert third < 12_000


def test_budget_of_unknowns_and_progress(capsys):
    msh = cr.lshape_mesh()
    result = cr.solve_adaptive(msh, 1, dirichlet=0, tolerance=0, max_unknowns=400)
    assert not result.converged
    assert 250 < cr.num_active_dofs(result.solution.function_space) <= 400
    assert len(capsys.readouterr().out.splitlines()) == (len(result.history) + 1) * (COMM.rank == 0)
    with pytest.warns(UserWarning, match="max_steps"):
        cr.solve_adaptive(msh, 1, dirichlet=0, max_steps=1, progress=False)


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
    with pytest.raises(ValueError, match="curved"):
        cr.solve_adaptive(curved(2), 1, dirichlet=0, progress=False)
    with pytest.raises(ValueError, match="DG0"):
        cr.solve_adaptive(
            msh, cr.interpolate(1, cr.functionspace(msh, 2)), dirichlet=0, progress=False
        )
    with pytest.raises(TypeError, match="pairs"):
        cr.solve_adaptive(msh, 1, dirichlet=[0, side(0, 0)])
