"""Refusing a function that is filled with one number, in a basis where that is no constant."""

from collections.abc import Iterable
from typing import Any

from dolfinx_cr.upstream.elements import lacks_ones

#: The name of the functions through which the solvers multiply, and which may hold any vector.
ANY_VECTOR = "vector of the solver"


def _has_other_constants(V: Any) -> bool:
    """Return whether a vector of ones is not the constant 1 in a C++ function space."""
    # DOLFINx gives the family of a custom element as unknown.
    if (signature := V.element.signature).startswith("Mixed") and "unknown" in signature:
        return any(_has_other_constants(V.sub([i])) for i in range(V.element.num_sub_elements))
    return lacks_ones(V.element)


def require_no_filled(functions: Iterable[Any]) -> None:
    """Raise if all entries of such a function are one number other than zero.

    This is collective if there is a function in such a basis. Anything but a function passes.
    """
    for given in functions:
        w = getattr(given, "_cpp_object", given)
        if (
            not hasattr(w, "x")
            or w.name == ANY_VECTOR
            or not _has_other_constants(w.function_space)
        ):
            continue
        own = w.x.array[: w.x.index_map.size_local * w.x.bs]
        found = own[:1].tolist() if (own == own[:1]).all() else [None]
        numbers = set().union(*w.function_space.mesh.comm.allgather(found))
        if len(numbers) == 1 and (number := numbers.pop()):
            raise ValueError(
                f"All coefficients of the function {w.name!r} are {number:g}. In the modal and "
                "moment bases, with a degree per cell and in a standard space, that is not a "
                f"constant. Write u.x.array[:] = dolfinx_cr.interpolate({number:g}, V).x.array."
            )
