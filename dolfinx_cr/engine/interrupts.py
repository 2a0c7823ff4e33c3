"""Letting Ctrl-C wait until a solve has ended, as it does where PETSc calls no Python code.

PETSc would garble an exception in one of our callbacks, and leave its vectors locked.
"""

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator
from typing import Any

_waiting: list[tuple[Any, ...]] = []


def is_waiting() -> bool:
    """Return whether this rank is about to get `KeyboardInterrupt`, so that a long call may end."""
    return any(handler is signal.default_int_handler for handler, _ in _waiting)


def _note(handler: Any, *arguments: Any) -> None:
    _waiting.append((handler, arguments))


@contextlib.contextmanager
def delayed() -> Iterator[None]:
    """Pass an interrupt to its handler only when the outermost of these blocks ends."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and callable(handler)) or getattr(handler, "func", None) is _note:
        yield
        return
    signal.signal(signal.SIGINT, functools.partial(_note, handler))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if _waiting:
            arguments, _waiting[:] = _waiting[0][1], []
            handler(*arguments)
