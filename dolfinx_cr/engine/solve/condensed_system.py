"""Cell matrices, condensed to the facets, with the solver of what is left."""

import numpy as np

from dolfinx_cr.engine.condense.condensation import (
    CellMatrices,
    CondensedOperator,
    NotCondensable,
    new_loads,
)
from dolfinx_cr.engine.condense.facet_vectors import facet_vectors
from dolfinx_cr.engine.condense.numbering import Transfer
from dolfinx_cr.engine.petsc import WIDTH
from dolfinx_cr.engine.solve.border import Border
from dolfinx_cr.engine.solve.checked_solver import CheckedSolver
from dolfinx_cr.engine.solve.facet_solvers import FacetIteration, Factorization
from dolfinx_cr.engine.solve.policy import Policy, Way
from dolfinx_cr.engine.solve.stiff_solid import StiffSolid

#: The relative error by round-off at which a matrix is of no use for corrections.
_HOPELESS = 0.5


class CondensedSystem:
    """The operator of the present cell matrices.

    Attributes:
        operator: The operator.
        solver: The solver of the unknowns that are not eliminated, once `set_up` has made one.
        is_approximate: Whether its matrix is only near the true one.
    """

    solver: CheckedSolver

    def __init__(
        self,
        source: CellMatrices,
        numbering: Transfer,
        held: np.ndarray,
        policy: Policy,
        shared: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """Condense, or raise `NotCondensable`. `shared` has the arguments of a `Border`."""
        self._numbering = numbering
        vectors = facet_vectors(source.layout, len(source.elements))
        fixed = vectors.with_ghosts(numbering.fixed(held)) != 0
        must_iterate = policy.preference == "try_iteration" or not policy.is_factoring_cheap
        may_split = policy.way == Way.ITERATE and must_iterate and WIDTH == 1
        self.operator = CondensedOperator(source, vectors, fixed, may_split)
        self.is_approximate = self.operator.is_penalized
        # The shifted matrix of an eigenvalue problem is meant to be nearly singular.
        self._may_be_hopeless = self.is_approximate and policy.preference != "reuse"
        self._border = Border(self.operator, *shared) if shared else None

    def set_up(self, policy: Policy) -> None:
        """Make the solver of the policy's way, or raise `WayFailed`."""
        vars(self).pop("solver", None)  # Its memory is needed for the next.
        if policy.way == Way.FACTOR:
            bordered = self._border.matrix if self._border else None
            self.solver = Factorization(self.operator, policy, bordered)
        elif self.operator.stiff_modes:
            self.solver = StiffSolid(self.operator, policy)
        else:
            self.solver = FacetIteration(self.operator, policy)

    def solve(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None
    ) -> np.ndarray:
        """Return the solution for a load and for the values of the held unknowns of CR fields."""
        operator, numbering, border = self.operator, self._numbering, self._border
        if known is not None:
            known = operator.vectors.with_ghosts(numbering.known(known))
        cells = new_loads(operator.groups)
        rhs = operator.right_hand_side(cells, known, numbering.split(load, cells))
        count = len(rhs)
        if border:
            rhs = np.concatenate([rhs, border.loads(cells, load)])
        elif isinstance(self.solver, StiffSolid):
            rhs = np.concatenate([rhs, self.solver.loads(known)])
        values = self.solver.solve(rhs, tolerance)
        # Corrections cannot remove an error that each of them makes again.
        if self._may_be_hopeless and self.solver.needs_refinement(_HOPELESS):
            raise NotCondensable("round-off in its penalty spoils the condensed one")
        if border:
            border.store(cells, values[count:])
        solution = numbering.joined(cells, operator.recover(cells, values[:count], known))
        if border:
            solution[border.unknowns] = values[count:]
        return solution
