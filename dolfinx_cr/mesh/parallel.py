"""Errors and ghost values that all ranks agree on."""

import contextlib
import pickle
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

#: What `lowest` returns for an index without a value.
NOTHING = np.iinfo(np.int64).max


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether the condition holds on some rank."""
    return bool(total(comm, np.array([bool(condition)], dtype=np.int32))[0])


def require(comm: MPI.Comm, condition: object, message: str) -> None:
    """Raise a `ValueError` on every rank unless the condition holds on every rank."""
    if anywhere(comm, not condition):
        raise ValueError(message)


@contextlib.contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that any rank meets. The body must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if anywhere(comm, failure is not None):
        first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
        shared = comm.bcast(_portable(failure), root=first)
        raise failure or shared


def _portable(error: Exception | None) -> Exception | None:
    """Return the error in a form that survives pickling."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def local_size(index_map: IndexMap) -> int:
    """Return the number of owned and ghost indices."""
    return index_map.size_local + index_map.num_ghosts


def global_numbers(index_map: IndexMap) -> np.ndarray:
    """Return the global number of each owned and ghost index."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def with_ghosts(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """Return one value per local index, each ghost taking its owner's value."""
    vector = la.vector(index_map, dtype=values.dtype)
    vector.array[: index_map.size_local] = values[: index_map.size_local]
    vector.scatter_forward()
    return vector.array.copy()


def summed(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """Return, for each local index, the sum of the values or rows that all ranks hold for it."""
    width = int(np.prod(values.shape[1:]))
    if index_map.comm.size == 1 or width == 0:
        return values
    vector = la.vector(index_map, width, dtype=values.dtype)
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


def lowest(index_map: IndexMap, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each local index the lowest of the integers that the ranks give it."""
    owners = np.concatenate([np.full(index_map.size_local, index_map.comm.rank), index_map.owners])
    parts = [global_numbers(index_map)[indices], values]
    numbers, values = exchange(index_map.comm, owners[indices], parts)
    result = np.full(index_map.size_local, NOTHING)
    np.minimum.at(result, numbers - index_map.local_range[0], values)
    return with_ghosts(index_map, result)


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the largest absolute value on any rank, or NaN if there is one."""
    everyones = np.empty(comm.size)
    comm.Allgather(np.array([np.abs(values).max(initial=0)], dtype=np.float64), everyones)
    return float(everyones.max())


def norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the Euclidean norm of the values of all ranks."""
    return float(np.sqrt(total(comm, np.array([np.vdot(values, values).real], np.float64))[0]))


def total(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return the sum of an array over the ranks."""
    result = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def exchange(comm: MPI.Comm, targets: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Send row i of each array to the rank `targets[i]`, and return what arrives."""
    order = np.argsort(targets, kind="stable")
    sent = np.bincount(targets, minlength=comm.size)
    expected = np.empty_like(sent)
    comm.Alltoall(sent, expected)
    results = [np.empty((expected.sum(), *array.shape[1:]), dtype=array.dtype) for array in arrays]
    for array, result in zip(arrays, results, strict=True):
        width = int(np.prod(array.shape[1:]))
        comm.Alltoallv(
            [np.ascontiguousarray(array[order]), width * sent], [result, width * expected]
        )
    return results


def ask(
    comm: MPI.Comm,
    targets: np.ndarray,
    questions: np.ndarray,
    answer: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return for each row i of `questions` what `answer` gives for it on the rank `targets[i]`."""
    asked, askers = exchange(comm, targets, [questions, np.full(len(questions), comm.rank)])
    (answers,) = exchange(comm, askers, [answer(asked)])
    result = np.empty_like(answers)
    result[np.argsort(targets, kind="stable")] = answers
    return result


def fetch(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the wanted rows of the array that the `rows` of all ranks make up, in their order."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    owners = np.searchsorted(starts, wanted, side="right") - 1
    return ask(comm, owners, wanted, lambda asked: rows[asked - starts[comm.rank]])


def slab(count: int, comm: MPI.Comm, rank: int | None = None) -> slice:
    """Return the consecutive rows that a rank, by default this one, gets of some number of them."""
    size, rank = -(-count // comm.size), comm.rank if rank is None else rank
    return slice(min(rank * size, count), min((rank + 1) * size, count))


def to_slabs(comm: MPI.Comm, places: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Return this rank's slabs of arrays, given rows of them and the places of those rows."""
    size = slab(comm.allreduce(len(places)), comm, 0).stop
    places, *arrays = exchange(comm, places // size, [places, *arrays])
    order = np.argsort(places)
    return [array[order] for array in arrays]
