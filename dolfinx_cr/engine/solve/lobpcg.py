"""The lowest eigenvalues of a definite pencil, by Knyazev's method LOBPCG.

It finds the largest μ with M x = μ A x, so that M may be singular. SLEPc's version would multiply
each direction by A. Here one cycle of the preconditioner yields a direction with its product.
"""

from collections.abc import Callable, Iterable, Iterator

from mpi4py import MPI

import numpy as np

from dolfinx_cr.engine import interrupts
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.engine.norms import Map
from dolfinx_cr.mesh import parallel

#: The relative residual of a mode, in the energy norm. An eigenvalue's error is about its square.
TOLERANCE = 5e-5
#: That of a mode whose multiplicity exceeds the block.
_LEAST_TOLERANCE = 1e-11
_MOST_STEPS = 150

#: Yields for each of some loads an approximate solution, and its product with A.
Cycle = Callable[[Iterable[np.ndarray]], Iterator[tuple[np.ndarray, np.ndarray]]]


def _tolerances(values: np.ndarray) -> np.ndarray:
    """Return the residual that each mode of a block may keep, given their descending μ.

    A mode's error is its residual over its relative distance from the eigenvalues beyond the block.
    """
    return np.clip(5 * TOLERANCE * (1 - values[-1] / values), _LEAST_TOLERANCE, TOLERANCE)


def lobpcg(
    comm: MPI.Comm, cycle: Cycle, mass: Map, starts: np.ndarray, count: int, largest: float
) -> np.ndarray | None:
    """Return `count` modes as rows, or no rows if they do not converge or A is not definite.

    `starts` has a few more rows than that, which keep the last mode apart from the next. The search
    ends with None once the μ of all those modes are known to exceed `largest`.
    """
    width, size = starts.shape
    # The rows are the modes, their last changes and the new directions, each also times A and M.
    # All but the last kind are orthonormal in A.
    blocks = np.empty((3, 3 * width, size))
    vectors, stiff, heavy = blocks
    masses, values, active = np.zeros((0, 0)), np.zeros(0), list(range(width))
    for _ in range(_MOST_STEPS):
        first = end = len(masses)
        limits = _tolerances(values[:width]) if first else values
        loads = [heavy[k] / values[k] - stiff[k] if first else mass(starts[k]) for k in active]
        for k, load, found in zip(list(active), loads, cycle(loads), strict=True):
            vectors[end], stiff[end] = found
            if first and abs(comm.allreduce(load @ vectors[end])) < limits[k] ** 2:
                active.remove(k)
            else:
                heavy[end], end = mass(vectors[end]), end + 1
        if not active or active[0] >= count:
            return vectors[:count].copy()
        if parallel.anywhere(comm, interrupts.is_waiting()):
            raise KeyboardInterrupt

        grams = np.zeros((2, end, end))
        grams[:, :first, :first] = np.eye(first), masses
        new = parallel.total(comm, blocks[1:, first:end] @ vectors[:end].T)
        grams[:, first:], grams[:, :, first:] = new, new.swapaxes(1, 2)
        if not (np.isfinite(grams).all() and (grams[0].diagonal() > 0).all()):
            break
        scales = grams[0].diagonal()[:, None] ** -0.5
        sizes, basis = np.linalg.eigh(scales * grams[0] * scales.T)
        if sizes[0] < -1e-6 or (is_kept := sizes > 1e-10).sum() < width:
            break
        basis = scales * basis[:, is_kept] / np.sqrt(sizes[is_kept])
        values, modes = np.linalg.eigh(basis.T @ grams[1] @ basis)
        values, modes = values[::-1], modes[:, ::-1]
        if not values[width - 1] > 0:
            break
        if values[count - 1] >= largest:
            return None
        # The changes are what the old modes have outside the span of the new ones.
        others = modes[:, width:]
        changes = np.linalg.qr(others.T @ basis.T @ grams[0][:, active])[0]
        weights = basis @ np.hstack([modes[:, :width], others @ changes])
        masses = weights.T @ grams[1] @ weights
        for chunk in slices(size, 3 * end):
            blocks[:, : len(masses), chunk] = weights.T @ blocks[:, :end, chunk]
    return starts[:0]
