"""Find the cells that hold some points, and the reference coordinates there."""

import dolfinx.geometry
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.topology import facets_of

#: A point belongs to a cell if it lies within this fraction of the cell's height from it.
_MARGIN = 1e-10
_NEWTON_STEPS = 20
#: A point counts as one of a surface up to this fraction of a cell's size from it. The mesh of a
#: curved surface passes beside the points of the true one.
_SURFACE_MARGIN = 0.1


def locate(
    mesh: Mesh, points: np.ndarray, miss: float = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair of a point and an owned cell that holds it, up to the share `miss` of it.

    DOLFINx's own test takes a curved cell for its convex hull, and has an absolute tolerance.

    Returns:
        The rows of the points, the cells, and the reference coordinates (pairs, dimension).
    """
    element, x = geometry.coordinate_element(mesh), mesh.geometry.x
    dimension, coordinates = mesh.topology.dim, points.shape[1]
    owned = np.arange(facets_of(mesh).owned_cells, dtype=np.int32)
    if len(owned) == 0 or len(points) == 0:
        return owned[:0], owned[:0], np.zeros((0, dimension))
    nodes = x[mesh.geometry.dofmaps[0][owned], :coordinates].astype(np.float64)
    local = nodes - nodes[:, :1]
    sizes = np.abs(local).max(axis=(1, 2))
    rounding = 8 * np.finfo(x.dtype).eps * np.abs(nodes).max(axis=(1, 2))
    reach = sizes * (_SURFACE_MARGIN if coordinates > dimension else _MARGIN + miss) + rounding
    # A curved facet may bulge past its nodes.
    straight = simplices.barycentric(element.points).T @ local[:, : dimension + 1]
    padding = 2 * np.abs(local - straight).max() + reach.max()
    tree = dolfinx.geometry.bb_tree(mesh, dimension, entities=owned, padding=float(padding))
    padded = np.pad(points, ((0, 0), (0, 3 - coordinates))).astype(x.dtype)
    candidates = dolfinx.geometry.compute_collisions_points(tree, padded)
    rows, cells = np.arange(len(points)).repeat(np.diff(candidates.offsets)), candidates.array

    local, targets = local[cells], points[rows] - nodes[cells, 0]
    reference = np.full((len(cells), dimension), 1 / (dimension + 1))
    for _ in range(1 if geometry.is_affine(mesh) else _NEWTON_STEPS):
        table = element.tabulate(1, reference.astype(x.dtype))[..., 0]
        image, *tangents = np.einsum("dcn,cni->dci", table, local)
        with np.errstate(all="ignore"):
            inverse = _dual_vectors(tangents)
            step = np.nan_to_num(np.einsum("aci,ci->ca", inverse, targets - image), nan=1)
        # Far outside a curved cell its map may fold.
        reference = np.clip(reference + step, -0.25, 1.25)
    slack, is_near = rounding[cells], True
    if coordinates > dimension:
        # Above a crease, a point lies beside both cells by a part of its distance from them.
        distances = np.linalg.norm(
            targets - image - np.einsum("aci,ca->ci", tangents, step), axis=1
        )
        slack, is_near = slack + 0.1 * distances, distances <= reach[cells]
    margin = _MARGIN + miss + slack * np.abs(inverse).sum(axis=(0, 2))
    inside = is_near & (simplices.barycentric(reference).min(axis=0) >= -margin)
    if not geometry.is_affine(mesh):
        inside &= np.abs(step).max(axis=1) <= np.minimum(margin, 1e-2)
    return rows[inside], cells[inside], reference[inside]


def _dual_vectors(tangents: list[np.ndarray]) -> np.ndarray:
    """Return the rows of J⁻¹ from the columns of J, each (cells, coordinates)."""
    coordinates = tangents[0].shape[1]
    first, second, *rest = (np.pad(t, ((0, 0), (0, 3 - coordinates))) for t in tangents)
    third = rest[0] if rest else np.cross(first, second)
    duals = np.array([np.cross(second, third), np.cross(third, first), np.cross(first, second)])
    return (duals / (duals[0] * first).sum(axis=1, keepdims=True))[: len(tangents), :, :coordinates]
