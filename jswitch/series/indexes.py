"""The index of a pandas object: what is wrong with it, its times, and the labels that come after it."""

import functools
import weakref

import numpy as np
import pandas as pd

from jswitch.alerts import warn
from jswitch.series.calendars import Calendar, calendar_of
from jswitch.series.dates import is_years, readings
from jswitch.series.spacing import about_missing_dates, about_uneven_rows, is_uneven
from jswitch.series.times import between, of_labels

_SPLIT = "If it holds several series, pass their ids as groups="
# A few labels with no digit, among many that have some, are notes such as "Total".
_MOST_NOTES = 0.25


class TimeIndex:
    """All that is found out about one index, which is kept for as long as that index lives."""

    def __init__(self, index: pd.Index) -> None:
        self._labels = index.copy()  # a view, which does not keep the index alive
        self.settings = _settings_of(index)
        self._readings = [] if isinstance(index, pd.MultiIndex) else readings(self._labels)
        self._increasing = [t for t in self._readings if not t.hasnans and t.is_monotonic_increasing and t.is_unique]

    @functools.cached_property
    def _best(self) -> tuple[pd.Index | None, Calendar | None]:
        """The one reading that is the most regular, and its calendar."""
        found = [(times, calendar_of(times)) for times in self._increasing]
        flaws = [np.inf if calendar is None else len(calendar.missing) for _, calendar in found]
        return found[np.argmin(flaws)] if flaws.count(min(flaws, default=0)) == 1 else (None, None)

    @property
    def times(self) -> pd.Index | None:
        """`None` if the labels are no times, or if they could be read in two ways."""
        return self._best[0]

    @property
    def dates(self) -> pd.Index | None:
        """The same, unless the labels are numbers, whose unit is not known."""
        times = self.times
        return None if times is None or self._labels.dtype.kind in "iuf" or times.dtype.kind in "iuf" else times

    @functools.cached_property
    def fault(self) -> str | None:
        """Why the rows cannot be one series, from oldest to newest."""
        labels = self._labels
        if isinstance(labels, pd.MultiIndex):
            return "has a MultiIndex, but must be one series here. Keep only its time level, with droplevel."
        if self._increasing:
            return None
        if not self._readings:
            return _fault_of_plain_labels(labels)
        times = self._readings[0]
        if times.hasnans:
            return "has a missing date in its index. Drop that row, or give it its date."
        if is_years(times) and labels.name is None and times.is_unique and not times.is_monotonic_decreasing:
            return None  # row numbers, as sorting leaves them
        row = np.argmax(times[1:] <= times[:-1])
        return (
            f"has dates out of order or repeated: {labels[row + 1]} follows {labels[row]}. Sort it with sort_index, "
            f"parsing text dates first, and keep one row a date. {_SPLIT}."
        )

    @functools.cached_property
    def unevenness(self) -> str | None:
        """What suggests that the rows are not evenly spaced."""
        times, calendar = self._best
        if calendar is not None:
            return about_missing_dates(len(calendar.missing), calendar.missing[0]) if len(calendar.missing) else None
        if times is None or len(times) < 3:
            return None
        found = of_labels(times)
        gaps = np.asarray(between(found.values[:-1], found.values[1:]))
        is_row_numbers = not found.in_days and times.name is None
        is_even = is_row_numbers or not is_uneven(gaps, float(np.median(gaps))).any()
        return None if is_even else about_uneven_rows(gaps, found.in_days)

    @functools.cached_property
    def doubt(self) -> str | None:
        """What suggests that the rows are not one series, or leaves their order unknown."""
        labels = self._labels
        if self._readings:
            return None
        codes = pd.factorize(labels)[0]
        in_blocks = (np.diff(codes) >= 0).all() and codes[-1] > 0
        restarts = labels.dtype.kind in "iu" and not labels.is_monotonic_increasing
        if not labels.is_unique and (in_blocks or restarts):
            return f"has labels that repeat in its index. {_SPLIT}; otherwise call reset_index(drop=True)."
        return None if labels.dtype.kind in "iuf" else about_unread_labels(labels)

    def following(self, count: int) -> pd.Index | np.ndarray:
        """The next labels: times if the index has regular ones, and otherwise numbers."""
        labels, (times, calendar) = self._labels, self._best
        is_number = labels.dtype.kind in "iuf"
        labels = labels.astype(np.int64) if labels.dtype.kind in "iu" else labels
        if calendar is not None:
            later = calendar.following(count)
            if is_number and isinstance(later, pd.DatetimeIndex):
                later = later.strftime("%Y%m%d"[: len(str(labels[0])) - 2]).astype(int)
            return later.rename(labels.name)
        if isinstance(times, pd.PeriodIndex):
            return pd.period_range(times[-1] + 1, periods=count, name=labels.name)
        if isinstance(times, pd.DatetimeIndex) and not is_number:
            raise ValueError(
                "y has dates with no regular frequency, so those of a forecast are unknown. Set one with y.asfreq, "
                "give the forecast future_times=, or leave out y to number the rows."
            )
        if labels.dtype.kind in "iu" and len(steps := np.unique(np.diff(labels))) == 1 and steps[0] > 0:
            return pd.Index(labels[-1] + steps[0] * np.arange(1, count + 1), name=labels.name)
        return np.arange(len(labels), len(labels) + count)


