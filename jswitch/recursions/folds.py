"""Reductions over a short first axis, written out where that is quicker than XLA's own loops."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Part = TypeVar("Part")

# The most values whose sum, or whose maximum, is written out term by term.
_MOST_SUMMED, _MOST_WRITTEN_OUT = 8, 16


def _in_pairs(combine: Callable[[Part, Part], Part], parts: list[Part]) -> Part:
    while len(parts) > 1:
        parts = [functools.reduce(combine, parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


def _larger(a: Array, b: Array) -> Array:
    """One instruction, where `maximum` takes several to pass on a NaN."""
    return jnp.where(a > b, a, b)


def total(values: Array | list[Array]) -> Float[Array, "..."]:
    if isinstance(values, list) or len(values) <= _MOST_SUMMED:
        return _in_pairs(jnp.add, list(values))
    return values.sum(0)


def largest(values: Array | list[Array]) -> Float[Array, "..."]:
    """The maximum along the first axis. It may pass over a NaN."""
    if isinstance(values, list) or len(values) <= _MOST_WRITTEN_OUT:
        return _in_pairs(_larger, list(values))
    size = -(-len(values) // 8)
    return _in_pairs(
        _larger, [values[min(first, len(values) - size) :][:size] for first in range(0, len(values), size)]
    ).max(0)


def best(values: Float[Array, " n"]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The largest value, and the first place that has it."""
    if len(values) > _MOST_WRITTEN_OUT:
        return values.max(), first_true(values == values.max())

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return _larger(b[0], a[0]), jnp.where(b[0] > a[0], b[1], a[1])

    return _in_pairs(better, [(value, jnp.int32(i)) for i, value in enumerate(values)])


def first_true(flags: Array) -> Int[Array, ""]:
    """The first place that is true, or the last place if none is."""
    return jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), len(flags) - 1).min()


def first_reaching(weights: Float[Array, " n"], share: Float[Array, ""]) -> Int[Array, ""]:
    """The first place at which the running total reaches this positive share of the whole. It has some weight."""
    return _reached(weights, share)[0]


def _reached(weights: Float[Array, " n"], share: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Where the running total reaches a share, and the part of that weight which it needs. Many are taken in groups."""
    if len(weights) > _MOST_SUMMED:
        groups = jnp.pad(weights, (0, -len(weights) % _MOST_SUMMED)).reshape(-1, _MOST_SUMMED)
        group, share = _reached(total(groups.T), share)
        place, share = _reached(groups[group], share)
        return group * _MOST_SUMMED + place, share
    *parts, whole = itertools.accumulate(weights)
    goal, place, before, own = share * whole, jnp.int32(0), jnp.zeros_like(whole), weights[0]
    for part, weight in zip(parts, weights[1:], strict=True):
        place += (part < goal).astype(jnp.int32)
        before, own = jnp.where(part < goal, part, before), jnp.where(part < goal, weight, own)
    return place, jnp.minimum((goal - before) / own, 1)


@jax.custom_jvp
def sum_of_squares(values: Float[Array, "... n k"]) -> Float[Array, "... k"]:
    if values.shape[-2] > 4 * _MOST_WRITTEN_OUT:
        return (values**2).sum(-2)
    return total([values[..., i, :] ** 2 for i in range(values.shape[-2])])


sum_of_squares.defjvps(lambda change, _, values: 2 * (values * change).sum(-2))
