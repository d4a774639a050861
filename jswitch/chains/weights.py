"""A chain and one row's known labels, as log-weights on a trellis."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.chains.base import Chain
from jswitch.recursions.trellis import Trellis
from jswitch.series.timeline import Row

# The log-weight that a regime loses at a row whose hint names another.
_HINT_WEIGHT = 30


def log_labels(chain: Chain, trellis: Trellis, row: Row) -> Float[Array, " nodes"]:
    """Zero on the nodes that agree with the row's known labels, and `-inf` on the others."""
    logs, (auxiliary, regimes) = (
        jnp.zeros(trellis.num_nodes, row.y.dtype),
        divmod(trellis.chain_states, chain.num_regimes),
    )
    for known, labels in ((row.auxiliary, auxiliary), (row.regime, regimes)):
        if known is not None:
            logs = jnp.where((known == -1) | (known == labels), logs, -jnp.inf)
    if row._hint is not None:
        logs -= _HINT_WEIGHT * ((row._hint >= 0) & (row._hint != regimes)).astype(logs.dtype)
    return logs if row._probes is None else logs + jnp.tile(row._probes, trellis.num_nodes // chain.num_regimes)


def log_start(chain: Chain, trellis: Trellis, row: Row) -> Float[Array, " nodes"]:
    """The log-probability of each node at row 0, jointly with that row's known labels."""
    return trellis.start(chain._log_initial(row.inputs)) + log_labels(chain, trellis, row)
