"""The laws of a fit."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import jswitch as js
from jswitch.laws import awkward
from jswitch.laws.trials import Case, Trial, is_finite, require, require_close
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.models.origin import recipe_of
from jswitch.storage.archive import Refusal

# Two fits have one maximum if they differ by less than the first in log-likelihood, and the second in any probability.
_SAME_HEIGHT, _SAME_PROBABILITY = 0.1, 0.05
# A row's log-density, in the data's usual steps, above which a scale has collapsed.
_DENSEST = 3.5
_HANDFUL_OF_ROWS = 5
_WITH_HIDDEN_STATES = "auxiliary", "joint", "semi_markov"
# The scales and shifts that the data is tried in.
_OTHER_UNITS = (2e-3, 0.3), (1e5, 0.0)


def soundness(case: Case) -> None:
    """A fit is finite, scores what it reports and comes back from a file. Nothing collapses without a warning."""
    _, y, data, fit, said = trial = case.trial(case.sample)
    require(is_finite((fit.model, fit.log_likelihood, [one.model for one in fit.maxima])), "the fit is not finite")
    found = js.smooth(fit.model, y, **case.verb_keywords(data, states=True))
    require_close("the reported log-likelihood", fit.log_likelihood, np.sum(found.log_likelihood), 0.05, 1e-6)
    require(fit.maxima[0].log_likelihood == fit.log_likelihood, "the first of the maxima is not the fit's own")
    require_close("the rows by regime", fit.maxima[0].rows_by_regime.sum(), fit.num_observations, rtol=1e-5)
    _check_the_file(trial)

    steps = abs(np.diff(np.concatenate(y) if isinstance(y, list) else y, axis=0))
    usual = np.array([np.median(column[column > 0]) if (column > 0).any() else 1 for column in steps.T])
    # A row that is not scored has a zero, which in large units would pass for a collapse.
    logs = np.asarray(found.step_log_likelihoods)
    densest = logs[logs != 0].max() + np.log(usual).sum() * case.has_units
    require(
        densest < _DENSEST or "floor" in said,
        f"a row has the log-density {densest:.1f} in the data's usual steps, with no warning of a floor. Declare each "
        "parameter that can narrow the law with a kind that has one, such as Kind.SCALE",
    )
    rows = np.asarray(found.regime_probs).reshape(-1, fit.model.num_regimes).sum(0)
    require(rows.min() > _HANDFUL_OF_ROWS or "Regime" in said, f"a regime has {rows.min():.1f} rows, with no warning")


def _check_the_file(trial: Trial) -> None:
    with tempfile.TemporaryDirectory() as folder:
        js.save(path := Path(folder) / "fit.npz", trial.fit)
        try:
            again = js.load(path)
        except Refusal:  # the model has code of its own
            again = js.load(path, like=trial.start)
    reports = [(str(fit.summary()), repr(fit.maxima)) for fit in (again, trial.fit)]
    require(reports[0] == reports[1], "the report has changed in a file")
    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves(fit.model)) for fit in (again, trial.fit)))


def units(case: Case) -> None:
    """The data's units and origin change neither the maximum nor the regimes' numbers."""
    if not case.has_units:
        raise UnsupportedError("the model has no units.")
    sample = case.sample
    first = case.trial(sample)
    for scale, shift in _OTHER_UNITS:
        other = case.trial(sample._replace(y=scale * sample.y + shift * case.has_level))
        _require_one_maximum(case, first, other, other.fit.num_observations * np.log(scale))


def columns(case: Case) -> None:
    """The order of the columns changes neither the maximum nor the regimes' numbers."""
    if case.max_columns < 2:
        raise UnsupportedError("the model takes one column.")
    sample = awkward.plain(case.seed, 2)
    _require_one_maximum(case, case.trial(sample), case.trial(sample._replace(y=sample.y[:, ::-1])))


def _require_one_maximum(case: Case, first: Trial, other: Trial, log_jacobian: float = 0) -> None:
    require_close("the log-likelihood", other.fit.log_likelihood + log_jacobian, first.fit.log_likelihood, _SAME_HEIGHT)
    found, expected = (case.regime_probs(trial.fit.model, trial) for trial in (other, first))
    require_close("the regimes' probabilities", found, expected, _SAME_PROBABILITY)


