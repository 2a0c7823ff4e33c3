import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    both_routes,
    by_cell,
    constant,
    corner,
    integral,
    largest,
    make_mesh,
    poisson_form,
    random_degrees,
    real_only,
    smooth,
    solve,
    square,
    square_arrays,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre

import dolfinx_cr as cr


def linear(x):
    return 1 + x[0] - 2 * x[1]


@both_routes
def test_linear_solution_on_the_papers_counterexample(route):
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
    msh = make_mesh(points, [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
    V = cr.functionspace(msh, by_cell(msh, [1, 1, 1, 3]))
    assert cr.num_active_dofs(V) == 15
    uh = solve(route, V, constant(msh, 0), [cr.dirichletbc(linear, V)])
    assert cr.errornorm(linear, uh, "DG") < 1e-10


@given(st.integers(0, 999))
def test_linear_solutions_for_random_degrees(seed):
    msh = square(4, seed=seed)
    V = cr.functionspace(msh, random_degrees(msh, 1, 5, seed))
    for route in ("tuned", "ufl"):
        uh = solve(route, V, constant(msh, 0), [cr.dirichletbc(linear, V)])
        assert cr.errornorm(linear, uh, "H1") < 1e-9


@pytest.mark.parametrize("shape", [None, (2,)])
def test_degree_on_one_cell_only_agrees_between_routes_and_with_one_rank(shape):
    degrees, results = np.r_[5, np.tile([1, 2, 1], 11)][:32], []
    for comm in (COMM, COMM.Split(COMM.rank)):
        msh = make_mesh(*square_arrays(4), comm)
        V = cr.functionspace(msh, by_cell(msh, degrees), shape=shape)
        exact, _ = smooth(msh)
        f = constant(msh, np.ones(shape or ()))
        for route in ("tuned", "ufl"):
            uh = solve(route, V, f, [cr.dirichletbc(exact, V)])
            results.append(cr.errornorm(0, uh, "DG"))
            assert cr.errornorm(0, cr.to_dg(uh), "DG") == pytest.approx(results[-1], rel=1e-12)
    assert results == pytest.approx([results[0]] * 4, rel=1e-10)


@pytest.mark.parametrize("kind", ["owned", "local", "function", "list"])
def test_constant_degrees_equal_linear_bubbles(kind):
    msh = square(3)
    count = msh.topology.index_map(2).size_local
    degrees = {"owned": np.full(count, 4), "local": by_cell(msh, [4] * 18), "list": [4] * count}
    degrees["function"] = fem.Function(fem.functionspace(msh, ("DG", 0)))
    degrees["function"].x.array[:] = 4
    spaces = [
        cr.functionspace(msh, degrees[kind]),
        cr.functionspace(msh, 4, bubble_degree=1, basis="modal"),
    ]
    first, second = (solve("tuned", V, 1.0, [cr.dirichletbc(linear, V)]) for V in spaces)
    assert largest(first.x.array - second.x.array) < 1e-12
    assert (cr.cell_degrees(spaces[0]) == 4).all()


def test_boundary_moments_match_up_to_each_edges_degree():
    def g(x):
        return np.exp(2 * x[0] + 3 * x[1])

    msh = square(3)
    degrees = random_degrees(msh, 1, 5)
    V = cr.functionspace(msh, degrees)
    s, w = legendre.leggauss(20)
    for uh in (solve("tuned", V, 1.0, [cr.dirichletbc(g, V)]), cr.interpolate(g, V)):
        checked = 0
        for cell, corners in enumerate(msh.geometry.x[msh.geometry.dofmaps[0]]):
            for start, end in zip(corners, np.roll(corners, 1, axis=0), strict=True):
                if np.isin((start + end)[:2], [0, 2]).any():
                    x = start + (1 + s[:, None]) / 2 * (end - start)
                    trace, p = uh.eval(x, np.full(len(s), cell))[:, 0], degrees[cell]
                    moments = legendre.legvander(s, 6).T * w
                    assert np.abs(np.delete(moments[: p + 1] @ (trace - g(x.T)), 1)).max() < 1e-11
                    assert np.abs(moments[p + 1 :] @ trace).max() < 1e-11
                    checked += 1
        assert COMM.allreduce(checked) >= 12


def test_interpolation_keeps_to_the_active_unknowns():
    msh = square(3)
    V = cr.functionspace(msh, random_degrees(msh, 2, 6))
    quadratic = cr.interpolate(lambda x: x[0] * x[1], V)
    assert cr.errornorm(lambda x: x[0] * x[1], quadratic) < 1e-13
    uh = cr.interpolate(lambda x: np.exp(2 * x[0] + 3 * x[1]), V)
    owned = uh.x.array[: V.dofmap.index_map.size_local]
    assert COMM.allreduce(np.count_nonzero(owned)) == cr.num_active_dofs(V)


def test_solvers_of_dolfinx_need_one_line():
    msh = square(3)
    V = cr.functionspace(msh, random_degrees(msh, 1, 4))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    form = poisson_form(V, x[0], []) + ufl.inner(u, v) * ufl.dx
    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(form),
        bcs=cr.constraints(V),
        petsc_options_prefix="variable_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )
    expected = cr.PoissonProblem(V, x[0], reaction=1).solve()
    assert largest(problem.solve().x.array - expected.x.array) < 1e-11


@real_only
def test_matrix_size_follows_the_active_unknowns():
    msh = square(8)
    degrees = by_cell(msh, np.r_[12, np.full(127, 2)])
    V = cr.functionspace(msh, degrees)
    problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0, V)])
    assert problem.solver.getOperators()[0].getSize()[0] == cr.num_active_dofs(V) - 55
    assert integral(problem.solve() * ufl.dx) == pytest.approx(0.0351442537, rel=1e-3)


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda degrees: np.r_[degrees, degrees, 1], ValueError, "one entry per local cell"),
        (lambda degrees: degrees + 0.5, TypeError, "integer"),
        (lambda degrees: degrees.astype(str), TypeError, "integer"),
        (lambda degrees: degrees * 0, ValueError, "from 1 to 20"),
        (lambda degrees: degrees + 20, ValueError, "from 1 to 20"),
        (lambda degrees: 3, ValueError, "one entry per local cell"),
    ],
    ids=["length", "fraction", "text", "zero", "large", "number"],
)
def test_bad_degrees_on_one_rank(spoil, error, words):
    msh = square(4)
    degrees = random_degrees(msh, 1, 3)
    if COMM.size == 1 and np.ndim(spoil(degrees)) == 0:
        pytest.skip("on one rank a number is a uniform degree")
    with pytest.raises(error, match=words):
        cr.functionspace(msh, spoil(degrees) if COMM.rank == COMM.size - 1 else degrees)


