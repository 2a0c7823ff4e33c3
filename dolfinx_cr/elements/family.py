"""The Basix elements CR(p, q), and the choice between them and the enriched element."""

import functools
import numbers
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.linalg

from dolfinx_cr.elements import enriched as enrichment
from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.elements.custom import create_element
from dolfinx_cr.upstream.elements import NamedElement, register

MAX_DEGREE = 20
BASES = ("modal", "nodal", "moment")
#: The name of the one basis of the enriched element.
ENRICHED = "enriched"


class CRElement(NamedElement):
    """A scalar element CR(p, q), or the enriched element of degree p.

    Its `embedded_subdegree` is p. That of the enriched element is below its `embedded_superdegree`.

    Attributes:
        bubble_degree: q, the lowest degree of the orthogonal polynomials in which functions jump.
        basis: One of `BASES`, or `ENRICHED`.
        dimension: The dimension of the cell.
        distribution: The degrees of a variable-degree space, or None. They travel with the
            element so that subspaces and mixed spaces keep them.
    """

    def __init__(
        self,
        degree: int,
        bubble_degree: int,
        basis: str,
        dtype: npt.DTypeLike = np.float64,
        dimension: int = 2,
    ) -> None:
        if basis == ENRICHED:
            created = enrichment.basix_element(degree, dimension, np.dtype(dtype))
        else:
            created = _basix_element(degree, bubble_degree, basis, np.dtype(dtype))
        super().__init__(created, f"CR({degree}, {bubble_degree}, {basis})")
        if basis in ("nodal", ENRICHED) and not created.dof_transformations_are_permutations:
            raise RuntimeError(
                f"On this machine, round-off hides from Basix that the {basis} basis of degree "
                f"{degree} only permutes. Use a lower degree, or another basis or element."
            )
        register(created, is_cr=True, has_ones=basis in ("nodal", ENRICHED) or degree == 1)
        self.bubble_degree = bubble_degree
        self.basis = basis
        self.dimension = dimension
        self.distribution: Any = None

    @property
    def is_enriched(self) -> bool:
        """Whether it is the enriched element."""
        return self.basis == ENRICHED

    @property
    def facet_functionals(self) -> np.ndarray:
        """The matrix from a trace, in `facet_polynomials` up to degree p, to its unknowns."""
        degree = self.embedded_subdegree
        if self.is_enriched:
            return enrichment.facet_functionals(degree, self.dimension)
        return shapes.edge_functionals(degree, self.bubble_degree, self.basis)

    @property
    def facet_orders(self) -> np.ndarray:
        """For each orientation, the local numbers of a facet's functions in the global order."""
        degree = self.embedded_subdegree
        if self.is_enriched:
            return enrichment.facet_orders(degree, self.dimension)
        reversed_order = shapes.reversal(degree, self.bubble_degree, self.basis)[0]
        return np.array([np.arange(degree), reversed_order])


