import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from helpers import (
    IS_COMPLEX,
    constant,
    curved,
    integral,
    lagrange_condition,
    largest,
    layered,
    random_degrees,
    rate,
    side,
    smooth,
    square,
    two_squares,
)

import dolfinx_cr as cr


def moments(residual, msh, degree=1):
    test = ufl.TestFunction(fem.functionspace(msh, ("DG", degree)))
    vector = fem.assemble_vector(fem.form(ufl.inner(residual, test) * ufl.dx(degree=16)))
    vector.scatter_reverse(la.InsertMode.add)
    return largest(vector.array[: vector.index_map.size_local])


@pytest.mark.parametrize("case", ["odd", "even", "variable", "standard", "curved", "varying"])
def test_flux_balances_every_cell_and_has_the_neumann_data(case):
    msh = curved(3) if case == "curved" else square(3)
    degree = {"odd": 3, "variable": random_degrees(msh, 2, 3)}.get(case, 2)
    V = (cr.standard_functionspace if case == "standard" else cr.functionspace)(msh, degree)
    x, n, (exact, _) = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), smooth(msh)
    kappa, c = constant(msh, [[2, 0.5], [0.5, 1]]), constant(msh, 3)
    if case == "varying":
        kappa, c = (1 + x[0] * x[1]) * kappa, x[0] * c
    flux = -kappa * ufl.grad(exact)
    f, left = ufl.div(flux) + c * exact, lambda x: x[0] < 0.5
    msh.topology.create_connectivity(1, 2)
    walls = mesh.locate_entities_boundary(msh, 1, left)
    rest = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > 0.5)
    others = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), np.r_[walls, rest])
    problem = cr.PoissonProblem(
        V,
        f,
        bcs=[cr.dirichletbc(exact, V, facets=np.r_[walls, others])],
        neumann=[(-ufl.dot(flux, n), rest)],
        diffusivity=kappa,
        reaction=c,
    )
    sigma = cr.conservative_flux(problem, uh := problem.solve())
    assert sigma.ufl_element().sobolev_space == ufl.HDiv
    assert moments(ufl.div(sigma) + c * cr.field(uh) - f, msh) < 1e-12
    ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, rest, 1), degree=16)
    assert abs(integral(ufl.dot(sigma - flux, n) * ds(1))) < 1e-12
    error = flux + kappa * ufl.grad(cr.field(uh))
    assert cr.errornorm(flux, sigma) ** 2 < 1.5 * integral(
        ufl.inner(error, error) * ufl.dx(degree=8)
    )


def test_flux_of_a_vector_field_with_a_floating_piece():
    msh = two_squares(3)
    V, x = cr.functionspace(msh, 3, shape=(2,)), ufl.SpatialCoordinate(msh)
    exact = ufl.cos(np.pi * x[0]) * ufl.as_vector([1, 2j if IS_COMPLEX else 2])
    bcs = [cr.dirichletbc(1, V.sub(0), facets=side(0, 0))]
    problem = cr.PoissonProblem(V, np.pi**2 * exact, bcs=bcs)
    sigma = cr.conservative_flux(problem, problem.solve())
    for i, part in enumerate(ufl.split(sigma)):
        assert moments(ufl.div(part) - np.pi**2 * exact[i], msh) < 1e-12
        assert cr.errornorm(-ufl.grad(exact[i]), sigma.sub(i).collapse()) < 1e-2


def test_flux_through_layers_of_extreme_contrast_and_from_an_inner_wall():
    V = cr.functionspace(msh := layered(4), 2)
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(x[0] < 0.5, 1, 1e-10))
    bcs = [cr.dirichletbc(end, V, facets=side(0, end)) for end in (0, 1)]
    problem = cr.PoissonProblem(V, 0, bcs=bcs, diffusivity=kappa)
    assert cr.errornorm((-2e-10, 0), cr.conservative_flux(problem, problem.solve())) < 1e-16

    middle = mesh.locate_entities(msh, 1, side(0, 0.5))
    problem = cr.PoissonProblem(V, 0, bcs=[*bcs, cr.dirichletbc(2, V, facets=middle)])
    sigma = cr.conservative_flux(problem, uh := problem.solve())
    assert cr.errornorm(lambda x: (np.where(x[0] < 0.5, -4, 2), 0), sigma) < 1e-8
    assert cr.error_bound(problem, uh).total < 1e-8


@pytest.mark.parametrize("p", [1, 2, 5])
def test_flux_and_continuous_function_converge_at_full_order(p):
    errors = []
    for levels in 1, 2:
        V = cr.functionspace(square(2, levels), p)
        exact, f = smooth(V.mesh)
        problem = cr.PoissonProblem(V, f, bcs=(bcs := [cr.dirichletbc(exact, V)]))
        sigma, sh = cr.conservative_flux(problem, uh := problem.solve()), cr.to_lagrange(uh, bcs)
        errors.append([cr.errornorm(-ufl.grad(exact), sigma), cr.errornorm(exact, sh)])
    assert (rate(errors) > np.array([p, p + 1]) - 0.25).all()


def test_continuous_function_takes_the_data_of_each_component():
    msh = curved(3)
    V = cr.functionspace(msh, random_degrees(msh, 2, 4), shape=(2,))
    uh = cr.interpolate((1, 2), V)
    assert cr.errornorm((1, 2), cr.to_lagrange(uh)) < 1e-12

    def data(x):
        return np.sin(5 * x[0] + x[1])

    sh = cr.to_lagrange(uh, [cr.dirichletbc(data, V.sub(1))])
    assert sh.ufl_element().sobolev_space == ufl.H1
    first, second = (sh.sub(i).collapse() for i in (0, 1))
    wanted = fem.Function(second.function_space)
    wanted.x.array[:] = 2
    lagrange_condition(data, second.function_space).set(wanted.x.array)
    wanted.x.scatter_forward()
    assert cr.errornorm(1, first) + cr.errornorm(wanted, second) < 1e-12
    with pytest.raises(ValueError, match="another function space"):
        cr.to_lagrange(uh, [cr.dirichletbc(0, cr.functionspace(msh, 2))])
    with pytest.raises(ValueError, match="function of a CR space"):
        cr.to_lagrange(sh, [cr.dirichletbc(0, V)])
