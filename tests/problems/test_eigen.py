import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, constant, integral, layered, random_degrees, real_only, square
from ufl import dx, grad, inner

import dolfinx_cr as cr

pytest.importorskip("slepc4py")
SQUARE = np.pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13])


def laplacian(V, bcs):
    u, v = cr.field(ufl.TrialFunction(V)), cr.field(ufl.TestFunction(V))
    return inner(grad(u), grad(v)) * dx + cr.stabilization(V, u, v, bcs), inner(u, v) * dx


@pytest.mark.parametrize("kind", ["symmetric mesh", "nodal", "variable", "standard"])
def test_square_with_multiplicities(kind):
    msh = square(6)
    V = {
        "symmetric mesh": lambda: cr.functionspace(
            mesh.create_unit_square(COMM, 4, 4, diagonal=mesh.DiagonalType.crossed), 4
        ),
        "nodal": lambda: cr.functionspace(msh, 4, basis="nodal"),
        "variable": lambda: cr.functionspace(msh, random_degrees(msh, 4, 5)),
        "standard": lambda: cr.standard_functionspace(msh, 4),
    }[kind]()
    bcs = [cr.dirichletbc(0, V)]
    values, functions = cr.EigenProblem(*laplacian(V, bcs), bcs=bcs, count=8).solve()
    assert values == pytest.approx(SQUARE, rel=1e-4)
    assert values.dtype.kind == "f"
    fields = list(map(cr.field, functions))
    products = [integral(inner(fields[1], other) * dx) for other in fields[:4]]
    assert products == pytest.approx([0, 1, 0, 0], abs=1e-8)
    assert cr.errornorm(0, functions[0], "H1") ** 2 == pytest.approx(values[0], rel=1e-4)


@pytest.mark.parametrize("size", [1, 1e-15, 1e15])
def test_target_that_is_an_eigenvalue_in_any_units(size):
    V = cr.functionspace(layered(6, 0, size), 4)
    values = cr.EigenProblem(*laplacian(V, []), count=4).solve()[0]
    assert values * (size / np.pi) ** 2 == pytest.approx([0, 1, 1, 2], abs=1e-7)


def test_values_nearest_an_inner_target():
    V = cr.functionspace(square(6), 4)
    bcs = [cr.dirichletbc(0, V)]
    values = cr.EigenProblem(*laplacian(V, bcs), bcs=bcs, count=3, target=85).solve()[0]
    assert values == pytest.approx(SQUARE[3:6], rel=1e-4)


