import dataclasses
import sys
from types import SimpleNamespace

import builders
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from scipy.stats import norm
from statsmodels.tsa.stattools import acf

import jswitch as js

TRUE = np.array(True)
DATES = pd.date_range("2001-01-01", periods=6, freq="QS")
Y = pd.Series([1.0, 2.0, np.nan, 4.0, np.nan, 6.0], DATES, name="sales")
FIRST = np.array([0.9, 0.8, 0.3, 0.1, 0.6, 0.2])
PROBS = np.stack([FIRST, 1 - FIRST], 1)
MEAN = np.arange(12.0).reshape(6, 2)
COV = np.tile([[1.0, 0.5], [0.5, 4.0]], (6, 1, 1))
POSTERIOR = js.Posterior(np.zeros(()), np.zeros(6), PROBS, None, MEAN, COV, None, None, TRUE)
FORECAST = js.Forecast(PROBS[:3], MEAN[:3], COV[:3], MEAN[:3], COV[:3], TRUE)


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


def spans(collection):
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in collection.get_paths()]


def bounds(collection, times):
    points = np.vstack([path.vertices for path in collection.get_paths()])
    return np.array([[pick(points[points[:, 0] == time, 1]) for time in times] for pick in (min, max)])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def prediction(values):
    return js.Prediction(np.full((len(values), 2), 0.5), None, None, values[:, None], TRUE)


def test_regimes_shades_each_run_of_the_likeliest_regime():
    ax = js.plot.regimes(POSTERIOR, Y.to_numpy())
    assert [spans(shade) for shade in ax.collections] == [[(-0.5, 1.5), (3.5, 4.5)], [(1.5, 3.5), (4.5, 5.5)]]
    assert legend(ax) == ["regime 0", "regime 1"]
    assert ax.get_ylim()[0] > 0.5


def test_a_regime_keeps_its_colour_when_others_are_absent_and_unknown_rows_are_blank():
    (shade,) = js.plot.regimes([-1, 1, 1, -1, -1, -1], list(Y)).collections
    assert spans(shade) == [(0.5, 2.5)]
    stacked = js.plot.regime_probs(POSTERIOR).collections
    assert to_hex(shade.get_facecolor()[0]) == to_hex(stacked[1].get_facecolor()[0]) == "#56b4e9"


def test_many_regimes_have_distinct_colours():
    ax = js.plot.regimes(np.arange(12), np.arange(12))
    assert len({to_hex(shade.get_facecolor()[0]) for shade in ax.collections}) == 12


def test_gaps_break_the_line_and_lone_values_get_a_dot():
    ax = js.plot.regimes(POSTERIOR, pd.DataFrame({"other": 0, "sales": Y.astype("Float64")}), column=1)
    (line,) = ax.lines
    np.testing.assert_array_equal(line.get_ydata(), Y)
    assert (line.get_marker(), list(np.flatnonzero(line.get_markevery())), ax.get_ylabel()) == (".", [3, 5], "sales")


@pytest.mark.parametrize(
    "arguments",
    [
        {"y": Y},
        {"y": Y.to_period("Q")},
        {"y": Y.tz_localize("UTC")},
        {"y": Y.set_axis(DATES.date)},
        {"y": Y.set_axis(DATES.strftime("%Y-%m-%d"))},
        {"y": Y.to_numpy(), "dates": DATES},
        {"y": Y.to_numpy(), "dates": DATES.to_numpy("datetime64[D]")},
    ],
)
def test_the_time_axis_has_the_users_dates(arguments):
    for plot in (js.plot.regimes, js.plot.state):
        ax = plot(POSTERIOR, **arguments)
        np.testing.assert_array_equal(ax.lines[0].get_xdata(), date2num(DATES))
        assert "2002" in [label.get_text() for label in ax.get_xticklabels()]
    ahead = js.plot.forecast(FORECAST, **arguments).lines[1]
    np.testing.assert_array_equal(ahead.get_xdata(), date2num(pd.to_datetime(["2002-07", "2002-10", "2003-01"])))


def test_an_index_of_years_is_used_and_one_of_names_is_not():
    years, names = Y.set_axis(range(1990, 2002, 2)), Y.set_axis(list("abcdef"))
    assert list(js.plot.forecast(FORECAST, years).lines[1].get_xdata()) == [2002, 2004, 2006]
    assert list(js.plot.forecast(FORECAST, names).lines[1].get_xdata()) == [6, 7, 8]
    assert list(js.plot.forecast(FORECAST).lines[0].get_xdata()) == [0, 1, 2]


def test_regime_probs_are_stacked():
    ax = js.plot.regime_probs(POSTERIOR)
    for row, p in enumerate(FIRST):
        lower, upper = (area.get_paths()[0] for area in ax.collections)
        assert lower.contains_point((row, p - 0.01)) and not lower.contains_point((row, p + 0.01))
        assert upper.contains_point((row, p + 0.01)) and not upper.contains_point((row, p - 0.01))
    assert ax.get_ylim() == (0, 1)


