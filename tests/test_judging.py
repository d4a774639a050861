"""Comparison, the bootstrap test, backtests and impulse responses."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import builders
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import autoregression, markov, noise, with_gaps
from scipy import stats
from statsmodels.tsa.vector_ar.var_model import VARProcess

import jswitch as js

KEY, AR = jax.random.key(0), js.SwitchingAutoregression
DATES = pd.period_range("1990-01", periods=120, freq="M")
HIGH = np.arange(120) // 17 % 2
Y = pd.Series(3.0 * HIGH + (0.4 + 0.4 * HIGH) * noise(120), DATES, name="growth")


def fitted(y, count=2, order=0, **options):
    return js.fit(AR.from_data(y, count, order=order), y, **options)


@pytest.mark.slow
def test_criteria_are_those_of_the_shared_rows():
    past, later = Y[:100], Y[100:]
    fits = {"level": fitted(past), "lags": fitted(past, 1, 3)}
    table = js.compare(fits, later).to_frame()
    for name, fit in fits.items():
        steps = np.asarray(js.filter(fit.model, Y).step_log_likelihoods)
        total, size = steps[3:100].sum(), fit.num_parameters
        path = np.r_[[-1] * 3, js.decode(fit.model, past)[3:]]
        of_path = np.asarray(js.filter(fit.model, past, regimes=path).step_log_likelihoods)[3:].sum()
        price = size * np.log(97)
        wanted = total, size, 2 * size - 2 * total, price - 2 * total, price - 2 * of_path, steps[100:].sum()
        np.testing.assert_allclose(table.loc[name][:6].astype(float), wanted, rtol=1e-9)
    assert table.loc["level", "icl"] > table.loc["level", "bic"] and table.loc["lags", "bic"] == fits["lags"].bic
    apart = js.compare(fits, [later, past]).to_frame()["held_out"]
    assert apart["lags"] == pytest.approx(float(js.log_likelihood(fits["lags"].model, [later, past]).sum()))
    assert [text.get_text() for text in js.plot.comparison(js.compare(fits)).get_yticklabels()] == list(fits)
    assert "growth: normality" in str(fits["level"].summary(diagnostics=True))


def test_fits_that_cannot_be_compared_are_refused(tmp_path):
    first = fitted(Y, 1)
    for other in (Y[1:], 2 * Y, Y.where(Y.index != DATES[5])):
        with pytest.raises(ValueError, match="different data"):
            js.compare([first, fitted(other, 1)])
    with pytest.raises(TypeError, match="not its model"):
        js.compare([first, first.model])
    with pytest.raises(ValueError, match="burn_in=1"):
        js.likelihood_ratio_test(first, fitted(Y, 1, 1), KEY)
    with pytest.raises(ValueError, match="swap them"):
        js.likelihood_ratio_test(fitted(Y, 1, 1), first, KEY)


@pytest.mark.slow
def test_the_bootstrap_of_a_regular_test_is_chi_square():
    y = with_gaps(noise(150), 40)
    result = js.likelihood_ratio_test(fitted(y, 1, burn_in=2), fitted(y, 1, 2), KEY, 300)
    assert stats.kstest(result.simulated_statistics, stats.chi2(2).cdf).pvalue > 0.01
    assert result.p_value == pytest.approx(stats.chi2.sf(result.statistic, 2), abs=0.08)


@pytest.mark.parametrize("is_panel", [False, True])
@pytest.mark.slow
def test_the_bootstrap_finds_a_second_regime_of_counts(is_panel):
    y = js.datasets.earthquakes().values
    y = [y[:60], y[60:]] if is_panel else y
    one, two = (js.fit(js.HiddenMarkov.from_data(y, count, family=dist.Poisson), y) for count in (1, 2))
    result = js.likelihood_ratio_test(one, two, KEY, 19)
    assert result.p_value == 0.05 and (result.simulated_statistics > -1e-3).all()


@pytest.mark.slow
def test_a_backtest_is_the_plain_loop():
    start, inputs = autoregression(inputs=1).replace(intercept=[[0.0], [3.0]]), noise(120, 1, seed=3)
    result = js.backtest(start, Y, 108, 2, refit_every=4, window=90, inputs=inputs, levels=[0.1, 0.9])
    assert result.origins.tolist() == list(range(108, 119)) and result.models.batch_shape == (3,) and not result.exact
    for number in (0, 6):
        origin, refit = 108 + number, 108 + number // 4 * 4
        model = js.fit(start, Y[refit - 90 : refit], inputs=inputs[refit - 90 : refit]).model
        past, own = Y[origin - 90 : origin], {"inputs": inputs[origin - 90 : origin]}
        forecast = js.forecast(model, past, 2, future_inputs=inputs[origin : origin + 2], **own)
        for name in ("observation_mean", "observation_cov", "regime_probs"):
            np.testing.assert_allclose(getattr(result, name)[number], getattr(forecast, name), atol=1e-5)
        now = js.filter(model, past, **own).regime_probs[-1]
        np.testing.assert_allclose(result.current_regime_probs[number], now, atol=1e-5)
        longer, own = np.array(Y[origin - 90 : origin + 2]), {"inputs": inputs[origin - 90 : origin + 2]}
        for ahead, values in enumerate([longer, with_gaps(longer, -2)]):
            score = js.filter(model, values, **own).step_log_likelihoods[90 + ahead]
            assert result.log_scores[number, ahead] == pytest.approx(float(score), abs=1e-4)
            quantiles = js.predictive_quantiles(model, values, [0.1, 0.9], **own)[:, 90 + ahead]
            np.testing.assert_allclose(result.quantiles[:, number, ahead], quantiles, atol=1e-4)
    frame = result.to_frame()
    assert frame.loc[(DATES[115], 2), "growth_mean"] == result.observation_mean[6, 1, 0]
    shares = (frame["growth"] <= frame["growth_90%"]).groupby("ahead").mean()
    np.testing.assert_allclose(result.summary().to_frame().loc["growth: share under the 90% quantile"], shares)
    assert len(js.plot.backtest(result, ahead=2)[0].collections) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_a_backtest_sees_no_later_row_even_through_its_start():
    changed = Y.where(Y.index < DATES[110], 500 - 40 * Y).where(Y.index != DATES[114])
    one, other, short = (js.backtest(AR.from_data(y, 2), y, 100) for y in (Y, changed, Y[:111]))
    for result in (other, short):
        for name in ("observation_mean", "observation_cov", "regime_probs", "current_regime_probs"):
            np.testing.assert_allclose(getattr(result, name)[:11], getattr(one, name)[:11], atol=1e-10)
        np.testing.assert_allclose(result.quantiles[:, :11], one.quantiles[:, :11], atol=1e-10)
    assert np.isnan(other.log_scores[:, 0]).tolist() == [row == 114 for row in range(100, 120)]
    assert (np.diff(one.models.intercept[..., 0]) > 2).all()


BACKTESTED = {
    "garch": (builders.garch, 3, {"fixed": "gamma"}),
    "hidden_markov": (builders.hidden_markov, 3, {}),
    "custom": (builders.student, 1, {}),
    "state_space": (lambda: builders.state_space(m=1), 2, {"fixed": ("emission", "emission_offset")}),
}


@pytest.mark.parametrize("name", BACKTESTED)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.slow
def test_every_kind_of_model_is_backtested(name):
    build, horizon, options = BACKTESTED[name]
    y = np.asarray(js.sample(build(), KEY, 150).observations)
    result = js.backtest(build(), y, 140, horizon, refit_every=20, **options)
    model = jax.tree.map(lambda leaf: leaf[0], result.models)
    steps = js.filter(model, y).step_log_likelihoods[result.origins]
    np.testing.assert_allclose(result.log_scores[:, 0], steps, rtol=1e-7)
    if horizon > 1:
        np.testing.assert_allclose(result.observation_cov[2], js.forecast(model, y[:142], horizon).observation_cov)
    assert result.exact == (name in ("hidden_markov", "custom")) and (result.coverage is None) == (name == "custom")


@pytest.mark.slow
def test_a_backtest_of_counts_explains_its_high_shares():
    model = js.HiddenMarkov(markov(), dist.Poisson(np.array([0.5, 3.0])))
    y = np.asarray(js.sample(model, KEY, 150).observations)
    result = js.backtest(model, y, 100, refit_every=50, levels=[0.05])
    assert result.coverage.item() == np.mean(y[100:] == 0) > 0.2
    assert "rightly higher" in " ".join(str(result.summary()).split())


def test_a_backtest_with_nothing_to_forecast_is_refused():
    with pytest.raises(ValueError, match="Lower first"):
        js.backtest(autoregression(), Y)
    with pytest.raises(ValueError, match="horizon=1"):
        js.backtest(builders.student(), Y, 100, 2)


def test_responses_within_a_regime_are_those_of_a_var():
    model = autoregression(order=2, q=2, form="mean")
    found = js.impulse_response(model, 5, switching=False)
    for k in range(2):
        peer = VARProcess(np.asarray(model.coefficients[k]), None, np.asarray(model.noise_cov[k]))
        np.testing.assert_allclose(found[k], peer.orth_ma_rep(5), atol=1e-12)
    assert found.to_frame().loc[(1, "y_0", "y_1", 3), "response"] == found[1, 3, 1, 0]


@pytest.mark.parametrize("chain", ["markov", "auxiliary", "input_driven"])
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.quick_case(0)
def test_responses_across_switches_sum_over_paths(chain):
    model, held = autoregression(builders.chains()[chain], order=2, q=2), np.array([0.7] * (chain == "input_driven"))
    matrix, lags = np.asarray(model.chain._matrix(held)), np.asarray(model.coefficients)
    long_run, wanted = np.linalg.matrix_power(matrix, 500)[0], np.zeros((2, 4, 2, 2))
    for path in itertools.product(range(len(matrix)), repeat=4):
        regimes = np.array(path) % 2
        chance = long_run[path[0]] / long_run[regimes[0] :: 2].sum() * matrix[path[:-1], path[1:]].prod()
        moves = [np.zeros((2, 2)), np.linalg.cholesky(model.noise_cov[regimes[0]])]
        for k in regimes[1:]:
            moves.append(lags[k, 0] @ moves[-1] + lags[k, 1] @ moves[-2])
        wanted[regimes[0]] += chance * np.array(moves[1:])
    np.testing.assert_allclose(js.impulse_response(model, 3, inputs=held if held.size else None), wanted, atol=1e-10)


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.slow
def test_bands_come_from_the_fit_or_from_draws():
    import numpyro

    fit = fitted(Y, 1, 1)
    found, slope, variance = js.impulse_response(fit, 2), fit.model.coefficients.item(), fit.model.noise_cov.item()
    error = (variance * fit.standard_errors()["coefficients"].item() ** 2 + slope**2 * variance / (2 * 119)) ** 0.5
    assert (found.upper - found)[0, 1, 0, 0] == pytest.approx(stats.norm.ppf(0.95) * error, rel=1e-4)
    assert js.plot.responses(found)[0, 0].get_ylabel() == "growth"

    def program(y):
        slope = numpyro.sample("slope", dist.Uniform())
        model = AR(markov(), coefficients=slope.reshape(1, 1, 1), noise_cov=[[4.0]])
        numpyro.sample("y", js.distributions.Switching(model, len(y)), obs=y)

    drawn = js.impulse_response(js.distributions.Draws(program, {"slope": np.linspace(0, 1, 21)}, noise(9)), 1)
    np.testing.assert_allclose([part[0, 1, 0, 0] for part in (drawn.lower, drawn, drawn.upper)], [0.1, 1, 1.9])
    with pytest.raises(TypeError, match="need a SwitchingAutoregression"):
        js.impulse_response(builders.garch(), 3)


def test_the_residuals_of_several_series_are_plotted_together():
    white = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), noise_cov=[[1.0]])
    series = [np.array([0.5, -1.0, 2.0]), np.array([1.5, 0.0])]
    quantiles = js.plot.residuals(js.pseudo_residuals(white, series))[1]
    np.testing.assert_allclose(quantiles.lines[0].get_ydata(), [-1, 0, 0.5, 1.5, 2], atol=1e-6)


@pytest.mark.slow
def test_held_out_rows_that_the_fit_has_seen_get_a_warning():
    y = pd.Series(noise(120), pd.date_range("2000-01-01", periods=120, freq="MS"))
    fits = [js.fit(js.SwitchingAutoregression.from_data(y[:100], 1), y[:100])]
    for held_out, cause in ((y, "not after the fits' last row"), (y.values[80:], "seen"), ([y.values], "seen")):
        with pytest.warns(UserWarning, match=cause):
            js.compare(fits, held_out)
    with warnings.catch_warnings(action="error"):
        js.compare(fits, y[100:])


@pytest.mark.slow
def test_the_bootstrap_leaves_other_threads_their_warnings(monkeypatch):
    y = noise(60)
    fits = [js.fit(js.SwitchingAutoregression.from_data(y, 1, order=order), y, burn_in=1) for order in (0, 1)]

    def elsewhere(*_):
        with ThreadPoolExecutor() as pool:
            pool.submit(js.MarkovChain, [[0.9, 0.1], [0.0, 1.0]]).result()

    monkeypatch.setattr("jswitch.learning.methods.progress.Progress.finish_fit", elsewhere)
    with warnings.catch_warnings(record=True, action="always") as heard:
        js.likelihood_ratio_test(*fits, jax.random.key(0), 2)
    assert len(heard) == 4


@pytest.mark.slow
def test_a_garch_backtest_has_the_quantiles_of_simulated_paths():
    model = js.SwitchingGARCH(
        js.MarkovChain([[0.92, 0.08], [0.6, 0.4]]), omega=[1e-3, 0.3], alpha=[0.05, 0.5], beta=[0.9, 0.4]
    )
    y = np.asarray(js.sample(model, jax.random.key(0), 250).observations)
    found = js.backtest(model, y, first=240, horizon=10, levels=[0.01], fixed=("omega", "alpha", "beta"))
    paths = js.sample_forecast(jax.tree.map(lambda leaf: leaf[0], found.models), jax.random.key(1), y[:240], 10, 50_000)
    np.testing.assert_allclose(found.quantiles[:, 0], paths.quantiles([0.01]), rtol=0.15)
