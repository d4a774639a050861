"""The units of the data, which make starts, fits and priors independent of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jswitch.series.arrays import Numbers, inspectable

# For Gaussian noise, the geometric mean of an increment's size is this many standard deviations.
_GEOMETRIC_INCREMENT = 0.7493


class Scale(NamedTuple):
    centre: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]  # the standard deviation
    noise: Float[np.ndarray, " n"]  # the usual size of one step's surprise, which trends and outliers do not inflate


def measure(values: Numbers, length: Numbers | None = None) -> Scale:
    """The scale of each column of a series or a batch. It takes only sums, so the batch may span machines."""
    xp, values = inspectable(values)
    axes = tuple(range(values.ndim - 1))
    if length is not None:
        values = xp.where((xp.arange(values.shape[-2]) < xp.asarray(length)[..., None])[..., None], values, xp.nan)

    def average(terms: Numbers, counted: Numbers) -> Numbers:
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


def redundant_columns(rows: Float[np.ndarray, "rows n"], centre: bool) -> dict[int, bool]:
    """The columns that those before them give to float32's rounding, and whether each is just constant."""
    rows = rows[:: len(rows) // 10_000 + 1]
    rows = rows[~np.isnan(rows).any(1)].astype(float)
    if len(rows) < 2 * rows.shape[1] + 2:
        return {}
    design = np.concatenate([np.ones((len(rows), int(centre))), rows], 1)
    basis, found = design[:, :0], {}
    for column, values in enumerate(design.T, -centre):
        rest = values - basis @ (basis.T @ values)
        if (size := np.linalg.norm(rest)) <= 2e-7 * np.linalg.norm(values) and (
            size < 1e-4 * np.ptp(values) * len(rows) ** 0.5 or not np.ptp(values)
        ):
            found[column] = not np.ptp(values)
        else:
            basis = np.concatenate([basis, rest[:, None] / size], 1)
    return found
