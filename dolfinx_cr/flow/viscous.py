"""The viscous term with its edge terms, from either source of the engine."""

import contextlib
import functools
from collections.abc import Callable, Iterator

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import form_kernels, kernels
from dolfinx_cr.engine.cells.form_matrices import FormMatrices
from dolfinx_cr.engine.cells.reference_loads import ReferenceLoads
from dolfinx_cr.engine.cells.reference_matrices import ReferenceMatrices
from dolfinx_cr.engine.condense.condensation import CellMatrices
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.kernels.memory import LANES
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.engine.solve.compaction import without_round_off
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Action, Loads, compile_forms, is_zero
from dolfinx_cr.flow.local import LocalVelocity
from dolfinx_cr.forms.jumps import Jumps, Side, on_side
from dolfinx_cr.forms.stabilization import edge_form
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.problems.diffusion import Diffusion

#: Yields slices of the owned cells, each with the matrices of its cells over both components.
Chunks = Callable[[], Iterator[tuple[slice, np.ndarray]]]


def slices(count: int, width: int) -> Iterator[slice]:
    """Yield slices of whole batches of cells, whose arrays of some width stay in the cache."""
    step = LANES * max(1, 2**17 // (LANES * width))
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


class ViscousByReference:
    """ν∇u : ∇v on straight cells with a cellwise constant ν, for each component on its own."""

    forms: tuple[ufl.Form, ...] = ()

    def __init__(self, data: Diffusion) -> None:
        self._data, layout = data, data.layout
        self._vectors = FacetVectors(layout.facets, layout.degrees.facets)

    def update(self, local: LocalVelocity, viscosity: np.ndarray, eta: float | None) -> None:
        """Take the present mesh and coefficients."""
        self._local, fixed, viscosity = local, self._data.parts.fixed, viscosity[:, 0]
        coefficients = viscosity, np.zeros_like(viscosity), eta
        self._sources = [ReferenceMatrices(local.layout, fixed[0], *coefficients)] * 2
        if parallel.anywhere(local.layout.facets.comm, (fixed[0] != fixed[1]).any()):
            self._sources[1] = ReferenceMatrices(local.layout, fixed[1], *coefficients)
        self._matrix: Sparse | None = None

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
            blocks = np.zeros((self._local.cells, *[2 * self._local.size] * 2))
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
            loads = ReferenceLoads(source, self._vectors, index)
            loads.add_dirichlet(self._data.parts)
            local[index] = loads.arrays[0]
        return self._local.scatter(local)


class ViscousByForms:
    """The same from UFL, for any cells, viscosity and space, and for the symmetric stress."""

    def __init__(self, data: Diffusion, unknowns: Unknowns, is_symmetric: bool) -> None:
        self._data, self._unknowns, self._is_symmetric = data, unknowns, is_symmetric
        V, self._compiler = data.layout.space, form_kernels.compiler_settings()
        u, v = field(ufl.TrialFunction(V)), field(ufl.TestFunction(V))
        form = ufl.inner(self._stress(u), ufl.grad(v)) * ufl.dx + self._edge_terms(u, v)
        self.forms = (form,)
        self._form, load = ufl.system(form)
        self._loads = None if is_zero(load) else Loads([load], unknowns, self._compiler)

    def _stress(self, u: Expr) -> Expr:
        gradient = ufl.grad(u) + ufl.grad(u).T if self._is_symmetric else ufl.grad(u)
        return self._data.diffusivity.expression * gradient

    def _edge_terms(self, u: Expr, v: Expr) -> ufl.Form:
        data = self._data
        if not (self._is_symmetric and data.layout.degree == 1 and data.eta is None):
            return edge_form(
                data.layout, u, v, data.bcs, self._stress, data.eta, not self._is_symmetric
            )

        # At degree 1, Korn's inequality holds only with a penalty.
        def penalty(weight: float, side: Side, jump_u: Expr, jump_v: Expr) -> Expr:
            scale = 2 * data.diffusivity.expression / geometry.facet_width(data.mesh)
            return weight * ufl.inner(on_side(scale, side) * jump_u, jump_v)

        return Jumps(data.layout, data.bcs).integrate(penalty, u, v)

    def update(self, local: LocalVelocity, viscosity: np.ndarray, eta: float | None) -> None:
        """Forget what was assembled. The forms read the coefficients themselves."""
        self._matrix: Sparse | None = None

    @functools.cached_property
    def _source(self) -> FormMatrices:
        # On curved edges the pressure feels the jumps at every degree.
        is_curved = not geometry.is_affine(self._data.mesh)
        fields = CellFields([self._data.layout.space])
        return FormMatrices([[self._form]], fields, self._compiler, is_curved)

    @functools.cached_property
    def _compiled(self) -> fem.Form:
        return compile_forms(self._form, self._compiler)

    @functools.cached_property
    def _action(self) -> Callable[[np.ndarray], np.ndarray]:
        return Action([[self._form]], self._unknowns, self._compiler)

    def sources(self) -> list[CellMatrices]:
        """Return the cell matrices of the whole field, or raise `NotCondensable`."""
        return [self._source]

    @contextlib.contextmanager
    def chunks(self) -> Iterator[Chunks]:
        """Hold those matrices."""
        library = kernels.load(self._unknowns.comm, len(self._source.elements))
        with self._source.reading():
            yield lambda: self._source.matrices(library, 0)

    def matrix(self) -> PETSc.Mat:
        """Return the sparse matrix, which knows of no strong condition."""
        if self._matrix is None:
            matrix = dolfinx.fem.petsc.assemble_matrix(self._compiled)
            matrix.assemble()
            self._matrix = Sparse(without_round_off(matrix))
            matrix.destroy()
        return self._matrix.matrix

    def multiply(self, velocity: np.ndarray) -> np.ndarray:
        """Return the product of that matrix with the owned unknowns."""
        return (self._matrix or self._action)(velocity)

    def load(self) -> np.ndarray | float:
        """Return the load that the present Dirichlet data gives through the edge terms."""
        return self._loads.assemble() if self._loads else 0.0


Viscous = ViscousByReference | ViscousByForms


def viscous_term(data: Diffusion, unknowns: Unknowns, is_symmetric: bool) -> Viscous:
    """Return the term from the source that suits the data."""
    fixed, edges = data.parts.fixed, data.layout.facets
    slips_inside = parallel.anywhere(
        edges.comm, ((fixed[0] != fixed[1]) & ~edges.on_boundary).any()
    )
    if data.suits_reference_matrices and not (is_symmetric or slips_inside):
        return ViscousByReference(data)
    return ViscousByForms(data, unknowns, is_symmetric)
