"""Data as people hold it: each form is read as it was meant, or refused with the cause."""

import datetime
import decimal
import sys

import builders
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jswitch as js
from jswitch.releases import enable_x64
from jswitch.series.data import Expected
from jswitch.series.reading import read

NAN = np.nan
DATES = pd.date_range("2020-01-31", periods=4, freq="ME", name="month")
SERIES = pd.Series([1.0, 2.0, 3.0, 4.0], DATES, name="sales")
FRAME = pd.DataFrame({"sales": SERIES, "price": [5.0, NAN, 7.0, 8.0]})
DOUBLE = np.dtype(np.float64)
ONE, TWO, ANY = Expected(1, dtype=DOUBLE), Expected(2, dtype=DOUBLE), Expected()
EVERYTHING = Expected(1, 1, 1, 2, dtype=DOUBLE)


def rows(y, expected=ONE, **others):
    return read(y, expected, **others)[0]


@pytest.mark.parametrize(
    "y",
    [
        [1, 0, 1, 1],
        (1.0, 0, True, np.float32(1)),
        [[1], [0], [1], [1]],
        [decimal.Decimal(1), 0, 1, 1],
        [np.array(1.0), np.array(0.0), np.array(1.0), np.array(1.0)],
        np.array([1, 0, 1, 1], np.uint8),
        np.array([1, 0, 1, 1], bool),
        np.array([1, 0, 1, 1], np.float16),
        np.array([1, 1, 0, 1])[::-1],
        np.ma.array([1, 0, 1, 1]),
        pd.Series([1, 0, 1, 1], DATES),
        pd.Series([1, 0, 1, 1], DATES.to_period()),
        pd.Series([1, 0, 1, 1], DATES.tz_localize("Europe/Paris")),
        pd.Series([1, 0, 1, 1], list("dcba")),
        pd.Series([1, 0, 1, 1], dtype="Sparse[int]"),
        pd.DataFrame({"a": [1, 0, 1, 1]}, dtype="Int8"),
    ],
)
def test_complete_data_in_any_form(y):
    series = rows(y)
    np.testing.assert_array_equal(series.y, np.array([[1.0], [0], [1], [1]]), strict=True)
    assert series.gaps is False and not series.batched


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 0],
        [1, pd.NA, 0],
        np.array([1, np.ma.masked, 0], object),
        np.ma.masked_equal([1, -999, 0], -999),
        np.ma.masked_invalid([1, np.inf, 0]),
        np.ma.array([True, True, False], mask=[0, 1, 0]),
        np.ma.array([1, "n/a", 0], object, mask=[0, 1, 0]),
        *(pd.Series([1, None, 0], dtype=dtype) for dtype in ("Int64", "UInt8", "Float32", "boolean", float, object)),
        pd.array([1, None, 0], "Int64"),
    ],
)
def test_every_mark_of_a_missing_value_is_a_gap(y):
    series = rows(y)
    np.testing.assert_array_equal(series.y, [[1], [NAN], [0]])
    assert series.gaps is True


def test_columns_of_mixed_types_keep_their_order_and_their_digits():
    frame = pd.DataFrame({"z": pd.array([2**40 + 1, None], "Int64"), "a": np.array([0.5, 1.5], np.float32)})
    np.testing.assert_array_equal(rows(frame, TWO).y, [[2**40 + 1, 0.5], [NAN, 1.5]])


def test_a_list_of_series_of_any_forms_and_lengths():
    series, extent = read([SERIES, np.ma.masked_equal([7, 0], 0), jnp.ones(3)], ONE)
    assert (extent[:2], list(series.length)) == ((3, 4), [4, 2, 3])
    for got, want in zip(series.y[..., 0], ([1, 2, 3, 4], [7, NAN], [1, 1, 1]), strict=True):
        np.testing.assert_array_equal(got[: len(want)], want)


@pytest.mark.parametrize(
    "labels",
    [[1, -1, 0, 1], [1, None, 0, 1], np.ma.masked_equal([1, 9, 0, 1], 9), pd.Series([1, None, 0, 1], DATES, "Int8")],
)
def test_a_missing_label_is_an_unknown_one(labels):
    series = rows(SERIES, Expected(1, num_regimes=2), regimes=labels)
    assert list(series.regimes) == [1, -1, 0, 1] and series.all_labelled is False


def test_flags_are_labels():
    for flags in (SERIES > 2, (SERIES > 2).to_numpy()):
        assert list(rows(SERIES, Expected(1, num_regimes=2), regimes=flags).regimes) == [0, 0, 1, 1]


