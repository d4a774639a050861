"""The labels of a pandas index as times, however they are spelled."""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd

# Each is tried on text whose separators have become spaces.
_FORMATS = (
    *(
        "%Y %m %d",
        "%m %d %Y",
        "%d %m %Y",
        "%m %d %y",
        "%d %m %y",
        "%Y %m",
        "%m %Y",
        "%YM%m",
        "%Y M%m",
        "%Y",
        "%G W%V %u",
    ),
    *(
        form.replace("%b", month)
        for form in ("%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %b %d", "%d%b%Y", "%b %Y", "%b %y", "%Y %b")
        for month in ("%b", "%B")
    ),
)
_CLOCK = re.compile(
    r"^(?P<date>.*?)(?:[ T,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$",
    re.IGNORECASE,
)
_REWRITES = (
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b", ""),
    (r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1"),  # a week, as pandas prints it
    (r"[-/.,:\s]+", " "),
    (r"^ | $", ""),
    (r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3"),
    (r" $", ""),
    (r"^(\d{4}) ?W(\d\d)$", r"\1 W\2 1"),
    (r"^(?:(\d{4}) ?Q([1-4])|Q([1-4]) ?(\d{4})|([1-4])Q ?(\d{4}))$", r"\1\4\6Q\2\3\5"),
)


def readings(index: pd.Index) -> list[pd.Index]:
    """Each way to read the labels as times, with NaT for any that is none. Text such as 01/02/2020 can have two."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [index]
    if index.dtype.kind in "Mm":  # Arrow's types
        return [(pd.to_datetime if index.dtype.kind == "M" else pd.to_timedelta)(index.astype(object))]
    if index.dtype.kind in "iuf":
        return _from_numbers(index)
    if not len(index) or index.dtype.kind == "b":
        return []
    if isinstance(index[0], pd.Period):
        with contextlib.suppress(ValueError, TypeError):
            return [pd.PeriodIndex(index)]
    text = pd.Series([str(label).strip() for label in index], dtype=object)
    return [times.rename(index.name) for times in _from_text(text)]


def is_years(index: pd.Index) -> bool:
    return (
        index.dtype.kind in "iuf" and not isinstance(index, pd.RangeIndex) and 1500 <= index.min() <= index.max() < 2300
    )


def _from_numbers(index: pd.Index) -> list[pd.Index]:
    """Years stay numbers. 202001 and 20200131 are dates if all the labels can be."""
    if isinstance(index, pd.RangeIndex) or not len(index):
        return []
    if is_years(index):
        return [index]
    for digits, form in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if index.dtype.kind != "f" and is_years(index // digits):
            times = pd.to_datetime(index.astype(str), format=form, errors="coerce")
            return [] if times.hasnans or (digits == 100 and (index % 100 > 12).any()) else [times]
    return []


def _from_text(text: pd.Series) -> list[pd.Index]:
    # Most forms are ruled out on a few labels, since a long index is slow to parse.
    few = _plain_dates(text.iloc[:: len(text) // 9 + 1].str.extract(_CLOCK)["date"])
    if few.str.fullmatch(r"\d{4}Q\d").mean() >= 0.5:
        quarters = _plain_dates(text)
        return [pd.PeriodIndex(quarters.where(quarters.str.fullmatch(r"\d{4}Q\d"), None), freq="Q")]
    forms = [form for form in _FORMATS if _parse(few, form).notna().mean() >= 0.5]
    if not forms:
        return []
    parts = text.str.extract(_CLOCK)
    days = _plain_dates(parts["date"])
    found = [_with_clock(_parse(days, form), parts) for form in forms]
    fewest = min(times.isna().sum() for times in found)
    found = [times for times in found if times.isna().sum() == fewest <= len(text) / 2]
    return [times for i, times in enumerate(found) if not any(map(times.equals, found[:i]))]


def _plain_dates(text: pd.Series) -> pd.Series:
    text = text.fillna("").astype(object)
    for pattern, replacement in _REWRITES:
        text = text.str.replace(pattern, replacement, regex=True, case=False)
    return text.str.upper()


def _parse(days: pd.Series, form: str) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(pd.to_datetime(days, format=form, errors="coerce"))
    if "%y" in form:
        # Python reads 68 as 2068, but data is of the past.
        dates = dates.where(dates.year <= datetime.date.today().year + 10, dates - pd.DateOffset(years=100))
    return dates.where(dates.year >= 1500)


def _with_clock(days: pd.DatetimeIndex, parts: pd.DataFrame) -> pd.DatetimeIndex:
    if parts["hour"].isna().all():
        return days
    hour, minute, second, zone_hour, zone_minute = (
        parts[name].astype(float).fillna(0).to_numpy()
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    half = parts["half"].fillna("").astype(str).str.upper().to_numpy()
    seconds = 3600 * np.where(half == "", hour, hour % 12 + 12 * (half == "PM")) + 60 * minute + second
    if parts["zone"].isna().all():
        return days + pd.to_timedelta(seconds, "s")
    offsets = np.where(parts["sign"] == "-", -60, 60) * (60 * zone_hour + zone_minute)
    # All rows take the last one's offset. Daily rows keep their time of day across a change of the clocks.
    seconds += (offsets[-1] - offsets) * (np.ptp(seconds) > 0 or days.has_duplicates)
    zone = datetime.timezone(datetime.timedelta(seconds=offsets[-1]))
    return (days + pd.to_timedelta(seconds, "s")).tz_localize(zone)
