"""Telling whether the values from which an operator was built have changed."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine import interrupts
from dolfinx_cr.mesh import parallel
from dolfinx_cr.upstream.integrals import arrays_of_compiled


def arrays_of(forms: Iterable[Any]) -> list[np.ndarray]:
    """Return the arrays that some forms read: coordinates, constants and functions."""
    arrays = []
    for form in forms:
        if isinstance(form, fem.Form):
            arrays += arrays_of_compiled(form)
            continue
        arrays += [domain.ufl_cargo().geometry.x for domain in form.ufl_domains()]
        arrays += [constant.value for constant in form.constants()]
        arrays += [function.x.array for function in form.coefficients()]
    return list({(array.ctypes.data, array.size): array for array in arrays}.values())


class ChangeTracker:
    """Remembers the values in some arrays."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._latest: list[np.ndarray] = []
        self._accepted: list[np.ndarray] | None = None

    def have_changed(self, arrays: Iterable[Any]) -> bool:
        """Return whether the arrays have changed on some rank since `accept`, and void it if so."""
        self._latest = [np.asarray(0 if array is None else array) for array in arrays]
        is_same = self._accepted is not None and all(
            map(np.array_equal, self._latest, self._accepted)
        )
        if parallel.anywhere(self._comm, not is_same):
            self._accepted = None
        return self._accepted is None

    def accept(self) -> None:
        """Record that an operator has been built from the arrays last seen."""
        self._accepted = [array.copy() for array in self._latest]

    def record(self, arrays: Iterable[np.ndarray]) -> None:
        """Accept the values in some arrays, whether they have changed or not."""
        self._latest = list(arrays)
        self.accept()

    @property
    def has_accepted(self) -> bool:
        """Whether some values have been accepted, and still count."""
        return self._accepted is not None

    def forget(self) -> None:
        """Make the next arrays count as changed."""
        self._accepted = None

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Put the accepted values back for a while, in those arrays that have changed since.

        That happens only if a script asks for a result of an earlier solve, such as a force, after
        it has changed the data. Ctrl-C then waits until the script has its values again.
        """
        pairs = zip(self._latest, self._accepted or [], strict=False)
        changed = [(now, now.copy(), then) for now, then in pairs if not np.array_equal(now, then)]
        with interrupts.delayed() if changed else contextlib.nullcontext():
            try:
                for array, _, accepted in changed:
                    array[...] = accepted
                yield
            finally:
                for array, present, _ in changed:
                    array[...] = present
