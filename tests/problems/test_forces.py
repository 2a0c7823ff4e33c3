"""Support forces and boundary fluxes balance the load, and are those of the exact solution."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    boundary,
    constant,
    curved,
    integral,
    lagrange_condition,
    layered,
    random_degrees,
    real_only,
    side,
    square,
)
from ufl import div, dot, ds, dx, grad, inner, sym

import dolfinx_cr as cr

SIDES = [side(0, 0), side(0, 1), side(1, 0), side(1, 1)]


def space(msh, kind, shape=()):
    if kind == "Lagrange":
        return fem.functionspace(msh, ("P", 2, shape))
    if kind == "standard":
        return cr.standard_functionspace(msh, 2, shape=shape)
    if kind == "nodal":
        return cr.functionspace(msh, 4, basis="nodal", shape=shape)
    return cr.functionspace(
        msh, random_degrees(msh, 2, 4) if kind == "variable" else kind, shape=shape
    )


def stress(w):
    return 8e4 * sym(grad(w)) + 6e4 * div(w) * ufl.Identity(2)


@pytest.mark.parametrize("kind", [1, 2, 3, 4, "variable", "nodal", "standard", "Lagrange"])
def test_support_carries_the_weight_and_the_traction(kind):
    msh = square(4)
    V, weight = space(msh, kind, (2,)), constant(msh, (0, -5))
    u, v = cr.field(ufl.TrialFunction(V)), cr.field(ufl.TestFunction(V))
    right = ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, boundary(msh, side(0, 1)), 1))
    F = (inner(stress(u), grad(v)) - inner(weight, v)) * dx - inner(2, v[0]) * right
    if kind == "Lagrange":
        bcs = [lagrange_condition(lambda x: 0 * x[:2], V, side(0, 0))]
    else:
        bcs = [cr.dirichletbc(0.0, V, facets=side(0, 0))]
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs)
    with pytest.raises(RuntimeError, match="after solving"):
        problem.force(None)
    problem.solve().x.array[:] = weight.value = 7  # The force is that of the solve.
    assert problem.force(side(0, 0)) == pytest.approx([2, -5], abs=1e-9)
    assert problem.force(side(0, 1)) == pytest.approx([-2, 0], abs=1e-9)
    assert problem.force(None) == pytest.approx([0, -5], abs=1e-9)
    assert weight.value[0] == 7


@pytest.mark.parametrize("kind", [2, 3, 4, "variable", "standard", "Lagrange"])
def test_flux_through_each_side_of_an_exact_solution(kind):
    msh = square(4)
    V, (x, y) = space(msh, kind), ufl.SpatialCoordinate(msh)
    u, v, exact = (
        cr.field(ufl.TrialFunction(V)),
        cr.field(ufl.TestFunction(V)),
        x**2 + 3 * x * y + y,
    )
    # The Robin term runs over the Dirichlet sides too, where it must have no effect.
    F = (inner(2 * grad(u), grad(v)) + inner(4, v)) * dx + inner(
        u - exact - 2 * (3 * x + 1), v
    ) * ds

    def is_held(x):
        return (x[1] < 1) | (x[0] * (1 - x[0]) == 0)

    def values(x):
        return x[0] ** 2 + 3 * x[0] * x[1] + x[1]

    bcs = [
        lagrange_condition(values, V, is_held)
        if kind == "Lagrange"
        else cr.dirichletbc(values, V, facets=is_held)
    ]
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs)
    problem.solve()
    assert list(map(problem.force, SIDES)) == pytest.approx([3, -7, 5, -5], abs=1e-10)


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (1, square),
        (2, square),
        (5, square),
        ("variable", square),
        (4, curved),
        ("standard", square),
    ],
)
def test_poisson_problem_balances_its_source(kind, make):
    msh, amplitude = make(4), [3.0]
    V, kappa = space(msh, kind), fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: 1 + 99 * (x[0] > x[1]))
    low, high = (lambda x: x[1] < 0.3), (lambda x: x[1] > 0.7)
    bcs = [cr.dirichletbc(lambda x: np.sin(x[0]), V, facets=low)]
    problem = cr.PoissonProblem(
        V,
        lambda x: amplitude[0] * x[0],
        bcs=bcs,
        neumann=[(2.0, high)],
        diffusivity=kappa,
        reaction=1.5,
    )
    for amplitude[0] in 3.0, 4.0:
        uh, x = problem.solve(), ufl.SpatialCoordinate(msh)
        net = integral((amplitude[0] * x[0] - 1.5 * cr.field(uh)) * dx)
        amplitude[0], uh.x.array[:] = 0, 0
        length = integral(
            1
            * ds(
                1,
                domain=msh,
                degree=20,
                subdomain_data=mesh.meshtags(msh, 1, boundary(msh, high), 1),
            )
        )
        assert problem.force(high) == pytest.approx(-2 * length, abs=1e-10)
        assert problem.force(low) == pytest.approx(net + 2 * length, abs=1e-8)


@pytest.mark.parametrize("p", [2, 3])
def test_wall_inside_the_domain(p):
    V = cr.functionspace(layered(4), p)
    wall = mesh.locate_entities(V.mesh, 1, side(0, 0.5))
    problem = cr.PoissonProblem(V, 3.0, bcs=[cr.dirichletbc(1.0, V, facets=wall)])
    problem.solve()
    assert problem.force(wall) == pytest.approx(3, abs=1e-10)
    with pytest.raises(ValueError, match="no Dirichlet data"):
        problem.force(mesh.locate_entities(V.mesh, 1, lambda x: x[0] < 0.6))


@real_only
@pytest.mark.parametrize("is_blocked", [False, True])
def test_nonlinear_coupled_problem(is_blocked):
    msh = square(4)
    elements = [cr.element(2, shape=(2,)), cr.element(4)]
    if is_blocked:
        spaces = [fem.functionspace(msh, element) for element in elements]
        unknown = u, t = list(map(fem.Function, spaces))
        v, q = map(ufl.TestFunction, spaces)
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        unknown, spaces = fem.Function(W), [W.sub(0), W.sub(1)]
        (u, t), (v, q) = ufl.split(unknown), ufl.TestFunctions(W)
    bcs = [cr.dirichletbc(0.0, V, facets=side(k, 0)) for k, V in enumerate(spaces)]
    F = [
        (inner(stress(u) - 1e2 * t * ufl.Identity(2), grad(v)) + 5 * v[1]) * dx,
        ((1 + t**2) * dot(grad(t), grad(q)) - 3 * q) * dx,
    ]
    F = cr.stabilized(F if is_blocked else sum(F), bcs, unknown=unknown)
    problem = cr.NonlinearProblem(F, unknown, bcs=bcs)
    problem.solve()
    assert np.hstack(
        [problem.force(None)] if not is_blocked else problem.force(None)
    ) == pytest.approx([0, -5, 3], abs=1e-8)
    assert problem.force(side(1, 0), spaces[1]) == pytest.approx(3, abs=1e-8)
    assert problem.force(side(0, 0), spaces[0].sub(1)) == pytest.approx(-5, abs=1e-8)
    with pytest.raises(ValueError, match="space of the problem"):
        problem.force(None, cr.functionspace(msh, 1))


@pytest.mark.parametrize("way", ["derived", "by hand"])
def test_contact_resistance_between_two_submeshes(way):
    msh = layered(4)
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < 2)
    tags = mesh.meshtags(msh, 2, cells, np.int32(mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5))
    halves, maps = zip(
        *(mesh.create_submesh(msh, 2, tags.find(i))[:2] for i in (0, 1)), strict=True
    )
    cut = mesh.locate_entities(msh, 1, side(0, 0.5))
    msh.topology.create_connectivity(1, 2)
    pairs = fem.compute_integration_domains(
        fem.IntegralType.interior_facet,
        msh.topology,
        cut[cut < msh.topology.index_map(1).size_local],
    )
    pairs = np.array(
        [pair[np.argsort(tags.values[pair[:, 0]])] for pair in pairs.reshape(-1, 2, 2)]
    )
    contact = ufl.dS(1, domain=msh, subdomain_data=[(1, pairs.ravel().astype(np.int32))])
    spaces = [cr.functionspace(half, 2) for half in halves]
    W = ufl.MixedFunctionSpace(*spaces)
    u, v, kappa = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(msh, 2)
    bcs = [cr.dirichletbc(constant(msh, 3 * i), V, facets=side(0, i)) for i, V in enumerate(spaces)]
    F = inner(u[0]("+") - u[1]("-"), v[0]("+") - v[1]("-")) * contact
    for i, V in enumerate(spaces):
        F += kappa * inner(grad(u[i]), grad(v[i])) * dx(i, domain=msh, subdomain_data=tags)
        F += cr.stabilization(V, u[i], v[i], bcs, diffusivity=kappa) if way == "by hand" else 0
    F = cr.stabilized(F, bcs) if way == "derived" else F
    problem = cr.LinearProblem(
        *map(ufl.extract_blocks, ufl.system(F)), bcs=bcs, entity_maps=list(maps)
    )
    left, right = problem.solve()
    assert cr.errornorm(lambda x: x[0], left) + cr.errornorm(lambda x: x[0] + 2, right) < 1e-11
    assert problem.force(side(0, 0), spaces[0]) == pytest.approx(2)
    assert problem.force(side(0, 0.5), spaces[0]) == pytest.approx(-2)
    with pytest.raises(ValueError, match="several meshes"):
        problem.force(None)


def test_block_system_with_one_space_twice():
    V = cr.functionspace(square(4), 2)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
    a, L = inner(grad(u), grad(v)) * dx, inner(1, v) * dx
    problem = cr.LinearProblem(
        *cr.stabilized([[[a, None], [None, 2 * a]], [L, 5 * L]], bcs), bcs=bcs
    )
    problem.solve()
    assert problem.force(None) == pytest.approx([1, 5], abs=1e-10)
