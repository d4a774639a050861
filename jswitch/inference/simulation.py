"""Running a model forward, one row at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.inference.methods.base import Draw
from jswitch.inference.results import Trajectory
from jswitch.models.base import Model, Pick
from jswitch.models.structure import Part
from jswitch.problems.regimes import log_moves, log_start
from jswitch.recursions.paths import Path, choose, pick
from jswitch.recursions.scans import Present, prepend, scan, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.reading import Series
from jswitch.series.timeline import Row, Timeline, shift


class Past(NamedTuple):
    node: Int[Array, ""]
    x: Float[Array, "lags m"]
    y: Float[Array, "lags q"]
    summary: PyTree = None  # the latest row's

    @classmethod
    def empty(cls, model: Model, node: Array, dtype: jnp.dtype) -> "Past":
        y_lags, x_lags = model._structure.lags
        return cls(node, jnp.zeros((x_lags, model.state_dim), dtype), jnp.zeros((y_lags, model.observation_dim), dtype))

    def row(self, time: Array, y: Array, inputs: Array) -> Row:
        return Row(time, y, self.y, None, self.x, inputs, None, None, jnp.array(True), False)


class Schedule(NamedTuple):
    """What is fixed about each row: NaN in `y` is drawn, and so is the path if there is none."""

    time: Int[Array, " steps"]
    y: Float[Array, "steps q"]
    inputs: Float[Array, "steps n"]
    edges: Int[Array, " steps"] | None = None
    nodes: Int[Array, " steps"] | None = None


def picker(model: Model, trellis: Trellis, edge: Array | None, node: Array) -> Pick:
    """Picks tables on an edge, or with no edge at a node of row 0."""
    if edge is None:
        return lambda tables: jax.tree.map(lambda table: trellis.on_nodes(table)[node], tables)
    return lambda tables: jax.tree.map(
        lambda table: pick(trellis.on_edges(table, model._structure.table_axes), edge, node), tables
    )


def _randomness(model: Model, key: PRNGKeyArray, count: int, dtype: jnp.dtype) -> tuple[Array, PyTree]:
    move_key, noise_key = jax.random.split(key)
    noises = jax.vmap(lambda key: model._noise(key, dtype))(jax.random.split(noise_key, count))
    return jax.random.uniform(move_key, (count,), dtype), noises


def _step(
    model: Model, trellis: Trellis, past: Past, schedule: Schedule, uniform: Array, noise: PyTree, first: bool
) -> tuple:
    model, y, edge, node = model._at(schedule.time), schedule.y, schedule.edges, schedule.nodes
    if not first:
        # With no history given, the rows that an autoregression conditions on repeat the first.
        y = jnp.where((schedule.time < model._structure.conditioned_rows) & jnp.isnan(y), past.y[0], y)
    row = model._summarized(past.row(schedule.time, y, schedule.inputs), past.summary, first)
    if node is None and first:
        node = choose(log_start(model, trellis, row), uniform)
    elif node is None:
        flat = jnp.asarray(trellis.successors, jnp.int32)[past.node]
        moves = jnp.where(flat >= 0, log_moves(model, trellis, row).ravel()[flat], -jnp.inf)
        edge, node = jnp.divmod(flat[choose(moves, uniform)], trellis.num_nodes)
    x, y = model._draw(noise, picker(model, trellis, None if first else edge, node), row, first)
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
    schedule, y = Schedule(rows.time, rows.y, rows.inputs), rows.y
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
    """In a Markov model, the states given a path and y are just a simulation."""
    fills_gaps = series.gaps is not False and model._structure.passes_gaps and model._structure.has(Part.SAMPLER)
    if series.states is None and (model.state_dim or fills_gaps):
        return simulate(model, trellis, series, path, key)
    states = series.y[:, :0] if series.states is None else series.states
    return Draw(jnp.asarray(trellis.chain_states)[path.nodes], states, series.y)


def to_trajectory(model: Model, draw: Draw, exact: Bool[Array, ""], ahead: bool = False) -> Trajectory:
    auxiliary, regimes = jnp.divmod(draw.chain_states, model.num_regimes)
    return Trajectory(regimes, auxiliary if model.chain.num_auxiliary > 1 else None, draw.x, draw.y, exact, ahead)