def test_the_users_data_is_left_as_it_was():
    y, labels = np.ma.masked_equal([1.0, 9.0, 3.0], 9), np.array([0, NAN, 1])
    rows(y, regimes=labels)
    assert y.data[1] == 9 and np.isnan(labels[1])


def test_float32_warns_when_it_rounds_the_variation_away():
    with enable_x64(False), pytest.warns(UserWarning, match="float32 rounds"):
        rows(10**9 + np.arange(5), Expected(1, dtype=np.float32))


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (["1.5", "2.5"], "y holds text"),
        ([1.0, "n/a", None], "y holds 'n/a'"),
        ("data.csv", "y holds text"),
        (np.ma.array(["1", "2"], mask=[0, 1]), "y holds text"),
        (SERIES.astype(str), "column 'sales' of y holds text"),
        (SERIES.astype("category"), "column 'sales' of y holds text or other"),
        (FRAME.assign(shop="north"), "column 'shop' of y holds text"),
        (SERIES.reset_index(), "column 'month' of y holds dates.*set_index"),
        (SERIES.to_period().reset_index(), "column 'month' of y holds dates"),
        (SERIES.tz_localize("UTC").reset_index(), "column 'month' of y holds dates"),
        (SERIES.reset_index().to_numpy(), "y holds Timestamp"),
        (DATES, "y holds dates"),
        (np.diff(DATES.to_numpy()), "y holds time spans"),
        ([datetime.date(2020, 1, 1)], "y holds datetime.date"),
        (FRAME.to_records(), "y holds named columns"),
        ([1 + 2j, 3], "y holds complex"),
        (SERIES + 1j, "complex"),
        ({"sales": [1, 2]}, "a frame for each series"),
        ({1, 2}, "not a real number"),
    ],
)
def test_what_is_not_real_numbers_is_refused(y, cause):
    with pytest.raises(TypeError, match=cause):
        rows(y, ANY)


@pytest.mark.parametrize(
    ("y", "expected", "cause"),
    [
        ([1, 2, np.inf], ONE, "row 2, an infinite value"),
        (FRAME.fillna(-np.inf), TWO, "row 1, an infinite value"),
        ([np.ones(2), np.array([1, 1, np.inf])], ONE, "row 2 of series 1, an infinite value"),
        ([], ONE, "y is empty"),
        (FRAME[:0], TWO, "y is empty"),
        (FRAME[[]], ANY, "y is empty"),
        (np.ones((0, 5, 1)), ONE, "y is empty"),
        ([np.ones(3), np.ones(0)], ONE, r"y\[1\] is empty"),
        (SERIES, Expected(1, min_steps=5), "too short: it has 4 rows"),
        ([np.ones(1), np.ones(2)], Expected(1, min_steps=3), "its longest series has 2 rows"),
        (3.0, ONE, r"shape \(\)"),
        (np.ones((2, 2, 2, 1)), ONE, "shape"),
        (np.ones((1, 9)), ONE, "transposed"),
        (np.ones((2, 9)), TWO, "transposed"),
        (np.ones((2, 9)), ANY, "transposed"),
        (np.ones((5, 2, 9)), TWO, "transposed"),
        (FRAME.T, TWO, "transposed"),
        ([np.ones((2, 9)), np.ones((2, 7))], ANY, "transposed"),
        (np.ones((5, 9)), ONE, r"batch of scalar series, pass y\[..., None\]"),
        (SERIES, TWO, "needs 2 column"),
        ([[1, 2], [3]], ANY, "different lengths"),
        (list(np.ones((5, 1))), ONE, "look like rows"),
        (list(np.ones((5, 2))), TWO, "look like rows"),
        ([np.ones((5, 2)), np.ones(5)], ANY, "same columns"),
        (pd.concat([SERIES, SERIES], keys=[2019, 2020]), ONE, "MultiIndex.*parts of a date"),
        (SERIES.set_axis(DATES.where(DATES.month != 2)), ONE, "missing date"),
    ],
)
def test_bad_values_and_shapes_are_refused(y, expected, cause):
    with pytest.raises(ValueError, match=cause):
        rows(y, expected)


def test_a_series_in_a_list_may_have_fewer_rows_than_columns():
    y, inputs = ([np.ones((count, width)) for count in (1, 9, 2)] for width in (3, 4))
    series, _ = read(y, Expected(None, input_dim=None, state_dim=None), inputs=inputs, states=y)
    assert series.length.tolist() == [1, 9, 2]
    assert (series.y.shape[-1], series.inputs.shape[-1], series.states.shape[-1]) == (3, 4, 3)


