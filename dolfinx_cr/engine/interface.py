"""The part of the edge matrix and of its smoother that couples ranks."""

import contextlib
import itertools
from collections.abc import Iterator

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import kernels
from dolfinx_cr.engine.edge_vectors import EdgeVectors, Entries, ranges
from dolfinx_cr.mesh import parallel

_ADD = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE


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
    vectors: EdgeVectors, shared: np.ndarray, entries: Entries
) -> tuple[np.ndarray, Entries]:
    """Send each entry to the owner of the unknown that a forward sweep reaches last.

    Returns:
        The turn of each rank, and the entries that arrive here, by global position.
    """
    comm, (rows, columns, values) = vectors.comm, entries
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
    later = np.where(order.take(rows) > order.take(columns), rows, columns)
    parts = [numbers.take(later), numbers.take(rows + columns - later), values]
    rows, columns, values = parallel.exchange(comm, owners.take(later), parts)
    return turns, (rows, columns, values)


def _packed(sizes: np.ndarray, entries: Entries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum entries into the `counts`, `columns` and `values` of sweeps.c."""
    rows, columns, values = entries
    blocks = np.arange(len(sizes)).repeat(sizes)
    modes = ranges(np.zeros_like(sizes), sizes).take(rows)
    width = int(columns.max(initial=0)) + 1
    pairs, pair_of = np.unique(blocks.take(rows) * width + columns, return_inverse=True)
    blocks, columns = np.divmod(pairs, width)
    is_single = np.ones(len(pairs), dtype=bool)
    is_single[pair_of[modes > 0]] = False
    lists = 2 * blocks + is_single
    order = np.argsort(lists, kind="stable")
    heights = np.where(is_single, 1, sizes[blocks])[order]
    offsets = np.empty_like(order)
    offsets[order] = np.cumsum(heights) - heights
    sums = np.bincount(offsets.take(pair_of) + modes, values, heights.sum() + kernels.PADDING)
    counts = np.bincount(lists, minlength=2 * len(sizes)).astype(np.int32)
    return counts, columns[order], sums.astype(np.float64, copy=False)


def _numbered_by_first_use(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct numbers in the order in which they appear, and the place of each."""
    distinct, first, places = np.unique(numbers, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return distinct[order], np.argsort(order).astype(np.int32)[places]


class Interface:
    """The rows of the shared edges, those in whose row a rank other than the owner has entries.

    They come last in a forward sweep, and the ranks take turns such that no two relax coupled edges
    at once. So the smoother is exactly Gauss-Seidel, which converges without damping. Each row lies
    whole on its owner, with the couplings to all edges that come before it.

    Attributes:
        entries: Those of this rank's rows, left of the diagonal blocks, by global position.
    """

    def __init__(
        self, vectors: EdgeVectors, shared: np.ndarray, entries: Entries, inverse: np.ndarray
    ) -> None:
        """Set up.

        Args:
            vectors: The layout of edge vectors.
            shared: Whether each edge is shared.
            entries: This rank's entries that involve those edges, left of the diagonal blocks.
            inverse: The inverted diagonal blocks of the owned ones.
        """
        comm, edges = vectors.comm, np.flatnonzero(shared[: vectors.owned_edges])
        self._own, sizes = vectors.entries(edges), vectors.sizes[edges]
        turns, self.entries = _sent_to_later_rows(vectors, shared.repeat(vectors.sizes), entries)
        self._is_my_turn = [turn == turns[comm.rank] for turn in range(turns.max() + 1)]

        rows, columns, values = self.entries
        places = np.empty(vectors.owned, dtype=np.int32)
        places[self._own] = np.arange(len(self._own))
        counts, columns, values = _packed(sizes, (places[rows - vectors.offset], columns, values))

        # The work vectors hold the owned shared unknowns, and then all others that they couple to.
        own = self._own + vectors.offset
        numbers, columns = _numbered_by_first_use(np.concatenate([own, columns]))
        columns = columns[len(own) :]
        x, load = np.zeros((2, len(numbers)))
        self._own_x, self._own_load, self._loads = x[: len(own)], load[: len(own)], load
        alone = MPI.COMM_SELF
        self._x, self._load = (PETSc.Vec().createWithArray(a, comm=alone) for a in (x, load))
        wanted = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=alone)
        size = vectors.owned, PETSc.DECIDE
        whole = PETSc.Vec().createWithArray(np.empty(vectors.owned), size, comm=comm)
        self._exchange = PETSc.Scatter().create(whole, wanted, self._x, None)

        start = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        matrix = len(sizes), start, counts, columns, values
        lengths = np.array([len(columns), len(values) - kernels.PADDING, len(inverse)])
        inverse = np.pad(inverse, (0, kernels.PADDING))
        self._multiply = kernels.bind("multiply", *matrix, np.zeros(len(inverse)), x, load)
        self._forward = kernels.bind("sweep_forward", *matrix, inverse, load, x, load)
        self._backward = kernels.bind("sweep_backward", *matrix, inverse, lengths, x, load)

    def add_product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add to y the product of x with these rows and their transpose."""
        self._exchange.scatter(x, self._x)
        self._loads.fill(0)
        self._multiply()
        self._exchange.scatter(self._load, y, *_ADD)

    def finish_forward(self, rhs: PETSc.Vec, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Continue a forward sweep over the other edges, and complete its residual."""
        self._loads.fill(0)
        self._own_load[:] = rhs.array_r[self._own]
        for is_mine in self._is_my_turn:
            self._exchange.scatter(x, self._x)
            if is_mine:
                self._forward()
                x.array[self._own] = self._own_x
        self._exchange.scatter(self._load, residual, *_ADD)

    @contextlib.contextmanager
    def backward(self, x: PETSc.Vec, load: PETSc.Vec) -> Iterator[None]:
        """Begin a backward sweep, which the body continues over the other edges."""
        self._exchange.scatter(x, self._x)
        for is_mine in reversed(self._is_my_turn):
            self._loads.fill(0)
            if is_mine:
                self._own_load[:] = load.array_r[self._own]
                self._backward()
            self._exchange.scatter(self._load, load, *_ADD)
        yield
        x.array[self._own] = self._own_x
