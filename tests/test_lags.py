"""The exact model with more lags of y, against the model of order 1 whose state carries them."""

import jax
import numpy as np
import pytest
from builders import joint_arguments, markov, noise, with_gaps

import jswitch as js
from jswitch.learning.held_out import negligible, stretch_ends
from jswitch.learning.lagged_regression import best_regression
from jswitch.learning.reports.state_error import StateError
from jswitch.series.data import Expected
from jswitch.series.reading import read

KEY = jax.random.key(0)


def lagged(order=3, m=1, q=2):
    weights = 0.2 * noise(2, order - 1, m + q, q)
    return js.ObservedSwitching(markov(), **joint_arguments((2, 2), m, q), lag_weights=weights)


def stacked(model):
    """The same law, with the earlier rows of y as more of a hidden state. The newest of them comes first."""
    m, q, spare = model.state_dim, model.observation_dim, (model.order - 1) * model.observation_dim
    size = m + spare + q
    own, identity = np.r_[:m, size - q : size], np.eye(size)
    dynamics = identity[:, own] @ np.asarray(model.dynamics) @ identity[own]
    dynamics[..., own, m : m + spare] = np.concatenate(list(np.swapaxes(model.lag_weights, 0, 1)), -1)
    dynamics[..., m : m + spare, :] = np.vstack([identity[-q:], identity[m : m + spare - q]])
    lift, repeat = identity[:, own], identity[:, own].copy()
    repeat[m : m + spare, m:] = np.tile(np.eye(q), (model.order - 1, 1))
    return js.PairwiseSwitching(
        model.chain,
        dynamics=dynamics,
        offset=np.asarray(model.offset) @ lift.T,
        noise_cov=lift @ np.asarray(model.noise_cov) @ lift.T,
        initial_mean=np.asarray(model.initial_mean) @ repeat.T,
        initial_cov=repeat @ np.asarray(model.initial_cov) @ repeat.T,
        state_dim=m + spare,
    )


def assert_same(found, expected):
    np.testing.assert_allclose(found.regime_probs, expected.regime_probs, atol=1e-9)
    np.testing.assert_allclose(found.mean, expected.mean[..., :1], atol=1e-9)
    np.testing.assert_allclose(found.cov, expected.cov[..., :1, :1], atol=1e-9)


def test_lags_keep_the_filter_and_the_smoother_exact():
    model, y = lagged(), 3 + noise(6, 2)
    found, expected = js.smooth(model, y), js.smooth(stacked(model), y, method=js.Collapse(6))
    assert model.order == 3 and found.exact and found.log_likelihood == pytest.approx(float(expected.log_likelihood))
    assert_same(found, expected)


