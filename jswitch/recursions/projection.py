"""Linear steps that keep some moments of a given one: the nearest exact, the reversed and the classical step."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Affine, Gaussian, regress
from jswitch.recursions.linalg import matmul, matvec, sandwich, symmetric


@eqx.filter_jit
def from_moments(before: Gaussian, after: Gaussian, cross_cov: Float[Array, "... n m"]) -> Affine:
    """The step that joins two laws with the covariance `Cov(before, after)`."""
    dynamics = matmul(cross_cov.mT, linalg.inverse(before.cov))
    offset = after.mean - matvec(dynamics, before.mean)
    return Affine(dynamics, offset, symmetric(after.cov - matmul(dynamics, cross_cov)))


def reverse(before: Gaussian, step: Affine) -> Affine:
    return from_moments(step.move(before), before, matmul(step.dynamics, before.cov))


@eqx.filter_jit
def nearest_exact(before: Gaussian, step: Affine, m: int) -> tuple[Affine, Bool[Array, "..."]]:
    """The step in which y does not depend on the previous x, and whether it keeps every other moment.

    Those moments may belong to no Gaussian. The step then keeps the law of x given everything else.
    """
    dynamics, after = step.dynamics, step.move(before)
    y = slice(m, None)
    observed = from_moments(before.part(y), after.part(y), matmul(before.cov[..., y, :], dynamics[..., y, :].mT))
    zeros = jnp.zeros((dynamics.shape[-1] - m, m), dynamics.dtype)
    y_rows = linalg.block([[zeros, observed.dynamics]])

    kept = linalg.block([[dynamics[..., :m, :]], [y_rows]])
    noise_cov = symmetric(step.noise_cov + sandwich(dynamics, before.cov) - sandwich(kept, before.cov))
    valid = linalg.is_semidefinite(noise_cov)

    gain, remainder = regress(step.noise_cov, m)
    changed = linalg.block([[dynamics[..., :m, :] + matmul(gain, y_rows - dynamics[..., y, :])], [y_rows]])
    fallback_cov = joint_cov(gain, remainder, observed.noise_cov)

    dynamics = jnp.where(valid[..., None, None], kept, changed)
    noise_cov = jnp.where(valid[..., None, None], noise_cov, fallback_cov)
    return Affine(dynamics, after.mean - matvec(dynamics, before.mean), noise_cov), valid


@eqx.filter_jit
def keep_physics(step: Affine, emission: Affine) -> tuple[Affine, Bool[Array, ""], Bool[Array, ""]]:
    """Feed the previous row's emission noise back, with gains that cancel the dependence of y on the previous x.

    Also whether such gains exist, and whether the noise that is left has a covariance.
    """
    m = emission.dynamics.shape[-1]
    wanted = step.dynamics[..., m:, :m]
    to_y = matmul(wanted, jnp.linalg.pinv(emission.dynamics))
    to_x = matmul(regress(step.noise_cov, m)[0], to_y)
    gain, state_block = linalg.block([[to_x], [to_y]]), step.dynamics[..., :m, :m] - matmul(to_x, emission.dynamics)
    dynamics = linalg.block([[state_block, to_x], [jnp.zeros_like(wanted), to_y]])
    noise_cov = symmetric(step.noise_cov - sandwich(gain, emission.noise_cov))
    slack = jnp.finfo(wanted.dtype).eps ** 0.5 * jnp.abs(wanted).max()
    solvable = (jnp.abs(matmul(to_y, emission.dynamics) - wanted) <= slack).all()
    positive = linalg.is_semidefinite(noise_cov).all() & linalg.is_definite(noise_cov[..., m:, m:]).all()
    offset = jnp.where(solvable, step.offset - matvec(gain, emission.offset), jnp.nan)
    return Affine(dynamics, offset, noise_cov), solvable, positive


def joint_cov(gain: Float[Array, "... m q"], remainder: Float[Array, "... m m"], cov: Array) -> Float[Array, "... d d"]:
    """The covariance of `(gain y + N(0, remainder), y)`, for y of covariance `cov`."""
    cross = matmul(gain, cov)
    return linalg.block([[symmetric(remainder + matmul(cross, gain.mT)), cross], [cross.mT, cov]])


@eqx.filter_jit
def nearest_classical(before: Gaussian, step: Affine, m: int) -> Affine:
    """The step in which x is a Markov chain and y depends on the current x alone, with the same laws for both."""
    after, x, y = step.move(before), slice(m), slice(m, None)
    state = from_moments(before.part(x), after.part(x), matmul(before.cov[..., x, :], step.dynamics[..., x, :].mT))
    emission = from_moments(after.part(x), after.part(y), after.cov[..., x, y])
    q, dtype = emission.offset.shape[-1], emission.offset.dtype
    lift = linalg.block([[jnp.eye(m, dtype=dtype)], [emission.dynamics]])
    return Affine(
        linalg.block([[matmul(lift, state.dynamics), jnp.zeros((m + q, q), dtype)]]),
        linalg.join([state.offset, emission.move_mean(state.offset)], -1, 1),
        symmetric(
            sandwich(lift, state.noise_cov) + linalg.block_diagonal(jnp.zeros((m, m), dtype), emission.noise_cov)
        ),
    )
