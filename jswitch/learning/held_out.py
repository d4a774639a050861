"""Choosing among filters by their errors on the last rows of each series."""

import numpy as np
from jaxtyping import Float, Int

from jswitch.series.data import Series

# The share of each series, at its end, on which a choice is judged.
HELD_OUT = 0.25
# Neighbouring rows err alike, so chance is measured between this many stretches of the held-out ones.
_STRETCHES = 6
# A more complex choice must at least lower the error by this share over the root of the rows.
_MARGIN = 0.3
# As a share of the state's variance.
_NEGLIGIBLE = 1e-8

Squares = Float[np.ndarray, "stretches m"]  # sums of squared errors


def stretch_ends(series: Series, count: int = _STRETCHES) -> Int[np.ndarray, "stretches+1 ..."]:
    """For each series, the number of rows to learn from, and then the end of each stretch after them.

    The shares count only rows with a recorded state, since the others can neither teach nor judge.
    """
    lengths = np.broadcast_to(series.real_length, series.y.shape[:-2])
    is_recorded = np.arange(series.num_steps) < lengths[..., None]
    if series.sharding is None:
        is_recorded &= ~np.isnan(np.asarray(series.states)).all(-1)
    counts = is_recorded.cumsum(-1)
    shares = np.ceil(np.multiply.outer(np.linspace(1 - HELD_OUT, 1, count + 1), counts[..., -1]))
    return np.minimum((counts <= shares[..., None]).sum(-1), lengths).astype(np.int32)


def negligible(states: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, " m"]:
    """A mean squared error too small to tell filters apart by. It is added to each before they are compared."""
    return _NEGLIGIBLE * states.var(0)


def least_gain(num_rows: float) -> float:
    """In `log_error`."""
    return _MARGIN / num_rows**0.5


def log_error(squares: Squares) -> float:
    """That of the geometric mean over the coordinates, whose units may differ. One with no error adds nothing."""
    totals = squares.sum(0)
    return float(np.log(np.where(totals == 0, 1, np.nan_to_num(abs(totals), nan=np.inf))).mean())


def best_place(candidates: list[Squares], num_rows: float) -> int:
    """The first of some candidates, from simple to complex, that is within a standard error of the best."""
    scores = np.array([log_error(squares) for squares in candidates])
    with np.errstate(all="ignore"):
        shares = np.nan_to_num([squares / squares.sum(0) for squares in candidates], posinf=0, neginf=0).mean(2)
    # By the delta method, for the difference of two scores. A single stretch gives zero.
    count, gaps = shares.shape[1], shares - shares[scores.argmin()]
    standard_errors = np.sqrt((gaps**2).sum(1) * count / max(count - 1, 1))
    return int(np.argmax(scores <= scores.min() + np.maximum(standard_errors, least_gain(num_rows))))
