"""How inputs move an argument: they add to it on the scale where it has no constraint, as in a GLM."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array
from numpyro.distributions.conjugate import NegativeBinomialLogits, NegativeBinomialProbs

from jswitch.parameters.declared import Spec
from jswitch.recursions.logspace import normalize, safe_log

# A probability near 1 has no digits left for its complement, so these are evaluated from their log-odds.
BY_LOGITS = {
    dist.BernoulliProbs: dist.BernoulliLogits,
    dist.BinomialProbs: dist.BinomialLogits,
    dist.CategoricalProbs: dist.CategoricalLogits,
    dist.GeometricProbs: dist.GeometricLogits,
    dist.MultinomialProbs: dist.MultinomialLogits,
    NegativeBinomialProbs: NegativeBinomialLogits,
}


def _bijection(spec: Spec) -> dist.transforms.Transform | None:
    """For a constraint that ties entries together, and is no simplex."""
    if spec.kind.is_covariance:
        return dist.biject_to(dist.constraints.positive_definite)
    is_plain = spec.constraint is None or spec.kind.sums_to_one or spec.is_bounded
    return None if is_plain else dist.biject_to(spec.constraint)


def effect_shape(spec: Spec, shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape if (bijection := _bijection(spec)) is None else tuple(bijection.inverse_shape(shape))


def logits(spec: Spec, probs: Array, effect: Array) -> Array:
    return safe_log(probs) - (0 if spec.kind.sums_to_one else safe_log(1 - probs)) + effect


def moved(spec: Spec, value: Array, effect: Array) -> Array:
    if (bijection := _bijection(spec)) is not None:
        return bijection(bijection.inv(value) + effect)
    if spec.kind.sums_to_one:
        return jnp.exp(normalize(logits(spec, value, effect))[0])
    lower, upper = (float(bound) for bound in spec.bounds)
    if np.isfinite(upper - lower):
        return lower + (upper - lower) * lax.logistic(logits(spec, (value - lower) / (upper - lower), effect))
    if np.isfinite(lower):
        return lower + jnp.exp(safe_log(value - lower) + effect)
    return upper - jnp.exp(safe_log(upper - value) + effect) if np.isfinite(upper) else value + effect
