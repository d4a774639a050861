"""Whole paths through a trellis: the best one, and random ones."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.recursions import folds, kernels
from jswitch.recursions.bands import Band, by_sparsity
from jswitch.recursions.kernels import Kernel, Workload
from jswitch.recursions.logspace import as_shift, peak
from jswitch.recursions.regimes import Weights
from jswitch.recursions.scans import Present, cond, last_row, prepend, scan
from jswitch.recursions.trellis import Trellis


class Path(NamedTuple):
    nodes: Int[Array, " time"]
    edges: Int[Array, " time-1"]  # the edge by which each row but the first was reached


def choose(logs: Float[Array, " n"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """The outcome that a uniform draw selects. An impossible one is never chosen."""
    weights = jnp.exp(logs - peak(logs, 0))
    if not uniform.ndim:
        return folds.first_reaching(weights, 1 - uniform)
    cumulative = jnp.cumsum(weights)
    return jnp.searchsorted(cumulative, (1 - uniform) * cumulative[-1]).astype(jnp.int32)


def best_path(
    trellis: Trellis, log_first: Array, weights: Weights, present: Present, workload: Workload
) -> tuple[Array, Array]:
    """Viterbi's algorithm: the best path's nodes, and whether any path is possible.

    The loop keeps only the scores. Each pointer is found on the way back, for the one node that needs it.
    """

    def loop(band: Band | None) -> tuple[Array, Array]:
        def advance(scores: Array, edges: Weights) -> tuple[Array, Array]:
            top = as_shift(folds.largest(scores))
            if len(edges.densities) > 1 or edges.restarts is not None:
                return folds.largest(trellis.leaving(scores) + edges.total) - top, scores
            if band is None:
                best = folds.largest(trellis.leaving(scores) + edges.moves)
            else:
                best = folds.largest(list(map(jnp.add, band.sources(scores), band.entries)))
            return best + (edges.densities[0] - top), scores

        return scan(advance, log_first, weights, present)

    moves, is_banded = weights.moves[0], kernels.choose_kernel(trellis, weights, workload) is Kernel.BANDED
    scores, before = by_sparsity(moves, moves > -jnp.inf, loop) if is_banded else loop(None)
    top, last = folds.best(scores)
    path = _trace_back(trellis, before, weights, present, last, lambda a, b, _: folds.best(a + b)[1])
    # The quick comparisons may pass over a NaN.
    return path.nodes, jnp.isfinite(top) & ~jnp.isnan(log_first.sum() + weights.moves.sum() + weights.densities.sum())


def draw_path(
    trellis: Trellis, log_filtered: Float[Array, "time nodes"], weights: Weights, present: Present, key: PRNGKeyArray
) -> Path:
    """Draw the last row's node, then each earlier one given the next."""
    return FilterTable(log_filtered).draw_path(trellis, weights, present, key)


class FilterTable(NamedTuple):
    """Each row's filtered log-probabilities; or, where `is_in_logs` is false, weights in proportion to them."""

    values: Float[Array, "time nodes"]
    is_in_logs: Bool[Array, ""] | None = None  # `None` if that is certain

    def draw_path(self, trellis: Trellis, weights: Weights, present: Present, key: PRNGKeyArray) -> Path:
        uniforms = jax.random.uniform(key, self.values.shape[:1], self.values.dtype)
        before, last, uniform = self.values[:-1], self.values[-1], uniforms[last_row(present)]

        def in_logs() -> Path:
            def select(before: Array, moves: Array, uniform: Array) -> Array:
                return choose(before + moves, uniform)

            return _trace_back(trellis, before, weights, present, choose(last, uniform), select, uniforms[:-1])

        def in_weights() -> Path:
            def select(before: Array, moves: Array, uniform: Array) -> Array:
                return folds.first_reaching(before * moves, 1 - uniform)

            chances = dataclasses.replace(weights, moves=jnp.exp(weights.moves))
            return _trace_back(
                trellis, before, chances, present, select(last, jnp.ones_like(last), uniform), select, uniforms[:-1]
            )

        return in_logs() if self.is_in_logs is None else cond(self.is_in_logs, in_logs, in_weights)


def _trace_back(
    trellis: Trellis,
    before: Float[Array, "steps nodes"],
    weights: Weights,
    present: Present,
    last: Int[Array, ""],
    select: Callable[[Array, Array, PyTree], Array],
    extras: PyTree = None,
) -> Path:
    """From the last node, `select` an edge into each node, by the values at their sources and on themselves."""
    sources = jnp.asarray(trellis.sources.T, jnp.int32)
    # A density that all edges share decides nothing. The others are read along rows, which lie together in memory.
    moves, densities = weights.moves.mT, weights.densities.mT if weights.densities.shape[1] > 1 else None

    def retreat(node: Array, step: tuple) -> tuple[Array, tuple[Array, Array]]:
        before, moves, densities, restarts, extra = step
        own = moves[node] if restarts is None else jnp.where(restarts, 0, moves[node])
        own = own if densities is None else own + densities[node]
        edge = select(before if trellis.dense else before[sources[node]], own, extra)
        return edge if trellis.dense else sources[node, edge], (node, edge)

    steps = before, moves, densities, weights.restarts, extras
    first, (nodes, edges) = scan(retreat, last, steps, present, reverse=True)
    return Path(prepend(first, nodes), edges)


def pick(values: Float[Array, "#edges nodes ..."], edge: Array, node: Array) -> Array:
    """The value on one edge."""
    return values[edge if len(values) > 1 else 0, node if values.shape[1] > 1 else 0]
