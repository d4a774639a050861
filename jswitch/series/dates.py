"""The labels of a pandas index as times. Text is read by pandas' own parser, or not at all."""

import datetime
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

# How statistical agencies and spreadsheets write a period, and how pandas must be given it.
_PERIODS = {
    r"^(\d{4}) ?M(\d\d?)$": r"\1-\2",
    r"^(?:(\d{4})[ :-]?Q([1-4])|Q([1-4])[ -]?(\d{4}))$": r"\1\4Q\2\3",
    r"^([a-z]{3,9})-(\d\d)$": r"\1 20\2",
    r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$": r"\1",
}
_OFFSET = r"(?<=:\d\d) ?[+-]\d\d(?::?\d\d)?$"
# The parser gives a label that has no year the year 1.
_FIRST_YEAR = 1500
_LAST_YEAR = 2300
# A year of two digits that would be further ahead than this is of the last century.
_YEARS_AHEAD = 10
_LABELS_TO_TRY = 9


def readings(index: pd.Index) -> list[pd.Index]:
    """Each way to read all the labels as times. Text such as 01/02/2020 can have two. A blank label is NaT."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [index]
    if index.dtype.kind in "Mm":  # Arrow's types
        return [(pd.to_datetime if index.dtype.kind == "M" else pd.to_timedelta)(index.astype(object))]
    if index.dtype.kind in "iuf":
        return _from_numbers(index)
    if not len(index) or index.dtype.kind == "b" or index.isna().all():
        return []
    kinds = {"period": pd.PeriodIndex, "timedelta": pd.TimedeltaIndex}
    if (kind := pd.api.types.infer_dtype(index.astype(object))) in kinds:
        return [kinds[kind](index.astype(object))]
    text = pd.Index(["" if pd.isna(label) else str(label).strip() for label in index], object)
    found = _from_numbers(text.astype(np.int64)) if text.str.fullmatch(r"\d{1,18}").all() else _from_text(text)
    return [times.rename(index.name) for times in found]


def holds_dates(index: pd.Index) -> bool:
    """Whether the labels are dates or years."""
    return any(is_years(times) or index.dtype.kind not in "iuf" for times in readings(index)[:1])


def is_years(labels: pd.Index | pd.Series) -> bool:
    is_numbers = labels.dtype.kind in "iuf" and not isinstance(labels, pd.RangeIndex)
    return is_numbers and _FIRST_YEAR <= labels.min() <= labels.max() < _LAST_YEAR


def _from_numbers(index: pd.Index) -> list[pd.Index]:
    """Years stay numbers. 202001 and 20200131 are dates if all the labels can be."""
    if isinstance(index, pd.RangeIndex) or not len(index) or index.hasnans:
        return []
    index = index.astype(np.float64 if index.dtype.kind == "f" else np.int64)
    if is_years(index):
        return [index]
    for digits, form in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if index.dtype.kind != "f" and is_years(index // digits):
            times = pd.to_datetime(index.astype(str), format=form, errors="coerce")
            return [] if times.hasnans or (digits == 100 and (index % 100 > 12).any()) else [times]
    return []


def _from_text(text: pd.Index) -> list[pd.Index]:
    has_short_years = not text.str.contains(r"\d{4}").any()
    if has_short_years and not text.str.contains(r"\d[-/. ]\w+[-/. ,]+\d|[^\W\d]{3}").any():
        return []  # no year at all, as in a time of day, for which the parser would take today
    for spelling, readable in _PERIODS.items():
        text = text.str.replace(spelling, readable, regex=True, case=False)
    found: list[pd.Index] = []
    for times in _parsed(text):
        if has_short_years:
            is_past = times.year <= datetime.date.today().year + _YEARS_AHEAD
            times = times.where(is_past, times - pd.DateOffset(years=100))
        found += [] if any(map(times.equals, found)) else [times]
    return [times.to_period("Q") for times in found] if text.str.contains(r"\dQ\d").all() else found


def _parsed(text: pd.Index) -> list[pd.DatetimeIndex]:
    """By a format that pandas sees in the labels; or else label by label, with the month, the day or the year first."""
    few = text[:: len(text) // _LABELS_TO_TRY + 1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each order and zone that it is given
        guesses = {guess_datetime_format(label, dayfirst=first) for label in few for first in (False, True)}
        formats = sorted(form for form in guesses if form and not form.startswith(("%Y-%d", "%Y/%d", "%Y%d", "%Y.%d")))
        mixed = [{"format": "mixed"} | order for order in ({}, {"dayfirst": True}, {"yearfirst": True})]
        for ways in ([{"format": form} for form in formats], mixed):
            # A long index is slow to parse, so most ways are ruled out on a few labels.
            tried = (_parse(text, way) for way in ways if _parse(few, way) is not None)
            if found := [times for times in tried if times is not None]:
                return found
    return []


def _parse(text: pd.Index, way: dict) -> pd.DatetimeIndex | None:
    """Labels with offsets all take the last one's. Daily rows keep their time of day across a change of the clocks."""
    instants = pd.to_datetime(text, errors="coerce", utc=True, **way)
    if not ((instants.year >= _FIRST_YEAR) | (text == "")).all():
        return None
    if not text[-1:].str.contains(_OFFSET).any():
        return instants if text[-1].endswith(("Z", "UTC", "GMT")) else instants.tz_localize(None)
    bare = way | {"format": way["format"].replace("%z", "").strip()}
    on_the_clock = pd.to_datetime(text.str.replace(_OFFSET, "", regex=True), errors="coerce", utc=True, **bare)
    zone = datetime.timezone(on_the_clock[-1] - instants[-1])
    is_daily = on_the_clock.is_unique and (on_the_clock - on_the_clock.normalize()).nunique() == 1
    return on_the_clock.tz_localize(None).tz_localize(zone) if is_daily else instants.tz_convert(zone)
