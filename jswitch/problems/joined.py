"""The log-weights of series that lie end to end. Each row 0 is a step too, and every move into it weighs one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jswitch.chains.continuous_time import ContinuousTimeChain
from jswitch.models.base import Model
from jswitch.models.parts import Density
from jswitch.problems.regimes import RegimeProblem, log_density, regime_timeline
from jswitch.recursions import tuning
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import over_steps, select, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.data import Series
from jswitch.series.timeline import Row


def joined_weights(model: Model, series: Series, trellis: Trellis) -> Weights:
    """The weights of every row, on a dense trellis. A row of padding is a series of its own, with a likelihood of 1."""
    assert series.row_numbers is not None and series.firsts is not None
    timeline = regime_timeline(model, series, bool(series.gaps))
    rows, restarts, structure = timeline.all_rows, series.row_numbers <= 0, model._structure
    # Elsewhere, the density of a later row is given row 0 as well, which saves compiling it twice.
    has_own_start = structure.conditioned_rows or rows.x is not None or not model._part(Density)._serves_row_0
    later = dataclasses.replace(rows, scored=rows.scored & ~restarts) if has_own_start else rows
    if has_own_start and not structure.linear:
        later = _with_a_past(later, restarts)
    weights = RegimeProblem.in_one_block(model, timeline, trellis).weights_of(later)

    if series.patterns is not None:
        assert isinstance(model.chain, ContinuousTimeChain)
        moves = jax.vmap(model.chain._log_moves_by_pattern, (None, 0))(series.patterns, later)
        weights = dataclasses.replace(weights, moves=jax.vmap(trellis.moves)(moves))

    def of_row_0(row: Row) -> Float[Array, " nodes"]:
        now = model._at(row.time)
        start = trellis.start(now.chain._log_initial(row.inputs))
        is_scored = has_own_start and not structure.conditioned_rows
        return start + trellis.on_nodes(log_density(now, row, True)) if is_scored else start

    starts = over_steps(of_row_0, take(rows, series.firsts))
    if len(starts) > 1:
        starts = jnp.zeros((series.num_steps, trellis.num_nodes), starts.dtype).at[series.firsts].set(starts)
    densities = weights.densities + jnp.where(restarts[:, None], starts, 0)[:, None]
    idle = trellis.at_first_node(densities.dtype)
    densities = jnp.where(series.row_numbers[:, None, None] < 0, idle[None, None], densities)
    return dataclasses.replace(weights, densities=densities)


def with_patterns(model: Model, series: Series) -> Series:
    """With the distinct rows of its inputs, if those are so few that the rows can share each one's exponential."""
    is_plain = not (model._structure.moves_read_y or model._structure.varies_with_time)
    if not (is_plain and isinstance(model.chain, ContinuousTimeChain) and model.chain.weights is not None):
        return series
    patterns: PyTree = np.unique(np.asarray(series.inputs), axis=0)
    return dataclasses.replace(series, patterns=patterns) if len(patterns) <= tuning.MOST_PATTERNS else series


def _with_a_past(rows: Row, restarts: Array) -> Row:
    """A density that is discarded must still be finite, or its gradient is NaN. So it reads a row that has a past."""
    names, latest = ("y", "past_y", "x", "past_x", "inputs", "_interval"), jnp.argmax(rows.time)
    own = {name: getattr(rows, name) for name in names}
    return dataclasses.replace(rows, **jax.vmap(select, (0, None, 0))(restarts, take(own, latest), own))
