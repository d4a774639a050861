"""EM ends where the gradient vanishes, every model fits, and constraints hold."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro.distributions import constraints

import jswitch as js

STICKY = js.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
KEY = jax.random.key(0)


def hmm(chain=STICKY):
    return js.SwitchingAutoregression(chain, intercept=[[0.0], [3.0]], noise_cov=[[[1.0]], [[0.5]]])


def observed(**changes):
    fields = {
        "dynamics": [[[0.8, 0.2], [0.0, 0.3]], [[0.4, -0.3], [0.0, 0.6]]],
        "offset": [[0.0, 0.0], [1.0, 2.0]],
        "noise_cov": [[[1.0, 0.5], [0.5, 1.0]], [[0.5, -0.2], [-0.2, 0.4]]],
    }
    return js.ObservedSwitching(STICKY, **fields | changes, initial_mean=[0, 0], initial_cov=np.eye(2), state_dim=1)


def state_space(chain=STICKY):
    return js.SwitchingStateSpace(
        chain,
        dynamics=[[0.8]],
        dynamics_cov=[[[0.2]], [[3.0]]],
        emission=[[1.0]],
        emission_offset=[1.0],
        emission_cov=[[0.5]],
        initial_mean=[0.0],
        initial_cov=[[1.0]],
    )


def assert_at_maximum(fit, y, fixed=(), **data):
    """The likelihood's own gradient, which shares no code with the M-step, vanishes."""
    space = js.ParameterMap(fit.model, y, fixed=fixed, states=data.get("states"))
    value, slope = jax.jit(jax.value_and_grad(lambda v: js.log_likelihood(space.constrain(v), y, **data).sum()))(
        space.start
    )
    assert fit.converged and value == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert np.abs(slope).max() < 0.02


CHAINS = {
    "stationary": STICKY,
    "auxiliary": js.AuxiliaryChain(
        [[0.95, 0.05], [0.05, 0.95]], [[[0.98, 0.02], [0.02, 0.98]], [[0.3, 0.7], [0.7, 0.3]]]
    ),
    "semi-Markov": js.SemiMarkovChain([[0, 1], [1, 0]], [[0.1, 0.2, 0.7], [0.5, 0.3, 0.2]]),
}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.quick_case(0)
def test_em_is_monotone_and_ends_at_the_maximum(name):
    model = hmm(CHAINS[name])
    run = js.sample(model, KEY, 300)
    regimes = np.where(np.arange(300) % 7, -1, run.regimes)
    fit = js.fit(model, run.observations, regimes=regimes, method=js.EM(tolerance=1e-11))
    assert (np.diff(fit.history) > -1e-9).all()
    assert_at_maximum(fit, run.observations, regimes=regimes)


@pytest.mark.slow
def test_em_learns_the_state_from_a_batch_of_recorded_pairs():
    runs = jax.vmap(lambda key: js.sample(observed(), key, 40))(jax.random.split(KEY, 60))
    data = {"states": runs.states, "lengths": 20 + np.arange(60) % 21}
    start = js.ObservedSwitching.from_data(runs.observations, by_pair=False, **data)
    fit = js.fit(start, runs.observations, method=js.EM(tolerance=1e-11), search=False, **data)
    # The fit numbers the regimes by the state's level, which is lower in the true model's second one.
    np.testing.assert_allclose(fit.model.dynamics, observed().dynamics[::-1], atol=0.1)
    assert not fit.model.dynamics[:, 1, 0].any()
    first_mean = fit.model.chain.initial @ fit.model.initial_mean
    np.testing.assert_allclose(first_mean, np.c_[runs.states[:, 0], runs.observations[:, 0]].mean(0), atol=1e-5)
    assert_at_maximum(fit, runs.observations, **data)


@pytest.mark.slow
def test_em_with_a_hidden_state_known_regimes_and_gaps():
    run = js.sample(state_space(), KEY, 300)
    y = np.array(run.observations)
    y[:3] = y[50:60] = np.nan
    fit = js.fit(
        state_space(), y, regimes=run.regimes, fixed="emission", method=js.EM(tolerance=1e-11, max_iterations=3000)
    )
    assert fit.exact and (np.diff(fit.history) > -1e-9).all() and "L-BFGS" not in fit._account.method
    assert_at_maximum(fit, y, fixed="emission", regimes=run.regimes)


@pytest.mark.slow
def test_approximate_em_is_finished_by_the_gradient():
    y = js.sample(state_space(), KEY, 300).observations
    fit = js.fit(state_space(), y, fixed="emission", method=js.EM())
    assert fit.converged and not fit.exact and fit._account.method == "EM, then L-BFGS"
    # EM itself must have done most of the climb.
    with pytest.warns(UserWarning, match="reached its limit"):
        by_em = js.fit(state_space(), y, fixed="emission", method=js.EM(max_iterations=30, tolerance=0))
    assert by_em._account.method == "EM"
    assert by_em.history[30] - fit.history[0] > 0.8 * (fit.log_likelihood - fit.history[0]) > 0


