"""Linear algebra on stacks of matrices, in plain arithmetic when they are small.

A `dot` or a LAPACK call costs microseconds and stops XLA from compiling a loop into one kernel.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jswitch.compiling import anywhere
from jswitch.recursions.lapack import cholesky, solve_lower
from jswitch.recursions.tuning import SMALL_MATRIX

Carry = TypeVar("Carry")

# A TPU multiplies in bfloat16 unless it is told otherwise.
HIGHEST = lax.Precision.HIGHEST


def aligned(*arrays: Any) -> list[Any]:
    """The arrays at one rank. A stack that lacks leading axes gets them, with size one, so that all broadcast."""
    rank = max(map(np.ndim, arrays))
    return [array[(None,) * (rank - np.ndim(array))] if 0 < np.ndim(array) < rank else array for array in arrays]


def add(a: Any, b: Any) -> Any:
    """The sum of two stacks, either of which may lack leading axes."""
    return operator.add(*aligned(a, b))


def subtract(a: Any, b: Any) -> Any:
    """The difference of two stacks, either of which may lack leading axes."""
    return operator.sub(*aligned(a, b))


def identity_like(a: Float[Array, "... n"]) -> Float[Array, "... n n"]:
    """The identity matrix for a stack of matrices, with leading axes of size one."""
    return jnp.eye(a.shape[-1], dtype=a.dtype)[(None,) * (a.ndim - 2)]


def over_coordinates(step: Callable[[int | Array, Carry], Carry], carry: Carry, indices: Sequence[int]) -> Carry:
    """Apply a step for each index: written out if they are few, so that XLA can fuse them, and otherwise in a loop."""
    # The first step may broadcast the carry, which a loop cannot.
    for index in indices if len(indices) <= SMALL_MATRIX else indices[:1]:
        carry = step(index, carry)
    if len(indices) <= SMALL_MATRIX:
        return carry
    return lax.scan(lambda carry, index: (step(index, carry), None), carry, jnp.array(indices[1:], np.int32))[0]


def einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=HIGHEST)


def matmul(a: Float[Array, "... i j"], b: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    a, b = aligned(a, b)
    if a.shape[-1] == 1:
        return a * b
    if max(*a.shape[-2:], b.shape[-1]) > SMALL_MATRIX:
        return jnp.matmul(a, b, precision=HIGHEST)
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def vector_product(v: Float[Array, " i"], a: Float[Array, "i j"]) -> Float[Array, " j"]:
    """`v @ a` in full precision.

    A CPU needs no asking for that precision, and if it is asked, JAX 0.12.2 takes a loop that is 25 times slower.
    """
    cpu, other = (functools.partial(jnp.matmul, precision=precision) for precision in (lax.Precision.DEFAULT, HIGHEST))
    return lax.platform_dependent(v, a, cpu=cpu, default=other)


def matvec(a: Float[Array, "... i j"], v: Float[Array, "... j"]) -> Float[Array, "... i"]:
    return matmul(a, v[..., None])[..., 0]


def outer(a: Float[Array, "... i"], b: Float[Array, "... j"]) -> Float[Array, "... i j"]:
    a, b = aligned(a, b)
    return a[..., :, None] * b[..., None, :]


def sum_of_outers(a: Float[Array, "k i"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """`a.T @ b`, in plain arithmetic if the result is small, however many terms it has."""
    return outer(a, b).sum(0) if max(a.shape[1], b.shape[1]) <= SMALL_MATRIX else matmul(a.T, b)


def sandwich(a: Float[Array, "... i j"], cov: Float[Array, "... j j"]) -> Float[Array, "... i i"]:
    return matmul(matmul(a, cov), a.mT)


def symmetric(a: Float[Array, "... i i"]) -> Float[Array, "... i i"]:
    return (a + a.mT) / 2


def diagonal(a: Float[Array, "... i i"]) -> Float[Array, "... i"]:
    return jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 0).sum(-1)


def from_diagonal(a: Float[Array, "... i"]) -> Float[Array, "... i i"]:
    return jnp.where(jnp.eye(a.shape[-1], dtype=bool), a[..., None], 0)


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

    @property
    def root(self) -> Float[Array, "... n n"]:
        pivots = self.pivots
        return self.lower * jnp.where(pivots == 0, 0, jnp.sqrt(jnp.where(pivots == 0, 1, pivots)))[..., None, :]

    @property
    def inverse_root(self) -> Float[Array, "... n n"]:
        """With a row of zeros for each pivot that is zero."""
        pivots = self.pivots
        return self.inverse * jnp.where(pivots == 0, 0, lax.rsqrt(jnp.where(pivots == 0, 1, pivots)))[..., None]


@jax.jit
def ldl(cov: Float[Array, "... n n"]) -> Factors:
    """Factor a covariance that may be singular. A pivot that is negative or lost in rounding comes out as zero."""
    size = cov.shape[-1]
    if size == 1:
        return Factors(jnp.ones_like(cov), jnp.ones_like(cov), jnp.where(cov <= 0, 0, cov)[..., 0])
    return _ldl(cov)


@jax.custom_jvp
def _ldl(cov: Float[Array, "... n n"]) -> Factors:
    if cov.shape[-1] <= SMALL_MATRIX:
        return _eliminated(cov)
    return lax.cond(_may_be_singular(cov), _eliminated, _by_cholesky, cov)


@_ldl.defjvp
def _ldl_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factors, Factors]:
    """A few products, where the derivative of each step of the elimination would be many kernels to compile."""
    factors, size = _ldl(*primals), primals[0].shape[-1]
    (change,), is_below = tangents, np.tri(size, k=-1, dtype=bool)[(None,) * (primals[0].ndim - 2)]
    # The elimination reads only the lower triangle.
    change = jnp.where(is_below, change, change.mT) if size <= SMALL_MATRIX else symmetric(change)
    change = sandwich(factors.inverse, change)
    shear = jnp.where(is_below, change * factors.precisions[..., None, :], 0)
    pivots = jnp.where(factors.pivots == 0, 0, diagonal(change))
    return factors, Factors(matmul(factors.lower, shear), -matmul(shear, factors.inverse), pivots)


def _may_be_singular(cov: Float[Array, "... n n"]) -> Bool[Array, ""]:
    frozen = lax.stop_gradient(cov)
    pivots = diagonal(cholesky(frozen)) ** 2
    return anywhere(~(pivots > 2 * _rounding(cov) * diagonal(frozen)))


def _rounding(cov: Array) -> float:
    return 4 * cov.shape[-1] * float(jnp.finfo(cov.dtype).eps)


def _by_cholesky(cov: Float[Array, "... n n"]) -> Factors:
    root = cholesky(cov)
    lower = root / diagonal(root)[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=cov.dtype), cov.shape)
    return Factors(lower, solve_lower(lower, identity), diagonal(root) ** 2)


def _eliminated(cov: Float[Array, "... n n"]) -> Factors:
    """Row operations take `[cov, I]` to `[diag(pivots) lower', inverse]`. As one array, each of them is one kernel."""
    size = cov.shape[-1]
    index, least = jnp.arange(size, dtype=np.int32)[(None,) * (cov.ndim - 2)], _rounding(cov) * abs(diagonal(cov))

    def eliminate(j: int | Array, both: Float[Array, "... n 2*n"]) -> Float[Array, "... n 2*n"]:
        row = both[..., j, :]
        lost = (pivot := row[..., j][..., None]) <= least[..., j][..., None]
        gain = jnp.where(lost | (index <= j), 0, row[..., :size] / jnp.where(lost, 1, pivot))
        # Without the barrier, XLA would redo the whole elimination inside each kernel that reads a factor.
        return lax.optimization_barrier(both - outer(gain, row))

    both = over_coordinates(eliminate, block([[cov.mT, identity_like(cov)]]), range(size - 1))
    scaled, pivots = both[..., :size].mT, diagonal(both[..., :size])
    lost = pivots <= least
    is_kept = (index[..., :, None] > index[..., None, :]) & ~lost[..., None, :]
    lower = jnp.where(is_kept, scaled / jnp.where(lost, 1, pivots)[..., None, :], identity_like(cov))
    return Factors(lower, both[..., size:], jnp.where(lost, 0, pivots))


@jax.jit
def inverse(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The inverse of a covariance, or a generalised inverse where it is singular."""
    factors = ldl(cov)
    return matmul(factors.inverse.mT * factors.precisions[..., None, :], factors.inverse)