@pytest.mark.parametrize("order", [[3, 2, 1, 0], [0, 2, 1, 3], [0, 1, 1, 2]])
@pytest.mark.parametrize(
    "index",
    [DATES, DATES.to_period(), DATES.tz_localize("UTC"), DATES - DATES[0], DATES.date, DATES.strftime("%Y-%m-%d")],
)
def test_dates_out_of_order_are_refused(index, order):
    with pytest.raises(ValueError, match=r"y has dates out of order or repeated.*sort_index"):
        rows(SERIES.set_axis(index).iloc[order])


@pytest.mark.parametrize(
    ("others", "cause"),
    [
        ({"inputs": None}, "inputs is missing"),
        ({"inputs": [1, 2, 3]}, r"inputs has shape \(3, 1\), but y has 4 rows"),
        ({"inputs": SERIES[1:]}, "inputs has shape.*y has 4 rows"),
        ({"inputs": [1]}, "y has 4 rows"),
        ({"inputs": np.ones((1, 4))}, "inputs.*transposed"),
        ({"inputs": np.ones((4, 2))}, "inputs.*needs 1 column"),
        ({"inputs": SERIES.shift(1, "ME")}, "inputs has another index"),
        ({"inputs": SERIES.reset_index(drop=True)}, "inputs has another index"),
        ({"inputs": SERIES.shift(1)}, "inputs has, at row 0, a missing value"),
        ({"inputs": np.ma.masked_equal([1, 2, 3, 4], 3)}, "inputs has, at row 2, a missing value"),
        ({"inputs": [1, 2, 3, np.inf]}, "inputs has, at row 3, an infinite value"),
        ({"states": SERIES.shift(1, "ME")}, "states has another index"),
        ({"states": np.ones(5)}, "states has shape"),
        ({"regimes": (SERIES * 0).shift(1, "ME")}, "regimes has another index"),
        ({"regimes": [1, 2, 1, 2]}, "row 1, a bad label.*0 to 1"),
        ({"regimes": [0, 0.7, 0, 1]}, "row 1, a bad label"),
        ({"regimes": [0, 0, -2, 1]}, "row 2, a bad label"),
        ({"regimes": np.array([0, 0, 0, -1]).astype(np.uint8)}, "row 3, a bad label"),
        ({"lengths": 5}, "lengths must be whole numbers from 1 to 4"),
        ({"lengths": 2.5}, "lengths must be whole numbers"),
        ({"lengths": [2, 3]}, "adds up to 5, but y has 4 rows"),
    ],
)
def test_other_arguments_must_match_y(others, cause):
    with pytest.raises(ValueError, match=cause):
        rows(SERIES, EVERYTHING, **{"inputs": SERIES} | others)


def test_each_series_of_a_list_is_matched_with_its_own_inputs():
    with pytest.raises(ValueError, match=r"inputs\[1\] has another index"):
        rows([SERIES, SERIES[:2]], EVERYTHING, inputs=[SERIES, SERIES[2:]])
    with pytest.raises(ValueError, match="one entry for each of the 2 series"):
        rows([SERIES, SERIES], EVERYTHING, inputs=SERIES)


@pytest.fixture(scope="module")
def model():
    return builders.state_space(js.MarkovChain([[1.0]]), m=1, q=2)


def spread(cov, column):
    return np.sqrt(np.asarray(cov)[:, column, column])


def assert_frame(frame, index, **columns):
    assert frame.index.equals(index) and (frame.index.name, frame.index.dtype.kind) == (index.name, index.dtype.kind)
    for name, values in columns.items():
        np.testing.assert_array_equal(frame[name], values, err_msg=name)


def test_a_verb_reads_a_nullable_frame_as_its_numbers_and_returns_to_its_dates(model):
    result = js.filter(model, FRAME.astype("Int64"))
    assert result.log_likelihood == js.filter(model, FRAME.to_numpy()).log_likelihood
    frame = result.to_frame(FRAME)
    assert list(frame) == ["regime_0", "state_mean", "state_sd", "step_log_likelihood"]
    assert_frame(frame, DATES, state_mean=np.ravel(result.mean), state_sd=spread(result.cov, 0))
    assert_frame(result.to_frame(), pd.RangeIndex(4), step_log_likelihood=result.step_log_likelihoods)
    with pytest.raises(ValueError, match="y has 3 rows, but the result has 4"):
        result.to_frame(FRAME[1:])


