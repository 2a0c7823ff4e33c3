"""Letting Ctrl-C wait until a call to PETSc has ended, as it does where that calls no Python code.

PETSc would garble an exception in one of our callbacks, and leave its vectors locked.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_waiting: list[tuple[Any, ...]] = []


def _note(*arguments: Any) -> None:
    _waiting.append(arguments)


def is_waiting() -> bool:
    """Return whether this rank has had an interrupt, so that a long call had better end."""
    return bool(_waiting)


@contextlib.contextmanager
def delayed() -> Iterator[None]:
    """Pass an interrupt to its handler only when the outermost of these blocks ends."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and callable(handler)) or handler is _note:
        yield
        return
    signal.signal(signal.SIGINT, _note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if _waiting:
            arguments, _waiting[:] = _waiting[0], []
            handler(*arguments)
