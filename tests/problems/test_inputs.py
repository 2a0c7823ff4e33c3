"""Meshes, elements and data as DOLFINx's users have them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import both_routes, constant, real_only, side, solve, square
from ufl import div, dx, grad, inner

import dolfinx_cr as cr


@both_routes
@pytest.mark.parametrize("p", [2, 3])
def test_mesh_from_uniform_refine(p, route, folder):
    coarse = square(2)
    coarse.topology.create_entities(1)
    msh = mesh.uniform_refine(coarse, mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2))
    V = cr.functionspace(msh, p)

    def exact(x):
        return x[0] ** 2 + x[0] * x[1]

    uh = solve(route, V, constant(msh, -2), [cr.dirichletbc(exact, V)])
    assert cr.errornorm(exact, uh, "DG") < 1e-10
    assert cr.evaluate(uh, [(0.3, 0.2)]) == pytest.approx(0.15)
    cr.write(folder / "u.bp", uh)
    cr.save(folder / "u.h5", uh)
    assert cr.errornorm(exact, cr.load(folder / "u.h5")) < 1e-11
    graded = cr.graded_mesh(msh, [(0, 0)], 1)
    assert cr.errornorm(1, fem.Function(cr.functionspace(graded, 1))) == pytest.approx(1)


@real_only
def test_flow_on_a_mesh_from_uniform_refine():
    coarse = square(2)
    coarse.topology.create_entities(1)
    msh = mesh.uniform_refine(coarse, mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2))
    V = cr.functionspace(msh, 3, shape=(2,))
    bcs = [cr.dirichletbc(lambda x: (x[1] ** 2, x[0]), V)]
    uh = cr.StokesProblem(V, (-2, 0), bcs=bcs, pressure_robust=True).solve()[0]
    wh = cr.divergence_free(uh, bcs)
    assert cr.errornorm(lambda x: (x[1] ** 2, x[0]), wh) < 1e-10
    assert cr.evaluate(wh, [(0.3, 0.5)])[0] == pytest.approx([0.25, 0.3])


def at_quadrature_points(msh, expression):
    element = basix.ufl.quadrature_element("triangle", expression.ufl_shape, degree=6)
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(fem.Expression(expression, element.custom_quadrature()[0]))
    return function


@both_routes
@pytest.mark.parametrize("p", [2, 3])
def test_data_in_quadrature_elements(p, route):
    msh = square(3)
    V, x = cr.functionspace(msh, p), ufl.SpatialCoordinate(msh)
    exact, law = x[0] ** 2 - x[0] * x[1], 1 + x[0] / 2
    formulas = -div(law * grad(exact)), law, exact
    f, kappa, g = (at_quadrature_points(msh, formula) for formula in formulas)
    uh = solve(route, V, f, [cr.dirichletbc(g, V)], diffusivity=kappa)
    assert cr.errornorm(g, uh, "DG") < 1e-10
    assert cr.errornorm(exact, g) < 1e-12
    assert cr.errornorm(exact, cr.interpolate(g, V)) < 1e-12
    assert cr.evaluate(kappa, [(0.3, 0.5)]) == pytest.approx(1.15)


def test_flux_reads_the_present_values_at_quadrature_points():
    msh = square(3)
    V, x = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    exact, state = x[0] ** 2, at_quadrature_points(msh, ufl.as_vector([x[0] * x[1], x[0]]))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(exact, V)]
    scale = constant(msh, 1)
    form = inner(grad(u) + state, grad(v)) * dx + inner(2 + scale * x[1], v) * dx
    form += cr.stabilization(V, u, v, bcs, flux=lambda w: grad(w) + state)
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    for _ in range(2):
        assert cr.errornorm(exact, problem.solve()) < 1e-11
        state.x.array[:] *= 3
        scale.value *= 3


@both_routes
@pytest.mark.parametrize(("p", "basis"), [(2, "modal"), (3, "modal"), (4, "nodal")])
def test_symmetric_tensors(p, basis, route):
    msh = square(3)
    element = basix.ufl.blocked_element(cr.element(p, basis=basis), (2, 2), symmetry=True)
    V, (x, y) = fem.functionspace(msh, element), ufl.SpatialCoordinate(msh)
    exact = ufl.as_matrix([[x**p, x * y + y**2], [x * y + y**2, y]])
    assert cr.errornorm(exact, cr.interpolate(exact, V)) < 1e-12
    assert cr.num_active_dofs(V) == 3 * V.dofmap.index_map.size_global
    wrong_on_top = exact + ufl.conditional(ufl.real(y) > 1 - 1e-9, 1, 0) * ufl.as_matrix(
        [[0, 1], [1, 0]]
    )
    bcs = [cr.dirichletbc(wrong_on_top, V), cr.dirichletbc(x + 1, V.sub(1), facets=side(1, 1))]
    uh = solve(route, V, -div(grad(exact)), bcs)
    assert cr.errornorm(exact, uh, "DG") < 1e-9
    assert cr.evaluate(uh, [(1, 0.5)])[0] == pytest.approx(np.array([[1, 0.75], [0.75, 0.5]]))


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_block_system_with_a_field_that_has_no_condition_and_no_load(kind):
    msh = square(3)
    V, S = cr.functionspace(msh, 2), cr.functionspace(msh, 2)
    W = ufl.MixedFunctionSpace(V, S)
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    bcs = [cr.dirichletbc(1.0, V, facets=side(0, 0))]
    form = (inner(grad(u), grad(v)) + inner(grad(s), grad(q))) * dx
    form += (inner(u + s - 2, v) + inner(s - u, q)) * dx
    form += cr.stabilization(V, u, v, bcs) + cr.stabilization(S, s, q, bcs)
    a, L = map(ufl.extract_blocks, ufl.system(form))
    solutions = cr.LinearProblem(a, L, bcs=bcs, kind=kind).solve()
    assert max(cr.errornorm(1.0, w) for w in solutions) < 1e-10


@real_only
@pytest.mark.parametrize("p", [3, 4])
def test_nodal_velocity_after_the_pressure(p, folder):
    msh = square(3)
    parts = [basix.ufl.element("DG", "triangle", p - 1), cr.element(p, basis="nodal", shape=(2,))]
    W, (x, y) = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)
    (s, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact = ufl.as_vector([y**3, 0])
    bcs = [
        cr.dirichletbc(exact, W.sub(1), facets=wall)
        for wall in (side(0, 0), side(1, 0), side(1, 1))
    ]
    form = (inner(grad(u), grad(v)) + (6 * y - 1) * v[0]) * dx
    form += cr.stabilization(W.sub(1), u, v, bcs) + cr.pressure_coupling(W.sub(1), u, s, v, q, bcs)
    wh = cr.LinearProblem(*ufl.system(form), bcs=bcs).solve()
    assert cr.errornorm(x - 1, wh.sub(0)) < 1e-9
    cr.save(folder / "u.h5", wh.sub(1))
    for uh in (
        wh.sub(1),
        wh.sub(1).collapse(),
        cr.load(folder / "u.h5", msh),
        cr.divergence_free(wh.sub(1), bcs),
    ):
        assert cr.errornorm(exact, uh) < 1e-10
    V = cr.functionspace(msh, p, basis="nodal", shape=(2,))
    for method in ("direct", "iterative"):
        problem = cr.StokesProblem(V, (-6 * y, 0), bcs=[cr.dirichletbc(exact, V)], method=method)
        assert cr.errornorm(exact, problem.solve()[0]) < 1e-9
