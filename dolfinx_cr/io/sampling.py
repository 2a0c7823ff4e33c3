"""Fields as values on a lattice in each cell, for files and pictures."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.io.lattice import lattice, subtriangles
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.layout import field_shape
from dolfinx_cr.spaces.transfer import cell_values, single_field


def gathered(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Return on rank 0 the values of the owned cells of all ranks, and elsewhere none of them."""
    parts = mesh.comm.gather(values)
    return np.concatenate(parts) if parts else values[:0]


@dataclasses.dataclass
class Samples:
    """Functions on the lattices of all cells, on rank 0. No point is shared, so jumps remain.

    Attributes:
        divisions: The number of lattice steps along an edge.
        points: The coordinates, (cells, lattice points, 2).
        values: The values of each function, (cells, lattice points, *shape).
    """

    divisions: int
    points: np.ndarray
    values: list[np.ndarray]

    @property
    def triangles(self) -> np.ndarray:
        """The small triangles of all cells, as rows of the flattened points."""
        cells, nodes = self.points.shape[:2]
        return (nodes * np.arange(cells)[:, None, None] + subtriangles(self.divisions)).reshape(
            -1, 3
        )


def full_degree(mesh: Mesh, functions: Sequence[fem.Function]) -> int:
    """Return the lowest lattice degree that represents the cells and the functions exactly."""
    degrees = (single_field(function).ufl_element().embedded_superdegree for function in functions)
    return max([mesh.geometry.cmaps[0].degree, *degrees])


def sample(mesh: Mesh, functions: Sequence[fem.Function], divisions: int) -> Samples:
    """Evaluate functions on the lattice of each cell, and gather the values on rank 0."""
    reference = lattice(divisions) / divisions
    cells = np.arange(facets_of(mesh).owned_cells)
    points = np.moveaxis(geometry.physical_points(mesh, reference, cells)[:2], 0, -1)
    values = []
    for function in functions:
        shape = len(cells), len(reference), *field_shape(function.function_space)
        values.append(gathered(mesh, cell_values(function, reference).reshape(shape)))
    return Samples(divisions, gathered(mesh, points), values)
