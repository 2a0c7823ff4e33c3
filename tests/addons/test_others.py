"""dolfinx_mpc, scifem, dolfinx-external-operator and io4dolfinx, each where it is installed."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    boundary,
    cell_of,
    cube,
    integral,
    make_mesh,
    real_only,
    side,
    square,
    square_arrays,
    turn,
    turned,
    turned_side,
)
from ufl import div, dx, grad, inner

import dolfinx_cr as cr

pytestmark = real_only


def constrained_error(mpc_module, mpc, V, exact, bcs):
    mpc.finalize()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = cr.stabilized((inner(grad(u), grad(v)) + inner(div(grad(exact)), v)) * dx, bcs)
    uh = mpc_module.LinearProblem(*ufl.system(F), mpc, bcs=bcs, petsc_options=LU).solve()
    return integral(inner(uh - exact, uh - exact) * dx) ** 0.5


def tags_of(msh, *markers):
    parts = [boundary(msh, marker) for marker in markers]
    facets, values = np.concatenate(parts), np.arange(1, len(parts) + 1).repeat([*map(len, parts)])
    order = np.argsort(facets)
    return mesh.meshtags(msh, msh.topology.dim - 1, facets[order], values[order].astype(np.int32))


@pytest.mark.parametrize(("make", "degree"), [(square, 3), (square, 2), (cube, 2)])
def test_slip_constraint(make, degree):
    module = pytest.importorskip("dolfinx_mpc")
    msh, y = turned(make(2))
    dimension = len(y)
    V, axes = cr.functionspace(msh, degree, shape=(dimension,)), turn(dimension)
    parts = [(1 - y[0]) * (1 + y[1]), (1 - y[0]) ** 2 + y[1] ** 2, y[1]][:dimension]
    exact, wall = ufl.as_matrix(axes.tolist()) * ufl.as_vector(parts), turned_side(dimension, 0, 1)
    rest = np.setdiff1d(boundary(msh, lambda x: x[0] < np.inf), boundary(msh, wall))
    bcs, normal = [cr.dirichletbc(exact, V, facets=rest)], cr.interpolate(axes[:, 0], V)
    mpc, tags = module.MultiPointConstraint(V), tags_of(msh, wall)
    if degree == dimension == 2:
        with pytest.raises(NotImplementedError, match=r"dolfinx_cr\.slip"):
            mpc.create_slip_constraint(V, (tags, 1), normal, bcs=bcs)
        return
    mpc.create_slip_constraint(V, (tags, 1), normal, bcs=bcs)
    assert constrained_error(module, mpc, V, exact, bcs) < 1e-10


@pytest.mark.parametrize(("dimension", "degree"), [(2, 3), (2, 2), (3, 2)])
def test_periodic_constraint(dimension, degree):
    module = pytest.importorskip("dolfinx_mpc")
    V = cr.functionspace(msh := cell_of(4 if dimension == 2 else 3, dimension), degree)
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.sin(2 * np.pi * x[0] + 1) * x[1] * (1 - x[1])
    bcs = [cr.dirichletbc(0.0, V, facets=side(1, end)) for end in (0, 1)]
    mpc, shift = module.MultiPointConstraint(V), np.eye(3)[:, :1]
    arguments = V, tags_of(msh, side(0, 1)), 1, lambda x: x - shift, bcs
    if degree == 2:
        with pytest.raises(NotImplementedError, match="periodic_mesh"):
            mpc.create_periodic_constraint_topological(*arguments)
        return
    mpc.create_periodic_constraint_topological(*arguments)
    assert constrained_error(module, mpc, V, exact, bcs) < 1e-3


@pytest.mark.parametrize("degree", [3, 2])
def test_contact_constraint(degree):
    module = pytest.importorskip("dolfinx_mpc")
    points, cells = square_arrays(2)
    mirrored = np.c_[2 - points[:, 0], points[:, 1]]
    msh = make_mesh(np.r_[points, mirrored], np.r_[cells, cells + len(points)])
    V, (x, y) = cr.functionspace(msh, degree, shape=(2,)), ufl.SpatialCoordinate(msh)
    exact, seam = ufl.as_vector([x * y, x**2]), boundary(msh, side(0, 1))
    rest = np.setdiff1d(boundary(msh, lambda x: x[0] < np.inf), seam)
    bcs, mpc = [cr.dirichletbc(exact, V, facets=rest)], module.MultiPointConstraint(V)
    msh.topology.create_connectivity(1, 2)
    beside = np.array([msh.topology.connectivity(1, 2).links(f)[0] for f in seam], dtype=np.int32)
    is_right = mesh.compute_midpoints(msh, 2, beside)[:, 0] > 1
    tags = mesh.meshtags(msh, 1, seam, (1 + is_right).astype(np.int32))
    if degree == 2:
        with pytest.raises(NotImplementedError, match="odd degree"):
            mpc.create_contact_inelastic_condition(tags, 1, 2)
        return
    mpc.create_contact_inelastic_condition(tags, 1, 2)
    assert constrained_error(module, mpc, V, exact, bcs) < 1e-10


def test_contact_on_tetrahedra_is_refused():
    module = pytest.importorskip("dolfinx_mpc")
    V = cr.functionspace(cube(1), 2, shape=(3,))
    tags = tags_of(V.mesh, side(0, 0), side(0, 1))
    with pytest.raises(NotImplementedError, match="Lagrange elements"):
        module.MultiPointConstraint(V).create_contact_inelastic_condition(tags, 1, 2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("make", "degree"), [(square, 2), (square, 3), (cube, 2)])
def test_real_space_and_interpolation_matrix_of_scifem(make, degree):
    scifem = pytest.importorskip("scifem")
    V, R = cr.functionspace(msh := make(2), degree), scifem.create_real_functionspace(msh)
    (u, c), (v, d) = ([kind(V), kind(R)] for kind in (ufl.TrialFunction, ufl.TestFunction))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = x[0] ** 2 + x[0] * x[1]
    a = [[inner(grad(u), grad(v)) * dx, c * v * dx], [u * d * dx, None]]
    L = [-2 * v * dx + inner(grad(exact), n) * v * ufl.ds, exact * d * dx]
    assert cr.errornorm(exact, cr.LinearProblem(a, L).solve()[0]) < 1e-10

    P = fem.functionspace(msh, ("P", 2))
    given, result = fem.Function(P), fem.Function(V)
    given.interpolate(lambda x: x[0] ** 2 + x[0] * x[1])
    matrix = scifem.petsc_interpolation_matrix(ufl.TrialFunction(P), V)
    matrix.assemble()
    matrix.mult(given.x.petsc_vec, result.x.petsc_vec)
    result.x.scatter_forward()
    assert cr.errornorm(exact, result) < 1e-12


@pytest.mark.parametrize(("make", "degree"), [(square, 3), (square, 4), (cube, 2)])
def test_conductivity_that_is_an_external_operator(make, degree):
    module = pytest.importorskip("dolfinx_external_operator")
    V = cr.functionspace(msh := make(2), degree)
    T, v, x, rule = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), 2 * degree + 2
    points = fem.functionspace(msh, basix.ufl.quadrature_element(msh.basix_cell(), degree=rule))
    laws = {(0,): lambda T: 2 + T.ravel(), (1,): lambda T: np.ones(T.size)}
    kappa = module.FEMExternalOperator(T, function_space=points, external_function=laws.get)
    exact = x[0] + x[1] / 2
    bcs = [cr.dirichletbc(exact, V)]
    F = (kappa * inner(grad(T), grad(v)) + div((2 + exact) * grad(exact)) * v) * dx(degree=rule)
    F = cr.stabilized(F, bcs, unknown=T)
    J = ufl.algorithms.expand_derivatives(ufl.derivative(F, T, ufl.TrialFunction(V)))
    (F, in_F), (J, in_J) = map(module.replace_external_operators, (F, J))
    T.x.array[:] = cr.interpolate(exact + ufl.sin(9 * x[0]) / 10, V).x.array
    bcs[0].set(T.x.array)
    zero = [cr.dirichletbc(0.0, V)]
    step = dolfinx.fem.petsc.LinearProblem(
        J, F, bcs=zero, petsc_options_prefix="s_", petsc_options=LU
    )
    for _ in range(12):
        operands = module.evaluate_operands(in_F)
        module.evaluate_external_operators([*in_F, *in_J], operands)
        T.x.array[:] -= step.solve().x.array
    assert cr.errornorm(exact, T) < 1e-9


@pytest.mark.parametrize(("make", "degree"), [(square, 3), (square, 4), (cube, 2)])
def test_checkpoint_of_io4dolfinx(folder, make, degree):
    module = pytest.importorskip("io4dolfinx")

    def values(x):
        return x[0] ** 2 - x[0] * x[1], x[1]

    uh, path = (
        cr.interpolate(values, cr.functionspace(make(2), degree, shape=(2,))),
        folder / "u.bp",
    )
    module.write_mesh(path, uh.function_space.mesh)
    module.write_function(path, uh, name="u")
    loaded = fem.Function(cr.functionspace(module.read_mesh(path, COMM), degree, shape=(2,)))
    module.read_function(path, loaded, name="u")
    assert cr.errornorm(values, loaded) < 1e-12
