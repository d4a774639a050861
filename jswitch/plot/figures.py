"""The plots."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jswitch.chains.base import Chain
from jswitch.inference.results import Forecast, Path, Posterior, Prediction, Trajectory
from jswitch.models.base import Model
from jswitch.plot.arguments import (
    ONE_ID,
    Dates,
    Names,
    check_column,
    check_type,
    dates_of,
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
    draw_bands,
    draw_line,
    draw_shares,
    get_axes,
    import_pyplot,
    regime_colors,
    row_edges,
    to_positions,
    with_legend,
)
from jswitch.series import frames
from jswitch.series.arrays import Values, to_numbers
from jswitch.series.labels import numbered, regime_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regimes(
    result: Any, y: Any, *, column: int = 0, names: Names | None = None, dates: Dates = None, ax: "Axes | None" = None
) -> "Axes":
    """One column of y, shaded by regime.

    `result` is a `Posterior`, whose most probable regime at each row is shown, or labels such as those of `decode`.
    A row labelled -1 is left blank. `names` has one for each regime, for the legend.

    Example:
        >>> gnp = js.datasets.hamilton_gnp()
        >>> js.plot.regimes(gnp.columns["nber"], gnp.values, dates=gnp.dates).get_legend_handles_labels()[1]
        ['regime 0', 'regime 1']
    """
    if isinstance(result, Path) and len(result.ids) > 1:
        raise ValueError(f"result has {len(result.ids):,} series, and a plot shows one. {ONE_ID}")
    if isinstance(result, Posterior | Prediction):
        probs = one_series(result.regime_probs, 2)
        labels, count = np.where(probs.sum(1) > 0, probs.argmax(1), -1), probs.shape[1]
    else:
        texts = regime_names(result, None, None, is_start=True)
        labels, names = (
            np.nan_to_num(one_series(numbered("result", result, texts), 1), nan=-1),
            texts if names is None else names,
        )
        if ((labels % 1 != 0) | (labels < -1)).any():
            raise ValueError("result must be a Posterior or whole-number labels. It comes first, then y.")
        count = int(labels.max(initial=0)) + 1
    times, (values, name) = read_times(y, dates_of(result, dates, len(labels)), len(labels)), read_column(y, column)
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
    ax.set_xlim(edges[0], edges[-1])
    ax.set_ylabel(name, parse_math=False)
    return with_legend(ax)


def regime_probs(
    result: Posterior | Prediction,
    y: Values | None = None,
    *,
    names: Names | None = None,
    dates: Dates = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The probability of each regime at each row, stacked from regime 0 upwards, under its entry in `names`."""
    check_type(result, (Posterior, Prediction), "filter, smooth or predict")
    probs = one_series(result.regime_probs, 2)
    times, names = read_times(y, dates_of(result, dates, len(probs)), len(probs)), read_names(names, probs.shape[1])
    ax = get_axes(ax)
    edges = row_edges(to_positions(ax, times))
    draw_shares(ax, edges, probs, names)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="probability")
    return with_legend(ax)


def state(
    result: Posterior,
    y: Values | None = None,
    *,
    column: int = 0,
    levels: Values = (0.9,),
    dates: Dates = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The mean of one coordinate of the state, with a band for each of `levels`. `y` gives only the time axis.

    The bands are those of a Gaussian with the state's mean and variance. A result with no covariances has none.
    """
    check_type(result, (Posterior,), "filter or smooth")
    mean, levels = one_series(result.mean, 2), read_levels(levels)
    if not mean.shape[1]:
        raise ValueError("result has no state, since its model has none. Plot it with regimes or regime_probs.")
    column, times = check_column(column, mean.shape[1]), read_times(y, dates_of(result, dates, len(mean)), len(mean))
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
    y: Values | None = None,
    *,
    column: int = 0,
    levels: Values = (0.5, 0.9),
    dates: Dates = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A fan of one column of the observations, after those of y. Pass only the last rows of y to see less of it.

    The draws of `sample_forecast` give their median and quantiles. A `Forecast` gives its mean, and the quantiles of
    the mixture over the latest regimes, which are approximate far ahead if the model has a memory. One that has been
    through `jit` or `jax.tree.map` has only its moments, and so gives Gaussian bands, which the legend says.
    Regular `dates` are continued. Irregular ones must cover the rows ahead too.
    """
    check_type(result, (Forecast, Trajectory), "forecast or sample_forecast")
    levels, kind = read_levels(levels), "band"
    if isinstance(result, Forecast):
        mean = one_series(result.observation_mean, 2)
        column = check_column(column, mean.shape[1])
        centre, label = mean[:, column], "mean"
        if result._origin.ask is None:
            bands = _gaussian_bands(centre, np.asarray(result.observation_cov)[:, column, column], levels)
            kind = "Gaussian band"
        else:
            ends = np.asarray(result._origin.ask((1 + np.outer(levels, [-1, 1]).ravel()) / 2)) if levels else mean[:0]
            bands = dict(zip(levels, ends[..., column].reshape(len(levels), 2, len(centre)), strict=True))
    else:
        if not result._ahead:
            raise ValueError("result holds draws that are not of the rows ahead. Pass those of sample_forecast.")
        draws = one_series(result.observations, 3)
        draws = draws[..., check_column(column, draws.shape[2])]
        centre, label = np.median(draws, axis=0), "median"
        bands = {level: np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0) for level in levels}
    past, name = (np.empty(0), "y") if y is None else read_column(y, column, result._names.y)
    times = read_times_ahead(y, dates_of(result, dates, len(past), len(centre)), len(past), len(centre))
    ax = get_axes(ax)
    x = to_positions(ax, times)
    if len(past):
        draw_line(ax, x[: len(past)], past, INK, "observed")
    draw_line(ax, x[len(past) :], centre, ACCENT, label)
    if len(centre) == 1:
        # A band over one row would have no width.
        draw_bands(ax, row_edges(x)[-2:], {level: bounds.repeat(2, 1) for level, bounds in bands.items()}, kind)
    else:
        draw_bands(ax, x[len(past) :], bands, kind)
    ax.set_ylabel(name, parse_math=False)
    return with_legend(ax)


def transition(model: Model | Chain, *, inputs: Values | None = None, ax: "Axes | None" = None) -> "Axes":
    """The transition matrix of a chain, or of a model's chain, from the row's regime to the column's.

    Auxiliary states and durations are averaged out by their law at row 0. An `InputDrivenChain` needs one row of
    `inputs`. Where a model also weighs moves by its observations, that is not shown.
    """
    chain = model.chain if isinstance(model, Model) else model
    if not isinstance(chain, Chain):
        raise TypeError(f"model must be a model or a chain, not {type(model).__name__}. For a fit, pass fit.model.")
    if chain.batch_shape:
        raise ValueError("model is a batch. Pick one with jax.tree.map(lambda leaf: leaf[i], model).")
    if any(entry.varies for entry in chain._declared()):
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


def _gaussian_bands(mean: np.ndarray, variance: np.ndarray, levels: list[float]) -> dict[float, np.ndarray]:
    spread = np.outer([-1, 1], np.sqrt(variance))
    return {level: mean + NormalDist().inv_cdf((1 + level) / 2) * spread for level in levels}
