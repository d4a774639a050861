"""The models whose densities or Kalman steps float32 cannot do."""

import numpy as np
from jaxtyping import Float

from jswitch.alerts import warn
from jswitch.models.base import Model
from jswitch.parameters.component import remembered
from jswitch.parameters.kinds.covariance import least_correlation_eigenvalue
from jswitch.series.arrays import is_traced

# Beyond this ratio of two variances, the smaller has under one digit left in their sum.
_LARGEST_RATIO = 1e6
# Beyond this factor, a row's log-density keeps too few of float32's digits for a sum over many rows.
_LARGEST_CANCELLATION = 1e3
_ROWS_SAMPLED = 8
# A direction with less than this share of the largest noise may be taken for one with none.
_LEAST_SHARE_OF_NOISE = 1e-10


def loses_digits(model: Model, y: Float[np.ndarray, "... time q"]) -> bool:
    """Whether y's noise is too small for float32: beside the size of y, or in one direction beside the others."""
    return bool((abs(y[..., :: y.shape[-2] // _ROWS_SAMPLED + 1, :]) >= remembered(model, _largest_y)).any())


def _largest_y(model: Model) -> Float[np.ndarray, " q"]:
    """The size of each column from which float32's rounding matters: zero if a covariance is nearly singular."""
    least = np.full(model.observation_dim, np.inf)
    for entry in model._declared():
        if entry.kind.is_covariance and entry.spec.dims[-1] != "x":
            covs = np.asarray(entry.array)
            covs = covs[..., -len(least) :, -len(least) :].reshape(-1, len(least), len(least))
            least = np.minimum(least, np.diagonal(covs, 0, 1, 2).min(0))
            if len(least) > 1 and least_correlation_eigenvalue(covs).min() < 1 / _LARGEST_CANCELLATION:
                return np.zeros_like(least)
    return _LARGEST_CANCELLATION * np.sqrt(least)


def has_noisy_observations(model: Model) -> bool:
    """Whether these concrete values give y noise in every direction, which spares compiling a fallback."""
    return remembered(model, _has_noisy_observations)


def _has_noisy_observations(model: Model) -> bool:
    noises = [entry for entry in model._declared() if entry.kind.is_covariance and entry.spec.dims[-1] == "y"]
    sizes = [np.linalg.eigvalsh(np.asarray(entry.array, float)) for entry in noises]
    return all((own[..., 0] > _LEAST_SHARE_OF_NOISE * own[..., -1]).all() for own in sizes)


def warn_if_beyond_float32(model: Model) -> None:
    if is_traced(model):
        return
    first, later = [np.zeros(0)], [np.zeros(0)]
    for entry in model._declared():
        if entry.kind.is_covariance:
            (first if entry.spec.initial else later).append(np.diagonal(np.asarray(entry.array), 0, -2, -1).ravel())
    largest, noises = np.concatenate(first).max(initial=0), np.concatenate(later)
    if largest > _LARGEST_RATIO * noises[noises > 0].min(initial=np.inf):
        warn(
            "model has an initial_cov over a million times its smallest noise, so float32 may lose the first rows to "
            "rounding. Make initial_cov smaller, or call jax.config.update('jax_enable_x64', True) first."
        )
