"""What iterates on tetrahedra, against DOLFINx's LU and exact solutions."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    constant,
    cube,
    cube_arrays,
    integral,
    largest,
    make_mesh,
    real_only,
    side,
    with_midpoints,
)
from ufl import div, dx, grad, inner, sym

import dolfinx_cr as cr
from dolfinx_cr.engine.solve import costs, plan
from dolfinx_cr.engine.solve.builder import Builder
from dolfinx_cr.problems.operator import FormOperator


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(plan, "SMALL", 0)
    monkeypatch.setitem(plan.WORTH_FACTORING, 3, 0)
    monkeypatch.setattr(plan, "_WORTH_TWO_LEVELS", 0)


def squeezed(n, height):
    points, cells = cube_arrays(n)
    return make_mesh(points * [1, 1, height], cells, cell="tetrahedron")


def with_bent_faces(n):
    """A cube of quadratic cells that are curved near one corner."""
    points, cells = with_midpoints(*cube_arrays(n))
    bump = np.maximum(points.sum(axis=1, keepdims=True) - 2.2, 0) ** 2
    return make_mesh(points + 0.1 * bump * np.sin(3 * points[:, ::-1]), cells, cell="tetrahedron")


def solid(msh):
    V = cr.functionspace(msh, 2, shape=(3,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(sym(grad(u)), grad(v)) + 1.5 * inner(div(u), div(v))) * dx
    return u, v, a, [cr.dirichletbc(0, V, facets=side(0, 0))]


def compared(F, bcs):
    """Solve, check the solution and a transposed one, and return the strategy and the steps."""
    a, L = ufl.system(cr.stabilized(F, bcs))
    plain = dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="lu_", petsc_options=LU
    )
    problem, right = cr.LinearProblem(a, L, bcs=bcs), plain.solve().x.array
    assert largest(problem.solve().x.array - right) < 1e-8 * largest(right)
    outcome = str(problem.strategy), problem.solver.getIterationNumber()
    b, x, y = (problem.x.duplicate() for _ in range(3))
    b.setRandom()
    problem.solver.solveTranspose(b, x)
    plain.solver.solveTranspose(b, y)
    assert (x - y).norm() < 1e-8 * y.norm()
    return outcome


@pytest.mark.core
@pytest.mark.parametrize("measure", ["dr", "dP"])
def test_springs_cost_few_steps(measure):
    msh = cube(3)
    u, v, a, bcs = solid(msh)
    dimension = int(measure == "dr")
    places = mesh.locate_entities(msh, dimension, lambda x: side(0, 1)(x) & side(2, 0)(x))
    line = ufl.Measure(measure, msh, subdomain_data=mesh.meshtags(msh, dimension, places, 1))
    F = a + inner(1, v[2]) * dx
    strategy, steps = compared(F + 1e6 * inner(u, v) * line(1) + inner(2, v[0]) * line(1), bcs)
    assert strategy == "iterates on the condensed matrix: it is symmetric, so CG"
    assert steps < 1.3 * compared(F, bcs)[1]


@pytest.mark.parametrize("height", [1, pytest.param(0.2, marks=real_only)])
def test_helmholtz_equation(height):
    V = cr.functionspace(squeezed(3, height), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) - inner(30 * u + 1, v)) * dx
    assert compared(F, [cr.dirichletbc(1, V, facets=side(0, 0))])[0].startswith("iterates on the c")


@pytest.mark.parametrize("wind", [0, 1])
def test_real_field_that_fixes_the_constant(wind):
    msh = cube(3)
    V, x = cr.functionspace(msh, 2), ufl.SpatialCoordinate(msh)
    R = fem.functionspace(
        msh, basix.ufl.real_element("tetrahedron", (), dtype=msh.geometry.x.dtype)
    )
    (u, s), (v, r) = (map(kind, (V, R)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    exact, n = x[0] ** 2 + x[1] * x[2], ufl.FacetNormal(msh)
    a = (inner(grad(u), grad(v)) + wind * inner(u.dx(1), v)) * dx
    L = inner(wind * x[2] - 2 + 7, v) * dx + inner(ufl.dot(grad(exact), n), v) * ufl.ds
    forms = [[a, inner(s, v) * dx], [inner(u, r) * dx, None]], [L, inner(exact, r) * dx]
    problem = cr.LinearProblem(*forms)
    uh, sh = problem.solve()
    assert problem.strategy[:2] == (True, True)
    assert cr.errornorm(exact, uh) < 1e-9
    assert integral(sh * dx) == pytest.approx(7, rel=1e-9)


@pytest.mark.parametrize("unit", [1, 1e8])
def test_lagrange_field_beside_a_solid(unit):
    msh = cube(3)
    parts = cr.element(2, cell="tetrahedron", shape=(3,)), basix.ufl.element("P", "tetrahedron", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    F = unit * (2 * inner(sym(grad(u)), grad(v)) - inner(s, div(v)))
    F += inner(grad(s), grad(q)) + inner(s + 0.3 * div(u) - 1, q)
    strategy, _ = compared(F * dx, [cr.dirichletbc(0, W.sub(0), facets=side(0, 0))])
    assert strategy.startswith("iterates on the condensed matrix")


@real_only
@pytest.mark.parametrize("kind", ["stretched", "bent", "upwind", "stretched at degree 3"])
def test_terms_on_faces_stay_condensed(kind):
    if kind in ("stretched", "bent"):
        u, v, a, bcs = solid(with_bent_faces(3) if kind == "bent" else squeezed(3, 0.25))
        F = a + v[2] * dx
    else:
        V = (
            cr.functionspace(cube(3), 2)
            if kind == "upwind"
            else cr.functionspace(squeezed(2, 0.2), 3)
        )
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(1, V)]
        F = (inner(grad(u), grad(v)) + (40 * (kind == "upwind") * u.dx(0) - 1) * v) * dx
    strategy, steps = compared(F, bcs)
    assert strategy.endswith("condensed matrix: its cells are coupled by terms on their jumps")
    assert steps < 200


@real_only
@pytest.mark.parametrize("contrast", [1, 300])
def test_time_steps_beside_a_layer_of_thin_cells(contrast, monkeypatch):
    monkeypatch.setattr(costs, "LEAST", (np.inf, 0))
    points, cells = cube_arrays(3)
    points[:, 2] = np.interp(points[:, 2], [0, 1 / 3, 1], [0, 0.06, 0.7])
    V = cr.functionspace(msh := make_mesh(points, cells, cell="tetrahedron"), 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    old, centre = fem.Function(V), constant(msh, 0)
    conductivity = ufl.conditional(x[2] > 0.4, constant(msh, contrast), 1)
    F = conductivity * inner(grad(u), grad(v)) + (50 * (u - old) - ufl.cos(x[1] - centre)) * v
    a, L = ufl.system(cr.stabilized(F * dx, bcs := [cr.dirichletbc(0, V, facets=side(2, 0))]))
    plain = dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="lu_", petsc_options=LU
    )
    problem, steps = cr.LinearProblem(a, L, bcs=bcs), []
    for centre.value in np.linspace(0, 1, 16):
        right = plain.solve().x.array
        assert largest(problem.solve().x.array - right) < 1e-7 * largest(right)
        old.x.array[:] = right
        steps.append(problem.solver.getIterationNumber())
    assert problem.strategy.reason == "its cells are coupled by terms on their jumps"
    assert steps[-1] < steps[0] / 4


@pytest.mark.parametrize("wind", [0, 1e-9])
def test_full_matrix_gets_cholesky_only_if_it_is_symmetric(wind, monkeypatch):
    monkeypatch.setitem(plan.WORTH_FACTORING, 3, np.inf)
    V = cr.functionspace(cube(2), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) + inner(wind * u.dx(0) - 100 * u - 1, v)) * dx
    F += inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    problem = cr.LinearProblem(*ufl.system(F), bcs=(bcs := [cr.dirichletbc(1, V)]))
    problem.solve()
    is_symmetric = not (wind or np.iscomplexobj(problem.u.x.array))
    assert problem._system.solver.ksp.pc.getType() == ("cholesky" if is_symmetric else "lu")
    assert compared(F, bcs)[0].startswith("factors the full matrix")


@real_only
@pytest.mark.parametrize(("cost", "reason"), [(None, "factors are small"), (1e4, "so MINRES")])
def test_rubber_is_factored_where_that_costs_less_than_minres(cost, reason, monkeypatch):
    if cost:
        monkeypatch.setattr(costs, "of_factors", lambda *_: {"factors": costs.Cost(cost, cost)})
    u, v, a, bcs = solid(cube(2))
    assert reason in compared(a + (1e4 * div(u) * div(v) + v[2]) * dx, bcs)[0]


def test_dirichlet_values_that_stay_scale_and_change(monkeypatch):
    V = cr.functionspace(msh := squeezed(2, 0.01), 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a, b = constant(msh, 0), constant(msh, 0)
    exact = a * (1 + x[0]) + b * x[0] * x[1]
    forms = inner(grad(u), grad(v)) * dx, inner(constant(msh, 0), v) * dx
    problem = cr.LinearProblem(*forms, bcs=[cr.dirichletbc(exact, V)], petsc_options=LU)
    products, apply = [], FormOperator.apply
    monkeypatch.setattr(FormOperator, "apply", lambda *given: products.append(1) or apply(*given))
    counts = []
    for a.value, b.value in (1, 0), (1, 0), (-2, 0), (-2, 1e-6), (0, 1), (0, 0), (0, 4):
        products.clear()
        assert cr.errornorm(exact, problem.solve()) < 1e-11
        counts.append(len(products))
    assert counts == [1, 0, 0, 1, 1, 0, 0]


@real_only
def test_modes_of_a_plate_on_which_the_iteration_stalls():
    u, v, a, _ = solid(squeezed(3, 0.01))
    bcs = [cr.dirichletbc(0, u.ufl_function_space(), facets=side(0, 0))]
    problem, plain = (
        cr.EigenProblem(a, inner(u, v) * dx, bcs=bcs, count=4, petsc_options=options)
        for options in ({}, LU)
    )
    assert problem.solve()[0] == pytest.approx(plain.solve()[0], rel=1e-6)
    assert problem.strategy[:2] == (False, False)


@real_only
def test_very_thin_cells_are_corrected_by_lagrange_elements():
    V = cr.functionspace(squeezed(4, 0.002), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (inner(grad(u), grad(v)) - v) * dx
    a, L = ufl.system(cr.stabilized(F, bcs := [cr.dirichletbc(0, V, facets=side(0, 0))]))
    problem = cr.LinearProblem(a, L, bcs=bcs)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    assert cr.errornorm(x - x**2 / 2, problem.solve()) < 1e-7 * 0.002**0.5
    assert problem.strategy[:2] == (True, True)
    assert "Lagrange elements as a coarse space" in problem.strategy.reason
    assert problem.solver.getIterationNumber() < 100


@real_only
@pytest.mark.parametrize("kind", ["diffusion", "Robin", "indefinite", "solid"])
def test_lagrange_elements_as_a_coarse_space(kind, monkeypatch):
    monkeypatch.setitem(plan.WORTH_FACTORING, 3, 1_000)
    built, build = [], Builder.with_lagrange
    monkeypatch.setattr(Builder, "with_lagrange", lambda own: built.append(1) or build(own))
    if kind == "solid":
        u, v, a, bcs = solid(squeezed(4, 0.03))
        bcs.append(cr.dirichletbc(0.01, v.ufl_function_space().sub(2), facets=side(0, 1)))
        F = a + v[0] * dx
    else:
        V = cr.functionspace(squeezed(3, 0.003), 3)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [] if kind == "Robin" else [cr.dirichletbc(lambda x: x[1], V, facets=side(0, 0))]
        F = (inner(grad(u), grad(v)) - (1 + 5 * (kind == "indefinite") * u) * v) * dx
        F += u * v * ufl.ds if kind == "Robin" else 0
    strategy, steps = compared(F, bcs)
    assert built
    # Only those elements show CG that this matrix is indefinite.
    assert strategy.startswith("iterates on the condensed matrix") == (kind != "indefinite")
    assert steps < 120


@real_only
@pytest.mark.parametrize("wind", [0, 40])
def test_product_from_the_factors_of_the_cells(wind):
    V = cr.functionspace(squeezed(2, 0.3), 3)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V, facets=side(0, 0))]
    F = (inner(grad(u), grad(v)) + (wind * u.dx(0) - 1) * v) * dx
    problem = cr.LinearProblem(*ufl.system(F), bcs=bcs)
    problem.solve()
    solver = problem._system.solver
    x = np.random.default_rng(COMM.rank).normal(size=len(fixed := solver.operator.unknowns.fixed))
    x[fixed] = 0
    right = solver.operator.apply(x)
    assert largest((solver.prepare().core.multiply(x) - right)[~fixed]) < 1e-11 * largest(right)


@real_only
@pytest.mark.parametrize("lam", [1.5, 1e3])
def test_large_strain(lam):
    """A cube that is stretched between sliding walls has a uniform strain."""
    V = cr.functionspace(cube(2), 2, shape=(3,))
    uh, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.Identity(3) + grad(uh)
    stress = F + (constant(V.mesh, lam) * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T
    bcs = [cr.dirichletbc(0, V.sub(k), facets=side(k, 0)) for k in range(3)]
    bcs.append(cr.dirichletbc(0.2, V.sub(0), facets=side(0, 1)))
    problem = cr.NonlinearProblem(inner(stress, grad(v)) * dx(degree=4), uh, bcs=bcs)
    width = scipy.optimize.brentq(lambda s: s**2 - 1 + lam * np.log(1.2 * s**2), 0.5, 1, xtol=1e-14)
    assert cr.errornorm(lambda x: x * np.c_[[0.2, width - 1, width - 1]], problem.solve()) < 1e-9
    assert problem.strategy.is_condensed
    assert problem.solver.getIterationNumber() <= 7


@real_only
@pytest.mark.parametrize("written", ["stress", "energy", "diff"])
def test_rubber_bends_in_few_steps(written):
    """With the true Jacobian of each iterate, this takes over 90 steps."""
    V = cr.functionspace(squeezed(2, 0.5), 2, shape=(3,))
    uh, v, bcs = fem.Function(V), ufl.TestFunction(V), [cr.dirichletbc(0, V, facets=side(0, 0))]
    F = ufl.variable(ufl.Identity(3) + grad(uh))
    energy = inner(F, F) / 2 - ufl.ln(ufl.det(F)) + 500 * ufl.ln(ufl.det(F)) ** 2
    stress = F + (1000 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T
    forms = {
        "stress": inner(stress, grad(v)) * dx(degree=4),
        "energy": ufl.derivative(energy * dx(degree=4), uh, v),
        "diff": inner(ufl.diff(energy, F), grad(v)) * dx(degree=4),
    }
    problem = cr.NonlinearProblem(forms[written] - 0.03 * v[2] * dx, uh, bcs=bcs)
    problem.solve()
    assert problem.solver.getIterationNumber() <= 8
    assert problem.force(side(0, 0)) == pytest.approx([0, 0, 0.015], abs=1e-9)
    true = ufl.derivative(cr.stabilized(forms["stress"], bcs, unknown=uh), uh)
    found, right = (fem.assemble_matrix(own).data for own in (problem.J, fem.form(true)))
    assert largest(found - right) < 1e-9 * largest(right)


@real_only
@pytest.mark.parametrize("kind", ["held", "free", "bent", "massless part", "indefinite"])
@pytest.mark.parametrize("factors", [False, True])
def test_lowest_modes_by_blocks_are_those_of_the_inverse(kind, factors, monkeypatch):
    monkeypatch.setattr(costs, "saved_by_mode", lambda steps: np.inf if factors else 0)
    msh = with_bent_faces(2) if kind == "bent" else mesh.create_unit_cube(COMM, 3, 3, 3)
    u, v, a, bcs = solid(msh)
    x = ufl.SpatialCoordinate(msh)
    m = (ufl.conditional(x[0] > 2 / 3, 1, 0) if kind == "massless part" else 1) * inner(u, v) * dx
    a, bcs = a - 12 * m if kind == "indefinite" else a, [] if kind == "free" else bcs
    right = cr.EigenProblem(a, m, bcs=bcs, count=9, petsc_options=LU).solve()[0]
    if kind != "indefinite":
        monkeypatch.setattr(cr.problems.eigen_search.Search, "_by_inverse", None)
    values, modes = (problem := cr.EigenProblem(a, m, bcs=bcs, count=9)).solve()
    assert kind in ("bent", "indefinite") or problem.strategy.is_iterative != factors
    assert values == pytest.approx(right, rel=1e-7, abs=1e-10)
    masses = [[integral(m(one, other)) for one in modes[6:]] for other in modes[6:]]
    assert masses == pytest.approx(np.eye(3), abs=1e-9)


@real_only
def test_modes_of_a_thin_plate_that_lie_below_the_first_shift(monkeypatch):
    monkeypatch.setattr(cr.problems.eigen_search.Search, "_by_inverse", None)
    plate = mesh.create_box(COMM, [[0, 0, 0], [1, 1, 3e-4]], (6, 6, 2))
    V = cr.functionspace(plate, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values = cr.EigenProblem(inner(grad(u), grad(v)) * dx, u * v * dx, count=4).solve()[0]
    assert values / np.pi**2 == pytest.approx([0, 1, 1, 2], abs=2e-3)


@real_only
@pytest.mark.parametrize("reaction", [1e4, 1e8])
def test_modes_whose_eigenvalues_are_close_for_their_size(reaction):
    V = cr.functionspace(msh := cube(2), 3)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    a, m = (inner(grad(u), grad(v)) + (c := constant(msh, 0)) * u * v) * dx, u * v * dx
    (value,), (right,) = cr.EigenProblem(a, m, bcs=bcs, count=1, petsc_options=LU).solve()
    c.value = reaction
    (found,), (mode,) = cr.EigenProblem(a, m, bcs=bcs, count=1).solve()
    assert found - reaction == pytest.approx(value, rel=1e-5)
    assert cr.errornorm(np.sign(integral(m(mode, right))) * right, mode) < 5e-4
