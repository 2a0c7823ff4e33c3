"""The coarse space of continuous piecewise linear functions, the hat functions."""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors, add_ghosts, ghosted
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout


class HatSpace:
    """The hat functions that vanish on the facets with fixed unknowns, component by component.

    Its vectors list all components of each vertex at which one is free. Those that are not free
    stay zero.
    """

    def __init__(
        self,
        kernels: Kernels,
        layout: Layout,
        bubble_degrees: list[int],
        vectors: FacetVectors,
        fixed_facets: np.ndarray,
        fixed_components: np.ndarray,
    ) -> None:
        """Take the facet and the component of each fixed unknown, after q for each component."""
        self._kernels, self._layout, self._vectors = kernels, layout, vectors
        facets, width = layout.facets, kernels.components
        functionals = [shapes.facet_functionals(layout.degree, q, "modal") for q in bubble_degrees]
        values = np.stack(functionals, axis=1)[:, :, :2] @ np.array([[0.5, 0.5], [-0.5, 0.5]])
        modes = np.flatnonzero(np.abs(values).max(axis=(1, 2)) > 1e-13)
        self._hats = Struct("Hats", count=len(modes), modes=modes, values=values[modes])
        count = parallel.local_size(facets.vertex_map)
        self._own = np.zeros((count, width, width))
        self._between = np.zeros((facets.count, 2, width, width))
        touched = np.zeros((width, count), dtype=np.int32)
        touched[fixed_components[:, None], facets.vertices[fixed_facets]] = 1
        self._is_free = np.column_stack(
            [parallel.summed(facets.vertex_map, t) == 0 for t in touched]
        )

    def add_cells(self, group: Struct, connectivity: Struct, complements: Struct) -> None:
        """Add the Schur complements of a group of cells to the coarse matrix."""
        blocks = self._layout.facets.vertices_of_cell, self._own, self._between
        self._kernels.restrict_cells(self._hats, group, connectivity, complements, *blocks)

    def assemble(self) -> PETSc.Mat:
        """Number the unknowns, set up `restrict` and `prolong`, and return the coarse matrix."""
        facets, width, is_free = self._layout.facets, self._kernels.components, self._is_free
        comm, owned = facets.comm, facets.vertex_map.size_local
        is_kept = is_free.any(axis=1)
        count, places = int(is_kept[:owned].sum()), np.cumsum(is_kept) - 1
        numbers = parallel.with_ghosts(facets.vertex_map, places + (comm.exscan(count) or 0))
        numbers = numbers[:, None] * width + np.arange(width)

        # An array of vertex values ends with one entry that stands for all that are not free.
        length = int(is_kept.sum()) * width
        places = np.where(is_free, places[:, None] * width + np.arange(width), length)
        ends = places.astype(np.int32)[facets.vertices[: self._vectors.owned_facets]]
        arguments = self._hats, len(ends), self._vectors.start, ends
        self._test = self._kernels.bind("test_with_hats", *arguments)
        self._add = self._kernels.bind("add_hats", *arguments)
        self._loads, self._values = np.zeros((2, length + 1))
        ghosts = numbers[owned:][is_kept[owned:]].ravel()
        self.rhs, self.solution = (
            ghosted(comm, array[:-1], count * width, ghosts)
            for array in (self._loads, self._values)
        )

        free = np.where(is_free, numbers, -1)
        start, end = free[facets.vertices.T]
        idle = numbers[is_kept[:, None] & ~is_free]
        sizes = np.abs(self._own).max(axis=(1, 2))[np.nonzero(is_kept[:, None] & ~is_free)[0]]
        blocks = [(start, end, self._between[:, 0]), (end, start, self._between[:, 1])]
        parts: list[tuple[np.ndarray, ...]] = [(idle, idle, sizes)]
        for rows, columns, values in [*blocks, (free, free, self._own)]:
            parts.append(np.broadcast_arrays(rows[:, :, None], columns[:, None], values))
        entries = (
            np.concatenate([a.ravel() for a in arrays]) for arrays in zip(*parts, strict=True)
        )
        del self._own, self._between
        return petsc.from_real_entries(comm, (count * width,) * 2, *entries)

    def restrict(self, residual: PETSc.Vec) -> None:
        """Set `rhs` to a facet vector tested with the hat functions."""
        self._loads[:] = 0
        self._test(petsc.as_reals(residual.array_r), self._loads)
        add_ghosts(self.rhs)

    def prolong(self, x: PETSc.Vec) -> None:
        """Add to a facet vector the function with the vertex values in `solution`."""
        self.solution.ghostUpdate()
        self._add(self._values, petsc.as_reals(x.array))
