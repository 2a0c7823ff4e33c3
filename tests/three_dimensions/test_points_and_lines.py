"""Springs and masses on vertices and edges."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, constant, integral, lagrange_condition, real_only, side, square
from ufl import div, dx, grad, inner, sym

import dolfinx_cr as cr


def beam(is_cr=True, is_held=True):
    msh = mesh.create_box(COMM, [(0, 0, 0), (1, 0.2, 0.2)], (10, 2, 2))
    if is_cr:
        V = cr.functionspace(msh, 2, shape=(3,))
        bc = cr.dirichletbc(0.0, V, facets=side(0, 0))
    else:
        V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
        bc = lagrange_condition(np.zeros_like, V, side(0, 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return (
        msh,
        u,
        v,
        (2 * inner(sym(grad(u)), grad(v)) + inner(div(u), div(v))) * dx,
        [bc] * is_held,
    )


def at(msh, kind, marker):
    dimension = int(kind == "dr")
    tags = mesh.meshtags(msh, dimension, mesh.locate_entities(msh, dimension, marker), 1)
    return ufl.Measure(kind, msh, subdomain_data=tags)(1)


def end_of_axis(x):
    return np.isclose(x.T, (1, 0.1, 0.1)).all(axis=1)


@pytest.mark.parametrize("kind", ["dP", "dr"])
@pytest.mark.parametrize("goal", [0, 1])
def test_stiff_spring_tends_to_a_support_or_is_refused(kind, goal):
    msh, u, v, a, bcs = beam()
    k, g = constant(msh, 1), constant(msh, goal)
    place = at(msh, kind, lambda x: side(0, 1)(x) & side(2, 0.1)(x))
    problem = cr.LinearProblem(
        a + inner(k * u[2], v[2]) * place,
        inner(0.01, v[2]) * dx + inner(k * g, v[2]) * place,
        bcs=bcs,
    )
    values = []
    for k.value in 1e8, 1e10, 1e13:
        values.append(cr.evaluate(problem.solve(), [(0.5, 0.1, 0.1)])[0, 2])
    assert values == pytest.approx([values[0]] * 3, rel=1e-7)
    for k.value in 1e20, 1e30:
        with pytest.raises(cr.SolverError, match="a million times is enough"):
            problem.solve()


@pytest.mark.parametrize("p", [2, 3])
def test_stiff_spring_in_the_plane_leaves_a_constant_exact(p):
    V = cr.functionspace(square(4), p)
    u, v, corner = ufl.TrialFunction(V), ufl.TestFunction(V), lambda x: x[0] + x[1] < 1e-9
    F = inner(grad(u), grad(v)) * dx + inner(1e12 * (u - 3), v) * at(V.mesh, "dP", corner)
    assert cr.errornorm(3, cr.LinearProblem(*ufl.system(F)).solve()) < 1e-9


@real_only
@pytest.mark.parametrize("kind", ["dP", "ds"])
@pytest.mark.parametrize("is_cr", [True, False])
def test_newtons_method_sees_past_the_residual_of_a_stiff_spring(kind, is_cr):
    """A spring of 1e5 is a support within 1e-4, and far stiffer ones give the same deflection."""
    msh, u, v, a, bcs = beam(is_cr)
    uh, k = fem.Function(u.ufl_function_space()), constant(msh, 1)
    tags = mesh.meshtags(msh, 2, mesh.locate_entities_boundary(msh, 2, side(0, 1)), 1)
    place = (
        at(msh, kind, end_of_axis) if kind == "dP" else ufl.ds(1, domain=msh, subdomain_data=tags)
    )
    F = ufl.replace(a, {u: uh}) + 1e4 * inner(uh, uh) * inner(uh, v) * dx
    problem, means = cr.NonlinearProblem(F + k * (uh[1] - 0.01) * v[1] * place, uh, bcs=bcs), []
    for k.value in 1e5, 1e10, 1e12, 3e13:
        uh.x.array[:], refusal = 0, ""
        try:
            means.append(integral(problem.solve()[1] * dx))
        except cr.SolverError as error:
            refusal = str(error)
        assert not refusal or (k.value > 1e12 and "Lower it" in refusal)
    assert means == pytest.approx([means[0]] * len(means), rel=2e-4)


def test_lagrange_field_beside_a_cr_field_takes_any_spring():
    msh = square(4)
    V, Q = cr.functionspace(msh, 3), fem.functionspace(msh, ("Lagrange", 2))
    (u, s), (v, q) = (map(kind, (V, Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    corner = at(msh, "dP", lambda x: x[0] + x[1] < 1e-9)
    pinned = inner(grad(s), grad(q)) * dx + inner(1e30 * s, q) * corner
    a = [[(inner(grad(u), grad(v)) + inner(u, v)) * dx, -inner(s, v) * dx], [None, pinned]]
    uh, _ = cr.LinearProblem(a, [None, inner(3e30, q) * corner]).solve()
    assert cr.errornorm(3, uh) < 1e-9


@real_only
@pytest.mark.parametrize(("is_held", "target"), [(True, 0), (False, 0), (True, 10)])
def test_point_mass_has_the_modes_that_lagrange_elements_find(is_held, target):
    """The stiffness of a single point depends on the element, so its own mode differs by 17%."""
    pytest.importorskip("slepc4py")
    frequencies = []
    for is_cr in True, False:
        msh, u, v, a, bcs = beam(is_cr, is_held)
        m = inner(u, v) * dx + 0.04 * inner(u, v) * at(msh, "dP", end_of_axis)
        count = 3 if target else 8 + 4 * (not is_held)
        values = cr.EigenProblem(a, m, bcs=bcs, count=count, target=target).solve()[0]
        frequencies.append(np.sort(abs(values) ** 0.5))
    assert frequencies[0] == pytest.approx(frequencies[1], rel=0.2, abs=1e-3)


@real_only
def test_one_mass_on_a_weightless_beam_has_three_modes():
    """Their frequencies follow from the deflection under a force on that point."""
    pytest.importorskip("slepc4py")
    msh, u, v, a, bcs = beam()
    dP = at(msh, "dP", end_of_axis)
    shapes = [cr.LinearProblem(a, v[i] * dP, bcs=bcs).solve() for i in range(3)]
    work = [[ufl.replace(a, {u: w, v: z}) for w in shapes] for z in shapes]
    flexibility = COMM.allreduce(
        np.array([[fem.assemble_scalar(f) for f in row] for row in fem.form(work)])
    )
    values = cr.EigenProblem(a, 2 * inner(u, v) * dP, bcs=bcs, count=3).solve()[0]
    assert values == pytest.approx(1 / (2 * np.linalg.eigvalsh(flexibility)[::-1]), rel=1e-6)
    with pytest.raises(ValueError, match="only 3 finite eigenvalues"):
        cr.EigenProblem(a, 2 * inner(u, v) * dP, bcs=bcs, count=4).solve()
