"""The verbs that simulate: from the model, from the posterior, and beyond the data."""

import dataclasses
import math
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jswitch.chains.weights import log_labels, log_start
from jswitch.inference import simulation
from jswitch.inference.methods.base import Method, Task
from jswitch.inference.methods.exact import Exact
from jswitch.inference.results import Trajectory
from jswitch.inference.simulation import Draw, Past, Schedule, to_trajectory
from jswitch.inference.verbs.ahead import filled, inputs_ahead, times_ahead
from jswitch.inference.verbs.request import Request, blank_padding, check_span, prepare, resolved
from jswitch.limits import UnsupportedError, check_count, check_total
from jswitch.models.base import Model
from jswitch.models.parts import Sampler
from jswitch.problems.regimes import log_moves
from jswitch.problems.risks import is_anchored, lacks_start
from jswitch.recursions import paths, regimes
from jswitch.recursions.logspace import normalize
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import prepend, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.arrays import Numbers, Table, Values, namespace
from jswitch.series.data import Series, bucket, without_spares
from jswitch.series.future import times_named
from jswitch.series.groups import grouping_of
from jswitch.series.keywords import Data, Dates, Groups, takes_data
from jswitch.series.matching import check_trusted, matched
from jswitch.series.reading import read
from jswitch.series.tables import index_of, names_of
from jswitch.series.timeline import Ahead, Row, Timeline


def sample(
    model: Model,
    key: PRNGKeyArray,
    num_steps: int,
    *,
    inputs: Table | None = None,
    regimes: Table | None = None,
    auxiliary: Table | None = None,
    groups: Groups | None = None,
    times: Dates | None = None,
    history: Values | None = None,
    method: Exact | None = None,
) -> Trajectory:
    """Simulate one series of `num_steps` rows; `jax.vmap` over keys simulates many.

    Args:
        model: The model.
        key: A JAX random key.
        num_steps: T, the history included.
        inputs: `(T, n)`.
        regimes: `(T,)` labels that the path must pass through, with -1 where it is free. They are refused where
            the moves depend on the state or on y.
        auxiliary: `(T,)` auxiliary states, likewise.
        groups: `(T,)` ids, to simulate the series of a long table of T rows. The result is a batch, as any verb's is.
        times: `(T,)` dates or numbers, for a model that reads the time between rows.
        history: The first rows that an autoregression conditions on, oldest first. By default each is the level of
            row 0's regime. All of a table's series start from them.
        method: An `Exact`, only to raise its `max_size`.

    Example:
        >>> hmm = js.SwitchingAutoregression(js.MarkovChain(np.full((2, 2), 0.5)), mean=[[0], [4]], noise_cov=[[1]])
        >>> js.sample(hmm, jax.random.key(0), 100).observations.shape
        (100, 1)
    """
    model = resolved(model)
    num_steps, q = check_count("num_steps", num_steps), model.observation_dim
    structure = model._structure
    structure.require(Sampler, "model cannot be sampled")
    check_total(f"num_steps is {num_steps:,}", num_steps * (2 + structure.z_size) * math.prod(structure.batch_shape))
    y: Numbers = np.full((num_steps, q), np.nan, model._dtype)
    if groups is not None and (isinstance(groups, str) or len(groups) != num_steps):  # type: ignore[arg-type]
        raise ValueError(
            f"groups must have an id for each of the {num_steps} rows. Pass the column itself, not its name."
        )
    if history is not None:
        check_trusted("y", names_of(history), model._expected.names)
        history = matched("history", history, model._expected.names.y, model._names.factors_of("y"))
        history = history[:, None] if history.ndim == 1 and q == 1 else history
        if history.shape != (wanted := (structure.history_rows, q)) or not wanted[0]:
            raise ValueError(f"history has shape {history.shape}, but this model starts from {wanted[0]} rows of {q}.")
        places = np.arange(num_steps) if groups is None else grouping_of(groups).places
        y = namespace(history).concatenate([history.astype(y.dtype), y])[places]
    elif structure.history_rows > structure.conditioned_rows:
        raise UnsupportedError(
            "history is missing: this model has a density for row 0, but cannot draw it. Pass that row."
        )
    data: Data = {"inputs": inputs, "regimes": regimes, "auxiliary": auxiliary, "groups": groups, "times": times}
    series, extent = read(y, model._expected._replace(min_steps=1), **data)
    model.chain._check_data(series)
    check_span(model, extent.num_steps)
    if groups is not None:
        extent = extent._replace(layout=dataclasses.replace(extent.layout, index=index_of(groups)))
    series = without_spares(series, extent) if structure.batch_shape else series
    request = Request(model, series, extent, method or Exact()).padded(others=key)
    return request.run(_sample_one, per_series=request.keys(key))


