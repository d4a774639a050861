"""Whole fits with many parameters."""

import warnings

import numpy as np

import jswitch as js
from benchmarks import grid
from benchmarks.timing import once, row


def factor_data(columns, rows, states):
    """Noisy readings of a few slow factors, whose own noise is now and then three times as large."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, states)) * (1 + 2 * (np.cumsum(rng.random(rows) < 0.03) % 2))[:, None]
    for t in range(1, rows):
        x[t] += 0.8 * x[t - 1]
    return x @ rng.normal(size=(states, columns)) + rng.normal(size=(rows, columns))


def default_fit(work, build, y):
    seconds, fit = once(lambda: js.fit(build(y), y, progress=False))
    return row(f"{work}, compiling included", "", seconds, note="converged" if fit.converged else "not converged")


def run():
    case = grid.Case(20, 10, 3, "dense", (20_000,))
    with warnings.catch_warnings(action="ignore"):
        em = next(grid.cells(case, ["EM"]))
        return [
            row(f"EM iteration, {case}", em["peer"], em["ours"], em["theirs"]),
            default_fit(
                "Default fit of a switching state-space model, 8 columns, 1,000 rows",
                lambda y: js.SwitchingStateSpace.from_data(y, state_dim=2),
                factor_data(8, 1000, 2),
            ),
            default_fit(
                "Default fit of a switching VAR(1), 73 columns, 1,000 rows",
                lambda y: js.SwitchingAutoregression.from_data(y, order=1),
                factor_data(73, 1000, 3),
            ),
            default_fit(
                "Default fit of a state-space model with one regime, 73 columns, 1,000 rows",
                lambda y: js.SwitchingStateSpace.from_data(y, 1, state_dim=3),
                factor_data(73, 1000, 3),
            ),
        ]
