"""Tables of any library, matched to a model by the names of their columns and of their regimes."""

import pickle

import jax
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from builders import noise
from test_compiling import no_new_program

import jswitch as js
from jswitch.distributions import Switching

AR = js.SwitchingAutoregression
DAYS = pd.date_range("2020", periods=64)
Y = pd.DataFrame(noise(60, 2) + np.array([2, 50]), DAYS[:60], ["growth", "price"])
INPUTS = pd.DataFrame(noise(64, 2, seed=1) * [1, 5], DAYS, ["rain", "wind"])
PAST, FUTURE = INPUTS[:60], INPUTS[60:]


def swapped(frame):
    return frame[frame.columns[::-1]]


@pytest.fixture(scope="module")
def fit():
    return js.fit(AR.from_data(Y, inputs=PAST, order=1), Y, inputs=PAST)


def likelihood(model, y=Y, inputs=PAST):
    return float(js.log_likelihood(model, y, inputs=inputs))


@pytest.mark.parametrize(
    "convert", [lambda frame: frame, pl.from_pandas, lambda frame: pa.table(frame.to_dict("list"))]
)
def test_columns_are_matched_by_name(fit, convert):
    y, inputs, future = (convert(swapped(frame)) for frame in (Y.assign(other=0.5), PAST, FUTURE))
    assert likelihood(fit.model, y, inputs) == likelihood(fit.model, Y.to_numpy(), PAST.to_numpy())
    found = js.forecast(fit.model, y, 4, inputs=inputs, future_inputs=future).to_frame(y)
    expected = js.forecast(fit.model, Y, 4, inputs=PAST, future_inputs=FUTURE).to_frame(Y)
    np.testing.assert_array_equal(found[expected.columns], expected)
    assert abs(found["price_mean"] - 50).max() < 5


def test_names_outlive_copies_and_files(fit, tmp_path):
    js.save(tmp_path / "model", model := fit.model)
    still = jax.tree.map(np.zeros_like, model)
    copies = [js.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), optax.apply_updates(model, still)]
    for copy in [*copies, model.replace(chain=model.chain), jax.device_get(model)]:
        assert likelihood(copy, swapped(Y), swapped(PAST)) == likelihood(model)
    traced = jax.jit(lambda: js.forecast(model, swapped(Y), 4, inputs=PAST, future_inputs=FUTURE))()
    assert abs(traced.to_frame(swapped(Y))["price_mean"] - 50).max() < 5


def test_other_names_are_taken_in_order_and_compile_nothing(fit):
    renamed = Y.set_axis(["a", "b"], axis=1)
    expected = likelihood(fit.model)
    with no_new_program():
        assert likelihood(fit.model, renamed) == expected
        other = js.fit(fit.model, renamed, inputs=PAST).model
        assert likelihood(other, swapped(renamed)) == pytest.approx(expected)
    assert jax.tree.structure(other) == jax.tree.structure(fit.model)


def test_jit_gives_no_model_the_names_of_another(fit):
    same = jax.jit(lambda model: model)
    same(AR.from_data(swapped(Y), inputs=PAST, order=1))
    assert likelihood(same(fit.model)) == likelihood(fit.model)


def test_partly_other_names(fit):
    with pytest.raises(ValueError, match=r"y has the columns \['price', 'cost'\], but the model has"):
        likelihood(fit.model, Y.set_axis(["price", "cost"], axis=1))
    with pytest.warns(UserWarning, match="taken in order"):
        likelihood(fit.model, Y.set_axis(["growth", "cost"], axis=1))
    with pytest.raises(ValueError, match="future_inputs has the columns"):
        js.forecast(fit.model, Y, 4, inputs=PAST, future_inputs=FUTURE.set_axis(["rain", "sun"], axis=1))


def test_lists_rows_and_distributions_are_matched_too(fit):
    model = fit.model
    np.testing.assert_allclose(
        js.log_likelihood(model, [swapped(Y), Y], inputs=[PAST, swapped(PAST)]), likelihood(model)
    )
    assert Switching(model, 60, inputs=swapped(PAST)).log_prob(swapped(Y)) == pytest.approx(likelihood(model))
    live = js.start_filter(model)
    for day in DAYS[:3]:
        live, _ = js.update_filter(model, live, swapped(Y).loc[day], inputs=swapped(PAST).loc[day].to_dict())
    assert live.log_likelihood == pytest.approx(likelihood(model, Y[:3], PAST[:3]))


def test_states_are_matched():
    states = PAST * 2
    start = js.ObservedSwitching.from_data(Y["growth"], states=states)
    assert js.log_likelihood(start, Y, states=swapped(states)) == js.log_likelihood(
        start, Y.growth, states=states.values
    )


