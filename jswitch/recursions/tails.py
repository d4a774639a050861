"""Distribution functions as the logarithms of both tails, which keep their digits far out; and their inverses."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float

from jswitch.recursions.circular import wrapped
from jswitch.recursions.gaussian import LOG_TWO_PI
from jswitch.recursions.linalg import aligned
from jswitch.recursions.logspace import logsumexp, safe_log
from jswitch.recursions.scans import select
from jswitch.recursions.special import stirling_rest

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# Beyond this fall of its logarithm, an integrand adds nothing in double precision.
NEGLIGIBLE_FALL = 36


class Tails(NamedTuple):
    """A distribution function at some values, as the logarithms of both tails, which keep their digits far out.

    Args:
        lower: `log P(Y <= value)`.
        upper: `log P(Y > value)`.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    @classmethod
    def of_cdf(cls, cdf: Array) -> "Tails":
        """The tails, from `P(Y <= value)`."""
        cdf = jnp.clip(cdf, 0, 1)  # against rounding
        return cls(safe_log(cdf), safe_log(1 - cdf))

    def mirrored(self) -> "Tails":
        return Tails(self.upper, self.lower)

    def within(self, is_below: Array, is_above: Array | bool = False) -> "Tails":
        """Certainty, for values that lie outside the support."""
        lower, upper = select(is_below, Tails(-jnp.inf, 0.0), self)  # type: ignore[arg-type]
        return Tails(jnp.where(is_above, 0, lower), jnp.where(is_above, -jnp.inf, upper))


def mix(log_weights: Array, parts: Tails, axis: int) -> Tails:
    return Tails(*(logsumexp(jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + logs), axis) for logs in parts))


def normal(value: Array, mean: Array | float, deviation: Array | float) -> Tails:
    value, mean, deviation = aligned(value, mean, deviation)
    is_certain = deviation == 0
    score = (value - mean) / jnp.where(is_certain, 1, deviation)
    tails = symmetric(score, special.log_ndtr(-jnp.abs(score), 5))
    return tails.within(is_certain & (score < 0), is_certain & (score >= 0))


def beta(value: Array, a: Array, b: Array, rest: Array | None = None) -> Tails:
    """`rest` is `1 - value`, where that is known to more digits."""
    value, rest = jnp.clip(value, 0, 1), jnp.clip(1 - value if rest is None else rest, 0, 1)
    is_low = value * (a + b + 2) < a + 1
    near = special.betainc(jnp.where(is_low, a, b), jnp.where(is_low, b, a), jnp.where(is_low, value, rest))
    return select(is_low, tails := Tails(safe_log(near), jnp.log1p(-near)), tails.mirrored())


def symmetric(score: Array, log_far: Array) -> Tails:
    """The tails of a law that is symmetric about a score of zero, from the logarithm of the smaller one."""
    return select(score < 0, tails := Tails(log_far, jnp.log1p(-jnp.exp(log_far))), tails.mirrored())


def between(low: Tails, high: Tails) -> Array:
    """The logarithm of the mass between two values, from whichever side keeps its digits."""
    from_below = high.lower < low.upper
    larger, smaller = jnp.where(from_below, high.lower, low.upper), jnp.where(from_below, low.lower, high.upper)
    return larger + safe_log(-jnp.expm1(jnp.where(larger > smaller, smaller - larger, 0)))


def student(score: Array, df: Array) -> Tails:
    squares = score**2
    far = beta(df / (df + squares), df / 2, jnp.full_like(df, 0.5), 1 / (1 + df / squares)).lower - math.log(2)
    return symmetric(score, far)


def gamma(value: Array, shape: Array) -> Tails:
    """The tails of a gamma law.

    Its rate is 1. Where a tail underflows, its series is geometric to three digits, which a logarithm hardly feels.
    """
    value, tiny = jnp.maximum(value, 0), jnp.finfo(value.dtype).tiny
    lower, upper = special.gammainc(shape, value), special.gammaincc(shape, value)
    height = (
        special.xlogy(shape, value / shape) + shape - value + (jnp.log(shape) - LOG_TWO_PI) / 2 - stirling_rest(shape)
    )
    far_lower = height - jnp.log(shape) - jnp.log1p(-jnp.where(lower < tiny, value / (shape + 1), 0))
    far_upper = height - jnp.log(jnp.where(upper < tiny, value - shape + 1, 1))
    return Tails(
        jnp.where(lower < tiny, far_lower, safe_log(lower)), jnp.where(upper < tiny, far_upper, safe_log(upper))
    )


def whole(value: Array) -> Array:
    """The largest count that is no more than a value, within what the type can tell apart."""
    return jnp.clip(jnp.floor(value), 0, 0.1 / jnp.finfo(value.dtype).eps)


def poisson(value: Array, rate: Array) -> Tails:
    return gamma(rate, whole(value) + 1).mirrored().within(value < 0)


def negative_binomial(value: Array, mean: Array, concentration: Array) -> Tails:
    total = mean + concentration
    return beta(concentration / total, concentration, whole(value) + 1, mean / total).within(value < 0)


