"""The forward and backward passes in plain probabilities: several times faster, where they are safe.

Rescaled probabilities lose a regime whose weight underflows. That does no harm when every regime can follow every
other and the densities depend on the arriving regime alone, since each prediction is then at least the smallest
transition probability. `applies` and `is_safe` test exactly that.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.recursions.linalg import SMALL, einsum
from jswitch.recursions.logspace import as_shift, negligible, safe_log
from jswitch.recursions.regimes import Backward, Forward, Weights
from jswitch.recursions.scans import LANES, scan
from jswitch.recursions.trellis import Trellis

# Below these lengths, the extra loops cost more to compile than they save.
MIN_STEPS = 256
MIN_STEPS_FOR_LANES = 32 * LANES


def applies(trellis: Trellis, weights: Weights) -> bool:
    num_steps, num_edges, _ = weights.densities.shape
    return trellis.dense and len(weights.moves) == 1 and num_edges == 1 and num_steps >= MIN_STEPS


def is_safe(weights: Weights) -> Bool[Array, ""]:
    # The smallest number that the passes form is about the fourth power of the smallest transition probability.
    return weights.moves.min() > math.log(negligible(weights.moves.dtype)) / 2


def _total(values: Float[Array, "K ..."]) -> Float[Array, "..."]:
    """The sum over the first axis, written out so that it fuses with its neighbours."""
    return functools.reduce(jnp.add, list(values)) if len(values) <= SMALL else values.sum(0)


def _nonzero(total: Array) -> Array:
    return jnp.where(total == 0, 1, total)


def _move(transition: Float[Array, "K K"], weights: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
    if len(transition) > SMALL:
        return einsum("jk,j...->k...", transition, weights)
    rows = transition.reshape(transition.shape + (1,) * (weights.ndim - 1))
    return functools.reduce(jnp.add, [rows[j] * weights[j] for j in range(len(rows))])


def _likelihoods(log_densities: Float[Array, "steps K ..."]) -> tuple[Array, Array]:
    """Densities relative to each step's largest, and the log of that."""
    frozen = lax.stop_gradient(log_densities).swapaxes(0, 1)
    shifts = as_shift(functools.reduce(jnp.maximum, list(frozen)) if len(frozen) <= SMALL else frozen.max(0))
    return jnp.exp(log_densities - shifts[:, None]), shifts


def _messages(step: Callable[[Array, Array], Array], first: Array, likelihoods: Array, reverse: bool = False) -> Array:
    """The message that enters each step. Scaling it by the one before keeps the division off the hot chain."""

    def scaled(message: Array, likelihood: Array) -> tuple[Array, Array]:
        return step(message, likelihood) / _nonzero(_total(message)), message

    # JAX 0.10 compiles a loop as one kernel only if its body is tiny.
    unroll = (
        4 if jax.__version_info__ >= (0, 12) and len(first) <= SMALL and len(likelihoods) >= MIN_STEPS_FOR_LANES else 1
    )
    return scan(scaled, first, likelihoods, reverse=reverse, unroll=unroll)[1]


class _Block:
    def __init__(self, log_start: Array, weights: Weights, present: Bool[Array, " steps"]) -> None:
        self.transition, self.present = jnp.exp(weights.moves[0]), present
        self.log_densities = weights.densities[:, 0]
        self.likelihoods, self.shifts = _likelihoods(self.log_densities)
        self.before = _messages(lambda a, e: _move(self.transition, a) * e, jnp.exp(log_start), self.likelihoods)
        self.predicted = _move(self.transition, self.before.T).T

    def forward(self) -> Forward:
        mass = _nonzero(_total(self.before.T))
        steps = safe_log(_total((self.predicted * self.likelihoods).T) / mass) + self.shifts
        log_filtered = safe_log(self.predicted / mass[:, None]) + self.log_densities - as_shift(steps)[:, None]
        steps = jnp.where(self.present, steps, 0)
        return Forward(steps.sum(), steps, log_filtered, log_filtered[-1])

    def backward(self, log_last: Array, smoothed_last: Array | None) -> Backward:
        last = jnp.ones_like(log_last)
        if smoothed_last is not None:
            last = smoothed_last * jnp.exp(-jnp.maximum(log_last, 2 * math.log(negligible(last.dtype))))
        later = _messages(lambda b, e: _move(self.transition.T, b * e), last, self.likelihoods, reverse=True)
        future = self.likelihoods * later
        future /= _nonzero(_total((self.predicted * future).T))[:, None]
        counted = jnp.where(self.present[:, None], future, 0)
        moves = self.transition * einsum("tj,tk->jk", self.before, counted)
        start = self.before[0] * _move(self.transition.T, future[0])
        return Backward(self.predicted * future, start, Weights(moves[None], (self.predicted * counted)[:, None]))


def forward(log_start: Array, weights: Weights, present: Bool[Array, " steps"]) -> Forward:
    return _Block(log_start, weights, present).forward()


def forward_backward(
    log_start: Array, weights: Weights, present: Bool[Array, " steps"], smoothed_last: Array | None
) -> tuple[Forward, Backward]:
    block = _Block(log_start, weights, present)
    filtered = block.forward()
    return filtered, block.backward(filtered.log_last, smoothed_last)


def total(log_start: Array, weights: Weights, present: Bool[Array, " steps"]) -> tuple[Array, Array]:
    """`forward`'s last row and log-likelihood alone.

    Time is cut into lanes, whose matrix products advance side by side on the CPU's vector units.
    """
    num_steps, _, count = weights.densities.shape
    if num_steps < MIN_STEPS_FOR_LANES or count > SMALL:
        return forward(log_start, weights, present).ends
    transition, identity = jnp.exp(weights.moves[0]), jnp.eye(count, dtype=log_start.dtype)[..., None]

    def in_lanes(values: Array) -> Array:
        padded = jnp.pad(values, [(0, -num_steps % LANES)] + [(0, 0)] * (values.ndim - 1))
        return jnp.moveaxis(padded.reshape(LANES, -1, *values.shape[1:]), 0, -1)

    def extend(product: Float[Array, "last first lanes"], step: tuple[Array, Array]) -> tuple[Array, Array]:
        likelihood, counts = step
        scale = jnp.where(counts, _nonzero(lax.stop_gradient(_total(product[:, 0]))), 1)
        return jnp.where(counts, _move(transition, product) * (likelihood * (1 / scale))[:, None], product), scale

    def join(probs: Array, product: Float[Array, "first last"]) -> tuple[Array, Array]:
        probs = _move(product, probs)
        return probs / _nonzero(_total(probs)), _total(probs)

    likelihoods, shifts = _likelihoods(in_lanes(weights.densities[:, 0]))
    products, scales = scan(extend, jnp.broadcast_to(identity, (count, count, LANES)), (likelihoods, in_lanes(present)))
    last, masses = scan(join, jnp.exp(log_start), products.T)
    return safe_log(last), (jnp.log(scales) + shifts).sum() + safe_log(masses).sum()
