"""The distribution function of each family, and of each coordinate of a vector. NumPyro lacks many of them."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array
from numpyro.distributions.conjugate import NegativeBinomialLogits, NegativeBinomialProbs
from numpyro.distributions.discrete import ZeroInflatedProbs

from jswitch.models.emissions import densities
from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.truncated_normal import TruncatedNormal
from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma
from jswitch.recursions import linalg, tails
from jswitch.recursions.logspace import normalize, safe_log
from jswitch.recursions.scans import select
from jswitch.recursions.tails import Tails

# The most values whose masses are added up, for a discrete family with no formula.
_MOST_TERMS = 10**6


def _successes(y: Array, yes: Array, no: Array, total: Array) -> Tails:
    count = jnp.minimum(tails.whole(y), jnp.maximum(total - 1, 0))
    return tails.beta(no, jnp.maximum(total - count, 1), count + 1, yes).within(y < 0, y >= total)


def _by_logits(y: Array, logits: Array, total_count: Array) -> Tails:
    return _successes(y, jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits), total_count)


def _category(y: Array, logs: Array) -> Tails:
    reached = jnp.arange(logs.shape[-1], dtype=y.dtype) <= y[..., None]
    return tails.mix(logs, Tails(jnp.where(reached, 0, -jnp.inf), jnp.where(reached, -jnp.inf, 0)), -1)


def _inflated(y: Array, gate: Array, base: Tails) -> Tails:
    lower, upper = (safe_log(1 - gate) + logs for logs in base)
    return Tails(jnp.logaddexp(lower, safe_log(gate)), upper).within(y < 0)


def _decaying(fall: Array) -> Tails:
    """With the upper tail `exp(-fall)`."""
    return Tails(safe_log(-jnp.expm1(-fall)), -fall)


def _truncated(y: Array, base_dist: Emission, low: Array | None = None, high: Array | None = None) -> Tails:
    """In logarithms throughout, since the part that is kept may be a far tail."""
    here = tails_of(base_dist, y)
    nothing = Tails(jnp.full_like(here.lower, -jnp.inf), jnp.zeros_like(here.upper))
    start = nothing if low is None else tails_of(base_dist, low)
    end = nothing.mirrored() if high is None else tails_of(base_dist, high)
    total = tails.between(start, end)
    found = Tails(tails.between(start, here) - total, tails.between(here, end) - total)
    return found.within(y < (-jnp.inf if low is None else low), y >= (jnp.inf if high is None else high))


def _of_components(
    y: Array, mixing_distribution: Emission, component_distributions: list[Emission], **_: object
) -> Tails:
    each = [tails_of(component, y) for component in component_distributions]
    parts = Tails(*(jnp.stack(jnp.broadcast_arrays(*logs), -1) for logs in zip(*each, strict=True)))
    return tails.mix(densities.log_weights(mixing_distribution), parts, -1)


_TAILS: dict[type, Callable[..., Tails]] = {
    dist.Normal: lambda y, loc, scale: tails.normal(y, loc, scale),
    dist.LogNormal: lambda y, loc, scale: tails.normal(jnp.log(jnp.where(y > 0, y, 1)), loc, scale).within(y <= 0),
    dist.StudentT: lambda y, df, loc, scale: tails.student((y - loc) / scale, df),
    dist.Cauchy: lambda y, loc, scale: tails.student((y - loc) / scale, jnp.ones_like(scale)),
    dist.Laplace: lambda y, loc, scale: tails.symmetric(y - loc, -abs(y - loc) / scale - math.log(2)),
    dist.Logistic: lambda y, loc, scale: tails.symmetric(y - loc, jax.nn.log_sigmoid(-abs(y - loc) / scale)),
    dist.LeftTruncatedDistribution: _truncated,
    dist.RightTruncatedDistribution: _truncated,
    dist.TwoSidedTruncatedDistribution: _truncated,
    dist.MixtureGeneral: _of_components,
    dist.Exponential: lambda y, rate: _decaying(rate * jnp.maximum(y, 0)),
    dist.Weibull: lambda y, scale, concentration: _decaying((jnp.maximum(y, 0) / scale) ** concentration),
    dist.Gamma: lambda y, concentration, rate: tails.gamma(rate * y, concentration),
    ZeroInflatedGamma: lambda y, gate, concentration, rate: _inflated(y, gate, tails.gamma(rate * y, concentration)),
    dist.Beta: lambda y, concentration1, concentration0: tails.beta(y, concentration1, concentration0),
    dist.VonMises: lambda y, loc, concentration: tails.von_mises(y, loc, concentration),
    dist.Poisson: tails.poisson,
    dist.ZeroInflatedPoisson: lambda y, gate, rate: _inflated(y, gate, tails.poisson(y, rate)),
    ZeroInflatedProbs: lambda y, base_dist, gate: _inflated(y, gate, tails_of(base_dist, y)),
    dist.BernoulliProbs: lambda y, probs: _category(y, safe_log(jnp.stack([1 - probs, probs], -1))),
    dist.BernoulliLogits: lambda y, logits: _category(y, jax.nn.log_sigmoid(jnp.stack([-logits, logits], -1))),
    dist.BinomialProbs: lambda y, probs, total_count: _successes(y, probs, 1 - probs, total_count),
    dist.BinomialLogits: _by_logits,
    dist.CategoricalProbs: lambda y, probs: _category(y, safe_log(probs)),
    dist.CategoricalLogits: lambda y, logits: _category(y, normalize(logits)[0]),
    dist.GeometricProbs: lambda y, probs: _decaying(-(tails.whole(y) + 1) * jnp.log1p(-probs)).within(y < 0),
    dist.NegativeBinomial2: tails.negative_binomial,
    dist.GammaPoisson: lambda y, concentration, rate: tails.negative_binomial(y, concentration / rate, concentration),
    NegativeBinomialProbs: lambda y, total_count, probs: tails.negative_binomial(
        y, total_count * probs / (1 - probs), total_count
    ),
    NegativeBinomialLogits: lambda y, total_count, logits: tails.negative_binomial(
        y, total_count * jnp.exp(logits), total_count
    ),
    dist.MultivariateNormal: lambda y, loc, covariance_matrix: tails.normal(
        y, loc, jnp.sqrt(linalg.diagonal(covariance_matrix))
    ),
    dist.Dirichlet: lambda y, concentration: tails.beta(
        y, concentration, concentration.sum(-1, keepdims=True) - concentration
    ),
    dist.MultinomialProbs: lambda y, probs, total_count: _successes(y, probs, 1 - probs, total_count[..., None]),
    dist.MultinomialLogits: lambda y, logits, total_count: _successes(
        y, jax.nn.softmax(logits), 1 - jax.nn.softmax(logits), total_count[..., None]
    ),
}


def tails_of(emission: Emission, y: Array) -> Tails:
    """A law's tails at any real value. It raises `NotImplementedError` if its distribution function is unknown."""
    if densities.is_scalar_mixture(emission):
        parts = tails_of(emission.arguments["component_distribution"], y[..., None])
        return tails.mix(densities.log_weights(emission.arguments["mixing_distribution"]), parts, -1)
    if (truncated := TruncatedNormal.of(emission)) is not None:
        return truncated.tails(y)
    if emission.family in _TAILS:
        return _TAILS[emission.family](y, **emission.arguments)
    law = emission.distribution()
    if law.event_shape:
        raise NotImplementedError
    if emission.family is dist.TransformedDistribution:
        return _transformed(emission, law, y)
    lowest, highest = getattr(law.support, "lower_bound", -jnp.inf), getattr(law.support, "upper_bound", jnp.inf)
    if law.is_discrete and hasattr(law.support, "lower_bound"):
        return Tails.of_cdf(_summed(emission, y, jnp.asarray(lowest, y.dtype), highest))
    cdf = law.cdf(jnp.clip(y, lowest, highest)).astype(y.dtype)
    return Tails.of_cdf(cdf).within(y < lowest, y >= highest)


