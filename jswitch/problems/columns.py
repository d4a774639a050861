"""A model with independent columns, and one row: the Gaussian factor that the edges into a node share for it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.models.column_law import SeenCells
from jswitch.models.families import Normal
from jswitch.models.parts import Columns, ColumnTables
from jswitch.recursions import columns
from jswitch.recursions.gaussian import Gaussian, merge
from jswitch.recursions.logspace import softmax
from jswitch.recursions.potentials import Potential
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


def shared_factor(
    part: Columns, trellis: Trellis, row: Row, log_weights: Float[Array, "edges nodes"], predicted: Gaussian
) -> tuple[Potential, Float[Array, "1 #nodes"]]:
    """What the row says of the state, and the logarithm of its constant. At each node, it suits the edges into that."""
    is_normal = isinstance(part.family, Normal)

    def of_group(law: Gaussian, own: ColumnTables) -> tuple[Potential, Array]:
        cells = SeenCells.of(part.family, row.y, own.dispersion)
        potential, log_constant = columns.stand_in(law, own.loadings, own.offsets, cells.kernel, is_normal)
        return potential, log_constant + cells.constant().sum()

    tables, count = part.tables(row), trellis.num_nodes
    # Normal columns give the same factor about any law.
    if max(map(len, jax.tree.leaves(tables))) == 1 and (count == 1 or is_normal):
        return take(of_group(*take((merged(log_weights, predicted, 1), tables), 0)), (None, None))
    axes = jax.tree.map(lambda table: None if len(table) == 1 else 0, tables)
    tables = jax.tree.map(lambda table: table[0] if len(table) == 1 else trellis.on_nodes(table), tables)
    return take(jax.vmap(of_group, (0, axes))(merged(log_weights, predicted, count), tables), None)
