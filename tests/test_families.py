"""Columns of a family: against SciPy, a grid, the linear model, statsmodels and simulation."""

import dataclasses
import itertools

import builders
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import markov, noise, of_family, with_gaps
from on_a_grid import SYSTEMS, distances
from scipy import special, stats

import jswitch as js
from jswitch.inference.through_columns import _tails_of
from jswitch.models.column_law import ColumnLaw
from jswitch.models.families import Poisson, read_family
from jswitch.models.parts import ColumnTables
from jswitch.recursions.gaussian import Gaussian

KEY = jax.random.key(0)
RATES = {"log": np.exp, "softplus": lambda predictor: np.logaddexp(0, predictor)}
LAWS = {
    dist.Poisson: lambda rate, _: stats.poisson(rate),
    dist.Bernoulli: lambda odds, _: stats.bernoulli(odds / (1 + odds)),
    dist.NegativeBinomial2: lambda mean, shape: stats.nbinom(shape, shape / (shape + mean)),
}
COUNTS = [(family, link) for family in LAWS for link in RATES]
each_count = pytest.mark.parametrize(("family", "link"), COUNTS, ids=lambda one: getattr(one, "__name__", one))
FIELDS = "log_likelihood", "regime_probs", "mean", "cov"


def on_a_grid(family, link, q, name="counts"):
    rng, system = np.random.default_rng(q), SYSTEMS[name]
    loadings, offsets = rng.normal(size=q) * 0.7, rng.normal(size=q) - 0.5
    arguments = {"emission_concentration": np.full(q, 2.0)} if family is dist.NegativeBinomial2 else {}
    arguments |= {"emission": loadings[:, None], "emission_offset": offsets, "emission_cov": None}
    model = dataclasses.replace(system, observation=stats.norm).linear_model()
    system = dataclasses.replace(system, observation=lambda x: LAWS[family](RATES[link](offsets + x * loadings), 2.0))
    return system, model.replace(family=family, link=link, **arguments)


def as_linear(model):
    return model.replace(family=None, link=None, emission_scale=None, emission_cov=np.diag(model.emission_scale**2))


@each_count
@pytest.mark.quick_case(5)
def test_a_law_is_scipys(family, link):
    predictor, shape = np.array([-30, -16, -14, -2, 0, 0.5, 3]), np.full(7, 1.7)
    y = np.minimum([0, 1, 1, 0, 2, np.nan, 17], 1 if family is dist.Bernoulli else np.inf)
    law, expected = ColumnLaw(read_family(family, link), predictor, shape), LAWS[family](RATES[link](predictor), shape)
    log_density, moments, tails = jax.jit(lambda y: (law.log_density(y), law.moments(), law.tails(y)))(y)
    assert log_density == pytest.approx(np.nansum(expected.logpmf(y)), abs=1e-7)
    np.testing.assert_allclose([moments.mean, np.diag(moments.cov)], expected.stats(), rtol=1e-7, atol=1e-14)
    np.testing.assert_allclose(np.exp(tails.lower)[~np.isnan(y)], expected.cdf(y)[~np.isnan(y)], rtol=1e-7)


@pytest.mark.slow
@each_count
def test_draws_have_the_laws_moments(family, link):
    model = of_family(family, link, q=3)
    run = js.sample(model, KEY, 40_000)
    rates = RATES[link](np.asarray(run.states) @ np.asarray(model.emission).T + np.asarray(model.emission_offset))
    mean, variance = LAWS[family](rates, np.asarray(model.emission_concentration)).stats()
    errors = np.asarray(run.observations) - mean
    assert (abs(errors.sum(0)) < 4 * variance.sum(0) ** 0.5).all()
    np.testing.assert_allclose((errors**2 / (1 + variance)).sum(0), (variance / (1 + variance)).sum(0), rtol=0.07)


@pytest.mark.parametrize("q", [20, 2])
@each_count
@pytest.mark.quick_case(0)
def test_the_filter_and_the_smoother_are_near_the_optimum(family, link, q):
    system, model = on_a_grid(family, link, q)
    y = system.simulate(0, 300)[2]
    y[np.random.default_rng(0).random(y.shape) < 0.1], y[50:55] = np.nan, np.nan
    best, found = system.optimum(y), js.smooth(model, y)
    assert not found.exact and found.log_likelihood == pytest.approx(best.log_likelihood, abs=0.6)
    assert (distances(found, best.smoothed) < 0.005).all()


