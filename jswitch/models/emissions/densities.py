"""Log-densities and moments, where NumPyro's own clip a probability, lose digits, or are missing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array
from numpyro.distributions import constraints
from numpyro.distributions.conjugate import NegativeBinomialLogits, NegativeBinomialProbs
from numpyro.distributions.discrete import ZeroInflatedProbs

from jswitch.models.emissions.emission import Emission
from jswitch.models.emissions.truncated_normal import TruncatedNormal
from jswitch.models.emissions.zero_inflated_gamma import ZeroInflatedGamma
from jswitch.recursions import gaussian, linalg, special
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.logspace import logsumexp, normalize, safe_log

# Where NumPyro's support has an edge at which the density is not finite, or lacks one at which it is.
_SUPPORTS = {
    dist.Beta: constraints.open_interval(0.0, 1.0),
    dist.Exponential: constraints.nonnegative,
    dist.HalfNormal: constraints.nonnegative,
    dist.HalfCauchy: constraints.nonnegative,
}
_WHOLE_NUMBERS = constraints.integer_greater_than(-(2**24))


def _successes(y: Array, log_yes: Array, log_no: Array, total: Array) -> Array:
    ways = special.log_factorial(total) - special.log_factorial(y) - special.log_factorial(total - y)
    return ways + jnp.where(y > 0, y * log_yes, 0) + jnp.where(y < total, (total - y) * log_no, 0)


def _beta_binomial(y: Array, concentration1: Array, concentration0: Array, total_count: Array) -> Array:
    """The binomial law that it nears as its concentrations grow, times what is left."""
    total = concentration1 + concentration0
    limit = _successes(y, jnp.log(concentration1 / total), jnp.log(concentration0 / total), total_count)
    rest = special.log_rising(concentration1, y) + special.log_rising(concentration0, total_count - y)
    return limit + rest - special.log_rising(total, total_count)


def _category(y: Array, logs: Array) -> Array:
    """With the categories first, each row reads its regimes from adjacent memory."""
    if not y.ndim:
        return jnp.take(jnp.moveaxis(logs, -1, 0), y.astype(jnp.int32), 0, mode="clip")
    lead = jnp.broadcast_shapes(y.shape, logs.shape[:-1])
    y, logs = jnp.broadcast_to(y, lead[-y.ndim :]), jnp.broadcast_to(logs, lead + logs.shape[-1:])
    return jax.vmap(_category, (-1, -2), -1)(y, logs)


def zero_or_count(y: Array, gate: Array, log_count: Array) -> Array:
    """The log-weights of a structural zero and of a count, on a new last axis."""
    parts = jnp.where(y == 0, safe_log(gate), -jnp.inf), safe_log(1 - gate) + log_count
    return jnp.stack(jnp.broadcast_arrays(*parts), -1)


def log_weights(mixing_distribution: Emission) -> Array:
    ((name, weights),) = mixing_distribution.arguments.items()
    return safe_log(weights) if name == "probs" else normalize(weights)[0]


def by_component(y: Array, mixing_distribution: Emission, component_distribution: Emission) -> Array:
    """The log-weight of each component of a mixture, on a new last axis."""
    return log_weights(mixing_distribution) + log_density_anywhere(component_distribution, y[..., None])


def _of_components(
    y: Array, mixing_distribution: Emission, component_distributions: list[Emission], **_: object
) -> Array:
    logs = jnp.stack(jnp.broadcast_arrays(*(log_density_anywhere(part, y) for part in component_distributions)), -1)
    return logsumexp(log_weights(mixing_distribution) + logs, -1)


_DENSITIES: dict[type, Callable[..., Array]] = {
    dist.BernoulliProbs: lambda y, probs: jnp.where(y > 0, safe_log(probs), safe_log(1 - probs)),
    dist.BernoulliLogits: lambda y, logits: jax.nn.log_sigmoid(jnp.where(y > 0, logits, -logits)),
    dist.BinomialProbs: lambda y, probs, total_count: _successes(y, safe_log(probs), safe_log(1 - probs), total_count),
    dist.BinomialLogits: lambda y, logits, total_count: _successes(
        y, jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits), total_count
    ),
    dist.BetaBinomial: _beta_binomial,
    dist.CategoricalProbs: lambda y, probs: _category(y, safe_log(probs)),
    dist.CategoricalLogits: lambda y, logits: _category(y, normalize(logits)[0]),
    dist.Poisson: lambda y, rate: special.poisson_log_density(y, rate),
    dist.ZeroInflatedPoisson: lambda y, gate, rate: logsumexp(
        zero_or_count(y, gate, special.poisson_log_density(y, rate)), -1
    ),
    ZeroInflatedProbs: lambda y, base_dist, gate: logsumexp(zero_or_count(y, gate, log_density(base_dist, y)), -1),
    dist.NegativeBinomial2: special.negative_binomial_log_density,
    dist.GammaPoisson: lambda y, concentration, rate: special.negative_binomial_log_density(
        y, concentration / rate, concentration
    ),
    NegativeBinomialProbs: lambda y, total_count, probs: special.negative_binomial_log_density(
        y, total_count * probs / (1 - probs), total_count
    ),
    NegativeBinomialLogits: lambda y, total_count, logits: special.negative_binomial_log_density(
        y, total_count * jnp.exp(logits), total_count
    ),
    dist.StudentT: lambda y, df, loc, scale: special.student_log_density((y - loc) ** 2, scale**2, df),
    dist.Gamma: special.gamma_log_density,
    dist.Beta: special.beta_log_density,
    dist.Weibull: special.weibull_log_density,
    dist.InverseGamma: lambda y, concentration, rate: (
        special.gamma_log_density(1 / y, concentration, rate) - 2 * jnp.log(y)
    ),
    dist.VonMises: lambda y, loc, concentration: (
        -2 * concentration * jnp.sin((y - loc) / 2) ** 2 - jnp.log(2 * np.pi * lax.bessel_i0e(concentration))
    ),
    dist.MixtureGeneral: _of_components,
    dist.MultivariateNormal: lambda y, loc, covariance_matrix: gaussian.log_density(
        y, Gaussian(loc, covariance_matrix)
    ),
}


# The families whose density is known to be right in float32, since it is one of those above or has nothing to cancel.
KEEP_DIGITS = {*_DENSITIES, dist.Normal, dist.LogNormal, dist.Exponential, dist.MixtureSameFamily, ZeroInflatedGamma}


def is_scalar_mixture(emission: Emission) -> bool:
    if emission.family is not dist.MixtureSameFamily:
        return False
    return not emission.arguments["component_distribution"].distribution().event_shape


def log_density(emission: Emission, y: Array) -> Array:
    """A law's log-density at a value that is in its support."""
    if is_scalar_mixture(emission):
        return logsumexp(by_component(y, **emission.arguments), -1)
    if emission.family in _DENSITIES:
        return _DENSITIES[emission.family](y, **emission.arguments)
    if (truncated := TruncatedNormal.of(emission)) is not None:
        return truncated.log_density(y)
    law = emission.distribution()
    if emission.family is dist.TransformedDistribution and not law.event_shape:
        return _transformed(emission.arguments["base_distribution"], law.transforms, y)
    if emission.family is dist.FoldedDistribution:
        return jnp.logaddexp(*(log_density_anywhere(emission.arguments["base_dist"], side) for side in (y, -y)))
    return law.log_prob(y.astype(int) if law.is_discrete else y).astype(y.dtype)


