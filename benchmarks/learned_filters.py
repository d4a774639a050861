"""Filters learned from recorded states, on the two real series of Derrode's CGOMSM repository.

The data is not shipped. Pass a folder with building.csv and road.csv:

    python -m benchmarks.learned_filters FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jswitch as js
from benchmarks.timing import publish

# The file, the state, the observation, and the number of rows to learn from.
SERIES = {
    "Temperature from power": ("building", "temperature_f", "power_kw", 480),
    "Power from temperature": ("building", "power_kw", "temperature_f", 480),
    "Flow from speed": ("road", "flow", "speed", 2784),
    "Speed from flow": ("road", "speed", "flow", 2784),
}
ORDERS = 0, 1, 2, 4, 8, 12, 24, 48
HEADER = ["Series", "Regression", "Network", "`learn_filter`", '`"joint"`', '`"filter"`', '`"smoother"`']


def network():
    layer = MLPRegressor(hidden_layer_sizes=[16], early_stopping=True, max_iter=1000, random_state=0)
    return TransformedTargetRegressor(make_pipeline(StandardScaler(), layer), transformer=StandardScaler())


def on_lags(regressor, x, y, split):
    """Its estimates, with the number of lags that does best on the last quarter of the rows to learn from."""

    def estimates(order, end):
        lags = y[np.maximum(np.arange(len(y))[:, None] - np.arange(order + 1), 0)]
        return regressor().fit(lags[:end], x[:end]).predict(lags)

    held = slice(3 * split // 4, split)
    return estimates(min(ORDERS, key=lambda order: np.mean((estimates(order, held.start) - x)[held] ** 2)), split)


def errors(x, y, split):
    def of_two_regimes(objective, verb):
        start = js.ObservedSwitching.from_data(y[:split], states=x[:split])
        return verb(js.fit(start, y[:split], states=x[:split], objective=objective, progress=False).model, y).mean[:, 0]

    estimates = [
        on_lags(LinearRegression, x, y, split),
        on_lags(network, x, y, split),
        js.filter(js.learn_filter(y[:split], x[:split], progress=False).model, y).mean[:, 0],
        of_two_regimes("joint", js.filter),
        of_two_regimes("filter", js.filter),
        of_two_regimes("smoother", js.smooth),
    ]
    return [f"{np.mean((np.asarray(estimate) - x)[split:] ** 2):,.5g}" for estimate in estimates]


def main(folder):
    rows = []
    for name, (file, state, observation, split) in SERIES.items():
        x, y = pd.read_csv(Path(folder) / f"{file}.csv")[[state, observation]].to_numpy(float).T
        rows.append([name, *errors(x, y, split)])
    publish("reproductions.md", "learned", HEADER, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
