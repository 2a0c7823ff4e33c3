"""Arrays in the alignment and the order that the kernels want."""

import contextlib
import mmap

import numpy as np

#: The number of cells that share one vector instruction.
LANES = 8
#: The number of finite values that must follow those of an edge matrix.
PADDING = 3

_HUGE_PAGE = 2**21


def zeros(length: int | np.integer, dtype: type = np.float64) -> np.ndarray:
    """Return an array that starts at a cache line, and from 0.5 to 32 MB lies in huge pages.

    NumPy leaves arrays under 4 MB, and both ends of larger ones, in small pages. The first touch
    of those slows a short solve. In still larger arrays the ends do not matter.
    """
    size = int(length) * np.dtype(dtype).itemsize
    if not _HUGE_PAGE // 4 <= size <= 16 * _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        storage, boundary = np.zeros(size + 64, dtype=np.uint8), 64
    else:
        pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):  # Not every kernel has huge pages.
            pages.madvise(mmap.MADV_HUGEPAGE)
        storage, boundary = np.frombuffer(pages, dtype=np.uint8), _HUGE_PAGE
    return storage[-storage.ctypes.data % boundary :][:size].view(dtype)


def interleaved(array: np.ndarray) -> np.ndarray:
    """Return a copy of an array by cell in which the cells of each batch lie side by side."""
    padded = np.pad(array, [(0, -len(array) % LANES)] + [(0, 0)] * (array.ndim - 1))
    batches = padded.reshape(len(padded) // LANES, LANES, *array.shape[1:])
    return np.ascontiguousarray(np.moveaxis(batches, 1, -1))
