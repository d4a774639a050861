"""Checks on sizes, counts and keys. A request too large to run is refused before any of it is allocated."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

MAX_SIZE = 2**20


class TooLargeError(ValueError):
    pass


def check_size(size: int, max_size: int, cause: str, remedy: str) -> None:
    if size > max_size:
        raise TooLargeError(
            f"{cause} needs {size:,} numbers a step, over the limit of {max_size:,}. {remedy}, or raise the limit "
            "with the method's max_size=."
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


def check_key(key: Any) -> PRNGKeyArray:
    if isinstance(key, jax.Array) and key.dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0):
        raise TypeError(
            f"key must be one JAX random key, not {type(key).__name__}. Make one with jax.random.key(seed)."
        )
    return key
