"""The fast, blocked and parallel forms of the exact passes, and their derivatives."""

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import autoregression, chains, joint_arguments, long_memory, markov, noise, observed, state_space
from enumeration import assert_matches
from jax.flatten_util import ravel_pytree
from scipy import stats

import jswitch as js
from jswitch.recursions import tuning

OPEN = np.array([[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.2, 0.05, 0.75]])
ONE_WAY = np.array([[0.99, 0.01, 0], [0, 0.99, 0.01], [0, 0, 1]])
NEARLY_CLOSED = np.array([[1, 1e-200, 1e-200], [1e-200, 1, 1e-200], [0.3, 0.3, 0.4]])
FIRST, LEVELS, SCALES = np.array([1.0, 0, 0]), np.array([-1.0, 0.5, 2.0]), np.array([0.5, 1.0, 3.0])
COMPLETE = js.Exact(allow_gaps=False)


def hmm(transition, levels=LEVELS):
    chain = js.MarkovChain(transition, FIRST)
    return js.SwitchingAutoregression(chain, mean=levels[:, None], noise_cov=SCALES[:, None, None] ** 2)


def reference(transition, y, levels=LEVELS):
    densities = stats.norm.logpdf(y[:, None], levels, SCALES)
    with np.errstate(divide="ignore"):
        return enumeration.forward_backward(np.log(FIRST) + densities[0], np.log(transition) + densities[1:, None])


