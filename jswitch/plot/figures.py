"""The plots."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jswitch.chains.base import Chain
from jswitch.inference.results import Forecast, Posterior, Prediction, Trajectory
from jswitch.models.base import Model
from jswitch.parameters import PerStep
from jswitch.plot.arguments import (
    check_column,
    check_type,
    one_series,
    read_column,
    read_levels,
    read_names,
    read_times,
    read_times_ahead,
)
from jswitch.plot.drawing import (
    ACCENT,
    INK,
    PALETTE,
    draw_bands,
    draw_line,
    get_axes,
    import_pyplot,
    regime_colors,
    row_edges,
    to_positions,
    with_legend,
)
from jswitch.series import frames
from jswitch.series.arrays import to_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regimes(
    result: Any, y: Any, *, column: int = 0, names: Any = None, dates: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """One column of y, shaded by regime.

    `result` is a `Posterior`, whose most probable regime at each row is shown, or labels such as those of `decode`.
    A row labelled -1 is left blank. `names` has one for each regime, for the legend.

    Example:
        >>> gnp = js.datasets.hamilton_gnp()
        >>> js.plot.regimes(gnp.columns["nber"], gnp.values, dates=gnp.dates).get_legend_handles_labels()[1]
        ['regime 0', 'regime 1']
    """
    if isinstance(result, Posterior | Prediction):
        probs = one_series(result.regime_probs, 2)
        labels, count = np.where(probs.sum(1) > 0, probs.argmax(1), -1), probs.shape[1]
    else:
        labels = np.nan_to_num(one_series(to_numbers("result", result), 1), nan=-1)
        if ((labels % 1 != 0) | (labels < -1)).any():
            raise ValueError("result must be a Posterior or whole-number labels. It comes first, then y.")
        count = int(labels.max(initial=0)) + 1
    times, (values, name) = read_times(y, dates, len(labels)), read_column(y, column)
    ax = get_axes(ax)
    x = to_positions(ax, times)
    edges, colors, names = row_edges(x), regime_colors(count), read_names(names, count)
    for regime in np.unique(labels[labels >= 0]).astype(int):
        starts, ends = edges[np.flatnonzero(np.diff(labels == regime, prepend=False, append=False))].reshape(-1, 2).T
        style = {"facecolor": colors[regime], "alpha": 0.4, "linewidth": 0, "label": names[regime]}
        spans = import_pyplot().matplotlib.collections.PolyCollection(
            [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(starts, ends, strict=True)],
            transform=ax.get_xaxis_transform(),
            **style,
        )
        ax.add_collection(spans, autolim=False)
    draw_line(ax, x, values, INK)
    ax.set(xlim=edges[[0, -1]], ylabel=name)
    return with_legend(ax)


def regime_probs(
    result: Posterior | Prediction, y: Any = None, *, names: Any = None, dates: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """The probability of each regime at each row, stacked from regime 0 upwards, under its entry in `names`."""
    check_type(result, (Posterior, Prediction), "filter, smooth or predict")
    probs = one_series(result.regime_probs, 2)
    times, names = read_times(y, dates, len(probs)), read_names(names, probs.shape[1])
    ax = get_axes(ax)
    edges = row_edges(to_positions(ax, times))
    tops = np.pad(np.vstack([probs, probs[-1:]]).cumsum(1), ((0, 0), (1, 0)))
    for k, color in enumerate(regime_colors(probs.shape[1])):
        ax.fill_between(edges, tops[:, k], tops[:, k + 1], step="post", color=color, lw=0, label=names[k])
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="probability")
    return with_legend(ax)


def state(
    result: Posterior,
    y: Any = None,
    *,
    column: int = 0,
    levels: Any = (0.9,),
    dates: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The mean of one coordinate of the state, with a band for each of `levels`. `y` gives only the time axis.

    The bands are those of a Gaussian with the state's mean and variance. A result with no covariances has none.
    """
    check_type(result, (Posterior,), "filter or smooth")
    mean, levels = one_series(result.mean, 2), read_levels(levels)
    if not mean.shape[1]:
        raise ValueError("result has no state, since its model has none. Plot it with regimes or regime_probs.")
    column, times = check_column(column, mean.shape[1]), read_times(y, dates, len(mean))
    # Rows of padding have no regime, and their zeros are no estimate.
    centre = np.where(np.asarray(result.regime_probs).sum(1) > 0, mean[:, column], np.nan)
    ax = get_axes(ax)
    x = to_positions(ax, times)
    draw_line(ax, x, centre, ACCENT, "mean")
    if result.cov is not None:
        draw_bands(ax, x, _gaussian_bands(centre, np.asarray(result.cov)[:, column, column], levels))
    ax.set_ylabel(frames.column_names(None, mean.shape[1], "state")[column])
    return with_legend(ax)


