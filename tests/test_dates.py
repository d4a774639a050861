"""Time, however it is spelled: its order, its holes, and what comes next."""

import gc
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jswitch.series.data import Expected
from jswitch.series.following import future_index
from jswitch.series.reading import read

pytestmark = pytest.mark.filterwarnings("error")

MONTHS, DAYS = pd.date_range("1967-01-01", periods=30, freq="MS"), pd.date_range("2021-03-10", periods=30)
QUARTERS, HOURS = (
    pd.period_range("1999Q1", periods=30, freq="Q"),
    pd.date_range("2021-10-30 12:00", periods=30, freq="h"),
)
PARIS = DAYS.tz_localize("Europe/Paris")
OF_DAYS = "%Y-%m-%d|%m/%d/%Y|%d/%m/%Y|%m/%d/%y|%d.%m.%Y|%d-%b-%Y|%d-%b-%y|%b %d, %Y|%A, %B %d, %Y|%Y%m%d|%d%b%Y"
OF_MONTHS = "%Y-%m|%b %Y|%B %Y|%b-%y|%YM%m|%m/%Y|%m/%d/%y|%d/%m/%Y|%Y%m"

# Each is 30 labels, and the times that they stand for.
SPELLINGS = {
    **{f"day {form}": (DAYS.strftime(form), DAYS) for form in OF_DAYS.split("|")},
    **{f"month {form}": (MONTHS.strftime(form), MONTHS) for form in OF_MONTHS.split("|")},
    **{form: (QUARTERS.strftime(form), QUARTERS) for form in ("%YQ%q", "%Y-Q%q", "%Y Q%q", "Q%q %Y")},
    **{form: (HOURS.strftime(form), HOURS) for form in ("%m/%d/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p")},
    "offsets": ((zoned := HOURS.tz_localize("UTC").tz_convert("Europe/Paris")).map(pd.Timestamp.isoformat), zoned),
    "daily offsets": (PARIS.astype(str), PARIS),
    "zoned": (PARIS, PARIS),
    "arrow": (pd.Index(DAYS, "timestamp[ns][pyarrow]"), DAYS),
    "arrow zoned": (pd.Index(PARIS, "timestamp[us, tz=Europe/Paris][pyarrow]"), PARIS),
    "arrow dates": (pd.Index(DAYS.date, "date32[pyarrow]"), DAYS),
    "years": (years := pd.Index(np.arange(1980, 2010), name="year"), years),
    "numbers": (numbers := MONTHS.strftime("%Y%m").astype(int), numbers),
    "sparse periods": (periods := QUARTERS.asfreq("M"), periods),
    "business days": (business := pd.DatetimeIndex(list(pd.bdate_range("2021-03-01", periods=30))), business),
    "month ends": (ends := pd.DatetimeIndex(list(pd.date_range("2020", periods=30, freq="BME"))), ends),
    "mid month": (middles := MONTHS + pd.Timedelta(days=14), middles),
}


def series(index):
    return pd.Series(np.sin(np.arange(len(index))), index)


def accept(index):
    read(series(index), Expected(1))


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_forecast_gets_the_next_times(name):
    labels, times = SPELLINGS[name]
    accept(labels[:26])
    assert list(future_index(series(labels[:26]), 4)) == list(times[26:])


@pytest.mark.parametrize("name", SPELLINGS)
def test_backwards_and_stacked_rows_are_refused(name):
    labels = SPELLINGS[name][0]
    for wrong in (labels[::-1], labels.append(labels)):
        with pytest.raises(ValueError, match="out of order"):
            accept(wrong)


@pytest.mark.parametrize("name", SPELLINGS)
def test_dropped_dates_get_a_warning_and_the_forecast_goes_on(name):
    labels, times = SPELLINGS[name]
    holed = labels[:26].delete([14, 15, 16, 17])
    with pytest.warns(UserWarning, match="lacks 4 date"):
        accept(holed)
    assert list(future_index(series(holed), 4)) == list(times[26:])


@pytest.mark.parametrize(
    "labels", [DAYS.astype(str), QUARTERS.astype(str), pd.Index(range(1990, 2020)), pd.RangeIndex(30)]
)
def test_a_total_row_is_refused(labels):
    with pytest.raises(ValueError, match="the label 'Total'"):
        accept(pd.Index([*map(str, labels), "Total"]))


