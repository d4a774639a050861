"""The paths that large problems take give the answers of the plain ones."""

import pickle
import subprocess
import sys

import builders
import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import covariances, markov, noise, state_space
from scipy import signal, special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jswitch as js
from jswitch.learning.methods import regression_step
from jswitch.recursions import folds, lapack, linalg, scans, tuning
from jswitch.recursions.squares import weighted_squares
from jswitch.series import scales
from jswitch.series.data import Series
from jswitch.series.packing import Packing

ROWS = 1300


def transitions(count):
    rng, gaps = np.random.default_rng(count), np.subtract.outer(range(count), range(count))
    masks = {
        "dense": gaps == gaps,
        "banded": abs(gaps) <= 1,
        "left to right": (gaps == 0) | (gaps == -1),
        "cyclic": (gaps == 0) | (gaps % count == count - 1),
        "scattered": (rng.random(gaps.shape) < 0.3) | (gaps == 0),
    }
    for name, mask in masks.items():
        weights = mask * rng.uniform(0.1, 1, gaps.shape) + 20 * np.eye(count)
        yield name, weights / weights.sum(1, keepdims=True)


def series_for(transition, levels):
    """True data; outliers; and a stretch that loses the first regime to underflow, before rows that need it."""
    rng, regimes = np.random.default_rng(0), [0]
    for _ in range(ROWS - 1):
        regimes.append(rng.choice(len(levels), p=transition[regimes[-1]]))
    true = levels[regimes] + rng.standard_normal(ROWS)
    spiked = true.copy()
    spiked[[2, 700]] = 900, -900
    return (
        true,
        spiked,
        np.where((np.arange(ROWS) > 60) & (np.arange(ROWS) < 500), levels[2], levels[0]) + noise(ROWS) / 2,
    )


def best_score(first, moves, densities):
    scores = first + densities[0]
    for row in densities[1:]:
        scores = (scores[:, None] + moves).max(0) + row
    return scores.max()


gradient_of = jax.jit(jax.grad(lambda model, y: js.log_likelihood(model, y, method=js.Exact(allow_gaps=False))))


@pytest.mark.parametrize(("count", "budget"), [(3, 2**21), (7, 2**12), (12, 2**21), (45, 2**21), (44, 2**15)])
@pytest.mark.slow
def test_every_chain_matches_the_textbook_passes(count, budget, monkeypatch):
    monkeypatch.setattr(tuning, "BLOCK_BUDGET", budget)
    levels, first = 2.0 * np.arange(count), np.eye(count)[0]
    for name, transition in transitions(count):
        model = js.SwitchingAutoregression(js.MarkovChain(transition, first), mean=levels[:, None], noise_cov=[[1.0]])
        for y in series_for(transition, levels):
            densities = stats.norm.logpdf(y[:, None], levels)
            with np.errstate(divide="ignore"):
                start, moves = np.log(first), np.log(transition)
            steps, forward, both = enumeration.forward_backward(start + densities[0], moves + densities[1:, None])
            assert js.log_likelihood(model, y) == pytest.approx(steps.sum(), rel=1e-12), name
            smoothed = js.smooth(model, y)
            np.testing.assert_allclose(smoothed.step_log_likelihoods, steps, rtol=1e-9, atol=1e-8, err_msg=name)
            np.testing.assert_allclose(smoothed.regime_probs, both, atol=1e-7, err_msg=name)
            np.testing.assert_allclose(js.filter(model, y).regime_probs, forward, atol=1e-8, err_msg=name)
            assert name == "dense" or not np.asarray(smoothed.regime_probs)[1, transition[0] == 0].any()
            gradient = gradient_of(model, y)
            np.testing.assert_allclose(gradient.mean[:, 0], (both * (y[:, None] - levels)).sum(0), atol=1e-4)
            np.testing.assert_allclose((gradient.chain.transition * transition).sum(1), both[:-1].sum(0), atol=1e-4)
            path = np.asarray(js.decode(model, y))
            score = start[path[0]] + moves[path[:-1], path[1:]].sum() + densities[np.arange(ROWS), path].sum()
            assert score == pytest.approx(best_score(start, moves, densities), rel=1e-12), name
            drawn = np.asarray(js.sample_posterior(model, jax.random.key(0), y, 64).regimes)
            assert (transition[drawn[:, :-1], drawn[:, 1:]] > 0).all()
            assert abs(np.eye(count)[drawn].mean(0) - both).sum(1).mean() < 0.15, name


