"""Find the cells that hold some points, and the reference coordinates there."""

import dolfinx.geometry
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import shapes
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.topology import facets_of

#: A point belongs to a cell if it lies within this fraction of the cell's height from it.
_MARGIN = 1e-10
_NEWTON_STEPS = 20


def locate(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair of a point (n, 2) and an owned cell that holds it.

    DOLFINx's own test takes a curved cell for its convex hull, and has an absolute tolerance.

    Returns:
        The rows of the points, the cells, and the reference coordinates (pairs, 2).
    """
    element, x = geometry.coordinate_element(mesh), mesh.geometry.x
    owned = np.arange(facets_of(mesh).owned_cells, dtype=np.int32)
    if len(owned) == 0 or len(points) == 0:
        return owned[:0], owned[:0], np.zeros((0, 2))
    nodes = x[mesh.geometry.dofmaps[0][owned], :2].astype(np.float64)
    local = nodes - nodes[:, :1]
    rounding = 8 * np.finfo(x.dtype).eps * np.abs(nodes).max(axis=(1, 2))
    # A curved edge may bulge past its nodes.
    bulge = np.abs(local - shapes.barycentric(element.points).T @ local[:, :3]).max()
    padding = 2 * bulge + rounding.max() + _MARGIN * np.abs(local).max()
    tree = dolfinx.geometry.bb_tree(mesh, 2, entities=owned, padding=float(padding))
    padded = np.pad(points, ((0, 0), (0, 1))).astype(x.dtype)
    candidates = dolfinx.geometry.compute_collisions_points(tree, padded)
    rows, cells = np.arange(len(points)).repeat(np.diff(candidates.offsets)), candidates.array

    local, targets = local[cells], points[rows] - nodes[cells, 0]
    reference = np.full((len(cells), 2), 1 / 3)
    for _ in range(1 if geometry.is_affine(mesh) else _NEWTON_STEPS):
        table = element.tabulate(1, reference.astype(x.dtype))[..., 0]
        image, first, second = np.einsum("dcn,cni->dic", table, local)
        inverse = np.array([[second[1], -second[0]], [-first[1], first[0]]])
        with np.errstate(all="ignore"):
            inverse /= first[0] * second[1] - first[1] * second[0]
            step = np.nan_to_num(np.einsum("aic,ic->ca", inverse, targets.T - image), nan=1)
        # Far outside a curved cell its map may fold.
        reference = np.clip(reference + step, -0.25, 1.25)
    margin = _MARGIN + rounding[cells] * np.abs(inverse).sum(axis=(0, 1))
    inside = shapes.barycentric(reference).min(axis=0) >= -margin
    if not geometry.is_affine(mesh):
        inside &= np.abs(step).max(axis=1) <= np.minimum(margin, 1e-2)
    return rows[inside], cells[inside], reference[inside]
