"""The problem classes warn of missing and wrong edge terms, and of nothing else."""

import contextlib

import basix.ufl
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import boundary, constant, curved, layered, real_only, side, smooth, square
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump, sym

import dolfinx_cr as cr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def expecting(words):
    if words is None:
        return contextlib.nullcontext()
    return pytest.warns(UserWarning, match=f"{words}.*stabilized")


def solve(F, bcs):
    return cr.LinearProblem(*ufl.system(F), bcs=bcs).solve()


def stress(w):
    return 1.6e11 * sym(grad(w)) + 1.2e11 * div(w) * ufl.Identity(2)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("none", "lacks the edge terms"),
        ("default", "do not match"),
        ("diffusivity", "do not match"),
        ("one condition", "Dirichlet edges"),
        ("added later", "do not match"),
        ("flux", None),
        ("derived", None),
        ("derived in parts", None),
    ],
)
def test_elasticity(terms, words):
    V = cr.functionspace(square(4), 2, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [
        cr.dirichletbc(0.0, V, facets=side(0, 0)),
        cr.dirichletbc((1e-3, 0), V, facets=side(0, 1)),
    ]
    F = (inner(stress(u), grad(v)) + inner(1e7 * u, v) + inner(1e8, v[1])) * dx
    thermal = 1e8 * inner(ufl.SpatialCoordinate(V.mesh)[0], div(v)) * dx
    F = {
        "none": lambda: F,
        "default": lambda: F + cr.stabilization(V, u, v, bcs, diffusivity=1e12),
        "diffusivity": lambda: F + cr.stabilization(V, u, v, bcs, diffusivity=1.6e11),
        "one condition": lambda: F + cr.stabilization(V, u, v, bcs[:1], flux=stress),
        "added later": lambda: cr.stabilized(F, bcs) - thermal,
        "flux": lambda: F + cr.stabilization(V, u, v, bcs, flux=stress),
        "derived": lambda: cr.stabilized(F - thermal, bcs),
        "derived in parts": lambda: cr.stabilized(F, bcs) - cr.stabilized(thermal, bcs),
    }[terms]()
    with expecting(words):
        solve(F, bcs)


@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.parametrize("make", [square, curved])
@pytest.mark.parametrize(("factor", "words"), [(1, None), (0, "do not match")])
def test_users_own_interior_penalty_method(p, make, factor, words):
    msh = make(2)
    V, (exact, f), n = cr.functionspace(msh, p), smooth(msh), ufl.FacetNormal(msh)
    u, v, sigma = ufl.TrialFunction(V), ufl.TestFunction(V), 60 * p**2
    fluxes = inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))
    F = (inner(grad(u), grad(v)) - inner(f, v)) * dx
    F += (sigma * inner(jump(u), jump(v)) - constant(msh, factor) * fluxes) * dS
    F += (inner(sigma * (u - exact) - dot(grad(u), n), v) - inner(u - exact, dot(grad(v), n))) * ds
    with expecting(words):
        solve(F, [cr.dirichletbc(exact, V)])


def test_same_coefficient_written_in_two_ways_and_a_solution_without_flux():
    msh = layered(4)
    V, kappa = cr.functionspace(msh, 2), fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: 1 + 999 * (x[0] > 0.5))
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < 2)
    tags = mesh.meshtags(
        msh, 2, cells, (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5).astype("int32")
    )
    u, v, f, right = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        constant(msh, 0),
        constant(msh, 1000),
    )
    bcs, measure = [cr.dirichletbc(300.0, V)], dx(domain=msh, subdomain_data=tags)
    F = inner(grad(u), grad(v)) * measure(0) + right * inner(grad(u), grad(v)) * measure(1)
    F += cr.stabilization(V, u, v, bcs, diffusivity=kappa) - inner(f, v) * measure
    for right.value, words in (1000, None), (500, "do not match"):
        problem = cr.LinearProblem(*ufl.system(F), bcs=bcs)
        f.value = 0
        problem.solve()
        f.value = 1
        with expecting(words):
            problem.solve()
        problem.solve()


@pytest.mark.parametrize(
    ("coupling", "words"), [("consistent", None), ("broken", None), (None, "do not match")]
)
def test_pressure_without_its_edge_terms(coupling, words):
    msh = square(3)
    parts = [cr.element(4, shape=(2,)), basix.ufl.element("DG", "triangle", 2)]
    W, y = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)[1]
    (u, s), (v, q), V = ufl.TrialFunctions(W), ufl.TestFunctions(W), W.sub(0)
    bcs = [
        cr.dirichletbc(
            (y * (1 - y), 0), V, facets=lambda x: (x[0] < 0.99) | (x[1] * (1 - x[1]) == 0)
        )
    ]
    F = inner(grad(u), grad(v)) * dx + cr.stabilization(V, u, v, bcs)
    if coupling:
        F += cr.pressure_coupling(V, u, s, v, q, bcs, coupling=coupling)
    else:
        F -= (inner(s, div(v)) + inner(div(u), q)) * dx
    with expecting(words):
        solve(F, bcs)


