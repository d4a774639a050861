"""The forward and backward passes in plain probabilities: several times faster than in logarithms.

Rescaled probabilities lose a regime whose weight underflows, which matters if later rows turn out to need it. That
cannot happen when every move is likely enough, since each regime is then fed at each step. Nor has it happened if no
predicted probability came near underflow. Otherwise the forward pass is repeated with a small floor under every move.
The floor feeds each regime far more than underflow can take from it. So if it hardly raises the likelihood, nothing
that matters was lost. If it does, the caller falls back on logarithms.
"""

import functools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jswitch.compiling import anywhere
from jswitch.recursions import folds
from jswitch.recursions.bands import Band, by_sparsity
from jswitch.recursions.folds import Carried
from jswitch.recursions.linalg import einsum, sum_of_outers
from jswitch.recursions.logspace import as_shift, negligible, safe_log
from jswitch.recursions.regimes import Backward, Ends, Forward, Weights
from jswitch.recursions.scans import Present, cond, scan, zero_absent
from jswitch.recursions.trellis import Trellis

Results = TypeVar("Results")

# Below this length, the extra loops cost more to compile than they save.
MIN_STEPS = 256
# How much the floor may raise the log-likelihood. What underflow takes is then smaller by many digits.
MOST_GAIN = 1e-2


def applies(trellis: Trellis, weights: Weights) -> bool:
    """Whether every step has one matrix of moves, and a density that depends on the arriving regime alone."""
    return trellis.dense and not weights.moves_vary and weights.densities.shape[1] == 1


def _by_step(function: Callable[[Array, Array], Array], table: Carried, values: Float[Array, " steps"]) -> Carried:
    return jax.tree.map(lambda part: function(part, values if isinstance(table, tuple) else values[:, None]), table)


def _times(vector: Carried, factor: Float[Array, ""]) -> Carried:
    return jax.tree.map(lambda part: part * factor, vector)


def _product(a: Carried, b: Carried) -> Carried:
    return jax.tree.map(jnp.multiply, a, b)


def _rows(table: Carried) -> Float[Array, "steps K"]:
    return jnp.stack(table, 1) if isinstance(table, tuple) else table


def _exp(logs: Float[Array, "steps ..."]) -> Float[Array, "steps ..."]:
    """XLA does not vectorise the exponential along short rows."""
    return jnp.exp(logs) if logs.ndim == 1 else jnp.exp(lax.optimization_barrier(logs.ravel())).reshape(logs.shape)


def _at_least(total: Array, powers: int = 1) -> Array:
    """What to divide by. It is never so small that a derivative would overflow."""
    least = negligible(total.dtype) ** powers
    return jnp.where(total > least, total, least)


def _rescaling(total: Float[Array, ""]) -> tuple[Float[Array, ""], Array]:
    """A power of two that brings the total near 1, and its exponent. That takes no division and no logarithm."""
    info, integer = jnp.finfo(total.dtype), np.dtype(f"int{8 * total.dtype.itemsize}")
    bias, unit = info.maxexp - 1, 1 << info.nmant
    least = bias + math.floor(math.log2(negligible(total.dtype)))
    # The next step waits for this, so it works on the exponent's bits where they lie.
    field = jnp.maximum(lax.bitcast_convert_type(lax.stop_gradient(total), integer) & -unit, least * unit)
    scale = lax.bitcast_convert_type(2 * bias * unit - field, total.dtype)
    return scale, (bias - (field >> info.nmant)).astype(jnp.int32)


class _Kept(NamedTuple):
    """What the forward pass keeps of a step, all on one scale."""

    before: Carried
    total_before: Array
    predicted: Carried
    total_after: Array


class _Pass(NamedTuple, Generic[Results]):
    last: Float[Array, " K"]  # the last message
    exponent: Int[Array, ""]  # of all the scales together
    least: Array  # the least that the steps watched
    results: Results


