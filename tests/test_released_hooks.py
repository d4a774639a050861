"""A subclass with the hooks of the released guides gets right answers, or refusals with reasons."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import joint_arguments, markov, noise, pairwise, state_space, with_gaps

import jswitch as js
from jswitch.chains.base import Chain
from jswitch.inference.methods.base import Method, Task
from jswitch.models.base import Model
from jswitch.models.linear import LinearModel, linear_step
from jswitch.models.structure import Description
from jswitch.parameters import Kind, parameter
from jswitch.problems.plan import Plan
from jswitch.recursions.gaussian import Affine, Gaussian

KEY, COUNTS = jax.random.key(0), np.array([1.0, 2, 0, 9, 7, 8])


@pytest.fixture(scope="module")
def guide():
    """The classes of release 0.2.0's guide."""
    names = {"__name__": __name__}
    page = Path(__file__).parent / "released" / "0.2.0" / "architecture.md"
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M):
        exec(re.split(r"\n\n\n(?!class)", block)[0], names)
    return names


@pytest.fixture(scope="module")
def counts(guide):
    return guide["SwitchingCounts"](markov(), log_rate=[[0.0], [2.0]])


class Coupled(LinearModel):
    """Nothing but a linear form, in which y may read the previous state."""

    chain: Chain
    dynamics: jax.Array = parameter(Kind.SLOPE, "z", "z", regime_axes=1)

    def __init__(self, chain, *, dynamics):
        self._build(chain, {"x": 1, "y": 1, "z": 2}, dynamics=dynamics)

    def _linear_start(self):
        return linear_step(None, jnp.zeros((1, 2)), jnp.zeros((1, 2, 0)), jnp.eye(2)[None])

    def _linear_step(self):
        return linear_step(
            self._table("dynamics"), jnp.zeros((1, 1, 2)), jnp.zeros((1, 1, 2, 0)), jnp.eye(2)[None, None]
        )


class ClaimsAStateLaw(Coupled):
    def _initial_state(self, row):
        return Gaussian(jnp.zeros((1, 1)), jnp.ones((1, 1, 1)))

    def _state_step(self, row):
        return Affine(self._table("dynamics")[..., :1, :1], jnp.zeros((1, 1, 1)), jnp.ones((1, 1, 1, 1)))


DYNAMICS = joint_arguments((2,), exact=False)["dynamics"]


def test_a_linear_model_whose_y_reads_the_state_is_not_exact():
    same = js.PairwiseSwitching(
        markov(), dynamics=DYNAMICS, noise_cov=np.eye(2), initial_mean=np.zeros(2), initial_cov=np.eye(2), state_dim=1
    )
    found = js.filter(Coupled(markov(), dynamics=DYNAMICS), noise(6))
    assert not found.exact
    assert found.log_likelihood == pytest.approx(float(js.log_likelihood(same, noise(6))), rel=1e-10)
    with pytest.raises(ValueError, match="unknown regimes"):
        js.filter(Coupled(markov(), dynamics=DYNAMICS), noise(6), method=js.Exact())


def test_a_state_law_that_the_linear_form_contradicts_is_refused():
    with pytest.raises(ValueError, match="lets y depend on the previous x"):
        js.log_likelihood(ClaimsAStateLaw(markov(), dynamics=DYNAMICS), noise(6))


def test_a_hook_that_nothing_reads_is_refused():
    with pytest.raises(TypeError, match="conditioned_rows"):
        js.filter(type("Stale", (Coupled,), {"_warmup": 2})(markov(), dynamics=DYNAMICS), noise(6))


