"""The forward and backward passes in plain probabilities: several times faster, where they are safe.

Rescaled probabilities lose a regime whose weight underflows. That does no harm when every regime can follow every
other and the densities depend on the arriving regime alone, since each prediction is then at least the smallest
transition probability. `applies` and `is_safe` test exactly that.

A long series is cut into lanes that advance side by side, lane axis last, which lets the CPU use its vector units.
The product of each lane's matrices gives the message at every lane's edge.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.recursions.linalg import SMALL, einsum, matmul
from jswitch.recursions.logspace import negligible, peak, safe_log
from jswitch.recursions.regimes import Backward, Forward, Weights
from jswitch.recursions.scans import LANES, prepend, scan
from jswitch.recursions.trellis import Trellis

# Below these lengths, the extra loops cost more to compile than they save.
MIN_STEPS = 512
MIN_STEPS_FOR_LANES = 32 * LANES


def applies(trellis: Trellis, weights: Weights) -> bool:
    num_steps, num_edges, _ = weights.densities.shape
    return trellis.dense and len(weights.moves) == 1 and num_edges == 1 and num_steps >= MIN_STEPS


def is_safe(weights: Weights) -> Bool[Array, ""]:
    return weights.moves.min() > math.log(negligible(weights.moves.dtype))


def forward(log_start: Array, weights: Weights, present: Bool[Array, " steps"]) -> Forward:
    return _Block(log_start, weights, present).forward()


def forward_backward(
    log_start: Array, weights: Weights, present: Bool[Array, " steps"], smoothed_last: Array | None
) -> tuple[Forward, Backward]:
    block = _Block(log_start, weights, present)
    filtered = block.forward()
    return filtered, block.backward(filtered.log_last, smoothed_last)


def _total(values: Array) -> Array:
    """The sum over the first axis, written out so that it fuses with its neighbours."""
    return functools.reduce(jnp.add, list(values)) if len(values) <= SMALL else values.sum(0)


def _step(transition: Float[Array, "K K"], message: Float[Array, "K ..."], likelihood: Array) -> tuple[Array, Array]:
    """Weigh a message and pass it through the transition. With that transposed, this is the backward step."""
    weighted = message * likelihood
    if len(transition) > SMALL:
        return einsum("jk,j...->k...", transition, weighted), _total(weighted)
    rows = transition.reshape(transition.shape + (1,) * (message.ndim - 1))
    return functools.reduce(jnp.add, [row * weight for row, weight in zip(rows, weighted, strict=True)]), _total(
        weighted
    )


def _messages(transition: Array, first: Array, likelihoods: Array, reverse: bool) -> Array:
    """The message that enters each step."""

    def step(message: Array, likelihood: Array) -> tuple[Array, Array]:
        moved, total = _step(transition, message, likelihood)
        return moved / jnp.where(total == 0, 1, total), message

    return scan(step, first, likelihoods, reverse=reverse, one_kernel=first.size <= SMALL)[1]


class _Block:
    def __init__(self, log_start: Array, weights: Weights, present: Array) -> None:
        self.transition = jnp.exp(weights.moves[0])
        self.start = jnp.exp(log_start)
        self.present = present
        self.log_densities = weights.densities[:, 0]
        self.shifts = peak(self.log_densities, 1)
        self.likelihoods = jnp.exp(self.log_densities - self.shifts)
        self.predicted = _messages(self.transition, matmul(self.start[None], self.transition)[0], self.likelihoods, False)
        self.evidence = _total((self.predicted * self.likelihoods).T)

    def forward(self) -> Forward:
        steps = safe_log(self.evidence) + self.shifts[:, 0]
        log_filtered = safe_log(self.predicted) + self.log_densities - steps[:, None]
        steps = jnp.where(self.present, steps, 0)
        return Forward(steps.sum(), steps, log_filtered, log_filtered[-1])

    def backward(self, log_last: Array, smoothed_last: Array | None) -> Backward:
        last = jnp.ones_like(self.start)
        if smoothed_last is not None:
            last = smoothed_last * jnp.exp(-jnp.maximum(log_last, 2 * math.log(negligible(last.dtype))))
        future = self.likelihoods * _messages(self.transition.T, last, self.likelihoods, True)
        future /= _total((self.predicted * future).T)[:, None]
        smoothed = self.predicted * future
        before = prepend(self.start, (self.predicted * self.likelihoods / self.evidence[:, None])[:-1])
        counted = jnp.where(self.present[:, None], future, 0)
        moves = self.transition * einsum("tj,tk->jk", before, counted)
        start = self.start * (self.transition * future[0]).sum(1)
        return Backward(smoothed, start, Weights(moves[None], (self.predicted * counted)[:, None]))
