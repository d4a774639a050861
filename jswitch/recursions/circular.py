"""Means and variances of angles.

The mean of an angle is its mean direction, and its variance is `2 (1 - R)` for a mean resultant length R. That is the
mean square of the chord to the mean, which for a narrow law is the usual variance.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jswitch.recursions import gaussian, linalg
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.linalg import aligned

Angle = TypeVar("Angle", np.ndarray, Array)
Angles = tuple[int, ...]  # which coordinates
_NEARLY_PI = np.pi - 1e-6
# Pi, rounded up to a few decimals, is still pi.
PI_ROUNDED_UP = 3.142


def marks(like: Float[Array | np.ndarray, "... n"], angles: Angles) -> Bool[np.ndarray, "... n"]:
    """Which coordinates are angles, with axes of size one before them."""
    return np.isin(np.arange(like.shape[-1]), angles)[(None,) * (like.ndim - 1)]


def difference(value: Float[Array, "... n"], mean: Float[Array, "... n"], angles: Angles) -> Float[Array, "... n"]:
    """`value - mean`; and for a column of angles, the signed chord between them."""
    gap = value - mean
    if not angles:
        return gap
    return jnp.where(marks(gap, angles), 2 * jnp.sin(wrapped(gap) / 2), gap)


def is_on_cut(value: Float[Array | np.ndarray, "... n"], angles: Angles) -> Bool[Array | np.ndarray, "... n"]:
    """Where an angle is pi or minus pi, to float32's rounding: both the least value of its range and the greatest."""
    xp = np if isinstance(value, np.ndarray) else jnp
    size = xp.abs(value)
    return ((xp.abs(wrapped(size)) > _NEARLY_PI) | ((size > np.pi) & (size <= PI_ROUNDED_UP))) & marks(value, angles)


def wrapped(angle: Angle) -> Angle:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def wrap_angles(value: Float[Array, "... n"], angles: Angles) -> Float[Array, "... n"]:
    """With each angle from minus pi to pi."""
    return nearest(value, jnp.zeros_like(value), angles)


def nearest(value: Float[Array, "... n"], centre: Float[Array, "... n"], angles: Angles) -> Float[Array, "... n"]:
    """With each angle at the turn that is nearest to the centre's."""
    if not angles:
        return value
    turns = jnp.round(linalg.subtract(value, centre) / (2 * np.pi))
    return linalg.subtract(value, jnp.where(marks(turns, angles), 2 * np.pi * turns, 0))


def wind(law: Gaussian, angles: Angles) -> Gaussian:
    """The mean and covariance of a normal law, once these coordinates are wound onto the circle."""
    if not angles:
        return law
    variances = linalg.diagonal(law.cov)
    shrinks = marks(variances, angles) & (variances > 0)
    variances = jnp.where(shrinks, variances, 1)
    scales = jnp.where(shrinks, jnp.sqrt(-2 * jnp.expm1(-variances / 2) / variances), 1)
    return Gaussian(law.mean, law.cov * linalg.outer(scales, scales))


def merge(
    weights: Float[Array, "parts ..."],
    parts: Gaussian,
    angles: Angles,
    add: Callable[[Array], Array] = lambda values: values.sum(0),
) -> Gaussian:
    """`gaussian.merge`, with each part's angles first laid on the tangent at the mixture's mean direction."""
    if not angles:
        return gaussian.merge(weights, parts, add)
    is_angle = marks(parts.mean, angles).ravel()
    lengths = jnp.where(is_angle, 1 - linalg.diagonal(parts.cov) / 2, 1)
    centre = jnp.arctan2(*(add(weights[..., None] * lengths * part(parts.mean)) for part in (jnp.sin, jnp.cos)))
    centre = aligned(centre, parts.mean)[0]
    along, across = lengths * jnp.cos(parts.mean - centre), lengths * jnp.sin(parts.mean - centre)
    cov = jnp.where(np.diag(is_angle), (2 * (1 - along) - across**2)[..., None], parts.cov)
    return gaussian.merge(weights, Gaussian(jnp.where(is_angle, centre + across, parts.mean), cov), add)
