"""Better guesses for the time steps of a flow that has only a rough solver.

In a resolved flow, successive steps need nearly the same changes to their extrapolated states. So
a step first takes the combination of the last changes that leaves the least residual.
"""

from collections import deque

from mpi4py import MPI

import numpy as np

from dolfinx_cr.engine.norms import Map
from dolfinx_cr.engine.solve.refine import least_squares
from dolfinx_cr.mesh import parallel

#: More changes than this gain nothing.
_KEPT = 8


class Recycling:
    """The last changes, each with the residual that it has removed."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_KEPT)

    def add(self, change: np.ndarray, removed: np.ndarray) -> None:
        """Remember a change, which is zero at the fixed unknowns."""
        if size := parallel.norm(self._comm, removed):
            self._pairs.append((change / size, removed / size))

    def improved(
        self, guess: np.ndarray, residual: np.ndarray, weights: np.ndarray, residual_of: Map
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a state and its residual, which is no larger under some weights than the given."""
        if not self._pairs:
            return guess, residual
        changes, removed = zip(*self._pairs, strict=True)
        rows = np.array([*removed, residual]) * weights
        shares = least_squares(parallel.total(self._comm, rows[:-1].conj() @ rows.T))
        state = guess + np.nan_to_num(shares) @ changes
        pairs = (guess, residual), (state, residual_of(state))
        return min(pairs, key=lambda pair: parallel.norm(self._comm, pair[1] * weights))
