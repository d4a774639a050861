"""A line search for the weak Wolfe conditions, by doubling and bisection, on the host or in a compiled loop.

optax's zoom search holds two copies of the likelihood and its gradient, which doubles the time that a fit compiles for.
This one holds one, and treats a loss that is not finite as a step that went too far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from jswitch.learning.surface import Point
from jswitch.series.arrays import Numbers, namespace

_MOST_TRIALS, _DECREASE, _CURVATURE = 30, 1e-4, 0.9
# The most that a first trial moves any number. Where the loss is flat, a longer step would be taken, and would leave a
# variance or a probability that no later step can bring back, and that float32 cannot hold.
_LONGEST_FIRST_STEP = 10.0


class _Bracket(NamedTuple):
    best: Point
    low: Numbers
    high: Numbers
    trials_left: Numbers


def search(evaluate: Callable[[Numbers, Numbers], Point], start: Point, direction: Float[Numbers, "... size"]) -> Point:
    """The last trial that lowered the loss enough, or `start` if none did.

    On the host, a leading axis holds separate searches, and `evaluate(vectors, wanted)` may skip those that have ended.
    """
    xp = namespace(direction)
    direction = direction / xp.maximum(xp.abs(direction).max(-1, keepdims=True) / _LONGEST_FIRST_STEP, 1)
    slope = (start.gradient * direction).sum(-1)
    # Near the optimum, a true decrease is smaller than the loss's rounding.
    rounding = 2 * np.finfo(slope.dtype).eps * abs(start.loss)

    def try_next(bracket: _Bracket) -> _Bracket:
        best, low, high, trials_left = bracket
        size = xp.where(high == np.inf, xp.maximum(2 * low, 1), xp.where(low == 0, high / 4, (low + high) / 2))
        trial = evaluate(start.vector + size[..., None] * direction, trials_left > 0)
        new_slope = (trial.gradient * direction).sum(-1)
        lower = xp.isfinite(trial.loss + new_slope) & (trial.loss <= start.loss + _DECREASE * size * slope + rounding)
        done = (lower & (new_slope >= _CURVATURE * slope)) | (-size * slope <= rounding) | (trials_left == 0)
        best = Point(*(xp.where(lower, new.T, old.T).T for new, old in zip(trial, best, strict=True)))
        return _Bracket(best, xp.where(lower, size, low), xp.where(lower, high, size), (trials_left - 1) * ~done)

    zero = xp.zeros_like(slope)
    bracket = _Bracket(start, zero, zero + np.inf, xp.full(slope.shape, _MOST_TRIALS, np.int32))
    if xp is not np:
        return lax.while_loop(lambda bracket: bracket.trials_left > 0, try_next, bracket).best
    while bracket.trials_left.any():
        bracket = try_next(bracket)
    return bracket.best
