"""The layers of a picture, drawn with Matplotlib on rank 0."""

import dataclasses
from typing import Any

import numpy as np

from dolfinx_cr.io.sampling import Samples

Limits = tuple[float | None, float | None]


def magnitudes(samples: Samples) -> np.ndarray:
    """Return the real part of a scalar at all points, or the magnitude of that of a tensor."""
    values = samples.values[0].real.reshape(samples.points[..., 0].size, -1)
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


def automatic_limits(samples: Samples, colours: np.ndarray) -> tuple[float, float, bool]:
    """Return the ends of the colour scale, and whether it centres on zero.

    Values that cover little area and would flatten the rest are cut off.
    """
    corners = samples.points.reshape(-1, 2)[triangles := samples.subcells]
    areas, means = (
        np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])),
        colours[triangles].mean(1),
    )
    if not (finite := np.isfinite(means)).any():
        return 0.0, 1.0, False
    low, high = colours[np.isfinite(colours)].min(), colours[np.isfinite(colours)].max()
    shares = 0.02, 0.1, 0.9, 0.98
    ends = np.quantile(means[finite], shares, weights=areas[finite], method="inverted_cdf")
    # A lone peak on a flat ground is the picture itself, and stays whole.
    if 50 * (ends[2] - ends[1]) > (bulk := ends[3] - ends[0]) > 1e-9 * (high - low):
        low, high = (
            (ends[0] if ends[0] - low > 2 * bulk else low),
            (ends[3] if high - ends[3] > 2 * bulk else high),
        )
    size = max(-low, high)
    # An overshoot in a few cells makes no signed field.
    if min(-low, high) > 0.05 * size and ends[0] < 0 < ends[3]:
        return -size, size, True
    if high - low <= 1e-10 * size:  # Round-off in a constant is no pattern.
        return low - (0.1 * size or 1), high + (0.1 * size or 1), False
    return low, high, False


def _colorbar(ax: Any, artist: Any, **options: Any) -> None:
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)), **options)


def _scale(samples: Samples, cmap: str | None, clim: Limits | None) -> tuple[dict[str, Any], str]:
    """Return the colour map and its limits, and which ends of the scale the values pass."""
    colours = magnitudes(samples)
    low, high, is_signed = automatic_limits(samples, colours)
    if clim is not None:
        low, high = (
            own if end is None else end for end, own in zip(clim, (low, high), strict=True)
        )
        is_signed = low < 0 and low == -high
    options = {"cmap": cmap or ("RdBu_r" if is_signed else "viridis"), "vmin": low, "vmax": high}
    slack = 1e-9 * (high - low)
    below, above = (colours < low - slack).any(), (colours > high + slack).any()
    return options, ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def field(ax: Any, samples: Samples, cmap: str | None, clim: Limits | None) -> Any:
    """Fill the cells with colour, and return the artist."""
    options, ends = _scale(samples, cmap, clim)
    mesh = *samples.points.reshape(-1, 2).T, samples.subcells
    artist = ax.tripcolor(*mesh, magnitudes(samples), shading="gouraud", rasterized=True, **options)
    _colorbar(ax, artist, extend=ends)
    return artist


def _outlines(samples: Samples) -> np.ndarray:
    """Return the lattice points along the boundary of each triangle."""
    n = samples.divisions
    order = np.column_stack([np.arange(3), 3 + np.arange(3 * n - 3).reshape(3, n - 1)]).ravel()
    return samples.points[:, order]


