"""Moves that the state drives: against quadrature, a grid, the chain with inputs, and simulation."""

import dataclasses

import builders
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from builders import gated, noise, state_space, with_gaps
from on_a_grid import SYSTEMS, distances
from scipy import special, stats

import jswitch as js
from jswitch.distributions import Switching
from jswitch.recursions import gates
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.potentials import multiply

KEY = jax.random.key(0)
WITH_A_STATE = {
    "state_space": lambda chain: state_space(chain, m=1),
    "observed": builders.observed,
    "pairwise": builders.pairwise,
    "memoryless": builders.memoryless,
    "long_memory": builders.long_memory,
    "long_memory_of_counts": lambda chain: builders.long_memory(observation_model=builders.hidden_markov(chain)),
    "custom": builders.student,
    "volatility": lambda chain: js.StochasticVolatility(chain, level=[-1, 1], persistence=0.8, scale=0.6),
    "counts": lambda chain: builders.of_family(dist.Poisson, chain=chain, m=1),
}


@jax.jit
def tilted(logits, weights, law):
    log_moves, potential = gates.weigh(logits, weights, law)
    return log_moves, multiply(jax.tree.map(lambda values: values[None], law), potential)[0]


def relay(steepness):
    system = SYSTEMS["relay"]
    logits, push = steepness * np.log(system.transition), steepness * np.array(system.push, float)

    class Steep(type(system)):
        def moves(self, x):
            return special.softmax(logits + np.multiply.outer(x, push), -1)

    chain = js.StateDrivenChain(logits, push[..., None], [0.5, 0.5])
    return Steep(**dataclasses.asdict(system)), system.linear_model().replace(chain=chain)


@pytest.mark.parametrize("steepness", [0, 0.3, 3, 40, 1000])
@pytest.mark.parametrize("threshold", [0, 0.4, -2.5, 6])
def test_two_moves_have_the_moments_that_quadrature_gives(steepness, threshold):
    x = np.linspace(-9, 12, 400_001)
    logits, weights = np.array([0.5 - steepness * threshold, 0]), np.array([[steepness], [0.0]])
    masses = stats.norm.pdf(x) * (x[1] - x[0]) * np.exp(special.log_softmax(logits[:, None] + weights * x, 0))
    totals = masses.sum(1)
    means = masses @ x / totals
    log_moves, laws = tilted(logits, weights, Gaussian(np.zeros(1), np.eye(1)))
    np.testing.assert_allclose(log_moves, np.log(totals), atol=1e-4)
    np.testing.assert_allclose(laws.mean[:, 0], means, atol=1e-4)
    np.testing.assert_allclose(laws.cov[:, 0, 0], masses @ x**2 / totals - means**2, atol=1e-4)


@pytest.mark.parametrize("count", [3, 11])
@pytest.mark.quick_case(0)
def test_many_moves_are_near_their_simulated_moments_and_exact_for_a_known_state(count):
    rng = np.random.default_rng(count)
    logits, weights = np.r_[-np.inf, rng.normal(size=count)], rng.normal(size=(count + 1, 2))
    law = Gaussian(np.array([0.3, -0.5]), np.array([[0.2, 0.05], [0.05, 0.1]]))
    x = rng.multivariate_normal(*law, 200_000)
    probs = special.softmax(logits + x @ weights.T, 1)
    log_moves, laws = tilted(logits, weights, law)
    np.testing.assert_allclose(np.exp(log_moves), probs.mean(0), atol=0.005)
    # The means count by the moves' probabilities, as they do when the filter merges them.
    np.testing.assert_allclose(
        np.exp(log_moves)[:, None] * (laws.mean - law.mean[None]), probs.T @ (x - law.mean) / len(x), atol=0.01
    )
    known = tilted(logits, weights, law._replace(cov=0 * law.cov))[0]
    np.testing.assert_allclose(known, special.log_softmax(logits + weights @ law.mean), atol=1e-6)


@pytest.mark.parametrize("steepness", [1, 300])
@pytest.mark.quick_case(1)
def test_the_filter_and_the_smoother_are_near_the_optimum_however_steep_the_gate(steepness):
    system, model = relay(steepness)
    y = system.simulate(0, 400)[2]
    best, found = system.optimum(y), js.smooth(model, y)
    assert not found.exact and found.log_likelihood == pytest.approx(best.log_likelihood, abs=1.5)
    assert (distances(found, best.smoothed) < 0.015).all()
    assert (distances(js.filter(model, y), best.filtered) < 0.015).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [js.Particles(KEY, 3000, num_paths=500), js.IMM(), js.Collapse(2)], ids=type)
def test_other_methods_are_near_it_too(method):
    system, model = relay(1)
    y = with_gaps(system.simulate(1, 150)[2], slice(40, 48))
    best, found = system.optimum(y), js.filter(model, y, method=method)
    assert found.log_likelihood == pytest.approx(best.log_likelihood, abs=1.5)
    assert (distances(found, best.filtered) < 0.03).all()
    if isinstance(method, js.Particles):
        assert (distances(js.smooth(model, y, method=method), best.smoothed) < 0.03).all()


