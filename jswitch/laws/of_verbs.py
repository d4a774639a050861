"""The laws of the other verbs."""

import contextlib
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jswitch as js
from jswitch.laws.trials import Case, future_of, is_finite, require, require_close, with_rows_ahead
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model

_NUM_DRAWS = 20_000
# The density is integrated over this many cells, which each hold as many of the middle draws.
_NUM_CELLS = 64


def verbs(case: Case) -> list[str]:
    """Every verb that the model has the parts for takes a fit, and gives finite numbers."""
    _, y, data, fit, _ = case.trial(case.sample)
    model, given, later = fit.model, case.verb_keywords(data), np.s_[..., 1:, :]
    one, of_one = (y[0], case.verb_keywords({k: v[0] for k, v in data.items()})) if isinstance(y, list) else (y, given)

    def forecast() -> Any:
        found = js.forecast(model, y, 3, **given, **future_of(data, 3))
        # Heavy tails rightly make a variance infinite.
        return found.observation_mean if np.isposinf(found.observation_cov).any() else found

    def residuals() -> None:
        is_nan = np.isnan(js.pseudo_residuals(model, one, **of_one)[later])
        require((is_nan == np.isnan(one[later])).all(), "pseudo_residuals has NaN where y has none")

    calls: dict[str, Callable[[], Any]] = {
        "filter": lambda: js.filter(model, y, **given),
        "decode": lambda: js.decode(model, y, **given),
        "predict": lambda: js.predict(model, one, **of_one).observation_mean[later],
        "impute": lambda: js.impute(model, y, **given).observation_mean,
        "forecast": forecast,
        "sample": lambda: js.sample(
            model, case.key, 6, **{name: of_one[name][:6] for name in data.keys() - {"states"}}
        ),
        "sample_posterior": lambda: js.sample_posterior(model, case.key, y, 2, **given),
        "sample_forecast": lambda: js.sample_forecast(model, case.key, y, 3, 2, **given, **future_of(data, 3)),
        "pseudo_residuals": residuals,
        "predictive_quantiles": lambda: js.predictive_quantiles(model, one, [0.1], **of_one)[later],
    }
    refused = list(calls)
    for name, call in calls.items():
        with contextlib.suppress(UnsupportedError):
            require(is_finite(call()), f"{name} is not finite")
            refused.remove(name)
    return refused


def density(case: Case) -> None:
    """The density of the next row gives the middle of its draws the probability that they have."""
    y, data = case.data_of(case.sample)
    model, given = case.start_for(y, data), case.verb_keywords(data)
    draws = js.sample_forecast(model, case.key, y, 1, _NUM_DRAWS, **given, **future_of(data, 1)).observations
    values, counts = np.unique(np.asarray(draws, float), return_counts=True)
    if (values % 1 == 0).all():
        low, high = np.quantile(np.asarray(draws), [0.1, 0.9])
        is_middle = (low <= values) & (values <= high)
        points = np.arange(values[is_middle][0], values[is_middle][-1] + 1)
        widths, share = np.ones(len(points)), counts[is_middle].sum() / _NUM_DRAWS
    else:
        # A value that keeps coming, such as an inflated zero, has a probability and no density.
        spread = np.repeat(values, counts * (counts < _NUM_DRAWS / 1000))
        edges = np.quantile(spread, np.linspace(0.1, 0.9, _NUM_CELLS + 1))
        points, widths, share = (edges[1:] + edges[:-1]) / 2, np.diff(edges), 0.8 * len(spread) / _NUM_DRAWS
    longer = np.stack([np.r_[y, [[point]]] for point in points])
    padded = case.verb_keywords({name: np.stack([own] * len(points)) for name, own in with_rows_ahead(data, 1).items()})
    logs = js.filter(model, longer, **padded).step_log_likelihoods[:, -1]
    require_close("the probability of the middle draws", widths @ np.exp(np.asarray(logs, float)), share, atol=0.02)


