"""The engine against DOLFINx's own assembly with a direct solver."""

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
    largest,
    poisson_form,
    random_degrees,
    real_only,
    side,
    square,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import avg, div, dot, dS, dx, grad, inner, jump

import dolfinx_cr as cr
from dolfinx_cr.engine import form_kernels

SPACES = {
    "even": lambda: cr.functionspace(square(6), 2),
    "odd vector": lambda: cr.functionspace(square(4), 3, shape=(2,)),
    "nodal": lambda: cr.functionspace(square(4), 4, basis="nodal"),
    "curved moment vector": lambda: cr.functionspace(curved(4), 2, basis="moment", shape=(2,)),
    "variable": lambda: cr.functionspace(msh := square(5), random_degrees(msh, 1, 5)),
}


def assert_equals_full_assembly(problem, form, bcs, is_stiff=False):
    ours = problem.solve()
    options = {"petsc_options_prefix": "truth_", "petsc_options": LU | {"mat_mumps_icntl_14": 500}}
    options["form_compiler_options"] = {"table_rtol": 1e-13, "table_atol": 1e-12}
    bcs = cr.constraints(ours.function_space, bcs)
    theirs = dolfinx.fem.petsc.LinearProblem(*ufl.system(form), bcs=bcs, **options).solve()
    if is_stiff:
        # The factorization's own round-off reaches the limit below, so its residual corrects it.
        residual = ufl.replace(form, {form.arguments()[1]: theirs})
        error = dolfinx.fem.petsc.LinearProblem(ufl.lhs(form), residual, bcs=bcs, **options).solve()
        theirs.x.array[:] -= error.x.array
    assert largest(ours.x.array - theirs.x.array) <= 1e-9 * largest(theirs.x.array) > 0


def with_many_terms(V):
    """Return a form whose terms have weights, its conditions, and those weights."""
    msh, shape = V.mesh, V.ufl_element().reference_value_shape
    u, v, weights = ufl.TrialFunction(V), ufl.TestFunction(V), constant(msh, np.zeros(8))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    material = fem.Function(fem.functionspace(msh, ("DG", 0)))
    material.interpolate(lambda x: 1 + 9 * (x[0] + x[1] > 1))
    kappa = ufl.as_matrix([[2 + weights[0] * x[1], weights[1]], [weights[1], 2]]) * material
    wind = weights[2] * ufl.as_vector([8, 5 * x[0]])

    def flux(w):
        return dot(grad(w), kappa) + (
            weights[3] * div(w) * ufl.Identity(2) if shape else 0 * grad(w)
        )

    cells = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[1] < 0.6), 3)
    right = mesh.meshtags(msh, 1, boundary(msh, lambda x: x[0] > 0.85), 1)
    data = ufl.as_vector([x[1], 1]) if shape else 1 + x[1] ** 2
    bcs = [cr.dirichletbc(data, V, facets=lambda x: x[0] < 0.15)]
    if shape:
        bcs.append(cr.dirichletbc(0.5, V.sub(1), facets=lambda x: x[1] > 0.85))
    form = (inner(flux(u), grad(v)) + inner(dot(grad(u), wind), v) - inner(data, v)) * dx
    form += (weights[4] - 30 * weights[5]) * inner(u, v) * dx(3, subdomain_data=cells)
    form += (
        weights[6]
        * inner((1 + 1j * IS_COMPLEX) * u - data if IS_COMPLEX else u - data, v)
        * ufl.ds(1, subdomain_data=right)
    )
    speed = dot(wind, n)("+")
    form += (abs(speed) / 2 * inner(jump(u), jump(v)) - speed * inner(jump(u), avg(v))) * dS
    form -= weights[7] * inner(avg(data), avg(v)) * dS
    return cr.stabilized(form, bcs), bcs, weights


