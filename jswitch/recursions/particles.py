"""A particle filter over the nodes of a trellis, and backward simulation from its particles.

Each particle tries every edge out of its node, and the survivors are drawn from all those candidates.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jswitch.recursions import kalman, linalg
from jswitch.recursions.collapse import KalmanStep, Mixture, Updated
from jswitch.recursions.gaussian import Gaussian, merge
from jswitch.recursions.kalman import Layout
from jswitch.recursions.logspace import as_shift, normalize, share
from jswitch.recursions.paths import Path, choose, pick
from jswitch.recursions.scans import Present, history, last_row, prepend, scan, take
from jswitch.recursions.trellis import Trellis

# (law, memory, edge, node, step, key) -> (law, memory, log-weight): one particle along one edge.
Move = Callable[[Gaussian, PyTree, Array, Array, PyTree, PRNGKeyArray], tuple[Gaussian, PyTree, Array]]


class Cloud(NamedTuple):
    nodes: Int[Array, "... particles"]
    edges: Int[Array, "... particles"]
    parents: Int[Array, "... particles"]
    law: Gaussian
    memory: PyTree


# (the particles of a row, the step, one particle of the next row) -> the log-density with which each leads to that one.
LogChances = Callable[[Cloud, PyTree, Cloud], Float[Array, " particles"]]


def summarize(num_nodes: int, nodes: Array, weights: Array, law: Gaussian) -> Mixture:
    """Merge weighted particles, node by node."""

    def add(values: Array) -> Array:
        return jax.ops.segment_sum(values, nodes, num_nodes)

    probs = add(weights)
    return Mixture(probs, merge(share(weights, probs[nodes]), law, add, lambda values: values[nodes]))


def filter(
    trellis: Trellis,
    first: Cloud,
    log_first: Array,
    move: Move,
    steps: PyTree,
    present: Present,
    keys: PRNGKeyArray,
    count: int,
    size: int,
) -> tuple[Array, Mixture, Cloud]:
    """Each row's log-likelihood, the law of the first `size` coordinates at each node, and the particles."""
    successors = jnp.asarray(trellis.successors, jnp.int32)

    def resample(candidates: Cloud, log_weights: Array, key: PRNGKeyArray) -> tuple[tuple[Cloud, Array], tuple]:
        log_weights, log_likelihood = normalize(log_weights)
        summary = summarize(trellis.num_nodes, candidates.nodes, jnp.exp(log_weights), candidates.law.part(slice(size)))
        # One draw for each stratum. With one for all, particles that are alike would all take the same edge.
        grid = (
            jnp.arange(count, dtype=log_weights.dtype) + jax.random.uniform(key, (count,), log_weights.dtype)
        ) / count
        chosen = choose(log_weights, jnp.minimum(grid, 1 - jnp.finfo(grid.dtype).epsneg))
        cloud, kept = take(candidates, chosen), as_shift(log_weights[chosen])
        # Equal weights that keep their derivative, so that the likelihood's gradient is consistent.
        return (cloud, kept - lax.stop_gradient(kept) - jnp.log(count)), (log_likelihood, summary)

    def advance(carry: tuple[Cloud, Array], inputs: tuple[PyTree, PRNGKeyArray]) -> tuple[tuple[Cloud, Array], tuple]:
        (cloud, log_weights), (step, key) = carry, inputs
        # Edge by edge, so that like candidates lie together and the strata share them out evenly.
        flat = successors[cloud.nodes].T.ravel()
        parents = jnp.tile(jnp.arange(count, dtype=jnp.int32), successors.shape[1])
        edges, nodes = jnp.divmod(jnp.maximum(flat, 0), trellis.num_nodes)
        keys = jax.random.split(key, len(flat) + 1)
        moved = jax.vmap(move, (0, 0, 0, 0, None, 0))
        law, memory = take((cloud.law, cloud.memory), parents)
        law, memory, gains = moved(law, memory, edges, nodes, step, keys[1:])
        log_weights = jnp.where(flat >= 0, log_weights[parents] + gains, -jnp.inf)
        return resample(Cloud(nodes, edges, parents, law, memory), log_weights, keys[0])

    carry, head = resample(first, log_first, keys[0])
    _, clouds, rest = history(advance, carry, (steps, keys[1:]), present, keep=lambda carry: carry[0])
    return prepend((*head, carry[0]), (*rest, clouds))


