"""The ready priors: their laws, what they hold, and where they start."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import jswitch as js
from jswitch.distributions import Prior

RNG = np.random.default_rng(0)
Y, X, INPUTS = RNG.normal(5, 2, (3, 60, 1))
CHAIN = js.MarkovChain([[0.8, 0.2], [0.4, 0.6]])
COV = np.array([[1.0, 0.3], [0.3, 2.0]])
JOINT = {"noise_cov": [COV, 3 * COV], "initial_mean": [0, 0], "initial_cov": COV, "state_dim": 1}


def ar(chain=CHAIN, **changes):
    values = {"intercept": [[4.0], [1.0]], "coefficients": [[[0.5]]], "noise_cov": [[1.0]]}
    return js.SwitchingAutoregression(chain, **values | changes)


def observed():
    return js.ObservedSwitching(CHAIN, dynamics=[[0.5, 0.2], [0, 0.3]], offset=[[1, 2], [3, 4]], **JOINT)


def poisson(params, step):
    return jax.scipy.stats.poisson.logpmf(step.current[0], params["rate"])


def custom():
    constraints = {"rate": dist.constraints.positive}
    return js.CustomSwitching(CHAIN, {"rate": np.array([9.0, 1.0])}, log_density=poisson, constraints=constraints)


def draw(prior, count=4000):
    def program(key):
        with handlers.seed(rng_seed=key), numpyro.plate("draw", count):
            return prior.sample()

    return jax.tree.map(np.asarray, jax.jit(program)(jax.random.key(0)))


def start_of(prior):
    return handlers.substitute(prior.sample, substitute_fn=prior.init_strategy)()


def every_kind():
    one, paired = np.eye(1), np.arange(4.0).reshape(2, 2, 1)
    state = {"initial_mean": [0], "initial_cov": one}
    auxiliary = js.AuxiliaryChain(CHAIN.transition, [CHAIN.transition] * 2, np.full((2, 2), 0.25))
    driven = js.InputDrivenChain([[1, 0], [-1, 0]], [[[0.5], [0]], [[0.2], [0]]])
    yield ar(auxiliary, coefficients=np.linspace(0, 0.6, 4).reshape(4, 1, 1, 1)), {}
    yield ar(driven, input_weights=[[2.0]]), {"inputs": INPUTS}
    yield ar(js.SemiMarkovChain([[0, 1], [1, 0]], [[0, 0.2, 0.8], [0.5, 0.5, 0]])), {}
    yield js.PairwiseChain(CHAIN, offset=paired, dynamics=[0.1 * one, 0.2 * one], noise_cov=one), {}
    yield observed(), {"states": X}
    yield (
        js.SwitchingStateSpace(
            CHAIN, dynamics=one, dynamics_cov=[one, 9 * one], emission=one, emission_cov=0 * one, **state
        ),
        {},
    )
    weights = js.FractionalWeights([[0.1], [0.3]])
    yield js.LongMemorySwitching(ar(), weights=weights, offset=[1], noise_cov=one, **state), {"states": X}
    yield custom(), {"order_by": "rate"}


@pytest.mark.parametrize("case", range(8))
def test_every_kind_of_model_starts_at_itself(case):
    model, options = list(every_kind())[case]
    prior = Prior(model, Y, **options)
    start = jax.jit(lambda: start_of(prior))
    for ours, theirs in zip(jax.tree.leaves(start()), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=1e-12)


def test_the_laws_are_as_documented_and_zeros_stay_zero():
    chain = js.MarkovChain([[0.8, 0.2, 0], [0, 0.5, 0.5], [0.3, 0.3, 0.4]])
    prior = Prior(ar(chain, intercept=[[1], [2], [3]]), Y)
    models = draw(prior)
    moves, slope = models.chain.transition, models.coefficients[:, 0, 0, 0]
    assert prior.order_by is None and not moves[:, 0, 2].any() and not moves[:, 1, 0].any()
    np.testing.assert_allclose(moves.sum(-1), 1)
    level = models.intercept[:, 1, 0] + slope * Y.mean()
    laws = [(moves[:, 1, 1], stats.beta(4, 1)), (moves[:, 2, 1], stats.beta(1, 5)), (slope, stats.norm())]
    for values, law in [*laws, (level, stats.norm(Y.mean(), 2.5 * Y.std()))]:
        assert stats.kstest(values, law.cdf).pvalue > 0.001
    assert np.log(models.noise_cov).std() / 2 == pytest.approx(1.5, rel=0.05)


def test_priors_follow_the_units_of_the_data():
    small = draw(Prior(ar(), Y), 50)
    large = draw(Prior(ar(intercept=[[4003.5], [1003.5]], noise_cov=[[1e6]]), 1000 * Y + 7), 50)
    np.testing.assert_allclose(large.noise_cov, 1e6 * small.noise_cov)
    np.testing.assert_allclose(large.intercept, 1000 * small.intercept + 7 * (1 - small.coefficients[..., 0]))
    assert (small.intercept[:, 0] > small.intercept[:, 1]).all()


def test_overrides_keep_order_masks_and_zeros():
    model = ar(js.MarkovChain([[0.8, 0.2], [0, 1]]), noise_cov=[[[1.0]], [[3.0]]])
    priors = {"noise_cov": dist.Uniform(0.5, 4), "transition": dist.Dirichlet(jnp.ones(2))}
    fixed = {"intercept": np.array([[True], [False]])}
    models = draw(Prior(model, Y, priors=priors, fixed=fixed, order_by="noise_cov"))
    variances = models.noise_cov[..., 0, 0]
    assert (variances[:, 0] < variances[:, 1]).all()
    assert stats.kstest(variances.ravel(), stats.uniform(0.5, 3.5).cdf).pvalue > 0.001
    assert stats.kstest(models.chain.transition[:, 0, 0], "uniform").pvalue > 0.001
    assert (models.chain.transition[:, 1] == [0, 1]).all() and (models.intercept[:, 0] == 4).all()


def test_the_order_is_on_what_separates_regimes_unless_something_else_names_them():
    assert Prior(ar(noise_cov=[[[1.0]], [[1.1]]]), Y).order_by == "intercept"
    assert Prior(ar(intercept=[[1], [1.1]], noise_cov=[[[1.0]], [[9.0]]]), Y).order_by == "noise_cov"
    assert Prior(ar(), Y, priors={"transition": dist.Dirichlet(1 + 7 * jnp.eye(2))}).order_by == "intercept"
    assert Prior(ar(), Y, priors={"intercept": dist.Normal(jnp.array([[4.0], [1.0]]))}).order_by is None
    assert Prior(ar(), Y, regimes=np.r_[0, np.full(59, -1)]).order_by is None
    assert Prior(ar(), Y, fixed="chain").order_by is None
    with pytest.warns(UserWarning, match="kept in no order"):
        Prior(custom(), Y)


def test_the_state_is_held_and_flagged_when_y_says_nothing_of_it():
    with pytest.warns(UserWarning, match="held, not estimated"):
        prior = Prior(observed(), Y)
    assert {"dynamics", "offset", "noise_cov"} <= set(prior.unlearned)
    cov = draw(prior, 50).noise_cov
    gain = cov[..., 0, 1] / cov[..., 1, 1]
    np.testing.assert_allclose(gain, 0.15)
    np.testing.assert_allclose(cov[..., 0, 0] - gain * cov[..., 0, 1], np.tile([0.955, 2.865], (50, 1)))
    with pytest.warns(UserWarning, match="part of offset is only its prior"):
        Prior(observed(), Y, priors={"offset": dist.Normal(0, 5)})
    with warnings.catch_warnings(action="error"):
        assert Prior(observed(), Y, states=X).unlearned == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"level": dist.Normal()}}, "priors names 'level'"),
        ({"priors": {"intercept": 1.0}}, "not a continuous NumPyro distribution"),
        ({"priors": {"intercept": dist.Normal(jnp.zeros(2))}}, "does not broadcast"),
        ({"priors": {"intercept": dist.Uniform(0, 2)}}, "outside it"),
        ({"priors": {"transition": dist.Beta(1, 1)}}, "Dirichlet"),
        ({"priors": {"intercept": dist.Normal()}, "fixed": "intercept"}, "all of which is held"),
        ({"fixed": ["chain", "intercept", "coefficients", "noise_cov"]}, "nothing to sample"),
        ({"order_by": "noise_cov"}, "cannot order the regimes"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Prior(ar(), Y, **options)
