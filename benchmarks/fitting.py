"""Whole fits, warm, beside statsmodels and plain NumPy."""

import warnings

import jax
import numpy as np

import jswitch as js
from benchmarks import papers, plain
from benchmarks.timing import agree, race, row


def hamilton(search):
    y = js.datasets.hamilton_gnp().values
    return js.fit(
        js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching="mean"), y, search=search
    ).log_likelihood


def hamilton_in_statsmodels():
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    return MarkovAutoregression(js.datasets.hamilton_gnp().values, 2, 4, switching_ar=False).fit(cov_type="none").llf


def whole_fits():
    times, results = race(lambda: hamilton(False), lambda: hamilton(True), hamilton_in_statsmodels)
    agree(results[:2], results[2], 1e-6)
    yield row("Hamilton's fit, warm, to the nearest maximum", "statsmodels", times[0], times[2])
    yield row("Hamilton's fit, warm, with the search", "statsmodels", times[1], times[2])


def double_em():
    """The paper's run. NumPy runs two iterations of each stage, and its time is scaled to 100 and 500."""
    run = js.sample(papers.double_em_model(3), jax.random.key(0), 10_000)
    y, regimes, start = np.asarray(run.observations), np.asarray(run.regimes), papers.double_em_start()
    centred = y - np.array([y[regimes == k].mean(0) for k in range(2)])[regimes]
    law = np.asarray(start.dynamics), np.asarray(start.noise_cov)
    first = (
        np.full((2, 2), 0.25),
        np.zeros((2, 2, 2)),
        papers.matrices(1, [[0.2, 0.5], [0.5, 0.8]], [[0.2, 0.5], [0.5, 0.8]], 1),
    )
    times, (_, stepped) = race(
        lambda: plain.pairwise_chain_iteration(y[:, 0], *first),
        lambda: plain.switching_em_iteration(centred, regimes, *law, np.eye(2), 1),
        seconds=0,
        least=2,
    )
    once_over = js.fit(start, y, regimes=regimes, method=js.DoubleEM(state_iterations=1, tolerance=0)).model
    agree((once_over.dynamics, once_over.noise_cov), stepped, 1e-4)
    (ours,), _ = race(
        lambda: js.fit(start, y, method=js.DoubleEM(tolerance=0), progress=False).history, seconds=0, least=1
    )
    yield row("Double-EM, 10,000 steps, 100 + 500 iterations", "plain NumPy", ours, 100 * times[0] + 500 * times[1])


def run():
    with warnings.catch_warnings(action="ignore"):
        return [*whole_fits(), *double_em()]
