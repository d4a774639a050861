"""Fits against published estimates and errors: EViews for Hamilton's model and Stata for the federal funds rate,
as the statsmodels test suite records them."""

import logging

import jax
import numpy as np
import pytest

import jswitch as js


def hamilton_start(y):
    return js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching="mean")


@pytest.fixture(scope="module")
def hamilton():
    y = js.datasets.hamilton_gnp().values
    return js.fit(hamilton_start(y), y)


def test_hamilton_estimates_and_errors(hamilton):
    assert hamilton.converged and hamilton.exact
    assert hamilton.log_likelihood == pytest.approx(-181.26339, abs=1e-4)
    np.testing.assert_allclose(hamilton.model.mean[:, 0], [-0.358811, 1.163516], atol=1e-3)
    errors = hamilton.standard_errors()
    np.testing.assert_allclose(errors["chain.transition"][:, 0], [0.0965189, 0.0377362], rtol=0.01)
    np.testing.assert_allclose(errors["mean"][:, 0], [0.2645396, 0.0745187], rtol=0.01)
    np.testing.assert_allclose(errors["coefficients"].ravel(), [0.1199942, 0.137663, 0.1069103, 0.1105311], rtol=0.01)


def test_summary_has_criteria_durations_and_intervals(hamilton):
    assert (hamilton.num_parameters, hamilton.num_observations) == (9, 131)
    assert (hamilton.aic, hamilton.bic) == pytest.approx((380.527, 406.404), abs=1e-3)
    np.testing.assert_allclose(hamilton.expected_durations, [4.076, 10.426], atol=0.01)
    report = hamilton.summary()
    assert "-181.26339" in str(report) and "converged" in str(report) and "<td>mean[0, 0]</td>" in report._repr_html_()
    row = report.to_frame().loc["mean[1, 0]"]
    assert (row.lower, row.upper) == pytest.approx((1.163516 - 1.96 * 0.0745187, 1.163516 + 1.96 * 0.0745187), abs=2e-3)
    assert report.to_frame().loc["chain.transition[1, 0]"].lower > 0


def test_second_fit_compiles_nothing(hamilton, caplog):
    y = js.datasets.hamilton_gnp().values[::-1] * 3
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert js.fit(hamilton_start(y), y).converged
    assert not [record for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize(
    ("order", "log_likelihood", "wanted"),
    [
        (0, -508.63592, {"chain.transition": [0.0104002, 0.0268434], "intercept": [0.1767083, 0.2999889]}),
        (1, -264.71069, {"intercept": [0.1183838, 0.2886657], "coefficients": [0.0185031, 0.0337234]}),
    ],
)
def test_fed_funds_from_the_default_start(order, log_likelihood, wanted):
    y, switching = js.datasets.fed_funds().values, ("intercept", "coefficients")[: 1 + order]
    fit = js.fit(js.SwitchingAutoregression.from_data(y, order=order, switching=switching), y)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    by_level, errors = np.argsort(fit.model.intercept[:, 0]), fit.standard_errors()
    for name, values in wanted.items():
        np.testing.assert_allclose(np.reshape(errors[name], (2, -1))[by_level, 0], values, rtol=0.01)


def test_taylor_rule_from_the_default_start():
    data = js.datasets.fed_funds()
    y, inputs = data.values[3:], np.nan_to_num(np.stack([data.columns["output_gap"], data.columns["inflation"]], 1))[3:]
    switching = ("intercept", "coefficients", "input_weights")
    fit = js.fit(js.SwitchingAutoregression.from_data(y, order=1, switching=switching, inputs=inputs), y, inputs=inputs)
    assert fit.log_likelihood == pytest.approx(-229.25614, abs=1e-4)
    order, errors = np.argsort(fit.model.coefficients.ravel()), fit.standard_errors()
    np.testing.assert_allclose(errors["intercept"][order, 0], [0.1373889, 0.1279231], rtol=0.01)
    np.testing.assert_allclose(errors["coefficients"][order].ravel(), [0.0333236, 0.0270852], rtol=0.01)
    wanted = [[0.0294113, 0.0408057], [0.0240138, 0.0297351]]
    np.testing.assert_allclose(errors["input_weights"][order, 0], wanted, rtol=0.01)


def test_one_regime_has_the_errors_of_least_squares():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    inputs = rng.standard_normal(200)
    y = 1 + 2 * inputs + np.abs(inputs) * rng.standard_normal(200)
    fit = js.fit(js.SwitchingAutoregression.from_data(y, 1, inputs=inputs, switching=()), y, inputs=inputs)
    peer = sm.OLS(y, sm.add_constant(inputs)).fit()
    for kind, wanted in (("observed", peer.bse * np.sqrt(198 / 200)), ("sandwich", peer.HC0_se)):
        errors = fit.standard_errors(kind)
        np.testing.assert_allclose([errors["intercept"][0], errors["input_weights"][0, 0]], wanted, rtol=1e-4)


@pytest.mark.slow
def test_local_level_marks_what_the_data_cannot_tell_apart():
    y, one = js.datasets.nile().values, np.ones((1, 1))
    start = js.SwitchingStateSpace(
        js.MarkovChain(one),
        dynamics=one,
        dynamics_cov=1000 * one,
        emission=one,
        emission_cov=10_000 * one,
        initial_mean=[0.0],
        initial_cov=1e7 * one,
    )
    # Durbin and Koopman (2012), section 2.10.
    fit = js.fit(start, y, fixed=("dynamics", "emission"))
    assert (fit.model.dynamics_cov.item(), fit.model.emission_cov.item()) == pytest.approx((1469.1, 15099), rel=2e-3)

    loose = js.SwitchingStateSpace(
        start.chain,
        dynamics=0.9 * one,
        dynamics_cov=1000 * one,
        emission=one,
        emission_cov=10_000 * one,
        emission_offset=[900.0],
        initial_mean=[0.0],
        initial_cov=0 * one,
    )
    with pytest.warns(UserWarning, match="up to a linear change"):
        marks = js.fit(loose, y).summary().to_frame()["mark"]
    assert marks["emission[0, 0]"] == marks["dynamics_cov[0, 0]"] == "not identified"
    assert marks["dynamics[0, 0]"] == marks["emission_cov[0, 0]"] == ""
