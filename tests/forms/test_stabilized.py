"""`stabilized` gives every kind of form its full order, and leaves alone what needs nothing."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    IS_COMPLEX,
    LU,
    boundary,
    constant,
    curved,
    integral,
    largest,
    layered,
    make_mesh,
    rate,
    real_only,
    refined,
    side,
    smooth,
    square,
    square_arrays,
)
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump, sym

import dolfinx_cr as cr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DEGREES = pytest.mark.parametrize("degree", [2, 4, "variable"])


def element(msh, degree, shape=()):
    """The element of a degree. The variable one is 2 or 3, in stripes that cut through cells."""
    if degree == "variable":
        cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
        degree = 2 + (np.sin(9 * mesh.compute_midpoints(msh, 2, cells) @ [1, 0.6, 0]) > 0)
    return cr.functionspace(msh, degree, shape=shape).ufl_element()


def space(msh, degree, shape=()):
    return fem.functionspace(msh, element(msh, degree, shape))


def solve(F, bcs, **options):
    return cr.LinearProblem(*ufl.system(cr.stabilized(F, bcs)), bcs=bcs, **options).solve()


def halves(levels):
    """Refinements of a shuffled square whose edges follow the line x = 1/2."""
    points, cells = square_arrays(2)
    points[np.abs(points[:, 0] - 0.5) < 0.25, 0] = 0.5
    assert (np.ptp(np.sign(points[cells, 0] - 0.5), axis=1) < 2).all()
    return make_mesh(*refined(points, cells, levels + 1))


def cell_tags(msh):
    """The tag 1 left of x = 1/2, and 2 right of it."""
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < 2)
    return mesh.meshtags(
        msh, 2, cells, np.int32(1 + (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5))
    )


def waves(msh, count):
    x, y = ufl.SpatialCoordinate(msh)
    return [
        ufl.sin((2 + k / 2) * x + k) * ufl.cos(2 * y - k) + ufl.exp(x - y) for k in range(count)
    ]


def stress(w):
    return 2 * sym(grad(w)) + 3 * div(w) * ufl.Identity(2)


def scalar(msh, degree):
    V, (exact,), (x, y) = space(msh, degree), waves(msh, 1), ufl.SpatialCoordinate(msh)
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    kappa, wind = ufl.as_matrix([[2 + x, y / 2], [0, 1]]), ufl.as_vector([1 + y, -x])

    def flux(w):
        return kappa * grad(w) - wind * w

    F = (inner(flux(u), grad(v)) + inner(u.dx(0) - exact.dx(0) + div(flux(exact)), v)) * dx
    F -= inner(dot(flux(exact), n), v) * ds
    bcs = [cr.dirichletbc(exact, V, facets=lambda x: (x[0] < 0.2) | (x[1] < 0.2))]
    return [cr.errornorm(exact, solve(F, bcs))]


def vector(msh, degree):
    V, exact = space(msh, degree, (2,)), ufl.as_vector(waves(msh, 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(stress(u), sym(grad(v))) * dx
    L = inner(stress(exact) * ufl.FacetNormal(msh), v) * ds - inner(div(stress(exact)), v) * dx
    bcs = [cr.dirichletbc(exact[k], V.sub(k), facets=side(k, 0)) for k in range(2)]
    bcs.append(cr.dirichletbc(exact, V, facets=side(0, 1)))
    a, L = cr.stabilized([a, L], bcs)
    problem = dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="v_", petsc_options=LU
    )
    return [cr.errornorm(exact, problem.solve())]


def symmetric_tensor(msh, degree):
    V = fem.functionspace(msh, basix.ufl.blocked_element(element(msh, degree), (2, 2), True))
    first, second, third = waves(msh, 3)
    exact = ufl.as_matrix([[first, second], [second, third]])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) + inner(div(u), div(v))) * dx
    F += inner(div(grad(exact)) + grad(div(exact)), v) * dx
    return [cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V)]))]


def biot(fields, tests, exact):
    """Displacement, pore pressure and temperature, coupled in the ways that users write."""

    def fluxes(u, s, t):
        return stress(u) - (s + t / 2) * ufl.Identity(2), grad(s) + grad(t) / 3, 2 * grad(t)

    F = inner(div(fields[0] - exact[0]), tests[1]) * dx
    for flux, true, test in zip(fluxes(*fields), fluxes(*exact), tests, strict=True):
        F += (inner(flux, grad(test)) + inner(div(true), test)) * dx
    return F


def coupled(msh, degree, is_blocked):
    *displacement, pressure, temperature = waves(msh, 4)
    exact = ufl.as_vector(displacement), pressure, temperature
    lagrange = basix.ufl.element("P", "triangle", 4 if degree == 4 else 3)
    elements = element(msh, degree, (2,)), element(msh, degree), lagrange
    if is_blocked:
        spaces = [fem.functionspace(msh, part) for part in elements]
        W = ufl.MixedFunctionSpace(*spaces)
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        spaces = [W.sub(k) for k in range(3)]
    data = fem.Function(fem.functionspace(msh, lagrange))
    data.interpolate(fem.Expression(temperature, data.function_space.element.interpolation_points))
    rim = boundary(msh, lambda x: x[0] < 2)
    dofs = fem.locate_dofs_topological((spaces[2], data.function_space), 1, rim)
    bcs = [*map(cr.dirichletbc, exact[:2], spaces), fem.dirichletbc(data, dofs, spaces[2])]
    F = biot(ufl.TrialFunctions(W), ufl.TestFunctions(W), exact)
    if is_blocked:
        a, L = cr.stabilized([ufl.extract_blocks(part) for part in ufl.system(F)], bcs)
        return list(map(cr.errornorm, exact, cr.LinearProblem(a, L, bcs=bcs).solve()))
    return list(map(cr.errornorm, exact, solve(F, bcs).split()))


def mixed(msh, degree):
    return coupled(msh, degree, is_blocked=False)


def blocks(msh, degree):
    return coupled(msh, degree, is_blocked=True)


def with_dg_pressure(msh, degree):
    pressure = basix.ufl.element("DG", "triangle", 3 if degree == 4 else 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([element(msh, degree, (2,)), pressure]))
    (u, s), (v, q), exact = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        ufl.as_vector(waves(msh, 2)),
    )
    F = (inner(2 * sym(grad(u)), grad(v)) - inner(s, div(v)) - inner(div(u) + s / 3, q)) * dx
    F += inner(div(stress(exact)), v) * dx
    return [cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, W.sub(0))]).sub(0))]


def nonlinear(msh, degree):
    V, (exact,) = space(msh, degree), waves(msh, 1)
    u, v, bcs = cr.interpolate(1.0, V), ufl.TestFunction(V), [cr.dirichletbc(exact, V)]

    def flux(w):
        return (1 + w**2 / 4) * ufl.sqrt(1 + dot(grad(w), grad(w)) / 10) * grad(w)

    F = inner(flux(u), grad(v)) + inner(u * u.dx(0) - exact * exact.dx(0) + div(flux(exact)), v)
    cr.NonlinearProblem(cr.stabilized(F * dx(degree=10), bcs, unknown=u), u, bcs=bcs).solve()
    return [cr.errornorm(exact, u)]


def two_materials(msh):
    """A solution with a kink at x = 1/2, for the diffusivities 1 and 1000."""
    x, y = ufl.SpatialCoordinate(msh)
    smooth_part = ufl.sin(3 * (x - 0.5)) * ufl.exp(y)
    parts = [smooth_part / kappa + ufl.cos(2 * y) for kappa in (1, 1000)]
    return parts, ufl.conditional(ufl.real(x) < 0.5, *parts)


def tagged(msh, degree):
    V, (parts, exact) = space(msh, degree), two_materials(msh)
    u, v, measure = ufl.TrialFunction(V), ufl.TestFunction(V), dx(subdomain_data=cell_tags(msh))
    F = sum(
        kappa * (inner(grad(u), grad(v)) + inner(div(grad(part)), v)) * measure(tag)
        for tag, kappa, part in zip((1, 2), (1, 1000), parts, strict=True)
    )
    return [cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V)]))]


def jumping_load(msh, degree):
    """The flux has a part that is data, and that jumps with the coefficient."""
    V, (exact,), x = space(msh, degree), waves(msh, 1), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = ufl.conditional(ufl.real(x[0]) < 0.5, 1, 1e5)
    a, L = (inner(kappa * grad(w), grad(v)) * dx(degree=12) for w in (u, exact))
    bcs = [cr.dirichletbc(exact, V)]
    return [cr.errornorm(exact, cr.LinearProblem(*cr.stabilized([a, L], bcs), bcs=bcs).solve())]


def singular(msh, degree):
    V, (r, z) = space(msh, degree), ufl.SpatialCoordinate(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), r**2 * ufl.cos(2 * z + r**2)
    F = (inner(grad(u) / r, grad(v)) + inner(div(grad(exact) / r), v)) * dx(degree=14)
    return [cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V)]))]


def submeshes(msh, degree):
    """A field on the mesh drives one on its left half, with the parent's measures and data."""
    tags, (first, second) = cell_tags(msh), waves(msh, 2)
    left, to_parent = mesh.create_submesh(msh, 2, tags.find(1))[:2]
    V, Q, measure = space(left, degree), space(msh, degree), dx(msh, subdomain_data=tags)
    W = ufl.MixedFunctionSpace(V, Q)
    (u, t), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    kappa = fem.Function(fem.functionspace(msh, ("P", 1)))
    kappa.interpolate(lambda x: 1 + x[0])
    drift = constant(msh, (1, 2))

    def flux(u, t):
        return kappa * grad(u) + drift * t

    F = (inner(flux(u, t), grad(v)) + inner(div(flux(first, second)), v)) * measure(1)
    F += inner(grad(u - first), grad(q)) / 4 * measure(1)
    F += (inner(grad(t), grad(q)) + inner(div(grad(second)), q)) * measure
    exact = first, second
    bcs = [cr.dirichletbc(exact[0], V), cr.dirichletbc(second, Q)]
    forms = map(ufl.extract_blocks, ufl.system(cr.stabilized(F, bcs)))
    problem = dolfinx.fem.petsc.LinearProblem(
        *forms, bcs=bcs, entity_maps=[to_parent], petsc_options_prefix="s_", petsc_options=LU
    )
    return list(map(cr.errornorm, exact, problem.solve()))


