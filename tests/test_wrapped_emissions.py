"""Emissions that hold other laws or odd arguments, beside SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jswitch as js

pytestmark = pytest.mark.usefixtures("usual_promotion")
ONE, EVEN = js.MarkovChain([[1.0]]), js.MarkovChain(np.full((2, 2), 0.5))
Y, HALVES = np.array([1.0, 0.5, 6.0]), np.full((2, 2), 0.5)


def shifted(base, shifts, scale=1.0):
    return dist.TransformedDistribution(base, dist.transforms.AffineTransform(np.array(shifts), scale))


# Each is an even mixture, over the regimes or within them, of the two laws beside it.
MIXTURES = {
    "shifted": lambda: (shifted(dist.Exponential(np.ones(2)), [0.0, 5.0]), stats.expon([0, 5])),
    "general": lambda: (
        dist.MixtureGeneral(dist.Categorical(HALVES), [dist.Uniform(0.0, 2.0), dist.Uniform(0.0, 10.0)]),
        stats.uniform(0, [2, 10]),
    ),
}


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.quick_case(1)
def test_an_inner_law_keeps_its_support(name):
    law, parts = MIXTURES[name]()
    model = js.HiddenMarkov(EVEN, law)
    assert js.log_likelihood(model, Y) == pytest.approx(np.log(parts.pdf(Y[:, None]).mean(1)).sum())
    np.testing.assert_allclose(js.pseudo_residuals(model, Y)[:, 0], stats.norm.ppf(parts.cdf(Y[:, None]).mean(1)))


@pytest.mark.parametrize(("low", "high", "loc"), [(0.0, None, -27), (None, 1.0, 30), (0.0, 1.0, 28), (0.0, 1.0, 0.4)])
@pytest.mark.quick_case(0)
def test_a_truncated_law_keeps_its_digits_in_a_far_tail(low, high, loc):
    y, levels = np.array([0.1, 0.4, 0.02, 0.8]), [0.1, 0.5, 0.9]
    bounds = (np.array([-np.inf if low is None else low, np.inf if high is None else high]) - loc) / 3
    law = stats.truncnorm(*bounds, loc, 3)
    model = js.HiddenMarkov(ONE, dist.TruncatedNormal(np.array([float(loc)]), 3.0, low=low, high=high))
    np.testing.assert_allclose(js.pseudo_residuals(model, y)[:, 0], stats.norm.ppf(law.cdf(y)), atol=1e-6)
    np.testing.assert_allclose(js.predictive_quantiles(model, y, levels)[:, 0, 0], law.ppf(levels), atol=1e-6)


@pytest.mark.parametrize(
    ("low", "high", "loc", "law"),
    [
        (0.0, None, -1e8, stats.expon(0, 9e-8)),
        (0.0, 5.0, -18.0, stats.truncnorm(6, 23 / 3, -18, 3)),
        (0.0, 1.0, 8.0, stats.truncnorm(-8 / 3, -7 / 3, 8, 3)),
        (None, 40.0, 1.0, stats.truncnorm(-np.inf, 13, 1, 3)),
    ],
)
@pytest.mark.quick_case(1)
@pytest.mark.usefixtures("float32")
def test_a_truncated_law_is_right_in_float32_however_far_its_centre(low, high, loc, law):
    y = law.ppf([0.3, 0.01, 0.7, 0.999]).astype(np.float32)
    model = js.HiddenMarkov(js.MarkovChain([[1.0]]), dist.TruncatedNormal(np.array([loc]), 3.0, low=low, high=high))
    assert jax.jit(js.log_likelihood)(model, y) == pytest.approx(law.logpdf(y).sum(), abs=1e-4)
    ahead = jax.jit(lambda model: js.forecast(model, y, 1))(model)
    np.testing.assert_allclose([ahead.observation_mean.item(), ahead.observation_cov.item()], law.stats(), rtol=1e-4)
    assert stats.kstest(js.sample(model, jax.random.key(0), 20_000).observations[:, 0], law.cdf).pvalue > 0.001


@pytest.mark.parametrize("loc", [-30.0, 0.0, 0.4, 1.0, 6.0])
@pytest.mark.quick_case(1)
def test_a_truncated_law_has_the_slopes_of_its_density(loc):
    y, at, step = np.array([0.1, 0.4, 0.8]), np.array([loc, 2.0]), 1e-5 * np.eye(2)

    def ours(values):
        return js.log_likelihood(js.HiddenMarkov(ONE, dist.TruncatedNormal(values[:1], values[1], low=0, high=1)), y)

    def theirs(loc, scale):
        return stats.truncnorm.logpdf(y, -loc / scale, (1 - loc) / scale, loc, scale).sum()

    expected = [(theirs(*at + one) - theirs(*at - one)) / 2e-5 for one in step]
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(at), expected, atol=1e-6)


NEAR_A_LIMIT = {
    "binomial": lambda: (dist.BetaBinomial(np.array([3e8]), 7e8, 20), stats.binom(20, 0.3).logpmf, [0, 5, 20]),
    "beta_binomial": lambda: (dist.BetaBinomial(np.array([0.3]), 7.0, 20), stats.betabinom(20, 0.3, 7).logpmf, [0, 20]),
    "inverse_gamma": lambda: (dist.InverseGamma(np.array([1e5]), 2e5), stats.invgamma(1e5, 0, 2e5).logpdf, [2, 2.01]),
    "von_mises": lambda: (dist.VonMises(np.array([0.0]), 1e6), stats.vonmises(1e6).logpdf, [-1e-3, 2e-4]),
}


@pytest.mark.parametrize("name", NEAR_A_LIMIT)
@pytest.mark.quick_case(0)
@pytest.mark.usefixtures("float32")
def test_a_density_keeps_its_digits_near_its_familys_limit(name):
    law, log_density, y = NEAR_A_LIMIT[name]()
    found = jax.jit(js.log_likelihood)(js.HiddenMarkov(js.MarkovChain([[1.0]]), law), np.array(y))
    assert found == pytest.approx(log_density(y).sum(), abs=1e-3)


def test_an_infinite_variance_counts_only_in_a_regime_that_can_occur():
    chain = js.MarkovChain([[0, 1.0], [0, 1.0]], initial=[1.0, 0])
    model = js.HiddenMarkov(chain, dist.StudentT(np.array([1.5, 4.0])))
    with pytest.warns(UserWarning, match="no finite variance"):
        np.testing.assert_allclose(js.predict(model, Y).observation_cov.ravel(), [np.inf, 2, 2])
    np.testing.assert_allclose(js.forecast(model, Y, 2).observation_cov.ravel(), [2, 2])


class Zipf(dist.Distribution):
    """`P(Y > y) = 1 / (y + 2)`, which has no mean."""

    arg_constraints = {"weight": dist.constraints.positive}  # noqa: RUF012
    support = dist.constraints.nonnegative_integer

    def __init__(self, weight):
        self.weight = weight
        super().__init__(jnp.shape(weight))

    def log_prob(self, value):
        return jnp.log(self.weight / (value + 1.0) / (value + 2.0))


@pytest.mark.slow
def test_a_heavy_tailed_count_has_its_quantiles_or_a_warning():
    model = js.HiddenMarkov(ONE, Zipf(np.ones(1)))
    assert js.predictive_quantiles(model, [0, 3], [0.92, 0.9993])[:, 0, 0].tolist() == [11, 1427]
    with pytest.warns(UserWarning, match="cannot be computed"):
        assert np.isnan(js.predictive_quantiles(model, [0, 3], [0.5, 1 - 1e-9])[1]).all()


def test_a_tuple_of_sizes_is_a_setting(tmp_path):
    law, y = dist.ZeroSumNormal(2.0, (3,)), np.array([[1.0, -1, 0], [3, 1, -4]])
    js.save(tmp_path / "model", js.HiddenMarkov(EVEN, law))
    expected = stats.norm.logpdf(np.linalg.norm(y, axis=1), 0, 2).sum() + 2 * stats.norm.logpdf(0, 0, 2)
    assert js.log_likelihood(js.load(tmp_path / "model"), y) == pytest.approx(expected)


def test_only_the_log_odds_of_categories_have_a_reference():
    parts = dist.Geometric(logits=np.array([[0.0, -2.0]]))
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=np.zeros((1, 2))), parts)
    assert len(js.ParameterMap(js.HiddenMarkov(ONE, mixture)).start) == 3


@pytest.mark.slow
def test_a_fit_says_that_it_holds_a_transform():
    model = js.HiddenMarkov(EVEN, shifted(dist.Logistic(0.0, 1.0), [2.0, 5.0]))
    with pytest.warns(UserWarning, match="numbers of a transform are not fitted"):
        js.fit(model, np.repeat([2.0, 5.0], 30) + np.random.default_rng(0).logistic(size=60))


def test_trials_by_row_are_refused_with_the_way_that_works():
    with pytest.raises(ValueError, match="make them an input"):
        js.HiddenMarkov.from_data(np.arange(20) % 2, family=dist.Binomial(1 + np.arange(20), 0.5))


@pytest.mark.slow
def test_a_reversal_has_no_residual_and_is_announced():
    model = js.HiddenMarkov(ONE, dist.VonMises(np.array([np.pi]), np.array([1.0])))
    with pytest.warns(UserWarning, match="2 angle"):
        found = js.pseudo_residuals(model, [3.0, np.pi, -3.0, -np.pi])[:, 0]
    assert np.isnan(found).tolist() == [False, True, False, True] and found[0] == pytest.approx(-found[2])
