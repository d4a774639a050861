"""Moves whose log-odds are linear in the last state: their probabilities under a Gaussian, and what each says of it.

A logistic curve is a mixture of normal distribution functions, whose means under a Gaussian have closed forms. That
gives the odds between any two moves, however steep the gate. The odds against all of a move's rivals are then added up,
with a correction for their overlap. That is right for two moves, and otherwise to first order in the state's variance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jswitch.recursions import linalg, tuning
from jswitch.recursions.gaussian import LOG_TWO_PI, Gaussian
from jswitch.recursions.linalg import matmul, matvec
from jswitch.recursions.logspace import as_shift, normalize, safe_sqrt, softmax
from jswitch.recursions.potentials import Potential

# The normal laws whose mixture has the logistic distribution function to within 1e-7, by least squares.
_SHARES = 0.01960229485, 0.1778558501, 0.3754097204, 0.3123426404, 0.1060084891, 0.00878100506
_VARIANCES = 0.6885203806, 1.256792825, 2.26649161, 4.116633513, 7.496096894, 13.8385442
# This many standard deviations into a normal tail, float32 still has digits. Beyond, its logarithm is extrapolated.
_DEEPEST = 9.0
# The least share of its variance that a law keeps along a gate. Within that depth it truly keeps more.
_LEAST_KEPT = 1 / (2 * _DEEPEST**2)


class _LogChance(NamedTuple):
    """The logarithm of the mean of a logistic curve under a normal law, and its derivatives in that law's mean."""

    value: Array
    slope: Array
    curvature: Array  # negated


def weigh(
    logits: Float[Array, "... K"], weights: Float[Array, "... K m"], law: Gaussian
) -> tuple[Float[Array, "... K"], Potential]:
    """The log-probability of each move, and the potential that takes the state's law to its law given that move.

    Given the state x, the moves have the probabilities `softmax(logits + weights x)`.
    """
    count = logits.shape[-1]
    rivals = np.array([np.delete(np.arange(count), move) for move in range(count)], np.int32)
    is_allowed, means = logits > -jnp.inf, as_shift(logits) + matvec(weights, law.mean)
    # Of each move's log-odds against each of its rivals.
    directions, leads = weights[..., None, :] - weights[..., rivals, :], means[..., None] - means[..., rivals]
    variances = jnp.maximum((matmul(directions, law.cov[..., None, :, :]) * directions).sum(-1), 0)
    wins, losses = _contest(leads, variances)

    log_odds = jnp.where(is_allowed[..., rivals], losses.value - wins.value, -jnp.inf)
    shares, log_total = softmax(jnp.pad(log_odds, [(0, 0)] * (log_odds.ndim - 1) + [(0, 1)]), -1)
    shares, steepness = shares[..., :-1], wins.slope + losses.slope
    slope = ((shares * steepness)[..., None] * directions).sum(-2)
    # Each rival narrows the law as it would alone, as far as no other has already ruled the move out.
    precisions = wins.curvature / jnp.maximum(1 - wins.curvature * variances, _LEAST_KEPT)
    precisions *= jnp.where(is_allowed[..., rivals], jnp.exp(-log_total[..., None] - wins.value), 0)
    loading = safe_sqrt(precisions)[..., None] * directions
    if count - 1 > max(tuning.SMALL_MATRIX, weights.shape[-1]):
        loading = linalg.root(matmul(loading.mT, loading)).mT

    shift, noise_cov = matvec(law.cov[..., None, :, :], slope), linalg.identity_like(loading.mT)
    potential = Potential(law.mean[..., None, :] + shift, slope, loading, noise_cov, (slope * shift).sum(-1))
    # Rivals that gain on the same side of the state take less than their sum, and those on opposite sides more.
    overlap = potential.own_pull - (shares * jnp.exp(losses.value) * steepness**2 * variances).sum(-1)
    return normalize(jnp.where(is_allowed, overlap - log_total, -jnp.inf))[0], potential


def _contest(leads: Array, variances: Array) -> tuple[_LogChance, _LogChance]:
    """Of winning and of losing, with normal log-odds of these moments. The smaller chance gives both their digits."""
    is_ahead = leads > 0
    small = _smaller_chance(jnp.where(is_ahead, -leads, leads), variances)
    chance = jnp.exp(small.value)
    odds = chance / (1 - chance)
    curvature = odds * ((1 + odds) * small.slope**2 - small.curvature)
    large = _LogChance(jnp.log1p(-chance), odds * small.slope, curvature)

    def either(first: _LogChance, second: _LogChance) -> _LogChance:
        return _LogChance(*(jnp.where(is_ahead, a, b) for a, b in zip(first, second, strict=True)))

    return either(large, small), either(small, large)


def _smaller_chance(means: Array, variances: Array) -> _LogChance:
    """For means of at most zero. Far out, `logistic(a) = exp(a) logistic(-a)` gives the tail that a mixture lacks."""
    is_far = means < -variances / 2
    near = _by_mixture(jnp.where(is_far, -means - variances, means), variances)
    value = near.value + jnp.where(is_far, means + variances / 2, 0)
    return _LogChance(value, jnp.where(is_far, 1 - near.slope, near.slope), near.curvature)


def _by_mixture(means: Array, variances: Array) -> _LogChance:
    within = jnp.maximum(means, -_DEEPEST * jnp.sqrt(variances + _VARIANCES[-1]))
    shares, own = (np.reshape(a, (-1,) + (1,) * means.ndim).astype(means.dtype) for a in (_SHARES, _VARIANCES))
    scales = lax.rsqrt(variances[None] + own)
    scores = within[None] * scales
    log_chance = jnp.log((shares * lax.erfc(-scores / math.sqrt(2))).sum(0) / 2)
    # Divided in logarithms, since the derivative of a quotient would square so small a chance.
    slopes = shares * scales * jnp.exp(-(scores**2 + LOG_TWO_PI) / 2 - log_chance[None])
    slope, beyond = slopes.sum(0), means - within
    curvature = slope**2 + (slopes * scores * scales).sum(0)
    return _LogChance(log_chance + beyond * (slope - curvature * beyond / 2), slope - curvature * beyond, curvature)
