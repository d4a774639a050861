"""The labels of the rows after a series, for the frame or the plot of a forecast."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.series.layout import Layout
from jswitch.series.tables import index_of

if TYPE_CHECKING:
    import pandas


def labels_ahead(y: Any, layout: Layout, series: int, horizon: int) -> "pandas.Index | np.ndarray | None":
    """Those of the rows after one series: the times that were given for them, or else those that follow its own."""
    if layout.future is not None:
        return layout.future[series if len(layout.future) > 1 else 0].as_index()
    try:
        return None if y is None else _after_own_times(y, layout, series, horizon)
    except ValueError as error:
        if layout.ids is None:
            raise
        raise ValueError(f"For {layout.title(series)}: {error}") from None


def _after_own_times(y: Any, layout: Layout, series: int, horizon: int) -> "pandas.Index | np.ndarray":
    if layout.clock is None:
        return future_index(y, horizon)
    from jswitch.series.calendars import calendar_of

    times = own_times(y, layout, series)
    assert times is not None
    calendar = calendar_of(times) if times.dtype.kind in "iuf" else None
    return future_index(times.to_frame(), horizon) if calendar is None else calendar.following(horizon)


def own_times(y: Any, layout: Layout, series: int) -> "pandas.Index | None":
    """The times that one series was given, or else its index."""
    if layout.clock is None:
        return index_of(y)
    grouping = layout.clock.grouping
    return layout.clock.times.at(grouping.rows(series if len(grouping.lengths) > 1 else 0)).as_index()


def on_shared_calendar(each: "list[pandas.Index | None]", horizon: int) -> "list[pandas.Index | None]":
    """The next times of each series that takes every step of a calendar that its panel shares; otherwise `None`.

    One or two rows of its own tell no calendar, and a Monday to a Friday do not tell that weekends are left out.
    """
    from jswitch.series.calendars import calendar_of
    from jswitch.series.indexes import time_index

    unknown: list[pandas.Index | None] = [None] * len(each)
    known = [times for times in each if times is not None]
    if len(known) < len(each) or len({times.dtype for times in known}) > 1:
        return unknown
    whole = known[0].append(known[1:]).unique()
    if not (whole.dtype.kind in "Mmiuf" or hasattr(whole, "qyear")) or whole.hasnans:
        return unknown
    found = time_index(whole := whole.sort_values())
    calendar = None if found.times is None else calendar_of(found.times)
    if calendar is None or (len(calendar.missing) and not whole.equals(found.times)):
        return unknown
    whole = whole.union(calendar.missing) if len(calendar.missing) else whole
    grid, places = whole.append(found.following(horizon)), [whole.get_indexer(times) for times in known]
    return [grid[own[-1] + 1 :][:horizon] if (np.diff(own) == 1).all() else None for own in places]


def future_index(y: Any, horizon: int) -> "pandas.Index | np.ndarray":
    """The labels of the rows after those of `y`: dates if it has regular ones, otherwise row numbers."""
    if (index := index_of(y)) is None:
        return np.arange(len(y), len(y) + horizon)
    from jswitch.series.indexes import time_index

    return time_index(index).following(horizon)