def log_density_anywhere(emission: Emission, y: Array) -> Array:
    """A log-density that is `-inf` outside the support.

    It serves a law inside another, whose support NumPyro does not pass on.
    """
    law = emission.distribution()
    support = support_of(emission, law)
    if support is constraints.real or law.event_shape:
        return log_density(emission, y)
    y = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, law.shape()))
    is_possible, harmless = support(y), jnp.asarray(support.feasible_like(y), y.dtype)
    return jnp.where(is_possible, log_density(emission, jnp.where(is_possible, y, harmless)), -jnp.inf)


def _transformed(base: Emission, transforms: list[dist.transforms.Transform], y: Array) -> Array:
    log_stretch = jnp.zeros((), y.dtype)
    for transform in reversed(transforms):
        before = transform.inv(y)
        y, log_stretch = before, log_stretch + transform.log_abs_det_jacobian(before, y)
    return log_density_anywhere(base, y) - log_stretch


def support_of(emission: Emission, law: dist.Distribution) -> constraints.Constraint:
    """A set that holds every value with a density. A mixture's components may each leave out a part of it."""
    if emission.family is dist.MixtureGeneral:
        first, *others = (
            support_of(part, part.distribution()) for part in emission.arguments["component_distributions"]
        )
        is_shared = all(other is first for other in others)
    elif emission.family is dist.MixtureSameFamily:
        part = emission.arguments["component_distribution"]
        first = support_of(part, part.distribution())
        is_shared = not any(np.ndim(bound) for bound in jax.tree.leaves(first))
    else:
        return _SUPPORTS.get(emission.family, law.support)
    return first if is_shared or law.event_shape else _WHOLE_NUMBERS if law.is_discrete else constraints.real


