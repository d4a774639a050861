"""Checks on sizes, counts and keys. A request too large to run is refused before any of it is allocated."""

import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

MAX_SIZE = 2**20
_most_in_all = 2**30


class TooLargeError(ValueError):
    pass


class UnsupportedError(ValueError):
    """A model or a method lacks what a verb needs."""


def _spelled(count: int) -> str:
    """Python refuses to print a number of thousands of digits, which a power of the regimes can have."""
    return f"{count:,}" if count < 10**30 else f"about 1e{math.log10(count):.0f}"


def check_size(size: int, max_size: int, cause: str, remedy: str) -> None:
    if size > max_size:
        raise TooLargeError(
            f"{cause} needs {_spelled(size)} numbers a step, over the limit of {max_size:,}. {remedy}, or raise the "
            "limit with the method's max_size=."
        )


def set_size_limit(numbers: int) -> int:
    """Set the most numbers that one call may hold, and return the old limit, which is 2³⁰ at first.

    A horizon, an order, a number of draws or any other size that would need more is refused at once.

    Example:
        >>> old = js.set_size_limit(2**33)
        >>> js.set_size_limit(old) == 2**33
        True
    """
    global _most_in_all
    old, _most_in_all = _most_in_all, check_count("numbers", numbers)
    return old


def check_total(cause: str, numbers: int) -> None:
    if numbers > _most_in_all:
        raise TooLargeError(
            f"{cause}, which needs {_spelled(numbers)} numbers, over the limit of {_most_in_all:,}. Ask for less at a "
            "time, or raise the limit with jswitch.set_size_limit if you have the memory."
        )


def check_count(name: str, value: object, least: int = 1) -> int:
    """A size that the user passed, as a plain integer."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    try:
        count = value.__index__()
    except TypeError as error:
        raise TypeError(f"{name} sets a shape, so it must be a plain integer. Under jit, make it static.") from error
    if count < least:
        raise ValueError(f"{name} is {count}, but must be at least {least}.")
    return count


def is_key(value: object) -> TypeGuard[PRNGKeyArray]:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_key(key: object) -> PRNGKeyArray:
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(jnp.asarray(key))
    if not is_key(key) or key.ndim:
        raise TypeError(
            f"key must be one JAX random key, not {type(key).__name__}. Make one with jax.random.key(seed)."
        )
    return key