@pytest.mark.slow
def test_float32_loses_no_regime_to_underflow():
    levels, first = 2.0 * np.arange(4), np.eye(4)[0]
    for name, transition in transitions(4):
        model = js.SwitchingAutoregression(js.MarkovChain(transition, first), mean=levels[:, None], noise_cov=[[1.0]])
        true, _, lost = series_for(transition, levels)
        for y in (true, lost, np.where(np.arange(ROWS) == 2, 30, true)):
            single = js.smooth(builders.as_dtype(model, np.float32), y.astype(np.float32))
            double = js.smooth(model, y)
            assert float(single.log_likelihood) == pytest.approx(float(double.log_likelihood), rel=2e-6), name
            np.testing.assert_allclose(single.regime_probs, double.regime_probs, atol=2e-4, err_msg=name)


@pytest.mark.parametrize("coefficients_switch", [True, False])
@pytest.mark.slow
def test_a_large_m_step_is_the_dense_one(coefficients_switch, monkeypatch):
    monkeypatch.setattr(tuning, "CHUNK_BUDGET", 2**12)
    truth = builders.autoregression(markov(3), order=2, q=4)
    y = 50 + np.asarray(js.sample(truth, jax.random.key(0), 1500).observations)
    switching = ("intercept", "noise_cov") + ("coefficients",) * coefficients_switch
    start = js.SwitchingAutoregression.from_data(y, 3, order=2, switching=switching)
    with pytest.warns(UserWarning, match="limit"):
        monkeypatch.setattr(regression_step, "suits_dense", lambda *sizes: False)
        found = js.fit(start, y, method=js.EM(max_iterations=3), search=False).history
        monkeypatch.setattr(regression_step, "suits_dense", lambda *sizes: True)
        dense = js.fit(start, y, method=js.EM(max_iterations=4), search=False).history
    np.testing.assert_allclose(found, dense[:4], rtol=1e-7)


@pytest.mark.parametrize(("cells", "size"), [(2, 3), (3, 7), (12, 6), (11, 5), (2, 100)])
@pytest.mark.quick_case(2)
def test_weighted_squares(cells, size, monkeypatch):
    monkeypatch.setattr(tuning, "CHUNK_BUDGET", 100)
    weights, values = noise(601, cells), noise(601, size, seed=1)
    found = jax.jit(weighted_squares)(weights, values)
    np.testing.assert_allclose(found, np.einsum("tc,ta,tb->cab", weights, values, values), atol=1e-9)


@pytest.mark.parametrize("rank", [11, 6])
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.slow
def test_large_factors_take_singular_matrices(rank):
    cov = (root := noise(2, 11, rank)) @ root.mT
    lower, inverse, pivots = linalg.ldl(cov)
    assert ((pivots > 0).sum(1) == rank).all()
    np.testing.assert_allclose(lower * pivots[:, None] @ lower.mT, cov, atol=1e-9)
    np.testing.assert_allclose(inverse @ lower, np.eye(11) + 0 * cov, atol=1e-9)
    np.testing.assert_allclose((root := linalg.root(cov)) @ root.mT, cov, atol=1e-9)


