"""The forward and backward passes over a trellis, in logarithms: the reference kernel, for any weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.compiling import static
from jswitch.recursions import scans, tuning
from jswitch.recursions.logspace import as_shift, logsumexp, normalize, peak, share, softmax
from jswitch.recursions.scans import Present, append, history, map_steps, parallel_affine, prepend, scan, zero_absent
from jswitch.recursions.trellis import Trellis

# The smoother keeps the origins of all steps if they take no more than one part in this many of a block's budget.
_SHARE_OF_A_BLOCK = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weights:
    """The log-weight of each edge at each step, as two terms that stay small when kept apart.

    Series can lie end to end on a dense trellis. At a step that `restarts`, every move then has a weight of one.
    """

    moves: Float[Array, "#steps edges nodes"]
    densities: Float[Array, "steps #edges nodes"]
    moves_vary: bool = static(True)
    restarts: Bool[Array, " steps"] | None = None

    @property
    def total(self) -> Float[Array, "steps edges nodes"]:
        return self.but_at_restarts(self.moves) + self.densities

    def but_at_restarts(self, on_edges: Float[Array, "#steps edges nodes"]) -> Float[Array, "#steps edges nodes"]:
        """Values on the edges, with zeros at the steps that make no move."""
        return on_edges if self.restarts is None else jnp.where(self.restarts[..., None, None], 0, on_edges)

    @property
    def are_by_node(self) -> bool:
        """Whether all steps have the same moves, and a density that depends on the arriving node alone."""
        return not self.moves_vary and self.densities.shape[1] == 1

    @classmethod
    def over_steps(cls, function: Callable[[PyTree], "Weights"], steps: PyTree) -> "Weights":
        """The weights of each step, with moves that are computed once if they do not depend on it."""
        varying, constant = scans.split_over_steps(function, steps)
        weights = eqx.combine(varying, scans.take(constant, None))
        densities = jnp.broadcast_to(weights.densities, (scans.count_steps(steps), *weights.densities.shape[1:]))
        return cls(weights.moves, densities, varying.moves is not None)


class Ends(NamedTuple):
    log_last: Float[Array, " nodes"]
    log_likelihood: Float[Array, ""]


class Forward(NamedTuple):
    ends: Ends
    step_log_likelihoods: Float[Array, " steps"]
    log_filtered: Float[Array, "steps nodes"]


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
    return trellis.sum_leaving(origin * smoothed[None])


def _advance(trellis: Trellis, log_weights: Array, edges: Weights) -> tuple[Array, tuple[Array, Array]]:
    """The loop only keeps its numbers in range. Normalising is cheaper afterwards, for all steps at once."""
    origin, arriving = arrive(trellis, log_weights, edges.total)
    top = peak(arriving, 0)
    return arriving - top, (top[0], origin)


def total(trellis: Trellis, log_start: Array, weights: Weights, present: Present, parallel: bool = False) -> Ends:
    if parallel:
        return forward(trellis, log_start, weights, present, parallel).ends
    last, (shifts, _) = scan(functools.partial(_advance, trellis), log_start, weights, present)
    return _ends(last, shifts)


def _ends(last: Float[Array, " nodes"], shifts: Float[Array, " steps"]) -> Ends:
    log_last, rest = normalize(last)
    return Ends(log_last, shifts.sum() + rest)


def forward(trellis: Trellis, log_start: Array, weights: Weights, present: Present, parallel: bool = False) -> Forward:
    return _forward(trellis, log_start, weights, present, parallel)[0]


def _forward(
    trellis: Trellis, log_start: Array, weights: Weights, present: Present, parallel: bool
) -> tuple[Forward, Float[Array, "steps edges nodes"]]:
    """The filter, and the origins of each step."""
    if parallel:
        log_filtered = _parallel_filter(trellis, log_start, weights, present)
        inputs = prepend(log_start, log_filtered[:-1]), weights
        came_from, arriving = map_steps(lambda step: arrive(trellis, step[0], step[1].total), inputs)
        came_from, steps = zero_absent((came_from, logsumexp(arriving, 1)), present)
        return Forward(Ends(log_filtered[-1], steps.sum()), steps, log_filtered), came_from
    last, shifted, (shifts, came_from) = history(functools.partial(_advance, trellis), log_start, weights, present)
    log_filtered, totals = normalize(shifted)
    steps = shifts + totals - jnp.pad(as_shift(totals[:-1]), (1, 0))
    return Forward(_ends(last, shifts), steps, log_filtered), came_from


def forward_backward(
    trellis: Trellis,
    log_start: Array,
    weights: Weights,
    present: Present,
    smoothed_last: Float[Array, " nodes"] | None,
    parallel: bool = False,
) -> tuple[Forward, Backward]:
    """Both passes over a block. `smoothed_last` comes from the blocks after it, if there are any."""
    filtered, came_from = _forward(trellis, log_start, weights, present, parallel)
    last = jnp.exp(filtered.ends.log_last) if smoothed_last is None else smoothed_last
    if _has_many_edges(trellis, weights) and not parallel:
        return filtered, _lean_backward(trellis, prepend(log_start, filtered.log_filtered[:-1]), weights, present, last)
    earlier = smooth_back(trellis, last, came_from, present, parallel)
    smoothed = append(earlier[1:], last)
    edges = came_from * smoothed[:, None]
    moves = weights.but_at_restarts(edges)
    moves = moves if weights.moves_vary else moves.sum(0, keepdims=True)
    densities = zero_absent(smoothed, present)[:, None] if weights.densities.shape[1] == 1 else edges
    return filtered, Backward(smoothed, earlier[0], Weights(moves, densities, weights.moves_vary))


def _has_many_edges(trellis: Trellis, weights: Weights) -> bool:
    """Whether an array over both steps and edges would be too large to keep, where the weights themselves are small."""
    return (
        weights.are_by_node and len(weights.densities) * trellis.sources.size > tuning.BLOCK_BUDGET // _SHARE_OF_A_BLOCK
    )


def _lean_backward(
    trellis: Trellis, log_before: Float[Array, "steps nodes"], weights: Weights, present: Present, last: Array
) -> Backward:
    """The smoother in bounded memory: it finds each step's origins again, and sums the moves as it goes."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Weights]) -> tuple[tuple[Array, Array], Array]:
        later, moves = carry
        edges = arrive(trellis, inputs[0], inputs[1].total)[0] * later[None]
        earlier = trellis.sum_leaving(edges)
        return (share(earlier, earlier.sum()), moves + inputs[1].but_at_restarts(edges)), later

    nothing = jnp.zeros(trellis.sources.shape, last.dtype)
    (first, moves), smoothed = scan(step, (last, nothing), (log_before, weights), present, reverse=True)
    return Backward(smoothed, first, Weights(moves[None], smoothed[:, None], False))


