"""Functions as PyVista grids."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_cr.io import formats
from dolfinx_cr.io.sampling import full_degree, sample
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.expansions import single_field


def to_pyvista(uh: fem.Function) -> Any:
    """Return a function as a PyVista grid, with its jumps and at its full degree.

    The cells are VTK's Lagrange triangles or tetrahedra, and the point array has the function's
    name. To see the full degree, draw `grid.tessellate()`. All ranks must call it.

    Args:
        uh: A function of any space on triangles or tetrahedra. Of a mixed one, pass `wh.sub(i)`.

    Returns:
        An `UnstructuredGrid` on rank 0, and None on the others.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        grid = cr.to_pyvista(cr.interpolate(lambda x: x[0] ** 2, cr.functionspace(square, 2)))
        print(square.comm.bcast(grid and grid.n_cells))  # 32
    """
    mesh = single_field(uh).function_space.mesh
    with parallel.collective_errors(mesh.comm):
        if mesh.comm.rank == 0:
            try:
                import pyvista
            except ImportError as error:
                raise ImportError("to_pyvista needs PyVista: pip install pyvista") from error
    samples = sample(mesh, [uh], full_degree(mesh, [uh]))
    if mesh.comm.rank > 0:
        return None
    count, nodes = samples.points.shape[:2]
    cells = np.column_stack([np.full(count, nodes), np.arange(count * nodes).reshape(count, nodes)])
    kinds = np.full(count, formats.VTK_CELLS[samples.dimension], dtype=np.uint8)
    points = formats.in_space(samples.points).reshape(-1, 3)
    grid = pyvista.UnstructuredGrid(cells.ravel(), kinds, points)
    for name, values in formats.point_arrays(samples, [uh.name]).items():
        grid.point_data[name] = values[:, 0] if values.shape[1] == 1 else values
    return grid
