"""Gaps, forecasts, predictions, draws and live data."""

import enumeration
import jax
import numpy as np
import pytest
from builders import (
    DEGREES,
    autoregression,
    chains,
    counts,
    data_for,
    long_memory,
    markov,
    noise,
    observed,
    pairwise,
    pairwise_chain,
    state_space,
    student,
    with_gaps,
)
from enumeration import assert_matches
from jax.flatten_util import ravel_pytree

import jswitch as js

KEY, CHAINS = jax.random.key(0), chains()
LABELS, UNKNOWN = np.array([0, 1, 1, 0, 1, 0]), np.full(6, -1)
GAPS = {"leading": [0], "trailing": [4, 5], "partial": [(2, 0), (3, 1)], "long": [slice(2, 5)]}
DRAWS = 20_000


def assert_drawn_from(draws, expected):
    """Regime frequencies, means and variances, each within five standard errors."""

    def check(values, mean):
        error = values.std(0) / np.sqrt(len(values))
        assert (abs(values.mean(0) - mean) <= 5 * error + 1e-9).all(), (values.mean(0), mean)

    draws = jax.device_get(draws)
    check(draws.regimes == 1, expected.regime_probs[:, 1])
    laws = (
        (draws.states, expected.mean, expected.cov),
        (
            draws.observations,
            expected.observation_mean,
            expected.observation_cov,
        ),
    )
    for values, mean, cov in laws:
        check(values, mean)
        check((values - mean) ** 2, np.diagonal(cov, axis1=1, axis2=2))


GAPPY = {
    "observed": lambda: observed(q=2),
    "state space": lambda: state_space(q=2),
    "hamilton": lambda: autoregression(order=2, form="mean", q=2),
    "long memory": lambda: long_memory(observation_model=autoregression(q=2)),
    "order 0": lambda: autoregression(order=0, q=2),
}


@pytest.mark.parametrize("name", GAPPY)
@pytest.mark.quick_case(4)
def test_gaps_are_exact_when_they_say_so(name):
    model, flags = GAPPY[name](), {}
    for kind, places in GAPS.items():
        y = with_gaps(noise(6, 2), *places)
        # Before the rows that it conditions on, an autoregression has no law for its state to follow.
        if (name, kind) == ("long memory", "leading"):
            assert not js.smooth(model, y, regimes=LABELS).exact
            continue
        for regimes in (LABELS, UNKNOWN):
            result, truth = js.smooth(model, y, regimes=regimes), enumeration.smooth(model, y, regimes=regimes)
            assert result.exact or regimes is UNKNOWN
            if result.exact:
                assert_matches(result, truth)
            else:
                assert abs(np.asarray(result.regime_probs) - truth.regime_probs).max() < 0.2
        flags[kind] = bool(result.exact)
    assert flags["trailing"] == (name != "state space")
    assert flags["long"] == (name == "order 0")


@pytest.mark.parametrize("build", [observed, pairwise_chain, counts])
@pytest.mark.quick_case(2)
def test_traced_gaps_have_the_same_value_and_a_finite_gradient(build):
    model, complete = build(), np.abs(noise(6, 1)).round()
    differentiate = jax.jit(jax.value_and_grad(js.log_likelihood))
    for y in (with_gaps(complete, 0, 3), with_gaps(complete, slice(2, 6))):
        value, gradient = jax.device_get(differentiate(model, y))
        np.testing.assert_allclose(value, js.log_likelihood(model, y), rtol=1e-12)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_a_very_long_gap_forgets_the_past():
    model, y = observed(), with_gaps(noise(3000, 1), slice(3, 2997))
    result = js.filter(model, y)
    np.testing.assert_allclose(np.asarray(result.regime_probs)[2990], enumeration.initial(model.chain))
    np.testing.assert_allclose(np.asarray(result.cov)[1000], np.asarray(result.cov)[2990])
    assert np.isfinite(result.log_likelihood)


AHEAD = {
    "observed": lambda: observed(CHAINS["input_driven"], inputs=1),
    "hamilton": lambda: autoregression(CHAINS["semi_markov"], order=2, form="mean"),
    "long memory": lambda: long_memory(weights=js.FractionalWeights([0.3])),
}


@pytest.mark.parametrize("name", AHEAD)
@pytest.mark.quick_case(1)
def test_forecasts(name):
    model = AHEAD[name]()
    y, data = data_for(model, 5)
    future = {"future_inputs": noise(2, 1, seed=3)} if data else {}
    expected = enumeration.forecast(model, y[:4], 2, **future, **{n: value[:4] for n, value in data.items()})
    result = js.forecast(model, y, 2, lengths=4, **data, **future)
    draws = js.sample_forecast(model, KEY, y, 2, DRAWS, lengths=4, **data, **future)
    assert result.exact and np.all(draws.exact)
    assert_matches(result, expected)
    assert_drawn_from(draws, expected)
    np.testing.assert_allclose(draws.quantiles([0.1, 0.9]), np.quantile(draws.observations, [0.1, 0.9], axis=0))