def complex_numbers(msh, degree):
    V, (first, second) = space(msh, degree), waves(msh, 2)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), first + 1j * second
    kappa = 1 + 2j * ufl.SpatialCoordinate(msh)[0]

    def source(w):
        return 1j * w.dx(1) - 3 * w

    F = inner(kappa * grad(u), grad(v)) + inner(source(u - exact) + div(kappa * grad(exact)), v)
    return [cr.errornorm(exact, solve(F * dx, [cr.dirichletbc(exact, V)]))]


def si_units(msh, degree):
    """Ions and their potential in a cell of one micrometre. The coefficients span 26 orders."""
    msh.geometry.x[:] *= 1e-6
    x, y = ufl.SpatialCoordinate(msh) / 1e-6
    exact = 6e20 * (2 + ufl.sin(5 * x) * ufl.cos(3 * y)), 0.02 * ufl.cos(3 * x + 4 * y)
    scales = 6e20, 0.02
    spaces = [space(msh, degree) for _ in exact]
    unknown = [cr.interpolate(value, V) for value, V in zip((1e21, 0.0), spaces, strict=True)]
    diffusivity, permittivity, charge = (constant(msh, value) for value in (1e-9, 7e-10, 1.6e-19))

    def fluxes(c, phi):
        return diffusivity * (grad(c) + c * grad(phi) / 0.026), permittivity * grad(phi)

    tests, bcs = list(map(ufl.TestFunction, spaces)), list(map(cr.dirichletbc, exact, spaces))
    F = [
        (inner(flux, grad(v)) + inner(div(true), v)) * dx
        for flux, true, v in zip(fluxes(*unknown), fluxes(*exact), tests, strict=True)
    ]
    F[1] -= charge * inner(unknown[0] - exact[0], tests[1]) * dx
    cr.NonlinearProblem(cr.stabilized(F, bcs, unknown=unknown), unknown, bcs=bcs).solve()
    return np.divide(list(map(cr.errornorm, exact, unknown)), scales)


