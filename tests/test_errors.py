"""The slips of a first-time user get a message that shows the way."""

import builders
import numpy as np
import pytest

import jswitch as js

CHAIN, TRACKER, Y = builders.markov(), builders.state_space(), np.sin(np.arange(20.0))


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
