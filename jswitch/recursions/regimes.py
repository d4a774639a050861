"""The forward and backward passes over a trellis, in logarithms: right for any weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.recursions.logspace import as_shift, logsumexp, normalize, peak, share, softmax
from jswitch.recursions.scans import append, map_steps, parallel_affine, prepend, scan
from jswitch.recursions.trellis import Trellis


class Weights(NamedTuple):
    """The log-weight of each edge at each step, as two terms that stay small when kept apart."""

    moves: Float[Array, "#steps edges nodes"]
    densities: Float[Array, "steps #edges nodes"]

    @property
    def total(self) -> Float[Array, "steps edges nodes"]:
        return self.moves + self.densities


class Forward(NamedTuple):
    log_likelihood: Float[Array, ""]
    step_log_likelihoods: Float[Array, " steps"]
    log_filtered: Float[Array, "steps nodes"]
    log_last: Float[Array, " nodes"]

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.log_last, self.log_likelihood


class Backward(NamedTuple):
    smoothed: Float[Array, "steps nodes"]
    smoothed_start: Float[Array, " nodes"]
    # How often each weight is used, given all the data: the gradient of the log-likelihood in that weight.
    expected: Weights


def arrive(trellis: Trellis, log_probs: Array, log_weights: Array) -> tuple[Array, Array]:
    """One step: where each node came from, as probabilities over its edges, and its log-weight."""
    return softmax(trellis.leaving(log_probs) + log_weights, 0)


def origins(trellis: Trellis, log_before: Float[Array, "steps nodes"], weights: Weights) -> Array:
    """The probability of each edge, given its node and the data so far."""
    return jax.vmap(lambda before, edges: arrive(trellis, before, edges)[0])(log_before, weights.total)


def retreat(trellis: Trellis, smoothed: Float[Array, " nodes"], origin: Float[Array, "edges nodes"]) -> Array:
    """One step back: the smoothed probabilities of the row before."""
    return trellis.sum_leaving(origin * smoothed)


def forward(
    trellis: Trellis, log_start: Array, weights: Weights, present: Bool[Array, " steps"], parallel: bool = False
) -> Forward:
    if parallel:
        log_filtered = _parallel_filter(trellis, log_start, weights)
        log_before = prepend(log_start, log_filtered[:-1])
        steps = map_steps(lambda step: logsumexp(arrive(trellis, step[0], step[1].total)[1], 0), (log_before, weights))
    else:
        # The loop only keeps its numbers in range. Normalising is cheaper afterwards, for all steps at once.
        def step(log_probs: Array, edges: Weights) -> tuple[Array, tuple[Array, Array]]:
            arriving = arrive(trellis, log_probs, edges.total)[1]
            top = peak(arriving, 0)
            return arriving - top, (arriving - top, top[0])

        shifted, shifts = scan(step, log_start, weights)[1]
        log_filtered, totals = normalize(shifted)
        steps = shifts + totals - jnp.pad(as_shift(totals[:-1]), (1, 0))
    steps = jnp.where(present, steps, 0)
    return Forward(steps.sum(), steps, log_filtered, log_filtered[-1])


def total(trellis: Trellis, log_start: Array, weights: Weights, present: Array, parallel: bool) -> tuple[Array, Array]:
    return forward(trellis, log_start, weights, present, parallel).ends


def forward_backward(
    trellis: Trellis,
    log_start: Array,
    weights: Weights,
    present: Bool[Array, " steps"],
    smoothed_last: Float[Array, " nodes"] | None,
    parallel: bool = False,
) -> tuple[Forward, Backward]:
    """Both passes over a block. `smoothed_last` comes from the blocks after it, if there are any."""
    filtered = forward(trellis, log_start, weights, present, parallel)
    came_from = origins(trellis, prepend(log_start, filtered.log_filtered[:-1]), weights)
    last = jnp.exp(filtered.log_last) if smoothed_last is None else smoothed_last
    # Summed inside the loop, the counts of constant moves need no second array the size of `came_from`.
    in_loop = not parallel and len(weights.moves) == weights.densities.shape[1] == 1
    counts: Array | None = jnp.zeros(came_from.shape[1:], last.dtype) if in_loop else None
    if parallel:
        earlier = parallel_affine(lambda later, origin: retreat(trellis, later, origin), last, came_from, reverse=True)
    else:

        def step(carry: tuple[Array, Array | None], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
            (later, counts), (origin, counted) = carry, inputs
            earlier = retreat(trellis, later, origin)
            return (earlier, None if counts is None else counts + jnp.where(counted, origin * later, 0)), earlier

        (_, counts), earlier = scan(step, (last, counts), (came_from, present), reverse=True)
    # Rounding makes the total drift over a long series.
    earlier = share(earlier, earlier.sum(1, keepdims=True))
    smoothed = append(earlier[1:], last)
    counted = jnp.where(present[:, None], smoothed, 0)[:, None]
    edges = came_from * counted
    moves = edges if len(weights.moves) == len(edges) else edges.sum(0, keepdims=True)
    expected = Weights(moves if counts is None else counts[None], counted if weights.densities.shape[1] == 1 else edges)
    return filtered, Backward(smoothed, earlier[0], expected)


def _parallel_filter(trellis: Trellis, log_start: Array, weights: Weights) -> Float[Array, "steps nodes"]:
    def as_matrix(edges: Weights) -> Float[Array, "nodes nodes"]:
        certain = jnp.log(jnp.eye(trellis.num_nodes, dtype=log_start.dtype))
        return jax.vmap(lambda source: arrive(trellis, source, edges.total)[1])(certain)

    def multiply(earlier: Array, later: Array) -> Array:
        product = logsumexp(earlier[..., None] + later[:, None], -2)
        return product - peak(product.max(-1, keepdims=True), -2)

    matrices = map_steps(as_matrix, weights)
    # With the start in every row of the first matrix, no product is dominated by a node that cannot be reached.
    first = logsumexp(log_start[:, None] + matrices[0], 0)
    matrices = matrices.at[0].set(first)
    return normalize(lax.associative_scan(multiply, matrices)[:, 0])[0]
