"""Weighted sums of the squares of many rows, as matrix products."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jswitch.recursions.linalg import einsum, outer, sum_of_outers
from jswitch.recursions.scans import sum_over_chunks

# The squares are symmetric, so rows of twice this width or more are cut into strips, which skip the upper part.
_NARROWEST_STRIP = 48
_MOST_STRIPS = 4


def weighted_squares(weights: Float[Array, "rows cells"], values: Float[Array, "rows v"]) -> Float[Array, "cells v v"]:
    cells, size = weights.shape[1], values.shape[1]
    if size <= 3 or cells >= 2 * size:
        return _by_products(weights, values)
    cuts = np.linspace(0, size, np.clip(size // _NARROWEST_STRIP, 1, _MOST_STRIPS) + 1).astype(int).tolist()

    def of_chunk(chunk: tuple[Array, Array]) -> list[Array]:
        weights, values = chunk
        columns = lax.optimization_barrier(values.T)
        return [
            einsum("at,ti->ai", columns[first:], outer(weights, values[:, first:end]).reshape(len(values), -1))
            for first, end in itertools.pairwise(cuts)
        ]

    strips = sum_over_chunks(of_chunk, (weights, values), 2 * cells * size)
    strips = [jnp.pad(part, [(size - len(part), 0), (0, 0)]).reshape(size, cells, -1) for part in strips]
    lower = jnp.concatenate(strips, 2).swapaxes(0, 1)
    return jnp.where(np.tri(size, dtype=bool), lower, lower.mT)


def _by_products(weights: Float[Array, "rows cells"], values: Float[Array, "rows v"]) -> Float[Array, "cells v v"]:
    """For many cells, each row's products are formed once: of each column with those up to half a turn after it."""
    size = values.shape[1]

    def of_chunk(chunk: tuple[Array, Array]) -> Array:
        weights, values = chunk
        twice = jnp.concatenate([values, values], 1)
        products = [values * twice[:, gap : gap + size] for gap in range(size // 2 + 1)]
        return sum_of_outers(weights, jnp.concatenate(products, 1))

    first, second = np.sort(np.indices((size, size)), 0)
    places = np.where(
        2 * (second - first) <= size, (second - first) * size + first, (first - second + size) * size + second
    )
    return sum_over_chunks(of_chunk, (weights, values), 2 * size**2)[:, places]