def von_mises(value: Array, centre: Array, concentration: Array) -> Tails:
    """The tails of a von Mises law from -pi, by Gauss-Legendre quadrature over the stretch where the density counts."""
    nodes, weights = (np.asarray(part / 2, value.dtype) for part in (_NODES + 1, _WEIGHTS))

    def turns(angle: Array) -> Array:
        """The mass from opposite the centre up to this angle, with one more for each whole turn."""
        gap = wrapped(angle - centre)
        length = jnp.arccos(jnp.maximum(jnp.cos(gap) - NEGLIGIBLE_FALL / concentration, -1)) - abs(gap)
        falls = 2 * concentration[..., None] * jnp.sin((abs(gap)[..., None] + length[..., None] * nodes) / 2) ** 2
        beyond = length * (weights * jnp.exp(-falls)).sum(-1) / (2 * np.pi * lax.bessel_i0e(concentration))
        return jnp.round((angle - centre - gap) / (2 * np.pi)) + jnp.where(gap < 0, beyond, 1 - beyond)

    return Tails.of_cdf(turns(jnp.clip(value, -np.pi, np.pi)) - turns(jnp.full_like(value, -np.pi)))


def normal_score(tails: Tails) -> Array:
    """The value at which a standard normal law has these tails."""
    log_far = jnp.minimum(*tails)
    is_beyond = log_far < 0.9 * math.log(jnp.finfo(log_far.dtype).tiny)
    # There the probability would underflow, so the tail's asymptotic series is solved by iteration.
    excess = squares = -2 * jnp.where(is_beyond & jnp.isfinite(log_far), log_far, -100) - LOG_TWO_PI
    for _ in range(5):
        squares = excess - jnp.log(squares) + 2 * jnp.log1p((-1 + (3 - 15 / squares) / squares) / squares)
    size = jnp.where(is_beyond, jnp.sqrt(squares), -special.ndtri(jnp.exp(jnp.where(is_beyond, -1, log_far))))
    size = jnp.where(log_far == -jnp.inf, jnp.inf, size)
    return jnp.where(tails.lower < tails.upper, -size, size)


class _BitRange(NamedTuple):
    """The bits of two floats, the higher of which reaches a level."""

    low: Array
    high: Array
    is_known: Array  # whether the tail at the higher one could be computed


def quantile(tails_at: Callable[[Array], Tails], level: Float[Array, "..."]) -> Float[Array, "..."]:
    """The least number whose lower tail reaches the level, for each entry; or NaN if that cannot be computed.

    Floats have the order of their bits. Bisecting those needs no bracket, and lands on a count exactly.
    """
    info, integer = jnp.finfo(level.dtype), np.dtype(f"int{8 * level.dtype.itemsize}")

    def excess(value: Array) -> Array:
        lower, upper = tails_at(value)
        return jnp.where(level <= 0.5, lower - jnp.log(level), jnp.log1p(-level) - upper)

    def as_bits(value: float) -> np.ndarray:
        return np.asarray(value, level.dtype).view(integer)

    one, fourfold = as_bits(1), as_bits(4) - as_bits(1)

    def as_float(bits: Array) -> Array:
        size = lax.bitcast_convert_type(abs(bits), level.dtype)
        return jnp.where(size < info.tiny, 0, jnp.where(bits < 0, -size, size))

    def bisect(excess: Callable[[Array], Array], guess: Array) -> Array:
        def is_open(bracket: _BitRange) -> Array:
            # Finding the very edge of what can be computed is dear, and the quantile would still lie beyond it.
            return bracket.low + jnp.where(bracket.is_known, 1, fourfold // 4).astype(integer) < bracket.high

        def halve(bracket: _BitRange) -> _BitRange:
            low, high, is_known = bracket
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            # A sum of masses costs as much as the value is large, so the bracket grows upward by steps.
            middle = jnp.minimum(middle, jnp.maximum(low, one) + fourfold)
            found = excess(as_float(jnp.where(is_open(bracket), middle, one)))
            # A formula can overflow only far out, where the side is plain.
            reached = jnp.where(jnp.isnan(found), middle > 0, found >= 0)
            moved = _BitRange(
                jnp.where(reached, low, middle),
                jnp.where(reached, middle, high),
                jnp.where(reached, ~jnp.isnan(found), is_known),
            )
            return select(is_open(bracket), moved, bracket)

        most = jnp.zeros_like(guess, integer) + as_bits(info.max / 4)
        everything = _BitRange(-most, most, jnp.zeros_like(guess, bool))
        found = lax.while_loop(lambda bracket: is_open(bracket).any(), halve, everything)
        return jnp.where(found.is_known, as_float(found.high), jnp.nan)

    def by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change * jnp.where(slope > 0, 1 / jnp.where(slope > 0, slope, 1), 0)

    return lax.custom_root(excess, jnp.zeros_like(level), bisect, by_slope)


def just_below(value: Array) -> Array:
    """Where a distribution function leaves out any mass on the value itself."""
    info = jnp.finfo(value.dtype)
    return value - jnp.maximum(abs(value) * info.eps, info.tiny**0.5)
