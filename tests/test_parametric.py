"""Models built from parameters of the user's own, the burn-in, and the stationary start."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from builders import markov, noise, observed, state_space
from numpyro.distributions import constraints
from scipy import linalg

import jswitch as js
from jswitch.releases import enable_x64

pytestmark = pytest.mark.usefixtures("usual_promotion")
KEY, ONE = jax.random.key(0), js.MarkovChain([[1.0]])
GNP = js.datasets.hamilton_gnp().values


def arma(p):
    return js.SwitchingStateSpace(
        ONE,
        dynamics=jnp.array([[p["ar"], 0], [1, 0]]),
        dynamics_cov=jnp.diag(jnp.array([p["variance"], 0])),
        emission=jnp.array([[1, p["ma"]]]),
        emission_offset=jnp.array([p["mean"]]),
        emission_cov=[[0.0]],
    )


def arma_start():
    limits = {"ar": constraints.interval(-1, 1), "variance": constraints.positive}
    return js.Parametric(arma, {"ar": 0.2, "ma": 0, "mean": 1, "variance": 1.0}, limits)


@pytest.fixture(scope="module")
def fits():
    peer = sm.tsa.SARIMAX(GNP, np.ones(len(GNP)), order=(1, 0, 1), loglikelihood_burn=5)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return js.fit(arma_start(), GNP, burn_in=5), peer.fit(disp=0, cov_type="approx", pgtol=1e-10, factr=10)


@pytest.mark.slow
def test_an_arma_model_agrees_with_statsmodels(fits):
    (ours, theirs), names = fits, ["mean", "ar", "ma", "variance"]
    assert ours.exact and ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    assert (ours.num_parameters, ours.num_observations) == (4, 130)
    np.testing.assert_allclose([ours.model.params[name] for name in names], theirs.params, atol=1e-3)
    labels = [f"params.{name}" for name in names]
    np.testing.assert_allclose(ours.covariance().loc[labels, labels], theirs.cov_params(), atol=2e-4)


def test_a_function_has_the_delta_methods_error(fits, tmp_path):
    js.save(tmp_path / "fit.npz", fits[0])
    for fit in fits[0], js.load(tmp_path / "fit.npz", like=arma_start()):
        p, cov = fit.model.params, fit.covariance().loc[["params.ar", "params.ma"], ["params.ar", "params.ma"]].values
        found, slope = fit.estimate(lambda m: m.params["ar"] * m.params["ma"]), np.array([p["ma"], p["ar"]])
        np.testing.assert_allclose(found, [p["ar"] * p["ma"], np.sqrt(slope @ cov @ slope)], rtol=1e-5)


def sum_of_two(p):
    return js.HiddenMarkov(ONE, dist.Normal(p["a"] + p["b"], 1.0))


def test_only_what_the_data_tells_has_an_error():
    fit = js.fit(js.Parametric(sum_of_two, {"a": 0.0, "b": 0.0}), noise(100))
    assert np.isnan(fit.estimate(lambda m: m.params["a"]).standard_error)
    assert fit.estimate(lambda m: m.params["a"] + m.params["b"]).standard_error == pytest.approx(0.1, rel=1e-4)


def test_a_printed_summary_leaves_out_what_was_never_free():
    start = js.SwitchingAutoregression(markov(), mean=[[0.0], [1.0]], noise_cov=[[1.0]])
    summary = js.fit(start, GNP, fixed="noise_cov").summary()
    assert "noise_cov[0, 0]" in summary.to_frame().index and "noise_cov[0, 0]" not in str(summary)


def test_a_burn_in_is_filtered_but_not_scored():
    model, y = state_space(), noise(9, 1)
    steps = js.filter(model, y).step_log_likelihoods
    np.testing.assert_allclose(js.log_likelihood(model, [y, y[:6]], burn_in=4), [steps[4:].sum(), steps[4:6].sum()])
    np.testing.assert_allclose(
        js.distributions.Switching(model, 9, burn_in=4, method=js.Collapse()).log_prob(y), steps[4:].sum()
    )


@pytest.mark.slow
def test_the_stationary_start_is_where_a_long_run_of_gaps_ends():
    given = state_space()
    model = given.replace(initial_mean=None, initial_cov=None)
    found, limit = js.filter(model, [np.nan]), js.filter(given, np.full(200, np.nan))
    for name in "regime_probs", "regime_mean", "regime_cov":
        np.testing.assert_allclose(getattr(found, name)[0], getattr(limit, name)[-1], atol=1e-9)
    alone = model.replace(dynamics=given.dynamics[0], dynamics_cov=given.dynamics_cov[0], dynamics_offset=None)
    np.testing.assert_allclose(
        js.filter(alone, [np.nan]).cov[0], linalg.solve_discrete_lyapunov(alone.dynamics, alone.dynamics_cov)
    )


def scaled_state(p):
    model = observed()
    return model.replace(offset=model.offset * jnp.array([p["of_x"], p["of_y"]]))


@pytest.mark.slow
def test_what_y_cannot_teach_is_held():
    with pytest.warns(UserWarning, match="does not depend on the state's parameters"):
        fit = js.fit(js.Parametric(scaled_state, {"of_x": 1.0, "of_y": 1.0}), noise(60))
    assert fit.num_parameters == 1 and fit.model.params["of_x"] == 1


@pytest.mark.slow
def test_every_verb_is_that_of_the_model_it_builds():
    model, y = arma_start(), noise(6)
    for verb in js.smooth, js.predict, lambda m, y: js.forecast(m, y, 2), lambda m, y: js.sample(m, KEY, 4):
        jax.tree.map(np.testing.assert_array_equal, verb(model, y), verb(model.model, y))
    batch = jax.vmap(lambda ar: model.replace(params=model.params | {"ar": ar}))(jnp.array([0.2, 0.5]))
    assert js.log_likelihood(batch, y)[0] == pytest.approx(float(js.log_likelihood(model, y)))


@pytest.mark.slow
@pytest.mark.long_running
def test_the_posterior_is_near_the_fit(fits):
    fit = fits[0]
    draws = js.distributions.sample_parameters(fit.model, KEY, GNP, 300, burn_in=5, num_warmup=200, num_chains=2)
    for name in "mean", "variance":
        assert (
            abs(np.median(draws.parameters[f"params.{name}"]) - fit.model.params[name])
            < fit.standard_errors()[f"params.{name}"]
        )
    assert draws.forecast(2).observation_mean.shape == (2, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.Parametric(lambda p: 3, {"a": 1.0}), "must return a jswitch model"),
        (lambda: js.Parametric(sum_of_two, {}), "no number"),
        (lambda: js.Parametric(sum_of_two, {"a": 1, "b": 1}, {"c": constraints.positive}), "which params lacks"),
        (lambda: js.Parametric(sum_of_two, {"a": -1, "b": 1}, {"a": constraints.positive}), "bad entry in 'a'"),
        (lambda: js.Parametric(sum_of_two, {"a": 1, "b": 1}, constraints.positive), "Pass a dict, such as {'a'"),
        (lambda: js.fit(arma_start(), GNP, method=js.EM()), "Parametric"),
        (lambda: js.log_likelihood(arma_start(), noise(5), burn_in=5), "none would be scored"),
        (lambda: state_space(initial_mean=None, initial_cov=None, dynamics=np.eye(2)), "stationary"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.slow
def test_a_float32_fit_builds_a_float32_model():
    def build(p):
        return js.SwitchingAutoregression(js.MarkovChain([[1.0]]), intercept=p["level"][None], noise_cov=[[1.0]])

    with enable_x64(False):
        fit = js.fit(js.Parametric(build, {"level": 0.0}), [1.0, 2.0, 6.0])
        assert {leaf.dtype.name for leaf in jax.tree.leaves(fit.model.model)} == {"float32"}
        np.testing.assert_allclose(fit.model.model.intercept, [3], rtol=1e-5)
