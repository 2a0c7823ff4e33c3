"""Turning a discontinuous flux into a Raviart-Thomas one with a given divergence."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_cr.elements import shapes
from dolfinx_cr.estimates import polynomials
from dolfinx_cr.estimates.balance import Balance
from dolfinx_cr.estimates.cells import Energy
from dolfinx_cr.estimates.relaxation import ContinuousSpace
from dolfinx_cr.mesh import geometry, parallel


class Correction(NamedTuple):
    """What `Equilibration` finds.

    Attributes:
        field: What the flux lacks.
        left: The part of the source that is then not its divergence.
        local: The energy that the field would have in each cell without step 2.
    """

    field: np.ndarray
    left: np.ndarray
    local: np.ndarray


class Equilibration:
    """Corrects reference fluxes in four steps.

    1. The two cells of an edge share its jump, and the stiffer one takes more.
    2. `Balance` adds the constant outflows that each cell lacks.
    3. A Raviart-Thomas field in each cell brings these outflows and the rest of the divergence.
    4. The curl of a continuous function, which changes no divergence, makes the sum small.

    Where the energy has a mass, part of the divergence is left out if that costs less.
    """

    def __init__(self, energy: Energy, walls: np.ndarray, space: ContinuousSpace) -> None:
        """Take the Dirichlet edges. The divergence has one degree less than the space."""
        self._energy, self._space, edges = energy, space, energy.edges
        self.degree, owned = space.degree - 1, np.arange(edges.owned_cells)
        self._sides = edges.of_cell[owned].T
        stiffness = np.einsum("kkc->kc", energy.couplings)
        sums = energy.edge_sums(stiffness[:, None])[self._sides, 0]
        self._shares = np.where(walls[self._sides], 0, stiffness / sums)
        flips = edges.flipped[owned].T[:, None] & (np.arange(space.degree)[:, None] % 2 == 1)
        self._signs = 1 - 2 * flips.view(np.int8)
        self._balance = Balance(energy, walls, self._shares)
        self._fixed = space.on(edges.on_boundary & ~walls)
        self._orientations = geometry.orientations(energy.mesh, owned)

    def correction(
        self, flux: np.ndarray, source: np.ndarray, inflow: np.ndarray | float
    ) -> Correction:
        """Take steps 1 to 3.

        Args:
            flux: A vector field with at most the degree of the divergence.
            source: The wanted divergence.
            inflow: The Legendre coefficients of the inflow through the boundary, (edges, orders).
        """
        energy, degree, count = self._energy, self.degree, flux.shape[1]
        traces = np.tensordot(polynomials.normal_traces(degree)[..., :count], flux, 2)
        jumps = energy.edge_sums(traces * self._signs) + inflow
        changes = jumps[self._sides].swapaxes(1, 2) * (-self._shares[:, None] * self._signs)
        integrals = source[0] / polynomials.CONSTANT
        gross = np.abs(traces).max(axis=(0, 1)) + np.abs(changes).max(axis=(0, 1))
        outflow, uptake = self._balance.solve(
            integrals - (traces[:, 0] + changes[:, 0]).sum(axis=0),
            parallel.largest(energy.mesh.comm, gross + np.abs(integrals)),
        )

        left, slopes = source.copy(), polynomials.gradients(degree)[:, :, :count]
        left[: slopes.shape[1]] -= np.tensordot(slopes, flux, ([0, 2], [0, 1]))
        by_outflow, by_divergence = polynomials.lifts(degree)
        correction, kept = by_divergence @ left[1:], 0.0
        if energy.mass.any():
            cost = energy.mass * energy.of_fluxes(correction)
            kept = cost / np.where(cost > 0, cost + polynomials.squares(left[1:]), 1)
            correction *= 1 - kept
        left *= kept
        left[0] = uptake * polynomials.CONSTANT
        correction += by_outflow @ changes.reshape(3 * (degree + 1), -1)
        local = energy.of_fluxes(correction)
        correction += by_outflow[:, :, :: degree + 1] @ outflow
        return Correction(correction, left, local)

    def narrowed(self, correction: np.ndarray, beside: float = 0.0) -> np.ndarray:
        """Take step 4 in place. `beside` is as in `ContinuousSpace.relax`."""
        energy, count = self._energy, shapes.num_functions(self.degree)
        # The curl is orthogonal to the highest degree of the correction.
        lower = correction[:, :count]
        beside += energy.total(energy.of_fluxes(correction[:, count:]))
        turned = np.array([-lower[1], lower[0]]) * self._orientations
        potential = self._space.relax(energy.dual, turned, None, self._fixed, beside)
        slope = self._space.gradient(potential) * self._orientations
        lower[0] += slope[1]
        lower[1] -= slope[0]
        return correction


def by_component(
    energy: Energy, fixed: np.ndarray, space: ContinuousSpace
) -> Iterator[Equilibration]:
    """Yield an `Equilibration` for each component. Equal Dirichlet edges in a row share one."""
    for index, walls in enumerate(fixed):
        if index == 0 or parallel.anywhere(energy.mesh.comm, (walls != fixed[index - 1]).any()):
            equilibration = Equilibration(energy, walls, space)
        yield equilibration
