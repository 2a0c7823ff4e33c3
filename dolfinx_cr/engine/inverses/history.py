"""First guesses for an iteration, projected from its earlier solutions with the same matrix.

This is Fischer's method. PETSc's version forgets all solutions once its basis is full, and does not
tell the size of a guess, from which the tolerance follows here.
"""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_cr.engine.norms import FieldNorms, Map
from dolfinx_cr.mesh import parallel

#: A basis of the first length is reduced to the span of the second number of latest solutions.
_LONGEST, _KEPT = 24, 12
#: After this many solves, an iteration ends at the accuracy that users are promised.
_EXACT_SOLVES = 3
#: That is the first share of a solution, and at most the second of its change since the last one.
#: The largest error at any point is up to 35 times that share.
_OF_SOLUTION, _OF_CHANGE = 2e-9, 1e-5


class History:
    """A basis of the earlier solutions, which is nearly orthonormal in the norm of the projection.

    That is the energy norm of a definite matrix. For others it is that of the scaled residual.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        diagonal: np.ndarray,
        fields: np.ndarray,
        is_definite: bool,
        share: float,
    ) -> None:
        """Take the magnitudes of the diagonal entries, and the scalar field of each unknown.

        `share` is a factor on all tolerances.
        """
        self._comm, self._fields, self._share = comm, fields, share
        self._diagonal = diagonal if diagonal.all() else np.where(diagonal > 0, diagonal, np.inf)
        self._is_definite, self._count = is_definite, 0
        self._gram = np.zeros((0, 0))
        #: The coordinates of the latest solutions.
        self._latest: deque[np.ndarray] = deque(maxlen=_KEPT)
        self._first: np.ndarray | None = None

    def solve(
        self,
        rhs: np.ndarray,
        multiply: Map,
        iterate: Callable[[np.ndarray, float, float], np.ndarray],
    ) -> np.ndarray:
        """Return the solution, and remember it.

        `iterate` gets the residual of the guess, its size in the norm of the iteration, and the
        share of that size which may be left as an error. It returns the correction.
        """
        self._count += 1
        if self._count == 1:  # Most matrices serve one solve, which should not pay for a basis.
            self._first = iterate(rhs, 0.0, 0.0).copy()
            return self._first
        if self._first is not None:
            self._norms = FieldNorms(self._comm, self._fields)
            self._basis = np.empty((_LONGEST, len(rhs)), dtype=rhs.dtype)
            self._tests = self._basis if self._is_definite else np.empty_like(self._basis)
            self._add(np.zeros(0), self._first, multiply)
            self._first = None
        weights = np.linalg.lstsq(self._gram, self._tested(rhs), rcond=1e-10)[0]
        guess = weights @ self._basis[: len(weights)]
        size = self._length(weights) if self._is_definite else parallel.norm(self._comm, guess)
        correction = iterate(rhs - multiply(guess), size, self._tolerance(weights, guess))
        self._add(weights, correction, multiply)
        return guess + correction

    def _tested(self, load: np.ndarray) -> np.ndarray:
        return parallel.total(self._comm, (self._tests[: len(self._gram)] @ load.conj()).conj())

    def _length(self, weights: np.ndarray) -> float:
        return float(abs(np.vdot(weights, self._gram @ weights)) ** 0.5)

    def _tolerance(self, weights: np.ndarray, guess: np.ndarray) -> float:
        if self._count <= _EXACT_SOLVES or not (size := self._length(weights)):
            return 0.0
        # An offset, such as that of a temperature in kelvin, must not hide the change.
        change = self._length(weights - self._latest[-1]) / size
        tolerance = self._share * min(_OF_SOLUTION, _OF_CHANGE * change)
        if self._norms.count == 1:
            return tolerance
        sizes = self._norms(guess * np.sqrt(self._diagonal) if self._is_definite else guess)
        return float(tolerance * sizes.min() / sizes.max())

    def _add(self, weights: np.ndarray, correction: np.ndarray, multiply: Map) -> None:
        """Record the solution that is a combination of the basis plus a correction."""
        image, count = multiply(correction), len(self._gram)
        test = correction if self._is_definite else image / self._diagonal / self._diagonal
        length = float(abs(parallel.total(self._comm, np.array([np.vdot(test, image)]))[0]) ** 0.5)
        if 0 < length < np.inf:
            column = self._tested(image) / length
            np.divide(correction, length, out=self._basis[count])
            if not self._is_definite:
                np.divide(test, length, out=self._tests[count])
            self._gram = np.block([[self._gram, column[:, None]], [column.conj(), 1]])
            weights = np.append(weights, length)
        self._latest.append(weights)
        if len(self._gram) == _LONGEST:
            solutions = np.array([np.pad(own, (0, _LONGEST - len(own))) for own in self._latest]).T
            span, coordinates = np.linalg.qr(solutions)
            self._gram = span.conj().T @ self._gram @ span
            self._latest = deque(coordinates.T, maxlen=_KEPT)
            for array in [self._basis] if self._is_definite else [self._basis, self._tests]:
                array[:_KEPT] = span.T @ array
