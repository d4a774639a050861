"""Whole jobs of the sizes that people bring: each in a new process, with the defaults, compiling included.

Each is timed beside release 0.2.0, which is taken from git, and beside any peer that does the same work. Arguments
name the jobs to time; by default all of them.
"""

import importlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
RELEASE = "1cbcbaa"
LONGEST = 400  # seconds, after which a side is stopped
# A peer has done the same work if its score is no more than this share above ours, or below it.
SHARE_ABOVE, SHARE_BELOW = 2e-3, 2e-2


def visits(rng, rows, count, duration):
    """A path of regimes that stay this many rows on average, and then move to any other."""
    steps = rng.integers(1, count, rows)
    return np.repeat(rng.integers(count) + steps.cumsum(), rng.geometric(1 / duration, rows))[:rows] % count


def returns(rng):
    sizes = 2.0 ** visits(rng, 1100, 3, 20)
    return sizes[:, None] * rng.standard_t(8, (1100, 3)) @ rng.standard_normal((3, 3))


def choose(js, y):
    fits = {count: js.fit(js.SwitchingAutoregression.from_data(y, count), y) for count in range(1, 5)}
    str(js.compare(fits))
    return sum(fit.log_likelihood for fit in fits.values())


def choose_in_hmmlearn(hmm, y):
    def best(count):
        models = (hmm.GaussianHMM(count, "full", n_iter=200, random_state=seed).fit(y) for seed in range(10))
        return max(model.score(y) for model in models)

    return sum(map(best, range(1, 5)))


def trials(rng):
    strategies, inputs, answers = rng.standard_normal((3, 8)), [], []
    for rows in rng.integers(20, 480, 200):
        inputs.append(rng.standard_normal((rows, 8)))
        log_odds = np.vecdot(inputs[-1], strategies[visits(rng, rows, 3, 50)])
        answers.append(rng.binomial(1, 1 / (1 + np.exp(-log_odds))).astype(float))
    return answers, inputs


def choices(js, data):
    from numpyro.distributions import Bernoulli

    answers, inputs = data
    start = js.HiddenMarkov.from_data(answers, 3, family=Bernoulli, regress="logits", inputs=inputs)
    fit = js.fit(start, answers, inputs=inputs)
    str(fit.summary())
    return fit.log_likelihood


def tags(rng):
    """What tags on fifteen animals recorded of each dive, and the family of each column."""
    import numpyro.distributions as dist
    import pandas as pd

    sizes, chances = rng.lognormal(size=(6, 4)), rng.beta(2, 2, (5, 4))

    def animal(rows):
        path = visits(rng, rows, 4, 5)
        length, depth, pause, share, heading, lunges = sizes[:, path]
        columns = {
            "length": length * rng.weibull(2, rows),
            "depth": rng.gamma(3, depth),
            "pause": rng.gamma(3, pause),
            "share": rng.beta(2 + share, 3),
            "heading": rng.vonmises(0, 1 + heading),
            "lunges": rng.poisson(lunges),
        }
        return pd.DataFrame(columns | {f"call {n}": rng.binomial(1, own[path]) for n, own in enumerate(chances)})

    frames = [animal(rows) for rows in rng.integers(60, 250, 15)]
    families = [dist.Weibull, dist.Gamma, dist.Gamma, dist.Beta, dist.VonMises, dist.Poisson, *[dist.Bernoulli] * 5]
    return frames, dict(zip(frames[0], families, strict=True))


def dives(js, data):
    frames, families = data
    fit = js.fit(js.HiddenMarkov.from_data(frames, 4, family=families), frames)
    np.asarray(js.decode(fit.model, frames)), js.pseudo_residuals(fit.model, frames)
    return fit.log_likelihood


def daily_returns(rng):
    floors, noise = np.where(visits(rng, 5000, 2, 200), 0.15, 0.02), rng.standard_t(8, 5000) * (6 / 8) ** 0.5
    y, variance = [], 1.0
    for floor, shock in zip(floors, noise, strict=True):
        y.append(variance**0.5 * shock)
        variance = floor + 0.07 * y[-1] ** 2 + 0.88 * variance
    return np.array(y)