@pytest.mark.filterwarnings("ignore:previous_cov")
@pytest.mark.slow
def test_pairwise_chain_by_em():
    y = js.sample(observed(), KEY, 400).observations
    fit = js.fit(js.PairwiseChain.from_data(y), y, method=js.EM(max_iterations=30))
    assert fit.log_likelihood == pytest.approx(float(js.log_likelihood(fit.model, y)))
    # The true model's observations are such a chain, so EM alone should pass their likelihood.
    assert fit.history[30] > js.log_likelihood(observed(), y) > fit.history[0]


@pytest.mark.slow
def test_y_alone_leaves_the_law_of_the_state_as_it_was():
    start = observed(noise_cov=[[[1.0, 0.9], [0.9, 1.0]]] * 2)
    y = js.sample(observed(), KEY, 300).observations * 0.3
    with pytest.warns(UserWarning, match="state's parameters.*states="):
        fit = js.fit(start, y, method=js.EM())
    assert fit.log_likelihood > fit.history[0] + 100
    # Given the regimes, x follows from y just as before, after row 0.
    regimes = np.arange(300) // 10 % 2
    before, after = (js.filter(model, y, regimes=regimes) for model in (start, fit.model))
    np.testing.assert_allclose(after.mean, before.mean, atol=1e-9)
    np.testing.assert_allclose(after.cov, before.cov, atol=1e-9)


def test_penalty_stability_and_inputs_that_drive_the_chain():
    rng = np.random.default_rng(0)
    y, inputs = 1.03 ** np.arange(150) + rng.standard_normal(150), rng.standard_normal(150)
    chain = js.InputDrivenChain([[2.0, 0], [-2.0, 0]], np.zeros((2, 2, 1)))
    start = js.SwitchingAutoregression.from_data(y, order=1, chain=chain, switching="noise_cov")
    assert start.coefficients.item() > 1

    def penalty(model):
        return 1e4 * (model.chain.weights**2).sum() + (model.chain.logits**2).sum()

    fit = js.fit(start, y, inputs=inputs, stable=True, penalty=penalty)
    assert 0.99 < fit.model.coefficients.item() < 1 and np.abs(fit.model.chain.weights).max() < 1e-3
    assert not fit.model.chain.logits[:, 1].any()
    assert fit.log_likelihood - fit.history[-1] == pytest.approx(float(penalty(fit.model)), abs=1e-6)


def student(params, step):
    return jax.scipy.stats.t.logpdf(step.current[0], params["tails"], params["level"], params["scale"])


@pytest.mark.slow
def test_custom_model_keeps_its_constraints():
    rng = np.random.default_rng(0)
    y = np.repeat([0.0, 5.0] * 10, 100) + 0.5 * rng.standard_t(3, 2000)
    params = {"tails": 10.0, "level": jnp.array([1.0, 4.0]), "scale": 2.0}
    limits = {"tails": constraints.greater_than(2), "scale": constraints.positive}
    fit = js.fit(js.CustomSwitching(STICKY, params, log_density=student, order=0, constraints=limits), y)
    assert fit.converged
    assert (fit.model.params["tails"], fit.model.params["scale"]) == pytest.approx((3, 0.5), rel=0.15)


def neural(network, step):
    return jax.scipy.stats.norm.logpdf(step.current[0], network(step.previous), 0.2)


@pytest.mark.slow
def test_neural_model_by_minibatches():
    rng, y = np.random.default_rng(0), np.zeros((32, 40, 1))
    for t in range(1, 40):
        y[:, t] = np.cos(2 * y[:, t - 1]) + 0.2 * rng.standard_normal((32, 1))
    start = js.CustomSwitching(STICKY, eqx.nn.MLP(1, 2, 8, 1, jnp.tanh, key=KEY), log_density=neural)
    fit = js.fit(start, y, method=js.Gradient(optax.adam(0.02), batch_size=10, max_iterations=300, tolerance=1e-3))
    truth = jax.scipy.stats.norm.logpdf(y[:, 1:], np.cos(2 * y[:, :-1]), 0.2).sum()
    assert fit.log_likelihood > truth - 40 > fit.history[0]


@pytest.mark.slow
def test_long_memory_is_learned_from_recorded_states():
    truth = js.LongMemorySwitching(
        hmm(), weights=js.FractionalWeights([0.4], 20), noise_cov=[[1.0]], initial_mean=[0.0], initial_cov=[[1.0]]
    )
    run = js.sample(truth, KEY, 3000)
    start = js.LongMemorySwitching.from_data(run.observations, states=run.states, memory=20)
    fit = js.fit(start, run.observations, states=run.states, tied="weights.d")
    np.testing.assert_allclose(fit.model.weights.d, 0.4, atol=0.04)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"method": js.Collapse()}, TypeError, "goes in inference="),
        ({"method": js.EM(), "penalty": lambda model: 0.0}, ValueError, "no M-step for a penalty"),
        ({"method": js.DoubleEM()}, ValueError, "needs a PairwiseSwitching"),
        ({"method": js.Gradient(batch_size=4)}, ValueError, "batch_size is 4"),
        ({"fixed": ("chain", "intercept", "noise_cov")}, ValueError, "no parameter to fit"),
        ({"restarts": -1}, ValueError, "restarts"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        js.fit(hmm(), np.arange(10.0), **options)
