"""A model of a few parts gets every verb, and so does a method that builds a filter. Most classes are the guide's."""

import ast
import dataclasses
import re
from pathlib import Path

import enumeration
import filterpy.kalman
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from builders import chains, hidden_markov, markov, noise, state_space, with_gaps

import jswitch as js
from jswitch import extend as ex

KEY = jax.random.key(0)
BLOCKS = re.findall(
    r"^```python\n(.*?)^```", (Path(__file__).parent.parent / "docs/extending.md").read_text(), re.S | re.M
)
GUIDE = {"__name__": __name__}
for block in BLOCKS:
    definitions = [
        node for node in ast.parse(block).body if not isinstance(node, ast.Assign | ast.Expr | ast.For | ast.Assert)
    ]
    exec(compile(ast.Module(definitions, []), "extending.md", "exec"), GUIDE)
SwitchingLogistic, Pendulum, ExtendedKalman = (
    GUIDE[name] for name in ("SwitchingLogistic", "Pendulum", "ExtendedKalman")
)

LOC, SCALE = np.array([[0.0, 1], [2, -1]]), np.array([[0.5, 1], [2, 0.7]])


def assert_same(found, expected, *fields, tolerance=1e-9):
    for field in fields:
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=tolerance, err_msg=field)


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize("chain", ["markov", "auxiliary", "semi_markov"])
@pytest.mark.quick_case(0)
def test_the_guides_model_equals_enumeration(chain):
    model, y = SwitchingLogistic(chains()[chain], loc=LOC, scale=SCALE), with_gaps(noise(5, 2), 2)
    logs = np.nan_to_num(scipy.stats.logistic.logpdf(y[:, None], LOC, SCALE).sum(-1))
    log_likelihood, probs = enumeration.by_densities(model.chain, logs)[:2]
    found = js.smooth(model, y)
    assert found.exact and found.log_likelihood == pytest.approx(log_likelihood, rel=1e-10)
    np.testing.assert_allclose(found.regime_probs, probs, atol=1e-10)


@pytest.mark.usefixtures("usual_promotion", "float32")
@pytest.mark.slow
def test_the_guides_model_keeps_every_law():
    report = ex.check_laws(SwitchingLogistic.from_data, series=["plain", "halt", "panel"], max_columns=2)
    assert set(report.values()) == {"passed"} and len(report) == 14


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.slow
def test_the_guides_model_has_default_priors():
    truth = SwitchingLogistic(markov(), loc=LOC[:, :1], scale=SCALE[:, :1])
    y = js.sample(truth, KEY, 600).observations
    draws = js.distributions.sample_parameters(truth, KEY, y, 200, num_warmup=200, num_chains=1, progress=False)
    np.testing.assert_allclose(draws.parameters["scale"].mean((0, 1)), truth.scale, rtol=0.25)


@pytest.mark.usefixtures("usual_promotion", "float32")
@pytest.mark.slow
def test_the_battery_finds_a_sampler_that_contradicts_the_moments():
    class Narrow(SwitchingLogistic):
        def parts(self):
            parts = super().parts()
            return dataclasses.replace(parts, sampler=ex.Sampler(lambda key, row: 0.8 * parts.sampler.draw(key, row)))

    with pytest.raises(AssertionError, match=r"(?s)The law predictions, markov, plain fails.*of the draws"):
        ex.check_laws(Narrow.from_data, laws="predictions")


@pytest.mark.usefixtures("usual_promotion", "float32")
@pytest.mark.slow
def test_the_battery_finds_a_density_that_contradicts_the_sampler():
    class Wide(SwitchingLogistic):
        def parts(self):
            wider = SwitchingLogistic.parts(self.replace(scale=1.2 * self.scale))
            return dataclasses.replace(super().parts(), density=wider.density)

    with pytest.raises(AssertionError, match="The law density, markov, plain fails"):
        ex.check_laws(Wide.from_data, laws="density")


@pytest.mark.usefixtures("usual_promotion", "float32")
@pytest.mark.slow
def test_the_battery_finds_a_scale_with_no_floor():
    class Unguarded(SwitchingLogistic):
        scale: jax.Array = ex.parameter(ex.Kind.NUMBER, "y", regime_axes=1)

    with pytest.raises(AssertionError, match="The law soundness, markov, zeros fails"):
        ex.check_laws(Unguarded.from_data, laws="soundness", series="zeros")


@pytest.mark.parametrize(
    ("options", "words"),
    [({"laws": "unit"}, "laws is 'unit'. Choose"), ({"laws": "units", "series": "halt"}, "no case in common")],
)
def test_the_battery_refuses_an_empty_choice(options, words):
    with pytest.raises(ValueError, match=words):
        ex.check_laws(SwitchingLogistic.from_data, **options)