def forecast(
    result: Forecast | Trajectory,
    y: Any = None,
    *,
    column: int = 0,
    levels: Any = (0.5, 0.9),
    dates: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A fan of one column of the observations, after those of y. Pass only the last rows of y to see less of it.

    The draws of `sample_forecast` give their median and quantiles; a `Forecast` gives its mean and Gaussian bands.
    Regular `dates` are continued. Irregular ones must cover the rows ahead too.
    """
    check_type(result, (Forecast, Trajectory), "forecast or sample_forecast")
    levels = read_levels(levels)
    if isinstance(result, Forecast):
        mean = one_series(result.observation_mean, 2)
        column = check_column(column, mean.shape[1])
        centre, label = mean[:, column], "mean"
        bands = _gaussian_bands(centre, np.asarray(result.observation_cov)[:, column, column], levels)
    else:
        if not result._ahead:
            raise ValueError("result holds draws that are not of the rows ahead. Pass those of sample_forecast.")
        draws = one_series(result.observations, 3)
        draws = draws[..., check_column(column, draws.shape[2])]
        centre, label = np.median(draws, axis=0), "median"
        bands = {level: np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0) for level in levels}
    past, name = (np.empty(0), "y") if y is None else read_column(y, column)
    times = read_times_ahead(y, dates, len(past), len(centre))
    ax = get_axes(ax)
    x = to_positions(ax, times)
    if len(past):
        draw_line(ax, x[: len(past)], past, INK, "observed")
    draw_line(ax, x[len(past) :], centre, ACCENT, label)
    if len(centre) == 1:
        # A band over one row would have no width.
        draw_bands(ax, row_edges(x)[-2:], {level: bounds.repeat(2, 1) for level, bounds in bands.items()})
    else:
        draw_bands(ax, x[len(past) :], bands)
    ax.set_ylabel(name)
    return with_legend(ax)


def transition(model: Model | Chain, *, inputs: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The transition matrix of a chain, or of a model's chain, from the row's regime to the column's.

    Auxiliary states and durations are averaged out by their law at row 0. An `InputDrivenChain` needs one row of
    `inputs`. Where a model also weighs moves by its observations, that is not shown.
    """
    chain = model.chain if isinstance(model, Model) else model
    if not isinstance(chain, Chain):
        raise TypeError(f"model must be a model or a chain, not {type(model).__name__}. For a fit, pass fit.model.")
    if chain.batch_shape:
        raise ValueError("model is a batch. Pick one with jax.tree.map(lambda leaf: leaf[i], model).")
    if any(isinstance(entry.value, PerStep) for entry in chain._declared()):
        raise ValueError("model has moves that vary with time. Plot a chain that is built from one step's values.")
    row = np.atleast_1d(to_numbers("inputs", [] if inputs is None else inputs))
    if row.shape != (chain._size("input"),):
        raise ValueError(
            f"inputs has shape {row.shape}, but the chain takes {chain._size('input')} a step. Pass one row."
        )
    count = chain.num_regimes
    matrix = np.asarray(jax.jit(lambda chain, row: chain._label_transition(count, row))(chain, jnp.asarray(row)))
    ax = get_axes(ax)
    image = ax.imshow(matrix, cmap="cividis", vmin=0, vmax=1)
    if count <= 10:
        ax.set(xticks=range(count), yticks=range(count))
        for (j, k), p in np.ndenumerate(matrix):
            # Rounding must not make a move look impossible, or certain.
            text = "<0.01" if 0 < p < 0.005 else ">0.99" if 0.995 <= p < 1 else f"{p:.2f}"
            ax.text(k, j, text, ha="center", va="center", color="white" if p < 0.5 else "black", fontsize="small")
    else:
        ax.locator_params(integer=True)
        ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel="to regime", ylabel="from regime")
    return ax


