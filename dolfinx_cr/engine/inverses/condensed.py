"""The inverse that eliminates the interior of the cells, and leaves the facets to another."""

from typing import Any

import numpy as np

from dolfinx_cr.engine.accuracy import CLOSE
from dolfinx_cr.engine.condense.condensation import CondensedOperator, new_loads
from dolfinx_cr.engine.condense.facet_vectors import facet_vectors
from dolfinx_cr.engine.inverses.border import Border
from dolfinx_cr.engine.inverses.core import Inverse
from dolfinx_cr.engine.inverses.stiff_solid import StiffSolid
from dolfinx_cr.engine.operator import Cells


def condense(cells: Cells, may_split: bool = False) -> CondensedOperator:
    """Eliminate the interior of the cell matrices, or raise `NotCondensable`."""
    vectors = facet_vectors(cells.matrices.layout, len(cells.matrices.elements))
    fixed = vectors.with_ghosts(cells.transfer.fixed(cells.dirichlet)) != 0
    return CondensedOperator(cells.matrices, vectors, fixed, may_split)


class Condensed:
    """Static condensation around an inverse of the facet matrix.

    Attributes:
        can_lift: Whether it takes Dirichlet values, which spares a product with the operator.
        is_penalized: Whether a large penalty stands for a constraint.
    """

    def __init__(
        self, cells: Cells, operator: CondensedOperator, facets: Inverse, border: Border | None
    ) -> None:
        self._transfer, self._operator = cells.transfer, operator
        self._facets, self._border, self.core = facets, border, facets.core
        self.can_lift = cells.can_lift
        self.is_penalized = operator.is_penalized
        self.accuracy = max(cells.matrices.accuracy, CLOSE * operator.is_penalized)

    def __call__(
        self, residual: np.ndarray, rtol: float | None, transposed: bool, known: Any = None
    ) -> np.ndarray:
        """Return the solution. `known` is None, or an array with the Dirichlet values."""
        operator, transfer, border = self._operator, self._transfer, self._border
        if known is not None:
            known = operator.vectors.with_ghosts(transfer.known(known))
        cells = new_loads(operator.groups)
        rhs = operator.right_hand_side(cells, transfer.split(residual, cells), known, transposed)
        count = len(rhs)
        if border:
            rhs = np.concatenate([rhs, border.loads(cells, residual)])
        elif isinstance(self._facets, StiffSolid):
            rhs = self._facets.with_pressures(rhs, known)
        values = self._facets(rhs, rtol, transposed)
        if border:
            border.store(cells, values[count:])
        solution = transfer.joined(
            cells, operator.recover(cells, values[:count], known, transposed)
        )
        if border:
            solution[border.unknowns] = values[count:]
        return solution
