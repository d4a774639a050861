"""The verbs that simulate: from the model, from the posterior, and beyond the data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jswitch.inference import simulation
from jswitch.inference.exact import Exact
from jswitch.inference.method import Draw, Method
from jswitch.inference.request import Request, blank_padding, check_model, check_span, prepare
from jswitch.inference.results import Trajectory
from jswitch.inference.simulation import Past, Plan, to_trajectory
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.models.kernel import log_labels, log_moves, log_start
from jswitch.models.linearized import is_anchored, lacks_start
from jswitch.recursions import paths, regimes
from jswitch.recursions.logspace import normalize
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import over_steps, prepend, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.arrays import check_same_columns, is_traced, to_numbers
from jswitch.series.reading import Series, read
from jswitch.series.timeline import Timeline


def sample(
    model: Model,
    key: PRNGKeyArray,
    num_steps: int,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    history: Any = None,
    method: Exact | None = None,
) -> Trajectory:
    """Simulate one series of `num_steps` rows; `jax.vmap` over keys simulates many.

    Args:
        model: The model.
        key: A JAX random key.
        num_steps: T, the history included.
        inputs: `(T, n)`.
        regimes: `(T,)` labels that the path must pass through, with -1 where it is free.
        auxiliary: `(T,)` auxiliary states, likewise.
        history: The first rows that an autoregression conditions on, oldest first. By default each is the level of
            row 0's regime.
        method: An `Exact`, only to raise its `max_size`.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> js.sample(hmm, jax.random.key(0), 100).observations.shape
        (100, 1)
    """
    check_model(model)
    num_steps, q = check_count("num_steps", num_steps), model.observation_dim
    if model._cannot_draw:
        raise ValueError(f"model cannot be sampled: {model._cannot_draw}.")
    y: Any = np.full((num_steps, q), np.nan, model._dtype)
    if history is not None:
        history = to_numbers("history", history)
        history = history[:, None] if history.ndim == 1 and q == 1 else history
        if history.shape != (wanted := (model._history_rows, q)) or not wanted[0]:
            raise ValueError(f"history has shape {history.shape}, but this model starts from {wanted[0]} rows of {q}.")
        y = (jnp if is_traced(history) else np).concatenate([history.astype(y.dtype), y])[:num_steps]
    elif model._history_rows > model._warmup:
        raise ValueError("history is missing: this model has a density for row 0, but cannot draw it. Pass that row.")
    series, extent = read(
        y, model._expected()._replace(min_steps=1), inputs=inputs, regimes=regimes, auxiliary=auxiliary
    )
    check_span(model, num_steps)
    request = Request(model, series, extent, method or Exact())
    return request.rows(request.run(_sample_one, own=request.keys(key)))


def sample_posterior(
    model: Model,
    key: PRNGKeyArray,
    y: Any,
    num_samples: int,
    *,
    inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Trajectory:
    """Draw whole paths of regimes, states and missing observations, given y. Arguments are as in `log_likelihood`.

    The sample axis comes first, after any batch axis. The draws are exact when `filter` is. A `CustomSwitching` state
    is drawn with Gaussian noise.
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, **data)
    drawn = request.run(_paths_of_one, check_count("num_samples", num_samples), own=request.keys(key))
    return dataclasses.replace(request.rows(drawn, 1), _has_draws=True)


def sample_forecast(
    model: Model,
    key: PRNGKeyArray,
    y: Any,
    horizon: int,
    num_samples: int,
    *,
    inputs: Any = None,
    future_inputs: Any = None,
    regimes: Any = None,
    auxiliary: Any = None,
    states: Any = None,
    lengths: Any = None,
    method: Method | None = None,
) -> Trajectory:
    """Draw paths of the `horizon` rows after y. Arguments are as in `forecast`.

    The sample axis comes first, after any batch axis, and the result's `quantiles` gives a fan.
    """
    data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "states": states, "lengths": lengths}
    request = prepare(model, y, method, **data)
    own = request.keys(key), read_future(request, horizon, future_inputs, inputs)
    return request.run(futures_of_one, check_count("num_samples", num_samples), own=own)


