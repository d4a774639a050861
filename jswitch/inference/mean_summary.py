"""Forecasts for a subclass with the released hook `_mean_next_summary`, whose summary has a mean in closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jswitch.inference.filters.base import Filter
from jswitch.inference.predictive import mix_observations
from jswitch.inference.simulation import Past
from jswitch.models.parts import ObservationMoments, Recurrence
from jswitch.problems.regimes import log_moves
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import share
from jswitch.recursions.scans import scan, take
from jswitch.series.data import Series
from jswitch.series.timeline import Ahead, Row


def forecast_by_mean_summary(
    filter: Filter, series: Series, ahead: Ahead
) -> tuple[Float[Array, "horizon K"], Gaussian, Float[Array, ""]]:
    """The regimes' probabilities and the moments of y at each row ahead, and the data's log-likelihood."""
    model, trellis, timeline, length = filter.model, filter._trellis, filter._timeline(series), series.real_length
    nodes, last = jnp.arange(trellis.num_nodes), take(timeline.rows(jnp.asarray(length - 1), 1), 0)
    past = Past.empty(model, jnp.int32(0), last.y.dtype)._replace(y=last.y[None])
    times = length + jnp.arange(ahead.horizon, dtype=np.int32)
    rows = jax.vmap(past.row, (0, None, 0, 0))(times, last.y, ahead.inputs, ahead.intervals(last.inputs))

    def step(carry: tuple[Array, PyTree], row: Row) -> tuple[tuple[Array, PyTree], tuple[Array, Gaussian]]:
        """One row ahead. The carry is the mean of its summary, given each node of the row before."""
        now, (probs, summaries) = model._at(row.time), carry
        edges = trellis.leaving(probs) * jnp.exp(log_moves(now, trellis, row))
        probs = edges.sum(0)

        def arriving(leaf: Array) -> Array:
            return (jnp.expand_dims(share(edges, probs), range(2, leaf.ndim + 1)) * trellis.leaving(leaf)).sum(0)

        def at_node(node: Array, summary: PyTree) -> tuple[Gaussian, PyTree]:
            seen = dataclasses.replace(row, summary=summary)
            next_mean, law = now._part(Recurrence)._next_mean, now._part(ObservationMoments).law(seen)
            assert next_mean is not None
            law = Gaussian(*(trellis.on_edges(table, model._structure.table_axes)[:, node] for table in law))
            return law, take(jax.tree.map(trellis.on_nodes, next_mean(seen)), node)

        laws, summaries = jax.vmap(at_node, out_axes=(1, 0))(nodes, jax.tree.map(arriving, summaries))
        return (probs, summaries), (probs, mix_observations(model, edges, laws))

    log_likelihood, (log_last, _) = filter._last_belief(timeline)
    first = model._at(rows.time[0])._summarized(take(rows, 0), last.summary).summary
    summaries = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(nodes), *leaf.shape)), first)
    probs, laws = scan(step, (jnp.exp(log_last), summaries), rows)[1]
    return probs.reshape(len(probs), -1, model.num_regimes).sum(1), laws, log_likelihood
