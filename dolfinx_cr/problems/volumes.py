"""The Jacobian of a solid, with the volumes that the last step of Newton's method aimed at.

A step keeps the volume J = det F of rubber only to first order. The bulk modulus turns the rest
into a pressure that may be many times the true stress, so the next Jacobian is indefinite and its
step is poor. A mixed form has no such trouble, since its pressure follows from the linearized J.
So the Jacobian here takes the linearized J too. The difference is of second order in the step, and
the residual stays as it is.
"""

import ufl
from dolfinx import fem
from ufl.algorithms import strip_variables
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.factors import differentiated


class LinearizedVolumes:
    """Keeps the two iterates from which those volumes follow. While they are equal, J is exact."""

    def __init__(self, unknown: fem.Function) -> None:
        self._unknown = unknown
        self._iterates: list[fem.Function] = []

    def _scaled(self, node: Expr, *operands: Expr) -> Expr:
        node = node._ufl_expr_reconstruct_(*operands) if operands else node
        is_volume = isinstance(node, ufl.classes.Determinant) and operands[0].ufl_shape[0] in (2, 3)
        if not (is_volume and self._unknown in differentiated(node)):
            return node
        self._iterates = self._iterates or [self._unknown.copy() for _ in range(2)]
        matrix = strip_variables(operands[0])
        before, after = (ufl.replace(matrix, {self._unknown: w}) for w in self._iterates)
        volume = ufl.real(ufl.det(after))
        aim = ufl.real(ufl.det(before) + ufl.inner(after - before, ufl.cofac(before)))
        change = (aim - volume) * volume / (volume**2 + 1e-30)
        # A factor keeps the derivative of a stress symmetric, where a shift might not.
        return node * (1 + ufl.max_value(-0.5, ufl.min_value(change, 1)))

    def residual(self, form: ufl.Form) -> ufl.Form:
        """Return the form whose derivative is that Jacobian, if it is one of a solid alone.

        An integral that names no rule stays as it is, since the factor would raise its degree.
        """
        integrals = form.integrals()
        if self._unknown.ufl_element().is_mixed or "penalty" not in map(marks.role, integrals):
            return form
        return ufl.Form(
            [
                own.reconstruct(map_expr_dag(self._scaled, own.integrand()))
                if own.integral_type() == "cell" and "quadrature_degree" in own.metadata()
                else own
                for own in integrals
            ]
        )

    def follow(self, has_stepped: bool) -> None:
        """Take the present unknown. Unless a whole step has led to it, make J exact."""
        if self._iterates:
            before, after = (w.x.array for w in self._iterates)
            before[:] = after if has_stepped else self._unknown.x.array
            after[:] = self._unknown.x.array
