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

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jswitch.compiling import anywhere
from jswitch.recursions import folds
from jswitch.recursions.bands import Band, by_sparsity
from jswitch.recursions.linalg import einsum, vector_product
from jswitch.recursions.logspace import as_shift, negligible, safe_log
from jswitch.recursions.regimes import Backward, Ends, Forward, Weights
from jswitch.recursions.scans import Present, cond, scan, zero_absent

Results = TypeVar("Results")
Message = Float[Array, " K"]
# Multiplies a message by the transition matrix.
Move = Callable[[Message], Message]

# How much the floor may raise the log-likelihood. What underflow takes is then smaller by many digits.
MOST_GAIN = 1e-2
# A probability is near underflow below the floor to this power.
_NEAR_UNDERFLOW = 0.75


def near_underflow(dtype: np.dtype) -> float:
    """If no move is less likely than this, nothing can be lost."""
    return negligible(dtype) ** _NEAR_UNDERFLOW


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


class _ForwardSteps(NamedTuple):
    """What the forward pass keeps of each step. The four of one step are on one scale."""

    before: Float[Array, "... K"]
    total_before: Array
    predicted: Float[Array, "... K"]
    total_after: Array


class _Run(NamedTuple, Generic[Results]):
    last: Message
    exponent: Int[Array, ""]  # of all the scales together
    least_predicted: Float[Array, " K"]  # over the steps
    results: Results


class _Recursion:
    """The loop over a block's likelihoods, each relative to the largest of its row. `floor` is added to every move."""

    def __init__(
        self,
        start: Message,
        transition: Float[Array, "K K"],
        likelihoods: Float[Array, "steps K"],
        present: Present,
        restarts: Bool[Array, " steps"] | None,
        banded: bool,
        floor: float = 0.0,
    ) -> None:
        self.start, self.transition, self.likelihoods = start, transition, likelihoods
        self.present, self.restarts, self.banded, self.floor = present, restarts, banded, floor

    def run(
        self,
        step: Callable[[Move, Message, Array, PyTree], tuple[Message, Message, Results]],
        first: Message,
        steps: PyTree,
        reverse: bool = False,
    ) -> _Run[Results]:
        """Scan `step(move, message, scale, inputs)`, which gives the next message, the prediction, and results."""
        matrix = self.transition.T if reverse else self.transition
        floored = matrix + self.floor

        def loop(band: Band | None) -> _Run[Results]:
            def product(message: Message) -> Message:
                if band is None:
                    return vector_product(message, floored)
                moved = folds.total(list(map(jnp.multiply, band.entries, band.sources(message))))
                return moved + self.floor * message.sum() if self.floor else moved

            def rescaled(carry: tuple[Message, Array, Array], inputs: PyTree) -> tuple[PyTree, Results]:
                (message, exponents, least), (restarts, inputs) = carry, inputs

                def move(message: Message) -> Message:
                    moved = product(message)
                    return moved if restarts is None else jnp.where(restarts, folds.total(message), moved)

                scale, exponent = _rescaling(folds.total(message))
                message, predicted, results = step(move, message, scale, inputs)
                least = jnp.where(predicted < least, lax.stop_gradient(predicted), least)
                return (message, exponents + exponent, least), results

            start, inputs = (first, jnp.int32(0), jnp.ones_like(first)), (self.restarts, steps)
            (last, exponent, least), results = scan(rescaled, start, inputs, self.present, reverse=reverse)
            return _Run(last, exponent, least, results)

        return by_sparsity(matrix, matrix > 0, loop) if self.banded else loop(None)

    @functools.cached_property
    def forward(self) -> _Run[_ForwardSteps]:
        def step(move: Move, message: Message, scale: Array, likelihood: Array) -> tuple[Array, Array, _ForwardSteps]:
            predicted = move(message) * scale
            filtered = predicted * likelihood
            kept = _ForwardSteps(message * scale, folds.total(message) * scale, predicted, folds.total(filtered))
            return filtered, predicted, kept

        return self.run(step, self.start, self.likelihoods)

    @functools.cached_property
    def normalizers(self) -> Float[Array, " steps"]:
        """Each step's likelihood, relative to its largest density."""
        normalizers = self.forward.results.total_after / _at_least(self.forward.results.total_before)
        return normalizers if self.present is None else jnp.where(self.present, normalizers, 1)

    @functools.cached_property
    def ends(self) -> Ends:
        """The filter's last log-probabilities, and the log-likelihood without each row's largest log-density."""
        last, exponent, _, _ = self.forward
        log_total = safe_log(last.sum())
        return Ends(safe_log(last) - as_shift(log_total), log_total - math.log(2) * exponent.astype(last.dtype))