def kalman_move(
    update: Callable[..., tuple[Updated, Array]],
    layout: Layout,
    prior: Gaussian,
    edge: Array,
    node: Array,
    step: KalmanStep,
) -> tuple[Updated, Array]:
    """A particle's Kalman step along one edge, and the log-weight that it gains."""
    weights, linear = jax.tree.map(lambda values: pick(values, edge, node), (step.weights, step.linear))
    result, log_density = update(prior, linear, step.evidence, layout)
    return result, weights.total + jnp.where(step.scored, log_density, 0)


def trace_back(clouds: Cloud, present: Present, last: Int[Array, ""]) -> Int[Array, " time"]:
    """The ancestors of one of the last particles."""
    parents = clouds.parents[1:]
    return prepend(*scan(lambda index, row: (row[index], index), last, parents, present, reverse=True))


def weigh_ancestors(clouds: Cloud, present: Present) -> Float[Array, "time particles"]:
    """The share of the last particles that descend from each earlier one."""
    count = clouds.parents.shape[1]
    last = jnp.full(count, 1 / count, clouds.law.mean.dtype)

    def to_parents(weights: Array, parents: Array) -> tuple[Array, Array]:
        return jax.ops.segment_sum(weights, parents, count), weights

    return prepend(*scan(to_parents, last, clouds.parents[1:], present, reverse=True))


def choose_back(
    clouds: Cloud, log_chances: LogChances, steps: PyTree, present: Present, key: PRNGKeyArray
) -> Int[Array, " time"]:
    """Backward simulation for particles that are points: one of the last, then each earlier one given the next.

    Where a step has no noise in some direction, often only a particle's own parent can lead to it.
    """
    length, count = clouds.nodes.shape
    uniforms = jax.random.uniform(key, (length,), clouds.law.mean.dtype)

    def retreat(place: Array, inputs: tuple[Cloud, Cloud, PyTree, Array]) -> tuple[Array, Array]:
        before, after, step, uniform = inputs
        logs = log_chances(before, step, take(after, place))
        return jnp.where(jnp.isfinite(logs.max()), choose(logs, uniform), after.parents[place]), place

    last = choose(jnp.zeros(count, uniforms.dtype), uniforms[last_row(present)])
    inputs = take(clouds, slice(-1)), take(clouds, slice(1, None)), steps, uniforms[:-1]
    return prepend(*scan(retreat, last, inputs, present, reverse=True))


def simulate_back(
    trellis: Trellis, layout: Layout, clouds: Cloud, steps: KalmanStep, present: Present, key: PRNGKeyArray
) -> Path:
    """Draw a path by backward simulation, which does not degenerate on a long series as ancestry does.

    The state is drawn along with the regimes, since only given both is the past independent of the future.
    """
    (length, count, size), dtype = clouds.law.mean.shape, clouds.law.mean.dtype
    choice_key, noise_key = jax.random.split(key)
    uniforms = jax.random.uniform(choice_key, (length,), dtype)
    # Drawn for all of z, so that the path does not depend on whether y is carried in case of gaps.
    noises = jax.random.normal(noise_key, (length, steps.linear.offset.shape[-1]), dtype)[:, :size]
    successors = jnp.asarray(trellis.successors, jnp.int32)

    def retreat(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (node, state), (cloud, step, uniform, noise) = carry, inputs
        # Every particle's step along every edge. No path enters here, so `vmap` over keys does this once.
        flat = successors[cloud.nodes]
        edges, nodes = jnp.divmod(jnp.maximum(flat, 0), trellis.num_nodes)
        move = functools.partial(kalman_move, kalman.look_back, layout, step=step)
        joints, gains = jax.vmap(jax.vmap(move, (None, 0, 0)))(cloud.law, edges, nodes)
        after = joints.current
        factors = linalg.ldl(after.cov)
        gains -= 0.5 * jnp.log(jnp.where(factors.pivots == 0, 1, factors.pivots)).sum(-1)

        fits = gains - 0.5 * (
            linalg.matvec(factors.inverse, linalg.subtract(state, after.mean)) ** 2 * factors.precisions
        ).sum(-1)
        fits = jnp.where((flat >= 0) & (nodes == node), fits, -jnp.inf)
        chosen = jnp.unravel_index(choose(fits.ravel(), uniform), fits.shape)
        earlier = kalman.reverse(take(joints, chosen)).draw(state, noise)
        return (cloud.nodes[chosen[0]], earlier), (node, edges[chosen])

    end = last_row(present)
    last = take(clouds, (-1, choose(jnp.zeros(count, dtype), uniforms[end])))
    inputs = take(clouds, slice(-1)), steps, uniforms[:-1], noises[:-1]
    (first, _), (nodes, edges) = scan(retreat, (last.nodes, last.law.draw(noises[end])), inputs, present, reverse=True)
    return Path(prepend(first, nodes), edges)
