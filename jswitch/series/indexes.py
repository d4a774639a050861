"""The time index of a pandas object: its order, and the labels that come after it."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np

_TEXT_FORMATS = ("ISO8601", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y")


def _readings(index: Any) -> list[Any]:
    """Each way to read the labels as times. Text such as 01/02/2020 can have two."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [index]
    first = index[0] if len(index) else None
    if isinstance(first, pd.Period) or (isinstance(first, str) and re.fullmatch(r"\d{4}-?Q[1-4]", first)):
        with contextlib.suppress(ValueError, TypeError):
            return [pd.PeriodIndex(index, freq="Q" if isinstance(first, str) else None)]
    if not isinstance(first, str | datetime.date):
        return []
    forms = _TEXT_FORMATS if isinstance(first, str) else [None]
    readings = [pd.to_datetime(index, format=form, errors="coerce", utc=True) for form in forms]
    return [dates.tz_localize(None) for dates in readings if not dates.hasnans]


def check_order(name: str, index: Any) -> None:
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            f"{name} has a MultiIndex, so it may hold several series. Pass a list with one frame for each, "
            "or keep only the time level."
        )
    # Sorting a newest-first table by its date column leaves row numbers that count down to 0, which is fine.
    backwards = index.dtype.kind in "iuf" and len(index) > 2 and (index[1:] < index[:-1]).all()
    if backwards and not (index.dtype.kind in "iu" and index[-1] == 0):
        raise ValueError(
            f"{name} has an index that runs backwards, from {index[0]} to {index[-1]}, so its rows look out of order. "
            "Sort it with sort_index, or use reset_index(drop=True) if the oldest row is first already."
        )
    readings = _readings(index)
    if any(times.hasnans for times in readings):
        raise ValueError(f"{name} has a missing date in its index. Drop that row, or give it its date.")
    late = [np.flatnonzero(times[1:] <= times[:-1]) for times in readings]
    if late and all(rows.size for rows in late):
        raise ValueError(
            f"{name} has dates out of order or repeated: {index[late[0][0] + 1]} follows {index[late[0][0]]}. "
            "Sort it with sort_index, parsing text dates first, and keep one row a date."
        )


def following(index: Any, count: int) -> Any:
    """The next labels: dates if the index has regular ones, and otherwise numbers."""
    import pandas as pd

    readings = _readings(index)
    index = readings[0] if len(readings) == 1 else index
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        if frequency is None:
            raise ValueError(
                "y has dates with no regular frequency, so those of a forecast are unknown. Set one with y.asfreq, "
                "or leave out y to number the rows."
            )
        return pd.date_range(index[-1], periods=count + 1, freq=frequency, name=index.name)[1:]
    if index.dtype.kind in "iu" and len(steps := np.unique(np.diff(index))) == 1 and steps[0] > 0:
        return pd.Index(index[-1] + steps[0] * np.arange(1, count + 1), name=index.name)
    return np.arange(len(index), len(index) + count)
