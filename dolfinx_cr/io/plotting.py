"""Pictures of fields, meshes and degrees."""

import os
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.io.sampling import Samples, full_degree, gathered, sample
from dolfinx_cr.io.staging import staged
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import edges_of
from dolfinx_cr.spaces.layout import Layout

#: About how many small triangles a picture of a field has.
_RESOLUTION = 60_000


def plot(
    item: fem.Function | fem.FunctionSpace | Mesh | MeshData,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: Any = None,
    title: str | None = None,
    show_mesh: bool = False,
    cmap: str = "viridis",
) -> Any:
    """Draw a function with its jumps, the degrees of a CR space, or a mesh. All ranks call it.

    A vector field is drawn as its magnitude with arrows, and a complex field as its real part.
    No display is needed.

    Args:
        item: What to draw.
        path: A file to save the figure to, in any format of Matplotlib.
        ax: Matplotlib axes to draw in, on rank 0. By default those of a new figure.
        title: The title.
        show_mesh: Whether to draw the edges over a function.
        cmap: The name of the colour map.

    Returns:
        The Matplotlib figure on rank 0, and None on the others.
    """
    item = item.mesh if isinstance(item, MeshData) else item
    values = None
    if isinstance(item, fem.Function):
        mesh, functions = item.function_space.mesh, [item]
        fine = int(np.sqrt(_RESOLUTION / edges_of(mesh).cell_map.size_global))
        divisions = int(np.clip(fine, 1, 3 * full_degree(mesh, functions)))
    elif isinstance(item, fem.FunctionSpace | Mesh):
        mesh, functions = (item if isinstance(item, Mesh) else item.mesh), []
        divisions = 1 if geometry.is_affine(mesh) else 8
        if isinstance(item, fem.FunctionSpace):
            values = gathered(mesh, Layout(item).degrees.cells[: edges_of(mesh).owned_cells])
    else:
        raise TypeError(f"plot takes a Function, a CR space or a mesh, got {type(item).__name__}.")
    samples = sample(mesh, functions, divisions)

    figure = None
    with parallel.collective_errors(mesh.comm):
        if mesh.comm.rank == 0:
            from matplotlib.figure import Figure  # Slow to import, and most runs never draw.

            ax = Figure(layout="constrained").add_subplot() if ax is None else ax
            if functions:
                _draw_field(ax, samples, cmap)
            if show_mesh or not functions:
                _draw_cells(ax, samples, values, cmap)
            ax.set_aspect("equal")
            ax.margins(0)
            ax.autoscale_view()
            ax.set_title(title or "")
            figure = ax.figure
    if path is not None:
        with staged(path, mesh.comm) as scratch, parallel.collective_errors(mesh.comm):
            if figure is not None:
                figure.savefig(scratch, dpi=150, bbox_inches="tight")
    return figure


def _add_colorbar(ax: Any, artist: Any, **options: Any) -> None:
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)), **options)


def _draw_field(ax: Any, samples: Samples, cmap: str) -> None:
    points = samples.points.reshape(-1, 2)
    values = samples.values[0].real.reshape(len(points), -1)
    colours = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    options = {"shading": "gouraud", "cmap": cmap, "rasterized": True}
    _add_colorbar(ax, ax.tripcolor(*points.T, samples.triangles, colours, **options))
    if values.shape[1] == 2 and colours.max() > 0:
        # One arrow per square of a grid, at the sample nearest to its centre.
        spacing = np.ptp(points, axis=0).max() / 24
        squares, offsets = np.divmod((points - points.min(axis=0)) / spacing, 1)
        order = np.argsort(np.hypot(*(offsets - 0.5).T))
        chosen = order[np.unique(squares[order] @ [64, 1], return_index=True)[1]]
        scale = {"scale": colours.max() / spacing, "scale_units": "xy", "angles": "xy"}
        ax.quiver(*points[chosen].T, *values[chosen].T, color="white", pivot="middle", **scale)


def _draw_cells(ax: Any, samples: Samples, degrees: np.ndarray | None, cmap: str) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    n = samples.divisions
    rim = np.column_stack([np.arange(3), 3 + np.arange(3 * n - 3).reshape(3, n - 1)]).ravel()
    cells = PolyCollection(samples.points[:, rim], edgecolors="black", linewidths=0.3)
    ax.add_collection(cells)
    if degrees is None:
        cells.set_facecolor("none")
        return
    levels = np.arange(degrees.min(), degrees.max() + 1)
    cells.set(array=degrees, cmap=colormaps[cmap].resampled(len(levels)))
    cells.set_clim(levels[0] - 0.5, levels[-1] + 0.5)
    _add_colorbar(ax, cells, ticks=levels, label="degree")
