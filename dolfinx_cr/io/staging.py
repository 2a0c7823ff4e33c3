"""Write files beside their destination, and move them there only when they are whole."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from dolfinx_cr.mesh import parallel


def require_space(folder: Path, size: int, written: int = 0) -> None:
    """Raise unless a file that has some bytes can take more.

    HDF5 and ADIOS2 may end the process when a write fails, so they must not be the first to know.
    """
    size += 2**16  # This is for their own tables.
    with tempfile.TemporaryFile(dir=folder) as trial:
        trial.truncate(written + size)  # This meets any limit on the size of a file.
    if shutil.disk_usage(folder).free < size:
        raise OSError(errno.ENOSPC, f"The disk of {folder.parent} has no room for {size:,} bytes.")


class Staging:
    """A scratch folder beside a destination.

    Attributes:
        path: Where to write. Files that belong with it go in the same folder.
    """

    def __init__(self, destination: str | os.PathLike[str], comm: MPI.Comm) -> None:
        self._destination, self._comm = Path(destination), comm
        folder = None
        with parallel.collective_errors(comm):
            if comm.rank == 0:
                self._require_replaceable()
                self._destination.parent.mkdir(parents=True, exist_ok=True)
                prefix = f"{self._destination.name[:50]}.incomplete-"
                folder = tempfile.mkdtemp(prefix=prefix, dir=self._destination.parent)
        self.path = Path(comm.bcast(folder)) / self._destination.name

    def _require_replaceable(self) -> None:
        # An ADIOS2 "file" is a folder. No other folder is ever replaced.
        path = self._destination
        is_adios = path.suffix.lower() == ".bp" and (path / "md.idx").exists()
        if path.is_dir() and not is_adios:
            raise IsADirectoryError(f"{path} is a folder. Choose another name for the file.")

    def commit(self) -> None:
        """Move everything to the destination's folder, the main file last."""
        self._comm.barrier()
        with parallel.collective_errors(self._comm):
            if self._comm.rank == 0:
                for source in sorted(self.path.parent.iterdir(), key=lambda p: p == self.path):
                    target = self._destination.with_name(source.name)
                    if source.is_dir() and target.exists():
                        target.rename(self.path.with_name("replaced"))
                    source.replace(target)
                self.discard()

    def discard(self) -> None:
        """Remove the scratch folder."""
        if self._comm.rank == 0:
            shutil.rmtree(self.path.parent, ignore_errors=True)


@contextlib.contextmanager
def staged(destination: str | os.PathLike[str], comm: MPI.Comm) -> Iterator[Path]:
    """Yield the path to write to. The body must raise on all ranks or on none."""
    staging = Staging(destination, comm)
    try:
        yield staging.path
        staging.commit()
    finally:
        staging.discard()
