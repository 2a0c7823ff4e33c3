"""Measures of C = ∂flux/∂∇u: how stiff it is, how anisotropic, and whether it holds a prestress.

The entries of C have the indices (i, j, k, m), for the derivative of entry i of the test function
along axis j, and that of entry k of the other function along axis m.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from dolfinx_cr.forms.factors import magnitude
from dolfinx_cr.forms.probing import RandomData

Tensor = dict[tuple[int, ...], Expr]

#: Each eigenvalue counts as at least this share of their mean, so that singular C has a measure.
FLOOR = 1e-5


class Modulus(NamedTuple):
    """What some entries of C amount to.

    Attributes:
        pairs: The entries of the test function and of the other function that it couples.
        mean: The mean stiffness, with the sign of the form. In a solid it leaves out the bulk.
        across: The stiffness across a facet.
        anisotropy: About the largest stiffness over the least, or the number 1.
        is_solid: Whether the flux depends on the strain, so that a rotation may cost nothing.
        has_prestress: Whether it also depends on the rotation, as in large strain.
    """

    pairs: list[tuple[int, int]]
    mean: Any
    across: Any
    anisotropy: Any = 1
    is_solid: bool = False
    has_prestress: bool = False


def quotient(a: Any, b: Any) -> Any:
    """Return a / b for UFL expressions, and a where b is zero."""
    if isinstance(b := ufl.as_ufl(b), classes.ConstantValue):
        return a if isinstance(b, classes.Zero) else a / b
    return a / ufl.conditional(ufl.gt(ufl.real(magnitude(b)), 0), b, 1)


def condition(determinant: Any, size: int) -> Any:
    """Return about the condition number of a matrix of mean diagonal 1, with `FLOOR` added to that.

    It is exact in the plane, and takes UFL expressions and NumPy arrays alike.
    """
    ratio = (1 + FLOOR) ** size / (magnitude(determinant) + FLOOR**size / 2)
    return (ratio**0.5 + magnitude(ratio - 1) ** 0.5) ** 2


def _anisotropy(matrix: list[list[Any]], mean: Any) -> Expr:
    """Return about the condition number of a symmetric matrix, from its determinant."""
    size = len(matrix)
    rows = [
        [quotient((matrix[i][j] + matrix[j][i]) / 2, mean) + FLOOR * (i == j) for j in range(size)]
        for i in range(size)
    ]
    for i, j in itertools.combinations(range(size), 2):
        factor = quotient(rows[i][j], rows[i][i])
        rows[j] = [rows[j][k] - factor * rows[i][k] if k >= j else 0 for k in range(size)]
    return ufl.as_ufl(condition(math.prod(rows[i][i] for i in range(size)), size))


def _at_random(C: Tensor, size: int, dimension: int) -> np.ndarray | None:
    """Return C as an array for random values of its data, or None if it has no value there."""
    if (values := RandomData()(list(C.values()))) is None:
        return None
    result = np.zeros((size, dimension) * 2, dtype=complex)
    result[*np.transpose(list(C))] = values
    return result


def _vanishes(part: np.ndarray, whole: np.ndarray) -> bool:
    return bool(np.abs(part).max() <= 1e-14 * np.abs(whole).max())


def _of_scalar(C: Tensor, pair: tuple[int, int], normal: Expr) -> Modulus:
    dimension = len(normal)
    own: Tensor = {(0, j, 0, m): part for (i, j, k, m), part in C.items() if (i, k) == pair}
    kappa = [[own.get((0, j, 0, m), 0) for m in range(dimension)] for j in range(dimension)]
    if len(own) == dimension and all(kappa[j][j] == kappa[0][0] for j in range(dimension)):
        return Modulus([pair], kappa[0][0], kappa[0][0])
    mean = sum(kappa[j][j] for j in range(dimension)) / dimension
    if (sample := _at_random(own, 1, dimension)) is not None:
        matrix = sample[0, :, 0] + sample[0, :, 0].T
        if _vanishes(matrix - matrix[0, 0] * np.eye(dimension), matrix):
            return Modulus([pair], mean, mean)
    across = sum(part * normal[j] * normal[m] for (_, j, _, m), part in own.items())
    return Modulus([pair], mean, across, _anisotropy(kappa, mean))


@functools.cache
def _shears(dimension: int) -> np.ndarray:
    """Return an orthonormal basis of the symmetric tensors without a trace."""
    units = np.eye(dimension)
    pairs = itertools.combinations(units, 2)
    tensors = [np.outer(a, b) + np.outer(b, a) for a, b in pairs]
    tensors += [np.diag(units[:k].sum(axis=0) - k * units[k]) for k in range(1, dimension)]
    return np.array([tensor / np.linalg.norm(tensor) for tensor in tensors])


def _without_bulk(C: Tensor, dimension: int) -> Expr:
    """Return about the root mean square of the singular values of C without the largest.

    That is near the shear modulus plus the stress. Neither the bulk modulus nor a rotation changes
    it much.
    """
    slots = list(np.ndindex(dimension, dimension))

    @functools.cache
    def gram(a: tuple[int, ...], b: tuple[int, ...]) -> Any:
        return sum(
            ufl.conj(C[*r, *a]) * C[*r, *b] for r in slots if (*r, *a) in C and (*r, *b) in C
        )

    pairs = itertools.combinations(slots, 2)
    minors = sum(gram(a, a) * gram(b, b) - magnitude(gram(a, b)) ** 2 for a, b in pairs)
    return ufl.sqrt(magnitude(quotient(minors, (len(slots) - 1) * sum(gram(a, a) for a in slots))))


def _of_solid(C: Tensor, dimension: int) -> Modulus:
    pairs, basis = [(i, i) for i in range(dimension)], _shears(dimension)
    sample = _at_random(C, dimension, dimension)
    is_solid = (0, 1, 1, 0) in C
    if is_solid and (sample is None or not _vanishes(sample - sample.swapaxes(2, 3), sample)):
        trace = sum(C.get((i, j, i, j), 0) for i, j in np.ndindex(dimension, dimension))
        size = _without_bulk(C, dimension) * quotient(trace, magnitude(trace))
        return Modulus(pairs, size, size, is_solid=True, has_prestress=True)

    def on_shears(a: np.ndarray, b: np.ndarray) -> Any:
        return sum(w * part for key, part in C.items() if (w := float(a[key[:2]] * b[key[2:]])))

    if sample is not None:
        matrix = np.einsum("aij,ijkm,bkm->ab", basis, sample, basis)
        if _vanishes(matrix - matrix[0, 0] * np.eye(len(basis)), sample):
            mean = on_shears(basis[0], basis[0])
            return Modulus(pairs, mean, mean, is_solid=is_solid)
    shears = [[on_shears(a, b) for b in basis] for a in basis]
    mean = sum(row[index] for index, row in enumerate(shears)) / len(basis)
    return Modulus(pairs, mean, mean, _anisotropy(shears, mean), is_solid)


def moduli_of(C: Tensor, shape: tuple[int, ...], normal: Expr) -> list[Modulus]:
    """Return the measures of C for a field of some shape.

    The entries of a displacement or a velocity share one, so that a large bulk modulus neither
    counts as anisotropy nor enters the penalty. Any other entry has its own. If that has no
    stiffness against itself, its couplings to the other entries stand in.
    """
    dimension, results = len(normal), []
    if len(shape) == 1 and shape[0] >= dimension:
        block = {key: part for key, part in C.items() if max(key[0], key[2]) < dimension}
        if any(i != k and j != m for i, j, k, m in block):
            results.append(_of_solid(block, dimension))
    pairs = sorted({(i, k) for i, _, k, _ in C if i >= dimension * len(results)})
    chosen = [(i, k) for i, k in pairs if i == k or (i, i) not in pairs]
    return results + [_of_scalar(C, pair, normal) for pair in chosen]
