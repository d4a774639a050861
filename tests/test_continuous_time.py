"""Time as data: the chain in continuous time, and functions that read the time between rows."""

import dataclasses
import functools

import builders
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import integrate, linalg, optimize, stats

import jswitch as js
from jswitch.recursions.exponential import exponential
from jswitch.releases import enable_x64

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
RATES, WEIGHTS = np.array([[0, 0.7], [0.4, 0]]), np.array([[[0], [0.8]], [[-0.5], [0]]])
TIMES, INPUTS, Y = np.cumsum(RNG.lognormal(size=12)), RNG.normal(size=(12, 1)), 2 * RNG.normal(size=12)
ILLNESS = np.array([[0, 0.3, 0.05], [0.2, 0, 0.4], [0, 0, 0]])
AR = js.SwitchingAutoregression


def generator(rates):
    return rates - np.diag(rates.sum(1))


def by_step(times, rates=RATES, weights=None, inputs=None):
    """The same law as a Markov chain with a matrix for each row, from SciPy."""
    effects = [1 if weights is None else np.exp(weights @ inputs[max(t - 1, 0)]) for t in range(len(times))]
    gaps = np.diff(times, prepend=times[0])
    moves = [linalg.expm(generator(rates * effect) * gap) for effect, gap in zip(effects, gaps, strict=True)]
    return js.MarkovChain(js.PerStep(np.array(moves)), linalg.expm(generator(rates * effects[0]) * 1e3)[0])


def levels(chain):
    return AR(chain, mean=2.0 * np.arange(chain.num_regimes)[:, None], noise_cov=[[1.0]])