def history(fit: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The log-likelihood of a `Fit` at each iteration."""
    if not hasattr(fit, "history"):
        raise TypeError(f"fit must be the result of jswitch.fit, not {type(fit).__name__}. Pass that, not its model.")
    values = np.asarray(fit.history, float)
    ax = get_axes(ax)
    draw_line(ax, np.arange(len(values)), values, ACCENT, "converged" if fit.converged else "not converged")
    ax.set(xlabel="iteration", ylabel="log-likelihood")
    ax.locator_params(axis="x", integer=True)
    return with_legend(ax)


def residuals(result: Prediction, y: Any = None, *, column: int = 0, dates: Any = None, ax: Any = None) -> np.ndarray:
    """Three checks on one column's standardised residuals, on the three axes `ax`.

    They show the residuals over time, their quantiles against a Gaussian's, and the autocorrelations of them and of
    their squares, with the 95% band of white noise. Under the true model they are uncorrelated, if not Gaussian.
    """
    check_type(result, (Prediction,), "predict")
    values = one_series(result.standardized_residuals, 2)
    values = values[:, check_column(column, values.shape[1])]
    values = np.where(np.asarray(result.regime_probs).sum(1) > 0, values, np.nan)
    times, seen = read_times(y, dates, len(values)), np.sort(values[~np.isnan(values)])
    if len(seen) < 2:
        raise ValueError(f"result has {len(seen)} residuals in that column. Predict a longer series.")
    if ax is None:
        ax = import_pyplot().subplots(1, 3, figsize=(12, 3.2), width_ratios=(2, 1, 1.3), layout="constrained")[1]
    if np.size(ax) != 3:
        raise ValueError(f"ax must be three axes, not {np.size(ax)}. Make them with plt.subplots(1, 3).")
    over_time, quantiles, correlations = axes = np.ravel(ax)

    draw_line(over_time, to_positions(over_time, times), values, INK)
    over_time.axhline(0, color="grey", linewidth=0.8)
    over_time.set_ylabel("standardised residual")

    quantiles.plot([NormalDist().inv_cdf((i + 0.5) / len(seen)) for i in range(len(seen))], seen, ".", color=ACCENT)
    quantiles.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    quantiles.set(xlabel="Gaussian quantile", ylabel="residual quantile")

    lags = np.arange(1, min(20, max(len(seen) // 4, 1)) + 1)
    for series, shift, color, label in ((values, -0.2, ACCENT, "residuals"), (values**2, 0.2, PALETTE[0], "squares")):
        correlations.bar(lags + shift, _autocorrelations(series, lags), width=0.4, color=color, label=label)
    bound = NormalDist().inv_cdf(0.975) / len(seen) ** 0.5
    correlations.axhspan(-bound, bound, color="grey", alpha=0.2, linewidth=0, zorder=0)
    correlations.set(xlabel="lag", ylabel="autocorrelation")
    correlations.locator_params(axis="x", integer=True)
    with_legend(correlations)
    return axes


def _autocorrelations(values: np.ndarray, lags: np.ndarray) -> list[float]:
    # A gap stays in its place, as a zero, so that a lag is still a distance in time.
    centred = np.nan_to_num(values - np.nanmean(values))
    return [centred[lag:] @ centred[:-lag] / (centred @ centred or 1) for lag in lags]


def _gaussian_bands(mean: np.ndarray, variance: np.ndarray, levels: list[float]) -> dict[float, np.ndarray]:
    spread = np.outer([-1, 1], np.sqrt(variance))
    return {level: mean + NormalDist().inv_cdf((1 + level) / 2) * spread for level in levels}
