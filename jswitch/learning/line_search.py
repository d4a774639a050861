"""A line search for the weak Wolfe conditions, by doubling and bisection.

optax's zoom search holds two copies of the likelihood and its gradient, which doubles the time that a fit compiles for.
This one holds one, and treats a loss that is not finite as a step that went too far.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jswitch.recursions.scans import select

_MOST_TRIALS, _DECREASE, _CURVATURE = 30, 1e-4, 0.9


class Point(NamedTuple):
    vector: Float[Array, " size"]
    loss: Float[Array, ""]
    gradient: Float[Array, " size"]


def search(loss: Callable[[Array], Array], start: Point, direction: Float[Array, " size"]) -> Point:
    """The last trial that lowered the loss enough, or `start` if none did."""
    slope = (start.gradient * direction).sum()
    # Near the optimum, a true decrease is smaller than the loss's rounding.
    rounding = 2 * jnp.finfo(slope.dtype).eps * jnp.abs(start.loss)

    def try_next(state: tuple) -> tuple:
        best, low, high, count, _ = state
        size = jnp.where(jnp.isinf(high), jnp.maximum(2 * low, 1), jnp.where(low == 0, high / 4, (low + high) / 2))
        vector = start.vector + size * direction
        trial = Point(vector, *jax.value_and_grad(loss)(vector))
        finite = jnp.isfinite(trial.loss) & jnp.isfinite(trial.gradient).all()
        lower = finite & (trial.loss <= start.loss + _DECREASE * size * slope + rounding)
        flatter = (trial.gradient * direction).sum() >= _CURVATURE * slope
        done = (lower & flatter) | (-size * slope <= rounding)
        return select(lower, trial, best), jnp.where(lower, size, low), jnp.where(lower, high, size), count + 1, done

    state = start, jnp.zeros_like(slope), jnp.full_like(slope, jnp.inf), 0, False
    return lax.while_loop(lambda state: (state[3] < _MOST_TRIALS) & ~state[4], try_next, state)[0]
