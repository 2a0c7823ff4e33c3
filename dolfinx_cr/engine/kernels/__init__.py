"""The C kernels, and calls to them that are checked against their header."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np

from dolfinx_cr.engine.kernels.build import build
from dolfinx_cr.mesh import parallel

_TYPES = {
    "double": (np.dtype(np.float64),),
    "float": (np.dtype(np.float32),),
    "int32_t": (np.dtype(np.int32),),
    "int64_t": (np.dtype(np.int64),),
    "uint8_t": (np.dtype(np.uint8), np.dtype(bool)),
}


@functools.cache
def _interface() -> cffi.FFI:
    lines = Path(__file__).with_name("kernels.h").read_text().splitlines()
    interface = cffi.FFI()
    interface.cdef("\n".join(line for line in lines if not line.startswith("#")))
    return interface


def _converted(value: Any, declared: Any, name: str) -> Any:
    """Return a value as its declared C type. CFFI checks all but the arrays."""
    if isinstance(value, Struct):
        return value.pointer
    if declared.kind != "pointer":
        return value
    if value is None:
        return _interface().NULL
    if not isinstance(value, np.ndarray) or value.dtype not in _TYPES.get(declared.item.cname, ()):
        given = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"{name} is declared as {declared.cname}, but was given {given}.")
    if not value.flags.c_contiguous:
        raise ValueError(f"{name} was given an array with gaps.")
    return _interface().from_buffer(declared, value)


class Struct:
    """A structure of kernels.h. It keeps the arrays that it points to alive."""

    def __init__(self, kind: str, **fields: Any) -> None:
        declared = dict(_interface().typeof(kind).fields)
        if fields.keys() != declared.keys():
            raise TypeError(f"{kind} has the fields {list(declared)}, got {list(fields)}.")
        self._fields = {
            name: _converted(value, declared[name].type, f"{kind}.{name}")
            for name, value in fields.items()
        }
        self.pointer = _interface().new(f"{kind} *", self._fields)


class Kernels:
    """The functions and constants of kernels.h, as attributes.

    Attributes:
        components: The number of real components for which they were built.
    """

    def __init__(self, components: int, dimension: int) -> None:
        self.components = components
        self._library = _interface().dlopen(str(build(components, dimension)))

    def __getattr__(self, name: str) -> Any:
        entry = getattr(self._library, name)
        vars(self)[name] = entry if isinstance(entry, int) else self.bind(name)
        return vars(self)[name]

    def bind(self, name: str, *leading: Any) -> Callable[..., int]:
        """Return a kernel with its leading arguments filled in, for calls in a loop."""
        function = getattr(self._library, name)
        declared = _interface().typeof(function).args
        first = [_converted(*pair, name) for pair in zip(leading, declared, strict=False)]

        def call(*rest: Any) -> int:
            # It refers to `leading`, which keeps the arrays of structures alive.
            pairs = zip(rest, declared[len(leading) :], strict=True)
            return function(*first, *(_converted(*pair, name) for pair in pairs))

        return call


_loaded: dict[tuple[int, int], Kernels] = {}


def load(comm: MPI.Comm, components: int = 1, dimension: int = 2) -> Kernels:
    """Return the kernels on all ranks. Rank 0 goes first, to fill a shared cache."""
    for turn in (comm.rank == 0, True):
        with parallel.collective_errors(comm):
            if turn and (components, dimension) not in _loaded:
                _loaded[components, dimension] = Kernels(components, dimension)
    return _loaded[components, dimension]
