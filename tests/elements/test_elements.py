import math

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import SCALAR, integral, largest, square
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Legendre
from scipy.special import eval_jacobi

import dolfinx_cr as cr

pytestmark = pytest.mark.core

ALL = [(p, q) for p in range(1, 21) for q in range(1, p + 1, 2)]
BASES = ["modal", "nodal", "moment"]
POINTS = np.random.default_rng(1).dirichlet([1, 1, 1], 40)
EDGES = [(1, 2), (0, 2), (0, 1)]


def explicit_basis(p, q, coordinates):
    """The released order and scaling, written out independently of the package."""
    lam = coordinates.T
    for k, (a, b) in enumerate(EDGES):
        yield Legendre.basis(q)(1 - 2 * lam[k])
        for j in range(1, p):
            scale = 8 * math.sqrt(4 * j + 2) / (j * (j + 1))
            yield scale * lam[a] * lam[b] * Legendre.basis(j).deriv()(lam[b] - lam[a])
    points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * p)

    def bubble(m, n, lam):
        across = eval_jacobi(m, 2, 2, (lam[1] - lam[0]) / (1 - lam[2])) * (1 - lam[2]) ** m
        return lam.prod(axis=0) * across * eval_jacobi(n, 2 * m + 5, 2, 2 * lam[2] - 1)

    rule = np.c_[1 - points.sum(axis=1), points].T
    for order in range(p - 2):
        for m in range(order + 1):
            yield bubble(m, order - m, lam) / np.sqrt(weights @ bubble(m, order - m, rule) ** 2)


def values(element, coordinates=POINTS):
    return element.tabulate(0, coordinates[:, 1:].astype(element.dtype))[0].T


@pytest.mark.serial
@pytest.mark.parametrize(("p", "q"), ALL)
def test_modal_basis_equals_the_explicit_functions(p, q):
    expected = np.array(list(explicit_basis(p, q, POINTS)))
    np.testing.assert_allclose(
        values(cr.element(p, bubble_degree=q, basis="modal")), expected, atol=1e-10
    )


