"""The slips of a first-time user get a message that shows the way."""

import builders
import equinox as eqx
import jax
import numpy as np
import pytest

import jswitch as js

CHAIN, TRACKER, Y = builders.markov(), builders.state_space(), np.sin(np.arange(20.0))
PLANAR, Z = builders.state_space(q=2), builders.noise(5, 2)


@pytest.fixture(scope="module")
def live():
    return js.start_filter(TRACKER)


@pytest.mark.parametrize(
    "slip, message",
    [
        (lambda: js.SwitchingAutoregression(CHAIN, noise_cov=1.0), r"noise_cov.*\(q, q\).*number is \[\[a\]\]"),
        (lambda: js.SwitchingAutoregression(CHAIN, noise_cov=[[1]], mean=[0, 1]), r"mean.*\(1,\).*\[\[a\], \[b\]\]"),
        (lambda: js.SwitchingAutoregression(CHAIN, noise_cov=np.ones((9, 2, 1, 1))), "PerStep"),
        (lambda: js.SwitchingAutoregression.from_data(Y, switching="mean"), "needs form='mean'"),
        (lambda: js.fit(js.SwitchingAutoregression, Y), "is the class.*from_data"),
        (lambda: js.forecast(TRACKER, 8, Y), "horizon come after"),
        (lambda: js.start_filter(TRACKER, method="imm"), "must be an inference method"),
        (lambda: js.plot.regimes([0, 1], [1.0, 2.0], names=["calm"]), "a name for each"),
        (lambda: js.filter(PLANAR, [Z[0], None, Z[2]]), "Stack them.*row of NaN"),
        (lambda: js.filter(PLANAR, list(Z)), "Stack them.*row of NaN"),
        (lambda: js.filter(PLANAR, Z[:, :, None]), "Drop the last axis"),
        (lambda: js.SwitchingAutoregression.from_data(Y, switching=True), "switching is True.*Choose from"),
        (lambda: js.SwitchingAutoregression.from_data(Y, switching=("coefficients",)), "pass order="),
        (lambda: js.fit(TRACKER, Y, method=js.EM), "Add the parentheses"),
        (lambda: js.filter(TRACKER, Y, method=js.IMM), r"Add the parentheses: IMM\(\)"),
        (lambda: js.forecast(builders.state_space(inputs=1), Y, 3, inputs=Y), r"future_inputs is missing.*\(3, 1\)"),
        (lambda: TRACKER.replace(Q=1), r"\['Q'\].*Choose from.*dynamics_cov"),
        (lambda: TRACKER.replace(emission_cov=[[-1.0]]), "emission_cov is not positive"),
        (lambda: jax.tree.map(lambda leaf: np.stack([leaf, leaf]), TRACKER).replace(), "is a batch.*vmap"),
    ],
)
def test_slip_is_explained(slip, message):
    with pytest.raises((ValueError, TypeError), match=message):
        slip()


@pytest.mark.parametrize("row, message", [([1.0, 2.0], r"\(2,\).*Pass one row"), ([[1.0]], "Flatten it")])
def test_live_row_of_the_wrong_shape(live, row, message):
    with pytest.raises(ValueError, match=message):
        js.update_filter(TRACKER, live, row)


def test_live_row_may_be_none_and_becomes_a_frame(live):
    now = js.update_filter(TRACKER, live, None)[1]
    np.testing.assert_allclose(now.mean, TRACKER.initial_mean)
    assert len(now.to_frame()) == 1


def test_a_model_shows_its_values_and_a_plot_its_names():
    assert "transition=[[0.9, 0.1], [0.3, 0.7]]" in repr(
        builders.autoregression(js.MarkovChain([[0.9, 0.1], [0.3, 0.7]]))
    )
    assert js.plot.regimes([0, 1], [1.0, 2.0], names=["calm", "wild"]).get_legend_handles_labels()[1] == [
        "calm",
        "wild",
    ]


def test_one_nan_is_a_whole_missing_row():
    live = js.start_filter(PLANAR)
    assert eqx.tree_equal(*(js.update_filter(PLANAR, live, row)[1] for row in (np.nan, [np.nan, np.nan])))
    with pytest.raises(ValueError, match="Pass one row"):
        js.update_filter(PLANAR, live, 1.0)


def test_replace_changes_only_what_it_names():
    other = builders.markov(seed=1)
    expected = builders.zoo(other)
    for name, model in builders.zoo().items():
        if name == "long_memory":
            changed = model.replace(observation_model=model.observation_model.replace(chain=other))
        else:
            changed = model.replace(chain=other)
        assert eqx.tree_equal(changed, expected[name])
    for chain in builders.chains().values():
        assert eqx.tree_equal(chain.replace(), chain)


def test_replace_takes_traced_values():
    gradient = jax.grad(
        lambda scales: TRACKER.replace(dynamics_cov=scales[:, None, None] * np.eye(2)[None]).dynamics_cov.sum()
    )
    assert jax.eval_shape(gradient, np.ones(2)).shape == (2,)
