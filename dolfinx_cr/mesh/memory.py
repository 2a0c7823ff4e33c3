"""How much memory a process may use."""

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI


def _process_bounds() -> list[int]:
    """Return what the limits of this process leave to it."""
    mapped = 0
    with contextlib.suppress(OSError):
        mapped = os.sysconf("SC_PAGE_SIZE") * int(Path("/proc/self/statm").read_text().split()[0])
    kinds = (resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, 0)
    limits = ((resource.getrlimit(kind)[0], used) for kind, used in kinds)
    return [limit - used for limit, used in limits if limit != resource.RLIM_INFINITY]


def _limit_files() -> Iterator[Path]:
    """Yield the limits of this process's control groups, and of every group above them."""
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
        groups |= {Path(path) for _, kinds, path in lines if not kinds or "memory" in kinds}
    for folder in {above.relative_to("/") for own in groups for above in (own, *own.parents)}:
        yield Path("/sys/fs/cgroup", folder, "memory.max")
        yield Path("/sys/fs/cgroup/memory", folder, "memory.limit_in_bytes")


def _machine_memory() -> int:
    """Return the bytes of the machine, or the cap of the container or batch job if that is less."""
    bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            bounds.append(int(file.read_text()))
    return min(bounds)


def free_memory() -> int:
    """Return an upper bound of the bytes that this process can still allocate."""
    return min([_machine_memory(), *_process_bounds()])


def share_of_rank(comm: MPI.Comm) -> int:
    """Return the bytes that every rank can still allocate, if all of them do."""
    resident = 0
    with contextlib.suppress(OSError):
        resident = os.sysconf("SC_PAGE_SIZE") * int(Path("/proc/self/statm").read_text().split()[1])
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = (_machine_memory() - neighbours.allreduce(resident)) // neighbours.size
    neighbours.Free()
    return int(comm.allreduce(min([share, *_process_bounds()]), op=MPI.MIN))
