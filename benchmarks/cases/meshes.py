"""Unstructured meshes of the unit square and cube, as arrays that every library can take."""

from pathlib import Path

import numpy as np

CACHE = Path(__file__).parents[2] / "build" / "meshes"


def jittered_square(divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the 2 n² cells of the Delaunay mesh of a perturbed grid."""
    path = CACHE / f"square_{divisions}.npz"
    if not path.exists():
        from scipy.spatial import Delaunay  # The peers' environment only reads the cache.

        ticks = np.linspace(0, 1, divisions + 1)
        points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
        shift = np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) / divisions
        points += shift * ((points > 0) & (points < 1))
        cells = Delaunay(points).simplices.astype(np.int64)
        CACHE.mkdir(parents=True, exist_ok=True)
        # Cells follow the points row by row, since not every library reorders them for locality.
        np.savez(path, points=points, cells=cells[np.argsort(cells.min(axis=1), kind="stable")])
    with np.load(path) as arrays:
        return arrays["points"], arrays["cells"]


def warped_square(divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return that mesh with six-node cells, smoothly bent."""
    points, cells = jittered_square(divisions)
    sides = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2), axis=1)
    edges, index = np.unique(sides, axis=0, return_inverse=True)
    cells = np.c_[cells, len(points) + index.reshape(-1, 3)]
    points = np.r_[points, points[edges].mean(axis=1)]
    return points + 0.08 * np.sin(3 * points[:, ::-1] + 1), cells


def jittered_cube(divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Delaunay mesh of a perturbed grid and its cube centres, about 12 cells a cube.

    The divisions are dealt out among the three axes, so that sizes come in small steps.
    """
    path = CACHE / f"cube_{divisions}.npz"
    if not path.exists():
        from scipy.spatial import Delaunay

        counts = (divisions + np.arange(3)) // 3
        grids = np.indices(counts + 1), np.indices(counts) + 0.5
        points = np.vstack([grid.reshape(3, -1).T for grid in grids])
        points = points[np.lexsort(points.T)] / counts
        shift = np.random.default_rng(0).uniform(-0.1, 0.1, points.shape) / counts
        points += shift * ((points > 0) & (points < 1))
        cells = Delaunay(points * counts).simplices.astype(np.int64)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, points=points, cells=cells[np.argsort(cells.min(axis=1), kind="stable")])
    with np.load(path) as arrays:
        return arrays["points"], arrays["cells"]
