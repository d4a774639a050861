"""Summaries of the past, and the GARCH model that is built on one."""

import itertools

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from builders import chains, long_memory, markov, noise, with_gaps
from scipy import stats

import jswitch as js

KEY = jax.random.key(0)
PLAIN = {"omega": np.array([0.1, 0.8]), "alpha": np.array([0.05, 0.15]), "beta": np.array([0.8, 0.6])}
FULL = PLAIN | {"gamma": np.array([0.1, -0.05]), "df": np.array([9.0, 12.0]), "mean": 0.3}
SHIFTING = PLAIN | {"mean": np.array([0.5, -1.0]), "alpha": 0.1}


def variances(y, omega, alpha, beta, gamma=0, mean=0, df=None):
    found = [omega / (1 - alpha - gamma / 2 - beta)]
    for error in (value - mean for value in y[:-1]):
        shock = (alpha + gamma * (error < 0)) * error**2
        found.append(omega + shock + beta * found[-1])
    return np.array(found)


def expected(chain, values, y, inputs=None):
    df, mean, spread = values.get("df"), values.get("mean", 0), np.sqrt(variances(y, **values))
    law = stats.norm(mean, spread) if df is None else stats.t(df, mean, spread * np.sqrt(1 - 2 / df))
    logs = np.nan_to_num(law.logpdf(y[:, None]))
    return enumeration.by_densities(chain, logs * (np.arange(len(y)) > 0)[:, None], inputs)


@pytest.mark.parametrize(("chain", "values"), list(zip(chains(), (FULL, PLAIN, SHIFTING, FULL, PLAIN), strict=True)))
def test_it_is_exact(chain, values):
    chain, y = chains()[chain], noise(5)
    model = js.SwitchingGARCH(chain, **values)
    inputs = noise(5, 1, seed=1) if model.input_dim else None
    found, (log_likelihood, probs) = js.smooth(model, y, inputs=inputs), expected(chain, values, y, inputs)
    assert found.exact and float(found.log_likelihood) == pytest.approx(log_likelihood, rel=1e-12)
    np.testing.assert_allclose(found.regime_probs, probs, atol=1e-12)
    np.testing.assert_allclose(model.regime_volatility(y) ** 2, variances(y, **values))


def test_a_gap_is_bridged_and_said_to_be():
    model, y = js.SwitchingGARCH(markov(), **FULL), with_gaps(noise(6), 3)
    found, live = js.filter(model, y), js.start_filter(model)
    assert not found.exact
    assert float(found.step_log_likelihoods[:4].sum()) == pytest.approx(expected(markov(), FULL, y[:3])[0])
    for t, value in enumerate(y):
        live, now = js.update_filter(model, live, value)
        np.testing.assert_allclose(now.regime_probs, found.regime_probs[t])
        assert now.exact == (t < 3)
    # The first difference of a price is missing, which costs nothing.
    late = js.filter(model, np.r_[np.nan, y[:3]])
    assert late.exact and float(late.log_likelihood) == pytest.approx(float(js.log_likelihood(model, y[:3])))
    with pytest.warns(UserWarning, match="approximation"):
        js.distributions.Switching(model, 6).log_prob(y)


@pytest.mark.parametrize("chain", chains().values(), ids=chains())
@pytest.mark.quick_case(0)
def test_variances_across_missing_rows_are_the_mean_over_all_paths(chain):
    omega, alpha, beta = np.array([[0.0007, 0.2813], [0.0515, 0.4805], [0.9178, 0.3996]])
    model, y = js.SwitchingGARCH(chain, omega=omega, alpha=alpha, beta=beta), np.array([0.3, -1.0, *[np.nan] * 3])
    inputs = noise(5, 1, seed=1) if model.input_dim else None
    total = weight = 0
    for path in itertools.product(range(2), repeat=4):
        variance = variances(y[:3], omega=omega, alpha=alpha, beta=beta)[2]
        for regime in path[1:3]:
            variance = omega + alpha * variance[regime] + beta * variance
        moves = js.log_likelihood(
            js.HiddenMarkov(chain, dist.Normal()), np.full(5, np.nan), inputs=inputs, regimes=[-1, *path]
        )
        spread = variances(y[:2], omega=omega, alpha=alpha, beta=beta)[1, path[0]] ** 0.5
        chance = np.exp(moves) * stats.norm.pdf(y[1], 0, spread)
        total, weight = total + chance * variance[path[3]], weight + chance
    assert js.predict(model, y, inputs=inputs).observation_cov[-1, 0, 0] == pytest.approx(total / weight, rel=1e-9)


@pytest.mark.slow
def test_particles_sum_out_a_gap():
    model, y = js.SwitchingGARCH(markov(), **PLAIN), np.array([1.0, -2.0, np.nan, 4.0])
    grid = np.linspace(-15, 15, 601)
    filled = np.where(np.isnan(y), grid[:, None], y)[..., None]
    integral = np.log(np.trapezoid(np.exp(js.log_likelihood(model, filled)), grid))
    assert float(js.log_likelihood(model, y, method=js.Particles(KEY, 20_000))) == pytest.approx(integral, abs=0.03)