def risk(js, y):
    start = js.SwitchingGARCH.from_data(y, noise="student")
    result = js.backtest(start, y, first=2500, horizon=10, refit_every=250, levels=[0.01])
    str(result.summary())
    return float(np.sum(result.log_scores[:, 0]))


def markers(rng):
    """Nine sensors on a state of size four, which turns in another way in each regime; that state; and the regimes."""
    from scipy.linalg import expm

    spins, path = 0.3 * rng.standard_normal((3, 4, 4)), visits(rng, 2000, 3, 50)
    dynamics, x = 0.97 * expm(spins - spins.mT), np.array([0.1, 0.3, 0.6])[path, None] * rng.standard_normal((2000, 4))
    for row in range(1, len(x)):
        x[row] += dynamics[path[row]] @ x[row - 1]
    return x @ rng.standard_normal((4, 9)) + rng.normal(0, 0.5, (2000, 9)), x, path


def start_of_a_pose(js, y):
    return js.SwitchingStateSpace.from_data(y, 3, state_dim=4)


def smoothed(start, js, data):
    y = data[0]
    fit = js.fit(start(js, y), y)
    np.asarray(js.smooth(fit.model, y).regime_probs)
    return fit.log_likelihood


def labelled(js, data):
    y, known = data[0], {"states": data[1], "regimes": data[2]}
    fit = js.fit(js.SwitchingStateSpace.from_data(y, 3, **known), y, **known)
    np.asarray(js.filter(fit.model, y).mean)
    return fit.log_likelihood


def oval(rng, rows=3000, columns=10):
    """Sensors on a car that circles a track, where its place decides its regime; that place; and the regimes."""
    cos, sin = np.cos(0.13), np.sin(0.13)
    bend, x, path = np.array([[cos, sin], [-sin, cos]]), np.tile([0.0, 1.0], (rows, 1)), np.full(rows, 2)
    for row in range(1, rows):
        east, north = last = x[row - 1]
        path[row] = regime = 0 if east > 2 else 1 if east < -2 else 2 if north > 0 else 3
        if regime < 2:
            centre = np.array([2 - 4 * regime, 0])
            x[row] = centre + bend @ (last - centre)
        else:
            # The pull toward each straight keeps a long run on the track.
            x[row] = east + (0.1, -0.25)[regime - 2], north + 0.002 * (np.sign(north) - north)
        x[row] += rng.normal(0, 0.01, 2)
    return x @ rng.standard_normal((2, columns)) + rng.normal(0, 0.1, (rows, columns)), x, path


def start_of_a_track(js, y):
    return js.SwitchingStateSpace.from_data(y, 4, state_dim=2, chain=js.StateDrivenChain)


def firing(rng, rows=1000, columns=100):
    """The spikes of neurons that follow a state which circles one of five centres; that state; and the regimes."""
    path, x = visits(rng, rows, 5, 12), np.zeros((rows, 2))
    angles, centres = 0.15 * np.arange(1, 6), rng.normal(0, 4, (5, 2))
    dynamics = 0.95 * np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).T
    for row, regime in enumerate(path[1:], 1):
        x[row] = centres[regime] + dynamics[regime] @ (x[row - 1] - centres[regime]) + rng.standard_normal(2)
    return rng.poisson(np.logaddexp(0, x @ rng.normal(0, 0.1, (2, columns)) + rng.normal(0, 1, columns))), x, path


def start_of_neurons(js, y):
    from numpyro.distributions import Poisson

    return js.SwitchingStateSpace.from_data(y, 5, state_dim=2, family=Poisson, link="softplus")


def growth(rng):
    path, y = visits(rng, 400, 2, 25), np.zeros(400)
    for row in range(2, len(y)):
        y[row] = (0.8, -0.6)[path[row]] + 0.4 * y[row - 1] - 0.2 * y[row - 2] + rng.normal(0, (0.6, 1.2)[path[row]])
    return y


def lags(js, y):
    fits = {order: js.fit(js.SwitchingAutoregression.from_data(y, order=order), y) for order in range(1, 5)}
    str(js.compare(fits))
    return sum(fit.log_likelihood for fit in fits.values())


def lags_in_statsmodels(api, y):
    def fit(order):
        past = np.stack([y[order - lag : -lag] for lag in range(1, order + 1)], 1)
        model = api.tsa.MarkovRegression(y[order:], 2, exog=past, switching_exog=False, switching_variance=True)
        return model.fit(search_reps=20, cov_type="none", rng=0).llf

    return sum(map(fit, range(1, 5)))