def test_holidays_and_nights_pass():
    trading = pd.bdate_range("2021", periods=100).delete([0, 11, 31, 64, 65])
    session = pd.date_range("2021-03-01", periods=24 * 10, freq="h")
    for index in (
        trading,
        session[(session.hour >= 9) & (session.hour < 17) & (session.day_of_week < 5)],
    ):
        accept(index)
    assert list(future_index(series(trading), 3)) == list(pd.bdate_range("2021", periods=103)[100:])


@pytest.mark.parametrize("index", [[0, 1, 2, 0, 1, 2], ["us"] * 3 + ["uk"] * 3])
def test_labels_that_suggest_several_series_get_a_warning(index):
    with pytest.warns(UserWarning, match="several series"):
        accept(pd.Index(index))


def test_an_index_is_not_kept_alive():
    index = pd.DatetimeIndex(list(DAYS))
    accept(index)
    remembered = weakref.ref(index)
    del index
    gc.collect()
    assert remembered() is None


FORMS = (
    "%Y-%m-%d %H:%M:%S EST|%Y%m%dT%H%M%S|%a %b %d %H:%M:%S %Y|%b%Y|%y-%b|%m/%y|%Y年%m月%d日|%y-%m-%d|%G-W%V|%Y.%j|%Y:%m"
    "|%d %b|%b '%y|%d.%m.%y|%Y_%m|%y%m%d"
)


@pytest.mark.parametrize("form", FORMS.split("|"))
def test_no_spelling_runs_backwards_in_silence_or_is_refused_in_order(form):
    labels = pd.date_range("1999-02-01", periods=30, freq="MS").strftime(form)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        accept(labels)
        assert len(said) <= 1 and all("order of its rows was not checked" in str(one.message) for one in said)
    with pytest.raises((ValueError, UserWarning), match=r"out of order|not checked"):
        accept(labels[::-1])


def test_labels_that_cannot_be_read_are_mentioned_once_for_a_whole_list():
    with pytest.warns(UserWarning, match="not checked") as said:
        read([series(pd.Index([f"Mär {year}" for year in range(2000, 2009)])) for _ in range(5)], Expected(1))
    assert len(said) == 1


def test_uneven_dates_get_a_warning_and_jitter_does_not():
    rng, first = np.random.default_rng(0), pd.Timestamp("2020-01-01")
    accept(first + pd.to_timedelta(60 * np.arange(50) + rng.uniform(-3, 3, 50), "min"))
    minutes = np.cumsum(np.r_[0, 15, rng.uniform(15, 420, 50), 420])
    for index in (first + pd.to_timedelta(minutes, "min"), pd.to_timedelta(minutes, "min")):
        with pytest.warns(UserWarning, match="from 15 minutes to 7 hours apart"):
            accept(index)


def test_only_a_long_closure_of_a_market_is_missing():
    days = pd.bdate_range("2020", periods=500)
    holidays = np.r_[7:500:31, 200:207]
    accept(days.delete(holidays))
    with pytest.warns(UserWarning, match=f"lacks 20 date.*from {days[320].date()}"):
        accept(days.delete(np.r_[holidays, 320:340]))


@pytest.mark.parametrize("zone", ["America/Santiago", "Africa/Cairo", "America/Havana"])
def test_days_go_on_across_a_change_of_the_clocks_at_midnight(zone):
    days = pd.date_range("2024-01-01", "2024-12-31")
    days = days.tz_localize(zone, nonexistent="shift_forward", ambiguous=np.ones(len(days), bool))
    accept(days)
    assert list(future_index(series(days[:10]), len(days) - 10)) == list(days[10:])


def test_a_frequency_that_is_set_later_counts():
    index = pd.DatetimeIndex(list(pd.bdate_range("2024-01-02", "2024-03-28")))
    accept(index)
    index.freq = pd.offsets.CustomBusinessDay(holidays=["2024-03-29"])
    assert future_index(series(index), 1)[0] == pd.Timestamp("2024-04-01")


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, "Int8"])
def test_small_integers_do_not_overflow(dtype):
    accept(index := pd.Index(np.arange(100, 128), dtype))
    assert list(future_index(series(index), 2)) == [128, 129]


def test_an_xarray_is_checked_by_its_coordinate():
    for values, dims in ((np.zeros(30), ["time"]), (np.zeros((2, 30, 1)), ["series", "time", "column"])):
        with pytest.raises(ValueError, match="out of order"):
            read(xr.DataArray(values, {"time": DAYS[::-1]}, dims), Expected(1))
