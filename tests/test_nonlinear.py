"""Nonlinear switching models: against a grid, filterpy, the linear models and their own simulations."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import chains, markov, state_space, with_gaps
from on_a_grid import SYSTEMS, distances
from scipy import stats

import jswitch as js

KEY = jax.random.key(0)
EMISSIONS = {
    "returns": lambda params, step: dist.Normal(0, jnp.exp(step.state / 2)),
    "counts": lambda params, step: dist.Poisson(jnp.exp(step.state)),
    "outliers": lambda params, step: dist.StudentT(4, step.state, 0.3),
    "kink": lambda params, step: dist.Laplace(step.state, 0.15),
    "relay": lambda params, step: (step.state, 0.25 * jnp.eye(1)),
}
RULES = {"extended": js.Extended(), "unscented": js.Unscented(), "quadrature": js.Quadrature()}
FIELDS = "log_likelihood", "regime_probs", "mean", "cov"


def standard(params, step):
    return jnp.zeros(1), jnp.eye(1)


def autoregression(params, step):
    slope, offset, scale = (params[name][step.regime] for name in ("slope", "offset", "scale"))
    return offset + slope * step.state, scale**2 * jnp.eye(1)


def model_of(name, **changes):
    system = SYSTEMS[name]
    params = {field: jnp.array(getattr(system, field), float) for field in ("slope", "offset", "scale")}
    push = (lambda params, step: jnp.array(system.push) * step.state[0]) if np.any(system.push) else None
    functions = {"initial": standard, "dynamics": autoregression, "emission": EMISSIONS[name], "log_transition": push}
    return js.NonlinearSwitching(system.chain, params, **functions | changes)


def disguised(state):
    """The same state, by a way that is not seen to be affine, so that the rules' points are used."""
    return state + 0 * jnp.sin(state)


def as_functions(linear, as_density=False):
    """A `SwitchingStateSpace` with inputs, written as functions."""

    def own(name, step):
        table = linear.table(name, 1)
        return table[step.regime % len(table)]

    def equation(prefix):
        def function(params, step):
            mean = own(prefix, step) @ disguised(step.state) + own(f"{prefix}_offset", step)
            law = mean + own(f"{prefix}_input_weights", step) @ step.inputs, own(f"{prefix}_cov", step)
            return dist.MultivariateNormal(*law) if as_density and prefix == "emission" else law

        return function

    return js.NonlinearSwitching(
        linear.chain,
        {},
        initial=lambda params, step: (own("initial_mean", step), own("initial_cov", step)),
        dynamics=equation("dynamics"),
        emission=equation("emission"),
    )


def assert_same(found, expected, fields=FIELDS, tolerance=1e-7):
    for field in fields:
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=tolerance, err_msg=field)


# Against the optimum.


