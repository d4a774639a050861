"""The transition probabilities of a chain in continuous time, which are the exponential of its generator."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jswitch.compiling import anywhere
from jswitch.recursions.linalg import einsum, matmul, outer
from jswitch.recursions.scans import cond, scan

# The most jumps that the quickest state may make in a gap, on average.
MOST_JUMPS = 2.0**31
# A gap is halved until it has no more jumps than this. A long series costs little where many gaps share its terms.
_JUMPS_ALONE, _JUMPS_SHARED = 2.0**-4, 2.0**5
_USUAL_DOUBLINGS = 4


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
    series = identity + einsum("nf,nfjk->jk", outer(_powers(mean / most, orders.astype(int)), choice), terms)
    moves = _normalized(series * lax.stop_gradient(jnp.exp(-mean)))

    def next_double(moves: Array, count: Array) -> tuple[Array, None]:
        def double(moves: Array) -> Array:
            return jnp.where(count < halvings, _normalized(matmul(moves, moves)), moves)

        return _if_anywhere(count < halvings, double, moves), None

    # A loop of fixed length has a gradient. Its steps are skipped once no gap needs them, and often all are.
    counts = np.arange(round(math.log2(MOST_JUMPS / most)), dtype=halvings.dtype)
    doubled = jax.checkpoint(lambda moves: scan(next_double, moves, jnp.asarray(counts))[0])
    moves = _if_anywhere(halvings > 0, doubled, moves)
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


def _powers(base: Float[Array, ""], exponents: Int[np.ndarray, " n"]) -> Float[Array, " n"]:
    """By the exponents' binary digits, which is several times quicker than `power` or `cumprod`."""
    powers = jnp.ones(len(exponents), base.dtype)
    for digit in range(int(exponents.max()).bit_length()):
        powers, base = powers * jnp.where((exponents >> digit) % 2 == 1, base, 1), base * base
    return powers


def _if_anywhere(flag: Bool[Array, ""], change: Callable[[Array], Array], moves: Array) -> Array:
    return cond(anywhere(flag), change, lambda moves: moves, moves)


def _normalized(moves: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Squaring would otherwise double the rounding in a row's sum, each time."""
    return moves / moves.sum(1, keepdims=True)
