"""UFL elements that rest on private parts of Basix, and what the parts of an element are."""

from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl

NO_POINT_SUPPORTS = (
    " CR elements have no unknowns at points, nor on lines in 3D. In the place of a support there, "
    "hold the facets around it, or add a stiff spring to the form with ufl.dP or ufl.dr."
)

#: The Basix hashes of our CR elements, which are all that DOLFINx's C++ objects keep of them.
_OURS: set[int] = set()
#: Those of the elements in which a vector of ones is not the constant 1.
_WITHOUT_ONES: set[int] = set()


class NamedElement(basix.ufl._BasixElement):
    """A custom element with a short signature.

    Basix derives the signature from a printout of every matrix entry, which takes seconds at high
    degree. The hash serves the same purpose, keeping the JIT cache in step with the element.
    """

    def __init__(self, element: basix.finite_element.FiniteElement, name: str) -> None:
        basix.ufl._ElementBase.__init__(
            self,
            f"{name} ({np.dtype(element.dtype).name}, {element.hash()})",
            element.cell_type.name,
            tuple(element.value_shape),
            element.degree,
            ufl.contravariant_piola if element.value_shape else ufl.identity_pullback,
        )
        self._is_custom = True
        self._element = element


class TabulatedElement(NamedElement):
    """A scalar element that is only a table of functions, for FFCx to compile.

    The functions need not be independent, nor their derivatives match their values. DOLFINx cannot
    build a space of it.
    """

    def __init__(
        self,
        name: str,
        dim: int,
        degree: int,
        table: Callable[[int, np.ndarray], np.ndarray],
        dtype: npt.DTypeLike,
        cell: str = "triangle",
    ) -> None:
        """Create the element.

        Args:
            name: Keys the JIT cache, so it must change whenever the table does.
            dim: The number of functions.
            degree: The degree from which UFL estimates the quadrature.
            table: Maps a derivative order and points to (derivatives, points, functions).
            dtype: The real type of the element.
            cell: The name of its cell.
        """
        carrier = basix.ufl.element("DG", cell, 0, dtype=dtype).basix_element
        super().__init__(carrier, f"{name} [{dim}, {degree}]")
        self._dim, self._degree, self._table = dim, degree, table

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def basix_hash(self) -> None:
        """Tell DOLFINx not to compare this element with that of a space."""

    def tabulate(self, nderivs: int, points: np.ndarray) -> np.ndarray:
        """Return the table, (derivatives, points, functions)."""
        return self._table(nderivs, np.ascontiguousarray(points, dtype=np.float64))

    @property
    def dim(self) -> int:
        """The number of functions."""
        return self._dim

    @property
    def embedded_superdegree(self) -> int:
        """The degree of the functions."""
        return self._degree


def scalar_element(element: basix.ufl._ElementBase) -> basix.ufl._ElementBase:
    """Return the element of one component of a blocked element, and any other element itself."""
    return element.sub_elements[0] if element.sub_elements and not element.is_mixed else element


def component_of_entry(element: basix.ufl._ElementBase) -> np.ndarray:
    """Return for each entry of a blocked element's value, row by row, the component that holds it.

    A symmetric tensor has one component for each entry of its lower triangle.
    """
    if not element.is_symmetric:
        return np.arange(element.block_size)
    rows, columns = np.indices(element.block_shape).reshape(2, -1)
    larger = np.maximum(rows, columns)
    return larger * (larger + 1) // 2 + np.minimum(rows, columns)


def blocked_like(scalar: Any, model: basix.ufl._ElementBase) -> basix.ufl._ElementBase:
    """Return a scalar element with the shape and the symmetry of another element."""
    if not model.block_shape:
        return scalar
    return basix.ufl.blocked_element(scalar, model.block_shape, model.is_symmetric or None)


def _basix_element(element: Any) -> Any:
    """Return the Basix element of a UFL or DOLFINx element, or None if it has none."""
    try:
        return element.basix_element
    except (RuntimeError, NotImplementedError):
        return None


def register(element: basix.finite_element.FiniteElement, is_cr: bool, has_ones: bool) -> None:
    """Note an element of ours, and whether a vector of ones is its constant 1."""
    _OURS.update([element.hash()] * is_cr)
    _WITHOUT_ONES.update([element.hash()] * (not has_ones))


def _custom_hash(element: Any) -> int | None:
    scalar = _basix_element(element)
    return scalar.hash() if scalar and scalar.family.name == "custom" else None


def is_nonconforming(element: Any) -> bool:
    """Return whether a UFL or DOLFINx element is a CR element of ours, blocked or not."""
    return _custom_hash(element) in _OURS


def lacks_ones(element: Any) -> bool:
    """Return whether it is an element of ours in which a vector of ones is not the constant 1."""
    return _custom_hash(element) in _WITHOUT_ONES


def changes_sign(element: Any) -> bool:
    """Return whether a CR element has functions that change sign when an edge is reversed."""
    return (
        is_nonconforming(element) and not element.basix_element.dof_transformations_are_permutations
    )
