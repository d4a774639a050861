"""The one-call sampler, and the verbs over draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jswitch as js
from jswitch.distributions import Draws, Switching, sample_parameters

MOVES = np.array([[0.8, 0.2], [0.2, 0.8]])
Y = np.array([0.1, 2.5, 3.1, -0.4, 0.3, 2.0])
LEVELS = np.array([1.0, 2.0, 6.0])


@pytest.mark.slow
def test_ordered_means_agree_with_quadrature():
    pd = pytest.importorskip("pandas")
    y = pd.Series(Y, pd.date_range("2000-01-01", periods=6), name="rate")
    start = js.SwitchingAutoregression(js.MarkovChain(MOVES), mean=[[0], [3]], noise_cov=[[1]])
    options = {"priors": {"mean": dist.Normal(1, 2)}, "fixed": ["chain", "noise_cov"], "num_chains": 2}
    draws = sample_parameters(start, jax.random.key(0), y, 3000, **options)

    axis = np.linspace(-9, 11, 401)
    means = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    forward = np.full(means.shape, 0.5)
    for value in Y:
        forward = forward @ MOVES * stats.norm.pdf(value, means)
    weights = special.softmax(np.log(forward.sum(1)) + stats.norm.logpdf(means, 1, 2).sum(1))
    centre = weights @ np.sort(means)
    found = draws.parameters["mean"].reshape(-1, 2)
    np.testing.assert_allclose(found.mean(0), centre, atol=0.08)
    np.testing.assert_allclose(found.std(0), np.sqrt(weights @ (np.sort(means) - centre) ** 2), rtol=0.1)
    assert list(draws.parameters) == ["mean"]
    assert "mean[regime 1, rate]" in draws.summary() and "approximation" not in draws.summary()

    pytest.importorskip("arviz")
    data = draws.to_arviz()
    assert data["posterior"]["mean"].dims == ("chain", "draw", "regime", "observation")
    assert data["log_likelihood"]["y"].dims == ("chain", "draw", "time")
    assert data["observed_data"]["y"].sel(time="2000-01-02", observation="rate") == Y[1]
    assert data["sample_stats"]["diverging"].shape == (2, 3000)


def test_a_chain_starts_at_the_model_and_knows_its_density_from_the_first_draw():
    start = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), mean=[1000.0], noise_cov=[[1e-6]])
    options = {"priors": {"mean": dist.Normal(1000, 2)}, "fixed": ["noise_cov"], "num_chains": 1, "num_warmup": 0}
    with pytest.warns(UserWarning, match="4 of 4 transitions diverged"):  # the step is not tuned, so it stays put
        draws = sample_parameters(start, jax.random.key(0), np.full(3, 1000.0), 4, **options)
    np.testing.assert_array_equal(draws.parameters["mean"], 1000)
    expected = stats.norm.logpdf(0, 0, 2) + 3 * stats.norm.logpdf(0, 0, 1e-3)
    np.testing.assert_allclose(draws.statistics["potential_energy"], -expected)


def observed(level, state_offset=None):
    offset = jnp.array([[0.0, 0.0], [level if state_offset is None else state_offset, level]])
    joint = {"noise_cov": [[1, 0.5], [0.5, 1]], "initial_mean": [0, 0], "initial_cov": np.eye(2), "state_dim": 1}
    return js.ObservedSwitching(js.MarkovChain(MOVES), dynamics=[[0.5, 0], [0, 0]], offset=offset, **joint)


def tied(y):
    numpyro.sample("y", Switching(observed(numpyro.sample("level", dist.Normal())), 6), obs=y)


@pytest.fixture(scope="module")
def draws():
    return Draws(tied, {"level": LEVELS}, Y)


def mixture(weights, mean, variance):
    centre = (weights * mean).sum(0) / weights.sum(0)
    return centre, (weights * (variance + (mean - centre) ** 2)).sum(0) / weights.sum(0)


@pytest.mark.slow
def test_smoothing_and_forecasts_are_mixtures_over_draws(draws):
    models, equal = jax.vmap(observed)(LEVELS), np.ones((3, 1))
    each, mixed = jax.tree.map(np.asarray, (js.smooth(models, Y), draws.smooth()))
    np.testing.assert_allclose(mixed.regime_probs, each.regime_probs.mean(0))
    expected = mixture(equal, each.mean[..., 0], each.cov[..., 0, 0])
    np.testing.assert_allclose((mixed.mean[..., 0], mixed.cov[..., 0, 0]), expected, atol=1e-12)
    expected = mixture(each.regime_probs, each.regime_mean[..., 0], each.regime_cov[..., 0, 0])
    np.testing.assert_allclose((mixed.regime_mean[..., 0], mixed.regime_cov[..., 0, 0]), expected, atol=1e-12)
    np.testing.assert_allclose(draws.step_log_likelihoods()[0], each.step_log_likelihoods)
    assert not mixed.exact and draws.unlearned == ()

    high = each.regime_probs[:, -1] @ MOVES[:, 1]
    expected = mixture(equal[:, 0], high * LEVELS, 1 + high * (1 - high) * LEVELS**2)
    ahead = draws.forecast(1)
    np.testing.assert_allclose((ahead.observation_mean.item(), ahead.observation_cov.item()), expected)

    future = draws.sample_forecast(jax.random.key(0), 1, 6000).observations
    assert future.shape == (6000, 1, 1)
    np.testing.assert_allclose((future.mean(), future.var()), expected, rtol=0.1)
    paths = draws.sample_posterior(jax.random.key(0), 6000)
    np.testing.assert_allclose(paths.regimes.mean(0), mixed.regime_probs[:, 1], atol=0.03)
    np.testing.assert_allclose(paths.states.var(0), mixed.cov[..., 0], rtol=0.15)


def test_a_site_that_only_the_state_reads_is_flagged():
    def program():
        level, blind = (numpyro.sample(name, dist.Normal()) for name in ("level", "blind"))
        numpyro.sample("y", Switching(observed(level, blind), 6), obs=Y)

    with pytest.warns(UserWarning, match="blind is only their prior"):
        assert Draws(program, {"level": LEVELS, "blind": LEVELS}).unlearned == ("blind",)


def normal(level, variance=1.0):
    return js.SwitchingAutoregression(js.MarkovChain([[1.0]]), mean=level[None], noise_cov=variance * jnp.eye(1))


def panel(y, variance=1.0, subsample_size=None):
    with numpyro.plate("shop", 2, subsample_size=subsample_size):
        level = numpyro.sample("level", dist.Normal())
        law = Switching(jax.vmap(lambda level: normal(level, variance + level))(level), 6, lengths=np.array([4, 6]))
        numpyro.sample("y", law.mask(np.array([True, False])), obs=y)


@pytest.mark.slow
def test_a_panel_keeps_its_plate_lengths_and_mask():
    y, levels = np.stack([Y, -Y])[..., None], np.stack([LEVELS, 2 * LEVELS], 1)
    draws = Draws(panel, {"level": levels}, y)
    expected = np.zeros((1, 3, 2, 6))
    expected[0, :, 0, :4] = stats.norm.logpdf(Y[:4], LEVELS[:, None], np.sqrt(1 + LEVELS[:, None]))
    np.testing.assert_allclose(draws.step_log_likelihoods(), expected)
    paths = draws.sample_posterior(jax.random.key(0), 5).observations
    np.testing.assert_allclose(paths[:, 3, :4], y[:, :4])
    with pytest.raises(ValueError, match="out of range"):
        Draws(panel, {"level": levels}, y, variance=-1.5).step_log_likelihoods()
    pytest.importorskip("arviz")
    data = draws.to_arviz(coords={"shop": ["north", "south"]})
    assert data["posterior"]["level"].dims == ("chain", "draw", "shop")
    np.testing.assert_allclose(data["log_likelihood"]["y"].sel(shop="north"), expected[:, :, 0])


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ({"other": LEVELS}, {"y": Y}, "no draws of the site 'level'"),
        ({"level": LEVELS, "other": Y}, {"y": Y}, "same number of draws"),
        ({"level": LEVELS}, {"y": Y, "site": "z"}, "site is 'z'"),
    ],
)
def test_bad_arguments_are_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        Draws(tied, samples, **options)


def test_draws_grouped_by_chain_are_explained():
    with pytest.raises(ValueError, match=r"two leading axes.*group_by_chain"):
        Draws(lambda: observed(numpyro.sample("level", dist.Normal())), {"level": np.ones((2, 3))})


def test_a_prior_outside_a_program_asks_for_a_key():
    start = js.SwitchingAutoregression(js.MarkovChain(MOVES), mean=[[0], [3]], noise_cov=[[1]])
    with pytest.raises(ValueError, match=r"no random key.*handlers\.seed"):
        js.distributions.Prior(start, Y, fixed=["chain", "noise_cov"]).sample()
