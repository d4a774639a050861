"""The lines of a fit's table: each entry's names, and its interval."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from jswitch.learning.freedom.holds import learnable_entries
from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.reports.errors import NEVER_FREE, Errors, Mark
from jswitch.learning.reports.summary import Line
from jswitch.models.base import Model
from jswitch.parameters.declared import Declared
from jswitch.series.names import UNNAMED
from jswitch.series.tables import Labels


def numbered(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index) or ''}"


def labelled(model: Model, entry: Declared, index: tuple[int, ...]) -> str:
    """An entry in the user's own names, if the model has any."""
    names = model._names
    if names == UNNAMED or not index:
        return numbered(entry.name, index)

    def filled(labels: Labels | None, word: str, count: int) -> list[str]:
        return [*(labels or ()), *(f"{word} {i}" for i in range(len(labels or ()), count))]

    x, y = filled(names.states, "state", model.state_dim), filled(names.y, "y", model.observation_dim)
    regimes = filled(names.regimes, "regime", model.num_regimes)
    words = {"x": x, "y": y, "z": x + y, "input": filled(names.inputs, "input", model.input_dim), "regime": regimes}
    dims, parts = ("regime",) * entry.regime_axes + entry.spec.dims, []
    words |= {dim: _levels_of(entry, model) for dim in dims if dim.startswith("part_")}
    for dim, size, i in zip(dims, entry.value.shape[-len(dims) :], index, strict=True):
        if dim in words and size == len(words[dim]):
            parts.append(words[dim][i])
        elif dim == "shared":
            continue
        elif dim == "regime":
            parts.append(f"auxiliary {i // len(regimes)} and {regimes[i % len(regimes)]}")
        else:
            counted = {"lag": i + entry.spec.first_lag, "duration": i + 1, "auxiliary": i}
            parts.append(f"{dim} {counted[dim]}" if dim in counted else str(i))
    return f"{entry.name}[{', '.join(parts)}]" if parts else entry.name


def _levels_of(entry: Declared, model: Model) -> list[str]:
    """The categories of the column of y that an emission's argument is about, if that was text."""
    columns, labels = np.unique(-1 if entry.spec.columns is None else entry.spec.columns), model._names.y
    for factor in model._names.factors_of("y"):
        if columns.tolist() == [factor.place_among(labels)]:
            return list(factor.levels)
    return []


def entries_of(model: Model, errors: Errors) -> Iterator[tuple[Declared, tuple[int, ...]]]:
    """Each number that is no part of the model's definition, and no mirror image of another."""
    for entry in learnable_entries(model):
        for index in np.ndindex(entry.value.shape):
            if errors.marks[entry.name][index] != Mark.FORM and not entry.kind.is_mirrored(index):
                yield entry, index


def values_by_entry(model: Model) -> dict[str, float]:
    return {
        numbered(name, index): float(values[index])
        for name, values in values_of(model).items()
        for index in np.ndindex(values.shape)
    }


def lines_of(model: Model, errors: Errors, ties: dict[str, np.ndarray], level: float) -> Iterator[Line]:
    """Intervals are symmetric in the log-odds between two bounds, and in the log beside one, so they stay in range."""
    reach, values = NormalDist().inv_cdf((1 + level) / 2), values_of(model)
    for entry, index in entries_of(model, errors):
        value, error, mark = (part[entry.name][index] for part in (values, errors.errors, errors.marks))
        ends = _interval(
            np.float64(value), np.array([-reach, reach]) * error, *entry.kind.interval_bounds(entry, index)
        )
        numbers = float(value), float(error), *ends.tolist()
        is_tied = entry.name in ties and mark not in NEVER_FREE and ties[entry.name][index[entry.regime_axes :]]
        text = ", ".join(filter(None, ["tied" if is_tied else "", mark]))
        printed = mark not in NEVER_FREE and not (is_tied and any(index[: entry.regime_axes]))
        yield Line(numbered(entry.name, index), labelled(model, entry, index), numbers, text, printed)


@np.errstate(all="ignore")
def _interval(value: np.float64, steps: np.ndarray, lower: float, upper: float) -> np.ndarray:
    below, above = value - lower, upper - value
    if math.isfinite(upper - lower):
        return lower + (upper - lower) / (1 + above / below * np.exp(-steps * (upper - lower) / (below * above)))
    if math.isfinite(lower):
        return lower + below * np.exp(steps / below)
    return upper - above * np.exp(-steps / above) if math.isfinite(upper) else value + steps
