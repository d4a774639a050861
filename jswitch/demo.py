"""Two fits to US output. Run `python -m jswitch.demo`."""

import importlib.util
from pathlib import Path

import jax
import numpy as np

import jswitch as js
from jswitch import datasets, plot

__all__ = ["main"]

_FIGURE = "jswitch-demo.png"
_PUBLISHED_LOG_LIKELIHOOD = -181.26339
_NUM_SIMULATED = 5000
_Z90 = 1.645  # a Gaussian's 90% band, in standard deviations


def main() -> None:
    """Print both fits, and save a figure in the current folder if matplotlib is installed. Switches on float64."""
    jax.config.update("jax_enable_x64", True)
    gnp, gdp = datasets.hamilton_gnp(), datasets.us_gdp()
    regimes = _date_recessions(gnp)
    log_variance = _recover_volatility(gdp)
    if importlib.util.find_spec("matplotlib") is None:
        print("\nInstall matplotlib for a figure of both.")
        return
    try:
        _save_figure(gnp, regimes, gdp, log_variance)
    except OSError as error:
        raise SystemExit(f"\nThe figure was not saved: {error}. Run this in a folder that you can write to.") from error
    print(f"\nSaved a figure of both to {Path(_FIGURE).resolve()}")


def _date_recessions(gnp: datasets.Dataset) -> js.Posterior:
    print(f"1. Hamilton's model of US GNP growth, {_span(gnp.dates)}\n", flush=True)
    start = js.SwitchingAutoregression.from_data(gnp.values, order=4, form="mean", switching=("mean",))
    fit = js.fit(start, gnp.values)
    print(fit.summary())
    print(f"\nLog-likelihood: {fit.log_likelihood:.5f} (published: {_PUBLISHED_LOG_LIKELIHOOD})\n")

    # Regime 0 starts with the lower mean, and a fit keeps that order.
    posterior = js.smooth(fit.model, gnp.values)
    found, official = np.asarray(posterior.regime_probs)[:, 0] > 0.5, gnp.columns["nber"] == 1
    print(f"{'Recessions found':<20}  NBER")
    for episode in _runs(found | official):
        ours, theirs = (
            ", ".join(_span(gnp.dates[episode][run]) for run in _runs(flags[episode])) or "none"
            for flags in (found, official)
        )
        print(f"{ours:<20}  {theirs}")
    print(f"They agree on {(found == official).sum()} of {len(found)} quarters.", flush=True)
    return posterior


def _recover_volatility(gdp: datasets.Dataset) -> js.Posterior:
    print(f"\n2. The hidden volatility of US real GDP growth, {_span(gdp.dates)}\n")
    surprises = gdp.values - gdp.values.mean()
    fit = js.fit(js.StochasticVolatility.from_data(surprises, num_regimes=1), surprises)
    print("The log-variance is an autoregression, which is estimated from the growth rates alone.")
    for name in ("level", "persistence", "scale"):
        print(f"{name:<12} {getattr(fit.model, name):6.3f} (standard error {fit.standard_errors()[name]:.3f})")

    run = js.sample(fit.model, jax.random.key(0), _NUM_SIMULATED)
    x, y = np.asarray(run.states)[:, 0], np.asarray(run.observations)[:, 0]
    # One batch, so that both series share one compilation.
    both = js.smooth(fit.model, [y, surprises])
    simulated = jax.tree.map(lambda leaf: np.asarray(leaf)[0], both)
    errors = x - simulated.mean[:, 0]
    covered = np.mean(abs(errors) < _Z90 * np.sqrt(simulated.cov[:, 0, 0]))
    error = np.mean(errors**2) ** 0.5
    print(f"\nOn a simulation of it, the smoothed log-variance is off by {error:.2f} (a constant: {x.std():.2f}),")
    print(f"and its 90% band holds the truth {covered:.0%} of the time.\n")

    posterior = jax.tree.map(lambda leaf: np.asarray(leaf)[1, : len(surprises)] if leaf.ndim > 1 else leaf[1], both)
    low, middle, high = _volatility(posterior)
    print("Quarter   Volatility of growth, in percent (90% band)")
    for row in [*range(3, len(middle), 20), len(middle) - 1]:
        print(f"{_quarter(gdp.dates[row])}    {middle[row]:.2f} ({low[row]:.2f} to {high[row]:.2f})")
    return posterior


def _volatility(log_variance: js.Posterior) -> np.ndarray:
    """The standard deviation of y: the bottom of its band, its middle and its top."""
    mean, spread = np.asarray(log_variance.mean)[:, 0], np.sqrt(np.asarray(log_variance.cov)[:, 0, 0])
    return np.exp((mean + np.outer([-_Z90, 0, _Z90], spread)) / 2)


def _runs(flags: np.ndarray) -> list[slice]:
    return [slice(*ends) for ends in np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)]


def _quarter(date: np.datetime64) -> str:
    year, month, _ = str(date).split("-")
    return f"{year}Q{(int(month) + 2) // 3}"


def _span(dates: np.ndarray) -> str:
    return f"{_quarter(dates[0])} to {_quarter(dates[-1])}"


def _save_figure(
    gnp: datasets.Dataset, regimes: js.Posterior, gdp: datasets.Dataset, log_variance: js.Posterior
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.4), layout="constrained")
    top, bottom = figure.subplots(2)
    plot.regimes(np.where(np.asarray(regimes.regime_probs)[:, 0] > 0.5, 0, -1), gnp.values, dates=gnp.dates, ax=top)
    top.collections[0].set_label("recession found")
    official, half = gnp.columns["nber"] == 1, np.timedelta64(45, "D")
    spans = [(gnp.dates[run][0] - half, gnp.dates[run][-1] + half) for run in _runs(official)]
    top.hlines([gnp.values.min() - 0.5] * len(spans), *zip(*spans, strict=True), color="#0072B2", lw=5, label="NBER")
    top.set_ylabel("GNP growth, %")

    low, middle, high = _volatility(log_variance)
    bottom.plot(gdp.dates, abs(gdp.values - gdp.values.mean()), ".", color="grey", ms=3, label="|growth - mean|")
    bottom.plot(gdp.dates, middle, color="#0072B2", label="volatility")
    bottom.fill_between(gdp.dates, low, high, color="#0072B2", alpha=0.2, lw=0, label="90% band")
    bottom.set(ylabel="GDP growth, %", xlim=gdp.dates[[0, -1]], ylim=(0, None))

    for ax, title in ((top, "US recessions, by Hamilton's model"), (bottom, "The hidden volatility of US growth")):
        ax.set_title(title, loc="left")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0, fontsize="small")
    figure.savefig(_FIGURE, dpi=110)


if __name__ == "__main__":
    main()
