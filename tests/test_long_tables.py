"""One table with many series in it: each form gives what a list gives, and comes back on its own rows."""

import pickle
import tracemalloc

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jswitch as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AR, KEY, RNG = js.SwitchingAutoregression, jax.random.key(0), np.random.default_rng(0)
IDS = np.array(list("cabacbacbbacbcb"))
TABLE = pd.DataFrame({"id": IDS, "level": RNG.normal(size=15), "price": RNG.normal(size=15)}, RNG.permutation(15) + 100)
TABLE["day"] = pd.Timestamp("2024-02-26") + pd.to_timedelta(TABLE.groupby("id").cumcount(), "D")
Y, PIECES = TABLE[["level"]], dict(iter(TABLE.groupby("id")))
MODEL = AR(js.MarkovChain([[0.8, 0.2], [0.3, 0.7]]), intercept=[[-1], [1]], noise_cov=[[1.0]], input_weights=[[0.5]])
POLARS, ARROW = pl.from_pandas(TABLE), pa.Table.from_pandas(TABLE, preserve_index=False)
NESTED, GROUPED = TABLE.set_index(["id", "day"]), TABLE.groupby("id")

FORMS = {
    "columns": (Y, {"groups": TABLE.id, "inputs": TABLE.price, "times": TABLE.day}),
    "names": (TABLE[["day", "level", "id"]], {"groups": "id", "inputs": TABLE.price, "times": "day"}),
    "its own columns": (TABLE[["level", "id"]], {"groups": TABLE.id, "inputs": TABLE.price}),
    "arrays": (Y.to_numpy(), {"groups": IDS, "inputs": TABLE.price.to_numpy(), "times": TABLE.day.to_numpy()}),
    "lists": (list(Y.level), {"groups": list(IDS), "inputs": list(TABLE.price), "times": list(TABLE.day.astype(str))}),
    "categories": (Y, {"groups": pd.Categorical(IDS, list("zabc")), "inputs": TABLE.price}),
    "two keys": (Y, {"groups": TABLE[["id"]].assign(site=1), "inputs": TABLE.price}),
    "groupby": (GROUPED[["level"]], {"inputs": GROUPED.price}),
    "groupby with its key": (TABLE[["id", "level"]].groupby("id", as_index=False), {"inputs": TABLE.price}),
    "index": (NESTED[["level"]], {"inputs": NESTED.price}),
    "index with time first": (NESTED.swaplevel().level, {"inputs": NESTED.swaplevel().price}),
    "polars": (POLARS["level", "id", "day"], {"groups": "id", "times": "day", "inputs": POLARS["price"]}),
    "polars groupby": (POLARS["level", "id"].group_by("id"), {"inputs": POLARS["price"]}),
    "arrow": (ARROW.select(["level"]), {"groups": ARROW["id"], "times": ARROW["day"], "inputs": ARROW["price"]}),
}


def one_by_one(verb):
    """Each series by itself, on the table's rows."""
    frames = [
        verb(rows[["level"]].reset_index(drop=True), rows.price.to_numpy()).set_axis(rows.index)
        for rows in PIECES.values()
    ]
    return pd.concat(frames).loc[TABLE.index]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_what_the_series_give_one_by_one(form):
    y, data = FORMS[form]
    posterior, path = js.smooth(MODEL, y, **data), js.decode(MODEL, y, **data)
    expected = one_by_one(lambda y, inputs: js.smooth(MODEL, y, inputs=inputs).to_frame(y))
    for frame in (posterior.to_frame(y), posterior.to_frame(), pickle.loads(pickle.dumps(posterior)).to_frame(y)):
        np.testing.assert_allclose(frame, expected)
        assert frame.index.equals(getattr(y, "index", frame.index) if hasattr(y, "loc") else frame.index)
    np.testing.assert_allclose(posterior.log_likelihood, expected.step_log_likelihood.groupby(TABLE.id).sum())
    best = one_by_one(lambda y, inputs: pd.Series(js.decode(MODEL, y, inputs=inputs)))
    assert path.tolist() == path.to_frame(y).regime.tolist() == best.tolist() and len(path.ids) == 3


@pytest.mark.parametrize(
    "verb",
    [js.predict, js.impute, js.pseudo_residuals, lambda *given, **data: js.predictive_quantiles(*given, [0.1], **data)],
)
@pytest.mark.quick_case(2)
def test_every_result_comes_back_on_the_tables_rows(verb):
    found = verb(MODEL, Y, groups=TABLE.id, inputs=TABLE.price).to_frame(Y)
    pd.testing.assert_frame_equal(found, one_by_one(lambda y, inputs: verb(MODEL, y, inputs=inputs).to_frame(y)))


