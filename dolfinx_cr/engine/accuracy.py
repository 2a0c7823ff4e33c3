"""Noticing a solution that round-off may have spoiled, and mending it.

In a matrix, round-off acts like a small term on the constants and the other soft modes. That
matters where they carry almost no energy: under a weak reaction, in a stiff inclusion, or in a
nearly incompressible solid. A residual that is evaluated from the gradients has no such term, so
corrections by it reach the true solution.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.solver import SINGULAR_ADVICE, SolverError
from dolfinx_cr.mesh import parallel

_EPS = float(np.finfo(PETSc.RealType).eps)
#: The relative tolerance of the solves for a correction.
CORRECTION_TOLERANCE = 1e-5
#: A first correction of this relative size leaves no more than its square or that tolerance.
_SETTLED = max(1e-6, 1e4 * _EPS)
_MAX_CORRECTIONS, _DEPTH = 30, 6


class Doubt:
    """Judges the solutions of one matrix."""

    def __init__(self, comm: MPI.Comm, diagonal: np.ndarray, contrast: float) -> None:
        """Take the magnitudes of the diagonal, and the ratio of stiffest to softest part."""
        self._comm, self._diagonal = comm, diagonal
        # The energy of the stiff part then hides the soft one, from this test and from CG.
        self._has_contrast = contrast > 1e5

    def arises(self, rhs: np.ndarray, x: np.ndarray) -> bool:
        """Return whether round-off in the matrix is not far below the energy of a solution."""
        local = np.array([np.vdot(x, self._diagonal * x), np.vdot(x, rhs)])
        size, energy = np.abs(parallel.total(self._comm, local))
        return bool(size > 0 and (self._has_contrast or _EPS * size > 1e-8 * energy))


def contrast(comm: MPI.Comm, sizes: np.ndarray) -> float:
    """Return the ratio of the largest to the smallest of the positive sizes on all ranks."""
    extremes = np.array([sizes.max(initial=0), -sizes[sizes > 0].min(initial=np.inf)], float)
    comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    return -extremes[0] / extremes[1]


@contextlib.contextmanager
def counted_once(solver: PETSc.KSP) -> Iterator[None]:
    """Keep the count of a solve through those for its corrections."""
    count = solver.getIterationNumber()
    yield
    solver.setIterationNumber(count)


def refined(
    comm: MPI.Comm,
    x: np.ndarray,
    load: np.ndarray,
    multiply: Callable[[np.ndarray], np.ndarray],
    solve: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the solution at which a correction vanishes.

    Args:
        comm: The ranks that share the arrays.
        x: The first solution.
        load: The right-hand side.
        multiply: The accurate product with the matrix.
        solve: The approximate solution for a residual, with zeros at the fixed unknowns.
    """

    def norm(vector: np.ndarray) -> float:
        return float(np.sqrt(comm.allreduce(np.vdot(vector, vector).real)))

    first = previous = norm(x)
    # The latest corrections, each with its product.
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_DEPTH)
    for _ in range(_MAX_CORRECTIONS):
        residual = load - multiply(x)
        step = solve(residual)
        if history or norm(step) > 0.01 * previous:
            # The solves find the soft modes, but not their size. The energy tells that.
            history.append((step, multiply(step)))
            steps, images = map(np.array, zip(*history, strict=True))
            products = parallel.total(comm, steps.conj() @ np.vstack([images, residual]).T)
            if not np.isfinite(products).all():
                break
            scales = np.sqrt(np.abs(np.diag(products)))
            scales[scales == 0] = 1
            products /= np.outer(scales, [*scales, 1])
            step = (
                np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-8)[0] / scales @ steps
            )
        x, size, settled = x + step, norm(step), _SETTLED * norm(x)
        # The solution of a singular system with data that does not fit runs away.
        if not norm(x) <= 1e6 * first:
            break
        # Either the next correction would be negligible, or they have reached their own round-off.
        if size**2 <= _SETTLED * settled * previous or settled >= size > previous / 2:
            return x
        previous = size
    raise SolverError(f"Round-off decides the solution. {SINGULAR_ADVICE}")
