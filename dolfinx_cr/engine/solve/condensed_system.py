"""A bilinear form on the engine, for loads and solutions in the unknowns of its spaces."""

import numpy as np

from dolfinx_cr.engine.condense.condensation import CellMatrices, CondensedOperator, new_loads
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors
from dolfinx_cr.engine.condense.numbering import SystemNumbering
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.solve.border import BorderedSolver
from dolfinx_cr.engine.solve.facet_solver import FacetSolver, Preference, must_iterate


class CondensedSystem:
    """The operator of the present cell matrices.

    Attributes:
        inner: The solver of the unknowns that are not eliminated.
    """

    def __init__(
        self,
        source: CellMatrices,
        numbering: SystemNumbering,
        held: np.ndarray,
        prefix: str,
        options: Options,
        preference: Preference,
        has_fallback: bool = False,
    ) -> None:
        """Condense and set up the solver, or raise `NotCondensable`."""
        layout, self._numbering = source.layout, numbering
        vectors = FacetVectors(
            layout.facets, layout.facet_size(layout.degrees.facets) * len(source.elements)
        )
        fixed = vectors.with_ghosts(numbering.fixed(held)) != 0
        if source.is_penalized and preference in ("auto", "factor"):
            preference = "penalized"
        may_split = not numbering.has_shared and must_iterate(vectors, options, preference)
        operator = CondensedOperator(source, vectors, fixed, may_split)
        self.inner: FacetSolver | BorderedSolver
        if numbering.has_shared:
            self._shared, numbers = numbering.shared(held)
            self.inner = BorderedSolver(operator, numbers, len(self._shared), prefix, options)
        else:
            self.inner = FacetSolver(operator, prefix, options, preference, has_fallback)

    def solve(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None = None
    ) -> np.ndarray:
        """Return the solution for a load and for the values of the held unknowns of CR fields."""
        operator, numbering = self.inner.operator, self._numbering
        if known is not None:
            known = operator.vectors.with_ghosts(numbering.known(known))
        cells = new_loads(operator.groups)
        on_facets = numbering.split(load, cells)
        if isinstance(self.inner, FacetSolver):
            return numbering.joined(cells, self.inner.solve(cells, known, on_facets, tolerance))
        values, shared = self.inner.solve(cells, known, on_facets, load[self._shared])
        solution = numbering.joined(cells, values)
        solution[self._shared] = shared
        return solution