def test_draws_get_a_level_and_forecasts_the_next_dates_of_each_id():
    y, data = FORMS["columns"]
    drawn = js.sample_posterior(MODEL, KEY, y, 2, **data).to_frame(y)
    pd.testing.assert_series_equal(drawn.loc[1].level, Y.level)
    future = {name: np.full((2, 1), place) for place, name in enumerate("cba")}
    ahead = js.forecast(MODEL, y, 2, **data, future_inputs=future).to_frame(y)
    own = PIECES["b"].set_index("day")
    alone = js.forecast(MODEL, own[["level"]], 2, inputs=own.price, future_inputs=future["b"]).to_frame(own[["level"]])
    assert ahead.index.names[0] == "id" and list(ahead.loc["b"].index) == list(alone.index)
    np.testing.assert_allclose(ahead.loc["b"], alone)
    nested = js.forecast(MODEL, NESTED.level, 2, inputs=NESTED.price, future_inputs=future).to_frame(NESTED.level)
    assert nested.index.equals(ahead.index)


def test_a_dict_keeps_its_keys_and_their_order():
    y, inputs = ({name: PIECES[name].set_index("day")[column] for name in "cab"} for column in ("level", "price"))
    posterior = js.smooth(MODEL, y, inputs=dict(sorted(inputs.items())))
    np.testing.assert_array_equal(
        posterior.regime_probs, js.smooth(MODEL, [*y.values()], inputs=[*inputs.values()]).regime_probs
    )
    for result in (posterior, js.decode(MODEL, y, inputs=inputs)):
        assert result.to_frame(y).index.equals(pd.concat(y).index)


def test_a_table_that_was_sorted_since_is_followed():
    data = {"groups": TABLE.id, "inputs": TABLE.price}
    for result in (js.smooth(MODEL, Y, **data), js.decode(MODEL, Y, **data)):
        pd.testing.assert_frame_equal(result.to_frame(Y.sort_index()), result.to_frame(Y).sort_index())


def test_under_jit_a_result_needs_its_groups_again():
    expected, data = js.smooth(MODEL, Y, groups=IDS, inputs=Y).to_frame(Y), {"groups": IDS, "inputs": Y.to_numpy()}
    posterior, path = jax.jit(lambda y: (js.smooth(MODEL, y, **data), js.decode(MODEL, y, **data)))(Y.to_numpy())
    with pytest.raises(ValueError, match="give to_frame its groups="):
        posterior.to_frame(Y)
    pd.testing.assert_frame_equal(posterior.to_frame(Y, groups=IDS), expected)
    assert path.tolist() == js.decode(MODEL, Y, **data).tolist()


def test_series_that_lie_end_to_end_come_back_on_their_table_and_else_keep_their_level():
    y = pd.DataFrame({"level": Y.level.to_numpy()})
    posterior = js.smooth(MODEL, y, inputs=y, lengths=[4, 11])
    np.testing.assert_allclose(posterior.to_frame(y)[4:], js.smooth(MODEL, y[4:], inputs=y[4:]).to_frame(y[4:]))
    assert len(posterior.to_frame()) == 22 and js.decode(MODEL, y, inputs=y, lengths=[4, 11]).shape == (2, 11)


def test_a_panel_is_judged_as_a_whole():
    model = AR(js.MarkovChain([[1.0]]), coefficients=[[[0.5]], [[0.1]]], noise_cov=[[1.0]])
    found = js.log_likelihood(model, Y.level.to_numpy(), groups=[0] + [1] * 14)
    np.testing.assert_allclose(found, [0, js.log_likelihood(model, Y.level.to_numpy()[1:])], atol=1e-12)
    answers = 1.0 * (RNG.random((40, 2, 5)) < 0.5)
    for panel in (answers, list(answers)):
        assert js.HiddenMarkov.from_data(panel, family=dist.Bernoulli).observation_dim == 5


@pytest.mark.parametrize("as_list", [True, False])
def test_padding_past_the_limit_is_refused_before_it_is_allocated(as_list):
    ids = np.r_[np.zeros(30_000, int), 1 + np.arange(2000) // 2]
    y, data = (np.split(0.0 * ids, 30_000 + np.arange(0, 2000, 2)), {}) if as_list else (0.0 * ids, {"groups": ids})
    limit = js.set_size_limit(2**20)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"1,001 series.*over the limit"):
            js.log_likelihood(MODEL.replace(input_weights=None), y, **data)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
        js.set_size_limit(limit)


