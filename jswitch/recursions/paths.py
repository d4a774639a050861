"""Whole paths through a trellis: the best one, and random ones."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jswitch.recursions import folds, scaled
from jswitch.recursions.bands import Band, by_sparsity
from jswitch.recursions.folds import Carried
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


def best_path(trellis: Trellis, log_first: Array, weights: Weights, present: Present) -> tuple[Array, Array]:
    """Viterbi's algorithm: the best path's nodes, and whether any path is possible."""
    is_plain = scaled.applies(trellis, weights)
    is_few = is_plain and folds.is_few(trellis.num_nodes)
    nodes, top = (_best_of_few if is_few else _best_of_many)(trellis, log_first, weights, present)
    # The quick comparisons may pass over a NaN.
    return nodes, jnp.isfinite(top) & ~jnp.isnan(log_first.sum() + weights.moves.sum())


def _best_of_few(trellis: Trellis, log_first: Array, weights: Weights, present: Present) -> tuple[Array, Array]:
    """The scores stay in the registers, and all of a step's pointers fit in one integer."""
    bits = (folds.MOST_APART - 1).bit_length()

    def advance(carry: tuple[Carried, Array], densities: Carried) -> tuple[tuple[Carried, Array], Array]:
        scores, every_density = carry
        found, top = [folds.best(tuple(map(jnp.add, scores, column))) for column in weights.moves[0].T], _top(scores)
        pointers = folds.total([source << bits * node for node, (_, source) in enumerate(found)])
        scores = tuple(score + (density - top) for (score, _), density in zip(found, densities, strict=True))
        return (scores, every_density + folds.total(densities)), pointers

    columns = tuple(weights.densities[:, 0, k] for k in range(trellis.num_nodes))
    (scores, every_density), pointers = scan(
        advance, (folds.apart(log_first), jnp.zeros_like(log_first[0])), columns, present
    )
    top, last = folds.best(scores)
    top = jnp.where(jnp.isnan(every_density), jnp.nan, top)
    first, rest = scan(lambda node, row: ((row >> bits * node) % 2**bits, node), last, pointers, present, reverse=True)
    return prepend(first, rest), top


def _best_of_many(trellis: Trellis, log_first: Array, weights: Weights, present: Present) -> tuple[Array, Array]:
    """The loop keeps only the scores. Each pointer is found on the way back, for the one node that needs it."""

    def loop(band: Band | None) -> tuple[Array, Array]:
        def advance(scores: Array, edges: Weights) -> tuple[Array, Array]:
            if len(edges.densities) > 1:
                return folds.largest(trellis.leaving(scores) + edges.total) - _top(scores), scores
            sums: Carried = trellis.leaving(scores) + edges.moves
            if band is not None:
                sums = tuple(map(jnp.add, band.sources(scores), band.entries))
            return folds.largest(sums) + (edges.densities[0] - _top(scores)), scores

        return scan(advance, log_first, weights, present)

    moves = weights.moves[0]
    scores, before = by_sparsity(moves, moves > -jnp.inf, loop) if scaled.applies(trellis, weights) else loop(None)
    top, last = folds.best(scores)
    top = jnp.where(jnp.isnan(weights.densities.sum()), jnp.nan, top)
    return _trace_back(trellis, before, weights, present, last, lambda a, b, _: folds.best(a + b)[1]).nodes, top


def _top(scores: Carried) -> Array:
    return as_shift(folds.largest(scores))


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
        before, moves, densities, extra = step
        own = moves[node] if densities is None else moves[node] + densities[node]
        edge = select(before if trellis.dense else before[sources[node]], own, extra)
        return edge if trellis.dense else sources[node, edge], (node, edge)

    first, (nodes, edges) = scan(retreat, last, (before, moves, densities, extras), present, reverse=True)
    return Path(prepend(first, nodes), edges)


def pick(values: Float[Array, "#edges nodes ..."], edge: Array, node: Array) -> Array:
    """The value on one edge."""
    return values[edge if len(values) > 1 else 0, node]
