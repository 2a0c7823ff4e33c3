"""Evaluating UFL expressions for random data, to find out what holds for all data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dags

_DATA = classes.Grad, classes.FormArgument, ufl.Constant, classes.GeometricQuantity


class RandomData:
    """One draw of all functions, constants and geometry, the same on both sides of a facet.

    A condition becomes a random mixture of its branches. So a linear relation that the values meet
    holds in every branch.
    """

    def __init__(self, has_gradients: bool = True) -> None:
        self._random, self._has_gradients = np.random.default_rng(0), has_gradients
        self._drawn: dict[Expr, Any] = {}

    @staticmethod
    def normal(dimension: int) -> np.ndarray:
        """Return the normal of the facet, as its first cell has it."""
        direction = np.sqrt([2.0, 3.0, 5.0])[:dimension]
        return direction / np.linalg.norm(direction)

    def _evaluated(self, node: Expr, *operands: Any) -> Any:
        if isinstance(node, classes.Restricted):
            is_opposite = isinstance(node.ufl_operands[0], ufl.FacetNormal) and node.side() == "-"
            return -operands[0] if is_opposite else operands[0]
        if isinstance(node, ufl.FacetNormal):
            return ufl.as_vector(self.normal(len(node)).tolist())
        if isinstance(node, classes.Grad) and not self._has_gradients:
            return ufl.zero(*node.ufl_shape)
        if isinstance(node, (*_DATA, classes.Condition)):
            if node not in self._drawn:
                values = self._random.uniform(0.1, 0.2, node.ufl_shape).tolist()
                self._drawn[node] = ufl.as_tensor(values) if node.ufl_shape else ufl.as_ufl(values)
            return self._drawn[node]
        if isinstance(node, classes.Conditional):
            return operands[0] * operands[1] + (1 - operands[0]) * operands[2]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    def __call__(self, scalars: Sequence[Expr]) -> np.ndarray | None:
        """Return the values of some scalars, or None if one has no value for this draw."""
        try:
            return np.array(
                [complex(value(())) for value in map_expr_dags(self._evaluated, scalars)]
            )
        except (ValueError, ArithmeticError, TypeError):
            return None