@pytest.mark.slow
def test_fits_take_a_long_table():
    table = pd.DataFrame({"id": np.tile(["b", "a"], 60), "y": RNG.normal(size=120), "x": RNG.normal(size=120)})
    pieces, data = [rows for _, rows in table.groupby("id")], {"groups": "id", "inputs": table[["x"]]}
    lists = {"inputs": [rows[["x"]] for rows in pieces]}
    y, each = table[["id", "y"]], [rows[["y"]] for rows in pieces]
    start = AR.from_data(y, 1, order=1, **data)
    fit = js.fit(start, y, **data)
    assert fit.log_likelihood == pytest.approx(js.fit(start, each, **lists).log_likelihood)
    for fits in (js.fit_each(start, y, **data), js.fit_each(start, y.groupby("id"), inputs=table[["x"]])):
        assert fits.names == ["a", "b"]
        assert fits["b"].log_likelihood == pytest.approx(
            js.fit(start, each[1], inputs=lists["inputs"][1]).log_likelihood
        )
    with pytest.warns(UserWarning, match="have seen"):
        assert js.compare([fit], y, **data).to_frame().held_out[0] == pytest.approx(fit.log_likelihood)


PLAIN, SWAPPED = MODEL.replace(input_weights=None), TABLE.iloc[[3, *range(3), *range(4, 15)]]


@pytest.mark.parametrize(
    ("y", "data", "cause"),
    [
        (Y, {"groups": IDS[1:]}, "groups has 14 rows"),
        (Y, {"groups": TABLE.id.where(IDS != "b")}, "no id at row 2"),
        (Y, {"groups": TABLE.id.sort_index()}, "another index"),
        (Y, {"groups": "id"}, "not among the columns"),
        (Y, {"groups": IDS, "lengths": [15]}, "Drop groups"),
        ([Y, Y], {"groups": IDS}, "Drop groups"),
        (Y, {"times": TABLE.day}, "repeated at row 1.*groups="),
        (SWAPPED.level, {"groups": SWAPPED.id, "times": SWAPPED.day}, r"out of order.*row 2 \(id 'a'\)"),
        (SWAPPED.set_index(["id", "day"]).level, {}, "out of order.*id 'a'"),
        (
            SWAPPED.set_index(SWAPPED.day.dt.strftime("%d %b %Y")).level.groupby(SWAPPED.id.to_numpy()),
            {},
            "out of order",
        ),
        (Y.mask(Y.iloc[6] == Y, np.inf), {"groups": IDS}, "at row 6, an infinite"),
        (Y.set_axis(pd.MultiIndex.from_product([range(5), range(3)], names=["year", "month"])), {}, "parts of a date"),
    ],
)
def test_a_mistake_is_named(y, data, cause):
    with pytest.raises(ValueError, match=cause):
        js.log_likelihood(PLAIN, y, **data)


def test_a_hole_in_one_series_is_named_and_weekends_are_none():
    days = pd.bdate_range("2024-01-01", periods=30)
    y = pd.concat({name: pd.Series(RNG.normal(size=30), days) for name in "abc"}, names=["stock", "day"])
    js.log_likelihood(PLAIN, y)
    with pytest.warns(UserWarning, match=r"lacks 12 date.*\(stock 'b'\)"):
        js.log_likelihood(PLAIN, y.drop(y.index[40:52]))


@pytest.mark.parametrize("column", [{"ID": np.arange(60) % 3}, {"tag": np.repeat(["x7", "k2"], 30)}])
def test_a_column_of_ids_is_not_passed_over_in_silence(column):
    table = pd.DataFrame(column | {"step": RNG.gamma(2, size=60)})
    with pytest.warns(UserWarning, match=f"groups='{table.columns[0]}'"):
        js.HiddenMarkov.from_data(table, family={"step": dist.Gamma})
    js.HiddenMarkov.from_data(table, family={"step": dist.Gamma}, groups=table.columns[0])


def test_a_row_that_the_model_cannot_give_is_named_by_its_id_and_its_label():
    model = js.HiddenMarkov(js.MarkovChain([[0.5, 0.5], [0, 1]], [0.5, 0.5]), dist.Categorical(np.eye(2)))
    y, place = pd.Series(0.0, TABLE.index), rf"row 1 of id 'b' \(index {TABLE.index[5]}\)"
    with pytest.raises(ValueError, match=place):
        js.smooth(model, y.mask(np.arange(15) == 5, 2.5), groups=TABLE.id)
    with pytest.raises(ValueError, match=place):
        js.fit(model, y.mask(np.arange(15) == 2, 1), groups=TABLE.id)