def test_rigid_motions_of_a_free_solid():
    V = cr.functionspace(square(4), 3, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values = cr.EigenProblem(
        inner(ufl.sym(grad(u)), grad(v)) * dx, inner(u, v) * dx, count=4
    ).solve()[0]
    assert np.abs(values[:3]).max() < 1e-9 < 1 < values[3]


@real_only
@pytest.mark.parametrize("is_blocked", [False, True])
def test_stokes_operator_in_a_closed_box(is_blocked):
    msh = square(6)
    parts = [cr.element(4, shape=(2,)), basix.ufl.element("DG", "triangle", 3)]
    spaces = [fem.functionspace(msh, part) for part in parts]
    W = (
        ufl.MixedFunctionSpace(*spaces)
        if is_blocked
        else fem.functionspace(msh, basix.ufl.mixed_element(parts))
    )
    V, (u, s), (v, q) = (
        spaces[0] if is_blocked else W.sub(0),
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
    )
    bcs = [cr.dirichletbc(0, V)]
    a = inner(grad(u), grad(v)) * dx + cr.stabilization(V, u, v, bcs)
    forms = ufl.lhs(a + cr.pressure_coupling(V, u, s, v, q, bcs)), inner(u, v) * dx
    forms = map(ufl.extract_blocks, forms) if is_blocked else forms
    values = cr.EigenProblem(*forms, bcs=bcs, count=3).solve()[0]
    # These are the buckling loads of the clamped square plate.
    assert values == pytest.approx([52.344691, 92.124394, 92.124394], rel=1e-4)


def test_problem_that_is_not_self_adjoint():
    V = cr.functionspace(square(6), 3, shape=(2,))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    turned = constant(V.mesh, [[0, -3], [3, 0]]) * u
    a = (inner(grad(u), grad(v)) + inner(2 * u.dx(0) + turned, v)) * dx
    values, functions = cr.EigenProblem(a, inner(u, v) * dx, bcs=bcs, count=2).solve()
    assert sorted(values, key=np.imag) == pytest.approx(
        SQUARE[0] + 1 + np.array([-3j, 3j]), rel=1e-5
    )
    first, second = cr.evaluate(functions[0], [(0.4, 0.5)])[0]
    assert -3 * second == pytest.approx(1j * values[0].imag * first)


def test_no_spurious_values_and_bad_input():
    V = cr.functionspace(mesh.create_unit_square(COMM, 2, 2), 1)
    bcs = [cr.dirichletbc(0, V)]
    forms = laplacian(V, bcs)
    values = cr.EigenProblem(*forms, bcs=bcs, count=8).solve()[0]
    assert 15 < values[0] < values[-1] < 200
    with pytest.raises(ValueError, match="only 8 finite"):
        cr.EigenProblem(*forms, bcs=bcs, count=9).solve()
    with pytest.raises(ValueError, match="zero data"):
        cr.EigenProblem(*forms, bcs=[cr.dirichletbc(1, V)]).solve()
    with pytest.raises(ValueError, match="count"):
        cr.EigenProblem(*forms, count=0)
    with pytest.raises(ValueError, match="target"):
        cr.EigenProblem(*forms, target=np.nan)


def test_options_that_choose_the_eigenvalues():
    V = cr.functionspace(square(6), 3)
    bcs = [cr.dirichletbc(0, V)]
    forms = laplacian(V, bcs)
    options = {"eps_target": 100, "eps_target_magnitude": None, "st_type": "sinvert"}
    values = cr.EigenProblem(*forms, bcs=bcs, count=2, petsc_options=options).solve()[0]
    assert values == pytest.approx(SQUARE[4:6], rel=1e-3)
    for options in {"eps_largest_real": None}, {"st_type": "cayley"}:
        with pytest.raises(ValueError, match=f"{next(iter(options))}.*target="):
            cr.EigenProblem(*forms, bcs=bcs, petsc_options=options)


@pytest.mark.parametrize("is_indefinite", [False, True])
def test_buckling_modes_are_real_and_orthogonal(is_indefinite):
    msh = mesh.create_unit_square(COMM, 4, 4, diagonal=mesh.DiagonalType.crossed)
    V, (x, y) = cr.functionspace(msh, 3), ufl.SpatialCoordinate(msh)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    weight = 0.1 - (x - 0.5) ** 2 - (y - 0.5) ** 2 if is_indefinite else -1
    problem = cr.EigenProblem(laplacian(V, bcs)[0], weight * inner(u, v) * dx, bcs=bcs, count=4)
    values, functions = problem.solve()
    assert values.dtype.kind == "f"
    assert is_indefinite or values == pytest.approx(-SQUARE[:4], rel=1e-3)
    products = [[integral(weight * inner(f, g) * dx) for f in functions] for g in functions]
    assert np.abs(products) == pytest.approx(np.eye(4), abs=1e-7)


def test_potential_that_acts_as_a_wall():
    V = cr.functionspace(layered(8), 3)
    bcs, x = [cr.dirichletbc(0, V)], ufl.real(ufl.SpatialCoordinate(V.mesh)[0])
    a, m = laplacian(V, bcs)
    a += ufl.conditional(x > 0.5, 1e20, 0) * inner(*a.arguments()[::-1]) * dx
    values = cr.EigenProblem(a, m, bcs=bcs, count=3).solve()[0]
    assert values == pytest.approx(np.pi**2 * np.array([5, 8, 13]), rel=1e-3)


@real_only
def test_linear_stability_of_a_nonlinear_form():
    V = cr.functionspace(square(6), 4)
    w, v, bcs = fem.Function(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    F = cr.stabilized(ufl.exp(w) * inner(grad(w), grad(v)) * dx, bcs, unknown=w)
    problem = cr.EigenProblem(ufl.derivative(F, w), ufl.TrialFunction(V) * v * dx, bcs=bcs, count=3)
    assert problem.solve()[0] == pytest.approx(SQUARE[:3], rel=1e-5)


@pytest.mark.parametrize("degree", [3, 4])
def test_field_on_a_submesh_with_the_measure_of_its_parent(degree):
    msh = layered(6)
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.5 + 1e-9)
    left, to_parent = mesh.create_submesh(msh, 2, cells)[:2]
    inside = dx(1, domain=msh, subdomain_data=mesh.meshtags(msh, 2, cells, 1))
    V = cr.functionspace(left, degree)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    a = cr.stabilized(inner(grad(u), grad(v)) * inside, bcs)
    problem = cr.EigenProblem(a, inner(u, v) * inside, bcs=bcs, count=2, entity_maps=[to_parent])
    assert problem.solve()[0] == pytest.approx(np.pi**2 * np.array([5, 8]), rel=1e-3)


def test_stiffness_and_mass_with_tags_of_their_own():
    V = cr.functionspace(layered(6), 3)
    u, v, msh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    cells = mesh.locate_entities(msh, 2, lambda x: np.isfinite(x[0]))
    first, second = (dx(k, subdomain_data=mesh.meshtags(msh, 2, cells, k)) for k in (1, 2))
    forms = inner(grad(u), grad(v)) * first, inner(u, v) * second
    values = cr.EigenProblem(*forms, bcs=[cr.dirichletbc(0, V)], count=1).solve()[0]
    assert values == pytest.approx(SQUARE[:1], rel=1e-5)
