"""Plots of results, which need matplotlib.

Each takes a result first, draws on `ax` or on a new figure, and returns its axes. A plot over time takes the data as
`y`, and its time axis is `dates` if given, else the index of a pandas `y`, else the row number. Regime k has the same
colour in every plot, from Okabe and Ito's palette for colour-blind readers.
"""

from statistics import NormalDist
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jswitch.chains.base import Chain
from jswitch.inference.results import Forecast, Posterior, Prediction, Trajectory
from jswitch.limits import check_count
from jswitch.models.base import Model
from jswitch.parameters import PerStep
from jswitch.series import frames
from jswitch.series.arrays import is_pandas, to_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["forecast", "history", "regime_probs", "regimes", "residuals", "state", "transition"]

_PALETTE = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#0072B2", "#D55E00", "#F0E442")
_INK, _ACCENT = "#222222", "#0072B2"


def regimes(result: Any, y: Any, *, column: int = 0, dates: Any = None, ax: "Axes | None" = None) -> "Axes":
    """One column of y, shaded by regime.

    `result` is a `Posterior`, whose most probable regime at each row is shown, or labels such as those of `decode`.
    A row labelled -1 is left blank.

    Example:
        >>> gnp = js.datasets.hamilton_gnp()
        >>> js.plot.regimes(gnp.columns["nber"], gnp.values, dates=gnp.dates).get_legend_handles_labels()[1]
        ['regime 0', 'regime 1']
    """
    if isinstance(result, Posterior | Prediction):
        probs = _one_series(result.regime_probs, 2)
        labels, count = np.where(probs.sum(1) > 0, probs.argmax(1), -1), probs.shape[1]
    else:
        labels = np.nan_to_num(_one_series(to_numbers("result", result), 1), nan=-1)
        if ((labels % 1 != 0) | (labels < -1)).any():
            raise ValueError("result must be a Posterior or whole-number labels. It comes first, then y.")
        count = int(labels.max(initial=0)) + 1
    times, (values, name) = _times(y, dates, len(labels)), _column(y, column)
    ax = _axes(ax)
    x = _positions(ax, times)
    edges, colors = _edges(x), _colors(count)
    for regime in np.unique(labels[labels >= 0]).astype(int):
        starts, ends = edges[np.flatnonzero(np.diff(labels == regime, prepend=False, append=False))].reshape(-1, 2).T
        style = {"facecolor": colors[regime], "alpha": 0.4, "linewidth": 0, "label": f"regime {regime}"}
        spans = _pyplot().matplotlib.collections.PolyCollection(
            [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in zip(starts, ends, strict=True)],
            transform=ax.get_xaxis_transform(),
            **style,
        )
        ax.add_collection(spans, autolim=False)
    _line(ax, x, values, _INK)
    ax.set(xlim=edges[[0, -1]], ylabel=name)
    return _with_legend(ax)


def regime_probs(
    result: Posterior | Prediction, y: Any = None, *, dates: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """The probability of each regime at each row, stacked from regime 0 upwards."""
    _check_type(result, (Posterior, Prediction), "filter, smooth or predict")
    probs = _one_series(result.regime_probs, 2)
    times = _times(y, dates, len(probs))
    ax = _axes(ax)
    edges = _edges(_positions(ax, times))
    tops = np.pad(np.vstack([probs, probs[-1:]]).cumsum(1), ((0, 0), (1, 0)))
    for k, color in enumerate(_colors(probs.shape[1])):
        ax.fill_between(edges, tops[:, k], tops[:, k + 1], step="post", color=color, lw=0, label=f"regime {k}")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="probability")
    return _with_legend(ax)