@pytest.mark.parametrize("space", SPACES)
def test_random_combinations_of_terms(space):
    form, bcs, weights = with_many_terms(SPACES[space]())
    problems = [
        cr.LinearProblem(*ufl.system(form), bcs=bcs, preconditioner=p) for p in (None, "low_order")
    ]
    ways = set()

    @settings(max_examples=8)
    @given(st.lists(st.sampled_from([0, 0.3, 1]), min_size=8, max_size=8))
    def check(values):
        weights.value = values
        for problem in problems:
            assert_equals_full_assembly(problem, form, bcs)
            assert problem.is_condensed
            ways.add(problem.solver.getType())

    check()
    assert ways >= {"preonly", "cg", "gmres"}


def test_kernels_of_several_degrees(monkeypatch):
    monkeypatch.setattr(form_kernels, "WORTH_COMPILING", 1e4)
    msh = square(6)
    V = cr.functionspace(msh, np.where(random_degrees(msh, 0, 15) == 0, 5, 2))
    assert set(form_kernels.kernel_degrees(cr.spaces.layout.Layout(V))[2:]) == {2, 5}
    form, bcs, weights = with_many_terms(V)
    weights.value = [1, 0.3, 0, 0, 1, 0, 1, 1]
    assert_equals_full_assembly(cr.LinearProblem(*ufl.system(form), bcs=bcs), form, bcs)


def unusual_terms(V, name):
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    return {
        "gradient jumps": 0.01 * inner(jump(grad(u), n), jump(grad(v), n)) * dS,
        "mean slopes": 0.01 * inner(dot(avg(grad(u)), n("+")), dot(avg(grad(v)), n("+"))) * dS,
        "line sink": 1e-6 * inner(avg(u), avg(v)) * dS,
        "second derivatives": 0.001 * inner(div(grad(u)), div(grad(v))) * dx,
    }[name]


@pytest.mark.parametrize(
    "name", ["gradient jumps", "mean slopes", "line sink", "second derivatives"]
)
def test_terms_without_a_jump_are_assembled_in_full(name):
    crossed = mesh.DiagonalType.crossed
    V = cr.functionspace(mesh.create_unit_square(square(1).comm, 3, 3, diagonal=crossed), 2)
    bcs = [cr.dirichletbc(lambda x: np.sin(3 * x[0]), V)]
    form = poisson_form(V, 1.0, bcs) + unusual_terms(V, name)
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    assert_equals_full_assembly(problem, form, bcs)
    assert problem.is_condensed == (name == "second derivatives")
    assert problem.is_condensed or "full matrix: a term on interior edges" in str(problem.strategy)


def test_interior_that_cannot_be_eliminated():
    V = cr.functionspace(square(3), 3)
    u, v, bcs = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        [cr.dirichletbc(1.0, V, facets=side(0, 0))],
    )
    speed = ufl.FacetNormal(V.mesh)("+")[0]
    form = (inner(u.dx(0), v) + 1e-9 * inner(u, v) - inner(1, v)) * dx
    form += (abs(speed) / 2 * inner(jump(u), jump(v)) - speed * inner(jump(u), avg(v))) * dS
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    assert_equals_full_assembly(problem, form, bcs)
    assert "stably" in problem.strategy.reason


@pytest.mark.parametrize("basis", ["modal", "nodal"])
def test_condition_of_dolfinx_on_one_unknown(basis):
    V = cr.functionspace(square(3), 3, basis=basis)
    values = fem.Function(V)
    values.interpolate(lambda x: 2 + x[0])
    first = V.dofmap.index_map.local_to_global(V.dofmap.list[:, 0])
    chosen = V.mesh.comm.bcast(first[0])
    dofs = V.dofmap.index_map.global_to_local(np.array([chosen]))
    bcs = [fem.dirichletbc(values, dofs[dofs >= 0])]
    form = poisson_form(V, ufl.SpatialCoordinate(V.mesh)[0], [])
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    assert_equals_full_assembly(problem, form, bcs)
    assert problem.is_condensed == (basis == "modal")