@pytest.mark.parametrize("name", WITH_A_STATE)
@pytest.mark.quick_case(6)
def test_with_no_weights_it_is_a_markov_chain(name):
    chain = gated().replace(weights=np.zeros((2, 2, 1)))
    plain = WITH_A_STATE[name](js.MarkovChain(special.softmax(chain.logits, 1), chain.initial))
    y = np.round(abs(noise(12, plain.observation_dim)))
    found, expected = js.filter(WITH_A_STATE[name](chain), y), js.filter(plain, y)
    for field in ("log_likelihood", "regime_probs", "mean", "cov"):
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_A_STATE)
def test_every_model_with_a_state_moves_by_it_and_is_filtered(name):
    model = WITH_A_STATE[name](gated(steepness=1.5))
    run = jax.device_get(js.sample(model, KEY, 5000))
    chances = np.asarray(model.chain.transition_at(run.states[:-1]))[np.arange(4999), run.regimes[:-1], 1]
    for side in (run.states[:-1, 0] > np.median(run.states), run.states[:-1, 0] < np.median(run.states)):
        assert run.regimes[1:][side].mean() == pytest.approx(chances[side].mean(), abs=0.03)
    y = run.observations[:30]
    best, found = js.smooth(model, y, method=js.Particles(KEY, 2000, num_paths=600)), js.smooth(model, y)
    assert not found.exact and found.log_likelihood == pytest.approx(float(best.log_likelihood), abs=0.7)
    assert abs(found.regime_probs - best.regime_probs).mean() < 0.025
    assert np.mean((found.mean - best.mean) ** 2) < 0.02 * best.cov.mean()
    draws = js.sample_posterior(model, KEY, y, 1000)
    assert abs(np.mean(draws.regimes, 0, float) - found.regime_probs[:, 1]).mean() < 0.02
    assert np.mean((draws.states.mean(0) - found.mean) ** 2) < 0.03 * best.cov.mean()
    assert np.mean(np.asarray(js.decode(model, y)) == np.asarray(found.regime_probs).argmax(1)) > 0.8


def test_recorded_states_drive_it_as_inputs_would_and_exactly():
    chain, y, x = gated(2, 3), noise(9, 1), noise(9, 2, seed=1)
    found = js.smooth(state_space(chain), y, states=x)
    by_inputs = state_space(js.InputDrivenChain(chain.logits, chain.weights, chain.initial))
    expected = js.smooth(by_inputs, y, states=x, inputs=np.roll(x, 1, 0))
    assert found.exact and found.log_likelihood == pytest.approx(float(expected.log_likelihood), abs=1e-9)
    np.testing.assert_allclose(found.regime_probs, expected.regime_probs, atol=1e-9)


@pytest.mark.slow
def test_a_gap_in_the_recorded_states_or_known_regimes_are_not_called_exact():
    model, y, x = state_space(gated(2)), noise(9, 1), noise(9, 2, seed=1)
    assert not js.filter(model, y, states=with_gaps(x, 4)).exact
    assert not js.filter(model, y, regimes=np.arange(9) % 2).exact
    assert not js.forecast(model, y, 3, states=x).exact
    last_missing = js.filter(model, y, states=with_gaps(x, 8))
    np.testing.assert_allclose(last_missing.regime_probs[:8], js.filter(model, y, states=x).regime_probs[:8], atol=1e-6)


@pytest.mark.slow
def test_a_nonlinear_model_weighs_it_with_its_own_log_transition():
    system, linear = relay(1)
    functions = {
        "initial": lambda params, step: (jnp.zeros(1), jnp.eye(1)),
        "dynamics": lambda params, step: (0.97 * step.state + params["offset"][step.regime], 0.01 * jnp.eye(1)),
        "emission": lambda params, step: (step.state, 0.25 * jnp.eye(1)),
        "log_transition": lambda params, step: step.state[0] * jnp.array([[0, 2.0], [0, 2.0]]),
    }
    rest = linear.chain.replace(weights=0.6 * linear.chain.weights)
    model, y = js.NonlinearSwitching(rest, {"offset": np.array(system.offset)}, **functions), system.simulate(2, 100)[2]
    np.testing.assert_allclose(js.filter(model, y).regime_probs, js.filter(linear, y).regime_probs, atol=0.01)


@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences():
    # Weights of zero on a coordinate leave a move's information singular.
    chain = gated(2, 4)
    model, y = state_space(chain.replace(weights=chain.weights.at[..., 0].set(0))), noise(15, 1)
    by_gradient, by_differences = builders.two_slopes(model, y)
    assert by_gradient == pytest.approx(by_differences, rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_gates_of_any_steepness_have_finite_gradients_in_float32():
    y, slope = noise(60, 1).astype(np.float32), jax.jit(jax.value_and_grad(js.log_likelihood))
    for steepness in 10.0 ** np.arange(-2, 7, 0.5):
        found = slope(state_space(gated(2, 3, steepness)), y)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)), steepness


