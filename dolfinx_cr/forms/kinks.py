"""Edge terms for a flux with a kink, as where a solid is softer in tension than in compression.

Its derivative C jumps, so the terms of `edge_terms.py` that hold C would make the residual jump,
and the equations might have no solution. They are replaced by a difference of the flux itself,

    (σ(∇u - s ĵ(u) ⊗ n) - σ(∇u)) : (∇v / s - ĵ(v) ⊗ n),

which is continuous, and equals them for a linear flux.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.edge_terms import EdgeTerms, Stiffness, Term
from dolfinx_cr.forms.factors import Symbol, differentiated
from dolfinx_cr.forms.fields import Field
from dolfinx_cr.forms.jumps import Side, on_side
from dolfinx_cr.spaces.data import components, tensor

#: The largest change of a displacement gradient in that difference. Before the Dirichlet data is
#: met, a larger one could turn the material inside out.
_REACH = 0.2
#: The factor on the penalty. With less, Newton's method cycles where a cell is soft and its edge
#: is stiff, since the terms are then not monotone.
_SAFETY = 100


def _kinks(expression: Expr, unknowns: Collection[Expr]) -> list[Expr]:
    """Return the conditions in an expression that read the gradient of an unknown."""
    conditions = extract_type(expression, ufl.classes.BinaryCondition)
    return [condition for condition in conditions if differentiated(condition) & set(unknowns)]


def has_kinks(cells: Sequence[CellTerms], unknowns: Collection[Expr]) -> bool:
    """Return whether some C jumps at certain gradients of the unknowns."""
    rows = (row for cell in cells for test, row in cell.tangents.items() if test.axes)
    moduli = [part for row in rows for symbol, part in row.items() if symbol.axes]
    return bool(unknowns and _kinks(ufl.classes.ExprList(*moduli), unknowns))


def near_rest(expression: Expr, unknowns: Collection[Expr]) -> Expr:
    """Return an expression that keeps to the branches which a tiny gradient takes."""
    changes = {}
    for condition in _kinks(expression, unknowns):
        gradients = {}
        for w in set(extract_coefficients(condition)) & set(unknowns):
            shape = ufl.grad(w).ufl_shape
            values = 1e-12 * np.sqrt(2 + np.arange(np.prod(shape)))
            gradients[ufl.grad(w)] = tensor(values.tolist(), shape)
        changes[condition] = ufl.replace(condition, gradients)
    return ufl.replace(expression, changes) if changes else expression


class KinkedTerms(EdgeTerms):
    """Derives the edge terms of the forms of a problem in which some flux has a kink."""

    def _collect(self, cell: CellTerms) -> Iterator[Term]:
        for term in super()._collect(cell):
            is_modulus = term.jumps_other and (term.jumps_test or term.test.axes)
            if not (is_modulus and term.other and term.other.terminal in self.origin.unknowns):
                yield term

    def stiffness(self, field: Field) -> Stiffness:
        """Return equal weights."""
        return Stiffness()

    @property
    def _safety(self) -> int:
        return _SAFETY

    def _shifted_gradients(self, scale: Expr, side: Side) -> tuple[dict[Expr, Expr], Any]:
        """Return what replaces the gradient of each unknown, and the step that takes s's place."""
        jumps: dict[Expr, list[Any]] = {}
        strain: Any = 0
        for w in self.origin.unknowns:
            jumps[w] = [0] * len(components(w))
            for field, start in self._fields.of(w).items():
                for entry in range(start, start + field.size) if field in self.jumping else ():
                    jumps[w][entry] = self._jump(Symbol(w, entry), side)
                    strain += (field.size > 1) * (scale * jumps[w][entry] / _REACH) ** 2
        step = scale / ufl.sqrt(1 + self._freeze(strain))
        normal = on_side(self._normal(self.jumping[0]), side)
        changes = {}
        for w, entries in jumps.items():
            gradient = on_side(ufl.grad(w), side)
            shifts = [step * jump * part for jump in entries for part in normal]
            changes[gradient] = gradient - tensor(shifts, gradient.ufl_shape)
        return changes, step

    def _integrands(
        self, terms: list[Term], side: Side, index: int
    ) -> Iterator[tuple[marks.Role, Any, Expr]]:
        yield from super()._integrands(terms, side, index)
        mesh, total = self.field(self._leader(terms[0])).space.mesh, ufl.zero()
        scale = on_side(self._penalty_scale(mesh), side)
        changes, step = self._shifted_gradients(scale, side)
        for test, row in self._cells[index].rows.items():
            field = self.field(test)
            if len(test.axes) == 1 and None in row and field.space.mesh is mesh:
                flux = apply_restrictions(on_side(self._inside(row[None], mesh)(row[None]), side))
                slope = on_side(test.expression, side)
                if field in self.jumping:
                    normal = on_side(self._normal(field)[test.axes[0]], side)
                    slope -= scale * self._jump(test.value, side) * normal
                total += (ufl.replace(flux, changes) - flux) / step * ufl.conj(slope)
        yield self.role, (mesh, mesh), total
