"""A nonlinear model and one row, as functions of the state on each edge of a trellis."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jswitch.models.base import Model
from jswitch.models.parts import MoveWeights, NonlinearForm
from jswitch.problems.regimes import log_moves
from jswitch.recursions import circular
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linearizing import Conditional
from jswitch.recursions.logspace import as_shift, logsumexp
from jswitch.recursions.trellis import Trellis
from jswitch.series.arrays import Numbers
from jswitch.series.timeline import Row


def regimes_of(model: Model, trellis: Trellis) -> Int[np.ndarray, " nodes"]:
    """The regime of each node, with any auxiliary state that the parameters tell apart."""
    return trellis.chain_states % np.int32(model._structure.num_labels)


def on_each_edge(function: Callable[..., PyTree], regimes: Int[Numbers, " nodes"], *tables: PyTree) -> PyTree:
    """The function of each edge's regime, which is the one that it enters, and of its entries in some tables."""
    shape = max(map(len, jax.tree.leaves(tables))), len(regimes)
    tables = jax.tree.map(lambda values: jnp.broadcast_to(values, shape + values.shape[2:]), tables)
    return jax.vmap(lambda entries: jax.vmap(function)(jnp.asarray(regimes), *entries))(tables)


def log_moves_from(model: Model, trellis: Trellis, row: Row, state: Float[Array, " m"]) -> Float[Array, "edges nodes"]:
    """The log-probability of each move, if the last state was this one."""
    return log_moves(model, trellis, dataclasses.replace(row, past_x=state[None]))


def log_move_from(
    model: Model, trellis: Trellis, row: Row, edge: Int[Array, ""], state: Float[Array, " m"]
) -> Float[Array, ""]:
    """The same for one edge, by its flat number. It weighs only the edges out of the same node."""
    row = dataclasses.replace(row, past_x=state[None])
    weights = model._part(MoveWeights).log_weights(row)
    logs = (trellis.moves(model.chain._log_moves_into(row)) + trellis.on_edges(weights, 2)).ravel()
    rivals = jnp.asarray(trellis.successors[trellis.sources.ravel()])[edge]
    return logs[edge] - as_shift(logsumexp(jnp.where(rivals >= 0, logs[rivals], -jnp.inf), 0))


def fill_gaps(
    model: Model, rows: Row, regimes: Int[Array, " time"], states: Float[Array, "time m"], key: PRNGKeyArray
) -> Float[Array, "time q"]:
    """The rows' y, with each missing cell drawn given the others, the regime and the state."""

    def fill(row: Row, regime: Array, state: Array, key: PRNGKeyArray) -> Array:
        law = model._at(row.time)._part(NonlinearForm).emission(row, regime, state)
        return jnp.where(jnp.isnan(row.y), law.draw(key, row.y), row.y)

    return jax.vmap(fill)(rows, regimes, states, jax.random.split(key, len(states)))


def unwound(function: Conditional, near: Float[Array, " m"], angles: circular.Angles) -> Conditional:
    """The function with no jump in its angles about a state, as a bearing has at pi."""
    if not angles:
        return function
    centre = lax.stop_gradient(function(near).mean)

    def continuous(state: Array) -> Gaussian:
        mean, cov = function(state)
        return Gaussian(circular.nearest(mean, centre, angles), cov)

    return continuous