@pytest.mark.slow
def test_forecasts_and_live_data_follow_the_gates():
    system, model = relay(1)
    y = system.simulate(3, 40)[2]
    ahead, paths = js.forecast(model, y, 12), js.sample_forecast(model, KEY, y, 12, 4000)
    assert np.ptp(ahead.regime_probs[:, 0]) > 0.3
    np.testing.assert_allclose(ahead.regime_probs[:, 1], np.mean(paths.regimes, 0, float), atol=0.06)
    np.testing.assert_allclose(ahead.observation_mean, paths.observations.mean(0), atol=0.08)
    live = js.start_filter(model, lag=3)
    for value in y:
        live, _ = js.update_filter(model, live, value)
    assert live.log_likelihood == pytest.approx(float(js.log_likelihood(model, y)), abs=1e-8)
    np.testing.assert_allclose(js.forecast(model, live, 12).regime_probs, ahead.regime_probs, atol=1e-8)
    np.testing.assert_allclose(js.predict(model, np.r_[y, 0]).regime_probs[-1], ahead.regime_probs[0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize("start", [0, 1e4, -100], ids=["flat", "saturated", "backward"])
def test_em_with_recorded_states_and_regimes_is_a_logistic_regression(start):
    import statsmodels.api as sm

    system, model = relay(0.5)
    regimes, x, y = system.simulate(4, 1500)
    chain = js.StateDrivenChain(np.zeros((2, 2)), np.array([[[-start], [0]]] * 2, float), [0.5, 0.5])
    known = {"states": x, "regimes": regimes}
    fit = js.fit(model.replace(chain=chain), y, **known, method=js.EM(), fixed="initial")
    assert fit.converged and fit.exact
    for left in range(2):
        rows = regimes[:-1] == left
        expected = sm.Logit(regimes[1:][rows] == 0, sm.add_constant(x[:-1][rows])).fit(disp=0).params
        found = fit.model.chain.logits[left, 0], fit.model.chain.weights[left, 0, 0]
        np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize("method", [js.EM(), js.Gradient()], ids=type)
def test_a_fit_finds_the_thresholds_from_steep_gates_in_the_wrong_place(method):
    system, truth = relay(1)
    y, chain = system.simulate(5, 600)[2], truth.chain
    start = truth.replace(chain=chain.replace(logits=30 * chain.logits, weights=50 * chain.weights))
    fit = js.fit(start, y, method=method, fixed=("emission", "initial"))
    assert fit.converged and fit.log_likelihood > js.log_likelihood(truth, y)
    logits, weights = (np.diff(values, axis=1).ravel() for values in (fit.model.chain.logits, fit.model.chain.weights))
    np.testing.assert_allclose(-logits / weights, [1.24, -1.24], atol=0.25)
    assert fit.expected_durations is None


@pytest.mark.slow
@pytest.mark.long_running
def test_a_default_fit_of_one_column_converges_behind_hard_gates():
    system, truth = relay(20)
    y = system.simulate(5, 400)[2]
    fit = js.fit(js.SwitchingStateSpace.from_data(y, 2, chain=js.StateDrivenChain), y)
    assert fit.converged and fit.log_likelihood > js.log_likelihood(truth, y)


def test_the_class_starts_a_chain_for_any_state():
    y, x = noise(60), noise(60, 2, seed=1)
    assert js.StochasticVolatility.from_data(y, 2, chain=js.StateDrivenChain).chain.weights.shape == (2, 2, 1)
    assert js.ObservedSwitching.from_data(y, 3, states=x, chain=js.StateDrivenChain).chain.weights.shape == (3, 3, 2)


def test_what_cannot_read_the_state_refuses():
    model, remembering, y = state_space(gated(2)), builders.long_memory(gated(), memory=40), noise(5, 1)
    refusals = {
        "has none": lambda: js.filter(builders.autoregression(gated()), y),
        "this model has none": lambda: js.SwitchingAutoregression.from_data(noise(30), chain=js.StateDrivenChain),
        "weights for a state of size 1": lambda: state_space(gated(1)),
        "Exact does not apply": lambda: js.filter(builders.observed(gated()), y, method=js.Exact()),
        "DoubleFilter cannot": lambda: js.filter(model, y, method=js.DoubleFilter()),
        "to_observed needs moves that ignore": model.to_observed,
        "no known stationary law": lambda: model.replace(initial_cov=None),
        "regimes cannot be imposed": lambda: js.sample(model, KEY, 5, regimes=[0] * 5),
        "on 40 past values": lambda: js.filter(remembering, y, method=js.Particles(KEY, 1000)),
        "Cut the series": lambda: js.filter(builders.student(gated()), with_gaps(y, 2)),
        "reads a state of size 2": lambda: model.chain.transition_at([1.0, 2.0, 3.0]),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_numpyro_is_told_that_the_density_is_approximate():
    model, y = builders.observed(gated()), noise(6, 1)
    with pytest.warns(UserWarning, match="its moves depend on its hidden state"):
        assert Switching(model, 6).log_prob(y) == pytest.approx(float(js.log_likelihood(model, y)))
