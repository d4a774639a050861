"""Where the rows' times come from, and what is refused or said about them: from `times`, or else from an index."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.alerts import warn
from jswitch.series.arrays import Numbers, is_list_of_series, is_traced, namespace
from jswitch.series.groups import Grouping, time_level
from jswitch.series.spacing import Spacing
from jswitch.series.tables import index_of, is_pandas
from jswitch.series.times import NUMBERS, Clock, Times, ambiguous, joined, of_labels, read_times, readings_of

if TYPE_CHECKING:
    import pandas

NO_TIMES = "the model reads the time between rows, and takes each as 1 after the last"


def clock_of_times(
    times: Any, rows: Grouping, shape: tuple[int, ...], spacing: Spacing, may_check: bool
) -> tuple[Clock, bool]:
    """The clock of the argument `times`, and whether the model reads it. `shape` is that of y's own rows."""
    if is_list_of_series(times):
        each = [read_times(f"times[{i}]", one) for i, one in enumerate(times)]
        if [one.values.shape for one in each] != [(length,) for length in rows.lengths]:
            raise ValueError(f"times must be a list with the times of each of the {len(rows.lengths)} series in y.")
        readings = [joined("times", each)]
    else:
        readings = [_by_row(one, rows, shape) for one in readings_of("times", times)]
    clocks = [Clock("times", one, rows) for one in readings]
    if not may_check or is_traced(readings[0].values):
        return clocks[0], spacing is Spacing.READ
    first, *others = _in_order(clocks, takes_ties=spacing is not Spacing.EVEN)
    if others:
        raise ambiguous("times", first.times, others[0].times)
    _warn_of_dates_as_numbers(first.times)
    if spacing is Spacing.OPEN:
        spacing = Spacing.EVEN if first.unevenness() is None else Spacing.READ
    _warn_of_spacing(first, spacing)
    return first, spacing is Spacing.READ


def clock_of_index(given: Mapping[str, Any], rows: Grouping, is_long: bool, spacing: Spacing) -> Clock | None:
    """Check the rows' order and spacing by their index. For a model that reads time, any dates are its clock."""
    if is_long:
        name, index = _first_index(given) or ("y", None)
        clock = None if index is None else _clock_of_long_index(name, index, rows, spacing)
    else:
        clock = _clock_of_each_index(given, rows, spacing)
    if spacing is Spacing.READ and clock is None:
        warn(f"times is missing, but {NO_TIMES}. Pass times=, or give y an index of dates with only one reading.")
    return clock if spacing is Spacing.READ else None


def check_unit(name: str, kind: str | None, fitted: str | None) -> None:
    """`kind` is that of some times, and `fitted` that of the times from which the model has its rates."""
    if kind is None or fitted is None or (kind == NUMBERS) == (fitted == NUMBERS):
        return
    remedy = (
        "If the numbers are days, convert them with pandas.to_timedelta. Otherwise pass the dates"
        if kind == NUMBERS
        else "Convert them to numbers in that unit"
    )
    warn(
        f"{name} holds {kind}, but the model was made from {fitted}. Numbers count in their own unit and all else in "
        f"days, so the two may disagree. {remedy}."
    )


def check_order(name: str, value: object, is_even: bool = True) -> None:
    """A pandas argument must be one series in the order of time. With `is_even`, it should be evenly spaced too."""
    if is_pandas(value):
        from jswitch.series.indexes import check_index

        if doubt := check_index(name, value.index, is_even):
            warn(doubt)


def has_index(given: Mapping[str, Any]) -> bool:
    parts = (part for value in given.values() for part in (value if is_list_of_series(value) else [value]))
    return any(index_of(part) is not None for part in parts)


def _warn_of_dates_as_numbers(times: Times) -> None:
    """Read as a number, the night from 20231231 to 20240101 would last 8,870."""
    values = np.asarray(times.values)
    if values.dtype.kind != "i":
        return
    for days in (1, 100):
        years, months, day = values // (100 * days), values // days % 100, values % days
        if ((years >= 1900) & (years < 2100) & (months >= 1) & (months <= 12) & (day <= 31)).all():
            warn(
                f"times has numbers such as {values[0]}, which look like dates, but its gaps are taken between the "
                "numbers. Convert them with pandas.to_datetime and its format=; or if they are numbers, to floats."
            )


