"""The inverse that eliminates the interior of the cells, and leaves the facets to another."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dolfinx_cr.engine.accuracy import CLOSE
from dolfinx_cr.engine.condense.condensation import CondensedOperator, new_loads
from dolfinx_cr.engine.condense.facet_vectors import facet_vectors
from dolfinx_cr.engine.inverses.border import Border
from dolfinx_cr.engine.inverses.core import Inverse
from dolfinx_cr.engine.inverses.facets import soft_share, tolerance_for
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
        is_symmetric: Whether the matrix is.
    """

    def __init__(
        self, cells: Cells, operator: CondensedOperator, facets: Inverse, border: Border | None
    ) -> None:
        self._transfer, self._operator = cells.transfer, operator
        self._facets, self._border, self.core = facets, border, facets.core
        self.can_lift = cells.can_lift
        self.is_penalized, self.is_symmetric = operator.is_penalized, operator.matrix.is_symmetric
        self.accuracy = max(cells.matrices.accuracy, CLOSE * operator.is_penalized)

    @property
    def tolerance(self) -> float:
        """The factor by which an iteration is to reduce the error. This is collective."""
        return tolerance_for(self._operator)

    @property
    def soft_share(self) -> float:
        """The factor on a tolerance that its stiff materials call for. This is collective."""
        return soft_share(self._operator)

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

    def diagonal(self) -> np.ndarray:
        """Return that of the facet matrix with the interior pivots, for the enriched element."""
        cells = new_loads(self._operator.groups)
        for index, own in enumerate(cells):
            pivots = 1 / self._operator.reciprocal_pivots(index)
            own[:, : pivots.shape[1]] = pivots
        return self._transfer.joined(cells, self._operator.matrix.diagonal())

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the cell matrices of one enriched field, from their factors."""
        cells = new_loads(self._operator.groups)
        values = self._transfer.split(x, cells)
        loads = self._operator.interior_product(cells, values) + self.core.multiply(values)
        return self._transfer.joined(cells, loads)

    def cycle(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the result of the preconditioner alone, and its product with the matrix.

        The equations inside the cells hold exactly, so only the facets need a product. The loads on
        them must be those of the engine's own basis, as they are in the enriched element.
        """
        operator, transfer, cells = self._operator, self._transfer, new_loads(self._operator.groups)
        rhs = operator.right_hand_side(cells, transfer.split(residual, cells))
        values = self.core.precondition(rhs)
        zeros = new_loads(operator.groups)
        image = residual + transfer.joined(zeros, self.core.multiply(values) - rhs)
        return transfer.joined(cells, operator.recover(cells, values)), image

    def solve_all(self, loads: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the solution for each load, with that load. Factors are read once for them all."""
        operator, transfer = self._operator, self._transfer
        pairs = [(load, new_loads(operator.groups)) for load in loads]
        sides = [operator.right_hand_side(own, transfer.split(load, own)) for load, own in pairs]
        for (load, cells), values in zip(pairs, self.core.solve_all(np.array(sides)), strict=True):
            yield transfer.joined(cells, operator.recover(cells, values)), load