@pytest.mark.parametrize(
    "name, limits",
    [("counts", 0.003), ("returns", 0.006), ("relay", 0.01), ("outliers", 0.015), ("kink", 0.015)],
)
@pytest.mark.quick_case(0)
def test_the_defaults_are_near_the_optimum(name, limits):
    y = with_gaps(SYSTEMS[name].simulate(0, 400)[2], slice(100, 104))
    model, best = model_of(name), SYSTEMS[name].optimum(y, 600)
    filtered, smoothed = js.filter(model, y), js.smooth(model, y)
    assert not filtered.exact and abs(filtered.log_likelihood - best.log_likelihood) < 1.5
    assert distances(filtered, best.filtered).max() < limits and distances(smoothed, best.smoothed).max() < limits
    assert np.mean(abs(smoothed.cov[:, 0, 0] / best.smoothed.variance - 1)) < 0.15


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize("name", ["relay", "counts"])
def test_particles_converge_and_do_not_thin_out(name):
    y = with_gaps(SYSTEMS[name].simulate(1, 400)[2], slice(100, 104))
    model, best, method = model_of(name), SYSTEMS[name].optimum(y), js.Particles(KEY, 2000, num_paths=300)
    filtered, smoothed = js.filter(model, y, method=method), js.smooth(model, y, method=method)
    assert abs(filtered.log_likelihood - best.log_likelihood) < 1.5
    assert distances(filtered, best.filtered).max() < 0.01 and distances(smoothed, best.smoothed).max() < 0.025
    assert np.mean(smoothed.cov[:20, 0, 0] / best.smoothed.variance[:20]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_covariance_that_reads_the_state_tells_of_the_state():
    y = SYSTEMS["returns"].simulate(0, 50)[2]
    by_moments = model_of("returns", emission=lambda params, step: (jnp.zeros(1), jnp.exp(step.state)[None]))
    assert_same(js.filter(by_moments, y), js.filter(model_of("returns"), y))


# Against the linear models.


@pytest.mark.parametrize("as_density", [False, True], ids=["moments", "density"])
@pytest.mark.parametrize(
    "rule, method", [("unscented", js.Collapse), ("extended", js.IMM), ("quadrature", js.ExpectationPropagation)]
)
@pytest.mark.quick_case(0)
def test_linear_functions_give_the_linear_model(rule, method, as_density):
    linear = state_space(q=2, inputs=1)
    inputs, y = np.random.default_rng(0).normal(size=(12, 1)), np.random.default_rng(1).normal(size=(12, 2))
    y, model = with_gaps(y, 0, (3, 1), 6), as_functions(linear, as_density)
    assert (model.state_dim, model.observation_dim, model.input_dim) == (2, 2, 1)
    found = js.smooth(model, y, inputs=inputs, method=method(moments=RULES[rule]))
    assert_same(found, js.smooth(linear, y, inputs=inputs, method=method()))


@pytest.mark.slow
@pytest.mark.parametrize("as_density", [False, True], ids=["moments", "density"])
def test_the_other_verbs_give_those_of_the_linear_model(as_density):
    linear, rng = state_space(chains()["semi_markov"], q=2, inputs=1), np.random.default_rng(0)
    y, data = with_gaps(rng.normal(size=(9, 2)), (3, 1), 6), {"inputs": rng.normal(size=(9, 1))}
    states = with_gaps(rng.normal(size=(9, 2)), (1, 0), slice(4, 8))
    moments = "observation_mean", "observation_cov"
    verbs = {
        lambda model: js.predict(model, y, **data): (*moments, "regime_probs"),
        lambda model: js.impute(model, y, **data): moments,
        lambda model: js.forecast(model, y, 3, future_inputs=np.ones((3, 1)), **data): (*moments, "mean", "cov"),
        lambda model: js.smooth(model, y, states=states, method=js.Collapse(2), **data): FIELDS,
    }
    model = as_functions(linear, as_density)
    for verb, fields in verbs.items():
        assert_same(verb(model), verb(linear), fields)
    np.testing.assert_array_equal(js.decode(model, y, **data), js.decode(linear, y, **data))
    found, expected = (js.pseudo_residuals(one, y, **data) for one in (model, linear))
    np.testing.assert_allclose(found, expected, atol=0.1 if as_density else 1e-7)


# Against filterpy.


def turning(params, step):
    """A position, a heading and a turn rate, at a speed of one. Only the second regime turns."""
    east, north, heading, rate = step.state
    mean = jnp.array([east + jnp.cos(heading), north + jnp.sin(heading), heading + rate * step.regime, 0.9 * rate])
    return mean, jnp.diag(jnp.array([0.01, 0.01, 1e-4, 0.002]))


def radar(params, step):
    east, north = step.state[:2] - params["site"]
    return jnp.array([jnp.hypot(east, north), jnp.arctan2(north, east)]), jnp.diag(jnp.array([0.3, 0.02]) ** 2)


def tracker(site=(-20.0, 5.0), emission=radar, **options):
    def initial(params, step):
        return jnp.zeros(4), 0.05 * jnp.eye(4)

    chain, params = js.MarkovChain([[0.9, 0.1], [0.15, 0.85]]), {"site": jnp.array(site)}
    return js.NonlinearSwitching(chain, params, initial=initial, dynamics=turning, emission=emission, **options)


@pytest.mark.slow
@pytest.mark.parametrize("scaling", [(1, 0, 0), (0.1, 2, -1)])
def test_the_unscented_imm_is_filterpys(scaling):
    from filterpy.kalman import IMMEstimator, MerweScaledSigmaPoints, UnscentedKalmanFilter

    class Redrawing(UnscentedKalmanFilter):
        def update(self, z):
            self.sigmas_f = self.points_fn.sigma_points(self.x, self.P)
            super().update(z)

    model, filters = tracker(), []
    y = with_gaps(js.sample(model, KEY, 25).observations, 0)
    for regime in range(2):

        def call(function, state, regime=regime):
            step = dataclasses.make_dataclass("Step", ["regime", "state"])(regime, jnp.asarray(state))
            return [np.asarray(part) for part in function(model.params, step)]

        moved, seen = (lambda x, dt, call=call: call(turning, x)[0]), (lambda x, call=call: call(radar, x)[0])
        filters.append(one := Redrawing(4, 2, 1, seen, moved, MerweScaledSigmaPoints(4, *scaling)))
        one.P, one.Q, one.R = 0.05 * np.eye(4), call(turning, np.ones(4))[1], call(radar, np.ones(4))[1]
    theirs = IMMEstimator(filters, np.array([0.6, 0.4]), np.array(model.chain.transition))
    for row in y[1:]:
        theirs.predict()
        theirs.update(row)
    ours = js.filter(model, y, method=js.IMM(moments=js.Unscented(*scaling)))
    np.testing.assert_allclose(ours.mean[-1], theirs.x, atol=1e-8)
    np.testing.assert_allclose(ours.cov[-1], theirs.P, atol=1e-8)


@pytest.mark.slow
def test_the_textbooks_tiny_alpha_takes_singular_noise(float32):
    def dynamics(params, step):
        return disguised(jnp.array([step.state.sum(), step.state[1]])), jnp.diag(jnp.array([0, 0.1]))

    model = model_of("relay", initial=lambda p, s: (jnp.full(2, 60.0), jnp.eye(2)), dynamics=dynamics, emission=first)
    y, tiny = js.sample(model, KEY, 20).observations, js.Collapse(moments=js.Unscented(1e-3, 2))
    model = model.replace(log_transition=None)
    assert_same(js.filter(model, y, method=tiny), js.filter(model, y), tolerance=1e-3)
    with pytest.warns(UserWarning, match="too close for float32"):
        js.start_filter(model, method=tiny)


@pytest.mark.slow
def test_the_default_smoother_linearises_again():
    """The filter lags behind each sudden turn, and so takes its lines at the wrong heading."""
    rates = np.repeat([0, 0.4, 0, -0.4, 0], 12)
    headings = np.cumsum(rates) - rates
    places = np.cumsum(np.c_[np.cos(headings), np.sin(headings)], 0) - [1, 0]
    y = places + np.random.default_rng(0).normal(size=(30, *places.shape))
    model = tracker(emission=lambda params, step: (step.state[:2], jnp.eye(2)))
    found, kims = (js.smooth(model, y, method=method) for method in (None, js.Collapse()))
    assert np.mean((found.mean[..., :2] - places[None]) ** 2) < 0.4 * np.mean((kims.mean[..., :2] - places[None]) ** 2)
    np.testing.assert_allclose(found.step_log_likelihoods, kims.step_log_likelihoods, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [lambda x: jax.nn.softplus(3 * x) / 3, lambda x: jnp.clip(x, -1, 1)])
def test_the_second_pass_keeps_what_a_sensor_at_its_limit_told_the_first(sensor):
    """Lines about the first result have no slope there, and alone would err a quarter more than Kim's smoother."""
    model = js.NonlinearSwitching(
        js.MarkovChain([[1.0]]),
        {},
        initial=standard,
        dynamics=lambda p, s: (0.95 * s.state, 0.4 * jnp.eye(1)),
        emission=lambda p, s: (sensor(s.state), 0.01 * jnp.eye(1)),
    )
    runs = jax.vmap(lambda key: js.sample(model, key, 150))(jax.random.split(KEY, 40))
    found, kims = (js.smooth(model, runs.observations, method=method) for method in (None, js.Collapse()))
    assert np.mean((found.mean - runs.states) ** 2) < np.mean((kims.mean - runs.states) ** 2)


@pytest.mark.slow
def test_the_second_lines_keep_their_slope_where_a_later_row_fixes_the_state():
    one = js.MarkovChain([[1.0]])
    model = js.NonlinearSwitching(
        one, {}, initial=standard, dynamics=lambda p, s: (2 * disguised(s.state), jnp.zeros((1, 1))), emission=first
    )
    found = js.smooth(model, np.zeros(3), states=[np.nan, np.nan, 4.0])
    np.testing.assert_allclose(found.mean[:, 0], [1, 2, 4], atol=1e-9)


def first(params, step):
    return step.state[:1], jnp.eye(1)


# Angles.


def heavy_radar(params, step):
    mean, cov = radar(params, step)
    return dist.StudentT(4, mean, jnp.sqrt(jnp.diag(cov)))


def circular_radar(params, step):
    (distance, bearing), _ = radar(params, step)
    return {"range": dist.Normal(distance, 0.3), "bearing": dist.VonMises(bearing, 2500.0)}


@pytest.mark.slow
@pytest.mark.parametrize("emission", [radar, heavy_radar, circular_radar])
def test_angles_wrap(emission):
    """From the east the track lies about the bearing pi. Turned by half a circle, the bearings have no jump."""

    def facing(params, step):
        seen = params["site"] + params.get("side", 1) * (step.state[:2] - params["site"])
        return emission(params, step._replace(state=seen))

    start = tracker((40.0, 0.0), facing, angles=1)
    model, other = (start.replace(params=start.params | {"side": jnp.array(side)}) for side in (1.0, -1.0))
    y = with_gaps(js.sample(model, KEY, 20).observations, (5, 1))
    assert np.nanmax(y[:, 1]) > 3 and np.nanmin(y[:, 1]) < -3 and np.nanmax(abs(y[:, 1])) <= np.pi
    turned = np.c_[y[:, 0], y[:, 1] % (2 * np.pi) - np.pi]
    assert_same(js.smooth(model, y), js.smooth(other, turned), tolerance=1e-6)
    with pytest.warns(UserWarning, match="convert any degrees"):
        assert_same(js.filter(model, y + np.array([0, 4 * np.pi])), js.filter(model, y), tolerance=1e-6)
    for verb, fields in ((js.predict, ["standardized_residuals", "observation_cov"]), (js.impute, ["observation_cov"])):
        assert_same(verb(model, y), verb(other, turned), fields, 1e-6)


@pytest.mark.slow
def test_the_residuals_of_a_bearing_at_the_cut_are_normal():
    model = tracker((15.0, 0.0), angles=[1])
    y = jax.vmap(lambda key: js.sample(model, key, 6).observations)(jax.random.split(KEY, 300))
    residuals = np.asarray(js.pseudo_residuals(model, y)).reshape(-1, 2)
    assert min(stats.kstest(column, "norm").pvalue for column in residuals.T) > 0.01


# Draws, residuals and live data.


@pytest.mark.slow
def test_draws_have_the_smoothers_moments():
    model, y = model_of("relay"), with_gaps(SYSTEMS["relay"].simulate(2, 100)[2], 50)
    draws, best = js.sample_posterior(model, KEY, y, 2000), SYSTEMS["relay"].optimum(y).smoothed
    assert np.mean((draws.states.mean(0)[:, 0] - best.mean) ** 2) < 0.02 * best.variance.mean()
    assert np.mean(draws.states.var(0)[:, 0] / best.variance) == pytest.approx(1, abs=0.1)
    assert draws.observations[:, 50].var() == pytest.approx(0.25 + best.variance[50], rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts", "outliers", "relay"])
def test_residuals_of_the_models_own_draws_are_normal(name):
    y = js.sample(model := model_of(name), KEY, 2000).observations
    assert stats.kstest(np.asarray(js.pseudo_residuals(model, y))[:, 0], "norm").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name, rule", [("counts", "extended"), ("relay", "quadrature"), ("outliers", "unscented")])
def test_two_derivatives_agree_with_differences(name, rule):
    model = model_of(name)
    y = np.stack([with_gaps(SYSTEMS[name].simulate(seed, 12)[2], 3) for seed in range(2)])[..., None]

    @jax.jit
    def score(factor):
        moved = model._with({"params.scale": factor * model.params["scale"]})
        return js.log_likelihood(moved, y, lengths=np.array([12, 7]), method=js.Collapse(moments=RULES[rule])).sum()

    low, middle, high = (float(score(1 + step)) for step in (-1e-3, 0.0, 1e-3))
    assert jax.grad(score)(1.0) == pytest.approx((high - low) / 2e-3, rel=1e-4)
    assert jax.hessian(score)(1.0) == pytest.approx((high - 2 * middle + low) / 1e-6, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["returns", "counts", "outliers", "relay"])
def test_a_wild_row_in_float32_gives_no_nan(name, float32):
    model, y = model_of(name), SYSTEMS[name].simulate(0, 60)[2]
    y[30] = 1e6
    found = jax.jit(js.smooth)(model, y)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)) and (found.cov >= 0).all()