def _by_row(times: Times, rows: Grouping, shape: tuple[int, ...]) -> Times:
    """The time of each real row in turn. The series of a batch may share theirs."""
    values: Numbers = times.values
    if values.shape == (len(rows.owners),):
        return times
    if len(shape) == 2 and values.shape == shape[1:]:
        return times.at(rows.places)
    if len(shape) == 2 and values.shape == shape:
        return Times(namespace(values).asarray(values)[rows.owners, rows.places])
    raise ValueError(f"times has shape {values.shape}, but the rows of y have {shape}. Give each row its time.")


def _in_order(clocks: list[Clock], takes_ties: bool) -> list[Clock]:
    """The readings in which no series runs backwards. If there is none, the rows are refused."""
    faults = [clock.fault(takes_ties) for clock in clocks]
    if all(faults):
        raise ValueError(f"{clocks[0].name} {faults[0]}")
    return [clock for clock, fault in zip(clocks, faults, strict=True) if fault is None]


def _warn_of_spacing(clock: Clock, spacing: Spacing) -> None:
    if doubt := clock.ties() if spacing is Spacing.READ else None if spacing is Spacing.OWN else clock.unevenness():
        warn(f"{clock.name} {doubt}")


def _first_index(given: Mapping[str, Any]) -> tuple[str, "pandas.Index"] | None:
    # Only y is sure to have its rows on the axis where an xarray's are looked for.
    found = ((name, index_of(value)) for name, value in given.items() if name == "y" or hasattr(value, "iloc"))
    return next(((name, index) for name, index in found if index is not None), None)


def _clock_of_each_index(given: Mapping[str, Any], rows: Grouping, spacing: Spacing) -> Clock | None:
    """For one series, or a list of them, of whose doubts the user hears the first."""
    each = [given]
    if is_list_of_series(given["y"]):
        each = [{name: value[i] for name, value in given.items()} for i in range(len(rows.lengths))]
    indexed = [(i, *found) for i, one in enumerate(each) if (found := _first_index(one))]
    if not indexed:
        return None
    from jswitch.series.indexes import check_index, time_index

    is_even, doubt = spacing in (Spacing.EVEN, Spacing.OPEN), None
    for i, name, index in indexed:
        own = check_index(name if each[0] is given else f"{name}[{i}]", index, is_even and doubt is None)
        doubt = doubt or own
    if doubt:
        warn(doubt)
    if spacing is not Spacing.READ or len(indexed) < len(each):
        return None
    dates = [time_index(index).dates for _, _, index in indexed]
    if any(one is None for one in dates):
        return None
    times = joined("y", [of_labels(one) for one in dates])
    return Clock("y", times if len(times.values) == len(rows.owners) else times.at(rows.places), rows)


def _clock_of_long_index(name: str, index: "pandas.Index", rows: Grouping, spacing: Spacing) -> Clock | None:
    from jswitch.series.dates import is_years, readings
    from jswitch.series.indexes import about_unread_labels

    labels = index.get_level_values(time_level(index))
    if labels.dtype.kind in "iuf" and (labels.name is None or index.nlevels == 1) and not is_years(labels):
        found = readings(labels)  # row numbers, unless they spell dates
    elif labels.dtype.kind in "iuf":
        found = (readings(labels) or [labels]) if labels.name is not None else []
    elif labels.equals(labels[rows.before]):
        return None  # the ids themselves
    elif not (found := readings(labels)):
        warn(f"{name} {about_unread_labels(labels)}")
    if not found:
        return None
    clocks = _in_order([Clock(name, of_labels(one), rows) for one in found], takes_ties=spacing is Spacing.READ)
    # Of two readings, the one in which the rows are the most even is the likelier.
    clock = min(clocks, key=lambda clock: np.ptp(np.asarray(clock.elapsed)[rows.places > 0]) if clocks[1:] else 0)
    _warn_of_spacing(clock, spacing)
    return clock if len(clocks) == 1 and clock.times.in_days and labels.dtype.kind not in "iuf" else None
