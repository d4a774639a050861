"""What must not compile again, and that the savings change no result."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from builders import as_dtype, autoregression, chains, data_for, noise, state_space, zoo

import jswitch as js
from jswitch.compiling import Effort
from jswitch.releases import HAS_OLDER_EMITTERS, enable_x64

KEY = jax.random.key(0)


LOWERED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: LOWERED.append(details) if event.endswith("mlir_module_duration") else None
)


@contextlib.contextmanager
def no_new_program():
    LOWERED.clear()
    yield
    assert not LOWERED


def test_a_new_program_is_noticed():
    with pytest.raises(AssertionError), no_new_program():
        jax.jit(lambda x: x + 1)(1.0)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "observed")) for n in zoo()])
def test_short_series_share_their_programs(name):
    model = zoo()[name]

    def run(rows):
        y, data = data_for(model, rows, rows)
        return [verb(model, y, **data) for verb in (js.log_likelihood, js.smooth, js.decode)]

    run(20)
    with no_new_program():
        assert run(131)[2].shape == (131,)


def test_a_frame_of_a_new_length_compiles_nothing():
    model = autoregression()
    js.smooth(model, noise(50)).to_frame()
    with no_new_program():
        assert len(js.smooth(model, noise(51)).to_frame()) == 51


def test_horizons_and_numbers_of_draws_share_their_programs():
    model = autoregression()
    js.forecast(model, noise(30), 2), js.sample_forecast(model, KEY, noise(30), 2, 3)
    with no_new_program():
        assert js.forecast(model, noise(70), 9).observation_mean.shape == (9, 1)
        assert js.sample_forecast(model, KEY, noise(70), 9, 11).observations.shape == (11, 9, 1)


def test_one_program_serves_a_fit_its_report_restarts_and_the_next_window():
    y = js.datasets.us_gdp().values
    fit = js.fit(js.SwitchingAutoregression.from_data(y[:150], order=1), y[:150])
    with no_new_program():
        assert "noise_cov" in str(fit.summary())
        assert js.fit(fit.model, y[:170]).converged
        assert len(js.fit(fit.model, y, restarts=3).restart_log_likelihoods) == 4


@pytest.mark.slow
def test_fits_of_up_to_four_regimes_share_a_program_and_so_do_their_criteria():
    y = js.datasets.us_gdp().values
    js.compare([js.fit(js.SwitchingAutoregression.from_data(y, 2), y, search=False)])
    starts = [js.SwitchingAutoregression.from_data(y, count) for count in (1, 3, 4)]
    LOWERED.clear()
    with warnings.catch_warnings(action="ignore"):
        js.compare([js.fit(start, y, search=False) for start in starts])
    # That one reads no data, and has a single kernel.
    assert {details["fun_name"] for details in LOWERED} <= {"jit(_count_inexact)"}


def test_standard_errors_in_float32_are_those_of_float64():
    y = js.datasets.hamilton_gnp().values
    start = js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching="mean")
    double = js.fit(start, y)
    with enable_x64(False):
        single = js.fit(as_dtype(start, np.float32), y.astype(np.float32))
        errors = single.standard_errors()
    assert single.model.noise_cov.dtype == np.float32
    for name, expected in double.standard_errors().items():
        np.testing.assert_allclose(errors[name], expected, rtol=2e-3, equal_nan=False)


@pytest.mark.parametrize("chain", ["markov", pytest.param("semi_markov", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_short_way_to_a_forecast_agrees_with_the_filter_on_missing_rows(chain):
    model, y = autoregression(chains()[chain], order=2, form="mean", q=2), noise(12, 2)
    found, filled = js.forecast(model, y, 3), js.impute(model, np.r_[y, np.full((3, 2), np.nan)])
    np.testing.assert_allclose(found.observation_mean, filled.observation_mean[12:], rtol=1e-9)
    np.testing.assert_allclose(found.observation_cov, filled.observation_cov[12:], rtol=1e-9)


@pytest.mark.slow
def test_eager_and_jitted_calls_agree():
    model, y = state_space(), noise(9, 1)
    eager, jitted = js.smooth(model, y), jax.jit(lambda model: js.smooth(model, y))(model)
    for found, expected in zip(jax.tree.leaves(eager), jax.tree.leaves(jitted), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.long_running  # so that it is optimised
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("effort", Effort)
def test_no_option_of_the_compiler_changes_a_function_that_a_user_may_call(effort, dtype):
    names = ["sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh"]
    names += ["exp", "expm1", "log", "log1p", "sqrt", "cbrt"]
    pairs = [(getattr(jnp, name), getattr(np, name)) for name in names]
    pairs += [(getattr(jax.scipy.special, name), getattr(scipy.special, name)) for name in ("erf", "expit", "gammaln")]
    # The tests turn the newer emitters off, but users have them.
    options = ({"xla_cpu_use_fusion_emitters": True} if HAS_OLDER_EMITTERS else {}) | (effort.options or {})
    values = np.linspace(0.1, 0.9, 256, dtype=dtype)
    found = jax.jit(lambda values: [ours(values) for ours, _ in pairs], compiler_options=options)(values)
    np.testing.assert_allclose(found, [theirs(values) for _, theirs in pairs], atol=1e-5)
