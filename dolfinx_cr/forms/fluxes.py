"""Fluxes as a cell sees them on its own edges."""

from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_cr.mesh.geometry import area_ratio


def from_inside(expression: Expr, mesh: Mesh) -> Expr:
    """Decide the conditions on x in an expression just inside the cell.

    A coefficient such as `conditional(x[0] < 0.5, 1, 100)` has two values on an edge at x = 0.5,
    and each cell's flux needs its own.
    """
    x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    depth = float(np.sqrt(np.finfo(mesh.geometry.x.dtype).eps)) / area_ratio(mesh)
    conditions = extract_type(expression, ufl.classes.BinaryCondition)
    shifted = {c: ufl.replace(c, {x: x - depth * normal}) for c in conditions}
    return ufl.replace(expression, shifted) if shifted else expression


def diffusive_flux(diffusivity: Expr, gradient: Expr) -> Expr:
    """Return κ times a gradient, applied to each component of a vector field."""
    return ufl.dot(gradient, diffusivity.T) if diffusivity.ufl_shape else diffusivity * gradient


def linearized(flux: Callable[[Expr], Expr], u: Expr, mesh: Mesh) -> Callable[[Expr], Expr]:
    """Return the derivative of a flux with respect to the gradient, taken at the field u."""
    shape = u.ufl_shape

    def placeholder(value_shape: tuple[int, ...]) -> ufl.Coefficient:
        element = basix.ufl.element("DG", "triangle", 2, shape=value_shape)
        return ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))

    value, gradient, direction = map(placeholder, [shape, (*shape, 2), (*shape, 2)])
    result = flux(value)
    if getattr(result, "ufl_shape", None) != (*shape, 2):
        raise ValueError(f"flux must map a field of shape {shape} to one of shape {(*shape, 2)}.")
    result = ufl.replace(expand_derivatives(result), {ufl.grad(value): gradient})
    tangent = expand_derivatives(ufl.derivative(result, gradient, direction))
    if isinstance(tangent, ufl.classes.Zero):
        raise ValueError("flux must depend on the gradient of the field that it is given.")
    tangent = from_inside(tangent, mesh)
    return lambda step: ufl.replace(tangent, {value: u, gradient: ufl.grad(u), direction: step})