@pytest.mark.slow
def test_rare_leaps_are_seen_through_sparse_counts():
    system, model = on_a_grid(dist.Poisson, "softplus", 12, "leaps")
    y = system.simulate(1, 500)[2]
    assert (distances(js.filter(model, y), system.optimum(y).filtered) < [0.06, 0.01]).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", [dist.Poisson, dist.NegativeBinomial2], ids=lambda one: one.__name__)
def test_a_shared_factor_is_near_quadrature_on_every_edge(family):
    """With everything switching, inputs, and parameters that belong to auxiliary states."""
    chain, rng = builders.chains()["auxiliary"], np.random.default_rng(0)
    own = {"emission": 0.3 * rng.normal(size=(2, 8, 2)), "emission_offset": rng.normal(size=(4, 8))}
    model, inputs = of_family(family, "softplus", chain, q=8, inputs=1, **own), noise(25, 1) / 3
    y = js.sample(model, KEY, 25, inputs=inputs).observations
    found, best = (
        js.filter(model, y, inputs=inputs, method=js.Collapse(moments=own)) for own in (None, js.Quadrature())
    )
    for field in FIELDS:
        np.testing.assert_allclose(
            getattr(found, field), getattr(best, field), atol=0.15 if field == FIELDS[0] else 0.05
        )


def test_normal_columns_are_the_linear_model_with_a_diagonal_covariance():
    model, data = of_family(dist.Normal, inputs=1), {"inputs": noise(9, 1, seed=1)}
    y = with_gaps(noise(9, 5), (2, 1), (0, 4), 5)
    found, expected = (js.filter(one, y, **data) for one in (model, as_linear(model)))
    for field in FIELDS:
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("start", [{}, {"initial_mean": None, "initial_cov": None}], ids=["given", "stationary"])
def test_normal_columns_give_every_verb_the_linear_models_answer(start):
    model, y = of_family(dist.Normal, **start), with_gaps(noise(9, 5), (2, 1), (0, 4), 5)
    verbs = [js.smooth, js.decode, js.predict, js.impute, js.pseudo_residuals, lambda *both: js.forecast(*both, 3)]
    for verb in verbs if not start else verbs[:1]:
        found, expected = (jax.tree.leaves(verb(one, y)) for one in (model, as_linear(model)))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.slow
def test_it_is_exact_just_where_nothing_is_lost():
    y, x, regimes = np.round(abs(noise(6, 5))), noise(6, 2), np.arange(6) % 2
    normal, counts = of_family(dist.Normal), of_family(dist.Poisson)
    assert js.filter(of_family(dist.Normal, chain=markov(1)), y).exact and js.filter(normal, y, regimes=regimes).exact
    assert not js.filter(normal, y).exact and not js.filter(counts, y, regimes=regimes).exact
    found = js.filter(counts, y, states=x, regimes=regimes)
    logs = stats.poisson.logpmf(y, np.exp(x @ np.asarray(counts.emission).T + np.asarray(counts.emission_offset)))
    of_states = js.log_likelihood(as_linear(normal), np.nan * y, states=x, regimes=regimes)
    assert found.exact and found.log_likelihood == pytest.approx(logs.sum() + float(of_states), abs=1e-8)
    assert not js.filter(counts, y, states=with_gaps(x, (3, 0))).exact


@pytest.mark.slow
@pytest.mark.parametrize(("family", "link"), COUNTS[:3])
def test_predictions_have_the_moments_and_quantiles_of_simulated_rows(family, link):
    model = of_family(family, link, dynamics_cov=0.3 * np.eye(2), dynamics_offset=[[0.5, 0], [-0.5, 0.3]])
    y = np.asarray(js.sample(model, KEY, 12).observations)
    ahead, rows = js.forecast(model, y, 1), np.asarray(js.sample_forecast(model, KEY, y, 1, 100_000).observations[:, 0])
    np.testing.assert_allclose(ahead.observation_mean[0], rows.mean(0), rtol=0.03)
    np.testing.assert_allclose(ahead.observation_cov[0], np.cov(rows.T), rtol=0.06, atol=0.03)
    longer = np.r_[y, np.full((1, 5), np.nan)]
    np.testing.assert_allclose(js.impute(model, longer).observation_mean[-1], rows.mean(0), rtol=0.03)
    quantiles = np.asarray(js.predictive_quantiles(model, longer, [0.7]))[0, -1]
    assert ((rows <= quantiles).mean(0) > 0.69).all() and ((rows < quantiles).mean(0) < 0.71).all()


