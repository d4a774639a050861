"""Every exact method against the sum over all paths."""

import enumeration
import jax.numpy as jnp
import numpy as np
import pytest
from builders import (
    DEGREES,
    autoregression,
    chains,
    counts,
    covariances,
    data_for,
    joint_arguments,
    long_memory,
    markov,
    noise,
    observed,
    pairwise,
    pairwise_chain,
    probabilities,
    state_space,
    student,
    with_gaps,
)
from enumeration import assert_matches
from scipy import special, stats

import jswitch as js

CHAINS = chains()
PARTLY = np.array([-1, 1, -1, -1, 0])


def varying():
    rng = np.random.default_rng(0)
    steps = [joint_arguments((2,), seed=seed) for seed in range(5)]
    changes = {name: js.PerStep(np.stack([step[name] for step in steps])) for name in ("dynamics", "noise_cov")}
    return js.ObservedSwitching(js.MarkovChain(js.PerStep(probabilities(rng, 5, 2, 2))), **steps[0] | changes)


def hamilton_with_a_moving_mean():
    mean = js.PerStep(noise(5, 2, 1, seed=1))
    return js.SwitchingAutoregression(markov(), coefficients=[[[0.5]], [[-0.3]]], noise_cov=[[1.0]], mean=mean)


def damp(weights, y):
    return weights / (1 + y[0] ** 2)


