"""An expression that `ufl.derivative` treats as a constant. UFL has no such operator."""

import ufl
from ufl.algorithms.analysis import extract_type, has_type
from ufl.algorithms.apply_derivatives import GateauxDerivativeRuleset
from ufl.core.expr import Expr

_LABEL = ufl.classes.Label()


class Frozen(ufl.classes.Variable):
    """Has the value of its operand, and a zero derivative with respect to every function.

    All other algorithms take it for a `ufl.variable`, so `ufl.replace` reaches the operand.
    """

    __slots__ = ()

    def __init__(self, operand: Expr, label: Expr = _LABEL) -> None:
        super().__init__(operand, label)

    def _ufl_expr_reconstruct_(self, operand: Expr, label: Expr) -> Expr:
        # FFCx does not know this class. It pulls functions back to the reference cell after it has
        # taken the derivatives of a form, so the operand alone serves from then on.
        is_compiling = has_type(operand, ufl.classes.ReferenceValue)
        is_zero = isinstance(operand, ufl.classes.Zero)
        return operand if is_compiling or is_zero else Frozen(operand, label)


def replace_unfrozen(form: ufl.Form, changes: dict[Expr, Expr]) -> ufl.Form:
    """Return what `ufl.replace` does, but with the frozen expressions as they are."""
    form = ufl.algorithms.expand_derivatives(form)
    return ufl.replace(form, changes | {node: node for node in extract_type(form, Frozen)})


@GateauxDerivativeRuleset.process.register(Frozen)
def _zero(rules: GateauxDerivativeRuleset, node: Expr) -> Expr:
    return rules.independent_operator(node)
