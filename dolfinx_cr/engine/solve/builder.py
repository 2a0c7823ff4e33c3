"""Composing an inverse for each solver that a plan may list.

To add a preconditioner, write a class like `TwoLevel` in `inverses/`, and give it to `krylov`.
Compose the result in a method here, as `two_level` does, and list that method in `plan`.
"""

from collections.abc import Callable
from typing import Any

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.errors import NOT_DEFINITE, Unsuitable
from dolfinx_cr.engine.inverses import facets
from dolfinx_cr.engine.inverses.assembled import Assembled
from dolfinx_cr.engine.inverses.block import Block
from dolfinx_cr.engine.inverses.border import Border
from dolfinx_cr.engine.inverses.bordered import Bordered
from dolfinx_cr.engine.inverses.condensed import Condensed, condense
from dolfinx_cr.engine.inverses.core import Inverse
from dolfinx_cr.engine.inverses.coupled import Coupled, lagrange_solver
from dolfinx_cr.engine.inverses.stiff_solid import StiffSolid
from dolfinx_cr.engine.inverses.two_level import TwoLevel
from dolfinx_cr.engine.norms import Map
from dolfinx_cr.engine.operator import Cells, Operator
from dolfinx_cr.engine.options import Options, Settings
from dolfinx_cr.engine.petsc import WIDTH
from dolfinx_cr.engine.solve.costs import STIFF_SOLID


class Builder:
    """Builds the inverses of one operator. Each method may raise `Unsuitable`."""

    def __init__(
        self,
        operator: Operator,
        settings: Settings,
        failures: dict[str, str],
        cost_of_factors: Callable[[], float],
    ) -> None:
        """Take why solvers have failed, and what returns the cost of giving up the iteration."""
        self._cost_of_factors = cost_of_factors
        self._operator, self._settings, self._failures = operator, settings, failures
        #: What an iteration has made, which a later solver can take over.
        self._spare: tuple[Cells, CondensedOperator, Border | None] | None = None
        self._cycle: TwoLevel | None = None

    def _condensed(self, cells: Cells, may_split: bool = False) -> tuple[Cells, Any, Any]:
        operator = condense(cells, may_split and not cells.shared)
        return cells, operator, Border(operator, *cells.shared) if cells.shared else None

    def two_level(self, may_give_up: bool, is_impatient: bool, may_split: bool) -> Inverse:
        """Iterate on the facets by CG or GMRES, or with `may_split` on a stiff solid by MINRES."""
        settings = self._settings
        cells, operator, border = self._condensed(
            self._operator.cells(True), may_split and WIDTH == 1
        )
        if operator.stiff_modes:
            may_factor = may_give_up and settings.method != "low_order"
            if may_factor and self._cost_of_factors() < STIFF_SOLID:
                raise Unsuitable("it is nearly incompressible, and its factors are small")
            return Condensed(cells, operator, StiffSolid(operator, settings, may_give_up), None)
        self._spare = cells, operator, border
        if operator.is_penalized:
            raise Unsuitable("it is a saddle point that no iteration suits")
        self._cycle = cycle = (
            Bordered(operator, border, settings)
            if border
            else TwoLevel(operator, settings.prefix, settings.options)
        )
        iteration = facets.two_level(operator, cycle, border, settings, may_give_up, is_impatient)
        return self._whole(cells, operator, iteration, border, may_give_up)

    def _whole(
        self,
        cells: Cells,
        operator: CondensedOperator,
        on_facets: Inverse,
        border: Border | None,
        may_give_up: bool = True,
        coarse: Map | None = None,
    ) -> Inverse:
        """Return an inverse of the cell matrices, in an iteration with their coupling if any."""
        inner = Condensed(cells, operator, on_facets, border)
        if not cells.coupling:
            return inner
        # Unless an iteration has shown otherwise, a matrix that is factored may be indefinite.
        reason = self._failures.get("iteration", "" if inner.core.is_iterative else NOT_DEFINITE)
        given = inner, cells.coupling(), self._settings, may_give_up
        return Coupled(*given, seems_definite=reason != NOT_DEFINITE, coarse=coarse)

    def indefinite(self) -> Inverse:
        """Go on by GMRES, if CG has failed because the matrix is not positive definite."""
        reason = self._failures["iteration"]
        if reason != NOT_DEFINITE or not (self._spare and self._cycle):
            raise Unsuitable(reason)
        cells, operator, border = self._spare
        given = operator, self._cycle, border, self._settings
        iteration = facets.two_level(*given, may_give_up=True, seems_definite=False)
        return self._whole(cells, operator, iteration, border)

    def with_lagrange(self) -> Inverse:
        """Go on with Lagrange elements as a further coarse space, if thin cells have slowed CG."""
        settings, cells = self._settings, self._operator.cells(True)
        if not cells.coupling:
            raise Unsuitable(self._failures["iteration"])
        self._spare = cells, operator, _ = self._spare or self._condensed(cells)
        cycle = self._cycle or TwoLevel(operator, settings.prefix, settings.options)
        iteration = facets.two_level(operator, cycle, None, settings, may_give_up=True)
        coarse = lagrange_solver(self._operator, settings)
        return self._whole(cells, operator, iteration, None, coarse=coarse)

    def block(self, may_give_up: bool) -> Inverse:
        """Iterate on the facet velocities and the pressures of a saddle point."""
        return Block(self._operator.saddle_point(), self._settings, may_give_up)

    def _for_factors(self, with_jumps: bool) -> tuple[Cells, Any, Any]:
        spare, self._spare, self._cycle = self._spare, None, None
        return spare or self._condensed(self._operator.cells(with_jumps))

    def block_factors(self) -> Inverse:
        """Factor the facet matrix of one rank by PETSc's own code, for its fast solves."""
        cells, operator, _ = self._for_factors(False)
        return Condensed(cells, operator, facets.by_blocks(operator, self._settings), None)

    def factors(self, with_jumps: bool = False) -> Inverse:
        """Factor the facet matrix, or do as a `pc_type` says. A pressure gets a penalty."""
        has_iterated, settings = bool(self._spare), self._settings
        cells, operator, border = self._for_factors(with_jumps)
        # A matrix that has only slowed CG, or one with a penalty, is as a rule positive definite.
        seems_definite = (has_iterated or operator.is_penalized) and settings.mesh.topology.dim == 2
        seems_definite &= (
            settings.method != "shifted" and NOT_DEFINITE not in self._failures.values()
        )
        direct = facets.factored(operator, settings, border, seems_definite)
        return self._whole(cells, operator, direct, border)

    def full(self, size: int, defaults: Options) -> Inverse:
        """Solve with the full matrix of some size, by a factorization unless options say else."""
        self._spare, self._cycle, options = None, None, {**defaults, **self._settings.options}
        inverse = Assembled(self._operator, self._settings._replace(options=options), size)
        inverse.core.is_ours = bool(defaults)
        return inverse
