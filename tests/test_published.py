"""Published log-likelihoods at published estimates.

Unless a test says otherwise, the numbers are other programs' output as recorded in the tests of
`statsmodels.tsa.regime_switching`, release 0.15.
"""

import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm

import jswitch as js


def published(value):
    return pytest.approx(value, abs=1e-4)


def two_regimes(stay, enter):
    """The probabilities of regime 0 after regime 0, and after regime 1."""
    return js.MarkovChain([[stay, 1 - stay], [enter, 1 - enter]])


def test_hamilton():
    """Hamilton (1989), Econometrica 57, as estimated by EViews."""
    model = js.SwitchingAutoregression(
        two_regimes(0.754673, 0.095915),
        mean=[[-0.358811], [1.163516]],
        coefficients=np.reshape([0.013486, -0.057521, -0.246983, -0.212923], (4, 1, 1)),
        noise_cov=[[0.769004852**2]],
    )
    assert js.log_likelihood(model, js.datasets.hamilton_gnp().values) == published(-181.26339)


def test_fed_funds_with_a_switching_level():
    """Stata 14's mswitch."""
    model = js.SwitchingAutoregression(
        two_regimes(0.9820939, 0.0503587), intercept=[[3.70877], [9.556793]], noise_cov=[[2.107562**2]]
    )
    assert js.log_likelihood(model, js.datasets.fed_funds().values) == published(-508.63592)


def test_fed_funds_with_a_lag():
    """Stata 14's mswitch."""
    model = js.SwitchingAutoregression(
        two_regimes(0.6378175, 0.1306295),
        intercept=[[0.724457], [-0.0988764]],
        coefficients=np.reshape([0.7631424, 1.061174], (2, 1, 1, 1)),
        noise_cov=[[0.6915759**2]],
    )
    assert js.log_likelihood(model, js.datasets.fed_funds().values) == published(-264.71069)


def test_fed_funds_with_a_taylor_rule():
    """Stata 14's mswitch."""
    model = js.SwitchingAutoregression(
        two_regimes(0.7279288, 0.2114578),
        intercept=[[0.6554954], [-0.0944924]],
        coefficients=np.reshape([0.8314458, 0.9292574], (2, 1, 1, 1)),
        input_weights=[[[0.1355425, -0.0273928]], [[0.0343072, 0.2125275]]],
        noise_cov=[[0.5764495**2]],
    )
    # Inflation starts at row 4. Row 3 only supplies the lag, so what fills its inputs does not matter.
    frame = js.datasets.fed_funds().to_frame()[3:].fillna(0)
    assert js.log_likelihood(model, frame.fed_funds, inputs=frame[["output_gap", "inflation"]]) == published(-229.25614)


def test_nile():
    """The variances of Durbin and Koopman (2012), page 37; the likelihood from KFAS, as Siphon.jl quotes it."""
    model = js.SwitchingStateSpace(
        js.MarkovChain([[1.0]]),
        dynamics=[[1.0]],
        dynamics_cov=[[1469.1]],
        emission=[[1.0]],
        emission_cov=[[15099.0]],
        initial_mean=[0.0],
        initial_cov=[[1e7]],
    )
    assert js.log_likelihood(model, js.datasets.nile().values) == published(-641.5856)


# Filardo (1994), Journal of Business and Economic Statistics 12. Regime 0 is expansion.
LOGITS, SLOPES = [4.35941747, -1.6493936], [1.7702123, 0.9945672]
MEANS, LAGS, VARIANCE = [0.517298, -0.865888], [0.189474, 0.079344, 0.110944, 0.122251], 0.695955888**2


@pytest.fixture(scope="module")
def filardo():
    chain = js.InputDrivenChain([[logit, 0] for logit in LOGITS], [[[slope], [0]] for slope in SLOPES])
    model = js.SwitchingAutoregression(
        chain, mean=np.reshape(MEANS, (2, 1)), coefficients=np.reshape(LAGS, (4, 1, 1)), noise_cov=[[VARIANCE]]
    )
    data = js.datasets.filardo()
    return model, data.values[1:], data.columns["leading"][:-1]


def test_filardo(filardo):
    model, y, leading = filardo
    assert js.log_likelihood(model, y, inputs=leading) == published(-586.5718)


def test_filardos_probabilities_are_those_of_statsmodels(filardo):
    model, y, leading = filardo
    other = sm.tsa.MarkovAutoregression(y, 2, order=4, switching_ar=False, exog_tvtp=sm.add_constant(leading))
    want = other.smooth(np.concatenate([LOGITS, SLOPES, MEANS, [VARIANCE], LAGS]))
    for verb, probs in (
        (js.filter, want.filtered_marginal_probabilities),
        (js.smooth, want.smoothed_marginal_probabilities),
    ):
        np.testing.assert_allclose(verb(model, y, inputs=leading).regime_probs[4:], probs, atol=1e-9)


@pytest.mark.parametrize(("count", "height"), [(2, -342.3183), pytest.param(3, -329.4603, marks=pytest.mark.slow)])
def test_earthquakes(count, height):
    """Zucchini, MacDonald and Langrock, Hidden Markov Models for Time Series, by the output of the book's own code."""
    y = js.datasets.earthquakes().values
    assert js.fit(js.HiddenMarkov.from_data(y, count, family=dist.Poisson), y).log_likelihood == published(height)