def test_summaries_use_the_names(fit):
    summary = fit.summary()
    assert "intercept[regime 1, growth]" in str(summary) and "coefficients[lag 1, price, growth]" in str(summary)
    assert summary.to_frame().loc["input_weights[0, 1]", "label"] == "input_weights[growth, wind]"


def test_future_inputs_are_dated_next(fit):
    with pytest.raises(ValueError, match=r"future_inputs starts at 2020-02-26.*not after"):
        js.forecast(fit.model, Y, 4, inputs=PAST, future_inputs=PAST[-4:])
    with pytest.warns(UserWarning, match="the row after y is 2020-03-01"):
        js.forecast(fit.model, Y, 3, inputs=PAST, future_inputs=FUTURE[1:])


def test_nulls_dates_and_text_in_other_tables():
    model = AR.from_data(Y["growth"])
    expected = js.log_likelihood(model, [1.0, np.nan, 3.0])
    for y in (pl.Series([1, None, 3]), pl.DataFrame({"a": [1, None, 3]}), pa.chunked_array([[1, None], [3]])):
        assert js.log_likelihood(model, y) == expected
    for table in (pl.from_pandas(Y.reset_index()), pa.Table.from_pandas(Y)):
        with pytest.raises(TypeError, match="of y holds dates"):
            AR.from_data(table)
    with pytest.raises(TypeError, match="column 'shop' of y holds text"):
        AR.from_data(pl.DataFrame({"shop": ["a"] * 9}))
    with pytest.raises(TypeError, match="collect"):
        AR.from_data(pl.from_pandas(Y).lazy())


def test_series_joined_end_to_end(fit):
    pieces, inputs = [Y[:40], Y[:20]], [PAST[:40], PAST[:20]]
    found = js.log_likelihood(fit.model, pd.concat(pieces), inputs=pd.concat(inputs).to_numpy(), lengths=[40, 20])
    np.testing.assert_array_equal(found, js.log_likelihood(fit.model, pieces, inputs=inputs))


WORDS = np.array(["slump", "boom", None], object)[np.arange(60) // 7 % 3]


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (WORDS.tolist(), ["boom", "slump"]),
        (pl.Series(WORDS.tolist()), ["boom", "slump"]),
        (pd.Series(pd.Categorical(WORDS, ["slump", "boom"]), Y.index), ["slump", "boom"]),
    ],
)
def test_text_labels_keep_their_numbers(labels, order):
    model = AR.from_data(Y, regimes=labels)
    numbers = [-1 if word is None else order.index(word) for word in WORDS]
    assert js.log_likelihood(model, Y, regimes=labels) == js.log_likelihood(model, Y, regimes=numbers)
    assert (js.decode(model, Y[:3], regimes=["slump"] * 3) == order.index("slump")).all()
    assert (
        js.update_filter(model, js.start_filter(model), [2.0, 50.0], regime="boom")[1].regime_probs[order.index("boom")]
        == 1
    )
    with pytest.raises(ValueError, match="the label 'bust', which is not among"):
        js.decode(model, Y[:3], regimes=["bust"] * 3)


def test_text_labels_that_a_model_does_not_know():
    model = AR.from_data(Y)
    with pytest.warns(UserWarning, match=r"numbered in the order \['boom', 'slump'\]"):
        js.decode(model, Y, regimes=WORDS)
    with pytest.raises(ValueError, match="does not know which are which"):
        js.decode(model, Y[:3], regimes=["slump"] * 3)


def test_a_row_number_and_a_code_for_missing_get_a_warning():
    with pytest.warns(UserWarning, match="Column 'index' of y counts the rows"):
        AR.from_data(Y.reset_index(drop=True).reset_index())
    with pytest.warns(UserWarning, match="Column 'price' of y has the value -999,"):
        AR.from_data(Y.assign(price=Y.price.mask(Y.index.day == 9, -999)))
    with pytest.warns(UserWarning, match="Column 'price' of y has no value at all"):
        js.log_likelihood(AR.from_data(Y), Y.assign(price=np.nan))


@pytest.mark.filterwarnings("error")
def test_ordinary_large_values_a_trend_and_a_simulation_get_none():
    js.sample(AR.from_data(Y), jax.random.key(0), 20)
    AR.from_data(np.r_[999, 900 + 20 * noise(59)].clip(max=999), inputs=np.c_[np.arange(60), noise(60)])


def test_text_stays_text_in_a_plot():
    name = "Price $ (% of US$)"
    ax = js.plot.regimes(np.arange(60) // 30, Y["price"].rename(name), names=["$5 % $", "_low"])
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == name and len(ax.get_legend().get_texts()) == 2