_KNOWN: dict[int, TimeIndex] = {}


def time_index(index: pd.Index) -> TimeIndex:
    """An index's labels never change, and reading its dates can take longer than a verb."""
    if id(index) not in _KNOWN:
        weakref.finalize(index, _KNOWN.pop, id(index), None)
    if id(index) not in _KNOWN or _KNOWN[id(index)].settings != _settings_of(index):
        _KNOWN[id(index)] = TimeIndex(index)
    return _KNOWN[id(index)]


def _settings_of(index: pd.Index) -> tuple:
    """What can be changed in place."""
    return getattr(index, "freq", None), tuple(index.names)


def check_index(name: str, index: pd.Index, is_even: bool) -> str | None:
    """Refuse rows that are not in the order of time. Returns any warning: with `is_even`, also of their spacing."""
    found = time_index(index)
    if found.fault:
        raise ValueError(f"{name} {found.fault}")
    doubt = found.doubt or (found.unevenness if is_even else None)
    return None if doubt is None else f"{name} {doubt}"


def about_unread_labels(labels: pd.Index) -> str:
    return (
        f"has labels such as {labels[0]!r} in its index, which cannot all be read as dates, so the order of its rows "
        "was not checked. Convert them with pandas.to_datetime and its format=; or if the oldest row is first, call "
        "reset_index(drop=True)."
    )


def is_after(index: pd.Index, past: pd.Index) -> bool | None:
    """Whether the first of these times is after the last of `past`; `None` if they are not times of one kind."""
    later, times = time_index(index).times, time_index(past)._best[0]
    if later is None or times is None or (later.dtype.kind in "iuf") != (times.dtype.kind in "iuf"):
        return None
    return bool(_instant(later) > _instant(times[-1:]))


def check_follows(name: str, index: pd.Index, past: pd.Index) -> None:
    """Rows that are meant for the times after those of `past`."""
    if (follows := is_after(index, past)) is None:
        return
    later, calendar = time_index(index).times, time_index(past)._best[1]
    if not follows:
        raise ValueError(
            f"{name} starts at {index[0]}, which is not after the last row of y, {past[-1]}. Pass the inputs of the "
            "rows ahead, on their own dates."
        )
    if calendar is not None and _instant(later) >= _instant(calendar.following(2)[1:]):
        warn(f"{name} starts at {index[0]}, but the row after y is {calendar.following(1)[0]}. Start it there.")


def _instant(times: pd.Index) -> pd.Timestamp:
    """The first time, in a form that any other can be compared with."""
    first = times[0].start_time if isinstance(times, pd.PeriodIndex) else times[0]
    return first if getattr(first, "tz", None) is None else first.tz_convert(None)


def _fault_of_plain_labels(labels: pd.Index) -> str | None:
    if labels.dtype.kind not in "iuf":
        is_note = ~labels.astype(object).map(str).str.contains(r"\d")
        if 0 < is_note.sum() <= _MOST_NOTES * len(labels):
            return f"has the label {labels[np.argmax(is_note)]!r} among its dates or numbers. Drop that row."
        return None
    # Sorting a newest-first table by its date column leaves row numbers that count down to 0, which is fine.
    backwards = len(labels) > 2 and labels.is_monotonic_decreasing and labels.is_unique
    if backwards and not (labels.dtype.kind in "iu" and labels[-1] == 0):
        return (
            f"has an index that runs backwards, from {labels[0]} to {labels[-1]}, so its rows look out of order. "
            "Sort it with sort_index, or use reset_index(drop=True) if the oldest row is first already."
        )
    return None
