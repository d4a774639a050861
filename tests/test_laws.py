"""The laws that every public model keeps, with every chain, in float32 and with the defaults, by public names only.

The whole product of models, chains and awkward series takes hours. So `make test` runs a few cases, and `make test-all`
a sample with every model, chain and kind of series. `make laws` runs them all, and LAWS_SEED draws other series.
"""

import itertools
import os
import tracemalloc
import warnings
from typing import NamedTuple

import awkward
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from law_subjects import CHAINS, SUBJECTS, data_of, public_classes, start_of

import jswitch as js

SEED, EVERYTHING = int(os.environ.get("LAWS_SEED", 0)), bool(os.environ.get("LAWS_ALL"))
KEY = jax.random.key(SEED)
pytestmark = pytest.mark.usefixtures("float32", "usual_promotion")


@pytest.fixture(autouse=True)
def release_programs(request, last=[None]):  # noqa: B006
    """A process can hold only so many compiled programs, and a model's are of no use to the next."""
    if (name := getattr(request.node, "callspec", None) and request.node.callspec.params.get("name")) != last[0]:
        jax.clear_caches()
    last[0] = name


def cases(*quick, every=1, offset=0, kinds=("plain",), names=tuple(SUBJECTS)):
    """The whole product; or else one in `every` of the models, with the chains and kinds of series taken in turn."""
    chosen = list(itertools.product(names, CHAINS, kinds))
    if not EVERYTHING:
        turns = (itertools.islice(itertools.cycle(values), offset, None) for values in (CHAINS, kinds))
        chosen = sorted({*zip(names[offset % every :: every], *turns, strict=False), *quick})
    marks = {case: () if case in quick else pytest.mark.slow for case in chosen}
    values = [pytest.param(*case, id="-".join(case), marks=marks[case]) for case in chosen]
    return pytest.mark.parametrize(("name", "chain", "kind"), values)


class Trial(NamedTuple):
    start: object
    y: object
    data: dict
    fit: js.Fit
    said: str  # all its warnings

    @property
    def inputs(self):
        return {name: values for name, values in self.data.items() if name == "inputs"}


def fitted(name, chain, sample, **options):
    y, data = data_of(SUBJECTS[name], chain, sample)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        start = start_of(SUBJECTS[name], chain, y, data)
        fit = js.fit(start, y, **data, **options, progress=False)
    return Trial(start, y, data, fit, " ".join(str(warning.message) for warning in said))


def drawn(name, kind):
    return awkward.KINDS[kind](SEED, SUBJECTS[name].most_columns if kind == "redundant" else 1)


def is_finite(result):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def ahead(model, rows):
    return {"future_inputs": np.zeros((rows, 1))} if model.input_dim else {}


def test_every_public_model_and_chain_is_in_the_battery():
    assert public_classes("observation_dim", "replace") == {subject.cls for subject in SUBJECTS.values()}
    assert public_classes("num_auxiliary", "replace") == {type(make()) for make in CHAINS.values()}


def check_the_report(name, trial, folder):
    """Law 1: a fit is finite, scores what it reports, has a summary, and comes back from a file."""
    _, y, data, fit, _ = trial
    assert is_finite(fit.model) and np.isfinite(fit.log_likelihood)
    assert np.sum(js.log_likelihood(fit.model, y, **data)) == pytest.approx(fit.log_likelihood, abs=0.05, rel=1e-6)
    rows = next(line for line in str(fit.summary()).splitlines() if line.startswith("Rows by regime"))
    assert sum(map(float, rows.removeprefix("Rows by regime").split(","))) == pytest.approx(fit.num_observations)
    assert fit.maxima[0].log_likelihood == fit.log_likelihood and is_finite([one.model for one in fit.maxima])
    js.save(folder / "fit.npz", fit)
    again = js.load(folder / "fit.npz", like=None if SUBJECTS[name].has_floors else trial.start)
    assert str(again.summary()) == str(fit.summary()) and repr(again.maxima) == repr(fit.maxima)
    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves(one.model)) for one in (again, fit)))


def check_the_scales(name, trial):
    """Law 2: no row is far denser than the data's usual step allows, nor a regime tiny, without a warning."""
    _, y, data, fit, said = trial
    found = js.smooth(fit.model, y, **data)
    rows = np.concatenate(y) if isinstance(y, list) else y
    steps = abs(np.diff(rows, axis=0))
    usual = np.array([np.median(column[column > 0]) if (column > 0).any() else 1 for column in steps.T])
    densest = np.max(found.step_log_likelihoods) + np.log(usual).sum() * SUBJECTS[name].has_units
    assert densest < 3.5 or "floor" in said, f"a row has the log-density {densest} in usual steps; said: {said}"
    assert np.sum(found.regime_probs, axis=tuple(range(found.regime_probs.ndim - 1))).min() > 5 or "Regime" in said


