"""The units of the data, which make starts, fits and priors independent of them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jswitch.series.arrays import inspectable

# For Gaussian noise, the geometric mean of an increment's size is this many standard deviations.
_GEOMETRIC_INCREMENT = 0.7493


class Scale(NamedTuple):
    centre: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]  # the standard deviation
    noise: Float[np.ndarray, " n"]  # the usual size of one step's surprise, which trends and outliers do not inflate


def measure(values: Any, length: Any = None) -> Scale:
    """The scale of each column of a series or a batch. It takes only sums, so the batch may span machines."""
    xp, values = inspectable(values)
    axes = tuple(range(values.ndim - 1))
    if length is not None:
        values = xp.where((xp.arange(values.shape[-2]) < xp.asarray(length)[..., None])[..., None], values, xp.nan)

    def average(terms: Any, counted: Any) -> Any:
        return xp.where(counted, terms, 0).sum(axes) / xp.maximum(counted.sum(axes), 1)

    seen = ~xp.isnan(values)
    centre = average(values, seen)
    centre += average(values - centre, seen)
    spread = np.asarray(average((values - centre) ** 2, seen), float) ** 0.5
    sizes = abs(values[..., 1:, :] - values[..., :-1, :])
    moved = sizes > 0
    noise = np.exp(np.asarray(average(xp.log(xp.where(moved, sizes, 1)), moved), float)) / _GEOMETRIC_INCREMENT
    centre = np.asarray(centre, float)
    # A constant column has no scale but its value.
    spread = np.where(spread > 0, spread, np.where(centre == 0, 1, abs(centre)))
    return Scale(centre, spread, np.where(np.asarray(moved.any(axes)), np.minimum(noise, spread), spread))
