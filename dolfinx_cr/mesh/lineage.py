"""Where the cells of a refined mesh lie in the meshes that it came from."""

import weakref
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import facets_of


class Ancestry(NamedTuple):
    """The place of each owned cell of a mesh in a coarser one, which any rank may own.

    Attributes:
        comm: The ranks.
        cells: The global number of the coarse cell.
        corners: The barycentric coordinates there of the cell's vertices, (cells, those, axes).
    """

    comm: MPI.Comm
    cells: np.ndarray
    corners: np.ndarray

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Turn a row for each owned coarse cell into one for each owned fine cell. Collective."""
        return parallel.fetch(self.comm, rows, self.cells)

    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the different `corners`, and which of them each cell has."""
        size = self.corners.shape[1]
        rows = np.ascontiguousarray(self.corners).reshape(-1, size**2)
        # Sorting whole rows as bytes is several times faster than comparing their entries.
        keys = rows.view(f"V{rows.itemsize * size**2}").ravel()
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        return self.corners[first], kinds


class _Descent(NamedTuple):
    """One refinement. It keeps no mesh alive, so that those between two others may be dropped."""

    parent: weakref.ref[Mesh]
    cells: np.ndarray
    doubled_corners: np.ndarray
    earlier: "_Descent | None"


_DESCENTS: weakref.WeakKeyDictionary[Mesh, _Descent] = weakref.WeakKeyDictionary()


def record(mesh: Mesh, parent: Mesh, step: Ancestry) -> None:
    """Note that a mesh comes from another, in which some edges have been halved."""
    doubled = (2 * step.corners).astype(np.int8)
    _DESCENTS[mesh] = _Descent(weakref.ref(parent), step.cells, doubled, _DESCENTS.get(parent))


def _steps(mesh: Mesh, ancestor: Mesh) -> list[_Descent]:
    steps, step = [], _DESCENTS.get(mesh)
    while step is not None:
        steps.append(step)
        if step.parent() is ancestor:
            return steps
        step = step.earlier
    return []


def descends_from(mesh: Mesh, ancestor: Mesh) -> bool:
    """Return whether one or more of our refinements have made a mesh from another."""
    return bool(_steps(mesh, ancestor))


def ancestry(mesh: Mesh, ancestor: Mesh) -> Ancestry:
    """Return the places of the cells in the mesh itself, or in one that it descends from."""
    assert mesh is ancestor or descends_from(mesh, ancestor)
    facets = facets_of(mesh)
    corners = np.tile(np.eye(facets.per_cell), (facets.owned_cells, 1, 1))
    found = Ancestry(mesh.comm, np.arange(*facets.cell_map.local_range), corners)
    for step in _steps(mesh, ancestor):
        corners = found.corners @ found.take(step.doubled_corners) / 2
        found = Ancestry(mesh.comm, found.take(step.cells), corners)
    return found
