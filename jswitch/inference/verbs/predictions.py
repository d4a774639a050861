"""The verbs about observations that were not seen: those ahead, each next one, and those that are missing."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.alerts import warn
from jswitch.inference import mixtures
from jswitch.inference.methods.base import Method, Task, mixture, posterior_from_nodes
from jswitch.inference.predictive import Predictive, Span, extended, has_tails, with_predictive
from jswitch.inference.results import Forecast, Imputation, Origin, Prediction, Trajectory
from jswitch.inference.verbs.draws import draw_futures, read_future
from jswitch.inference.verbs.quantiles import quantiles_ahead, residuals_of
from jswitch.inference.verbs.request import Request, blank_padding, prepare, resolved
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.structure import Part
from jswitch.problems.kalman import KalmanProblem
from jswitch.problems.plan import Plan
from jswitch.problems.regimes import RegimeProblem
from jswitch.problems.risks import is_anchored, lacks_start, risks_of
from jswitch.recursions import circular, gaussian, linalg, passes
from jswitch.recursions.collapse import Belief
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.kalman import Layout
from jswitch.recursions.moments import Moments
from jswitch.series.arrays import Table, Values, inspectable, is_traced
from jswitch.series.keywords import Data, takes_data
from jswitch.series.reading import Series

Moment = TypeVar("Moment", Forecast, Prediction, Imputation)

_SIMULATE = "Use method=Particles(key, n) to estimate it from n simulated paths, or sample_forecast for the paths"


@takes_data
def forecast(
    model: Model,
    y: Table,
    horizon: int,
    *,
    future_inputs: Values | None = None,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Forecast:
    """The regime probabilities, means and covariances of the `horizon` rows after y.

    They are in closed form for the linear, hidden Markov and GARCH models. With `method=Particles(key, n)` they are
    those of n simulated paths, for any model. `future_inputs` is `(horizon, n)`; the rest is as in `log_likelihood`.

    Example:
        >>> ar = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), coefficients=[[[0.5]]], noise_cov=[[1.0]])
        >>> js.forecast(ar, [1.0, 8.0], 3).observation_mean[:, 0].tolist()
        [4.0, 2.0, 1.0]
    """
    request = prepare(model, y, method, Task.FORECAST, **data).padded(others=future_inputs)
    model = request.model
    horizon, paths = check_count("horizon", horizon), request.method._forecast_keys()
    numbers = model._structure.numbers_per_row if paths is None else len(paths) * (2 + model._structure.z_size)
    request.check_rows(f"horizon is {horizon:,}", horizon, numbers)
    future = read_future(request, horizon, future_inputs, y, data.get("inputs"))
    result = _checked(request, request.run(_forecast_of_one, per_series=future, sizes=(int(horizon),)))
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
    result = _checked(request, request.run(_prediction_of_one), request.model._structure.history_rows)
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
    if not model._structure.linear:
        _refuse_if(mixtures.why_no_imputation(model), "imputation", "Use sample_posterior")
    request = prepare(model, y, method, Task.PREDICT, **data).padded()
    return _checked(request, request.run(_imputation_of_one))


def _with_origin(result: Moment, request: Request, ask: Callable) -> Moment:
    """Let a plot ask later for what the moments cannot tell."""
    can_answer = has_tails(request.model) or request.method._forecast_keys() is not None
    is_one = request.series.checked and not request.shape
    return dataclasses.replace(result, _origin=Origin(ask)) if can_answer and is_one else result  # type: ignore[call-arg]


def _refuse_if(cause: str | None, result: str, remedy: str) -> None:
    if cause is not None:
        raise ValueError(f"model has no {result} in closed form: {cause}. {remedy}.")


def _checked(request: Request, result: Moment, first_row: int = 0) -> Moment:
    if not request.model._structure.linear and not is_traced(result):
        xp, cov = inspectable(result.observation_cov)
        if not xp.isfinite(cov[..., first_row:, :, :]).all():
            warn(
                "model gives y no finite variance in some regime, as a Student law of 2 degrees of freedom or fewer "
                "does, so this result is not finite. Use the quantiles of sample_forecast or sample_posterior."
            )
    return result


def _observation_moments(model: Model, probs: Float[Array, "time nodes"], law: Gaussian) -> Gaussian:
    return mixture(probs, Moments(*law.part(slice(-model.observation_dim, None)))).law


def _forecast_of_one(model: Model, series: Series, method: Method, inputs: Array) -> tuple[Forecast, Array]:
    if (keys := method._forecast_keys()) is not None:
        draws, log_likelihood = draw_futures(model, series, method, keys, inputs)
        return moments_of_draws(model, draws), log_likelihood
    if not model._structure.linear:
        _refuse_if(mixtures.why_no_forecast(model), "forecast", _SIMULATE)
        probs, observed, log_likelihood = _ahead_of_mixture(model, series, inputs, method._plan)
        exact = method._is_exact(model, series)
        result = Forecast(probs, *gaussian.certain(probs[:, :0]), *observed, exact & is_anchored(model, series))
        return result, log_likelihood
    # A forecast is the filter on rows that are all missing.
    horizon, longer = len(inputs), extended(series, inputs)
    model = model._prepared(longer.num_steps)
    problem = KalmanProblem.of(model, longer, method._plan, gaps=True, carry_all=True)
    if _needs_only_regimes(model, series, method._plan):
        ahead = _ahead_of_regimes(problem, series, horizon, method._plan)
    else:
        ahead = _ahead_of_filter(problem, series, horizon, method._plan)
    probs, law = jnp.exp(ahead.beliefs.log_probs), ahead.beliefs.law
    hidden = posterior_from_nodes(model, probs[:, 0], probs, Moments(*law))
    assert hidden.cov is not None
    observed = _observation_moments(model, probs, law)
    return Forecast(hidden.regime_probs, hidden.mean, hidden.cov, *observed, ahead.exact), ahead.log_likelihood


def _ahead_of_mixture(model: Model, series: Series, inputs: Array, plan: Plan) -> tuple[Array, Gaussian, Array]:
    """For a model with no state: the regimes' probabilities and y's moments ahead, and the data's log-likelihood."""
    if model._structure.gaps_keep_moments:

        def work(laws: Predictive) -> tuple[Array, Gaussian, Array]:
            return laws.regime_probs(), laws.moments(), laws.log_likelihood

        return with_predictive(
            model, extended(series, inputs), plan, work, Span(jnp.asarray(series.real_length), len(inputs))
        )
    probs, observed, log_likelihood = mixtures.forecast(RegimeProblem.of(model, series, plan.max_size), inputs)
    return probs.reshape(len(probs), -1, model.num_regimes).sum(1), observed, log_likelihood


