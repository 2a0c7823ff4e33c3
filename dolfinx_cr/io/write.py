"""Files for ParaView."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import basix
import dolfinx
from dolfinx import fem

from dolfinx_cr.io import formats
from dolfinx_cr.io.sampling import full_degree, sample
from dolfinx_cr.io.staging import Staging, staged
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.transfer import sampled


class _Output:
    """An open file of any format."""

    def __init__(self, path: Path, functions: Sequence[fem.Function]) -> None:
        self._path, self._functions, self._suffix = path, functions, path.suffix.lower()
        self._mesh = functions[0].function_space.mesh
        self._degree = full_degree(self._mesh, functions)
        self._names: list[str] = []
        for function in functions:
            name = function.name
            while name in self._names:
                name += f"_{len(self._names)}"
            self._names.append(name)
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
        fields = [sampled(function, self._degree, variant) for function in self._functions]
        if self._file is None:
            self._fields = fields
            for field, name in zip(fields, self._names, strict=True):
                field.name = name
            self._file = dolfinx.io.VTXWriter(self._mesh.comm, self._path, fields)
        for target, field in zip(self._fields, fields, strict=True):
            target.x.array[:] = field.x.array
        self._file.write(time)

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
    return mesh.comm


def write(path: str | os.PathLike[str], *functions: fem.Function) -> None:
    """Write functions, with their jumps, to a file that ParaView opens.

    If writing fails, a file that was there stays whole.

    Args:
        path: The suffix chooses the format. `.bp` (VTX), `.vtu` and `.pvd` keep the full degree;
            `.xdmf` splits a cell of degree p into p² linear ones. Only `.bp` is written by all
            ranks; the others pass through rank 0.
        *functions: Scalar, vector or tensor functions on one mesh. They keep their names.
    """
    comm = _communicator(path, functions, (".bp", ".vtu", ".pvd", ".xdmf"))
    with staged(path, comm) as scratch:
        output = _Output(scratch, functions)
        output.add(None)
        output.close()


class TimeSeries:
    """A file with the values of some functions at several times. Use it in a `with` statement.

    The steps collect in a folder `<name>.incomplete-*` and replace the file on closing. After an
    exception, that folder stays and so does the old file.

    Args:
        path: As in `write`, but not `.vtu`, which holds a single time.
        *functions: The functions whose present values each `write` records.
    """

    def __init__(self, path: str | os.PathLike[str], *functions: fem.Function) -> None:
        self._staging = Staging(path, _communicator(path, functions, (".bp", ".pvd", ".xdmf")))
        self._output: _Output | None = _Output(self._staging.path, functions)

    def write(self, time: float) -> None:
        """Record the present values."""
        if self._output is None:
            raise ValueError("This TimeSeries is closed. Write inside its `with` statement.")
        self._output.add(float(time))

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