def test_mixed_forms_lose_their_zeros():
    msh = square(4)
    parts = [cr.element(p, basis="modal") for p in (4, 2)]  # This basis has the most zeros.
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, s), (v, q), bcs = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        [cr.dirichletbc(1.0, W.sub(0))],
    )
    form = (
        inner(grad(u), grad(v))
        + 1e-20 * inner(grad(s), grad(q))
        + 1e-20 * inner(s - u, q)
        + inner(s, v)
    ) * dx
    form = cr.stabilized(form, bcs)
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs, petsc_options=LU)
    assert_equals_full_assembly(problem, form, bcs)
    factored = problem.solver.getOperators()[1]
    entries = np.abs(problem.A.getValuesCSR()[2])
    assert factored.getInfo()["nz_used"] < 0.5 * problem.A.getInfo()["nz_used"]
    assert len(factored.getValuesCSR()[2]) < np.count_nonzero(entries)


@real_only
@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("elastic", "iterates on the condensed matrix"),
        ("incompressible", "factors the condensed matrix: the iteration stalled"),
        ("waves", "factors the condensed matrix: it is not positive definite"),
        ("windy", "factors the condensed matrix"),
    ],
)
def test_choice_between_iterating_and_factoring(case, words):
    V = cr.functionspace(square(14), 3, shape=(2,))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    values = {"incompressible": (1e5, 0, 0), "waves": (1, 900, 0), "windy": (1, 0, 3e3)}
    lam, square_k, wind = constant(V.mesh, values.get(case, (1, 0, 0)))
    form = 2 * inner(ufl.sym(grad(u)), grad(v)) + lam * div(u) * div(v) - v[1]
    form = cr.stabilized((form + inner(wind * u.dx(0) - square_k * u, v)) * dx, bcs)
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    assert_equals_full_assembly(problem, form, bcs, is_stiff=case == "incompressible")
    assert str(problem.strategy).startswith(words)
    assert problem.solver.getIterationNumber() < 40


@real_only
def test_multigrid_for_a_bent_beam():
    counts = []
    for n in (6, 24):
        msh = mesh.create_rectangle(square(1).comm, [(0, 0), (4, 1)], (4 * n, n))
        V = cr.functionspace(msh, 3, shape=(2,))
        u, v, bcs = (
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
            [cr.dirichletbc(0, V, facets=side(0, 0))],
        )
        form = (2 * inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v) - v[1]) * dx
        problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
        assert_equals_full_assembly(problem, form, bcs, is_stiff=True)
        assert problem.strategy.is_iterative
        counts.append(problem.solver.getIterationNumber())
    assert counts[1] < 1.5 * counts[0]


@real_only
def test_stiff_solid_above_its_lowest_frequencies():
    V = cr.functionspace(square(12), 3, shape=(2,))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    load = ufl.SpatialCoordinate(V.mesh)[0] * v[1]
    form = (inner(grad(u), grad(v)) + 1e4 * div(u) * div(v) - 300 * inner(u, v) - load) * dx
    problem = cr.LinearProblem(*ufl.system(form), bcs=bcs)
    assert_equals_full_assembly(problem, form, bcs)
    assert problem.strategy.reason == "it is not positive definite"


@pytest.mark.parametrize("is_rough_term_higher", [False, True])
def test_smaller_rules_for_constant_data_change_no_solution(is_rough_term_higher):
    msh = square(3)
    V, x = cr.functionspace(msh, 3, basis="modal"), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    half = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.6)
    tagged = dx(1, subdomain_data=mesh.meshtags(msh, 2, half, 1))
    # No rule is exact for this coefficient, so any change of its rule would show.
    rough = ufl.conditional(ufl.lt(ufl.real(x[1]), 0.41), 1, 50)
    # The large reaction keeps the round-off in the constant far below the tolerance.
    a = 100 * inner(u, v) * dx + inner(grad(u), grad(v)) * tagged
    a += rough * (x[0] * inner(u, v) if is_rough_term_higher else inner(grad(u), grad(v))) * dx
    a += inner(ufl.sym(constant(msh, ((1, 1), (0, 2)))) * grad(u), grad(v)) * dx
    problem = cr.LinearProblem(a, inner(100 * x[0], v) * dx)
    full = cr.LinearProblem(a, inner(100 * x[0], v) * dx, petsc_options=LU)
    assert cr.errornorm(full.solve(), problem.solve()) < 1e-12
    assert problem.is_condensed
