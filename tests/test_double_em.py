import jax
import numpy as np
import pytest

import jswitch as js

pytestmark = [
    pytest.mark.long_running,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:From y alone", "ignore:The fit reached its limit"),
]


def truth():
    """Both regimes have mean zero, so that clusters of the level say nothing of them."""
    return js.PairwiseSwitching(
        js.MarkovChain([[0.95, 0.05], [0.05, 0.95]]),
        dynamics=[[[0.3, 0.5], [0.3, 0.1]], [[0.6, 0.2], [0.2, 0.75]]],
        noise_cov=[[[0.3, 0.1], [0.1, 0.9]], [[0.3, 0.0], [0.0, 0.05]]],
        initial_mean=np.zeros(2),
        initial_cov=np.eye(2),
        state_dim=1,
    )


def start():
    """The state's equation is known, since y alone cannot pin it down. That of y, and the chain, are far off."""
    dynamics, noise_cov = np.array(truth().dynamics), np.array(truth().noise_cov)
    dynamics[:, 1], noise_cov[:, 1, 1] = [[0.1, 0.4], [0.1, 0.4]], [0.6, 0.3]
    return truth().replace(chain=js.MarkovChain(np.full((2, 2), 0.5)), dynamics=dynamics, noise_cov=noise_cov)


STATE_EQUATION = {"dynamics": np.array([[True, True], [False, False]]), "noise_cov": np.diag([True, False])}


@pytest.fixture(scope="module")
def runs():
    return jax.vmap(lambda key: js.sample(truth(), key, 500))(jax.random.split(jax.random.key(0), 6))


def test_three_stages_on_a_batch(runs):
    y = runs.observations
    fit = js.fit(start(), y, method=js.DoubleEM(regime_iterations=40, state_iterations=100), fixed=STATE_EQUATION)
    assert isinstance(fit.regime_model, js.PairwiseChain) and not fit.exact
    assert (np.diff(fit.history) > -1e-8).all()
    found = js.smooth(fit.model, y, method=js.Collapse(regime_model=fit.regime_model))
    np.testing.assert_allclose(found.regime_probs, js.smooth(fit.regime_model, y).regime_probs, atol=1e-10)
    assert np.mean(np.asarray(found.regime_probs).argmax(-1) != np.asarray(runs.regimes)) < 0.15

    def error(posterior):
        return np.mean((posterior.mean - runs.states) ** 2)

    # The paper's claim: learned from y alone, it beats the classical model with true parameters and true regimes.
    assert error(found) < error(js.smooth(truth().to_classical(), y, regimes=runs.regimes))
    assert error(found) < error(js.smooth(start(), y))
    np.testing.assert_allclose(fit.model.chain.transition, truth().chain.transition, atol=0.05)
    with pytest.raises(ValueError, match="need a maximum"):
        fit.standard_errors()


def test_second_stage_alone_is_em_on_centred_data(runs):
    levels = np.array([[10.0], [-10.0]])
    y = runs.observations + levels[runs.regimes]
    fit = js.fit(start(), y, regimes=runs.regimes, method=js.DoubleEM(state_iterations=100), fixed=STATE_EQUATION)
    assert fit.regime_model is None and fit.exact
    np.testing.assert_allclose(fit.model.initial_mean, np.c_[np.zeros(2), levels], atol=0.15)
    np.testing.assert_allclose(fit.model.dynamics, truth().dynamics, atol=0.1)
    # The offsets undo the centring, so the model's likelihood of y is the stage's own.
    assert fit.log_likelihood == pytest.approx(fit.history[-1], abs=1e-6)