@pytest.mark.slow
def test_gaps_recorded_states_forecasts_and_live_data_read_the_same_lags():
    model, y, states = lagged(), 3 + noise(6, 2), noise(6, 1, seed=1)
    other, gappy = stacked(model), with_gaps(y, (0, 1), 3)
    assert_same(js.filter(model, gappy), js.filter(other, gappy))
    assert_same(js.forecast(model, y[:1], 4), js.forecast(other, y[:1], 4))
    expected = js.log_likelihood(other, y, states=np.c_[states, np.full((6, 4), np.nan)])
    assert js.log_likelihood(model, y, states=states) == pytest.approx(float(expected))
    live = js.start_filter(model)
    for row in y:
        live, _ = js.update_filter(model, live, row)
    assert live.log_likelihood == pytest.approx(float(js.log_likelihood(model, y)))
    draws = js.sample_forecast(model, KEY, y[:1], 3, 20_000).observations
    np.testing.assert_allclose(draws.mean(0), js.forecast(model, y[:1], 3).observation_mean, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("method", [js.EM(), js.Gradient()], ids=["em", "gradient"])
def test_a_fit_finds_the_weights_on_the_lags(method):
    truth = lagged(q=1)
    runs = [js.sample(truth, jax.random.key(seed), 2000) for seed in range(3)]
    y, data = [run.observations for run in runs], {"states": [run.states for run in runs]}
    data["regimes"] = [run.regimes for run in runs]
    fit = js.fit(js.ObservedSwitching.from_data(y, order=3, **data), y, method=method, **data)
    assert fit.log_likelihood == pytest.approx(float(js.log_likelihood(fit.model, y, **data).sum()))
    np.testing.assert_allclose(fit.model.lag_weights[[0, 1], [0, 1]], truth.lag_weights, atol=0.1)


@pytest.mark.slow
def test_a_fit_to_y_alone_keeps_how_the_state_follows_from_y():
    start = lagged(q=1)
    start = start.replace(lag_weights=np.stack([start.lag_weights] * 2))
    y = js.sample(start, KEY, 400).observations
    with pytest.warns(UserWarning, match="does not depend on the state's parameters"):
        fitted = js.fit(start, y).model
    labels = np.arange(400) // 7 % 2
    np.testing.assert_allclose(*(js.filter(one, y, regimes=labels).mean for one in (fitted, start)), atol=1e-7)


def test_an_exact_model_has_the_moments_that_it_is_given():
    cov, cross = np.array([[[1, 0.3], [0.3, 1]], [[2, -0.5], [-0.5, 1]]]), np.array([[0.4, np.nan], [0.1, 0.5]])
    mean, pairs = np.array([[0, 1.0], [2, -1]]), [[0.5, 0.1], [0.1, 0.3]]
    model = js.ObservedSwitching.from_moments(pairs, mean, cov, np.broadcast_to(cross, (2, 2, 2, 2)), state_dim=1)
    dynamics, before = np.asarray(model.dynamics), cov[:, None]
    found = before @ dynamics.swapaxes(-1, -2)
    np.testing.assert_allclose(np.where(np.isnan(cross), np.nan, found), np.broadcast_to(cross, found.shape))
    np.testing.assert_allclose(dynamics @ found + model.noise_cov, np.broadcast_to(cov, found.shape))
    np.testing.assert_allclose(np.einsum("jkab,jb->jka", dynamics, mean) + model.offset, [mean] * 2, atol=1e-12)
    with pytest.raises(ValueError, match="moments of no exact model"):
        js.ObservedSwitching.from_moments(pairs, mean, cov, np.broadcast_to(5 * cross, found.shape), state_dim=1)


def echo(seed, length):
    """The state is mostly what y was three rows earlier, far from zero."""
    y, error = np.random.default_rng(seed).normal(size=(2, length))
    return 50 + y, 20 + np.roll(y, 3) + 0.3 * error


def test_the_summary_holds_a_filter_to_the_best_regression_on_lags():
    y, x = zip(echo(0, 200), echo(1, 120), strict=True)
    with pytest.warns(UserWarning, match=r"poor at.* 0\.1\d* for a regression on y and 3 lags.*learn_filter"):
        js.fit(js.ObservedSwitching.from_data(list(y), 1, states=list(x)), list(y), states=list(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_learned_filter_gets_the_lags_that_it_needs_and_no_more_regimes():
    (y, x), (new_y, new_x) = echo(0, 400), echo(1, 400)
    fit = js.learn_filter(y, x, num_regimes=[1, 2], order=[1, 3, 12])
    assert (fit.model.num_regimes, fit.model.order) == (1, 3)
    assert np.mean((js.filter(fit.model, new_y).mean[:, 0] - new_x)[3:] ** 2) < 0.11
    assert "with 1 regime and order 12" in " ".join(str(fit.summary()).split())


@pytest.mark.slow
def test_a_trained_filter_falls_back_on_the_regression_with_all_its_lags():
    y, x = echo(0, 300)
    start = js.ObservedSwitching.from_data(y, 1, states=x, order=3)
    fit = js.fit(start.replace(lag_weights=0 * start.lag_weights), y, states=x, objective="filter")
    assert "toward a regression on y" in " ".join(str(fit.summary()).split())
    assert fit.model.noise_cov[..., 0, 0].item() == pytest.approx(0.3**2, rel=0.15)


@pytest.mark.parametrize("by_pair", [False, True])
@pytest.mark.quick_case(0)
def test_a_model_of_any_regimes_can_filter_as_the_regression_does(by_pair):
    rng = np.random.default_rng(0)
    y, inputs = 5 + rng.normal(size=(300, 2)), rng.normal(size=(300, 1))
    design = np.c_[np.ones(300), inputs, *(y[np.maximum(np.arange(300) - lag, 0)] for lag in range(3))]
    x = design @ rng.normal(size=(8, 2)) + 0.1 * rng.normal(size=(300, 2))
    plain = best_regression(read(y, Expected(), states=x, inputs=inputs)[0], two_sided=False, most_lags=2)
    start = js.ObservedSwitching.from_data(y, 2, states=x, inputs=inputs, order=4, by_pair=by_pair)
    found, before = (js.filter(one, y, inputs=inputs) for one in (start._regressing(plain.line), start))
    np.testing.assert_allclose(found.mean[1:], (design @ np.linalg.lstsq(design, x, rcond=None)[0])[1:], atol=1e-7)
    np.testing.assert_allclose(found.regime_probs, before.regime_probs, atol=1e-9)


def test_learn_filter_refuses_what_it_cannot_judge():
    y, x = echo(0, 100)
    refusals = {
        "too few complete rows": {"states": with_gaps(x, slice(3, None))},
        "only 75 rows for training.*order 400 needs more": {"states": x, "order": 400},
        "order is empty": {"states": x, "order": []},
        "objective is 'joint'": {"states": x, "objective": "joint"},
    }
    for message, arguments in refusals.items():
        with pytest.raises(ValueError, match=message):
            js.learn_filter(y, **arguments)
    with pytest.raises(ValueError, match=r"y\[1\] has only 1 row .* leave that series out"):
        js.learn_filter([y, y[:1]], [x, x[:1]])


@pytest.mark.slow
def test_learn_filter_tries_no_order_that_a_series_is_too_short_for():
    y, x = echo(0, 300)
    fit = js.learn_filter([y, y[:5]], [x, x[:5]], num_regimes=1, order=[1, 12])
    assert fit.model.order == 3
    assert "No order above 3 was tried, since y[1] has only 4 rows" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("unrecorded", "expected"), [(slice(0), [30, 40]), (slice(32), [38, 40]), (slice(8, None), [6, 40])]
)
def test_the_held_out_rows_are_the_last_quarter_of_those_with_a_state(unrecorded, expected):
    y, x = echo(0, 40)
    series = read(y, Expected(), states=with_gaps(x, unrecorded))[0]
    np.testing.assert_array_equal(stretch_ends(series, 1), expected)


def test_whether_a_filter_loses_depends_neither_on_units_nor_on_rounding():
    def loses(own, regression, variances):
        return StateError(
            np.array(own), np.array(regression), 0, "filter", negligible(np.sqrt(variances) * signs)
        ).loses

    signs = np.array([[1], [-1]])
    for unit in (1e-6, 1, 1e6):
        assert not loses([1.2 * unit, 1], [unit, 2], [[5 * unit, 5]])
        assert loses([unit, 2], [1.2 * unit, 1], [[5 * unit, 5]])
    assert not loses([1e-15], [1e-30], [[1]])
