"""The edge terms that belong to the cell terms of some forms.

Let I be the cell integrand, σ = ∂I/∂∇v its flux, and C = ∂σ/∂∇u. Let ĵ(w) be ω times the jump of w,
as one cell sees it, or w less its data on a Dirichlet edge. Each cell adds on each of its edges

    - σ : (ĵ(v) ⊗ n)  -  ∂I/∂∇u : (ĵ(u) ⊗ n)  +  s C (ĵ(u) ⊗ n) : (ĵ(v) ⊗ n).

The first term makes the form consistent, the second keeps its symmetry, and the third is the
penalty. An old time level gets the last two terms as the unknown does.
"""

import functools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_coefficients
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from dolfinx_cr.forms import marks, penalty
from dolfinx_cr.forms.cell_terms import CellTerms
from dolfinx_cr.forms.factors import Symbol, differentiated
from dolfinx_cr.forms.fields import Field, Fields, is_same_space
from dolfinx_cr.forms.inside import Inside, may_be_infinite
from dolfinx_cr.forms.jumps import Jumps, Side, on_side
from dolfinx_cr.mesh import geometry
from dolfinx_cr.spaces.data import cell_function
from dolfinx_cr.spaces.facet_fields import masked
from dolfinx_cr.upstream.add_ons import has_tape
from dolfinx_cr.upstream.frozen import Frozen


class Term(NamedTuple):
    """A coefficient times two factors, of which at least one is a jump.

    Attributes:
        coefficient: The part that holds no test or trial function.
        test: The symbol of the test function.
        other: The symbol of the trial function or of a function, or None in a flux without one.
        jumps_test: Whether the jump of the test symbol takes its place.
        jumps_other: The same for the other symbol.
        is_outer: Whether the term stands on the boundary only.
    """

    coefficient: Expr
    test: Symbol
    other: Symbol | None
    jumps_test: bool
    jumps_other: bool
    is_outer: bool = False

    @property
    def is_penalty(self) -> bool:
        """Whether both factors are jumps."""
        return self.jumps_test and self.jumps_other


class Stiffness(NamedTuple):
    """How the size of C at an edge sets the terms of one field.

    Attributes:
        size: What sets the weights ω, or None if they are ½.
        share: The factor on all terms of a cell, which is below 1 in slivers and at singularities.
        excess: The further factor on its penalty.
    """

    size: Expr | None = None
    share: Any = 1
    excess: Any = 1


