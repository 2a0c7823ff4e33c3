"""The product ∫ c Π u · Π v, which the time derivative and the drag are tested with.

Π does not see some velocities, whose jumps average to nothing, and so the product would leave them
to the viscosity alone. It therefore gets the further term ∫ c (u - Π u) · (v - Π v). That vanishes
for continuous polynomials of degree p, and makes the product as large as that of u and v, within
fixed factors.

On thin cells that term is needed without any drag. There Π turns a small velocity across the cell
into one along it, which is larger by the aspect ratio. The viscous term is not tested with Π, so a
force that it balances would drive such velocities. `thin_cell_weights` holds them back.
"""

from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.flow.reconstruction import Reconstruction
from dolfinx_cr.forms.penalty import ONSETS
from dolfinx_cr.mesh import geometry
from dolfinx_cr.mesh.geometry import times
from dolfinx_cr.mesh.stretch import shapes_of
from dolfinx_cr.spaces.data import Data
from dolfinx_cr.spaces.layout import Layout


class Motion(NamedTuple):
    """A velocity, or its rate of change, or a load on it, in both of its forms.

    Attributes:
        unknowns: On the owned unknowns.
        flux: On a flux array.
    """

    unknowns: np.ndarray
    flux: np.ndarray


def thin_cell_weights(layout: Layout) -> np.ndarray:
    """Return about (p / thickness)² for each owned cell that is stretched, and else 0."""
    lengths, stretches = shapes_of(layout.space.mesh)
    excess = np.maximum(stretches - ONSETS[layout.facets.dimension], 0)
    return (layout.degree**2 * excess / lengths)[:, None]


class Mass:
    """The product ∫ c Π u · Π v on the present mesh. The weight c is 1 by default."""

    def __init__(
        self, reconstruction: Reconstruction, weight: Data | None = None, further: Any = 0
    ) -> None:
        """`further` is added to c in the further term, and has the shape (owned cells, 1)."""
        self._reconstruction, self._local = reconstruction, reconstruction.local
        layout = self._local.layout
        mesh = layout.space.mesh
        exactness = 2 * layout.space.ufl_element().embedded_superdegree
        is_constant = weight is None or weight.is_cellwise_constant
        exactness += 0 if geometry.is_affine(mesh) and is_constant else layout.degree
        points, self._weights = simplices.cell_rule(exactness, self._local.dimension)
        self._polynomials = simplices.orthonormal(layout.degree, points)
        self._functions = self._local.tabulate(points).T
        jacobians = geometry.derivatives(mesh, points, slice(self._local.cells))
        self._volumes = np.abs(geometry.determinants(jacobians))
        self._piola = jacobians / self._volumes
        c = 1 if weight is None else weight.at_points(points[:1] if is_constant else points).real
        self._volumes, self._rest_volumes = self._volumes * c, self._volumes * (c + further)

    def _tested(
        self, flux: np.ndarray, own: np.ndarray | None, chunk: slice
    ) -> tuple[Any, np.ndarray]:
        """Return the loads on some cells' functions and flux arrays. Both may have more axes."""
        if own is None and self._volumes.shape[1] == 1:
            # The polynomials are orthonormal, and nothing else varies in a cell.
            piola = self._piola[:, :, chunk]
            return own, times(piola.swapaxes(0, 1), times(piola * self._volumes[chunk], flux))
        piola = self._piola[:, :, chunk]
        reconstructed = times(piola, flux @ self._polynomials)
        values = reconstructed * (self._volumes[chunk] * self._weights)
        if own is not None:
            rest = own @ self._functions - reconstructed
            rest *= self._rest_volumes[chunk] * self._weights
            values, own = values - rest, rest @ self._functions.T
        return own, times(piola.swapaxes(0, 1), values) @ self._polynomials.T

    def __call__(self, motion: Motion) -> Motion:
        """Return the load of a velocity."""
        local, on_flux = self._local, np.empty_like(motion.flux)
        array = local.gather(motion.unknowns)
        for chunk in slices(local.cells, 4 * local.dimension * len(self._weights)):
            own = array[:, chunk, : local.functions]
            loads, on_flux[:, chunk] = self._tested(motion.flux[:, chunk], own, chunk)
            array[:, chunk, : local.functions], array[:, chunk, local.functions :] = loads, 0
        return Motion(local.scatter(array), on_flux)

    def energy(self, flux: np.ndarray) -> float:
        """Return ∫ c |Π u|² over all ranks."""
        own = np.vdot(flux, self._tested(flux, None, slice(None))[1]).real
        return float(self._local.layout.facets.comm.allreduce(float(own)))

    def matrices(self, chunk: slice) -> np.ndarray:
        """Return the cell matrices for a slice of the cells."""
        local, basis = self._local, self._reconstruction.basis(chunk)
        units = np.eye(local.width).reshape(local.width, local.size, local.dimension)
        units = units.transpose(2, 0, 1)[:, :, None, : local.functions]
        on_own, on_flux = self._tested(basis, units, chunk)
        return tested(basis, on_flux) + tested(units, on_own)

    def matrix(self) -> PETSc.Mat:
        """Return the sparse matrix, which knows of no strong condition."""
        local = self._local
        blocks = np.empty((local.cells, local.width, local.width))
        for chunk in slices(local.cells, local.width**2):
            blocks[chunk] = self.matrices(chunk)
        return local.assemble(blocks)


def tested(basis: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Return the cell matrices of the loads that the local functions cause.

    Both arrays have the shape (components, width, cells, functions).
    """
    return (basis.transpose(0, 2, 1, 3) @ loads.transpose(0, 2, 3, 1)).sum(axis=0)
