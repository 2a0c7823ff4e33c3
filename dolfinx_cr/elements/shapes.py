"""The modal basis on the reference triangle, and the order of its functions.

Saved coefficient vectors depend on this order and scaling, so neither may change.

Edge k lies opposite vertex k and runs from vertex a to vertex b, with a < b. It carries the
bubble L_q(1 - 2 λ_k) and then the modes j = 1, ..., p - 1. The interior bubbles come last.
"""

import functools
from typing import Any

import basix
import numpy as np
from numpy.polynomial import legendre
from scipy.special import eval_jacobi, eval_legendre

from dolfinx_cr.elements import simplices

TRIANGLE = basix.CellType.triangle
VERTICES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
EDGE_VERTICES = np.array([[1, 2], [0, 2], [0, 1]])
#: The vector from the start to the end of each edge.
EDGE_STEPS = VERTICES[EDGE_VERTICES[:, 1]] - VERTICES[EDGE_VERTICES[:, 0]]
#: Outward normals, each as long as its edge.
EDGE_NORMALS = simplices.normals(2)


def num_functions(degree: int) -> int:
    """Return the number of polynomials up to a degree, and so of a cell's basis functions."""
    return (degree + 1) * (degree + 2) // 2


def num_interior(degree: Any) -> Any:
    """Return the number of interior bubbles of a cell."""
    return (degree - 1) * (degree - 2) // 2


def hierarchy(degree: int, edge_degree: int, cell_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the edge and the interior functions up to the given degrees."""
    edges = (degree * np.arange(3)[:, None] + np.arange(edge_degree)).ravel()
    return edges, 3 * degree + np.arange(num_interior(cell_degree))


def function_degrees(degree: int) -> np.ndarray:
    """Return the lowest degree of the nested family that holds each basis function."""
    levels = np.arange(1, degree + 1)
    return np.concatenate([np.tile(levels, 3), np.repeat(levels[2:], levels[2:] - 2)])


def reversal(degree: int, bubble_degree: int, basis: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the order and the signs that the functions of an edge take when it is reversed."""
    order = np.arange(degree)
    if basis == "nodal":
        order[:bubble_degree] = order[:bubble_degree][::-1]
        paired = slice(bubble_degree, degree - 1 + degree % 2)
        order[paired] = order[paired].reshape(-1, 2)[:, ::-1].ravel()
        return order, np.ones(degree)
    if basis == "moment":
        return order, (-1.0) ** np.delete(np.arange(degree + 1), bubble_degree)
    return order, np.concatenate([[1.0], (-1.0) ** np.arange(degree - 1)])


def edge_points(parameters: np.ndarray) -> np.ndarray:
    """Return the points at parameters in [0, 1] on each edge, with shape (3, points, 2)."""
    start, end = VERTICES[EDGE_VERTICES.T][:, :, None]
    return start + parameters[:, None] * (end - start)


def edge_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss points in [0, 1], and the matrix from values there to Legendre coefficients."""
    points, moments = simplices.facet_rule(degree, 2)
    return points[:, 0], moments


def _mode_scale(mode: int) -> float:
    return 8 * np.sqrt(4 * mode + 2) / (mode * (mode + 1))


def edge_traces(degree: int) -> np.ndarray:
    """Return the Legendre coefficients (rows) of an edge's functions (columns) on that edge."""
    traces = np.zeros((degree + 1, degree))
    traces[0, 0] = 1
    for mode in range(1, degree):
        size = _mode_scale(mode) * mode * (mode + 1) / (4 * (2 * mode + 1))
        traces[[mode - 1, mode + 1], mode] = size, -size
    return traces


@functools.cache
def edge_functionals(degree: int, bubble_degree: int, basis: str) -> np.ndarray:
    """Return the matrix from the Legendre coefficients of a trace to the unknowns of its edge."""
    orders = np.delete(np.arange(degree + 1), bubble_degree)
    functionals = np.zeros((degree, degree + 1))
    if basis == "modal":
        functionals[:, orders] = np.linalg.inv(edge_traces(degree)[orders])
    elif basis == "moment":
        functionals[:, orders] = np.diag(1 / (2 * orders + 1))
    else:
        # Values where L_q vanishes. Then c_0 + c_j ± c_(j+1) for even j, which a reversal swaps.
        nodes = legendre.leggauss(bubble_degree)[0]
        functionals[:bubble_degree, orders] = legendre.legvander(nodes, degree)[:, orders]
        for row in range(bubble_degree, degree):
            even = row + row % 2
            functionals[row, [0, even]] = 1
            functionals[row, even + 1 : even + 2] = (-1) ** (row + 1)
    return functionals


def modal_basis(degree: int, bubble_degree: int, points: np.ndarray) -> np.ndarray:
    """Return the values of the modal basis, with shape (functions, points)."""
    coordinates = simplices.barycentric(points)
    functions = []
    for opposite, (first, second) in zip(coordinates, coordinates[EDGE_VERTICES], strict=True):
        functions.append(eval_legendre(bubble_degree, 1 - 2 * opposite))
        for mode in range(1, degree):
            slope = (mode + 1) / 2 * eval_jacobi(mode - 1, 1, 1, second - first)  # L_j'
            functions.append(_mode_scale(mode) * first * second * slope)
    for order in range(degree - 2):
        functions += [_interior_bubble(m, order - m, coordinates) for m in range(order + 1)]
    return np.array(functions)


def _interior_bubble(m: int, n: int, coordinates: np.ndarray) -> np.ndarray:
    """Return the Jacobi bubble of degree m + n + 3. These bubbles are orthonormal in L2."""
    first, second, third = coordinates
    width = first + second
    collapsed = np.divide(second - first, width, out=np.zeros_like(width), where=width != 0)
    across = eval_jacobi(m, 2, 2, collapsed) * width**m
    along = eval_jacobi(n, 2 * m + 5, 2, 2 * third - 1)
    norm = np.sqrt(_jacobi_norm(m, 2) * _jacobi_norm(n, 2 * m + 5))
    return first * second * third * across * along / norm


def _jacobi_norm(n: int, alpha: int) -> float:
    """Return the integral over [0, 1] of (1 - t)^α t² P_n^(α, 2)(2t - 1)²."""
    return (n + 1) * (n + 2) / ((n + alpha + 1) * (n + alpha + 2) * (2 * n + alpha + 3))


def cell_bubble(degree: int, points: np.ndarray) -> np.ndarray:
    """Return the nonconforming cell bubble of the standard even-degree space."""
    return (eval_legendre(degree, 1 - 2 * simplices.barycentric(points)).sum(axis=0) - 1) / 2


@functools.cache
def line_rule(exactness: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of a Gauss rule on [0, 1]."""
    points, weights = legendre.leggauss(exactness // 2 + 1)
    return (points + 1) / 2, weights / 2
