"""The part of the pressure's preconditioner that drag, inertia and long ducts need.

With the operator -νΔ + σ + w · ∇ on the velocity, the inverse of the Schur complement is about
ν + L⁻¹ (1 + w · ∇ / σ), where L = -div(∇ / σ). That is the formula of Cahouet and Chabard, and with
w the "pressure convection-diffusion" one of Kay, Loghin and Wathen. The second term matters only
for smooth pressures, so it is taken on the continuous hat functions.

Along a duct, the friction of the walls acts on the mean flow as a drag does, and counts in σ too.
"""

import math

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine import kernels, petsc
from dolfinx_cr.engine.inverses.multigrid import Multigrid
from dolfinx_cr.engine.options import Options
from dolfinx_cr.engine.petsc import Sparse
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.linearization import Linearization
from dolfinx_cr.mesh import geometry, parallel

#: A domain is a long duct if the friction of its walls exceeds this multiple of ν / diameter². That
#: of a cube is 270, and that of a channel of 10 x 1 is 1,200.
_LONG = 1_000


def is_long_duct(equations: Equations) -> bool:
    """Return whether Stokes flow needs the second term."""
    return equations.wall_friction * equations.diameter**2 > _LONG


class SmoothPressures:
    """Applies the term L⁻¹ (1 + w · ∇ / σ) of the preconditioner, on the hat functions."""

    def __init__(
        self, equations: Equations, at: Linearization, prefix: str, options: Options
    ) -> None:
        self._facets = facets = equations.layout.facets
        dimension, comm = facets.dimension, facets.comm
        self._corners = facets.vertices_of_cell[: facets.owned_cells]
        self._count = parallel.local_size(facets.vertex_map)
        points, weights = simplices.cell_rule(equations.layout.degree, dimension)
        pressures = simplices.orthonormal(equations.layout.degree - 1, points)
        self._hats = simplices.barycentric(points) * weights @ pressures.T
        # The pressure is given on an open boundary, where the hat functions must vanish.
        on_open = np.bincount(facets.vertices[equations.regions.is_open].ravel(), None, self._count)
        self._is_free = parallel.summed(facets.vertex_map, on_open) == 0

        centre = simplices.lattice_points(0, dimension)
        jacobians = geometry.derivatives(equations.data.mesh, centre, slice(facets.owned_cells))
        inverses = (geometry.adjugates(jacobians) / equations.volumes)[..., 0]
        gradients = -np.einsum("ka,aic->cki", simplices.normals(dimension), inverses)
        volumes = equations.volumes[:, 0] / math.factorial(dimension)
        friction = at.viscosity_factor * equations.viscosity[:, 0] * equations.wall_friction
        # Where there is nothing else, this σ is too small to matter.
        slowest = 0.1 * (at.speed + equations.viscosity[:, 0] / equations.diameter)
        sigma = at.frequency + equations.mean_drag[:, 0] + friction + slowest / equations.diameter
        stiffness = gradients @ gradients.swapaxes(1, 2) * (volumes / sigma)[:, None, None]
        # A closed region leaves a constant free.
        stiffness *= 1 + 1e-9 * np.eye(dimension + 1)
        library = kernels.load(comm, 1, dimension)
        self._laplacian = Multigrid(
            library, matrix := self._assembled(stiffness), True, prefix, options
        )
        self._solution, self._rhs = matrix.createVecs()
        self._transport = None
        if at.convection:
            # Convection in the conservative form lets nothing in where the fluid enters.
            outflow = -np.einsum("cki,ic->ck", gradients, equations.mean_velocities(at.flux))
            shares = volumes / (dimension + 1)
            masses = self._summed(np.repeat(shares * sigma, dimension + 1))
            blocks = (outflow * shares[:, None])[:, :, None] / masses[self._corners][:, None]
            self._transport = Sparse(self._assembled(blocks, is_definite=False))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Return for each vertex the sum of values at the corners of the cells."""
        sums = np.bincount(self._corners.ravel(), values.ravel(), self._count).astype(np.float64)
        return parallel.summed(self._facets.vertex_map, sums)

    def _assembled(self, blocks: np.ndarray, is_definite: bool = True) -> PETSc.Mat:
        """Return the sum of cell matrices. A vertex that is not free keeps at most its diagonal."""
        vertex_map, is_free = self._facets.vertex_map, self._is_free[self._corners]
        is_kept = (
            is_free[:, :, None] & is_free[:, None]
            | np.eye(is_free.shape[1], dtype=bool) * is_definite
        )
        numbers = parallel.global_numbers(vertex_map)[self._corners]
        entries = np.broadcast_arrays(numbers[:, :, None], numbers[:, None], blocks * is_kept)
        return petsc.from_entries(self._facets.comm, (vertex_map.size_local,) * 2, *entries)

    def __call__(self, moments: np.ndarray) -> np.ndarray:
        """Return the pressures for some moments of the divergence, (cells, functions)."""
        vertex_map = self._facets.vertex_map
        load = (self._summed(moments @ self._hats.T) * self._is_free)[: vertex_map.size_local]
        self._rhs.array = load + self._transport(load) if self._transport else load
        self._laplacian.solve(self._rhs, self._solution)
        values = parallel.with_ghosts(vertex_map, self._solution.array_r) * self._is_free
        return values[self._corners] @ self._hats
