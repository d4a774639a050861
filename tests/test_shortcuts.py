"""The ways in which a job saves work, each beside the plain way to the same answer."""

import functools
import tracemalloc
import warnings

import builders
import enumeration
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from builders import markov, noise, with_gaps
from scipy import special, stats

import jswitch as js
from jswitch.learning import evaluators, samples
from jswitch.learning.methods.convergence import Status
from jswitch.learning.methods.regression_step import RegressionStep
from jswitch.learning.surface import Surface
from jswitch.recursions import linalg
from jswitch.recursions.special import beta_log_density, log_factorial, stirling_rest
from jswitch.series import padding
from jswitch.series.data import Series
from jswitch.series.packing import Packing

AR = js.SwitchingAutoregression


def objective_of(start, y, monkeypatch, **options):
    def stop(method, job):
        raise InterruptedError(job.objective)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError) as stopped:
        patch.setattr(js.Gradient, "_fit", stop)
        js.fit(start, y, method=js.Gradient(), **options)
    return stopped.value.args[0]


def regimes(rows, count, duration, seed=0):
    return np.cumsum(np.random.default_rng(seed).random(rows) < 1 / duration) % count


@pytest.mark.parametrize("name", ["autoregression", "garch", "hidden_markov", "custom", "pairwise_chain", "observed"])
@pytest.mark.quick_case(0)
def test_series_end_to_end_have_the_likelihood_and_the_regimes_of_each_alone(name, monkeypatch):
    monkeypatch.setattr("jswitch.series.joining.ROWS_OF_A_PART", 32)
    y = [noise(rows, 1, seed=rows) for rows in (3, 40, 9, 17, 2, 25)]
    y[1] = with_gaps(y[1], 0, 7) if name == "hidden_markov" else y[1]
    objective = objective_of(builders.zoo()[name], y, monkeypatch)
    space, surface = objective.space, Surface(objective)
    assert evaluators.can_join(objective) and len(surface._evaluator._parts) > 1
    vector, direction = space.start + noise(len(space.start)) / 10, noise(len(space.start), seed=1)

    def plain(step):
        return float(js.log_likelihood(space.constrain(vector + step * direction), y).sum())

    found = surface.evaluate(vector)
    assert found.score == pytest.approx(plain(0), rel=1e-11)
    slope = -surface.num_rows * found.point.gradient @ direction
    assert slope == pytest.approx((plain(1e-6) - plain(-1e-6)) / 2e-6, rel=1e-6)
    probs = Packing(objective.series).unpack(surface.regime_probs(vector), 0)
    expected = np.asarray(js.smooth(space.constrain(vector), y).regime_probs)
    np.testing.assert_allclose(probs[:, 1:40], expected[:, 1:] * probs[:, 1:40].any(-1, keepdims=True), atol=1e-10)
    assert probs[1, 8:40].sum() == pytest.approx(32)


