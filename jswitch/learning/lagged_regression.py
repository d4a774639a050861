"""The plain alternative to a learned filter: a regression of the state on as many rows of y as held-out rows advise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jswitch.learning.held_out import Squares, best_place, negligible, stretch_ends
from jswitch.models.hints import StateRegression
from jswitch.recursions.scans import take
from jswitch.series.data import Series
from jswitch.series.packing import Packing
from jswitch.series.scales import measure

# The numbers of lags that are tried, as far as the rows allow.
ORDERS = 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48
_ROWS_FOR_A_WEIGHT, _MOST_WEIGHTS, _MOST_ROWS = 5, 200, 50_000


class LaggedRegression(NamedTuple):
    order: int
    rows: Bool[np.ndarray, "... time"]  # that it was fitted to
    line: StateRegression

    @property
    def errors(self) -> Float[np.ndarray, " m"]:
        """Its mean squared ones on those rows, over as many as its weights leave free."""
        return np.diag(self.line.noise_cov)


class _Rows(NamedTuple):
    """The complete rows of all series."""

    places: Int[np.ndarray, " rows"]  # among the packed ones
    before: Int[np.ndarray, " rows"]  # how many of its series come before each
    after: Int[np.ndarray, " rows"]


def best_regression(series: Series, two_sided: bool, most_lags: int = ORDERS[-1]) -> LaggedRegression | None:
    """With `two_sided` it reads as many later rows too. `None` if there are too few complete rows."""
    assert series.states is not None
    packing = Packing(series)
    y, states = (np.asarray(packing.pack(values), float) for values in (series.y, series.states))
    inputs = y[:, :0] if series.inputs is None else np.asarray(packing.pack(series.inputs), float)
    owners, numbers = packing.sources
    rows = _Rows(np.flatnonzero(packing.is_real), numbers, packing.lengths[owners] - 1 - numbers)
    complete = np.flatnonzero(~np.isnan(np.c_[y, states][rows.places]).any(1))
    rows, owners = take((rows, owners), complete[:: len(complete) // _MOST_ROWS + 1])
    count, is_held = len(rows.places), rows.before >= stretch_ends(series, 1)[0].ravel()[owners]

    def width(order: int) -> int:
        return 1 + inputs.shape[1] + y.shape[1] * (1 + order * (1 + two_sided))

    if count < _ROWS_FOR_A_WEIGHT * width(0):
        return None
    most = min((~is_held).sum() / _ROWS_FOR_A_WEIGHT, _MOST_WEIGHTS) if is_held.any() else 0
    orders = [order for order in ORDERS if not order or (order <= most_lags and width(order) <= most)]
    columns = np.c_[inputs[rows.places], _neighbours(y, rows, orders[-1], two_sided)]
    scale, targets = measure(columns), states[rows.places]
    design = np.c_[np.ones(count), (columns - scale.centre) / scale.spread]

    def regress(order: int, fitted: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and the residuals of all rows."""
        own = design[:, : width(order)]
        weights = np.linalg.lstsq(own[fitted].T @ own[fitted], own[fitted].T @ targets[fitted], rcond=None)[0]
        return weights, targets - own @ weights

    def held_out_errors(order: int) -> Squares:
        return (regress(order, ~is_held)[1][is_held] ** 2 + negligible(targets)).sum(0, keepdims=True)

    order = orders[best_place(list(map(held_out_errors, orders)), is_held.sum()) if orders[1:] else 0]
    weights, residuals = regress(order, slice(None))
    noise_cov, slopes = (
        residuals.T @ residuals / (count - len(weights)),
        weights[1:].T / scale.spread[: len(weights) - 1],
    )
    on_inputs, on_y = np.split(slopes, [inputs.shape[1]], 1)
    offset = weights[0] - slopes @ scale.centre[: len(weights) - 1]
    line = StateRegression(offset, on_inputs, on_y.reshape(len(on_y), -1, y.shape[1]).swapaxes(0, 1), noise_cov)
    is_used = packing.unpack(np.isin(np.arange(len(y)), rows.places), False)
    return LaggedRegression(order, is_used, line)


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
