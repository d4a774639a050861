"""The second exact family."""

import enumeration
import jax
import numpy as np
import pytest
from builders import as_dtype, chains, markov, memoryless, noise, with_gaps

import jswitch as js

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "chain", ["markov", *(pytest.param(name, marks=pytest.mark.slow) for name in list(chains())[1:])]
)
@pytest.mark.slow
def test_both_forms_are_exact(chain):
    model, y, u = memoryless(chains()[chain], m=2, q=2, inputs=1), noise(4, 2), noise(4, 1, seed=1)
    expected = enumeration.smooth(model.to_pairwise(), y, inputs=u)
    for one in model, model.to_pairwise():
        found = js.smooth(one, y, inputs=u, method=js.Exact())
        assert found.exact
        for name in "log_likelihood", "regime_probs", "mean", "cov":
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10)


@pytest.mark.parametrize(("dtype", "nudge"), [(np.float64, 1e-11), (np.float32, 1e-3)])
@pytest.mark.quick_case(1)
def test_it_is_recognised_to_rounding_and_no_further(dtype, nudge):
    inside, y = memoryless().to_pairwise(), noise(5, 1).astype(dtype)
    outside = inside.replace(dynamics=inside.dynamics.at[1, 0, 0].add(nudge))
    inside, outside = as_dtype(inside, dtype), as_dtype(outside, dtype)
    assert js.filter(inside, y).exact and not js.filter(outside, y).exact
    with pytest.raises(ValueError, match="unknown regimes"):
        js.filter(outside, y, method=js.Exact())
    traced = jax.jit(lambda model: js.log_likelihood(model, y, method=js.Exact()))
    assert np.isfinite(traced(inside)) and np.isnan(traced(outside))


@pytest.mark.slow
def test_what_breaks_it():
    model, y = memoryless().to_pairwise(), noise(5, 1)
    assert js.forecast(model, y, 3).exact and not js.filter(model, with_gaps(y, 2)).exact
    first_family = np.array([[0.5, 0.1], [0.0, 0.3]])
    assert not js.filter(model.replace(dynamics=model.dynamics.at[0].set(first_family)), y).exact
    assert not js.filter(model.replace(offset=noise(2, 2, 2)), y).exact
    in_turn = js.PerStep(np.stack([model.dynamics, [first_family] * 2] * 3))
    assert not js.filter(model.replace(dynamics=in_turn), y).exact


def test_a_free_pairwise_model_cannot_be_fitted_as_exact():
    with pytest.raises(ValueError, match="Use MemorylessSwitching"):
        js.fit(memoryless().to_pairwise(), noise(50), inference=js.Exact())


@pytest.mark.slow
def test_a_fit_stays_in_the_family():
    truth = memoryless(js.MarkovChain([[0.95, 0.05], [0.1, 0.9]]))
    drawn = js.sample(truth, KEY, 1000)
    y, x = drawn.observations, drawn.states
    start = js.MemorylessSwitching.from_data(y, states=x)
    by_em, by_gradient = (js.fit(start, y, states=x, method=method) for method in (js.EM(), js.Gradient()))
    assert by_em.log_likelihood == pytest.approx(by_gradient.log_likelihood, abs=1e-2)
    errors = [np.mean((js.smooth(model, y).mean - x) ** 2) for model in (by_em.model, truth)]
    assert errors[0] < 1.02 * errors[1] and js.smooth(by_em.model.to_pairwise(), y).exact
    alone = js.fit(truth, y[:300], inference=js.Exact(), fixed=("gain", "previous_gain", "state_offset", "state_cov"))
    assert alone.exact and alone.log_likelihood > js.log_likelihood(truth, y[:300])


def test_its_distribution_claims_no_approximation(recwarn):
    assert js.distributions.Switching(memoryless(markov()), 4).log_prob(noise(4)) < 0 and not recwarn.list
