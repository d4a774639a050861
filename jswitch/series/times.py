"""The rows' times, and the time from each row to the next. Dates count in days, and numbers in their own unit."""

import dataclasses
import datetime
import functools
import importlib.util
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jswitch.series.arrays import Numbers, is_traced, namespace, to_numbers
from jswitch.series.groups import Grouping
from jswitch.series.spacing import about_missing_dates, about_uneven_rows, is_uneven
from jswitch.series.tables import as_columns, is_index, is_missing, is_pandas, is_table

if TYPE_CHECKING:
    import pandas

_DAY, _EPOCH = np.timedelta64(1, "D"), np.datetime64(0, "D")
# Finding a series' calendar is slow, so only this many are looked at: those with the oddest steps.
_MOST_CALENDARS = 12
_SAME_GAP = 1e-4  # as a share of it, which allows for times that were rounded

# Times of two kinds cannot be compared. All but numbers count in days.
KINDS = NUMBERS, SPANS, DATES, ZONED_DATES = "numbers", "time spans", "dates", "dates with a time zone"


class Times(NamedTuple):
    """`values` has numbers, or NumPy's dates or spans. `labels` has the same with any zone or period of pandas."""

    values: Numbers
    labels: "pandas.Index | None" = None

    @property
    def in_days(self) -> bool:
        return self.values.dtype.kind in "Mm"

    @property
    def kind(self) -> str:
        if getattr(self.labels, "tz", None) is not None:
            return ZONED_DATES
        return {"M": DATES, "m": SPANS}.get(self.values.dtype.kind, NUMBERS)

    @property
    def are_dates(self) -> bool:
        return self.values.dtype.kind == "M"

    def at(self, rows: Int[np.ndarray, " rows"]) -> "Times":
        return Times(self.values[rows], None if self.labels is None else self.labels[rows])

    def shown(self, row: int) -> object:
        return self.values[row] if self.labels is None else self.labels[row]

    def as_index(self) -> "pandas.Index":
        import pandas as pd

        return pd.Index(np.asarray(self.values)) if self.labels is None else self.labels

    def in_zone(self, zone: str | datetime.tzinfo) -> "Times":
        """The same instants, which NumPy holds in UTC."""
        return of_labels(Times(self.values).as_index().tz_localize("UTC").tz_convert(zone))

    def as_numbers(self) -> Numbers:
        """In float64 where they are concrete, with dates as days since 1970."""
        if is_traced(self.values):
            return self.values
        values = np.asarray(self.values)
        return (values - _EPOCH if values.dtype.kind == "M" else values) / (_DAY if self.in_days else np.float64(1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Elapsed:
    """Stands for `times` that were read before, as the time since each row's predecessor."""

    gaps: Float[Numbers, "... time"]
    last: Float[Numbers, "..."] | None = None  # the time of each series' last row, as a number, where it is needed


def readings_of(name: str, value: Any) -> list[Times]:
    """Each way to read some times. Text such as 01/02/2020 can have two."""
    if is_traced(value):
        return [Times(to_numbers(name, value))]
    columns = as_columns(value) if is_table(value) or type(value).__module__.startswith("pandas.") else None
    if columns is not None and len(columns) != 1:
        raise ValueError(f"{name} has {len(columns)} columns. Pass one, of dates or numbers.")
    given = np.asanyarray(value) if columns is None else columns[0].values
    if columns is not None and not is_pandas(given):
        zone, given = getattr(given.dtype, "time_zone", None), given.to_numpy()
        if zone is not None and importlib.util.find_spec("pandas") is not None:
            return [Times(given).in_zone(zone)]
    if given.dtype.kind in "iuf":
        is_whole = isinstance(given.dtype, np.dtype) and given.dtype.kind != "f" and not np.ma.is_masked(given)
        values = np.asarray(given, np.int64) if is_whole else np.asarray(to_numbers(name, given), np.float64)
        return [Times(values)]
    if isinstance(given, np.ndarray) and given.dtype.kind in "Mm":
        is_coarse = np.datetime_data(given.dtype)[0] in ("Y", "M")
        return [Times(given.astype("M8[D]") if is_coarse and given.dtype.kind == "M" else given)]
    first = next((entry for entry in np.ravel(np.asarray(given[:100], object)) if not is_missing(entry)), None)
    if isinstance(first, int | float | np.number) and not isinstance(first, bool):
        return [Times(np.asarray(to_numbers(name, np.asarray(given, object))))]
    return _parsed(name, given)


def _parsed(name: str, given: Any) -> list[Times]:
    if importlib.util.find_spec("pandas") is None:
        raise TypeError(f"{name} holds text or objects, which only pandas can read. Pass NumPy's dates, or numbers.")
    import pandas as pd

    from jswitch.series.dates import readings

    index = pd.Index(given if is_pandas(given) else given.ravel())
    if not (found := readings(index)):
        raise TypeError(
            f"{name} holds values such as {index[0]!r}, which cannot all be read as dates. Convert it to numbers, or "
            "to dates with pandas.to_datetime and its format=."
        )
    each = [of_labels(labels) for labels in found]
    return each if given.ndim == 1 else [Times(times.values.reshape(given.shape)) for times in each]


def of_labels(labels: "pandas.Index") -> Times:
    """From one of the readings of an index. A period stands for its first instant."""
    instants = labels.to_timestamp() if hasattr(labels, "qyear") else labels
    return Times(np.asarray(instants.tz_convert(None) if getattr(instants, "tz", None) else instants), labels)


def read_times(name: str, value: Any) -> Times:
    """Times that can be read in only one way."""
    first, *others = readings_of(name, value)
    if others:
        raise ambiguous(name, first, others[0])
    return first


def ambiguous(name: str, first: Times, second: Times) -> ValueError:
    row = int(np.argmax(np.ravel(first.values != second.values)))
    return ValueError(
        f"{name} has dates that can be read in two ways: row {row} is {np.ravel(first.values)[row]} or "
        f"{np.ravel(second.values)[row]}. Convert them with pandas.to_datetime and its format=."
    )


def one_time(name: str, value: object) -> tuple[Numbers, str | None]:
    """One date or number, as `Times.as_numbers` gives it, and its kind unless it is traced.

    The usual ones are read quickly, for live data.
    """
    if isinstance(value, datetime.datetime) and not is_missing(value):
        utc = value if value.tzinfo is None else value.astimezone(datetime.UTC).replace(tzinfo=None)
        days = (utc - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1)
        return np.float64(days), DATES if value.tzinfo is None else ZONED_DATES  # type: ignore[return-value]
    if isinstance(value, float) and np.isfinite(value):
        return np.float64(value), NUMBERS  # type: ignore[return-value]
    times = read_times(name, value if is_traced(value) else [value])
    found = times.as_numbers()
    if found.size != 1 or not (is_traced(found) or np.isfinite(found).all()):
        raise ValueError(f"{name} is {value!r}. Pass one date or one finite number.")
    return found.reshape(()), None if is_traced(found) else times.kind


def read_spans(name: str, value: Any) -> tuple[Numbers, bool]:
    """Lengths of time as numbers, and whether they were timedeltas, which count in days."""
    found = read_times(name, value if is_traced(value) or np.ndim(value) else [value])
    spans = found.as_numbers().reshape(np.shape(value))
    if found.are_dates or not (is_traced(spans) or ((spans >= 0) & np.isfinite(spans)).all()):
        raise ValueError(f"{name} must hold lengths of time. Pass finite numbers or timedeltas, from zero up.")
    return spans, found.in_days


def between(earlier: Numbers, later: Numbers) -> Numbers:
    """The time from one to the other. Dates and whole numbers are subtracted first, so that they lose no digits."""
    gaps = later - earlier
    return gaps if is_traced(gaps) else np.asarray(gaps) / (_DAY if gaps.dtype.kind == "m" else np.float64(1))


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """The time of each row of one or several series."""

    name: str  # of the argument that they came from
    times: Times
    grouping: Grouping

    @functools.cached_property
    def elapsed(self) -> Float[Numbers, " rows"]:
        """The time since the row before. A first row has none, and gets 1."""
        values, grouping = self.times.values, self.grouping
        return namespace(values).where(grouping.places == 0, 1, between(values[grouping.before], values))

    @functools.cached_property
    def _steps(self) -> Int[np.ndarray, " steps"]:
        """The rows that have one before them."""
        return np.flatnonzero(self.grouping.places)

    @property
    def last(self) -> Times:
        """Of each series."""
        return self.times.at(self.grouping.last_rows)

    def fault(self, takes_ties: bool) -> str | None:
        """Why the rows are not in the order of time."""
        if (lacks := ~np.isfinite(self.times.values)).any():
            return f"has a missing date or time at row {self._place(lacks.argmax())}. Give that row one, or drop it."
        if not (is_wrong := self.elapsed < 0 if takes_ties else self.elapsed <= 0).any():
            return None
        row, is_one = int(is_wrong.argmax()), len(self.grouping.lengths) == 1
        return (
            f"has times out of order{'' if takes_ties else ' or repeated'} at row {self._place(row)}: "
            f"{self.times.shown(row)} follows {self.times.shown(self.grouping.before[row])}. Sort the rows by time"
            f"{'' if takes_ties else ', and keep one for each'}."
            + " If they are those of several series, pass their ids as groups=."
            * is_one
        )

    def ties(self) -> str | None:
        if not (is_tie := self.elapsed == 0).any():
            return None
        return (
            f"has {is_tie.sum():,} row(s) at the same time as the row before, from row {self._place(is_tie.argmax())} "
            "on, between which nothing can move. Drop any that are duplicates, and give several series their groups=."
        )

    def unevenness(self) -> str | None:
        """Why the rows cannot be taken as evenly spaced. A market's nights, weekends and holidays do not count."""
        gaps, owners = np.asarray(self.elapsed)[self._steps], self.grouping.owners[self._steps]
        if not gaps.size or not (is_odd := is_uneven(gaps, usual := float(np.median(gaps)))).any():
            return None
        uneven = about_uneven_rows(gaps, self.times.in_days)
        if not self.times.are_dates or importlib.util.find_spec("pandas") is None or not gaps.all():
            return uneven
        from jswitch.series.calendars import calendar_of

        # A short series has no calendar of its own, but may take every step of its panel's.
        _, firsts, slots = np.unique(self.times.values, return_index=True, return_inverse=True)
        if len(firsts) < len(slots) and (slots - slots[self.grouping.before])[self._steps].max() == 1:
            shared = calendar_of(self.times.at(firsts).as_index())
            if shared is not None and not len(shared.missing):
                return None
        oddest = owners[is_odd][np.argsort(-abs(np.log(gaps[is_odd] / usual)), kind="stable")]
        for series in list(dict.fromkeys(oddest.tolist()))[:_MOST_CALENDARS]:
            calendar = calendar_of(self.times.at(self.grouping.rows(series)).as_index())
            if calendar is None or is_uneven(gaps[owners == series].min(), usual):
                return uneven
            if len(calendar.missing):
                return about_missing_dates(len(calendar.missing), f"{calendar.missing[0]}{self._of(series)}")
        return None

    def continued(self, count: int) -> list[Times] | None:
        """The next times of each series, if all rows are the same time apart."""
        values, rows = self.times.values, self._steps
        if is_traced(values) or not rows.size or not np.allclose(gaps := self.elapsed[rows], gaps[0], _SAME_GAP, 0):
            return None
        steps = (values[rows[0]] - values[self.grouping.before[rows[0]]]) * np.arange(1, count + 1)
        zone = getattr(self.times.labels, "tz", None)
        each = [Times(last + steps) for last in self.last.values]
        return each if zone is None else [one.in_zone(zone) for one in each]

    def _place(self, row: Any) -> str:
        series = int(self.grouping.owners[row])
        return f"{row if self.grouping.ids is not None else self.grouping.places[row]}{self._of(series)}"

    def _of(self, series: int) -> str:
        return f" ({self.grouping.title(series)})" if len(self.grouping.lengths) > 1 else ""


def joined(name: str, parts: list[Times]) -> Times:
    """The times of several series, end to end."""
    if len(kinds := {part.kind for part in parts}) > 1:
        raise TypeError(f"{name} mixes {' and '.join(sorted(kinds))}. Give every series times of one kind.")
    labels = [part.labels for part in parts]
    are_alike = all(map(is_index, labels)) and len({one.dtype for one in labels}) == 1  # type: ignore[union-attr]
    values = [part.values for part in parts]
    times = Times(namespace(values).concatenate(values), labels[0].append(labels[1:]) if are_alike else None)  # type: ignore[union-attr]
    return times if times.kind == parts[0].kind else times.in_zone("UTC")  # the series' zones differ