@pytest.mark.slow
def test_particles_draw_the_missing_rows_that_a_function_reads():
    """y[t] = x[t] + y[t-1] / 2 + noise is a pairwise model, whose Kalman filter takes gaps."""

    def emission(params, step):
        return step.state + step.previous / 2, jnp.eye(1)

    one, params = js.MarkovChain([[1.0]]), {"slope": jnp.array([0.8]), "offset": jnp.zeros(1), "scale": jnp.ones(1)}
    model = js.NonlinearSwitching(one, params, initial=standard, dynamics=autoregression, emission=emission)
    cov = np.array([[1.0, 1], [1, 2]])
    linear = js.PairwiseSwitching(
        one, dynamics=[[0.8, 0], [0.8, 0.5]], noise_cov=cov, initial_mean=[0, 0], initial_cov=cov, state_dim=1
    )
    y = with_gaps(js.sample(linear, KEY, 10).observations, 4, 5)
    assert_same(js.smooth(model, y[:4]), js.smooth(linear, y[:4]))
    assert_same(js.smooth(model, y, method=js.Particles(KEY, 8000, num_paths=2000)), js.smooth(linear, y), FIELDS, 0.15)
    with pytest.raises(ValueError, match=r"gap just before row 5.*step\.previous.*Particles"):
        js.filter(model, y)
    with pytest.raises(ValueError, match=r"read step\.previous.*Particles"):
        js.forecast(model, y[:4], 3)


