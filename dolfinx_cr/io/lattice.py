"""The nodes of a triangle of any order: their numbering in files, and their placement."""

import math

import basix
import basix.ufl
import numpy as np

from dolfinx_cr.elements import shapes


def lattice(divisions: int) -> np.ndarray:
    """Return the integer coordinates of a triangle's lattice, in the order of VTK's nodes."""
    if divisions <= 0:
        return np.zeros((int(divisions == 0), 2), dtype=int)
    n, steps = divisions, np.arange(1, divisions)
    rim = [[[0, 0], [n, 0], [0, n]], np.c_[steps, 0 * steps], np.c_[n - steps, steps]]
    return np.concatenate([*rim, np.c_[0 * steps, n - steps], lattice(n - 3) + 1])


def subtriangles(divisions: int) -> np.ndarray:
    """Return the lattice numbers of the vertices of the small triangles in one cell."""
    i, j = lattice(divisions).T
    number = np.full((divisions + 2, divisions + 2), -1)
    number[i, j] = np.arange(len(i))
    upward = np.c_[number[i, j], number[i + 1, j], number[i, j + 1]]
    downward = np.c_[number[i + 1, j], number[i + 1, j + 1], number[i, j + 1]]
    triangles = np.concatenate([upward, downward])
    return triangles[(triangles >= 0).all(axis=1)]


def order_of(nodes: int) -> int:
    """Return the order of a triangle with this many nodes."""
    order = (math.isqrt(8 * nodes + 1) - 3) // 2
    if order < 1 or (order + 1) * (order + 2) != 2 * nodes:
        raise ValueError(
            f"it has triangles of {nodes} nodes. Use complete ones: 3, 6, 10, 15 or 21"
        )
    return order


def in_basix_order(cells: np.ndarray) -> np.ndarray:
    """Renumber the nodes of each cell from the order of Gmsh and VTK."""
    order, variant = order_of(cells.shape[1]), basix.LagrangeVariant.equispaced
    points = basix.ufl.element("P", "triangle", order, variant).basix_element.points
    distances = np.abs(order * points[:, None] - lattice(order)).sum(axis=2)
    return cells[:, distances.argmin(axis=1)]


def likely_placement(points: np.ndarray, cells: np.ndarray) -> str:
    """Return Basix's variant for cells in its order, from a file that does not name one.

    From order 3, DOLFINx's own meshes have their edge nodes at the Gauss-Lobatto points, and those
    of mesh generators at equal steps. The nodes' positions along the chords tell which.
    """
    order = order_of(cells.shape[1])
    if order < 3:
        return "equispaced"
    start, end = np.moveaxis(points[cells[:, shapes.EDGE_VERTICES]], 2, 0)
    nodes = points[cells[:, 3 : 3 * order]].reshape(len(cells), 3, order - 1, 2)
    along = np.einsum("ceni,cei->cen", nodes - start[:, :, None], end - start)
    along /= ((end - start) ** 2).sum(axis=2, keepdims=True)

    def misfit(kind: basix.LatticeType) -> float:
        expected = np.ravel(basix.create_lattice(basix.CellType.interval, order, kind, False))
        errors = along - expected
        # A shift of all nodes one way speaks for neither.
        return float(np.median(np.abs(errors - errors[:, :, ::-1]).max(axis=2)))

    is_lobatto = 4 * misfit(basix.LatticeType.gll) < misfit(basix.LatticeType.equispaced)
    return "gll_warped" if is_lobatto else "equispaced"
