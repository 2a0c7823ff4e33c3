"""Pictures of fields, meshes and degrees."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.elements.family import checked_integer
from dolfinx_cr.io import drawing, notebook, views
from dolfinx_cr.io.sampling import Samples, full_degree, gathered, sample
from dolfinx_cr.io.staging import staged
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of, space_dimension
from dolfinx_cr.spaces.evaluation import evaluate
from dolfinx_cr.spaces.expansions import single_field
from dolfinx_cr.spaces.layout import Layout, field_shape

#: About how many small triangles a picture of a field has.
_RESOLUTION = 60_000


def plot(
    item: fem.Function | fem.FunctionSpace | Mesh | MeshData,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: Any = None,
    title: str | None = None,
    show_mesh: bool = False,
    cmap: str | None = None,
    clim: tuple[float | None, float | None] | None = None,
    contours: int | Sequence[float] | None = None,
    streamlines: bool | float = False,
    displacement: fem.Function | None = None,
    scale: float = 1.0,
    slice: Any = None,
    view: tuple[float, float] = (25, -55),
) -> Any:
    """Draw a function, the degrees of a CR space, or a mesh, with Matplotlib.

    A function is drawn at its full degree and with its jumps. A vector field is drawn as its
    magnitude with arrows, and a complex field as its real part. Of a mesh in 3D you see the
    surface, or a slice. All ranks must call it, and no display is needed.

    Args:
        item: The `Function`, function space or mesh to draw.
        path: A file to save the figure to, in any format of Matplotlib.
        ax: Matplotlib axes to draw in, on rank 0. By default those of a new figure.
        title: The title above the picture.
        show_mesh: Whether to draw the edges over a function.
        cmap: The name of the colour map. By default "RdBu_r" around zero, and else "viridis".
        clim: The ends of the colour scale. By default a field of both signs centres on zero, and a
            singularity is cut off, which a pointed end of the scale shows.
        contours: A number of level lines, or their levels.
        streamlines: Whether a vector field gets streamlines in place of arrows, or their density.
        displacement: A vector field that moves the mesh. There are no arrows then.
        scale: A factor on the displacement.
        slice: A plane that cuts a mesh of tetrahedra, to draw in the place of its surface. It is an
            axis and a position, such as `("z", 0.5)`, or a point and a normal. It does not go with
            `show_mesh`.
        view: The elevation and the azimuth, in degrees, from which a surface in 3D is seen.

    Returns:
        The Matplotlib figure on rank 0, and None on the others.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        uh = cr.interpolate(lambda x: np.sin(6 * x[0]) * x[1], cr.functionspace(square, 4))
        cr.plot(uh, "wave.png", contours=10, show_mesh=True)
    """
    item = item.mesh if isinstance(item, MeshData) else item
    if not isinstance(item, fem.Function | fem.FunctionSpace | Mesh):
        raise TypeError(f"plot takes a Function, a CR space or a mesh, got {type(item).__name__}.")
    functions = [item] if isinstance(item, fem.Function) else []
    space = item.function_space if functions else item
    mesh = space if isinstance(space, Mesh) else space.mesh
    is_vector = bool(functions) and field_shape(space) == (space_dimension(mesh),)
    is_3d = space_dimension(mesh) == 3
    _require_options(bool(functions), clim, contours)
    if streamlines and (not is_vector or is_3d or displacement is not None):
        raise ValueError("streamlines need a vector field in the plane, and no displacement.")
    if slice is not None and (mesh.topology.dim == 2 or not functions):
        raise ValueError("slice needs a Function on tetrahedra. Leave it out to see the surface.")
    if slice is not None and show_mesh:
        raise ValueError("A slice cannot show the mesh. Leave out show_mesh or slice.")
    is_surface = is_3d and slice is None
    if is_surface and contours is not None:
        raise ValueError("In 3D, contours need a slice.")
    axes = views.camera(view) if slice is None else views.plane(slice)[0][:2]
    degrees = None
    if isinstance(item, fem.FunctionSpace):
        degrees = gathered(mesh, Layout(item).degrees.cells[: facets_of(mesh).owned_cells])
    samples = _samples(mesh, functions, displacement, scale, slice)
    if is_3d:
        samples.points = samples.points @ axes.T
    grid = _on_grid(item, samples) if streamlines else None

    figure = None
    with parallel.collective_errors(mesh.comm):
        if mesh.comm.rank == 0:
            ax = notebook.new_figure().add_subplot() if ax is None else ax
            artist = (
                drawing.field(ax, samples, cmap, clim) if functions and not is_surface else None
            )
            if contours is not None:
                drawing.contours(ax, samples, contours, artist)
            if grid is not None:
                drawing.streamlines(ax, *grid, float(streamlines))
            elif artist is not None and is_vector and displacement is None:
                vectors = [samples.values[0] @ axes.T] if is_3d else samples.values
                drawing.arrows(
                    ax, dataclasses.replace(samples, values=vectors), artist.get_clim()[1]
                )
            if is_surface:
                drawing.lit_surface(ax, samples, cmap, clim, show_mesh or not functions)
            elif show_mesh or not functions:
                drawing.cells(ax, samples, degrees, cmap, artist)
            if slice is not None and isinstance(slice[0], str):
                ax.set(**dict(zip(("xlabel", "ylabel"), "xyz".replace(slice[0], ""), strict=True)))
            ax.set_aspect("equal")
            ax.margins(0)
            ax.locator_params(nbins=5)
            ax.autoscale_view()
            ax.set_title(title or "")
            notebook.show_once(figure := ax.figure)
    if path is not None:
        with staged(path, mesh.comm) as scratch, parallel.collective_errors(mesh.comm):
            if figure is not None:
                figure.savefig(scratch, dpi=150, bbox_inches="tight")
    return figure


def _require_options(is_function: bool, clim: Any, contours: Any) -> None:
    if not is_function and (clim is not None or contours is not None):
        raise ValueError("clim and contours need a Function to draw.")
    if clim is not None:
        ends = [end for end in clim if end is not None] if np.shape(clim) == (2,) else [np.nan]
        if not np.isfinite(ends).all() or (np.diff(ends) <= 0).any():
            raise ValueError(f"clim must be (low, high) with low < high or None, got {clim!r}.")
    if np.ndim(contours) == 0 and contours is not None:
        checked_integer(contours, "contours", 1, 1000)
    elif contours is not None and not (len(contours) and np.isfinite(contours).all()):
        raise ValueError("contours must be a number of lines, or a list of finite levels.")


def _samples(
    mesh: Mesh,
    functions: list[fem.Function],
    displacement: fem.Function | None,
    scale: float,
    cut: Any,
) -> Samples:
    if displacement is not None:
        V = single_field(displacement).function_space
        if (
            V.mesh is not mesh
            or field_shape(V) != (space_dimension(mesh),)
            or not np.isfinite(scale)
        ):
            raise ValueError(
                f"displacement must be a vector field on this mesh, with {space_dimension(mesh)} "
                "components, and scale finite."
            )
        functions = [*functions, displacement]
    facets = facets_of(mesh)
    # Of a mesh of tetrahedra, about this many faces or cells are seen.
    seen = 4 * facets.cell_map.size_global ** (2 / 3) if facets.dimension == 3 else None
    fine = int(np.sqrt(_RESOLUTION / (seen or facets.cell_map.size_global)))
    divisions = 1 if geometry.is_affine(mesh) else 8
    if functions:
        divisions = int(np.clip(fine, 1, max(3 * full_degree(mesh, functions), 12)))
    if facets.dimension == 2:
        samples = sample(mesh, functions, divisions)
    elif cut is None:
        samples = views.surface(mesh, functions, min(divisions, max(fine, 2)))
    else:
        samples = views.section(mesh, functions, cut, min(divisions, 8))
    if displacement is not None:
        samples.points = samples.points + scale * samples.values.pop().real
    return samples


def _on_grid(uh: fem.Function, samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ticks of a grid over the mesh, and the values on it."""
    points = samples.points.reshape(-1, 2)
    box = np.array([points.min(axis=0), points.max(axis=0)]) if len(points) else None
    points = uh.function_space.mesh.comm.bcast(box)
    extent = np.ptp(points, axis=0)
    counts = np.clip(np.sqrt(_RESOLUTION * extent / extent[::-1]), 20, 2000).astype(int)
    x, y = map(np.linspace, points.min(axis=0), points.max(axis=0), counts)
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    return x, y, evaluate(uh, grid.reshape(-1, 2)).reshape(grid.shape)