def test_forecast_of_a_general_model_is_exact_when_its_filter_is():
    model, y = state_space(), noise(4, 1)
    result = js.forecast(model, y, 3, regimes=LABELS[:4])
    assert result.exact and not js.forecast(model, y, 3, regimes=UNKNOWN[:4]).exact
    assert_matches(result, enumeration.forecast(model, y, 3, regimes=LABELS[:4]))


@pytest.mark.slow
def test_forecast_by_simulation():
    model, y = counts(), np.array([0.0, 5, 6])
    with pytest.raises(ValueError, match="Particles"):
        js.forecast(model, y, 2)
    result = js.forecast(model, y, 2, method=js.Particles(KEY, DRAWS))
    probs = np.asarray(js.filter(model, np.append(y, [np.nan] * 2)).regime_probs)[3:]
    np.testing.assert_allclose(result.regime_probs, probs, atol=0.02)
    np.testing.assert_allclose(np.ravel(result.observation_mean), probs @ [1, 4], atol=0.08)
    assert not result.exact


@pytest.mark.slow
def test_nothing_is_exact_that_rests_on_a_made_up_start():
    model, y = autoregression(), noise(4, 1)
    leading, nothing = with_gaps(y, 0), with_gaps(y, slice(None))
    assert js.forecast(model, leading, 1).exact and not js.forecast(model, nothing, 1).exact
    assert np.all(js.sample_forecast(model, KEY, leading, 1, 2).exact)
    assert not np.any(js.sample_forecast(model, KEY, nothing, 1, 2).exact)
    assert not np.any(js.sample_posterior(model, KEY, leading, 2).exact)
    assert not js.impute(model, leading).exact


@pytest.mark.parametrize(("model", "first"), [(observed(q=2), 0), (autoregression(order=2, form="mean"), 2)])
def test_one_step_predictions(model, first):
    y, _ = data_for(model)
    result, expected = jax.device_get(js.predict(model, y)), enumeration.predict(model, y, first)
    errors = (y[first:] - expected.observation_mean)[..., None]
    assert result.exact
    assert_matches(result, expected, rows=slice(first, None))
    white = np.linalg.solve(np.linalg.cholesky(expected.observation_cov), errors)[..., 0]
    np.testing.assert_allclose(result.standardized_residuals[first:], white, atol=1e-10)
    assert np.isnan(result.standardized_residuals[:first]).all()


def test_predictions_of_a_custom_model():
    model, y = student(), noise(5, 1)
    p, result = jax.device_get((model.params, js.predict(model, y)))
    probs = np.asarray(js.filter(model, y).regime_probs)[:-1] @ np.asarray(model.chain.transition)
    centres = p["level"] + p["slope"] * y[:-1]
    mean = (probs * centres).sum(1)
    variance = (probs * (centres**2 + np.exp(2 * p["spread"]) * DEGREES / (DEGREES - 2))).sum(1) - mean**2
    np.testing.assert_allclose(result.standardized_residuals[1:, 0], (y[1:, 0] - mean) / np.sqrt(variance))


@pytest.mark.parametrize("name", ["observed", "state space", "hamilton"])
@pytest.mark.quick_case(0)
def test_imputation(name):
    model, y = GAPPY[name](), with_gaps(noise(6, 2), (2, 0), 3, (5, 1))
    result = jax.device_get(js.impute(model, y, regimes=LABELS))
    assert result.exact
    assert_matches(result, enumeration.smooth(model, y, regimes=LABELS))
    np.testing.assert_array_equal(result.observation_mean[~np.isnan(y)], y[~np.isnan(y)])


def test_best_path_of_a_general_model():
    model = pairwise()
    for seed in range(4):
        y = noise(5, 1, seed=seed)
        path = js.decode(model, y, lengths=4, method=js.Collapse(4))
        np.testing.assert_array_equal(path, [*enumeration.smooth(model, y[:4]).best_path, -1])


@pytest.mark.parametrize(
    ("model", "method", "gaps"),
    [(observed(), None, []), (long_memory(), None, []), (pairwise(), js.Collapse(5), [2])],
    ids=["observed", "long memory", "pairwise"],
)
@pytest.mark.quick_case(1)
def test_posterior_draws(model, method, gaps):
    y = with_gaps(noise(5, 1), *gaps)
    draws = js.sample_posterior(model, KEY, y, DRAWS, method=method)
    assert np.all(draws.exact)
    assert_drawn_from(draws, enumeration.smooth(model, y))


def sample_many(model, num_steps, **options):
    return jax.jit(jax.vmap(lambda key: js.sample(model, key, num_steps, **options)))(jax.random.split(KEY, DRAWS))


@pytest.mark.parametrize(
    "model",
    [observed(CHAINS["auxiliary"]), state_space(CHAINS["input_driven"], inputs=1), long_memory(CHAINS["semi_markov"])],
    ids=["observed", "state space", "long memory"],
)
@pytest.mark.quick_case(1)
def test_samples_follow_the_model(model):
    data = data_for(model, 4)[1]
    assert_drawn_from(sample_many(model, 4, **data), enumeration.smooth(model, np.full((4, 1), np.nan), **data))


