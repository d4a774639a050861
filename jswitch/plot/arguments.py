"""Reading a plot's arguments: results, columns, levels and times."""

from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np

from jswitch.limits import check_count
from jswitch.plot.drawing import import_pyplot
from jswitch.series import frames
from jswitch.series.arrays import Numbers, Values, to_numbers
from jswitch.series.clocks import check_order
from jswitch.series.following import future_index
from jswitch.series.layout import NO_LAYOUT
from jswitch.series.matching import matched
from jswitch.series.tables import Labels, is_pandas
from jswitch.series.times import joined

Names: TypeAlias = Collection[str]
# Dates or numbers, in a list, an array or any pandas index.
Dates: TypeAlias = Any
ONE_ID = "For a long table, call the verb on the rows of one id."


def check_type(result: object, types: tuple[type, ...], verbs: str) -> None:
    if not isinstance(result, types):
        raise TypeError(f"result must come from {verbs}, but is of type {type(result).__name__}. It comes before y.")


def one_series(values: Numbers, rank: int) -> np.ndarray:
    if values.ndim != rank:
        raise ValueError(
            f"result has shape {values.shape}, which is not that of one series. From a batch, pick one with "
            f"jax.tree.map(lambda leaf: leaf[i], result). {ONE_ID}"
        )
    return np.asarray(values, float)


def check_column(column: int, count: int) -> int:
    if check_count("column", column, 0) >= count:
        raise ValueError(f"column is {column}, but there are only {count}. Count them from 0.")
    return column


def read_column(y: Values, column: int, as_read: Labels | None = None) -> tuple[np.ndarray, str]:
    check_order("y", y, is_even=False)
    values = np.asarray(matched("y", y, as_read), float)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"y has shape {values.shape}. Pass one series, (T,) or (T, q).")
    values = values.reshape(len(values), -1)
    return values[:, check_column(column, values.shape[1])], frames.column_names(y, values.shape[1], "y", as_read)[
        column
    ]


def read_names(names: Names | None, count: int) -> list[str]:
    if names is not None and (isinstance(names, str) or len(names) < count):
        raise ValueError(f"names is {names!r}, but there are {count} regimes. Pass a list with a name for each.")
    return [f"regime {k}" for k in range(count)] if names is None else list(map(_as_legend, names))


def _as_legend(name: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics, and hide a label that starts with "_"."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def read_levels(levels: Values) -> list[float]:
    values = np.ravel(to_numbers("levels", levels))
    if not ((values > 0) & (values < 1)).all():
        raise ValueError(f"levels is {values.tolist()}, but each must be between 0 and 1. For a 90% band, pass 0.9.")
    return sorted(values.tolist())


def read_axes(ax: Any, rows: int, columns: int, **style: Any) -> np.ndarray:
    """A grid of axes: the user's, or those of a new figure."""
    if ax is None:
        return import_pyplot().subplots(rows, columns, squeeze=False, layout="constrained", **style)[1]
    if np.size(ax) != rows * columns:
        raise ValueError(
            f"ax must be {rows * columns} axes, not {np.size(ax)}. Make them with plt.subplots({rows}, {columns})."
        )
    return np.reshape(ax, (rows, columns))


def dates_of(result: object, dates: Dates, count: int, horizon: int = 0) -> Dates:
    """The user's `dates`; or else any times that the result was computed at: the last `count`, and those ahead."""
    layout = getattr(result, "_layout", NO_LAYOUT)
    if dates is not None or layout.grouping is not None:
        return dates
    clock = layout.clock
    parts = [clock.times.at(np.arange(len(clock.times.values))[-count:])] if count and clock is not None else []
    parts += layout.future or [] if horizon else []
    if not parts or sum(len(part.values) for part in parts) != count + horizon:
        return None
    times = joined("dates", parts)
    return _as_times(times.values if times.labels is None else times.labels)


def read_times(y: Any, dates: Dates, count: int) -> np.ndarray:
    for name, value in (("y", y), ("dates", dates)):
        if value is not None and len(value) != count:
            raise ValueError(f"{name} has {len(value)} rows, but the result has {count}. Pass those it came from.")
    if dates is None:
        times = _as_times(y.index) if is_pandas(y) else None
        return np.arange(count) if times is None else times
    if (times := _as_times(dates)) is None:
        raise ValueError("dates must be dates or numbers, in increasing order. Convert or sort them.")
    return times


def _as_times(labels: Dates) -> np.ndarray | None:
    """Labels as something that an axis can place, or `None` if they are not increasing dates or numbers."""
    if hasattr(labels, "is_monotonic_increasing") and not is_pandas(labels) and labels.dtype.kind not in "iuf":
        from jswitch.series.indexes import time_index

        labels = labels if (found := time_index(labels).times) is None else found
    times = np.asarray(labels.to_timestamp() if hasattr(labels, "qyear") else labels)
    if times.dtype.kind in "OU" and not hasattr(times[0], "year"):
        try:
            times = times.astype(str).astype("datetime64")
        except ValueError:
            return None
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "s")
    return times if times.ndim == 1 and (times[1:] > times[:-1]).all() else None


def read_times_ahead(y: Any, dates: Dates, count: int, horizon: int) -> np.ndarray:
    if dates is not None and (len(dates) == count + horizon or not count):
        return read_times(None, dates, count + horizon)
    if dates is None and is_pandas(y) and y.index.dtype.kind not in "iufm":
        from jswitch.series.indexes import time_index

        if (past := time_index(y.index).times) is not None:
            return read_times(None, past.append(future_index(y, horizon)), count + horizon)
    times = read_times(y, dates, count)
    if dates is None and np.array_equal(times, np.arange(count)):
        return np.arange(count + horizon)
    times = times.astype("datetime64") if times.dtype == object else times
    if times.dtype.kind == "M" and (times == times.astype("datetime64[M]")).all():
        times = times.astype("datetime64[M]")
    steps = np.diff(times)
    if not len(steps) or not np.allclose(steps / steps[0], 1):
        raise ValueError(f"The times of y are not regular. Pass dates= for all {count + horizon} rows, past and ahead.")
    return np.concatenate([times, times[-1] + steps[0] * np.arange(1, horizon + 1)])
