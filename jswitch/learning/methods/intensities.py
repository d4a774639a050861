"""EM's step for a `ContinuousTimeChain`: a Poisson regression of the expected jumps on the time spent before them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jswitch.chains.continuous_time import ContinuousTimeChain
from jswitch.learning.methods.logistic import LogisticSums, features_of
from jswitch.recursions.linalg import einsum
from jswitch.recursions.logspace import share
from jswitch.series.timeline import Interval


def jump_sums(
    chain: ContinuousTimeChain, counts: Float[Array, "steps K K"], intervals: Interval, centre: np.ndarray
) -> LogisticSums:
    """`counts` has the probability of each pair of regimes at the two ends of each interval.

    By Fisher's identity, the derivative in a log-rate is the expected number of such jumps, less the rate times the
    expected time in the regime that they leave. That time is itself the derivative in a leak out of the regime.
    """
    rates = jax.vmap(chain._rates_at)(intervals.inputs)

    def of_one(rates: Array, leaks: Array, interval: Interval) -> Array:
        return chain._moves_over(rates[None], jnp.ones(1, rates.dtype), interval, False, leaks)

    no_leaks = jnp.zeros_like(rates[..., 0])
    moves, pull_back = jax.vjp(lambda rates, leaks: jax.vmap(of_one)(rates, leaks, intervals), rates, no_leaks)
    of_rates, of_leaks = pull_back(share(counts, moves))
    features = features_of(intervals.inputs, centre)
    exposures = -of_leaks[..., None] * rates
    curvature = einsum("tjk,tf,tg->jkfg", exposures, features, features)
    apart = np.eye(chain.num_regimes, dtype=rates.dtype)[None, :, None, :, None]
    return LogisticSums(einsum("tjk,tf->jkf", of_rates * rates, features), curvature[:, :, :, None] * apart)
