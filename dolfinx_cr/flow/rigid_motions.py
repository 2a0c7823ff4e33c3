"""Telling whether the Dirichlet data of a steady flow holds every motion without viscous stress."""

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.mesh import geometry


def require_held(equations: Equations) -> None:
    """Raise on every rank if a piece of the mesh is free to move as a rigid body."""
    data, edges = equations.data, equations.layout.facets
    if data.floating(np.zeros((edges.owned_cells, 1))).any():
        raise ValueError(
            "The velocity is free up to a constant. Give each component Dirichlet data somewhere "
            "on each connected piece of the mesh."
        )
    if not equations.model.symmetric_stress:
        return
    # A rotation leaves the first component zero on one line y = c, and the second on one x = c.
    points = shapes.edge_points(np.array([0.2, 0.5, 0.8])).reshape(-1, 2)
    x = geometry.physical_points(data.mesh, points, np.arange(edges.owned_cells))
    spread = np.zeros(edges.pieces.count)
    for fixed, across in zip(data.parts.fixed, x[1::-1], strict=True):
        marks = fixed[edges.of_cell[: edges.owned_cells]].repeat(3, axis=1)
        counts = edges.pieces.sum(marks.sum(axis=1))
        centres = edges.pieces.sum((marks * across).sum(axis=1)) / counts
        squares = marks * (across - centres[edges.pieces.of_cell, None]) ** 2
        spread += edges.pieces.sum(squares.sum(axis=1)) / counts
    if (spread < (1e-8 * equations.diameter) ** 2).any():
        raise ValueError(
            "With the symmetric stress, the velocity is free up to a rotation. Give both "
            "components Dirichlet data on some edge of each connected piece of the mesh."
        )
