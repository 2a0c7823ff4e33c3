"""The coarse space of continuous piecewise linear functions, the hat functions."""

import itertools

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.family import CRElement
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
        elements: list[CRElement],
        vectors: FacetVectors,
        fixed_facets: np.ndarray,
        fixed_components: np.ndarray,
    ) -> None:
        """Take the element of each component, and the facet and component of each fixed unknown."""
        self._kernels, self._layout, self._vectors = kernels, layout, vectors
        facets, width = layout.facets, kernels.components
        values = np.zeros((layout.facet_size(layout.degree), width, facets.dimension))
        for component, element in enumerate(elements):
            points, projection = simplices.facet_rule(element.embedded_subdegree, facets.dimension)
            own = element.facet_functionals @ projection @ simplices.barycentric(points).T
            values[: len(own), component] = np.where(np.abs(own) > 1e-12, own, 0)
        modes = np.flatnonzero(values.any(axis=(1, 2)))
        self._values_by_mode = values
        self._hats = Struct("Hats", count=len(modes), modes=modes, values=values[modes])
        count = parallel.local_size(facets.vertex_map)
        self._blocks = np.zeros((facets.vertex_graph.nnz, width, width))
        touched = np.zeros((width, count), dtype=np.int32)
        touched[fixed_components[:, None], facets.vertices[fixed_facets]] = 1
        self._is_free = np.column_stack(
            [parallel.summed(facets.vertex_map, t) == 0 for t in touched]
        )

    def add_cells(self, group: Struct, complements: Struct, orientation: np.ndarray) -> None:
        """Add the Schur complements of a group of cells, whose facets have some orientations."""
        facets, graph = self._layout.facets, self._layout.facets.vertex_graph
        table = simplices.oriented_vertices(facets.dimension).astype(np.uint8)
        rows = np.arange(facets.per_cell) * table.shape[1] + orientation
        corners = table.reshape(-1, facets.dimension).take(rows, axis=0)
        pattern = (array.astype(np.int32, copy=False) for array in (graph.indptr, graph.indices))
        self._kernels.restrict_cells(
            self._hats, group, complements, corners, facets.vertices_of_cell, *pattern, self._blocks
        )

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

        self._free = free = np.where(is_free, numbers, -1)
        graph = facets.vertex_graph
        rows = np.arange(len(free)).repeat(np.diff(graph.indptr))
        # A component that is not free gets a diagonal entry of the size of the others.
        sizes = np.zeros(len(free))
        is_diagonal = rows == graph.indices
        sizes[rows[is_diagonal]] = np.abs(self._blocks[is_diagonal]).max(axis=(1, 2))
        is_idle = is_kept[:, None] & ~is_free
        idle = numbers[is_idle], numbers[is_idle], sizes[np.nonzero(is_idle)[0]]
        blocks = np.broadcast_arrays(free[rows, :, None], free[graph.indices, None], self._blocks)
        entries = [np.concatenate([a, b.ravel()]) for a, b in zip(idle, blocks, strict=True)]
        del self._blocks, blocks
        return petsc.from_real_entries(comm, (count * width,) * 2, *entries)

    def prolongation(self) -> PETSc.Mat:
        """Return the matrix of `prolong`, for a uniform degree."""
        vectors, values = self._vectors, self._values_by_mode
        rows = (vectors.offset + np.arange(vectors.owned)).reshape(-1, *values.shape[:2], 1)
        columns = self._free[self._layout.facets.vertices[: vectors.owned_facets]]
        entries = np.broadcast_arrays(rows, columns.swapaxes(1, 2)[:, None], values)
        shape = vectors.owned, petsc.WIDTH * self.rhs.getLocalSize()
        return petsc.from_real_entries(vectors.comm, shape, *entries)

    def rigid_motions(self, displacements: list[int]) -> PETSc.NullSpace:
        """Return the coarse vectors that cost an elastic solid no energy.

        They are a constant for each component, and the three rotations of each vector field in 3D
        whose first scalar component is listed.
        """
        mesh, facets = self._layout.space.mesh, self._layout.facets
        is_free = self._is_free[: facets.vertex_map.size_local, :: petsc.WIDTH]
        x = np.empty((len(self._is_free), 3))
        x[facets.vertices_of_cell] = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : facets.per_cell]]
        x, is_free = x[: len(is_free)][is_free.any(axis=1)], is_free[is_free.any(axis=1)]
        x -= parallel.total(facets.comm, x.sum(axis=0)) / max(facets.comm.allreduce(len(x)), 1)
        motions = [is_free * unit for unit in np.eye(is_free.shape[1])]
        for first, axis in itertools.product(displacements, np.eye(3)):
            motions.append(np.zeros(is_free.shape))
            motions[-1][:, first : first + 3] = np.cross(axis, x) * is_free[:, first : first + 3]
        basis: list[PETSc.Vec] = []
        for motion in motions:
            vector = self.rhs.duplicate()
            vector.array = motion.ravel()
            size = vector.norm()
            for earlier in basis:
                vector.axpy(-vector.dot(earlier), earlier)
            if vector.normalize() > 1e-6 * size:
                basis.append(vector)
        return PETSc.NullSpace().create(vectors=basis, comm=facets.comm)

    def restrict(self, residual: PETSc.Vec) -> None:
        """Set `rhs` to a facet vector tested with the hat functions."""
        self._loads[:] = 0
        self._test(petsc.as_reals(residual.array_r), self._loads)
        add_ghosts(self.rhs)

    def prolong(self, x: PETSc.Vec) -> None:
        """Add to a facet vector the function with the vertex values in `solution`."""
        self.solution.ghostUpdate()
        self._add(self._values, petsc.as_reals(x.array))
