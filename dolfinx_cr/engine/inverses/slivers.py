"""Exact solves on the faces of nearly flat tetrahedra.

Such a sliver ties its four faces so closely that a sweep, which moves one face at a time, hardly
changes them. A few slivers, as most large meshes have, would double the steps of an iteration. A
stiff spring on a vertex or an edge does the same to its cell, which therefore counts as a sliver.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_matrix import FacetMatrix
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.options import direct_options
from dolfinx_cr.engine.petsc import WIDTH, part_of
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.geometry import corners_of_cells, roundness
from dolfinx_cr.mesh.topology import Facets

#: A sliver's roundness is below this share of the median on its rank.
_FLAT = 0.25
#: At most this share of the cells counts as slivers, which keeps their factors small.
_MOST = 0.02
#: PETSc's test for a zero pivot is absolute, which suits no choice of units.
_EACH_ALONE = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "lu"}
_EACH_ALONE["sub_pc_factor_zeropivot"] = "1e-300"


def _is_near_other_ranks(facets: Facets) -> np.ndarray:
    """Return whether each facet shares a cell with one that another rank has a part in."""
    is_inner = facets.is_owned(facets.other_side) | facets.on_boundary
    is_inner[facets.index_map.size_local :] = False
    is_near = np.zeros(facets.count, dtype=bool)
    is_near[facets.of_cell[~is_inner[facets.of_cell].all(axis=1)]] = True
    return is_near


def _tied_facets(operator: CondensedOperator) -> np.ndarray:
    """Return the owned faces of cells with springs, and of the slivers away from other ranks."""
    facets, mesh = operator.layout.facets, operator.layout.space.mesh
    marks = np.zeros(facets.count, dtype=np.int32)
    if mesh.topology.dim == 3 and (count := int(_MOST * facets.owned_cells)):
        quality = roundness(corners_of_cells(mesh))[: facets.owned_cells]
        limit = min(_FLAT * np.median(quality), np.partition(quality, count)[count])
        marks[facets.of_cell[np.flatnonzero(quality < limit)]] = 1
        marks[_is_near_other_ranks(facets)] = 0
    marks[facets.of_cell[operator.springs]] = 1
    return np.flatnonzero(parallel.summed(facets.index_map, marks)[: facets.index_map.size_local])


class Slivers:
    """The part of a facet matrix that belongs to the faces of slivers.

    Its two solves go before and after a preconditioner, which stays symmetric if it was. Unless
    there are springs, each rank solves by itself.
    """

    def __init__(self, matrix: FacetMatrix, operator: CondensedOperator, prefix: str) -> None:
        """Find the slivers, and factor their part of a matrix that is prepared."""
        vectors, facets, self._is_used = matrix.vectors, _tied_facets(operator), False
        if not parallel.anywhere(comm := vectors.comm, len(facets)):
            return
        self._entries = own = vectors.entries(facets)[::WIDTH] // WIDTH
        local = matrix.rows_and_columns(facets)
        self._rows, self._columns = part_of(local, own, None), part_of(local, None, own)
        options = _EACH_ALONE
        if comm.size > 1 and parallel.anywhere(comm, len(operator.springs)):
            options = direct_options()
        part = part_of(local, own, own)
        self._ksp = KSP().configure(part, f"{prefix}slivers_", options)
        (self._first, self._load), self._second = part.createVecs(), part.createVecLeft()
        # A part of an indefinite matrix may be singular. The iteration then does without it.
        self._ksp.run(self._load, self._first)
        self._is_used = not parallel.anywhere(comm, self._ksp.getConvergedReason() < 0)

    def __bool__(self) -> bool:
        """Return whether there are any."""
        return self._is_used

    def solve_before(self, rhs: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Solve on their faces, and set the residual of that solution."""
        self._load.array = -rhs.array_r[self._entries]
        self._ksp.solve(self._load, self._first)
        self._columns.multAdd(self._first, rhs, residual)

    def solve_after(self, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """Improve x, an approximate solution for that residual, and add the first solution."""
        self._rows.mult(x, self._load)
        self._load.array -= residual.array_r[self._entries]
        self._ksp.solve(self._load, self._second)
        x.array[self._entries] -= self._first.array_r + self._second.array_r
