"""Warnings that point at the user's own line, however deep in the package they arise."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

_LIBRARIES = "jswitch", "jax", "equinox", "numpyro", "contextlib", "functools"
_is_silenced = contextvars.ContextVar("is_silenced", default=False)


def warn(message: str) -> None:
    if _is_silenced.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop this package's warnings in this thread. `warnings.catch_warnings` would change the whole process's."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)
