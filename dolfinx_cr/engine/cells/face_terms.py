"""The terms on interior faces that the cell matrices of the enriched element leave out."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import la

from dolfinx_cr.engine import form_kernels, petsc
from dolfinx_cr.engine.cells.face_weights import FaceWeights
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.kernels import Kernels
from dolfinx_cr.engine.operator import Coupling
from dolfinx_cr.forms import marks
from dolfinx_cr.forms.factors import differentiated
from dolfinx_cr.forms.measures import is_tagged
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import unknowns
from dolfinx_cr.upstream.elements import blocked_like

#: Above this degree the kernels take too long to compile.
_HIGHEST = 4
#: The matrices of bent faces are stored if there are at most the first number for each cell, or
#: if they have at most the second number of entries on a rank.
_MOST_BENT, _MOST_ENTRIES = 0.5, 4e7


class _BentFaces:
    """The matrices of the faces that are bent twice. A mesh from CAD has few of them."""

    def __init__(
        self, form: ufl.Form, fields: CellFields, kernels: Kernels, compiler: Compiler
    ) -> None:
        self._layout, self._kernels, whole = (
            fields.layout,
            kernels,
            fields.layout.space.ufl_element(),
        )
        one = blocked_like(basix.ufl.element("DG", "tetrahedron", 0), whole)
        self._forms = [
            form_kernels.compile_with(form, fields.layout, [own] * 2, compiler)
            for own in (one, whole)
        ]

    def _tensors(self, index: int, faces: np.ndarray, size: int) -> np.ndarray:
        form, tensors = self._forms[index], np.zeros((len(faces), size, size))
        integrals = [integral._replace(entities=faces) for integral in form.integrals]
        for data in form_kernels.packed(form, integrals, self._layout):
            self._kernels.tabulate(data, 0, len(faces), np.arange(len(faces)), size**2, tensors)
        return tensors

    def read(self) -> None:
        layout, comm = self._layout, self._layout.facets.comm
        faces = layout.facets.integration_entities(True).astype(np.int32)
        # Between constants only the penalty is left, which is the square of the bending.
        sizes = np.abs(self._tensors(0, faces, 2 * layout.size)).max(axis=(1, 2))
        faces = faces[sizes > 1e-16 * parallel.largest(comm, sizes)]
        size, cells = 2 * layout.size * layout.element.dim, layout.facets.cell_map.size_global
        most = max(_MOST_BENT * cells, comm.size * _MOST_ENTRIES / size**2)
        self.are_exact = comm.allreduce(len(faces)) <= most
        faces = faces[: len(faces) * self.are_exact]
        dofs = unknowns(layout.space, faces[:, ::2, None], np.arange(layout.element.dim))
        self._dofs, self._matrices = dofs.reshape(-1, size, 1), self._tensors(1, faces, size)
        probe = np.random.default_rng(0).uniform(-1, 1, size)
        images = self._matrices @ probe
        skew = parallel.largest(comm, images - probe @ self._matrices)
        self.is_symmetric = skew <= 1e-10 * parallel.largest(comm, images)

    def add(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        """The cells get no share of these terms, which are weak."""

    def product(self) -> Callable[[np.ndarray, np.ndarray], Any]:
        dofs, matrices = self._dofs.ravel(), self._matrices
        shape = *matrices.shape[:2], 1
        return lambda x, y: np.add.at(y, dofs, (matrices @ x[dofs].reshape(shape)).ravel())


class FaceTerms:
    """Those of the terms that are cheap to multiply by, for one real field on tetrahedra.

    Attributes:
        parts: The terms by their kind. Each can `read` the data, and `add` to the cell matrices.
    """

    def __init__(
        self, form: ufl.Form, fields: CellFields, kernels: Kernels, compiler: Compiler
    ) -> None:
        """Compile a form that has only our own integrals over interior faces."""
        self._layout = layout = fields.layout
        is_suited = fields.is_single and layout.facets.dimension == 3 and layout.degree <= _HIGHEST
        kinds: dict[Any, list] = {FaceWeights: [], _BentFaces: [], None: []}
        for integral in form.integrals():
            has_gradients = differentiated(integral.integrand()) & set(form.arguments())
            kind = (
                _BentFaces
                if marks.role(integral) == "bent"
                else None
                if has_gradients
                else FaceWeights
            )
            is_plain = is_suited and petsc.WIDTH == 1 and not is_tagged(integral)
            kinds[kind if is_plain else None].append(integral)
        self._is_whole = not kinds.pop(None)
        self.parts = [
            kind(ufl.Form(own), fields, kernels, compiler) for kind, own in kinds.items() if own
        ]
        if self.parts:
            layout.facets.require_ghosts()
            layout.space.mesh.topology.create_entity_permutations()

    def coupling(self, fixed: np.ndarray) -> Coupling:
        """Return what the cell matrices lack, as it was last read, given the fixed unknowns."""
        dofmap, products = self._layout.space.dofmap, [part.product() for part in self.parts]
        given, result = (la.vector(dofmap.index_map, dofmap.index_map_bs) for _ in range(2))
        places = np.flatnonzero(fixed)

        def multiply(x: np.ndarray) -> np.ndarray:
            given.array[: len(x)], result.array[:] = x, 0
            given.scatter_forward()
            for product in products:
                product(given.array, result.array)
            result.scatter_reverse(la.InsertMode.add)
            result.array[places] = 0
            return result.array[: len(x)]

        is_exact = self._is_whole and all(part.are_exact for part in self.parts)
        is_symmetric = all(part.is_symmetric for part in self.parts)
        return Coupling(multiply, is_symmetric, is_exact, self._layout.size)
