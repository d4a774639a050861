"""Short vectors and reductions over their first axis, written out where that is quicker than XLA's own loops."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jswitch.compiling import on_cpu
from jswitch.releases import HAS_TINY_LOOPS

Part = TypeVar("Part")

# A vector that a loop carries. As a tuple of numbers it stays in the registers, which halves the time of a step.
Carried = Array | tuple[Array, ...]

_MOST_WRITTEN_OUT = 16
MOST_APART = 8


def is_few(count: int) -> bool:
    """Whether a loop is quickest with this many numbers apart. Where XLA dispatches it op by op, none is."""
    return count <= MOST_APART and not HAS_TINY_LOOPS and on_cpu()


def apart(vector: Float[Array, " n"]) -> Carried:
    return tuple(vector) if is_few(len(vector)) else vector


def together(vector: Carried) -> Float[Array, " n"]:
    return jnp.stack(vector) if isinstance(vector, tuple) else vector


def _in_pairs(combine: Callable[[Part, Part], Part], parts: list[Part]) -> Part:
    while len(parts) > 1:
        parts = [functools.reduce(combine, parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


def _larger(a: Array, b: Array) -> Array:
    """One instruction, where `maximum` takes several to pass on a NaN."""
    return jnp.where(a > b, a, b)


def total(values: Carried | list[Array]) -> Float[Array, "..."]:
    if isinstance(values, tuple | list) or len(values) <= MOST_APART:
        return _in_pairs(jnp.add, list(values))
    return values.sum(0)


def largest(values: Carried) -> Float[Array, "..."]:
    """It may pass over a NaN."""
    if isinstance(values, tuple) or len(values) <= _MOST_WRITTEN_OUT:
        return _in_pairs(_larger, list(values))
    size = -(-len(values) // 8)
    return _in_pairs(
        _larger, [values[min(first, len(values) - size) :][:size] for first in range(0, len(values), size)]
    ).max(0)


def lowered(least: Array, values: Carried) -> Array:
    """A running minimum: one number for values that are apart, and otherwise one for each. It passes over a NaN."""

    def smaller(a: Array, b: Array) -> Array:
        return jnp.where(a < b, a, b)

    return smaller(_in_pairs(smaller, list(values)) if isinstance(values, tuple) else values, least)


def best(values: Carried) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The largest value, and the first place that has it."""
    if not isinstance(values, tuple) and len(values) > _MOST_WRITTEN_OUT:
        return values.max(), first_true(values == values.max())

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return _larger(b[0], a[0]), jnp.where(b[0] > a[0], b[1], a[1])

    return _in_pairs(better, [(value, jnp.int32(i)) for i, value in enumerate(values)])


def first_true(flags: Array) -> Int[Array, ""]:
    """Or the last place, if there is none."""
    return jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), len(flags) - 1).min()


def first_reaching(weights: Float[Array, " n"], share: Float[Array, ""]) -> Int[Array, ""]:
    """The first place at which the running total reaches this positive share of the whole. It has some weight."""
    return _reached(weights, share)[0]


def _reached(weights: Float[Array, " n"], share: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """That place, and the share of its own weight that is needed. Of many weights, the group is found first."""
    if len(weights) > MOST_APART:
        groups = jnp.pad(weights, (0, -len(weights) % MOST_APART)).reshape(-1, MOST_APART)
        group, share = _reached(total(groups.T), share)
        place, share = _reached(groups[group], share)
        return group * MOST_APART + place, share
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
