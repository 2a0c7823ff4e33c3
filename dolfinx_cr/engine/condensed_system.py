"""A bilinear form on the engine, for loads and solutions in the unknowns of its space."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condensation import CellMatrices, CondensedOperator, new_loads
from dolfinx_cr.engine.edge_solver import EdgeSolver, Preference
from dolfinx_cr.engine.edge_vectors import EdgeVectors
from dolfinx_cr.engine.numbering import Numbering
from dolfinx_cr.engine.options import Options


class CondensedSystem:
    """The operator of the present cell matrices.

    Attributes:
        edges: The solver of the edge unknowns.
    """

    def __init__(
        self,
        source: CellMatrices,
        numbering: Numbering,
        held: np.ndarray,
        prefix: str,
        options: Options,
        preference: Preference,
    ) -> None:
        """Condense and set up the solver, or raise `NotCondensable`."""
        layout = source.layout
        self._numbering, self._width = numbering, layout.size
        vectors = EdgeVectors(layout.edges, layout.degrees.edges * source.components)
        fixed = numbering.fixed(held.reshape(-1, self._width), vectors)
        operator = CondensedOperator(source, vectors, fixed)
        self.edges = EdgeSolver(operator, prefix, options, preference)

    @property
    def is_doubtful(self) -> bool:
        """Whether round-off may have spoiled the last solution."""
        return self.edges.is_doubtful

    def solve(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None = None
    ) -> np.ndarray:
        """Return the solution for a load and for the values of the held unknowns."""
        operator, numbering = self.edges.operator, self._numbering
        if known is not None:
            known = numbering.known(known.reshape(-1, self._width), operator.vectors)
        cells = new_loads(operator.groups)
        on_edges = numbering.split(load.reshape(-1, self._width), cells)
        values = self.edges.solve(cells, known, on_edges, tolerance)
        solution = np.zeros(len(load), dtype=PETSc.ScalarType)
        numbering.store(cells, values, solution.reshape(-1, self._width))
        return solution
