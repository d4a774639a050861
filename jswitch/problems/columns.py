"""A model with independent columns, and one row: the Gaussian factor that the edges of a trellis share for it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.models.families import SeenCells
from jswitch.models.parts import Columns, ColumnTables
from jswitch.recursions import columns
from jswitch.recursions.gaussian import Gaussian, merge
from jswitch.recursions.logspace import softmax
from jswitch.recursions.potentials import Potential
from jswitch.recursions.scans import take
from jswitch.recursions.trellis import Trellis
from jswitch.series.timeline import Row


def tables_by_group(part: Columns, trellis: Trellis, row: Row) -> ColumnTables:
    """The columns' parameters at each node; or just once, if all regimes share them."""
    tables = part.tables(row)
    return tables if max(map(len, jax.tree.leaves(tables))) == 1 else jax.tree.map(trellis.on_nodes, tables)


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
    """What the row says of the state, and the logarithm of its constant. It suits the mixture of the edges' laws."""

    def of_group(law: Gaussian, own: ColumnTables) -> tuple[Potential, Array]:
        cells = SeenCells.of(part.family, row.y, own.dispersion)
        potential, log_constant = columns.stand_in(law, own.loadings, own.offsets, cells.kernel)
        return potential, log_constant + cells.constant().sum()

    tables = tables_by_group(part, trellis, row)
    laws = merged(log_weights, predicted, count := len(tables.offsets))
    if count == 1:
        return take(of_group(*take((laws, tables), 0)), (None, None))
    return take(jax.vmap(of_group)(laws, tables), None)
