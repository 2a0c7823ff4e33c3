"""The part of the facet matrix and of its smoother that couples ranks."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.facet_vectors import FacetVectors, ranges
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import PADDING
from dolfinx_cr.engine.petsc import as_reals
from dolfinx_cr.mesh import parallel

_ADD = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE


class Entries(NamedTuple):
    """Entries of a matrix, each with its mirror image. If it is symmetric, `upper` is `lower`."""

    rows: np.ndarray
    columns: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def turns_of_ranks(comm: MPI.Comm, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give each rank a turn, such that no two which any rank lists as a pair have the same."""
    pairs = np.unique(first.astype(np.int64) * comm.size + second)
    earlier: list[set[int]] = [set() for _ in range(comm.size)]
    for pair in itertools.chain(*comm.allgather(pairs.tolist())):
        lower, higher = sorted(divmod(pair, comm.size))
        earlier[higher].add(lower)
    turns: list[int] = []
    for neighbours in earlier:
        taken = {turns[rank] for rank in neighbours}
        turns.append(next(turn for turn in itertools.count() if turn not in taken))
    return np.array(turns)


def _sent_to_later_rows(
    vectors: FacetVectors, shared: np.ndarray, entries: Entries
) -> tuple[np.ndarray, Entries]:
    """Send each entry to the owner of the unknown that a forward sweep reaches last.

    Returns:
        The turn of each rank, and the entries that arrive here, by global position.
    """
    comm, (rows, columns, lower, upper) = vectors.comm, entries
    # Few unknowns are involved, so the tables below list only those.
    involved = np.zeros(len(shared), dtype=bool)
    involved[rows] = involved[columns] = True
    involved = np.flatnonzero(involved)
    places = np.empty(len(shared), dtype=np.int32)
    places[involved] = np.arange(len(involved))
    rows, columns = places.take(rows), places.take(columns)

    numbers, shared = vectors.numbers()[involved], shared[involved]
    ends = np.cumsum(comm.allgather(vectors.owned))
    owners = np.searchsorted(ends, numbers, side="right").astype(np.int32)
    sharers = np.where(shared, owners, -1).astype(np.int32)
    first, second = sharers.take(rows), sharers.take(columns)
    clash = (first != second) & (first >= 0) & (second >= 0)
    turns = turns_of_ranks(comm, first[clash], second[clash])

    order = np.where(shared, turns[owners], -1) * ends[-1] + numbers
    is_lower = order.take(rows) > order.take(columns)
    later = np.where(is_lower, rows, columns)
    parts = [numbers.take(later), numbers.take(rows + columns - later), lower]
    if upper is not lower:
        parts[2:] = np.where(is_lower, lower, upper), np.where(is_lower, upper, lower)
    parts = parallel.exchange(comm, owners.take(later), parts)
    return turns, Entries(parts[0], parts[1], parts[2], parts[-1])


