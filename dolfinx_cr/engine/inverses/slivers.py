"""Exact solves on the faces of nearly flat tetrahedra.

Such a sliver ties its four faces so closely that a sweep, which moves one face at a time, hardly
changes them. A few slivers, as most large meshes have, would double the steps of an iteration.
"""

import contextlib

import numpy as np
import scipy.sparse.linalg
from dolfinx.mesh import Mesh

from dolfinx_cr.engine.condense.facet_matrix import FacetMatrix
from dolfinx_cr.mesh.geometry import corners_of_cells, roundness
from dolfinx_cr.mesh.topology import Facets

#: A sliver's roundness is below this share of the median on its rank.
_FLAT = 0.25
#: At most this share of the cells counts as slivers, which keeps their factors small.
_MOST = 0.02


def _is_near_other_ranks(facets: Facets) -> np.ndarray:
    """Return whether each facet shares a cell with one that another rank has a part in."""
    is_inner = facets.is_owned(facets.other_side) | facets.on_boundary
    is_inner[facets.index_map.size_local :] = False
    is_near = np.zeros(facets.count, dtype=bool)
    is_near[facets.of_cell[~is_inner[facets.of_cell].all(axis=1)]] = True
    return is_near


class Slivers:
    """The part of a facet matrix that belongs to the faces of one rank's slivers.

    Its two solves go before and after a preconditioner, which stays symmetric if it was. They leave
    out the faces near other ranks, and so need no communication.
    """

    def __init__(self, matrix: FacetMatrix, mesh: Mesh) -> None:
        """Find the slivers, and factor their part of a matrix that is prepared."""
        vectors, self._factors = matrix.vectors, None
        if mesh.topology.dim < 3 or not (count := int(_MOST * vectors.facets.owned_cells)):
            return
        quality = roundness(corners_of_cells(mesh))[: vectors.facets.owned_cells]
        limit = min(_FLAT * np.median(quality), np.partition(quality, count)[count])
        facets = np.unique(vectors.facets.of_cell[np.flatnonzero(quality < limit)])
        facets = facets[~_is_near_other_ranks(vectors.facets)[facets]]
        if len(facets):
            self._entries = vectors.entries(facets)
            local = matrix.rows_and_columns(facets)
            self._rows = local.tocsr()[self._entries]
            self._columns = local.tocsc()[:, self._entries]
            # A part of an indefinite matrix may be singular. The iteration then does without it.
            with contextlib.suppress(RuntimeError):
                self._factors = scipy.sparse.linalg.splu(self._rows[:, self._entries].tocsc())

    def __bool__(self) -> bool:
        """Return whether there are any."""
        return self._factors is not None

    def solve_before(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solution on their faces, and turn the right-hand side into its residual."""
        assert self._factors
        values = self._factors.solve(rhs[self._entries])
        rhs -= self._columns @ values
        return values

    def solve_after(self, residual: np.ndarray, x: np.ndarray, values: np.ndarray) -> None:
        """Improve x, an approximate solution for that residual, and add the first solution."""
        assert self._factors
        x[self._entries] += values + self._factors.solve(residual[self._entries] - self._rows @ x)