def element(
    degree: int,
    *,
    cell: Any = "triangle",
    enriched: bool | None = None,
    bubble_degree: int | None = None,
    basis: str = "nodal",
    shape: tuple[int, ...] | None = None,
    dtype: npt.DTypeLike | None = None,
) -> basix.ufl._ElementBase:
    """Create a Crouzeix-Raviart element, for use wherever DOLFINx takes a Basix element.

    You need it for mixed elements. For a single field, `functionspace` is shorter.

    On triangles the default is the element CR(p, q) of Bressan, Mascotto and Mosconi. Its functions
    are polynomials of degree p in each cell. They may jump across an edge, but only by a multiple
    of the Legendre polynomial of the odd degree q. If q is less than p, as at every even degree, a
    form needs terms on the edges.

    On tetrahedra it is the enriched element. That holds the polynomials of degree p and a few more,
    and its jumps are orthogonal to the polynomials of degree p - 1 on each facet. On triangles,
    choose it for flow at degree 2.

    With any of them, `stabilized` and our problem classes add the terms that a form needs.

    Args:
        degree: The polynomial degree p. It goes from 1 to 20 for CR(p, q). For the enriched element
            it goes to 10 on triangles, and to 6 on tetrahedra.
        cell: "triangle" or "tetrahedron". `mesh.basix_cell()` and `mesh.ufl_cell()` serve too.
        enriched: Whether to take the enriched element. By default it is taken on tetrahedra only.
            For a surface in 3D, pass True at an even degree, as `functionspace` does by itself.
        bubble_degree: The degree q of the jumps, which is odd and at most p. By default it is the
            largest such number. The enriched element takes none.
        basis: The basis functions, which change the coefficients but not the solution. In "nodal",
            a vector of ones is the constant 1, and DOLFINx and its add-ons handle it as they do
            Lagrange elements. At an odd degree all its unknowns are values at points. "modal" is
            the paper's hierarchical basis. The unknowns of "moment" are integrals against
            polynomials. The enriched element has the same basis under all three names.
        shape: The value shape, such as `(2,)` for a vector field in the plane.
        dtype: `numpy.float32` or `numpy.float64`. By default DOLFINx's real type.

    Returns:
        An element for `dolfinx.fem.functionspace` or `basix.ufl.mixed_element`.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        displacement, pressure = cr.element(3, shape=(2,)), cr.element(2)
        W = fem.functionspace(square, basix.ufl.mixed_element([displacement, pressure]))
        print(W.num_sub_spaces)  # 2
    """
    dimension = _dimension_of(cell)
    if enriched not in (None, True, False):
        raise TypeError(f"enriched must be True, False or None, got {enriched!r}.")
    if basis not in BASES:
        raise ValueError(f"basis must be 'modal', 'nodal' or 'moment', got {basis!r}.")
    if dimension == 3 and enriched is not None and not enriched:
        raise ValueError("Tetrahedra have the enriched element only. Leave enriched out.")
    if enriched or dimension == 3:
        name = f"The degree of the enriched element on a {simplices.CELLS[dimension].name}"
        degree = checked_integer(degree, name, 1, enrichment.max_degree(dimension))
        if bubble_degree is not None:
            raise ValueError("The enriched element takes no bubble_degree. Leave it out.")
        bubble_degree, basis = degree, ENRICHED
    else:
        degree = checked_integer(degree, "degree", 1, MAX_DEGREE)
        bubble_degree = _checked_bubble_degree(bubble_degree, degree)
    dtype = np.dtype(dolfinx.default_real_type if dtype is None else dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(
            f"dtype must be float32 or float64, got {dtype}. Complex functions use a real element."
        )
    return shared_element(degree, bubble_degree, basis, checked_shape(shape), dtype, dimension)


def _dimension_of(cell: Any) -> int:
    name = getattr(cell, "name", None) or getattr(cell, "cellname", cell)
    if name not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"CR elements need triangles or tetrahedra, but cell is {name!r}. Mesh with those."
        )
    return 2 if name == "triangle" else 3


def _checked_bubble_degree(given: int | None, degree: int) -> int:
    if given is None:
        return degree - 1 + degree % 2
    if checked_integer(given, "bubble_degree", 1, degree) % 2 == 0:
        raise ValueError(
            f"bubble_degree must be odd, got {given}. For the standard even-degree space "
            "(Fortin-Soulie, Stoyan-Baran), call standard_functionspace."
        )
    return int(given)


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
def shared_element(
    degree: int,
    bubble_degree: int,
    basis: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    dimension: int,
) -> basix.ufl._ElementBase:
    """Return the one element object for these checked arguments."""
    return blocked(CRElement(degree, bubble_degree, basis, dtype, dimension), shape)


@functools.cache
def _basix_element(
    degree: int, bubble_degree: int, basis: str, dtype: np.dtype
) -> basix.finite_element.FiniteElement:
    parameters, moments = shapes.edge_rule(degree)
    on_edge = (shapes.edge_functionals(degree, bubble_degree, basis) @ moments)[:, None]
    points, weights = simplices.cell_rule(2 * degree + 2)
    projection = simplices.orthonormal(degree, points) * weights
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
        facets=(parameters[:, None], [on_edge] * 3),
        interior=(points, inside[:, None]) if degree > 2 else None,
    )