def check_the_verbs(name, trial):
    """Law 1 again: every verb takes the fitted model, and gives finite numbers wherever it has a law."""
    model, y, inputs, first = trial.fit.model, trial.y, trial.inputs, np.s_[..., 1:, :]
    one, its_inputs = (
        jax.tree.map(lambda a: a[0], (y, inputs), is_leaf=lambda a: isinstance(a, list))
        if isinstance(y, list)
        else (y, inputs)
    )
    results = {
        "filter": js.filter(model, y, **inputs),
        "decode": js.decode(model, y, **inputs),
        "predict": js.predict(model, one, **its_inputs).observation_mean[first],
        "impute": js.impute(model, y, **inputs),
        "forecast": js.forecast(model, y, 3, **inputs, **ahead(model, 3)),
        "sample": js.sample(model, KEY, 8, inputs=np.zeros(8) if inputs else None),
        "sample_posterior": js.sample_posterior(model, KEY, y, 2, **inputs),
        "sample_forecast": js.sample_forecast(model, KEY, y, 3, 2, **inputs, **ahead(model, 3)),
        "pseudo_residuals": np.isnan(js.pseudo_residuals(model, one, **its_inputs)[first]) == np.isnan(one[first]),
        "predictive_quantiles": js.predictive_quantiles(model, one, [0.1], **its_inputs)[first],
    }
    if name == "student" and (model.emission.df <= 2).any():
        assert np.isposinf(np.diagonal(results["forecast"].observation_cov, 0, -2, -1)).any()
        results["forecast"] = results["forecast"].observation_mean
    assert [verb for verb, result in results.items() if not is_finite(result)] == []


@cases(("autoregression", "markov", "halt"), ("garch", "markov", "zeros"), kinds=tuple(awkward.KINDS), offset=1)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_is_sound_and_is_what_it_reports(name, chain, kind, tmp_path):
    trial = fitted(name, chain, drawn(name, kind))
    check_the_report(name, trial, tmp_path)
    check_the_scales(name, trial)


@cases(kinds=("halt", "spike", "gaps", "redundant", "panel"), every=2)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_verb_takes_a_fit(name, chain, kind):
    check_the_verbs(name, fitted(name, chain, drawn(name, kind)))


def probs_of(trial):
    return js.smooth(trial.fit.model, trial.y, **trial.data).regime_probs


@cases(("autoregression", "markov", "plain"), every=2, offset=1, names=[n for n in SUBJECTS if SUBJECTS[n].has_units])
def test_units_and_origin_change_nothing(name, chain, kind):
    sample = drawn(name, kind)
    first = fitted(name, chain, sample)
    for scale, shift in ((2e-3, 0.3), (1e5, 0)):
        other = fitted(name, chain, sample._replace(y=scale * sample.y + shift * SUBJECTS[name].has_level))
        unscaled = other.fit.log_likelihood + other.fit.num_observations * np.log(scale)
        assert unscaled == pytest.approx(first.fit.log_likelihood, abs=0.1)
        np.testing.assert_allclose(probs_of(other), probs_of(first), atol=0.05)


@cases(every=2, names=[name for name in SUBJECTS if SUBJECTS[name].most_columns > 1])
def test_the_order_of_the_columns_changes_nothing(name, chain, kind):
    sample = awkward.plain(SEED, 2)
    first, other = (fitted(name, chain, sample._replace(y=y)) for y in (sample.y, sample.y[:, ::-1]))
    assert other.fit.log_likelihood == pytest.approx(first.fit.log_likelihood, abs=0.1)
    np.testing.assert_allclose(probs_of(other), probs_of(first), atol=0.05)


def stormy_regime(model, y, data):
    probs = np.asarray(js.smooth(model, y, **data).regime_probs)
    return np.argmax(abs(y[:, 0] - np.median(y)) @ probs / probs.sum(0))


@cases(("autoregression", "markov", "plain"), every=3)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fit_each_is_a_loop_of_fits_whose_regimes_keep_their_numbers(name, chain, kind):
    subject, samples = SUBJECTS[name], [awkward.plain(SEED + i, rows=200 - 15 * i) for i in range(3)]
    if subject.has_floors and subject.has_units:
        samples[1:] = samples[1]._replace(y=samples[1].y / 20), samples[2]._replace(y=5 * samples[2].y + 100)
    loop = [fitted(name, chain, sample) for sample in samples]
    loop *= 3  # a few series would be fitted in turn, and not as a batch
    # Only `from_data` tells a batch how to start each series.
    is_remade = subject.has_floors and (name != "long_memory" or chain == "markov")
    start = loop[0].start if is_remade else [trial.start for trial in loop]
    data = {key: [trial.data[key] for trial in loop] for key in loop[0].data}
    fits = js.fit_each(start, [trial.y for trial in loop], **data, progress=False)
    expected = [trial.fit.log_likelihood for trial in loop]
    np.testing.assert_allclose([fit.log_likelihood for fit in fits], expected, atol=0.1)
    assert len({stormy_regime(fit.model, one.y, one.data) for fit, one in zip(fits, loop, strict=True)}) == 1


