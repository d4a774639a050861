"""Weighted regressions in NumPy, with one set of weights for each regime or pair of regimes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jswitch.series.scales import measure, redundant_columns

# The share of each row that goes to all regimes alike, so that none starts empty or too sure of itself.
_DOUBT = 0.05
# The least share of a variance that float32 can add to it.
_NEAR_FLOOR = 1e-5
ROWS_TO_COMPARE = 2000


def columns(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, axis=1)


def soften(labels: np.ndarray, count: int) -> np.ndarray:
    return (1 - _DOUBT) * np.eye(count)[labels] + _DOUBT / count


def pair_weights(labels: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The rows' weights for each pair of regimes.

    They come for each regime that is left in turn, since the weights of all pairs at once would take rows times K².
    """
    weights = soften(labels, count)
    return (left[:, None] * weights for left in np.roll(weights, 1, 0).T)


def joined(blocks: Iterable[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """What was found for each block of `pair_weights`, stacked by name."""
    blocks = list(blocks)
    return {name: np.stack([block[name] for block in blocks]) for name in blocks[0]}


class Regression(NamedTuple):
    """One for each column of the weights, on the first axis."""

    intercept: np.ndarray
    slopes: list[np.ndarray]
    residuals: np.ndarray


def regress(target: np.ndarray, regressors: list[np.ndarray], weights: np.ndarray, centre: bool = True) -> Regression:
    design = columns(target[:, :0], *regressors)
    intercepts, slopes = [], []
    for weight in (weights / weights.sum(0)).T:
        target_mean, design_mean = centre * weight @ target, centre * weight @ design
        centred = design - design_mean
        scale = np.sqrt(weight @ centred**2)
        scale = np.where(scale > 1e-12 * abs(design_mean), scale, np.inf)
        weighted = (centred / scale).T * weight
        slope = (
            np.linalg.lstsq(weighted @ (centred / scale), weighted @ (target - target_mean), rcond=1e-10)[0].T / scale
        )
        slopes.append(slope)
        intercepts.append(target_mean - slope @ design_mean)
    intercept, slope = np.array(intercepts), np.array(slopes)
    ends = np.cumsum([values.shape[1] for values in regressors], dtype=int)
    return Regression(intercept, np.split(slope, ends, -1)[:-1], target - intercept[:, None] - design @ slope.mT)


def scatter(residuals: np.ndarray, weights: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Weighted covariances, widened a little in the data's units so that a start is never singular."""
    covs = (residuals.mT * (weights / weights.sum(0)).T[:, None]) @ residuals
    covs = (covs + covs.mT) / 2
    noise = measure(data).noise
    if redundant_columns(data, centre=True):
        # The first regime to reach the floor along such a column would take every row, so all of them start there.
        return covs + 1e-3 * covs.mean(0) + np.diag(_NEAR_FLOOR * (noise**2 + np.diagonal(covs, 0, 1, 2).max(0)))
    return covs + np.eye(data.shape[1]) * 1e-3 * (noise**2 + np.diagonal(covs, 0, 1, 2)[:, None])


def log_densities(residuals: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """The first rows' log-densities under each regression, up to a constant: `(rows, regressions)`."""
    residuals = residuals[:, :ROWS_TO_COMPARE]
    covs = np.broadcast_to(covs, (len(residuals), *covs.shape[-2:]))
    squares = (residuals * np.linalg.solve(covs, residuals.mT).mT).sum(-1)
    return -(squares.T + np.linalg.slogdet(covs)[1]) / 2
