"""Running a model forward, one row at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jswitch.inference.method import Draw
from jswitch.inference.results import Trajectory
from jswitch.models.base import Model, Pick
from jswitch.models.kernel import log_moves, log_start
from jswitch.recursions.paths import Path, choose, pick
from jswitch.recursions.scans import prepend, scan, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.reading import Series
from jswitch.series.timeline import Row, shift


class Past(NamedTuple):
    node: Int[Array, ""]
    x: Float[Array, "lags m"]
    y: Float[Array, "lags q"]

    @classmethod
    def empty(cls, model: Model, node: Array, dtype: jnp.dtype) -> "Past":
        y_lags, x_lags = model._lags
        return cls(node, jnp.zeros((x_lags, model.state_dim), dtype), jnp.zeros((y_lags, model.observation_dim), dtype))

    def row(self, time: Array, y: Array, inputs: Array) -> Row:
        true = jnp.array(True)
        return Row(time, y, self.y, None, self.x, inputs, None, None, true, true, False)


class Plan(NamedTuple):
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
    return lambda tables: jax.tree.map(lambda table: pick(trellis.on_edges(table, model._axes), edge, node), tables)


def _randomness(model: Model, key: PRNGKeyArray, count: int, dtype: jnp.dtype) -> tuple[Array, PyTree]:
    move_key, noise_key = jax.random.split(key)
    noises = jax.vmap(lambda key: model._noise(key, dtype))(jax.random.split(noise_key, count))
    return jax.random.uniform(move_key, (count,), dtype), noises


def _step(model: Model, trellis: Trellis, past: Past, plan: Plan, uniform: Array, noise: PyTree, first: bool) -> tuple:
    model, y, edge, node = model._at(plan.time), plan.y, plan.edges, plan.nodes
    if not first:
        # With no history given, the rows that an autoregression conditions on repeat the first.
        y = jnp.where((plan.time < model._warmup) & jnp.isnan(y), past.y[0], y)
    row = past.row(plan.time, y, plan.inputs)
    if node is None and first:
        node = choose(log_start(model, trellis, row), uniform)
    elif node is None:
        flat = jnp.asarray(trellis.successors, jnp.int32)[past.node]
        moves = jnp.where(flat >= 0, log_moves(model, trellis, row).ravel()[flat], -jnp.inf)
        edge, node = jnp.divmod(flat[choose(moves, uniform)], trellis.num_nodes)
    x, y = model._draw(noise, picker(model, trellis, None if first else edge, node), row, first)
    return Past(node, shift(past.x, x), shift(past.y, y)), (node, x, y)


def continue_from(
    model: Model, trellis: Trellis, past: Past, plan: Plan, key: PRNGKeyArray
) -> tuple[Array, Array, Array]:
    """The nodes, states and observations of the planned rows."""
    inputs = plan, *_randomness(model, key, len(plan.time), plan.y.dtype)

    def step(past: Past, inputs: tuple[Plan, Array, PyTree]) -> tuple[Past, tuple]:
        return _step(model, trellis, past, *inputs, first=False)

    return scan(step, past, inputs)[1]


def simulate(
    model: Model, trellis: Trellis, y: Array, inputs: Array | None, path: Path | None, key: PRNGKeyArray
) -> Draw:
    """A whole series, keeping the values of `y` that are not NaN."""
    plan = Plan(jnp.arange(len(y)), y, y[:, :0] if inputs is None else inputs)
    plan = plan if path is None else plan._replace(edges=jnp.pad(path.edges, (1, 0)), nodes=path.nodes)
    first_key, rest_key = jax.random.split(key)
    randomness: tuple[Array, PyTree] = take(_randomness(model, first_key, 1, y.dtype), 0)
    past, head = _step(model, trellis, Past.empty(model, jnp.int32(0), y.dtype), take(plan, 0), *randomness, first=True)
    nodes, x, y = prepend(head, continue_from(model, trellis, past, take(plan, slice(1, None)), rest_key))
    return Draw(jnp.asarray(trellis.chain_states)[nodes], x, y, jnp.array(True))


def redraw(model: Model, trellis: Trellis, path: Path, series: Series, key: PRNGKeyArray, exact: bool) -> Draw:
    """In a Markov model, the states given a path and y are just a simulation."""
    chain_states = jnp.asarray(trellis.chain_states)[path.nodes]
    if series.states is not None or not (model.state_dim or model._skips_gaps):
        return Draw(
            chain_states, series.y[:, :0] if series.states is None else series.states, series.y, jnp.array(exact)
        )
    y = jnp.where(series.present[:, None], series.y, series.y[0])
    inputs = None if series.inputs is None else jnp.where(series.present[:, None], series.inputs, 0)
    return simulate(model, trellis, y, inputs, path, key)._replace(exact=jnp.array(exact))


def to_trajectory(model: Model, draw: Draw, ahead: bool = False) -> Trajectory:
    auxiliary, regimes = jnp.divmod(draw.chain_states, model.num_regimes)
    return Trajectory(regimes, auxiliary if model.chain.num_auxiliary > 1 else None, draw.x, draw.y, draw.exact, ahead)
