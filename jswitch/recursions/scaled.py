"""The forward and backward passes in plain probabilities: several times faster, where they are safe.

Rescaled probabilities lose a regime whose weight underflows. That does no harm when every regime can follow every
other and the densities depend on the arriving regime alone, since each prediction is then at least the smallest
transition probability. `applies` and `is_safe` test exactly that.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jswitch.recursions.linalg import SMALL, einsum
from jswitch.recursions.logspace import as_shift, negligible, safe_log
from jswitch.recursions.regimes import Backward, Forward, Weights
from jswitch.recursions.scans import LANES, scan
from jswitch.recursions.trellis import Trellis

# Below these lengths, the extra loops cost more to compile than they save.
MIN_STEPS = 256
MIN_STEPS_FOR_FEW_LANES = 800
MIN_STEPS_FOR_LANES = 32 * LANES
# With fewer, the compiler unrolls the lanes instead of vectorising them.
_FEW_LANES = 40


def applies(trellis: Trellis, weights: Weights) -> bool:
    num_steps, num_edges, _ = weights.densities.shape
    return trellis.dense and len(weights.moves) == 1 and num_edges == 1 and num_steps >= MIN_STEPS


def count_lanes(num_steps: int, num_nodes: int, batched: bool) -> int:
    """Lanes do K times the arithmetic. A batch, whose series already advance side by side, needs them less."""
    if num_steps >= MIN_STEPS_FOR_LANES and num_nodes <= SMALL:
        return LANES
    return _FEW_LANES if num_steps >= MIN_STEPS_FOR_FEW_LANES and num_nodes <= 3 and not batched else 1


def is_safe(weights: Weights) -> Bool[Array, ""]:
    # The smallest number that the passes form is about the fourth power of the smallest transition probability.
    return weights.moves.min() > math.log(negligible(weights.moves.dtype)) / 2


def _total(values: Float[Array, "K ..."]) -> Float[Array, "..."]:
    """The sum over the first axis, written out so that it fuses with its neighbours."""
    return functools.reduce(jnp.add, list(values)) if len(values) <= SMALL else values.sum(0)


def _totals(values: Float[Array, "steps K lanes"]) -> Float[Array, "steps 1 lanes"]:
    return jax.vmap(_total)(values)[:, None]


def _nonzero(total: Array) -> Array:
    return jnp.where(total == 0, 1, total)


def _move(transition: Float[Array, "K K"], weights: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
    if len(transition) > SMALL:
        return einsum("jk,j...->k...", transition, weights)
    rows = transition.reshape(transition.shape + (1,) * (weights.ndim - 1))
    return functools.reduce(jnp.add, [rows[j] * weights[j] for j in range(len(rows))])


def _count(before: Float[Array, "steps K lanes"], after: Float[Array, "steps K lanes"]) -> Float[Array, "K K"]:
    if before.shape[-1] == 1:
        return einsum("tjl,tkl->jk", before, after)
    return (before[:, :, None] * after[:, None]).sum((0, 3))


def _likelihoods(log_densities: Float[Array, "steps K ..."]) -> tuple[Array, Array]:
    """Densities relative to each step's largest, and the log of that."""
    frozen = lax.stop_gradient(log_densities).swapaxes(0, 1)
    shifts = as_shift(functools.reduce(jnp.maximum, list(frozen)) if len(frozen) <= SMALL else frozen.max(0))
    return jnp.exp(log_densities - shifts[:, None]), shifts


def _messages(step: Callable[[Array, Any], Array], first: Array, steps: PyTree, reverse: bool = False) -> Array:
    """The message that enters each step. Scaling it by the one before keeps the division off the hot chain."""

    def scaled(message: Array, inputs: Any) -> tuple[Array, Array]:
        return step(message, inputs) * (1 / _nonzero(_total(message))), message

    return scan(scaled, first, steps, reverse=reverse)[1]


