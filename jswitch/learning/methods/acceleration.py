"""The loop of EM, which extrapolates its steps where they shrink slowly."""

import collections
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jswitch.learning.methods.convergence import (
    STEPS_TO_JUDGE,
    Result,
    Status,
    Stopping,
    is_losing,
    rounding_of,
    status_at_rest,
)

Vector = Float[np.ndarray, " size"]
# From a vector to its loss, and to the vector that EM goes to next.
Step = Callable[[Vector], tuple[Float[np.ndarray, ""], Vector]]

# Gains that shrink more slowly than this, or not at all, are taken to shrink at this rate.
_SLOWEST_RATE = 0.999
# Gains that shrink faster than this need no help.
_FASTEST_TO_HELP = 0.5
_PATIENCE = 2  # plain steps in a row with nothing left to gain
_MEMORY = 10  # steps
# The ridge of the extrapolation's least squares, and the most that it adds to any number.
_RIDGE, _FARTHEST = 1e-6, 2.0


def climb_by_em(step: Step, start: Vector, stopping: Stopping, report: Callable[[float], None]) -> Result:
    """An extrapolation that loses is taken back, and with a tolerance of 0 there is none."""
    visits: collections.deque[tuple[Vector, Vector]] = collections.deque(maxlen=_MEMORY)
    losses: list[np.ndarray] = []
    best, best_loss, best_left = start, np.asarray(np.inf, start.dtype), np.inf
    vector, is_plain, last_gain, quiet, status = start, True, np.inf, 0, Status.RUNNING
    while status is Status.RUNNING and len(losses) <= stopping.max_iterations:
        loss, following = step(vector)
        is_usable = np.isfinite(loss) and np.isfinite(following).all()
        if not is_plain and not (is_usable and loss < losses[-1]):
            vector, is_plain, last_gain = visits[-1][1], True, np.inf
            visits.clear()
            losses.append(losses[-1])
            continue
        if not np.isfinite(loss):
            return Result(best, float(best_loss), np.array(losses), Status.FAILED)

        gain, rounding = float(abs(losses[-1] - loss)) if losses else np.inf, rounding_of(loss)
        # Plain gains shrink geometrically, so what is left is the sum of that series.
        has_rate = is_plain and gain < _SLOWEST_RATE * last_gain < np.inf
        rate = gain / last_gain if has_rate else _SLOWEST_RATE
        left, least_gain = gain / (1 - rate), np.maximum(stopping.tolerance, rounding)
        is_quiet = is_plain and stopping.tolerance > 0 and (loss >= best_loss or left <= least_gain)
        quiet = quiet + 1 if is_quiet else 0
        if loss <= best_loss + rounding:
            best, best_loss, best_left = vector, loss, left
        losses.append(loss)
        visits.append((vector, following))
        report(float(best_loss))

        if not is_usable:
            status = Status.FAILED
        elif quiet >= _PATIENCE:
            status = Status(status_at_rest(np.asarray(best_left), least_gain).item())
        elif len(losses) > STEPS_TO_JUDGE and is_losing(losses[-1 - STEPS_TO_JUDGE], loss, stopping.to_beat):
            status = Status.DROPPED
        is_slow = last_gain < np.inf and rate > _FASTEST_TO_HELP and not is_quiet if is_plain else gain > least_gain
        last_gain, is_plain = gain if is_plain else np.inf, not (is_slow and stopping.tolerance > 0)
        vector = following if is_plain else _extrapolated(*map(np.array, zip(*visits, strict=True)))
    return Result(best, float(best_loss), np.array(losses), status)


def _extrapolated(vectors: Float[np.ndarray, "n size"], following: Float[np.ndarray, "n size"]) -> Vector:
    """Anderson's method: where the mixture of the latest vectors whose step would be the shortest leads."""
    steps = (following - vectors).astype(float)
    changes = np.diff(steps, axis=0)
    sizes = np.linalg.norm(changes, axis=1) + np.finfo(float).tiny
    changes /= sizes[:, None]
    shares = np.linalg.solve(changes @ changes.T + _RIDGE * np.eye(len(changes)), changes @ steps[-1])
    extra = -(shares / sizes) @ np.diff(following, axis=0)
    # Where steps grow, the fixed point that they point to is a saddle behind them, so the way is the opposite one.
    extra = -extra if (steps[-1] + extra) @ steps[-1] < 0 else extra
    return (following[-1] + extra / max(abs(extra).max() / _FARTHEST, 1)).astype(following.dtype)
