"""Evaluate simple UFL formulas of x with NumPy, which spares their compilation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

Formula = Callable[[np.ndarray], Any]

# Functions that jump, such as conditionals and atan2, are left to FFCx. At a jump, two ways of
# computing x could round to different sides.
_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Real: np.real,
    classes.Conj: np.conj,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
}
#: A formula with more nodes goes to FFCx, which computes repeated parts only once.
MAX_NODES = 100


def _leaf(node: Expr) -> Formula | None:
    """Return the function for a real number, or for an entry of x or of a constant."""
    index: tuple[int, ...] = ()
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        node, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
    if isinstance(node, classes.SpatialCoordinate):
        return lambda x: x[index]
    if isinstance(node, classes.RealValue | classes.Zero):
        return lambda x: float(node)
    if isinstance(node, fem.Constant) and node.dtype == np.float64:
        return lambda x: node.value[index]
    return None


def numpy_formula(expression: Expr) -> Formula | None:
    """Return a real scalar expression as a function of x, or None if it is not simple enough.

    The function reads the present values of constants, and returns NaN outside its domain.
    """
    budget = iter(range(MAX_NODES))

    def translate(node: Expr) -> Any:
        if next(budget, None) is None:
            return None
        if type(node) not in _OPERATIONS:
            return _leaf(node)
        operation, parts = _OPERATIONS[type(node)], list(map(translate, node.ufl_operands))
        return None if None in parts else lambda x: operation(*(part(x) for part in parts))

    formula = translate(expression)
    return formula and np.errstate(all="ignore")(formula)
