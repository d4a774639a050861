"""The verbs about observations that were not seen: those ahead, each next one, and those that are missing."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jswitch.alerts import warn
from jswitch.compiling import Program
from jswitch.inference.filters.base import Filter, Needs
from jswitch.inference.mean_summary import forecast_by_mean_summary
from jswitch.inference.methods.base import Method, Task, mixture
from jswitch.inference.methods.exact import Exact
from jswitch.inference.predictive import Predictive, mix_observations, predict_ahead, predict_from, predict_rows
from jswitch.inference.results import Forecast, Imputation, Origin, Prediction, Trajectory
from jswitch.inference.verbs.ahead import inputs_ahead, times_ahead
from jswitch.inference.verbs.draws import draw_futures, read_future
from jswitch.inference.verbs.live import LiveFilter, check_forecast, check_kind_of_time, last_time, origin_of
from jswitch.inference.verbs.quantiles import quantiles_ahead, residuals_of
from jswitch.inference.verbs.request import Request, blank_padding, prepare, resolved
from jswitch.limits import UnsupportedError, check_count, check_total
from jswitch.models.base import Model
from jswitch.models.parts import DistributionFunction, ObservationMoments
from jswitch.problems.risks import is_anchored, lacks_start
from jswitch.recursions import circular, gaussian, linalg
from jswitch.recursions.collapse import Belief
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import take
from jswitch.series.arrays import Table, Values, inspectable, is_traced
from jswitch.series.data import Extent, Series
from jswitch.series.future import read_future_times
from jswitch.series.keywords import Data, Dates, check_keywords, takes_data
from jswitch.series.layout import NO_LAYOUT, Layout
from jswitch.series.timeline import Ahead

Moment = TypeVar("Moment", Forecast, Prediction, Imputation)

_SIMULATE = "Use method=Particles(key, n) to estimate it from n simulated paths, or sample_forecast for the paths"


@takes_data
def forecast(
    model: Model,
    y: Table | LiveFilter,
    horizon: int,
    *,
    future_inputs: Values | None = None,
    future_times: Dates | None = None,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Forecast:
    """The regime probabilities, means and covariances of the `horizon` rows after y.

    They are in closed form for the linear, hidden Markov and GARCH models, and the filter's own for a nonlinear one.
    With `method=Particles(key, n)` they are those of n simulated paths, for any model. The data arguments are as in
    `log_likelihood`.

    Args:
        y: The data, or a `LiveFilter` that has taken it.
        future_inputs: `(horizon, n)`, for a model that takes inputs; or that for each series.
        future_times: `(horizon,)` dates or numbers, or that for each series; or the name of their column in
            `future_inputs`. A model that reads the time between rows needs them, unless its rows are all the same
            time apart.

    Example:
        >>> ar = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), coefficients=[[[0.5]]], noise_cov=[[1.0]])
        >>> js.forecast(ar, [1.0, 8.0], 3).observation_mean[:, 0].tolist()
        [4.0, 2.0, 1.0]
    """
    if isinstance(y, LiveFilter):
        check_keywords(data)
        if given := [name for name, value in (data | {"method": method}).items() if value is not None]:  # type: ignore[operator]
            raise ValueError(f"{given[0]} was given, but a LiveFilter has its own data and method. Drop {given[0]}=.")
        return _forecast_from_live(resolved(model), y, check_count("horizon", horizon), future_inputs, future_times)
    request = prepare(model, y, method, Task.FORECAST, **data).padded(others=(future_inputs, future_times))
    model = request.model
    horizon, paths = check_count("horizon", horizon), request.method._forecast_keys()
    numbers = model._structure.numbers_per_row if paths is None else len(paths) * (2 + model._structure.z_size)
    numbers = max(numbers, model.observation_dim**2)
    request.check_rows(f"horizon is {horizon:,}", horizon, numbers)
    request, future = read_future(request, horizon, future_inputs, future_times, y, data.get("inputs"))
    result = _checked(
        request.model, request.method, request.run(_forecast_of_one, per_series=future, sizes=(int(horizon),))
    )
    return _with_origin(result, request, functools.partial(quantiles_ahead, request, future, horizon))


@takes_data
def predict(
    model: Model,
    y: Table,
    *,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Prediction:
    """Each row's prediction from the rows before it, and its standardised residual.

    Under the true model the residuals are uncorrelated, with mean 0 and variance 1. They need not be Gaussian, as those
    of `pseudo_residuals` are. Arguments are as in `log_likelihood`.
    """
    request = prepare(model, y, method, Task.PREDICT, of_y_alone=True, **data).padded()
    _check_covariances(request)
    result = _checked(
        request.model, request.method, request.run(_prediction_of_one), request.model._structure.history_rows
    )
    return _with_origin(result, request, functools.partial(residuals_of, request, None))


@takes_data
def impute(
    model: Model,
    y: Table,
    *,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Imputation:
    """The mean and covariance of the missing observations. Arguments are as in `log_likelihood`.

    An autoregression has no law for gaps before the rows that it conditions on. They are filled as if row 0 were
    noise about the regime's level, and the result is not `exact`. With no closed form, use `sample_posterior`.
    """
    model = resolved(model)
    model = model._observed_part if data.get("states") is None else model
    if model._structure.y_ignores_state and not model._structure.linear:
        # A method's own refusal of these gaps would not say what to use in place of this verb.
        _refuse_if(
            Exact().build_filter(model, Needs(gaps=True))._why_no_imputation(), "imputation", "Use sample_posterior"
        )
    request = prepare(model, y, method, Task.PREDICT, looks_back=True, **data).padded()
    _check_covariances(request)
    for column in request.extent.names.unordered_columns[:1]:
        warn(
            f"{column or 'y'} is text, so its mean is only that of the numbers of its levels, and to_frame leaves it "
            "out. Draw its missing values with sample_posterior."
        )
    return _checked(request.model, request.method, request.run(_imputation_of_one))


def _check_covariances(request: Request) -> None:
    rows, q = request.extent.num_steps, request.model.observation_dim
    request.check_rows(f"y has {q:,} columns, and their covariance at each of {rows:,} rows", rows, q**2)


def _with_origin(result: Moment, request: Request, ask: Callable) -> Moment:
    """Let a plot ask later for what the moments cannot tell."""
    structure = request.model._structure
    has_tails = structure.linear or not structure.y_ignores_state or structure.has(DistributionFunction)
    can_answer = has_tails or request.method._forecast_keys() is not None
    is_one = request.series.checked and not request.shape
    return dataclasses.replace(result, _origin=Origin(ask)) if can_answer and is_one else result  # type: ignore[call-arg]


def _refuse_if(cause: str | None, result: str, remedy: str) -> None:
    if cause is not None:
        raise UnsupportedError(f"model has no {result} in closed form: {cause}. {remedy}.")


def _checked(model: Model, method: Method, result: Moment, first_row: int = 0) -> Moment:
    structure = model._structure
    if isinstance(result, Forecast) and not is_traced(result):
        if structure.nonlinear:
            _check_means(result)
        xp, probs = inspectable(result.regime_probs)
        if xp.isnan(probs).any():
            raise ValueError(
                f"method {method._name} gives NaN for the regimes ahead. A forecast updates its filter with "
                "rows of NaN, which it must take as unseen. If it does, the state has overflowed: lower the horizon."
            )
    if (structure.has(ObservationMoments) or structure.nonlinear) and not is_traced(result):
        xp, cov = inspectable(result.observation_cov)
        if not xp.isfinite(cov[..., first_row:, :, :]).all():
            warn(
                "model gives y no finite variance in some regime, as a Student law of 2 degrees of freedom or fewer "
                "does, so this result is not finite. Use the quantiles of sample_forecast or sample_posterior."
            )
    return result


def _check_means(result: Forecast) -> None:
    if any(xp.isnan(means).any() for xp, means in map(inspectable, (result.mean, result.observation_mean))):
        raise ValueError(
            "dynamics or emission gives NaN for the rows ahead, or y has no mean. Lower the horizon, or use the "
            "quantiles of sample_forecast."
        )


def _forecast_of_one(model: Model, series: Series, method: Method, ahead: Ahead) -> tuple[Forecast, Array]:
    if (keys := method._forecast_keys()) is not None:
        draws, log_likelihood = draw_futures(model, series, method, keys, ahead)
        return moments_of_draws(model, draws), log_likelihood
    exact = method._is_exact(model._prepared(series.num_steps), series) & is_anchored(model, series)

    def work(filter: Filter) -> tuple[Forecast, Array]:
        _refuse_if(filter._why_no_forecast(), "forecast", _SIMULATE)
        if model._structure.traits.has_next_mean:
            probs, observed, log_likelihood = forecast_by_mean_summary(filter, series, ahead)
            return Forecast(probs, *gaussian.certain(probs[:, :0]), *observed, exact), log_likelihood
        laws, beliefs = predict_ahead(filter, series, ahead, num_updates=ahead.horizon)
        return _as_forecast(laws, beliefs, exact), laws.log_likelihood

    return method._with_filter(model._prepared(series.num_steps + ahead.horizon), series, work, gaps=True)


def _as_forecast(laws: Predictive, beliefs: Belief, filter_is_exact: Array) -> Forecast:
    model, (log_probs, law) = laws.model, take(beliefs, slice(1, None))
    # The moments of a mixture are exact, so regimes that are unknown only ahead cost nothing. Moves that read y do.
    exact = filter_is_exact & (not model._structure.moves_read_past or model._structure.num_labels == 1)
    # Only a filter with no state may have left out the covariances.
    law = law.part(slice(model.state_dim)) if model.state_dim else gaussian.certain(law.mean[..., :0])
    state = mixture(jnp.exp(log_probs), Moments(*law)).law
    return Forecast(laws.regime_probs(), *state, *laws.moments(), exact)


def _forecast_from_live(
    model: Model, live: LiveFilter, horizon: int, inputs: Values | None, times: Dates | None
) -> Forecast:
    check_forecast(model, live, horizon)
    check_total(f"horizon is {horizon:,}", horizon * model._structure.numbers_per_row)
    extent, dtype = Extent(None, 0, model._expected.names), live.log_likelihood.dtype
    # A live filter keeps a date as a number.
    later = None if times is None else read_future_times(times, horizon, None, NO_LAYOUT)
    numbers = None if later is None else later[0].as_numbers()
    check_kind_of_time("future_times", None if later is None or is_traced(numbers) else later[0].kind, live)
    elapsed, _ = times_ahead(model, extent, horizon, numbers, last_time(live))
    known = inputs_ahead(model, extent, horizon, inputs, [], None).astype(dtype)
    result = _from_live(model, live, Ahead(known, None if elapsed is None else elapsed.astype(dtype)))  # type: ignore[arg-type]
    layout = NO_LAYOUT if is_traced(result) else Layout(future=later)
    return _checked(model, live._method, dataclasses.replace(result, _names=extent.names, _layout=layout))


@Program
def _from_live(model: Model, live: LiveFilter, ahead: Ahead) -> Forecast:
    filter, origin, exact = origin_of(model, live)
    _refuse_if(filter._why_no_forecast(), "forecast", "Use sample_forecast, on the whole series")
    return _as_forecast(*predict_from(filter, origin, ahead, ahead.horizon), exact)


def moments_of_draws(model: Model, draws: Trajectory) -> Forecast:
    weights = jnp.full(draws.regimes.shape, 1 / len(draws.regimes), draws.observations.dtype)
    states = gaussian.merge(weights, gaussian.certain(draws.states))
    observations = circular.merge(weights, gaussian.certain(draws.observations), model._structure.traits.angles)
    probs = jax.nn.one_hot(draws.regimes, model.num_regimes, dtype=weights.dtype).mean(0)
    return Forecast(probs, *states, *observations, jnp.array(False))


def _imputation_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Imputation, Array]:
    model = model._prepared(series.num_steps)
    exact, missing = method._is_exact(model, series) & ~lacks_start(model, series), jnp.isnan(series.y)

    def work(filter: Filter) -> tuple[Imputation, Array]:
        _refuse_if(filter._why_no_imputation(), "imputation", "Use sample_posterior")
        log_likelihoods, probs, moments = filter._smooth(filter._timeline(series))
        if moments.mean.shape[-1] < model.observation_dim + (model.state_dim if series.states is None else 0):
            raise UnsupportedError(
                "method cannot impute, since its filter does not carry y where `needs.observations` asks."
            )
        laws = take(moments.law.part(slice(-model.observation_dim, None)), (slice(None), None))
        mean, cov = jax.vmap(functools.partial(mix_observations, model))(probs[:, None], laws)
        result = Imputation(
            jnp.where(missing, mean, series.y), jnp.where(missing[:, None] & missing[..., None], cov, 0), exact
        )
        return blank_padding(result, series), log_likelihoods.sum()

    return method._with_filter(model, series, work, gaps=True, fills_gaps=True)


def _prediction_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Prediction, Array]:
    model = model._prepared(series.num_steps)
    exact = method._is_exact(model, series)

    def work(filter: Filter) -> tuple[Prediction, Array]:
        laws = predict_rows(filter, series)
        laws.require(ObservationMoments, "predict cannot serve this model")
        (mean, cov), has_law = laws.moments(), laws.has_law[:, None]
        seen = ~jnp.isnan(series.y) & has_law
        factors = linalg.ldl(gaussian.isolate(cov, seen))
        errors = circular.difference(jnp.where(seen, series.y, mean), mean, model._structure.traits.angles)
        result = Prediction(
            laws.regime_probs(),
            jnp.where(has_law, mean, jnp.nan),
            jnp.where(has_law[..., None], cov, jnp.nan),
            jnp.where(seen, linalg.matvec(factors.inverse, errors) * jnp.sqrt(factors.precisions), jnp.nan),
            exact,
        )
        return blank_padding(result, series), laws.log_likelihood

    return method._with_filter(model, series, work)
