"""Terms that no facet terms can make right are refused, and their harmless relatives are not."""

import basix.ufl
import pytest
import ufl
from dolfinx import fem
from helpers import constant, cube, square
from ufl import avg, div, dot, dS, ds, dx, grad, inner

import dolfinx_cr as cr


def along(w, n):
    return grad(w) - dot(grad(w), n) * n


@pytest.mark.parametrize(("make", "p"), [(square, 2), (square, 3), (cube, 2)])
@pytest.mark.parametrize("kind", ["fracture", "coating", "nonlinear coating"])
def test_diffusion_along_facets(make, p, kind):
    V = cr.functionspace(make(2), p)
    u, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    F = inner(grad(u), grad(v)) * dx
    if kind == "fracture":
        F += inner(avg(along(u, n)), avg(along(v, n))) * dS
    else:
        F += inner((1 if kind == "coating" else 1 + u**2) * along(u, n), along(v, n)) * ds
    with pytest.raises(ValueError, match=r"along the facet.*Use Lagrange"):
        cr.NonlinearProblem(F, u)


def test_nitsche_terms_of_elasticity_are_kept():
    V = cr.functionspace(square(3), 3, shape=(2,))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    x = ufl.SpatialCoordinate(V.mesh)
    exact, strain = x * x[0] * x[1], lambda w: ufl.sym(grad(w))
    F = (inner(strain(u), grad(v)) + inner(div(strain(exact)), v)) * dx
    F += (inner(1e3 * (u - exact) - strain(u) * n, v) - inner(u - exact, strain(v) * n)) * ds
    assert cr.errornorm(exact, cr.LinearProblem(*ufl.system(F)).solve()) < 1e-10


@pytest.mark.parametrize("kind", [cr.StokesProblem, cr.NavierStokesProblem])
def test_flow_at_degree_two(kind):
    V = cr.functionspace(square(2), 2, shape=(2,))
    with pytest.raises(ValueError, match=r"not inf-sup stable.*enriched=True"):
        kind(V, 0, bcs=[cr.dirichletbc(0, V)])


def test_discontinuous_linear_pressure_at_degree_two():
    parts = [cr.element(2, shape=(2,)), basix.ufl.element("DG", "triangle", 1)]
    W = fem.functionspace(square(2), basix.ufl.mixed_element(parts))
    (u, s), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    bcs, compliance = [cr.dirichletbc(x, W.sub(0))], constant(W.mesh, 0)
    F = (inner(grad(u), grad(v)) - inner(s, div(v)) - inner(div(u) + compliance * s, q)) * dx
    with pytest.raises(ValueError, match=r"not inf-sup stable.*enriched=True"):
        cr.stabilized(F, bcs)
    compliance.value = 0.1
    assert cr.errornorm(-20, cr.LinearProblem(*ufl.system(F), bcs=bcs).solve().sub(1)) < 1e-8
