"""Whole paths through a trellis: the best one, and random ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jswitch.recursions.logspace import peak
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import prepend, scan
from jswitch.recursions.trellis import Trellis


class Path(NamedTuple):
    nodes: Int[Array, " time"]
    edges: Int[Array, " time-1"]  # the edge by which each row but the first was reached


def choose(logs: Float[Array, " n"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """The outcome that a uniform draw selects. An impossible one is never chosen."""
    cumulative = jnp.cumsum(jnp.exp(logs - peak(logs, 0)))
    method = "compare_all" if uniform.ndim == 0 else "scan"
    return jnp.searchsorted(cumulative, (1 - uniform) * cumulative[-1], method=method).astype(jnp.int32)


def best_path(
    trellis: Trellis, log_first: Array, weights: Weights, present: Bool[Array, " steps"]
) -> tuple[Array, Array]:
    """Viterbi's algorithm: the best path's nodes, and whether any path is possible."""
    sources, nodes = jnp.asarray(trellis.sources, jnp.int32), jnp.arange(trellis.num_nodes, dtype=jnp.int32)

    def advance(scores: Array, step: tuple[Weights, Array]) -> tuple[Array, Array]:
        edges, counts = step
        candidates = trellis.leaving(scores) + edges.total
        best = candidates.max(0)
        pointers = sources[candidates.argmax(0), nodes]
        return jnp.where(counts, best - peak(best, 0), scores), jnp.where(counts, pointers, nodes)

    scores, pointers = scan(advance, log_first, (weights, present))
    first, rest = scan(lambda node, row: (row[node], node), scores.argmax().astype(jnp.int32), pointers, reverse=True)
    return prepend(first, rest), jnp.isfinite(scores.max())


def draw_path(
    trellis: Trellis,
    log_filtered: Float[Array, "time nodes"],
    weights: Weights,
    present: Bool[Array, " time-1"],
    key: PRNGKeyArray,
) -> Path:
    """Draw the last real row's node, which padding repeats, then each earlier one given the next."""
    uniforms = jax.random.uniform(key, log_filtered.shape[:1], log_filtered.dtype)
    sources = jnp.asarray(trellis.sources, jnp.int32)

    def retreat(node: Array, step: tuple[Array, Weights, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        log_before, edges, counts, uniform = step
        edge = choose(log_before[sources[:, node]] + edges.moves[:, node] + edges.densities[:, node], uniform)
        return jnp.where(counts, sources[edge, node], node), (node, edge)

    last = choose(log_filtered[present.sum()], uniforms[-1])
    first, (nodes, edges) = scan(retreat, last, (log_filtered[:-1], weights, present, uniforms[:-1]), reverse=True)
    return Path(prepend(first, nodes), edges)


def pick(values: Float[Array, "#edges nodes ..."], edge: Array, node: Array) -> Array:
    """The value on one edge."""
    return values[edge if len(values) > 1 else 0, node]
