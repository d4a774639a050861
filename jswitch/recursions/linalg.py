"""Linear algebra on stacks of matrices, in plain arithmetic when they are small.

A `dot` or a LAPACK call costs microseconds and stops XLA from compiling a loop into one kernel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

SMALL = 8
# A TPU multiplies in bfloat16 unless it is told otherwise.
HIGHEST = lax.Precision.HIGHEST


def einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=HIGHEST)


def matmul(a: Float[Array, "... i j"], b: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    if a.shape[-1] == 1:
        return a * b
    if max(*a.shape[-2:], b.shape[-1]) > SMALL:
        return jnp.matmul(a, b, precision=HIGHEST)
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def matvec(a: Float[Array, "... i j"], v: Float[Array, "... j"]) -> Float[Array, "... i"]:
    return matmul(a, v[..., None])[..., 0]


def outer(a: Float[Array, "... i"], b: Float[Array, "... j"]) -> Float[Array, "... i j"]:
    return a[..., :, None] * b[..., None, :]


def sandwich(a: Float[Array, "... i j"], cov: Float[Array, "... j j"]) -> Float[Array, "... i i"]:
    return matmul(matmul(a, cov), a.mT)


def symmetric(a: Float[Array, "... i i"]) -> Float[Array, "... i i"]:
    return (a + a.mT) / 2


def diagonal(a: Float[Array, "... i i"]) -> Float[Array, "... i"]:
    return jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 0).sum(-1)


def join(parts: Sequence[Array], axis: int, core: int) -> Array:
    """Concatenate along `axis`, after broadcasting all but the last `core` axes."""
    lead = jnp.broadcast_shapes(*(part.shape[: part.ndim - core] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, lead + part.shape[part.ndim - core :]) for part in parts], axis)


def block(rows: Sequence[Sequence[Array]]) -> Array:
    """A stack of block matrices."""
    return join([join(row, -1, 2) for row in rows], -2, 2)


def block_diagonal(a: Float[Array, "... i j"], b: Float[Array, "... k l"]) -> Float[Array, "... i+k j+l"]:
    corner = jnp.zeros((a.shape[-2], b.shape[-1]), a.dtype), jnp.zeros((b.shape[-2], a.shape[-1]), a.dtype)
    return block([[a, corner[0]], [corner[1], b]])


class Factors(NamedTuple):
    """`cov = lower diag(pivots) lower'`. A pivot is the variance of a coordinate given those before it."""

    lower: Float[Array, "... n n"]
    inverse: Float[Array, "... n n"]
    pivots: Float[Array, "... n"]

    @property
    def precisions(self) -> Float[Array, "... n"]:
        return jnp.where(self.pivots == 0, 0, 1 / jnp.where(self.pivots == 0, 1, self.pivots))


@jax.jit
def ldl(cov: Float[Array, "... n n"]) -> Factors:
    """Factor a covariance that may be singular. A pivot that is negative or lost in rounding comes out as zero."""
    size = cov.shape[-1]
    index, rounding = jnp.arange(size), 4 * size * jnp.finfo(cov.dtype).eps
    identity = jnp.broadcast_to(jnp.eye(size, dtype=cov.dtype), cov.shape)

    def eliminate(j: int | Array, carry: tuple[Array, Factors]) -> tuple[Array, Factors]:
        rest, (lower, inverse, pivots) = carry
        column, pivot = rest[..., j], rest[..., j, j][..., None]
        lost = pivot <= rounding * jnp.abs(cov[..., j, j][..., None])
        gain = jnp.where(lost | (index <= j), 0, column / jnp.where(lost, 1, pivot))
        return rest - outer(gain, column), Factors(
            jnp.where(index == j, lower + gain[..., None], lower),
            inverse - outer(gain, inverse[..., j, :]),
            jnp.where((index == j) & ~lost, pivot, pivots),
        )

    carry = cov, Factors(identity, identity, jnp.zeros(cov.shape[:-1], cov.dtype))
    if size > SMALL:
        return lax.fori_loop(0, size, eliminate, carry)[1]
    for j in range(size):
        carry = eliminate(j, carry)
    return carry[1]


@jax.jit
def inverse(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The inverse of a covariance, or a generalised inverse where it is singular."""
    factors = ldl(cov)
    return matmul(factors.inverse.mT * factors.precisions[..., None, :], factors.inverse)


def root(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """A lower triangular square root of a covariance that may be singular."""
    lower, _, pivots = ldl(cov)
    return lower * jnp.where(pivots == 0, 0, jnp.sqrt(jnp.where(pivots == 0, 1, pivots)))[..., None, :]


def solve_lower(
    lower: Float[Array, "... n n"], right: Float[Array, "... n k"], transpose: bool = False
) -> Float[Array, "... n k"]:
    return jax.scipy.linalg.solve_triangular(lower, right, trans=int(transpose), lower=True)


def is_definite(cov: Float[Array, "... n n"]) -> Bool[Array, "..."]:
    return (ldl(cov).pivots > 0).all(-1)


@jax.jit
def is_semidefinite(cov: Float[Array, "... n n"]) -> Bool[Array, "..."]:
    """Whether no direction has a negative variance, beyond rounding."""
    variances = diagonal(cov)
    slack = jnp.finfo(cov.dtype).eps ** 0.5 * variances
    isolated = (cov == 0).all(-1)
    return is_definite(cov + jnp.eye(cov.shape[-1], dtype=cov.dtype) * jnp.where(isolated, 1, slack)[..., None])