def wide_models():
    """With loadings of low rank, a state with no noise in some direction, and observations with none."""
    model = state_space(m=3, q=7, inputs=1)
    silent = np.diag([1.0, 1, 0])
    yield model
    yield model.replace(emission=np.asarray(model.emission) @ silent, dynamics_cov=np.stack([silent, silent]))
    yield model.replace(emission_cov=np.stack([np.diag([0.0, 1, 1, 1, 1, 1, 1])] * 2))


@pytest.mark.slow
def test_reduced_observations_give_the_plain_kalman_steps(monkeypatch):
    y, inputs = noise(12, 7), noise(12, 1, seed=1)

    def results(model):
        smoothed = js.smooth(model, y, inputs=inputs)
        gradient = jax.grad(js.log_likelihood)(model, y, inputs=inputs)
        return smoothed.log_likelihood, smoothed.mean, smoothed.cov, gradient.emission, gradient.dynamics

    found = [results(model) for model in wide_models()]
    monkeypatch.setattr(tuning, "WHITENED_MIN_COLUMNS", 100)
    jax.clear_caches()
    for model, reduced in zip(wide_models(), found, strict=True):
        for ours, plain in zip(reduced, results(model), strict=True):
            np.testing.assert_allclose(ours, plain, rtol=1e-8, atol=1e-9)
    jax.clear_caches()


@pytest.mark.slow
def test_a_filter_that_settles_and_one_that_does_not_match_statsmodels():
    y, rng = noise(700, 9), np.random.default_rng(0)
    emission, emission_cov = rng.standard_normal((9, 5)), covariances(rng, (), 9)

    def build(size, pull):
        matrices = {"dynamics": pull * np.eye(5), "dynamics_cov": size * np.eye(5), "emission": emission}
        first = {"initial_mean": np.zeros(5), "initial_cov": np.eye(5)}
        return js.SwitchingStateSpace(js.MarkovChain([[1.0]]), emission_cov=emission_cov, **matrices, **first)

    for size, pull in ((0.5, 0.8), (1e-6, 1.0)):
        peer = KalmanSmoother(9, 5, design=emission, obs_cov=emission_cov, selection=np.eye(5), tolerance=0)
        peer.bind(y)
        peer["transition"], peer["state_cov"] = pull * np.eye(5), size * np.eye(5)
        peer.initialize_known(np.zeros(5), np.eye(5))
        wanted, found = peer.smooth(), js.smooth(build(size, pull), y)
        np.testing.assert_allclose(found.step_log_likelihoods, wanted.llf_obs, rtol=1e-9)
        np.testing.assert_allclose(found.mean, wanted.smoothed_state.T, atol=1e-9)
        np.testing.assert_allclose(found.cov, np.moveaxis(wanted.smoothed_state_cov, -1, 0), atol=1e-9)
    slope = np.trace(jax.grad(js.log_likelihood)(build(0.5, 0.8), y).dynamics_cov)
    up, down = (float(js.log_likelihood(build(0.5 + step, 0.8), y)) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "columns"), [(2**20, 1), (2**9, 3), (2**9, 10)])
