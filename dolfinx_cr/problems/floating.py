"""The constants that diffusion leaves free, on pieces with no Dirichlet data and no reaction."""

from mpi4py import MPI

import numpy as np

from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.diffusion import require_balance

_INCOMPATIBLE = (
    "The data is incompatible: without Dirichlet data or reaction, the integrals of f and of the "
    "Neumann flux must add up to zero, but they give {net:.3g}. Subtract the mean from f, add a "
    "Dirichlet condition, or refine a mesh that is too coarse to integrate the data."
)


class Constants:
    """Takes those constants out of the loads and the solutions of an operator."""

    def __init__(
        self,
        comm: MPI.Comm,
        one: np.ndarray,
        integrals: np.ndarray,
        labels: np.ndarray,
        is_free: np.ndarray,
    ) -> None:
        """Take three arrays of the operator, and whether the constant of each label is free.

        Args:
            comm: The ranks.
            one: The coefficients of the function 1.
            integrals: The load of the source 1.
            labels: For each entry, a number that stands for its piece and its component.
            is_free: By those numbers.
        """
        self._comm, self._labels, self._count = comm, labels, len(is_free)
        self._one, self._integrals = one * is_free[labels], integrals * is_free[labels]
        self._volumes = np.where(is_free, self._sums(one * integrals), 1)

    def _sums(self, array: np.ndarray) -> np.ndarray:
        sums = np.zeros(self._count, dtype=array.dtype)
        np.add.at(sums, self._labels, array)
        return parallel.total(self._comm, sums)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """Check that a load adds up to zero, and take out the mean that quadrature has left."""
        require_balance(self._sums(self._one * load), self._sums(np.abs(load)), _INCOMPATIBLE)
        return self.without_mean(load)

    def without_mean(self, load: np.ndarray) -> np.ndarray:
        """Return a load less the constant source that has the same sum."""
        net = self._sums(self._one * load)
        return np.asarray(load - (net / self._volumes)[self._labels] * self._integrals)

    def centred(self, x: np.ndarray) -> np.ndarray:
        """Return a solution less its means."""
        means = self._sums(self._integrals * x) / self._volumes
        return np.asarray(x - means[self._labels] * self._one)
