"""Rough guesses at each row's regime, numbered in increasing order of what tells the regimes apart."""

import itertools

import numpy as np

from jswitch.series.scales import measure

MOST_ROWS = 5000


def standardize(values: np.ndarray) -> np.ndarray:
    scale = measure(values)
    return (values - scale.centre) / scale.spread


def _grades(scores: np.ndarray, count: int) -> np.ndarray:
    """Groups of equal size, by increasing score."""
    return np.argsort(np.argsort(scores, kind="stable")) * count // len(scores)


def local_mean(values: np.ndarray, width: int = 13) -> np.ndarray:
    window = np.hanning(max(min(width, len(values)), 3))
    return np.convolve(values, window, "same") / np.convolve(np.ones(len(values)), window, "same")


def by_level(values: np.ndarray, count: int) -> np.ndarray:
    """K-means clusters, by increasing first coordinate. The extremes are pulled in, or an outlier would get one."""
    points = standardize(np.clip(values, *np.quantile(values, [0.01, 0.99], axis=0, method="nearest")))
    centres = _kmeans(points[:: len(points) // MOST_ROWS + 1], count)
    labels = _distances(points, centres[np.argsort(centres[:, 0])]).argmin(-1)
    return labels if np.bincount(labels, minlength=count).all() else _grades(points[:, 0], count)


def _distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Squared, less each point's own squared length."""
    return (centres**2).sum(-1)[..., None, :] - 2 * points @ centres.mT


def _kmeans(points: np.ndarray, count: int) -> np.ndarray:
    """The best of eight runs of Lloyd's algorithm. SciPy's would take longer to import than a small fit takes."""
    generator = np.random.default_rng(0)
    centres = np.stack([points[generator.choice(len(points), count, replace=False)] for _ in range(8)])
    for _ in range(50):
        members = np.eye(count)[_distances(points, centres).argmin(-1)].mT
        sizes, before = members.sum(-1, keepdims=True), centres
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
        if abs(centres - before).max() < 1e-3:
            break
    return centres[_distances(points, centres).min(-1).sum(-1).argmin()]


def cheapest_order(costs: np.ndarray) -> np.ndarray:
    """The column for each row, with the least total cost."""
    if len(costs) > 6:
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(costs)[1]
    orders = np.array(list(itertools.permutations(range(len(costs)))))
    return orders[costs[np.arange(len(costs)), orders].sum(1).argmin()]


def by_noise(errors: np.ndarray, count: int) -> np.ndarray:
    return _grades(local_mean(abs(standardize(errors)).sum(1)), count)


def by_slope(errors: np.ndarray, regressors: np.ndarray, count: int) -> np.ndarray:
    return _grades(local_mean(errors[:, 0] * standardize(regressors)[:, 0]), count)
