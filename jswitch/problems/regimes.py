"""A model and a series, translated into the log-weights of the regime recursions."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.chains.weights import log_labels, log_start
from jswitch.compiling import static
from jswitch.models.base import Model
from jswitch.models.parts import Density, MoveWeights, Pick, StateLaw
from jswitch.recursions import gaussian, tuning
from jswitch.recursions.gaussian import Affine, Gaussian
from jswitch.recursions.kernels import Workload
from jswitch.recursions.moments import Moments, StateStep
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Blocks, Present, RowIndex
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series
from jswitch.series.timeline import Row, Timeline

# One in this many of a row's lagged values is held at a time, since densities are computed in chunks.
_LAGS_TO_ONE_HELD = 16


def log_moves(model: Model, trellis: Trellis, row: Row) -> Float[Array, "edges nodes"]:
    """The log-probability of each move into a row, under the chain and any `MoveWeights`."""
    moves = trellis.moves(model.chain._log_moves_into(row))
    if not model._structure.moves_read_y:
        return moves
    return trellis.normalize_leaving(moves + trellis.on_edges(model._part(MoveWeights).log_weights(row), 2))


def gated_moves(
    model: Model, trellis: Trellis, row: Row, size: int
) -> tuple[Float[Array, "edges nodes"], Float[Array, "edges nodes size"] | None]:
    """`log_moves` from a state of zero, and the weights of any gates on `size` numbers that begin with the state."""
    if (gates := model.chain._gates) is None:
        return log_moves(model, trellis, row), None
    origin = jnp.zeros((model._structure.lags[1], model.state_dim), row.y.dtype)
    gates = trellis.on_edges(jnp.pad(gates, ((0, 0), (0, 0), (0, size - model.state_dim))), 2)
    return log_moves(model, trellis, dataclasses.replace(row, past_x=origin)), gates


def state_law(model: Model, row: Row, first: bool, pick: Pick = lambda tables: tables) -> Gaussian:
    """The law of x[t] given y[t] and the states before it, which the row holds."""
    assert row.past_x is not None
    if first:
        return pick(_initial_state(model, row)).part(slice(model.state_dim))
    step = Affine(*pick(_state_step(model, row)))
    return Gaussian(step.move_mean(row.past_x.ravel()), step.noise_cov)


def _initial_state(model: Model, row: Row) -> Gaussian:
    return model._part(StateLaw).initial(row) if model.state_dim else gaussian.certain(row.y[None, :0])


def _state_step(model: Model, row: Row) -> StateStep:
    if model.state_dim:
        return model._part(StateLaw).step(row)
    empty = jnp.zeros((1,) * model._structure.table_axes + (0, 0), row.y.dtype)
    return Affine(empty, empty.sum(-1), empty)


def log_density(model: Model, row: Row, first: bool) -> Array:
    """The table of a row's log-density, jointly with any recorded state. It is zero where the row does not count."""
    row, density = row._for_density, model._part(Density)
    if row.x is None:
        return jnp.where(row.scored, density._of_row(row, first), 0)
    if (table := density._with_recorded_state(row, first)) is None:
        law = state_law(model, row, first)
        table = density._of_row(row, first) + gaussian.log_density(row.x, law)
    return jnp.where(row.scored, table, 0)


def first_weights(model: Model, trellis: Trellis, row: Row) -> Float[Array, " nodes"]:
    model = model._at(row.time)
    if model._structure.conditioned_rows:
        return log_start(model.chain, trellis, row)
    # Without the barrier, XLA would compile the density again in each kernel that reads it.
    table = jax.lax.optimization_barrier(log_density(model, row, True))
    return log_start(model.chain, trellis, row) + trellis.on_nodes(table)


def step_weights(model: Model, trellis: Trellis, row: Row, table: Array | None = None) -> Weights:
    """`table` is the row's log-density, if that is at hand."""
    model = model._at(row.time)
    table = log_density(model, row, False) if table is None else jnp.where(row.scored, table, 0)
    densities = trellis.on_edges(table, model._structure.table_axes)
    return Weights(log_moves(model, trellis, row), densities + log_labels(model.chain, trellis, row)[None])


def first_moments(model: Model, trellis: Trellis, row: Row, covariances: bool) -> Moments:
    mean, cov = map(trellis.on_nodes, _initial_state(model._at(row.time), row))
    return Moments(mean, cov if covariances else None)


def state_step(model: Model, trellis: Trellis, row: Row) -> StateStep:
    return jax.tree.map(
        lambda table: trellis.on_edges(table, model._structure.table_axes), _state_step(model._at(row.time), row)
    )


