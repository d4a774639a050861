"""A warning for the models whose Kalman steps float32 cannot do."""

import numpy as np

from jswitch.alerts import warn
from jswitch.models.base import Model
from jswitch.parameters import Kind, PerStep
from jswitch.series.arrays import is_traced

# Beyond this ratio of two variances, the smaller has under one digit left in their sum.
_LARGEST_RATIO = 1e6


def warn_if_beyond_float32(model: Model) -> None:
    if is_traced(model):
        return
    first, later = [np.zeros(0)], [np.zeros(0)]
    for entry in model._declared():
        if entry.spec.kind is Kind.COVARIANCE:
            values = entry.value.values if isinstance(entry.value, PerStep) else entry.value
            (first if entry.spec.initial else later).append(np.diagonal(np.asarray(values), 0, -2, -1).ravel())
    largest, noises = np.concatenate(first).max(initial=0), np.concatenate(later)
    if largest > _LARGEST_RATIO * noises[noises > 0].min(initial=np.inf):
        warn(
            "model has an initial_cov over a million times its smallest noise, so float32 may lose the first rows to "
            "rounding. Make initial_cov smaller, or call jax.config.update('jax_enable_x64', True) first."
        )
