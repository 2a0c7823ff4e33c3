"""How large a file may be. Sizes are checked before anything of that size is allocated."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dolfinx_cr.mesh.memory import free_memory

#: The size of a mesh file, or of the arrays in it or in a saved function.
MAX_BYTES = 32 * 2**30
MAX_CELLS = 250_000_000
#: Reading takes at least this many times the size of the data.
_COPIES = 3


def require_room(size: int, cells: int = 0, ranks: int = 1) -> None:
    """Raise unless data that some ranks share is within the limits and their memory."""
    if cells > MAX_CELLS:
        raise ValueError(f"it claims {cells:,} cells, past the limit of {MAX_CELLS:,}")
    claim = f"it claims {size / 2**30:.3g} GiB of data"
    if size > MAX_BYTES:
        raise ValueError(f"{claim}, past the limit of {MAX_BYTES / 2**30:g} GiB")
    if _COPIES * size / ranks > (free := free_memory()):
        raise ValueError(
            f"{claim}, and reading takes {_COPIES} times that, but this process has at most "
            f"{free / 2**30:.3g} GiB of memory left. Raise its limit, or use a larger machine"
        )


def require_room_to_build(cells: int, nodes: int, tagged: int, ranks: int) -> None:
    """Raise unless DOLFINx can build a mesh of so many cells, nodes per cell and tagged entities.

    If it runs out of memory in one of its threads, it ends the process. The bytes are measured.
    """
    size = (cells * (400 + 40 * nodes) + 500 * tagged) / ranks
    if size > (free := free_memory()):
        raise ValueError(
            f"building its {cells:,} cells takes about {size / 2**30:.3g} GiB, but this "
            f"process has at most {free / 2**30:.3g} GiB of memory left. Raise its limit"
        )


def dataset(file: Any, key: str, ranks: int = 1) -> Any:
    """Return an unread array of numbers in an HDF5 file, if that file itself holds it."""
    import h5py

    if isinstance(file.get(key, getlink=True), h5py.ExternalLink):
        raise ValueError(f"its array {key!r} is a link to another file. Copy it in with h5repack")
    array = file.get(key)
    if not isinstance(array, h5py.Dataset) or array.shape is None or array.dtype.kind not in "iufc":
        raise ValueError(f"it lacks the array of numbers {key!r}, so it is damaged")
    if array.is_virtual or array.external:
        raise ValueError(f"its array {key!r} lies in another file. Copy it in with h5repack")
    require_room(array.nbytes, ranks=ranks)
    # Compression does not shrink data ten thousand times.
    if array.nbytes > 10_000 * array.id.get_storage_size():
        raise ValueError(f"its array {key!r} claims more data than it holds, so it is damaged")
    return array


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Put a file's name on the errors that its content causes."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name the {kind} file itself.")
    if not path.is_file():
        raise FileNotFoundError(f"The {kind} file {path} does not exist.")
    try:
        yield
    except (ValueError, IndexError, KeyError, TypeError, OverflowError, MemoryError) as error:
        cause = str(error) if isinstance(error, ValueError) else f"it is corrupt ({error!r})"
        if isinstance(error, MemoryError):
            cause = "it does not fit in memory. Raise the process's limit, or use a larger machine"
        raise ValueError(f"Cannot read the {kind} {path}: {cause}.") from error