@pytest.mark.slow
@each_count
def test_a_predictions_tails_are_those_of_a_fine_sum_however_sharp_the_counts(family, link):
    rng, chosen = np.random.default_rng(0), read_family(family, link)
    offsets, loadings = np.meshgrid([-3, 0, 3, 7] if link == "log" else [-3, 0, 10, 900], [0, 0.05, 0.3, 1, 2.5])
    offsets, loadings = 1.0 * offsets.ravel(), loadings.ravel() * np.maximum(offsets.ravel() / 10, 1)
    shapes, x = rng.choice([0.3, 3, 300], 20), np.linspace(-8, 8, 40_001)[:, None]
    law, own = Gaussian(np.zeros(1), np.eye(1)), ColumnTables(loadings[:, None], offsets, shapes)
    laws, tails = LAWS[family](RATES[link](offsets + x * loadings), shapes), jax.jit(_tails_of, static_argnums=0)
    for place in (15_000, 20_000, 26_000):
        values = LAWS[family](RATES[link](offsets + x[place] * loadings), shapes).median()
        expected = np.average(laws.cdf(values), 0, stats.norm.pdf(x[:, 0]))
        found = np.exp(tails(chosen, values, law, own))
        np.testing.assert_allclose(found, [expected, 1 - expected], atol=2e-3)


@pytest.mark.slow
def test_no_parameters_give_counts_a_likelihood_far_above_the_true_one():
    y, score = np.round(abs(noise(20, 5))), jax.jit(js.log_likelihood)
    saturated = stats.poisson.logpmf(y, y).sum()
    for loading, offset in itertools.product([1, 5, 20], [-30, -3, 3]):
        model = of_family(dist.Poisson, emission=loading * noise(5, 2), emission_offset=np.full(5, offset))
        assert score(model, 0 * y) < 0.1 and score(model, y) < saturated


@pytest.mark.slow
@pytest.mark.parametrize(("family", "link"), [COUNTS[0], COUNTS[5]])
def test_the_gradient_is_that_of_finite_differences(family, link):
    model = of_family(family, link, builders.gated(2))
    y = with_gaps(js.sample(model, KEY, 15).observations, (3, 1), 7)
    by_gradient, by_differences = builders.two_slopes(model, y)
    assert by_gradient == pytest.approx(by_differences, rel=1e-4)


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize("family", [*LAWS, dist.Normal], ids=lambda one: one.__name__)
def test_em_with_recorded_states_is_a_glm_for_each_column(family):
    import statsmodels.api as sm

    truth, inputs = of_family(family, chain=markov(1), q=4, inputs=1), noise(600, 1) / 3
    run = js.sample(truth, KEY, 600, inputs=inputs)
    x, y = np.asarray(run.states), with_gaps(run.observations, (slice(None, None, 7), 1))
    fit = js.fit(truth.replace(emission=0 * truth.emission), y, states=x, inputs=inputs, method=js.EM(tolerance=1e-10))
    peers = {dist.Poisson: sm.Poisson, dist.Bernoulli: sm.Logit, dist.NegativeBinomial2: sm.NegativeBinomial}
    assert fit.converged and fit.exact

    def start_params(column):
        own = np.c_[truth.emission, truth.emission_input_weights, truth.emission_offset][column]
        return np.r_[own, 1] if family is dist.NegativeBinomial2 else own

    for column in range(4):
        peer = peers.get(family, sm.OLS)(y[:, column], np.c_[x, inputs, np.ones(600)], missing="drop")
        peer = peer.fit() if family is dist.Normal else peer.fit(start_params(column), disp=0, maxiter=200)
        found = np.c_[fit.model.emission, fit.model.emission_input_weights, fit.model.emission_offset][column]
        np.testing.assert_allclose(found, peer.params[:4], atol=1e-3)
        if family is dist.Normal:
            assert fit.model.emission_scale[column] == pytest.approx(peer.resid.std(), rel=1e-4)
        if family is dist.NegativeBinomial2:
            assert fit.model.emission_concentration[column] == pytest.approx(1 / peer.params[4], rel=5e-3)


