"""Default fits to real series, beside the best known maximum and the peers' defaults.

With `--search`, 100 restarts also try to beat each best known value.
"""

import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
import statsmodels.api as sm
from hmmlearn.hmm import GaussianHMM

import jswitch as js
from benchmarks.timing import publish

SAME = 0.01
LEVEL, NOISE, SLOPES = ("intercept",), ("noise_cov",), ("coefficients",)


class Case(NamedTuple):
    name: str
    y: np.ndarray
    count: int
    best: float
    order: int = 0
    switching: tuple = LEVEL + NOISE
    inputs: np.ndarray | None = None
    breaks: bool = False  # regimes come in order, and never return

    @property
    def is_hmm(self):
        """statsmodels has no model for these, and hmmlearn learns the first regime's law."""
        return self.y.ndim == 2 or self.breaks

    @property
    def chain(self):
        count = self.count
        if self.breaks:
            moves = np.eye(count) + 0.02 * np.eye(count, k=1)
            return js.MarkovChain(moves / moves.sum(1, keepdims=True), np.eye(count)[0])
        return js.MarkovChain(0.8 * np.eye(count) + 0.2 / count, np.full(count, 1 / count)) if self.is_hmm else None


def cases():
    gnp, gdp, nile = (load().values for load in (js.datasets.hamilton_gnp, js.datasets.us_gdp, js.datasets.nile))
    funds, production = js.datasets.fed_funds(), js.datasets.filardo().values
    macro, spots = sm.datasets.macrodata.load_pandas().data, sm.datasets.sunspots.load_pandas().data.SUNACTIVITY
    sea = sm.datasets.elnino.load_pandas().data.drop(columns="YEAR")
    growth = 100 * np.log(macro[["realgdp", "realcons", "realinv", "m1"]]).diff()[1:]
    rate, inflation, real_rate = funds.values, macro.infl.values[1:], macro.realint.values[1:]
    taylor, everything = np.c_[funds.columns["output_gap"], funds.columns["inflation"]], LEVEL + SLOPES + NOISE
    return [
        Case("GNP, Hamilton's model", gnp, 2, -181.263, 4, ("mean",)),
        Case("GNP", gnp, 3, -185.048, 0, LEVEL),
        Case("GDP, Hamilton's model", gdp, 2, -231.814, 4, ("mean",)),
        Case("GDP, AR(1)", gdp, 2, -229.335, 1),
        Case("GDP", gdp, 3, -228.09),
        Case("Federal funds rate, level", rate, 2, -508.636, 0, LEVEL),
        Case("Federal funds rate, AR(1)", rate, 2, -264.711, 1, LEVEL + SLOPES),
        Case(
            "Federal funds rate, Taylor rule",
            rate[3:],
            2,
            -229.256,
            1,
            (*LEVEL, *SLOPES, "input_weights"),
            np.nan_to_num(taylor[3:]),
        ),
        Case(
            "Federal funds rate, Taylor rule",
            rate[3:],
            3,
            -180.806,
            1,
            (*LEVEL, *SLOPES, "input_weights"),
            np.nan_to_num(taylor[3:]),
        ),
        Case("Industrial production, Hamilton's model", production, 2, -596.169, 2, ("mean",)),
        Case("Industrial production, variance", production, 3, -622.36, 0, NOISE),
        Case("Inflation, AR(2)", inflation, 2, -410.768, 2, everything),
        Case("Real interest rate", real_rate, 3, -402.851),
        Case("Change in unemployment, AR(1)", np.diff(macro.unemp), 2, 3.111, 1, LEVEL),
        Case("Treasury bill rate, AR(1)", macro.tbilrate.values, 3, -166.315, 1),
        Case("Investment, AR(1)", growth.realinv.values, 2, -573.091, 1, everything),
        Case("Money, AR(1)", growth.m1.values, 2, -302.033, 1, LEVEL),
        Case("Sunspots, AR(2)", spots.values, 2, -1250.8, 2, everything),
        Case("Sea temperature, AR(1)", (sea - sea.mean()).values.ravel(), 3, -392.238, 1),
        Case("Nile, level", nile, 2, -631.793, 0, LEVEL),
        Case("Nile, one break", nile, 2, -629.804, breaks=True),
        Case("Real interest rate, three breaks", real_rate, 4, -422.214, breaks=True),
        Case("GDP, consumption and investment", growth.values[:, :3], 2, -808.067),
        Case("Inflation and unemployment", macro[["infl", "unemp"]].values[1:], 4, -630.423),
    ]


def ours(case, **options):
    form = "mean" if "mean" in case.switching else "intercept"
    shape = {"order": case.order, "form": form, "switching": case.switching, "chain": case.chain}
    start = js.SwitchingAutoregression.from_data(case.y, case.count, **shape, inputs=case.inputs)
    return js.fit(start, case.y, inputs=case.inputs, progress=False, **options).log_likelihood


def with_statsmodels(case, **options):
    y, order, switches = case.y, case.order, case.switching.__contains__
    if switches("mean"):
        return sm.tsa.MarkovAutoregression(y, case.count, order, switching_ar=False).fit(**options).llf
    columns = [y[order - lag : -lag] for lag in range(1, order + 1)]
    columns += [] if case.inputs is None else list(case.inputs[order:].T)
    model = sm.tsa.MarkovRegression(
        y[order:],
        case.count,
        exog=np.transpose(columns) if columns else None,
        switching_trend=switches("intercept"),
        switching_exog=switches("coefficients"),
        switching_variance=switches("noise_cov"),
    )
    return model.fit(**options).llf


def with_hmmlearn(case, seed=0):
    """Its default of 10 iterations is raised, as its users do."""
    y = case.y.reshape(len(case.y), -1)
    model = GaussianHMM(case.count, "full", n_iter=200, random_state=seed, init_params="mc" if case.breaks else "stmc")
    if case.breaks:
        model.startprob_, model.transmat_ = np.array(case.chain.initial), np.array(case.chain.transition)
    return model.fit(y).score(y)


def theirs(case):
    try:
        return with_hmmlearn(case) if case.is_hmm else with_statsmodels(case, cov_type="none")
    except (ValueError, np.linalg.LinAlgError):
        return np.nan


def cell(found, best):
    if not np.isfinite(found):
        return "fails"
    return "best" if abs(found - best) < SAME else f"**{found - best:+.2f}**"


def main(search):
    rows = []
    for case in cases():
        found = ours(case), theirs(case)
        if search:
            print(case.name, case.best, *found, ours(case, restarts=100, key=jax.random.key(1)), flush=True)
        peer = "hmmlearn" if case.is_hmm else "statsmodels"
        rows.append([case.name, case.count, f"{case.best:.2f}", *(cell(value, case.best) for value in found), peer])
    publish("benchmarks.md", "maxima", ["Series", "Regimes", "Best known", "jswitch", "Peer", "The peer"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main("--search" in sys.argv)
