"""A model and a series, translated into the log-weights of the regime recursions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jswitch.limits import MAX_SIZE
from jswitch.models.base import Model
from jswitch.recursions.moments import Moments, StateStep
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Blocks, over_steps
from jswitch.recursions.trellis import Trellis
from jswitch.series.reading import Series
from jswitch.series.timeline import Row, Timeline


def log_moves(model: Model, trellis: Trellis, row: Row) -> Float[Array, "edges nodes"]:
    moves, tilt = trellis.moves(model.chain._log_moves(row.inputs)), model._log_tilt(row)
    return moves if tilt is None else trellis.normalize_leaving(moves + trellis.on_edges(tilt, 2))


def log_labels(model: Model, trellis: Trellis, row: Row) -> Float[Array, " nodes"]:
    """Zero on the nodes that agree with the row's known labels, and `-inf` on the others."""
    logs = jnp.zeros(trellis.num_nodes, row.y.dtype)
    for known, labels in zip((row.auxiliary, row.regime), divmod(trellis.chain_states, model.num_regimes), strict=True):
        if known is not None:
            logs = jnp.where((known == -1) | (known == labels), logs, -jnp.inf)
    return logs


def log_start(model: Model, trellis: Trellis, row: Row) -> Float[Array, " nodes"]:
    return trellis.start(model.chain._log_initial(row.inputs)) + log_labels(model, trellis, row)


def _counted(row: Row, density: Any, joint_density: Any) -> Array:
    """The table of a row's log-density, zero where the row does not count."""
    return jnp.where(row.scored, (density if row.x is None else joint_density)(row), 0)


def first_weights(model: Model, trellis: Trellis, row: Row) -> Float[Array, " nodes"]:
    model = model._at(row.time)
    table = _counted(row, model._initial_log_density, model._initial_joint_log_density)
    return log_start(model, trellis, row) + trellis.on_nodes(table)


def step_weights(model: Model, trellis: Trellis, row: Row) -> Weights:
    model = model._at(row.time)
    densities = trellis.on_edges(_counted(row, model._log_density, model._joint_log_density), model._axes)
    return Weights(log_moves(model, trellis, row), densities + log_labels(model, trellis, row))


def first_moments(model: Model, trellis: Trellis, row: Row, covariances: bool) -> Moments:
    mean, cov = map(trellis.on_nodes, model._at(row.time)._initial_state(row))
    return Moments(mean, cov if covariances else None)


def state_step(model: Model, trellis: Trellis, row: Row) -> StateStep:
    return jax.tree.map(lambda table: trellis.on_edges(table, model._axes), model._at(row.time)._state_step(row))


class Kernel(eqx.Module):
    """What `recursions.passes` runs on: a Markov model, or any model with its states recorded."""

    model: Model
    timeline: Timeline
    trellis: Trellis = eqx.field(static=True)
    blocks: Blocks = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)
    batched: bool = eqx.field(static=True)

    def __init__(
        self, model: Model, series: Series, max_size: int = MAX_SIZE, parallel: bool = False, width: int = 1
    ) -> None:
        """`width` is how many numbers the caller will hold for each edge of each step in a block."""
        self.model, self.parallel, self.batched = model, parallel, series.batched
        self.trellis = model._trellis(max_size)
        y_lags, x_lags = model._lags
        window = y_lags * model.observation_dim + (0 if series.states is None else x_lags * model.state_dim)
        edges = self.trellis.num_nodes**3 if parallel else self.trellis.sources.size
        self.blocks = Blocks.plan(series.num_steps - 1, edges * max(width, model.observation_dim) + window)
        self.timeline = Timeline(series, model._lags, model._warmup, False, 1 + self.blocks.count * self.blocks.size)
        if model._skips_gaps and series.gaps is not False:
            self.timeline = self.timeline.without_missing_rows()

    def rows(self, first: Any) -> Row:
        return (self.timeline.rows if self.model._linear else self.timeline.rows_in_support)(first, self.blocks.size)

    def log_first(self) -> Float[Array, " nodes"]:
        return first_weights(self.model, self.trellis, self.timeline.first_row)

    def weights(self, first: Any) -> Weights:
        return self._weights(self.rows(first))

    def all_weights(self) -> Weights:
        return self._weights(self.timeline.rows(1, self.blocks.num_steps))

    def _weights(self, rows: Row) -> Weights:
        return over_steps(lambda row: step_weights(self.model, self.trellis, row), rows)

    def present(self, first: Any) -> Bool[Array, " steps"]:
        return self.timeline.present(first, self.blocks.size)