@pytest.mark.slow
@pytest.mark.long_running
def test_em_keeps_what_is_fixed_or_tied_and_meets_the_gradients_maximum():
    own = {"emission_offset": noise(2, 5) / 3, "emission_scale": np.ones((2, 5))}
    start = of_family(dist.Normal, **own)
    run = js.sample(start, KEY, 300)
    held = {"fixed": {"emission": np.eye(5, 2, dtype=bool)}, "tied": {"emission_offset": np.arange(5) < 2}}
    fits = [js.fit(start, run.observations, states=run.states, method=how, **held) for how in (js.EM(), js.Gradient())]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-3)
    np.testing.assert_array_equal(np.diag(fits[0].model.emission), np.diag(start.emission))
    np.testing.assert_allclose(*fits[0].model.emission_offset[:, :2])


def test_a_family_takes_its_own_noise_link_and_values():
    frame = pd.DataFrame(np.ones((8, 5)), columns=list("abcde"))
    refusals = {
        "emission_cov was given": lambda: of_family(dist.Poisson, emission_cov=np.eye(5)),
        "emission_concentration is missing": lambda: of_family(dist.NegativeBinomial2, emission_concentration=None),
        "emission_cov is missing": lambda: builders.state_space(emission_cov=None),
        "no family for it": lambda: builders.state_space(link="log"),
        "link is 'probit'": lambda: of_family(dist.Bernoulli, "probit"),
        "family is 'Gamma'.*NonlinearSwitching": lambda: of_family(dist.Gamma),
        "a law for each column": lambda: js.SwitchingStateSpace.from_data(frame, family={"a": dist.Poisson}),
        "0.5 at row 0, column 'c'": lambda: js.SwitchingStateSpace.from_data(frame.assign(c=0.5), family=dist.Poisson),
        "2 at row 0, column 0.*0 and 1": lambda: js.filter(of_family(dist.Bernoulli), 2 * frame.to_numpy()),
        "-1 at row 0 of series 1": lambda: js.filter(of_family(dist.Poisson), [frame.to_numpy(), -frame.to_numpy()]),
        "Exact does not apply": lambda: js.filter(of_family(dist.Poisson), frame, method=js.Exact()),
        "takes no model with a family": of_family(dist.Poisson).to_observed,
    }
    for message, call in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.quick_case(0)
@pytest.mark.parametrize(
    ("family", "value", "q"), [(dist.Poisson, -999, 5), (dist.NegativeBinomial2, 2.5, 1), (dist.Bernoulli, 3, 1)]
)
def test_a_value_outside_the_support_is_impossible_under_jit_and_refused_live(family, value, q):
    model, y = of_family(family, q=q), np.ones((3, q))
    y[1, 0] = value
    assert jax.jit(js.log_likelihood)(model, y) == -np.inf
    live, _ = js.update_filter(model, js.start_filter(model), y[0])
    with pytest.raises(ValueError, match=r"row 1, column 0, which is outside the support"):
        js.update_filter(model, live, y[1])


def test_vast_counts_keep_their_variance_and_an_overflow_is_no_gap(float32):
    rates = np.float32([3e4, 3e5, 1e8])
    draws = jax.jit(Poisson("log").draw)(KEY, np.tile(np.r_[np.log(rates), 100], (100_000, 1)), 1)
    np.testing.assert_allclose(np.asarray(draws, float)[:, :3].var(0), rates, rtol=0.015)
    assert np.isposinf(draws[:, 3]).all()


def test_numpyros_forms_of_a_family_and_its_name_are_one():
    forms = dist.NegativeBinomial2, dist.NegativeBinomialLogits, "NegativeBinomial"
    assert len({read_family(form, None) for form in forms}) == 1
    assert read_family(dist.Bernoulli, "logit") == read_family(dist.BernoulliLogits, None)
    assert special.expit(0.3) == pytest.approx(read_family(dist.Bernoulli, None).moments(np.array(0.3), None)[0])
