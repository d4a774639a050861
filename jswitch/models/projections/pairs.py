"""Reading the arguments of a `from_moments`."""

import jax.numpy as jnp
from jaxtyping import Array

from jswitch.chains.markov import MarkovChain
from jswitch.series.arrays import Values, is_traced, to_numbers


def checked_shape(name: str, value: Values, *shape: int | None) -> Array:
    """`value` as floats. A size of `None` may be anything."""
    array = jnp.asarray(to_numbers(name, value))
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("n" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} has shape {array.shape}, but must be ({wanted}). Give it all of its regime axes.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def chain_of_pairs(pair_probs: Values) -> MarkovChain:
    probs = checked_shape("pair_probs", pair_probs, None, None)
    probs = checked_shape("pair_probs", probs, len(probs), len(probs))
    margins = probs.sum(1)
    if not is_traced(margins) and not ((probs >= 0).all() and (margins > 0).all() and abs(margins.sum() - 1) < 1e-5):
        raise ValueError(
            "pair_probs is not a joint law of two regimes. Make all its entries together sum to 1, with none negative "
            "and no row of zeros."
        )
    return MarkovChain(probs / margins[:, None], margins / margins.sum())
