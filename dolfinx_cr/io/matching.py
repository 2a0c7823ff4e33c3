"""Find the cells of a mesh among saved ones, which may be in another order and orientation.

A refined mesh or a submesh numbers its cells, and the vertices of each cell, in a way that depends
on the number of ranks. The coordinates do not.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import creation_order
from dolfinx_cr.spaces.layout import tabulate

#: Ranks share space in slices across this direction. It is skew, so that the centres of a regular
#: mesh do not lie between two slices.
_ACROSS = np.array([1, np.pi / 7, np.e / 11])


def _nearest_rows(comm: MPI.Comm, centres: np.ndarray, saved: np.ndarray) -> np.ndarray:
    """Return for each centre the global row of the nearest saved one, which any rank may hold."""
    from scipy.spatial import KDTree  # Slow to import.

    direction = _ACROSS[: saved.shape[1]]
    heights = np.sort(saved @ direction)
    samples = np.sort(np.concatenate(comm.allgather(heights[:: len(heights) // 100 + 1])))
    # A cut between two slices lies between two samples, so that rounding moves no sample across.
    after = np.arange(1, comm.size) * len(samples) // comm.size
    cuts = samples[after] - (samples[after] - samples[np.maximum(after - 1, 0)]) / np.pi

    rows = np.arange(len(saved)) + (comm.exscan(len(saved)) or 0)
    saved, rows = parallel.exchange(comm, np.searchsorted(cuts, saved @ direction), [saved, rows])

    def nearest(asked: np.ndarray) -> np.ndarray:
        return rows[KDTree(saved).query(asked)[1]] if len(saved) else np.zeros(len(asked), int)

    return parallel.ask(comm, np.searchsorted(cuts, centres @ direction), centres, nearest)


def _in_saved_cell(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return where reference points lie in a saved cell whose vertex `corners[i]` is vertex i."""
    return simplices.barycentric(points).T @ simplices.vertices(points.shape[1])[corners]


def _orientations(corners: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each order of the vertices other than the plain one, with the cells that have it."""
    turned = corners[(corners != np.arange(corners.shape[1])).any(axis=1)]
    return [(order, (corners == order).all(axis=1)) for order in np.unique(turned, axis=0)]


def matched_cells(
    mesh: Mesh, present: np.ndarray, saved: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the saved row of each owned cell, and which of that row's vertices each of its own is.

    Args:
        mesh: The mesh.
        present: The coordinates of the nodes of its owned cells, (cells, nodes, axes).
        saved: The coordinates in this rank's slab of the saved cells.

    Returns:
        None on all ranks if the meshes differ by more than round-off.
    """
    comm, count = mesh.comm, mesh.topology.dim + 1
    rounding = 1e-12 * parallel.largest(comm, saved)
    if not np.isfinite(rounding + parallel.largest(comm, present)):
        return None
    rows, corners = creation_order(mesh), np.tile(np.arange(count), (len(present), 1))
    found = parallel.fetch(comm, saved, rows)
    if not parallel.anywhere(comm, not np.allclose(found, present, 0, rounding)):
        return rows, corners
    # Sorted, the same corners give the same centre to the last bit.
    centres = (np.sort(cells[:, :count], axis=1).mean(axis=1) for cells in (present, saved))
    rows = _nearest_rows(comm, *centres)
    found = parallel.fetch(comm, saved, rows)
    for vertex in range(count):
        corners[:, vertex] = abs(found[:, :count] - present[:, [vertex]]).sum(axis=2).argmin(axis=1)
    nodes = geometry.coordinate_element(mesh).points
    for order, cells in _orientations(corners):
        distances = abs(_in_saved_cell(nodes, order)[:, None] - nodes).sum(axis=2)
        found[cells] = found[cells][:, distances.argmin(axis=1)]
    is_same = np.allclose(found, present, 0, rounding)
    is_permutation = (np.sort(corners) == np.arange(count)).all()
    return None if parallel.anywhere(comm, not (is_same and is_permutation)) else (rows, corners)


def reoriented(V: fem.FunctionSpace, coefficients: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the local coefficients of saved cells in the bases of the cells of V that match them.

    Each cell's space is the same for every order of its vertices, so this is a change of basis.
    """
    whole = V.ufl_element()
    # The last function of a standard space is a symmetric bubble, which depends on the others.
    kept = slice(coefficients.shape[1] - is_standard(whole))
    for order, cells in _orientations(corners):
        points, _ = simplices.cell_rule(2 * whole.embedded_superdegree, V.mesh.topology.dim)
        own, saved = (tabulate(V, x)[:, kept] for x in (points, _in_saved_cell(points, order)))
        change = np.linalg.lstsq(own, saved)[0]
        # Exact zeros keep the inactive unknowns of a variable degree at zero.
        change[abs(change) < 1e-12] = 0
        coefficients[cells, kept] = change @ coefficients[cells, kept]
    return coefficients
