"""A bilinear form under Dirichlet conditions, as an operator of the engine."""

import functools
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.cells.constraint import Constraint, is_velocity_and_pressure
from dolfinx_cr.engine.cells.form_matrices import FormMatrices
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.condense.numbering import SystemNumbering
from dolfinx_cr.engine.errors import NotCondensable
from dolfinx_cr.engine.form_kernels import Compiler, part_of
from dolfinx_cr.engine.norms import FieldNorms, Norm
from dolfinx_cr.engine.operator import Cells, Full, Operator, SaddlePointCells, Traits
from dolfinx_cr.engine.solve.plan import is_slender
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Action, adjoint
from dolfinx_cr.forms.fields import has_cr_part
from dolfinx_cr.forms.form_lists import arranged, forms_in
from dolfinx_cr.forms.measures import has_springs
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.full_matrix import FullMatrix, preconditioner_for
from dolfinx_cr.problems.lagrange_part import LagrangePart


def as_blocks(a: Any) -> list[list[Any]]:
    """Return a bilinear form, or a nested list of them, as a nested list."""
    return [list(row) for row in a] if isinstance(a, Sequence) else [[a]]


def space_of(row: Sequence[Any]) -> fem.FunctionSpace:
    """Return the space of the test function of a row of bilinear forms."""
    form: Any = next((entry for entry in row if entry is not None), None)
    if not hasattr(form, "arguments") or len(form.arguments()) != 2:
        raise TypeError(
            "a must be a bilinear UFL form, not yet compiled by fem.form. Split a residual F with "
            "ufl.system(F)."
        )
    return form.arguments()[0].ufl_function_space()


