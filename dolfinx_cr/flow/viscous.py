"""The viscous term with its edge terms, from either source of the engine."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import form_kernels, petsc
from dolfinx_cr.engine.cells.form_matrices import FormMatrices
from dolfinx_cr.engine.cells.reference_loads import ReferenceLoads
from dolfinx_cr.engine.cells.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.condense.condensation import CellMatrices
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.inverses.compaction import without_round_off
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Action, Loads, compile_forms, is_zero
from dolfinx_cr.flow.curvature import Curvature
from dolfinx_cr.flow.local import LocalVelocity
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.forms.slip_terms import wall_measure, with_slip_terms
from dolfinx_cr.forms.stabilization import edge_form
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.diffusion import Diffusion
from dolfinx_cr.problems.watch import Watch
from dolfinx_cr.spaces.facet_fields import indicator

#: Yields slices of the owned cells, each with the matrices of its cells over all components.
Chunks = Callable[[], Iterator[tuple[slice, np.ndarray]]]
#: After this many products with a form, its matrix would have paid. It is assembled unless its cell
#: matrices have more entries than the second number on a rank.
_MANY_PRODUCTS, _MOST_ENTRIES = 25, 1.5e7


class ViscousByReference:
    """ν∇u : ∇v on straight cells with a cellwise constant ν, for each component on its own."""

    forms: tuple[ufl.Form, ...] = ()

    def __init__(self, data: Diffusion) -> None:
        self._data = data

    def update(self, local: LocalVelocity, viscosity: np.ndarray, eta: float | None) -> None:
        """Take the present mesh and coefficients."""
        self._local, fixed, viscosity = local, self._data.parts.fixed, viscosity[:, 0]
        coefficients = viscosity, np.zeros_like(viscosity), eta
        self._sources = [ReferenceMatrices(local.layout, fixed[0], *coefficients)] * 2
        if parallel.anywhere(local.layout.facets.comm, (fixed[0] != fixed[1]).any()):
            self._sources[1] = ReferenceMatrices(local.layout, fixed[1], *coefficients)
        self._matrix: Sparse | None = None

    def needs_terms(self) -> bool:
        """Return False, since `update` adds the terms that are needed."""
        return False

    def sources(self) -> list[CellMatrices]:
        """Return the cell matrices of each component."""
        return list(self._sources)

    @contextlib.contextmanager
    def chunks(self) -> Iterator[Chunks]:
        """Hold the cell matrices of both components together."""
        size = self._sources[0].groups[0].size

        def joined(chunk: slice) -> tuple[slice, np.ndarray]:
            matrices = np.zeros((chunk.stop - chunk.start, 2 * size, 2 * size))
            for index, source in enumerate(self._sources):
                matrices[:, index::2, index::2] = source.matrices(0, chunk)
            return chunk, matrices

        yield lambda: map(joined, slices(self._local.cells, 4 * size**2))

    def matrix(self) -> PETSc.Mat:
        """Return the sparse matrix, which knows of no strong condition."""
        if self._matrix is None:
            blocks = np.zeros((self._local.cells, self._local.width, self._local.width))
            with self.chunks() as chunks:
                for chunk, matrices in chunks():
                    blocks[chunk, : matrices.shape[1], : matrices.shape[1]] = matrices
            self._matrix = Sparse(self._local.assemble(blocks))
        return self._matrix.matrix

    def multiply(self, velocity: np.ndarray) -> np.ndarray:
        """Return the product of that matrix with the owned unknowns."""
        if self._matrix:
            return self._matrix(velocity)
        local = self._local.gather(velocity)
        for source, values in zip(self._sources, local, strict=True):
            size = source.groups[0].size
            values[:, :size], values[:, size:] = source.apply(0, values[:, :size]), 0
        return self._local.scatter(local)

    def load(self) -> np.ndarray | float:
        """Return the load that the present Dirichlet data gives through the edge terms."""
        if not self._sources[0].jumps:
            return 0.0
        local = np.empty((2, self._local.cells, self._local.size))
        for index, source in enumerate(self._sources):
            loads = ReferenceLoads(source, index)
            loads.add_dirichlet(self._data.parts)
            local[index] = loads.arrays[0]
        return self._local.scatter(local)


class ViscousByForms:
    """The viscous term from UFL, for any cells, viscosity, space or stress, and for slip.

    Attributes:
        cell_form: The bilinear form that gives the cell matrices. Where the components of the
            enriched element do not meet, it is that of a single one.
    """

    def __init__(self, data: Diffusion, unknowns: Unknowns, is_symmetric: bool) -> None:
        self._data, self._unknowns, self._is_symmetric = data, unknowns, is_symmetric
        V, self._compiler = data.layout.space, form_kernels.compiler_settings()
        u, v = field(ufl.TrialFunction(V)), field(ufl.TestFunction(V))
        (form,) = with_slip_terms([self._cell_terms(u, v)], data.bcs, (), keeps_symmetry=True)
        terms, origin = edge_form(
            data.layout, u, v, data.bcs, self._stress, data.eta, not is_symmetric, looks_ahead=False
        )
        self._watch, form = Watch([origin]), form + terms
        curvature = Curvature(V.mesh, data.parts) if data.parts.slips else None
        if curvature and not (curvature.is_flat or is_symmetric):
            weight = indicator(V.mesh, data.parts.slipping) * data.diffusivity.expression
            form -= weight * ufl.inner(curvature.expression() * u, v) * wall_measure(V)
        self.forms = (form,)
        self._form, load = ufl.system(form)
        self._loads = None if is_zero(load) else Loads([load], unknowns, self._compiler)
        self.cell_form = self._form
        cells = data.layout.facets.cell_map.size_global / V.mesh.comm.size
        self._is_small = cells * (data.layout.size * data.layout.element.dim) ** 2 < _MOST_ENTRIES
        if data.layout.is_enriched and terms.empty() and not (is_symmetric or data.parts.slips):
            S = fem.functionspace(V.mesh, data.layout.element)
            self.cell_form = self._cell_terms(ufl.TrialFunction(S), ufl.TestFunction(S))

    def _stress(self, u: Expr) -> Expr:
        gradient = ufl.grad(u) + ufl.grad(u).T if self._is_symmetric else ufl.grad(u)
        return self._data.diffusivity.expression * gradient

    def _cell_terms(self, u: Expr, v: Expr) -> ufl.Form:
        return with_safe_quadrature(ufl.inner(self._stress(u), ufl.grad(v)) * ufl.dx)

    def update(self, local: LocalVelocity, viscosity: np.ndarray, eta: float | None) -> None:
        """Forget what was assembled. The forms read the coefficients themselves."""
        self._matrix: Sparse | None = None
        self._products = 0

    def needs_terms(self) -> bool:
        """Return whether the mesh has moved so that it needs a term which the form lacks."""
        return self._watch.needs_terms()

    def compiled(self, form: ufl.Form) -> list[CellMatrices]:
        """Return the cell matrices of a form like `cell_form`, or raise `NotCondensable`."""
        layout, space = self._data.layout, form.arguments()[0].ufl_function_space()
        # On curved edges the pressure feels the jumps of CR(p, q) at every degree.
        with_jumps = not (geometry.is_affine(self._data.mesh) or layout.is_enriched)
        source = FormMatrices([[form]], CellFields([space]), self._compiler, with_jumps)
        return [source] * (layout.size // source.layout.size)

    @functools.cached_property
    def _sources(self) -> list[Any]:
        return self.compiled(self.cell_form)

    @functools.cached_property
    def _compiled(self) -> fem.Form:
        return compile_forms(self._form, self._compiler)

    @functools.cached_property
    def _action(self) -> Callable[[np.ndarray], np.ndarray]:
        return Action([[self._form]], self._unknowns, self._compiler)

    def sources(self) -> list[CellMatrices]:
        """Return the cell matrices of the whole field or of each component."""
        return self._sources

    @contextlib.contextmanager
    def chunks(self) -> Iterator[Chunks]:
        """Hold the cell matrices of all components together."""
        source, count = self._sources[0], len(self._sources)

        def joined(chunk: slice, own: np.ndarray) -> tuple[slice, np.ndarray]:
            size, width = own.shape[1], len(source.elements)
            blocks = own.reshape(len(own), size // width, 1, width, size // width, 1, width)
            blocks = blocks * np.eye(count)[:, None, None, :, None]
            return chunk, blocks.reshape(len(own), count * size, count * size)

        with source.reading():
            yield lambda: itertools.starmap(joined, source.matrices())

    def matrix(self) -> PETSc.Mat:
        """Return the sparse matrix, which knows of no strong condition."""
        if self._matrix is None:
            matrix = dolfinx.fem.petsc.assemble_matrix(self._compiled)
            matrix.assemble()
            self._matrix = Sparse(without_round_off(matrix))
            petsc.collect_later(matrix.comm, self._matrix)
            matrix.destroy()
        return self._matrix.matrix

    def multiply(self, velocity: np.ndarray) -> np.ndarray:
        """Return the product of that matrix with the owned unknowns."""
        self._products += 1
        if self._products == _MANY_PRODUCTS and self._is_small:
            self.matrix()
        return (self._matrix or self._action)(velocity)

    def load(self) -> np.ndarray | float:
        """Return the load that the present Dirichlet data gives through the edge terms."""
        return self._loads.assemble() if self._loads else 0.0


Viscous = ViscousByReference | ViscousByForms


def viscous_term(data: Diffusion, unknowns: Unknowns, is_symmetric: bool) -> Viscous:
    """Return the term from the source that suits the data."""
    fixed, edges = data.parts.fixed, data.layout.facets
    is_partial = ((fixed != fixed[0]).any(axis=0) & ~edges.on_boundary).any()
    is_special = is_symmetric or data.parts.slips or parallel.anywhere(edges.comm, is_partial)
    if data.suits_reference_matrices and not is_special:
        return ViscousByReference(data)
    return ViscousByForms(data, unknowns, is_symmetric)