def test_state_draws_the_chosen_coordinate_and_its_band():
    ax = js.plot.state(POSTERIOR, column=1, levels=0.8)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), MEAN[:, 1])
    np.testing.assert_allclose(bounds(ax.collections[0], range(6)), norm.interval(0.8, MEAN[:, 1], 2))
    assert legend(ax) == ["mean", "80% band"]
    assert not js.plot.state(dataclasses.replace(POSTERIOR, cov=None)).collections


def test_padding_is_not_drawn():
    padded = dataclasses.replace(POSTERIOR, regime_probs=PROBS * (np.arange(6) < 4)[:, None])
    assert list(np.isnan(js.plot.state(padded).lines[0].get_ydata())) == [False] * 4 + [True] * 2
    assert max(end for shade in js.plot.regimes(padded, list(Y)).collections for _, end in spans(shade)) == 3.5


def test_a_fan_from_moments():
    ax = js.plot.forecast(FORECAST, MEAN, column=1)
    for band, level in zip(ax.collections, (0.5, 0.9), strict=True):
        np.testing.assert_allclose(bounds(band, [6, 7, 8]), norm.interval(level, MEAN[:3, 1], 2))
    assert legend(ax) == ["observed", "mean", "50% Gaussian band", "90% Gaussian band"]


def test_a_fan_from_draws_has_their_quantiles():
    values = np.linspace(0, 1, 101)[:, None, None] ** 2 * np.array([[1.0], [2.0]])
    ax = js.plot.forecast(js.Trajectory(None, None, None, values, TRUE, True), levels=[0.8])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.25, 0.5])
    np.testing.assert_allclose(bounds(ax.collections[0], [0, 1]), [[0.01, 0.02], [0.81, 1.62]])


def test_a_fan_of_one_row_can_be_seen():
    ax = js.plot.forecast(jax.tree.map(lambda leaf: leaf[:1] if leaf.ndim else leaf, FORECAST), [1.0, 2.0])
    assert spans(ax.collections[0]) == [(1.5, 2.5)]
    assert ax.lines[1].get_marker() == "."


def test_irregular_dates_must_cover_the_forecast():
    dates = np.datetime64("2020-01-02") + np.array([0, 1, 4, 5, 6, 8, 11, 12, 13])
    with pytest.raises(ValueError, match="all 9 rows"):
        js.plot.forecast(FORECAST, list(Y), dates=dates[:6])
    np.testing.assert_array_equal(js.plot.forecast(FORECAST, Y, dates=dates).lines[1].get_xdata(), date2num(dates[6:]))


def test_transition_has_sources_down_the_rows():
    matrix = [[0.999, 0.001], [0.3, 0.7]]
    ax = js.plot.transition(builders.autoregression(js.MarkovChain(matrix)))
    np.testing.assert_allclose(ax.images[0].get_array(), matrix)
    cells = {text.get_position(): text.get_text() for text in ax.texts}
    assert cells == {(0, 0): ">0.99", (1, 0): "<0.01", (0, 1): "0.30", (1, 1): "0.70"}
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("from regime", "to regime")


def test_transition_of_other_chains():
    visits = js.SemiMarkovChain([[0, 1], [1, 0]], [[0, 0, 0, 1], [0, 1, 0, 0]])
    np.testing.assert_allclose(js.plot.transition(visits).images[0].get_array(), [[0.75, 0.25], [0.5, 0.5]])
    driven = js.InputDrivenChain(np.zeros((2, 2)), [[[1.0], [0]], [[0], [0]]])
    ax = js.plot.transition(driven, inputs=np.log(4))
    np.testing.assert_allclose(ax.images[0].get_array(), [[0.8, 0.2], [0.5, 0.5]])


def test_history_says_whether_the_fit_converged():
    ax = js.plot.history(SimpleNamespace(history=np.array([-9.0, -4.0, -3.5]), converged=False))
    assert ax.lines[0].get_xydata().tolist() == [[0, -9], [1, -4], [2, -3.5]]
    assert legend(ax) == ["not converged"]


def test_residual_diagnostics_keep_gaps_in_their_place():
    values = builders.with_gaps(builders.noise(40), 0, slice(10, 13))
    over_time, quantiles, correlations = js.plot.residuals(prediction(values))
    np.testing.assert_array_equal(over_time.lines[0].get_ydata(), values)
    expected = norm.ppf((np.arange(36) + 0.5) / 36), np.sort(values)[:36]
    np.testing.assert_allclose(quantiles.lines[0].get_data(), expected)
    for bars, series in zip(correlations.containers, (values, values**2), strict=True):
        np.testing.assert_allclose(bars.datavalues, acf(series, nlags=9, missing="conservative")[1:])


