"""The transition probabilities of a chain in continuous time, which are the exponential of its generator."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jswitch.compiling import anywhere
from jswitch.recursions.linalg import matmul
from jswitch.recursions.scans import cond, scan

# A gap is halved until the quickest state makes no more than this many jumps in it, on average.
_JUMPS_IN_A_PIECE = 0.5
_MOST_HALVINGS = 32
MOST_JUMPS = _JUMPS_IN_A_PIECE * 2**_MOST_HALVINGS
# The terms that the series needs for all the digits of a type, by its bytes, beyond those of the longest path.
_SPARE_TERMS = {4: 7, 8: 12}


def transition_over(rates: Float[Array, "n n"], elapsed: Float[Array, ""]) -> Float[Array, "n n"]:
    """`expm(Q elapsed)`, for the generator Q with these rates, whose diagonal is zero. NaN beyond `MOST_JUMPS`.

    It sums the series of the uniformised chain over a short piece of the gap, and squares that. Every term is
    positive, so a rare move keeps its digits, an impossible one stays zero, and repeated rates need no care. Under
    `vmap` over gaps, the series' powers are computed once.
    """
    size, exits = len(rates), rates.sum(1)
    # The result is the same for any speed that is at least that of the quickest state.
    speed = lax.stop_gradient(jnp.where(exits.max() > 0, exits.max(), 1))
    identity = jnp.eye(size, dtype=rates.dtype)
    jump = rates / speed + identity * (1 - exits / speed)[None]
    jumps = speed * elapsed
    halvings = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(jumps) / _JUMPS_IN_A_PIECE, 1)))
    orders = np.arange(1, size + _SPARE_TERMS.get(rates.dtype.itemsize, 7), dtype=rates.dtype)

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        term = matmul(term, jump) / order
        return term, term

    terms = scan(next_term, identity, jnp.asarray(orders))[1]
    powers = jnp.cumprod(jnp.broadcast_to(jumps * jnp.exp2(-halvings), orders.shape))
    piece = identity + (powers[:, None, None] * terms).sum(0)

    def double(moves: Array, count: Array) -> tuple[Array, None]:
        def squared(moves: Array) -> Array:
            return jnp.where(count < halvings, _normalized(matmul(moves, moves)), moves)

        return cond(anywhere(count < halvings), squared, lambda moves: moves, moves), None

    moves = scan(double, _normalized(piece), jnp.arange(_MOST_HALVINGS, dtype=halvings.dtype))[0]
    return jnp.where(halvings <= _MOST_HALVINGS, moves, jnp.nan)


def _normalized(moves: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Squaring would otherwise double the rounding in a row's sum, each time."""
    return moves / moves.sum(1, keepdims=True)