class Block:
    """The passes over a block of steps. Each is traced only if something asks for it.

    A table over steps and regimes is an array `(steps, K)`; or for few regimes a tuple with an array for each, so that
    the arithmetic outside the loops is vectorised along the steps.
    """

    def __init__(self, log_start: Array, weights: Weights, present: Present) -> None:
        self.start, self.transition, self.floor = jnp.exp(log_start), jnp.exp(weights.moves[0]), 0.0
        logs, self.present = weights.densities[:, 0], present
        self.log_densities = tuple(logs[:, k] for k in range(len(log_start))) if folds.is_few(len(log_start)) else logs
        # Without the barriers, XLA would redo the densities for each regime, and not vectorise the exponential.
        self.log_densities = lax.optimization_barrier(self.log_densities)
        frozen = lax.stop_gradient(self.log_densities)
        self.shifts = lax.optimization_barrier(
            as_shift(folds.largest(frozen) if isinstance(frozen, tuple) else frozen.max(1))
        )
        self.likelihoods = jax.tree.map(_exp, _by_step(jnp.subtract, self.log_densities, self.shifts))

    def floor_gain(self, log_start: Float[Array, " K"], by_step: bool) -> tuple[Float[Array, " K"], Float[Array, ""]]:
        """Where the pass with a floor ends, from its own start, and how far its log-likelihood is from this one's.

        With `by_step` that is summed over the steps, so that it also vouches for the filter at each of them.
        """
        floor = negligible(self.transition.dtype)

        def floored(log_start: Array, transition: Array, likelihoods: Carried, own: Array) -> tuple[Array, Array]:
            block = object.__new__(Block)
            block.start, block.transition, block.floor = jnp.exp(log_start) + floor, transition, floor
            block.likelihoods, block.present = likelihoods, self.present
            found = block.shares if by_step else block.scaled_ends.log_likelihood
            return block.scaled_ends.log_last, abs(found / own - 1 if by_step else found - own).sum()

        def plain(*_: PyTree) -> tuple[Array, Array]:
            return log_last, jnp.zeros((), log_start.dtype)

        log_last, least = lax.stop_gradient((self.scaled_ends.log_last, self._forward.least))
        own = self.shares if by_step else self.scaled_ends.log_likelihood
        operands = lax.stop_gradient((log_start, self.transition, self.likelihoods, own))
        is_at_risk = (operands[1] < floor**0.75).any() & ~(least >= floor**0.75).all()
        return cond(anywhere(is_at_risk), floored, plain, *operands)

    def _loop(
        self,
        step: Callable[..., tuple[Carried, Carried, Results]],
        first: Float[Array, " K"],
        steps: PyTree,
        reverse: bool = False,
    ) -> _Pass[Results]:
        """Over `step(move, message, scale, inputs)`, which gives the next message, values to watch, and results."""
        matrix = self.transition.T if reverse else self.transition
        floored = matrix + self.floor

        def loop(band: Band | None) -> _Pass[Results]:
            def move(message: Carried) -> Carried:
                if isinstance(message, tuple):
                    return tuple(folds.total(list(map(jnp.multiply, message, column))) for column in floored.T)
                if band is None:
                    return einsum("j,jk->k", message, floored)
                moved = folds.total(list(map(jnp.multiply, band.entries, band.sources(message))))
                return moved + self.floor * message.sum() if self.floor else moved

            def scaled(carry: tuple[Carried, Array, Array], inputs: PyTree) -> tuple[PyTree, Results]:
                message, exponents, least = carry
                scale, exponent = _rescaling(folds.total(message))
                message, watched, results = step(move, message, scale, inputs)
                return (message, exponents + exponent, folds.lowered(least, lax.stop_gradient(watched))), results

            start = folds.apart(first), jnp.int32(0), jnp.ones_like(first[0] if folds.is_few(len(first)) else first)
            (last, exponent, least), results = scan(scaled, start, steps, self.present, reverse=reverse)
            return _Pass(folds.together(last), exponent, least, results)

        return by_sparsity(matrix, matrix > 0, loop)

    @functools.cached_property
    def _forward(self) -> _Pass[_Kept]:
        def step(move: Callable, message: Carried, scale: Array, likelihood: Carried) -> tuple[Carried, Carried, _Kept]:
            predicted = _times(move(message), scale)
            filtered = _product(predicted, likelihood)
            kept = _Kept(_times(message, scale), folds.total(message) * scale, predicted, folds.total(filtered))
            return filtered, predicted, kept

        return self._loop(step, self.start, self.likelihoods)

    @functools.cached_property
    def shares(self) -> Float[Array, " steps"]:
        """Each step's likelihood, relative to its largest density."""
        shares = self._forward.results.total_after / _at_least(self._forward.results.total_before)
        return shares if self.present is None else jnp.where(self.present, shares, 1)

    @functools.cached_property
    def scaled_ends(self) -> Ends:
        """Likewise without the largest densities."""
        last, exponent, _, _ = self._forward
        log_total = safe_log(last.sum())
        return Ends(safe_log(last) - as_shift(log_total), log_total - math.log(2) * exponent.astype(last.dtype))

    @functools.cached_property
    def ends(self) -> Ends:
        log_last, rest = self.scaled_ends
        return Ends(log_last, rest + zero_absent(self.shifts, self.present).sum())

    def forward(self, in_logs: bool = True) -> Forward:
        """Without `in_logs`, the filter's results are weights that are in proportion to its probabilities."""
        (_, totals, predicted, _), log_shares = self._forward.results, safe_log(self.shares)
        filtered, last = _rows(_product(predicted, self.likelihoods)), jnp.exp(self.ends.log_last)
        if in_logs:
            logs = jax.tree.map(lambda weight, logs: safe_log(weight) + logs, predicted, self.log_densities)
            rest = self.shifts + as_shift(log_shares) + jnp.log(_at_least(totals))
            filtered, last = _rows(_by_step(jnp.subtract, logs, rest)), self.ends.log_last
        filtered = filtered if self.present is None else jnp.where(self.present[:, None], filtered, last)
        return Forward(self.ends, zero_absent(log_shares + self.shifts, self.present), filtered)

    def backward(self, smoothed_last: Array | None) -> Backward:
        last = jnp.ones_like(self.start)
        if smoothed_last is not None:
            last = smoothed_last / _at_least(jnp.exp(self.ends.log_last), 2)

        def step(
            move: Callable, message: Carried, scale: Array, inputs: tuple[Carried, Carried]
        ) -> tuple[Carried, Carried, PyTree]:
            future = _product(message, _times(inputs[0], scale))
            smoothed = _product(inputs[1], future)
            factor = 1 / _at_least(folds.total(smoothed), 2)
            return move(future), inputs[1], (_times(future, factor), folds.together(_times(smoothed, factor)))

        before, _, predicted, _ = self._forward.results
        first, _, _, (future, smoothed) = self._loop(step, last, (self.likelihoods, predicted), reverse=True)
        counts = sum_of_outers(_rows(before), _rows(future))
        moves, start = self.transition * counts, self.start * first
        return Backward(smoothed, start / _at_least(start.sum(), 2), Weights(moves[None], smoothed[:, None], False))