KINDS = [scalar, vector, symmetric_tensor, mixed, blocks, with_dg_pressure, tagged, jumping_load]
KINDS += [singular, submeshes, *([complex_numbers] if IS_COMPLEX else [nonlinear, si_units])]


@DEGREES
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_full_order(kind, degree):
    orders = rate([kind(halves(levels), degree) for levels in (1, 2)])
    assert orders.min() > (5 if degree == 4 else 3) - 0.25


def test_full_order_on_curved_cells():
    def error(msh):
        V, (exact, f) = space(msh, 4), smooth(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        F = (inner(grad(u), grad(v)) - inner(f, v)) * dx
        return cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V)]))

    assert rate([error(curved(3, levels)) for levels in (1, 2)]) > 4.8


def matrix(form):
    result = dolfinx.fem.petsc.assemble_matrix(fem.form(ufl.lhs(form)))
    result.assemble()
    return result


def load(form):
    result = fem.assemble_vector(fem.form(form))
    result.scatter_reverse(dolfinx.la.InsertMode.add)
    result.scatter_forward()
    return result.array.copy()


@pytest.mark.core
def test_terms_equal_those_written_by_hand():
    msh = layered(4)
    W = fem.functionspace(
        msh,
        basix.ufl.mixed_element(
            [cr.element(4, shape=(2,)), basix.ufl.element("DG", "triangle", 3)]
        ),
    )
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    bcs = [cr.dirichletbc(ufl.as_vector(waves(msh, 2)), W.sub(0), facets=side(0, 0))]
    viscous = 3 * inner(grad(u), grad(v)) * dx
    by_hand = viscous + cr.stabilization(W.sub(0), u, v, bcs, diffusivity=3)
    by_hand += cr.pressure_coupling(W.sub(0), u, s, v, q, bcs)
    derived = cr.stabilized(viscous - (inner(s, div(v)) + inner(div(u), q)) * dx, bcs)
    assert (matrix(derived) - matrix(by_hand)).norm() < 1e-12 * matrix(by_hand).norm()
    assert largest(load(ufl.rhs(derived)) - load(ufl.rhs(by_hand))) < 1e-11


