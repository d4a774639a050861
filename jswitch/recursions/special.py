"""Log-densities that keep their digits as a law nears its limit, where the textbook forms cancel."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jswitch.recursions.gaussian import LOG_TWO_PI
from jswitch.recursions.logspace import safe_log

# From here on, these terms of Stirling's series are right to double precision.
_LARGE = 8
_STIRLING_TERMS = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def _shifted(x: Array) -> tuple[Array, Array, Array]:
    """Whether x is too small for the series, x where it is, and the inverse of the argument that the series gets."""
    is_small = x < _LARGE
    return is_small, jnp.where(is_small, x, 1), 1 / jnp.where(is_small, x + _LARGE, x)


def _series(terms: Sequence[float], inverse: Array) -> Array:
    total = jnp.zeros_like(inverse)
    for term in reversed(terms):
        total = total * inverse**2 + term
    return total


@jax.custom_jvp
@jax.jit
def stirling_rest(x: Array) -> Array:
    """`log gamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2`, which is near `1 / (12 x)`.

    It takes a quarter of the operations of `lax.lgamma`, which also serves negative numbers, and so compiles quicker.
    """
    is_small, small, inverse = _shifted(x)
    # The recurrence of the gamma function leads from a large argument back to a small one.
    shares = math.prod((small + step) * inverse for step in range(1, _LARGE))
    back = -(small + 0.5) * jnp.log(small * inverse) - _LARGE - jnp.log(shares)
    return _series(_STIRLING_TERMS, inverse) * inverse + jnp.where(is_small, back, 0)


@jax.jit
def _slope_of_the_rest(x: Array) -> Array:
    """Written out, since JAX's own would keep an array for each operation, and take ten times as long."""
    is_small, small, inverse = _shifted(x)
    of_shares = sum(1 / (small + step) - inverse for step in range(1, _LARGE))
    back = -jnp.log(small * inverse) - (small + 0.5) * (1 / small - inverse) - of_shares
    terms = [-(2 * power + 1) * term for power, term in enumerate(_STIRLING_TERMS)]
    return _series(terms, inverse) * inverse**2 + jnp.where(is_small, back, 0)


stirling_rest.defjvps(lambda tangent, _, x: tangent * _slope_of_the_rest(x))


def log_factorial(count: Array) -> Array:
    some = jnp.maximum(count, 1)
    return jnp.where(count > 1, (some + 0.5) * jnp.log(some) - some + LOG_TWO_PI / 2 + stirling_rest(some), 0)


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


def beta_log_density(value: Array, concentration1: Array, concentration0: Array) -> Array:
    """That of one of two gamma variables, given that their sum is 1."""
    total = concentration1 + concentration0
    both = gamma_log_density(value, concentration1, total) + gamma_log_density(1 - value, concentration0, total)
    return both - (jnp.log(total) - LOG_TWO_PI) / 2 + stirling_rest(total)


def weibull_log_density(value: Array, scale: Array, concentration: Array) -> Array:
    log_value = jnp.log(value)
    power = concentration * (log_value - jnp.log(scale))
    return jnp.log(concentration) - log_value + power - jnp.exp(power)


def poisson_log_density(count: Array, rate: Array) -> Array:
    """Float64 has digits to spare for the plain form, which takes no logarithm for each count and rate."""
    if jnp.result_type(count, rate) == jnp.float64:
        return jnp.where(count > 0, count * safe_log(rate), 0) - rate - log_factorial(count)
    some = jnp.maximum(count, 1)
    excess = (rate - some) / some
    near = abs(excess) < 0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), safe_log(rate / some))
    height = -(jnp.log(some) + LOG_TWO_PI) / 2 - stirling_rest(some)
    return jnp.where(count > 0, height - some * (excess - log_ratio), -rate)


def negative_binomial_log_density(count: Array, mean: Array, concentration: Array) -> Array:
    surplus = log_rising(concentration, count) - (concentration + count) * jnp.log1p(mean / concentration)
    return jnp.where(count > 0, count * safe_log(mean), 0) - log_factorial(count) + surplus
