"""Files for ParaView."""

import ctypes
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from dolfinx_cr.io import formats
from dolfinx_cr.io.sampling import full_degree, sample
from dolfinx_cr.io.staging import Staging, require_space, staged
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.expansions import single_field
from dolfinx_cr.spaces.transfer import sampled

#: The names of arrays that mean something to VTK, and of those that a VTX file has already.
_VTK_NAMES = {"vtkGhostType", "vtkOriginalPointIds"}
_VTX_NAMES = {"geometry", "connectivity", "types", "step", "TIME", "vtk.xml"}
_VTX_NAMES |= {"NumberOfNodes", "NumberOfCells", "NumberOfEntities"}
#: What XML cannot hold, or its readers turn into spaces.
_UNWRITABLE = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def _for_vtx(values: np.ndarray) -> np.ndarray:
    """Pad as in the other formats. DOLFINx would put all the zeros of a tensor last."""
    padded = formats.in_space(values)
    return padded[:, :, 0] if padded.shape[2] == 1 else padded


def _unique_names(functions: Sequence[fem.Function]) -> list[str]:
    names: list[str] = []
    taken: set[str] = set()
    for function in functions:
        name, endings = function.name, ["_real", "_imag"] if function.dtype.kind == "c" else [""]
        while taken & {name + ending for ending in endings}:
            name += f"_{len(names)}"
        names.append(name)
        taken |= {name + ending for ending in endings}
    return names


def _require_names(path: Path, functions: Sequence[fem.Function]) -> None:
    """Raise unless the readers of the format take the names of the file and the functions."""
    suffix = path.suffix.lower()
    if _UNWRITABLE.search(os.fspath(path) if suffix == ".bp" else path.name):
        raise ValueError(f"Cannot write {str(path)!r}: rename it without control characters.")
    if suffix == ".xdmf" and (":" in path.name or path.name[0].isspace()):
        raise ValueError(
            f"Cannot write {path}: XDMF cannot refer to a data file whose name has a colon or "
            "starts with a space. Rename it."
        )
    reserved = _VTK_NAMES | (_VTX_NAMES if suffix == ".bp" else set())
    for name in (function.name for function in functions):
        if not name.strip() or _UNWRITABLE.search(name):
            raise ValueError(
                f"A function has the name {name!r}. Give it one of visible characters."
            )
        if name in reserved:
            raise ValueError(f"{suffix} files reserve the name {name!r}. Rename the function.")


class _Output:
    """An open file of any format."""

    def __init__(self, path: Path, functions: Sequence[fem.Function]) -> None:
        self._path, self._functions, self._suffix = path, functions, path.suffix.lower()
        self._mesh = functions[0].function_space.mesh
        self._degree = full_degree(self._mesh, functions)
        self._names = _unique_names(functions)
        self._file: Any = None

    def add(self, time: float | None) -> None:
        if self._suffix == ".bp":
            self._add_vtx(time or 0.0)
            return
        samples = sample(self._mesh, self._functions, self._degree)
        with parallel.collective_errors(self._mesh.comm):
            if self._mesh.comm.rank == 0 and self._suffix == ".vtu":
                formats.write_vtu(self._path, samples, self._names)
            elif self._mesh.comm.rank == 0:
                series = formats.PvdSeries if self._suffix == ".pvd" else formats.XdmfSeries
                self._file = self._file or series(self._path)
                self._file.add(samples, self._names, time)

    def _add_vtx(self, time: float) -> None:
        # ParaView takes the nodes of a Lagrange cell to be equispaced.
        variant = basix.LagrangeVariant.equispaced
        fields = [
            sampled(function, self._degree, variant, _for_vtx) for function in self._functions
        ]
        self._require_room(fields)
        if self._file is None:
            self._fields = fields
            for field, name in zip(fields, self._names, strict=True):
                field.name = name
            self._file = dolfinx.io.VTXWriter(self._mesh.comm, self._path, fields)
        for target, field in zip(self._fields, fields, strict=True):
            target.x.array[:] = field.x.array
        try:
            self._file.write(time)
        except RuntimeError:
            # ADIOS2 would fail again when the writer is destroyed, and that ends the process.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._file))
            raise

    def _require_room(self, fields: Sequence[fem.Function]) -> None:
        """Raise unless the disk has room for a step."""
        comm, nodes = self._mesh.comm, fields[0].function_space.dofmap.list
        # Each node has its coordinates, its number twice, a mark and the values.
        own = 48 * nodes.size + 8 * len(nodes) + sum(field.x.array.nbytes for field in fields)
        size = comm.allreduce(own + 2**12)
        with parallel.collective_errors(comm):
            if comm.rank == 0:
                written = sum(path.stat().st_size for path in self._path.glob("data.*"))
                require_space(self._path.parent, size, written)

    def close(self) -> None:
        if self._suffix == ".bp" and self._file is not None:
            self._file.close()