@pytest.mark.parametrize("kind", ["Lagrange", "odd", "standard", "mass", "quadrilaterals"])
def test_form_that_needs_nothing_comes_back(kind):
    msh = square(2, ghosts=False)
    if kind == "quadrilaterals":
        msh = mesh.create_unit_square(msh.comm, 2, 2, mesh.CellType.quadrilateral)
    V = {
        "odd": lambda: cr.functionspace(msh, 3),
        "standard": lambda: cr.standard_functionspace(msh, 2),
        "mass": lambda: cr.functionspace(msh, 2),
    }.get(kind, lambda: fem.functionspace(msh, ("Lagrange", 2)))()
    u, v = cr.field(ufl.TrialFunction(V)), cr.field(ufl.TestFunction(V))
    F = inner(u, v) * (dx + ds) + (0 if kind == "mass" else inner(grad(u), grad(v)) * dx)
    assert cr.stabilized(F) is F
    assert cr.stabilized([F, None]) == [F, None]


def test_second_call_does_no_harm():
    V = cr.functionspace(square(3), 2)
    u, v, (exact,) = cr.interpolate(waves(V.mesh, 2)[1], V), ufl.TestFunction(V), waves(V.mesh, 1)
    bcs = [cr.dirichletbc(exact, V, facets=side(0, 0))]
    F = inner((1 + u**2) * grad(u), grad(v)) * dx - inner(exact, v) * ds
    F += inner(jump(u) + avg(u), jump(v)) * dS
    once = cr.stabilized(F, bcs, unknown=u)
    by_hand = F + cr.stabilization(V, u, v, bcs)
    for form in (
        cr.stabilized(once, bcs, unknown=u),
        cr.stabilized(once),
        cr.stabilized(by_hand, unknown=u),
    ):
        assert largest(load(form) - load(once)) < 1e-12


