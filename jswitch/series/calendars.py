"""The regular calendar that increasing times lie on: which of its dates they lack, and which come next."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

# The least share of steps that must be one step of the calendar.
_REGULAR = 0.7
_DAY = pd.Timedelta(days=1)
# A market's holidays are no lost data. They are at most this many open days in a row, and this share of all of them.
_LONGEST_HOLIDAY, _HOLIDAYS = 10, 0.08
_HOUR = pd.Timedelta(hours=1)


class Calendar(NamedTuple):
    missing: pd.Index
    following: Callable[[int], pd.Index]


def calendar_of(times: pd.Index) -> Calendar | None:
    if isinstance(times, pd.DatetimeIndex):
        return _of_dates(times)
    if not isinstance(times, pd.PeriodIndex):
        return _of_numbers(times.to_numpy(float if times.dtype.kind == "f" else np.int64), pd.Index)
    if times.freqstr == "D" and (days := _of_dates(times.to_timestamp())):
        return Calendar(days.missing.to_period("D"), lambda count: days.following(count).to_period("D"))
    return _of_numbers(times.asi8, lambda values: pd.PeriodIndex.from_ordinals(values, freq=times.freq))


def _typical(steps: np.ndarray) -> np.ndarray:
    return np.sort(steps)[(len(steps) - 1) // 2]


def _of_numbers(values: np.ndarray, as_labels: Callable[[np.ndarray], pd.Index]) -> Calendar | None:
    if len(values) < 2:
        return None
    step = _typical(np.diff(values))
    ratios = (values - values[0]) / step
    slots = ratios.round().astype(int)
    if not np.allclose(ratios, slots, rtol=0, atol=1e-6) or not _is_regular(slots):
        return None
    missing = values[0] + step * np.setdiff1d(np.arange(slots[-1]), slots)
    return Calendar(as_labels(missing), lambda count: as_labels(values[-1] + step * np.arange(1, count + 1)))


def _is_regular(slots: np.ndarray) -> bool:
    return bool(slots.min() >= 0 and (np.diff(slots) == 1).mean() >= _REGULAR and slots[-1] < 20 * len(slots))


def _of_dates(dates: pd.DatetimeIndex) -> Calendar | None:
    is_by_the_hour = isinstance(dates.freq, pd.offsets.Tick) and not isinstance(dates.freq, pd.offsets.Day)
    if dates.tz is not None and len(dates) > 1 and not is_by_the_hour and _is_on_whole_days(dates):
        return _of_local_days(dates)
    if (known := dates.freq or _whole_months(dates) or pd.DatetimeIndex(dates, freq="infer").freq) is not None:
        return Calendar(dates[:0], lambda count: pd.date_range(dates[-1], periods=count + 1, freq=known)[1:])
    if len(dates) < 3:
        return None
    typical, span = pd.Timedelta(_typical((dates[1:] - dates[:-1]).to_numpy())), dates[-1] - dates[0]
    if span / typical > 20 * len(dates):
        return None
    return next(filter(None, (_on_grid(dates, step, typical, span) for step in _steps_near(typical))), None)


def _whole_months(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    """The step of dates on one day of the month. Pandas would count the days, if those months are equally long."""
    if len(dates) < 3 or not 1 < dates[0].day <= 28 or (dates.day != dates[0].day).any():
        return None
    steps = np.unique(np.diff(12 * dates.year + dates.month))
    return pd.DateOffset(months=int(steps[0])) if len(steps) == 1 and steps[0] > 0 else None


def _is_on_whole_days(dates: pd.DatetimeIndex) -> bool:
    """Whether each row has a day of its own, and the same time of day but for a change of the clocks."""
    local = dates.tz_localize(None)
    hours = local - local.normalize()
    return local.normalize().is_unique and hours.max() - hours.min() <= _HOUR


def _of_local_days(dates: pd.DatetimeIndex) -> Calendar | None:
    """The days are counted with no zone, in which some midnights do not exist and others come twice."""
    local = dates.tz_localize(None)
    days = local.normalize()
    hour = pd.Timedelta(_typical((local - days).to_numpy()))
    if dates.freq is not None:
        regular = pd.date_range(days[0], periods=len(days), freq=dates.freq, name=days.name)
        days = regular if (regular == days).all() else days
    if (calendar := _of_dates(days)) is None:
        return None

    def zoned(days: pd.Index) -> pd.DatetimeIndex:
        return (days + hour).tz_localize(dates.tz, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")

    return Calendar(zoned(calendar.missing), lambda count: zoned(calendar.following(count)))


def _steps_near(typical: pd.Timedelta) -> Iterator[pd.DateOffset | pd.Timedelta]:
    offsets, days = pd.offsets, typical / _DAY
    if days >= 28:
        kinds = offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthEnd, offsets.BMonthBegin
        yield from (kind(round(days / 30.4)) for kind in kinds)
        yield pd.DateOffset(months=round(days / 30.4))
    if 13 <= days <= 17:
        yield from (offsets.SemiMonthBegin(), offsets.SemiMonthEnd())
    if days > 0.95:
        yield offsets.Day(round(days))
    yield typical


def _on_grid(
    dates: pd.DatetimeIndex, step: pd.DateOffset | pd.Timedelta, typical: pd.Timedelta, span: pd.Timedelta
) -> Calendar | None:
    is_daily = typical < 1.1 * _DAY

    def when_open(grid: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The grid without the weekdays and hours that never occur, such as a market's weekends and nights."""
        if is_daily and span > 7 * _DAY:
            grid = grid[grid.day_of_week.isin(dates.day_of_week.unique())]
        if typical < 0.9 * _DAY and span > 2 * _DAY:
            grid = grid[_minutes(grid).isin(_minutes(dates).unique())]
        return grid

    def following(count: int) -> pd.DatetimeIndex:
        periods = count + 1
        while len(later := when_open(pd.date_range(dates[-1], periods=periods, freq=step)[1:])) < count:
            periods *= 4
        return later[:count]

    grid = when_open(pd.date_range(dates[0], dates[-1], freq=step))
    if not _is_regular(slots := grid.get_indexer(dates)):
        return None
    missing = grid.delete(slots)
    if is_daily and dates.day_of_week.nunique() < 7:
        missing = missing[~missing.normalize().isin(_holidays(dates, grid))]
    return Calendar(missing, following)


def _minutes(dates: pd.DatetimeIndex) -> pd.Index:
    return 60 * dates.hour + dates.minute


def _holidays(dates: pd.DatetimeIndex, grid: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The open days with no row that lie in short runs, unless those are too many to be holidays."""
    open_days = grid.normalize().unique()
    is_seen = open_days.isin(dates.normalize())
    runs = np.cumsum(is_seen)
    is_short = ~is_seen & (np.bincount(runs, ~is_seen)[runs] <= _LONGEST_HOLIDAY)
    return open_days[is_short & (is_short.sum() <= 2 + _HOLIDAYS * is_seen.sum())]
