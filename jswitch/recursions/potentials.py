"""Gaussian potentials: what some data says of a state, as a factor that need not be a law itself.

A potential's precision may be zero in one direction and all but infinite in another. So it is kept as a noisy
measurement of the state, by which a Kalman step multiplies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jswitch.recursions import linalg
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linalg import add, matmul, matvec, sandwich, subtract
from jswitch.recursions.spectral import clip_eigenvalues

# A number under this many units in the last place of those that it came from may be nothing but rounding.
_ROUNDING = 100
# A slope may move a law by this many of its standard deviations, even if it moved its own prior by none.
_LEAST_REACH = 0.5


class Potential(NamedTuple):
    """`exp(slope' (x - centre)) N(0; loading (x - centre), noise_cov)`, up to a constant factor."""

    centre: Float[Array, "... n"]
    slope: Float[Array, "... n"]
    loading: Float[Array, "... r n"]
    noise_cov: Float[Array, "... r r"]
    own_pull: Float[Array, "..."]  # the square of the standard deviations by which it moved its own prior

    def to_power(self, power: float) -> "Potential":
        return self._replace(slope=power * self.slope, noise_cov=self.noise_cov / power)


def quotient(posterior: Gaussian, prior: Gaussian) -> Potential:
    """The potential that takes the prior to the posterior.

    In a direction where the posterior is the wider, it moves the mean and leaves the variance. Any law times such a
    potential is then a law again.
    """
    whiten, margin = _whitener(prior.cov), _ROUNDING * float(jnp.finfo(prior.cov.dtype).eps)
    kept = clip_eigenvalues(sandwich(whiten, posterior.cov), margin, 1 - margin)
    identity = linalg.identity_like(kept)
    explained = linalg.root(identity - kept).mT
    shift, noise_cov = matvec(whiten, subtract(posterior.mean, prior.mean)), identity - matmul(explained, explained.mT)
    return Potential(posterior.mean, matvec(whiten.mT, shift), matmul(explained, whiten), noise_cov, (shift**2).sum(-1))


def multiply(law: Gaussian, potential: Potential) -> tuple[Gaussian, Float[Array, "..."]]:
    """The law times the potential, normalised; and the logarithm of the integral that was divided out."""
    centre, slope, loading, noise_cov, own_pull = potential
    measured = matmul(loading, law.cov)
    factors = linalg.ldl(add(matmul(measured, loading.mT), noise_cov))
    gap = subtract(law.mean, centre)
    errors = matvec(factors.inverse, matvec(loading, gap))
    gain = matmul(matmul(factors.inverse, measured).mT * factors.precisions[..., None, :], factors.inverse)
    kept = linalg.identity_like(measured) - matmul(gain, loading)
    cov = linalg.symmetric(sandwich(kept, law.cov) + sandwich(gain, noise_cov))
    gap, shift = matvec(kept, gap), matvec(cov, slope)
    # A slope holds only near its centre. Followed to the end of a far wider law, it would outweigh all others.
    slope, most_pull, shift = linalg.aligned(slope, own_pull[..., None] + _LEAST_REACH**2, shift)
    share = jnp.maximum((slope * shift).sum(-1, keepdims=True) / most_pull, 1) ** -0.5
    slope, shift = share * slope, share * shift
    # No pivot is truly under the noise's margin, so one that comes out as zero was lost in rounding.
    pivots = jnp.where(factors.pivots == 0, jnp.finfo(cov.dtype).eps, factors.pivots)
    log_gain = (slope * (gap + shift / 2)).sum(-1) - (errors**2 * factors.precisions + jnp.log(pivots)).sum(-1) / 2
    return Gaussian(add(centre, gap + shift), cov), log_gain


def _whitener(cov: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The matrix that makes a law standard. It has a row of zeros for each direction with no variance but rounding."""
    factors = linalg.ldl(cov)
    is_null = factors.pivots <= _ROUNDING * float(jnp.finfo(cov.dtype).eps) * linalg.diagonal(cov)
    return factors._replace(pivots=jnp.where(is_null, 0, factors.pivots)).inverse_root