def regime_timeline(model: Model, series: Series, gaps: bool) -> Timeline:
    """A series as the regime passes read it. A missing row goes to a density that takes gaps, or is else skipped."""
    structure = model._structure
    timeline = model._timeline(series, gaps and structure.takes_gaps)
    return timeline.without_missing_rows() if gaps and structure.skips_gaps and not structure.takes_gaps else timeline


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegimeProblem:
    """What `recursions.passes` runs on: a Markov model, or any model with its states recorded."""

    model: Model
    timeline: Timeline
    trellis: Trellis = static()
    blocks: Blocks = static()
    parallel: bool = static()

    @classmethod
    def of(cls, model: Model, timeline: Timeline, trellis: Trellis, parallel: bool = False, width: int = 1) -> Self:
        """`width` is how many numbers the caller will hold for each edge of each step in a block."""
        structure, series = model._structure, timeline.series
        bare = cls(model, timeline, trellis, Blocks(series.num_steps - 1, series.num_steps - 1), parallel)
        window = structure.z_size - (structure.state_size if series.states is None else 0)
        edges = trellis.num_nodes**3 if parallel else trellis.sources.size
        blocks = Blocks.plan(
            series.num_steps - 1, edges * max(width, model.observation_dim) + window + model.chain._numbers_for_a_move
        )
        if blocks.count > 1 and not parallel and width <= 1 and bare._is_by_node():
            columns = 1 if structure.linear and series.states is None else model.observation_dim
            numbers = max(trellis.num_nodes * columns, window // _LAGS_TO_ONE_HELD)
            blocks = Blocks.plan(series.num_steps - 1, numbers)
            # One block saves a pass. Where there must be several, small ones stay in the cache.
            if blocks.count > 1 and blocks.size >= tuning.BLOCK_SHRINKAGE * tuning.SHRUNK_BLOCK_MIN_STEPS:
                blocks = Blocks.plan(series.num_steps - 1, tuning.BLOCK_SHRINKAGE * numbers)
        return dataclasses.replace(bare, blocks=blocks)

    @classmethod
    def in_one_block(cls, model: Model, timeline: Timeline, trellis: Trellis) -> Self:
        return cls(model, timeline, trellis, Blocks.whole(timeline.series.num_steps - 1), parallel=False)

    @property
    def workload(self) -> Workload:
        series = self.timeline.series
        batched = series.batched or series.side_by_side > 1
        return Workload(self.blocks.size, batched, series.quick, self.parallel, series.mixes)

    @property
    def shares_matrices(self) -> bool:
        """Whether this is one of a large batch, whose densities take some work on the parameters alone."""
        return self.workload.batched and not self.workload.quick and self.model.observation_dim > 1

    def rows(self, first: RowIndex) -> Row:
        return self.timeline.rows(first, self.blocks.size)

    def present(self, first: RowIndex) -> Present:
        return self.timeline.present(first, self.blocks.size)

    def log_first(self) -> Float[Array, " nodes"]:
        return first_weights(self.model, self.trellis, self.timeline.first_row)

    def weights(self, first: RowIndex) -> Weights:
        return self._weights(first, self.blocks.size)

    def all_weights(self) -> Weights:
        return self._weights(1, self.blocks.num_steps)

    def _weights(self, first: RowIndex, count: int) -> Weights:
        return self.weights_of(self.timeline.rows(first, count), first)

    def weights_of(self, rows: Row, first: RowIndex = 0) -> Weights:
        """The weights of the steps into some rows, which begin at row `first`."""
        tables = self._tables(first, len(rows.time)) if rows.x is None else None
        return Weights.over_steps(lambda step: step_weights(self.model, self.trellis, *step), (rows, tables))

    def _tables(self, first: RowIndex, count: int) -> Array | None:
        if self.model._structure.varies_with_time or (density := self.model._part(Density)._of_many_rows()) is None:
            return None
        chunks = self._chunks(count)
        if chunks.count == 1:
            return density(self.timeline.rows(first, count))

        def visit(carry: None, start: RowIndex, _: None) -> tuple[None, Array]:
            # Fused with the loop's own write, the sums of squares would not be vectorised.
            return carry, jax.lax.optimization_barrier(density(self.timeline.rows(first + start - 1, chunks.size)))

        return chunks.flatten(chunks.scan(visit, None)[1])

    def _chunks(self, count: int) -> Blocks:
        """A row's residuals and lags are many more numbers than its densities, so few rows are taken at a time."""
        q, copies = self.model.observation_dim, self.timeline.series.side_by_side
        if q == 1:
            return Blocks(count, count)
        return Blocks.of_chunks(count, q * (self.trellis.num_nodes + self.timeline.lags[0]), copies)

    def _is_by_node(self) -> bool:
        """Whether the passes hold one number for each node of a step, and not for each edge."""
        return eqx.filter_eval_shape(lambda problem: problem._weights(1, 2), self).are_by_node