class EdgeTerms:
    """Derives the edge terms of the forms of one problem, which must share their weights.

    Attributes:
        origin: The note that the terms carry.
        jumping: The fields that get terms.
    """

    #: The role that the terms get in their notes.
    role: marks.Role = "edge"

    def __init__(
        self,
        cells: Sequence[CellTerms],
        fields: Fields,
        jumping: Sequence[Field],
        origin: marks.Origin,
        frozen: Collection[Expr],
        *,
        written: Collection[tuple[Field, Field, int]] = (),
    ) -> None:
        """Collect the terms.

        Args:
            cells: The cell terms of each form.
            fields: The fields of their functions.
            jumping: The fields of the problem that are to get terms.
            origin: The conditions and the unknowns. Other functions count as old time levels.
            frozen: The functions whose change in C and in ∂I/∂∇u Newton's method is not to see.
                That change is multiplied by the mismatch with the data, which is large at the
                first step, where it makes the method diverge, and negligible afterwards.
            written: The terms of the second kind that the user has written, each as the test
                field, the field that jumps, and the number of derivatives of the test function.
        """
        self._cells, self._fields, self.jumping = cells, fields, jumping
        self.origin, self._frozen, self._written = origin, frozen, written
        self._levels = {
            symbol.terminal for cell in cells for row in cell.tangents.values() for symbol in row
        }
        self._stiffnesses: dict[Field, Stiffness] = {}
        self._terms = [list(self._collect(cell)) for cell in cells]

    def _couplings(self) -> Iterator[tuple[Symbol, Symbol, Expr]]:
        """Yield each derivative of a test symbol's coefficient, with the two symbols."""
        for cell in self._cells:
            for test, tangent in cell.tangents.items():
                yield from ((test, symbol, part) for symbol, part in tangent.items())

    def _is_new(self, terminal: Expr) -> bool:
        return isinstance(terminal, ufl.Argument) or terminal in self.origin.unknowns

    def field(self, symbol: Symbol) -> Field:
        """Return the field of the problem that a symbol belongs to."""
        field = self._fields.locate(symbol)[0]
        if field in self.jumping or self._is_new(symbol.terminal):
            return field
        # An old level may live on a copy of the space. Its flux tells which field it belongs to.
        tested = [
            self._fields.locate(test)[0]
            for test, other, _ in self._couplings()
            if test.axes and other.axes and self._fields.locate(other)[0] is field
        ]
        candidates = [*(other for other in tested if other in self.jumping), *self.jumping]
        return next(filter(field.resembles, candidates), field)

    def jumps(self, field: Field) -> Jumps:
        """Return the jumps of a field. The first call for a field is collective."""
        if field not in self.origin.jumps:
            assert field.layout
            self.origin.jumps[field] = Jumps(field.layout, self.origin.bcs)
        return self.origin.jumps[field]

    def _normal(self, field: Field) -> Expr:
        return ufl.FacetNormal(field.space.mesh)

    def _collect(self, cell: CellTerms) -> Iterator[Term]:
        for test, row in cell.rows.items():
            field = self.field(test)
            has_flux = len(test.axes) == 1 and field in self.jumping
            if has_flux:
                test_normal = self._normal(field)[test.axes[0]]
                for trial, part in row.items():
                    yield Term(-part * test_normal, test.value, trial, True, False)
            for symbol, part in cell.tangents[test].items():
                other = self.field(symbol)
                if not (len(symbol.axes) == 1 and other in self.jumping):
                    continue
                part = part * self._normal(other)[symbol.axes[0]]
                if self._keeps_symmetry(test, symbol, part):
                    yield Term(-part, test, symbol.value, False, True)
                if has_flux and other.space.mesh is field.space.mesh:
                    yield Term(part * test_normal, test.value, symbol.value, True, True)

    def _keeps_symmetry(self, test: Symbol, symbol: Symbol, coefficient: Expr) -> bool:
        """Return whether a term of the second kind is wanted."""
        tested, jumping = self.field(test), self.field(symbol)
        if (tested, jumping, len(test.axes)) in self._written:
            return False
        if test.axes or not set(extract_coefficients(coefficient)) & set(self.origin.unknowns):
            return True
        # A frozen term slows Newton's method. A constraint such as det F = 1 needs its term, as the
        # transpose of the multiplier's flux. Convection and sources such as |∇u|² do not.
        return tested is not jumping and any(
            row.axes
            and not column.axes
            and (self.field(row), self.field(column)) == (jumping, tested)
            for row, column, _ in self._couplings()
        )

    def _freeze(self, expression: Any) -> Any:
        # An adjoint needs the exact derivative.
        if not isinstance(expression, Expr) or has_tape():
            return expression
        present = [w for w in extract_coefficients(expression) if w in self._frozen]
        changes = {part: Frozen(part) for w in present for part in (w, ufl.grad(w))}
        return ufl.replace(expression, changes) if changes else expression

    def _inside(self, model: Expr, mesh: Mesh) -> Inside:
        return Inside(model, mesh, [*self._frozen, *self._levels])

    @functools.cached_property
    def _moduli(self) -> dict[tuple[Field, Field], Expr]:
        """The absolute trace of C (e ⊗ n) · n for each pair of a test field and another field."""
        traces: dict[tuple[Field, Field], dict[Expr, Expr]] = {}
        for term in (term for terms in self._terms for term in terms if term.is_penalty):
            assert term.other
            if self._fields.locate(term.test)[1] == self._fields.locate(term.other)[1]:
                levels = traces.setdefault((self.field(term.test), self.field(term.other)), {})
                levels[term.other.terminal] = levels.get(term.other.terminal, 0) + term.coefficient
        # Old levels count only in an explicit step, where the unknown has no C.
        return {
            pair: sum(abs(levels[w]) for w in list(filter(self._is_new, levels)) or levels)
            for pair, levels in traces.items()
        }

    def stiffness(self, field: Field) -> Stiffness:
        """Return the weights and limits of a field."""
        if field not in self._stiffnesses:
            mesh = field.space.mesh
            trace = self._moduli.get((field, field))
            if trace is None and any(field in pair for pair in self._moduli):
                # Fields that only diffuse into each other, as in Cahn-Hilliard, share weights.
                trace = math.prod(
                    size
                    for pair, size in self._moduli.items()
                    if not any((f, f) in self._moduli for f in pair) and pair[0].space.mesh is mesh
                )
            self._stiffnesses[field] = Stiffness()
            if isinstance(trace, Expr) and field.layout:
                # With q = p - 1 the flux that is lost at a singular edge is of full order.
                # Otherwise a stiff penalty has to stand in for it.
                factor = 1.0 if field.layout.bubble_degree + 1 >= field.degree else 1e6
                limits = self._inside(trace, mesh).limits(trace, factor)
                self._stiffnesses[field] = Stiffness(*map(self._freeze, limits))
        return self._stiffnesses[field]

    def _is_sharp(self, mesh: Mesh) -> bool:
        """Return whether C is constant in each cell of a mesh of straight cells."""
        moduli = (part for test, symbol, part in self._couplings() if test.axes and symbol.axes)
        is_constant = all(map(is_cellwise_constant, moduli))
        return self.origin.may_be_sharp and geometry.is_affine(mesh) and is_constant

    def _penalty_scale(self, mesh: Mesh) -> Expr:
        """Return s. All fields on a mesh share it, so that the penalty is definite where C is."""
        pairs = [
            (self._fields.locate(test)[0], self._fields.locate(symbol)[0])
            for test, symbol, _ in self._couplings()
            if test.axes and symbol.axes
        ]
        own = [f for f in self.jumping if f.space.mesh is mesh]
        coupled = [f for pair in pairs if any(map(own.__contains__, pair)) for f in pair] or own
        layouts = [f.layout for f in coupled if f in own and f.layout]
        degree: Any = max(f.degree for f in coupled)
        if any(layout.is_variable for layout in layouts):
            others = [f.degree for f in coupled if f not in own]
            highest = np.max([layout.degrees.highest for layout in layouts], axis=0)
            degree = cell_function(mesh, np.maximum(highest, max(others, default=0)))
        lowest = min(layout.bubble_degree for layout in layouts) if self._is_sharp(mesh) else 0
        return self._safety * penalty.default_penalty(1, degree, lowest, geometry.area_ratio(mesh))

    @property
    def _safety(self) -> int:
        """The factor on the penalty."""
        moduli = (part for test, symbol, part in self._couplings() if test.axes and symbol.axes)
        is_nonlinear = not differentiated(ufl.classes.ExprList(*moduli)).isdisjoint(self._frozen)
        return penalty.NONLINEAR if is_nonlinear else 1

    def _jump(self, symbol: Symbol, side: Side, is_data: bool = False) -> Expr:
        """Return ĵ of a symbol. For a trial function, `is_data` chooses the data or the rest."""
        field, terminal = self.field(symbol), symbol.terminal
        own, entry = self._fields.locate(symbol)
        jumps, values = self.jumps(field), self._fields.entries(terminal, own)
        if is_data:
            values, mismatch = [ufl.zero()] * own.size, [-g for g in jumps.data]
        elif isinstance(terminal, ufl.Argument):
            mismatch = jumps.on_dirichlet_edges(values)
        elif self._is_new(terminal):
            mismatch = jumps.mismatch(values)
        else:
            mismatch = jumps.old_mismatch(values)
        return jumps.weighted(values, mismatch, side, self.stiffness(field).size)[entry]

    def _factor(self, term: Term) -> Any:
        """Return the factor of a term that is no jump, or 1."""
        symbol = (None if term.jumps_other else term.other) if term.jumps_test else term.test
        if symbol is None:
            return 1
        own, entry = self._fields.locate(symbol)
        is_sum = own.layout and own.layout.is_standard and not symbol.axes
        value = self._fields.entries(symbol.terminal, own)[entry] if is_sum else symbol.expression
        return value if term.jumps_test else ufl.conj(value)

    def _is_replaced(self, field: Field) -> bool:
        """Return whether the penalty of a field is left out, since the user has chosen another."""
        is_chosen = any(is_same_space(V, field.space) for V in self.origin.with_eta)
        return self.role == "edge" and is_chosen

    def _leader(self, term: Term) -> Symbol:
        """Return the symbol of a term's first jump."""
        return term.test if term.jumps_test or term.other is None else term.other

    def _quadrature_degree(self, terms: list[Term], mesh: Mesh) -> int | None:
        """Return the degree for interior edges, or None where UFL's estimate is right."""
        fields = [self.field(self._leader(term)) for term in terms]
        with_walls = [self.jumps(f).data_degree for f in fields if self.jumps(f).has_walls]
        if with_walls:
            return max(with_walls)
        # The flux times a test function decides. UFL would count the weights and limits too.
        degree = max(field.degree for field in fields)
        fluxes = [
            t.coefficient * self._factor(t) for t in terms if not (t.jumps_other and t.test.axes)
        ]
        estimate = estimate_total_polynomial_degree(ufl.classes.ExprList(*fluxes))
        if self._is_sharp(mesh) and estimate <= degree:
            return None
        return degree + 1 + min(estimate, 3 * degree + 3)

    def _evaluated(self, terms: list[Term], mesh: Mesh) -> list[Term]:
        """Return terms with their coefficients as the cell has them on an edge."""
        coefficients = ufl.classes.ExprList(*(term.coefficient for term in terms))
        coefficients = self._inside(coefficients, mesh)(coefficients)
        frozen = self._freeze(coefficients)
        scale = self._penalty_scale(mesh) if any(term.is_penalty for term in terms) else None
        results = []
        for term, live, fixed in zip(terms, coefficients, frozen, strict=True):
            field = self.field(self._leader(term))
            coefficient = self.stiffness(field).share * (fixed if term.jumps_other else live)
            if term.is_penalty:
                coefficient *= self.stiffness(field).excess * scale
            results.append(term._replace(coefficient=coefficient))
        return results

    def _integrands(
        self, terms: list[Term], side: Side, index: int
    ) -> Iterator[tuple[marks.Role, Any, Expr]]:
        """Yield one cell's integrands in a form, each with its role and its symbols' meshes."""
        sums: dict[tuple[Any, ...], Expr] = {}
        for term in (term for term in terms if side is None or not term.is_outer):
            leader, coefficient = self._leader(term), term.coefficient
            if side is None:
                # The coefficient may be infinite on a boundary edge that carries no term.
                flag = self.jumps(self.field(leader)).flags[self._fields.locate(leader)[1]]
                if isinstance(flag, ufl.classes.Zero):
                    continue
                if may_be_infinite(coefficient):
                    coefficient = masked(flag, coefficient)
            symbols = [term.test, term.other or term.test]
            meshes = tuple(self._fields.locate(symbol)[0].space.mesh for symbol in symbols)
            key = term.jumps_test and term.test, term.jumps_other and term.other, meshes
            sums[key] = sums.get(key, 0) + coefficient * self._factor(term)
        jump = functools.cache(self._jump)
        for (test, other, meshes), total in sums.items():
            product = on_side(total, side) * (ufl.conj(jump(test, side)) if test else 1)
            yield self.role, meshes, product * (jump(other, side) if other else 1)
            if other and isinstance(other.terminal, ufl.Argument):
                if self.origin.is_derived and self.jumps(self.field(other)).parts.is_homogeneous:
                    continue  # A bilinear form then stays bilinear.
                yield "data", meshes, product * jump(other, side, True)

    def integrals(self, index: int) -> list[ufl.classes.Integral]:
        """Return the edge terms of one of the forms, each on the mesh of the field that jumps."""
        by_mesh: dict[Mesh, list[Term]] = {}
        for term in self._merged(self._terms[index]) if self._terms else ():
            if not (term.is_penalty and self._is_replaced(self.field(term.test))):
                by_mesh.setdefault(self.field(self._leader(term)).space.mesh, []).append(term)
        integrals = []
        for mesh, terms in by_mesh.items():
            dS = ufl.dS(domain=mesh, degree=self._quadrature_degree(terms, mesh))
            data_degree = max(self.jumps(self.field(self._leader(t))).data_degree for t in terms)
            ds = ufl.ds(domain=mesh, degree=data_degree)
            terms = self._evaluated(terms, mesh)
            for measure, sides in (dS, ["+", "-"]), (ds, [None]):
                sums: dict[tuple[marks.Role, Any], Expr] = {}
                for side in sides:
                    for role, meshes, integrand in self._integrands(terms, side, index):
                        sums[role, meshes] = sums.get((role, meshes), 0) + integrand
                for (role, _), total in sums.items():
                    if not isinstance(total, ufl.classes.Zero):
                        (integral,) = (total * measure).integrals()
                        integrals.append(marks.marked(integral, role, self.origin))
                        self.origin.has_data |= role == "data"
        return integrals

    @staticmethod
    def _merged(terms: list[Term]) -> list[Term]:
        """Return one term for each pair of factors."""
        sums: dict[tuple[Any, ...], Expr] = {}
        for coefficient, *factors in terms:
            sums[tuple(factors)] = sums.get(tuple(factors), 0) + coefficient
        return [Term(total, *factors) for factors, total in sums.items()]