def test_every_plot_draws_on_the_callers_axes():
    axes = plt.subplots(1, 9)[1]
    calls = {
        "regimes": (POSTERIOR, Y),
        "regime_probs": (POSTERIOR,),
        "state": (POSTERIOR,),
        "forecast": (FORECAST,),
        "transition": (builders.markov(),),
        "history": (SimpleNamespace(history=[-1.0], converged=True),),
    }
    for ax, (name, arguments) in zip(axes, calls.items(), strict=False):
        assert getattr(js.plot, name)(*arguments, ax=ax) is ax
    assert list(js.plot.residuals(prediction(FIRST), ax=axes[6:])) == list(axes[6:])
    assert all(ax.has_data() for ax in axes) and len(plt.get_fignums()) == 1
    assert sorted(js.plot.__all__) == sorted([*calls, "residuals", "backtest", "comparison", "responses", "flow"])


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: js.plot.state(Y, POSTERIOR), TypeError, "result must come from filter or smooth"),
        (lambda: js.plot.regimes(FIRST, Y), ValueError, "whole-number labels"),
        (lambda: js.plot.regimes(POSTERIOR, Y[:4]), ValueError, "y has 4 rows"),
        (lambda: js.plot.state(POSTERIOR, dates=DATES[:4]), ValueError, "dates has 4 rows"),
        (lambda: js.plot.state(POSTERIOR, dates=DATES[::-1]), ValueError, "increasing order"),
        (lambda: js.plot.state(POSTERIOR, column=2), ValueError, "column is 2"),
        (lambda: js.plot.state(POSTERIOR, levels=90), ValueError, "between 0 and 1"),
        (lambda: js.plot.state(POSTERIOR, ax=[]), TypeError, "one matplotlib Axes"),
        (lambda: js.plot.state(dataclasses.replace(POSTERIOR, mean=MEAN[:, :0])), ValueError, "no state"),
        (lambda: js.plot.state(jax.tree.map(lambda leaf: leaf[None], POSTERIOR)), ValueError, "From a batch"),
        (lambda: js.plot.forecast(js.Trajectory(None, None, None, COV, TRUE)), ValueError, "sample_forecast"),
        (lambda: js.plot.transition(builders.chains()["input_driven"]), ValueError, "inputs has shape"),
        (lambda: js.plot.transition(js.MarkovChain(js.PerStep(np.ones((3, 1, 1))))), ValueError, "vary with time"),
        (lambda: js.plot.history(builders.markov()), TypeError, "result of jswitch.fit"),
        (lambda: js.plot.residuals(prediction(FIRST * np.nan)), ValueError, "0 residuals"),
        (lambda: js.plot.residuals(prediction(FIRST), ax=[1, 2]), ValueError, "3 axes"),
    ],
)
def test_bad_arguments_are_named_and_open_no_figure(call, error, cause):
    plt.close("all")  # the examples of the docs leave theirs open
    with pytest.raises(error, match=cause):
        call()
    assert not plt.get_fignums()


def test_without_matplotlib_the_message_says_what_to_install(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install matplotlib"):
        patch.setitem(sys.modules, "matplotlib", None)
        js.plot.regime_probs(POSTERIOR)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, "Poisson"])
def test_a_flow_has_each_regimes_mean_step_and_its_states(family):
    chain, options = builders.gated(3), {"m": 3, "q": 5}
    model = builders.of_family(family, None, chain, **options) if family else builders.state_space(chain, **options)
    run = js.sample(model.with_names(states=list("abc")), jax.random.key(0), 50)
    panels = js.plot.flow(
        model.with_names(states=list("abc")), run, coordinates=(2, 0), names=["rest", "run"], ax=plt.subplots(2)[1]
    )
    assert len(plt.get_fignums()) == 1
    assert [(panel.get_title(), panel.get_xlabel()) for panel in panels] == [("rest", "c"), ("run", "c")]
    for regime, panel in enumerate(panels):
        own, arrows = np.asarray(run.states)[np.asarray(run.regimes) == regime], panel.collections[-1]
        np.testing.assert_allclose(panel.lines[0].get_xydata(), own[:, [2, 0]])
        tails = np.c_[arrows.Y, np.full(arrows.N, own[:, 1].mean()), arrows.X]
        steps = tails @ np.asarray(model.dynamics[regime]).T + np.asarray(model.dynamics_offset[regime]) - tails
        shares, is_whole = np.c_[arrows.U, arrows.V] / steps[:, [2, 0]], arrows.get_facecolor()[:, 0] < 0.5
        np.testing.assert_allclose(shares[is_whole], 1)
        np.testing.assert_allclose(*shares.T)
        assert is_whole.any() and (shares[~is_whole] < 1).all()


def test_a_flow_needs_two_coordinates_that_move_by_themselves():
    refusals = {
        "a flow needs two": (builders.state_space(m=1), (0, 1)),
        "has no flow": (builders.pairwise(m=2), (0, 1)),
        "coordinates is": (builders.state_space(), (0, 2)),
    }
    for message, (model, coordinates) in refusals.items():
        with pytest.raises(ValueError, match=message):
            js.plot.flow(model, coordinates=coordinates)
