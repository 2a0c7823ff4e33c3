"""Coefficients on an edge, as the cell beside it has them.

A coefficient may jump across the edge, or be singular on it. So it is evaluated a fraction of the
way from the edge to the cell's centre: x exactly, and functions by their first Taylor terms.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_cr.mesh.geometry import area_ratio

#: Where conditions are decided. That is past the sliver between a curved interface and its chord.
NEAR = 0.2
#: Stands for the bulk of the cell.
DEEP = 0.7

_SINGULAR_FUNCTIONS = (
    classes.Sqrt,
    classes.Ln,
    classes.Tan,
    classes.Asin,
    classes.Acos,
    classes.Atan2,
    classes.BesselFunction,
)


def _critical_operands(node: Expr) -> tuple[Expr, ...]:
    """Return the operands at some values of which a node is infinite, undefined or jumps."""
    if isinstance(node, classes.Division):
        return node.ufl_operands[1:]
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        is_natural = isinstance(exponent, classes.RealValue) and float(exponent) in range(100)
        return () if is_natural else node.ufl_operands
    return node.ufl_operands if isinstance(node, _SINGULAR_FUNCTIONS) else ()


def _varying(expression: Expr) -> list[Expr]:
    """Return x and the functions in an expression that are not constant in each cell."""
    kinds = classes.SpatialCoordinate, classes.Coefficient
    nodes = unique_pre_traversal(expression)
    return [node for node in nodes if isinstance(node, kinds) and not is_cellwise_constant(node)]


def may_be_infinite(expression: Expr) -> bool:
    """Return whether an expression can be finite inside a cell, and not on its edges."""
    return any(
        _varying(part)
        for node in unique_pre_traversal(expression)
        for part in (
            node.ufl_operands if isinstance(node, classes.Exp) else _critical_operands(node)
        )
    )


class Inside:
    """Evaluates expressions that are built from one coefficient or flux inside the cell.

    Attributes:
        has_conditions: Whether it has a condition that may change within a cell.
        is_singular: Whether it may be singular where x or a given function has some value.
        may_jump: Whether it may have different values in the two cells of an edge.
    """

    def __init__(self, model: Expr, mesh: Mesh, unknowns: Collection[Expr] = ()) -> None:
        """Examine the coefficient or flux, whose derivatives have been expanded."""
        self._mesh, self._unknowns = mesh, set(unknowns)
        nodes = list(unique_pre_traversal(model))
        conditions = (node for node in nodes if isinstance(node, classes.BinaryCondition))
        self.has_conditions = any(map(_varying, conditions))
        critical = {v for n in nodes for part in _critical_operands(n) for v in _varying(part)}
        self.is_singular = bool(critical - self._unknowns)
        self.may_jump = self.has_conditions or self.is_singular or any(map(self._is_broken, nodes))

    def _is_broken(self, node: Expr) -> bool:
        if isinstance(node, classes.Coefficient):
            return node not in self._unknowns and node.ufl_element() not in ufl.H1
        if isinstance(node, classes.Grad):
            functions = extract_type(node, classes.Coefficient)
            return bool(functions - self._unknowns)
        return isinstance(node, classes.GeometricCellQuantity) and not isinstance(
            node, classes.SpatialCoordinate
        )

    @property
    def round_off(self) -> Expr:
        """The fraction that just overcomes the rounding of x."""
        x, eps = ufl.SpatialCoordinate(self._mesh), np.finfo(self._mesh.geometry.x.dtype).eps
        reach = ufl.real(sum(map(abs, x)) * area_ratio(self._mesh))
        return float(40 * eps) * (reach + 10)

    def _moves(self, expression: Expr, fraction: Any, unknown: bool) -> dict[Expr, Expr]:
        """Return what replaces x and the functions. The unknown's gradient stays as it is."""
        x, corners = ufl.SpatialCoordinate(self._mesh), classes.CellVertices(self._mesh)
        count, axes = corners.ufl_shape
        sums = [sum(corners[k, axis] for k in range(count)) for axis in range(axes)]
        centre = ufl.as_vector([total / count for total in sums])
        step = fraction * (centre - x)
        # The form may also hold the coordinates of a submesh's parent.
        # On the complex build, UFL lets a condition compare only what it knows to be real.
        points = extract_type(expression, classes.SpatialCoordinate)
        moves = {y: ufl.as_vector([ufl.real(part) for part in y + step]) for y in points}
        for node in extract_type(expression, (classes.Coefficient, classes.Grad)):
            fields = extract_type(node, classes.Coefficient)
            is_moved = unknown and isinstance(node, classes.Coefficient)
            if fields and (is_moved or not fields & self._unknowns):
                moves[node] = node + ufl.dot(ufl.grad(node), step)
            else:
                moves[node] = node
        return moves

    def __call__(self, expression: Expr, decided: Any = NEAR, evaluated: Any = None) -> Expr:
        """Return an expression as the cell has it.

        Args:
            expression: What to evaluate, with its derivatives expanded.
            decided: The fraction at which its conditions are decided.
            evaluated: That at which the rest is evaluated, if it may be singular.
        """
        mapping = {}
        if self.is_singular:
            fraction = self.round_off if evaluated is None else evaluated
            mapping = self._moves(expression, fraction, unknown=False)
        if self.has_conditions:
            moves = self._moves(expression, decided, unknown=True)
            for condition in extract_type(expression, classes.BinaryCondition):
                mapping[condition] = ufl.replace(condition, moves)
        return ufl.replace(expression, mapping) if mapping else expression

    def limits(self, trace: Expr, singular_penalty_factor: float) -> tuple[Expr | None, Any, Any]:
        """Return the stiffness, the factor on the flux, and the further factor on the penalty.

        `trace` is the size of C, the derivative of the flux by the gradient. The stiffness is None
        if both cells of an edge have the same.

        The energy of a cell controls its flux only if C is not far larger on the edge than in the
        bulk. It is far larger where an interface cuts a sliver off the cell, and where C is
        singular. There the flux is scaled down to that of the bulk. At a singularity that loses
        nothing, since a finite flux needs a vanishing gradient.
        """
        stiffness = ufl.real(self(trace))
        share, excess = ufl.as_ufl(1), 1
        if self.has_conditions:
            bulk = ufl.real(self(trace, decided=DEEP))
            share = ufl.conditional(ufl.gt(stiffness, bulk), bulk / stiffness, 1.0)
        if self.is_singular:
            nearby = ufl.real(self(trace, evaluated=ufl.sqrt(self.round_off)))
            is_infinite = ufl.gt(stiffness, 1.5 * nearby)
            bulk = ufl.real(self(trace, DEEP, DEEP))
            share = ufl.conditional(is_infinite, bulk / stiffness, share)
            excess = ufl.conditional(is_infinite, singular_penalty_factor, 1.0)
        return ufl.real(share * stiffness) if self.may_jump else None, share, excess


def from_inside(expression: Expr, mesh: Mesh) -> Expr:
    """Return an expression of given functions as the cell has it on its edges."""
    expression = expand_derivatives(expression)
    return Inside(expression, mesh)(expression)