# How the functions are read.


def test_a_function_may_branch_on_the_regime_in_python():
    system = SYSTEMS["counts"]

    def dynamics(params, step):
        if step.regime == 0:
            return system.slope[0] * step.state, [[system.scale[0] ** 2]]
        return system.offset[1] + system.slope[1] * step.state, [[system.scale[1] ** 2]]

    y = system.simulate(0, 20)[2]
    assert js.log_likelihood(model_of("counts", dynamics=dynamics), y) == pytest.approx(
        float(js.log_likelihood(model_of("counts"), y))
    )


@pytest.mark.slow
def test_a_dict_names_the_columns_in_its_own_order(tmp_path):
    model = tracker(emission=circular_radar, angles="bearing")
    y = pd.DataFrame(np.asarray(js.sample(model, KEY, 10).observations), columns=["range", "bearing"])
    assert (y["range"] > 10).all() and model.angles == (1,)
    js.save(tmp_path / "model.npz", model)
    expected = float(js.log_likelihood(model, y.to_numpy()))
    for copy in (model.replace(params=model.params), js.load(tmp_path / "model.npz", like=model)):
        assert js.log_likelihood(copy, y[["bearing", "range"]]) == pytest.approx(expected)


def test_a_model_can_be_pickled():
    model = model_of("relay", emission=standard, log_transition=None)
    assert pickle.loads(pickle.dumps(model)).dynamics is autoregression