def assert_same(found, expected, tolerance=1e-8):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def visits(rates, count, seed=0, weight=0.0):
    """A long table of patients, by Gillespie's method: seen about once a year for eight, and at the moment of death."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(count):
        state, time, dose = 0, 0.0, rng.normal()
        own = rates * np.exp(weight * dose * (np.arange(len(rates)) == 1))
        leaves, seen = rng.exponential(1 / own[0].sum()), 0.0
        while seen < 8:
            while leaves < seen and own[state].any():
                state, time = rng.choice(len(own), p=own[state] / own[state].sum()), leaves
                leaves = time + rng.exponential(1 / own[state].sum()) if own[state].any() else np.inf
            rows.append((patient, seen if own[state].any() else time, state, dose))
            seen = seen + rng.uniform(0.3, 1.7) if own[state].any() else np.inf
    return pd.DataFrame(rows, columns=["patient", "years", "state", "dose"])


def of_visits(rates, table, weights=None):
    """The log-likelihood of observed states and exact deaths."""
    total = 0.0
    for (patient, then, j, dose), (same, now, k, _) in zip(table.values[:-1], table.values[1:], strict=True):
        if patient == same:
            own = rates if weights is None else rates * np.exp(weights[..., 0] * dose)
            moves = linalg.expm(generator(own) * (now - then))[int(j)]
            total += np.log(moves[:2] @ own[:2, 2] if k == 2 else moves[int(k)])
    return total


def observed(rates=ILLNESS, **options):
    return js.HiddenMarkov(js.ContinuousTimeChain(rates, [1, 0, 0], timed=2, **options), dist.Categorical(np.eye(3)))


VISITS = visits(ILLNESS, 60, weight=0.7)
BY_PATIENT = {"groups": VISITS.patient, "times": VISITS.years}


@pytest.mark.parametrize("size", [1, 3, 9])
def test_the_exponential_is_scipys_for_any_gap_and_stiffness(size):
    rates = RNG.lognormal(0, 2, (size, size)) * (RNG.random((size, size)) < 0.6) * (1 - np.eye(size))
    gaps = np.r_[0, np.geomspace(1e-9, 1e3, 25)]
    for is_shared in (False, True):
        found = jax.vmap(functools.partial(exponential, rates, is_shared=is_shared))(gaps)
        np.testing.assert_allclose(found, [linalg.expm(generator(rates) * gap) for gap in gaps], atol=1e-10)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_rare_moves_keep_their_digits_and_repeated_rates_are_no_trouble(dtype, tolerance, is_shared):
    """Along a line of equal rates, the number of moves has a Poisson law."""
    rates, gaps = np.eye(7, k=1, dtype=dtype), np.array([1e-4, 0.3, 40.0], dtype)
    found = np.asarray(jax.vmap(functools.partial(exponential, rates, is_shared=is_shared))(gaps))
    np.testing.assert_allclose(found[:, 0, :6], stats.poisson.pmf(np.arange(6), gaps[:, None].astype(float)), tolerance)
    assert not np.tril(found, -1).any()


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("rates", [RATES, ILLNESS, np.array([[0, 50, 1e-4], [80, 0, 0], [1e-5, 0, 0]])])
def test_the_derivative_is_scipys_long_after_the_chain_has_mixed(rates, is_shared):
    change = rates * RNG.normal(size=rates.shape)
    for gap in (3.0, 100.0, 1e4):
        found = jax.jvp(lambda rates, gap=gap: exponential(rates, gap, is_shared), (rates,), (change,))[1]
        expected = linalg.expm_frechet(gap * generator(rates), gap * generator(change))[1]
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_transition_probabilities_and_sojourn_times():
    chain, grid = js.ContinuousTimeChain(generator(RATES), weights=WEIGHTS), np.array([-1.0, 0.5, 2])
    own = [RATES * np.exp(WEIGHTS[..., 0] * value) for value in grid]
    assert_same(chain.transition_over(1.5, grid), np.array([linalg.expm(generator(one) * 1.5) for one in own]))
    assert_same(chain.mean_sojourn_times(grid), 1 / np.sum(own, 2))
    plain = js.ContinuousTimeChain(RATES)
    assert_same(plain.transition_over(pd.Timedelta(hours=36)), linalg.expm(generator(RATES) * 1.5))
    assert plain.transition_over([[0, 1, 2]]).shape == (1, 3, 2, 2)
    assert np.isposinf(observed().chain.mean_sojourn_times()[2])


@pytest.mark.parametrize("name", builders.zoo())
@pytest.mark.quick_case(0)
def test_every_model_has_the_law_of_a_matrix_for_each_row(name):
    if name == "pairwise_chain":
        pytest.skip("its row 0 mixes by the moves over one unit of time, which a PerStep does not have")
    later, rows = TIMES[8:11], slice(8)
    ours, theirs = (builders.zoo(chain)[name] for chain in (js.ContinuousTimeChain(RATES), by_step(TIMES)))
    y = builders.data_for(ours, 8)[0]
    assert_same(js.smooth(ours, y, times=TIMES[rows]), js.smooth(theirs, y))
    found = js.sample_forecast(ours, KEY, y, 3, 4, times=TIMES[rows], future_times=later)
    assert_same(found, js.sample_forecast(theirs, KEY, y, 3, 4))


def test_inputs_act_from_the_row_that_begins_each_gap():
    ours, theirs = (
        levels(js.ContinuousTimeChain(RATES, weights=WEIGHTS)),
        levels(by_step(TIMES, RATES, WEIGHTS, INPUTS)),
    )
    data, future = {"inputs": INPUTS[:9], "times": TIMES[:9]}, {"future_inputs": INPUTS[9:], "future_times": TIMES[9:]}
    assert_same(js.predict(ours, Y[:9], **data), js.predict(theirs, Y[:9]))
    assert_same(js.forecast(ours, Y[:9], 3, **data, **future), expected := js.forecast(theirs, Y[:9], 3))
    assert_same(
        js.sample_forecast(ours, KEY, Y[:9], 3, 9, **data, **future), js.sample_forecast(theirs, KEY, Y[:9], 3, 9)
    )
    live = js.start_filter(ours)
    for value, row, time in zip(Y[:9], INPUTS, TIMES, strict=False):
        live, _ = js.update_filter(ours, live, value, inputs=row, time=time)
    assert_same(js.forecast(ours, live, 3, **future), expected)


def test_the_gradient_agrees_with_differences_in_both_modes():
    def score(rates):
        return js.log_likelihood(levels(js.ContinuousTimeChain(rates)), Y, times=TIMES)

    step = np.array([[0, 1e-6], [-2e-6, 0]])
    expected = float(score(RATES + step) - score(RATES - step)) / 2
    assert (jax.grad(score)(RATES) * step).sum() == pytest.approx(expected, rel=1e-6)
    assert jax.jvp(score, (RATES,), (step,))[1] == pytest.approx(expected, rel=1e-6)


def test_timed_entries_have_a_density():
    weights = RNG.normal(size=(3, 3, 1)) / 3
    found = js.log_likelihood(observed(weights=weights), VISITS.state, inputs=VISITS.dose, **BY_PATIENT)
    assert found.sum() == pytest.approx(of_visits(ILLNESS, VISITS, weights), rel=1e-10)


@pytest.mark.parametrize("back", [0.0, 0.6])
def test_an_entry_before_a_visit_and_the_visit_itself_have_all_the_probability(back):
    """Whether or not the timed regime is ever left."""
    model = observed(ILLNESS + back * np.eye(3, k=-2))

    def likelihood(state, gap):
        return float(np.exp(js.log_likelihood(model, [0, state], times=[0, gap])))

    entered = integrate.fixed_quad(np.vectorize(functools.partial(likelihood, 2)), 0, 3, n=12)[0]
    assert entered + likelihood(0, 3) + likelihood(1, 3) == pytest.approx(1, abs=1e-9)


def test_a_blank_row_changes_nothing_and_a_forecast_has_probabilities():
    model = observed()
    whole = js.smooth(model, [0, np.nan, 1, np.nan, 2], times=[0, 0.4, 1, 1.2, 2.5])
    assert whole.log_likelihood == pytest.approx(js.log_likelihood(model, [0, 1, 2], times=[0, 1, 2.5]))
    assert not whole.regime_probs[:4, 2].any()
    moves = [linalg.expm(generator(ILLNESS) * gap)[1] for gap in (1.5, 4)]
    assert_same(js.forecast(model, [0, 1], 2, times=[0, 1], future_times=[2.5, 5]).regime_probs, np.array(moves))
    assert_same(js.predict(model, [0, 1, 2], times=[0, 1, 2.5]).regime_probs[2], moves[0])


@pytest.mark.slow
def test_timed_entries_beside_a_hidden_state():
    """With known regimes, a Kalman filter's likelihood differs from that without timing by the chain's own terms."""
    timed, plain = (js.ContinuousTimeChain(ILLNESS, [1, 0, 0], timed=timed) for timed in (2, ()))
    data = {"regimes": [0, 1, 1, 2], "times": [0, 1, 1.5, 4]}
    found = [js.log_likelihood(builders.state_space(chain), Y[:4], **data) for chain in (timed, plain)]
    moves = linalg.expm(generator(ILLNESS) * 2.5)[1]
    assert found[0] - found[1] == pytest.approx(np.log(moves[:2] @ ILLNESS[:2, 2] / moves[2]))


@pytest.mark.long_running
@pytest.mark.parametrize("method", [None, js.EM(tolerance=1e-10)])
@pytest.mark.quick_case(0)
def test_a_fit_reaches_the_maximum_that_scipy_finds(method):
    start = observed(0.2 * (ILLNESS > 0), regressors="dose")
    fit = js.fit(start, VISITS.state, inputs=VISITS, **BY_PATIENT, method=method, progress=False)
    chain, is_free = fit.model.chain, ILLNESS > 0

    def loss(vector):
        rates, weights = np.zeros((3, 3)), np.zeros((3, 3, 1))
        rates[is_free], weights[is_free, 0] = np.exp(vector[:4]), vector[4:]
        return -of_visits(rates, VISITS, weights)

    best = np.r_[np.log(chain.rates[is_free]), chain.weights[is_free, 0]]
    assert fit.num_parameters == 8 and fit.converged and not chain.rates[~is_free].any()
    assert fit.log_likelihood == pytest.approx(-loss(best), rel=1e-9)
    assert abs(optimize.approx_fprime(best, loss, 1e-7)).max() < 0.01
    assert abs(chain.weights[0, 1, 0] - 0.7) < 3 * fit.standard_errors()["weights"][0, 1, 0]


@pytest.mark.slow
def test_each_step_of_em_climbs_to_the_gradients_maximum():
    start = levels(js.ContinuousTimeChain(5 * RATES, weights=0 * WEIGHTS))
    times, inputs = np.cumsum(RNG.lognormal(size=300)), RNG.normal(size=(300, 1))
    y = js.sample(levels(js.ContinuousTimeChain(RATES / 4, weights=WEIGHTS)), KEY, 300, times=times, inputs=inputs)
    with pytest.warns(UserWarning, match="limit"):
        fit = js.fit(start, y.observations, times=times, inputs=inputs, method=js.EM(max_iterations=25, tolerance=0))
    assert (np.diff(fit.history) > 0).all()
    best = js.fit(start, y.observations, times=times, inputs=inputs, method=js.EM(tolerance=1e-9))
    assert js.fit(best.model, y.observations, times=times, inputs=inputs).log_likelihood < best.log_likelihood + 1e-3


def test_a_simulation_moves_as_often_as_the_gaps_imply():
    times = np.cumsum(np.resize([0.1, 3.0], 20_000))
    regimes = np.asarray(js.sample(levels(js.ContinuousTimeChain(RATES)), KEY, len(times), times=times).regimes)
    for first, gap in ((0, 3.0), (1, 0.1)):
        left, reached = regimes[first:-1:2], regimes[first + 1 :: 2]
        assert reached[left == 0].mean() == pytest.approx(linalg.expm(generator(RATES) * gap)[0, 1], abs=0.025)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_start_from_uneven_times_does_not_depend_on_their_unit():
    days = np.cumsum(RNG.lognormal(size=400))
    y = np.asarray(js.sample(levels(js.ContinuousTimeChain(RATES / 10)), KEY, 400, times=days).observations)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    fits = [js.fit(AR.from_data(y, times=times), y, times=times) for times in (dates, 1.6e9 + 86_400 * days)]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-4)
    np.testing.assert_allclose(fits[0].expected_durations * 86_400, fits[1].expected_durations, rtol=1e-2)


def test_the_chain_of_a_start_suits_the_times():
    assert type(AR.from_data(Y, times=np.arange(12)).chain) is js.MarkovChain
    assert type(AR.from_data(Y, times=pd.bdate_range("2024-01-03", periods=12)).chain) is js.MarkovChain
    assert type(AR.from_data(Y, times=TIMES).chain) is js.ContinuousTimeChain
    with pytest.warns(UserWarning, match="one step for each row"):
        AR.from_data(Y, order=1, times=TIMES)
    asked = functools.partial(js.ContinuousTimeChain, allowed=ILLNESS > 0, timed=2, regressors="dose")
    data = BY_PATIENT | {"inputs": VISITS[["dose"]], "regimes": VISITS.state}
    chain = AR.from_data(VISITS.state, 3, chain=asked, regressors=(), **data).chain
    assert ((chain.rates > 0) == (ILLNESS > 0)).all() and chain.initial[2] == 0 and chain.weights.shape == (3, 3, 1)


@pytest.mark.slow
@pytest.mark.long_running
def test_the_posterior_keeps_forbidden_moves_and_covers_the_fit():
    fit = js.fit(observed(), VISITS.state, **BY_PATIENT)
    draws = js.distributions.sample_parameters(fit.model, KEY, VISITS.state, 200, num_chains=2, **BY_PATIENT)
    rates, is_free = draws.parameters["chain.rates"].reshape(-1, 3, 3), ILLNESS > 0
    assert not rates[:, ~is_free].any()
    assert (abs(rates.mean(0) - fit.model.chain.rates) < fit.standard_errors()["rates"])[is_free].all()
    assert draws.smooth().to_frame(VISITS).index.equals(VISITS.index)
    later = VISITS.groupby("patient").years.last().to_numpy()[:, None] + 2.0
    expected = js.forecast(fit.model, VISITS.state, 1, **BY_PATIENT, future_times=later).regime_probs
    np.testing.assert_allclose(draws.forecast(1, future_times=later).regime_probs, expected, atol=0.03)


def test_numpyro_takes_dates():
    model, dates = levels(js.ContinuousTimeChain(RATES)), pd.Timestamp("2020") + pd.to_timedelta(TIMES, "D")
    law = js.distributions.Switching(model, 12, times=dates)
    assert law.log_prob(Y) == pytest.approx(js.log_likelihood(levels(by_step(TIMES)), Y))
    assert law.sample(KEY, (2,)).shape == (2, 12, 1)


def walk():
    return js.NonlinearSwitching(
        js.MarkovChain([[1.0]]),
        {},
        initial=lambda params, step: (jnp.zeros(1), jnp.eye(1)),
        dynamics=lambda params, step: (step.state, step.elapsed * jnp.eye(1)),
        emission=lambda params, step: (step.state, jnp.eye(1)),
    )


def of_a_walk(y, times):
    since = np.asarray(times) - times[0]
    return stats.multivariate_normal.logpdf(y, cov=1 + np.minimum.outer(since, since) + np.eye(len(y)))


def test_one_model_serves_tracks_with_different_times():
    found = js.log_likelihood(walk(), [Y[:7], Y[7:]], times=[TIMES[:7], TIMES[7:]])
    assert_same(found, np.array([of_a_walk(Y[:7], TIMES[:7]), of_a_walk(Y[7:], TIMES[7:])]))


def test_a_live_filter_in_float32_keeps_the_digits_of_dates():
    dates = pd.Timestamp("2026-05-01", tz="Europe/Paris") + pd.to_timedelta(TIMES, "ms")
    days = (dates - dates[0]) / pd.Timedelta(days=1)
    with enable_x64(False):
        model = levels(js.ContinuousTimeChain(RATES * 86_400_000))
        live = js.start_filter(model)
        for value, time in zip(Y, dates, strict=True):
            live, _ = js.update_filter(model, live, value, time=time)
        ahead = js.forecast(model, live, 1, future_times=dates[-1:] + pd.Timedelta(milliseconds=2)).to_frame()
        with pytest.raises(ValueError, match="before that of the last row"):
            js.update_filter(model, live, 0.0, time=dates[-2])
    exact = levels(js.ContinuousTimeChain(RATES * 86_400_000))
    assert live.log_likelihood == pytest.approx(float(js.log_likelihood(exact, Y, times=np.asarray(days))), rel=1e-3)
    assert ahead.index[0] == dates[-1] + pd.Timedelta(milliseconds=2)


def test_times_can_be_traced():
    model = levels(js.ContinuousTimeChain(RATES))
    expected = js.log_likelihood(model, Y, times=TIMES)
    assert jax.jit(lambda times: js.log_likelihood(model, Y, times=times))(TIMES) == pytest.approx(expected)

    def step(live, row):
        return js.update_filter(model, live, row[0], time=row[1])[0], None

    assert jax.lax.scan(step, js.start_filter(model), (Y, TIMES))[0].log_likelihood == pytest.approx(expected)


def events(params, step):
    previous, current, inputs, time = step
    assert previous is None and not inputs.size and not time.shape
    return jax.scipy.stats.poisson.logpmf(current[0], params["rate"] * step.elapsed)


class Events(js.extend.Model):
    chain: js.MarkovChain
    rate: jax.Array = js.extend.parameter(js.extend.Kind.SIZE, regime_axes=1)

    def parts(self):
        def density(row):
            return jax.scipy.stats.poisson.logpmf(row.y[0], self.table("rate") * row.elapsed)

        return js.extend.Parts(density=js.extend.Density(density))


class DeclaredEvents(Events):
    def dependence(self):
        return dataclasses.replace(super().dependence(), reads_elapsed=True)


def test_custom_functions_and_classes_read_the_time_between_rows():
    counts, chain = RNG.poisson(3, 12), js.MarkovChain([[1.0]])
    expected = stats.poisson.logpmf(counts, 2 * np.diff(TIMES, prepend=TIMES[0] - 1)).sum()
    for model in (
        js.CustomSwitching(chain, {"rate": 2.0}, log_density=events, order=0),
        DeclaredEvents(chain, rate=2.0),
    ):
        assert js.log_likelihood(model, counts, times=TIMES) == pytest.approx(expected)
    with pytest.raises(ValueError, match="reads_elapsed=True"):
        js.log_likelihood(Events(chain, rate=2.0), counts)


def test_an_index_of_dates_gives_the_times_and_even_ones_go_on():
    model, dates = levels(js.ContinuousTimeChain(RATES)), pd.date_range("2024-03-01", periods=12, freq="36h", tz="UTC")
    frame = js.forecast(model, pd.Series(Y, dates), 2).to_frame()
    assert list(frame.index) == [dates[-1] + pd.Timedelta(hours=hours) for hours in (36, 72)]
    expected = js.forecast(levels(js.MarkovChain(linalg.expm(generator(RATES) * 1.5))), Y, 2)
    assert_same(frame.regime_0.to_numpy(), expected.regime_probs[:, 0])


@pytest.mark.slow
def test_held_out_rows_follow_across_their_own_gap():
    times = np.cumsum(RNG.lognormal(size=80))
    y = np.asarray(js.sample(levels(js.ContinuousTimeChain(RATES / 5)), KEY, 80, times=times).observations)
    fit = js.fit(levels(js.ContinuousTimeChain(RATES / 5)), y[:60], times=times[:60])
    held_out = js.compare([fit], y[60:], times=times[60:]).to_frame()["held_out"][0]
    assert held_out == pytest.approx(js.log_likelihood(fit.model, y, times=times) - fit.log_likelihood)


MODEL = levels(js.ContinuousTimeChain(RATES))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: js.ContinuousTimeChain(-RATES), "rates is out of range"),
        (lambda: js.ContinuousTimeChain(np.zeros((2, 2))), "no single stationary law"),
        (lambda: js.ContinuousTimeChain(RATES, timed=[2]), "timed is"),
        (lambda: js.ContinuousTimeChain(RATES, allowed=[1, 1]), "allowed must be"),
        (lambda: MODEL.chain.transition_over(-1), "lengths of time"),
        (lambda: js.ContinuousTimeChain(RATES, weights=WEIGHTS).transition_over(1), "inputs is missing"),
        (lambda: js.filter(MODEL, Y, times=1e12 * TIMES), "unit of the times"),
        (lambda: js.filter(MODEL, Y, times=TIMES[::-1]), "out of order at row 1"),
        (lambda: js.filter(MODEL, Y, times=TIMES[1:]), "Give each row its time"),
        (lambda: js.filter(MODEL, Y, times=np.where(Y > 0, np.nan, TIMES)), "missing date or time"),
        (lambda: js.filter(MODEL, Y, times=[f"{day:02}/01/2020" for day in range(1, 13)]), "two ways"),
        (lambda: js.forecast(MODEL, Y, 2, times=TIMES), "future_times is missing"),
        (lambda: js.forecast(MODEL, Y, 2, times=TIMES, future_times=[1, 2]), "not how far ahead"),
        (lambda: js.forecast(MODEL, Y, 2, times=TIMES, future_times=[99]), "one time for each row ahead"),
        (lambda: js.forecast(MODEL, js.start_filter(MODEL), 2), "too few"),
        (lambda: js.filter(builders.pairwise_chain(observed().chain), Y, times=TIMES), "timed entries"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: js.log_likelihood(MODEL, Y), "times is missing"),
        (lambda: js.log_likelihood(MODEL, Y, times=np.arange(12) // 2), "same time as the row before"),
        (lambda: js.log_likelihood(levels(builders.markov()), Y, times=TIMES), "takes them as evenly spaced"),
        (lambda: js.ContinuousTimeChain(ILLNESS), "can never occur"),
    ],
)
def test_a_doubt_is_voiced(call, cause):
    with pytest.warns(UserWarning, match=cause):
        call()


def test_dates_with_and_without_a_zone_do_not_mix():
    model, local = (
        levels(js.ContinuousTimeChain(RATES)),
        pd.Timestamp("2024-03-25") + pd.to_timedelta(TIMES.round(2), "D"),
    )
    zoned = local.tz_localize("UTC").tz_convert("Europe/Paris")
    expected = js.forecast(model, Y[:9], 3, times=local[:9], future_times=local[9:]).regime_probs
    for times in (zoned[:9], pl.Series(zoned[:9])):
        found = js.forecast(model, Y[:9], 3, times=times, future_times=zoned[9:].tz_convert("Asia/Tokyo"))
        assert_same(found.regime_probs, expected)
        with pytest.raises(TypeError, match="dates with a time zone"):
            js.forecast(model, Y[:9], 3, times=times, future_times=local[9:])
    found = js.forecast(model, [Y[:9]] * 2, 3, times=[zoned[:9], zoned[:9].tz_convert("UTC")], future_times=zoned[9:])
    assert_same(found.regime_probs[1], expected)


def test_a_plot_is_drawn_at_the_verbs_times():
    model, data = levels(js.ContinuousTimeChain(RATES)), {"times": TIMES[:9]}
    drawn = [
        js.plot.regimes(js.smooth(model, Y[:9], **data), Y[:9], ax=Figure().subplots()).lines[0],
        *js.plot.forecast(
            js.forecast(model, Y[:9], 3, **data, future_times=TIMES[9:]), Y[4:9], ax=Figure().subplots()
        ).lines,
    ]
    assert_same([line.get_xdata() for line in drawn], [TIMES[:9], TIMES[4:9], TIMES[9:]])


@pytest.mark.long_running
def test_a_fitted_chain_takes_covariates_by_name_and_categories_by_level(tmp_path):
    table = VISITS.assign(arm=np.array(["drug", "placebo", "diet"])[VISITS.patient % 3])
    start = observed(regressors=["dose", "arm"])
    fit = js.fit(start, table.state, inputs=table, **BY_PATIENT, progress=False)
    dummies = np.c_[table.dose, table.arm == "drug", table.arm == "placebo"]
    found = js.log_likelihood(
        observed(fit.model.chain.rates, weights=fit.model.chain.weights), table.state, inputs=dummies, **BY_PATIENT
    )
    assert found.sum() == pytest.approx(fit.log_likelihood)

    js.save(tmp_path / "model.npz", fit.model)
    chain, row = js.load(tmp_path / "model.npz").chain.replace(timed=()), {"arm": "placebo", "dose": 0.5}
    expected = chain.mean_sojourn_times([0.5, 0, 1])
    for one in (row, pd.Series(row), pd.DataFrame([row]).assign(note="text"), pl.DataFrame([row])):
        assert_same(chain.mean_sojourn_times(one).ravel(), expected)
    errors = [
        fit.estimate(lambda model, one=one: model.chain.transition_over(2, one)).standard_error
        for one in (row, [0.5, 0, 1])
    ]
    assert_same(*errors)
    with pytest.warns(UserWarning, match="taken in order"):
        js.ContinuousTimeChain(chain.rates, [1, 0, 0], weights=chain.weights).mean_sojourn_times(
            dict.fromkeys("abc", 0)
        )


@pytest.mark.parametrize("times", [[20231230, 20231231, 20240101], [202311, 202312, 202401]])
def test_dates_that_are_written_as_numbers_get_a_warning(times):
    model = levels(js.ContinuousTimeChain(RATES))
    with pytest.warns(UserWarning, match="look like dates"):
        found = js.log_likelihood(model, Y[:3], times=times)
    assert found == js.log_likelihood(model, Y[:3], times=np.array(times, float))


@pytest.mark.slow
def test_a_covariate_far_from_zero_moves_only_the_rates():
    """At a year of 0 these rates would make far more jumps than can be computed."""
    start, table = observed(0.2 * (ILLNESS > 0), regressors="dose"), VISITS.assign(dose=200 - VISITS.dose)
    near, far = (js.fit(start, VISITS.state, inputs=one, **BY_PATIENT, progress=False) for one in (VISITS, table))
    assert far.converged and far.model.chain.rates.max() > 1e30
    assert far.log_likelihood == pytest.approx(near.log_likelihood)
    np.testing.assert_allclose(far.model.chain.weights, -near.model.chain.weights, atol=1e-3)


@pytest.mark.slow
def test_a_unit_of_time_may_hold_any_number_of_jumps():
    fits = [
        js.fit(observed(ILLNESS / unit), VISITS.state, groups=VISITS.patient, times=unit * VISITS.years, progress=False)
        for unit in (1, 1e-12)
    ]
    np.testing.assert_allclose(1e-12 * fits[1].model.chain.rates, fits[0].model.chain.rates, rtol=1e-3)


def test_two_timed_regimes_each_have_their_own_density():
    rates = np.array([[0, 0.3, 0.05], [0, 0, 0], [0, 0, 0]])
    model = js.HiddenMarkov(js.ContinuousTimeChain(rates, [1, 0, 0], timed=[1, 2]), dist.Categorical(np.eye(3)))
    found = js.log_likelihood(model, np.array([[[0], [1]], [[0], [2]]]), times=[0, 2.0])
    np.testing.assert_allclose(found, np.log(rates[0, 1:]) - 2 * 0.35)


TIMED = functools.partial(js.ContinuousTimeChain, allowed=ILLNESS > 0, timed=2)


def test_a_start_from_grades_lets_only_the_timed_regime_show_its_own():
    start = js.HiddenMarkov.from_data(VISITS.state, 3, family=dist.Categorical, chain=TIMED, **BY_PATIENT)
    probs = np.asarray(start.emission.probs)
    assert probs[2].tolist() == probs[:, 2].tolist() == [0, 0, 1] and (probs[:2, :2] > 0).all()
    assert (probs.argmax(1) == np.arange(3)).all()


def test_a_start_whose_timed_rows_are_not_marked_gets_a_warning():
    marker, deaths = VISITS.state + RNG.normal(size=len(VISITS)), VISITS.state.where(VISITS.state == 2, -1)
    js.HiddenMarkov.from_data(marker, 3, family=dist.Normal, chain=TIMED, regimes=deaths, **BY_PATIENT)
    with pytest.warns(UserWarning, match="nothing says which rows"):
        AR.from_data(marker, 3, chain=TIMED, **BY_PATIENT)


def test_residuals_of_timed_rows_get_a_warning():
    with pytest.warns(UserWarning, match="not normal even under the true model"):
        js.pseudo_residuals(observed(), VISITS.state, **BY_PATIENT)


DATES = pd.Timestamp("2024-03-25") + pd.to_timedelta(TIMES, "D")


@pytest.mark.parametrize(("first", "later"), [(TIMES, DATES), (DATES, TIMES)])
def test_a_model_remembers_whether_its_times_were_dates(first, later, tmp_path):
    js.save(tmp_path / "model.npz", AR.from_data(Y, 2, times=first))
    model = js.load(tmp_path / "model.npz")
    js.log_likelihood(model, Y, times=first)
    with pytest.warns(UserWarning, match="the model was made from"):
        js.log_likelihood(model, Y, times=later)
    with pytest.warns(UserWarning, match="the model was made from"):
        js.update_filter(model, js.start_filter(model), 0.0, time=later[0])


@pytest.mark.parametrize("later", [1e9, 10**9, DATES[1].tz_localize("UTC"), pd.Timedelta(days=10**5)])
def test_a_live_filter_keeps_to_one_kind_of_time(later):
    live, _ = js.update_filter(MODEL, js.start_filter(MODEL), 0.0, time=DATES[0])
    with pytest.raises(TypeError, match="rows came with dates"):
        js.update_filter(MODEL, live, 0.0, time=later)
    with pytest.raises(TypeError, match="rows came with dates"):
        js.forecast(MODEL, live, 1, future_times=[later])
    for same in (DATES[1].to_datetime64(), str(DATES[1])):
        found = js.update_filter(MODEL, live, 0.0, time=same)[1].log_likelihood
        assert found == pytest.approx(js.log_likelihood(MODEL, np.zeros(2), times=DATES[:2]))
    with pytest.raises(TypeError, match="y is a LiveFilter"):
        js.sample_forecast(MODEL, KEY, live, 1, 5)


def test_a_long_table_is_simulated_on_its_own_rows():
    count, gaps = 3000, np.array([0.2, 3.0])
    table = pd.DataFrame({"id": np.tile(np.arange(count), 2), "time": np.r_[np.zeros(count), np.resize(gaps, count)]})
    model = levels(js.ContinuousTimeChain(RATES, [1, 0]))
    drawn = js.sample(model, KEY, len(table), groups=table.id, times=table.time).to_frame(table)
    expected = [0, *(linalg.expm(generator(RATES) * gap)[0, 1] for gap in gaps)]
    np.testing.assert_allclose(drawn.regime.groupby(table.time).mean(), expected, atol=0.04)


@pytest.mark.parametrize("gap", [6.0, 44.0, 50.0, 1e5])
def test_a_live_filter_in_float32_takes_a_long_gap(gap):
    expected = js.filter(MODEL, Y[:2], times=[0, gap]).regime_probs[-1]
    with enable_x64(False):
        model = levels(js.ContinuousTimeChain(RATES))
        first, _ = js.update_filter(model, js.start_filter(model), Y[0], time=0.0)
        update = functools.partial(js.update_filter, model, first, Y[1])
        for _, now in (update(time=gap), jax.jit(update)(time=gap)):
            np.testing.assert_allclose(now.regime_probs, expected, atol=1e-5)


def test_with_labels_only_a_labelled_row_is_a_timed_entry():
    """That is the law of a model with one more column, which says whether each row is one."""
    chain, dead = js.ContinuousTimeChain(ILLNESS, [1, 0, 0], timed=2), VISITS.state == 2
    marker, y = dist.Normal(np.array([0, 1.0, 1.5]), 1.0), VISITS.dose.where(~dead | (VISITS.patient % 2 == 0))
    flagged = js.HiddenMarkov(chain, {"dose": marker, "state": dist.Bernoulli(np.array([0, 0, 1.0]))})
    expected = js.log_likelihood(flagged, pd.concat([y, 1.0 * dead], axis=1), **BY_PATIENT)
    model, labels = js.HiddenMarkov(chain, marker), np.where(dead, 2, -1)
    np.testing.assert_allclose(js.log_likelihood(model, y, regimes=labels, **BY_PATIENT), expected)
    patient = VISITS.patient[dead].iloc[0]
    live = js.start_filter(model)
    for row in np.flatnonzero(VISITS.patient == patient):
        live, _ = js.update_filter(model, live, y[row], regime=labels[row], time=VISITS.years[row])
    assert live.log_likelihood == pytest.approx(expected[patient])


def test_text_grades_in_another_order_than_the_regimes_are_named():
    grades = VISITS.state.map({0: "mild", 1: "severe", 2: "dead"})
    with pytest.raises(ValueError, match="rows after the category 'severe'"):
        js.HiddenMarkov.from_data(grades, 3, family=dist.Categorical, chain=TIMED, **BY_PATIENT)


def test_a_chain_that_was_made_from_numbers_doubts_a_timedelta():
    AR.from_data(Y, 2, times=DATES).chain.transition_over(pd.Timedelta(hours=12))
    with pytest.warns(UserWarning, match="the model was made from numbers"):
        AR.from_data(Y, 2, times=TIMES).chain.transition_over(pd.Timedelta(hours=12))