MEAN, COV = builders.noise(4, 2), builders.covariances(np.random.default_rng(0), (4,), 2)
PROBS, TRUE = builders.probabilities(np.random.default_rng(0), 4, 2), np.array(True)
FORECAST = js.Forecast(PROBS, MEAN[:, :1], COV[:, :1, :1], MEAN, COV, TRUE)
MOMENTS = {"sales_mean": MEAN[:, 0], "price_mean": MEAN[:, 1], "price_sd": spread(COV, 1)}
AHEAD = pd.date_range("2020-05-31", periods=4, freq="ME", name="month")


def test_predictions_and_imputations_take_the_users_names():
    assert_frame(js.Imputation(MEAN, COV, TRUE).to_frame(FRAME), DATES, **MOMENTS)
    frame = js.Prediction(PROBS, MEAN, COV, -MEAN, TRUE).to_frame(FRAME)
    assert_frame(frame, DATES, **MOMENTS, price_standardized_residual=-MEAN[:, 1], regime_1=PROBS[:, 1])
    assert list(js.Imputation(MEAN, COV, TRUE).to_frame(MEAN)) == ["y_0_mean", "y_0_sd", "y_1_mean", "y_1_sd"]


@pytest.mark.parametrize(
    ("index", "ahead"),
    [
        (DATES, AHEAD),
        (pd.DatetimeIndex(list(DATES), name="month"), AHEAD),
        (DATES.to_period(), AHEAD.to_period()),
        (DATES.tz_localize("Europe/Paris"), AHEAD.tz_localize("Europe/Paris")),
        (pd.bdate_range("2021-03-01", periods=4), pd.bdate_range("2021-03-05", periods=4)),
        (pd.Index([1990, 1995, 2000, 2005]), pd.Index([2010, 2015, 2020, 2025])),
        (pd.Index(list("abcd")), pd.Index([4, 5, 6, 7])),
    ],
)
def test_a_forecast_continues_the_users_dates(index, ahead):
    assert_frame(FORECAST.to_frame(FRAME.set_axis(index)), ahead, **MOMENTS, regime_0=PROBS[:, 0])


def test_a_forecast_does_not_guess_irregular_dates():
    with pytest.raises(ValueError, match="no regular frequency"):
        FORECAST.to_frame(FRAME.iloc[[0, 1, 3]])


def test_draws_are_numbered_and_a_forecasts_follow_the_data():
    labels = np.array([[0, 1, 1, 0], [1, 1, 0, 0]])
    parts = labels, None, np.zeros((2, 4, 1)), np.stack([MEAN, -MEAN]), TRUE
    for draws, dates in ((js.Trajectory(*parts), DATES), (js.Trajectory(*parts, True), AHEAD)):
        frame = draws.to_frame(FRAME)
        assert list(frame) == ["sales", "price", "state", "regime"]
        assert_frame(frame.loc[1], dates, price=-MEAN[:, 1], regime=labels[1])


def test_a_list_of_series_returns_to_each_ones_dates_without_padding():
    frame = js.Imputation(np.stack([MEAN, -MEAN]), np.stack([COV, COV]), TRUE).to_frame([FRAME, FRAME[2:]])
    assert_frame(frame.loc[0], DATES, **MOMENTS)
    assert_frame(frame.loc[1], DATES[2:], sales_mean=-MEAN[:2, 0])


def test_without_pandas_to_frame_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        FORECAST.to_frame()


@pytest.mark.parametrize(
    "index",
    [
        [1973, 1972, 1971, 1970],
        [0.3, 0.2, 0.1, 0.0],
        ["2020Q4", "2020Q3", "2020Q2", "2020Q1"],
        DATES.strftime("%m/%d/%Y")[::-1],
        pd.Index(list(DATES.to_period()[::-1]), object),
    ],
)
def test_other_times_that_run_backwards_are_refused(index):
    with pytest.raises(ValueError, match="out of order"):
        rows(SERIES.set_axis(index))


def test_indexes_are_compared_when_y_has_none():
    with pytest.raises(ValueError, match="another index"):
        rows(SERIES.to_numpy(), EVERYTHING, inputs=SERIES, states=SERIES.shift(1, "ME"))


def test_a_value_that_overflows_float32_is_refused():
    with enable_x64(False), pytest.raises(ValueError, match="row 1"):
        rows([1.0, 1e300], Expected(1, dtype=np.float32))


@pytest.mark.parametrize("entry", [np.timedelta64(3, "ns"), np.complex64(1 + 2j)])
def test_numpy_scalars_that_are_not_real_are_refused(entry):
    with pytest.raises(TypeError, match="not a real number"):
        rows([entry, None])