@real_only
def test_replace_and_derivative_work_on_the_result():
    msh = square(3)
    V, (exact, other) = cr.functionspace(msh, 2), waves(msh, 2)
    u, w, v = fem.Function(V), cr.interpolate(other, V), ufl.TestFunction(V)
    kappa, direction = (fem.Function(fem.functionspace(msh, ("DG", 0))) for _ in range(2))
    kappa.interpolate(lambda x: 2 + np.sin(9 * x[0]))
    direction.interpolate(lambda x: np.cos(7 * x[1]))
    bcs = [cr.dirichletbc(exact, V)]

    def residual(z):
        return cr.stabilized(kappa * (1 + z**2) * inner(grad(z), grad(v)) * dx, bcs, unknown=z)

    F = ufl.replace(residual(u), {u: w})
    assert largest(load(F) - load(residual(w))) < 1e-11
    jacobians = [matrix(ufl.derivative(form, w)) for form in (F, residual(w))]
    assert (jacobians[0] - jacobians[1]).norm() < 1e-12 * jacobians[1].norm()
    # The derivative by a parameter, which an adjoint needs, is exact.
    step = 1e-6
    slope, before = load(ufl.derivative(F, kappa, direction)), load(F)
    kappa.x.array[:] += step * direction.x.array
    assert largest((load(F) - before) / step - slope) < 1e-5 * largest(slope)


@real_only
@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.parametrize("is_named", [True, False], ids=["unknown given", "unknown left out"])
def test_newton_takes_no_more_steps_than_with_terms_by_hand(p, is_named):
    V, steps, tips = cr.functionspace(square(6), p, shape=(2,)), [], []
    bcs = [cr.dirichletbc(lambda x: (0.2 * x[0], 0), V, facets=lambda x: x[0] * (1 - x[0]) == 0)]

    def energy(w):
        F = ufl.variable(ufl.Identity(2) + grad(w))
        return F, inner(F, F) / 2 - ufl.ln(ufl.det(F)) + 2 * ufl.ln(ufl.det(F)) ** 2

    for is_derived in False, True:
        u, v = fem.Function(V), ufl.TestFunction(V)
        F = ufl.derivative((energy(u)[1] - 0.1 * u[1]) * dx(degree=2 * p), u, v)
        if is_derived:
            F = cr.stabilized(F, bcs, unknown=u if is_named else None)
        else:
            F += cr.stabilization(V, u, v, bcs, flux=lambda w: ufl.diff(*energy(w)[::-1]))
        problem = cr.NonlinearProblem(F, u, bcs=bcs)
        tips.append(cr.evaluate(problem.solve(), [(0.5, 0.9)]))
        steps.append(problem.solver.getIterationNumber())
        assert problem.strategy.is_condensed
    assert steps[1] <= steps[0]
    assert tips[1] == pytest.approx(tips[0], rel=1e-8)


def test_drift_along_a_given_cr_function_condenses():
    V = cr.functionspace(square(4), 2)
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    potential, exact = cr.interpolate(x * y, V), 1 + x**2
    F = inner(grad(u) + u * grad(potential), grad(v)) + inner(
        dot(grad(potential), grad(u - exact)), v
    )
    F += inner(div(grad(exact) + exact * grad(x * y)), v)
    bcs = [cr.dirichletbc(exact, V)]
    problem = cr.LinearProblem(*ufl.system(cr.stabilized(F * dx, bcs)), bcs=bcs)
    assert cr.errornorm(exact, problem.solve()) < 1e-11
    assert problem.is_condensed


