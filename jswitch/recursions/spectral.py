"""The nearest symmetric matrix whose eigenvalues are within bounds, with derivatives that are finite at ties."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jswitch.recursions import linalg
from jswitch.recursions.linalg import matmul, sandwich


def clip_eigenvalues(matrix: Float[Array, "... n n"], lower: float, upper: float) -> Float[Array, "... n n"]:
    if matrix.shape[-1] == 1:
        return jnp.where(matrix < lower, lower, jnp.where(matrix > upper, upper, matrix))
    return _clipped(linalg.symmetric(matrix), lower, upper)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _clipped(matrix: Float[Array, "... n n"], lower: float, upper: float) -> Float[Array, "... n n"]:
    values, vectors = _eigh(matrix)
    # As a correction, so that a matrix within the bounds keeps all its digits.
    return matrix + matmul(vectors * (jnp.clip(values, lower, upper) - values)[..., None, :], vectors.mT)


@_clipped.defjvp
def _clipped_jvp(lower: float, upper: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The formula of Daleckii and Krein. The derivative of an eigenvector would be infinite at a tie."""
    (matrix,), (tangent,) = primals, tangents
    values, vectors = _eigh(lax.stop_gradient(matrix))
    is_inside = ((values >= lower) & (values <= upper)).astype(values.dtype)
    gaps, clipped_gaps = _differences(values), _differences(jnp.clip(values, lower, upper))
    first = _slope(clipped_gaps, gaps, is_inside[..., None])
    at_ties = _slope(first - is_inside[..., None, :], gaps, 0)
    second = _slope(_differences(first), gaps[..., None, :, :], at_ties[..., None])
    change = sandwich(vectors.mT, tangent)
    # This is zero, but its own derivative is not, and gives the second derivative of the whole.
    drift = sandwich(vectors.mT, matrix - lax.stop_gradient(matrix))
    bend = (second * drift[..., :, :, None] * change[..., None, :, :]).sum(-2)
    return _clipped(matrix, lower, upper), sandwich(vectors, first * change + bend + bend.mT)


def _eigh(matrix: Float[Array, "... n n"]) -> tuple[Float[Array, "... n"], Float[Array, "... n n"]]:
    """The eigenvalues and eigenvectors. One rotation gives those of two dimensions, far sooner than LAPACK does."""
    if matrix.shape[-1] > 2:
        return jnp.linalg.eigh(matrix, symmetrize_input=False)
    angle = jnp.arctan2(2 * matrix[..., :1, 1:], matrix[..., :1, :1] - matrix[..., 1:, 1:]) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    vectors = linalg.block([[cos, -sin], [sin, cos]])
    return (vectors * matmul(matrix, vectors)).sum(-2), vectors


def _differences(values: Float[Array, "... n"]) -> Float[Array, "... n n"]:
    return values[..., :, None] - values[..., None, :]


def _slope(rise: Array, run: Array, at_ties: Array | float) -> Array:
    is_tie = abs(run) <= jnp.finfo(run.dtype).eps ** 0.5
    return jnp.where(is_tie, at_ties, rise / jnp.where(is_tie, 1, run))
