"""A normal law between bounds, which keeps its digits however far they lie from its centre.

A fit to values that decay from a bound sends the centre thousands of deviations away, toward an exponential law. The
textbook formulas cancel there, so everything here is measured from the peak: the kept value that is nearest the centre.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jswitch.models.emissions.emission import Emission
from jswitch.recursions.logspace import safe_log
from jswitch.recursions.tails import NEGLIGIBLE_FALL, Tails

_FAMILIES = dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution, dist.TwoSidedTruncatedDistribution
# This many Gauss-Legendre nodes integrate a whole bell to double precision.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# From this many deviations out, draws are by rejection, which there accepts five proposals in six or more.
_FAR = 2.0


class TruncatedNormal(NamedTuple):
    loc: Array
    scale: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, emission: Emission) -> "TruncatedNormal | None":
        """`None` for any other family."""
        arguments = emission.arguments
        if emission.family not in _FAMILIES or arguments["base_dist"].family is not dist.Normal:
            return None
        base = arguments["base_dist"].arguments
        bounds = arguments.get("low", -jnp.inf), arguments.get("high", jnp.inf)
        return cls(*jnp.broadcast_arrays(base["loc"], base["scale"], *bounds))

    @property
    def peak(self) -> Array:
        """The mode. It is only a point of reference, so that no result has a derivative in it."""
        return lax.stop_gradient(jnp.clip(self.loc, self.low, self.high))

    def log_density(self, y: Array) -> Array:
        return self._log_height(y - self.peak) - jnp.log(self._quadrature()[1].sum(-1))

    def moments(self) -> tuple[Array, Array]:
        offsets, masses = self._quadrature()
        shares = masses / masses.sum(-1, keepdims=True)
        mean = (shares * offsets).sum(-1)
        return self.peak + mean, (shares * (offsets - mean[..., None]) ** 2).sum(-1)

    def tails(self, y: Array) -> Tails:
        cut = jnp.clip(y, self.low, self.high)
        below, above = (
            self._log_height(part.peak - self.peak) + safe_log(part._quadrature()[1].sum(-1))
            for part in (self._replace(high=cut), self._replace(low=cut))
        )
        return Tails(-jax.nn.softplus(above - below), -jax.nn.softplus(below - above))

    def mend_far_draws(self, key: PRNGKeyArray, drawn: Array) -> Array:
        """NumPyro inverts a distribution function that underflows in a far tail. There this uses Marsaglia's method."""
        side, gap = jnp.sign(self.peak - self.loc), abs(self.peak - self.loc) / self.scale
        share_kept = -jnp.expm1(self._log_height(jnp.where(side < 0, self.low, self.high) - self.peak))

        def propose(state: tuple[PRNGKeyArray, Array, Array]) -> tuple[PRNGKeyArray, Array, Array]:
            key, values, is_wanted = state
            key, own_key = jax.random.split(key)
            level, chance = jax.random.uniform(own_key, (2, *drawn.shape), drawn.dtype)
            step = _step_that_falls(-jnp.log1p(-level * share_kept), gap)
            values = jnp.where(is_wanted, self.peak + side * self.scale * step, values).astype(drawn.dtype)
            return key, values, is_wanted & (chance * (gap + step) > gap)

        first = key, drawn, jnp.broadcast_to(gap > _FAR, drawn.shape)
        return lax.while_loop(lambda state: state[2].any(), propose, first)[1]

    def _log_height(self, offset: Array) -> Array:
        """The log-density at this offset from the peak, less that at the peak."""
        return -offset / self.scale * ((offset / 2 + (self.peak - self.loc)) / self.scale)

    def _quadrature(self) -> tuple[Float[Array, "... nodes"], Float[Array, "... nodes"]]:
        """Offsets from the peak over the stretch where the density counts, and their masses for a height of 1 there."""
        law = TruncatedNormal(*(part[..., None] for part in self))
        reach = lax.stop_gradient(law.scale * _step_that_falls(NEGLIGIBLE_FALL, abs(law.peak - law.loc) / law.scale))
        first, last = jnp.maximum(law.low - law.peak, -reach), jnp.minimum(law.high - law.peak, reach)
        nodes, weights = (np.asarray(part / 2, first.dtype) for part in (_NODES + 1, _WEIGHTS))
        offsets = first + (last - first) * nodes
        return offsets, (last - first) * weights * jnp.exp(law._log_height(offsets))


def _step_that_falls(fall: Array | float, gap: Array) -> Array:
    """How much further out than `gap` a standard normal's log-density has fallen by this much."""
    return 2 * fall / (gap + jnp.sqrt(gap**2 + 2 * fall))