def smooth_back(
    trellis: Trellis,
    last: Float[Array, " nodes"],
    came_from: Float[Array, "steps edges nodes"],
    present: Present,
    parallel: bool = False,
) -> Float[Array, "steps nodes"]:
    """The smoothed probabilities of the row before each step."""
    step = functools.partial(retreat, trellis)
    if parallel:
        earlier = parallel_affine(step, last, came_from, present, reverse=True)
    else:
        earlier = history(lambda *inputs: (step(*inputs), None), last, came_from, present, reverse=True).carries
    # Rounding makes the total drift, by up to an ulp a step.
    drifts = len(earlier) * jnp.finfo(earlier.dtype).eps > 1e-12
    return share(earlier, earlier.sum(1, keepdims=True)) if drifts else earlier


def _parallel_filter(
    trellis: Trellis, log_start: Array, weights: Weights, present: Present
) -> Float[Array, "steps nodes"]:
    step = scans.hold(lambda source, edges: (arrive(trellis, source, edges.total)[1], None))

    def as_matrix(inputs: PyTree) -> Float[Array, "nodes nodes"]:
        certain = jnp.log(jnp.eye(trellis.num_nodes, dtype=log_start.dtype))
        return jax.vmap(lambda source: step(source, inputs)[0])(certain)

    def multiply(earlier: Array, later: Array) -> Array:
        product = logsumexp(earlier[..., None] + later[:, None], -2)
        return product - peak(product.max(-1, keepdims=True), -2)

    matrices = map_steps(as_matrix, (weights, present))
    # With the start in every row of the first matrix, no product is dominated by a node that cannot be reached.
    first = logsumexp(log_start[:, None] + matrices[0], 0)
    matrices = matrices.at[0].set(first)
    return normalize(lax.associative_scan(multiply, matrices)[:, 0])[0]
