"""Default fits on awkward data: the best maximum, true reports, and nothing dropped in silence."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import as_dtype, markov, noise
from numpyro.distributions import constraints
from scipy import stats

import jswitch as js

AR = js.SwitchingAutoregression


def switches(rng, rows, stay=0.97):
    return np.cumsum(rng.random(rows) > stay) % 2


def breaks(count):
    moves = np.eye(count) + 0.02 * np.eye(count, k=1)
    return js.MarkovChain(moves / moves.sum(1, keepdims=True), np.eye(count)[0])


def test_default_finds_the_best_maximum_and_an_own_start_is_only_refined():
    y = js.datasets.us_gdp().values
    start = AR.from_data(y, order=4, form="mean", switching="mean")
    fit = js.fit(start, y)
    assert fit.log_likelihood == pytest.approx(-231.814, abs=0.005)
    lower = next(other.model for other in fit.maxima if other.log_likelihood < -232 and not other.flaw)
    own = lower.replace(noise_cov=1.1 * lower.noise_cov)
    nearest = js.fit(own, y)
    assert nearest.converged and nearest.log_likelihood == pytest.approx(-232.72, abs=0.005)
    assert js.fit(nearest.model, y).log_likelihood == pytest.approx(nearest.log_likelihood, abs=1e-3)
    for options in ({"search": True}, {"restarts": 20}):
        assert js.fit(nearest.model, y, **options).log_likelihood == pytest.approx(-231.814, abs=0.005)


@pytest.mark.slow
def test_three_regimes_of_the_taylor_rule_reach_the_best_known_maximum():
    funds = js.datasets.fed_funds().to_frame()[3:].fillna(0)
    y, inputs = funds.iloc[:, 0], funds.iloc[:, 1:]
    start = AR.from_data(y, 3, order=1, inputs=inputs, switching=("intercept", "coefficients", "input_weights"))
    assert js.fit(start, y, inputs=inputs).log_likelihood == pytest.approx(-180.806, abs=0.005)


@pytest.mark.parametrize("levels", [(3, 0, -3), (0, 3, -3), (3, -3, 0), (0, 3, 0)])
@pytest.mark.quick_case(1)
def test_breaks_are_found_whatever_the_order_of_their_levels(levels):
    y = np.repeat(levels, [25, 50, 35]) + 0.6 * noise(110)
    fit = js.fit(AR.from_data(y, chain=breaks(3), switching="intercept"), y)
    np.testing.assert_allclose(np.bincount(js.decode(fit.model, y)), [25, 50, 35], atol=1)


def test_trending_levels_reach_the_least_squares_answer_in_float32(float32):
    rng = np.random.default_rng(0)
    y = 100 + np.cumsum(1 + np.convolve(rng.normal(size=1000), 0.6 ** np.arange(20), "same"))
    design = np.c_[np.ones(998), y[1:-1], y[:-2]]
    slopes, squares = np.linalg.lstsq(design, y[2:])[:2]
    poor = AR(js.MarkovChain([[1.0]]), intercept=[0.0], coefficients=[[[0.5]], [[0.5]]], noise_cov=[[4.0]])
    fit = js.fit(poor, y)
    assert fit.converged
    np.testing.assert_allclose(fit.model.coefficients.ravel(), slopes[1:], atol=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 998)
    np.testing.assert_allclose(fit.standard_errors()["coefficients"].ravel(), errors[1:], rtol=0.01)


def test_nearly_collinear_inputs_have_their_errors(float32):
    rng = np.random.default_rng(1)
    inputs = 50 + rng.normal(size=(200, 1)) + 0.003 * rng.normal(size=(200, 2))
    y, design = inputs @ [1, 2] + rng.normal(size=200), np.c_[np.ones(200), inputs]
    fit = js.fit(
        AR(js.MarkovChain([[1.0]]), intercept=[0.0], input_weights=[[0.0, 0]], noise_cov=[[1.0]]), y, inputs=inputs
    )
    slopes, squares = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 200)[1:]
    np.testing.assert_allclose(fit.standard_errors()["input_weights"][0], errors, rtol=0.01)
    assert (abs(fit.model.input_weights[0] - slopes[1:]) < 0.01 * errors).all()


def test_two_equal_regimes_are_a_saddle_and_not_a_maximum():
    y = np.repeat([0.0, 4, 0, 4], 30) + noise(120)
    fit = js.fit(AR(js.MarkovChain([[0.9, 0.1], [0.1, 0.9]]), intercept=[[2.0], [2.0]], noise_cov=[[5.0]]), y)
    np.testing.assert_allclose(np.sort(fit.model.intercept[:, 0]), [0, 4], atol=0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*floor")
def test_one_variance_at_zero_leaves_the_others_their_errors():
    rng = np.random.default_rng(3)
    y = np.c_[rng.normal(size=200).cumsum(), np.diff(rng.normal(size=201))] + rng.normal(size=(200, 2))
    eye, diagonal = np.eye(2), ~np.eye(2, dtype=bool)
    start = js.SwitchingStateSpace(
        js.MarkovChain([[1.0]]),
        dynamics=eye,
        dynamics_cov=eye,
        emission=eye,
        emission_cov=eye,
        initial_mean=[0.0, 0],
        initial_cov=eye,
    )
    fit = js.fit(
        start, y, fixed={"dynamics": True, "emission": True, "dynamics_cov": diagonal, "emission_cov": diagonal}
    )
    errors = np.diag(fit.standard_errors()["dynamics_cov"])
    assert 0.1 < errors[0] < 0.4 and np.isnan(errors[1])


def zero_or_exponential(params, step):
    value = step.current[0]
    rest = jnp.log1p(-params["zero"]) + jax.scipy.stats.expon.logpdf(value, scale=params["mean"])
    return jnp.where(value == 0, jnp.log(params["zero"]), rest)


def test_custom_constraints_shape_intervals_and_marks():
    y = np.random.default_rng(0).exponential(np.repeat([0.1, 5, 0.1, 5], 50))
    y[20] = 0
    params = {"mean": jnp.array([0.2, 3.0]), "zero": jnp.array([0.1, 0.1])}
    allowed = {"mean": constraints.positive, "zero": constraints.unit_interval}
    fit = js.fit(js.CustomSwitching(markov(), params, log_density=zero_or_exponential, order=0, constraints=allowed), y)
    rare, never = (line.split() for line in str(fit.summary()).splitlines() if "params.zero" in line)
    assert 0 < float(rare[3]) < 0.01 and never[-1] == "boundary"


def test_rows_lost_to_a_late_column_are_counted_and_announced():
    y = noise(100, 2)
    y[:60, 1] = np.nan
    model = AR(js.MarkovChain([[1.0]]), intercept=[0.0, 0], coefficients=0.1 * np.eye(2)[None], noise_cov=np.eye(2))
    with pytest.warns(UserWarning, match="61"):
        assert js.fit(model, y, fixed=("coefficients", "noise_cov")).num_observations == 39


@pytest.mark.filterwarnings("ignore")
def test_mixed_frequencies_that_leave_no_row_are_refused():
    y = noise(60, 2)
    y[np.arange(60) % 3 > 0, 1] = np.nan
    with pytest.raises(ValueError, match="mixed frequency"):
        js.fit(AR.from_data(y, order=2), y)


def test_stationary_start_that_hides_regimes_warns():
    with pytest.warns(UserWarning, match="initial"):
        js.MarkovChain([[0.9, 0.1], [0.0, 1.0]])


def test_first_regime_of_a_panel_is_learned():
    rng = np.random.default_rng(0)
    y = (4.0 * (np.cumsum(rng.random((200, 5)) < [0, 0.3, 0.3, 0.3, 0.3], 1) > 0) + rng.normal(size=(200, 5)))[
        ..., None
    ]
    chain = js.fit(AR.from_data(y), y).model.chain
    assert chain.initial[0] > 0.97 and chain.transition[1, 0] < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*floor")
@pytest.mark.parametrize("extra", ["constant", "sum"])
def test_redundant_column_is_named_and_spoils_nothing(extra, float32):
    rng = np.random.default_rng(0)
    y = pd.DataFrame({"a": rng.normal(size=600) * (1 + 3 * switches(rng, 600)), "b": rng.normal(size=600)})
    wider = y.assign(extra=1.0 if extra == "constant" else y.a + y.b)
    with pytest.warns(UserWarning, match="Column 'extra' of y"):
        found = js.fit(AR.from_data(wider), wider).model.noise_cov[:, 0, 0]
    np.testing.assert_allclose(np.sort(found), np.sort(js.fit(AR.from_data(y), y).model.noise_cov[:, 0, 0]), rtol=0.01)


@pytest.mark.parametrize("method", [js.Gradient(), pytest.param(js.EM(), marks=pytest.mark.slow)])
def test_moves_and_observations_read_their_own_inputs(method):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    rng = np.random.default_rng(0)
    inputs, regimes = pd.DataFrame(rng.normal(size=(250, 2)), columns=["push", "slope"]), np.zeros(250, int)
    for t in range(1, 250):
        regimes[t] = rng.logistic() + 1.5 * inputs.push[t] + 3 * regimes[t - 1] > 1.5
    y = 3 * regimes + inputs.slope.to_numpy() + rng.normal(size=250)
    chain = js.InputDrivenChain([[1.0, 0], [-1, 0]], np.zeros((2, 2, 2)), regressors=[0])
    start = AR.from_data(y, chain=chain, inputs=inputs, regressors=["slope"], switching="intercept")
    fit = js.fit(start, y, inputs=inputs, method=method)
    moves = np.c_[np.ones(250), inputs.push]
    peer = MarkovRegression(y, 2, exog=inputs.slope.to_numpy(), switching_exog=False, exog_tvtp=moves).fit()
    assert fit.num_parameters == len(peer.params) and fit.log_likelihood == pytest.approx(peer.llf, abs=0.02)
    assert fit.model.input_weights[0, 0] == 0 and not fit.model.chain.weights[..., 1].any()


def sensors(count, noise_variance, prior_variance):
    loadings = np.linspace(0.5, 1.5, count)[:, None]
    model = js.SwitchingStateSpace(
        js.MarkovChain([[1.0]]),
        dynamics=[[1.0]],
        dynamics_cov=[[1.0]],
        emission=loadings,
        emission_cov=noise_variance * np.eye(count),
        initial_mean=[0.0],
        initial_cov=[[prior_variance]],
    )
    times = np.arange(8)
    cov = np.kron(prior_variance + np.minimum.outer(times, times), loadings @ loadings.T) + noise_variance * np.eye(
        8 * count
    )
    y = np.float32(noise(8, 1).cumsum(0) @ loadings.T + noise_variance**0.5 * noise(8, count, seed=1))
    return (
        as_dtype(model, np.float32),
        y,
        stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(cov))).logpdf(y.ravel()),
    )


@pytest.mark.parametrize("case", [(9, 1e-6, 1.0), (2, 0.1, 1e7)], ids=["precise sensors", "vague prior"])
def test_float32_keeps_the_answer(case, float32):
    model, y, expected = sensors(*case)
    assert js.log_likelihood(model, y) == pytest.approx(expected, abs=0.02)


def test_fit_owns_its_data_and_reads_its_penalty_afresh():
    y, strength = js.datasets.hamilton_gnp().values.copy(), [0.0]
    start = AR(markov(), mean=[[-0.4], [1.2]], noise_cov=[[0.6]])

    def ridge(model):
        return strength[0] * (model.mean**2).sum()

    free, twin = (js.fit(start, y, penalty=ridge) for _ in range(2))
    expected = twin.standard_errors()["mean"]
    strength[0] = 50.0
    shrunk = js.fit(start, y, penalty=ridge)
    assert shrunk.model.mean.max() < 0.8 * free.model.mean.max()
    assert shrunk.log_likelihood == pytest.approx(float(js.log_likelihood(shrunk.model, y)))
    y -= 1
    np.testing.assert_allclose(free.standard_errors()["mean"], expected)


def test_missing_row_leaves_the_gradient_of_the_others():
    def above_input(level, step):
        return -((jnp.log(step.current[0] - step.inputs[0]) - level) ** 2) / 2

    model = js.CustomSwitching(js.MarkovChain([[1.0]]), np.array([0.5]), log_density=above_input, order=0, input_dim=1)
    inputs = np.arange(6.0)
    gradient = jax.grad(js.log_likelihood)(model, np.where(inputs == 4, np.nan, inputs + 1), inputs=inputs)
    np.testing.assert_allclose(gradient.params, [-2.5])


def test_gradient_that_is_not_finite_is_named():
    def density(params, step):
        value = step.current[0]
        return jnp.where(value == 0, -params["fine"], jnp.log(value) * params["power"] - value)

    model = js.CustomSwitching(markov(), {"fine": jnp.ones(2), "power": jnp.ones(2)}, log_density=density, order=0)
    with pytest.raises(ValueError, match=r"gradient in params\.power is not finite"):
        js.fit(model, [0.4, 0.0, 2.5, 3.1])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["one series", "a list"])
def test_a_scale_in_a_users_function_does_not_close_in_on_zeros_in_silence(form):
    """The bound lets the fit converge, so that no word of a stall stands in for the warning."""
    rng = np.random.default_rng(0)
    y = (3 + rng.normal(size=200)) * (rng.random(200) > 0.3)
    data = y if form == "one series" else [y[:120], y[120:]]

    def warnings_with(least_scale):
        model = js.CustomSwitching(
            js.MarkovChain(np.full((2, 2), 0.5)),
            {"loc": np.array([0.0, 3.0]), "scale": np.array([0.3, 1.0])},
            order=0,
            log_density=lambda p, s: dist.Normal(p["loc"], p["scale"]).log_prob(s.current[0]),
            constraints={"scale": constraints.greater_than(least_scale)},
        )
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            js.fit(model, data)
        return " ".join(str(warning.message) for warning in said)

    assert f"Regime 0 has closed in on {(y == 0).sum()} rows where y is 0" in warnings_with(1e-5)
    assert "closed in" not in warnings_with(0.1)