def predictions(case: Case) -> list[str]:
    """Predictions across missing rows agree with `forecast`, and moments and quantiles with simulation."""
    y, data = case.data_of(case.sample)
    model, horizon, levels = case.start_for(y, data), 6, np.array([0.05, 0.5, 0.95])
    ahead, longer = case.verb_keywords(data) | future_of(data, horizon), np.r_[y, np.full((horizon, 1), np.nan)]
    padded = case.verb_keywords(with_rows_ahead(data, horizon))
    predicted, expected = js.predict(model, longer, **padded), js.forecast(model, y, horizon, **ahead)
    for part in ("observation_mean", "observation_cov", "regime_probs"):
        require_close(
            f"the forecast's {part}", getattr(predicted, part)[-horizon:], getattr(expected, part), 1e-4, 1e-3
        )
    try:
        draws = np.asarray(js.sample_forecast(model, case.key, y, horizon, _NUM_DRAWS, **ahead).observations)
    except UnsupportedError:
        return ["sample_forecast"]
    spread = draws.std(0)
    require_close("the mean of the draws", (draws.mean(0) - expected.observation_mean) / spread, 0, atol=0.05)
    require_close("the spread of the draws", expected.observation_cov[:, 0] ** 0.5, spread, rtol=0.05)
    try:
        quantiles = js.predictive_quantiles(model, longer, levels, **padded)[:, None, -horizon:]
    except UnsupportedError:
        return ["predictive_quantiles"]
    # A count's quantile has a mass of its own, which the level may fall inside.
    under, up_to = (draws < quantiles).mean(1).T - levels, (draws <= quantiles).mean(1).T - levels
    require(under.max() < 0.02 and up_to.min() > -0.02, "the quantiles are not those of the draws")
    return []


def live(case: Case) -> None:
    """One row at a time gives the filter, the smoother and the forecast of the whole series."""
    y, data = case.data_of(case.sample)
    model, lag, given = case.start_for(y, data), 4, case.verb_keywords(data)
    by_row = {keyword: data[name] for keyword, name in (("inputs", "inputs"), ("time", "times")) if name in data}
    filtered = js.filter(model, y, **given)
    # A window keeps the filter's linear steps, as Kim's smoother does. The default one would take them again.
    method = js.Collapse() if case.method is None and model._structure.nonlinear else case.method
    state, rows = js.start_filter(model, lag=lag, method=method), []
    for t, value in enumerate(y):
        state, now = js.update_filter(model, state, value, **{name: values[t] for name, values in by_row.items()})
        rows.append(now)
        # Sweeps cannot reach the rows before a window, so an approximate smoother is met only by one that has them all.
        if t == (len(y) - 1 if filtered.exact else lag):
            recent = js.smooth_recent(model, state)
            so_far = case.verb_keywords({name: values[: t + 1] for name, values in data.items()})
            so_far["method"] = method
            smoothed = js.smooth(model, y[: t + 1], **so_far)
    require_close("the log-likelihood", state.log_likelihood, filtered.log_likelihood, rtol=1e-5)
    for part in ("regime_probs", "mean", "cov"):
        require_close(f"the filter's {part}", [getattr(now, part) for now in rows], getattr(filtered, part), 2e-3, 2e-3)
        require_close(f"the smoother's {part}", getattr(recent, part), getattr(smoothed, part)[-lag - 1 :], 2e-3, 2e-3)
    with contextlib.suppress(UnsupportedError):
        found, expected = (
            js.forecast(model, state, 3, **future_of(data, 3)),
            js.forecast(model, y, 3, **given, **future_of(data, 3)),
        )
        for part in ("regime_probs", "mean", "observation_mean", "observation_cov"):
            require_close(f"the forecast's {part}", getattr(found, part), getattr(expected, part), 2e-3, 2e-3)


def memory(case: Case) -> None:
    """A start, the smoother and the gradient take memory that is linear in the rows."""

    def bytes_for(rows: int) -> np.ndarray:
        y, data = case.data_of(jax.tree.map(lambda values: np.resize(values, (rows, 1)), case.sample))
        given = case.verb_keywords(data, states=True)
        tracemalloc.start()
        model = case.start_for(y, data)
        on_host = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()

        def work(model: Model) -> Any:
            return js.smooth(model, y, **given), jax.grad(js.log_likelihood, allow_int=True)(model, y, **given)

        analysis: Any = jax.jit(work).lower(model).compile().memory_analysis()
        return np.array([on_host, analysis.temp_size_in_bytes])

    growth = bytes_for(40_000) / bytes_for(10_000)
    require((growth < 6).all(), f"four times the rows take {growth.max():.1f} times the memory")