def test_bilinear_form_alone_brings_its_data_to_the_problem():
    V = cr.functionspace(square(3), 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, bcs = inner(grad(u), grad(v)) * dx, [cr.dirichletbc(x[0] ** 2 + x[1], V)]
    uh = cr.LinearProblem(cr.stabilized(a, bcs), inner(-2, v) * dx, bcs=bcs).solve()
    assert cr.errornorm(x[0] ** 2 + x[1], uh) < 1e-12
    with pytest.raises(ValueError, match=r"stabilized\(\[a, L\]"):
        fem.form(cr.stabilized(a, bcs))
    uh = cr.LinearProblem(ufl.lhs(cr.stabilized(a, bcs)), inner(-2, v) * dx, bcs=bcs).solve()
    assert cr.errornorm(x[0] ** 2 + x[1], uh) < 1e-12
    # With zero data the form stays bilinear, as SLEPc's users need it.
    assert fem.form(cr.stabilized(a, [cr.dirichletbc(0.0, V)])).rank == 2


@pytest.mark.parametrize("own", ["upwind flux", "upwind correction", "interior penalty"])
def test_users_own_dg_terms_do_not_count_twice(own):
    msh = square(4)
    V, (x, y), n = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 1 + x**2 - x * y
    wind, eps = constant(msh, (1, 0.5)), 0.01
    speed = dot(wind, n("+"))
    F = (eps * inner(grad(u), grad(v)) + inner(eps * div(grad(exact)), v)) * dx
    F += inner(abs(speed) / 2 * jump(u), jump(v)) * dS - inner(dot(wind, grad(exact)), v) * dx
    if own == "upwind flux":
        F += inner(speed * avg(u), jump(v)) * dS - inner(wind * u, grad(v)) * dx
    else:
        F += inner(dot(wind, grad(u)), v) * dx - inner(speed * jump(u), avg(v)) * dS
    if own == "interior penalty":
        F -= eps * (inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))) * dS
    assert cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V)])) < 1e-11


def test_line_source_on_one_side_and_a_wall_inside():
    msh = layered(4)
    V, (x, y) = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), abs(x - 0.5) * (1 + y) + y**2
    middle = mesh.locate_entities(msh, 1, side(0, 0.5))
    line = dS(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, middle, 1))
    F = (inner(grad(u), grad(v)) + inner(2, v)) * dx + inner(2 * (1 + y), v)("+") * line
    bcs = [cr.dirichletbc(exact, V)]
    assert cr.errornorm(exact, solve(F, bcs)) < 1e-11
    assert cr.errornorm(exact, solve(F, [*bcs, cr.dirichletbc(y**2, V, facets=middle)])) < 1e-11


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize("is_derived", [True, False])
def test_load_at_vertices_is_the_mean_over_their_cells(p, is_derived):
    msh = square(4)
    V, x = cr.functionspace(msh, p), ufl.SpatialCoordinate(msh)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
    wells = mesh.locate_entities(msh, 0, lambda x: (abs(x[:2] - 0.5) < 0.35).all(axis=0))
    dP = ufl.Measure("dP", msh, subdomain_data=mesh.meshtags(msh, 0, wells, 1))
    F = inner(grad(u), grad(v)) * dx - inner(x[0], v) * dP(1)
    if is_derived:
        F = cr.stabilized(cr.stabilized(F, bcs), bcs)
        problem = dolfinx.fem.petsc.LinearProblem(
            *ufl.system(F), bcs=bcs, petsc_options_prefix="w_", petsc_options=LU
        )
    else:
        problem = cr.LinearProblem(*ufl.system(F + cr.stabilization(V, u, v, bcs)), bcs=bcs)
    # By symmetry, ∫ u equals the load applied to the solution z of -Δz = 1, cell by cell.
    z = solve((inner(grad(u), grad(v)) - inner(1, v)) * dx, bcs)
    points, cells = square_arrays(4)
    expected = 0
    for vertex in np.flatnonzero((abs(points - 0.5) < 0.35).all(axis=1)):
        centres = points[cells[(cells == vertex).any(axis=1)]].mean(axis=1)
        near = points[vertex] + 1e-7 * (centres - points[vertex])
        expected += points[vertex, 0] * cr.evaluate(z, near).real.mean()
    assert integral(problem.solve() * dx) == pytest.approx(expected, rel=1e-6)