def spikes(rng):
    rates = rng.gamma(2, 2, (4, 6))
    return [rng.poisson(rates[visits(rng, rows, 4, 15)]) for rows in rng.geometric(1 / 130, 300) + 5]


def counts(js, y):
    from numpyro.distributions import Poisson

    fit = js.fit(js.HiddenMarkov.from_data(y, 4, family=Poisson), y)
    np.asarray(js.decode(fit.model, y))
    return fit.log_likelihood


def counts_in_hmmlearn(hmm, y):
    joined = np.concatenate(y), list(map(len, y))
    models = [hmm.PoissonHMM(4, n_iter=200, random_state=seed).fit(*joined) for seed in range(3)]
    best = max(models, key=lambda model: model.monitor_.history[-1])
    best.predict(*joined)
    return best.score(*joined)


class Job(NamedTuple):
    title: str
    data: Callable
    ours: Callable
    peer: str = ""
    theirs: Callable | None = None
    is_new: bool = False  # whether the release could not do it


JOBS = {
    "choose": Job("One to four regimes for three columns, compared", returns, choose, "hmmlearn", choose_in_hmmlearn),
    "lags": Job("One to four lags for 400 rows, compared", growth, lags, "statsmodels", lags_in_statsmodels),
    "counts": Job("Six counts in 300 series of 40,000 rows in all", spikes, counts, "hmmlearn", counts_in_hmmlearn),
    "choices": Job("A GLM-HMM of 50,000 trials, with standard errors", trials, choices),
    "dives": Job("Eleven streams of six families, decoded and checked", tags, dives),
    "risk": Job("A GARCH backtest: 2,500 origins, ten days ahead", daily_returns, risk),
    "pose": Job("A switching linear system of nine columns, smoothed", markers, partial(smoothed, start_of_a_pose)),
    "labelled": Job("The same with recorded states and regimes, filtered", markers, labelled),
    "track": Job(
        "Ten sensors on a state that decides its regime", oval, partial(smoothed, start_of_a_track), is_new=True
    ),
    "neurons": Job("A hundred neurons with five regimes", firing, partial(smoothed, start_of_neurons), is_new=True),
}
MODULES = {"hmmlearn": "hmmlearn.hmm", "statsmodels": "statsmodels.api"}


def timed(name, side, folder=ROOT):
    """The seconds and the score of one side, whose jswitch is in `folder`. The score is `None` if it was stopped."""
    command, environment = [sys.executable, "-P", __file__, "--one", name, side], os.environ | {"PYTHONPATH": folder}
    environment.pop("JAX_ENABLE_X64", None)
    try:
        done = subprocess.run(command, check=True, capture_output=True, text=True, env=environment, timeout=LONGEST)
    except subprocess.TimeoutExpired:
        return LONGEST, None
    return tuple(map(float, done.stdout.split()[-2:]))


def measure(name, release):
    job, (seconds, score) = JOBS[name], timed(name, "jswitch")
    before, old_score = (None, None) if job.is_new else timed(name, "jswitch", release)
    result = {"work": job.title, "ours": seconds, "release": before, "peer": job.peer, "theirs": None}
    result["gain"] = None if old_score is None else score - old_score
    if job.peer:
        result["theirs"], their_score = timed(name, job.peer)
        assert -SHARE_BELOW < (their_score - score) / abs(score) < SHARE_ABOVE, (name, score, their_score)
    print(name, result, flush=True)
    return result


def run(names=tuple(JOBS)):
    archive = subprocess.run(["git", "archive", RELEASE, "jswitch"], check=True, capture_output=True, cwd=ROOT).stdout
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
        return [measure(name, release) for name in names]


def run_one(name, side):
    job, module = JOBS[name], importlib.import_module(MODULES.get(side, side))
    if side == "jswitch":
        importlib.import_module("numpyro.distributions")
    data = job.data(np.random.default_rng(2026))
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    score = (job.ours if side == "jswitch" else job.theirs)(module, data)
    print(time.perf_counter() - began, score)


if __name__ == "__main__":
    run_one(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else run(sys.argv[1:] or JOBS)
