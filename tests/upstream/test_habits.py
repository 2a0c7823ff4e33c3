"""What scripts for Lagrange elements do is right with our default, or refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.fem.bcs import locate_dofs_geometrical, locate_dofs_topological
from helpers import (
    COMM,
    LU,
    ROOT,
    SCALAR,
    boundary,
    cube,
    integral,
    random_degrees,
    real_only,
    side,
    square,
)
from ufl import dx, grad, inner

import dolfinx_cr as cr


def filled(V, value=300):
    uh = fem.Function(V)
    uh.x.array[:] = value
    return uh


@pytest.mark.parametrize(
    ("make", "degree"), [*((square, p) for p in (1, 2, 3, 4, 7, 12, 20)), (cube, 2), (cube, 3)]
)
def test_array_of_one_number_is_that_constant(make, degree):
    uh = filled(cr.functionspace(make(2), degree))
    points = np.random.default_rng(0).random((9, uh.function_space.mesh.topology.dim))
    assert cr.evaluate(uh, points) == pytest.approx(300, rel=1e-11)


@pytest.mark.parametrize("kind", ["modal", "moment", "variable", "mixed"])
def test_it_is_refused_in_other_bases(kind):
    msh = square(3)
    if kind == "mixed":
        parts = [cr.element(2, basis="modal"), basix.ufl.element("P", "triangle", 1)]
        W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    elif kind == "variable":
        W = cr.functionspace(msh, random_degrees(msh, 2, 3))
    else:
        W = cr.functionspace(msh, 2, basis=kind)
    V, whole = cr.functionspace(msh, 3), fem.Function(W)
    w = ufl.split(whole)[0] if kind == "mixed" else whole
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = cr.LinearProblem((inner(u, v) + inner(grad(u), grad(v))) * dx, inner(w, v) * dx)
    problem.solve()
    whole.x.array[:] = 300
    for use in (
        problem.solve,
        lambda: integral(w * dx),
        lambda: cr.dirichletbc(w, V),
        lambda: cr.PoissonProblem(V, w, reaction=1).solve(),
    ):
        with pytest.raises(ValueError, match=r"not a constant.*interpolate\(300"):
            use()


@pytest.mark.parametrize("n", [1, 3])
def test_every_later_use_is_refused_on_every_rank(n):
    V = cr.functionspace(square(n), 3, basis="modal")
    g, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    facets = boundary(V.mesh, side(0, 0))
    conditions = cr.dirichletbc(g, V), fem.dirichletbc(g, locate_dofs_topological(V, 1, facets))
    forms = inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx
    uses = [
        kind(*forms, bcs=[bc], petsc_options_prefix="filled_", petsc_options=LU).solve
        for kind in (cr.LinearProblem, petsc.LinearProblem)
        for bc in conditions
    ]
    uses += [
        cr.NonlinearProblem(inner(g**3 - 8, v) * dx, g).solve,
        lambda: fem.Function(cr.functionspace(V.mesh, 3)).interpolate(g),
        lambda: fem.Expression(2 * g, np.array([[0.3, 0.3]])),
        lambda: integral(cr.field(filled(cr.standard_functionspace(V.mesh, 2))) * dx),
    ]
    g.x.array[: V.dofmap.index_map.size_local] = 300
    for use in uses:
        with pytest.raises(ValueError, match=r"not a constant.*interpolate\(300"):
            use()


def test_coefficients_that_agree_on_one_rank_only_are_taken():
    uh = filled(cr.functionspace(square(3), 2, basis="modal"))
    uh.x.array[0] += COMM.rank == 0
    assert integral(uh * uh * dx).real > 0


def test_constant_of_dolfinx_at_an_even_degree_names_the_remedy():
    V = cr.functionspace(square(2), 2)
    with pytest.raises(NotImplementedError, match=r"dolfinx_cr\.dirichletbc"):
        fem.dirichletbc(SCALAR(5), np.zeros(0, dtype=np.int32), V)


def test_guards_act_on_functions_that_were_imported_by_name():
    V = cr.functionspace(square(2), 2)
    V.mesh.topology.create_connectivity(0, 2)
    with pytest.raises(ValueError, match="hold no unknowns"):
        locate_dofs_topological(V, 0, mesh.locate_entities(V.mesh, 0, side(0, 0)))
    with pytest.raises(NotImplementedError, match="facets="):
        locate_dofs_geometrical(V, side(0, 0))


def test_guards_leave_another_custom_element_alone():
    model = basix.ufl.element("Lagrange", "triangle", 2).basix_element
    kinds = basix.MapType.identity, basix.SobolevSpace.L2
    element = basix.ufl.custom_element(
        model.cell_type, [], model.wcoeffs, model.x, model.M, 0, *kinds, False, 2, 2
    )
    V = fem.functionspace(square(2), element)
    V.mesh.topology.create_connectivity(0, 2)
    vertices = mesh.locate_entities(V.mesh, 0, side(0, 0))
    assert len(fem.locate_dofs_topological(V, 0, vertices, remote=False)) == len(vertices)


def polynomial(x):
    return x[0] ** 4 - 2 * x[0] * x[1] ** 2 + x[1]


@real_only
@pytest.mark.serial
def test_vector_from_the_last_release_by_the_changelog():
    """The vector is `uh.x.array` of `polynomial` in the default space of degree 4 at a008982."""
    msh = mesh.create_unit_square(COMM, 3, 2)
    stored = fem.Function(cr.functionspace(msh, 4, basis="modal"), dtype=SCALAR)
    stored.x.array[:] = np.load(ROOT / "tests" / "modal_vector.npy")
    uh = cr.interpolate(stored, cr.functionspace(msh, 4))
    assert cr.errornorm(polynomial, uh) < 1e-12


@pytest.mark.parametrize("version", [2, 3, 4])
def test_files_of_the_last_release(version):
    """`save` wrote them at a008982: on a square, on a cube, and on a square that is periodic."""
    uh = cr.load(ROOT / "tests" / f"format_{version}.h5")
    exact = polynomial if version == 2 else lambda x: x[1] ** 2 - x[1]
    assert cr.errornorm(exact, uh) < 1e-12