class _Ahead(NamedTuple):
    beliefs: Belief  # at each row after the data
    log_likelihood: Float[Array, ""]
    exact: Bool[Array, ""]


def _ahead_of_filter(problem: KalmanProblem, data: Series, horizon: int, plan: Plan) -> _Ahead:
    model, longer, length = problem.model, problem.timeline.series, data.real_length
    filtered, risks = problem.filter(), risks_of(model, longer)
    in_data = jnp.arange(longer.num_steps) < length
    # The moments of a mixture are exact, so regimes that are unknown only ahead cost nothing.
    risks = risks._replace(unlabelled=risks.unlabelled & in_data, remembers=risks.remembers & in_data)
    return _Ahead(
        jax.tree.map(lambda values: lax.dynamic_slice_in_dim(values, length, horizon), filtered.beliefs),
        jnp.where(in_data, filtered.step_log_likelihoods, 0).sum(),
        risks.lose_nothing(model, plan, length) & is_anchored(model, data),
    )


def _needs_only_regimes(model: Model, series: Series, plan: Plan) -> bool:
    """Whether nothing but the regime is unknown at the last row."""
    is_plain = plan.depth == 1 and not plan.mix_first and not model._structure.moves_read_y
    return is_plain and series.gaps is False and not model.state_dim


def _ahead_of_regimes(problem: KalmanProblem, data: Series, horizon: int, plan: Plan) -> _Ahead:
    """The same result with no Kalman step on the data, and no conditioning after it: far less to compile and run."""
    model, length = problem.model, data.real_length
    log_last, log_likelihood = passes.ends(RegimeProblem.of(model, data, plan.max_size))
    last_rows = problem.timeline.rows(jnp.asarray(length), 1).past_y[0, ::-1].ravel()
    belief = Belief(log_last, gaussian.certain(jnp.broadcast_to(last_rows, (len(log_last), len(last_rows)))))
    blind = problem.recursion._replace(layout=Layout(len(last_rows), measured=()))
    beliefs = blind.filter(belief, problem.steps(jnp.asarray(length), horizon), None).carries
    return _Ahead(beliefs, log_likelihood, jnp.array(True))


def moments_of_draws(model: Model, draws: Trajectory) -> Forecast:
    weights = jnp.full(draws.regimes.shape, 1 / len(draws.regimes), draws.observations.dtype)
    states = gaussian.merge(weights, gaussian.certain(draws.states))
    observations = circular.merge(weights, gaussian.certain(draws.observations), model._structure.angles)
    probs = jax.nn.one_hot(draws.regimes, model.num_regimes, dtype=weights.dtype).mean(0)
    return Forecast(probs, *states, *observations, jnp.array(False))


def _imputation_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Imputation, Array]:
    model = model._prepared(series.num_steps)
    if model._structure.linear:
        filtered = KalmanProblem.of(model, series, method._plan, gaps=True, carry_all=True).filter()
        law, log_likelihood = _observation_moments(model, *filtered.smooth()), filtered.step_log_likelihoods.sum()
    else:
        law, log_likelihood = mixtures.impute(RegimeProblem.of(model, series, method._plan.max_size), series.y)
    exact = method._is_exact(model, series) & ~lacks_start(model, series)
    return blank_padding(Imputation(*law, exact), series), log_likelihood


def _prediction_of_one(model: Model, series: Series, method: Method, _: None) -> tuple[Prediction, Array]:
    if not model._structure.linear:
        model._structure.require(Part.OBSERVATION_MOMENTS, "predict cannot serve this model")

    def work(laws: Predictive) -> tuple[Prediction, Array]:
        (mean, cov), has_law = laws.moments(), laws.has_law[:, None]
        seen = ~jnp.isnan(series.y) & has_law
        factors = linalg.ldl(gaussian.isolate(cov, seen))
        errors = circular.difference(jnp.where(seen, series.y, mean), mean, model._structure.angles)
        result = Prediction(
            laws.regime_probs(),
            jnp.where(has_law, mean, jnp.nan),
            jnp.where(has_law[..., None], cov, jnp.nan),
            jnp.where(seen, linalg.matvec(factors.inverse, errors) * jnp.sqrt(factors.precisions), jnp.nan),
            method._is_exact(laws.model, series),
        )
        return blank_padding(result, series), laws.log_likelihood

    return with_predictive(model, series, method._plan, work)
