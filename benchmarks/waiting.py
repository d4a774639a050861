"""Whole tasks as a user meets them: called eagerly, in a new process, with the defaults, compiling included.

Each task prints its seconds and then a number to compare. The imports are left out on both sides.
"""

import importlib
import subprocess
import sys
import tempfile
import warnings

import numpy as np

from benchmarks.timing import agree, in_new_process, once, row

WINDOWS, LIVE_ROWS = 40, 2000
STAY, NOISES = np.array([[0.95, 0.05], [0.1, 0.9]]), (0.05, 2.0)


def data(name):
    import jswitch as js

    return getattr(js.datasets, name)().values


def hamilton_start(js, y):
    return js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching="mean")


def hamilton_peer(y):
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    return MarkovAutoregression(y, 2, 4, switching_ar=False)


def hamilton(js, more=False):
    y = data("hamilton_gnp")

    def ours():
        fit = js.fit(hamilton_start(js, y), y)
        str(fit.summary())
        if more:
            np.asarray(js.smooth(fit.model, y).regime_probs), np.asarray(js.forecast(fit.model, y, 4).observation_mean)
        return fit.log_likelihood

    def theirs():
        fit = hamilton_peer(y).fit()  # which smooths too, and has no forecast
        str(fit.summary())
        return fit.llf

    return once(ours if js else theirs)


def windows(js):
    y = data("hamilton_gnp")
    ends = range(len(y) - WINDOWS + 1, len(y) + 1)

    def ours():
        fit = js.fit(hamilton_start(js, y[: ends[0] - 1]), y[: ends[0] - 1])
        for end in ends:
            fit = js.fit(fit.model, y[:end])
            np.asarray(js.filter(fit.model, y[:end]).regime_probs)
        return fit.log_likelihood

    def theirs():
        fit = hamilton_peer(y[: ends[0] - 1]).fit(cov_type="none")
        for end in ends:
            fit = hamilton_peer(y[:end]).fit(fit.params, cov_type="none", em_iter=0)  # which filters too
        return fit.llf

    return once(ours if js else theirs)


def live(js):
    """The time for a row, after the first."""
    y = np.random.default_rng(0).normal(size=LIVE_ROWS + 1).cumsum()
    dynamics, emission = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
    if js:
        model = js.SwitchingStateSpace(
            js.MarkovChain(STAY),
            dynamics=dynamics,
            dynamics_cov=[noise * np.eye(2) for noise in NOISES],
            emission=emission,
            emission_cov=[[1.0]],
            initial_mean=np.zeros(2),
            initial_cov=np.eye(2),
        )
        state = js.start_filter(model, method=js.IMM())

        def update(value):
            nonlocal state
            state, now = js.update_filter(model, state, value)
            return now.mean
    else:
        from filterpy.kalman import IMMEstimator, KalmanFilter

        filters = [KalmanFilter(2, 1) for _ in NOISES]
        for one, noise in zip(filters, NOISES, strict=True):
            one.F, one.H, one.Q = dynamics, emission, noise * np.eye(2)
        mixture = IMMEstimator(filters, np.array([2 / 3, 1 / 3]), STAY)

        def update(value):
            mixture.predict()
            mixture.update(value)
            return mixture.x

    update(y[0])
    seconds, mean = once(lambda: np.array([np.asarray(update(value)) for value in y[1:]]))
    return seconds / LIVE_ROWS, mean[-1].ravel()[0]


def likelihood(js):
    y, slopes = data("hamilton_gnp"), [0.0135, -0.0575, -0.247, -0.2129]
    if js:
        chain = js.MarkovChain([[0.755, 0.245], [0.096, 0.904]])
        model = js.SwitchingAutoregression(
            chain, mean=[[-0.359], [1.164]], noise_cov=[[0.591]], coefficients=np.reshape(slopes, (4, 1, 1))
        )
        call = lambda: float(js.log_likelihood(model, y))  # noqa: E731
    else:
        peer, parameters = hamilton_peer(y), np.array([0.755, 0.096, -0.359, 1.164, 0.591, *slopes])
        call = lambda: peer.loglike(parameters)  # noqa: E731
    return min(once(lambda: sum(call() for _ in range(200)))[0] for _ in range(5)) / 200, call()


