"""The problem classes solve a form rightly, whether its facet terms are missing, wrong or right.

The solutions are polynomials that the space holds, so any inconsistent term would show.
"""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import boundary, constant, layered, real_only, side, square
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump, sym

import dolfinx_cr as cr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def solve(F, bcs):
    return cr.LinearProblem(*ufl.system(F), bcs=bcs).solve()


def stress(w):
    return 1.6e11 * sym(grad(w)) + 1.2e11 * div(w) * ufl.Identity(2)


@pytest.mark.parametrize(
    "terms", ["none", "diffusivity", "one condition", "added later", "flux", "derived", "in parts"]
)
def test_elasticity(terms):
    V = cr.functionspace(square(4), 2, shape=(2,))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact, n = ufl.as_vector([x * y + y**2, x**2 - y]), ufl.FacetNormal(V.mesh)
    bcs = [cr.dirichletbc(exact, V, facets=side(0, end)) for end in (0, 1)]
    total = stress(exact) - 1e11 * x * ufl.Identity(2)
    F = (inner(stress(u), grad(v)) + inner(div(total), v)) * dx - inner(total * n, v) * ds
    thermal = 1e11 * inner(x, div(v)) * dx
    F = {
        "none": lambda: F - thermal,
        "diffusivity": lambda: F - thermal + cr.stabilization(V, u, v, bcs, diffusivity=1e12),
        "one condition": lambda: F - thermal + cr.stabilization(V, u, v, bcs[:1], flux=stress),
        "added later": lambda: cr.stabilized(F, bcs) - thermal,
        "flux": lambda: F - thermal + cr.stabilization(V, u, v, bcs, flux=stress),
        "derived": lambda: cr.stabilized(F - thermal, bcs),
        "in parts": lambda: cr.stabilized(F, bcs) - cr.stabilized(thermal, bcs),
    }[terms]()
    assert cr.errornorm(exact, solve(F, bcs)) < 1e-11


@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.parametrize("factor", [1, 0])
def test_users_own_interior_penalty_method_with_and_without_its_fluxes(p, factor):
    msh = square(2)
    V, (x, y), n = cr.functionspace(msh, p), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, v, sigma, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 60 * p**2, x**p + x * y
    fluxes = inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))
    F = (inner(grad(u), grad(v)) + inner(div(grad(exact)), v)) * dx
    F += (sigma * inner(jump(u), jump(v)) - constant(msh, factor) * fluxes) * dS
    F += (inner(sigma * (u - exact) - dot(grad(u), n), v) - inner(u - exact, dot(grad(v), n))) * ds
    assert cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V)])) < 1e-11


def test_terms_by_hand_with_a_coefficient_that_the_cells_no_longer_have():
    msh = layered(4)
    V, x = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)[0]
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < 2)
    is_right = mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5
    measure = dx(domain=msh, subdomain_data=mesh.meshtags(msh, 2, cells, is_right.astype("int32")))
    u, v, right = ufl.TrialFunction(V), ufl.TestFunction(V), constant(msh, 1000)
    exact = (x - 0.5) / ufl.conditional(ufl.gt(ufl.real(x), 0.5), right, 1)
    bcs = [cr.dirichletbc(exact, V)]
    F = inner(grad(u), grad(v)) * measure(0) + right * inner(grad(u), grad(v)) * measure(1)
    F += cr.stabilization(V, u, v, bcs, diffusivity=1) - inner(constant(msh, 0), v) * measure
    problem = cr.LinearProblem(*ufl.system(F), bcs=bcs)
    for right.value in 1000, 500:
        assert cr.errornorm(exact, problem.solve()) < 1e-11


@pytest.mark.parametrize("coupling", ["consistent", None])
def test_pressure_without_its_edge_terms(coupling):
    msh = square(3)
    parts = [cr.element(4, shape=(2,)), basix.ufl.element("DG", "triangle", 3)]
    W, (x, y) = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)
    (u, s), (v, q), V = ufl.TrialFunctions(W), ufl.TestFunctions(W), W.sub(0)
    exact, pressure = ufl.as_vector([y * (1 - y), 0]), (1 - x) * y**2
    walls = boundary(msh, lambda x: (x[0] < 0.99) | (x[1] * (1 - x[1]) == 0))
    bcs = [cr.dirichletbc(exact, V, facets=walls)]
    F = (inner(grad(u), grad(v)) + inner(div(grad(exact)) - grad(pressure), v)) * dx
    F += cr.stabilization(V, u, v, bcs)
    if coupling:
        F += cr.pressure_coupling(V, u, s, v, q, bcs, coupling=coupling)
    else:
        F -= (inner(s, div(v)) + inner(div(u), q)) * dx
    wh = solve(F, bcs)
    assert cr.errornorm(exact, wh.sub(0)) < 1e-10
    assert cr.errornorm(pressure, wh.sub(1)) < 1e-8


