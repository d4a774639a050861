"""Time, however it is spelled: its order, its holes, and what comes next."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest

from jswitch.series.data import Expected
from jswitch.series.frames import future_index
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


def test_holidays_nights_and_labels_that_are_no_times_pass():
    trading = pd.bdate_range("2021", periods=100).delete([0, 11, 31, 64, 65])
    session = pd.date_range("2021-03-01", periods=24 * 10, freq="h")
    for index in (
        trading,
        session[(session.hour >= 9) & (session.hour < 17) & (session.day_of_week < 5)],
        pd.Index(list("dcba")),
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
