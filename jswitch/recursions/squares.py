"""Weighted sums of the squares of many rows, as matrix products."""

from jax import lax
from jaxtyping import Array, Float

from jswitch.recursions.linalg import einsum, outer
from jswitch.recursions.scans import sum_over_chunks


def weighted_squares(weights: Float[Array, "rows cells"], values: Float[Array, "rows v"]) -> Float[Array, "cells v v"]:
    """For each cell, the sum over the rows of its weight times the row's outer product with itself."""
    cells, size = weights.shape[1], values.shape[1]

    def of_chunk(chunk: tuple[Array, Array]) -> Array:
        weights, values = chunk
        # The largest array has a row's values times either its weights or themselves, whichever are fewer.
        if cells > size:
            return einsum("tc,ti->ci", weights, outer(values, values).reshape(len(values), -1))
        columns, weighted = lax.optimization_barrier(values.T), outer(weights, values).reshape(len(values), -1)
        return einsum("at,ti->ai", columns, weighted).reshape(size, cells, size).swapaxes(0, 1)

    return sum_over_chunks(of_chunk, (weights, values), 2 * size * min(cells, size)).reshape(cells, size, size)
