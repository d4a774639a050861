"""Padding changes nothing on the real rows, however long it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import as_dtype, chains, data_for, markov, noise, state_space, student, zoo

import jswitch as js

KEY = jax.random.key(0)


MODELS, CHAINS, ROWS = list(zoo()), chains(), 7


def methods_for(name):
    if name in ("custom", "hidden_markov", "garch"):
        return [None, js.Exact(parallel=True), js.Particles(KEY, 8)]
    if name in ("pairwise", "state_space"):
        return [None, js.Collapse(2), js.DoubleFilter(), js.Particles(KEY, 8)] + [js.IMM()] * (name == "state_space")
    return [None, js.Exact(parallel=True), js.Collapse()]


def random_case(seed):
    """A model, a method and data. Models and methods take turns, so that a few seeds cover them."""
    rng, name = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    model, methods = zoo(CHAINS[rng.choice(list(CHAINS))])[name], methods_for(name)
    method = methods[(seed // len(MODELS) + seed) % len(methods)]
    y, data = data_for(model, ROWS, seed)
    if rng.random() < 0.5 and (name != "custom" or isinstance(method, js.Particles)):
        y[rng.choice([3, ROWS - 1])] = np.nan
    if rng.random() < 0.5:
        data["regimes"] = np.where(np.arange(ROWS) == rng.integers(ROWS), rng.integers(2), -1)
    return model, method, y, data


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[pytest.mark.slow] * (n not in (1, 9))) for n in range(16)])
@pytest.mark.quick_case(9)
def test_padding_changes_no_result_and_no_gradient(seed):
    model, method, y, data = random_case(seed)

    def results(y, **data):
        def of(model):
            smoothed = js.smooth(model, y, method=method, **data)
            rows = smoothed.step_log_likelihoods[:ROWS], smoothed.regime_probs[:ROWS], smoothed.mean[:ROWS]
            return smoothed.exact, smoothed.cov[:ROWS], *rows

        # The double filter's gradient takes most of a minute to compile.
        likelihood = js.log_likelihood if isinstance(method, js.DoubleFilter) else jax.value_and_grad(js.log_likelihood)
        # Under jit the series keeps its own size, so that one side has no padding at all.
        return jax.tree.leaves(jax.jit(lambda model: (of(model), likelihood(model, y, method=method, **data)))(model))

    def pad(values):
        rubbish = np.ones(3, int) if values.ndim == 1 else np.array([[np.nan], [1e200], [-np.inf]])
        return np.concatenate([values, rubbish])

    padded = results(pad(y), **jax.tree.map(pad, data), lengths=ROWS)
    for found, expected in zip(padded, results(y, **data), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10, equal_nan=False)


def test_draws_start_from_the_last_real_row():
    chain = js.MarkovChain([[0.99, 0.01], [0.1, 0.9]])
    model, y = js.SwitchingAutoregression(chain, mean=[[0.0], [0.01]], noise_cov=[[1.0]]), noise(1000)
    drawn = js.sample_posterior(model, KEY, y, 3000, lengths=300).regimes
    # The data says next to nothing, so the regime keeps its stationary law.
    np.testing.assert_allclose(np.asarray(drawn)[:, 299].mean(), 1 / 11, atol=0.02)


@pytest.mark.slow
def test_explosive_dynamics_do_not_overflow():
    model = as_dtype(state_space(m=1, dynamics=[[1.5]]), np.float32)
    y = noise(400, 1).astype(np.float32)

    @jax.jit
    def results(y, length):
        gradient = jax.grad(js.log_likelihood)(model, y, lengths=length)
        return gradient.dynamics, js.smooth(model, y, lengths=length).mean[:10]

    for padded, alone in zip(results(y, 10), results(y[:10], None), strict=True):
        np.testing.assert_allclose(padded, alone, rtol=1e-4, atol=1e-5, equal_nan=False)


@pytest.mark.slow
def test_particles_keep_their_ancestry():
    model, y = student(js.MarkovChain([[0.9, 0.1], [0.1, 0.9]])), 0.3 * noise(1000, 1)
    found = js.smooth(model, y, lengths=10, method=js.Particles(KEY, 500)).regime_probs[:10]
    np.testing.assert_allclose(found, js.smooth(model, y[:10]).regime_probs, atol=0.1)


def rising(params, step):
    return jax.scipy.stats.norm.logpdf(jnp.log(step.current[0] - step.previous[0]), params)


def test_no_invented_pair_of_rows_reaches_a_gradient():
    model, y = js.CustomSwitching(markov(), np.array([-1.0, 1.0]), log_density=rising), np.exp(noise(7, 1)).cumsum(0)
    padded, alone = (jax.grad(lambda m, y=y: js.log_likelihood(m, y).sum())(model).params for y in ([y], y))
    np.testing.assert_allclose(padded, alone, rtol=1e-10, equal_nan=False)
