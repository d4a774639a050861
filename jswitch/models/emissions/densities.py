"""Log-densities and moments, where NumPyro's own clip a probability, lose digits, or are missing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array
from numpyro.distributions.conjugate import NegativeBinomialLogits, NegativeBinomialProbs
from numpyro.distributions.discrete import ZeroInflatedProbs

from jswitch.compiling import not_inlined
from jswitch.models.emissions.emission import Emission
from jswitch.recursions import gaussian, linalg, special
from jswitch.recursions.logspace import logsumexp, normalize, safe_log


def _successes(y: Array, log_yes: Array, log_no: Array, total: Array) -> Array:
    ways = lax.lgamma(total + 1) - lax.lgamma(y + 1) - lax.lgamma(total - y + 1)
    return ways + jnp.where(y > 0, y * log_yes, 0) + jnp.where(y < total, (total - y) * log_no, 0)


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


def by_component(y: Array, mixing_distribution: Emission, component_distribution: Emission) -> Array:
    """The log-weight of each component of a mixture, on a new last axis."""
    ((name, weights),) = mixing_distribution.arguments.items()
    logs = safe_log(weights) if name == "probs" else normalize(weights)[0]
    return logs + log_density(component_distribution, y[..., None])


_DENSITIES: dict[type, Callable[..., Array]] = {
    dist.BernoulliProbs: lambda y, probs: jnp.where(y > 0, safe_log(probs), safe_log(1 - probs)),
    dist.BernoulliLogits: lambda y, logits: jax.nn.log_sigmoid(jnp.where(y > 0, logits, -logits)),
    dist.BinomialProbs: lambda y, probs, total_count: _successes(y, safe_log(probs), safe_log(1 - probs), total_count),
    dist.BinomialLogits: lambda y, logits, total_count: _successes(
        y, jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits), total_count
    ),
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
    dist.MultivariateNormal: lambda y, loc, covariance_matrix: gaussian.log_density(y - loc, covariance_matrix),
}


def is_scalar_mixture(emission: Emission) -> bool:
    if emission.family is not dist.MixtureSameFamily:
        return False
    component = emission.arguments["component_distribution"].family
    return isinstance(component.support, dist.constraints.Constraint) and (
        not isinstance(component.support, property) and component.support.event_dim == 0
    )


def log_density(emission: Emission, y: Array) -> Array:
    """At a value that is in the support."""
    if is_scalar_mixture(emission):
        return logsumexp(by_component(y, **emission.arguments), -1)
    if emission.family in _DENSITIES:
        return _DENSITIES[emission.family](y, **emission.arguments)
    law = emission.distribution()
    with not_inlined():
        return law.log_prob(y.astype(int) if law.is_discrete else y).astype(y.dtype)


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
    law = emission.distribution()
    if law.event_shape or is_circular(law.support):
        raise NotImplementedError
    with not_inlined():
        return _category_moments(law.probs) if isinstance(law, dist.CategoricalProbs) else (law.mean, law.variance)


def is_circular(support: object) -> bool:
    return type(support) is type(dist.constraints.circular) and support.lower_bound == -np.pi  # type: ignore[attr-defined]
