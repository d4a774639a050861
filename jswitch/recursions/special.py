"""Log-densities that keep their digits as a law nears its limit, where the textbook forms cancel."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jswitch.recursions.gaussian import LOG_TWO_PI
from jswitch.recursions.logspace import safe_log

# From here on, three terms of Stirling's series are right to double precision.
_LARGE = 100.0


def stirling_rest(x: Array) -> Array:
    """`log gamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2`, which is near `1 / (12 x)`."""
    large, small = jnp.maximum(x, _LARGE / 2), jnp.minimum(x, 2 * _LARGE)
    series = (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    return jnp.where(x > _LARGE, series, lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_TWO_PI / 2)


def log_rising(x: Array, steps: Array | float) -> Array:
    """`log(gamma(x + steps) / (gamma(x) x ** steps))`, which falls to zero as x grows."""
    return (x + steps - 0.5) * jnp.log1p(steps / x) - steps + stirling_rest(x + steps) - stirling_rest(x)


def student_log_density(squared_error: Array, squared_scale: Array, df: Array) -> Array:
    height = log_rising(df / 2, 0.5) - LOG_TWO_PI / 2
    return height - (jnp.log(squared_scale) + (df + 1) * jnp.log1p(squared_error / (df * squared_scale))) / 2


def gamma_log_density(value: Array, concentration: Array, rate: Array) -> Array:
    log_value = jnp.log(value)
    log_ratio = log_value + jnp.log(rate / concentration)  # to the mean
    height = (jnp.log(concentration) - LOG_TWO_PI) / 2 - stirling_rest(concentration)
    return height - log_value - concentration * (jnp.expm1(log_ratio) - log_ratio)


def poisson_log_density(count: Array, rate: Array) -> Array:
    """Float64 has digits to spare for the plain form, which takes no logarithm for each count and rate."""
    if jnp.result_type(count, rate) == jnp.float64:
        return jnp.where(count > 0, count * safe_log(rate), 0) - rate - lax.lgamma(count + 1)
    some = jnp.maximum(count, 1)
    excess = (rate - some) / some
    near = abs(excess) < 0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), safe_log(rate / some))
    height = -(jnp.log(some) + LOG_TWO_PI) / 2 - stirling_rest(some)
    return jnp.where(count > 0, height - some * (excess - log_ratio), -rate)


def negative_binomial_log_density(count: Array, mean: Array, concentration: Array) -> Array:
    surplus = log_rising(concentration, count) - (concentration + count) * jnp.log1p(mean / concentration)
    return jnp.where(count > 0, count * safe_log(mean), 0) - lax.lgamma(count + 1) + surplus
