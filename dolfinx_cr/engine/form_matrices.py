"""Cell matrices from a form's compiled kernels: the second source of the engine."""

import contextlib
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.family import CRElement
from dolfinx_cr.elements.shapes import num_functions
from dolfinx_cr.engine import form_kernels, kernels, petsc
from dolfinx_cr.engine.condensation import CellGroup, NotCondensable, cell_groups
from dolfinx_cr.engine.form_kernels import CellTensors, Compiler
from dolfinx_cr.engine.jump_terms import JumpTerms
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import LANES, zeros
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.elements import scalar_element

MAX_COMPONENTS = 4


def require_plain(form: ufl.Form, V: fem.FunctionSpace) -> None:
    """Raise `NotCondensable` unless our own loops can run the kernels of a form on a space."""
    kinds = {integral.integral_type() for integral in form.integrals()}
    functions = (*form.arguments(), *form.coefficients())
    for is_met, reason in (
        (isinstance(scalar_element(V.ufl_element()), CRElement), "the space is not one CR field"),
        (V.ufl_element().block_size <= MAX_COMPONENTS, f"it has over {MAX_COMPONENTS} components"),
        (petsc.is_double_precision(), "PETSc does not have double precision"),
        (
            all(a.ufl_function_space() == V for a in form.arguments()),
            "the spaces of u and v differ",
        ),
        (kinds <= {"cell", "exterior_facet", "interior_facet"}, "the form has vertex integrals"),
        (
            all(f.ufl_function_space().ufl_domain() == V.ufl_domain() for f in functions)
            and all(domain == V.ufl_domain() for domain in form.ufl_domains()),
            "it spans several meshes",
        ),
    ):
        if not is_met:
            raise NotCondensable(reason)


class FormMatrices:
    """The `CellMatrices` of a bilinear form on a CR space of any basis."""

    def __init__(
        self, form: ufl.Form, V: fem.FunctionSpace, compiler: Compiler, with_jumps: bool = False
    ) -> None:
        """Compile the kernels. `with_jumps` gives the cells jumps even if the form has none."""
        require_plain(form, V)
        self.layout = layout = Layout(V)
        self.components, self.is_symmetric = petsc.WIDTH * layout.size, True
        self.walls = np.zeros(layout.edges.count, dtype=bool)
        self._degrees = form_kernels.kernel_degrees(layout)
        own = form_kernels.part_of(form, "cell", "exterior_facet")
        shared = form_kernels.part_of(form, "interior_facet")
        self.jumps = 3 if with_jumps or not shared.empty() else 0
        self.groups = cell_groups(layout, self.components, self.jumps)
        forms = dict.fromkeys(sorted({self._degree(group) for group in self.groups}))
        for degree in () if own.empty() else forms:
            scalars = [form_kernels.modal_element(layout, degree)] * 2
            forms[degree] = form_kernels.compile_with(own, layout, scalars, compiler)
        lists = [
            i.entities for f in forms.values() if f for i in f.integrals if i.entities is not None
        ]
        ghosts = any((entities[:, 0] >= layout.edges.owned_cells).any() for entities in lists)
        if parallel.anywhere(layout.edges.comm, ghosts):
            raise NotCondensable("an integral runs over ghost cells")
        self._tensors = [CellTensors(forms[self._degree(g)], layout, g.cells) for g in self.groups]
        self._terms = None
        if not shared.empty():
            self._terms = JumpTerms(shared, layout, self._degrees[layout.degrees.highest], compiler)

    def _degree(self, group: CellGroup) -> int:
        return int(self._degrees[group.reference.degree])

    def _width(self, degree: int) -> int:
        return self._terms.width(degree) if self._terms else 0

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Hold the present values of the form's data."""
        self._data = [tensors.pack() for tensors in self._tensors]
        if self._terms:
            library = kernels.load(self.layout.edges.comm, self.components)
            self._couplings = self._terms.couplings(library)
        yield
        self._data, self._couplings = [], {}

    def _entries(self, group: CellGroup) -> tuple[np.ndarray, np.ndarray]:
        """Return where each entry of a cell's matrix lies among its tensor and its couplings."""
        size, degree, reference = self.layout.size, self._degree(group), group.reference
        count = num_functions(degree) * size
        on_edges, inside = shapes.hierarchy(degree, reference.degree, reference.cell_degree)
        own = (np.concatenate([inside, on_edges])[:, None] * size + np.arange(size)).ravel()
        places = np.full((len(own) + self.jumps * size,) * 2, -1)
        places[: len(own), : len(own)] = own[:, None] * count + own
        for k in range(3 if self._terms else 0):
            first, parts = count**2 + k * self._width(degree), np.arange(size)
            jump = slice(len(own) + k * size, len(own) + (k + 1) * size)
            places[jump, : len(own)] = first + parts[:, None] * count + own
            places[: len(own), jump] = first + size * count + own[:, None] * size + parts
            places[jump, jump] = first + 2 * size * count + parts[:, None] * size + parts
        signs: np.ndarray = (places >= 0).astype(np.float64)
        if petsc.WIDTH == 2:  # a + ib acts on real and imaginary parts as [[a, -b], [b, a]].
            places = np.kron(2 * places, np.ones((2, 2), int)) + np.kron(
                places >= 0, [[0, 1], [1, 0]]
            )
            signs = np.kron(signs, [[1, -1], [1, 1]])
        return np.maximum(places, 0).astype(np.int32), signs

    def _tabulated(self, kernels: Kernels, index: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of a group's cells, each with their tensors and couplings as reals."""
        cells, degree = self.groups[index].cells, self._degree(self.groups[index])
        own = (num_functions(degree) * self.layout.size) ** 2
        width = own + 3 * self._width(degree)
        for chunk, tensors in form_kernels.chunks(len(cells), width, LANES):
            self._tensors[index].add(kernels, self._data[index], chunk, tensors)
            if self._terms:
                tensors[:, own:] = self._couplings[degree][self._terms.places[cells[chunk]]]
            yield chunk, petsc.as_reals(tensors)

    def matrices(self, kernels: Kernels, index: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of a group's cells, each with their matrices, (cells, size, size)."""
        offsets, signs = self._entries(self.groups[index])
        for chunk, tensors in self._tabulated(kernels, index):
            yield chunk, tensors.take(offsets, axis=1) * signs

    def factor(self, kernels: Kernels, index: int, group: Struct, complements: Struct) -> int:
        """Tabulate and factor the matrices of a group, some cells at a time."""
        offsets, signs = self._entries(self.groups[index])
        work = zeros(offsets.size * LANES)
        for chunk, tensors in self._tabulated(kernels, index):
            data = chunk.start, len(tensors), tensors, tensors.shape[1]
            if status := kernels.factor_matrices(group, *data, offsets, signs, work, complements):
                return int(status)
        return int(kernels.FACTORED)
