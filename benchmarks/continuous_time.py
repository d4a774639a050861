"""Chains in continuous time: msm's heart-transplant fits beside msm itself, and the cost of uneven times.

    python -m benchmarks.continuous_time FOLDER

It needs R with msm, and the `cav.csv` that docs/reproductions.md describes.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jswitch as js
from benchmarks.timing import agree, in_new_process, once, publish, race

RATES = np.array([[0, 0.25, 0, 0.25], [0.166, 0, 0.166, 0.166], [0, 0.25, 0, 0.25], [0, 0, 0, 0]])
GRADED = np.array([[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]])
# For each model: its rates, its emission, the covariate, and msm's further arguments.
MODELS = {
    "Seven rates": (RATES, np.eye(4), None, ""),
    "The same by sex": (RATES, np.eye(4), "sex", ", covariates = ~ sex"),
    "Grades that may be wrong": (np.triu(RATES), GRADED, None, ", ematrix = {emission}"),
}
WARM_FITS, PROCESSES = 3, 3

MSM = """
suppressMessages(library(msm))
table <- read.csv(commandArgs(TRUE)[1])
seconds <- c()
for (run in 0:{warm}) {{
  seconds <- c(seconds, system.time(
    fit <- msm(state ~ years, subject = patient, data = table, qmatrix = {rates}, deathexact = 4{more})
  )[3])
}}
cat(seconds[1], min(seconds[-1]), format(fit$minus2loglik, digits = 12), "\\n")
"""


def by_msm(name, path):
    """The seconds of the first fit and of a warm one, and -2 times the log-likelihood."""

    def in_r(matrix):
        return f"matrix(c({', '.join(map(str, matrix.T.ravel()))}), 4)"

    rates, emission, _, more = MODELS[name]
    more = more.format(emission=in_r(emission * (1 - np.eye(4))))
    program = MSM.format(warm=WARM_FITS, rates=in_r(rates), more=more)
    output = subprocess.run(["Rscript", "-", path], input=program, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(word) for word in output.split()]


def by_jswitch(name, path):
    """Print the same, in float32 as a user has it. Like msm's, a fit includes its standard errors."""
    jax.config.update("jax_enable_x64", False)
    (rates, emission, covariate, _), cav = MODELS[name], pd.read_csv(path)

    def fitted():
        chain = js.ContinuousTimeChain(rates, [1, 0, 0, 0], timed=3, regressors=covariate)
        data = {"groups": cav.patient, "times": cav.years, "inputs": cav if covariate else None}
        fit = js.fit(js.HiddenMarkov(chain, dist.Categorical(emission)), cav.state - 1, progress=False, **data)
        fit.standard_errors()
        return -2 * fit.log_likelihood

    seconds, scores = zip(*(once(fitted) for _ in range(1 + WARM_FITS)), strict=True)
    print(seconds[0], min(seconds[1:]), scores[0])


def ratio(theirs, ours):
    return f"{theirs / ours:.1f}x" if theirs > ours else f"**{theirs / ours:.2f}x**"


def beside_msm(path):
    rows = []
    for name in MODELS:
        runs = [
            (in_new_process("benchmarks.continuous_time", name, path), by_msm(name, path)) for _ in range(PROCESSES)
        ]
        ours, theirs = np.min(runs, 0)
        agree(ours[2], theirs[2], 1e-6)
        rows.append(
            [name, f"{ours[0]:.2f} s", ratio(theirs[0], ours[0]), f"{ours[1]:.2f} s", ratio(theirs[1], ours[1])]
        )
    publish("benchmarks.md", "msm", ["Model", "First fit", "Beside msm", "Warm", "Beside msm"], rows)


def uneven_times(num_rows=20_000, num_live=1000):
    rng = np.random.default_rng(0)
    noise, dose, even = rng.normal(size=num_rows), rng.normal(size=num_rows), np.arange(num_rows, dtype=float)
    uneven = np.cumsum(rng.lognormal(size=num_rows))

    def model(chain):
        return js.SwitchingAutoregression(chain, mean=np.arange(4.0)[:, None], noise_cov=[[1.0]])

    rates = np.full((4, 4), 0.05)
    plain = model(js.ContinuousTimeChain(rates))
    by_dose = model(js.ContinuousTimeChain(rates, weights=np.full((4, 4, 1), 0.2)))
    stepping = model(js.MarkovChain(plain.chain.transition_over(1.0)))
    y = np.asarray(js.sample(plain, jax.random.key(0), num_rows, times=uneven).observations)[:, 0]

    def live(model, times=None):
        filter = js.start_filter(model)
        for row in range(num_live):
            filter, _ = js.update_filter(model, filter, y[row], time=None if times is None else times[row])
        return filter.log_likelihood

    def fitted(model, y=y, **data):
        method = js.Gradient(max_iterations=20)
        return js.fit(model, y, times=uneven, method=method, progress=False, **data).log_likelihood

    rows = []
    seconds, scores = race(lambda: live(stepping), lambda: live(plain, even), lambda: live(plain, uneven))
    agree(scores[0], scores[1])
    names = "a `MarkovChain`", "even times", "uneven times"
    rows += [
        [f"A live row, with {name}", f"{1e3 * own / num_live:.3f} ms"] for name, own in zip(names, seconds, strict=True)
    ]
    seconds, _ = race(
        lambda: fitted(plain), lambda: fitted(by_dose, inputs=1.0 * (dose > 0)), lambda: fitted(by_dose, inputs=dose)
    )
    seconds.append(once(lambda: fitted(plain, noise))[0])
    names = "no covariate", "a covariate of two values", "a continuous covariate", "no regimes in the data"
    rows += [
        [f"20 iterations of a fit to {num_rows:,} rows, with {name}", f"{own:.2f} s"]
        for name, own in zip(names, seconds, strict=True)
    ]
    publish("benchmarks.md", "uneven", ["Work, with four regimes", "jswitch"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) == 3:
        by_jswitch(*sys.argv[1:])
    elif len(sys.argv) == 2:
        beside_msm(str(Path(sys.argv[1]).resolve() / "cav.csv"))
        uneven_times()
    else:
        sys.exit(__doc__)