@cases(every=3, offset=1)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_backtest_is_a_loop_of_fits(name, chain, kind):
    subject, sample = SUBJECTS[name], drawn(name, kind)
    y, data = data_of(subject, chain, sample)
    loop = [fitted(name, chain, sample.rows(slice(end - 130, end))) for end in (140, 170)]
    is_remade = subject.has_floors and (name != "long_memory" or chain == "markov")
    if not is_remade:
        loop[1] = loop[1]._replace(fit=js.fit(loop[0].start, loop[1].y, **loop[1].data, progress=False))
    start = start_of(subject, chain, y, data) if is_remade else loop[0].start
    found = js.backtest(start, y, first=140, refit_every=30, window=130, **data, progress=False)
    stormy = set()
    for i, trial in enumerate(loop):
        model = jax.tree.map(lambda leaf, i=i: leaf[i], found.models)
        assert js.log_likelihood(model, trial.y, **trial.data) == pytest.approx(trial.fit.log_likelihood, abs=0.1)
        future = {"future_inputs": sample.inputs[140 + 30 * i][None]} if model.input_dim else {}
        expected = js.forecast(model, trial.y, 1, **trial.data, **future)
        np.testing.assert_allclose(found.observation_mean[30 * i], expected.observation_mean, rtol=1e-3, atol=1e-3)
        stormy.add(stormy_regime(model, trial.y, trial.data))
    assert len(stormy) == 1


@cases(("garch", "markov", "plain"), every=2, offset=2)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_predictions_agree_with_each_other_and_with_simulation(name, chain, kind):
    y, data = data_of(SUBJECTS[name], chain, drawn(name, kind))
    model, rows, levels = start_of(SUBJECTS[name], chain, y, data), 6, [0.05, 0.5, 0.95]
    inputs, longer = {"inputs": data["inputs"]} if "inputs" in data else {}, np.r_[y, np.full((rows, 1), np.nan)]
    more = {"inputs": np.r_[data["inputs"], np.zeros((rows, 1))]} if inputs else {}
    draws = np.asarray(js.sample_forecast(model, KEY, y, rows, 20_000, **inputs, **ahead(model, rows)).observations)
    predicted, spread = js.predict(model, longer, **more), draws.std(0)
    expected = js.forecast(model, y, rows, **inputs, **ahead(model, rows))
    for part in ("observation_mean", "observation_cov", "regime_probs"):
        np.testing.assert_allclose(getattr(predicted, part)[-rows:], getattr(expected, part), rtol=1e-3, atol=1e-4)
    assert (abs(expected.observation_mean - draws.mean(0)) < 0.05 * spread).all()
    np.testing.assert_allclose(expected.observation_cov[:, 0] ** 0.5, spread, rtol=0.05)
    quantiles = js.predictive_quantiles(model, longer, levels, **more)[:, None, -rows:]
    for share, sign in (((draws <= quantiles).mean(1), 1), ((draws < quantiles).mean(1), -1)):
        assert (sign * (share - np.reshape(levels, (-1, 1, 1))) > -0.02).all()


@cases(("state_space", "markov", "gaps"), every=2, offset=3, kinds=("gaps", "plain"))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_live_filter_is_that_of_the_whole_series(name, chain, kind):
    y, data = data_of(SUBJECTS[name], chain, drawn(name, kind))
    model, inputs = start_of(SUBJECTS[name], chain, y, data), data.get("inputs")
    live, rows = js.start_filter(model, lag=4), []
    for t, value in enumerate(y):
        live, now = js.update_filter(model, live, value, inputs=None if inputs is None else inputs[t])
        rows.append(now)
    filtered, smoothed = js.filter(model, y, inputs=inputs), js.smooth(model, y, inputs=inputs)
    assert live.log_likelihood == pytest.approx(float(filtered.log_likelihood), rel=1e-5)
    recent = js.smooth_recent(model, live)
    for part in ("regime_probs", "mean", "cov"):
        np.testing.assert_allclose([getattr(now, part) for now in rows], getattr(filtered, part), rtol=2e-3, atol=2e-3)
        np.testing.assert_allclose(getattr(recent, part), getattr(smoothed, part)[-5:], rtol=2e-3, atol=2e-3)


