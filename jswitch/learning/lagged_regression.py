"""The plain alternative to a learned filter: a regression of the state on as many rows of y as held-out rows advise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jswitch.models.starts.labellings import standardize
from jswitch.recursions.scans import take
from jswitch.series.packing import Packing
from jswitch.series.reading import Series

# The share of each series, at its end, on which a choice is judged.
HELD_OUT = 0.25
# The numbers of lags that are tried, as far as the rows allow.
ORDERS = 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48
_ROWS_FOR_A_WEIGHT, _MOST_WEIGHTS, _MOST_ROWS = 5, 200, 50_000
# A more complex choice must lower the held-out error by this share over the root of the rows, since less may be chance.
MARGIN = 0.3


class LaggedRegression(NamedTuple):
    order: int
    rows: Bool[np.ndarray, "... time"]  # that it was fitted to
    errors: Float[np.ndarray, " m"]  # its mean squared ones there, over the rows that its weights leave free


class _Rows(NamedTuple):
    """The complete rows of all series."""

    places: Int[np.ndarray, " rows"]  # among the packed ones
    before: Int[np.ndarray, " rows"]  # how many of its series come before each
    after: Int[np.ndarray, " rows"]


def best_regression(series: Series, two_sided: bool) -> LaggedRegression | None:
    """With `two_sided` it reads as many later rows too. `None` if there are too few complete rows."""
    assert series.states is not None
    packing = Packing(series)
    y, states = (np.asarray(packing.pack(values), float) for values in (series.y, series.states))
    inputs = y[:, :0] if series.inputs is None else np.asarray(packing.pack(series.inputs), float)
    owners, numbers = packing.sources
    rows = _Rows(np.flatnonzero(packing.is_real), numbers, packing.lengths[owners] - 1 - numbers)
    complete = np.flatnonzero(~np.isnan(np.c_[y, states][rows.places]).any(1))
    rows = take(rows, complete[:: len(complete) // _MOST_ROWS + 1])
    count, is_held = len(rows.places), rows.after < HELD_OUT * (rows.before + rows.after)

    def width(order: int) -> int:
        return 1 + inputs.shape[1] + y.shape[1] * (1 + order * (1 + two_sided))

    if count < _ROWS_FOR_A_WEIGHT * width(0):
        return None
    most = min((~is_held).sum() / _ROWS_FOR_A_WEIGHT, _MOST_WEIGHTS) if is_held.any() else 0
    orders = [order for order in ORDERS if not order or width(order) <= most]
    design = standardize(np.c_[inputs[rows.places], _neighbours(y, rows, orders[-1], two_sided)])
    design, targets = np.c_[np.ones(count), design], states[rows.places]

    def errors(order: int, fitted: np.ndarray | slice, judged: np.ndarray | slice) -> np.ndarray:
        own = design[:, : width(order)]
        weights = np.linalg.lstsq(own[fitted].T @ own[fitted], own[fitted].T @ targets[fitted], rcond=None)[0]
        return ((targets[judged] - own[judged] @ weights) ** 2).mean(0)

    best = best_place([errors(order, ~is_held, is_held) for order in orders], is_held.sum()) if orders[1:] else 0
    is_used = packing.unpack(np.isin(np.arange(len(y)), rows.places), False)
    free_share = 1 - width(orders[best]) / count
    return LaggedRegression(orders[best], is_used, errors(orders[best], slice(None), slice(None)) / free_share)


def _neighbours(
    y: Float[np.ndarray, "packed q"], rows: _Rows, order: int, two_sided: bool
) -> Float[np.ndarray, "rows _"]:
    """Each row's y, and then its neighbours' from the nearest on. A nearer one stands for any that is not there."""
    columns = [y[rows.places]]
    sides = [(-1, rows.before), (1, rows.after)][: 1 + two_sided]
    for lag in range(1, order + 1):
        for sign, room in sides:
            values, nearer = y[rows.places + sign * np.minimum(lag, room)], columns[max(len(columns) - len(sides), 0)]
            columns.append(np.where(np.isnan(values), nearer, values))
    return np.concatenate(columns, 1)


def best_place(errors: list[Float[np.ndarray, " m"]], num_rows: int) -> int:
    """The first of some candidates, from simple to complex, whose held-out errors are as good as any."""
    scores = np.array([log_error(own) for own in errors])
    return int(np.argmax(scores <= scores.min() + MARGIN / np.sqrt(num_rows)))


def log_error(errors: Float[np.ndarray, " m"]) -> float:
    """That of the geometric mean over the coordinates, whose units may differ. One with no error adds nothing."""
    return float(np.log(np.where(errors == 0, 1, np.nan_to_num(abs(errors), nan=np.inf))).mean())