def _transformed(emission: Emission, law: dist.TransformedDistribution, y: Array) -> Tails:
    """The base's own tails, which know where its support ends."""
    lowest, highest = getattr(law.support, "lower_bound", -jnp.inf), getattr(law.support, "upper_bound", jnp.inf)
    value, sign = jnp.clip(y, lowest, highest), 1
    for transform in reversed(law.transforms):
        value, sign = transform.inv(value), sign * transform.sign
    found = tails_of(emission.arguments["base_distribution"], value)
    return select(jnp.asarray(sign) > 0, found, found.mirrored()).within(y <= lowest, y >= highest)


def _summed(emission: Emission, y: Array, lowest: Array, highest: Array | float) -> Array:
    """The masses up to y, added one by one; or NaN where that would take too many."""

    def is_unfinished(terms: Array, total: Array) -> Array:
        return (lowest + terms <= jnp.minimum(y, highest)) & (total < 1 - 100 * jnp.finfo(y.dtype).eps)

    def has_more(state: tuple[Array, Array]) -> Array:
        return is_unfinished(*state).any() & (state[0] < _MOST_TERMS)

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        terms, total = state
        mass = jnp.exp(densities.log_density(emission, lowest + terms))
        return terms + 1, total + jnp.where(lowest + terms <= jnp.minimum(y, highest), mass, 0)

    shape = jnp.broadcast_shapes(y.shape, emission.distribution().batch_shape)
    terms, total = lax.while_loop(has_more, add, (jnp.zeros((), y.dtype), jnp.zeros(shape, y.dtype)))
    return jnp.where(is_unfinished(terms, total), jnp.nan, total)