@pytest.mark.slow
def test_the_guides_model_gets_every_verb_or_a_reason(counts):
    gappy = with_gaps(COUNTS, 2)
    same = js.CustomSwitching(
        markov(),
        np.array([0.0, 2.0]),
        log_density=lambda rate, step: jax.scipy.stats.poisson.logpmf(step.current[0], jnp.exp(rate)),
        order=0,
    )
    np.testing.assert_allclose(js.smooth(counts, gappy).regime_probs, js.smooth(same, gappy).regime_probs)
    assert js.decode(counts, COUNTS).tolist() == [0, 0, 0, 1, 1, 1]
    assert np.isfinite(js.sample_posterior(counts, KEY, gappy, 2).observations).all()
    assert js.sample_forecast(counts, KEY, COUNTS, 3, 2).observations.shape == (2, 3, 1)
    now = js.update_filter(counts, js.start_filter(counts), COUNTS[0])[1]
    assert now.log_likelihood == pytest.approx(float(js.log_likelihood(same, COUNTS[:1])))
    refusals = {
        "ObservationMoments": lambda: js.predict(counts, COUNTS),
        "Particles": lambda: js.forecast(counts, COUNTS, 2),
        "sample_posterior": lambda: js.impute(counts, gappy),
        "no M-step": lambda: js.fit(counts, COUNTS, method=js.EM()),
    }
    for words, call in refusals.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_a_model_with_no_sampler_names_the_hooks(counts):
    hooks = {name: getattr(type(counts), name) for name in ("_log_density", "_initial_log_density")}

    class Bare(Model):
        chain: Chain
        log_rate: jax.Array = parameter(Kind.NUMBER, "y", regime_axes=1)
        _log_density, _initial_log_density = hooks.values()

        def __init__(self, chain, *, log_rate):
            self._build(chain, {}, log_rate=log_rate)

    with pytest.raises(ValueError, match="no sampler"):
        js.sample(Bare(markov(), log_rate=[[0.0], [2.0]]), KEY, 5)


@pytest.mark.slow
def test_the_guides_method_is_not_exact_and_refuses_what_it_does_not_serve(guide):
    method, model, y = guide["Projected"](), pairwise(), noise(6)
    found = js.smooth(model, y, method=method)
    np.testing.assert_allclose(found.mean, js.smooth(model.to_observed(), y).mean, atol=1e-8)
    assert not found.exact
    for call in (js.decode, js.predict, lambda model, y, method: js.start_filter(model, method=method)):
        with pytest.raises(ValueError, match="method Projected does not"):
            call(model, y, method=method)


class HookedGARCH(Model):
    chain: Chain
    omega: jax.Array = parameter(Kind.NUMBER, regime_axes=1)

    def __init__(self, chain, *, omega):
        self._build(chain, {"y": 1}, omega=omega)

    def _describe(self):
        return Description(conditioned_rows=1)

    def _first_summary(self, row):
        return self.omega / 0.1

    def _next_summary(self, row):
        return self.omega + 0.1 * row.past_y[0, 0] ** 2 + 0.8 * row.summary

    def _mean_next_summary(self, row):
        return self.omega + 0.1 * row.summary[:, None] + 0.8 * row.summary

    def _log_density(self, row):
        return jax.scipy.stats.norm.logpdf(row.y[0], 0, row.summary**0.5)[None]

    def _initial_log_density(self, row):
        return self._log_density(row)[0]

    def _observation_law(self, row):
        return Gaussian(jnp.zeros((1, 1, 1)), row.summary[None, :, None, None])


@pytest.mark.slow
def test_the_hooks_of_a_summary_give_a_garchs_forecasts():
    hooked, same = (
        HookedGARCH(markov(), omega=[0.1, 1]),
        js.SwitchingGARCH(markov(), omega=[0.1, 1], alpha=0.1, beta=0.8),
    )
    assert js.log_likelihood(hooked, noise(9)) == pytest.approx(float(js.log_likelihood(same, noise(9))), rel=1e-10)
    found, expected = (js.forecast(model, noise(9), 4).observation_cov for model in (hooked, same))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


class Planned(Method):
    def _posterior(self, model, series, smooth):
        return js.IMM()._posterior(model, series, smooth)

    def _serves(self, task):
        return task in (Task.FORECAST, Task.LIVE)

    @property
    def _plan(self):
        return Plan(mix_first=True)


@pytest.mark.slow
def test_a_method_with_a_plan_gets_forecasts_and_live_data():
    model, y = state_space(), noise(6)
    found, expected = (js.forecast(model, y, 2, method=method).mean for method in (Planned(), js.IMM()))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    live = js.start_filter(model, method=Planned())
    for value in y:
        live, _ = js.update_filter(model, live, value)
    assert live.log_likelihood == pytest.approx(float(js.log_likelihood(model, y, method=js.IMM())), rel=1e-10)


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="'regime'"):
        js.filter(state_space(), noise(6), regime=[0] * 6)
