"""Composing an inverse for each solver that a plan may list.

To add a preconditioner, write a class like `TwoLevel` in `inverses/`, and give it to `krylov`.
Compose the result in a method here, as `two_level` does, and list that method in `plan`.
"""

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.errors import NOT_DEFINITE, Unsuitable
from dolfinx_cr.engine.inverses import facets
from dolfinx_cr.engine.inverses.assembled import Assembled
from dolfinx_cr.engine.inverses.block import Block
from dolfinx_cr.engine.inverses.border import Border
from dolfinx_cr.engine.inverses.condensed import Condensed, condense
from dolfinx_cr.engine.inverses.core import Inverse
from dolfinx_cr.engine.inverses.stiff_solid import StiffSolid
from dolfinx_cr.engine.operator import Cells, Operator
from dolfinx_cr.engine.options import Options, Settings
from dolfinx_cr.engine.petsc import WIDTH


class Builder:
    """Builds the inverses of one operator. Each method may raise `Unsuitable`."""

    def __init__(self, operator: Operator, settings: Settings, failures: dict[str, str]) -> None:
        """`failures` has the reason of each solver that has failed on the operator."""
        self._operator, self._settings, self._failures = operator, settings, failures
        #: The condensation that an iteration has made, which a factorization can take over.
        self._spare: tuple[Cells, CondensedOperator] | None = None

    def two_level(self, may_give_up: bool, is_impatient: bool, may_split: bool) -> Inverse:
        """Iterate on the facets by CG or GMRES, or with `may_split` on a stiff solid by MINRES."""
        cells, settings = self._operator.cells(), self._settings
        operator = condense(cells, may_split and WIDTH == 1)
        if operator.stiff_modes:
            return Condensed(cells, operator, StiffSolid(operator, settings, may_give_up), None)
        self._spare = cells, operator
        if operator.is_penalized:
            raise Unsuitable("it is a saddle point that no iteration suits")
        iteration = facets.two_level(operator, settings, may_give_up, is_impatient)
        return Condensed(cells, operator, iteration, None)

    def block(self, may_give_up: bool) -> Inverse:
        """Iterate on the facet velocities and the pressures of a saddle point."""
        return Block(self._operator.saddle_point(), self._settings, may_give_up)

    def factors(self, with_jumps: bool = False) -> Inverse:
        """Factor the facet matrix, or do as a `pc_type` says. A pressure gets a penalty."""
        spare, self._spare, settings = self._spare, None, self._settings
        cells = spare[0] if spare else self._operator.cells(with_jumps)
        operator = spare[1] if spare else condense(cells)
        border = Border(operator, *cells.shared) if cells.shared else None
        # A matrix that has only slowed CG, or one with a penalty, is as a rule positive definite.
        seems_definite = bool(spare or operator.is_penalized) and settings.mesh.topology.dim == 2
        seems_definite &= (
            settings.method != "shifted" and NOT_DEFINITE not in self._failures.values()
        )
        direct = facets.factored(operator, settings, border, seems_definite)
        return Condensed(cells, operator, direct, border)

    def full(self, size: int, defaults: Options) -> Inverse:
        """Solve with the full matrix of some size, by a factorization unless options say else."""
        self._spare, options = None, {**defaults, **self._settings.options}
        inverse = Assembled(self._operator, self._settings._replace(options=options), size)
        inverse.core.is_ours = bool(defaults)
        return inverse
