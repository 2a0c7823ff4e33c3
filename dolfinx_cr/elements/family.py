"""The Basix elements CR(p, q)."""

import functools
import numbers
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.linalg

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.custom import create_element
from dolfinx_cr.upstream.elements import NamedElement

MAX_DEGREE = 20
BASES = ("modal", "nodal", "moment")


class CRElement(NamedElement):
    """A scalar element CR(p, q).

    Attributes:
        bubble_degree: q, the degree of the Legendre polynomial in which functions may jump.
        basis: One of `BASES`.
        distribution: The degrees of a variable-degree space, or None. They travel with the
            element so that subspaces and mixed spaces keep them.
    """

    def __init__(
        self, degree: int, bubble_degree: int, basis: str, dtype: npt.DTypeLike = np.float64
    ) -> None:
        super().__init__(
            _basix_element(degree, bubble_degree, basis, np.dtype(dtype)),
            f"CR({degree}, {bubble_degree}, {basis})",
        )
        if basis == "nodal" and not self.basix_element.dof_transformations_are_permutations:
            raise RuntimeError(
                f"On this machine, round-off hides from Basix that the nodal basis of degree "
                f"{degree} only permutes. Use a lower degree, or the modal basis."
            )
        self.bubble_degree = bubble_degree
        self.basis = basis
        self.distribution: Any = None


def element(
    degree: int,
    *,
    bubble_degree: int | None = None,
    basis: str = "modal",
    shape: tuple[int, ...] | None = None,
    dtype: npt.DTypeLike | None = None,
) -> basix.ufl._ElementBase:
    """Create the Crouzeix-Raviart element CR(p, q) on the triangle.

    Its functions are piecewise polynomials of degree p whose jump across each edge is a multiple
    of the Legendre polynomial L_q. With q < p, forms need `stabilized`.

    Args:
        degree: p, from 1 to 20.
        bubble_degree: q, odd and at most p. By default the largest such number.
        basis: "modal" for the hierarchical basis; "nodal" for one of point values, which DOLFINx
            handles as it does Lagrange elements; or "moment" for the basis dual to moments.
        shape: The value shape, such as `(2,)` for a vector field.
        dtype: `numpy.float32` or `numpy.float64`. By default DOLFINx's real type.

    Returns:
        An element for `dolfinx.fem.functionspace` or `basix.ufl.mixed_element`.
    """
    degree = checked_integer(degree, "degree", 1, MAX_DEGREE)
    if bubble_degree is None:
        bubble_degree = degree - 1 + degree % 2
    bubble_degree = checked_integer(bubble_degree, "bubble_degree", 1, degree)
    if bubble_degree % 2 == 0:
        raise ValueError(
            f"bubble_degree must be odd, got {bubble_degree}. For the standard even-degree space "
            "(Fortin-Soulie, Stoyan-Baran), call standard_functionspace."
        )
    if basis not in BASES:
        raise ValueError(f"basis must be 'modal', 'nodal' or 'moment', got {basis!r}.")
    dtype = np.dtype(dolfinx.default_real_type if dtype is None else dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(
            f"dtype must be float32 or float64, got {dtype}. Complex functions use a real element."
        )
    return _shared_element(degree, bubble_degree, basis, checked_shape(shape), dtype)


def checked_integer(value: Any, name: str, lowest: int, highest: int | None = None) -> int:
    """Return the value as an `int`, or raise an error that names the argument and its range."""
    limits = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
    message = f"{name} must be an integer {limits}, got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < lowest or (highest is not None and int(value) > highest):
        raise ValueError(message)
    return int(value)


def checked_shape(shape: Any) -> tuple[int, ...]:
    """Return a value shape as a tuple of positive integers."""
    if shape is None:
        return ()
    if not isinstance(shape, tuple | list):
        raise TypeError(f"shape must be a tuple such as (2,), got {shape!r}.")
    return tuple(checked_integer(size, "Each entry of shape", 1) for size in shape)


def blocked(scalar: basix.ufl._ElementBase, shape: tuple[int, ...]) -> basix.ufl._ElementBase:
    """Return the element with one copy of a scalar element for each component."""
    return basix.ufl.blocked_element(scalar, shape) if shape else scalar


@functools.cache
def _shared_element(
    degree: int, bubble_degree: int, basis: str, shape: tuple[int, ...], dtype: np.dtype
) -> basix.ufl._ElementBase:
    return blocked(CRElement(degree, bubble_degree, basis, dtype), shape)


@functools.cache
def _basix_element(
    degree: int, bubble_degree: int, basis: str, dtype: np.dtype
) -> basix.finite_element.FiniteElement:
    parameters, moments = shapes.facet_rule(degree)
    on_edge = (shapes.facet_functionals(degree, bubble_degree, basis) @ moments)[:, None]
    points, weights = shapes.cell_rule(2 * degree + 2)
    projection = shapes.orthonormal(degree, points) * weights
    if basis == "modal":
        expansion = projection @ shapes.modal_basis(degree, bubble_degree, points).T
        inside = np.linalg.solve(expansion, projection)[3 * degree :]
    elif basis == "nodal":
        nodes = (np.polynomial.legendre.leggauss(bubble_degree)[0] + 1) / 2
        # Basix offers the coordinates of the unknowns only if there are no other points.
        used = len(parameters) * (bubble_degree < degree)
        parameters = np.concatenate([nodes, parameters[:used]])
        means = on_edge[bubble_degree:, 0, :used]
        on_edge = scipy.linalg.block_diag(np.eye(bubble_degree), means)[:, None]
        points = np.asarray(
            basix.create_lattice(
                shapes.TRIANGLE,
                degree,
                basix.LatticeType.gll,
                False,
                basix.LatticeSimplexMethod.warp,
            )
        )
        inside = np.eye(len(points))
    else:
        # Means over the cell against polynomials of unit mean square.
        inside = np.sqrt(2) * projection[: shapes.num_interior(degree)]
    return create_element(
        np.eye(len(projection))[:, None],
        (degree, degree),
        dtype,
        edges=(parameters, [on_edge] * 3),
        interior=(points, inside[:, None]) if degree > 2 else None,
    )
