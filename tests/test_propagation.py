"""Expectation propagation: near the optimal smoother, and exact wherever merging loses nothing."""

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import autoregression, chains, data_for, memoryless, observed, pairwise, state_space, with_gaps
from enumeration import assert_matches
from on_a_grid import SYSTEMS, distances

import jswitch as js
from jswitch.recursions.spectral import clip_eigenvalues

EP, KEY = js.ExpectationPropagation(), jax.random.key(0)
LABELS = np.array([0, 1, 1, 0, 1])


def tracker():
    """Its noise is singular: one push moves both the position and the speed."""
    pushes = np.multiply.outer([1e-3, 1], np.outer([0.5, 1], [0.5, 1]))
    return state_space(dynamics=[[1.0, 1], [0, 1]], dynamics_cov=pushes, emission=[[1.0, 0]], emission_cov=[[2.0]])


def noiseless(first_noise):
    """y is a multiple of the first coordinate, which a Kalman step leaves with a variance of 1e-32, and not of zero."""
    noises = np.multiply.outer([0.1, 2], np.diag([first_noise, 1]))
    return state_space(dynamics=[[0.9, 0.3], [0, 0.7]], dynamics_cov=noises, emission=[[3.0, 0]], emission_cov=[[0.0]])


@pytest.mark.parametrize("name, limits", [("leaps", (0.05, 0.008)), ("ramps", (0.005, 0.004))])
def test_the_default_smoother_is_near_the_optimum(name, limits):
    system = SYSTEMS[name]
    model, y = system.linear_model(), system.simulate(0, 500)[2]
    best, found = system.optimum(y).smoothed, js.smooth(model, y)
    kims = js.smooth(model, y, method=js.Collapse())
    assert (distances(found, best) < limits).all() and (distances(found, best) < distances(kims, best) / 3).all()
    assert np.mean(abs(found.cov[:, 0, 0] / best.variance - 1)) < 0.15
    assert not found.exact and found.log_likelihood == pytest.approx(float(kims.log_likelihood), abs=1e-9)


EXACT = {
    "one regime": (lambda: state_space(js.MarkovChain([[1.0]])), None),
    "known regimes": (lambda: pairwise(m=2, q=2, inputs=1), LABELS),
    "singular noise": (tracker, LABELS),
    "semi-markov": (lambda: state_space(chains()["semi_markov"]), LABELS),
    "first family": (lambda: observed(m=3), None),
    "second family": (lambda: memoryless(m=2).to_pairwise(), None),
}


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.quick_case(2)
def test_it_is_exact_where_merging_loses_nothing(name):
    build, regimes = EXACT[name]
    y, data = data_for(model := build())
    found = js.smooth(model, y, regimes=regimes, method=EP, **data)
    assert found.exact
    assert_matches(found, enumeration.smooth(model, y, regimes=regimes, **data))


@pytest.mark.parametrize("first_noise", [0.5, 0])
@pytest.mark.parametrize("method", [js.Collapse(), EP], ids=["kim", "propagation"])
@pytest.mark.quick_case(0)
def test_a_coordinate_that_is_seen_without_noise_tells_nothing_by_its_rounding(method, first_noise):
    model = noiseless(first_noise)
    run = js.sample(model, KEY, 60)
    states, y = run.states, run.observations
    found = js.smooth(model, y, regimes=run.regimes, method=method)
    # With a tiny noise, nothing is left to rounding.
    near = js.smooth(model.replace(emission_cov=[[1e-12]]), y, regimes=run.regimes, method=js.Collapse())
    np.testing.assert_allclose(found.mean, near.mean, atol=1e-4)
    np.testing.assert_allclose(found.mean[:, 0], states[:, 0], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["intercept", "mean"])
def test_gaps_in_an_exact_model_are_smoothed_by_it_too(form):
    model = autoregression(order=2, form=form)
    cases = [with_gaps(js.sample(model, jax.random.key(seed), 9).observations, 3, 4, 6) for seed in range(8)]
    best = np.array([enumeration.smooth(model, y).regime_probs for y in cases])
    ours, kims = (js.smooth(model, np.stack(cases), method=method).regime_probs for method in (None, js.Collapse()))
    assert abs(ours - best).mean() < abs(kims - best).mean() / 3
    np.testing.assert_allclose(jax.jit(js.smooth)(model, cases[0]).regime_probs, ours[0], atol=1e-9)