def test_the_inputs_are_as_many_as_the_functions_read():
    def dynamics(params, step):
        return step.state + step.inputs[2], jnp.eye(1)

    assert model_of("relay", dynamics=dynamics).input_dim == 3
    assert model_of("relay", dynamics=dynamics, input_dim=5).input_dim == 5
    with pytest.raises(IndexError):
        model_of("relay", dynamics=dynamics, input_dim=2)


WRONG = {
    r"dynamics returns a mean of shape \(2,\).* in regime 0": {"dynamics": lambda p, s: (p["slope"], jnp.eye(1))},
    r"dynamics .* covariance of shape \(\) in regime 1": {
        "dynamics": lambda p, s: (s.state, 1.0 if s.regime else jnp.eye(1))
    },
    "initial returns a .*Return a mean and a covariance": {"initial": lambda p, s: jnp.zeros(1)},
    r"emission returns a Normal of shape \(2, 2\)": {"emission": lambda p, s: dist.Normal(jnp.eye(2))},
    "another family or shape in regime 1": {"emission": lambda p, s: (dist.Normal, dist.Cauchy)[s.regime](s.state)},
    r"log_transition returns the shape \(1,\)": {"log_transition": lambda p, s: s.state},
    r"angles is \(1,\)": {"angles": (1,)},
    "dynamics reads past the end of an array in regime 0": {"dynamics": lambda p, s: (s.state[1, None], jnp.eye(1))},
    "emission reads past the end of an array in regime 1": {
        "emission": lambda p, s: (p["slope"][:1][s.regime, None], jnp.eye(1))
    },
    "emission must be a function": {"emission": 3},
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_result_is_named(message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        model_of("relay", **WRONG[message], input_dim=0)


NOT_FINITE = {
    "dynamics": lambda p, s: (s.state + jnp.where((s.regime == 1) & (s.time == 3), jnp.nan, 0), jnp.eye(1)),
    "emission": lambda p, s: (s.state, jnp.where((s.regime == 1) & (s.time == 3), -0.1, 1) * jnp.eye(1)),
    "log_transition": lambda p, s: jnp.where(s.time == 3, jnp.array([[0, 0], [jnp.nan, 0]]), s.state[0]),
}


@pytest.mark.parametrize("name", NOT_FINITE)
@pytest.mark.quick_case(0)
def test_a_value_that_is_not_valid_is_named_with_its_regime(name):
    model = model_of("relay", **{"log_transition": None, name: NOT_FINITE[name]})
    message = f"{name} returns NaN.* in regime 1 at row 3"
    with pytest.raises(ValueError, match=message):
        js.log_likelihood(model, np.zeros(6))
    live = js.start_filter(model)
    with pytest.raises(ValueError, match=message):
        for _ in range(6):
            live, _ = js.update_filter(model, live, 0.0)


@pytest.mark.slow
def test_a_cholesky_factor_does_not_pass_for_a_covariance():
    model = tracker(emission=lambda params, step: (step.state[:2], jnp.array([[1, 0], [0.9, 1]])))
    with pytest.raises(ValueError, match=r"emission returns.*not valid"):
        js.log_likelihood(model, np.zeros((3, 2)))


def test_what_cannot_be_done_is_refused():
    model, wide = model_of("counts"), as_functions(state_space(markov(), m=14))
    refusals = {
        "outside the support of Poisson": lambda: js.filter(model, [1, 0.5]),
        "Exact does not apply.*to_observed": lambda: js.filter(model, [1, 2], method=js.Exact()),
        "make beta at least": lambda: js.filter(wide, [1, 2], method=js.IMM(moments=js.Unscented(kappa=-11))),
        "4,782,969 points.*Unscented": lambda: js.filter(wide, [1, 2], method=js.IMM(moments=js.Quadrature())),
        "Add the parentheses": lambda: js.Collapse(moments=js.Extended),
    }
    for message, call in refusals.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


# Learning.


@pytest.mark.slow
@pytest.mark.long_running
def test_a_fit_finds_the_truth_and_comes_back_from_a_file(tmp_path):
    truth = model_of("counts", constraints={"scale": dist.constraints.positive})
    start = truth.replace(params=truth.params | {"slope": jnp.array([0.6, 0.6]), "scale": jnp.array([0.3, 0.3])})
    y, method = js.sample(truth, KEY, 3000).observations, js.Collapse(moments=js.Quadrature(7))
    fit = js.fit(start, y, fixed=["chain", "params.offset"], inference=method)
    for name in ("slope", "scale"):
        assert (abs(fit.model.params[name] - truth.params[name]) < 3 * fit.standard_errors()[f"params.{name}"]).all()
    js.save(tmp_path / "fit.npz", fit)
    assert fit.converged and str(js.load(tmp_path / "fit.npz", like=start).summary()) == str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["unscented", "quadrature"])
def test_a_move_can_cross_a_hard_threshold_that_the_mean_has_not(rule):
    def thermostat(params, step):
        return jnp.tile(jnp.where((step.state[0] > 0) == jnp.array([True, False]), 0, -jnp.inf), (2, 1))

    model = js.NonlinearSwitching(
        js.MarkovChain(np.full((2, 2), 0.5)),
        {},
        initial=lambda params, step: (jnp.array([0.5, 0]), jnp.eye(2)),
        dynamics=lambda params, step: (0.8 * step.state + 0.6 * step.regime - 0.3, 0.1 * jnp.eye(2)),
        emission=lambda params, step: (step.state, 0.2 * jnp.eye(2)),
        log_transition=thermostat,
    )
    found = js.filter(model, np.full((2, 2), np.nan), method=js.Collapse(moments=RULES[rule]))
    # The points see the threshold only as lying between two of them.
    assert found.regime_probs[1, 1] == pytest.approx(stats.norm.cdf(-0.5), abs=0.06)
    assert np.isfinite(found.cov).all()
