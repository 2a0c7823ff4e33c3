"""Finding the cells of a submesh in its parent, without DOLFINx's entity map."""

import numpy as np
from dolfinx.mesh import Mesh


def parent_cells(submesh: Mesh, parent: Mesh) -> np.ndarray | None:
    """Return for each local cell of a mesh the same cell of another, or None if one has none.

    A submesh keeps the numbers that its nodes had in the input of its parent. This does not
    communicate.
    """
    if submesh.topology.cell_type != parent.topology.cell_type:
        return None
    corners = [mesh.geometry.dofmaps[0][:, : mesh.topology.dim + 1] for mesh in (parent, submesh)]
    numbers = [
        np.sort(np.asarray(mesh.geometry.input_global_indices)[nodes])
        for mesh, nodes in zip((parent, submesh), corners, strict=True)
    ]
    names = np.unique(np.concatenate(numbers), axis=0, return_inverse=True)[1].ravel()
    cell_of_name = np.full(len(names), -1, dtype=np.int32)
    cell_of_name[names[: len(corners[0])]] = np.arange(len(corners[0]))
    cells = cell_of_name[names[len(corners[0]) :]]
    if (cells < 0).any():
        return None
    is_same = np.array_equal(parent.geometry.x[corners[0][cells]], submesh.geometry.x[corners[1]])
    return cells if is_same else None
