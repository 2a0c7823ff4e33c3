"""The UFL route: `stabilization`, `dirichletbc`, `LinearProblem` and `errornorm`."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    both_routes,
    boundary,
    constant,
    curved,
    integral,
    make_mesh,
    poisson_form,
    rate,
    real_only,
    side,
    smooth,
    solve,
    square,
    square_arrays,
)
from numpy.polynomial import Legendre
from ufl import div, dx, grad, inner

import dolfinx_cr as cr


def study(p, route, make=square, stabilized=True):
    errors = []
    for levels in (1, 2) if p > 2 else (2, 3):
        V = cr.functionspace(make(3, levels), p)
        exact, f = smooth(V.mesh)
        bcs = [cr.dirichletbc(exact, V)]
        if stabilized:
            uh = solve(route, V, f, bcs)
        else:
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            forms = inner(grad(u), grad(v)) * dx, inner(f, v) * dx
            options = {"petsc_options_prefix": "broken_", "petsc_options": LU}
            uh = dolfinx.fem.petsc.LinearProblem(*forms, bcs=bcs, **options).solve()
        errors.append([cr.errornorm(exact, uh, norm) for norm in ("DG", "L2")])
    return rate(errors)


@both_routes
@pytest.mark.parametrize("p", range(1, 7))
def test_rates(p, route):
    assert study(p, route) == pytest.approx([p, p + 1], abs=0.15)


@pytest.mark.parametrize("p", [2, 4, 6])
def test_even_degrees_lose_an_order_without_the_stabilization(p):
    assert study(p, "ufl", stabilized=False) == pytest.approx([p - 1, p], abs=0.2)


@pytest.mark.parametrize(("p", "route"), [(2, "ufl"), (3, "tuned"), (4, "tuned")])
def test_rates_on_curved_cells(p, route):
    assert study(p, route, curved) == pytest.approx([p, p + 1], abs=0.15)


FOUR_CELLS = (
    [[0, 0], [1, 0], [0.4, 0.55], [0, 1], [1, 1]],
    [[2, 0, 1], [4, 2, 1], [3, 2, 4], [0, 3, 2]],
)


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense().real


@pytest.mark.serial
@pytest.mark.parametrize(("p", "q"), [(2, 1), (4, 3), (4, 1)])
def test_forms_equal_the_projected_forms(p, q):
    msh, eta = make_mesh(*FOUR_CELLS), 20.0
    V = cr.functionspace(msh, p, bubble_degree=q)
    u, v, bc = ufl.TrialFunction(V), ufl.TestFunction(V), cr.dirichletbc(0, V)
    ours = dense(ufl.lhs(cr.stabilization(V, u, v, [bc], eta=eta)))

    # Evaluate every basis function and its gradient on every edge, and project literally.
    size = len(ours)
    basis = fem.Function(fem.functionspace(msh, cr.element(p, bubble_degree=q, shape=(size,))))
    basis.x.array[:] = np.eye(size).ravel()
    slopes = fem.Function(fem.functionspace(msh, ("DG", p, (size, 2))))
    slopes.interpolate(
        fem.Expression(grad(basis), slopes.function_space.element.interpolation_points)
    )
    s, w = np.polynomial.legendre.leggauss(p + 1)
    t, moment = (1 + s) / 2, (q + 0.5) * w * Legendre.basis(q)(s)
    sides = {}
    for cell, nodes in enumerate(msh.geometry.dofmaps[0]):
        for k in range(3):
            ends = tuple(sorted(np.delete(nodes, k)))
            start, end = msh.geometry.x[list(ends)]
            normal = np.cross(end - start, [0, 0, 1]) / np.linalg.norm(end - start)
            sign = np.sign(normal @ (start - msh.geometry.x[nodes[k]]))
            x = start + t[:, None] * (end - start)
            value, slope = (moment @ f.eval(x, np.full(len(t), cell)).real for f in (basis, slopes))
            sides.setdefault(ends, []).append((sign * value, slope.reshape(-1, 2) @ normal[:2]))
    projected = np.zeros_like(ours)
    for ends, pair in sides.items():
        length = np.linalg.norm(np.subtract(*msh.geometry.x[list(ends)]))
        jump, flux = np.sum(pair, axis=0) / [[1], [len(pair)]]
        terms = eta / length * np.outer(jump, jump) - np.outer(jump, flux) - np.outer(flux, jump)
        projected += length / (2 * q + 1) * terms
    free = np.ix_(*[np.setdiff1d(np.arange(size), bc.dof_indices()[0])] * 2)
    np.testing.assert_allclose(ours[free], projected[free], atol=1e-8)
    assert np.abs(projected[free]).max() > 1


@pytest.mark.serial
@pytest.mark.parametrize(("p", "q"), [(2, 1), (4, 3), (4, 1)])
def test_default_penalty_is_coercive_on_stretched_cells(p, q):
    points, cells = square_arrays(3)
    V = cr.functionspace(make_mesh(points * [1, 1e-3], cells), p, bubble_degree=q)
    u, v, bc = ufl.TrialFunction(V), ufl.TestFunction(V), cr.dirichletbc(0, V)
    stiffness = dense(inner(grad(u), grad(v)) * dx)
    free = np.ix_(*[np.setdiff1d(np.arange(len(stiffness)), bc.dof_indices()[0])] * 2)

    def smallest(eta):
        terms = dense(ufl.lhs(cr.stabilization(V, u, v, [bc], eta=eta)))
        return scipy.linalg.eigvalsh((stiffness + terms)[free], stiffness[free])[0]

    assert smallest(None) >= 0.5
    assert smallest(20.0) < 0


def test_classical_elements_get_an_empty_form():
    V = cr.functionspace(square(2, ghosts=False), 3)
    assert cr.stabilization(V, ufl.TrialFunction(V), ufl.TestFunction(V)).empty()


def test_beside_tagged_measures_with_dolfinx_solver():
    msh = square(4)
    V, x = cr.functionspace(msh, 4), ufl.SpatialCoordinate(msh)
    exact = x[0] ** 3 * x[1] + x[1] ** 4
    right = boundary(msh, side(0, 1))
    ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, right, 1))
    # Each part's data is wrong away from it, and the parts meet at corners.
    bcs = [
        cr.dirichletbc(lambda x: x[1] ** 4, V, facets=boundary(msh, side(0, 0))),
        cr.dirichletbc(0.0, V, facets=side(1, 0)),
        cr.dirichletbc(x[0] ** 3 + 1, V, facets=side(1, 1)),
    ]
    form = poisson_form(V, -div(grad(exact)), bcs) - inner(3 * x[1], ufl.TestFunction(V)) * ds(1)
    problem = dolfinx.fem.petsc.LinearProblem(
        *ufl.system(form), bcs=bcs, petsc_options_prefix="tagged_", petsc_options=LU
    )
    assert cr.errornorm(exact, problem.solve(), "DG") < 1e-10


@both_routes
def test_last_condition_counts_on_a_shared_facet(route):
    V = cr.functionspace(square(3), 2)
    x = ufl.SpatialCoordinate(V.mesh)
    wrong_on_top = ufl.conditional(ufl.real(x[1]) > 1 - 1e-9, 7 * x[0], x[0] * x[1])
    bcs = [cr.dirichletbc(wrong_on_top, V), cr.dirichletbc(x[0], V, facets=side(1, 1))]
    assert cr.errornorm(x[0] * x[1], solve(route, V, constant(V.mesh, 0), bcs)) < 1e-11


@pytest.mark.parametrize("kind", ["constant", "function"])
def test_data_that_changes_between_solves_of_dolfinx(kind):
    msh = square(3)
    V, x = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    scale = constant(msh, 1.0) if kind == "constant" else cr.interpolate(1.0, V)
    bcs = [cr.dirichletbc(scale * x[0] * x[1], V)]
    system = ufl.system(poisson_form(V, constant(msh, 0), bcs))
    problem = dolfinx.fem.petsc.LinearProblem(
        *system, bcs=bcs, petsc_options_prefix="changing_", petsc_options=LU
    )
    assert cr.errornorm(x[0] * x[1], problem.solve()) < 1e-12
    (scale.value if kind == "constant" else scale.x.array)[...] *= 3
    assert cr.errornorm(3 * x[0] * x[1], problem.solve()) < 1e-12


@real_only
@pytest.mark.parametrize("style", ["diffusivity", "flux"])
def test_nonlinear_problem_of_dolfinx(style):
    msh = square(3)
    V, x, scale = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh), constant(msh, 1.0)
    exact, uh, v = scale * (x[0] ** 2 - x[0] * x[1]), fem.Function(V), ufl.TestFunction(V)

    def flux(w):
        return (1 + w**2) * grad(w)

    bcs = [cr.dirichletbc(exact, V)]
    terms = {"flux": flux} if style == "flux" else {"diffusivity": 1 + uh**2}
    form = inner(flux(uh), grad(v)) * dx + div(flux(exact)) * v * dx
    form += cr.stabilization(V, uh, v, bcs, **terms)
    options = LU | {"snes_rtol": 1e-13, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
    problem = dolfinx.fem.petsc.NonlinearProblem(
        form, uh, bcs=bcs, petsc_options_prefix="nonlinear_", petsc_options=options
    )
    for scale.value in (1.0, 1.5):
        problem.solve()
        assert cr.errornorm(exact, uh, "DG") < 1e-9


@pytest.mark.parametrize("preconditioner", [None, "low_order"])
def test_elasticity_with_data_on_components(preconditioner):
    msh = square(4)
    V, x = cr.functionspace(msh, 2, shape=(2,)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = ufl.as_vector([x[0] ** 2 + x[1], x[0] * x[1] - x[1] ** 2])

    def stress(w):  # Steel in pascals: the penalty has to find this scale by itself.
        return 8e10 * (grad(w) + grad(w).T) + 1.2e11 * div(w) * ufl.Identity(2)

    bcs = [
        cr.dirichletbc(lambda x: x[1], V.sub(0), facets=side(0, 0)),
        cr.dirichletbc(exact[1], V.sub(1), facets=side(1, 0)),
    ]
    form = inner(stress(u), grad(v)) * dx + inner(div(stress(exact)), v) * dx
    traction = stress(exact) * ufl.FacetNormal(msh)
    for axis in range(2):
        form -= (
            ufl.conditional(ufl.real(x[axis]) > 1e-9, 1, 0)
            * inner(traction[axis], v[axis])
            * ufl.ds
        )
    form += cr.stabilization(V, u, v, bcs, flux=stress)
    uh = cr.LinearProblem(*ufl.system(form), bcs=bcs, preconditioner=preconditioner).solve()
    assert cr.errornorm(exact, uh, "DG") < 1e-9


@pytest.mark.parametrize("preconditioner", [None, "low_order"])
def test_subspaces_of_a_mixed_space(preconditioner):
    msh = square(3)
    elements = [cr.element(2, shape=(2,)), cr.element(3, bubble_degree=1, basis="moment")]
    W, x = fem.functionspace(msh, basix.ufl.mixed_element(elements)), ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([x[0] * x[1], x[1] ** 2]), x[0] ** 3
    bcs = [
        cr.dirichletbc(lambda x: x[0] ** 3, W.sub(1)),
        cr.dirichletbc(exact[0], W.sub(0)),
        cr.dirichletbc(1.0, W.sub(0).sub(1), facets=side(1, 1)),
    ]
    form = 0
    for i, (u, v) in enumerate(zip(ufl.TrialFunctions(W), ufl.TestFunctions(W), strict=True)):
        form += inner(grad(u), grad(v)) * dx + inner(div(grad(exact[i])), v) * dx
        form += cr.stabilization(W.sub(i), u, v, bcs)
    wh = cr.LinearProblem(*ufl.system(form), bcs=bcs, preconditioner=preconditioner).solve()
    assert max(cr.errornorm(exact[i], wh.sub(i), "DG") for i in range(2)) < 1e-9


@both_routes
@pytest.mark.parametrize("p", [2, 3])
def test_dirichlet_data_on_interior_facets(p, route):
    msh = mesh.create_unit_square(COMM, 4, 3)
    V, x = cr.functionspace(msh, p), ufl.SpatialCoordinate(msh)
    kinked = abs(x[0] - 0.5) * (1 + x[1]) + x[1] ** 2
    wall = mesh.locate_entities(msh, 1, side(0, 0.5))
    bcs = [cr.dirichletbc(kinked, V), cr.dirichletbc(lambda x: x[1] ** 2, V, facets=wall)]
    assert cr.errornorm(kinked, solve(route, V, -2.0, bcs), "DG") < 1e-10


@both_routes
def test_tensor_diffusivity(route):
    msh = square(3)
    V, x = cr.functionspace(msh, 4), ufl.SpatialCoordinate(msh)
    kappa, exact = constant(msh, [[100, 9], [9, 1]]), x[0] ** 3 * x[1] - x[1] ** 4
    f, bcs = -div(kappa * grad(exact)), [cr.dirichletbc(exact, V)]
    assert cr.errornorm(exact, solve(route, V, f, bcs, diffusivity=kappa), "DG") < 1e-9


@pytest.mark.parametrize("style", ["ufl", "callable", "function"])
def test_diffusivity_that_jumps_across_edges(style):
    msh = mesh.create_unit_square(COMM, 4, 3)
    V, x = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    left = ufl.real(x[0]) < 0.5
    exact = ufl.conditional(left, 1, 0.01) * (x[0] - 0.5) * (1 + x[1])
    kappa = ufl.conditional(left, 1, 100)
    if style != "ufl":
        kappa = lambda x: np.where(x[0] < 0.5, 1, 100)  # noqa: E731
    if style == "function":
        values, kappa = kappa, fem.Function(fem.functionspace(msh, ("DG", 0)))
        kappa.interpolate(values)
    uh = cr.PoissonProblem(V, 0, bcs=[cr.dirichletbc(exact, V)], diffusivity=kappa).solve()
    assert cr.errornorm(exact, uh, "H1") < 1e-9


def test_degree_one_elasticity_with_a_penalty():
    msh = square(4)
    V, x = cr.functionspace(msh, 1, shape=(2,)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rotation = ufl.as_vector([-x[1], x[0]])
    bcs = [cr.dirichletbc(rotation, V, facets=side(0, 0))]
    form = inner(ufl.sym(grad(u)), grad(v)) * dx + cr.stabilization(V, u, v, bcs, eta=1.0)
    assert cr.errornorm(rotation, cr.LinearProblem(*ufl.system(form), bcs=bcs).solve()) < 1e-11


def test_form_without_a_right_hand_side():
    V = cr.functionspace(square(2), 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = cr.LinearProblem(
        *ufl.system(inner(grad(u), grad(v)) * dx), bcs=[cr.dirichletbc(2, V)]
    )
    assert integral(problem.solve() * dx) == pytest.approx(2)


def test_norms_of_a_known_function():
    msh = mesh.create_unit_square(COMM, 2, 2)
    uh = fem.Function(fem.functionspace(msh, ("DG", 1)))
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.6)
    uh.interpolate(lambda x: 1 + 0 * x[0], left)
    assert cr.errornorm(0, uh) == pytest.approx(0.5**0.5)
    assert cr.errornorm(lambda x: 3 * x[0], uh, "H1") == pytest.approx(3)
    # The jump is 1 on each of the six edges around the left half.
    assert cr.errornorm(0, uh, "DG") == pytest.approx(6**0.5)
