"""Pseudo-residuals and predictive quantiles, against SciPy, enumeration and simulation."""

import itertools
import pickle

import builders
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import autoregression, markov, noise, with_gaps
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jswitch as js

KEY, LEVELS = jax.random.key(0), np.array([0.001, 0.2, 0.5, 0.97])
TWO = np.array([0.8, 3.0])
SHARES = np.array([0.15, 0.6])


def weights_of(model, y):
    transition = np.asarray(model.chain.transition)
    first = np.array([transition[1, 0], transition[0, 1]])
    return np.vstack([first / first.sum(), np.asarray(js.filter(model, y).regime_probs)[:-1] @ transition])


def mixed(weights, law, values):
    return (weights * law.cdf(np.asarray(values)[..., None])).sum(-1)


def von_mises(centres, concentrations):
    law = stats.vonmises(concentrations, centres)
    return type("Wrapped", (), {"cdf": staticmethod(lambda value: law.cdf(value) - law.cdf(-np.pi))})


CONTINUOUS = {
    "student": (lambda: dist.StudentT(2 + TWO, -TWO, TWO), stats.t(2 + TWO, -TWO, TWO)),
    "normal": (lambda: dist.Normal(TWO, TWO), stats.norm(TWO, TWO)),
    "log_normal": (lambda: dist.LogNormal(SHARES, SHARES), stats.lognorm(SHARES, scale=np.exp(SHARES))),
    "gamma": (lambda: dist.Gamma(TWO, 2.0), stats.gamma(TWO, scale=0.5)),
    "exponential": (lambda: dist.Exponential(TWO), stats.expon(scale=1 / TWO)),
    "weibull": (lambda: dist.Weibull(2.0, TWO), stats.weibull_min(TWO, scale=2)),
    "beta": (lambda: dist.Beta(TWO, 2.0), stats.beta(TWO, 2)),
    "laplace": (lambda: dist.Laplace(TWO, TWO), stats.laplace(TWO, TWO)),
    "angles": (lambda: dist.VonMises(TWO, np.array([0.5, 40])), von_mises(TWO, np.array([0.5, 40]))),
}
DISCRETE = {
    "poisson": (lambda: dist.Poisson(9 * TWO), stats.poisson(9 * TWO)),
    "binomial": (lambda: dist.Binomial(12, SHARES), stats.binom(12, SHARES)),
    "bernoulli": (lambda: dist.Bernoulli(logits=TWO - 1), stats.bernoulli(1 / (1 + np.exp(1 - TWO)))),
    "categorical": (lambda: dist.Categorical(stats.binom.pmf(range(4), 3, SHARES[:, None])), stats.binom(3, SHARES)),
    "geometric": (lambda: dist.Geometric(SHARES), stats.geom(SHARES, -1)),
    "negative_binomial": (lambda: dist.NegativeBinomial2(5 * TWO, TWO), stats.nbinom(TWO, 1 / 6)),
    "summed": (lambda: dist.BetaBinomial(TWO, 2.0, 9), stats.betabinom(9, TWO, 2)),
}


def family_case(law):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        model = js.HiddenMarkov(markov(), law())
    y = np.asarray(js.sample(model, KEY, 40).observations)[:, 0]
    return y, weights_of(model, y), js.pseudo_residuals(model, y), js.predictive_quantiles(model, y, LEVELS)[..., 0]


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.slow
def test_continuous_families_match_scipy(name):
    law, peer = CONTINUOUS[name]
    y, weights, residuals, quantiles = family_case(law)
    np.testing.assert_allclose(stats.norm.cdf(residuals[:, 0]), mixed(weights, peer, y), atol=1e-9)
    np.testing.assert_allclose(mixed(weights, peer, quantiles), LEVELS[:, None].repeat(40, 1), atol=1e-9)


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.slow
def test_counts_match_scipy(name):
    law, peer = DISCRETE[name]
    y, weights, residuals, quantiles = family_case(law)
    low, high = mixed(weights, peer, y - 1), mixed(weights, peer, y)
    through = (stats.norm.cdf(residuals[:, 0]) - low) / (high - low)
    assert through.min() > 0 and through.max() < 1 and stats.kstest(through, "uniform").pvalue > 0.01
    assert (quantiles % 1 == 0).all()
    assert (mixed(weights, peer, quantiles) >= LEVELS[:, None]).all()
    assert (mixed(weights, peer, quantiles - 1) < LEVELS[:, None]).all()


