"""Learning a filter or a smoother from recorded states."""

import warnings

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

import jswitch as js
from jswitch.learning.state_objective import StateObjective
from jswitch.learning.surface import Surface


def drifting(seed, steps=500):
    """A smooth state, which a first-order model can only approximate, seen through noise."""
    rng = np.random.default_rng(seed)
    x = lfilter([0.03], np.poly([0.93, 0.9]), rng.standard_normal(steps))
    return x, x + x.std() * rng.standard_normal(steps)


def error(verb, model, x, y):
    return np.mean((verb(model, y).mean[:, 0] - x) ** 2)


@pytest.fixture(scope="module")
def learned():
    x, y = drifting(0)
    return js.fit(js.ObservedSwitching.from_data(y, states=x), y, states=x, objective="filter")


@pytest.mark.slow
def test_the_filter_beats_a_regression_on_new_data_and_knows_its_error(learned):
    (x, y), (x_new, y_new) = drifting(0), drifting(1, 1000)
    ours = error(js.filter, learned.model, x_new, y_new)
    assert ours < 0.7 * np.mean((np.polyval(np.polyfit(y, x, 1), y_new) - x_new) ** 2)
    assert 0.5 < js.filter(learned.model, y_new).cov.mean() / ours < 2


@pytest.mark.slow
def test_the_score_is_that_of_the_filter_from_y_alone(learned):
    x, y = drifting(0)
    found, objective = js.filter(learned.model, y), learned._findings.objective
    densities = norm.pdf(x[:, None], found.regime_mean[..., 0], np.sqrt(found.regime_cov[..., 0, 0]))
    expected = found.log_likelihood + np.log((found.regime_probs * densities).sum(1)).sum()
    of_states = StateObjective.of(objective, objective.series, js.Exact(), False)
    assert Surface(of_states).evaluate(objective.space.unconstrain(learned.model)).score == pytest.approx(expected)
    assert learned.log_likelihood == pytest.approx(float(js.log_likelihood(learned.model, y, states=x)))


def test_the_report_gives_the_error_and_no_criteria(learned):
    text = str(learned.summary())
    assert f"{error(js.filter, learned.model, *drifting(0)):.4g} for the filter" in text
    assert "AIC, BIC" not in text
    with pytest.raises(ValueError, match="held-out"):
        _ = learned.aic
    with pytest.raises(ValueError, match="maximum of the likelihood"):
        learned.standard_errors()


@pytest.mark.slow
def test_a_joint_fit_warns_only_if_its_filter_loses():
    x, y = drifting(0)
    with pytest.warns(UserWarning, match="objective='filter'"):
        model = js.fit(js.ObservedSwitching.from_data(y, 1, states=x), y, states=x).model
    run = js.sample(model, jax.random.key(0), 500)
    with warnings.catch_warnings(action="error"):
        assert "for a regression on y" in str(js.fit(model, run.observations, states=run.states).summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "objective"),
    [
        (js.ObservedSwitching, "smoother"),
        (js.SwitchingStateSpace, "filter"),
        (js.SwitchingStateSpace, "smoother"),
        (js.PairwiseSwitching, "filter"),
    ],
)
def test_other_models_and_a_partly_recorded_state(kind, objective):
    (x, y), (x_new, y_new) = drifting(0), drifting(1)
    recorded = np.where(np.arange(len(x)) % 9 == 4, np.nan, x)
    model = js.fit(kind.from_data(y, states=recorded), y, states=recorded, objective=objective).model
    ours = error(js.filter if objective == "filter" else js.smooth, model, x_new, y_new)
    assert ours < 0.9 * np.mean((np.polyval(np.polyfit(y, x, 1), y_new) - x_new) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "mse"}, "Pass 'joint', 'filter' or 'smoother'"),
        ({"objective": "filter", "states": None}, "Pass states="),
        ({"objective": "filter", "method": js.EM()}, "Use method=Gradient"),
    ],
)
def test_refusals(options, message):
    x, y = drifting(0, 60)
    with pytest.raises(ValueError, match=message):
        js.fit(js.ObservedSwitching.from_data(y, states=x), y, **({"states": x} | options))
