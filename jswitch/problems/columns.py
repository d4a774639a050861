"""A model with independent columns, and one row: the Gaussian factor that the edges into a node share for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.models.column_law import SeenCells
from jswitch.models.families import Normal
from jswitch.models.parts import Columns, ColumnTables
from jswitch.recursions import columns
from jswitch.recursions.gaussian import Gaussian, merge
from jswitch.recursions.logspace import softmax
from jswitch.recursions.potentials import Potential, multiply
from jswitch.recursions.scans import take
from jswitch.recursions.trellis import Trellis
from jswitch.series.timeline import Row


def merged(log_weights: Float[Array, "edges nodes"], laws: Gaussian, num_groups: int) -> Gaussian:
    """One law for all the edges, or one for those into each node. A group that cannot occur still gets a usable one."""
    shape = log_weights.shape

    def grouped(values: Array) -> Array:
        return jnp.broadcast_to(values, shape + values.shape[2:]).reshape(-1, num_groups, *values.shape[2:])

    shares, log_totals = softmax(grouped(log_weights), 0)
    return merge(jnp.where(log_totals[None] == -jnp.inf, 1 / len(shares), shares), jax.tree.map(grouped, laws))


class Seen(NamedTuple):
    """The edges' laws once a row is seen, and its log-density on each."""

    law: Gaussian
    log_density: Float[Array, "#edges nodes"]
    factor: tuple[Potential, Float[Array, "#edges #nodes"]]  # that does the same, and the logarithm of its constant


def weigh_by_row(
    part: Columns, trellis: Trellis, row: Row, log_weights: Float[Array, "edges nodes"], predicted: Gaussian
) -> Seen:
    """The edges into a node share one Gaussian factor for the row, which suits the mixture of their laws."""
    tables, is_normal = part.tables(row), isinstance(part.family, Normal)
    axes = jax.tree.map(lambda table: None if len(table) == 1 else 0, tables)
    # Normal columns give the same factor about any law.
    count = 1 if is_normal and not jax.tree.leaves(axes) else trellis.num_nodes
    tables = jax.tree.map(lambda table: table[0] if len(table) == 1 else trellis.on_nodes(table), tables)

    def factor_of(law: Gaussian, own: ColumnTables) -> tuple[Potential, Array, Array]:
        cells = SeenCells.of(part.family, row.y, own.dispersion)
        return *columns.stand_in(law, own.loadings, own.offsets, cells.kernel, is_normal), cells.constant().sum()

    def mean_kernel(law: Gaussian, own: ColumnTables) -> Array:
        kernel = SeenCells.of(part.family, row.y, own.dispersion).kernel
        return columns.Predictors.of(law, own.loadings, own.offsets).average(kernel).sum()

    by_node = jax.vmap(factor_of, (0, axes))(merged(log_weights, predicted, count), tables)
    potential, height, constant = take(by_node, None)
    law, log_gain = multiply(predicted, potential)
    if is_normal:
        return Seen(law, height + constant + log_gain, (potential, height + constant))
    # Far from its centre the factor can promise more than any count could give, and a fit would seek that out. So each
    # edge is weighed by the variational lower bound at its own law.
    means = jax.vmap(jax.vmap(mean_kernel, (0, axes)), (0, None))(law, tables)
    log_density = means + constant - columns.divergence(law, potential, log_gain)
    return Seen(law, log_density, (potential, log_density - log_gain))