def test_the_guides_method_is_short():
    assert sum(block.count("\n") for block in BLOCKS if "LinearizingFilter" in block) < 50


def pendulum(chain, damping):
    return Pendulum(chain, damping=damping, state_cov=1e-3 * np.eye(2), noise_cov=[[0.05]])


def test_the_guides_method_is_filterpys_extended_filter():
    model, y = pendulum(js.MarkovChain([[1.0]]), [0.3]), np.sin(np.cos(0.1 * np.arange(30))) + 0.2 * noise(30)
    peer = filterpy.kalman.ExtendedKalmanFilter(2, 1)
    peer.x, peer.P, peer.Q, peer.R = np.array([1.0, 0]), 0.1 * np.eye(2), 1e-3 * np.eye(2), np.array([[0.05]])
    means, total = [], 0
    for value in y:
        peer.update(value, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
        means.append(peer.x.copy())
        total += scipy.stats.norm.logpdf(peer.y[0], 0, peer.S[0, 0] ** 0.5)
        (angle, speed), slopes = peer.x, np.array([-0.1 * np.cos(peer.x[0]), 0.97])
        speed = 0.97 * speed - 0.1 * np.sin(angle)
        peer.F = np.array([[1, 0] + 0.1 * slopes, slopes])
        peer.predict()
        peer.x = np.array([angle + 0.1 * speed, speed])
    found = js.filter(model, y, method=ExtendedKalman())
    np.testing.assert_allclose(found.mean, means, atol=1e-10)
    assert found.log_likelihood == pytest.approx(total, rel=1e-10) and not found.exact
    ahead = js.forecast(model, y, 1, method=ExtendedKalman())
    np.testing.assert_allclose(ahead.observation_mean[0], np.sin(peer.x[:1]), atol=1e-10)


class Straight(ex.Model):
    """A `SwitchingStateSpace` in the form that the guide's method takes."""

    chain: js.MarkovChain
    slope: jax.Array = ex.parameter(ex.Kind.SLOPE, "x", "x", regime_axes=1)
    loadings: jax.Array = ex.parameter(ex.Kind.SLOPE, "y", "x", regime_axes=1)

    def initial(self, regime):
        return jnp.ones(2), jnp.eye(2)

    def dynamics(self, regime, x):
        return self.slope[regime] @ x, 0.5 * jnp.eye(2)

    def emission(self, regime, x):
        return self.loadings[regime] @ x, 0.3 * jnp.eye(2)

    def as_state_space(self):
        covs = {"dynamics_cov": 0.5 * np.eye(2), "emission_cov": 0.3 * np.eye(2), "initial_cov": np.eye(2)}
        return js.SwitchingStateSpace(
            self.chain, dynamics=self.slope, emission=self.loadings, initial_mean=np.ones(2), **covs
        )


def live_rows(model, y, method):
    live = js.start_filter(model, lag=2, method=method)
    for row in y:
        live, _ = js.update_filter(model, live, row)
    return js.smooth_recent(model, live)


STATE, OBSERVATION = ("regime_probs", "mean", "cov"), ("observation_mean", "observation_cov")
VERBS = {
    "smooth": (lambda model, y, method: js.smooth(model, y, method=method), *STATE, "log_likelihood"),
    "ragged": (lambda model, y, method: js.smooth(model, [y, y[:4]], method=method), *STATE, "log_likelihood"),
    "labelled": (lambda model, y, method: js.filter(model, y, regimes=[0, -1, 1] * 2, method=method), *STATE),
    "states": (lambda model, y, method: js.filter(model, y, states=y[::-1], method=method), *STATE, "log_likelihood"),
    "forecast": (lambda model, y, method: js.forecast(model, y, 3, method=method), *STATE, *OBSERVATION),
    "predict": (lambda model, y, method: js.predict(model, y, method=method), "regime_probs", *OBSERVATION),
    "impute": (lambda model, y, method: js.impute(model, y, method=method), *OBSERVATION),
    "smooth_recent": (live_rows, *STATE),
}


@pytest.mark.parametrize("chain", ["markov", "auxiliary"])
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.quick_case(14)
def test_on_a_linear_model_the_guides_method_is_collapse(verb, chain):
    model = Straight(chains()[chain], slope=0.5 * noise(2, 2, 2), loadings=noise(2, 2, 2, seed=1))
    y, (call, *fields) = with_gaps(noise(6, 2), 2, (4, 0)), VERBS[verb]
    assert_same(call(model, y, ExtendedKalman()), call(model.as_state_space(), y, js.Collapse()), *fields)


@pytest.mark.slow
def test_the_gradient_through_the_guides_method_is_that_of_differences():
    def score(damping):
        return js.log_likelihood(pendulum(markov(), damping * np.array([0.1, 1])), noise(9), method=ExtendedKalman())

    assert jax.grad(score)(1.0) == pytest.approx(float(score(1 + 1e-5) - score(1 - 1e-5)) / 2e-5, rel=1e-6)


def test_a_model_with_no_law_asks_for_a_method():
    with pytest.raises(ValueError, match="method"):
        js.filter(pendulum(markov(), [0.1, 1.0]), noise(5))
    with pytest.raises(ValueError, match="does not rank whole paths"):
        js.decode(pendulum(markov(), [0.1, 1.0]), noise(5), method=ExtendedKalman())


class Hamilton(ex.Filter):
    """The forward pass alone, for a model with no state."""

    def _seen(self, log_prior, row):
        log_joint = log_prior + self.model.parts().density.log_density(row)[0]
        total, count = jax.nn.logsumexp(log_joint), len(log_prior)
        return ex.Belief(log_joint - total, ex.Gaussian(jnp.zeros((count, 0)), jnp.zeros((count, 0, 0)))), total

    def start(self, row):
        return self._seen(self.log_initial(row), row)

    def update(self, belief, row):
        return *self._seen(jax.nn.logsumexp(belief.log_probs[:, None] + self.log_moves(row), 0), row), None


class ByHamilton(ex.FilterMethod):
    def build_filter(self, model, needs):
        return Hamilton(model, needs)


def test_a_filter_of_two_functions_serves_what_those_allow():
    model, y = hidden_markov(), noise(7)
    assert_same(js.filter(model, y, method=ByHamilton()), js.filter(model, y), "regime_probs", "log_likelihood")
    live = js.start_filter(model, method=ByHamilton())
    for value in y:
        live, _ = js.update_filter(model, live, value)
    assert live.log_likelihood == pytest.approx(float(js.log_likelihood(model, y)), rel=1e-10)
    for verb, lacking in ((js.smooth, "step_back"), (js.predict, "predict")):
        with pytest.raises(ValueError, match=f"its Hamilton has no {lacking}"):
            verb(model, y, method=ByHamilton())


def plain(cls):
    return cls(markov(), loc=LOC[:, :1], scale=SCALE[:, :1])


@pytest.mark.usefixtures("usual_promotion")
def test_a_filter_that_would_score_the_rows_conditioned_on_is_refused():
    class Lagged(SwitchingLogistic):
        def dependence(self):
            return ex.Dependence(conditioned_rows=1)

    with pytest.raises(ValueError, match=r"Hamilton would score them.*row.scored"):
        js.log_likelihood(plain(Lagged), noise(7), method=ByHamilton())


@pytest.mark.usefixtures("usual_promotion")
def test_a_filter_that_cannot_pass_a_missing_row_gives_no_forecast():
    class Predicting(Hamilton):
        def predict(self, belief, row):
            return ex.Predicted(belief.log_probs[:, None] + self.log_moves(row), None)

    class ByPredicting(ex.FilterMethod):
        def build_filter(self, model, needs):
            return Predicting(model, needs)

    with pytest.raises(ValueError, match="ByPredicting gives NaN for the regimes ahead"):
        js.forecast(plain(SwitchingLogistic), noise(7), 3, method=ByPredicting())


class OfStateSpace(ex.LinearizingFilter):
    def initial_state(self, model, regime, row):
        return ex.Gaussian(*(self._of(model, name, regime) for name in ("initial_mean", "initial_cov")))

    def linearize_dynamics(self, model, regime, before, row):
        return ex.Affine(*(self._of(model, f"dynamics{part}", regime) for part in ("", "_offset", "_cov")))

    def linearize_emission(self, model, regime, predicted, row):
        return ex.Affine(*(self._of(model, f"emission{part}", regime) for part in ("", "_offset", "_cov")))

    def _of(self, model, name, regime):
        return jnp.take(model.table(name, 1), regime, 0, mode="clip")


class Linearized(ex.FilterMethod):
    def build_filter(self, model, needs):
        return OfStateSpace(model, needs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_em_runs_over_a_users_filter():
    model, y, em = state_space(), noise(40), js.EM(max_iterations=3)
    found, expected = (js.fit(model, y, method=em, inference=method) for method in (Linearized(), js.Collapse()))
    assert found.history[2] > found.history[0] + 1 and "EM" in str(found.summary())
    np.testing.assert_allclose(found.history[:3], expected.history[:3], rtol=1e-9)