def test_hamiltons_form_matches_the_sum_over_paths():
    model, y = autoregression(order=1, form="mean"), noise(5)
    transition, mean = np.asarray(model.chain.transition), np.ravel(model.mean)
    slope, spread = np.ravel(model.coefficients), np.ravel(model.noise_cov) ** 0.5
    paths = np.array(list(itertools.product(range(2), repeat=5)))
    laws = stats.norm(mean[paths[:, 1:]] + slope[paths[:, 1:]] * (y[:-1] - mean[paths[:, :-1]]), spread[paths[:, 1:]])
    weights = weights_of(model, y)[0, paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(1)
    weights *= laws.pdf(y[1:])[:, :-1].prod(1)
    residuals = js.pseudo_residuals(model, y)
    assert np.isnan(residuals[0, 0]) and residuals.exact
    assert stats.norm.cdf(residuals[-1, 0]) == pytest.approx(weights @ laws.cdf(y[1:])[:, -1] / weights.sum())


def student_cdf(params, step):
    scores = (step.current - params["level"] - params["slope"] * step.previous[0]) / jnp.exp(params["spread"])
    tail = jax.scipy.special.betainc(builders.DEGREES / 2, 0.5, builders.DEGREES / (builders.DEGREES + scores**2)) / 2
    return jnp.where(scores < 0, tail, 1 - tail)[:, None]


def movement():
    steps = js.distributions.ZeroInflatedGamma(SHARES / 2, TWO, 1 / TWO)
    return js.HiddenMarkov(markov(), {"step": steps, "angle": dist.VonMises(TWO, TWO)})


TRUE_MODELS = {
    "garch": lambda: builders.garch().replace(df=5.0, mean=[0.1, -0.3]),
    "movement": movement,
    "custom": lambda: builders.student(observation_cdf=student_cdf),
    "pairwise_chain": builders.pairwise_chain,
    "semi_markov": lambda: autoregression(builders.chains()["semi_markov"], q=2),
    "observed": builders.observed,
    "memoryless": builders.memoryless,
    "mixture": lambda: js.HiddenMarkov(
        markov(), dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.outer(TWO, TWO), 0.4))
    ),
    "multinomial": lambda: js.HiddenMarkov(markov(), dist.Multinomial(8, np.array([[0.2, 0.3, 0.5], [0.7, 0.2, 0.1]]))),
}


@pytest.mark.parametrize("name", TRUE_MODELS)
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.slow
def test_a_true_model_has_normal_residuals_and_honest_quantiles(name):
    model = TRUE_MODELS[name]()
    y = np.asarray(js.sample(model, KEY, 3000).observations)
    residuals = js.pseudo_residuals(model, y)
    assert residuals.exact and residuals.summary().to_frame()["p_value"].min() > 0.001
    assert all(stats.kstest(column, "norm").pvalue > 0.001 for column in residuals[1:].T)
    quantiles = js.predictive_quantiles(model, y, [0.9])[0, 1:]
    assert ((y[1:] < quantiles).mean(0) < 0.92).all() and ((y[1:] <= quantiles).mean(0) > 0.88).all()


@pytest.mark.slow
def test_outliers_keep_their_size_in_float32():
    model = builders.as_dtype(js.SwitchingAutoregression(js.MarkovChain([[1.0]]), noise_cov=[[1.0]]), np.float32)
    y = np.array([-1e4, -60, -36, -12, 0.01, 8, 38, 300], np.float32)
    with jax.enable_x64(False) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64(False):
        np.testing.assert_allclose(js.pseudo_residuals(model, y)[:, 0], y, rtol=1e-6)
        np.testing.assert_allclose(jax.jit(js.pseudo_residuals)(model, y)[:, 0], y, rtol=1e-4)
    counts = js.HiddenMarkov(js.MarkovChain([[1.0]]), dist.Poisson(np.array([3.0])))
    assert stats.norm.logsf(js.pseudo_residuals(counts, [2, 900])[1, 0]) == pytest.approx(
        stats.poisson.logpmf(900, 3), abs=5
    )


