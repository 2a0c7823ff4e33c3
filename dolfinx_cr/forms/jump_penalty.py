"""The penalty that keeps jumps small where the gradients in the cells do not.

With ĵ as in `edge_terms`, each cell adds on each of its interior and Dirichlet facets

    4 p |F| / |K| s θ ĵ(u) · ĵ(v).

s is the stiffness across the facet, and θ is a `Switch`. It is near 1 on cells that are stretched,
as the flux sees them, and in a solid under prestress. It is zero on fair cells with an isotropic
flux. A strain at degree 1 always gets a small θ, since its cells could otherwise rotate.
"""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, penalty
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.edge_terms import EdgeTerms, Stiffness, Term
from dolfinx_cr.forms.factors import Symbol
from dolfinx_cr.forms.fields import Field, Fields
from dolfinx_cr.forms.inside import NEAR
from dolfinx_cr.forms.kinks import near_rest
from dolfinx_cr.forms.moduli import Modulus, Tensor, moduli_of
from dolfinx_cr.forms.sheets import free_sheets
from dolfinx_cr.forms.switches import Switch
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.stretch import shapes_of

#: The ratio of a `Switch` that is fully on.
_ALWAYS = 1e20


class JumpPenalty(EdgeTerms):
    """Derives that penalty for the forms of one problem."""

    role: marks.Role = "penalty"

    def __init__(
        self,
        cells: Sequence[CellTerms],
        fields: Fields,
        jumping: Sequence[Field],
        origin: marks.Origin,
        frozen: Collection[Expr],
        written: Collection[tuple[Field, Field, int]] = (),
        forms: Sequence[ufl.Form] = (),
    ) -> None:
        """Take the user's forms, which show the loads, and otherwise what `EdgeTerms` takes."""
        self._forms = forms
        self._switches: dict[tuple[Field, Any, bool, bool], Any] = {}
        #: Each modulus of each field against itself.
        self.moduli: dict[Field, list[Modulus]] = defaultdict(list)
        super().__init__(cells, fields, jumping, origin, frozen, written=written)

    @functools.cached_property
    def _self_coupled(self) -> set[Field]:
        """The fields whose flux depends on their own gradient."""
        pairs = (
            (test, symbol) for test, symbol, _ in self._couplings() if test.axes and symbol.axes
        )
        return {
            self.field(test) for test, symbol in pairs if self.field(test) is self.field(symbol)
        }

    def _blocks(self, cell: CellTerms) -> dict[tuple[Symbol, Symbol], Tensor]:
        """Return C for each pair of a test field and another, each named by its first entry.

        Couplings between two fields count only for a field that has no stiffness of its own.
        """
        blocks: dict[tuple[Symbol, Symbol], Tensor] = defaultdict(dict)
        for test, tangent in cell.tangents.items():
            tested, i = self._fields.locate(test)
            if tested not in self.jumping or len(test.axes) != 1:
                continue
            for symbol, part in tangent.items():
                other, k = self.field(symbol), self._fields.locate(symbol)[1]
                is_partner = (
                    tested not in self._self_coupled
                    and other in self.jumping
                    and (other.size, other.space.mesh) == (tested.size, tested.space.mesh)
                )
                if len(symbol.axes) == 1 and (other is tested or is_partner):
                    key = (
                        Symbol(test.terminal, test.entry - i),
                        Symbol(symbol.terminal, symbol.entry - k),
                    )
                    blocks[key][i, test.axes[0], k, symbol.axes[0]] = part
        return blocks

    def _collect(self, cell: CellTerms) -> Iterator[Term]:
        for (test, other), C in self._blocks(cell).items():
            field = self.field(test)
            assert field.layout
            mesh = field.space.mesh
            parts = near_rest(ufl.classes.ExprList(*C.values()), self.origin.unknowns)
            parts = self._inside(parts, mesh)(parts, evaluated=NEAR)
            C = dict(zip(C, parts, strict=True))
            for modulus in moduli_of(C, field.layout.shape, ufl.FacetNormal(mesh)):
                if self.field(other) is field:
                    self.moduli[field].append(modulus)
                strength = self._strength(field, modulus)
                if self._is_new(other.terminal) and self._is_split_step(field):
                    strength += penalty.DAMPING
                if strength == 0:
                    continue
                stiffness = geometry.area_ratio(mesh) * modulus.across * strength
                weight = self._freeze(penalty.jump_penalty(1, field.layout.degree, stiffness))
                for i, k in modulus.pairs:
                    pair = (
                        test._replace(entry=test.entry + i),
                        other._replace(entry=other.entry + k),
                    )
                    yield Term(weight, *pair, True, True)

    def _is_split_step(self, field: Field) -> bool:
        """Return whether a velocity of even degree has an old level, and a given pressure.

        The script then finds that pressure from the divergence in the cells, which lacks the jumps.
        That feeds them a little in each step, and Crank-Nicolson steps alone would not damp them.
        """
        if not (field.needs_flux_terms and field.size == field.space.mesh.geometry.dim):
            return False
        own = [(w, part) for _, w, part in self._couplings() if w.axes and self.field(w) is field]
        in_moduli = extract_coefficients(ufl.classes.ExprList(*(part for _, part in own)))
        given = {w for form in self._forms for w in form.coefficients() if not self._is_new(w)}
        has_pressure = any(
            not (w.ufl_shape or is_cellwise_constant(w)) for w in given - set(in_moduli)
        )
        return has_pressure and not all(self._is_new(w.terminal) for w, _ in own)

    def _strength(self, field: Field, modulus: Modulus) -> Any:
        """Return θ, or the number 0."""
        assert field.layout
        is_always = modulus.has_prestress or (modulus.is_solid and self.origin.is_buckling)
        if field.needs_flux_terms and not is_always:
            return 0  # The penalty of its edge terms already follows the cells and the flux.
        key = field, 1 if is_always else modulus.anisotropy, is_always, modulus.is_solid
        if key not in self._switches:
            switch = Switch(field.space.mesh, self._of_cells(field, *key[2:]), key[1])
            self._switches[key] = switch.factor if self.origin.takes(switch) else 0
        has_korn = modulus.is_solid and field.layout.degree == 1
        is_own = (field, field, 0) in self._written
        share = penalty.under_prestress(field.layout.degree) if modulus.has_prestress else 1
        return share * self._switches[key] + (penalty.KORN if has_korn and not is_own else 0)

    def _of_cells(self, field: Field, is_always: bool, is_solid: bool) -> Any:
        """Return the function that gives the ratio of the `Switch` for an isotropic flux."""
        mesh, is_free = field.space.mesh, np.zeros(1, dtype=bool)
        onset = penalty.ONSETS[mesh.topology.dim]
        if is_solid:
            is_thin = shapes_of(mesh).stretches > onset
            is_free = free_sheets(field, self._fields, self._forms, self.origin.bcs, is_thin)
        scale = np.where(is_free, 0, _ALWAYS if is_always else 1 / onset)

        def ratios() -> np.ndarray:
            own = np.minimum(scale * shapes_of(mesh).stretches, _ALWAYS)
            if not is_solid:
                return own
            # Fair cells that are soft beside many stiffened ones would take up their strain.
            sums = [(1 / np.maximum(own, 1)).sum(), len(own)]
            least = np.divide(*parallel.total(mesh.comm, np.array(sums))[::-1])
            return np.maximum(own, least * (least > 1) * ~is_free)

        return ratios

    def is_stretched(self, field: Field) -> bool:
        """Return whether the cells would need the penalty even for an isotropic flux."""
        return Switch(field.space.mesh, self._of_cells(field, False, field.size > 1)).is_on()

    def stiffness(self, field: Field) -> Stiffness:
        """Return equal weights."""
        return Stiffness()

    def _quadrature_degree(self, terms: list[Term], mesh: Mesh) -> int:
        return 2 * max(self.field(term.test).degree for term in terms)

    def _evaluated(self, terms: list[Term], mesh: Mesh) -> list[Term]:
        return terms
