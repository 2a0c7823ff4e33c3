"""The penalty on jumps, for UFL expressions and NumPy arrays alike."""

import math
import numbers
from typing import Any

from dolfinx import fem

#: ω, the weight of one cell's flux on an edge. Where κ jumps, an interior edge shares it unevenly.
INTERIOR_WEIGHT = 0.5
DIRICHLET_WEIGHT = 1.0
#: By the dimension of the cells, the stretch above which they need `jump_penalty`. Meshers stay
#: below it where they aim at regular cells.
ONSETS = {2: 9.0, 3: 14.0}
#: The share of that penalty which a strain at degree 1 needs for Korn's inequality.
KORN = 1 / 6
#: The share that damps the jumps in the first step of a splitting scheme.
DAMPING = 1 / 2
#: The factor on `default_penalty` where the stiffness depends on the unknown's gradient. Newton's
#: method lacks a part of the derivative there, whose effect falls as the penalty grows.
NONLINEAR = 10


def default_penalty(weight: Any, degree: Any, bubble_degree: int, stiffness: Any) -> Any:
    """Return one cell's share 3 ω² (P(P+1) - q(q+1)) s of the penalty on an edge.

    Args:
        weight: ω.
        degree: P, the highest degree present on the cell.
        bubble_degree: q, or 0 for the full trace constant.
        stiffness: s = |F| / |K| nᵀκn.
    """
    trace_constant = degree * (degree + 1) - bubble_degree * (bubble_degree + 1)
    return 3 * weight**2 * trace_constant * stiffness


def slip_penalty(degree: int, dimension: int, stiffness: Any) -> Any:
    """Return the penalty on a slip wall, for functions of some degree. s is as above.

    It is twice the trace constant of the flux, for each facet of the cell.
    """
    return 2 * (dimension + 1) * degree * (degree + dimension - 1) / dimension * stiffness


def given_penalty(weight: Any, eta: Any, length: Any) -> Any:
    """Return one cell's share ω η / |F| of the penalty that a user chose."""
    return weight * eta / length


def jump_penalty(weight: Any, degree: int, stiffness: Any) -> Any:
    """Return one cell's share 4 p ω² s of the penalty of `jump_penalty.py`. s is as above."""
    return 4 * degree * weight**2 * stiffness


def under_prestress(degree: int) -> int:
    """Return the factor on `jump_penalty` under a prestress, which softens the jumps."""
    return 4 * max(1, degree - 1)


def checked_eta(eta: Any) -> float | None:
    """Return the present value of a user's penalty parameter."""
    if eta is None:
        return None
    value = eta.value.item().real if isinstance(eta, fem.Constant) else eta
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"eta must be a number, a Constant or None, got {eta!r}.")
    if not (math.isfinite(value) and float(value) > 0):
        raise ValueError(f"eta must be positive and finite, got {value}. None selects a safe one.")
    return float(value)