def test_many_fits_warn_once_of_their_data():
    times = np.cumsum(RNG.lognormal(size=90))
    y = RNG.normal(size=90)
    with pytest.warns(UserWarning, match="3 of 3 fits.*evenly spaced") as caught:
        js.fit_each(AR.from_data(y, 1), y, groups=np.arange(90) % 3, times=times)
    assert len(caught) == 1


def test_the_forecast_of_a_series_that_is_shorter_than_the_lags_is_not_called_exact():
    model = AR(js.MarkovChain([[1.0]]), coefficients=[[[0.5]], [[0.1]]], noise_cov=[[1.0]])
    assert js.forecast(model, Y.level.to_numpy(), 1, groups=[0] + [1] * 14).exact.tolist() == [False, True]


def test_headers_may_be_spelt_otherwise_but_ids_may_not():
    table = TABLE[["id", "day", "level"]]
    expected = js.log_likelihood(PLAIN, table, groups="id", times="day")
    found = js.log_likelihood(PLAIN, table.set_axis(["ID", " day", "level"], axis=1), groups="id", times="day")
    np.testing.assert_array_equal(found, expected)
    with pytest.warns(UserWarning, match="differ only in case or spacing"):
        js.log_likelihood(PLAIN, Y, groups=["c\xa0", *IDS[1:]])


@pytest.mark.parametrize("verb", [js.smooth, js.decode])
def test_a_result_is_never_put_on_the_rows_of_another_id(verb):
    table, pieces = TABLE[["id", "level"]], {name: rows.level for name, rows in PIECES.items()}
    of_dict, of_table = verb(PLAIN, pieces), verb(PLAIN, table, groups="id")
    expected = of_table.to_frame(table)
    turned = of_dict.to_frame(dict(reversed(pieces.items())))
    pd.testing.assert_frame_equal(turned.droplevel(0).loc[table.index], expected)
    pd.testing.assert_frame_equal(of_dict.to_frame(table, groups="id"), expected)
    with pytest.raises(ValueError, match="came from a dict"):
        of_dict.to_frame(table)
    by_id = table.sort_values("id", kind="stable")
    for moved in (by_id.reset_index(drop=True), pl.from_pandas(by_id)):
        with pytest.raises(ValueError, match="another order"):
            of_table.to_frame(moved)
        np.testing.assert_array_equal(of_table.to_frame(moved, groups="id"), expected.loc[by_id.index])
    repeated = Y.set_axis(np.arange(15) % 5)
    with pytest.raises(ValueError, match="another order"):
        verb(PLAIN, repeated, groups=IDS).to_frame(repeated.sort_index())


def test_a_level_that_is_named_like_ids_is_not_the_time():
    nested = Y.set_axis(pd.MultiIndex.from_product([range(5), [7, 8, 9]], names=["visit", "id"]))
    np.testing.assert_array_equal(js.log_likelihood(PLAIN, nested), js.log_likelihood(PLAIN, nested, groups="id"))


def test_every_series_of_a_simulated_table_starts_from_the_history():
    model = AR(js.MarkovChain([[1.0]]), coefficients=[[[0.5]]], noise_cov=[[1e-12]])
    simulated = js.sample(model, KEY, len(IDS), groups=TABLE.id, history=[8.0])
    drawn = simulated.to_frame(Y)
    pd.testing.assert_frame_equal(simulated.to_frame(Y.sort_index()), drawn.sort_index())
    np.testing.assert_allclose(drawn.level, 8 * 0.5 ** TABLE.groupby("id").cumcount(), atol=1e-4)
    with pytest.raises(ValueError, match="groups must have an id for each of the 4 rows"):
        js.sample(model, KEY, 4, groups=IDS)


AHEAD = pd.DataFrame({"id": list("cbacba"), "price": np.arange(6.0)})
AHEAD["day"] = pd.Timestamp("2024-04-01") + pd.to_timedelta(np.arange(6), "D")
FUTURES = {
    "table": (AHEAD[["id", "price"]], AHEAD[["id", "day"]]),
    "groupby": (AHEAD.groupby("id")[["price"]], AHEAD.groupby("id").day),
    "index": (AHEAD.set_index(["id", "day"]), AHEAD.set_index(["id", AHEAD.index]).day),
    "ids as the index": (AHEAD.set_index("id")[["price"]], AHEAD.set_index("id").day),
    "a column's name": (AHEAD, "day"),
    "a level's name": (AHEAD.set_index(["id", "day"]), "day"),
    "polars": (pl.from_pandas(AHEAD), pl.from_pandas(AHEAD)["id", "day"]),
}


