"""Line searches for the weak Wolfe conditions, by doubling and bisection.

Unlike SciPy's, many go side by side, and a loss that is not finite counts as a step that went too far.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jswitch.learning.surface import Point

_MOST_TRIALS, _DECREASE, _CURVATURE = 30, 1e-4, 0.9
# The most that a first trial moves any number. Where the loss is flat, a longer step would be taken, and would leave a
# variance or a probability that no later step can bring back, and that float32 cannot hold.
_LONGEST_FIRST_STEP = 10.0


def search(
    evaluate: Callable[[Float[np.ndarray, "n size"], Bool[np.ndarray, " n"]], Point],
    start: Point,
    direction: Float[np.ndarray, "n size"],
) -> Point:
    """For each search, the last trial that lowered the loss enough, or its start if none did.

    `evaluate(vectors, wanted)` may skip the searches that have ended.
    """
    direction = direction / np.maximum(abs(direction).max(-1, keepdims=True) / _LONGEST_FIRST_STEP, 1)
    # Rounding can turn a direction uphill, and no rise of the loss may then pass for enough of a fall.
    slope = np.minimum((start.gradient * direction).sum(-1), 0)
    # Near the optimum, a true decrease is smaller than the loss's rounding.
    rounding = 2 * np.finfo(start.loss.dtype).eps * abs(start.loss)
    best, low, high, is_open = start, np.zeros_like(slope), np.full_like(slope, np.inf), np.ones(len(slope), bool)
    for _ in range(_MOST_TRIALS):
        size = np.where(high == np.inf, np.maximum(2 * low, 1), np.where(low == 0, high / 4, (low + high) / 2))
        trial = evaluate(start.vector + size[:, None] * direction, is_open)
        new_slope = (trial.gradient * direction).sum(-1)
        lower = np.isfinite(trial.loss + new_slope) & (trial.loss <= start.loss + _DECREASE * size * slope + rounding)
        best = Point(*(np.where(lower, new.T, old.T).T for new, old in zip(trial, best, strict=True)))
        low, high = np.where(lower, size, low), np.where(lower, high, size)
        is_open &= ~((lower & (new_slope >= _CURVATURE * slope)) | (-size * slope <= rounding))
        if not is_open.any():
            break
    return best