@pytest.mark.serial
@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (5, 3), (8, 7), (20, 1), (20, 19)])
def test_moment_basis_is_dual_to_the_moments(p, q):
    element = cr.element(p, bubble_degree=q, basis="moment")
    s, w = np.polynomial.legendre.leggauss(p + 1)
    rows = []
    for a, b in EDGES:
        coordinates = np.zeros((len(s), 3))
        coordinates[:, a], coordinates[:, b] = (1 - s) / 2, (1 + s) / 2
        trace = values(element, coordinates)
        rows += [trace @ (w / 2 * Legendre.basis(j)(s)) for j in range(p + 1) if j != q]
    if p > 2:
        triangle = basix.CellType.triangle
        points, weights = basix.make_quadrature(triangle, 2 * p)
        tests = basix.tabulate_polynomials(basix.PolynomialType.legendre, triangle, p - 3, points)
        rows += list(np.sqrt(2) * (tests * weights) @ element.tabulate(0, points)[0])
    np.testing.assert_allclose(rows, np.eye(element.dim), atol=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize(("p", "q"), ALL)
def test_nodal_basis_is_dual_to_its_functionals_and_only_permutes(p, q):
    """This pins the released order and scaling."""
    element = cr.element(p, bubble_degree=q, basis="nodal")
    nodes, (s, w) = Legendre.basis(q).roots().real, np.polynomial.legendre.leggauss(p + 1)
    mode = [(2 * j + 1) * Legendre.basis(j)(s) * (j <= p) for j in range(p + 2)]
    tests = [1 + mode[j] + sign * mode[j + 1] for j in range(q + 1, p + 1, 2) for sign in (1, -1)]
    rows = []
    for a, b in EDGES:
        coordinates = np.zeros((q + len(s), 3))
        coordinates[:, a], coordinates[:, b] = (1 - np.r_[nodes, s]) / 2, (1 + np.r_[nodes, s]) / 2
        trace = values(element, coordinates)
        rows += [*trace[:, :q].T, *(trace[:, q:] @ (w / 2 * test) for test in tests[: p - q])]
    lagrange = basix.ufl.element("P", "triangle", p, basix.LagrangeVariant.gll_warped)
    if p > 2:
        rows += list(element.tabulate(0, lagrange.basix_element.points[3 * p :])[0])
    np.testing.assert_allclose(rows, np.eye(element.dim), atol=1e-10)
    np.testing.assert_allclose(values(element).sum(axis=0), 1, atol=1e-10)
    assert element.basix_element.dof_transformations_are_permutations


@pytest.mark.serial
@pytest.mark.parametrize("p", [1, 2, 3, 7, 19])
def test_bases_with_linear_bubbles_nest(p):
    low, high = (values(cr.element(n, bubble_degree=1, basis="modal")) for n in (p, p + 1))
    on_edges = ((p + 1) * np.arange(3)[:, None] + np.arange(p)).ravel()
    inside = 3 * (p + 1) + np.arange(len(low) - 3 * p)
    np.testing.assert_allclose(high[np.r_[on_edges, inside]], low, atol=1e-11)


@pytest.mark.serial
def test_default_bubble_degree_and_cache():
    assert cr.element(5) == cr.element(5, bubble_degree=5)
    assert cr.element(6) == cr.element(6, bubble_degree=5) != cr.element(6, bubble_degree=3)
    assert cr.element(16) is cr.element(np.int64(16))


@given(st.sampled_from(ALL[:30]), st.sampled_from(BASES), st.integers(0, 99))
def test_jumps_are_multiples_of_one_legendre_polynomial(degrees, basis, seed):
    p, q = degrees
    msh = square(3, seed=seed)
    uh = fem.Function(fem.functionspace(msh, cr.element(p, bubble_degree=q, basis=basis)))
    uh.x.array[:] = np.random.default_rng(seed).normal(size=len(uh.x.array))
    uh.x.scatter_forward()
    msh.topology.create_connectivity(1, 2)
    msh.topology.create_connectivity(1, 0)
    cells_of, ends_of = msh.topology.connectivity(1, 2), msh.topology.connectivity(1, 0)
    corners = np.zeros((len(msh.geometry.x), 3))
    corners[msh.topology.connectivity(2, 0).array] = msh.geometry.x[msh.geometry.dofmaps[0].ravel()]
    s = np.cos(np.linspace(0.1, 3, p + 2))
    jumps = [np.zeros(p + 1)]
    for edge in range(cells_of.num_nodes):
        if len(cells := cells_of.links(edge)) == 2:
            start, end = corners[ends_of.links(edge)]
            x = start + (1 + s[:, None]) / 2 * (end - start)
            first, second = (uh.eval(x, np.full(len(s), cell))[:, 0].real for cell in cells)
            jumps.append(np.polynomial.legendre.legfit(s, first - second, p))
    assert largest(np.delete(jumps, q, axis=1)) < 1e-10 * largest(jumps)
    assert largest(np.array(jumps)[:, q]) > 0.1


@pytest.mark.parametrize("basis", ["modal", "moment"])
@pytest.mark.parametrize(("p", "q"), [(1, 1), (4, 3), (7, 3)])
@pytest.mark.parametrize("source", ["callable", "expression", "function", "ours"])
def test_interpolation_reproduces_polynomials(p, q, basis, source):
    def polynomial(x):
        return (0.3 + x[0] - 0.7 * x[1]) ** p + x[1] ** p

    msh = square(3)
    V = fem.functionspace(msh, cr.element(p, bubble_degree=q, basis=basis))
    exact, uh = polynomial(ufl.SpatialCoordinate(msh)), fem.Function(V)
    if source == "callable":
        uh.interpolate(polynomial)
    elif source == "expression":
        uh.interpolate(fem.Expression(exact, V.element.interpolation_points))
    elif source == "function":
        lagrange = fem.Function(fem.functionspace(msh, ("Lagrange", p)))
        lagrange.interpolate(polynomial)
        uh.interpolate(lagrange)
    else:
        uh = cr.interpolate(polynomial, V)
    assert cr.errornorm(exact, uh) < 1e-12
    assert cr.errornorm(exact, cr.to_dg(uh)) < 1e-12


def test_vector_element_inside_a_mixed_element():
    msh = square(3)
    parts = [basix.ufl.element("DG", "triangle", 1), cr.element(4, shape=(2,)), cr.element(3)]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    w.sub(1).interpolate(lambda x: (x[0] ** 4, x[0] * x[1] ** 3))
    w.sub(2).interpolate(lambda x: x[1] ** 3)
    assert integral(w[1] * ufl.dx) == pytest.approx(1 / 5)
    assert integral(w[2] * ufl.dx) == pytest.approx(1 / 8)
    assert cr.errornorm(lambda x: (x[0] ** 4, x[0] * x[1] ** 3), cr.to_dg(w.sub(1))) < 1e-13
    assert cr.errornorm(lambda x: x[1] ** 3, w.sub(2), "DG") < 1e-11


def test_single_precision():
    msh = square(3, dtype=np.float32)
    V = cr.functionspace(msh, 4)
    assert V.ufl_element() == cr.element(4, dtype=np.float32)
    uh = fem.Function(V, dtype=np.complex64 if SCALAR is np.complex128 else np.float32)
    uh.interpolate(lambda x: x[0] ** 3 * x[1])
    assert cr.errornorm(lambda x: x[0] ** 3 * x[1], uh) < 1e-5
    assert cr.errornorm(0, uh) == pytest.approx(21**-0.5, rel=1e-5)