@pytest.mark.parametrize("values", [FULL, pytest.param(SHIFTING, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_forecast_variances_are_those_of_simulated_paths(values):
    model, y = js.SwitchingGARCH(markov(), **values), np.array([0.5, -1.0, -6.0])
    found, paths = js.forecast(model, y, 6), np.asarray(js.sample_forecast(model, KEY, y, 6, 60_000).observations)
    assert found.exact
    np.testing.assert_allclose(found.observation_mean, paths.mean(0), atol=0.05)
    np.testing.assert_allclose(found.observation_cov[..., 0], paths.var(0), rtol=0.04)
    np.testing.assert_allclose(found.observation_cov[0], js.predict(model, np.r_[y, 0]).observation_cov[-1])


def test_one_regime_forecasts_as_in_the_textbook():
    values, y = {"omega": 0.2, "alpha": 0.1, "beta": 0.8}, noise(9)
    next_variance = variances(np.r_[y, 0], **values)[-1]
    found = js.forecast(js.SwitchingGARCH(js.MarkovChain([[1.0]]), **values), y, 20).observation_cov[:, 0, 0]
    np.testing.assert_allclose(found, 2 + 0.9 ** np.arange(20) * (next_variance - 2))


def first_variance(p, step):
    return {"variance": p["omega"] / (1 - p["alpha"] - p["beta"])}


def next_variance(p, step):
    return {"variance": p["omega"] + p["alpha"] * step.previous[0] ** 2 + p["beta"] * step.summary["variance"]}


def density(p, step):
    return jax.scipy.stats.norm.logpdf(step.current[0], 0.0, jnp.sqrt(step.summary["variance"]))


def by_hand(**changes):
    functions = {"log_density": density, "initial_summary": first_variance, "update_summary": next_variance}
    return js.CustomSwitching(markov(), PLAIN, **functions | changes)


@pytest.mark.slow
def test_a_users_own_summary_has_the_same_likelihood_and_gradient(tmp_path):
    y = [noise(7), noise(4, seed=1)]
    ours, theirs = (
        jax.value_and_grad(lambda model: js.log_likelihood(model, y).sum())(model)
        for model in (js.SwitchingGARCH(markov(), **PLAIN), by_hand())
    )
    np.testing.assert_allclose(ours[0], theirs[0])
    for name in PLAIN:
        np.testing.assert_allclose(getattr(ours[1], name), theirs[1].params[name])
    up, down = (
        expected(markov(), PLAIN | {"beta": PLAIN["beta"] + [h, 0]}, y[0])[0]
        + expected(markov(), PLAIN | {"beta": PLAIN["beta"] + [h, 0]}, y[1])[0]
        for h in (1e-6, -1e-6)
    )
    assert float(ours[1].beta[0]) == pytest.approx((up - down) / 2e-6, rel=1e-6)
    js.save(tmp_path / "model.npz", by_hand())
    assert js.load(tmp_path / "model.npz", like=by_hand()).update_summary is next_variance


def test_it_can_drive_a_long_memory_state():
    inner, y = js.SwitchingGARCH(markov(), **FULL), noise(5)
    np.testing.assert_allclose(
        js.smooth(long_memory(observation_model=inner), y).regime_probs, js.smooth(inner, y).regime_probs
    )


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize("unit", [1.0, 0.01])
def test_a_fit_recovers_the_truth_in_any_units(unit):
    values = FULL | {"omega": PLAIN["omega"] * unit**2, "mean": 0.3 * unit, "df": 7.0}
    truth = js.SwitchingGARCH(js.MarkovChain([[0.995, 0.005], [0.01, 0.99]]), **values)
    y = js.sample(truth, KEY, 4000).observations
    fit = js.fit(js.SwitchingGARCH.from_data(y, asymmetric=True, noise="student", mean="shared"), y)
    near = js.fit(truth, y)
    assert fit.converged and -1e-3 < fit.log_likelihood - near.log_likelihood < 2
    for name, value in values.items():
        assert not (abs(getattr(near.model, name) - value) > 4 * near.standard_errors()[name]).any()


@pytest.mark.slow
def test_every_prior_draw_is_a_valid_model():
    import numpyro

    prior = js.distributions.Prior(js.SwitchingGARCH(markov(), **FULL | {"beta": 0.7}), noise(50))
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("draws", 500), jax.numpy_rank_promotion("allow"):
        models = prior.sample()
    assert jax.vmap(lambda model: model._is_valid())(models).all() and np.ptp(models.beta) > 0.5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.SwitchingGARCH(markov(), **PLAIN | {"beta": 0.9}), "no long-run value"),
        (lambda: js.SwitchingGARCH(markov(), **PLAIN | {"omega": 0}), "omega is not positive"),
        (lambda: js.SwitchingGARCH(markov(), **PLAIN, gamma=-0.1), "gamma is under -alpha"),
        (lambda: js.SwitchingGARCH(markov(), **PLAIN, df=2), "df is 2 or less"),
        (lambda: js.SwitchingGARCH(markov(), **PLAIN, mean=js.PerStep(np.ones(4))), "mean is a PerStep"),
        (lambda: js.SwitchingGARCH.from_data(100 + noise(50)), "in place of prices"),
        (lambda: js.SwitchingGARCH.from_data(noise(50, 2)), "takes one"),
        (lambda: js.SwitchingGARCH.from_data(noise(50), noise="t"), "Choose from"),
        (lambda: js.forecast(js.SwitchingGARCH(markov(), **SHIFTING, gamma=0.1), noise(5), 2), "mean that switches"),
        (lambda: js.fit(js.SwitchingGARCH(markov(), **PLAIN), noise(50), method=js.EM()), "no M-step"),
        (lambda: by_hand(initial_summary=None), "both, or neither"),
        (lambda: by_hand(order=0), "order=1"),
        (lambda: by_hand(update_summary=lambda p, step: jnp.ones(2)), "Make them match"),
        (lambda: js.filter(by_hand(), [1, np.nan, 2]), "cannot fill"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