@pytest.mark.slow
def test_a_rare_and_wide_move_is_not_carried_away():
    pushes = np.multiply.outer([0.01, 9], np.outer([0.5, 1], [0.5, 1]))
    model = tracker().replace(dynamics_cov=pushes, emission_cov=[[0.0]], initial_cov=10 * np.eye(2))
    model = model.replace(chain=js.MarkovChain([[0.9, 0.1], [0.3, 0.7]]))
    y = np.array([-1.36, 2.24, 5.84, 9.52, np.nan, 16.88, np.nan, 24.91])[:, None]
    found, best = js.smooth(model, y), enumeration.smooth(model, y)
    np.testing.assert_allclose(found.mean, best.mean, atol=0.1)
    np.testing.assert_allclose(found.regime_probs, best.regime_probs, atol=0.1)


@pytest.mark.slow
def test_paths_follow_the_smoother():
    system = SYSTEMS["ramps"]
    model, (regimes, _, y) = system.linear_model(), system.simulate(1, 500)
    draws = js.sample_posterior(model, KEY, y, 2000)
    np.testing.assert_allclose(draws.regimes.mean(0), js.smooth(model, y).regime_probs[:, 1], atol=0.05)
    ours, kims = (np.sum(np.asarray(js.decode(model, y, method=method)) != regimes) for method in (None, js.Collapse()))
    assert ours < kims


@pytest.mark.slow
def test_a_window_of_a_live_filter_that_holds_all_rows_gives_the_smoother():
    model, y = tracker(), js.sample(tracker(), KEY, 7).observations
    live = js.start_filter(model, lag=9)
    for row in y:
        live, _ = js.update_filter(model, live, row)
    np.testing.assert_allclose(js.smooth_recent(model, live).mean[3:], js.smooth(model, y).mean, atol=1e-9)


@pytest.mark.slow
def test_wild_rows_and_float32_leave_the_covariances_valid(float32):
    y = np.array(js.sample(model := tracker(), KEY, 300).observations)
    y[50], y[100:120] = 1e5, np.nan
    for found in (js.smooth(model, y), jax.jit(js.smooth)(model, y)):
        sizes = np.linalg.eigvalsh(np.asarray(found.cov, float))
        assert np.isfinite(found.mean).all() and (sizes[:, 0] > -1e-6 * sizes[:, 1]).all()


@pytest.mark.slow
def test_its_gradient_agrees_with_differences_in_a_padded_batch():
    model = state_space(m=3)
    y = np.stack([js.sample(model, jax.random.key(seed), 8).observations for seed in range(2)])

    @jax.jit
    def score(factor):
        found = js.smooth(model.replace(dynamics_cov=factor * model.dynamics_cov), y, lengths=np.array([8, 5]))
        return (found.mean**2).sum() + found.regime_probs[..., 0].sum()

    assert jax.grad(score)(1.0) == pytest.approx(float(score(1 + 1e-6) - score(1 - 1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("sizes", [[0.3, 1.7], [0.5, 0.5, 2.0], [0.2, 1.5, 1.5, 0.7]])
def test_clipped_eigenvalues_have_two_derivatives_even_at_ties(sizes):
    rng = np.random.default_rng(0)
    axes, change = np.linalg.qr(rng.normal(size=2 * [len(sizes)]))[0], rng.normal(size=2 * [len(sizes)])

    def along(step):
        return clip_eigenvalues(jnp.asarray(axes * sizes @ axes.T) + step * (change + change.T), 0, 1)

    low, middle, high = map(along, (-1e-4, 0.0, 1e-4))
    np.testing.assert_allclose(middle, axes * np.minimum(sizes, 1) @ axes.T, atol=1e-12)
    np.testing.assert_allclose(jax.jacrev(along)(0.0), (high - low) / 2e-4, atol=1e-5)
    np.testing.assert_allclose(jax.hessian(along)(0.0), (high - 2 * middle + low) / 1e-8, atol=1e-4)


def test_sweeps_must_be_a_count():
    with pytest.raises(ValueError, match="sweeps is 0"):
        js.ExpectationPropagation(0)
