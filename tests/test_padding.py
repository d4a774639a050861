"""Padding changes nothing on the real rows, however long it is."""

import jax
import jax.numpy as jnp
import numpy as np
from builders import as_dtype, markov, noise, state_space, student

import jswitch as js
from jswitch.recursions import scaled

KEY = jax.random.key(0)


def test_draws_start_from_the_last_real_row():
    chain = js.MarkovChain([[0.99, 0.01], [0.1, 0.9]])
    model, y = js.SwitchingAutoregression(chain, mean=[[0.0], [0.01]], noise_cov=[[1.0]]), noise(1000)
    assert scaled.count_lanes(len(y), 2, batched=False) > 1
    drawn = js.sample_posterior(model, KEY, y, 3000, lengths=300).regimes
    # The data says next to nothing, so the regime keeps its stationary law.
    np.testing.assert_allclose(np.asarray(drawn)[:, 299].mean(), 1 / 11, atol=0.02)


def test_explosive_dynamics_do_not_overflow():
    model = as_dtype(state_space(m=1, dynamics=[[1.5]]), np.float32)
    y = noise(400, 1).astype(np.float32)

    @jax.jit
    def results(y, length):
        gradient = jax.grad(js.log_likelihood)(model, y, lengths=length)
        return gradient.dynamics, js.smooth(model, y, lengths=length).mean[:10]

    for padded, alone in zip(results(y, 10), results(y[:10], None), strict=True):
        np.testing.assert_allclose(padded, alone, rtol=1e-4, atol=1e-5, equal_nan=False)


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