@pytest.mark.parametrize("old_terms", ["none", "new data", "old data"])
def test_crank_nicolson_by_hand(old_terms):
    V = cr.functionspace(square(4), 2)
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    old, bcs = cr.interpolate(x**2 + y, V), [cr.dirichletbc(x**2 + y + 0.1, V)]
    F = (inner((u - old) / 0.05, v) + inner(grad(u + old) / 2, grad(v))) * dx
    F += cr.stabilization(V, u, v, bcs, diffusivity=0.5)
    if old_terms != "none":
        data = bcs if old_terms == "new data" else [cr.dirichletbc(x**2 + y, V)]
        F += cr.stabilization(V, old, v, data, diffusivity=0.5)
    assert cr.errornorm(x**2 + y + 0.1, solve(F, bcs)) < 1e-11


@real_only
@pytest.mark.parametrize("diffusivity", [None, 2])
def test_nonlinear_and_eigenvalue_problems(diffusivity):
    V = cr.functionspace(square(4), 4)
    w, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(V.mesh)
    exact = x**4 - x * y
    F = ((2 + w) * inner(grad(w), grad(v)) + div((2 + exact) * grad(exact)) * v) * dx
    a, bcs = 3 * inner(grad(u), grad(v)) * dx, [cr.dirichletbc(exact, V)]
    cold = [cr.dirichletbc(0.0, V)]
    if diffusivity:
        F += cr.stabilization(V, w, v, bcs, diffusivity=diffusivity)
        a += cr.stabilization(V, u, v, cold, diffusivity=diffusivity)
    assert cr.errornorm(exact, cr.NonlinearProblem(F, w, bcs=bcs).solve()) < 1e-9
    values, _ = cr.EigenProblem(a, u * v * dx, bcs=cold, count=2).solve()
    assert values == pytest.approx(3 * np.pi**2 * np.array([2, 5]), rel=1e-4)


def test_elasticity_at_degree_one_has_no_false_modes():
    V = cr.functionspace(square(12), 1, shape=(2,))
    P = fem.functionspace(V.mesh, ("P", 3, (2,)))
    dofs = fem.locate_dofs_topological(P, 1, boundary(V.mesh, side(0, 0)))
    conditions = cr.dirichletbc(0.0, V, facets=side(0, 0)), fem.dirichletbc(fem.Function(P), dofs)
    values = []
    for space, bc in zip((V, P), conditions, strict=True):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a, m = inner(stress(u), grad(v)) * dx, inner(u, v) * dx
        values.append(cr.EigenProblem(a, m, bcs=[bc], count=3).solve()[0])
    assert values[0] == pytest.approx(values[1], rel=0.05)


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


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_conditions_that_replace_those_of_the_terms(is_nonlinear):
    V = cr.functionspace(square(4), 2)
    u, v = fem.Function(V) if is_nonlinear else ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(V.mesh)
    bcs, F = [cr.dirichletbc(1.0, V)], (inner(grad(u), grad(v)) + inner(2, v)) * dx
    if is_nonlinear:
        problem = cr.NonlinearProblem(cr.stabilized(F, bcs, unknown=u), u, bcs=bcs)
    else:
        problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs)
    problem.solve()
    for exact in x**2 + x * y, y**2 - 3 * x:
        bcs[0] = cr.dirichletbc(exact, V)
        assert cr.errornorm(exact, problem.solve()) < 1e-9


def test_mass_form_with_gradients():
    V = cr.functionspace(square(4), 4)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
    a, m = inner(grad(u), grad(v)) * dx, (0.01 * inner(u.dx(0), v.dx(0)) + inner(u, v)) * dx
    (value,), _ = cr.EigenProblem(a, m, bcs=bcs, count=1).solve()
    assert value == pytest.approx(2 * np.pi**2 / (1 + 0.01 * np.pi**2), rel=1e-6)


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
