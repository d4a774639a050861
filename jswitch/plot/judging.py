"""The plots that judge a model."""

import itertools
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jswitch.evaluation.backtest_report import Backtest
from jswitch.evaluation.comparison import Comparison
from jswitch.evaluation.residuals import Residuals
from jswitch.evaluation.responses import Responses
from jswitch.inference.results import Prediction
from jswitch.learning.reports.diagnostics import autocorrelations
from jswitch.limits import check_count
from jswitch.plot.arguments import (
    Dates,
    Names,
    check_column,
    check_type,
    dates_of,
    one_series,
    read_axes,
    read_names,
    read_times,
)
from jswitch.plot.drawing import (
    ACCENT,
    INK,
    PALETTE,
    draw_bands,
    draw_line,
    draw_shares,
    get_axes,
    regime_colors,
    row_edges,
    to_positions,
    with_legend,
)
from jswitch.series.arrays import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LAGS = 20


def residuals(
    result: Residuals | Prediction, y: Values | None = None, *, column: int = 0, dates: Dates = None, ax: Any = None
) -> np.ndarray:
    """Three checks on one column's pseudo-residuals, on the three axes `ax`.

    They show the residuals over time, their quantiles against a normal law's, and the autocorrelations of them and of
    their squares, with the 95% band of white noise. `result` comes from `pseudo_residuals` or `predict`. A prediction
    that has been through `jit` or `jax.tree.map`, or whose model has no distribution function, shows its standardised
    residuals, which need not be normal. The pseudo-residuals of a batch are pooled.
    """
    check_type(result, (Residuals, Prediction), "pseudo_residuals or predict")
    if isinstance(result, Residuals) and result.ndim == 3:
        # The gap keeps one series' rows from counting as lags of the next one's.
        spaced = np.pad(result, [(0, 0), (0, _MOST_LAGS), (0, 0)], constant_values=np.nan)
        values, label = spaced.reshape(-1, result.shape[2]), "pseudo-residual"
    elif isinstance(result, Residuals):
        values, label = one_series(result, 2), "pseudo-residual"
        y = result._rows if y is None and dates is None else y
    elif result._origin.ask is not None:
        values, label = one_series(result._origin.ask()[0], 2), "pseudo-residual"
    else:
        values, label = one_series(result.standardized_residuals, 2), "standardised residual"
        values = np.where(np.asarray(result.regime_probs).sum(1, keepdims=True) > 0, values, np.nan)
    values = values[:, check_column(column, values.shape[1])]
    label += f" ({count} infinite)" if (count := np.isinf(values).sum()) else ""
    values = np.where(np.isinf(values), np.nan, values)
    times, seen = read_times(y, dates_of(result, dates, len(values)), len(values)), np.sort(values[~np.isnan(values)])
    if len(seen) < 2:
        raise ValueError(f"result has {len(seen)} residuals in that column. Predict a longer series.")
    over_time, quantiles, correlations = axes = read_axes(ax, 1, 3, figsize=(12, 3.2), width_ratios=(2, 1, 1.3))[0]

    draw_line(over_time, to_positions(over_time, times), values, INK)
    over_time.axhline(0, color="grey", linewidth=0.8)
    over_time.set_ylabel(label)

    quantiles.plot([NormalDist().inv_cdf((i + 0.5) / len(seen)) for i in range(len(seen))], seen, ".", color=ACCENT)
    quantiles.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="residual quantile")

    lags = np.arange(1, min(_MOST_LAGS, max(len(seen) // 4, 1)) + 1)
    for series, shift, color, name in ((values, -0.2, ACCENT, "residuals"), (values**2, 0.2, PALETTE[0], "squares")):
        correlations.bar(lags + shift, autocorrelations(series, lags), width=0.4, color=color, label=name)
    bound = NormalDist().inv_cdf(0.975) / len(seen) ** 0.5
    correlations.axhspan(-bound, bound, color="grey", alpha=0.2, linewidth=0, zorder=0)
    correlations.set(xlabel="lag", ylabel="autocorrelation")
    correlations.locator_params(axis="x", integer=True)
    with_legend(correlations)
    return axes


def comparison(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """How far each fit is behind the best one, by each criterion. A held-out score is doubled, like the others."""
    check_type(result, (Comparison,), "compare")
    columns, ax = result._columns, get_axes(ax)
    criteria = {name.upper(): np.array(columns[name]) for name in ("aic", "bic", "icl")}
    criteria |= {"held out": -2 * np.array(columns["held_out"])} if "held_out" in columns else {}
    rows = np.arange(len(result._names))
    for rank, (name, values) in enumerate(criteria.items()):
        behind = values - np.min(values, initial=np.inf, where=np.isfinite(values))
        shifted = rows + 0.15 * (rank - (len(criteria) - 1) / 2)
        ax.hlines(shifted, 0, behind, color=PALETTE[rank], linewidth=1)
        ax.plot(behind, shifted, "osD^"[rank], color=PALETTE[rank], markersize=5, label=name, clip_on=False)
    ax.set_yticks(rows, [str(name) for name in result._names], parse_math=False)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlim=(0, None), xlabel="distance from the best fit")
    return with_legend(ax)


def backtest(result: Backtest, *, column: int = 0, ahead: int = 1, dates: Dates = None, ax: Any = None) -> np.ndarray:
    """On the two axes `ax`: the forecasts that were made `ahead` rows before, and the regimes as they seemed then.

    Quantiles at opposite levels make a band, and any other is a line, with a mark on each value beyond it. `dates`
    has one for each row of the backtest's y.
    """
    check_type(result, (Backtest,), "backtest")
    column, horizon = check_column(column, len(result._columns)), result.log_scores.shape[1]
    if check_count("ahead", ahead) > horizon:
        raise ValueError(f"ahead is {ahead}, but the backtest's horizon is {horizon}. Count from 1.")
    data = None if result._index is None else result._index.to_frame()
    times = read_times(data, dates, result.origins[-1] + horizon)
    top, bottom = axes = read_axes(ax, 2, 1, figsize=(8, 4.8), height_ratios=(3, 1), sharex=True)[:, 0]
    x, place = to_positions(top, times[result.origins + ahead - 1]), (..., ahead - 1, column)
    draw_line(top, x, result.observations[place], INK, "observed")
    if result.observation_mean is not None:
        draw_line(top, x, result.observation_mean[place], ACCENT, "forecast")
    if result.quantiles is not None:
        _draw_quantiles(
            top, x, dict(zip(result.levels.round(9), result.quantiles[place], strict=True)), result.observations[place]
        )
    top.set_ylabel(result._columns[column], parse_math=False)

    probs, edges = result.current_regime_probs, row_edges(to_positions(bottom, times[result.origins - 1]))
    draw_shares(bottom, edges, probs, read_names(None, probs.shape[1]))
    bottom.set(xlim=(edges[0], row_edges(x)[-1]), ylim=(0, 1), ylabel="in real time")
    for one in axes:
        with_legend(one)
    return axes


def _draw_quantiles(ax: "Axes", x: np.ndarray, quantiles: dict[float, np.ndarray], observed: np.ndarray) -> None:
    paired = sorted((level for level in quantiles if level < 0.5 and round(1 - level, 9) in quantiles), reverse=True)
    draw_bands(ax, x, {1 - 2 * p: np.stack([quantiles[p], quantiles[round(1 - p, 9)]]) for p in paired})
    alone = sorted(level for level in quantiles if round(1 - level, 9) not in quantiles)
    for level, color in zip(alone, itertools.cycle(("#D55E00", *PALETTE))):
        draw_line(ax, x, quantiles[level], color, f"{100 * level:g}% quantile")
        beyond = observed < quantiles[level] if level < 0.5 else observed > quantiles[level]
        ax.plot(x[beyond], observed[beyond], "o", color=color, markersize=3, zorder=3 + abs(level - 0.5))


def responses(result: Responses, *, names: Names | None = None, ax: Any = None) -> np.ndarray:
    """A grid of axes with a row for each column that responds and a column for each shock. Each regime is a line."""
    check_type(result, (Responses,), "impulse_response")
    count, length, q, _ = result.shape
    axes = read_axes(ax, q, q, figsize=(max(3 * q, 6), max(2.2 * q, 3.2)), sharex=True, sharey="row")
    names, ahead = read_names(result._regime_names if names is None else names, count), np.arange(length)
    for (column, shock), one in np.ndenumerate(axes):
        one.axhline(0, color="grey", linewidth=0.8)
        for k, color in enumerate(regime_colors(count)):
            place = k, slice(None), column, shock
            draw_line(one, ahead, result[place], color, names[k])
            if result.lower is not None and result.upper is not None:
                one.fill_between(ahead, result.lower[place], result.upper[place], color=color, alpha=0.25, lw=0)
        one.locator_params(axis="x", integer=True)
    for i, name in enumerate(result._columns):
        axes[i, 0].set_ylabel(name, parse_math=False)
        axes[-1, i].set_xlabel(f"rows after a shock to {name}", parse_math=False)
    with_legend(axes[0, -1])
    return axes
