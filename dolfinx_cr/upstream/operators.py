"""DOLFINx's discrete gradient and interpolation matrix, made right for a CR source.

Both are built on a discontinuous copy of the source space, where DOLFINx is right, and multiplied
by the matrix that takes a CR function there. Each unknown of the target reads one of its cells, as
in `Function.interpolate`. The arguments are DOLFINx's C++ objects.
"""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
from dolfinx import fem

from dolfinx_cr.upstream.elements import changes_sign, is_nonconforming


def discrete_gradient(build: Callable[[Any, Any], Any], source: Any, target: Any) -> Any:
    """Correct DOLFINx's matrix, which ignores the signs and sums the two cells of an edge."""
    is_wrong = is_nonconforming(source.element)
    return _corrected(build, source, target) if is_wrong else build(source, target)


def interpolation_matrix(build: Callable[[Any, Any], Any], source: Any, target: Any) -> Any:
    """Correct DOLFINx's matrix, which transforms the scalar basis as if it were blocked."""
    is_wrong = changes_sign(source.element) and source.element.num_sub_elements > 0
    return _corrected(build, source, target) if is_wrong else build(source, target)


def _cell_unknowns(space: Any) -> np.ndarray:
    """Return the local unknowns of the owned cells, with blocks unrolled."""
    dofmap, topology = space.dofmap, space.mesh.topology
    count = topology.index_map(topology.dim).size_local
    blocks = dofmap.map()[:count]
    unknowns = blocks[:, :, None] * dofmap.bs + np.arange(dofmap.bs)
    return unknowns.reshape(count, blocks.shape[1] * dofmap.bs)


def _local_size(space: Any, ghosts: bool = True) -> int:
    index_map = space.dofmap.index_map
    return (index_map.size_local + ghosts * index_map.num_ghosts) * space.dofmap.index_map_bs


def _sparse(shape: tuple[int, int], rows: Any, columns: Any, values: Any) -> Any:
    rows, columns, values = (array.ravel() for array in np.broadcast_arrays(rows, columns, values))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def _embedding(source: Any, broken: Any) -> Any:
    """Return the matrix from a CR space to the same polynomials in the owned cells."""
    topology, scalar = source.mesh.topology, source.element.basix_element
    topology.create_entity_permutations()
    columns, rows = _cell_unknowns(source), _cell_unknowns(broken)
    signs = np.ones((len(rows), scalar.dim), dtype=scalar.dtype)
    if changes_sign(source.element):
        reversed_edges = topology.get_cell_permutation_info()[: len(rows), None] >> np.arange(3) & 1
        reflection = np.round(np.diag(scalar.entity_transformations()["interval"][0]))
        on_edges = np.where(reversed_edges[:, :, None], reflection, 1)
        signs[:, : 3 * len(reflection)] = on_edges.reshape(len(rows), 3 * len(reflection))
    basis = scalar.tabulate(0, broken.element.basix_element.points)[0]
    shape = len(rows), scalar.dim, rows.shape[1] // scalar.dim
    rows, columns = rows.reshape(shape)[:, :, None], columns.reshape(shape)[:, None]
    values = basis * signs[:, None, :, None]
    return _sparse((_local_size(broken), _local_size(source)), rows, columns, values)


def _owned_entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the entries of the owned rows. Owned columns have their local numbers."""
    if isinstance(matrix, PETSc.Mat):
        matrix.assemble()
        starts, columns, values = matrix.getValuesCSR()
        rows = np.arange(len(starts) - 1).repeat(np.diff(starts))
        return rows, columns - matrix.getOwnershipRangeColumn()[0], values
    entries = dolfinx.la.MatrixCSR(matrix).to_scipy().tocoo()
    return entries.row, entries.col, entries.data


def _filled(matrix: Any, values: Any) -> Any:
    """Return a matrix of the same kind with the owned rows in `values`, whose columns are local."""
    if isinstance(matrix, PETSc.Mat):
        maps = matrix.getLGMap()
        starts, local = (array.astype(PETSc.IntType) for array in (values.indptr, values.indices))
        csr = starts, maps[1].apply(local), values.data
        result = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
        result.setLGMap(*maps)
        return result
    height, width = matrix.bs
    blocks = np.arange(len(matrix.indptr) - 1).repeat(np.diff(matrix.indptr))
    rows, columns = np.broadcast_arrays(
        blocks[:, None, None] * height + np.arange(height)[:, None],
        matrix.indices[:, None, None] * width + np.arange(width),
    )
    held = ((rows < values.shape[0]) & (columns < values.shape[1])).ravel()
    matrix.data[:] = 0
    if held.any():
        matrix.data[held] = values[rows.ravel()[held], columns.ravel()[held]]
    return matrix


def _corrected(build: Callable[[Any, Any], Any], source: Any, target: Any) -> Any:
    mesh, scalar = source.mesh, source.element.basix_element
    shape, size = tuple(map(int, source.element.value_shape)), source.element.num_sub_elements
    if size and size < np.prod(shape):
        raise NotImplementedError(
            "DOLFINx 0.11 has no interpolation matrix for symmetric tensors. Build one for each "
            "component, V.sub(i).collapse()[0], or use Function.interpolate."
        )
    lagrange = basix.ufl.element(
        "DG", scalar.cell_type, scalar.degree, shape=shape, dtype=scalar.dtype
    )
    element = fem.finiteelement(mesh.topology.cell_type, lagrange, scalar.dtype)._cpp_object
    dofmap = dolfinx.cpp.fem.create_dofmap(mesh.comm, mesh.topology, element)
    broken = type(source)(mesh, element, dofmap)

    rows, columns, values = _owned_entries(build(broken, target))
    own, written = _cell_unknowns(broken), _cell_unknowns(target)
    cell_of_column = np.empty(own.size, dtype=int)
    cell_of_column[own] = np.arange(len(own))[:, None]
    cell_of_row = np.full(_local_size(target), len(own))
    np.minimum.at(cell_of_row, written, np.arange(len(own))[:, None])
    kept = np.flatnonzero((columns >= 0) & (columns < own.size))
    kept = kept[cell_of_column[columns[kept]] == cell_of_row[rows[kept]]]
    size = _local_size(target, ghosts=False), _local_size(broken)
    product = _sparse(size, rows[kept], columns[kept], values[kept]) @ _embedding(source, broken)

    # With the harmless element on the source's unknowns, DOLFINx makes a matrix of the right kind.
    return _filled(build(type(source)(mesh, element, source.dofmap), target), product)