def test_elasticity_at_degree_one_gets_its_penalty_and_does_not_lock():
    def error(levels, lam):
        msh = square(3, levels)
        V, (x, y) = cr.functionspace(msh, 1, shape=(2,)), ufl.SpatialCoordinate(msh)
        u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.curl(ufl.sin(2 * x + y))
        F = (inner(2 * sym(grad(u)), grad(v)) + constant(msh, lam) * inner(div(u), div(v))) * dx
        F += inner(div(2 * sym(grad(exact))), v) * dx
        F -= inner(2 * sym(grad(exact)) * ufl.FacetNormal(msh), v) * ds
        return cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V, facets=side(0, 0))]))

    assert rate([error(2, 1), error(3, 1)]) > 1.8
    assert error(3, 1e6) < 1.5 * error(3, 1)


def test_what_cannot_be_derived_is_refused_with_the_remedy():
    msh = square(2)
    V = cr.functionspace(msh, 2, shape=(2,))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    with pytest.raises(ValueError, match="two of second order"):
        cr.stabilized(inner(div(grad(u)), div(grad(v))) * dx)
    with pytest.raises(ValueError, match="add it afterwards"):
        cr.stabilized(inner(grad(w), grad(v)) * dx + inner(div(grad(w)), v.dx(0)) * dx, unknown=w)
    rule = basix.ufl.quadrature_element("triangle", (2, 2), degree=2)
    stored = inner(fem.Function(fem.functionspace(msh, rule)), grad(v)) * dx(degree=2)
    for form in stored, stored + inner(stress(u), grad(v)) * dx:
        with pytest.raises(ValueError, match=r"quadrature points.*flux=elastic_stress"):
            cr.stabilized(form)
    with pytest.raises(TypeError, match=r"ufl\.derivative"):
        cr.stabilized(inner(w, w) * dx)
    with pytest.raises(TypeError, match="unknown must be a Function"):
        cr.stabilized(inner(grad(u), grad(v)) * dx, unknown=u)
    with pytest.raises(ValueError, match="does not depend on unknown"):
        cr.stabilized(inner(grad(w), grad(v)) * dx, unknown=fem.Function(V))
    with pytest.raises(TypeError, match=r"flux=stress, and not"):
        cr.stabilization(V, w, v, flux=stress(w))


def test_coefficients_that_exist_only_in_their_own_cells():
    msh = layered(4)
    V, (x, y), tags = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh), cell_tags(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 1 + x**2 + x * y
    is_left = fem.Function(fem.functionspace(msh, ("DG", 0)))
    is_left.interpolate(lambda x: x[0] < 0.5)
    left, to_parent = mesh.create_submesh(msh, 2, tags.find(1))[:2]
    extra = fem.Function(fem.functionspace(left, ("P", 1)))
    extra.x.array[:] = 3
    energy, measure = inner(grad(u - exact), grad(v)), dx(domain=msh, subdomain_data=tags)
    F = energy / is_left * measure(1) + energy / (1 - is_left) * measure(2)
    F += energy * measure((1, 2)) + extra * energy * dx(left)
    assert (
        cr.errornorm(exact, solve(F, [cr.dirichletbc(exact, V)], entity_maps=[to_parent])) < 1e-11
    )


def test_two_sides_of_an_equation_on_a_submesh_with_the_parents_tags():
    msh = layered(4)
    tags, (x, y) = cell_tags(msh), ufl.SpatialCoordinate(msh)
    left, to_parent = mesh.create_submesh(msh, 2, tags.find(1))[:2]
    V, exact = cr.functionspace(left, 2), 1 + x**2 + x * y
    u, v, inside = ufl.TrialFunction(V), ufl.TestFunction(V), dx(1, domain=msh, subdomain_data=tags)
    outside = ds(0, domain=msh, subdomain_data=mesh.meshtags(msh, 1, boundary(msh, side(0, 0)), 0))
    bcs = [cr.dirichletbc(exact, V, facets=lambda x: (x[0] > 0.49) | (x[1] * (1 - x[1]) == 0))]
    forms = [inner(grad(u), grad(v)) * inside, -inner(2, v) * inside - inner(y, v) * outside]
    problem = cr.LinearProblem(*cr.stabilized(forms, bcs), bcs=bcs, entity_maps=[to_parent])
    assert cr.errornorm(exact, problem.solve()) < 1e-11
    assert problem.force(None) == pytest.approx(-1)
