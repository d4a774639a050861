"""Stochastic volatility: against a grid, its own functions written out, and its simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import markov, with_gaps
from on_a_grid import Estimates, distances
from scipy import stats

import jswitch as js

KEY, ONE = jax.random.key(0), js.MarkovChain([[1.0]])


def filter_on_a_grid(y, level, persistence, scale, leverage=0.0, df=None):
    """The log-likelihood, and the filtered estimates. Leverage is for normal noise."""
    points = np.linspace(level - 5, level + 5, 301)
    noise = stats.norm() if df is None else stats.t(df, scale=np.sqrt(1 - 2 / df))
    belief, total, moments = stats.norm.pdf(points, level, scale / np.sqrt(1 - persistence**2)), 0, []
    for value in y:
        scores = value * np.exp(-points / 2)
        belief = belief / belief.sum() * (1 if np.isnan(value) else noise.pdf(scores) * np.exp(-points / 2))
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
        moments.append([belief @ points, belief @ (points - belief @ points) ** 2])
        known = 0 if np.isnan(value) else leverage
        means = level + persistence * (points - level) + scale * known * np.nan_to_num(scores)
        belief = belief @ stats.norm.pdf(points, means[:, None], scale * np.sqrt(1 - known**2))
    return total, Estimates(*np.transpose(moments), np.ones((len(y), 1)))


@pytest.mark.parametrize("extra", [{"leverage": -0.6}, {"df": 5.0}, {}], ids=["leverage", "student", "plain"])
@pytest.mark.quick_case(0)
def test_the_filter_is_near_the_optimum(extra):
    values = {"level": -1.0, "persistence": 0.94, "scale": 0.25} | extra
    model = js.StochasticVolatility(ONE, **values)
    y = with_gaps(js.sample(model, KEY, 250).observations[:, 0], 40, 41)
    found, (log_likelihood, best) = js.filter(model, y), filter_on_a_grid(y, **values)
    assert abs(found.log_likelihood - log_likelihood) < 0.4 and distances(found, best)[0] < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 5.0])
def test_simulations_have_the_stated_moments(df):
    model = js.StochasticVolatility(ONE, level=1.0, persistence=0.8, scale=0.6, leverage=-0.5, df=df, mean=2.0)
    run = js.sample(model, KEY, 100_000)
    x, y = np.asarray(run.states)[:, 0], np.asarray(run.observations)[:, 0]
    noise, steps = (y - 2) * np.exp(-x / 2), (x[1:] - 1 - 0.8 * (x[:-1] - 1)) / 0.6
    np.testing.assert_allclose([x.mean(), x.var(), noise.var(), steps.var()], 1, atol=0.03)
    # Student's noise is a normal times a random factor, whose mean is this share of its root mean square.
    share = 1 if df is None else stats.invgamma(df / 2, scale=df / 2 - 1).expect(np.sqrt)
    assert np.corrcoef(noise[:-1], steps)[0, 1] == pytest.approx(-0.5 * share, abs=0.015)


@pytest.mark.slow
def test_regimes_are_those_of_the_same_functions_written_out():
    level, persistence = jnp.array([-1.0, 1.0]), jnp.array([0.9, 0.6])

    def dynamics(params, step):
        return level[step.regime] + persistence[step.regime] * (step.state - level[step.regime]), 0.09 * jnp.eye(1)

    written = js.NonlinearSwitching(
        markov(),
        {},
        initial=lambda p, step: (level[step.regime][None], 0.09 / (1 - persistence[step.regime] ** 2) * jnp.eye(1)),
        dynamics=dynamics,
        emission=lambda p, step: (jnp.zeros(1), jnp.exp(step.state)[None]),
    )
    model = js.StochasticVolatility(markov(), level=level, persistence=persistence, scale=0.3)
    y = js.sample(model, KEY, 50).observations
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), js.smooth(model, y), js.smooth(written, y))


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fit_to_returns_alone_finds_the_truth(float32):
    one = js.MarkovChain([[1.0]])  # in float32
    truth = js.StochasticVolatility(one, level=-9.0, persistence=0.95, scale=0.25, leverage=-0.5, df=8.0)
    y = js.sample(truth, KEY, 4000).observations
    fit = js.fit(js.StochasticVolatility.from_data(y, 1, leverage=True, noise="student"), y)
    for name, error in fit.standard_errors().items():
        assert name.startswith("chain") or abs(getattr(fit.model, name) - getattr(truth, name)) < 3 * error


@pytest.mark.slow
def test_a_halt_leaves_the_filter_finite_and_the_fit_with_a_warning(float32):
    model = js.StochasticVolatility(ONE, level=0.0, persistence=0.999, scale=1.0, leverage=-0.3)
    y = np.random.default_rng(0).normal(size=200)
    y[50:120] = 0
    assert np.isfinite(jax.jit(js.smooth)(model, y).mean).all()
    with pytest.warns(UserWarning, match="70 rows where y is 0.*make them NaN"):
        js.fit(js.StochasticVolatility.from_data(y, 1), y)


@pytest.mark.slow
@pytest.mark.long_running
def test_an_exact_stand_in_filters_nearly_as_well():
    model = js.StochasticVolatility(ONE, level=0.0, persistence=0.9, scale=0.4)
    run, exact = js.sample(model, jax.random.key(1), 5000), model.to_observed(KEY)
    ours, stand_in = (js.filter(one, run.observations) for one in (model, exact))
    errors = [np.mean((found.mean - run.states) ** 2) for found in (ours, stand_in)]
    assert stand_in.exact and errors[1] < 1.05 * errors[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"persistence": 1.0}, "no stationary law"),
        ({"df": 2.0}, "no variance"),
        ({"leverage": -1.5}, "from -1 to 1"),
        ({"leverage": -0.3, "df": [5, 9]}, "df switches"),
    ],
)
def test_bad_values_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        js.StochasticVolatility(markov(), **{"level": 0, "persistence": 0.9, "scale": 0.2} | changes)