@pytest.mark.parametrize("names", [["regime", "state"], ["a", "a"]])
def test_no_column_is_overwritten_by_another_of_its_name(names):
    draw = js.Trajectory(np.zeros(4, int), None, np.zeros((4, 1)), MEAN, TRUE)
    assert draw.to_frame(FRAME.set_axis(names, axis=1)).shape == (4, 4)


def test_a_forecast_of_a_column_named_state_is_kept():
    assert FORECAST.to_frame(FRAME.set_axis(["a", "state"], axis=1)).shape == FORECAST.to_frame(FRAME).shape


def test_draws_convert_on_a_plain_list():
    draws = js.Trajectory(np.zeros((2, 4), int), None, np.zeros((2, 4, 0)), np.zeros((2, 4, 1)), TRUE)
    assert len(draws.to_frame([1.0, 2.0, 3.0, 4.0])) == 8


def test_a_batch_is_not_cut_to_a_shorter_y_in_a_way_that_hides_a_mismatch():
    with pytest.raises(ValueError, match="rows"):
        js.Imputation(np.stack([MEAN, MEAN]), np.stack([COV, COV]), TRUE).to_frame(FRAME[2:])


@pytest.mark.parametrize("index", [DATES.date, DATES.strftime("%Y-%m-%d")])
def test_a_forecast_continues_dates_held_as_text_or_objects(index):
    assert str(FORECAST.to_frame(FRAME.set_axis(index)).index[0]).startswith("2020-05-31")


def test_big_endian_numbers():
    np.testing.assert_array_equal(rows(np.array([1, 2], ">f8")).y, [[1], [2]])


@pytest.mark.filterwarnings("error")
def test_ordinary_numpy_data_raises_no_warning_in_float32():
    with enable_x64(False):
        assert rows(np.array([1.0, 2.0]), Expected(1, dtype=np.float32)).y.dtype == np.float32


def test_float64_can_be_switched_on_after_a_verb_has_run():
    for x64 in (False, True):
        with enable_x64(x64):
            chain = js.MarkovChain(np.full((3, 3), 1 / 3))
            model = js.SwitchingAutoregression(
                chain, mean=np.eye(3, 1), coefficients=np.zeros((3, 1, 1)), noise_cov=[[1.0]]
            )
            value = jax.eval_shape(lambda model: js.smooth(model, np.arange(9.0)).log_likelihood, model)
            assert value.dtype == (np.float64 if x64 else np.float32)


def test_row_numbers_left_by_sorting_and_dates_with_the_day_first_are_accepted():
    for index in ([3, 2, 1, 0], ["30/01/2020", "31/01/2020", "01/02/2020", "02/02/2020"]):
        np.testing.assert_array_equal(rows(SERIES.set_axis(index)).y[:, 0], SERIES)


def test_a_bare_index_labels_the_rows():
    assert js.Imputation(MEAN, COV, TRUE).to_frame(DATES).index.equals(DATES)
    assert FORECAST.to_frame(DATES).index.equals(AHEAD)
    batch = js.Imputation(np.stack([MEAN, MEAN]), np.stack([COV, COV]), TRUE)
    assert batch.to_frame(DATES).loc[1].index.equals(DATES)
    assert batch.to_frame([DATES, DATES[2:]]).loc[1].index.equals(DATES[2:])


def paths(*lead, **flags):
    return js.Trajectory(
        np.zeros((*lead, 4), int), None, np.zeros((*lead, 4, 0)), np.ones((*lead, 4, 1)), TRUE, **flags
    )


def test_draws_and_series_have_their_own_levels():
    assert paths(2).to_frame(SERIES).index.names == ["series", "month"]
    assert paths(2, _ahead=True).to_frame(SERIES).index.names == ["draw", "month"]
    assert paths(3, 2, _has_draws=True).to_frame(SERIES).index.names == ["series", "draw", "month"]
    model = builders.autoregression(order=0)
    assert jax.eval_shape(lambda key: js.sample_posterior(model, key, SERIES, 2), jax.random.key(0))._has_draws


@pytest.mark.parametrize("levels", [[5, 95], -0.1, [0.5, NAN]])
def test_quantile_levels_are_probabilities(levels):
    with pytest.raises(ValueError, match=r"levels.*from 0 to 1"):
        paths(2).quantiles(levels)
    assert jax.eval_shape(paths(2).quantiles, np.array([0.0, 1.0])).shape == (2, 4, 1)
