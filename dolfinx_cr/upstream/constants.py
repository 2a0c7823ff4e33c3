"""Refusing a function that is filled with one number, in a basis where that is no constant."""

from collections.abc import Iterable
from typing import Any

from dolfinx_cr.upstream.elements import registered

#: The name of the functions through which the solvers multiply, and which may hold any vector.
ANY_VECTOR = "vector of the solver"


def _has_other_constants(V: Any) -> bool:
    """Return whether a vector of ones is not the constant 1 in a C++ function space."""
    if V.element.num_sub_elements:
        return any(_has_other_constants(V.sub([i])) for i in range(V.element.num_sub_elements))
    return registered(V.element) is False


def require_no_filled(functions: Iterable[Any]) -> None:
    """Raise if all entries of such a function are one number other than zero."""
    for given in functions:
        w = getattr(given, "_cpp_object", given)
        values = w.x.array
        is_filled = len(values) and values[0] == values[-1] != 0 and (values == values[0]).all()
        if is_filled and w.name != ANY_VECTOR and _has_other_constants(w.function_space):
            raise ValueError(
                f"All coefficients of the function {w.name!r} are {values[0]:g}. In the modal and "
                "moment bases, and so with a degree per cell, that is not a constant. Write "
                f"u.x.array[:] = dolfinx_cr.interpolate({values[0]:g}, V).x.array."
            )
