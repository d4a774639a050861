"""Whole fits and EM iterations, beside statsmodels, dynamax, hmmlearn and plain NumPy."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jswitch as js
from benchmarks import papers, plain
from benchmarks.timing import agree, in_new_process, once, race, row


def hamilton():
    y = js.datasets.hamilton_gnp().values
    return js.fit(js.SwitchingAutoregression.from_data(y, order=4, form="mean", switching="mean"), y).log_likelihood


def hamilton_in_statsmodels():
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    return MarkovAutoregression(js.datasets.hamilton_gnp().values, 2, 4, switching_ar=False).fit(cov_type="none").llf


def whole_fits():
    times, results = race(hamilton, hamilton_in_statsmodels)
    agree(*results, 1e-6)
    yield row("Hamilton's fit, warm", "statsmodels", *times, 10)
    yield row("Hamilton's fit, cold", "statsmodels", in_new_process(__name__, "cold")[0], times[1])


def em_iterations(count=4, steps=100_000, iterations=20):
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM
    from hmmlearn.hmm import GaussianHMM

    from benchmarks.regimes import model_of, parameters

    p = parameters(count)

    def ours(model, y):
        # The last of these evaluates the result, so it is counted as an iteration.
        return js.fit(model, y, method=js.EM(max_iterations=iterations - 1, tolerance=0), progress=False).history

    model = model_of(p, order=0)
    y = np.asarray(js.sample(model_of(p), jax.random.key(0), steps).observations)

    def with_hmmlearn():
        peer = GaussianHMM(
            count, n_iter=iterations, tol=-np.inf, init_params="", implementation="scaling", covars_prior=0
        )
        peer.startprob_, peer.transmat_ = np.full(count, 1 / count), np.array(p["transition"])
        peer.means_, peer.covars_ = np.array(p["intercept"])[:, None], np.array(p["variance"])[:, None]
        return np.array(peer.fit(y).monitor_.history)

    times, results = race(lambda: ours(model, y), with_hmmlearn, least=2)
    agree(*results, 1e-5)
    yield row(f"EM iteration, order 0, K = {count}", "hmmlearn", *(time / iterations for time in times), 2)

    peer = LinearAutoregressiveHMM(count, 1, 1)
    start, properties = peer.initialize(
        initial_probs=p["transition"].mean(0),
        transition_matrix=p["transition"],
        emission_weights=p["slope"][:, None, None],
        emission_biases=p["intercept"][:, None],
        emission_covariances=p["variance"][:, None, None],
    )
    rows, lags = jnp.asarray(y[1:]), jnp.asarray(y[:-1])
    # Its `fit_em` compiles on every call, unless it is wrapped like this.
    with_dynamax = jax.jit(lambda start: peer.fit_em(start, properties, rows, lags, iterations, verbose=False)[1])
    times, results = race(lambda: ours(model_of(p), y), lambda: with_dynamax(start), least=2)
    agree(*results, 1e-4)  # dynamax adds a weak prior on the transitions
    yield row(f"EM iteration, order 1, K = {count}", "dynamax", *(time / iterations for time in times), 2)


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
    yield row(
        "Double-EM, 10,000 steps, 100 + 500 iterations", "plain NumPy", ours, 100 * times[0] + 500 * times[1], 100
    )


def run():
    with warnings.catch_warnings(action="ignore"):
        return [*whole_fits(), *em_iterations(), *double_em()]


if __name__ == "__main__" and sys.argv[1:] == ["cold"]:
    print(once(hamilton)[0])