class _Block:
    """A block of steps, as arrays `(steps, K, lanes)`.

    A long block is cut into lanes of consecutive steps, which advance side by side on the CPU's vector units. Each
    lane's product of matrices carries a message across it, and so gives the next lane its first message.
    """

    def __init__(self, log_start: Array, weights: Weights, present: Bool[Array, " steps"], num_lanes: int) -> None:
        self.num_steps, self.num_lanes = len(present), num_lanes
        self.start, self.transition = jnp.exp(log_start), jnp.exp(weights.moves[0])
        self.log_densities, self.present = self.to_lanes(weights.densities[:, 0]), self.to_lanes(present)
        self.likelihoods, self.shifts = _likelihoods(self.log_densities)

    def to_lanes(self, rows: Array) -> Array:
        padded = jnp.pad(rows, [(0, -self.num_steps % self.num_lanes)] + [(0, 0)] * (rows.ndim - 1))
        return jnp.moveaxis(padded.reshape(self.num_lanes, -1, *rows.shape[1:]), 0, -1)

    def to_rows(self, lanes: Array) -> Array:
        return jnp.moveaxis(lanes, -1, 0).reshape(-1, *lanes.shape[1:-1])[: self.num_steps]

    def _unless_absent(self, present: Array, moved: Array, held: Array) -> Array:
        """Lanes are padded, so absent rows hold their message. In one lane they move it, which keeps the loop tiny."""
        return moved if self.num_lanes == 1 else jnp.where(present, moved, held)

    @functools.cached_property
    def products(self) -> tuple[Float[Array, "lanes first last"], Float[Array, "steps lanes"]]:
        """Each lane's product, and the scales that were divided out of it."""

        def extend(product: Float[Array, "last first lanes"], step: tuple[Array, Array]) -> tuple[Array, Array]:
            likelihood, present = step
            scale = jnp.where(present, _nonzero(lax.stop_gradient(_total(product[:, 0]))), 1)
            moved = _move(self.transition, product) * (likelihood * (1 / scale))[:, None]
            return self._unless_absent(present, moved, product), scale

        identity = jnp.eye(len(self.start), dtype=self.start.dtype)[..., None].repeat(self.num_lanes, -1)
        products, scales = scan(extend, identity, (self.likelihoods, self.present))
        return products.T, scales

    def _entering(self, message: Float[Array, " K"], reverse: bool = False) -> Float[Array, "K lanes"]:
        if self.num_lanes == 1:
            return message[:, None]
        products = self.products[0].mT if reverse else self.products[0]
        return _messages(lambda message, product: _move(product, message), message, products, reverse).T

    @functools.cached_property
    def before(self) -> Float[Array, "steps K lanes"]:
        def step(message: Array, inputs: tuple[Array, Array]) -> Array:
            return self._unless_absent(inputs[1], _move(self.transition, message) * inputs[0], message)

        return _messages(step, self._entering(self.start), (self.likelihoods, self.present))

    @functools.cached_property
    def predicted(self) -> Float[Array, "steps K lanes"]:
        return jax.vmap(_move, (None, 0))(self.transition, self.before)

    def ends(self) -> tuple[Float[Array, " K"], Float[Array, ""]]:
        """The last row's log-probabilities and the log-likelihood, from the products alone."""

        def join(probs: Array, product: Float[Array, "first last"]) -> tuple[Array, Array]:
            probs = _move(product, probs)
            return probs / _nonzero(_total(probs)), _total(probs)

        products, scales = self.products
        last, masses = scan(join, self.start, products)
        return safe_log(last), (jnp.log(scales) + self.shifts).sum() + safe_log(masses).sum()

    def forward(self) -> Forward:
        mass = _nonzero(_totals(self.before))
        steps = safe_log(_totals(self.predicted * self.likelihoods) / mass) + self.shifts[:, None]
        log_filtered = self.to_rows(safe_log(self.predicted / mass) + self.log_densities - as_shift(steps))
        steps = self.to_rows(jnp.where(self.present, steps[:, 0], 0))
        log_last, log_likelihood = (log_filtered[-1], steps.sum()) if self.num_lanes == 1 else self.ends()
        return Forward(log_likelihood, steps, log_filtered, log_last)

    def backward(self, log_last: Array, smoothed_last: Array | None) -> Backward:
        def step(message: Array, inputs: tuple[Array, Array]) -> Array:
            return self._unless_absent(inputs[1], _move(self.transition.T, message * inputs[0]), message)

        last = jnp.ones_like(log_last)
        if smoothed_last is not None:
            last = smoothed_last * jnp.exp(-jnp.maximum(log_last, 2 * math.log(negligible(last.dtype))))
        later = _messages(step, self._entering(last, reverse=True), (self.likelihoods, self.present), reverse=True)
        future = self.likelihoods * later
        future *= 1 / _nonzero(_totals(self.predicted * future))
        counted = jnp.where(self.present[:, None], future, 0)
        moves = self.transition * _count(self.before, counted)
        start = self.start * step(future[0, :, 0], (jnp.ones_like(last), self.present[0, 0]))
        start /= _nonzero(_total(start))
        used = self.to_rows(self.predicted * counted)
        return Backward(self.to_rows(self.predicted * future), start, Weights(moves[None], used[:, None]))


def forward(log_start: Array, weights: Weights, present: Bool[Array, " steps"], num_lanes: int) -> Forward:
    return _Block(log_start, weights, present, num_lanes).forward()


def forward_backward(
    log_start: Array, weights: Weights, present: Bool[Array, " steps"], smoothed_last: Array | None, num_lanes: int
) -> tuple[Forward, Backward]:
    block = _Block(log_start, weights, present, num_lanes)
    filtered = block.forward()
    return filtered, block.backward(filtered.log_last, smoothed_last)


def total(log_start: Array, weights: Weights, present: Bool[Array, " steps"], num_lanes: int) -> tuple[Array, Array]:
    return forward(log_start, weights, present, num_lanes).ends
