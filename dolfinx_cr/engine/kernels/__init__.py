"""Compile and call the C kernels, with the compiler and the cache that DOLFINx uses for forms."""

import contextlib
import ctypes
import functools
import hashlib
import mmap
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import jit

from dolfinx_cr.elements.family import MAX_DEGREE
from dolfinx_cr.mesh import parallel

#: The number of cells that share one vector instruction.
LANES = 8
#: The number of finite values that must follow those of an edge matrix.
PADDING = 3

Argument = np.ndarray | int | None

_HUGE_PAGE = 2**21
_FILES = sorted(Path(__file__).parent.glob("*.[ch]"))
_SOURCES = [path for path in _FILES if path.suffix == ".c"]
_FLAGS = ["-O2", "-fpeel-loops", "-shared", "-fPIC", "-fno-math-errno"]
_FLAGS += [f"-DLANES={LANES}", f"-DMAX_DEGREE={MAX_DEGREE}"]
_libraries: list[ctypes.CDLL] = []


def load(comm: MPI.Comm) -> None:
    """Make the kernels available on all ranks. Rank 0 goes first, to fill a shared cache."""
    for turn in (comm.rank == 0, True):
        with parallel.collective_errors(comm):
            if turn and not _libraries:
                _libraries.append(ctypes.CDLL(str(_build())))


def _converted(name: str, argument: Argument) -> object:
    if not isinstance(argument, np.ndarray):
        return None if argument is None else ctypes.c_int64(argument)
    if not argument.flags.c_contiguous:
        raise ValueError(f"The kernel {name} was given an array with gaps.")
    return ctypes.c_void_p(argument.ctypes.data)


def bind(name: str, *leading: Argument) -> Callable[..., int]:
    """Return a kernel with its leading arguments filled in, for calls in a loop."""
    convert = functools.partial(_converted, name)
    kernel = functools.partial(getattr(_libraries[0], name), *map(convert, leading))
    vars(kernel)["arrays"] = leading  # The pointers alone do not keep them alive.
    return lambda *rest: kernel(*map(convert, rest))


def call(name: str, *arguments: Argument) -> int:
    """Call a kernel. Arrays must be contiguous and of the type that it declares."""
    return bind(name)(*arguments)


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


def _processor() -> str:
    """Describe the instruction set, so that machines with one home folder get their own build."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = [line for line in lines if line.startswith(("flags", "Features"))]
    return platform.machine() + (features[0] if features else platform.node())


def _build() -> Path:
    text = "".join([*(source.read_text() for source in _FILES), *_FLAGS, _processor()])
    folder = Path(jit.get_options()["cache_dir"])
    library = folder / f"dolfinx_cr_{hashlib.sha256(text.encode()).hexdigest()[:20]}.so"
    if library.exists():
        return library
    folder.mkdir(parents=True, exist_ok=True)
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        output = Path(scratch) / library.name
        for tuning in (["-march=native"], []):
            command = [*compiler, *_FLAGS, *tuning, *map(str, _SOURCES), "-o", str(output), "-lm"]
            try:
                subprocess.run(command, check=True, capture_output=True, text=True)
            except (OSError, subprocess.CalledProcessError) as error:
                reason = getattr(error, "stderr", error)
            else:
                return output.replace(library)
    raise RuntimeError(
        f"Compiling the kernels of dolfinx_cr failed: {reason}\n"
        "Install GCC or Clang, or name one in the environment variable CC."
    )