@pytest.mark.parametrize(
    ("old_terms", "words"),
    [("none", "do not match"), ("new data", "do not match"), ("old data", None)],
)
def test_crank_nicolson_by_hand(old_terms, words):
    V = cr.functionspace(square(4), 2)
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    old, bcs = cr.interpolate(x**2 + y, V), [cr.dirichletbc(x**2 + y + 0.1, V)]
    F = (inner((u - old) / 0.05, v) + inner(grad(u + old) / 2, grad(v))) * dx
    F += cr.stabilization(V, u, v, bcs, diffusivity=0.5)
    if old_terms != "none":
        data = bcs if old_terms == "new data" else [cr.dirichletbc(x**2 + y, V)]
        F += cr.stabilization(V, old, v, data, diffusivity=0.5)
    with expecting(words):
        solve(F, bcs)


@real_only
@pytest.mark.parametrize(("is_right", "words"), [(True, None), (False, "do not match")])
def test_nonlinear_and_eigenvalue_problems(is_right, words):
    V = cr.functionspace(square(4), 2)
    w, u, v, bcs = (
        fem.Function(V),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        [cr.dirichletbc(0.0, V)],
    )
    F = ((1 + w**2) * inner(grad(w), grad(v)) - 20 * v) * dx
    F += cr.stabilization(V, w, v, bcs, diffusivity=1 + w**2 if is_right else 2)
    with expecting(words):
        cr.NonlinearProblem(F, w, bcs=bcs).solve()
    a = 3 * inner(grad(u), grad(v)) * dx + cr.stabilization(
        V, u, v, bcs, diffusivity=3 if is_right else 4
    )
    with expecting(words):
        cr.EigenProblem(a, u * v * dx, bcs=bcs, count=2).solve()


def test_elasticity_at_degree_one_without_a_penalty():
    V = cr.functionspace(square(3), 1, shape=(2,))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
    with expecting("lacks the edge terms"):
        cr.LinearProblem(inner(stress(u), grad(v)) * dx, inner(1, v[0]) * dx, bcs=bcs)
    solve((inner(grad(u), grad(v)) + inner(div(u), div(v)) - inner(1, v[0])) * dx, bcs)


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_streamline_terms_added_afterwards(is_nonlinear):
    msh = square(4)
    V, (x, y) = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    u = fem.Function(V) if is_nonlinear else ufl.TrialFunction(V)
    v, exact = ufl.TestFunction(V), x**2 + x * y
    bcs, error = [cr.dirichletbc(exact, V)], u - exact
    F = (1e-3 * inner(grad(u), grad(v)) + inner(error.dx(0) + 2e-3, v)) * dx
    F = cr.stabilized(F, bcs, unknown=u if is_nonlinear else None)
    F += 0.05 * inner(error.dx(0) - 1e-3 * div(grad(error)), v.dx(0)) * dx
    uh = cr.NonlinearProblem(F, u, bcs=bcs).solve() if is_nonlinear else solve(F, bcs)
    assert cr.errornorm(exact, uh) < 1e-11


def test_conditions_that_replace_those_of_the_terms():
    V = cr.functionspace(square(4), 2)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(1.0, V)]
    F = cr.stabilized((inner(grad(u), grad(v)) - inner(1, v)) * dx, bcs)
    problem = cr.LinearProblem(*ufl.system(F), bcs=bcs)
    problem.solve()
    bcs[0] = cr.dirichletbc(lambda x: x[0], V)
    with expecting("replaced"):
        problem.solve()


def test_mass_form_with_gradients():
    V = cr.functionspace(square(3), 2)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
    a, m = cr.stabilized(inner(grad(u), grad(v)) * dx, bcs), inner(u.dx(0), v.dx(0)) * dx
    with expecting("lacks the edge terms"):
        cr.EigenProblem(a, m, bcs=bcs)
    cr.EigenProblem(a, cr.stabilized(m + inner(u, v) * dx, bcs), bcs=bcs, count=1).solve()


@pytest.mark.parametrize("way", ["derived", "added later", "by hand"])
def test_neumann_term_over_the_whole_boundary(way):
    msh = square(4)
    V, (x, y) = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 1 + x**2 + 2 * y**2
    bcs = [cr.dirichletbc(exact, V, facets=boundary(msh, lambda x: x[0] * (1 - x[0]) == 0))]
    inside, outside = (inner(grad(u), grad(v)) + inner(6, v)) * dx, -inner(4 * y, v) * ds
    F = {
        "derived": lambda: cr.stabilized(inside + outside, bcs),
        "added later": lambda: cr.stabilized(inside, bcs) + outside,
        "by hand": lambda: inside + outside + cr.stabilization(V, u, v, bcs),
    }[way]()
    assert cr.errornorm(exact, solve(F, bcs), "H1") < 1e-10


def test_flux_by_hand_on_the_dirichlet_edges_stays():
    msh = square(4)
    V, (x, y), n = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 1 + x**2 + x * y
    bcs, wind = [cr.dirichletbc(exact, V)], constant(msh, (3, 1))
    F = inner(grad(u) - wind * u, grad(v)) + inner(div(grad(exact) - wind * exact), v)
    F = F * dx + inner(wind * avg(u), jump(v, n)) * dS + inner(dot(wind, n) * u, v) * ds
    assert cr.errornorm(exact, solve(F + cr.stabilization(V, u, v, bcs), bcs)) < 1e-11