def lit_surface(
    ax: Any, samples: Samples, cmap: str | None, clim: Limits | None, show_mesh: bool
) -> None:
    """Draw triangles in space whose third coordinate points to the eye, the furthest first."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize

    corners = samples.points.reshape(-1, 3)[samples.subcells]
    colours = np.tile([0.8, 0.85, 0.9, 1], (len(corners), 1))
    if samples.values:
        flat = dataclasses.replace(samples, points=samples.points[:, :, :2])
        options, ends = _scale(flat, cmap, clim)
        scale = ScalarMappable(Normalize(options["vmin"], options["vmax"]), options["cmap"])
        colours = scale.to_rgba(magnitudes(samples)[samples.subcells].mean(axis=1))
        _colorbar(ax, scale, extend=ends)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    colours[:, :3] *= 0.65 + 0.35 * np.abs(normals @ [-0.36, 0.48, 0.8])[:, None]
    polygons, edges = list(corners[:, :, :2]), np.zeros_like(colours)
    # The pieces of a triangle share its depth, so that its outline comes after them all.
    depths = samples.points[:, :, 2].mean(axis=1)
    ranks = depths.repeat(samples.divisions**2)
    if show_mesh:
        polygons += list(_outlines(samples)[:, :, :2])
        edges = np.r_[edges, _contrasting(colours[:: samples.divisions**2])]
        colours, ranks = np.r_[colours, np.zeros((len(depths), 4))], np.r_[ranks, depths]
    order = np.argsort(ranks, kind="stable")
    style = {"facecolors": colours[order], "edgecolors": edges[order], "linewidths": 0.4}
    style |= {"antialiaseds": edges[order, 3] > 0, "rasterized": True}
    ax.add_collection(PolyCollection([polygons[k] for k in order], **style))
    ax.set_axis_off()


def _outlined(width: float) -> dict[str, Any]:
    """Return the style of a white line that shows on light colours too."""
    from matplotlib.patheffects import withStroke

    return {"path_effects": [withStroke(linewidth=width + 0.9, foreground=(0, 0, 0, 0.55))]}


def contours(ax: Any, samples: Samples, levels: Any, artist: Any) -> None:
    """Draw level lines: a number of them within the colour scale, or those of a list."""
    if np.ndim(levels) == 0:
        levels = np.linspace(artist.norm.vmin, artist.norm.vmax, levels + 2)[1:-1]
    points, colours = samples.points.reshape(-1, 2).T, magnitudes(samples)
    triangles = samples.subcells[np.isfinite(colours[samples.subcells]).all(axis=1)]
    levels = np.unique(levels)
    # Each cell has its own pieces, so outlines would break up the lines. Their colours adapt.
    style = {"colors": _contrasting(artist.to_rgba(levels)), "linewidths": 0.7}
    ax.tricontour(*points, triangles, colours, levels, linestyles="solid", **style)


def arrows(ax: Any, samples: Samples, top: float) -> None:
    """Draw a vector field on a grid. Arrows shrink slowly with speed, so slow flow shows too."""
    points, values = samples.points.reshape(-1, 2), samples.values[0].real.reshape(-1, 2)
    extent = np.ptp(points, axis=0)
    spacing = max(min(extent.max() / 22, extent.min() / 8), extent.max() / 60)
    squares, offsets = np.divmod((points - points.min(axis=0)) / spacing, 1)
    distances = np.hypot(*(offsets - 0.5).T)
    order = np.argsort(distances)
    chosen = order[np.unique(squares[order] @ [64, 1], return_index=True)[1]]
    speeds = np.hypot(*values[chosen].T)
    kept = (speeds > 1e-9 * top) & (distances[chosen] < 0.45)
    chosen, speeds = chosen[kept], speeds[kept]
    lengths = spacing * (0.4 + 0.5 * np.sqrt(np.minimum(speeds / top, 1)))
    sizes = {
        "scale": 1,
        "scale_units": "xy",
        "angles": "xy",
        "units": "xy",
        "width": 0.09 * spacing,
    }
    style = {"color": "white", "edgecolor": "black", "linewidth": 0.25, "pivot": "middle"}
    if len(chosen):
        ax.quiver(*points[chosen].T, *(values[chosen].T * lengths / speeds), **sizes, **style)


def streamlines(
    ax: Any, x: np.ndarray, y: np.ndarray, velocity: np.ndarray, density: float
) -> None:
    """Draw the streamlines of a velocity on a grid, (y, x, 2), which is NaN outside the mesh."""
    extent = np.array([np.ptp(x), np.ptp(y)])
    densities = density * np.maximum(extent / extent.max(), 0.6)
    style = {"color": "white", "linewidth": 0.6, "arrowsize": 0.7, "density": densities}
    lines = ax.streamplot(x, y, *np.moveaxis(np.ma.masked_invalid(velocity.real), 2, 0), **style)
    lines.lines.set(**_outlined(0.3))


def _contrasting(colours: np.ndarray) -> np.ndarray:
    """Return white for dark colours and black for light ones."""
    is_dark = colours[:, :3] @ [0.3, 0.59, 0.11] < 0.45
    return np.where(is_dark[:, None], [1, 1, 1, 0.8], [0, 0, 0, 0.8])


def cells(
    ax: Any, samples: Samples, degrees: np.ndarray | None, cmap: str | None, under: Any
) -> None:
    """Draw the edges, over the artist of a field or over the colours of the degrees."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    polygons = PolyCollection(_outlines(samples), edgecolors="black", linewidths=0.3)
    ax.add_collection(polygons)
    if degrees is None:
        polygons.set_facecolor("none")
        if under is not None:
            means = magnitudes(samples).reshape(len(samples.points), -1).mean(axis=1)
            polygons.set_edgecolor(_contrasting(under.to_rgba(means)))
        return
    levels = np.arange(degrees.min(), degrees.max() + 1)
    polygons.set(array=degrees, cmap=colormaps[cmap or "viridis"].resampled(len(levels)))
    polygons.set_clim(levels[0] - 0.5, levels[-1] + 0.5)
    polygons.set_edgecolor(_contrasting(polygons.to_rgba(degrees)))
    _colorbar(ax, polygons, ticks=levels, label="degree")
