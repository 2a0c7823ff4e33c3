"""Even degrees are right wherever Lagrange elements are: interfaces, singularities and Newton."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    LU,
    both_routes,
    constant,
    lagrange_condition,
    layered,
    real_only,
    side,
    solve,
    square,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dx, grad, inner

import dolfinx_cr as cr


def interpolated(msh, element, values):
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(values)
    return function


def two_materials(style, msh, middle, size, left, right):
    """Return a coefficient that jumps at x = middle, written in one of many ways."""
    distance = ufl.real(ufl.SpatialCoordinate(msh)[0] - constant(msh, middle))
    if style == "DG0":
        values = np.real([left.value, right.value])
        return interpolated(msh, ("DG", 0), lambda x: values[(x[0] > middle).astype(int)])
    if style in ("P1", "CR", "quotient of functions"):
        element = cr.element(3) if style == "CR" else ("P", 1)
        distance = ufl.real(interpolated(msh, element, lambda x: np.sin((x[0] - middle) / size)))
    if style == "gradient":
        distance = ufl.real(interpolated(msh, ("P", 2), lambda x: (x[0] - middle) ** 2).dx(0))
    if style == "sign":
        return (left + right) / 2 + (right - left) / 2 * ufl.sign(distance)
    if style.startswith("quotient"):
        return (left + right) / 2 + (right - left) / 2 * abs(distance) / distance
    return ufl.conditional(ufl.And(distance <= 0, distance > -9), left, right)


@pytest.mark.parametrize(
    "style", ["x", "sign", "P1", "CR", "gradient", "quotient", "quotient of functions"]
)
@pytest.mark.parametrize("keyword", ["diffusivity", "flux"])
def test_each_cell_uses_its_own_coefficient(style, keyword):
    for origin, size, limit in ((0, 1, 1e-11), (5e6, 0.1, 1e-7)):
        msh, middle = layered(4, origin, size), origin + size / 2
        kappa = two_materials(style, msh, middle, size, constant(msh, 1), constant(msh, 100))

        def exact(x, origin=origin, size=size):
            s, t = (x[:2] - origin) / size
            return t * np.minimum(s, 0.495 + s / 100)

        V = cr.functionspace(msh, 2)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(exact, V)]
        law = {"diffusivity": kappa, "flux": lambda w, kappa=kappa: kappa * grad(w)}[keyword]
        form = kappa * inner(grad(u), grad(v)) * dx(degree=4)
        form += cr.stabilization(V, u, v, bcs, **{keyword: law})
        assert (
            cr.errornorm(exact, cr.LinearProblem(*ufl.system(form), bcs=bcs).solve()) < limit * size
        )


@settings(max_examples=40)
@given(
    degree=st.sampled_from([2, 3, 4]),
    basis=st.sampled_from(["modal", "nodal", "moment"]),
    route=st.sampled_from(["tuned", "ufl"]),
    style=st.sampled_from(["DG0", "x"]),
    shift=st.sampled_from([0, -0.5, 1e3]),
    size=st.sampled_from([1, 1e-15, 1e-3, 1e15]),
    amplitude=st.sampled_from([1, 1e-15, 1e15]),
    unit=st.sampled_from([1, 1e-15, 1e15]),
    contrast=st.sampled_from([1, 100, 1e-12, 1e12]),
    flux_side=st.sampled_from([0, 1]),
    seed=st.integers(0, 99),
)
def test_polynomial_solution_whatever_the_place_units_and_materials(
    degree, basis, route, style, shift, size, amplitude, unit, contrast, flux_side, seed
):
    origin = shift * size
    msh = layered(4, origin, size, seed)
    V, values = cr.functionspace(msh, degree, basis=basis), unit * np.array([1, contrast])
    kappa = two_materials(style, msh, origin + size / 2, size, *(constant(msh, k) for k in values))

    # With s and t from the centre, u = s^p / κ + s t / κ + t has a continuous flux.
    def parts(x):
        s, t = (x[:2] - origin) / size - 0.5
        k = values[(s > 0).astype(int)]
        return s, t, k, values.min() / k

    def exact(x):
        s, t, _, softness = parts(x)
        return amplitude * (softness * (s**degree + s * t) + t)

    def source(x):
        s = parts(x)[0]
        return -amplitude * values.min() * degree * (degree - 1) * s ** (degree - 2) / size**2

    def flux(x):
        s, t = parts(x)[:2]
        return np.sign(s) * amplitude * values.min() * (degree * s ** (degree - 1) + t) / size

    def is_open(x):
        return np.abs((x[0] - origin) / size - flux_side) < 1e-6

    def is_held(x):
        return ~is_open(x) | (np.abs(parts(x)[1]) > 0.499)

    bcs = [cr.dirichletbc(exact, V, facets=is_held)]
    if route == "tuned":
        problem = cr.PoissonProblem(
            V, source, bcs=bcs, neumann=[(flux, is_open)], diffusivity=kappa
        )
    else:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        f, h = (interpolated(msh, ("DG", degree), data) for data in (source, flux))
        h.interpolate(lambda x: flux(x) * is_open(x))
        on_side = ufl.conditional(abs(ufl.FacetNormal(msh)[0]) > 0.5, h, 0)
        form = (kappa * inner(grad(u), grad(v)) - inner(f, v)) * dx - inner(on_side, v) * ufl.ds
        form += cr.stabilization(V, u, v, bcs, diffusivity=kappa)
        problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    points = origin + size * np.random.default_rng(seed).uniform(0, 1, (50, 2))
    assert np.abs(cr.evaluate(problem.solve(), points) - exact(points.T)).max() < 1e-9 * amplitude


def with_lagrange(msh, p, kappa, f, data):
    V = fem.functionspace(msh, ("P", p))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = kappa * inner(grad(u), grad(v)) * dx, inner(f, v) * dx
    bcs = [lagrange_condition(data, V)]
    problem = dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="lagrange_", petsc_options=LU
    )
    return problem.solve()


@real_only
@pytest.mark.parametrize("contrast", [1e-6, 1e2, 1e6])
def test_interface_that_cuts_through_cells(contrast):
    msh = square(8)
    x, inside = ufl.SpatialCoordinate(msh), constant(msh, contrast)
    level = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.1
    kappa, V = ufl.conditional(level < 0, inside, 1), cr.functionspace(msh, 4)

    def data(x):
        return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.1

    f = constant(msh, -4)
    ours = solve("ufl", V, f, [cr.dirichletbc(data, V)], diffusivity=kappa)
    theirs = with_lagrange(msh, 4, kappa, f, data)
    assert cr.errornorm(level / kappa, ours) < 1.5 * cr.errornorm(level / kappa, theirs)


@both_routes
@pytest.mark.parametrize("axis", [0, 0.3])
@pytest.mark.parametrize(("q", "limit"), [(3, 1e-12), (1, 1e-9)])
def test_coefficient_that_is_infinite_on_a_dirichlet_side(q, limit, axis, route):
    msh = layered(4, axis)
    r, z = ufl.SpatialCoordinate(msh) - constant(msh, (axis, axis))
    V, exact = cr.functionspace(msh, 4, bubble_degree=q), r**2 * z**2
    uh = solve(route, V, -2 * r, [cr.dirichletbc(exact, V)], diffusivity=1 / r)
    assert cr.errornorm(exact, uh) < limit


@real_only
@pytest.mark.parametrize("law", [lambda r: r**-0.5, lambda r: 1 - ufl.ln(r)], ids=["root", "ln"])
def test_weaker_singularities_against_lagrange_elements(law):
    msh = square(4)
    (r, z), V = ufl.SpatialCoordinate(msh), cr.functionspace(msh, 2)
    exact = r**2 * ufl.cos(z)
    f = -div(law(r) * grad(exact))
    ours = solve("ufl", V, f, [cr.dirichletbc(exact, V)], diffusivity=law(r))
    theirs = with_lagrange(msh, 2, law(r), f, lambda x: x[0] ** 2 * np.cos(x[1]))
    assert cr.errornorm(exact, ours) < 1.2 * cr.errornorm(exact, theirs)


def walls(x):
    return np.isclose(x[0], 1) | np.isclose(x[1] * (1 - x[1]), 0)


@pytest.mark.parametrize("on_axis", [False, True])
def test_axisymmetric_elasticity(on_axis):
    msh = square(3)
    (r, z), V = ufl.SpatialCoordinate(msh), cr.functionspace(msh, 2, shape=(2,))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_vector([r * z, z**2 - r**2])

    def flux(w):
        return r * (2 * ufl.sym(grad(w)) + (div(w) + w[0] / r) * ufl.Identity(2))

    def hoop(w):
        return ufl.as_vector([3 * w[0] / r + div(w), 0])

    bcs = [cr.dirichletbc(exact, V, facets=walls)]
    bcs += [cr.dirichletbc(0, V.sub(0), facets=side(0, 0))] * on_axis
    form = (inner(flux(u), grad(v)) + inner(hoop(u) + div(flux(exact)) - hoop(exact), v)) * dx
    form += cr.stabilization(V, u, v, bcs, flux=flux)
    assert cr.errornorm(exact, cr.LinearProblem(*ufl.system(form), bcs=bcs).solve()) < 1e-10


def test_nothing_is_evaluated_on_edges_without_a_term():
    msh = square(3)
    (r, z), V = ufl.SpatialCoordinate(msh), cr.functionspace(msh, 2)
    kappa = 1 + 1e-300 * ufl.exp(0.01 / r)  # It overflows on the axis, however closely one looks.
    uh = solve(
        "ufl", V, constant(msh, -2), [cr.dirichletbc(z**2, V, facets=walls)], diffusivity=kappa
    )
    assert cr.errornorm(z**2, uh) < 1e-11


def neo_hookean(w):
    F = ufl.Identity(2) + grad(w)
    return F + (4 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T


@real_only
@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.parametrize(
    ("held", "stretch", "load"),
    [
        (None, 0.01, 0),
        (None, 0.2, 0),
        (lambda x: np.isclose(x[0] * (1 - x[0]), 0), 0.2, 0),
        (side(0, 0), 0, 0.05),
    ],
    ids=["all", "far", "ends", "bent"],
)
def test_newton_takes_at_most_two_steps_more(p, held, stretch, load):
    msh, steps, tips = square(6), [], []

    def data(x):
        return stretch * np.array([x[0], 0.3 * x[1] * (held is None)])

    for V in (fem.functionspace(msh, ("P", p, (2,))), cr.functionspace(msh, p, shape=(2,))):
        u, v = fem.Function(V), ufl.TestFunction(V)
        form = inner(neo_hookean(u), grad(v)) * dx(degree=2 * p) - constant(msh, load) * v[1] * dx
        bcs = [cr.dirichletbc(data, V, facets=held) if steps else lagrange_condition(data, V, held)]
        if steps:
            form += cr.stabilization(V, u, v, bcs, flux=neo_hookean)
        options = LU | {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
        problem = dolfinx.fem.petsc.NonlinearProblem(
            form, u, bcs=bcs, petsc_options_prefix="newton_", petsc_options=options
        )
        tips.append(cr.evaluate(problem.solve(), [(0.9, 0.9)]))
        steps.append(problem.solver.getIterationNumber())
    assert steps[1] <= steps[0] + 2
    assert tips[1] == pytest.approx(tips[0], rel=0.03)
