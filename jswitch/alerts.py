"""Warnings that point at the user's own line, however deep in the package they arise."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

_LIBRARIES = "jswitch", "jax", "equinox", "numpyro", "contextlib", "functools"
_held_back: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held_back", default=None)


def warn(message: str) -> None:
    if (messages := _held_back.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def silenced() -> Iterator[list[str]]:
    """Put this thread's warnings in a list instead. `warnings.catch_warnings` would change the whole process's."""
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield messages
    finally:
        _held_back.reset(token)
