"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings

_LIBRARIES = "jswitch", "jax", "equinox", "numpyro", "contextlib", "functools"


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