def gaussian_hmm(js):
    rng = np.random.default_rng(0)
    regimes = np.cumsum(rng.random(500) < 0.05) % 2
    y = (2.0 * regimes + (1 + regimes) / 2 * rng.normal(size=500))[:, None]

    def ours():
        return np.asarray(js.decode(js.fit(js.SwitchingAutoregression.from_data(y), y).model, y))

    def theirs():
        return sys.modules["hmmlearn.hmm"].GaussianHMM(2, n_iter=100, random_state=0).fit(y).predict(y)

    seconds, path = once(ours if js else theirs)
    return seconds, max(np.mean(path == regimes), np.mean(path != regimes))


def state_space(js):
    y = data("us_gdp")
    return once(lambda: js.fit(js.SwitchingStateSpace.from_data(y), y, progress=False).log_likelihood)


def first_draw(js):
    import jax

    y = data("hamilton_gnp")
    model = js.SwitchingAutoregression(
        js.MarkovChain(STAY), intercept=[[1.0], [-0.3]], noise_cov=[[0.6]], coefficients=[[[0.1]]]
    )
    sample = js.distributions.sample_parameters
    seconds, draws = once(lambda: sample(model, jax.random.key(0), y, 4, num_warmup=1, num_chains=1))
    return seconds, draws.parameters["intercept"].size


TASKS = {
    "hamilton": hamilton,
    "hamilton_and_more": lambda js: hamilton(js, True),
    "windows": windows,
    "live": live,
    "likelihood": likelihood,
    "gaussian_hmm": gaussian_hmm,
    "state_space": state_space,
    "first_draw": first_draw,
}
PEERS = {
    "statsmodels": "statsmodels.api",
    "filterpy's IMM": "filterpy.kalman",
    "hmmlearn": "hmmlearn.hmm",
}


def best(task, *sides, rounds=3, **environment):
    """The sides take turns."""
    runs = [[in_new_process(__name__, task, side, **environment) for side in sides] for _ in range(rounds)]
    return [min(side) for side in zip(*runs, strict=True)]


def beside(work, task, peer, tolerance=1e-4, rounds=3):
    ours, theirs = best(task, "jswitch", peer, rounds=rounds)
    agree(ours[1], theirs[1], tolerance)
    return row(work, peer, ours[0], theirs[0])


def alone(work, task):
    return row(work, "", best(task, "jswitch", rounds=1)[0][0])


def second_run():
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        ours, theirs = best("hamilton_and_more", "jswitch", "statsmodels", **cache)
    return row("The same, run again with JAX's cache", "statsmodels", ours[0], theirs[0])


def demo():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jswitch.demo"]
        seconds, _ = once(lambda: subprocess.run(command, check=True, capture_output=True, cwd=folder).returncode)
    return row("`make demo`, once installed, with its imports and its figure", "", seconds)


def run():
    return [
        beside("Hamilton's model: `from_data`, `fit` and `summary`", "hamilton", "statsmodels"),
        beside("The same, then `smooth` and `forecast`", "hamilton_and_more", "statsmodels"),
        second_run(),
        beside("The same fit, then 40 growing windows, refitted and filtered", "windows", "statsmodels", rounds=1),
        beside("A Gaussian hidden Markov model of 500 rows: `fit` and `decode`", "gaussian_hmm", "hmmlearn", 0.01, 1),
        alone("A switching state-space model of 202 rows: `fit`", "state_space"),
        alone("`sample_parameters`, to the first draw", "first_draw"),
        demo(),
        beside("Each `update_filter` after the first, in a plain loop", "live", "filterpy's IMM"),
        beside("Each `log_likelihood` of 135 rows after the first", "likelihood", "statsmodels"),
    ]


def main(task, side):
    import jax

    jax.config.update("jax_enable_x64", False)  # the default, which the other suites change
    module = importlib.import_module(PEERS.get(side, "jswitch"))
    warnings.simplefilter("ignore")
    print(*TASKS[task](None if side in PEERS else module))


if __name__ == "__main__":
    main(*sys.argv[1:])