@pytest.mark.parametrize("form", FUTURES)
def test_the_rows_ahead_can_be_a_long_table_too(form):
    (y, data), (inputs, times) = FORMS["columns"], FUTURES[form]
    found = js.forecast(MODEL, y, 2, **data, future_inputs=inputs, future_times=times).to_frame(y)
    by_id = {name: {one: rows[name].to_numpy() for one, rows in AHEAD.groupby("id")} for name in ("price", "day")}
    by_id["price"] = {one: values[:, None] for one, values in by_id["price"].items()}
    expected = js.forecast(MODEL, y, 2, **data, future_inputs=by_id["price"], future_times=by_id["day"]).to_frame(y)
    pd.testing.assert_frame_equal(found, expected, check_index_type=False, check_names=False)


CALENDARS = {
    "month ends": pd.date_range("2023-01-31", periods=14, freq="ME"),
    "weekdays": pd.bdate_range("2024-03-04", periods=14),
    "quarters": pd.period_range("2020Q1", periods=14, freq="Q"),
    "mid-months": pd.date_range("2021-07-15", periods=14, freq=pd.DateOffset(months=1)),
    "anniversaries": pd.date_range("2021-03-10", periods=14, freq=pd.DateOffset(years=1)),
    "years": pd.Index(1990 + np.arange(14)),
}


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("as_index", [False, True])
def test_a_short_series_goes_on_by_its_panels_calendar(calendar, as_index):
    times, rows = (
        CALENDARS[calendar],
        {"long": range(12), "one": [11], "two": [1, 2], "three": range(3), "week": range(5), "weekend": [4, 5]},
    )
    ids, places = np.repeat(list(rows), list(map(len, rows.values()))), np.concatenate(list(rows.values()))
    table = pd.DataFrame({"id": ids, "when": times[places], "level": RNG.normal(size=len(ids))})
    y, data = (table.set_index(["id", "when"]), {}) if as_index else (table, {"groups": "id", "times": "when"})
    frame = js.forecast(AR(MODEL.chain, mean=[[-1], [1]], noise_cov=[[1.0]]), y, 2, **data).to_frame(y)
    for name, own in rows.items():
        assert list(frame.loc[name].index) == list(times[own[-1] + 1 :][:2])


def test_a_plot_does_not_join_the_series_of_a_table():
    y, data = FORMS["columns"]
    with pytest.raises(ValueError, match="3 series, and a plot shows one"):
        js.plot.regimes(js.decode(MODEL, y, **data), y)


@pytest.mark.slow
def test_series_of_a_row_or_two_do_not_stop_the_fits_of_the_others():
    lengths = [1, 2, 3, 4, 80]
    y = np.random.default_rng(0).normal(size=sum(lengths)) + 4 * (np.arange(sum(lengths)) // 15 % 2)
    with pytest.warns(UserWarning, match="have a warning"):
        fits = js.fit_each(AR.from_data(y, 2), y, groups=np.repeat(list("abcde"), lengths), progress=False)
    alone = js.fit(AR.from_data(y[-80:], 2), y[-80:], progress=False)
    assert fits["e"].log_likelihood == pytest.approx(alone.log_likelihood)


@pytest.mark.parametrize("form", ["columns", "index"])
def test_inputs_ahead_must_have_the_dates_of_the_rows_ahead(form):
    y, data = FORMS[form]
    early = AHEAD.assign(day=AHEAD.day - pd.Timedelta(days=35))
    for future in (early.set_index(["id", "day"]), AHEAD[::-1].reset_index(drop=True)):
        with pytest.raises(ValueError, match="out of order, or not after the last row of id 'a'"):
            js.forecast(MODEL, y, 2, **data, future_inputs=future)
    with pytest.raises(ValueError, match="other dates than the rows ahead"):
        js.forecast(MODEL, y, 2, **data, future_inputs=AHEAD, future_times=pd.date_range("2025-01-01", periods=2))


@pytest.mark.parametrize("calendar", ["mid-months", "anniversaries"])
def test_three_dates_on_one_day_of_the_month_go_on_by_months(calendar):
    y = pd.Series([0.1, 0.2, 0.4], list(CALENDARS[calendar][:3]))
    frame = js.forecast(AR(MODEL.chain, mean=[[-1], [1]], noise_cov=[[1.0]]), y, 3).to_frame(y)
    assert list(frame.index) == list(CALENDARS[calendar][3:6])