def test_bad_degree_function_and_bubble_degree():
    msh = square(2)
    with pytest.raises(ValueError, match="DG0"):
        cr.functionspace(msh, fem.Function(fem.functionspace(msh, ("Lagrange", 1))))
    with pytest.raises(ValueError, match="bubble_degree=1"):
        cr.functionspace(msh, random_degrees(msh, 3, 4), bubble_degree=3)


@real_only
@pytest.mark.parametrize(
    ("n", "unknowns", "error"),
    [
        (0, 37, 1.876e-1),
        (2, 192, 7.399e-2),
        (4, 543, 2.935e-2),
        (6, 1186, 1.165e-2),
        (8, 2217, 4.622e-3),
    ],
)
def test_published_hp_table(n, unknowns, error):
    msh = cr.lshape_mesh(n)
    V, exact = cr.functionspace(msh, cr.layer_degrees(msh, [(0, 0)])), corner(msh)
    problem = cr.PoissonProblem(V, 0, bcs=[cr.dirichletbc(exact, V)])
    assert cr.errornorm(exact, problem.solve(), "DG") / 1.8362267**0.5 == pytest.approx(
        error, rel=0.02
    )
    assert (msh.topology.index_map(2).size_global, cr.num_active_dofs(V)) == (
        12 * (n + 1),
        unknowns,
    )
    assert problem.solver.getIterationNumber() < 60
