"""The coordinate systems and the instances that move the nodes of an Abaqus file."""

from collections.abc import Callable

import numpy as np

from dolfinx_cr.io.readers import abaqus_cards

#: Maps points, (points, 3), to their global coordinates.
Placement = Callable[[np.ndarray], np.ndarray]


def _unit(vector: np.ndarray, keyword: str) -> np.ndarray:
    if not (length := np.linalg.norm(vector)) > 0:
        raise ValueError(f"its *{keyword} has an axis of no length. Export the mesh again")
    return vector / length


def of_system(body: str) -> Placement:
    """Read an origin, perhaps a point on the x axis, and perhaps one in the plane of x and y."""
    first, in_plane = abaqus_cards.padded(body, "SYSTEM", 6, 3)
    lines = [line for line in body.splitlines() if line.strip()]
    origin, axes = first[:3], np.eye(3)
    if len(lines) > 1:
        x = _unit(first[3:] - origin, "SYSTEM")
        z = _unit(np.cross(x, in_plane - origin), "SYSTEM")
        axes = np.array([x, np.cross(z, x), z])
    elif lines and "".join(lines[0].split(",")[3:]).strip():
        x = _unit((first[3:] - origin) * [1, 1, 0], "SYSTEM")
        axes = np.array([x, np.cross(axes[2], x), axes[2]])
    return lambda points: origin + points @ axes


def of_instance(body: str) -> Placement:
    """Read a translation, and then a rotation by some degrees about the axis through two points."""
    shift, turn = abaqus_cards.padded(body, "INSTANCE", 3, 7)
    if not turn[6]:
        return lambda points: points + shift
    from scipy.spatial.transform import Rotation  # Slow to import.

    rotation = Rotation.from_rotvec(turn[6] * _unit(turn[3:6] - turn[:3], "INSTANCE"), degrees=True)
    return lambda points: turn[:3] + rotation.apply(points + shift - turn[:3])
