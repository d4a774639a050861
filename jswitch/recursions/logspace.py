"""Arithmetic on probabilities that may be exactly zero, with finite derivatives."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jswitch.recursions.linalg import aligned


def safe_log(probs: Array) -> Array:
    """`log`, except that the derivative at zero is zero: an impossible event stays impossible."""
    zero = probs == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probs)))


def as_shift(logs: Array) -> Array:
    """Zero in place of `-inf`, so that subtracting it makes no NaN."""
    return jnp.where(logs == -jnp.inf, 0, logs)


def peak(logs: Array, axis: int) -> Array:
    """The shift that brings the largest entry along `axis` to zero. It cancels, so it has no derivative."""
    return as_shift(lax.stop_gradient(logs).max(axis, keepdims=True))


def logsumexp(logs: Array, axis: int) -> Array:
    top = peak(logs, axis)
    return safe_log(jnp.exp(logs - top).sum(axis)) + top.squeeze(axis)


def normalize(logs: Array) -> tuple[Array, Array]:
    """Log-probabilities along the last axis, and the log of the total that was divided out."""
    total = logsumexp(logs, -1)
    return logs - as_shift(total)[..., None], total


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
