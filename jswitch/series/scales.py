"""The units of the data, which make starts, fits and priors independent of them."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jswitch.series.arrays import Numbers, inspectable

# For Gaussian noise, the geometric mean of an increment's size is this many standard deviations.
_GEOMETRIC_INCREMENT = 0.7493
_NUMBERS_AT_ONCE = 2**16  # which stay in the cache
RANGE_REMEDY = "Put the data in units nearer to 1, or call jax.config.update('jax_enable_x64', True) first"


class Scale(NamedTuple):
    centre: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]  # the standard deviation
    noise: Float[np.ndarray, " n"]  # the usual size of one step's surprise, which trends and outliers do not inflate


def measure(values: Numbers) -> Scale:
    """The scale of each column of a series or a batch. It takes only sums, so the batch may span machines."""
    xp, values = inspectable(values)
    columns = xp.moveaxis(values, -1, 0)
    step = max(_NUMBERS_AT_ONCE * len(columns) // max(values.size, 1), 1) if xp is np else len(columns)
    if step >= len(columns):
        return _measure_columns(xp, columns)
    parts = [_measure_columns(xp, columns[first : first + step]) for first in range(0, len(columns), step)]
    return Scale(*map(np.concatenate, zip(*parts, strict=True)))


def _measure_columns(xp: ModuleType, columns: Float[Numbers, "n ... time"]) -> Scale:
    # NumPy sums far faster along numbers that lie together.
    columns = xp.ascontiguousarray(columns) if xp is np else columns
    axes, shape = tuple(range(1, columns.ndim)), (-1,) + (1,) * (columns.ndim - 1)

    def average(terms: Numbers, counted: Numbers) -> Numbers:
        if xp is np and counted.size and counted.all():
            return terms.sum(axes) / math.prod(terms.shape[1:])
        return xp.where(counted, terms, 0).sum(axes) / xp.maximum(counted.sum(axes), 1).astype(terms.dtype)

    seen = ~xp.isnan(columns)
    centre = average(columns, seen)
    centre += average(columns - centre.reshape(shape), seen)
    spread = np.asarray(average((columns - centre.reshape(shape)) ** 2, seen), float) ** 0.5
    sizes = abs(columns[..., 1:] - columns[..., :-1])
    moved = sizes > 0
    noise = np.exp(np.asarray(average(xp.log(xp.where(moved, sizes, 1)), moved), float)) / _GEOMETRIC_INCREMENT
    centre = np.asarray(centre, float)
    # A constant column has no scale but its value.
    spread = np.where(spread > 0, spread, np.where(centre == 0, 1, abs(centre)))
    return Scale(centre, spread, np.where(np.asarray(moved.any(axes)), np.minimum(noise, spread), spread))


def redundant_columns(rows: Float[np.ndarray, "rows n"], centre: bool) -> dict[int, bool]:
    """The columns that those before them give to float32's rounding, and whether each is just constant."""
    rows = rows[:: len(rows) // 10_000 + 1]
    rows = rows[~np.isnan(rows).any(1)].astype(float)
    if len(rows) < 2 * rows.shape[1] + 2:
        return {}
    design = np.ascontiguousarray(np.concatenate([np.ones((int(centre), len(rows))), rows.T]))
    rank, found = 0, {}
    for column, values in enumerate(design, -centre):
        # The first rows of the design have become a basis of the columns so far.
        rest = values - (design[:rank] @ values) @ design[:rank]
        if (size := np.linalg.norm(rest)) <= 2e-7 * np.linalg.norm(values) and (
            size < 1e-4 * np.ptp(values) * len(rows) ** 0.5 or not np.ptp(values)
        ):
            found[column] = not np.ptp(values)
        else:
            design[rank], rank = rest / size, rank + 1
    return found
