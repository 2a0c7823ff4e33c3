"""Fields as values on a lattice in each cell, for files and pictures."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.io.lattice import lattice, subcells
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.topology import facets_of, space_dimension
from dolfinx_cr.spaces.expansions import cell_values, single_field
from dolfinx_cr.spaces.layout import field_shape


def gathered(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Return on rank 0 the values of the owned cells of all ranks, and elsewhere none of them."""
    parts = mesh.comm.gather(values)
    return np.concatenate(parts) if parts else values[:0]


@dataclasses.dataclass
class Samples:
    """Functions on the lattices of all cells, on rank 0. No point is shared, so jumps remain.

    Attributes:
        divisions: The number of lattice steps along an edge.
        dimension: The dimension of the cells.
        points: The coordinates, (cells, lattice points, 2 or 3).
        values: The values of each function, (cells, lattice points, *shape).
    """

    divisions: int
    dimension: int
    points: np.ndarray
    values: list[np.ndarray]

    @property
    def subcells(self) -> np.ndarray:
        """The small triangles or tetrahedra of all cells, as rows of the flattened points."""
        cells, nodes = self.points.shape[:2]
        local = subcells(self.divisions, self.dimension)
        return (nodes * np.arange(cells)[:, None, None] + local).reshape(-1, self.dimension + 1)


def full_degree(mesh: Mesh, functions: Sequence[fem.Function]) -> int:
    """Return the lowest lattice degree that represents the cells and the functions exactly."""
    degrees = (single_field(function).ufl_element().embedded_superdegree for function in functions)
    return max([mesh.geometry.cmaps[0].degree, *degrees])


def local_samples(
    mesh: Mesh, functions: Sequence[fem.Function], reference: np.ndarray, cells: np.ndarray
) -> list[np.ndarray]:
    """Return the images of reference points in some owned cells, and then each function there."""
    points = geometry.physical_points(mesh, reference, cells)[: space_dimension(mesh)]
    arrays = [np.moveaxis(points, 0, -1)]
    for function in functions:
        shape = len(cells), len(reference), *field_shape(function.function_space)
        arrays.append(cell_values(function, reference, cells).reshape(shape))
    return arrays


def sample(mesh: Mesh, functions: Sequence[fem.Function], divisions: int) -> Samples:
    """Evaluate functions on the lattice of each cell, and gather the values on rank 0."""
    reference = lattice(divisions, mesh.topology.dim) / divisions
    arrays = local_samples(mesh, functions, reference, np.arange(facets_of(mesh).owned_cells))
    points, *values = (gathered(mesh, array) for array in arrays)
    return Samples(divisions, mesh.topology.dim, points, values)
