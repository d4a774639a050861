"""Filters learned from recorded states, on the two real series of Derrode's CGOMSM repository.

The data is not shipped. Pass a folder with building.csv and road.csv:

    python -m benchmarks.learned_filters FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jswitch as js
from benchmarks.timing import publish

# The state, the observation, and the number of rows to learn from.
SERIES = {"building": ("temperature_f", "power_kw", 480), "road": ("flow", "speed", 2784)}


def errors(x, y, split):
    def error(estimate):
        return f"{np.mean((estimate - x)[split:] ** 2):,.5g}"

    def learned(objective, verb):
        start = js.ObservedSwitching.from_data(y[:split], states=x[:split])
        model = js.fit(start, y[:split], states=x[:split], objective=objective, progress=False).model
        return error(np.asarray(verb(model, y).mean[:, 0]))

    regression = error(np.polyval(np.polyfit(y[:split], x[:split], 1), y))
    return [regression, learned("joint", js.filter), learned("filter", js.filter), learned("smoother", js.smooth)]


def main(folder):
    rows = []
    for name, (state, observation, split) in SERIES.items():
        frame = pd.read_csv(Path(folder) / f"{name}.csv")
        rows.append([name.capitalize(), *errors(frame[state].to_numpy(float), frame[observation].to_numpy(), split)])
    header = ["Series", "Regression on `y`", '`"joint"`', '`"filter"`', '`"smoother"`']
    publish("reproductions.md", "learned", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
