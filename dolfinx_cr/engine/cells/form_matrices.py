"""Cell matrices from a form's compiled kernels: the second source of the engine."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl

from dolfinx_cr.engine import form_kernels, kernels, petsc
from dolfinx_cr.engine.accuracy import EXACT, NEAR
from dolfinx_cr.engine.cells.face_terms import FaceTerms
from dolfinx_cr.engine.cells.jump_terms import JumpTerms
from dolfinx_cr.engine.cells.products import Products, as_products
from dolfinx_cr.engine.cells.quadrature import with_exact_rules
from dolfinx_cr.engine.condense.condensation import GROWTH, NO_SPRINGS, CellGroup, cell_groups
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.errors import NotCondensable
from dolfinx_cr.engine.form_kernels import CellTensors, Compiler
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import LANES, zeros
from dolfinx_cr.forms import marks, measures
from dolfinx_cr.forms.safe_quadrature import require_safe_quadrature
from dolfinx_cr.mesh import geometry, parallel

#: The penalty γ on a constraint, relative to the matrix that it constrains. A solve misses the
#: constraint by about 1/γ, and its round-off grows with γ.
PENALTY = 1e7
#: From this many functions in a cell, `Products` takes less time than FFCx's kernels.
_LARGE = 30
#: Each cell's row of data ends with a zero and a one, for the entries that no kernel gives.
_ZERO, _ONE = -2, -1


class FormMatrices:
    """The `CellMatrices` of a bilinear form, or of a nested list of them.

    An interior unknown with no diagonal entry, such as a discontinuous pressure, cannot be
    eliminated as it is. It gets a small one, which is the augmented Lagrangian method. The matrix
    is then only near that of the form, and its solutions have to be corrected.

    Attributes:
        fields: The fields of the form.
        accuracy: `NEAR` if the matrices leave out some of our terms on interior facets, as all
            those of an enriched field. Solutions then need corrections too.
        has_shares: Whether the matrices are to get their shares of the `face_terms`.
        held: Whether a condition holds each of the first interior unknowns of each owned cell,
            which are those of the fields that are not CR fields.
    """

    def __init__(
        self,
        blocks: Sequence[Sequence[Any]],
        fields: CellFields,
        compiler: Compiler,
        with_jumps: bool = False,
    ) -> None:
        """Compile the kernels. `with_jumps` gives the cells jumps even if the form has none."""
        self.fields = fields
        self.layout = layout = fields.layout
        form = fields.one_form(blocks)
        require_safe_quadrature(form)
        if reason := form_kernels.why_not_plain(form, layout.space):
            raise NotCondensable(reason)
        self.elements = [
            component.element(layout.degree)
            for component in fields.on_facets
            for _ in range(petsc.WIDTH)
        ]
        self._kernels = kernels.load(
            layout.facets.comm, len(self.elements), layout.facets.dimension
        )
        self.displacements = [
            number
            for number, component in enumerate(fields.on_facets)
            if component.index == 0 and component.field.size == layout.facets.dimension == 3
        ]
        self.is_penalized = False
        self.walls = np.zeros(layout.facets.count, dtype=bool)
        self.held = np.zeros((layout.facets.owned_cells, 0), dtype=bool)
        self._degrees = form_kernels.kernel_degrees(layout)
        own = form_kernels.part_of(form, *form_kernels.OF_ONE_CELL)
        is_large = not layout.is_variable and fields.element(layout.degree).dim >= _LARGE
        if geometry.is_affine(layout.space.mesh):
            own = with_exact_rules(own, even_if_no_smaller=is_large)
        self._products: Sequence[Products] = ()
        if is_large or layout.is_enriched:
            self._products, own = as_products(own, fields, compiler)
        shared = form_kernels.part_of(form, "interior_facet")
        self._on_faces, self._compiler, self.has_shares = ufl.Form([]), compiler, False
        self.accuracy = NEAR if layout.is_enriched and not shared.empty() else EXACT
        if self.accuracy:
            if layout.degree == 1 or not all(map(marks.is_edge_term, shared.integrals())):
                raise NotCondensable("it has terms on the interior facets of an enriched field")
            self._on_faces, shared = shared, ufl.Form([])
        self.jumps = 3 if with_jumps or not shared.empty() else 0
        self.groups = cell_groups(layout, len(self.elements), self.jumps)
        for group in self.groups:
            inside, _, kept = self._order(group)
            group.size += petsc.WIDTH * (len(inside) + len(kept)) - group.interior
            group.interior = petsc.WIDTH * len(inside)
        forms = dict.fromkeys(sorted({self._degree(group) for group in self.groups}))
        for degree in () if own.empty() else forms:
            elements = [fields.element(degree)] * 2
            forms[degree] = form_kernels.compile_with(own, layout, elements, compiler)
        lists = [
            i.entities for f in forms.values() if f for i in f.integrals if i.entities is not None
        ]
        ghosts = any((entities[:, 0] >= layout.facets.owned_cells).any() for entities in lists)
        if parallel.anywhere(layout.facets.comm, ghosts):
            raise NotCondensable("an integral runs over ghost cells")
        self._tensors = [CellTensors(forms[self._degree(g)], layout, g.cells) for g in self.groups]
        springs = form_kernels.part_of(form, "ridge", "vertex").integrals()
        cells = [measures.entities_of(integral, form)[:, 0] for integral in springs]
        self.springs = np.concatenate([NO_SPRINGS, *cells])
        self._terms = None
        if not shared.empty():
            self._terms = JumpTerms(shared, fields, self._degrees[layout.degrees.highest], compiler)

    @functools.cached_property
    def face_terms(self) -> FaceTerms:
        """The terms that the matrices of the enriched element leave out. This compiles them."""
        return FaceTerms(self._on_faces, self.fields, self._kernels, self._compiler)

    def _degree(self, group: CellGroup) -> int:
        """Return the degree of the kernels that serve a group."""
        return int(self._degrees[group.degree])

    def _order(self, group: CellGroup) -> list[np.ndarray]:
        return self.fields.cell_order(self._degree(group), group.degree, group.cell_degree)

    def _width(self, degree: int) -> int:
        """Return the number of couplings of one side of a cell."""
        return self._terms.width(degree) if self._terms else 0

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Pack the form's coefficients, and keep them while the cell matrices are computed."""
        self._data = [tensors.pack() for tensors in self._tensors]
        if self._terms:
            self._couplings = self._terms.couplings(self._kernels)
            self.accuracy = EXACT if self._terms.are_exact else NEAR
        self._parts: list[Any] = list(self._products)
        for part in self.face_terms.parts if self.has_shares else ():
            part.read()
            self._parts.append(part)
        self.is_penalized = False
        try:
            yield
        finally:
            self._data, self._couplings = [], {}

    def _places(self, group: CellGroup) -> np.ndarray:
        """Return where each entry of a cell's matrix lies in its row of data."""
        degree, size = self._degree(group), len(self.fields.on_facets)
        count = self.fields.element(degree).dim
        inside, on_facets, shared = self._order(group)
        order = np.concatenate([inside, on_facets, np.full(self.jumps * size, -1), shared])
        rows = np.flatnonzero(order >= 0)
        own, parts = order[rows], np.arange(size)
        places = np.full((len(order), len(order)), _ZERO)
        places[np.ix_(rows, rows)] = own[:, None] * count + own
        lacking = len(inside) + np.flatnonzero(on_facets < 0)
        places[lacking, lacking] = _ONE
        for k in range(3 if self._terms else 0):
            first = count**2 + k * self._width(degree)
            jump = len(inside) + len(on_facets) + k * size + parts
            places[np.ix_(jump, rows)] = first + parts[:, None] * count + own
            places[np.ix_(rows, jump)] = first + size * count + own[:, None] * size + parts
            places[np.ix_(jump, jump)] = first + 2 * size * count + parts[:, None] * size + parts
        return places % (count**2 + 3 * self._width(degree) + 2)

    def components(self, group: CellGroup) -> np.ndarray:
        """Return the component of each real row of a cell's matrix."""
        places = self.fields.places(self._degree(group))
        of_function = np.empty(sum(map(len, places)), dtype=np.int32)
        for number, own in enumerate(places):
            of_function[own] = number
        inside, on_facets, shared = self._order(group)
        size = len(self.fields.on_facets)
        middle = np.arange(len(on_facets) + self.jumps * size, dtype=np.int32) % size
        return np.concatenate([of_function[inside], middle, of_function[shared]]).repeat(
            petsc.WIDTH
        )

    def _tabulated(self, index: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of a group's cells, each with their rows of tensors and couplings."""
        cells, degree = self.groups[index].cells, self._degree(self.groups[index])
        kernels = self._kernels
        count = self.fields.element(degree).dim
        own = count**2
        width = own + 3 * self._width(degree) + 2
        tables = self.fields.reorientation() if self.layout.is_enriched else None
        work = np.empty(petsc.WIDTH * own)
        for chunk, data in form_kernels.chunks(len(cells), width, LANES):
            self._tensors[index].add(kernels, self._data[index], chunk, data)
            for part in self._parts:
                part.add(cells[chunk], data[:, :own].reshape(len(data), count, count))
            if tables:
                reals = petsc.as_reals(data)
                orientation = self.layout.facets.orientation[cells[chunk]]
                shape = len(tables[0]), *tables, petsc.WIDTH, reals.shape[1]
                kernels.reorient(len(data), orientation, *shape, reals, work)
            if self._terms:
                data[:, own:_ZERO] = self._couplings[degree][self._terms.places[cells[chunk]]]
            data[:, _ONE] = 1
            yield chunk, data

    def matrices(self, order: Any = slice(None)) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of the cells of a uniform degree, with their real matrices in some order."""
        offsets, signs = _as_real(self._places(self.groups[0])[order][:, order])
        for chunk, data in self._tabulated(0):
            matrices = petsc.as_reals(data).take(offsets, axis=1)
            yield chunk, matrices * signs if petsc.WIDTH == 2 else matrices

    def _prepare_pivots(self, data: np.ndarray, places: np.ndarray, held: np.ndarray) -> None:
        """Make sure of the pivots of the interior unknowns of the fields that are not CR fields."""
        count, diagonal = held.shape[1], places.diagonal()
        pivots, others = data[:, diagonal[:count]], data[:, diagonal[count:]]
        inverses = np.divide(1, others, out=np.zeros_like(others), where=others != 0)
        products = data[:, places[:count, count:]] * data[:, places[count:, :count].T]
        # This is the diagonal of B diag(A)⁻¹ Bᵀ, which has the units of the pivots.
        schur = np.einsum("cij,cj->ci", products, inverses)
        self.is_penalized |= bool((100 * np.abs(pivots) < np.abs(schur)).any())
        is_tiny = PENALTY * np.abs(pivots) < np.abs(schur)
        data[:, diagonal[:count]] = np.where(is_tiny, -schur / PENALTY, pivots)
        cells, rows = np.nonzero(held)
        data[cells[:, None], places[rows]] = data[cells[:, None], places.T[rows]] = 0
        data[cells, diagonal[rows]] = 1

    def factor(
        self,
        kernels: Kernels,
        index: int,
        group: Struct,
        complements: Struct,
        part: np.ndarray | None = None,
    ) -> int:
        """Tabulate and factor the matrices of a group, or the `part` of their rows and columns."""
        places, components = self._places(self.groups[index]), self.components(self.groups[index])
        if part is not None:
            places, components = places[np.ix_(part, part)], components[part]
        offsets, signs = _as_real(places)
        # The rows of a constraint grow however stable the elimination is, so the result must tell.
        growth = 1e100 if self.fields.others else GROWTH
        work = zeros(offsets.size * LANES)
        for chunk, data in self._tabulated(index):
            if self.held.size and part is None:
                self._prepare_pivots(data, places, self.held[self.groups[index].cells[chunk]])
            reals = petsc.as_reals(data)
            rows = chunk.start, len(reals), reals, reals.shape[1], offsets, signs, components
            if status := kernels.factor_matrices(group, *rows, growth, work, complements):
                return int(status)
        return int(kernels.FACTORED)


def _as_real(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn the places of a matrix's entries into places and signs in its form as real numbers."""
    signs: np.ndarray = np.ones(places.shape)
    if petsc.WIDTH == 2:  # a + ib acts on real and imaginary parts as [[a, -b], [b, a]].
        places = np.kron(2 * places, np.ones((2, 2))) + np.kron(signs, [[0, 1], [1, 0]])
        signs = np.kron(signs, [[1, -1], [1, 1]])
    return places.astype(np.int32), signs