@pytest.mark.parametrize("rows", [40, pytest.param(1500, marks=pytest.mark.slow)])
def test_a_regime_that_underflows_behind_a_tiny_move_is_not_lost(rows, monkeypatch):
    """Regime 1 seems hopeless at row 1, but only it can explain the rows after, and it is all but closed."""
    model = AR(js.MarkovChain([[1.0, 1e-17], [1e-17, 1.0]]), mean=[[0.0], [50.0]], noise_cov=[[1.0]])
    y = np.r_[50.0, 0, np.full(rows - 2, 50.0)]
    for tiny in (1e-17, 1e-300):
        chain = js.MarkovChain([[1.0, tiny], [tiny, 1.0]], [0.5, 0.5])
        logs = np.log(np.asarray(chain.transition))[None] + stats.norm.logpdf(y[1:, None, None], [0, 50])
        alphas = np.log(0.5) + stats.norm.logpdf(y[0], [0, 50])
        for step in logs:
            alphas = special.logsumexp(alphas[:, None] + step, 0)
        expected, own = special.logsumexp(alphas), model.replace(chain=chain)
        assert js.log_likelihood(own, y) == pytest.approx(expected, rel=1e-10)
        objective = objective_of(own, y, monkeypatch, fixed="chain", variance_floor=0)
        assert Surface(objective).score(objective.space.start) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_series_in_groups_by_length_give_what_they_give_together(monkeypatch):
    model, y = builders.zoo()["hamilton"], [noise(rows, 1, seed=rows) for rows in (5, 150, 9, 40, 4, 33, 7, 6, 11)]

    def results():
        with warnings.catch_warnings(action="ignore"):
            methods = js.EM(max_iterations=2), js.Gradient(max_iterations=2)
            fits = [js.fit(model, y, method=method) for method in methods]
        verbs = [verb(model, y) for verb in (js.smooth, js.decode)]
        return jax.tree.leaves([verbs, [(fit.history, fit.maxima[0].rows_by_regime) for fit in fits]])

    together = results()
    monkeypatch.setattr(padding, "_WORK_OF_A_GROUP", 1)
    assert padding.length_groups(np.array(list(map(len, y))), 192, 1) == ((1, 192), (2, 48), (6, 12))
    for found, expected in zip(results(), together, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


def test_icl_is_that_of_the_best_of_all_paths():
    y = [np.array([0.1, -0.4, 2.9, 3.2, 1.4]), np.array([3.3, 1.6, 0.2, -0.1]), np.array([0.3, 2.5, 3.1, 0.0])]
    with warnings.catch_warnings(action="ignore"):
        fit = js.fit(AR(markov(), mean=[[0.0], [3.0]], noise_cov=[[1.0]]), y, fixed=("chain", "noise_cov"))
    chain, best = fit.model.chain, 0
    for one in y:
        paths = np.indices([2] * len(one)).reshape(len(one), -1).T
        logs = stats.norm.logpdf(one, np.asarray(fit.model.mean)[paths, 0]).sum(1)
        logs += np.log(np.asarray(chain.transition))[paths[:, :-1], paths[:, 1:]].sum(1)
        best += (logs + np.log(enumeration.initial(chain))[paths[:, 0]]).max()
    assert js.compare([fit]).to_frame()["icl"][0] == pytest.approx(2 * np.log(13) - 2 * best, rel=1e-9)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_sample_of_long_data_has_its_rare_episode(monkeypatch):
    path = regimes(30_000, 2, 40)
    y = noise(30_000) / 1.5 + 4 * path
    y[17_700:17_820] = 2 + noise(120) * 6
    start = AR.from_data(y, 3)
    sample = samples.sample_of(objective_of(start, y, monkeypatch))
    assert 7000 < sample.num_rows <= 8192 and np.isin(y[17_700:17_820], sample.series.y).all()
    found = js.fit(start, y)
    assert np.sqrt(np.max(found.model.noise_cov)) == pytest.approx(y[17_700:17_820].std(), rel=0.1)
    truth = start.replace(intercept=[[0.0], [4.0], [2.0]], noise_cov=[[[1.0]], [[1.0]], [[81.0]]])
    assert found.log_likelihood == pytest.approx(js.fit(truth, y).log_likelihood, abs=1e-3)


def test_a_series_whose_chain_cannot_come_back_is_not_cut(monkeypatch):
    y = noise(30_000)
    start = AR(js.MarkovChain([[0.999, 0.001], [0, 1]], [1, 0]), mean=[[0.0], [1.0]], noise_cov=[[1.0]])
    assert samples.sample_of(objective_of(start, y, monkeypatch)) is None


@pytest.mark.slow
def test_the_listed_maxima_are_maxima_though_their_runs_were_dropped():
    y = js.datasets.us_gdp().values
    fit = js.fit(AR.from_data(y, 3), y)
    assert any(run.status is Status.DROPPED for run in fit._findings.attempts.runs) and len(fit.maxima) > 3
    with warnings.catch_warnings(action="ignore"):
        gains = [js.fit(one.model, y).log_likelihood - one.log_likelihood for one in fit.maxima if not one.flaw]
    assert np.median(gains) < 0.02


OVERLAPPING = noise(600) / 1.5 + 0.9 * regimes(600, 2, 5)
VAGUE = AR(markov(), mean=[[0.3], [0.8]], noise_cov=[[[1.0]], [[1.5]]])


def test_extrapolated_em_rises_to_the_same_maximum_in_far_fewer_steps():
    quick, best = js.fit(VAGUE, OVERLAPPING, method=js.EM()), js.fit(VAGUE, OVERLAPPING).log_likelihood
    assert quick.converged and np.diff(quick.history).min() > -1e-9
    assert quick.log_likelihood == pytest.approx(best, abs=1e-3)
    with pytest.warns(UserWarning, match="limit"):
        plain = js.fit(VAGUE, OVERLAPPING, method=js.EM(max_iterations=2 * len(quick.history), tolerance=0))
    assert plain.log_likelihood < best - 1e-2


@pytest.mark.parametrize(
    ("start", "method"),
    [(VAGUE, js.EM), (VAGUE, js.Gradient), (builders.state_space(m=1), js.EM)],
    ids=["EM", "L-BFGS", "both"],
)
@pytest.mark.quick_case(1)
def test_a_limit_covers_the_way_from_the_start_to_the_result(start, method):
    with pytest.warns(UserWarning, match="limit after [1-3] iterations"):
        assert len(js.fit(start, OVERLAPPING, method=method(max_iterations=3), search=True).history) <= 4


@pytest.mark.slow
@pytest.mark.long_running
def test_a_large_switching_factor_model_is_fitted_by_em_alone():
    rng, path = np.random.default_rng(0), regimes(700, 2, 50)
    turns = 0.95 * np.array([[[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] for angle in (0.1, 0.8)])
    truth = js.SwitchingStateSpace(
        js.MarkovChain([[0.98, 0.02], [0.02, 0.98]]),
        dynamics=turns,
        dynamics_cov=0.1 * np.eye(2),
        emission=rng.normal(size=(6, 2)),
        emission_cov=0.3 * np.eye(6),
    )
    x = 0.1**0.5 * rng.normal(size=(700, 2))
    for row in range(1, 700):
        x[row] += turns[path[row]] @ x[row - 1]
    y = x @ np.asarray(truth.emission).T + 0.3**0.5 * rng.normal(size=(700, 6))
    fit = js.fit(js.SwitchingStateSpace.from_data(y, 2, state_dim=2), y)
    assert fit.converged and len(fit.history) < 100 and "a little short" in " ".join(fit._account.notes)
    assert fit.log_likelihood > js.log_likelihood(truth, y)
    assert 0 <= js.fit(fit.model, y, method=js.Gradient()).log_likelihood - fit.log_likelihood < 2
    assert abs(np.mean(np.asarray(js.decode(fit.model, y)) == path) - 0.5) > 0.42


@pytest.mark.parametrize("name", ["garch", "hamilton", "state_space", "hidden_markov"])
@pytest.mark.quick_case(3)
def test_one_pass_gives_each_origin_the_forecast_of_its_own_rows(name):
    y = with_gaps(noise(60, 1), 44)
    with warnings.catch_warnings(action="ignore"):
        method = js.Gradient(max_iterations=1)
        result = js.backtest(builders.zoo()[name], y, first=40, horizon=3, refit_every=11, method=method, levels=[0.1])
    for place in (0, 5, 10, 11, 17):
        model = jax.tree.map(lambda leaf, fit=place // 11: leaf[fit], result.models)
        expected = js.forecast(model, y[: 40 + place], 3)
        np.testing.assert_allclose(result.observation_mean[place], expected.observation_mean, atol=1e-10)
        np.testing.assert_allclose(result.observation_cov[place], expected.observation_cov, rtol=1e-9)
        np.testing.assert_allclose(result.regime_probs[place], expected.regime_probs, rtol=1e-9)


@pytest.mark.slow
def test_refits_that_follow_an_earlier_search_end_where_their_own_would():
    y = js.datasets.us_gdp().values
    result = js.backtest(AR.from_data(y, order=1), y, first=110, refit_every=15)
    for number, end in enumerate(range(110, len(y), 15)):
        model = jax.tree.map(lambda leaf, fit=number: leaf[fit], result.models)
        alone = js.fit(AR.from_data(y[:end], order=1), y[:end])
        assert js.log_likelihood(model, y[:end]) == pytest.approx(alone.log_likelihood, abs=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_columns_of_one_family_keep_their_own_arguments_and_places():
    rates, shapes = np.array([[1.0, 4], [6, 2], [3, 9]]), np.array([[2.0, 5], [1, 3]])
    emission = {"a": dist.Poisson(rates[0]), "b": dist.Gamma(shapes[0], 1.0), "c": dist.Poisson(rates[1])}
    emission |= {"d": dist.Poisson(rates[2]), "e": dist.Gamma(shapes[1], 2.0)}
    weights, inputs = np.array([[0.3], [-0.2]]), noise(4, 1)
    model = js.HiddenMarkov(markov(), emission, input_weights={"d.rate": weights})
    y = with_gaps([[1, 2.5, 4, 3, 0.2], [5, 4.0, 0, 8, 1.9], [0, 0.7, 7, 2, 0.4], [3, 6.1, 2, 9, 1.1]], (1, 2))
    laws = [stats.poisson(rates[0]), stats.gamma(shapes[0]), stats.poisson(rates[1])]
    laws += [stats.poisson(rates[2] * np.exp(inputs @ weights.T)), stats.gamma(shapes[1], scale=0.5)]
    logs = np.nansum([(law.logpdf if n in (1, 4) else law.logpmf)(y[:, [n]]) for n, law in enumerate(laws)], 0)
    probs, total, scores = enumeration.initial(model.chain), 0, []
    for row, densities in zip(y, np.exp(logs), strict=True):
        scores.append([stats.norm.ppf(probs @ laws[n].cdf(row[n])) for n in (1, 4)])
        total += np.log(probs @ densities)
        probs = probs * densities / (probs @ densities) @ np.asarray(model.chain.transition)
    assert js.log_likelihood(model, y, inputs=inputs) == pytest.approx(total, rel=1e-12)
    np.testing.assert_allclose(js.pseudo_residuals(model, y, inputs=inputs)[:, [1, 4]], scores, rtol=1e-9)


def test_the_gamma_function_keeps_its_digits():
    counts = np.r_[np.arange(30.0), 1e3, 1e9]
    np.testing.assert_allclose(log_factorial(counts), special.gammaln(counts + 1), rtol=1e-13)
    shapes, value = np.array([[1e-3, 0.5, 7.9, 8.1, 3e4], [2.0, 1e-2, 8.0, 1.0, 7e4]]), np.full(5, 0.3)
    np.testing.assert_allclose(beta_log_density(value, *shapes), stats.beta(*shapes).logpdf(value), rtol=1e-10)
    single = beta_log_density(np.float32(value), *np.float32(shapes))
    np.testing.assert_allclose(single, stats.beta(*shapes).logpdf(value), atol=1e-3)


def test_the_gamma_function_has_its_two_derivatives():
    x, slope = np.array([1e-20, 1e-3, 0.5, 7.9, 8.0, 8.1, 50]), jax.grad(stirling_rest)
    np.testing.assert_allclose(jax.vmap(slope)(x), special.digamma(x) - np.log(x) + 0.5 / x, rtol=1e-9)
    np.testing.assert_allclose(jax.vmap(jax.grad(slope))(x), special.polygamma(1, x) - 1 / x - 0.5 / x**2, rtol=1e-9)


@pytest.mark.parametrize(("size", "rank"), [(4, 4), (4, 2), (10, 10), (10, 7)])
@pytest.mark.quick_case(1)
def test_the_derivative_of_a_factored_covariance(size, rank):
    root, direction = noise(2, size, rank), noise(2, size, rank, seed=1)

    def factors(step):
        moved = root + step * direction
        return linalg.ldl(moved @ moved.mT + np.eye(size)[None] * (rank == size))

    for found, up, down in zip(jax.jvp(factors, (0.0,), (1.0,))[1], factors(1e-6), factors(-1e-6), strict=True):
        np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_fit_to_very_unequal_series_holds_no_padded_probabilities():
    """The padded data is 16 MB, and each regime's probabilities would be as much again, several times over."""
    lengths = [4096] + [4] * 511
    y = np.split(3.0 * regimes(sum(lengths), 4, 20) + noise(sum(lengths)), np.cumsum(lengths)[:-1])
    start = AR.from_data(y, 4)
    js.fit(start, y, search=False)
    tracemalloc.start()
    fit = js.fit(start, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 8 * max(lengths) * len(lengths)
    np.testing.assert_allclose(np.sort(fit.model.intercept[:, 0]), [0, 3, 6, 9], atol=0.15)


def test_packed_rows_are_each_series_and_then_a_blank():
    y = np.arange(1.0, 10).reshape(3, 3, 1)
    packing = Packing(Series(y, length=np.array([3, 1, 2]), batched=True))
    assert packing.pack(y, 0)[:, 0].tolist() == [1, 2, 3, 0, 4, 0, 7, 8, 0]
    assert packing.unpack(packing.pack(y[..., 0]), 0).tolist() == [[1, 2, 3], [4, 0, 0], [7, 8, 0]]


@pytest.mark.slow
def test_em_on_very_unequal_series_takes_the_steps_that_it_takes_with_their_padding(monkeypatch):
    y = [np.exp(regimes(rows, 2, 10, seed=rows) + noise(rows, seed=rows) / 3) for rows in (300, 5, 9, 20, 3, 14)]
    start, method = js.HiddenMarkov.from_data(y, 2, family=dist.Gamma), js.EM(max_iterations=4, tolerance=0)
    with pytest.warns(UserWarning, match="reached its limit"):
        found = js.fit(start, y, method=method, search=False)
        monkeypatch.setattr("jswitch.learning.methods.emission_step._real_rows", lambda series: None)
        expected = js.fit(start, y, method=method, search=False)
    np.testing.assert_allclose(found.history, expected.history, rtol=1e-9)


@pytest.mark.parametrize("from_data", [AR.from_data, functools.partial(js.HiddenMarkov.from_data, family=dist.Normal)])
def test_a_list_of_series_has_the_start_of_their_stack(from_data):
    y = noise(9, 30, 1) + np.arange(9.0)[:, None, None]
    found, expected = from_data(list(y), 2), from_data(y, 2)
    assert found.chain.initial is None
    jax.tree.map(np.testing.assert_allclose, jax.tree.leaves(found), jax.tree.leaves(expected))


@pytest.mark.parametrize(("count", "columns", "is_dense"), [(2, 3, True), (6, 10, True), (16, 50, False)])
def test_em_solves_one_dense_system_only_where_that_is_cheap(count, columns, is_dense, monkeypatch):
    covs = np.tile(np.eye(columns), (count, 1, 1))
    start = AR(js.MarkovChain(np.full((count, count), 1 / count)), intercept=noise(count, columns), noise_cov=covs)
    assert RegressionStep.of(objective_of(start, noise(2000, columns), monkeypatch)).is_dense == is_dense
