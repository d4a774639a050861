"""A first estimate of a hidden state, from the main components of the data. Each coordinate has unit variance."""

import numpy as np
from jaxtyping import Bool, Float

from jswitch.models.starts.labellings import MOST_ROWS, standardize

# The smoother reads up to this many rows to either side, and has at least that many rows for each of its weights.
_MOST_LAGS, _ROWS_FOR_A_WEIGHT = 12, 20
# The components are found on about this many rows, so many times: each weighs the columns by the noise that was left.
_ROWS_FOR_COMPONENTS, _ROUNDS = 4 * MOST_ROWS, 3
# The least share of a column's variance that is taken for noise, so that no column is a component all by itself.
_LEAST_NOISE = 0.02
# A row with few cells has a noisy estimate, which this share of the usual precision draws toward the centre.
_PULL = 0.05


def interpolated(values: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
    """With each gap bridged by a line."""
    columns = np.array(values.T, order="C")
    for column in columns:
        if not (seen := ~np.isnan(column)).all():
            column[~seen] = np.interp(np.flatnonzero(~seen), np.flatnonzero(seen), column[seen])
    return np.ascontiguousarray(columns.T)


def components_of(y: Float[np.ndarray, "rows q"], is_first: np.ndarray, size: int) -> Float[np.ndarray, "rows m"]:
    """For few columns: those of a window of rows. Each has the sign of its weight on the latest row's first column."""
    padded = np.pad(standardize(interpolated(y)), ((size + 1, 0), (0, 0)), mode="edge")
    window = np.concatenate([padded[lag : lag + len(y)] for lag in range(size + 2)], 1)
    directions = np.linalg.svd(window, full_matrices=False)[2][:size]
    return standardize(window @ (directions.T * np.where(directions[:, -y.shape[1]] < 0, -1, 1)))


def factors_of(
    values: Float[np.ndarray, "rows q"], is_first: Bool[np.ndarray, " rows"], size: int
) -> Float[np.ndarray, "rows m"]:
    """For many columns: those of each row, with the noise smoothed out. Each rises with the first column."""
    values = standardize(values)
    seen, values = ~np.isnan(values), np.nan_to_num(values)
    step = len(values) // _ROWS_FOR_COMPONENTS + 1
    loadings, noises = _loadings(values[::step], seen[::step], size)
    weights = loadings / noises[:, None]
    usual = weights.T @ (seen.mean(0)[:, None] * loadings)
    own = usual if seen.all() else np.tensordot(seen, weights[..., None] * loadings[:, None], 1)
    precisions = own + _PULL * (usual - own)
    rough = (np.linalg.pinv(precisions, hermitian=True) @ (values @ weights)[..., None])[..., 0]
    return standardize(_without_noise(rough, is_first, np.linalg.pinv(usual, hermitian=True)))


def _loadings(
    values: np.ndarray, seen: np.ndarray, size: int
) -> tuple[Float[np.ndarray, "q m"], Float[np.ndarray, " q"]]:
    """Factor analysis, on the correlations of the rows that each two columns share."""
    correlations = values.T @ values / np.maximum(seen.T.astype(float) @ seen, 1)
    # A column with few values has noisy correlations, which could pass for a component.
    shares, noises = seen.mean(0) / seen.mean(0).max(), np.ones(len(correlations))
    for _ in range(_ROUNDS):
        scales = np.sqrt(np.maximum(shares, _LEAST_NOISE) / noises)
        sizes, axes = np.linalg.eigh(scales[:, None] * correlations * scales)
        rest = sizes[:-size].mean()
        sizes, axes = sizes[::-1][:size], axes[:, ::-1][:, :size]
        loadings = axes * np.sqrt(np.maximum(sizes - rest, 0.1 * abs(sizes))) / scales[:, None]
        noises = np.maximum(1 - (loadings**2).sum(1), _LEAST_NOISE)
    left = np.maximum(np.diagonal(correlations) - (loadings**2).sum(1), 0)
    return loadings * np.where(loadings[:1] < 0, -1, 1), np.where(left > 0, left, noises)


def _without_noise(rough: np.ndarray, is_first: np.ndarray, noise_cov: np.ndarray) -> np.ndarray:
    """White noise is expected to be its covariance times the series' precision matrix times the series.

    An autoregression gives that precision, whatever the law of the signal.
    """
    rows, size = rough.shape
    numbers = np.arange(rows)
    times = numbers - np.maximum.accumulate(np.where(is_first, numbers, 0))
    order = min(_MOST_LAGS, int(np.median(times)), rows // (_ROWS_FOR_A_WEIGHT * size))
    if not order:
        return rough
    window = np.concatenate([np.roll(rough, lag, 0) for lag in range(order + 1)], 1)
    moments = (whole := window[times >= order]).T @ whole / len(whole)
    gradient = np.zeros_like(rough)
    for lags in range(order + 1):
        # The first rows of a series have fewer before them.
        own, width = np.flatnonzero(np.minimum(times, order) == lags), (lags + 1) * size
        precision = np.linalg.pinv(moments[:width, :width], hermitian=True)[:size]
        pulls = window[own, :width] @ precision.T @ np.linalg.pinv(precision[:, :size], hermitian=True) @ precision
        for lag in range(lags + 1):
            gradient[own - lag] += pulls[:, lag * size : (lag + 1) * size]
    # A series cannot have more white noise than it has variance at the highest frequency, where the precision peaks.
    residual = precision * np.repeat((-1.0) ** np.arange(order + 1), size)
    peak = residual.reshape(size, -1, size).sum(1)
    excess = np.linalg.eigvals(noise_cov @ peak.T @ np.linalg.pinv(precision[:, :size]) @ peak).real.max()
    return rough - gradient @ noise_cov / max(excess, 1)