def fit_each(case: Case) -> None:
    """`fit_each` gives what a loop of fits gives, and its regimes keep their numbers from series to series."""
    samples = [awkward.plain(case.seed + i, rows=awkward.ROWS - 15 * i) for i in range(3)]
    # Only a marked start tells a batch how to start each series, and so how to follow its units.
    is_remade = recipe_of(case.start_for(*case.data_of(samples[0]))) is not None
    if is_remade and case.has_units:
        samples[1:] = (
            samples[1]._replace(y=samples[1].y / 20),
            samples[2]._replace(y=5 * samples[2].y + 100 * case.has_level),
        )
    loop = 3 * [case.trial(sample) for sample in samples]  # a few series would be fitted in turn, and not as a batch
    start = loop[0].start if is_remade else [trial.start for trial in loop]
    data = {name: [trial.data[name] for trial in loop] for name in loop[0].data}
    fits = js.fit_each(start, [trial.y for trial in loop], **data, inference=case.method, progress=False)  # type: ignore[arg-type]
    heights = [fit.log_likelihood for fit in fits], [trial.fit.log_likelihood for trial in loop]
    require_close("the log-likelihoods", *heights, _SAME_HEIGHT)
    _require_one_numbering(case, [fit.model for fit in fits], loop)


def backtest(case: Case) -> None:
    """`backtest` gives what a loop of fits and forecasts gives."""
    sample, (first, later, window) = case.sample, (140, 170, 130)
    y, data = case.data_of(sample)
    loop = [case.trial(sample.rows(slice(end - window, end))) for end in (first, later)]
    start = case.start_for(y, data)
    if recipe_of(start) is None:
        start, loop[1] = loop[0].start, loop[1]._replace(fit=case.fit(loop[0].start, loop[1].y, loop[1].data))
    found = js.backtest(start, y, first, 1, later - first, window, **data, inference=case.method, progress=False)
    models = [jax.tree.map(lambda leaf, i=i: leaf[i], found.models) for i in range(2)]
    for model, trial, origin in zip(models, loop, (first, later), strict=True):
        keywords = case.verb_keywords(trial.data, states=True)
        require_close(
            "the log-likelihood", js.log_likelihood(model, trial.y, **keywords), trial.fit.log_likelihood, _SAME_HEIGHT
        )
        if found.observation_mean is not None:
            keywords |= {"future_inputs": sample.inputs[origin][None]} if model.input_dim else {}
            keywords |= {"future_times": keywords["times"][-1] + sample.gaps[origin]} if "times" in data else {}
            expected = js.forecast(model, trial.y, 1, **keywords).observation_mean
            require_close("the forecast", found.observation_mean[origin - first], expected, 1e-3, 1e-3)
    _require_one_numbering(case, models, loop)


def _require_one_numbering(case: Case, models: list[Model], trials: list[Trial]) -> None:
    def stormy_regime(model: Model, trial: Trial) -> int:
        probs = case.regime_probs(model, trial)
        return int(np.argmax(abs(trial.y[:, 0] - np.median(trial.y)) @ probs / probs.sum(0)))

    require(len(set(map(stormy_regime, models, trials))) == 1, "the regimes change their numbers from fit to fit")


def errors(case: Case) -> None:
    """Standard errors do not depend on the method that found the maximum."""
    start, y, data, fit, _ = case.trial(case.sample, search=False)
    try:
        other = case.fit(start, y, data, method=js.EM(max_iterations=20_000), search=False)
    except UnsupportedError:
        other = case.fit(start, y, data, method=js.Gradient(tolerance=1e-6), search=False)
    if abs(other.log_likelihood - fit.log_likelihood) > _SAME_HEIGHT / 10:
        # The methods have reached different maxima, so the default one goes on from the other's.
        fit = case.fit(other.model, y, data)
    expected, found = fit.standard_errors(), other.standard_errors()
    # These series do not identify a chain's auxiliary states.
    names = [name for name in expected if "chain." not in name or case.chain not in _WITH_HIDDEN_STATES]
    require(any(np.isfinite(expected[name]).any() for name in names), "no parameter has a standard error")
    for name in names:
        require_close(f"the errors of {name}", found[name], expected[name], rtol=0.05)