def read_future(request: Request, horizon: int, future_inputs: Any, inputs: Any) -> Array:
    """The inputs of the rows ahead, for each series; with no columns if the model takes none."""
    model, series, extent, _ = request
    horizon, shape = check_count("horizon", horizon), request.shape
    check_span(model, extent.num_steps + horizon)
    if future_inputs is not None and not model.input_dim:
        raise ValueError("future_inputs was given, but the model takes no inputs. Drop it.")
    if future_inputs is None and model.input_dim:
        raise ValueError(
            "future_inputs is missing: the model takes inputs, and does not forecast them. Pass future_inputs= of "
            f"shape {(horizon, model.input_dim)}, one row for each step ahead."
        )
    if future_inputs is None:
        return jnp.zeros((*shape, horizon, 0), series.y.dtype)
    check_same_columns("future_inputs", future_inputs, "inputs", inputs)
    future: Any = to_numbers("future_inputs", future_inputs)
    future, wanted = future[:, None] if future.ndim == 1 else future, (horizon, model.input_dim)
    if future.shape not in (wanted, (extent.num_series, *wanted)):
        raise ValueError(f"future_inputs has shape {future.shape}, but must be {wanted}: one row for each step ahead.")
    if not is_traced(future) and not np.isfinite(future).all():
        raise ValueError("future_inputs has a missing or infinite value. Inputs are not modelled: fill it in.")
    if future.ndim == 3:
        future = jnp.pad(future, ((0, len(series.y) - len(future)), (0, 0), (0, 0)))
    return jnp.broadcast_to(future, shape + wanted).astype(series.y.dtype)


def _sample_one(model: Model, series: Series, method: Exact, key: PRNGKeyArray) -> tuple[Trajectory, Array]:
    model, path, log_probability = model._prepared(series.num_steps), None, jnp.zeros(())
    trellis, (path_key, key) = model._trellis(method.max_size), jax.random.split(key)
    if series.regimes is not None or series.auxiliary is not None:
        path, log_probability = _path_through_labels(model, trellis, series, path_key)
    return to_trajectory(
        model, simulation.simulate(model, trellis, series.y, series.inputs, path, key)
    ), log_probability


def _path_through_labels(model: Model, trellis: Trellis, series: Series, key: PRNGKeyArray) -> tuple[paths.Path, Array]:
    rows = Timeline(series, model._lags, 0, False).rows(0, series.num_steps)
    first = take(rows, 0)
    if model._tilted:
        raise ValueError("regimes cannot be imposed on a model whose moves depend on its observations. Leave it out.")

    def weights_at(row: Any) -> Weights:
        return Weights(log_moves(model._at(row.time), trellis, row), log_labels(model, trellis, row)[None])

    weights = over_steps(weights_at, take(rows, slice(1, None)))
    weights = weights._replace(
        densities=jnp.broadcast_to(weights.densities, (len(rows.time) - 1, 1, trellis.num_nodes))
    )
    log_first, total = normalize(log_start(model._at(first.time), trellis, first))
    later = regimes.forward(trellis, log_first, weights, rows.present[1:])
    path = paths.draw_path(trellis, prepend(log_first, later.log_filtered), weights, rows.present[1:], key)
    return path, total + later.log_likelihood


def _paths_of_one(
    model: Model, series: Series, method: Method, key: PRNGKeyArray, count: int
) -> tuple[Trajectory, Array]:
    def finish(draw: Draw, key: PRNGKeyArray) -> Trajectory:
        draw = draw._replace(exact=draw.exact & ~lacks_start(model, series))
        return blank_padding(to_trajectory(model, draw), series)

    return method._draws(model._prepared(series.num_steps), series, jax.random.split(key, count), finish)


def futures_of_one(
    model: Model, series: Series, method: Any, own: tuple[PRNGKeyArray, Array], count: int
) -> tuple[Trajectory, Array]:
    if model._cannot_draw:
        raise ValueError(f"model cannot be forecast: {model._cannot_draw}.")
    key, inputs = own
    length = series.num_steps if series.length is None else series.length
    longer = model._prepared(series.num_steps + len(inputs))
    trellis = longer._trellis(method.max_size)
    plan = Plan(
        length + jnp.arange(len(inputs)), jnp.full((len(inputs), model.observation_dim), jnp.nan, inputs.dtype), inputs
    )

    def latest(values: Array, rows: int) -> Array:
        padded = jnp.pad(values, [(rows, 0)] + [(0, 0)] * (values.ndim - 1))
        return lax.dynamic_slice_in_dim(padded, length, rows)[::-1]

    def finish(draw: Draw, key: PRNGKeyArray) -> Trajectory:
        node = trellis.node_after(latest(draw.chain_states, longer._axes - 1)[::-1], longer._num_labels)
        past = Past(node, latest(draw.x, longer._lags[1]), latest(draw.y, longer._lags[0]))
        nodes, x, y = simulation.continue_from(longer, trellis, past, plan, key)
        exact = draw.exact & is_anchored(model, series)
        return to_trajectory(model, Draw(jnp.asarray(trellis.chain_states)[nodes], x, y, exact), ahead=True)

    return method._draws(model._prepared(series.num_steps), series, jax.random.split(key, count), finish)
