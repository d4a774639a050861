"""Cholesky factors and triangular solves that cannot hang.

Some releases of JAX hang if all their threads are at work on stacks of matrices at once. There a large stack goes to
LAPACK one matrix at a time.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jswitch.compiling import on_cpu, vary_like
from jswitch.releases import HANGS_ON_STACKS

# The multiplications under which a stack is not shared among threads.
_MOST_UNSHARED = 50_000

_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def cholesky(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The lower root of a symmetric matrix, with NaN if that is not definite."""
    return (_cholesky_in_turn if HANGS_ON_STACKS and on_cpu() else jnp.linalg.cholesky)(cov)


def solve_lower(
    lower: Float[Array, "... n n"], right: Float[Array, "... n k"], transpose: bool = False
) -> Float[Array, "... n k"]:
    """Solve `lower x = right`, or with `transpose` the same for the transpose of `lower`."""
    lower = jnp.broadcast_to(lower, (*right.shape[:-1], right.shape[-2]))
    return (_solve_in_turn if HANGS_ON_STACKS and on_cpu() else _solve)(lower, right, transpose)


def _solve(lower: Array, right: Array, transpose: bool) -> Array:
    return jax.scipy.linalg.solve_triangular(lower, right, trans=int(transpose), lower=True)


def _in_turn(function: Callable[..., Array]) -> Callable[..., Array]:
    """On each matrix of a large stack, under `vmap` too. The result is like the last argument. It has no derivative."""

    @custom_vmap
    def on_each(*stacks: Array) -> Array:
        shape = stacks[-1].shape
        if math.prod(shape[:-2]) == 1 or math.prod(shape) * shape[-2] <= _MOST_UNSHARED:
            return function(*stacks)
        matrices = [stack.reshape(-1, *stack.shape[-2:]) for stack in stacks]
        return lax.map(lambda each: function(*each), matrices).reshape(shape)

    @on_each.def_vmap
    def on_more(size: int, batched: list[bool], *stacks: Array) -> tuple[Array, bool]:
        pairs = zip(stacks, batched, strict=True)
        return on_each(*(stack if is_batched else lax.broadcast(stack, (size,)) for stack, is_batched in pairs)), True

    return on_each


def _solve_in_turn(lower: Array, right: Array, transpose: bool) -> Array:
    lower, right = vary_like((lower, right), (lower, right))
    return lax.custom_linear_solve(
        functools.partial(_matmul, jnp.tril(lower).mT if transpose else jnp.tril(lower)),
        right,
        lambda _, right: _in_turn(functools.partial(_solve, transpose=transpose))(lower, right),
        lambda _, right: _in_turn(functools.partial(_solve, transpose=not transpose))(lower, right),
    )


@jax.custom_jvp
def _cholesky_in_turn(cov: Array) -> Array:
    return _in_turn(jnp.linalg.cholesky)(cov)


@_cholesky_in_turn.defjvp
def _cholesky_jvp(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    lower, change = _cholesky_in_turn(*primals), (changes[0] + changes[0].mT) / 2
    white = solve_lower(lower, solve_lower(lower, change).mT)
    return lower, _matmul(lower, (jnp.tril(white) + jnp.tril(white, -1)) / 2)
