"""A learned filter whose number of regimes and of lags are chosen on held-out rows."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jswitch.alerts import silenced
from jswitch.evaluation.windows import Arrays, arrays_of, cut
from jswitch.inference.verbs import posteriors
from jswitch.learning.fitting import fit
from jswitch.learning.held_out import Squares, best_place, least_gain, log_error, negligible, stretch_ends
from jswitch.learning.lagged_regression import best_regression
from jswitch.learning.reports.fit import Fit
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.observed import ObservedSwitching
from jswitch.series.arrays import Table, Values, is_traced
from jswitch.series.data import Expected, without_spares
from jswitch.series.keywords import Data, Dates, Groups
from jswitch.series.reading import read

_ORDERS = 1, 4, 12


class _Size(NamedTuple):
    num_regimes: int
    order: int

    def __str__(self) -> str:
        return f"{self.num_regimes} regime{'s' * (self.num_regimes > 1)} and order {self.order}"


def learn_filter(
    y: Table,
    states: Table,
    *,
    num_regimes: int | Iterable[int] = (1, 2, 3, 4),
    order: int | Iterable[int] | None = None,
    objective: Literal["filter", "smoother"] = "filter",
    inputs: Table | None = None,
    lengths: Values | None = None,
    groups: Groups | None = None,
    times: Dates | None = None,
    progress: bool = True,
) -> Fit:
    """Fit an `ObservedSwitching` that recovers recorded states from y, at the size that does best on held-out rows.

    It trains each candidate on the first three quarters of each series' recorded states, and measures its error on the
    rest. It adds lags, and then regimes, for as long as that helps. The simplest candidate within a standard error of
    the best is then trained on all the rows. The summary lists what it tried. Each is a fit of its own, so this takes
    several times as long as one.

    Args:
        y: The observations, as in `log_likelihood`, like `states` and the other data arguments.
        num_regimes: The numbers of regimes to choose from.
        order: The numbers of lags to choose from. By default 1, 4, 12, and that of the best regression on lags if
            it is more. One regime then takes only that regression's. An order must be under the rows that the
            shortest series has for training, and is cut to fit.
        objective: The verb that the model is for.
        progress: Whether a long fit shows a bar.
    """
    data: Data = {"states": states, "inputs": inputs, "lengths": lengths, "groups": groups, "times": times}
    if is_traced((y, data)):
        raise TypeError("learn_filter cannot run under jit, vmap or grad. Call it from plain Python.")
    if objective not in ("filter", "smoother"):
        raise ValueError(f"objective is {objective!r}. Pass 'filter' or 'smoother'.")
    if states is None:
        raise ValueError("states is None, but a filter is learned from recorded or simulated ones. Pass them.")
    counts, orders = _choices("num_regimes", num_regimes), _choices("order", _ORDERS if order is None else order)
    with silenced():  # the last fit reads the same data
        series, extent = read(y, Expected(), **data)
    series = without_spares(series, extent)
    arrays, ends = arrays_of(series), stretch_ends(series)
    training, is_held = _split(arrays, ends)
    if (plain := best_regression(series, two_sided=False)) is None or not is_held.any():
        raise ValueError("y and states have too few complete rows to hold any out. Pass more, or use fit.")
    of_one = [max(plain.order, 1)] if order is None else orders
    orders += [longer for longer in of_one if longer > orders[-1]]
    most, cut_short = _most_lags(ends[0], orders)
    orders, of_one = (sorted({min(lags, most) for lags in some}) for some in (orders, of_one))

    rows = tuple(range(1, is_held.ndim - 1))
    least_square = negligible(np.asarray(series.states, float)[plain.rows])
    trained: dict[_Size, Model] = {}

    def held_out_errors(size: _Size) -> Squares:
        verb = posteriors.filter if objective == "filter" else posteriors.smooth
        with silenced():
            start = ObservedSwitching.from_data(**size._asdict(), by_pair=False, **training)
            trained[size] = fit(start, **training, objective=objective, progress=progress).model
            found = verb(trained[size], **{name: arrays[name] for name in arrays.keys() - {"states"}})
        squares = (np.asarray(found.mean, float) - arrays["states"]) ** 2 + least_square
        return np.where(is_held, squares, 0).sum(rows) / np.maximum(is_held.sum((0, *rows)), 1)

    num_held = int(is_held.any(-1).sum())
    tried = _climb(held_out_errors, counts, orders, of_one, least_gain(num_held))
    chosen = list(tried)[best_place(list(tried.values()), num_held)]
    # A fresh start could climb to another maximum than the one that was judged.
    found = fit(trained[chosen]._named(extent.names), y, **data, objective=objective, progress=progress)
    listed = "; ".join(f"{np.exp(log_error(errors)):.4g} with {size}" for size, errors in tried.items())
    measure = "mean squared error" + ", as a geometric mean over the states," * (is_held.shape[-1] > 1)
    note = f"The model has {chosen}. On {num_held:,} held-out rows, the {measure} was {listed}.{cut_short}"
    return dataclasses.replace(found, _account=found._account._replace(notes=(note, *found._account.notes)))


def _choices(name: str, values: int | Iterable[int]) -> list[int]:
    choices = sorted({check_count(name, value) for value in (values if isinstance(values, Iterable) else [values])})
    if not choices:
        raise ValueError(f"{name} is empty. List the numbers to choose from, such as [1, 2, 3].")
    return choices


def _most_lags(training_rows: Int[np.ndarray, "..."], orders: list[int]) -> tuple[int, str]:
    """The longest order that leaves every series a row to score, and a sentence for the summary if that cuts any."""
    most = int(training_rows.min()) - 1
    name = f"y[{training_rows.argmin()}]" if training_rows.ndim else "y"
    cause = f"{name} has only {most + 1} row{'s' * (most > 0)} for training, besides any that are held out"
    if most < orders[0]:
        remedies = ["pass a lower order"] * (most > 0) + ["leave that series out"] * bool(training_rows.ndim)
        raise ValueError(f"{cause}, and order {orders[0]} needs more. Add rows, or {', or '.join(remedies)}.")
    return most, f" No order above {most} was tried, since {cause}." * (most < orders[-1])


def _split(
    arrays: Arrays, ends: Int[np.ndarray, "stretches+1 ..."]
) -> tuple[Arrays, Bool[np.ndarray, "stretches ... time m"]]:
    """The first rows of each series, and for each stretch of the others a mask of the states that it recorded."""
    times = np.arange(arrays["y"].shape[-2])
    is_inside = (times >= ends[:-1, ..., None]) & (times < ends[1:, ..., None])
    training = arrays | {"lengths": ends[0]} if ends.ndim > 1 else cut(arrays, 0, int(ends[0]))
    return training, is_inside[..., None] & ~np.isnan(arrays["states"])


def _climb(
    errors_of: Callable[[_Size], Squares], counts: list[int], orders: list[int], of_one: list[int], margin: float
) -> dict[_Size, Squares]:
    """The errors of the sizes that are worth trying. Each number of regimes starts at the best order of the last."""
    tried: dict[_Size, Squares] = {}
    to_beat = np.inf
    for count in counts:
        least = np.inf
        for order in of_one if count == 1 else list(orders):
            tried[_Size(count, order)] = errors = errors_of(_Size(count, order))
            if not log_error(errors) < least - margin:
                break
            least, orders = log_error(errors), orders if count == 1 else orders[orders.index(order) :]
        if not least < to_beat - margin:
            break
        to_beat = least
    return tried