MODELS = {
    "observed": observed,
    "observed, three regimes, vectors, inputs": lambda: observed(markov(3), m=2, q=2, inputs=2, axes=1),
    "observed, one regime, no state": lambda: observed(markov(1), m=0, q=2, axes=0),
    "observed, varying": varying,
    "observed, forbidden moves": lambda: observed(js.MarkovChain([[0.7, 0.3], [0, 1]], [1, 0])),
    "order 0": lambda: autoregression(order=0, form="mean", inputs=1),
    "order 2, vector": lambda: autoregression(order=2, q=2, inputs=1),
    "hamilton 1": lambda: autoregression(markov(3), form="mean"),
    "hamilton 2, vector": lambda: autoregression(order=2, form="mean", q=2, inputs=1),
    "hamilton, varying": hamilton_with_a_moving_mean,
    "hamilton, auxiliary": lambda: autoregression(CHAINS["auxiliary"], order=2, form="mean"),
    "hamilton, by auxiliary pair": lambda: autoregression(CHAINS["auxiliary"], order=2, form="mean", labels=4),
    "hamilton, semi-markov": lambda: autoregression(CHAINS["semi_markov"], order=2, form="mean"),
    "hamilton, input-driven": lambda: autoregression(CHAINS["input_driven"], order=2, form="mean"),
    "observed, semi-markov": lambda: observed(js.SemiMarkovChain(1 - np.eye(2), [[0, 1], [0.4, 0.6]], [0.3, 0.7])),
    **{name: lambda name=name: pairwise_chain(variant=name) for name in ("pmm", "pmm-in", "hmm-cn", "hmm-in")},
    "long memory": lambda: long_memory(observation_model=autoregression(order=2, form="mean"), memory=3, m=2),
    "fractional, unlimited": lambda: long_memory(weights=js.FractionalWeights([[0.4], [-0.2]])),
    "reweighted": lambda: long_memory(observation_model=pairwise_chain(), reweight=damp),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.quick_case(19)
def test_smoother(name):
    model = MODELS[name]()
    y, data = data_for(model)
    result, expected = js.smooth(model, y, **data), enumeration.smooth(model, y, **data)
    assert result.exact
    assert_matches(result, expected)
    assert (result.auxiliary_probs is None) == (model.chain.num_auxiliary == 1)


@pytest.mark.parametrize("name", ["observed", "hamilton, semi-markov", "pmm"])
@pytest.mark.quick_case(2)
def test_filter_likelihood_and_best_path(name):
    model = MODELS[name]()
    y, _ = data_for(model)
    expected = enumeration.smooth(model, y)
    assert_matches(js.filter(model, y), enumeration.filter(model, y))
    np.testing.assert_allclose(js.log_likelihood(model, y), expected.log_likelihood, rtol=1e-11)
    np.testing.assert_array_equal(js.decode(model, y), expected.best_path)


def test_second_moment_is_the_raw_one():
    result = js.smooth(observed(), noise(5, 1))
    mean, cov = np.asarray(result.regime_mean), np.asarray(result.regime_cov)
    np.testing.assert_allclose(result.regime_second_moment, cov + mean[..., None] ** 2)


def test_rows_that_are_conditioned_on_say_nothing():
    model = MODELS["hamilton, semi-markov"]()
    result = js.filter(model, noise(5, 1))
    np.testing.assert_allclose(result.step_log_likelihoods[:2], 0, atol=1e-14)
    np.testing.assert_allclose(result.regime_probs[:2], [enumeration.initial(model.chain).reshape(3, 2).sum(0)] * 2)


def test_one_row():
    model, y = observed(), noise(1, 1)
    assert_matches(js.smooth(model, y), enumeration.smooth(model, y))


def test_known_labels_with_parameters_for_each_auxiliary_pair():
    model, y = observed(CHAINS["auxiliary"], labels=4), noise(5, 1)
    for regimes, auxiliary in [(PARTLY, PARTLY[::-1]), (np.abs(PARTLY), np.full(5, -1))]:
        known = {"regimes": regimes, "auxiliary": auxiliary}
        assert_matches(js.smooth(model, y, **known), enumeration.smooth(model, y, **known))


@pytest.mark.parametrize("build", [observed, pairwise, state_space, long_memory])
def test_recorded_states(build):
    model, y = build(), noise(5, 1)
    data = {"states": noise(5, model.state_dim, seed=1), "regimes": PARTLY}
    result = js.smooth(model, y, **data)
    assert result.exact
    assert_matches(result, enumeration.smooth(model, y, **data))


def test_recorded_states_with_gaps():
    model, y, x = observed(), noise(5, 1), noise(5, 1, seed=1)
    for states, regimes in [(with_gaps(x, 3, 4), PARTLY), (with_gaps(x, 0, 2), np.abs(PARTLY))]:
        result = js.smooth(model, y, states=states, regimes=regimes)
        assert result.exact
        assert_matches(result, enumeration.smooth(model, y, states=states, regimes=regimes))
    assert not js.smooth(model, y, states=with_gaps(x, 2), regimes=PARTLY).exact


def test_pairwise_chain_from_the_gaussians_of_pairs():
    rng, y = np.random.default_rng(0), noise(5, 1)
    probs, means, covs = np.array([[0.4, 0.1], [0.15, 0.35]]), rng.normal(size=(2, 2, 2)), covariances(rng, (2, 2), 2)

    def pair(j, k, t):
        return probs[j, k] * stats.multivariate_normal.pdf(y[t - 1 : t + 1, 0], means[j, k], covs[j, k])

    def single(j, t):
        return probs[j] @ stats.norm.pdf(y[t, 0], means[j, :, 0], np.sqrt(covs[j, :, 0, 0]))

    kernels = [[[pair(j, k, t) / single(j, t - 1) for k in (0, 1)] for j in (0, 1)] for t in range(1, 5)]
    found, weights = enumeration.paths([single(0, 0), single(1, 0)], kernels)
    result = js.smooth(js.PairwiseChain.from_moments(probs, means, covs), y)
    np.testing.assert_allclose(result.log_likelihood, np.log(weights.sum()), rtol=1e-11)
    np.testing.assert_allclose(result.regime_probs[:, 1], weights @ found / weights.sum(), rtol=1e-10)


def test_long_memory_equals_the_stacked_state_and_can_skip_covariances():
    d, y = np.array([0.4, 0.1]), noise(40, 1)
    model = long_memory(weights=js.FractionalWeights(d[:, None], memory=2), observation_weights=None)
    inner, dynamics = model.observation_model, np.zeros((2, 3, 3))
    dynamics[:, 0, 0], dynamics[:, 0, 1], dynamics[:, 1, 0] = d, d * (1 - d) / 2, 1

    def stack(x, y):
        return np.stack([np.broadcast_to(np.ravel(x), 2), np.zeros(2), np.ravel(y)], 1)

    stacked = js.ObservedSwitching(
        model.chain,
        dynamics=dynamics,
        offset=stack(model.offset, inner.intercept),
        noise_cov=stack(model.noise_cov, inner.noise_cov)[..., None] * np.eye(3),
        initial_mean=stack(model.initial_mean, inner.intercept),
        initial_cov=stack(model.initial_cov, inner.noise_cov)[..., None] * np.eye(3),
        state_dim=2,
    )
    expected, result = js.filter(stacked, y), js.filter(model, y)
    lean = js.filter(model, y, method=js.Exact(covariances=False))
    np.testing.assert_allclose(result.cov, np.asarray(expected.cov)[:, :1, :1], rtol=1e-10)
    for mean in (result.mean, lean.mean):
        np.testing.assert_allclose(mean, np.asarray(expected.mean)[:, :1], rtol=1e-10)
    assert lean.cov is None and lean.regime_cov is None and lean.regime_second_moment is None


def student_given_path(model, path, y, inputs, states):
    p, y = {name: np.asarray(value) for name, value in model.params.items()}, y[:, 0]
    log_density, means, variances = 0, [y[0] / 2], [1.0]
    for t, k in list(enumerate(path))[1:]:
        centre = p["level"][k] + p["slope"][k] * y[t - 1]
        log_density += stats.t.logpdf(y[t], DEGREES, centre, np.exp(p["spread"][k]))
        means.append(p["pull"][k] * means[-1] + p["gain"][k] * np.tanh(y[t]))
        variances.append(p["pull"][k] ** 2 * variances[-1] + 0.5)
    return log_density, np.stack([means, y], 1), np.multiply.outer(variances, np.diag([1, 0]))


TILT = np.array([[1.0, -0.5], [0.2, 0.7]])


def tilt(params, step):
    return TILT * step.previous[0] + 0.1 * step.time * jnp.eye(2)


def test_custom_student_noise_with_a_state():
    model, y = student(), noise(5, 1)
    assert_matches(js.smooth(model, y), enumeration.smooth(model, y, given=student_given_path))


def test_custom_moves_that_depend_on_the_last_observation():
    model, y = student(CHAINS["semi_markov"], log_transition=tilt), noise(5, 1)

    def moves(model, y, inputs):
        matrix = enumeration.transition(model.chain, 0, None)
        tilted = [matrix * np.tile(np.exp(TILT * y[t - 1] + 0.1 * t * np.eye(2)), (3, 3)) for t in range(1, len(y))]
        return enumeration.initial(model.chain), [m / m.sum(1, keepdims=True) for m in tilted]

    assert_matches(js.filter(model, y), enumeration.filter(model, y, given=student_given_path, moves=moves))


def test_custom_counts_skip_missing_rows():
    model, y = counts(), np.array([[np.nan], [0], [6], [np.nan], [3]])

    def given(model, path, y, inputs, states):
        logs = stats.poisson.logpmf(y[:, 0], np.array([1, 4])[list(path)])
        return np.nansum(logs), np.zeros((5, 1)), np.zeros((5, 1, 1))

    result = js.smooth(model, y)
    assert result.exact
    assert_matches(result, enumeration.smooth(model, y, given=given))


def test_input_driven_matrix():
    chain = CHAINS["input_driven"]
    expected = special.softmax(np.asarray(chain.logits) + 2 * np.asarray(chain.weights)[..., 0], axis=1)
    np.testing.assert_allclose(chain.transition_at([2.0]), expected)


def test_impossible_labels_have_no_likelihood_and_no_posterior():
    model, y, regimes = MODELS["observed, forbidden moves"](), noise(5, 1), np.array([0, 1, 0, -1, -1])
    assert js.log_likelihood(model, y, regimes=regimes) == -np.inf
    with pytest.raises(ValueError, match="impossible"):
        js.smooth(model, y, regimes=regimes, states=y)
