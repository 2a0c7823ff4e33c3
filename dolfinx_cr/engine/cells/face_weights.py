"""The penalty and the upwinding on the interior faces of tetrahedra, as weights at points.

These terms hold only values. With s and t for the two cells of a face, each component has

    b(u, v) = Σ w[s, t, q] v_s(q) u_t(q)

over the points q of a rule. A kernel that tests polynomials with a constant gives the moments of w,
and so w itself. A product with these weights costs a twentieth of one with the form.

The terms couple the cells, so they cannot be condensed. A preconditioner does better if each cell
gets its own weight as a share. That penalizes the part of its own trace which has a degree of p or
more, since only that part can jump. The product takes those shares out again.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine import form_kernels
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import LANES
from dolfinx_cr.mesh import parallel
from dolfinx_cr.upstream.elements import blocked_like


def _padded(array: np.ndarray) -> np.ndarray:
    """Return an array whose last axis is a multiple of `LANES`."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % LANES)]
    return np.ascontiguousarray(np.pad(array, widths))


class FaceWeights:
    """Those terms of a form, on the interior faces of the owned cells.

    Attributes:
        are_exact: Whether the last weights hold all of them. None couples two components.
        is_symmetric: Whether they are.
    """

    def __init__(
        self, form: ufl.Form, fields: CellFields, kernels: Kernels, compiler: Compiler
    ) -> None:
        """Compile a form that has only such terms."""
        self._layout = layout = fields.layout
        self._kernels = kernels
        facets, integrals = layout.facets, form.integrals()
        degrees = {integral.metadata()["quadrature_degree"] for integral in integrals}
        points, weights = simplices.cell_rule(max(degrees), 2)
        on_facets = simplices.on_facets(points).reshape(-1, 3)

        def traces(element: basix.ufl._ElementBase) -> np.ndarray:
            return element.tabulate(0, on_facets)[0].reshape(24, len(points), element.dim)

        def polynomials(degree: int) -> basix.ufl._ElementBase:
            return basix.ufl.element("DG", "tetrahedron", degree, basix.LagrangeVariant.legendre)

        # The probe has the least degree whose values at the points are independent.
        ranks = (np.linalg.matrix_rank(traces(polynomials(k))[0], rtol=1e-3) for k in range(20))
        probe = polynomials(next(k for k, rank in enumerate(ranks) if rank == len(points)))
        self._from_moments = np.linalg.pinv(traces(probe), rcond=1e-6)
        whole, one = layout.space.ufl_element(), basix.ufl.element("DG", "tetrahedron", 0)
        rule = {"quadrature_degree": max(degrees)}
        self._form = form_kernels.compile_with(
            ufl.Form([integral.reconstruct(metadata=rule) for integral in integrals]),
            layout,
            [blocked_like(element, whole) for element in (one, probe)],
            compiler,
        )

        sides = np.column_stack([facets.side, facets.other_side])
        sides = sides[(facets.other_side >= 0) & facets.is_owned(sides).any(axis=1)]
        self._cells, self._places = facets.cells_and_places(sides.astype(np.int32))
        self._kinds = 6 * self._places + facets.orientation[self._cells, self._places]
        low, means = simplices.facet_polynomials(layout.degree - 1, points), 2 * weights
        rough = np.diag(means) - (low * means).T @ (low * means)
        values = traces(layout.element)
        self._of_face = (values[::6].swapaxes(1, 2) @ rough @ values[::6]).reshape(4, -1)
        tables = {"traces": values.swapaxes(1, 2), "tests": values, "rough": rough}
        self._tables = {name: _padded(table) for name, table in tables.items()}

    def read(self) -> None:
        """Compute the weights for the present data. This is collective."""
        layout, size, (_, count, points) = self._layout, self._layout.size, self._from_moments.shape
        entities = np.stack([self._cells, self._places], axis=2).reshape(-1, 4)
        integrals = [integral._replace(entities=entities) for integral in self._form.integrals]
        (data,) = form_kernels.packed(self._form, integrals, layout)
        weights = np.zeros((len(entities), 2, 2, size, points + -points % LANES))
        is_whole = True
        for chunk, tensors in form_kernels.chunks(len(entities), 4 * size**2 * count):
            rows = np.arange(len(tensors))
            self._kernels.tabulate(data, chunk.start, len(rows), rows, tensors.shape[1], tensors)
            tensors = tensors.reshape(-1, 2, size, 2, count, size)
            own = np.einsum("fsatja->ftsaj", tensors).reshape(-1, 2, 2 * size, count)
            is_whole &= np.count_nonzero(own) == np.count_nonzero(tensors)
            found = (own @ self._from_moments[self._kinds[chunk]]).reshape(-1, 2, 2, size, points)
            weights[chunk, ..., :points] = found.swapaxes(1, 2)
        skew = np.abs(weights[:, 0, 1] - weights[:, 1, 0]).sum(axis=-1)
        totals = np.einsum("fssaq->fsa", weights)
        is_skew = (skew > 1e-10 * np.abs(totals).sum(axis=1)).any()
        self.is_symmetric = not parallel.anywhere(layout.facets.comm, is_skew)
        self.are_exact = not parallel.anywhere(layout.facets.comm, not is_whole)
        self._shares = np.zeros((len(layout.facets.of_cell), size, 4))
        self._shares[self._cells, :, self._places] = totals
        # A mesh from CAD often has only a few cells that need these terms.
        used = np.flatnonzero(weights.any(axis=(1, 2, 3, 4)))
        self._faces = Struct(
            "Faces",
            count=len(used),
            owned=layout.facets.owned_cells,
            functions=layout.element.dim,
            points=points,
            cells=self._cells[used],
            kinds=self._kinds[used],
            dofs=layout.space.dofmap.list,
            weights=weights[used],
            shares=np.ascontiguousarray(totals[used]),
            **self._tables,
        )

    def add(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        """Add their shares to the matrices of some cells, (cells, rows, columns)."""
        size, functions = self._layout.size, self._layout.element.dim
        own = (self._shares[cells] @ self._of_face).reshape(-1, size, functions, functions)
        for a in range(size):
            matrices[:, a::size, a::size] += own[:, a]

    def product(self) -> Callable[[np.ndarray, np.ndarray], Any]:
        """Return what adds the product with the present weights, less the cells' shares."""
        return self._kernels.bind("multiply_faces", self._faces)