def state(
    result: Posterior,
    y: Any = None,
    *,
    column: int = 0,
    levels: Any = (0.9,),
    dates: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The mean of one coordinate of the state, with a band for each of `levels`.

    The bands are those of a Gaussian with the state's mean and variance. A result with no covariances has none.
    """
    _check_type(result, (Posterior,), "filter or smooth")
    mean, levels = _one_series(result.mean, 2), _levels(levels)
    if not mean.shape[1]:
        raise ValueError("result has no state, since its model has none. Plot it with regimes or regime_probs.")
    column, times = _check_column(column, mean.shape[1]), _times(y, dates, len(mean))
    # Rows of padding have no regime, and their zeros are no estimate.
    centre = np.where(np.asarray(result.regime_probs).sum(1) > 0, mean[:, column], np.nan)
    ax = _axes(ax)
    x = _positions(ax, times)
    _line(ax, x, centre, _ACCENT, "mean")
    if result.cov is not None:
        _bands(ax, x, _gaussian_bands(centre, np.asarray(result.cov)[:, column, column], levels))
    ax.set_ylabel(frames.column_names(None, mean.shape[1], "state")[column])
    return _with_legend(ax)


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
    _check_type(result, (Forecast, Trajectory), "forecast or sample_forecast")
    levels = _levels(levels)
    if isinstance(result, Forecast):
        mean = _one_series(result.observation_mean, 2)
        column = _check_column(column, mean.shape[1])
        centre, label = mean[:, column], "mean"
        bands = _gaussian_bands(centre, np.asarray(result.observation_cov)[:, column, column], levels)
    else:
        if not result._ahead:
            raise ValueError("result holds draws that are not of the rows ahead. Pass those of sample_forecast.")
        draws = _one_series(result.observations, 3)
        draws = draws[..., _check_column(column, draws.shape[2])]
        centre, label = np.median(draws, axis=0), "median"
        bands = {level: np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0) for level in levels}
    past, name = (np.empty(0), "y") if y is None else _column(y, column)
    times = _times_ahead(y, dates, len(past), len(centre))
    ax = _axes(ax)
    x = _positions(ax, times)
    if len(past):
        _line(ax, x[: len(past)], past, _INK, "observed")
    _line(ax, x[len(past) :], centre, _ACCENT, label)
    if len(centre) == 1:
        # A band over one row would have no width.
        _bands(ax, _edges(x)[-2:], {level: bounds.repeat(2, 1) for level, bounds in bands.items()})
    else:
        _bands(ax, x[len(past) :], bands)
    ax.set_ylabel(name)
    return _with_legend(ax)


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
    ax = _axes(ax)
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
    ax = _axes(ax)
    _line(ax, np.arange(len(values)), values, _ACCENT, "converged" if fit.converged else "not converged")
    ax.set(xlabel="iteration", ylabel="log-likelihood")
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def residuals(result: Prediction, y: Any = None, *, column: int = 0, dates: Any = None, ax: Any = None) -> np.ndarray:
    """Three checks on one column's standardised residuals, on the three axes `ax`.

    They show the residuals over time, their quantiles against a Gaussian's, and the autocorrelations of them and of
    their squares, with the 95% band of white noise. Under the true model they are uncorrelated, if not Gaussian.
    """
    _check_type(result, (Prediction,), "predict")
    values = _one_series(result.residuals, 2)
    values = values[:, _check_column(column, values.shape[1])]
    values = np.where(np.asarray(result.regime_probs).sum(1) > 0, values, np.nan)
    times, seen = _times(y, dates, len(values)), np.sort(values[~np.isnan(values)])
    if len(seen) < 2:
        raise ValueError(f"result has {len(seen)} residuals in that column. Predict a longer series.")
    if ax is None:
        ax = _pyplot().subplots(1, 3, figsize=(12, 3.2), width_ratios=(2, 1, 1.3), layout="constrained")[1]
    if np.size(ax) != 3:
        raise ValueError(f"ax must be three axes, not {np.size(ax)}. Make them with plt.subplots(1, 3).")
    over_time, quantiles, correlations = axes = np.ravel(ax)

    _line(over_time, _positions(over_time, times), values, _INK)
    over_time.axhline(0, color="grey", linewidth=0.8)
    over_time.set_ylabel("standardised residual")

    quantiles.plot([NormalDist().inv_cdf((i + 0.5) / len(seen)) for i in range(len(seen))], seen, ".", color=_ACCENT)
    quantiles.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    quantiles.set(xlabel="Gaussian quantile", ylabel="residual quantile")

    lags = np.arange(1, min(20, max(len(seen) // 4, 1)) + 1)
    for series, shift, color, label in ((values, -0.2, _ACCENT, "residuals"), (values**2, 0.2, _PALETTE[0], "squares")):
        correlations.bar(lags + shift, _autocorrelations(series, lags), width=0.4, color=color, label=label)
    bound = NormalDist().inv_cdf(0.975) / len(seen) ** 0.5
    correlations.axhspan(-bound, bound, color="grey", alpha=0.2, linewidth=0, zorder=0)
    correlations.set(xlabel="lag", ylabel="autocorrelation")
    correlations.locator_params(axis="x", integer=True)
    _with_legend(correlations)
    return axes


def _autocorrelations(values: np.ndarray, lags: np.ndarray) -> list[float]:
    # A gap stays in its place, as a zero, so that a lag is still a distance in time.
    centred = np.nan_to_num(values - np.nanmean(values))
    return [centred[lag:] @ centred[:-lag] / (centred @ centred or 1) for lag in lags]


def _gaussian_bands(mean: np.ndarray, variance: np.ndarray, levels: list[float]) -> dict[float, np.ndarray]:
    spread = np.outer([-1, 1], np.sqrt(variance))
    return {level: mean + NormalDist().inv_cdf((1 + level) / 2) * spread for level in levels}


# Reading the arguments.


def _check_type(result: Any, types: tuple[type, ...], verbs: str) -> None:
    if not isinstance(result, types):
        raise TypeError(f"result must come from {verbs}, but is of type {type(result).__name__}. It comes before y.")


def _one_series(values: Any, rank: int) -> np.ndarray:
    if values.ndim != rank:
        raise ValueError(
            f"result has shape {values.shape}, which is not that of one series. From a batch, pick one with "
            "jax.tree.map(lambda leaf: leaf[i], result)."
        )
    return np.asarray(values, float)


def _check_column(column: int, count: int) -> int:
    if check_count("column", column, 0) >= count:
        raise ValueError(f"column is {column}, but there are only {count}. Count them from 0.")
    return column


def _column(y: Any, column: int) -> tuple[np.ndarray, str]:
    values = np.asarray(to_numbers("y", y), float)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"y has shape {values.shape}. Pass one series, (T,) or (T, q).")
    values = values.reshape(len(values), -1)
    return values[:, _check_column(column, values.shape[1])], frames.column_names(y, values.shape[1], "y")[column]


def _levels(levels: Any) -> list[float]:
    values = np.ravel(to_numbers("levels", levels))
    if not ((values > 0) & (values < 1)).all():
        raise ValueError(f"levels is {levels}, but each must be between 0 and 1. For a 90% band, pass 0.9.")
    return sorted(values.tolist())


def _times(y: Any, dates: Any, count: int) -> np.ndarray:
    for name, value in (("y", y), ("dates", dates)):
        if value is not None and len(value) != count:
            raise ValueError(f"{name} has {len(value)} rows, but the result has {count}. Pass those it came from.")
    if dates is None:
        times = _as_times(y.index) if is_pandas(y) else None
        return np.arange(count) if times is None else times
    if (times := _as_times(dates)) is None:
        raise ValueError("dates must be dates or numbers, in increasing order. Convert or sort them.")
    return times


def _as_times(labels: Any) -> np.ndarray | None:
    """Labels as something that an axis can place, or `None` if they are not increasing dates or numbers."""
    times = np.asarray(labels.to_timestamp() if hasattr(labels, "qyear") else labels)
    if times.dtype.kind in "OU" and not hasattr(times[0], "year"):
        try:
            times = times.astype(str).astype("datetime64")
        except ValueError:
            return None
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "s")
    return times if times.ndim == 1 and (times[1:] > times[:-1]).all() else None


def _times_ahead(y: Any, dates: Any, count: int, horizon: int) -> np.ndarray:
    if dates is not None and (len(dates) == count + horizon or not count):
        return _times(None, dates, count + horizon)
    if dates is None and hasattr(getattr(y, "index", None), "freq") and y.index.dtype.kind != "m":
        return _times(None, y.index.append(frames.future_index(y, horizon)), count + horizon)
    times = _times(y, dates, count)
    if dates is None and np.array_equal(times, np.arange(count)):
        return np.arange(count + horizon)
    times = times.astype("datetime64") if times.dtype == object else times
    if times.dtype.kind == "M" and (times == times.astype("datetime64[M]")).all():
        times = times.astype("datetime64[M]")
    steps = np.diff(times)
    if not len(steps) or not np.allclose(steps / steps[0], 1):
        raise ValueError(f"The times of y are not regular. Pass dates= for all {count + horizon} rows, past and ahead.")
    return np.concatenate([times, times[-1] + steps[0] * np.arange(1, horizon + 1)])


# Drawing.


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jswitch.plot needs matplotlib. Install it with `pip install matplotlib`.") from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return _pyplot().subplots(figsize=(8, 3.2), layout="constrained")[1]
    if not isinstance(ax, _pyplot().Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pick one, or leave it out.")
    return ax


def _positions(ax: "Axes", times: np.ndarray) -> np.ndarray:
    """Times in the axis's own numbers, which sets it up for dates if they are dates."""
    with _pyplot().rc_context({"date.converter": "concise"}):
        ax.xaxis.update_units(times)
    return np.asarray(ax.convert_xunits(times), float)


def _edges(x: np.ndarray) -> np.ndarray:
    """The bounds of the stretch of time that each row stands for."""
    padded = np.pad(x, 1, "reflect", reflect_type="odd") if len(x) > 1 else x + np.array([-1, 0, 1])
    return (padded[1:] + padded[:-1]) / 2


def _colors(count: int) -> list[Any]:
    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return list(_pyplot().colormaps["viridis"](np.linspace(0, 1, count)))


def _line(ax: "Axes", x: np.ndarray, values: np.ndarray, color: str, label: str | None = None) -> None:
    """A line that breaks at gaps, with a dot on each value that has no neighbour to join."""
    seen = np.pad(np.isfinite(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    ax.plot(x, values, color=color, linewidth=1.2, label=label, marker="." if alone.any() else "", markevery=alone)


def _bands(ax: "Axes", x: np.ndarray, bands: dict[float, np.ndarray]) -> None:
    for rank, (level, (low, high)) in enumerate(bands.items()):
        ax.fill_between(
            x,
            low,
            high,
            color=_ACCENT,
            alpha=0.2 + 0.4 * (len(bands) - 1 - rank) / len(bands),
            lw=0,
            label=f"{100 * level:g}% band",
        )


def _with_legend(ax: "Axes") -> "Axes":
    """Above the axes and to the right, where it hides no data."""
    if labels := ax.get_legend_handles_labels()[1]:
        style = {"frameon": False, "fontsize": "small", "borderaxespad": 0, "handlelength": 1.2, "columnspacing": 1}
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=min(len(labels), 6), **style)
    return ax