def _communicator(path: Any, functions: Sequence[fem.Function], suffixes: Sequence[str]) -> Any:
    """Check the arguments of a writer, and return the ranks that take part."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise ValueError(f"Cannot write {path}: the suffix must be one of {', '.join(suffixes)}.")
    if suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("This DOLFINx was built without ADIOS2. Write a .vtu or .pvd file.")
    if not functions or not all(isinstance(function, fem.Function) for function in functions):
        raise TypeError("Pass the path first, and then one or more Functions.")
    mesh = functions[0].function_space.mesh
    if any(function.function_space.mesh is not mesh for function in functions):
        raise ValueError("The functions of one file must share a mesh. Write them separately.")
    for function in functions:
        single_field(function)
    with parallel.collective_errors(mesh.comm):
        _require_names(Path(path), functions)
    return mesh.comm


def write(path: str | os.PathLike[str], *functions: fem.Function) -> None:
    """Write functions, with their jumps, to a file that ParaView opens.

    If writing fails, a file that was there stays whole.

    Args:
        path: The suffix chooses the format. `.bp` (VTX), `.vtu` and `.pvd` keep the full degree;
            `.xdmf` splits a cell of degree p into p² or p³ linear ones. Only `.bp` is written by
            all ranks; the others pass through rank 0.
        *functions: Scalar, vector or tensor functions on one mesh. They keep their names.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        uh = cr.interpolate(lambda x: x[0] ** 4, cr.functionspace(square, 4))
        uh.name = "temperature"
        cr.write("result.vtu", uh)
    """
    comm = _communicator(path, functions, (".bp", ".vtu", ".pvd", ".xdmf"))
    with staged(path, comm) as scratch:
        output = _Output(scratch, functions)
        output.add(None)
        output.close()


class TimeSeries:
    """A file for ParaView with the values of some functions at several times.

    Use it in a `with` statement. The steps collect in a folder `<name>.incomplete-*`, and replace
    the file when the series is closed. After an exception, that folder keeps the steps so far, and
    an older file of the same name stays as it was.

    Args:
        path: The file. Its suffix is `.bp`, `.pvd` or `.xdmf`, which `write` explains.
        *functions: The functions whose present values each `write` records.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        uh = fem.Function(cr.functionspace(square, 2), name="temperature")
        with cr.TimeSeries("cooling.pvd", uh) as series:
            for t in (0.0, 0.5, 1.0):
                uh.interpolate(lambda x: np.exp(-t) * x[0])
                series.write(t)
    """

    def __init__(self, path: str | os.PathLike[str], *functions: fem.Function) -> None:
        self._staging = Staging(path, _communicator(path, functions, (".bp", ".pvd", ".xdmf")))
        self._output: _Output | None = _Output(self._staging.path, functions)

    def write(self, time: float) -> None:
        """Add a step with the present values of the functions, on the mesh as it is now.

        Args:
            time: The time that ParaView shows for the step.
        """
        if self._output is None:
            raise ValueError("This TimeSeries is closed. Write inside its `with` statement.")
        if not math.isfinite(time := float(time)):
            raise ValueError(f"The time must be finite, got {time}.")
        self._output.add(time)

    def close(self) -> None:
        """Finish the file and move it into place."""
        if self._output is not None:
            self._output.close()
            self._output = None
            self._staging.commit()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            self.close()
