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


def difference(value: Float[Array, "... n"], mean: Float[Array, "... n"], angles: Angles) -> Float[Array, "... n"]:
    """`value - mean`; and for a column of angles, the signed chord between them."""
    gap = value - mean
    if not angles:
        return gap
    return jnp.where(np.isin(np.arange(gap.shape[-1]), angles), 2 * jnp.sin(wrapped(gap) / 2), gap)


def is_on_cut(value: Float[Array | np.ndarray, "... n"], angles: Angles) -> Bool[Array | np.ndarray, "... n"]:
    """Where an angle is pi or minus pi, to float32's rounding: both the least value of its range and the greatest."""
    is_angle = np.isin(np.arange(value.shape[-1]), angles)
    return ((value > _NEARLY_PI) | (value < -_NEARLY_PI)) & np.broadcast_to(is_angle, value.shape)


def wrapped(angle: Angle) -> Angle:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def merge(
    weights: Float[Array, "parts ..."],
    parts: Gaussian,
    angles: Angles,
    add: Callable[[Array], Array] = lambda values: values.sum(0),
) -> Gaussian:
    """`gaussian.merge`, with each part's angles first laid on the tangent at the mixture's mean direction."""
    if not angles:
        return gaussian.merge(weights, parts, add)
    is_angle = np.isin(np.arange(parts.mean.shape[-1]), angles)
    lengths = jnp.where(is_angle, 1 - linalg.diagonal(parts.cov) / 2, 1)
    centre = jnp.arctan2(*(add(weights[..., None] * lengths * part(parts.mean)) for part in (jnp.sin, jnp.cos)))
    centre = aligned(centre, parts.mean)[0]
    along, across = lengths * jnp.cos(parts.mean - centre), lengths * jnp.sin(parts.mean - centre)
    cov = jnp.where(np.diag(is_angle), (2 * (1 - along) - across**2)[..., None], parts.cov)
    return gaussian.merge(weights, Gaussian(jnp.where(is_angle, centre + across, parts.mean), cov), add)
