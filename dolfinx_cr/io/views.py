"""The triangles that a picture of a 3D mesh shows: its surface, or a slice through its cells."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.io.lattice import lattice, subcells
from dolfinx_cr.io.sampling import Samples, gathered, local_samples
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import facets_of

_SLICES = 'slice must be an axis and a position, as ("z", 0.5), or a point and a normal; got {!r}.'


def surface(mesh: Mesh, functions: Sequence[fem.Function], divisions: int) -> Samples:
    """Return the boundary faces of a mesh of tetrahedra, as cells of their own."""
    cells, local = facets_of(mesh).integration_entities(is_interior=False).T
    reference = simplices.on_facets(lattice(divisions, 2) / divisions)[:, 0]
    parts = [local_samples(mesh, functions, reference[k], cells[local == k]) for k in range(4)]
    points, *values = (gathered(mesh, np.concatenate(own)) for own in zip(*parts, strict=True))
    return Samples(divisions, 2, points, values)


def camera(view: Any) -> np.ndarray:
    """Return the directions to the right, upward and to the eye, for two angles in degrees."""
    if np.shape(view) != (2,) or not np.isfinite(view).all():
        raise ValueError(f"view must be an elevation and an azimuth in degrees, got {view!r}.")
    elevation, azimuth = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.cos(elevation) * np.cross(right, [0, 0, 1]) + [0, 0, np.sin(elevation)]
    return np.array([right, np.cross(eye, right), eye])


def plane(choice: Any) -> tuple[np.ndarray, float]:
    """Return two directions in a user's plane and its normal, and its position along the normal."""
    try:
        first, second = choice
        if isinstance(first, str):
            axes = np.eye(3)[{"x": [1, 2, 0], "y": [0, 2, 1], "z": [0, 1, 2]}[first]]
            position = float(second)
        else:
            normal = np.array(second, dtype=float).reshape(3)
            normal /= np.linalg.norm(normal) or np.nan
            right = np.cross([0, 0, 1] if abs(normal[2]) < 0.9 else [0, 1, 0], normal)
            right /= np.linalg.norm(right)
            axes = np.array([right, np.cross(normal, right), normal])
            position = float(normal @ np.array(first, dtype=float))
    except (KeyError, TypeError, ValueError):
        raise ValueError(_SLICES.format(choice)) from None
    if not np.isfinite(position):
        raise ValueError(_SLICES.format(choice))
    return axes, position


def _cut_edges() -> np.ndarray:
    """Return for each set of vertices above a plane the edges that hold two triangles' corners.

    The shape is (16, 2, 3, 2), with -1 where a triangle is missing.
    """
    table = np.full((16, 2, 3, 2), -1)
    for code in range(1, 15):
        above, below = ([k for k in range(4) if code >> k & 1 == bit] for bit in (1, 0))
        edges = list(itertools.product(above, below))
        table[code, 0] = edges[:3]
        if len(edges) == 4:
            table[code, 1] = edges[1:]
    return table


def section(mesh: Mesh, functions: Sequence[fem.Function], choice: Any, divisions: int) -> Samples:
    """Return the triangles in which a plane cuts the small tetrahedra of the cells."""
    axes, position = plane(choice)
    nodes = mesh.geometry.dofmaps[0][: facets_of(mesh).owned_cells]
    heights = (mesh.geometry.x @ axes[2] - position)[nodes]
    # A plane that holds faces takes the cells on one side, and on the boundary that is the inside.
    slack = 1e-9 * parallel.largest(mesh.comm, heights)
    slack *= 1 if parallel.anywhere(mesh.comm, (heights > slack).any()) else -1
    reach = 0.5 * np.ptp(heights, axis=1) * (nodes.shape[1] > 4)
    is_near = (heights.min(axis=1) - reach <= slack) & (heights.max(axis=1) + reach >= slack)
    reference = lattice(divisions, 3) / divisions
    arrays = local_samples(mesh, functions, reference, np.flatnonzero(is_near))
    levels = (arrays[0] @ axes[2] - position - slack).ravel()
    small = subcells(divisions, 3) + len(reference) * np.arange(is_near.sum())[:, None, None]
    small = small.reshape(-1, 4)
    edges = _cut_edges()[(levels[small] > 0) @ [1, 2, 4, 8]]
    owners, kinds = np.nonzero(edges[:, :, 0, 0] >= 0)
    if not parallel.anywhere(mesh.comm, len(owners)):
        raise ValueError(f"The slice {choice!r} misses the mesh. Move it.")
    upper, lower = np.moveaxis(small[owners[:, None, None], edges[owners, kinds]], 2, 0)
    shares = levels[upper] / (levels[upper] - levels[lower])

    def cut(array: np.ndarray) -> np.ndarray:
        values = array.reshape(len(levels), *array.shape[2:])
        weights = shares.reshape(*shares.shape, *[1] * (values.ndim - 1))
        return gathered(mesh, values[upper] + weights * (values[lower] - values[upper]))

    points, *values = map(cut, arrays)
    return Samples(1, 2, points, values)