@takes_data
def sample_posterior(
    model: Model,
    key: PRNGKeyArray,
    y: Table,
    num_samples: int,
    *,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Trajectory:
    """Draw whole paths of regimes, states and missing observations, given y. Arguments are as in `log_likelihood`.

    The sample axis comes first, after any batch axis. The draws are exact when `filter` is. A `CustomSwitching` state
    is drawn with Gaussian noise.
    """
    count = check_count("num_samples", num_samples)
    request = prepare(model, y, method, Task.DRAW, looks_back=True, **data).padded(bucket(max(count, 16)), key)
    sizes = count, request.extent.num_steps
    request.check_rows(f"num_samples is {count:,}", math.prod(sizes))
    drawn = request.run(_paths_of_one, request.round_up(count), per_series=request.keys(key), sizes=sizes)
    return dataclasses.replace(drawn, _has_draws=True)


@takes_data
def sample_forecast(
    model: Model,
    key: PRNGKeyArray,
    y: Table,
    horizon: int,
    num_samples: int,
    *,
    future_inputs: Values | None = None,
    future_times: Dates | None = None,
    method: Method | None = None,
    **data: Unpack[Data],
) -> Trajectory:
    """Draw paths of the `horizon` rows after y. Arguments are as in `forecast`.

    The sample axis comes first, after any batch axis, and the result's `quantiles` gives a fan.
    """
    count = check_count("num_samples", num_samples)
    request = prepare(model, y, method, Task.DRAW, **data).padded(
        bucket(max(count, 16)), (key, future_inputs, future_times)
    )
    horizon = check_count("horizon", horizon)
    request.check_rows(f"horizon is {horizon:,} and num_samples is {count:,}", horizon * count)
    request, ahead = read_future(request, horizon, future_inputs, future_times, y, data.get("inputs"))
    per_series = request.keys(key), ahead
    return request.run(_futures_of_one, request.round_up(count), per_series=per_series, sizes=(count, int(horizon)))


def read_future(
    request: Request, horizon: int, inputs: Table | None, times: Dates | None, y: Table, past_inputs: Table | None
) -> tuple[Request, Ahead]:
    """The request, which now knows the times ahead; and what each series knows of those rows, with some to spare."""
    model, series, extent, _ = request
    check_span(model, extent.num_steps + horizon)
    sizes = len(series.y), request.round_up(horizon), request.shape, series.y.dtype
    times = times_named(times, inputs, extent.layout) if isinstance(times, str) else times
    elapsed, layout = times_ahead(model, extent, horizon, times)
    extent = extent._replace(layout=layout)
    known = filled(inputs_ahead(model, extent, horizon, inputs, y, past_inputs), 2, *sizes)
    ahead = Ahead(known, None if elapsed is None else filled(elapsed, 1, *sizes))  # type: ignore[arg-type]
    return request._replace(extent=extent), ahead


def _sample_one(model: Model, series: Series, method: Method, key: PRNGKeyArray) -> tuple[Trajectory, Array]:
    model, path, log_probability = model._prepared(series.num_steps), None, jnp.zeros(())
    trellis, (path_key, key) = model._structure.trellis(method._plan.max_size), jax.random.split(key)
    if series.regimes is not None or series.auxiliary is not None:
        path, log_probability = _path_through_labels(model, trellis, series, path_key)
    draw = simulation.simulate(model, trellis, series, path, key)
    return blank_padding(to_trajectory(model, draw, jnp.array(True)), series), log_probability


def _path_through_labels(model: Model, trellis: Trellis, series: Series, key: PRNGKeyArray) -> tuple[paths.Path, Array]:
    if model._structure.moves_read_past:
        raise ValueError("regimes cannot be imposed where moves depend on the observations or the state. Leave it out.")
    timeline = Timeline.of(series, model._structure.lags, 0, gaps=False)
    first = timeline.first_row

    def weights_at(row: Row) -> Weights:
        return Weights(
            log_moves(model._at(row.time), trellis, row._unseen), log_labels(model.chain, trellis, row)[None]
        )

    weights = Weights.over_steps(weights_at, timeline.later_rows)
    log_first, total = normalize(log_start(model._at(first.time).chain, trellis, first))
    later = regimes.forward(trellis, log_first, weights, series.present)
    path = paths.draw_path(trellis, prepend(log_first, later.log_filtered), weights, series.present, key)
    return path, total + later.ends.log_likelihood


def _paths_of_one(
    model: Model, series: Series, method: Method, key: PRNGKeyArray, count: int
) -> tuple[Trajectory, Array]:
    model = model._prepared(series.num_steps)
    exact = method._is_exact(model, series) & ~lacks_start(model, series)

    def finish(draw: Draw, key: PRNGKeyArray) -> Trajectory:
        return blank_padding(to_trajectory(model, draw, exact), series)

    return method._draws(model, series, jax.random.split(key, count), finish)


def _futures_of_one(
    model: Model, series: Series, method: Method, key_and_ahead: tuple[PRNGKeyArray, Ahead], count: int
) -> tuple[Trajectory, Array]:
    key, ahead = key_and_ahead
    return draw_futures(model, series, method, jax.random.split(key, count), ahead)


def draw_futures(
    model: Model, series: Series, method: Method, keys: PRNGKeyArray, ahead: Ahead
) -> tuple[Trajectory, Array]:
    model._structure.require(Sampler, "model cannot be forecast")
    length, horizon = series.real_length, ahead.horizon
    model, longer = model._prepared(series.num_steps), model._prepared(series.num_steps + horizon)
    structure, trellis = longer._structure, longer._structure.trellis(method._plan.max_size)
    unseen = jnp.full((horizon, model.observation_dim), jnp.nan, ahead.inputs.dtype)
    intervals = ahead.intervals(ahead.inputs[0] if series.inputs is None else jnp.asarray(series.inputs)[length - 1])
    schedule = Schedule(length + jnp.arange(horizon, dtype=np.int32), unseen, ahead.inputs, intervals)
    exact = method._is_exact(model, series) & is_anchored(model, series)

    def latest(values: Array, rows: int) -> Array:
        padded = jnp.pad(values, [(rows, 0)] + [(0, 0)] * (values.ndim - 1))
        return lax.dynamic_slice_in_dim(padded, length, rows)[::-1]

    def finish(draw: Draw, key: PRNGKeyArray) -> Trajectory:
        node = trellis.node_after(latest(draw.chain_states, structure.table_axes - 1)[::-1], structure.num_labels)
        summaries = model._timeline(dataclasses.replace(series, y=draw.y), gaps=False).summaries
        past = Past(
            node, latest(draw.x, structure.lags[1]), latest(draw.y, structure.lags[0]), take(summaries, length - 1)
        )
        nodes, x, y = simulation.continue_from(longer, trellis, past, schedule, None, key)
        return to_trajectory(model, Draw(jnp.asarray(trellis.chain_states)[nodes], x, y), exact, ahead=True)

    return method._draws(model, series, keys, finish)
