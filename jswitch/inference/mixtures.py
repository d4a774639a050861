"""Forecasts and imputations for a model with no state, from the mean and covariance of y in each regime."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jswitch.inference.simulation import Past
from jswitch.models.base import Model
from jswitch.models.structure import Part
from jswitch.problems.regimes import RegimeProblem, log_moves
from jswitch.recursions import circular, passes, regimes
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import share
from jswitch.recursions.scans import prepend, scan, take
from jswitch.recursions.trellis import Trellis
from jswitch.series.timeline import Row


def why_no_forecast(model: Model) -> str | None:
    """What keeps these formulas from a model's forecast, if anything does."""
    structure = model._structure
    if structure.state_size or structure.moves_read_y:
        return f"this {structure.name} is not linear-Gaussian"
    if structure.reads_observations and not (structure.has(Part.MEAN_SUMMARY) or structure.gaps_keep_moments):
        return structure.cause(Part.MEAN_SUMMARY) or f"this {structure.name} is not linear-Gaussian"
    return None if structure.has(Part.OBSERVATION_MOMENTS) else structure.lack(Part.OBSERVATION_MOMENTS)


def why_no_imputation(model: Model) -> str | None:
    structure = model._structure
    if not structure.passes_gaps:
        return f"this {structure.name} is not linear-Gaussian"
    return None if structure.has(Part.OBSERVATION_MOMENTS) else structure.lack(Part.OBSERVATION_MOMENTS)


def on_edges(model: Model, trellis: Trellis, law: Gaussian) -> Gaussian:
    return Gaussian(*(trellis.on_edges(table, model._structure.table_axes) for table in law))


def mix_edges(model: Model, probs: Float[Array, "edges nodes"], law: Gaussian) -> Gaussian:
    # Heavy tails can make a variance infinite, which counts for nothing in a regime that cannot occur.
    law = law._replace(cov=jnp.where((probs == 0)[..., None, None] & jnp.isinf(law.cov), 0, law.cov))
    return circular.merge(probs, law, model._structure.angles, lambda values: values.sum((0, 1)))


def forecast(
    problem: RegimeProblem, inputs: Float[Array, "horizon n"]
) -> tuple[Float[Array, "horizon nodes"], Gaussian, Float[Array, ""]]:
    """The probabilities and the law of y at each row ahead, and the data's log-likelihood."""
    model, trellis, length = problem.model, problem.trellis, problem.timeline.series.real_length
    nodes, last = jnp.arange(trellis.num_nodes), take(problem.timeline.rows(jnp.asarray(length - 1), 1), 0)
    past = Past.empty(model, jnp.int32(0), last.y.dtype)._replace(y=last.y[None])
    rows = jax.vmap(lambda time, inputs: past.row(time, last.y, inputs))(length + jnp.arange(len(inputs)), inputs)

    def step(carry: tuple[Array, PyTree], row: Row) -> tuple[tuple[Array, PyTree], tuple[Array, Gaussian]]:
        """It carries the mean of this row's summary, given each node of the row before."""
        now, (probs, summaries) = model._at(row.time), carry
        edges = trellis.leaving(probs) * jnp.exp(log_moves(now, trellis, row))
        probs = edges.sum(0)

        def arriving(leaf: Array) -> Array:
            return (jnp.expand_dims(share(edges, probs), range(2, leaf.ndim + 1)) * trellis.leaving(leaf)).sum(0)

        def at_node(node: Array, summary: PyTree) -> tuple[Gaussian, PyTree]:
            seen = dataclasses.replace(row, summary=summary)
            tables = None if summary is None else now._mean_next_summary(seen)
            law = take(on_edges(model, trellis, now._observation_law(seen)), (slice(None), node))
            return law, take(jax.tree.map(trellis.on_nodes, tables), node)

        laws, summaries = jax.vmap(at_node, out_axes=(1, 0))(nodes, jax.tree.map(arriving, summaries))
        return (probs, summaries), (probs, mix_edges(model, edges, laws))

    log_last, log_likelihood = passes.ends(problem)
    first = model._at(rows.time[0])._summarized(take(rows, 0), last.summary).summary
    summaries = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(nodes), *leaf.shape)), first)
    probs, laws = scan(step, (jnp.exp(log_last), summaries), rows)[1]
    return probs, laws, log_likelihood


def impute(problem: RegimeProblem, y: Float[Array, "time q"]) -> tuple[Gaussian, Float[Array, ""]]:
    """The law of each row given all that was seen, and the log-likelihood."""
    model, trellis = problem.model, problem.trellis
    steps, log_filtered, smoothed = passes.smooth(problem)
    origins = regimes.origins(trellis, log_filtered[:-1], problem.all_weights())
    edges = prepend(jnp.full_like(origins[0], 1 / trellis.num_edges), origins) * smoothed[:, None]

    def law_at(probs: Array, row: Row) -> Gaussian:
        return mix_edges(model, probs, on_edges(model, trellis, model._at(row.time)._missing_law(row)))

    (mean, cov), missing = jax.vmap(law_at)(edges, problem.timeline.all_rows), jnp.isnan(y)
    return Gaussian(jnp.where(missing, mean, y), jnp.where(missing[:, None] & missing[..., None], cov, 0)), steps.sum()