def test_frames_gaps_and_batches():
    model, dates = autoregression(), pd.period_range("2000Q1", periods=30, freq="Q")
    y = pd.Series(with_gaps(noise(30), 12), dates, name="growth")
    residuals = js.pseudo_residuals(model, y)
    frame = pickle.loads(pickle.dumps(residuals)).to_frame()
    assert frame.index.equals(dates) and frame["growth"].isna().sum() == 2 and not residuals.exact
    assert type(residuals**2) is type(residuals[1:]) is np.ndarray


@pytest.mark.slow
def test_a_batch_has_the_quantiles_of_its_series():
    model, series = autoregression(), [pd.Series(noise(n, seed=n), name="growth") for n in (9, 14, 11)]
    quantiles = js.predictive_quantiles(model, series, [0.05, 0.5])
    assert quantiles.shape == (2, 3, 14, 1) and np.isnan(quantiles[:, 0, 9:]).all()
    alone = js.predictive_quantiles(model, series[2], [0.05, 0.5]).to_frame()
    pd.testing.assert_frame_equal(quantiles.to_frame().loc[2], alone, check_index_type=False)
    assert list(alone) == ["growth_5%", "growth_50%"]


@pytest.mark.slow
def test_a_quantile_has_a_gradient():
    model, y = autoregression(), noise(8)

    def risk(scale):
        return js.predictive_quantiles(model.replace(noise_cov=scale * model.noise_cov), y, [0.01])[0, -1, 0]

    assert jax.grad(risk)(1.0) == pytest.approx((risk(1 + 1e-5) - risk(1 - 1e-5)) / 2e-5, rel=1e-6)


def test_the_tests_match_their_peers():
    residuals = js.pseudo_residuals(autoregression(), noise(200))
    table, values = residuals.summary().to_frame(), residuals[1:, 0]
    np.testing.assert_allclose(table.loc["y: normality"], stats.jarque_bera(values))
    np.testing.assert_allclose(table.loc["y: autocorrelation"], acorr_ljungbox(values, [10]).iloc[0])
    np.testing.assert_allclose(table.loc["y: autocorrelation of squares"], acorr_ljungbox(values**2, [10]).iloc[0])


@pytest.mark.slow
def test_the_plots_use_the_mixture():
    chain = js.MarkovChain([[0.9, 0.1], [0.3, 0.7]])
    model = js.SwitchingAutoregression(chain, coefficients=[[[0.9]]], noise_cov=[[[0.1]], [[9.0]]])
    y = np.asarray(js.sample(model, KEY, 60).observations)
    forecast = js.forecast(model, y, 8)
    band = js.plot.forecast(forecast, levels=[0.5]).collections[0].get_paths()[0].vertices
    now, paths = np.asarray(js.filter(model, y).regime_probs[-1]), np.array(list(itertools.product(range(2), repeat=9)))
    chances = now[paths[:, 0]] * np.asarray(chain.transition)[paths[:, :-1], paths[:, 1:]].prod(1)
    mean, variances = y[-1, 0], 0
    for ahead in range(8):
        mean, variances = 0.9 * mean, 0.81 * variances + np.array([0.1, 9.0])[paths[:, ahead + 1]]
        reached = chances @ stats.norm.cdf(band[band[:, 0] == ahead, 1].max(), mean, variances**0.5)
        # It keeps six regimes apart. Beyond them it is approximate, but far closer than one Gaussian.
        gaussian = chances @ stats.norm.cdf(stats.norm.ppf(0.75) * np.sqrt(chances @ variances / variances))
        assert reached == pytest.approx(0.75, abs=1e-9 if ahead < 6 else abs(gaussian - 0.75) / 5)
    assert "50% Gaussian band" in js.plot.forecast(jax.tree.map(np.asarray, forecast)).get_legend_handles_labels()[1]
    line = js.plot.residuals(js.predict(model, y))[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), js.pseudo_residuals(model, y)[:, 0])


def test_refusals():
    with pytest.raises(ValueError, match="Divide percentages"):
        js.predictive_quantiles(autoregression(), noise(9), [5, 95])
    with pytest.raises(ValueError, match="observation_cdf="):
        js.pseudo_residuals(builders.student(), noise(9))