def test_samples_keep_a_history_and_pass_through_regimes():
    model, history, regimes = autoregression(order=2, form="mean"), noise(2, 1), np.array([-1, -1, -1, 1, -1])
    y = np.vstack([history, np.full((3, 1), np.nan)])
    draws = sample_many(model, 5, history=history, regimes=regimes)
    assert_drawn_from(draws, enumeration.smooth(model, y, regimes=regimes))
    start = jax.device_get(js.sample(model, KEY, 3))
    np.testing.assert_array_equal(start.observations[:2], np.asarray(model.mean)[[start.regimes[0]] * 2])


@pytest.mark.parametrize("build", [pairwise_chain, student])
@pytest.mark.quick_case(0)
def test_samples_have_a_score_of_mean_zero(build):
    """The sampler and the density describe one law, whatever it is."""
    model = build()
    y = sample_many(model, 3).observations

    def score(y):
        gradient = jax.grad(js.log_likelihood)(model, y, method=js.Exact(allow_gaps=False))
        parts = gradient.params if build is student else (gradient.offset, gradient.previous_mean, gradient.dynamics)
        return ravel_pytree(parts)[0]

    scores = np.asarray(jax.jit(jax.vmap(score))(y))
    assert (abs(scores.mean(0)) <= 5 * scores.std(0) / np.sqrt(DRAWS)).all() and scores.any()


LIVE = {
    "hamilton": (lambda: autoregression(CHAINS["input_driven"], order=2, form="mean"), js.Collapse(), [1, 5]),
    "state space": (lambda: state_space(m=1), js.IMM(), [3]),
    "custom": (student, None, []),
    "counts": (counts, None, [0, 3]),
}


@pytest.mark.parametrize("name", LIVE)
@pytest.mark.quick_case(3)
def test_live_filter_in_a_scan(name):
    build, method, gaps = LIVE[name]
    model = build()
    y, data = data_for(model, 8)
    y = with_gaps(np.abs(y).round() if name == "counts" else y, *gaps)

    def step(live, row):
        live, now = js.update_filter(model, live, row[0], **row[1])
        return live, (now, js.smooth_recent(model, live))

    rows, recent = jax.device_get(jax.lax.scan(step, js.start_filter(model, lag=2, method=method), (y, data))[1])
    filtered = jax.device_get(js.filter(model, y, method=method, **data))
    np.testing.assert_allclose(rows.log_likelihood, filtered.step_log_likelihoods.cumsum(), atol=1e-10)
    for field in ("regime_probs", "mean", "cov"):
        np.testing.assert_allclose(getattr(rows, field), getattr(filtered, field), atol=1e-10)
    assert rows.exact[-1] == filtered.exact
    assert not recent.regime_probs[0, :2].any()
    for end in (5, 8):
        smoothed = jax.device_get(js.smooth(model, y, lengths=end, method=method, **data))
        for field in ("regime_probs", "mean", "cov"):
            expected = getattr(smoothed, field)[end - 3 : end]
            np.testing.assert_allclose(getattr(recent, field)[end - 1], expected, atol=1e-10)


def test_live_filter_row_by_row_with_labels():
    model, y = pairwise(), noise(4, 1)
    live = js.start_filter(model, method=js.Exact())
    for value, regime in zip(y[:, 0], LABELS, strict=False):
        live, now = js.update_filter(model, live, value, regime=regime)
    expected = enumeration.smooth(model, y, regimes=LABELS[:4])
    assert now.exact and live.num_steps == 4
    np.testing.assert_allclose([now.log_likelihood, now.mean[0]], [expected.log_likelihood, expected.mean[-1, 0]])
    with pytest.raises(ValueError, match="unknown regimes"):
        js.update_filter(model, live, 0.0)
    with pytest.raises(ValueError, match="one row"):
        js.update_filter(model, live, y)
    with pytest.raises(ValueError, match="finite memory"):
        js.start_filter(AHEAD["long memory"]())


@pytest.mark.parametrize(
    ("model", "method", "length"),
    [
        (observed(markov(), axes=1), None, 600),
        (state_space(), None, 5),
        (pairwise(), js.DoubleFilter(), 5),
        (student(), js.Particles(KEY, 30), 5),
    ],
    ids=["exact", "collapse", "double filter", "particles"],
)
@pytest.mark.quick_case(2)
def test_no_filtered_value_depends_on_later_data(model, method, length):
    y = noise(length, 1)
    first, second = (js.filter(model, values, method=method) for values in (y, np.vstack([y[:3], 40 - y[3:]])))
    for field in ("step_log_likelihoods", "regime_probs", "mean", "cov"):
        np.testing.assert_array_equal(np.asarray(getattr(first, field))[:3], np.asarray(getattr(second, field))[:3])
    assert first.log_likelihood != second.log_likelihood
