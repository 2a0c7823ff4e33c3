"""The script that reads the arrays of an Exodus file with netCDF4: PATH BYTES SECONDS.

It imports nothing of this package, and writes NumPy arrays to its standard output.
"""

import contextlib
import io
import os
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np

_WANTED = ("coord", "connect", "elem_ss", "side_ss", "node_ns")


def _arrays(file: Any) -> dict[str, Any]:
    file.set_auto_mask(False)
    file.set_auto_chartostring(False)
    arrays = {}
    for name, variable in file.variables.items():
        if name.startswith(_WANTED) or name.endswith(("_names", "_prop1")):
            arrays[name] = variable[:]
        if name.startswith("connect"):
            arrays[f"kind {name}"] = variable.elem_type
    return arrays


def _limit(kind: int, value: int) -> None:
    hard = resource.getrlimit(kind)[1]
    resource.setrlimit(kind, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))


def main(path: str, size: str, seconds: str) -> None:
    """Read a file under limits on the further memory and on the time."""
    # The library prints its warnings, and those must not mix with the arrays.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    import netCDF4

    _limit(resource.RLIMIT_CORE, 0)
    _limit(resource.RLIMIT_CPU, int(seconds))
    with contextlib.suppress(OSError, ValueError):
        mapped = resource.getpagesize() * int(Path("/proc/self/statm").read_text().split()[0])
        _limit(resource.RLIMIT_AS, mapped + int(size))
    try:
        with netCDF4.Dataset(path) as file:
            arrays = _arrays(file)
    except MemoryError:
        arrays = {"error": "it claims more data than it holds, or than fits in memory"}
    except Exception as error:
        arrays = {"error": f"netCDF4 finds it corrupt or unsupported ({error!r:.200})"}
    np.savez(buffer := io.BytesIO(), **arrays)
    output.write(buffer.getbuffer())
    output.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
