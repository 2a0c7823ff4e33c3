"""Unstructured meshes of the unit square, as arrays that every library can take."""

from pathlib import Path

import numpy as np

CACHE = Path(__file__).parents[1] / "build" / "meshes"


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
