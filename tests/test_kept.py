"""A fit's report and a set of draws, saved or pickled."""

import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from builders import autoregression, markov, noise, state_space

import jswitch as js
from jswitch.distributions import Draws, Switching, sample_parameters

SAVED = Path(__file__).parent / "saved" / "results"
Y = js.datasets.hamilton_gnp().to_frame().iloc[:60, 0].to_period("Q")
START = js.SwitchingAutoregression(markov(), mean=[[-0.4], [1.2]], noise_cov=[[0.6]])


def by_file(value, folder):
    js.save(folder / "kept.npz", value)
    return js.load(folder / "kept.npz")


def by_pickle(value, folder):
    return pickle.loads(pickle.dumps(value))


@pytest.fixture(params=[by_file, by_pickle])
def reopen(request, tmp_path):
    return lambda value: request.param(value, tmp_path)


@pytest.fixture(scope="module")
def draws():
    return sample_parameters(START, jax.random.key(0), Y, 100, num_warmup=100, num_chains=2, fixed="chain")


@pytest.mark.parametrize("penalty", [None, lambda model: (model.mean**2).sum()], ids=["plain", "penalty"])
def test_a_fit_keeps_its_report(reopen, penalty):
    fit = js.fit(START, Y, penalty=penalty)
    again = reopen(fit)
    assert str(again.summary(level=0.8)) == str(fit.summary(level=0.8)) and again.aic == fit.aic
    np.testing.assert_equal(again.standard_errors(), fit.standard_errors())
    np.testing.assert_array_equal(again.history, fit.history)
    assert js.log_likelihood(again.model, Y) == js.log_likelihood(fit.model, Y)


def test_errors_that_were_not_kept_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"kind is 'sandwich'.*before saving"):
        by_file(js.fit(START, Y), tmp_path).standard_errors("sandwich")


@pytest.mark.quick_case(1)
def test_draws_keep_their_verbs(reopen, draws):
    again = reopen(draws)
    assert again.summary() == draws.summary()
    np.testing.assert_equal((again.parameters, again.statistics), (draws.parameters, draws.statistics))
    np.testing.assert_array_equal(again.smooth().regime_probs, draws.smooth().regime_probs)
    assert (again.to_arviz()["observed_data"]["time"].values == Y.index.to_timestamp()).all()


def test_draws_of_ones_own_program_are_kept_without_it(reopen):
    model, y = state_space(js.MarkovChain([[1.0]]), m=1, inputs=1), noise(2, 5, 1)

    def program():
        scale = numpyro.sample("scale", dist.LogNormal())
        changed = model.replace(emission_cov=scale * model.emission_cov)
        law = Switching(changed, 5, inputs=scale * noise(5), method=js.Collapse(2))
        with numpyro.plate("shop", 2), numpyro.handlers.mask(mask=np.array([True, False])):
            numpyro.sample("sales", law, obs=y)

    draws = Draws(program, {"scale": np.array([0.5, 2.0])})
    found = reopen(draws).step_log_likelihoods()
    np.testing.assert_allclose(found, draws.step_log_likelihoods())
    assert not found[0, :, 1].any() and (found[0, 0, 0] != found[0, 1, 0]).all()


def test_the_summary_of_draws_is_a_table_and_a_string(draws):
    summary = draws.summary()
    assert isinstance(summary, js.Summary) and "mean[regime 1, growth]" in summary
    assert summary.to_frame().loc["mean[1, 0]", "mean"] == pytest.approx(draws.parameters["mean"][..., 1, 0].mean())
    assert by_pickle(summary, None).to_frame().equals(summary.to_frame())


@pytest.mark.parametrize("index", [Y.index, pd.date_range("2020", periods=60, tz="Asia/Tokyo"), Y.index.astype(str)])
def test_arviz_data_writes_to_netcdf(index, tmp_path):
    def program(y):
        with numpyro.handlers.scope(prefix="gnp"):
            mean = numpyro.sample("mean", dist.Normal().expand((2, 1)).to_event())
            numpyro.sample("y", Switching(START.replace(mean=mean), 60), obs=y)

    data = Draws(program, {"gnp/mean": noise(4, 2, 1)}, Y.set_axis(index)).to_arviz(log_likelihood=False)
    data.to_netcdf(str(tmp_path / "draws.nc"))
    assert data["posterior"]["gnp.mean"].dims[2:] == ("regime", "observation")


def test_saving_never_rounds(tmp_path):
    model = by_pickle(jax.device_get(autoregression()), None)
    np.testing.assert_array_equal(by_file(model, tmp_path).intercept, model.intercept, strict=True)


def test_a_kept_fit_still_has_its_maxima_and_ties():
    fit, y = js.load(SAVED / "fit_with_maxima.npz"), js.datasets.hamilton_gnp().values
    assert len(fit.maxima) > 1 and "tied" in str(fit.summary())
    for maximum in fit.maxima:
        assert maximum.log_likelihood == pytest.approx(float(js.log_likelihood(maximum.model, y)), abs=1e-3)


def test_kept_results_of_format_2_still_open():
    fit, draws = js.load(SAVED / "fit.npz"), js.load(SAVED / "draws.npz")
    assert fit.log_likelihood == pytest.approx(float(js.log_likelihood(fit.model, Y.to_frame().assign(other=0))))
    assert fit.summary().to_frame().loc["mean[1, 0]", "label"] == "mean[regime 1, growth]"
    np.testing.assert_allclose(fit.standard_errors()["mean"], js.fit(START, Y).standard_errors()["mean"], rtol=1e-3)
    last = START.replace(**{name: values[-1, -1] for name, values in draws.parameters.items()})
    assert draws.step_log_likelihoods()[-1, -1].sum() == pytest.approx(float(js.log_likelihood(last, Y)))