def _category_moments(probs: Array) -> tuple[Array, Array]:
    numbers = np.arange(probs.shape[-1], dtype=probs.dtype)
    mean = (probs * numbers).sum(-1)
    return mean, (probs * (numbers - mean[..., None]) ** 2).sum(-1)


def _share_moments(shares: Array, total: Array | float, inflation: Array) -> tuple[Array, Array]:
    spread = shares[..., None] * jnp.eye(shares.shape[-1], dtype=shares.dtype) - linalg.outer(shares, shares)
    return jnp.asarray(total)[..., None] * shares, inflation[..., None, None] * spread


_MOMENTS: dict[type, Callable[..., tuple[Array, Array]]] = {
    dist.CategoricalProbs: _category_moments,
    dist.CategoricalLogits: lambda logits: _category_moments(jnp.exp(normalize(logits)[0])),
    dist.NegativeBinomial2: lambda mean, concentration: (mean, mean + mean**2 / concentration),
    dist.VonMises: lambda loc, concentration: (
        loc,
        2 - 2 * lax.bessel_i1e(concentration) / lax.bessel_i0e(concentration),
    ),
    dist.MultivariateNormal: lambda loc, covariance_matrix: (loc, covariance_matrix),
    dist.Dirichlet: lambda concentration: _share_moments(
        concentration / concentration.sum(-1, keepdims=True), 1.0, 1 / (1 + concentration.sum(-1))
    ),
    dist.MultinomialProbs: lambda probs, total_count: _share_moments(probs, total_count, total_count),
    dist.MultinomialLogits: lambda logits, total_count: _share_moments(
        jax.nn.softmax(logits), total_count, total_count
    ),
}


def moments(emission: Emission) -> tuple[Array, Array]:
    """The mean, and the variance or the covariance. NumPyro's own are not of the right kind for vectors or angles."""
    if emission.family in _MOMENTS:
        return _MOMENTS[emission.family](**emission.arguments)
    if (truncated := TruncatedNormal.of(emission)) is not None:
        return truncated.moments()
    law = emission.distribution()
    if law.event_shape or is_circular(law.support):
        raise NotImplementedError
    return _category_moments(law.probs) if isinstance(law, dist.CategoricalProbs) else (law.mean, law.variance)


def is_circular(support: object) -> bool:
    return type(support) is type(dist.constraints.circular) and support.lower_bound == -np.pi  # type: ignore[attr-defined]
