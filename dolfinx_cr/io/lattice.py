"""The nodes of a cell of any order: their numbering in files, and their placement."""

import itertools

import basix
import basix.ufl
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from dolfinx_cr.elements import simplices

#: What messages call the cells of each dimension.
CELL_NAMES = {2: "triangles", 3: "tetrahedra"}


def _basix_lattice(order: int, dimension: int) -> np.ndarray:
    cell, variant = simplices.CELLS[dimension], basix.LagrangeVariant.equispaced
    points = basix.ufl.element("P", cell, order, variant).basix_element.points
    return np.rint(order * points).astype(int)


def lattice(divisions: int, dimension: int) -> np.ndarray:
    """Return the integer coordinates of a cell's lattice, in the order of VTK's nodes."""
    if dimension == 3:
        points = _basix_lattice(divisions, 3)
        return points[np.argsort(cell_perm_vtk(CellType.tetrahedron, len(points)))]
    if divisions <= 0:
        return np.zeros((int(divisions == 0), 2), dtype=int)
    n, steps = divisions, np.arange(1, divisions)
    outer = [[[0, 0], [n, 0], [0, n]], np.c_[steps, 0 * steps], np.c_[n - steps, steps]]
    return np.concatenate([*outer, np.c_[0 * steps, n - steps], lattice(n - 3, 2) + 1])


def subcells(divisions: int, dimension: int) -> np.ndarray:
    """Return the lattice numbers of the vertices of the small cells in one cell.

    In the running sums of the coordinates, each is a path of one step along every axis.
    """
    points = lattice(divisions, dimension)
    sums = np.cumsum(points, axis=1)
    number = np.full([divisions + 2] * dimension, -1)
    number[*sums.T] = np.arange(len(sums))
    steps = np.array(list(itertools.permutations(np.eye(dimension, dtype=int))))
    paths = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0)))
    cells = number[*np.moveaxis(sums[:, None, None] + paths, -1, 0)].reshape(-1, dimension + 1)
    cells = cells[(cells >= 0).all(axis=1)]
    is_inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[is_inverted, :2] = cells[is_inverted, 1::-1]
    return cells


def order_of(nodes: int, dimension: int) -> int:
    """Return the order of a cell with this many nodes."""
    counts = simplices.num_polynomials(np.arange(1, 100), dimension).tolist()
    if nodes not in counts:
        raise ValueError(
            f"it has {CELL_NAMES[dimension]} of {nodes} nodes. Use complete ones, with "
            f"{counts[0]}, {counts[1]} or {counts[2]} nodes, say"
        )
    return counts.index(nodes) + 1


def in_basix_order(cells: np.ndarray, dimension: int) -> np.ndarray:
    """Renumber the nodes of each cell from the order of VTK."""
    order = order_of(cells.shape[1], dimension)
    distances = np.abs(_basix_lattice(order, dimension)[:, None] - lattice(order, dimension))
    return cells[:, distances.sum(axis=2).argmin(axis=1)]


def likely_placement(points: np.ndarray, cells: np.ndarray, dimension: int) -> str:
    """Return Basix's variant for cells in its order, from a file that does not name one.

    From order 3, DOLFINx's own meshes have their edge nodes at the Gauss-Lobatto points, and those
    of mesh generators at equal steps. The nodes' positions along the chords tell which.
    """
    order = order_of(cells.shape[1], dimension)
    if order < 3:
        return "equispaced"
    edges = np.array(basix.topology(simplices.CELLS[dimension])[1])
    start, end = np.moveaxis(points[cells[:, edges]], 2, 0)
    on_edges = cells[:, dimension + 1 :][:, : len(edges) * (order - 1)]
    nodes = points[on_edges].reshape(len(cells), len(edges), order - 1, -1)
    along = np.einsum("ceni,cei->cen", nodes - start[:, :, None], end - start)
    along /= ((end - start) ** 2).sum(axis=2, keepdims=True)

    def misfit(kind: basix.LatticeType) -> float:
        expected = np.ravel(basix.create_lattice(basix.CellType.interval, order, kind, False))
        errors = along - expected
        # A shift of all nodes one way speaks for neither.
        return float(np.median(np.abs(errors - errors[:, :, ::-1]).max(axis=2)))

    is_lobatto = 4 * misfit(basix.LatticeType.gll) < misfit(basix.LatticeType.equispaced)
    return "gll_warped" if is_lobatto else "equispaced"
