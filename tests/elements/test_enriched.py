"""The enriched element, against its definition in exact arithmetic and against pinned values."""

import itertools
import math
from fractions import Fraction

import basix
import numpy as np
import pytest

import dolfinx_cr as cr

pytestmark = pytest.mark.serial
CASES = [("triangle", p) for p in range(1, 11)] + [("tetrahedron", p) for p in range(1, 7)]
POINT = np.array([[0.125, 0.25, 0.5]])


def exponents(degree, dimension):
    """Those of all monomials. They are also the lattice, with the first coordinate fastest."""
    powers = itertools.product(range(degree + 1), repeat=dimension)
    return [power[::-1] for power in powers if sum(power) <= degree]


def projection_at_lattice(degree, cell, values_at):
    """The L2 projection of some functions on a reference cell, at its equispaced points."""
    points, weights = basix.make_quadrature(cell, 2 * degree + 4, basix.QuadratureType.gauss_jacobi)
    powers = np.array(exponents(degree, points.shape[1]))
    lattice = powers / degree if degree else np.zeros(powers.shape)

    def monomials(x):
        return np.prod((x[:, None] - 0.3) ** powers, axis=2)

    root = np.sqrt(weights)[:, None]
    fit = np.linalg.lstsq(root * monomials(points), root * values_at(points), rcond=None)[0]
    return monomials(lattice) @ fit


@pytest.mark.parametrize(("cell", "degree"), CASES)
def test_basis_is_dual_to_the_values_of_the_projections(cell, degree):
    element, kind = cr.element(degree, cell=cell, enriched=True), basix.CellType[cell]
    vertices, facets = basix.geometry(kind), basix.topology(kind)[-2]
    facet = basix.cell.sub_entity_type(kind, len(vertices) - 2, 0)
    rows = [
        projection_at_lattice(
            degree - 1,
            facet,
            lambda t, v=vertices[own]: element.tabulate(0, v[0] + t @ (v[1:] - v[0]))[0],
        )
        for own in facets
    ]
    if degree > 1:
        rows.append(projection_at_lattice(degree - 2, kind, lambda x: element.tabulate(0, x)[0]))
    assert np.abs(np.vstack(rows) - np.eye(element.dim)).max() < 1e-9
    assert element.basix_element.dof_transformations_are_permutations
    own = element.basix_element
    polynomial = (1 + own.points @ [1, -2, 0.5][: len(vertices) - 1]) ** degree
    at_point = element.tabulate(0, POINT[:, : len(vertices) - 1].copy())[0, 0]
    expected = 0.625 if cell == "triangle" else 0.875
    assert at_point @ own.interpolation_matrix @ polynomial == pytest.approx(expected**degree)


def test_numbers_of_functions():
    assert [cr.element(p, cell="tetrahedron").dim for p in (1, 2, 3, 4, 6)] == [4, 13, 28, 50, 119]
    assert [cr.element(p, enriched=True).dim for p in (2, 4, 6)] == [7, 18, 33]


def solved(matrix, rhs):
    """Solve in rational numbers."""
    rows = np.hstack([matrix, rhs])
    for k in range(len(rows)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(len(rows)) != k), rows[k])
    return rows[:, len(rows) :]


@pytest.mark.parametrize(("cell", "dimension"), [("triangle", 2), ("tetrahedron", 3)])
def test_degree_two_in_rational_numbers(cell, dimension):
    """A basis function is the cubic with its unknowns that is nearest to the quadratics."""

    def mean(*factors):
        powers = np.sum(factors, axis=0).tolist()
        size = len(powers) - 1
        top = math.factorial(size) * math.prod(map(math.factorial, powers))
        return Fraction(top, math.factorial(sum(powers) + size))

    def gram(first, second):
        return np.array([[mean(a, b) for b in second] for a in first])

    linear = np.eye(dimension, dtype=int)
    quadratic, cubic = ([(n - sum(e), *e) for e in exponents(n, dimension)] for n in (2, 3))
    unknowns = []
    for k in range(dimension + 1):
        traces = gram(linear, np.delete(cubic, k, axis=1)) * (np.array(cubic)[:, k] == 0)
        unknowns.append(solved(gram(linear, linear), traces))
    unknowns = np.vstack([*unknowns, [list(map(mean, cubic))]])
    mixed = gram(quadratic, cubic)
    distance = gram(cubic, cubic) - mixed.T @ solved(gram(quadratic, quadratic), mixed)
    zeros = np.full((len(unknowns),) * 2, Fraction(0))
    system = np.block([[distance, unknowns.T], [unknowns, zeros]])
    rhs = np.vstack([0 * unknowns.T, zeros + np.eye(len(zeros), dtype=int)])
    coefficients = solved(system, rhs)[: len(cubic)].astype(float)
    x = POINT[:, :dimension].copy()
    exact = np.prod(np.r_[1 - x.sum(), x[0]] ** np.array(cubic), axis=1) @ coefficients
    element = cr.element(2, cell=cell, enriched=True)
    assert element.tabulate(0, x)[0, 0] == pytest.approx(exact, abs=1e-13)


#: The sum of cos(i) times function i at `POINT`, for p = 1, 2, ... Saved vectors rest on these.
PINNED = {
    "triangle": [
        -0.0528466889,
        0.6723814597,
        -1.188902673,
        0.2728415038,
        1.1401799188,
        -0.4060132313,
        0.1670557624,
        1.011690917,
        0.0875672624,
        0.1537144437,
    ],
    "tetrahedron": [
        1.3536484803,
        1.4299385246,
        0.7454222704,
        -0.9837844857,
        -1.1520518672,
        0.8385131325,
    ],
}


@pytest.mark.parametrize(("cell", "degree"), CASES)
def test_basis_never_changes(cell, degree):
    element = cr.element(degree, cell=cell, enriched=True)
    values = element.tabulate(0, POINT[:, : element.cell.topological_dimension].copy())[0, 0]
    weighted = values @ np.cos(np.arange(len(values)))
    assert weighted == pytest.approx(PINNED[cell][degree - 1], abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 7, "cell": "tetrahedron"}, "tetrahedron must be an integer from 1 to 6"),
        ({"degree": 2, "cell": "hexahedron"}, "triangles or tetrahedra"),
        ({"degree": 2, "cell": "tetrahedron", "enriched": False}, "enriched element only"),
        ({"degree": 3, "enriched": True, "bubble_degree": 1}, "no bubble_degree"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cr.element(**options)
