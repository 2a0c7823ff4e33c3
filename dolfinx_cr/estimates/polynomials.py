"""Operators on the reference triangle, for coefficients in its orthonormal polynomials.

In this package the cells are the last axis of an array: a scalar field has the shape
(polynomials, cells), and a vector field (2, polynomials, cells).
"""

import functools

import numpy as np
import scipy.linalg

from dolfinx_cr.elements import shapes, simplices

#: The metric that makes the reference triangle equilateral, up to a factor.
_EQUILATERAL = np.array([[1.0, -0.5], [-0.5, 1.0]])
#: The value of the first polynomial, which is constant.
CONSTANT = 2**0.5


def padded(field: np.ndarray, degree: int) -> np.ndarray:
    """Return a copy of a field with the coefficients up to a higher degree."""
    result = np.zeros(
        (*field.shape[:-2], shapes.num_functions(degree), field.shape[-1]), field.dtype
    )
    result[..., : field.shape[-2], :] = field
    return result


def squares(field: np.ndarray) -> np.ndarray:
    """Return the integral of a real scalar field's square over each reference cell."""
    return np.einsum("pc,pc->c", field, field)


@functools.cache
def gradients(degree: int) -> np.ndarray:
    """Return the matrices of the two derivatives, (2, polynomials of one degree less, those)."""
    points, weights = simplices.cell_rule(2 * degree)
    lower = simplices.orthonormal(degree - 1, points) * weights
    matrices = lower @ simplices.orthonormal_gradients(degree, points).swapaxes(1, 2)
    # Round-off in these zeros would give a large constant a gradient.
    orders = np.repeat(np.arange(degree + 1), np.arange(1, degree + 2))
    return matrices * (orders[: len(lower), None] < orders)


@functools.cache
def normal_traces(degree: int) -> np.ndarray:
    """Return the Legendre coefficients of the outflow, (3, degree + 1, 2, polynomials)."""
    parameters, moments = shapes.edge_rule(degree)
    values = [
        moments @ simplices.orthonormal(degree, at).T for at in shapes.edge_points(parameters)
    ]
    return np.einsum("ka,kjp->kjap", shapes.EDGE_NORMALS, values)


@functools.cache
def continuous_basis(degree: int) -> np.ndarray:
    """Return hats, edge modes and bubbles as columns of coefficients.

    The edge modes are those of the modal CR basis, extended with the least energy. The bubbles are
    orthogonal in energy and in L2. So the diagonal is a good preconditioner at any degree.
    """
    points, weights = simplices.cell_rule(2 * degree)
    modal = np.delete(shapes.modal_basis(degree, 1, points), degree * np.arange(3), axis=0)
    values = np.concatenate([simplices.barycentric(points), modal])
    basis = (simplices.orthonormal(degree, points) * weights) @ values.T
    if degree > 2:
        slopes = gradients(degree) @ basis
        energy = np.tensordot(slopes, np.tensordot(_EQUILATERAL, slopes, 1), ([0, 1], [0, 1]))
        modes, inner = slice(3, 3 * degree), slice(3 * degree, None)
        bubbles = basis[:, inner]
        basis[:, modes] -= bubbles @ np.linalg.solve(energy[inner, inner], energy[inner, modes])
        basis[:, inner] = bubbles @ scipy.linalg.eigh(energy[inner, inner], bubbles.T @ bubbles)[1]
    return basis


@functools.cache
def lifts(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least Raviart-Thomas fields with a given outflow, and with a given divergence.

    Both have the shape (2, polynomials of one degree more, data). The first have a constant
    divergence, and their data are the Legendre coefficients of the three edges. The second have no
    outflow, and their data are the coefficients after the constant.
    """
    points, weights = simplices.cell_rule(2 * degree + 2)
    values, count = simplices.orthonormal(degree + 1, points), shapes.num_functions(degree)
    # Beside all of P², the space has x times the polynomials of the highest degree.
    extra = (values * weights * points.T[:, None]) @ values[count - degree - 1 : count].T
    extra[:, :count] = 0
    plain = np.kron(np.eye(2), np.eye(len(values), count))
    basis = np.hstack([plain, extra.reshape(len(plain), -1)])
    metric = np.kron(np.linalg.inv(_EQUILATERAL), np.eye(len(values)))
    basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ metric @ basis).T)
    outflow = normal_traces(degree + 1)[:, :-1].reshape(3 * (degree + 1), -1)
    conditions = np.vstack([outflow, np.hstack([*gradients(degree + 1)])[1:]])
    fields = (basis @ np.linalg.pinv(conditions @ basis)).reshape(2, len(values), -1)
    return fields[:, :, : len(outflow)].copy(), fields[:, :, len(outflow) :].copy()
