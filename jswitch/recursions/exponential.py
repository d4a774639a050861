"""The transition probabilities of a chain in continuous time, which are the exponential of its generator."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.compiling import anywhere
from jswitch.recursions.linalg import einsum, matmul, outer
from jswitch.recursions.scans import cond, scan

# The most jumps that the quickest state may make in a gap, on average.
MOST_JUMPS = 2.0**31
# A gap is halved until it has no more jumps than this. A long series costs little where many gaps share its terms.
_JUMPS_ALONE, _JUMPS_SHARED = 2.0**-4, 2.0**5
_USUAL_DOUBLINGS = 4  # of a piece, back to its whole gap, as an estimate of the work counts them
_ROUNDINGS_APART = 8  # within which two probabilities are the same


class _Squaring(NamedTuple):
    moves: Float[Array, "n n"]
    left: Float[Array, ""]  # how many more times


def transition_over(
    rates: Float[Array, "few n n"], choice: Float[Array, " few"], elapsed: Float[Array, ""], is_shared: bool
) -> Float[Array, "n n"]:
    """`expm(Q elapsed)`, for the generator Q whose rates `choice` marks with a 1. NaN beyond `MOST_JUMPS`.

    It sums the series of the uniformised chain over a piece of the gap, and squares that. Every term is positive, so a
    rare move keeps its digits, an impossible one stays zero, and repeated rates need no care.

    The rates' diagonal must be zero. `is_shared` changes only the cost: it says that a `vmap` gives many gaps the same
    few sets of rates, whose powers are then computed once.
    """
    size, exits, most = rates.shape[-1], rates.sum(-1, keepdims=True), _JUMPS_SHARED if is_shared else _JUMPS_ALONE
    # The result is the same for any speed that is at least that of the quickest state.
    quickest = lax.stop_gradient(exits.max(1, keepdims=True))
    speeds, identity = jnp.where(quickest > 0, quickest, 1), jnp.eye(size, dtype=rates.dtype)
    jump, jumps = (rates + identity[None] * (speeds - exits)) / speeds, (choice * speeds.ravel()).sum() * elapsed
    halvings = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(jumps) / most, 1)))
    # A move may take as many jumps as there are other states, and needs all the terms from there on.
    orders = np.arange(1, size + _count_terms(most, float(jnp.finfo(rates.dtype).eps)), dtype=rates.dtype)

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return matmul(term, jump) * (most / (order + 1)), term

    # The terms are those of the longest piece, and this gap's piece is a share of that.
    terms, mean = scan(next_term, most * jump, jnp.asarray(orders))[1], jumps * jnp.exp2(-halvings)
    # The share is at most about 1. Without the bound, XLA may raise `mean` and `most` to powers apart, and overflow.
    share = jnp.minimum(mean / most, 2)
    series = identity + einsum("nf,nfjk->jk", outer(_powers(share, len(orders)), choice), terms)
    moves = _normalized(series * lax.stop_gradient(jnp.exp(-mean)))
    moves = _squared(moves, halvings, round(math.log2(MOST_JUMPS / most)))
    return jnp.where(jumps <= MOST_JUMPS, moves, jnp.nan)


def exponential(rates: Float[Array, "n n"], elapsed: Float[Array, ""], is_shared: bool = False) -> Float[Array, "n n"]:
    """`transition_over`, for one set of rates."""
    return transition_over(rates[None], jnp.ones(1, rates.dtype), elapsed, is_shared)


def count_numbers(size: int, is_shared: bool) -> int:
    """About how many `transition_over` holds for each gap, for so many states."""
    terms = size + _count_terms(_JUMPS_SHARED if is_shared else _JUMPS_ALONE, np.finfo(float).eps)
    return terms + size**2 * (_USUAL_DOUBLINGS + (0 if is_shared else terms))


def _count_terms(jumps: float, rounding: float) -> int:
    """How many a Poisson law of this mean has before the next is lost in rounding."""
    logs = (count * math.log(jumps) - math.lgamma(count + 1) - jumps for count in itertools.count())
    return next(count for count, log in enumerate(logs) if count > jumps and log < math.log(rounding))


def _powers(base: Float[Array, ""], count: int) -> Float[Array, " count"]:
    """From the first on. A table of products is several times quicker than `power`, or one long `cumprod`."""
    side = math.isqrt(count - 1) + 1
    low = jnp.cumprod(jnp.full(side, base))
    high = jnp.cumprod(jnp.where(np.arange(side) > 0, low[-1], 1))
    return outer(high, low).ravel()[:count]


def _squared(moves: Float[Array, "n n"], times: Float[Array, ""], most: int) -> Float[Array, "n n"]:
    """A loop of fixed length has a gradient. Its steps are skipped once no gap of a `vmap` needs them."""

    def if_needed(change: Callable[[_Squaring], _Squaring], state: _Squaring) -> _Squaring:
        return cond(anywhere(state.left > 0), change, lambda state: state, state)

    def once(state: _Squaring) -> _Squaring:
        moves = jnp.where(state.left > 0, _normalized(matmul(state.moves, state.moves)), state.moves)
        return _Squaring(moves, jnp.where(_has_mixed(moves), 0, state.left - 1))

    @jax.checkpoint
    def to_the_end(state: _Squaring) -> _Squaring:
        return scan(lambda state, _: (if_needed(once, state), None), state, jnp.arange(most))[0]

    return if_needed(to_the_end, _Squaring(moves, times)).moves


def _has_mixed(moves: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether all rows are alike, so that more time changes neither them nor their derivatives."""
    return (abs(moves - moves[:1]) <= _ROUNDINGS_APART * jnp.finfo(moves.dtype).eps * moves).all()


def _normalized(moves: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Squaring would otherwise double the rounding in a row's sum, each time."""
    return moves / moves.sum(1, keepdims=True)