class FormOperator(Operator):
    """The `Operator` of a form, or of a nested list of them. It reads their present data.

    Attributes:
        a: The form.
        unknowns: The layout of its arrays, with the conditions.
        why_full: Why it is not condensed, or an empty string.
        full: Its full matrix, which is compiled when it is first needed.
    """

    def __init__(
        self, a: Any, unknowns: Unknowns, compiler: Compiler, why_full: str = "", **full: Any
    ) -> None:
        """Compile the cell matrices, unless `why_full` is given. `full` is for `FullMatrix`."""
        self.a, self.unknowns, self._compiler, self.why_full = a, unknowns, compiler, why_full
        self.full = FullMatrix(a, compiler, **full)
        self._preconditioner = "" if why_full else preconditioner_for(a, unknowns.spaces)
        self._lagrange: LagrangePart | None = None
        try:
            if not why_full:
                fields = CellFields(unknowns.spaces)
                self._matrices = FormMatrices(as_blocks(a), fields, compiler)
                self._numbering = SystemNumbering(fields, self._matrices.groups, unknowns)
        except NotCondensable as refusal:
            self.why_full = refusal.reason

    def traits(self) -> Traits:
        """Return what the choice of solvers depends on."""
        unknowns, comm = self.unknowns, self.unknowns.comm
        dimension = max(V.mesh.topology.dim for V in unknowns.spaces)
        full = {
            "full_size": comm.allreduce(unknowns.size),
            "full_preconditioner": self._preconditioner,
        }
        if self.why_full:
            return Traits(dimension, 0, why_full=self.why_full, **full)
        matrices, layout = self._matrices, self._matrices.layout
        sizes = layout.facet_size(layout.degrees.facets[: layout.facets.index_map.size_local])
        size = int(sizes.sum()) * len(matrices.fields.on_facets)
        per_facet = comm.allreduce(size) / layout.facets.index_map.size_global
        if is_saddle_point := is_velocity_and_pressure(matrices):
            size = unknowns.size - len(self._numbering.others)
        return Traits(
            dimension,
            comm.allreduce(size),
            per_facet,
            has_border=self._numbering.has_shared,
            is_saddle_point=is_saddle_point,
            is_mixed=not matrices.fields.is_single,
            is_slender=is_saddle_point and is_slender(layout.space.mesh),
            has_jumps=matrices.jumps > 0,
            degree=layout.degree,
            lacks_terms=layout.is_enriched and matrices.accuracy > 0,
            is_solid=matrices.displacements == [0] and matrices.fields.is_single,
            **full,
        )

    @functools.cached_property
    def multiply(self) -> Action:
        """The product of the form with an array, which knows of no condition."""
        return Action(as_blocks(self.a), self.unknowns, self._compiler)

    @functools.cached_property
    def _multiply_transposed(self) -> Action:
        columns = [list(map(adjoint, column)) for column in zip_longest(*as_blocks(self.a))]
        return Action(columns, self.unknowns, self._compiler)

    @functools.cached_property
    def _springs_and_rest(self) -> list[Action]:
        """The products with its terms on vertices and edges, if it has any, and with the rest."""
        forms = list(forms_in(blocks := as_blocks(self.a)))
        kinds = ("ridge", "vertex"), ("cell", "exterior_facet")
        parts = (arranged(blocks, (part_of(form, *own) for form in forms)) for own in kinds)
        is_needed = any(map(has_springs, forms))
        return [Action(own, self.unknowns, self._compiler) for own in parts if is_needed]

    def spring_ratio(self) -> float:
        """Return about the ratio of the terms on vertices and edges to the others in their rows.

        Only CR fields count. Others have unknowns at those places, which take any spring.
        """
        if not self._springs_and_rest:
            return 0.0
        unknowns = self.unknowns
        noise = np.random.default_rng(unknowns.comm.rank).normal(size=unknowns.size)
        springs, rest = (action(noise) * ~unknowns.fixed for action in self._springs_and_rest)
        norms = FieldNorms(unknowns.comm, unknowns.fields)
        springs, rest = norms(springs), norms(rest * (springs != 0))
        counts = (rest > 0) & [has_cr_part(V.ufl_element()) for V in unknowns.scalar_spaces]
        return float(np.divide(springs, rest, out=0 * rest, where=counts).max())

    def apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the product with the matrix or its conjugate transpose."""
        product = (self._multiply_transposed if transposed else self.multiply)(x)
        return np.where(self.unknowns.fixed, 0, product)

    def norms(self, x: np.ndarray) -> Iterator[Norm]:
        """Yield norms in which each field of a solution counts alike."""
        unknowns = self.unknowns
        fields = FieldNorms(unknowns.comm, unknowns.fields, unknowns.field_groups)
        return fields.weighted(self.apply, x)

    def cells(self, with_jumps: bool = False) -> Cells:
        """Return the cell matrices. Only those of the enriched element may lack the jumps."""
        numbering, held = self._numbering, self.unknowns.held
        self._matrices.held = held[numbering.inside]
        shared = numbering.shared(held) if numbering.has_shared else None
        can_lift = not parallel.anywhere(self.unknowns.comm, held[numbering.others].any())
        self._matrices.has_shares, coupling = with_jumps, None
        if with_jumps and self._matrices.face_terms.parts:
            coupling = functools.partial(self._matrices.face_terms.coupling, self.unknowns.fixed)
        return Cells(self._matrices, numbering, held, shared, can_lift, coupling)

    def saddle_point(self) -> SaddlePointCells:
        """Return the cell matrices with the pressure apart, or raise `Unsuitable`."""
        return Constraint(self._matrices, self._numbering, self.unknowns).cells

    def continuous(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the matrix of the Lagrange elements within the space, and their prolongation."""
        if not (self._lagrange and self._lagrange.unknowns is self.unknowns):
            self._lagrange = LagrangePart(self.unknowns)
        matrix = self._lagrange.matrix(as_blocks(self.a)[0][0], self._compiler)
        return matrix, self._lagrange.prolongation

    def matrix(self, is_factored: bool) -> Full:
        """Return the full matrix."""
        return self.full.for_solver(self.unknowns, is_factored)
