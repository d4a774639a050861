"""Arithmetic on probabilities that may be exactly zero, with finite derivatives."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jswitch.recursions.linalg import aligned


def safe_log(probs: Array) -> Array:
    """`log`, except that the derivative at zero is zero: an impossible event stays impossible."""
    zero = probs == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probs)))


def safe_sqrt(values: Array) -> Array:
    """`sqrt`, which is zero, with finite derivatives, where a value is next to nothing or was rounded to less."""
    is_nothing = values < negligible(values.dtype) ** 2
    return jnp.where(is_nothing, 0, jnp.sqrt(jnp.where(is_nothing, 1, values)))


def as_shift(logs: Array) -> Array:
    """Zero in place of `-inf`, so that subtracting it makes no NaN."""
    return jnp.where(logs == -jnp.inf, 0, logs)


def once(logs: Array) -> Array:
    """The logarithms, computed in one kernel for all that read them.

    Two kernels may round differently, and after a wild row one unit in the last place overflows an exponential. XLA
    never repeats a remainder, whereas before JAX 0.12 it does repeat what lies behind a barrier.
    """
    largest = float(jnp.finfo(logs.dtype).max)
    same = lax.rem(jnp.clip(logs, -largest / 2, largest / 2), jnp.full_like(logs, largest))
    return jnp.where(same <= -largest / 2, -jnp.inf, same)


def peak(logs: Array, axis: int) -> Array:
    """The shift that brings the largest entry along `axis` to zero. It cancels, so it has no derivative."""
    return as_shift(lax.stop_gradient(logs).max(axis, keepdims=True))


def logsumexp(logs: Array, axis: int) -> Array:
    top = peak(logs, axis)
    return safe_log(jnp.exp(logs - top).sum(axis)) + top.squeeze(axis)


def normalize(logs: Array, axis: int = -1) -> tuple[Array, Array]:
    """Log-probabilities along an axis, and the log of the total that was divided out."""
    top = peak(logs, axis)
    # In two steps, since beside the huge logarithms of a wild row the second would be rounded away.
    rest = safe_log(jnp.exp(logs - top).sum(axis, keepdims=True))
    return (logs - top) - as_shift(rest), (rest + top).squeeze(axis)


def softmax(logs: Array, axis: int) -> tuple[Array, Array]:
    """Probabilities along `axis`, all zero where nothing is possible, and the log of their total."""
    top = peak(logs, axis)
    weights = jnp.exp(logs - top)
    total = weights.sum(axis, keepdims=True)
    return weights / jnp.where(total == 0, 1, total), (safe_log(total) + top).squeeze(axis)


def negligible(dtype: jnp.dtype) -> float:
    """The probability under which a second derivative of its reciprocal would overflow."""
    return float(jnp.finfo(dtype).tiny) ** 0.3


def share(part: Array, total: Array) -> Array:
    """`part / total` for probabilities, and zero where the total is negligible."""
    part, total = aligned(part, total)
    empty = total < negligible(total.dtype)
    return jnp.where(empty, 0, part / jnp.where(empty, 1, total))
