"""The verbs about observations that were not seen: those ahead, each next one, and those that are missing."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jswitch.inference.collapse import is_exact, with_linearized
from jswitch.inference.draws import futures_of_one, read_future
from jswitch.inference.method import Method, mixture, summarize
from jswitch.inference.particles import Particles
from jswitch.inference.request import blank_padding, prepare
from jswitch.inference.results import Forecast, Imputation, Prediction, Trajectory
from jswitch.models.base import Model
from jswitch.models.kernel import Kernel, log_moves
from jswitch.models.linear import last_rows
from jswitch.models.linearized import Linearized, is_anchored, lacks_start
from jswitch.recursions import gaussian, linalg, passes
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.moments import Moments
from jswitch.recursions.scans import map_steps, prepend, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.reading import Series
from jswitch.series.timeline import Row

_SIMULATE = "Use method=Particles(key, n) to estimate it from n simulated paths, or sample_forecast for the paths"


def forecast(
    model: Model,
    y: Any,
    horizon: int,
    *,
    inputs: Any = None,
    future_inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Forecast:
    """The regime probabilities, means and covariances of the `horizon` rows after y.

    They are in closed form for a linear model. With `method=Particles(key, n)` they are those of n simulated paths,
    for any model. `future_inputs` is `(horizon, n)`; the other arguments are as in `log_likelihood`.

    Example:
        >>> ar = js.SwitchingAutoregression(js.MarkovChain([[1.0]]), coefficients=[[[0.5]]], noise_cov=[[1.0]])
        >>> js.forecast(ar, [1.0, 8.0], 3).observation_mean[:, 0].tolist()
        [4.0, 2.0, 1.0]
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, **data)
    if not model._linear and not isinstance(method, Particles):
        raise ValueError(f"This {type(model).__name__} has no forecast in closed form. {_SIMULATE}.")
    return request.run(_forecast_of_one, own=read_future(request, horizon, future_inputs, inputs))


def predict(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Prediction:
    """Each row's prediction from the rows before it, and its standardised residual.

    Under the true model the residuals are uncorrelated, with mean 0 and variance 1. They are a mixture, so they need
    not be Gaussian. Arguments are as in `log_likelihood`.
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, of_y_alone=True, **data)
    return request.rows(request.run(_prediction_of_one))


def impute(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Imputation:
    """The mean and covariance of the missing observations of a linear model. Arguments are as in `log_likelihood`.

    An autoregression has no law for gaps before the rows that it conditions on. They are filled as if row 0 were
    noise about the regime's level, and the result is not `exact`. For other models, use `sample_posterior`.
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, of_y_alone=True, **data)
    if not request.model._linear:
        raise ValueError(f"This {type(model).__name__} has no imputation in closed form. Use sample_posterior.")
    return request.rows(request.run(_imputation_of_one))


def _observation_moments(model: Model, probs: Float[Array, "time nodes"], law: Gaussian) -> Gaussian:
    return mixture(probs, Moments(*law.part(slice(-model.observation_dim, None)))).law


def _forecast_of_one(model: Model, series: Series, method: Method, inputs: Array) -> tuple[Forecast, Array]:
    if isinstance(method, Particles):
        own = jax.random.fold_in(method.key, 2), inputs
        draws, log_likelihood = futures_of_one(model, series, method, own, method.num_particles)
        return moments_of_draws(model, draws), log_likelihood

    horizon, length = len(inputs), series.num_steps if series.length is None else series.length

    def extend(values: Array | None, future: Any) -> Any:
        if values is None:
            return None
        future = jnp.broadcast_to(jnp.asarray(future, values.dtype), (horizon, *values.shape[1:]))
        return lax.dynamic_update_slice_in_dim(jnp.concatenate([values, future]), future, length, 0)

    # A forecast is the filter on rows that are all missing.
    options = method._linear_options()
    known = {"y": jnp.nan, "states": jnp.nan, "inputs": inputs, "regimes": -1, "auxiliary": -1}
    longer = dataclasses.replace(series, **{name: extend(getattr(series, name), rows) for name, rows in known.items()})
    longer = dataclasses.replace(longer, length=jnp.asarray(length + horizon))
    problem = Linearized(model._prepared(longer.num_steps), longer, True, carry_all=True, **options)
    filtered = problem.filter()
    steps, beliefs = jax.tree.map(lambda values: lax.dynamic_slice_in_dim(values, length, horizon), filtered[:2])
    probs, doubts = jnp.exp(beliefs.log_probs), problem.doubts()
    doubts = doubts._replace(unlabelled=doubts.unlabelled & (jnp.arange(longer.num_steps) < length))
    exact = doubts.is_exact(model, length <= options.get("depth", 1), problem.recursion.mix_first)
    exact &= is_anchored(model, series)
    hidden = summarize(model, steps, probs, Moments(*beliefs.law), exact)
    assert hidden.cov is not None
    observed = _observation_moments(model, probs, beliefs.law)
    return Forecast(hidden.regime_probs, hidden.mean, hidden.cov, *observed, exact), filtered.step_log_likelihoods.sum()