def _packed(
    sizes: np.ndarray, components: int, entries: Entries
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum entries into the `counts`, the `columns`, and one or two rows of values of sweeps.c."""
    rows, columns, lower, upper = entries
    blocks = np.arange(len(sizes)).repeat(sizes)
    modes = ranges(np.zeros_like(sizes), sizes).take(rows)
    width = int(columns.max(initial=0)) + 1
    pairs, pair_of = np.unique(blocks.take(rows) * width + columns, return_inverse=True)
    blocks, columns = np.divmod(pairs, width)
    is_single = np.ones(len(pairs), dtype=bool)
    is_single[pair_of[modes >= components]] = False
    lists = 2 * blocks + is_single
    order = np.argsort(lists, kind="stable")
    heights = np.where(is_single, components, sizes[blocks])[order]
    offsets = np.empty_like(order)
    offsets[order] = np.cumsum(heights) - heights
    places, halves = offsets.take(pair_of) + modes, [lower] if upper is lower else [lower, upper]
    sums = [np.bincount(places, values, heights.sum() + PADDING) for values in halves]
    counts = np.bincount(lists, minlength=2 * len(sizes)).astype(np.int32)
    return counts, columns[order], np.array(sums, dtype=np.float64)


def _numbered_by_first_use(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct numbers in the order in which they appear, and the place of each."""
    distinct, first, places = np.unique(numbers, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return distinct[order], np.argsort(order).astype(np.int32)[places]


class Interface:
    """The rows of the shared facets, those in whose row a rank other than the owner has entries.

    They come last in a forward sweep, and the ranks take turns such that no two relax coupled
    facets at once. So the smoother is exactly Gauss-Seidel, which converges without damping. Each
    row lies whole on its owner, with the couplings to all facets that come before it.

    Attributes:
        entries: The entries of this rank's rows left of the diagonal blocks, by global position.
    """

    def __init__(
        self,
        kernels: Kernels,
        vectors: FacetVectors,
        shared: np.ndarray,
        entries: Entries,
        inverse: np.ndarray,
    ) -> None:
        """Set up.

        Args:
            kernels: The kernels.
            vectors: The layout of facet vectors.
            shared: Whether each facet is shared.
            entries: This rank's entries that involve those facets, left of the diagonal blocks.
            inverse: The inverted diagonal blocks of the owned ones.
        """
        comm, facets = vectors.comm, np.flatnonzero(shared[: vectors.owned_facets])
        self._own, sizes = vectors.entries(facets), vectors.sizes[facets]
        turns, self.entries = _sent_to_later_rows(vectors, shared.repeat(vectors.sizes), entries)

        places = np.empty(vectors.owned, dtype=np.int32)
        places[self._own] = np.arange(len(self._own))
        local = self.entries._replace(rows=places[self.entries.rows - vectors.offset])
        counts, columns, values = _packed(sizes, kernels.components, local)

        # The work vectors hold the owned shared unknowns, and then all others that they couple to.
        own = self._own + vectors.offset
        scalars, parts = np.divmod(np.concatenate([own, columns]), petsc.WIDTH)
        numbers, columns = _numbered_by_first_use(scalars)
        columns = (petsc.WIDTH * columns + parts)[len(own) :].astype(np.int32)
        x, load = np.zeros((2, petsc.WIDTH * len(numbers)))
        self._own_x, self._own_load, self._loads = x[: len(own)], load[: len(own)], load
        alone = MPI.COMM_SELF
        self._x, self._load = (
            PETSc.Vec().createWithArray(petsc.as_scalars(array), comm=alone) for array in (x, load)
        )
        wanted = PETSc.IS().createGeneral(petsc.as_indices(numbers), comm=alone)
        array = petsc.as_scalars(np.empty(vectors.owned))
        whole = PETSc.Vec().createWithArray(array, (len(array), PETSc.DECIDE), comm=comm)
        self._exchange = PETSc.Scatter().create(whole, wanted, self._x, None)
        # In a turn only the ranks that relax have to exchange values. So the number of messages
        # does not grow with the number of turns.
        none, every = (PETSc.IS().createStride(n, 0, 1, comm=alone) for n in (0, len(numbers)))
        self._turns = []
        for turn in range(turns.max() + 1):
            is_mine = turn == turns[comm.rank]
            sources, targets = (wanted, every) if is_mine else (none, none)
            self._turns.append((is_mine, PETSc.Scatter().create(whole, sources, self._x, targets)))

        start = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        arrays = {"counts": counts, "columns": columns, "lower": values[0], "upper": values[-1]}
        rows = Struct("Rows", count=len(sizes), start=start, **arrays)
        lengths = np.array([len(columns), values.shape[1] - PADDING, len(inverse)])
        inverse = np.pad(inverse, (0, PADDING))
        self._multiply = kernels.bind("multiply", rows, np.zeros(len(inverse)), x, load)
        self._forward = kernels.bind("sweep_forward", rows, inverse, load, x, load)
        self._backward = kernels.bind("sweep_backward", rows, inverse, lengths, x, load)

    def add_product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add to y the product of x with these rows and their mirror image."""
        self._exchange.scatter(x, self._x)
        self._loads.fill(0)
        self._multiply()
        self._exchange.scatter(self._load, y, *_ADD)

    def finish_forward(self, rhs: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Continue a forward sweep over the other facets, and complete its residual."""
        self._loads.fill(0)
        self._own_load[:] = as_reals(rhs.array_r)[self._own]
        for is_mine, exchange in self._turns:
            exchange.scatter(x, self._x)
            if is_mine:
                self._forward()
                as_reals(x.array)[self._own] = self._own_x
        self._exchange.scatter(self._load, residual, *_ADD)

    @contextlib.contextmanager
    def backward(self, x: PETSc.Vec, load: PETSc.Vec) -> Iterator[None]:
        """Begin a backward sweep, which the body continues over the other facets."""
        self._exchange.scatter(x, self._x)
        self._loads.fill(0)
        for is_mine, exchange in reversed(self._turns):
            if is_mine:
                self._own_load[:] = as_reals(load.array_r)[self._own]
                self._backward()
            exchange.scatter(self._load, load, *_ADD)
        yield
        as_reals(x.array)[self._own] = self._own_x
