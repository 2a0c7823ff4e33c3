"""The script that runs another library's reader: FORMAT PATH BYTES SECONDS.

It imports nothing of this package, and writes NumPy arrays to its standard output.
"""

import contextlib
import io
import os
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def _with_meshio(reader: Callable[[str], Any], path: str) -> dict[str, Any]:
    mesh = reader(path)
    arrays = {"points": mesh.points, "kinds": [block.type for block in mesh.cells]}
    arrays |= {f"cells {index}": block.data for index, block in enumerate(mesh.cells)}
    for name, parts in mesh.cell_data.items():
        if parts and all(np.size(part) == len(part) for part in parts):
            arrays[f"data {name}"] = np.concatenate([np.ravel(part) for part in parts])
    return arrays | {f"field {name}": value for name, value in mesh.field_data.items()}


def _with_netcdf(dataset: Callable[[str], Any], path: str) -> dict[str, Any]:
    wanted = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns")
    arrays = {}
    with dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        for name, variable in file.variables.items():
            if name.startswith(wanted):
                arrays[name] = variable[:]
            if name.startswith("connect"):
                arrays[f"kind {name}"] = variable.elem_type
    return arrays


def _limit(kind: int, value: int) -> None:
    hard = resource.getrlimit(kind)[1]
    resource.setrlimit(kind, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))


def main(kind: str, path: str, size: str, seconds: str) -> None:
    """Read a file under limits on the further memory and on the time."""
    # Libraries print their warnings, and those must not mix with the arrays.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    library = __import__("netCDF4" if kind == "exodus" else "meshio")
    _limit(resource.RLIMIT_CORE, 0)
    _limit(resource.RLIMIT_CPU, int(seconds))
    with contextlib.suppress(OSError, ValueError):
        mapped = resource.getpagesize() * int(Path("/proc/self/statm").read_text().split()[0])
        _limit(resource.RLIMIT_AS, mapped + int(size))
    try:
        if kind == "exodus":
            arrays = _with_netcdf(library.Dataset, path)
        else:
            arrays = _with_meshio(getattr(library, kind).read, path)
    except MemoryError:
        arrays = {"error": "it claims more data than it holds, or than fits in memory"}
    except Exception as error:
        arrays = {"error": f"{library.__name__} finds it corrupt or unsupported ({error!r:.200})"}
    np.savez(buffer := io.BytesIO(), **arrays)
    output.write(buffer.getbuffer())
    output.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
