"""The low-order preconditioner for matrices that UFL forms assemble."""

from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.engine import coarse
from dolfinx_cr.engine.petsc import from_entries
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import edges_of
from dolfinx_cr.spaces.layout import Layout, unknowns
from dolfinx_cr.upstream.elements import scalar_element


def constrained(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> np.ndarray:
    """Return whether a condition fixes each local unknown."""
    fixed = np.zeros(parallel.local_size(V.dofmap.index_map) * V.dofmap.index_map_bs, dtype=bool)
    for bc in bcs:
        fixed[bc.dof_indices()[0]] = True
    return fixed


def _layouts(V: fem.FunctionSpace) -> Iterator[Layout]:
    if V.ufl_element().is_mixed and not is_standard(V.ufl_element()):
        for index in range(V.num_sub_spaces):
            yield from _layouts(V.sub(index))
    else:
        yield Layout(V)


def _hat_entries(layout: Layout) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield unknowns (n, k, components), vertices (n, m) and the hat coefficients (k, m).

    The unknowns of one yield are those of n edges, vertices or cells, and none comes twice.
    """
    V, edges = layout.space, layout.edges
    cells = np.arange(edges.owned_cells)[:, None]
    if layout.is_standard:
        V = V.sub(0)
    element = scalar_element(V.ufl_element()).basix_element
    local = element.interpolation_matrix @ shapes.barycentric(element.points).T
    local[np.abs(local) < 1e-12] = 0
    inside = np.array(element.entity_dofs[2][0], dtype=int)
    yield unknowns(V, cells, inside), edges.vertices_of_cell[: len(cells)], local[inside]
    if not layout.is_standard:
        hats = coarse.hat_coefficients(layout.degree, layout.bubble_degree, layout.basis)
        yield layout.edge_dofs(np.arange(edges.count)), edges.vertices, hats
        return
    corners = np.unique(edges.vertices_of_cell, return_index=True)[1]
    for dimension, places in ((0, corners), (1, edges.side)):
        for k, columns in enumerate(element.entity_dofs[dimension]):
            chosen = places[places % 3 == k] // 3
            dofs = unknowns(V, chosen[:, None], np.array(columns))
            yield dofs, edges.vertices_of_cell[chosen], local[columns]


def prolongation(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> PETSc.Mat:
    """Return the matrix from hat functions, by vertex and then by component, to the space."""
    layouts = list(_layouts(V))
    edges, fixed = layouts[0].edges, constrained(V, bcs)
    index_map, width = V.dofmap.index_map, sum(layout.size for layout in layouts)
    owned = index_map.size_local * V.dofmap.index_map_bs
    offset = index_map.local_range[0] * V.dofmap.index_map_bs
    vertex_map = edges.vertex_map
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
    rows, columns, values, first = [], [], [], 0
    for layout in layouts:
        # A hat function that is not zero on a Dirichlet edge has no place in the coarse space.
        cells, local = np.divmod(edges.side, 3)
        if layout.is_standard:
            on_edges = unknowns(layout.space.sub(0), cells, 3 + local * (layout.degree - 1))
        else:
            on_edges = unknowns(layout.space, cells, local * layout.degree)
        blocked = np.column_stack([coarse.touched_vertices(edges, m) for m in fixed[on_edges].T])
        for dofs, vertices, coefficients in _hat_entries(layout):
            function, corner = np.nonzero(coefficients)
            dofs, vertices = dofs[:, function], vertices[:, corner]
            kept = (dofs < owned) & ~fixed[dofs] & ~blocked[vertices]
            rows.append(offset + dofs[kept])
            columns.append((width * numbers[vertices, None] + first + np.arange(layout.size))[kept])
            values.append(np.broadcast_to(coefficients[function, corner, None], kept.shape)[kept])
        first += layout.size
    shape = owned, width * vertex_map.size_local
    return from_entries(V.mesh.comm, shape, *map(np.concatenate, (rows, columns, values)))


class LowOrder:
    """PETSc's multigrid with one smoothing step on the matrix and hat functions as coarse space.

    Attributes:
        options: The default options of that preconditioner.
    """

    def __init__(self, V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> None:
        self._prolongation = prolongation(V, bcs)
        vertex_map = edges_of(V.mesh).vertex_map
        self._width = self._prolongation.getSize()[1] // vertex_map.size_global
        self._mesh = V.mesh
        # Sweeps on several ranks at once can diverge, which the Chebyshev step's damping prevents.
        self.options: dict[str, Any] = {
            "mg_levels_ksp_type": "richardson" if V.mesh.comm.size == 1 else "chebyshev",
            "mg_levels_ksp_chebyshev_esteig": "0,0.5,0,1.1",
            # GMRES misjudges badly scaled systems. CG, on an indefinite matrix, passes memory that
            # it has not set to LAPACK, which may then hang.
            "mg_levels_esteig_ksp_type": "minres",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        } | coarse.coarse_options(vertex_map.size_global, V.mesh.comm.size)

    def attach(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Make a PC this preconditioner for an assembled matrix."""
        reduced = matrix.ptap(self._prolongation)
        # Hat functions at Dirichlet edges have empty rows, which get a diagonal entry.
        diagonal = reduced.getDiagonal()
        size = diagonal.norm(PETSc.NormType.INFINITY) or 1.0
        empty = reduced.getOwnershipRange()[0] + np.flatnonzero(diagonal.array == 0)
        filler = from_entries(
            self._mesh.comm, reduced.getLocalSize(), empty, empty, np.ones(len(empty))
        )
        reduced.axpy(size, filler)
        if self._width == 2:
            reduced.setBlockSize(2)
            reduced.setNearNullSpace(self._rigid_motions(reduced))
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._prolongation)
        pc.getMGCoarseSolve().setOperators(reduced)
        pc.getMGSmoother(1).setOperators(matrix)

    def _rigid_motions(self, reduced: PETSc.Mat) -> PETSc.NullSpace:
        """Return the translations and the rotation, which multigrid needs for elasticity."""
        edges, geometry = edges_of(self._mesh), self._mesh.geometry
        points = np.zeros((parallel.local_size(edges.vertex_map), 2))
        points[edges.vertices_of_cell] = geometry.x[geometry.dofmaps[0][:, :3], :2]
        coordinates = reduced.createVecRight()
        coordinates.array = points[: edges.vertex_map.size_local].ravel()
        return PETSc.NullSpace().createRigidBody(coordinates)
