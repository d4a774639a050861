"""Running a model forward, one row at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.chains.weights import log_start
from jswitch.inference.results import Trajectory
from jswitch.models.base import Model
from jswitch.models.parts import Pick, Sampler
from jswitch.problems.regimes import log_moves, state_law
from jswitch.recursions.paths import Path, choose, pick
from jswitch.recursions.scans import Present, map_in_chunks, prepend, scan, take
from jswitch.recursions.trellis import Trellis
from jswitch.recursions.tuning import BLOCK_BUDGET
from jswitch.series.data import Series
from jswitch.series.timeline import Interval, Row, Timeline, shift


class Draw(NamedTuple):
    """One series from the posterior, with its gaps filled."""

    chain_states: Int[Array, " time"]
    x: Float[Array, "time m"]
    y: Float[Array, "time q"]


# Makes a result from a draw and a fresh key.
Finish = Callable[[Draw, PRNGKeyArray], PyTree]
# How many numbers the draws that are made side by side may hold.
_NUMBERS_AT_ONCE = 8 * BLOCK_BUDGET


def map_keys(draw: Callable[[PRNGKeyArray], Draw], finish: Finish, keys: PRNGKeyArray, numbers_per_draw: int) -> PyTree:
    """The result of a draw for each key."""

    def one(key: PRNGKeyArray) -> PyTree:
        draw_key, finish_key = jax.random.split(key)
        return finish(draw(draw_key), finish_key)

    return map_in_chunks(one, keys, max(_NUMBERS_AT_ONCE // numbers_per_draw, 1))


class Past(NamedTuple):
    node: Int[Array, ""]
    x: Float[Array, "lags m"]
    y: Float[Array, "lags q"]
    summary: PyTree = None  # the latest row's

    @classmethod
    def empty(cls, model: Model, node: Array, dtype: jnp.dtype) -> "Past":
        y_lags, x_lags = model._structure.lags
        return cls(node, jnp.zeros((x_lags, model.state_dim), dtype), jnp.zeros((y_lags, model.observation_dim), dtype))

    def row(self, time: Array, y: Array, inputs: Array, interval: Interval | None) -> Row:
        return Row(time, y, self.y, None, self.x, inputs, None, None, jnp.array(True), False, _interval=interval)


class Schedule(NamedTuple):
    """What is fixed about each row: NaN in `y` is drawn, and so is the path if there is none."""

    time: Int[Array, " steps"]
    y: Float[Array, "steps q"]
    inputs: Float[Array, "steps n"]
    intervals: Interval | None
    edges: Int[Array, " steps"] | None = None
    nodes: Int[Array, " steps"] | None = None


def picker(model: Model, trellis: Trellis, edge: Array | None, node: Array) -> Pick:
    """Picks tables on an edge, or with no edge at a node of row 0."""
    if edge is None:
        return lambda tables: jax.tree.map(lambda table: trellis.on_nodes(table)[node], tables)
    return lambda tables: jax.tree.map(
        lambda table: pick(trellis.on_edges(table, model._structure.table_axes), edge, node), tables
    )


def row_noise(model: Model, key: PRNGKeyArray, dtype: jnp.dtype) -> tuple[PyTree, Float[Array, " m"] | None]:
    """One row's randomness: the sampler's, and that of a state which is drawn from its `StateLaw`."""
    sampler, of_state = model._parts._get(Sampler), None
    if model.state_dim and model._structure.y_ignores_state:
        key, state_key = jax.random.split(key)
        of_state = jax.random.normal(state_key, (model.state_dim,), dtype)
    return key if sampler is None or sampler.noise is None else sampler.noise(key, dtype), of_state


def draw_row(model: Model, noise: PyTree, pick: Pick, row: Row, first: bool) -> tuple[Array, Array]:
    """x[t], and y[t] with each cell that `row.y` lacks, if the model has a sampler."""
    sampler, (own_noise, of_state) = model._parts._get(Sampler), noise
    x, y = (None, row.y) if sampler is None else sampler._picked(own_noise, pick, row, first)
    y = jnp.where(jnp.isnan(row.y), y.astype(row.y.dtype), row.y)
    if x is None:
        x = y[:0] if of_state is None else state_law(model, row._observing(y), first, pick).draw(of_state)
    return x, y


def _randomness(model: Model, key: PRNGKeyArray, count: int, dtype: jnp.dtype) -> tuple[Array, PyTree]:
    move_key, noise_key = jax.random.split(key)
    noises = jax.vmap(lambda key: row_noise(model, key, dtype))(jax.random.split(noise_key, count))
    return jax.random.uniform(move_key, (count,), dtype), noises


def _step(
    model: Model, trellis: Trellis, past: Past, schedule: Schedule, uniform: Array, noise: PyTree, first: bool
) -> tuple:
    model, y, edge, node = model._at(schedule.time), schedule.y, schedule.edges, schedule.nodes
    if not first:
        # With no history given, the rows that an autoregression conditions on repeat the first.
        y = jnp.where((schedule.time < model._structure.conditioned_rows) & jnp.isnan(y), past.y[0], y)
    row = model._summarized(past.row(schedule.time, y, schedule.inputs, schedule.intervals), past.summary, first)
    if node is None and first:
        node = choose(log_start(model.chain, trellis, row), uniform)
    elif node is None:
        flat = jnp.asarray(trellis.successors, jnp.int32)[past.node]
        moves = jnp.where(flat >= 0, log_moves(model, trellis, row).ravel()[flat], -jnp.inf)
        edge, node = jnp.divmod(flat[choose(moves, uniform)], trellis.num_nodes)
    x, y = draw_row(model, noise, picker(model, trellis, None if first else edge, node), row, first)
    return Past(node, shift(past.x, x), shift(past.y, y), row.summary), (node, x, y)


def continue_from(
    model: Model, trellis: Trellis, past: Past, schedule: Schedule, present: Present, key: PRNGKeyArray
) -> tuple[Array, Array, Array]:
    """The nodes, states and observations of the scheduled rows."""
    inputs = schedule, *_randomness(model, key, len(schedule.time), schedule.y.dtype)

    def step(past: Past, inputs: tuple[Schedule, Array, PyTree]) -> tuple[Past, tuple]:
        return _step(model, trellis, past, *inputs, first=False)

    return scan(step, past, inputs, present)[1]


def simulate(model: Model, trellis: Trellis, series: Series, path: Path | None, key: PRNGKeyArray) -> Draw:
    """A whole series, keeping the values of y that are not NaN."""
    rows = Timeline.of(series, (0, 0), 0, gaps=True).all_rows
    schedule, y = Schedule(rows.time, rows.y, rows.inputs, rows._unseen._interval), rows.y
    schedule = schedule if path is None else schedule._replace(edges=jnp.pad(path.edges, (1, 0)), nodes=path.nodes)
    first_key, rest_key = jax.random.split(key)
    randomness: tuple[Array, PyTree] = take(_randomness(model, first_key, 1, y.dtype), 0)
    past, head = _step(
        model, trellis, Past.empty(model, jnp.int32(0), y.dtype), take(schedule, 0), *randomness, first=True
    )
    nodes, x, y = prepend(
        head, continue_from(model, trellis, past, take(schedule, slice(1, None)), series.present, rest_key)
    )
    return Draw(jnp.asarray(trellis.chain_states)[nodes], x, y)


def redraw(model: Model, trellis: Trellis, path: Path, series: Series, key: PRNGKeyArray) -> Draw:
    """Draw a Markov model's states given a path and y, which is just a simulation along that path."""
    fills_gaps = series.gaps is not False and model._structure.passes_gaps and model._structure.has(Sampler)
    if series.states is None and (model.state_dim or fills_gaps):
        return simulate(model, trellis, series, path, key)
    states = series.y[:, :0] if series.states is None else series.states
    return Draw(jnp.asarray(trellis.chain_states)[path.nodes], states, series.y)


def to_trajectory(model: Model, draw: Draw, exact: Bool[Array, ""], ahead: bool = False) -> Trajectory:
    auxiliary, regimes = jnp.divmod(draw.chain_states, model.num_regimes)
    return Trajectory(regimes, auxiliary if model.chain.num_auxiliary > 1 else None, draw.x, draw.y, exact, ahead)
