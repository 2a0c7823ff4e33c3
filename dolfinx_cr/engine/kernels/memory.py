"""Arrays in the alignment and the order that the kernels want."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_PROCESSOR = Path("/proc/cpuinfo")
#: The number of cells that share one vector instruction. Vectors that are longer than those of the
#: processor go through memory, which makes some kernels three times as slow.
LANES = 8 if _PROCESSOR.exists() and "avx512f" in _PROCESSOR.read_text() else 4
#: The number of finite values that must follow those of a facet matrix.
PADDING = 3


def zeros(length: int | np.integer, dtype: type = np.float64) -> np.ndarray:
    """Return an array that starts at a cache line."""
    size = int(length) * np.dtype(dtype).itemsize
    storage = np.zeros(size + 64, dtype=np.uint8)
    return storage[-storage.ctypes.data % 64 :][:size].view(dtype)


def slices(count: int, width: int) -> Iterator[slice]:
    """Yield slices of whole batches of cells, whose arrays of some width stay in the cache."""
    step = LANES * max(1, 2**17 // (LANES * width))
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def batched(cells: int, *shape: int, dtype: type = np.float64) -> np.ndarray:
    """Return zeros of some shape for each cell, in which the cells of a batch lie side by side."""
    count = -(-cells // LANES)
    return zeros(count * LANES * math.prod(shape), dtype).reshape(count, *shape, LANES)


def fill(batches: np.ndarray, chunk: slice, values: np.ndarray) -> None:
    """Write the values of a slice of the cells, which starts a batch, to such an array."""
    (whole, rest), target = divmod(len(values), LANES), np.moveaxis(batches, -1, 1)
    target = target[chunk.start // LANES :]
    target[:whole] = values[: whole * LANES].reshape(whole, *target.shape[1:])
    target[whole : whole + (rest > 0), :rest] = values[whole * LANES :]
