"""The standard even-degree element: Lagrange plus one nonconforming bubble per cell."""

import functools

import basix
import basix.ufl
import numpy as np
import ufl

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.elements.custom import create_element
from dolfinx_cr.elements.family import blocked
from dolfinx_cr.upstream.elements import NamedElement, register, scalar_element


class CellBubble(NamedElement):
    """The element whose one function is the nonconforming cell bubble."""


@functools.cache
def standard_element(
    degree: int, shape: tuple[int, ...], dtype: np.dtype
) -> basix.ufl._ElementBase:
    """Return the mixed element whose two parts add up to the field."""
    points, weights = simplices.cell_rule(2 * degree)
    bubble = shapes.cell_bubble(degree, points)
    norm = np.sqrt(weights @ bubble**2)
    span = simplices.orthonormal(degree, points) @ (weights * bubble) / norm
    functional = weights * bubble / norm**2
    enrichment = create_element(
        span[None, None], (-1, degree), dtype, interior=(points, functional[None, None])
    )
    register(enrichment, is_cr=False, has_ones=False)
    lagrange = basix.ufl.element(
        "Lagrange", "triangle", degree, basix.LagrangeVariant.gll_warped, dtype=dtype
    )
    parts = [lagrange, CellBubble(enrichment, f"CR cell bubble({degree})")]
    return basix.ufl.mixed_element([blocked(part, shape) for part in parts])


def is_standard(element: basix.ufl._ElementBase) -> bool:
    """Return whether this is the element of a standard even-degree space."""
    return element.is_mixed and isinstance(scalar_element(element.sub_elements[-1]), CellBubble)


def field(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the field that a function of `standard_functionspace` stands for, as a UFL expression.

    That space stores a field in two parts, a Lagrange function and one further polynomial in each
    cell, and the field is their sum. Functions of other spaces come back unchanged, so one script
    can serve every space.

    Args:
        u: A trial function, a test function or a `Function`.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.standard_functionspace(square, 2)
        u, v = cr.field(ufl.TrialFunction(V)), cr.field(ufl.TestFunction(V))
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        print(u.ufl_shape, len(a.arguments()))  # () 2
    """
    if isinstance(u, ufl.Coefficient | ufl.Argument) and is_standard(u.ufl_element()):
        conforming, bubbles = ufl.split(u)
        return conforming + bubbles
    return u
