"""The ways in which fits of switching models usually go wrong. Series share a length, so that fits share a program."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jswitch as js
from jswitch.releases import enable_x64

ROWS = 120


def two_levels(seed, noise=1.0):
    rng = np.random.default_rng(seed)
    return np.repeat([0.0, 4.0, 0.0, 4.0], ROWS // 4) + noise * rng.standard_normal(ROWS)


def hmm(levels, transition=None):
    count = len(levels)
    chain = js.MarkovChain(0.7 * np.eye(count) + 0.3 / count if transition is None else transition)
    return js.SwitchingAutoregression(
        chain,
        coefficients=np.zeros((0, 1, 1)),
        intercept=np.array(levels, float)[:, None],
        noise_cov=np.ones((count, 1, 1)),
    )


@pytest.mark.parametrize("method", [js.EM(), js.Gradient()])
@pytest.mark.quick_case(1)
def test_constant_stretch_stops_at_the_stated_floor(method):
    y = two_levels(0)
    y[30:60] = y[90:] = 4.0
    with pytest.warns(UserWarning, match=r"noise_cov at \[\[1\]\] is on its floor"):
        fit = js.fit(js.SwitchingAutoregression.from_data(y), y, method=method)
    assert fit.converged
    assert fit.model.noise_cov[0, 0, 0] == pytest.approx(y[y != 4].var(), rel=1e-2)
    assert 1e-7 < fit.model.noise_cov[1, 0, 0] < 1e-5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", [js.EM(), js.Gradient()])
@pytest.mark.parametrize(
    "y", [np.full(ROWS, 3.0), np.zeros(ROWS), np.round(two_levels(1) / 4), np.r_[two_levels(2)[1:], 1e9]]
)
@pytest.mark.quick_case(6)
def test_degenerate_data_gives_a_valid_model(method, y):
    fit = js.fit(js.SwitchingAutoregression.from_data(y), y, method=method)
    assert np.isfinite(fit.log_likelihood) and fit.log_likelihood >= fit.history[0]
    assert js.log_likelihood(fit.model, y) == pytest.approx(fit.log_likelihood, rel=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_many_regimes_and_little_data_keep_covariances_positive_and_symmetric():
    y = np.random.default_rng(0).standard_normal((24, 3))
    fit = js.fit(js.SwitchingAutoregression.from_data(y, 6), y)
    covs = np.asarray(fit.model.noise_cov)
    np.testing.assert_array_equal(covs, covs.swapaxes(1, 2))
    assert np.linalg.eigvalsh(covs).min() > 0
    assert (np.diff(fit.history) > -1e-8).all()


@pytest.mark.slow
def test_empty_regime_keeps_its_parameters_and_is_reported():
    y = two_levels(3)
    fit = js.fit(hmm([0, 4, 500]), y, method=js.EM())
    assert fit.converged
    assert (fit.model.intercept[2, 0], fit.model.noise_cov[2, 0, 0]) == pytest.approx((500, 1))
    assert fit.log_likelihood == pytest.approx(js.fit(hmm([0, 4]), y, method=js.EM()).log_likelihood, abs=1e-3)
    report = fit.summary()
    assert "Regime 2 is all but empty" in str(report)
    marks = report.to_frame()["mark"]
    assert (marks["intercept[2, 0]"], marks["chain.transition[0, 2]"], marks["intercept[0, 0]"]) == (
        "not identified",
        "boundary",
        "",
    )


def test_zero_transitions_stay_zero_and_a_pair_that_never_occurs_goes_to_zero():
    y = np.r_[two_levels(4, 0.2)[:60], 8 + two_levels(5, 0.2)[:30], two_levels(6, 0.2)[:30]]
    transition = np.array([[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]])
    fit = js.fit(hmm([0, 4, 8], transition), y, method=js.EM())
    assert fit.converged and fit.model.chain.transition[0, 2] == 0
    assert fit.model.chain.transition[1, 0] < 1e-5


@pytest.mark.parametrize("method", [js.EM(), js.Gradient()])
@pytest.mark.parametrize("scale, shift", [(1e-6, 0), (1e6, 0), (1e-2, 1e5)])
@pytest.mark.quick_case(1)
def test_units_do_not_matter(method, scale, shift):
    def fit(y):
        return js.fit(js.SwitchingAutoregression.from_data(y, order=1, switching="intercept"), y, method=method)

    y = two_levels(7)
    plain, other = fit(y), fit(scale * y + shift)
    assert other.log_likelihood + (ROWS - 1) * np.log(scale) == pytest.approx(plain.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(other.model.coefficients, plain.model.coefficients, atol=1e-4)
    np.testing.assert_allclose(other.model.chain.transition, plain.model.chain.transition, atol=1e-4)


@pytest.mark.slow
def test_restarts_escape_a_poor_start_and_keep_its_order():
    y = two_levels(8)
    best = js.fit(hmm([0, 4]), y, method=js.EM()).log_likelihood
    fit = js.fit(hmm([-8, 2]), y, method=js.EM(), restarts=12)
    assert fit.restart_log_likelihoods.shape == (13,)
    assert fit.restart_log_likelihoods[0] < best - 10
    assert fit.log_likelihood == pytest.approx(best, abs=1e-3)
    for key in range(3):
        fit = js.fit(hmm([2.1, 1.9]), y, method=js.EM(), restarts=12, key=jax.random.key(key))
        assert fit.log_likelihood == pytest.approx(best, abs=1e-3)
        np.testing.assert_allclose(fit.model.intercept[:, 0], [4, 0], atol=0.5)


def test_from_data_orders_regimes_by_level_or_by_noise():
    y = two_levels(9)
    for sign in (1, -1):
        assert np.diff(js.SwitchingAutoregression.from_data(sign * y, switching="intercept").intercept[:, 0]) > 0
    assert np.diff(js.SwitchingAutoregression.from_data(y, switching="noise_cov").noise_cov[:, 0, 0]) > 0


def test_failed_step_returns_the_last_good_model():
    y = two_levels(10)
    sudden = optax.sgd(lambda step: jnp.where(step < 5, 0.1, jnp.nan))
    with pytest.warns(UserWarning, match="failed after 5 iterations"):
        fit = js.fit(hmm([1, 3]), y, method=js.Gradient(sudden))
    assert not fit.converged and "not finite" in fit.message
    assert fit.log_likelihood == pytest.approx(float(js.log_likelihood(fit.model, y)))
    assert fit.log_likelihood > fit.history[0]


def test_default_fit_reaches_hamilton_in_float32():
    with enable_x64(False):
        y = js.datasets.hamilton_gnp().values
        fit = js.fit(js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching="mean"), y)
    assert fit.model.mean.dtype == np.float32 and fit.converged
    assert fit.log_likelihood == pytest.approx(-181.26339, abs=0.01)
