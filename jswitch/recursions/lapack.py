"""Cholesky factors and triangular solves, called so that LAPACK does not get in the way of XLA's threads.

OpenBLAS starts threads of its own for a matrix of middling size, which then spin against XLA's. So such a matrix goes
in halves or in strips. And some releases of JAX hang if all their threads are at work on stacks of matrices at once.
There a large stack goes one matrix at a time.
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
from jswitch.recursions import tuning
from jswitch.releases import HANGS_ON_STACKS

# The multiplications under which a stack is not shared among threads.
_MOST_UNSHARED = 50_000

_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def cholesky(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The lower root of a symmetric matrix, with NaN if that is not definite."""
    if not tuning.THREADED_CHOLESKY_MIN_SIDE <= cov.shape[-1] <= 2 * tuning.UNTHREADED_MAX_SIDE:
        return (_cholesky_in_turn if HANGS_ON_STACKS and on_cpu() else jnp.linalg.cholesky)(cov)
    half, cov = cov.shape[-1] // 2, (cov + cov.mT) / 2
    first = cholesky(cov[..., :half, :half])
    below = solve_lower(first, cov[..., :half, half:]).mT
    second = cholesky(cov[..., half:, half:] - _matmul(below, below.mT))
    return jnp.block([[first, jnp.zeros_like(below.mT)], [below, second]])


def solve_lower(
    lower: Float[Array, "... n n"], right: Float[Array, "... n k"], transpose: bool = False
) -> Float[Array, "... n k"]:
    *lead, size, columns = right.shape
    lower = jnp.broadcast_to(lower, (*lead, size, size))
    solve = functools.partial(_solve_in_turn if HANGS_ON_STACKS and on_cpu() else _solve, transpose=transpose)
    if size * columns < tuning.THREADED_SOLVE_MIN_SIZE or size > tuning.UNTHREADED_MAX_SIDE:
        return solve(lower, right)
    width = (tuning.THREADED_SOLVE_MIN_SIZE - 1) // size
    strips = jnp.pad(right, [(0, 0)] * (right.ndim - 1) + [(0, -columns % width)]).reshape(*lead, size, -1, width)
    strips = strips.swapaxes(-2, -3)
    solved = solve(jnp.broadcast_to(lower[..., None, :, :], (*strips.shape[:-1], size)), strips)
    return solved.swapaxes(-2, -3).reshape(*lead, size, -1)[..., :columns]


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