def moments_of_draws(model: Model, draws: Trajectory) -> Forecast:
    weights = jnp.full(draws.regimes.shape, 1 / len(draws.regimes), draws.observations.dtype)
    states, observations = (gaussian.merge(weights, gaussian.certain(v)) for v in (draws.states, draws.observations))
    probs = jax.nn.one_hot(draws.regimes, model.num_regimes, dtype=weights.dtype).mean(0)
    return Forecast(probs, *states, *observations, jnp.array(False))


def _imputation_of_one(model: Model, series: Series, method: Method, own: None) -> tuple[Imputation, Array]:
    options = method._linear_options()
    problem = Linearized(model._prepared(series.num_steps), series, True, carry_all=True, **options)
    filtered = problem.filter()
    smoothed = problem.recursion.smooth(filtered.beliefs, filtered.steps)[0]
    exact = is_exact(problem, options.get("depth", 1)) & ~lacks_start(model, series)
    result = Imputation(*_observation_moments(model, *smoothed), exact)
    return blank_padding(result, series), filtered.step_log_likelihoods.sum()


def _prediction_of_one(model: Model, series: Series, method: Method, own: None) -> tuple[Prediction, Array]:
    model, options, q = model._prepared(series.num_steps), method._linear_options(), model.observation_dim

    def linear(problem: Linearized) -> tuple[Prediction, Array]:
        filtered, trellis = problem.filter(), problem.recursion.trellis

        def law_at(inputs: tuple) -> Gaussian:
            before, step, covariates = inputs
            step = last_rows(step, q)
            before = jax.tree.map(trellis.leaving, before)
            return Gaussian(step.mean(before.mean, covariates), Affine(*step[:2], step.cov).move_cov(before.cov))

        _, start, evidence, _ = problem.first()
        start = last_rows(start, q)
        first = Gaussian(start.mean(series.y[0, :0], evidence.covariates), start.cov)
        inputs = take(filtered.beliefs.law, slice(-1)), filtered.steps.linear, filtered.steps.evidence.covariates
        rows, exact = problem.timeline.rows(0, series.num_steps), is_exact(problem, options.get("depth", 1))
        result = _prediction(model, trellis, rows, filtered.beliefs.log_probs, first, map_steps(law_at, inputs), exact)
        return result, filtered.step_log_likelihoods.sum()

    def general() -> tuple[Prediction, Array]:
        kernel = Kernel(model, series, options["max_size"])
        (steps, log_filtered), trellis = passes.filter(kernel), kernel.trellis
        rows = kernel.timeline.rows(0, series.num_steps)

        def law_at(row: Row) -> Gaussian:
            return Gaussian(*(trellis.on_edges(t, model._axes) for t in model._at(row.time)._observation_law(row)))

        laws = jax.vmap(law_at)(rows)
        rows = dataclasses.replace(rows, y=series.y, scored=rows.time >= model._history_rows)
        first, later = take(laws, (0, 0)), take(laws, slice(1, None))
        return _prediction(model, trellis, rows, log_filtered, first, later, jnp.array(True)), steps.sum()

    result, log_likelihood = with_linearized(model, series, linear, **options) if model._linear else general()
    return blank_padding(result, series), log_likelihood


def _prediction(
    model: Model, trellis: Trellis, rows: Row, log_filtered: Array, first: Gaussian, later: Gaussian, exact: Array
) -> Prediction:
    """Mix the law of y on each edge, and at each node of row 0, by its probability before the row is seen."""

    def mix(log_before: Array, row: Row, law: Gaussian) -> tuple[Array, Gaussian]:
        edges = jnp.exp(trellis.leaving(log_before) + log_moves(model._at(row.time), trellis, row))
        return edges.sum(0), gaussian.merge(edges, law, lambda values: values.sum((0, 1)))

    head = take(rows, 0)
    initial = jnp.exp(trellis.start(model._at(head.time).chain._log_initial(head.inputs)))
    rest = jax.vmap(mix)(log_filtered[:-1], take(rows, slice(1, None)), later)
    probs, (mean, cov) = prepend((initial, gaussian.merge(initial, first)), rest)

    seen = ~jnp.isnan(rows.y) & rows.scored[:, None]
    factors = linalg.ldl(gaussian.isolate(cov, seen))
    residuals = linalg.matvec(factors.inverse, jnp.where(seen, rows.y, mean) - mean) * jnp.sqrt(factors.precisions)
    return Prediction(
        probs.reshape(len(probs), -1, model.num_regimes).sum(1),
        jnp.where(rows.scored[:, None], mean, jnp.nan),
        jnp.where(rows.scored[:, None, None], cov, jnp.nan),
        jnp.where(seen, residuals, jnp.nan),
        exact,
    )
