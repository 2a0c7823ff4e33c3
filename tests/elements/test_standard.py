"""The standard even-degree space."""

import numpy as np
import pytest
import ufl
from helpers import both_routes, poisson_form, rate, side, smooth, solve, square, with_hole

import dolfinx_cr as cr


@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.parametrize("dirichlet", ["all", "left", "none"])
@pytest.mark.parametrize("domain", ["square", "hole"])
def test_full_order(p, dirichlet, domain):
    errors = []
    for levels in (1, 2):
        msh = square(3, levels) if domain == "square" else with_hole(levels)
        V, (exact, f) = cr.standard_functionspace(msh, p), smooth(msh)
        facets = side(0, 0) if dirichlet == "left" else None
        bcs = [] if dirichlet == "none" else [cr.dirichletbc(exact, V, facets=facets)]
        u, v = cr.field(ufl.TrialFunction(V)), cr.field(ufl.TestFunction(V))
        form = poisson_form(V, f + exact, bcs) + ufl.inner(u, v) * ufl.dx
        form -= ufl.inner(ufl.dot(ufl.grad(exact), ufl.FacetNormal(msh)), v) * ufl.ds
        uh = cr.LinearProblem(*ufl.system(form), bcs=bcs).solve()
        errors.append([cr.errornorm(exact, cr.to_dg(uh), "DG"), cr.errornorm(exact, uh)])
    assert rate(errors) == pytest.approx([p, p + 1], abs=0.2)


@both_routes
def test_vector_field(route):
    V = cr.standard_functionspace(square(3), 2, shape=(2,))
    x = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([x[0] ** 2, x[0] * x[1] + 1])
    uh = solve(route, V, -ufl.div(ufl.grad(exact)), [cr.dirichletbc(exact, V)])
    assert cr.errornorm(exact, uh, "DG") < 1e-9
    assert cr.errornorm(cr.interpolate(exact, V), cr.to_dg(uh)) < 1e-10


def test_dimension_is_that_of_the_implicit_space():
    # 18 quadratics, less two continuity conditions on each of 21 interior edges.
    assert cr.num_active_dofs(cr.standard_functionspace(square(3), 2)) == 18 * 6 - 2 * 21


def test_solution_is_nonconforming():
    V = cr.standard_functionspace(square(3), 2)
    uh = solve("ufl", V, 1.0, [cr.dirichletbc(lambda x: np.zeros(x.shape[1]), V)])
    assert cr.errornorm(0, uh.sub(1)) > 1e-5


def test_bad_input():
    with pytest.raises(ValueError, match="even"):
        cr.standard_functionspace(square(2), 3)
    V = cr.standard_functionspace(square(2), 2, shape=(2,))
    with pytest.raises(ValueError, match="not a CR space"):
        cr.dirichletbc(0, V.sub(0))
