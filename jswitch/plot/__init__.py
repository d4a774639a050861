"""Plots of results, which need matplotlib.

Each takes a result or a model first, draws on `ax` or on a new figure, and returns its axes. A plot over time takes the
data as `y`, and its time axis is `dates` if given, else the verb's `times`, the index of a pandas `y`, or the row
number. Regime k has the same colour in every plot, from Okabe and Ito's palette for colour-blind readers. After adding
your own lines, call `ax.legend()` to list them too.
"""

from jswitch.plot.figures import forecast, history, regime_probs, regimes, state, transition
from jswitch.plot.flows import flow
from jswitch.plot.judging import backtest, comparison, residuals, responses

__all__ = [
    "backtest",
    "comparison",
    "flow",
    "forecast",
    "history",
    "regime_probs",
    "regimes",
    "residuals",
    "responses",
    "state",
    "transition",
]
