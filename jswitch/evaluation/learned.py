"""A learned filter whose number of regimes and of lags are chosen on held-out rows."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jswitch.alerts import silenced
from jswitch.evaluation.windows import Arrays, arrays_of, cut
from jswitch.inference.verbs import posteriors
from jswitch.learning.fitting import fit
from jswitch.learning.lagged_regression import HELD_OUT, MARGIN, best_place, best_regression, log_error
from jswitch.learning.reports.fit import Fit
from jswitch.limits import check_count
from jswitch.models.observed import ObservedSwitching
from jswitch.series.arrays import Table, Values, is_traced
from jswitch.series.reading import Expected, read, without_spares

_ORDERS = 1, 4, 12


class _Size(NamedTuple):
    num_regimes: int
    order: int

    def __str__(self) -> str:
        return f"{self.num_regimes} regime{'s' * (self.num_regimes > 1)} and order {self.order}"


Errors = Float[np.ndarray, " m"]


def learn_filter(
    y: Table,
    states: Table,
    *,
    num_regimes: int | Iterable[int] = (1, 2, 3, 4),
    order: int | Iterable[int] | None = None,
    objective: Literal["filter", "smoother"] = "filter",
    inputs: Table | None = None,
    lengths: Values | None = None,
    progress: bool = True,
) -> Fit:
    """Fit an `ObservedSwitching` that recovers recorded states from y, at the size that does best on held-out rows.

    It trains each candidate on the first three quarters of each series, and measures its error on the rest. It adds
    lags, and then regimes, for as long as that helps, and fits the best size to all the rows. The summary lists what it
    tried. Each candidate is a fit of its own, so this takes several times as long as one.

    Args:
        y: The observations, as in `log_likelihood`, like `states`, `inputs` and `lengths`.
        num_regimes: The numbers of regimes to choose from.
        order: The numbers of lags to choose from. By default 1, 4 and 12; and for one regime, that of the best
            regression on lags.
        objective: The verb that the model is for.
        progress: Whether a long fit shows a bar.
    """
    if is_traced((y, states, inputs, lengths)):
        raise TypeError("learn_filter cannot run under jit, vmap or grad. Call it from plain Python.")
    if objective not in ("filter", "smoother"):
        raise ValueError(f"objective is {objective!r}. Pass 'filter' or 'smoother'.")
    if states is None:
        raise ValueError("states is None, but a filter is learned from recorded or simulated ones. Pass them.")
    counts, orders = _choices("num_regimes", num_regimes), _choices("order", _ORDERS if order is None else order)
    series = without_spares(*read(y, Expected(), states=states, inputs=inputs, lengths=lengths))
    arrays = arrays_of(series)
    training, is_held = _split(arrays)
    if (plain := best_regression(series, two_sided=False)) is None or not is_held.any():
        raise ValueError("y and states have too few rows, or none in their last quarter. Pass more, or use fit.")

    def learn(size: _Size, data: Arrays) -> Fit:
        start = ObservedSwitching.from_data(num_regimes=size.num_regimes, order=size.order, by_pair=False, **data)
        return fit(start, **data, objective=objective, progress=progress)

    def held_out_errors(size: _Size) -> Errors:
        verb = posteriors.filter if objective == "filter" else posteriors.smooth
        with silenced():
            found = verb(learn(size, training).model, **{name: arrays[name] for name in arrays.keys() - {"states"}})
        squares = np.where(is_held, (np.asarray(found.mean, float) - arrays["states"]) ** 2, 0)
        rows = tuple(range(squares.ndim - 1))
        return squares.sum(rows) / np.maximum(is_held.sum(rows), 1)

    num_held = int(is_held.any(-1).sum())
    of_one = [max(plain.order, 1)] if order is None else orders
    tried = _climb(held_out_errors, counts, orders, of_one, MARGIN / num_held**0.5)
    chosen = list(tried)[best_place(list(tried.values()), num_held)]
    found = learn(chosen, {"y": y, "states": states, "inputs": inputs, "lengths": lengths})
    listed = "; ".join(f"{errors.sum():.4g} with {size}" for size, errors in tried.items())
    note = f"The model has {chosen}. On {num_held:,} held-out rows, the mean squared error was {listed}."
    return dataclasses.replace(found, _account=found._account._replace(notes=(note, *found._account.notes)))


def _choices(name: str, values: int | Iterable[int]) -> list[int]:
    choices = sorted({check_count(name, value) for value in (values if isinstance(values, Iterable) else [values])})
    if not choices:
        raise ValueError(f"{name} is empty. List the numbers to choose from, such as [1, 2, 3].")
    return choices


def _split(arrays: Arrays) -> tuple[Arrays, np.ndarray]:
    """The first rows of each series, and a mask of the states that were recorded on the others."""
    lengths = np.asarray(arrays.get("lengths", len(arrays["y"])))
    kept, times = np.ceil((1 - HELD_OUT) * lengths).astype(int), np.arange(arrays["y"].shape[-2])
    is_later = (times >= kept[..., None]) & (times < lengths[..., None])
    training = arrays | {"lengths": kept} if kept.ndim else cut(arrays, 0, int(kept))
    return training, is_later[..., None] & ~np.isnan(arrays["states"])


def _climb(
    errors_of: Callable[[_Size], Errors], counts: list[int], orders: list[int], of_one: list[int], margin: float
) -> dict[_Size, Errors]:
    """The errors of the sizes that are worth trying. Each number of regimes starts at the best order of the last."""
    tried: dict[_Size, Errors] = {}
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
