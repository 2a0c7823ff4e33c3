"""Linear forms, assembled into the arrays of `Unknowns`."""

import functools
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.map_integrands import map_integrands

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.family import element
from dolfinx_cr.engine import form_kernels, kernels, petsc
from dolfinx_cr.engine.form_kernels import CellTensors, Compiler
from dolfinx_cr.engine.norms import Map
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.forms import measures
from dolfinx_cr.forms.form_lists import Row, at_solution
from dolfinx_cr.spaces.layout import Layout, unknowns
from dolfinx_cr.upstream.constants import ANY_VECTOR
from dolfinx_cr.upstream.elements import blocked_like, scalar_element


def is_zero(form: Any) -> bool:
    """Return whether this stands for a form without integrals."""
    is_empty = isinstance(form, ufl.Form) and form.empty()
    return is_empty or form is None or isinstance(form, ufl.ZeroBaseForm) or form == 0


def compilable(form: Any, V: fem.FunctionSpace) -> Any:
    """Return a linear form, or for an empty one a zero form that DOLFINx can compile."""
    return ufl.ZeroBaseForm((ufl.TestFunction(V),)) if is_zero(form) else form


def compile_forms(forms: Any, compiler: Compiler) -> Any:
    """Compile a form, or lists of them, with DOLFINx."""
    options = dict(compiler["form_compiler_options"])
    return fem.form(forms, dtype=PETSc.ScalarType, **{**compiler, "form_compiler_options": options})


def compile_alone(forms: Any, compiler: Compiler) -> Any:
    """Compile forms that one rank alone may ask for. Ranks with one cache wait for the first."""
    settings = {**compiler, "jit_options": {"timeout": 3600} | compiler["jit_options"]}
    return compile_forms(forms, settings | {"jit_comm": MPI.COMM_SELF})


class _ByDegree:
    """The cell and boundary integrals of a linear form, each cell with kernels near its degree."""

    def __init__(
        self, form: ufl.Form, layout: Layout, degrees: np.ndarray, compiler: Compiler
    ) -> None:
        self._layout, self._parts = layout, []
        of_cell = degrees[layout.degrees.highest[: layout.facets.owned_cells]]
        signs = shapes.reversal(layout.degree, 1, "modal")[1]
        for degree in np.unique(degrees[1:]).tolist():
            cells = np.flatnonzero(of_cell == degree)
            nested = blocked_like(
                element(degree, bubble_degree=1, basis="modal"), layout.space.ufl_element()
            )
            compiled = form_kernels.compile_with(form, layout, [nested], compiler)
            tensors = CellTensors(compiled, layout, cells)
            columns = np.concatenate(shapes.hierarchy(layout.degree, degree, degree))
            factors = np.ones((len(cells), len(columns), 1))
            on_edges = np.where(layout.facets.flipped[cells, :, None], signs[:degree], 1)
            factors[:, : 3 * degree, 0] = on_edges.reshape(len(cells), 3 * degree)
            self._parts.append((tensors, unknowns(layout.space, cells[:, None], columns), factors))

    def add_to(self, array: np.ndarray) -> None:
        library = kernels.load(self._layout.facets.comm, petsc.WIDTH)
        for tensors, dofs, signs in self._parts:
            data = tensors.pack()
            for chunk, values in form_kernels.chunks(len(dofs), dofs.shape[1] * dofs.shape[2]):
                tensors.add(library, data, chunk, values)
                values = values.reshape(dofs[chunk].shape) * signs[chunk]
                np.add.at(array, dofs[chunk].ravel(), values.ravel())


def _by_degree(form: Any, V: fem.FunctionSpace, compiler: Compiler) -> _ByDegree | None:
    """Return the assembler of those integrals, if lower degrees are worth kernels of their own."""
    if is_zero(form) or (own := form_kernels.part_of(form, *form_kernels.OF_ONE_CELL)).empty():
        return None
    is_variable = getattr(scalar_element(V.ufl_element()), "distribution", None) is not None
    if not is_variable or form.arguments()[0].ufl_function_space() != V:
        return None
    if form_kernels.why_not_plain(form, V):
        return None
    layout = Layout(V)
    degrees = form_kernels.kernel_degrees(layout)
    return None if degrees[1] == layout.degree else _ByDegree(own, layout, degrees, compiler)


class Loads:
    """One linear form for each space."""

    def __init__(self, forms: Sequence[Any], spaces: Unknowns, compiler: Compiler) -> None:
        self._unknowns, self._parts = spaces, []
        for form, V in zip(forms, spaces.spaces, strict=True):
            if own := _by_degree(form, V, compiler):
                form = form_kernels.part_of(form, "interior_facet")
            self._parts.append((own, None if is_zero(form) else compile_forms(form, compiler)))

    def assemble(self, starts: Sequence[Any] = ()) -> np.ndarray:
        """Return the present values, with nothing done about the held unknowns.

        `starts` may have for each space a further load from this rank's cells, with ghost entries.
        """
        arrays: list[np.ndarray] = []
        for (own, compiled), V in zip(self._parts, self._unknowns.spaces, strict=True):
            vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, PETSc.ScalarType)
            if starts:
                vector.array[:] = starts[len(arrays)]
            if own:
                own.add_to(vector.array)
            if compiled:
                fem.assemble_vector(vector.array, compiled)
            vector.scatter_reverse(la.InsertMode.add)
            arrays.append(vector.array)
        return arrays[0][: self._unknowns.size] if len(arrays) == 1 else self._unknowns.join(arrays)


def adjoint(form: Any) -> Any:
    """Return the bilinear form of the conjugate transpose, or None for a block that is missing."""
    if is_zero(form):
        return None
    test, trial = form.arguments()
    spaces = test.ufl_function_space(), trial.ufl_function_space()
    swapped = {test: ufl.TrialFunction(spaces[0]), trial: ufl.TestFunction(spaces[1])}
    return map_integrands(ufl.conj, ufl.replace(form, swapped))


class Action:
    """The product of a block bilinear form with a function, evaluated from its gradients."""

    def __init__(
        self, blocks: Sequence[Sequence[Any]], spaces: Unknowns, compiler: Compiler
    ) -> None:
        self._unknowns = spaces
        self._functions = [
            fem.Function(V, name=ANY_VECTOR, dtype=PETSc.ScalarType) for V in spaces.spaces
        ]
        # The blocks of a row may have different tags, so each column is compiled on its own.
        self._columns = []
        for w, column in zip(self._functions, zip_longest(*blocks), strict=False):
            forms = [None if is_zero(f) else ufl.replace(f, {f.arguments()[1]: w}) for f in column]
            self._columns.append(Loads(forms, spaces, compiler))

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """Return the product with the function that has these unknowns."""
        self._unknowns.assign(array, self._functions)
        return functools.reduce(np.add, (column.assemble() for column in self._columns))


def residual_map(rows: Sequence[Row], spaces: Unknowns, compiler: Compiler) -> Map:
    """Return the map from u to L - a u, in one form for each of the rows of a - L."""
    functions = [fem.Function(V, name=ANY_VECTOR, dtype=PETSc.ScalarType) for V in spaces.spaces]
    loads = Loads([measures.summed(at_solution(row, functions)) for row in rows], spaces, compiler)

    def residual(array: np.ndarray) -> np.ndarray:
        spaces.assign(array, functions)
        return -loads.assemble()

    return residual