class Block:
    """The passes over a block of steps, for weights that are by node. Each is traced only if something asks for it."""

    def __init__(self, log_start: Array, weights: Weights, present: Present, banded: bool) -> None:
        # Without the barriers, XLA would redo the densities for each regime, and not vectorise the exponential.
        self._log_densities, self._present = lax.optimization_barrier(weights.densities[:, 0]), present
        self._shifts = lax.optimization_barrier(as_shift(lax.stop_gradient(self._log_densities).max(1)))
        logs = self._log_densities - self._shifts[:, None]
        likelihoods = jnp.exp(lax.optimization_barrier(logs.ravel())).reshape(logs.shape)
        start, transition = jnp.exp(log_start), jnp.exp(weights.moves[0])
        self._recursion = _Recursion(start, transition, likelihoods, present, weights.restarts, banded)

    @property
    def is_at_risk(self) -> Bool[Array, ""]:
        """Whether underflow may have lost something."""
        plain = self._recursion
        least = near_underflow(plain.start.dtype)
        return (plain.transition < least).any() & ~(plain.forward.least_predicted >= least).all()

    def floor_gain(self, log_start: Float[Array, " K"], by_step: bool) -> tuple[Float[Array, " K"], Float[Array, ""]]:
        """Where the pass with a floor ends, from its own start, and how far its log-likelihood is from this one's.

        With `by_step` that is summed over the steps, so that it also vouches for the filter at each of them.
        """
        plain, floor = self._recursion, negligible(log_start.dtype)

        def with_floor(log_start: Array, transition: Array, likelihoods: Array, own: Array) -> tuple[Array, Array]:
            start = jnp.exp(log_start) + floor
            floored = _Recursion(start, transition, likelihoods, plain.present, plain.restarts, plain.banded, floor)
            gains = floored.normalizers / own - 1 if by_step else floored.ends.log_likelihood - own
            return floored.ends.log_last, abs(gains).sum()

        def without(*_: PyTree) -> tuple[Array, Array]:
            return log_last, jnp.zeros((), log_start.dtype)

        log_last = lax.stop_gradient(plain.ends.log_last)
        own = plain.normalizers if by_step else plain.ends.log_likelihood
        operands = lax.stop_gradient((log_start, plain.transition, plain.likelihoods, own))
        return cond(anywhere(self.is_at_risk), with_floor, without, *operands)

    @functools.cached_property
    def ends(self) -> Ends:
        log_last, rest = self._recursion.ends
        return Ends(log_last, rest + zero_absent(self._shifts, self._present).sum())

    def forward(self, in_logs: bool = True) -> Forward:
        """The filter. Without `in_logs`, it gives weights that are in proportion to the probabilities."""
        recursion, present = self._recursion, self._present
        (_, totals, predicted, _), log_normalizers = recursion.forward.results, safe_log(recursion.normalizers)
        filtered, last = predicted * recursion.likelihoods, jnp.exp(self.ends.log_last)
        if in_logs:
            log_totals = self._shifts + as_shift(log_normalizers) + jnp.log(_at_least(totals))
            filtered, last = safe_log(predicted) + self._log_densities - log_totals[:, None], self.ends.log_last
        filtered = filtered if present is None else jnp.where(present[:, None], filtered, last[None])
        return Forward(self.ends, zero_absent(log_normalizers + self._shifts, present), filtered)

    def backward(self, smoothed_last: Array | None) -> Backward:
        """The smoother. `smoothed_last` comes from the blocks after this one, if there are any."""
        recursion = self._recursion
        last = jnp.ones_like(recursion.start)
        if smoothed_last is not None:
            last = smoothed_last / _at_least(jnp.exp(self.ends.log_last), 2)

        def step(
            move: Move, message: Message, scale: Array, inputs: tuple[Array, Array]
        ) -> tuple[Array, Array, PyTree]:
            likelihood, predicted = inputs
            future = message * (likelihood * scale)
            smoothed = predicted * future
            factor = 1 / _at_least(folds.total(smoothed), 2)
            return move(future), predicted, (future * factor, smoothed * factor)

        before, _, predicted, _ = recursion.forward.results
        first, _, _, (future, smoothed) = recursion.run(step, last, (recursion.likelihoods, predicted), reverse=True)
        before = before if recursion.restarts is None else jnp.where(recursion.restarts[:, None], 0, before)
        moves, start = recursion.transition * einsum("tj,tk->jk", before, future), recursion.start * first
        return Backward(smoothed, start / _at_least(start.sum(), 2), Weights(moves[None], smoothed[:, None], False))