def root(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """A lower triangular square root of a covariance that may be singular."""
    if cov.shape[-1] <= SMALL_MATRIX:
        return ldl(cov).root
    return lax.cond(_may_be_singular(cov), jax.checkpoint(lambda cov: _eliminated(cov).root), cholesky, cov)


def whitening(cov: Float[Array, "... n n"]) -> tuple[Float[Array, "... n n"], Float[Array, "..."]]:
    """The inverse of the lower root of a covariance that is surely definite, and that covariance's log-determinant."""
    _, inverse, pivots = ldl(cov) if cov.shape[-1] <= SMALL_MATRIX else _by_cholesky(cov)
    return inverse * lax.rsqrt(pivots)[..., None], jnp.log(pivots).sum(-1)


def is_definite(cov: Float[Array, "... n n"]) -> Bool[Array, "..."]:
    return (ldl(cov).pivots > 0).all(-1)


@jax.jit
def is_semidefinite(cov: Float[Array, "... n n"]) -> Bool[Array, "..."]:
    """Whether no direction has a negative variance, beyond rounding."""
    variances = diagonal(cov)
    slack = jnp.finfo(cov.dtype).eps ** 0.5 * variances
    isolated = (cov == 0).all(-1)
    return is_definite(cov + from_diagonal(jnp.where(isolated, 1, slack)))
