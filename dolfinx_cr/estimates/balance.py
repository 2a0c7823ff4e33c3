"""The constant outflows through the edges that put each cell in balance.

They are the fluxes of a CR problem of degree 1 (Marini's relation). For a Galerkin solution they
are of the size of the error. Solving for them makes the flux conservative for any function.
"""

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.options import direct_options, unique_prefix
from dolfinx_cr.estimates.cells import Energy
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import Pieces


class Balance:
    """The factored problem. Flux may leave through the walls, and reaction takes up its share."""

    def __init__(self, energy: Energy, walls: np.ndarray, shares: np.ndarray) -> None:
        """Take the Dirichlet edges, and the share of a jump that each side removes, (3, cells)."""
        self._energy, self._shares = energy, shares
        edges, comm = energy.edges, energy.mesh.comm
        self._sides = edges.of_cell[: edges.owned_cells].T
        self._couplings = 2 * energy.couplings
        self._pieces, fixed = self._floating_pieces(walls)
        self._free = ~fixed[: edges.index_map.size_local]
        numbers = parallel.global_numbers(edges.index_map)
        rows = np.where(fixed, -1, numbers)[self._sides]
        held = numbers[: len(self._free)][~self._free]
        # Reaction takes up the part of an excess that would cost more to send out.
        resistance = np.einsum("kkc->c", energy.couplings) / (72 * energy.determinant)
        self._sent = 1 / (1 + resistance * energy.mass / 2)
        self._absorption = self._sent * energy.mass / 2
        self._kept = resistance * self._absorption
        matrices = self._couplings + self._absorption / 9
        first, second = (
            np.append(np.broadcast_to(a, matrices.shape), held) for a in (rows[:, None], rows)
        )
        values = np.append(matrices, np.ones(len(held)))
        petsc.collect_garbage(energy.mesh)
        matrix = petsc.from_entries(comm, (len(self._free), len(self._free)), first, second, values)
        matrix.setOption(matrix.Option.SPD if petsc.WIDTH == 1 else matrix.Option.SYMMETRIC, True)
        options = direct_options("cholesky") | {"mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 30}
        self._solver = KSP().configure(matrix, unique_prefix(comm, "balance"), options)
        self._vectors = matrix.createVecs()

    def _floating_pieces(self, walls: np.ndarray) -> tuple[Pieces | None, np.ndarray]:
        """Return the pieces if some have no outlet, and the walls with an edge of each of those."""
        edges = self._energy.edges
        if edges.is_enclosed_by(walls):
            return None, walls
        pieces = edges.pieces
        self._floating = ~pieces.touching(walls) & (pieces.sum(self._energy.mass) == 0)
        anchors = np.bincount(self._sides[0, pieces.anchors(self._floating)], minlength=edges.count)
        return pieces, walls | (parallel.summed(edges.index_map, anchors) > 0)

    def solve(self, excess: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the outflows (3, cells) and the uptake by reaction that add up to each excess.

        `size` is that of the fluxes, beside which round-off is left.
        """
        energy = self._energy
        if self._pieces is not None:
            # Without an outlet the data adds up to zero, but for quadrature.
            areas = energy.areas
            excess = excess - areas * self._pieces.means(excess, areas, self._floating)
        outflow, uptake, left = np.zeros((3, len(excess))), np.zeros(len(excess)), excess
        for _ in range(6):
            values = self._values(self._sent * left)
            taken = self._absorption * values.mean(axis=0)
            outflow += (self._sent * left - taken) / 3
            outflow -= np.einsum("ijc,jc->ic", self._couplings, values - values[0])
            outflow -= self._shares * energy.edge_sums(outflow[:, None])[self._sides, 0]
            uptake += self._kept * left + taken
            left = excess - outflow.sum(axis=0) - uptake
            worst = parallel.largest(energy.mesh.comm, left)
            if worst <= 1e-13 * size:
                break
        if not worst <= 1e-8 * size:
            raise SolverError(
                f"Round-off leaves a cell out of balance by {worst / size:.1e} of the flux. "
                "Lower the contrast in the coefficients, or the stretching of the cells."
            )
        return outflow, uptake

    def _values(self, excess: np.ndarray) -> np.ndarray:
        loads = self._energy.edge_sums(np.broadcast_to(excess / 3, (3, 1, len(excess))))
        x, rhs = self._vectors
        rhs.array[:] = loads[: len(self._free), 0] * self._free
        self._solver.run(rhs, x)
        self._solver.require_success(rhs, x)
        values = x.array_r.real.astype(np.float64)
        return parallel.with_ghosts(self._energy.edges.index_map, values)[self._sides]