@cases(every=3, offset=2)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_standard_errors_do_not_depend_on_the_method(name, chain, kind):
    start, y, data, _, _ = trial = fitted(name, chain, drawn(name, kind), search=False)
    method = js.EM(max_iterations=20_000) if SUBJECTS[name].has_em else js.Gradient(tolerance=1e-6)
    other = js.fit(start, y, **data, method=method, search=False, progress=False)
    if abs(other.log_likelihood - trial.fit.log_likelihood) > 0.01:
        # The methods have reached different maxima, so the default one goes on from the other's.
        trial = trial._replace(fit=js.fit(other.model, y, **data, progress=False))
    expected, found = trial.fit.standard_errors(), other.standard_errors()
    own = [parameter for parameter in expected if "chain." not in parameter or chain in ("markov", "input_driven")]
    assert any(np.isfinite(expected[parameter]).any() for parameter in own)
    for parameter in own:
        np.testing.assert_allclose(found[parameter], expected[parameter], rtol=0.05, err_msg=parameter)


@cases(every=3)
def test_memory_is_linear_in_the_rows(name, chain, kind):
    def memory(rows):
        y, data = data_of(SUBJECTS[name], chain, jax.tree.map(lambda a: np.resize(a, (rows, 1)), drawn(name, kind)))
        tracemalloc.start()
        model = start_of(SUBJECTS[name], chain, y, data)
        on_host = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()

        def work(model):
            return js.smooth(model, y, **data), jax.grad(js.log_likelihood, allow_int=True)(model, y, **data)

        return np.array([on_host, jax.jit(work).lower(model).compile().memory_analysis().temp_size_in_bytes])

    assert (memory(40_000) < 6 * memory(10_000)).all()


HUGE = 10**12
HMM = {"intercept": [[0.0], [2.0]], "noise_cov": [[1.0]]}
OVERSIZED = {
    "num_steps": lambda model, y: js.sample(model, KEY, HUGE),
    "num_samples": lambda model, y: js.sample_posterior(model, KEY, y, HUGE),
    "horizon": lambda model, y: js.forecast(model, y, HUGE),
    "horizon of a response": lambda model, y: js.impulse_response(model, HUGE),
    "horizon of a backtest": lambda model, y: js.backtest(model, np.resize(y, 10**5), first=10, horizon=50_000),
    "levels": lambda model, y: js.predictive_quantiles(model, np.resize(y, 10**5), np.full(10**5, 0.5)),
    "levels of a backtest": lambda model, y: js.backtest(model, np.resize(y, 10**5), levels=np.full(10**5, 0.5)),
    "lag": lambda model, y: js.start_filter(model, lag=HUGE),
    "restarts": lambda model, y: js.fit(model, y, restarts=HUGE),
    "num_particles": lambda model, y: js.forecast(model, y, 2, method=js.Particles(KEY, HUGE)),
    "num_particles to smooth": lambda model, y: js.smooth(model, y, method=js.Particles(KEY, 10**7)),
    "num_paths": lambda model, y: js.smooth(model, y, method=js.Particles(KEY, 10, num_paths=HUGE)),
    "num_regimes": lambda model, y: js.SwitchingAutoregression.from_data(np.resize(y, 10**5), 40_000),
    "order": lambda model, y: js.SwitchingAutoregression.from_data(np.resize(y, 10**5), order=50_000),
    "state_dim": lambda model, y: js.SwitchingStateSpace.from_data(y, state_dim=10**7),
    "num_components": lambda model, y: js.HiddenMarkov.from_data(y, family=dist.MixtureSameFamily, num_components=HUGE),
}


@pytest.mark.parametrize("size", OVERSIZED)
def test_a_size_is_checked_before_it_is_allocated(size):
    with pytest.raises(ValueError, match=rf"{size.split()[0]} .*over the limit"):
        OVERSIZED[size](js.SwitchingAutoregression(CHAINS["markov"](), **HMM), awkward.plain(SEED).y[:, 0])


@pytest.mark.slow
def test_sizes_that_need_no_memory_are_taken():
    model, y = js.SwitchingAutoregression(CHAINS["markov"](), **HMM), awkward.plain(SEED).y
    assert js.fit(model, y, method=js.EM(max_iterations=HUGE)).converged
    chain = js.SemiMarkovChain([[0, 1.0], [1, 0]], np.full((2, 2**16), 2.0**-16))
    responses = js.impulse_response(model.replace(chain=chain, coefficients=[[[0.5]]]), 2)
    np.testing.assert_allclose(responses[..., 0, 0], [[1, 0.5, 0.25]] * 2, rtol=1e-3)