def test_a_batch_in_chunks_has_the_likelihood_and_gradient_of_its_series(budget, columns, monkeypatch):
    monkeypatch.setattr(tuning, "CHUNK_BUDGET", budget)
    rng, lengths = np.random.default_rng(0), np.array([700, 333, 12])
    slopes, covs = 0.1 * rng.normal(size=(2, 2, columns, columns)), np.eye(columns) * np.array([1, 2])[:, None, None]
    chain = js.MarkovChain([[0.99, 0.01], [0.0, 1.0]], [1.0, 0.0])
    model = js.SwitchingAutoregression(chain, coefficients=slopes, noise_cov=covs + 0.3)
    y = np.where(np.arange(700)[:, None] < lengths[:, None, None], rng.normal(size=(3, 700, columns)), np.nan)

    def by_change_point(rows):
        lags = np.stack([rows[1:-1], rows[:-2]], 1)
        errors = rows[2:] - np.einsum("klab,tlb->kta", slopes, lags)
        logs = np.pad(
            [stats.multivariate_normal(cov=covs[k] + 0.3).logpdf(errors[k]) for k in (0, 1)], [(0, 0), (2, 0)]
        )
        stays = np.arange(len(rows))
        prior = stays * np.log(0.99) + np.where(stays < len(rows) - 1, np.log(0.01), 0)
        return special.logsumexp(prior + logs[0].cumsum() + logs[1].sum() - logs[1].cumsum())

    each = [rows[:length] for rows, length in zip(y, lengths, strict=True)]
    np.testing.assert_allclose(js.log_likelihood(model, y, lengths=lengths), list(map(by_change_point, each)))
    together = jax.grad(lambda model: js.log_likelihood(model, y, lengths=lengths).sum())(model)
    apart = [jax.tree.leaves(gradient_of(model, rows)) for rows in each]
    for found, *parts in zip(jax.tree.leaves(together), *apart, strict=True):
        np.testing.assert_allclose(found, sum(parts), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_triangular_solve_in_strips(transpose):
    rng = np.random.default_rng(0)
    lower, right = np.tril(rng.normal(size=(2, 40, 40))) + 8 * np.eye(40), rng.normal(size=(2, 40, 61))
    found = jax.jit(lapack.solve_lower, static_argnums=2)(lower, right, transpose)
    np.testing.assert_allclose((lower.mT if transpose else lower) @ np.asarray(found), right, atol=1e-10)


@pytest.mark.slow
def test_a_default_factor_model_keeps_its_scale_and_converges():
    rng = np.random.default_rng(0)
    factor = signal.lfilter([1], [1, -0.8], rng.normal(size=300))
    y = np.outer(factor, [1, 2, -1, 0.5, 1, 1]) + rng.normal(size=(300, 6))
    start = js.SwitchingStateSpace.from_data(y, 1)
    fit = js.fit(start, y)
    assert fit.converged and np.sum(np.asarray(fit.model.emission) == np.asarray(start.emission)) == 1
    np.testing.assert_allclose(fit.model.emission[1, 0] / fit.model.emission[0, 0], 2, rtol=0.15)
    np.testing.assert_allclose(fit.model.dynamics.ravel(), 0.8, atol=0.1)
    again = js.fit(pickle.loads(pickle.dumps(fit.model)), y)
    assert again.aic == pytest.approx(fit.aic, abs=0.01)
    assert np.sum(np.asarray(again.model.emission) == np.asarray(start.emission)) == 1


@pytest.mark.parametrize(
    ("count", "columns", "expected"),
    [(1, 8, js.EM()), (2, 8, js.Gradient()), (2, 20, js.EM(tolerance=1e-3))],
    ids=["exact", "approximate", "approximate and large"],
)
def test_the_default_method_suits_the_problem(count, columns, expected, monkeypatch):
    def report(method, job):
        raise InterruptedError(method)

    for method in (js.EM, js.Gradient):
        monkeypatch.setattr(method, "_fit", report)
    y = np.random.default_rng(0).normal(size=(100, columns))
    with pytest.raises(InterruptedError) as stop:
        js.fit(js.SwitchingStateSpace.from_data(y, count), y)
    assert stop.value.args[0] == expected


@pytest.mark.parametrize("name", ["hamilton", "observed", "custom", "hidden_markov", "garch", "state_space"])
@pytest.mark.slow
def test_steps_that_round_up_a_block_change_nothing(name, monkeypatch):
    model = builders.zoo()[name]
    y, data = builders.data_for(model, 300)

    def results(model):
        smoothed, slope = js.smooth(model, y, **data), jax.grad(js.log_likelihood)(model, y, **data)
        return smoothed.step_log_likelihoods, smoothed.regime_probs, smoothed.mean, js.decode(model, y, **data), slope

    plain = jax.jit(results)(model)
    monkeypatch.setattr(tuning, "ROUNDED_BLOCK_MIN_STEPS", 10)
    jax.clear_caches()
    assert scans.Blocks.whole(299).size > 299
    for found, wanted in zip(*map(jax.tree.leaves, (jax.jit(results)(model), plain)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-10, equal_nan=False)
    jax.clear_caches()


@pytest.mark.parametrize("count", [1, 5, 12, 70])
@pytest.mark.quick_case(3)
def test_a_draw_among_many_weights_inverts_their_running_total(count):
    rng = np.random.default_rng(count)
    weights = rng.random(count) * np.isin(range(count), rng.choice(count, count // 2 + 1))
    shares = np.append(rng.random(500), [1e-300, 1])
    found = jax.jit(jax.vmap(folds.first_reaching, (None, 0)))(weights, shares)
    np.testing.assert_array_equal(found, np.searchsorted(weights.cumsum(), shares * weights.cumsum()[-1]))


@pytest.mark.slow
def test_a_root_in_halves():
    cov = covariances(np.random.default_rng(0), (2,), 261)
    np.testing.assert_allclose(jax.jit(linalg.root)(cov), np.linalg.cholesky(cov), atol=1e-9)


def test_columns_measured_in_groups_have_their_own_scales():
    y, lengths = 3 + noise(4, 5000, 7) * np.arange(1, 8), np.array([5000, 4000, 5000, 10])
    y[0, 5, 2] = np.nan
    rows = np.concatenate([one[:length] for one, length in zip(y, lengths, strict=True)])
    centre, spread, _ = scales.measure(Packing(Series(y, length=lengths, batched=True)).pack(y))
    np.testing.assert_allclose([centre, spread], [np.nanmean(rows, 0), np.nanstd(rows, 0)])


@pytest.mark.slow
def test_a_stack_taken_in_turn_has_the_usual_values_and_derivatives(monkeypatch):
    monkeypatch.setattr(lapack, "HANGS_ON_STACKS", True)
    covs, right = covariances(np.random.default_rng(0), (3, 4), 20), noise(4, 20, 9)

    def results(cholesky, solve):
        def value(cov, right):
            lower = cholesky(cov)
            return (solve(lower, solve(lower, right, False) ** 2, True) * right).sum() + lower.sum()

        def both(cov):
            slopes = jax.grad(value, (0, 1))
            return value(cov, right), jax.jvp(slopes, (cov, right), (cov**2, right**2))

        return jax.tree.leaves(jax.jit(jax.vmap(both))(covs))

    plain = results(jnp.linalg.cholesky, lapack._solve)
    for found, wanted in zip(results(lapack.cholesky, lapack.solve_lower), plain, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
def test_a_large_factor_inside_shard_map():
    covs = covariances(np.random.default_rng(0), (2,), 12)
    mesh = jax.make_mesh((2,), ("s",), axis_types=(jax.sharding.AxisType.Auto,))
    inverse = jax.shard_map(linalg.inverse, mesh=mesh, in_specs=jax.P("s"), out_specs=jax.P("s"))
    sums = np.linalg.inv(covs).sum(2)
    np.testing.assert_allclose(
        jax.jit(jax.grad(lambda covs: inverse(covs).sum()))(covs), -sums[:, None] * sums[..., None]
    )


MANY_STACKS = """
import jax, numpy as np
from jswitch.recursions import lapack, tuning

jax.config.update("jax_enable_x64", True)
rows = jax.device_put(np.random.default_rng(0).normal(size=(16, 50, 200)))
covs = rows @ rows.mT
roots = jax.jit(lambda covs: [jax.vmap(lapack.cholesky)(covs * (i + 1.5)).sum() for i in range(12)])
for _ in range(300):
    assert np.isfinite(roots(covs)).all()
"""


def test_many_stacks_of_matrices_at_once_do_not_hang():
    subprocess.run([sys.executable, "-c", MANY_STACKS], check=True, timeout=120)
