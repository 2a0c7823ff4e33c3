"""The cell matrices of a form with a discontinuous pressure, taken apart as a saddle point.

Only the numbers are looked at, so the form may be written in any way and in any units. If it is
not of the kind that the iteration suits, the iteration stalls, or its result is refused.
"""

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.cells.form_matrices import FormMatrices
from dolfinx_cr.engine.condense.condensation import cell_groups
from dolfinx_cr.engine.condense.numbering import SystemNumbering
from dolfinx_cr.engine.errors import Unsuitable
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.operator import SaddlePointCells
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.mesh import parallel


class _Velocity:
    """The `CellMatrices` of some rows and columns of a form's matrices."""

    is_penalized, accuracy = False, 0.0

    def __init__(self, whole: FormMatrices, rows: np.ndarray) -> None:
        """Take the rows of each function and component, (functions, components)."""
        self._whole, self._rows = whole, rows.ravel()
        self.layout, self.jumps, self.walls = whole.layout, whole.jumps, whole.walls
        self.elements = whole.elements[: rows.shape[1]]
        self.displacements = whole.displacements if rows.shape[1] > 1 else []
        self.groups = cell_groups(self.layout, len(self.elements), self.jumps)
        self.reading, self.springs = whole.reading, whole.springs

    def factor(self, kernels: Kernels, index: int, group: Struct, complements: Struct) -> int:
        return self._whole.factor(kernels, index, group, complements, self._rows)


def is_velocity_and_pressure(source: FormMatrices) -> bool:
    """Return whether the fields are one CR vector of a uniform degree and one DG scalar."""
    fields, layout = source.fields, source.layout
    is_vector = len({own.field for own in fields.on_facets}) == 1
    is_vector &= len(fields.on_facets) == layout.facets.dimension == layout.space.mesh.geometry.dim
    is_scalar = len(fields.others) == 1 and not fields.others[0].shared
    return is_vector and is_scalar and not layout.is_variable and petsc.WIDTH == 1


class Constraint:
    """A form of a velocity and a pressure, with the cell matrices [[A, Bᵀ], [sB, -sC]].

    Attributes:
        cells: The cell matrices, without the factor s of each cell.
    """

    def __init__(
        self, source: FormMatrices, numbering: SystemNumbering, unknowns: Unknowns
    ) -> None:
        """Read the present cell matrices, or raise `Unsuitable`."""
        fields, comm = source.fields, unknowns.comm
        components = source.components(source.groups[0])
        *rows, pressures = (np.flatnonzero(components == k) for k in np.unique(components))
        self._rows = np.column_stack(rows)
        count, size = numbering.inside.shape
        self._coupling = np.empty((count, self._rows.size, size))
        self._corners, self._masses = np.empty((2, count, size, size))
        self._stiffness, self._scales = np.empty((2, count, 1))
        self._is_scalar = True
        with source.reading(), np.errstate(all="ignore"):
            chunks = source.matrices(np.concatenate([*rows, pressures]))
            try:
                suits = all(self._read(chunk, matrices, source) for chunk, matrices in chunks)
            except np.linalg.LinAlgError:
                suits = False
        diagonals = self._masses.diagonal(axis1=1, axis2=2)
        sizes = diagonals, self._stiffness, np.abs(self._scales)
        suits = suits and all(((own > 0) & (own < np.inf)).all() for own in sizes)
        if parallel.anywhere(comm, not suits):
            raise Unsuitable("it is a saddle point that is not symmetric, or not regular")

        velocity = [_Velocity(source, self._rows)]
        if not parallel.anywhere(comm, not self._is_scalar):
            velocity = [_Velocity(source, self._rows[:, :1])] * len(rows)
        # The components of the velocity share their rows, as they do in a space of their own.
        block = fields.on_facets[0].block
        dofs = np.stack([own.dofs() for own in fields.on_facets], axis=-1)
        first, places, numbers = np.unique(dofs[..., 0], return_index=True, return_inverse=True)
        owned = places[first < len(unknowns.split(unknowns.held)[block])]
        velocities = unknowns.starts[block] + dofs.reshape(-1, len(rows))[owned]
        constant = fields.others[0].element(0).basix_element.interpolation_matrix.sum(axis=1)
        coupling, corners, masses = self._coupling, self._corners, self._masses
        self.cells = SaddlePointCells(
            list(velocity),
            lambda chunk: (coupling[chunk].swapaxes(1, 2), corners[chunk], masses[chunk]),
            constant,
            self._stiffness,
            diagonals,
            unknowns.held,
            source.accuracy,
            np.concatenate([velocities.ravel(), numbering.inside.ravel()]),
            np.concatenate([np.ones(velocities.size), self._scales.repeat(size)]),
            numbers.reshape(dofs.shape[:2]),
        )

    def _read(self, chunk: slice, matrices: np.ndarray, source: FormMatrices) -> bool:
        """Take the blocks of some cells. Return whether the diagonal blocks of A are symmetric.

        The matrices list the functions of one component after another, and then the pressures.
        """
        cells, (size, dimension) = len(matrices), self._rows.shape
        first = size * dimension
        coupling = matrices[:, :first, first:]
        products = np.einsum("cpi,cip->c", matrices[:, first:, :first], coupling)
        self._scales[chunk, 0] = products / np.einsum("cip,cip->c", coupling, coupling)
        self._corners[chunk] = -matrices[:, first:, first:] / self._scales[chunk, None]
        coupling = coupling.reshape(cells, dimension, size, -1).swapaxes(1, 2)
        self._coupling[chunk] = coupling.reshape(cells, first, -1)

        # On a cell that is free to move, B A⁻¹ Bᵀ is about the mass matrix over the viscosity.
        blocks = matrices[:, :first, :first].reshape(cells, dimension, size, dimension, size)
        mean = np.einsum("caiaj->cij", blocks) / dimension
        own, diagonal = size - source.jumps, mean.diagonal(axis1=1, axis2=2)
        columns = coupling[:, :own].reshape(cells, own, -1)
        solved = np.linalg.solve(mean[:, :own, :own] * (1 + 1e-9 * np.eye(own)), columns)
        columns, solved = (array.reshape(cells, own * dimension, -1) for array in (columns, solved))
        self._masses[chunk] = columns.swapaxes(1, 2) @ solved / dimension
        on_facets = source.layout.facets.per_cell * source.groups[0].modes
        self._stiffness[chunk, 0] = diagonal[:, own - on_facets : own].mean(axis=1)

        for component in range(dimension):
            blocks[:, component, :, component] -= mean
        differences = np.einsum("caibj,caibj->c", blocks, blocks)
        limits = 1e-13 * diagonal.sum(axis=1)
        self._is_scalar &= bool((differences <= limits**2).all())
        return bool((np.abs(mean - mean.swapaxes(1, 2)).max(axis=(1, 2)) <= limits).all())
