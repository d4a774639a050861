"""The live filter over a long run, and with a model that changes."""

import jax
import numpy as np
import pytest
from builders import markov, noise
from scipy import stats

import jswitch as js


def hmm(count):
    chain = js.MarkovChain(np.full((count, count), 1 / count))
    return js.SwitchingAutoregression(chain, mean=np.zeros((count, 1)), noise_cov=[[1.0]])


def tracker(dynamics):
    return js.SwitchingStateSpace(
        js.MarkovChain([[1.0]]),
        dynamics=dynamics,
        dynamics_cov=np.eye(2),
        emission=[[1.0, 0]],
        emission_cov=[[25.0]],
        initial_mean=[0.0, 0],
        initial_cov=100 * np.eye(2),
    )


def garch(transition):
    return js.SwitchingGARCH(js.MarkovChain(transition, [0.5, 0.5]), omega=[0.1, 0.9], alpha=0.1, beta=0.8)


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (tracker, np.array([[[1, step], [0, 1.0]] for step in (1, 1, 1, 1, 5, 1, 1)])),
        (garch, np.array([markov().transition] * 4 + [[[0.1, 0.9], [0.9, 0.1]]] + [markov().transition] * 2)),
    ],
    ids=["Kalman", "regimes"],
)
@pytest.mark.quick_case(0)
def test_each_row_is_smoothed_under_its_own_model(build, values):
    y, live = 3 * noise(7), js.start_filter(build(values[0]), lag=4)
    for value, row in zip(values, y, strict=True):
        live, _ = js.update_filter(build(value), live, row)
    recent, whole = js.smooth_recent(build(values[-1]), live), js.smooth(build(js.PerStep(values)), y)
    np.testing.assert_allclose(recent.mean, whole.mean[-5:])
    np.testing.assert_allclose(recent.regime_probs, whole.regime_probs[-5:])


def test_a_model_of_another_shape_is_refused():
    live = js.start_filter(hmm(2))
    for call in (lambda: js.update_filter(hmm(3), live, 1.0), lambda: js.smooth_recent(hmm(3), live)):
        with pytest.raises(ValueError, match=r"model has another shape.*regimes is 3, and was 2"):
            call()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_the_likelihood_does_not_drift_over_a_million_rows():
    model, y = hmm(1), np.float32(0.1 * noise(10**6))
    live = jax.lax.scan(lambda live, row: (js.update_filter(model, live, row)[0], None), js.start_filter(model), y)[0]
    assert live.log_likelihood == pytest.approx(stats.norm.logpdf(y.astype(float)).sum(), rel=3e-7)
