"""Models whose observations depend on the hidden state: the approximate methods, and the nearest simpler models."""

import enumeration
import jax
import numpy as np
import pytest
from builders import (
    as_dtype,
    autoregression,
    chains,
    counts,
    data_for,
    joint_arguments,
    long_memory,
    markov,
    noise,
    observed,
    pairwise,
    pairwise_chain,
    state_space,
    student,
    with_gaps,
)
from enumeration import assert_matches

import jswitch as js

KEY, CHAINS = jax.random.key(0), chains()
LABELS = np.array([0, 1, 1, 0, 1])


def singular():
    """Only the velocity is pushed, and one of two sensors has no noise."""
    return state_space(
        q=2,
        dynamics=[[1.0, 1], [0, 1]],
        dynamics_cov=np.multiply.outer([0.5, 3], np.diag([0, 1.0])),
        emission_cov=np.diag([0, 1.0]),
    )


KNOWN = {
    "pairwise": lambda: pairwise(m=2, q=2, inputs=1),
    "state space": lambda: state_space(inputs=1),
    "singular": singular,
    "wide": lambda: pairwise(q=9, axes=1),
    "semi-markov": lambda: state_space(CHAINS["semi_markov"]),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.quick_case(1)
def test_known_regimes_are_exact(name):
    model = KNOWN[name]()
    y, data = data_for(model)
    y = with_gaps(y, (1, 0), 3) if name == "wide" else y
    result = js.smooth(model, y, regimes=LABELS, method=js.Exact(), **data)
    assert result.exact
    assert_matches(result, enumeration.smooth(model, y, regimes=LABELS, **data))


def test_many_coordinates_with_unknown_regimes():
    model, y = observed(q=9, axes=1), noise(4, 9)
    assert_matches(js.filter(model, y, method=js.Collapse()), enumeration.filter(model, y))


def test_one_regime_is_exact():
    model, y = pairwise(markov(1)), noise(5, 1)
    result = js.smooth(model, y)
    assert result.exact
    assert_matches(result, enumeration.smooth(model, y))


def test_collapse_is_exact_on_an_exact_model():
    model, y = observed(), noise(5, 1)
    result = js.smooth(model, y, method=js.Collapse())
    assert result.exact
    assert_matches(result, enumeration.smooth(model, y))


@pytest.mark.slow
def test_depth_closes_in_on_the_truth():
    model, y = pairwise(), noise(5, 1)
    truth = enumeration.smooth(model, y)
    shallow, middle, deep = (js.smooth(model, y, method=js.Collapse(depth)) for depth in (1, 3, 5))
    assert [bool(result.exact) for result in (shallow, middle, deep)] == [False, False, True]
    assert_matches(deep, truth)
    errors = [abs(np.asarray(result.mean) - truth.mean).max() for result in (shallow, middle)]
    assert 0 < errors[1] < errors[0] < 0.1
    filtered, expected = js.filter(model, y, method=js.Collapse(3)), enumeration.filter(model, y[:4])
    del expected.log_likelihood
    assert_matches(filtered, expected, rows=slice(4))


def test_gradient_of_the_collapsed_likelihood():
    y, arguments, direction = noise(5, 1), joint_arguments((2, 2), exact=False), noise(2, 2, 2, 2)

    @jax.jit
    @jax.value_and_grad
    def likelihood(step):
        changed = {"dynamics": arguments["dynamics"] + step * direction}
        return js.log_likelihood(js.PairwiseSwitching(markov(), **arguments | changed), y)

    np.testing.assert_allclose(likelihood(0.0)[1], (likelihood(1e-6)[0] - likelihood(-1e-6)[0]) / 2e-6, rtol=1e-6)


def test_imm_against_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    model, y = state_space(markov(3), q=2, dynamics_offset=None, emission_offset=None), noise(20, 2)
    result = jax.device_get(js.filter(model, y, method=js.IMM()))
    filters = [kalman.KalmanFilter(2, 2) for _ in range(3)]
    for k, one in enumerate(filters):
        names = "dynamics", "dynamics_cov", "emission", "emission_cov"
        one.F, one.Q, one.H, one.R = (np.array(getattr(model, name))[k] for name in names)
        one.x, one.P = np.array(model.initial_mean), np.array(model.initial_cov)
    imm = kalman.IMMEstimator(filters, enumeration.initial(model.chain), np.array(model.chain.transition))
    for t, row in enumerate(y):
        if t:
            imm.predict()
        imm.update(row)
        np.testing.assert_allclose(result.regime_probs[t], imm.mu, atol=1e-10)
        np.testing.assert_allclose(result.mean[t], imm.x, atol=1e-10)
        np.testing.assert_allclose(result.cov[t], imm.P, atol=1e-10)
    assert not result.exact


def test_imm_smoother_is_near_the_truth():
    model, y = state_space(), noise(5, 1)
    result, truth = js.smooth(model, y, method=js.IMM()), enumeration.smooth(model, y)
    assert abs(np.asarray(result.mean) - truth.mean).max() < abs(enumeration.filter(model, y).mean - truth.mean).max()


@pytest.mark.parametrize("fusion", ["precision", "additive"])
@pytest.mark.slow
def test_double_filter_improves_on_the_filter(fusion):
    arguments = {
        "dynamics": [[[0.7, 0.1], [0.5, 0.2]], [[0.4, -0.2], [0.7, 0.1]]],
        "noise_cov": [[[1, 0.1], [0.1, 0.5]], [[2, -0.2], [-0.2, 1]]],
        "offset": [[0, -1], [0, 1]],
    }
    model = js.PairwiseSwitching(markov(), **arguments, initial_mean=[0, 0], initial_cov=np.eye(2), state_dim=1)
    drawn = js.sample(model, KEY, 2000)
    y, x = drawn.observations, np.asarray(drawn.states)
    result = js.smooth(model, y, method=js.DoubleFilter(fusion))
    double, best, filtered = (
        np.mean((np.asarray(one.mean) - x) ** 2) for one in (result, js.smooth(model, y), js.filter(model, y))
    )
    assert double - best < 0.2 * (filtered - best)
    assert np.min(result.regime_cov) > 0 and not result.exact
    np.testing.assert_allclose(np.mean(result.cov), double, rtol=0.15)


@pytest.mark.slow
def test_double_filter_does_not_fling_the_mean_away_where_its_precisions_cancel():
    model = js.SwitchingStateSpace(
        js.MarkovChain([[0.97, 0.03], [0.9, 0.1]]),
        dynamics=[[0.97]],
        dynamics_cov=[[[0.06**2]], [[9.0]]],
        emission=[[1.0]],
        emission_cov=[[1.0]],
        initial_mean=[0.0],
        initial_cov=[[1.0]],
    )
    run = js.sample(model, jax.random.key(0), 200)
    ahead, both = (verb(model, run.observations, method=js.DoubleFilter()) for verb in (js.filter, js.smooth))
    assert np.mean((both.mean - run.states) ** 2) < 1.5 * np.mean((ahead.mean - run.states) ** 2)


@pytest.mark.slow
def test_double_filter_with_varying_parameters_gaps_and_padding():
    def build(coupling):
        arguments = joint_arguments((2,), m=2, exact=False)
        dynamics = arguments["dynamics"] * np.linspace(0.5, 1.5, 7)[:, None, None, None]
        dynamics[..., 2:, :2] *= coupling
        return js.PairwiseSwitching(markov(), **arguments | {"dynamics": js.PerStep(dynamics)})

    def run(model, y):
        return jax.device_get(js.smooth(model, y, lengths=5, method=js.DoubleFilter()))

    y = noise(7, 1)
    # With no coupling, the forward model is the model itself.
    result, truth = run(build(0), y), enumeration.smooth(build(0), y[:5])
    np.testing.assert_allclose(result.regime_probs[:5], truth.regime_probs, atol=0.02)
    y = with_gaps(y, 2)
    result, truth = run(build(1), y), enumeration.smooth(build(1), y[:5])
    assert abs(result.mean[:5] - truth.mean).max() < 0.25 * np.sqrt(truth.cov.max())
    assert np.linalg.eigvalsh(result.regime_cov[:5]).min() > 0
    # The last real row has no future to learn from.
    filtered = js.filter(build(1), y, lengths=5, method=js.DoubleFilter())
    np.testing.assert_allclose(result.cov[4], filtered.cov[4], atol=1e-10)
    y[5:] = 50
    np.testing.assert_array_equal(run(build(1), y).mean, result.mean)


@pytest.mark.slow
def test_particles_filter_and_smooth_to_the_truth():
    model, y = pairwise(), with_gaps(noise(5, 1), 2)
    method = js.Particles(KEY, 2000, num_paths=2000)
    filtered, smoothed = js.filter(model, y, method=method), js.smooth(model, y, method=method)
    assert_matches(filtered, enumeration.filter(model, y), 0.01)
    # A probability from 2,000 paths has a standard error of up to 0.011, and a regime's moments rest on fewer.
    truth = enumeration.smooth(model, y)
    del truth.regime_mean, truth.regime_cov
    assert_matches(smoothed, truth, 0.05)
    assert not filtered.exact and not smoothed.exact


@pytest.mark.slow
def test_particles_give_the_same_answer_on_traced_data():
    model = pairwise(axes=1)

    def run(y):
        return js.sample_posterior(model, KEY, y, 3, method=js.Particles(KEY, 20)).states

    np.testing.assert_allclose(jax.jit(run)(noise(5, 1)), run(noise(5, 1)), atol=1e-10)


def gaussian_density(params, step):
    return jax.scipy.stats.norm.logpdf(step.current[0], params["level"] + 0.8 * step.previous[0])


def gaussian_sampler(params, key, step):
    return (params["level"] + 0.8 * step.previous[0] + jax.random.normal(key))[:, None]


def test_particles_sum_out_the_gaps_of_a_custom_model():
    levels, y = np.array([-1.0, 1.0]), with_gaps(noise(5, 1), 2)
    custom = js.CustomSwitching(markov(), {"level": levels}, log_density=gaussian_density, sampler=gaussian_sampler)
    linear = js.SwitchingAutoregression(markov(), coefficients=[[[0.8]]], intercept=levels[:, None], noise_cov=[[1.0]])
    assert_matches(js.smooth(custom, y, method=js.Particles(KEY, 20_000)), enumeration.smooth(linear, y), 0.03)


@pytest.mark.slow
def test_particles_sum_out_a_gap_that_a_move_depends_on():
    model, y = pairwise_chain(variant="pmm-in"), noise(3, 1)
    grid = np.linspace(-8, 8, 65)
    logs = [enumeration.smooth(model, np.array([y[0], [value], y[2]])).log_likelihood for value in grid]
    value = js.log_likelihood(model, with_gaps(y, 1), method=js.Particles(KEY, 50_000))
    np.testing.assert_allclose(value, np.log(np.trapezoid(np.exp(logs), grid)), atol=0.01)


def test_particles_refuse_half_a_row_that_they_would_have_to_draw():
    with pytest.raises(ValueError, match="whole or all NaN"):
        js.log_likelihood(pairwise_chain(q=2), with_gaps(noise(4, 2), (1, 0)), method=js.Particles(KEY, 10))


PAIRS = np.array([[0.45, 0.05], [0.05, 0.45]])
MEANS, COVS = np.array([[0, -1.0], [1, 2]]), np.array([[[1, 0.3], [0.3, 1]], [[2, 0.5], [0.5, 1.5]]])


def by_moments(cross):
    return js.PairwiseSwitching.from_moments(PAIRS, MEANS, COVS, np.broadcast_to(cross, (2, 2, 2, 2)), state_dim=1)


def pair_moments(model):
    """Row 1's mean and covariance, and its covariance with row 0, for each pair of regimes."""
    dynamics, before = np.asarray(model.dynamics), COVS[:, None]
    mean = (dynamics @ MEANS[:, None, :, None])[..., 0] + np.asarray(model.offset)
    return mean, dynamics @ before @ dynamics.mT + np.asarray(model.noise_cov), before @ dynamics.mT


def assert_keeps_margins(model):
    mean, cov, _ = pair_moments(model)
    np.testing.assert_allclose(mean, [MEANS] * 2, atol=1e-10)
    np.testing.assert_allclose(cov, [COVS] * 2, atol=1e-10)


def test_nearest_exact_model_changes_one_moment():
    cross = np.array([[0.5, 0.4], [0.1, 0.3]])
    model = by_moments(cross)
    nearest, expected = model.to_observed(), np.tile(cross, (2, 2, 1, 1))
    np.testing.assert_allclose(pair_moments(model)[2], expected, atol=1e-12)
    expected[..., 0, 1] = (COVS[:, 0, 1] / COVS[:, 1, 1] * cross[1, 1])[:, None]
    assert isinstance(nearest, js.ObservedSwitching)
    np.testing.assert_allclose(pair_moments(nearest)[2], expected, atol=1e-10)
    assert_keeps_margins(model)
    assert_keeps_margins(nearest)


def test_nearest_exact_model_warns_when_no_gaussian_has_the_moments():
    model = by_moments(np.array([[-0.9, -0.6], [-0.5, 0.5]]))
    with pytest.warns(UserWarning, match="no Gaussian has the matched moments") as caught:
        nearest = model.to_observed()
    assert caught[0].filename == __file__
    assert np.linalg.eigvalsh(nearest.noise_cov).min() > 0
    np.testing.assert_allclose(pair_moments(nearest)[2][..., 1, 1], 0.5)


def test_nearest_classical_model():
    classical = by_moments(np.array([[0.5, 0.4], [0.1, 0.3]])).to_classical()
    cross = pair_moments(classical)[2]
    assert_keeps_margins(classical)
    np.testing.assert_array_equal(np.asarray(classical.dynamics)[..., 1], 0)
    np.testing.assert_allclose(cross[..., 0, 0], 0.5)
    np.testing.assert_allclose(cross[..., 0, 1], [0.5 * COVS[:, 0, 1] / COVS[:, 0, 0]] * 2)


def random_walk(emission_variance):
    parts = {"dynamics": [[1.0]], "dynamics_cov": [[[1.0]], [[4.0]]], "emission_cov": [[emission_variance]]}
    return state_space(m=1, emission=[[[1.0]], [[1.5]]], **parts)


def test_exact_model_with_the_same_physics():
    model = random_walk(0.5)
    nearest = model.to_observed()
    for path in [(0, 1, 0), (1, 1, 0)]:
        blank = np.full((3, 1), np.nan)
        laws = [enumeration.given_path(one, path, blank)[1:] for one in (model, nearest)]
        for original, kept in zip(*laws, strict=True):
            np.testing.assert_allclose(kept, original, atol=1e-10)
        # So is the whole law of the states.
        x = noise(3, 1)
        densities = [enumeration.given_path(one, path, blank, states=x)[0] for one in (model, nearest)]
        np.testing.assert_allclose(*densities)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: random_walk(50.0).to_observed(), "noise is too large.*Collapse"),
        (lambda: state_space().to_observed("physics"), "parts of the previous x.*Collapse"),
        (lambda: random_walk(0.5).to_observed("moments"), "have none.*Collapse"),
        (lambda: pairwise(inputs=1).to_observed(), "no inputs.*DoubleFilter"),
        (lambda: by_moments(np.full((2, 2), 3.0)), "moments of no Gaussian"),
    ],
)
def test_nearest_models_that_do_not_exist(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()


@pytest.mark.parametrize(
    ("build", "method", "reason"),
    [
        (pairwise, js.Exact(), "Collapse.*IMM.*DoubleFilter.*Particles.*to_observed"),
        (pairwise, js.IMM(), "regime that it leaves"),
        (lambda: autoregression(form="mean"), js.IMM(), "regime that it leaves"),
        (lambda: long_memory(observation_model=autoregression(form="mean")), js.IMM(), "regime that it leaves"),
        (observed, js.DoubleFilter(), "is exact"),
        (student, js.Collapse(), "linear-Gaussian"),
        (pairwise, js.Collapse(40), "over the limit.*Lower the order or the depth"),
        (pairwise, js.Collapse(max_size=3), "over the limit"),
        (pairwise, js.DoubleFilter(max_size=3), "over the limit"),
        (lambda: autoregression(order=30, form="mean"), js.Exact(), "over the limit"),
        (lambda: long_memory(memory=1000), js.Exact(), "covariances=False"),
        (lambda: observed(m=8), js.Exact(parallel=True), "parallel=False"),
    ],
)
def test_refusals(build, method, reason):
    with pytest.raises(ValueError, match=reason):
        js.smooth(build(), noise(40, 1), method=method)


def test_gaps_that_cannot_be_summed_out_are_refused():
    y = with_gaps(noise(5, 1), 2)
    with pytest.raises(ValueError, match="Particles"):
        js.filter(student(), y)
    with pytest.raises(ValueError, match="no sampler"):
        js.filter(student(sampler=None), y, method=js.Particles(KEY, 10))
    with pytest.raises(ValueError, match="no sampler"):
        js.sample(counts(sampler=None), KEY, 5)


def test_exact_does_not_approximate_when_traced_labels_are_unknown():
    model, y = pairwise(), noise(5, 1)
    likelihood = jax.jit(lambda regimes: js.log_likelihood(model, y, regimes=regimes, method=js.Exact()))
    np.testing.assert_allclose(likelihood(LABELS), enumeration.smooth(model, y, regimes=LABELS).log_likelihood)
    assert not np.isfinite(likelihood(LABELS - 1))


def test_regime_model_gives_the_probabilities_and_serves_no_other_verb():
    other, y = pairwise_chain(), noise(5, 1)
    method = js.Collapse(regime_model=other)
    result, expected = js.smooth(pairwise(), y, method=method), enumeration.smooth(other, y)
    np.testing.assert_allclose(result.regime_probs, expected.regime_probs, atol=1e-10)
    np.testing.assert_allclose(result.log_likelihood, expected.log_likelihood)
    assert not result.exact
    for verb, arguments in [(js.forecast, (2,)), (js.predict, ()), (js.impute, ())]:
        with pytest.raises(ValueError, match="regime_model"):
            verb(pairwise(), y, *arguments, method=method)


@pytest.mark.slow
def test_smoothed_variances_of_a_tracker_are_near_its_errors():
    tracker = js.SwitchingStateSpace(
        js.MarkovChain([[0.97, 0.03], [0.08, 0.92]]),
        dynamics=[[1.0, 1.0], [0.0, 1.0]],
        dynamics_cov=[scale * np.outer([0.5, 1.0], [0.5, 1.0]) for scale in (0.01, 2.0)],
        emission=[[1.0, 0.0]],
        emission_cov=[[4.0]],
        initial_mean=[0.0, 1.0],
        initial_cov=10 * np.eye(2),
    )
    run = jax.device_get(js.sample(tracker, jax.random.key(0), 3000))
    y = np.where(np.arange(3000)[:, None] % 15 < 3, np.nan, run.observations)
    result = jax.device_get(js.smooth(tracker, y))
    errors = np.mean((result.mean - run.states) ** 2, 0)
    assert (errors < [1.0, 0.4]).all()
    np.testing.assert_allclose(np.diagonal(result.cov, 0, 1, 2).mean(0) / errors, 1.3, atol=0.4)


def test_many_observations_under_a_vague_prior_in_single_precision():
    emission, prior = noise(9, 1), 1e6
    y = emission.T + 0.1 * noise(2, 9, seed=1)
    laws = {"emission_cov": 0.01 * np.eye(9), "initial_mean": [0.0], "initial_cov": [[prior]]}
    model = js.SwitchingStateSpace(
        js.MarkovChain([[1.0]]), dynamics=[[1.0]], dynamics_cov=[[1.0]], emission=emission, **laws
    )
    result = js.filter(as_dtype(model, np.float32), y.astype(np.float32))
    variance = 1 / (1 / prior + (emission**2).sum() / 0.01)
    np.testing.assert_allclose(result.cov[0, 0, 0], variance, rtol=1e-3)
    np.testing.assert_allclose(result.mean[0], variance * y[0] @ emission / 0.01, rtol=1e-4)