def with_outliers(length):
    y = noise(length)
    # The first favours a regime that a one-way chain cannot have reached yet.
    y[[1, length // 2]] = 300, -200
    return y


@jax.jit
def everything(model, y, length):
    options = {"lengths": length, "method": COMPLETE}
    value, gradient = jax.value_and_grad(js.log_likelihood)(model, y, **options)
    alone = js.log_likelihood(model, y, **options)
    return (alone, value), gradient, js.filter(model, y, **options), js.smooth(model, y, **options)


@pytest.mark.parametrize(
    ("size", "budget"),
    [(8000, tuning.BLOCK_BUDGET), (2000, 1500), (50, 40)],
    ids=["one block", "scaled blocks", "small blocks"],
)
@pytest.mark.quick_case(1)
def test_long_series_against_the_textbook_passes(size, budget, monkeypatch):
    monkeypatch.setattr(tuning, "BLOCK_BUDGET", budget)
    for transition, length in [(OPEN, size), (OPEN, size // 2 + 3), (ONE_WAY, size - 5), (NEARLY_CLOSED, size)]:
        y = with_outliers(length)
        padded = np.pad(y, (0, size - length), constant_values=np.nan)
        values, gradient, filtered, smoothed = jax.device_get(everything(hmm(transition), padded, length))
        steps, forward, both = reference(transition, y)
        np.testing.assert_allclose([*values, filtered.log_likelihood, smoothed.log_likelihood], steps.sum(), rtol=1e-12)
        np.testing.assert_allclose(filtered.step_log_likelihoods[:length], steps, rtol=1e-10, atol=1e-10)
        np.testing.assert_allclose(filtered.regime_probs[:length], forward, atol=1e-9)
        np.testing.assert_allclose(smoothed.regime_probs[:length], both, atol=1e-9)
        assert not smoothed.regime_probs[length:].any()
        slopes = (both * (y[:, None] - LEVELS) / SCALES**2).sum(0)
        np.testing.assert_allclose(gradient.mean[:, 0], slopes, rtol=1e-8, atol=1e-7)
        # Each move out of a regime is counted once.
        moves = (gradient.chain.transition * transition).sum(1)
        np.testing.assert_allclose(moves, both[:-1].sum(0), rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("missing", [0, 9000], ids=["padded block", "absent block"])
@pytest.mark.slow
def test_several_blocks_end_where_the_series_does(missing, monkeypatch):
    """With a slow chain and weak evidence, anything that padding did to the last message would reach real rows."""
    size, sticky, levels = 16_172, 0.9997 * np.eye(3) + 1e-4, np.array([0, 0.01, 0.02])
    monkeypatch.setattr(tuning, "BLOCK_BUDGET", 25_000)
    y = noise(size - missing)
    model = js.SwitchingAutoregression(js.MarkovChain(sticky, FIRST), mean=levels[:, None], noise_cov=[[1.0]])
    values, gradient, filtered, smoothed = jax.device_get(everything(model, np.pad(y, (0, missing)), len(y)))
    densities = stats.norm.logpdf(y[:, None], levels)
    first = np.where(FIRST > 0, densities[0], -np.inf)
    steps, forward, both = enumeration.forward_backward(first, np.log(sticky) + densities[1:, None])
    np.testing.assert_allclose(values, steps.sum(), rtol=1e-12)
    np.testing.assert_allclose(filtered.regime_probs[: len(y)], forward, atol=1e-9)
    np.testing.assert_allclose(smoothed.regime_probs[: len(y)], both, atol=1e-9)
    np.testing.assert_allclose(gradient.mean[:, 0], (both * (y[:, None] - levels)).sum(0), atol=1e-7)


def test_known_regimes_on_the_scaled_path():
    y, regimes = noise(600), np.random.default_rng(0).choice([-1, -1, 0, 1, 2], 600)
    regimes[0] = -1
    allowed = (regimes[:, None] == -1) | (regimes[:, None] == np.arange(3))
    densities = np.where(allowed, stats.norm.logpdf(y[:, None], LEVELS, SCALES), -np.inf)
    first = np.where(FIRST > 0, densities[0], -np.inf)
    steps, _, both = enumeration.forward_backward(first, np.log(OPEN) + densities[1:, None])
    result = js.smooth(hmm(OPEN), y, regimes=regimes)
    np.testing.assert_allclose(result.step_log_likelihoods, steps, atol=1e-11)
    np.testing.assert_allclose(result.regime_probs, both, atol=1e-11)


@pytest.mark.slow
def test_blocks_carry_the_state(monkeypatch):
    """Every array holds more rows than the first call's, so nothing compiled for one block is reused."""
    y, padded, general = noise(5, 1), noise(11, 1), state_space()
    monkeypatch.setattr(tuning, "BLOCK_BUDGET", 60)
    for model in (observed(), long_memory()):
        assert_matches(js.smooth(model, padded, lengths=5), enumeration.smooth(model, y), rows=slice(5))
    regimes = np.arange(11) % 2
    expected = enumeration.smooth(general, padded[:8], regimes=regimes[:8]).log_likelihood
    np.testing.assert_allclose(js.log_likelihood(general, padded, regimes=regimes, lengths=8), expected, rtol=1e-11)


def central(function, point, direction, step=1e-5):
    return (np.asarray(function(point + step * direction)) - np.asarray(function(point - step * direction))) / (
        2 * step
    )


@pytest.mark.parametrize("length", [30, 600])
def test_first_and_second_derivatives(length):
    y = with_outliers(length) / 5

    def build(point, allowed):
        weights = jnp.exp(point[:9].reshape(3, 3)) * allowed
        return hmm(weights / weights.sum(1, keepdims=True), point[9:])

    def likelihood(point, allowed):
        return js.log_likelihood(build(point, allowed), y)

    def textbook(point, allowed):
        weights = np.exp(point[:9].reshape(3, 3)) * allowed
        return reference(weights / weights.sum(1, keepdims=True), y, point[9:])[0].sum()

    @jax.jit
    def derivatives(point, allowed):
        slope = jax.jvp(lambda point: likelihood(point, allowed), (point,), (direction,))[1]
        return slope, jax.grad(likelihood)(point, allowed), jax.hessian(likelihood)(point, allowed)

    point, direction = np.concatenate([noise(9) / 3, LEVELS]), noise(12, seed=1)
    for allowed in (OPEN, ONE_WAY):
        slope, gradient, hessian = jax.device_get(derivatives(point, allowed))
        expected = central(lambda point, allowed=allowed: textbook(point, allowed), point, direction)
        np.testing.assert_allclose([slope, gradient @ direction], expected, rtol=1e-6)
        curvature = central(lambda point, allowed=allowed: derivatives(point, allowed)[1], point, direction)
        np.testing.assert_allclose(hessian @ direction, curvature, rtol=1e-5, atol=1e-5)


def test_derivatives_of_the_smoother_with_forbidden_moves_and_an_outlier():
    y = noise(6, 1)
    y[1] = 60
    start = {name: joint_arguments((2,))[name] for name in ("offset", "initial_mean")} | {"stay": np.array(0.7)}
    point, unravel = ravel_pytree(start)

    def build(point):
        values = unravel(point)
        stay = values.pop("stay")
        chain = js.MarkovChain(jnp.array([[stay, 1 - stay], [0, 1]]), [1, 0])
        return js.ObservedSwitching(chain, **joint_arguments((2,)) | values)

    def total(result):
        return result.mean.sum() + result.cov.sum() + result.regime_probs[:, 0].sum()

    gradient = jax.jit(jax.grad(lambda point: total(js.smooth(build(point), y))))(point)
    direction = noise(len(point))
    expected = central(lambda point: total(enumeration.smooth(build(point), y)), np.asarray(point), direction)
    np.testing.assert_allclose(np.asarray(gradient) @ direction, expected, rtol=1e-6)


@pytest.mark.parametrize("method", [js.Exact(), js.Collapse()], ids=["exact", "collapse"])
def test_a_state_far_from_zero_keeps_its_covariance(method):
    arguments, y, shift = joint_arguments((2, 2)), noise(5, 1), np.array([1e9, 0])
    moved = {
        "offset": arguments["offset"] + shift - arguments["dynamics"] @ shift,
        "initial_mean": arguments["initial_mean"] + shift,
    }
    far = js.smooth(js.ObservedSwitching(markov(), **arguments | moved), y, method=method)
    near = enumeration.smooth(observed(), y)
    # A mean of 1e9 is itself only known to 1e-7.
    np.testing.assert_allclose(np.asarray(far.mean) - 1e9, near.mean, atol=2e-6)
    np.testing.assert_allclose(far.cov, near.cov, atol=2e-6)


@pytest.mark.parametrize(
    "model",
    [
        observed(js.MarkovChain([[0.7, 0.3], [0, 1]], [1, 0]), m=2),
        autoregression(chains()["semi_markov"], order=2, form="mean"),
    ],
    ids=["observed", "hamilton, semi-markov"],
)
@pytest.mark.slow
def test_parallel_scans(model):
    y = noise(7, 1)
    y[2] = 100
    result = js.smooth(model, y, lengths=6, method=js.Exact(parallel=True))
    assert_matches(result, enumeration.smooth(model, y[:6]), 1e-8, rows=slice(6))


@pytest.mark.slow
def test_parallel_gradient():
    def both(model):
        methods = js.Exact(parallel=True), js.Exact(parallel=False)
        return [ravel_pytree(jax.grad(js.log_likelihood)(model, noise(9), method=method))[0] for method in methods]

    np.testing.assert_allclose(*jax.jit(both)(hmm(ONE_WAY)), rtol=1e-10, atol=1e-12)
